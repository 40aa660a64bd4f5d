"""A regularised primal-dual interior-point method, with Mehrotra's corrector (1992).

The number of factorisations hardly depends on how many constraints are active. The floors of the
saddle-point system act as proximal terms about the present iterate, so they do not move the
solution (Pougkakiotis and Gondzio 2021), and the rows may be dependent or leave no interior.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import idamax

from ..._common import Array, inner
from ..._linalg.refinement import refine
from .program import Program

ITERATIONS = 150
TO_BOUNDARY = 0.995  # share of the way to the boundary that a step may go
# The first multipliers, beside the first slacks. They fall fast, but can only double in a step.
FIRST_FORCE = 100.0
SHORTEST = 1e-4  # errors are measured beside the step, or else beside this share of x
FORCING = 0.1  # share of a residual that the floors may leave before solves are refined
ROUNDING = 1e-13  # a smaller relative residual needs no refining
REFINEMENTS = 4


class Iterate(NamedTuple):
    """`gap` is the duality gap, once d is feasible and the multipliers balance its slope."""

    d: Array
    sides: Array  # the face that it points to
    multipliers: Array
    gap: float
    infeasibility: float  # the largest violation, beside the size of the step
    imbalance: float  # the largest slope that the multipliers leave, beside their size
    growth: float  # their size, beside that of the slope and the step


class InteriorPoint:
    """In the saddle's units, an inequality is side * value + slack = limit, with multiplier z.

    `v` holds the step, and then the multipliers of the rows.
    """

    def __init__(self, program: Program, mu: float) -> None:
        self.program, self.saddle = program, program.saddle
        n, equal = program.polyhedron.n, program.polyhedron.equal
        self.n, (self.damping, self.stiffness) = n, program.damping(mu)
        self.gradient = program.model.gradient * self.saddle.units
        low, high = program.low * program.weights, program.high * program.weights
        lower = np.flatnonzero(np.isfinite(low) & ~equal)
        upper = np.flatnonzero(np.isfinite(high) & ~equal)
        self.index = np.concatenate([lower, upper])
        self.side = np.repeat([-1.0, 1.0], [lower.size, upper.size])
        self.limit = np.concatenate([-low[lower], high[upper]])
        self.is_equality, self.targets = equal[n:], np.where(equal, low, 0.0)[n:]
        self.fixed = np.flatnonzero(equal[:n])
        self.kept = np.concatenate([~equal[:n], np.isfinite(low[n:]) | np.isfinite(high[n:])])
        self.v = np.zeros(equal.size)
        self.v[self.fixed] = low[self.fixed]
        self.least_reach = SHORTEST * _largest(program.model.x / self.saddle.units)
        self.refines = False
        self._start()

    def iterates(self) -> Iterator[Iterate]:
        """Yield every iterate. The caller decides when one is good enough."""
        weights, n = self.program.weights, self.n
        for _ in range(ITERATIONS):
            slack, z = self.slack, self.z
            self._advance()
            gap = inner(self.slack, self.z)
            if not np.isfinite(gap + self.v.sum()):
                return
            # Tapia's indicators: an active constraint's slack falls faster than its multiplier.
            active = self.slack * z < self.z * slack
            sides = np.zeros(weights.size, dtype=np.int8)
            sides[self.index[active]] = self.side[active]
            errors = self.violation / self.reach, self.imbalance / self.force
            growth = self.force / max(_largest(self.gradient), self.stiffness * self.reach)
            yield Iterate(
                self.v[:n] / weights[:n], sides, self.forces * weights, gap, *errors, growth
            )

    def _start(self) -> None:
        """Minimise with the limits as squares, and then move inside (after Mehrotra)."""
        self.slack, self.z = np.maximum(self.limit, 0.0), np.zeros(self.index.size)
        self._measure()
        newton = NewtonSystem(self, np.full(self.index.size, self.stiffness))
        self.v = self.v + newton.solve(self.primal)[0]
        self._measure()
        room = self.slack - self.primal
        size = max(-1.5 * room.min(initial=0.0), np.sqrt(np.mean(self.v[: self.n] ** 2))) or 1.0
        self.slack = np.maximum(room, size)
        self.z = FIRST_FORCE * self.stiffness * size**2 / self.slack
        inequalities = self.gather(self.side * self.z)[self.n :]
        self.v[self.n :] = np.where(self.is_equality, self.v[self.n :], inequalities)
        self._measure()

    def _advance(self) -> None:
        """Take one predictor-corrector step."""
        slack, z, n, violation = self.slack, self.z, self.n, self.violation
        newton = NewtonSystem(self, z / slack)
        move, dz = newton.solve(self.primal - slack)
        ds = -slack * (1 + dz / z)
        if slack.size:
            gap, length = inner(slack, z), min(_longest(slack, ds), _longest(z, dz), 1.0)
            centring = min(inner(slack + length * ds, z + length * dz) / gap, 1.0) ** 3
            target = (centring * gap / slack.size - ds * dz) / z
            move, dz = newton.solve(self.primal - slack + target)
            ds = target - slack * (1 + dz / z)
        primal, dual = (min(1.0, TO_BOUNDARY * _longest(*pair)) for pair in ((slack, ds), (z, dz)))
        self.v = np.concatenate([self.v[:n] + primal * move[:n], self.v[n:] + dual * move[n:]])
        self.slack, self.z = slack + primal * ds, z + dual * dz
        self._measure()
        promised = (1 - primal + FORCING) * violation
        self.refines |= self.violation > max(promised, ROUNDING * self.reach)

    def gather(self, per_limit: Array) -> Array:
        """The sum over each constraint's limits."""
        return np.bincount(self.index, per_limit, self.v.size).astype(float, copy=False)

    def _measure(self) -> None:
        """The residuals: `primal` of the inequalities, `missed` of the slope and the equalities."""
        n, v = self.n, self.v
        missed = self.missed = self.saddle.product(v)
        values = np.concatenate([v[:n], missed[n:]])
        self.primal = self.side * values[self.index] + self.slack - self.limit
        forces = self.forces = self.gather(self.side * self.z)
        missed[:n] += self.gradient + self.damping * v[:n] + forces[:n]
        missed[n:] = (missed[n:] - self.targets) * self.is_equality
        forces[n:], forces[self.fixed], missed[self.fixed] = v[n:], -missed[self.fixed], 0.0
        beyond_rounding = (abs(self.primal) - ROUNDING * self.slack).max(initial=0.0)
        self.violation = max(beyond_rounding, _largest(missed[n:]))
        self.imbalance = _largest(missed[:n])
        self.reach = max(_largest(v[:n]), self.least_reach) or 1.0
        self.force = max(_largest(forces), _largest(self.gradient)) or 1.0


