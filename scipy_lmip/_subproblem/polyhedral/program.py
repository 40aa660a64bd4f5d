"""The damped model over a polyhedron as a quadratic program, and its minimiser on a face."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from ..._common import Array, norm
from ..._linalg.jacobian import RANK_FLOOR
from ..._linalg.model import Model
from ..._linalg.refinement import refine
from ..._linalg.saddle import Saddle
from ..._problem.polyhedron import FEASIBILITY, ROUNDING, Polyhedron

NEAR_ZERO = 1e-2  # share of the typical variable below which one counts as near zero
REFINEMENTS = 12
ROUGH = 1e-7  # the relative error of a first estimate
STATIONARY = 1e-13  # the slope that may be left on a face, beside the model's own

Estimate = tuple[Array, Array]  # a step, and the multiplier of each constraint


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
        values = polyhedron.values(model.x)
        self.low, self.high = polyhedron.low - values, polyhedron.high - values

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

    def face(self, mu: float, held: Array) -> "Face":
        return Face(self, mu, held)


class Face:
    """The model, factored on the face where the constraints that are `held` are equalities."""

    def __init__(self, program: Program, mu: float, held: Array) -> None:
        self.program, self.saddle = program, program.saddle
        n, (p, stiffness) = program.polyhedron.n, program.damping(mu)
        self._kept = np.concatenate([~held[:n], held[n:]])
        self._added = np.concatenate([p, np.zeros(held.size - n)])
        self._solve = self.saddle.factor(self._added, self._kept, stiffness)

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
            start[:n], start[n:] = near[0] * weights[:n], near[1][n:] / weights[n:] * kept[n:]
        start[:n] = np.where(kept[:n], start[:n], limits[:n] * weights[:n])
        gradient = gradient * saddle.units
        wanted = np.concatenate([-gradient, limits[n:] * weights[n:]])

        def slopes(change: Array) -> Array:
            u, y = np.split(start + change, [n])
            return gradient + saddle.curve(u) + self._added[:n] * u + saddle.columns @ y

        def estimate(change: Array, slope: Array) -> Estimate:
            v = start + change
            d = np.where(kept[:n], v[:n] * saddle.units, limits[:n])
            return d, weights * np.concatenate([-slope * ~kept[:n], v[n:]])

        missed = kept * (wanted - saddle.product(start) - self._added * start)
        slope = slopes(change := self._solve(missed))
        if norm(slope * kept[:n]) > ROUGH * (norm(gradient) + norm(change)):  # it has cancelled
            change = change - self._solve(np.pad(slope, (0, kept.size - n)) * kept)
            slope = slopes(change)
        yield (rough := estimate(change, slope))
        added = self._added + RANK_FLOOR * (np.arange(kept.size) < n)
        allowed = ROUNDING * weights * program.polyhedron.sizes(program.size(rough[0]))
        allowed += saddle.error * norm(rough[0] / saddle.units)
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
