"""A regularised primal-dual interior-point method, with Mehrotra's corrector (1992).

The number of factorisations hardly depends on how many constraints are active. The floors of the
saddle-point system act as proximal terms about the present iterate, so they do not move the
solution (Pougkakiotis and Gondzio 2021), and the rows may be dependent or leave no interior.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import idamax

from .._common import Array, inner
from .._linalg.cones import Cone, Turn, resolve, spread
from .._linalg.iterative import refine
from .program import Program

ITERATIONS = 150
TO_BOUNDARY = 0.995  # fraction of the way to the boundary that a step may go
TO_CURVED_BOUNDARY = 0.98  # near that of a cone, an iterate can hardly move along it
# The first multipliers, beside the first slacks. They fall fast, but can only double in a step.
FIRST_FORCE = 100.0
SHORTEST = 1e-4  # errors are measured beside the step, or else beside this fraction of x
FORCING = 0.1  # fraction of a residual that the floors may leave before solves are refined
ROUNDING = 1e-13  # a smaller relative residual needs no refining
ENOUGH = 1e-11  # the same for the slope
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

    `v` holds the step, and then the multipliers of the rows. The rows of a cone are equalities,
    whose target is its apex plus its slack. Their multipliers are minus its z.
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
        self.cones, in_cones = program.polyhedron.cones, program.polyhedron.in_cones
        self.apexes, self.cone_slacks = program.apexes * program.weights, np.zeros(equal.size)
        self.is_equality, self.targets = (equal | in_cones)[n:], np.where(equal, low, self.apexes)
        self.fixed = np.flatnonzero(equal[:n])
        is_limited = np.isfinite(low) | np.isfinite(high) | in_cones
        self.kept = np.concatenate([~equal[:n], is_limited[n:]])
        self.degree = self.index.size + sum(len(c.apex) * c.cone.rank for c in self.cones)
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
            if not np.isfinite((gap := self._gap()) + self.v.sum()):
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

    def _gap(self) -> float:
        return inner(self.slack, self.z) - (inner(self.cone_slacks, self.v) if self.cones else 0.0)

    def _start(self) -> None:
        """Minimise with the limits as squares, and then move inside (after Mehrotra)."""
        n, stiffness = self.n, self.stiffness
        self.slack, self.z = np.maximum(self.limit, 0.0), np.zeros(self.index.size)
        for rows in self.cones:
            rows.blocks(self.cone_slacks)[:] = rows.cone.project(-rows.blocks(self.apexes))
        self._measure()
        newton = NewtonSystem(self, np.full(self.index.size, stiffness), [])
        self.v = self.v + newton.solve(self.primal)[0]
        self._measure()
        room, slacks = self.slack - self.primal, self.cone_slacks + self.missed
        spectra = [rows.cone.decompose(rows.blocks(slacks)) for rows in self.cones]
        least = min([room.min(initial=0.0), *(values.min() for values, _ in spectra)])
        size = max(-1.5 * least, np.sqrt(np.mean(self.v[:n] ** 2))) or 1.0
        self.slack, centre = np.maximum(room, size), FIRST_FORCE * stiffness * size**2
        self.z = centre / self.slack
        self.v[n:] = np.where(self.is_equality, self.v[n:], self.gather(self.side * self.z)[n:])
        for rows, (values, basis) in zip(self.cones, spectra):
            values = np.maximum(values, size)
            rows.blocks(self.cone_slacks)[:] = rows.cone.compose(values, basis)
            rows.blocks(self.v)[:] = -rows.cone.compose(centre / values, basis)
        self._measure()

    def _advance(self) -> None:
        """Take one predictor-corrector step."""
        slack, z, n = self.slack, self.z, self.n
        cones = [Scaling(c.cone, c.blocks(self.cone_slacks), -c.blocks(self.v)) for c in self.cones]
        newton = NewtonSystem(self, z / slack, cones)

        def lengths(fraction: float) -> list[float]:
            """Of the primal and the dual move, which go this far towards the boundary."""
            falls = [-(ds / slack).min(initial=0.0), -(dz / z).min(initial=0.0)]
            for cone in cones:
                falls = np.maximum(falls, cone.falls()).tolist()
            return [fraction / max(fall, fraction) for fall in falls]

        move, dz = newton.solve(self.primal - slack, checks=not self.degree)
        ds = -slack * (1 + dz / z)
        if self.degree:
            gap, length = self._gap(), min(lengths(1.0))
            left = inner(slack + length * ds, z + length * dz)
            left += sum(cone.gap_after(length) for cone in cones)
            centre = min(left / (gap or 1.0), 1.0) ** 3 * gap / self.degree  # it may underflow
            for cone in cones:
                cone.correct(centre)
            target = (centre - ds * dz) / z
            move, dz = newton.solve(self.primal - slack + target, checks=True)
            ds = target - slack * (1 + dz / z)
        primal, dual = lengths(TO_CURVED_BOUNDARY if cones else TO_BOUNDARY)
        if cones:  # unequal lengths would unbalance them
            primal = dual = min(primal, dual)
        self.v = np.concatenate([self.v[:n] + primal * move[:n], self.v[n:] + dual * move[n:]])
        self.slack, self.z = slack + primal * ds, z + dual * dz
        for rows, cone in zip(self.cones, cones):
            rows.blocks(self.cone_slacks)[:] += primal * cone.times(cone.moves[0])
        self._measure()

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
        missed[n:] = (missed[n:] - self.targets[n:] - self.cone_slacks[n:]) * self.is_equality
        forces[n:], forces[self.fixed], missed[self.fixed] = v[n:], -missed[self.fixed], 0.0
        beyond_rounding = (abs(self.primal) - ROUNDING * self.slack).max(initial=0.0)
        self.violation = max(beyond_rounding, _largest(missed[n:]))
        self.imbalance = _largest(missed[:n])
        self.reach = max(_largest(v[:n]), self.least_reach) or 1.0
        self.force = max(_largest(forces), _largest(self.gradient)) or 1.0


class NewtonSystem:
    """That of one iterate, where z / slack is `weights`. Slacks and z are eliminated."""

    def __init__(self, at: InteriorPoint, weights: Array, cones: list[Scaling]) -> None:
        """Without `cones`, their rows are as soft as the Hessian."""
        self.at, self.weights, n = at, weights, at.n
        total = at.gather(weights)
        self.inverse = np.where(total > 0, 1 / total, 0.0)
        self.is_two_sided = weights < total[at.index]
        self.added = np.concatenate([total[:n] + at.damping, -self.inverse[n:]])
        self.cones = [(rows.at, cone) for rows, cone in zip(at.cones, cones)]
        for k, rows in enumerate(at.cones):
            rows.blocks(self.added)[:] = -(cones[k].root ** 2) if cones else -1 / at.stiffness
        self.turn = Turn(tuple((places, cone.basis) for places, cone in self.cones))
        self.saddle = at.saddle.turned(self.turn)
        # Large multipliers need a low floor, for it lets each row give way in proportion to them.
        stiffness = max(at.stiffness, _largest(at.v[n:]) / at.reach)
        self.rough = self.saddle.factor(self.added, at.kept, stiffness)

    def solve(self, gaps: Array, checks: bool = False) -> tuple[Array, Array]:
        """The moves of v and z that close these `gaps` of the inequalities.

        A solve that `checks` itself is refined if need be, and then the next one is too.
        """
        at, n = self.at, self.at.n
        rhs = at.gather(at.side * self.weights * gaps)
        mean = rhs * self.inverse
        b = -(at.missed + np.concatenate([rhs[:n], mean[n:]])) * at.kept
        b = self.turn.forth(b)
        for places, cone in self.cones:
            b[places] += (cone.root * resolve(cone.basis, cone.aim)).ravel()
        move = self.rough(b)
        if at.refines or checks:
            rough, move = move, self._refined(b, move)
            at.refines = move is not rough
        for places, cone in self.cones:
            cone.take(move[places])
        move = self.turn.back(move)
        # A row's z follows from its multiplier, which keeps the digits that its value has lost.
        change = np.concatenate([move[:n] + mean[:n], move[n:] * self.inverse[n:]])
        apart = (gaps - at.side * mean[at.index]) * self.is_two_sided
        return move, self.weights * (at.side * change[at.index] + apart)

    def _refined(self, b: Array, move: Array) -> Array:
        at = self.at
        slope = max(FORCING * at.imbalance, ENOUGH * at.force)
        rows = max(FORCING * at.violation, ROUNDING * at.reach)
        allowed = np.repeat([slope, rows], [at.n, b.size - at.n])
        allowed = np.maximum(allowed, ROUNDING * abs(b))

        def product(v: Array) -> Array:
            return at.kept * (self.saddle.product(v) + self.added * v)

        return refine(product, self.rough, b, move, allowed, REFINEMENTS)


def _largest(values: Array) -> float:
    return abs(float(values[idamax(values)])) if values.size else 0.0


# --- Cones in the interior-point method, by Nesterov and Todd's scaling (1997).
# For a slack s and a multiplier z there is one symmetric W with W z = W⁻¹ s. That point is λ, and
# in its terms a cone is handled as an inequality is. In W's basis the rows of a cone are
# independent.


class Scaling:
    """W is basis @ diag(root) @ basisᵀ. Moves are scaled: W⁻¹ ds, and then W dz."""

    def __init__(self, cone: Cone, slack: Array, z: Array) -> None:
        self.cone = cone
        values, basis = cone.decompose(slack)
        half = basis * cone.means(values)[:, None] @ basis.swapaxes(1, 2)
        squares, basis = cone.decompose(spread(half, z))
        values, self.basis = cone.decompose(spread(half, cone.compose(squares**-0.5, basis)))
        self.root = cone.means(values)
        self.point = self.times(z)
        values, self._own_basis = cone.decompose(self.point)
        self._means, self._sums = cone.means(values), cone.sums(values)
        self.aim = -self.point  # the sum of the two moves; this one would close the gap

    def times(self, v: Array) -> Array:
        """W v."""
        return spread(self.basis, self.root * resolve(self.basis, v))

    def take(self, change: Array) -> None:
        """Note the moves, given the change of the rows' multipliers in W's basis."""
        dual = -spread(self.basis, self.root * change.reshape(self.root.shape))
        self.moves = np.array([self.aim - dual, dual])

    def falls(self) -> Array:
        """For each move, the inverse of the length at which the first block meets the boundary."""
        relative = spread(self._own_basis, resolve(self._own_basis, self.moves) / self._means)
        return -self.cone.eigenvalues(relative).min(axis=(1, 2))

    def gap_after(self, fraction: float) -> float:
        return float(np.vdot(*(self.point + fraction * self.moves)))

    def correct(self, centre: float) -> None:
        """Aim at this product of slack and multiplier, allowing for that of the last moves."""
        wanted = centre * self.cone.identity - self.cone.multiply(*self.moves)
        quotient = spread(self._own_basis, 2 * resolve(self._own_basis, wanted) / self._sums)
        self.aim = quotient - self.point
