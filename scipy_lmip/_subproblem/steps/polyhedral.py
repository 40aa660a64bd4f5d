"""Steps over a set that is written out: a box, or rows and cones."""

import numpy as np

from ..._common import Array
from ..._linalg.model import Model, SpectralModel
from ..._region.region import Region
from ..programs.solver import Goal
from ..solution import Solution, at_face
from .base import Accuracy, Step, Steps


class PolyhedralSteps(Steps):
    """Solves the model's quadratic program, starting from the solution of the last one."""

    def __init__(self, region: Region) -> None:
        self.region, self.polyhedron = region, region.workspace.polyhedron
        self.has_rows = self.polyhedron.has_rows
        self.cheap = not (self.has_rows and region.is_costly)
        self._warm: Solution | None = None

    def expect_to_stay(self, x: Array) -> None:
        self._warm = self.region.expect_face(x)

    def solve(self, model: Model, mu: float, accuracy: Accuracy) -> Step:
        if isinstance(model, SpectralModel):
            y = model.x + model.minimizer(mu)
            if self.polyhedron.contains(self.polyhedron.lift(y)):
                return Step.to(self.polyhedron.own_point(y), model, mu, True)
        self.region.subproblems += 1
        goal = Goal(1 - accuracy.theta**2, accuracy.negligible)
        found = self.region.workspace.minimize(model, mu, goal, self._warm or self._guess(model))
        if not found.is_feasible:
            return Step.to(model.x, model, mu, False)
        self._warm = found
        return Step.to(found.x, model, mu, found.is_solved)

    def _guess(self, model: Model) -> Solution:
        polyhedron, x, gradient = self.polyhedron, model.x, model.gradient
        if polyhedron.has_rows:  # the face on which x0 entered, or else the equalities
            entry = self.region.last_projection
            return entry._replace(x=x) if entry else at_face(x, -polyhedron.equal.astype(np.int8))
        upper = (x == polyhedron.ub) & (gradient < 0)
        return at_face(x, upper.astype(np.int8) - ((x == polyhedron.lb) & (gradient > 0)))
