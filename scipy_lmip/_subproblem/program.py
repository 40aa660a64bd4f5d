"""The damped model over a polyhedron as a quadratic program: its solutions, faces and proofs."""

import enum
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._common import Array, inner, norm
from .._linalg.cones import Turn
from .._linalg.indefinite import Analyses
from .._linalg.iterative import refine
from .._linalg.jacobian import RANK_FLOOR
from .._linalg.model import Model
from .._linalg.saddle import Saddle
from .polyhedron import FEASIBILITY, ROUNDING, Polyhedron

# --- What a solver of a subproblem is asked for, and what it answers.


class Status(enum.Enum):
    SOLVED = enum.auto()  # as accurately as was asked
    STOPPED = enum.auto()  # early, at a feasible point
    INFEASIBLE = enum.auto()  # the multipliers prove that the set is empty
    FAILED = enum.auto()  # there is neither a feasible point nor such a proof


class Solution(NamedTuple):
    """A point, with one entry of `sides` and `multipliers` for each constraint of a polyhedron.

    Bounds come first, then rows. A side is -1 (at the lower limit), 1 (upper) or 0 (neither).
    """

    x: Array
    sides: Array
    multipliers: Array
    status: Status = Status.SOLVED

    @property
    def is_solved(self) -> bool:
        return self.status is Status.SOLVED

    @property
    def is_feasible(self) -> bool:
        return self.status in (Status.SOLVED, Status.STOPPED)


def at_face(x: Array, sides: Array, status: Status = Status.STOPPED) -> Solution:
    """A warm start that knows no multipliers."""
    return Solution(x, sides, np.zeros(sides.size), status)


# --- The damped model over a polyhedron as a quadratic program, and its minimiser on a face.

NEAR_ZERO = 1e-2  # fraction of the typical variable below which one counts as near zero
REFINEMENTS = 12
ROUGH = 1e-7  # the relative error of a first estimate
STATIONARY = 1e-13  # the slope that may be left on a face, beside the model's own

Estimate = tuple[Array, Array]  # a step, and the multiplier of each constraint


def saddle_of(
    model: Model, polyhedron: Polyhedron, scale: Array, analyses: Analyses, error: float = 0.0
) -> Saddle:
    numbers = np.arange(polyhedron.low.size) - polyhedron.n
    alike = [rows.blocks(numbers) for rows in polyhedron.cones]
    return Saddle(model.jacobian, polyhedron.rows, scale, analyses, error, alike)


class Program:
    """Constraints are numbered as in the polyhedron. `low` and `high` limit the step's values."""

    def __init__(
        self,
        model: Model,
        polyhedron: Polyhedron,
        make_saddle: Callable[[Model], Saddle],
        tolerance: float = FEASIBILITY,
    ) -> None:
        """A row holds if it misses by no more than the fraction `tolerance` of its terms."""
        self.model, self.polyhedron, self.tolerance = model, polyhedron, tolerance
        self._make_saddle = make_saddle
        self._values = polyhedron.values(model.x)

    @property
    def low(self) -> Array:
        return self.polyhedron.low - self._values

    @property
    def high(self) -> Array:
        return self.polyhedron.high - self._values

    @cached_property
    def apexes(self) -> Array:
        """Those of the cones, likewise."""
        apexes = np.zeros(self._values.size)
        for rows in self.polyhedron.cones:
            rows.blocks(apexes)[:] = rows.apex - rows.blocks(self._values)
        return apexes

    def limits(self, sides: Array) -> Array:
        """The step's values on a face. They are zero for constraints that are not held."""
        unheld = self.apexes if self.polyhedron.cones else 0.0
        return np.where(sides < 0, self.low, np.where(sides > 0, self.high, unheld))

    @cached_property
    def saddle(self) -> Saddle:
        return self._make_saddle(self.model)

    @cached_property
    def weights(self) -> Array:
        """The factors that bring the constraints' values into the saddle's units."""
        return np.concatenate([1 / self.saddle.units, self.saddle.weights])

    def damping(self, mu: float) -> tuple[Array, float]:
        """The saddle's p for this mu, and the typical size that it gives the Hessian."""
        p = mu * (self.model.scale * self.saddle.units) ** 2
        return p, 1 + float(p.min())

    def size(self, d: Array) -> Array:
        """By which each variable's rounding is judged. Near zero it comes from the others."""
        model, units = self.model, self.saddle.units
        size = abs(model.x) + abs(d)
        typical = (norm(size / units) + norm(model.residual)) / np.sqrt(d.size)
        return size + NEAR_ZERO * typical * units

    def holds(self, x: Array) -> bool:
        """Whether x is feasible."""
        return self.polyhedron.contains(x, self.tolerance, self.size(x - self.model.x))


