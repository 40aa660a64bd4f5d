"""Steps over a box or a polyhedron."""

import numpy as np

from ..._common import Array, norm
from ..._linalg.model import Model, SpectralModel
from ..._problem.polyhedron import FEASIBILITY
from ..._region.region import Region
from ..polyhedral.solver import minimize_model
from .base import Accuracy, Step, Steps

LEAST_SCALE = 1e-6  # beside the largest scale; up to this ratio the solvers keep the rows


class PolyhedralSteps(Steps):
    """Solves the model's quadratic program, starting from the face that the last one ended on."""

    def __init__(self, region: Region) -> None:
        assert region.polyhedron is not None
        self.region, self.polyhedron = region, region.polyhedron
        self._sides: Array | None = None

    def expect_to_stay(self, x: Array) -> None:
        self._sides = self.region.expect_face(x)

    def solve(self, model: Model, mu: float, accuracy: Accuracy) -> Step:
        if isinstance(model, SpectralModel):
            y = model.x + model.minimizer(mu)
            if self.polyhedron.contains(y):
                return Step.to(y, model, mu, True)
        self.region.subproblems += 1
        share = 1 - accuracy.theta**2
        solution = minimize_model(model, mu, self.polyhedron, self._guess(model), share)
        if solution and self._violates_rows(solution.x, model):
            solution = minimize_model(
                self._with_limited_scale(model), mu, self.polyhedron, self._guess(model), share
            )
        if solution is None or self._violates_rows(solution.x, model):
            return Step.to(model.x, model, mu, False)
        self._sides = solution.sides
        return Step.to(solution.x, model, mu, solution.converged)

    def _violates_rows(self, x: Array, model: Model) -> bool:
        """Whether x misses a row because of a variable with a tiny scale.

        The solvers measure a row's tolerance in the model's scale, and such a variable inflates it.
        """
        polyhedron, scale = self.polyhedron, model.scale
        if not (polyhedron.has_rows and np.min(scale) < LEAST_SCALE * np.max(scale)):
            return False
        units = polyhedron.balance
        reach = norm(model.residual) / np.max(scale / units)  # near zero, x has no size of its own
        size = (norm(units * (abs(x) + abs(model.x))) + reach) / units
        return not polyhedron.contains(x, FEASIBILITY, size)

    def _with_limited_scale(self, model: Model) -> Model:
        """The model with its tiny scales raised, in the units that the rows suggest."""
        units = self.polyhedron.balance
        scale = np.maximum(model.scale, LEAST_SCALE * np.max(model.scale / units) * units)
        return Model(model.x, model.residual, model.jacobian, scale)

    def _guess(self, model: Model) -> Array:
        polyhedron, x, gradient = self.polyhedron, model.x, model.gradient
        if self._sides is not None:
            return self._sides
        if polyhedron.has_rows:
            return polyhedron.sides_at(x, FEASIBILITY) * polyhedron.equal
        upper = (x == polyhedron.ub) & (gradient < 0)
        return upper.astype(np.int8) - ((x == polyhedron.lb) & (gradient > 0))