class NewtonSystem:
    """That of one iterate, where z / slack is `weights`. Slacks and z are eliminated."""

    def __init__(self, at: InteriorPoint, weights: Array) -> None:
        self.at, self.weights, n = at, weights, at.n
        total = at.gather(weights)
        self.inverse = np.where(total > 0, 1 / total, 0.0)
        self.is_two_sided = weights < total[at.index]
        self.added = np.concatenate([total[:n] + at.damping, -self.inverse[n:]])
        # Large multipliers need a low floor, for it lets each row give way in proportion to them.
        stiffness = max(at.stiffness, _largest(at.v[n:]) / at.reach)
        self.rough = at.saddle.factor(self.added, at.kept, stiffness)

    def solve(self, gaps: Array) -> tuple[Array, Array]:
        """The moves of v and z that close these `gaps` of the inequalities."""
        at, n = self.at, self.at.n
        pull = at.gather(at.side * self.weights * gaps)
        mean = pull * self.inverse
        b = -(at.missed + np.concatenate([pull[:n], mean[n:]])) * at.kept
        move = self.rough(b)
        if at.refines:
            move = self._refined(b, move)
        # A row's z follows from its multiplier, which keeps the digits that its value has lost.
        change = np.concatenate([move[:n] + mean[:n], move[n:] * self.inverse[n:]])
        apart = (gaps - at.side * mean[at.index]) * self.is_two_sided
        return move, self.weights * (at.side * change[at.index] + apart)

    def _refined(self, b: Array, move: Array) -> Array:
        at = self.at
        slope = max(FORCING**2 * at.imbalance, 100 * ROUNDING * at.force)
        rows = max(FORCING**2 * at.violation, ROUNDING * at.reach)
        allowed = np.repeat([slope, rows], [at.n, b.size - at.n])

        def product(v: Array) -> Array:
            return at.kept * (at.saddle.product(v) + self.added * v)

        return refine(product, self.rough, b, move, allowed, REFINEMENTS)


def _longest(values: Array, moves: Array) -> float:
    """The share of the moves at which the first of some positive values reaches zero."""
    fall = -(moves / values).min(initial=0.0)
    return 1 / fall if fall > 0 else np.inf


def _largest(values: Array) -> float:
    return abs(float(values[idamax(values)])) if values.size else 0.0