class Tangent:
    """The cones near a step and its multipliers: Newton's method on s = P(s + t y) (Sun 2006).

    s is the slack, and P projects onto the cone. In the basis of s + t y each row is free, or is
    held with a `softness` that stands for the cone's curvature. `errors` are relative, by block.
    """

    def __init__(self, program: Program, mu: float, near: Estimate) -> None:
        polyhedron, weights, (d, forces) = program.polyhedron, program.weights, near
        slacks, duals = weights * (polyhedron.values(d) - program.apexes), forces / weights
        sizes = weights * polyhedron.sizes(program.size(d))
        self.held, self.softness = np.zeros(weights.size, dtype=bool), np.zeros(weights.size)
        self.at_apex = self.held.copy()
        bases, errors, longest = [], [], 1 / program.damping(mu)[1]
        for rows in polyhedron.cones:
            cone, slack, dual = rows.cone, rows.blocks(slacks), rows.blocks(duals)
            size = rows.blocks(sizes)[:, :1]
            # A longer move would round the slack's digits away.
            t = np.fmin(longest, size / abs(dual).max(axis=1, keepdims=True))
            values, basis = cone.decompose(slack + t * dual)
            inside = np.maximum(values, 0.0)
            outside = cone.sums(inside - values)
            rows.blocks(self.held)[:] = outside > 0
            rows.blocks(self.softness)[:] = np.where(
                outside > 0, t * cone.sums(inside) / outside, 0
            )
            rows.blocks(self.at_apex)[:] = ~inside.any(axis=1, keepdims=True)
            bases.append((rows.at, basis))
            errors.append((abs(slack - cone.compose(inside, basis)) / size).max(axis=1))
        self.turn, self.errors = Turn(tuple(bases)), np.concatenate(errors)


class Face:
    """The model, factored on the face where the constraints that are `held` are equalities."""

    def __init__(
        self, program: Program, mu: float, held: Array, tangent: Tangent | None = None
    ) -> None:
        """Without a `tangent`, the cones are left out."""
        n, (p, stiffness) = program.polyhedron.n, program.damping(mu)
        self._added, self._turn = np.concatenate([p, np.zeros(held.size - n)]), Turn()
        if tangent:
            held, self._turn = held | tangent.held, tangent.turn
            self._added -= tangent.softness
        self.program, self.saddle = program, program.saddle.turned(self._turn)
        self._kept = np.concatenate([~held[:n], held[n:]])
        self._solve = self.saddle.factor(self._added, self._kept, stiffness)

    def curvature(self, d: Array) -> Array:
        """The product with the Hessian that the cones add on this face."""
        saddle, softness = self.saddle, -self._added[d.size :]
        if not self._turn.bases:
            return np.zeros(d.size)
        duals = np.where(softness > 0, saddle.rows @ (d / saddle.units) / softness, 0.0)
        return saddle.columns @ duals / saddle.units

    def solve(self, gradient: Array, limits: Array, rough: bool = True) -> Estimate:
        """The minimiser for another gradient, with the rows' multipliers. No held variable moves.

        `limits` are those of the rows.
        """
        n = gradient.size
        estimates = self.estimates(np.concatenate([np.zeros(n), limits]), gradient)
        d, multipliers = next(estimates) if rough else [*estimates][-1]
        return d, multipliers[n:]

    def estimates(
        self, limits: Array, gradient: Array, near: Estimate | None = None
    ) -> Iterator[Estimate]:
        """A rough minimiser and then an accurate one, with the held constraints at their `limits`.

        Where the step or the multipliers are not unique, they are those nearest to `near`.
        """
        program, saddle, kept, n = self.program, self.saddle, self._kept, gradient.size
        weights, start = program.weights, np.zeros(kept.size)
        if near:
            start[:n], start[n:] = near[0] * weights[:n], near[1][n:] / weights[n:]
            start = self._turn.forth(start) * kept
        start[:n] = np.where(kept[:n], start[:n], limits[:n] * weights[:n])
        gradient = gradient * saddle.units
        wanted = self._turn.forth(np.concatenate([-gradient, limits[n:] * weights[n:]]))

        def slopes(change: Array) -> Array:
            u, y = np.split(start + change, [n])
            return gradient + saddle.curve(u) + self._added[:n] * u + saddle.columns @ y

        def estimate(change: Array, slope: Array) -> Estimate:
            v = start + change
            d = np.where(kept[:n], v[:n] * saddle.units, limits[:n])
            return d, weights * self._turn.back(np.concatenate([-slope * ~kept[:n], v[n:]]))

        missed = kept * (wanted - saddle.product(start) - self._added * start)
        slope = slopes(change := self._solve(missed))
        if norm(slope * kept[:n]) > ROUGH * (norm(gradient) + norm(change)):  # it has cancelled
            change = change - self._solve(np.pad(slope, (0, kept.size - n)) * kept)
            slope = slopes(change)
        yield (rough := estimate(change, slope))
        added = self._added + RANK_FLOOR * (np.arange(kept.size) < n)
        allowed = ROUNDING * weights * program.polyhedron.sizes(program.size(rough[0]))
        allowed += saddle.error * norm(rough[0] / saddle.units)
        allowed += ROUNDING * abs(self._added * (start + change))
        allowed[:n] = STATIONARY * max(abs(gradient).max(), abs(start + change)[n:].max(initial=0))
        allowed[allowed == 0] = 1.0  # those residuals are zero too
        better = refine(
            lambda v: kept * (saddle.product(v) + added * v),
            self._solve,
            missed,
            change,
            allowed,
            REFINEMENTS,
        )
        if better is not change:
            yield estimate(better, slopes(better))


