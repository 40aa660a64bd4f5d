"""The damped model over a polyhedron as a quadratic program, and its minimiser on a face."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from ..._common import Array, norm
from ..._linalg.indefinite import Analyses
from ..._linalg.jacobian import RANK_FLOOR
from ..._linalg.model import Model
from ..._linalg.refinement import refine
from ..._linalg.saddle import Saddle
from ..._linalg.turn import Turn
from ..._problem.polyhedron import FEASIBILITY, ROUNDING, Polyhedron

NEAR_ZERO = 1e-2  # share of the typical variable below which one counts as near zero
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
        """A row holds if it misses by no more than the share `tolerance` of its terms."""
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
        slacks, pulls = weights * (polyhedron.values(d) - program.apexes), forces / weights
        sizes = weights * polyhedron.sizes(program.size(d))
        self.held, self.softness = np.zeros(weights.size, dtype=bool), np.zeros(weights.size)
        self.at_apex = self.held.copy()
        bases, errors, longest = [], [], 1 / program.damping(mu)[1]
        for rows in polyhedron.cones:
            cone, slack, pull = rows.cone, rows.blocks(slacks), rows.blocks(pulls)
            size = rows.blocks(sizes)[:, :1]
            # A longer move would round the slack's digits away.
            t = np.fmin(longest, size / abs(pull).max(axis=1, keepdims=True))
            values, basis = cone.decompose(slack + t * pull)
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
        pulls = np.where(softness > 0, saddle.rows @ (d / saddle.units) / softness, 0.0)
        return saddle.columns @ pulls / saddle.units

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