# --- What multipliers prove, whichever solver they came from. It takes only products to check.

REMOTE = 1e6  # a set counts as empty if any point of it would be this many times too far out


def is_minimum(
    model: Model, mu: float, polyhedron: Polyhedron, at: tuple[Array, Array], allowed: float
) -> bool:
    """Whether multipliers prove that the model gains no more than is `allowed` beyond a point.

    `at` holds that feasible point and them. The duality gap is their work on the way to their
    limits, and the gain from the slope that they leave. Wrong ones can only make it larger.
    """
    x, forces = at[0], polyhedron.signed(at[1])
    slope = model.gradient if x is model.x else model.slope(x - model.x, mu)
    left = slope + forces[: x.size] + polyhedron.columns @ forces[x.size :]
    allowed -= float(np.maximum(polyhedron.work(forces, x), 0.0).sum())
    square, least = 0.5 * norm(left / model.scale) ** 2, mu + RANK_FLOOR
    if square <= allowed * least or not (square <= allowed * (1 + mu) and model.jacobian.direct):
        return square <= allowed * least
    # Between these two bounds the curvature along that slope decides.
    return 0.5 * inner(left, model.jacobian.factor(least * model.scale**2).solve(left)) <= allowed


def purified(program: Program, mu: float, forces: Array) -> Array:
    """Multipliers that diverge, less their part that balances the model's slope."""
    n, sizes = program.polyhedron.n, abs(forces / program.weights)
    held = sizes > sizes.max() / REMOTE
    for rows in program.polyhedron.cones:  # `signed` puts those of cones right afterwards
        held[rows.at] = False
    y = forces[n:] * (held | program.polyhedron.in_cones)[n:]
    change = Face(program, mu, held).solve(program.polyhedron.columns @ y, 0 * y)[1]
    return np.concatenate([forces[:n], y + change])


def proves_empty(program: Program, forces: Array, d: Array) -> bool:
    """Whether the rows, added up with these multipliers, contradict the bounds (Farkas's lemma).

    d is the step that came nearest to meeting them.
    """
    polyhedron, n = program.polyhedron, d.size
    y = polyhedron.signed(forces)[n:]
    forces = np.concatenate([-(polyhedron.columns @ y), y])
    limits = polyhedron.limits(forces) - polyhedron.values(program.model.x)
    is_limited = np.isfinite(limits)
    margin = -inner(forces[is_limited], limits[is_limited])
    if not margin > 0:
        return False
    size = program.size(d)
    rounding = FEASIBILITY * inner(abs(y), polyhedron.sizes(size)[n:])
    return margin > rounding + REMOTE * inner(abs(forces[:n]), size * ~is_limited[:n])
