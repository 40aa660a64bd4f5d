"""The oracle of a set that is written out: bounds, linear rows and cones."""

import numpy as np

from .._common import Array, Scale, norm
from .._problem.polyhedron import FEASIBILITY, Polyhedron
from .._subproblem.programs.program import NEAR_ZERO
from .._subproblem.programs.workspace import Workspace
from .._subproblem.solution import Solution, Status, at_face
from ..sets._base import Oracle

ON_ENTRY = 1e-14  # x0 is taken as it is if it misses no row by more than this share
EMPTY = "The feasible set is empty: no point meets all of `bounds` and `constraints`."
NOT_FOUND = (
    "No point was found that meets all of `bounds` and `constraints`. The feasible set may be "
    "empty, but that could not be proved. If you know a feasible point, give it as `x0`. If the "
    "sets only touch, state the point of contact by linear rows."
)


class PolyhedronOracle(Oracle):
    """Projects by a quadratic program, warm-started from the last active set."""

    def __init__(self, polyhedron: Polyhedron) -> None:
        self.polyhedron = polyhedron
        self.workspace = Workspace(polyhedron)
        self._inside: Array | None = None

    def _project(self, y: Array, eps: float) -> Array:
        if not self.polyhedron.has_rows:
            return self.polyhedron.clip(y)
        return self.nearest(y, 1.0, eps)

    def nearest(self, y: Array, scale: Scale, eps: float = 0.0) -> Array:
        """An eps-projection in the norm ‖scale * ·‖.

        Rows whose entries span many orders of magnitude can look parallel in that norm. Then the
        projection is made in a norm that balances them, which at least gives a feasible point.
        """
        polyhedron = self.polyhedron
        if self._holds(y):
            self._inside = polyhedron.own_point(y)
            return self._inside
        found = self.workspace.project(y, scale, eps=eps)
        if not (self._accept(found, y) or found.status is Status.INFEASIBLE):
            found = self.workspace.project(
                y, polyhedron.balance[: y.size], at_face(y, 0 * found.sides)
            )
            self._accept(found, y)
        if self._inside is None:
            raise ValueError(EMPTY if found.status is Status.INFEASIBLE else NOT_FOUND)
        return self._inside

    def _holds(self, x: Array) -> bool:
        """Whether x is as feasible as projecting could make it."""
        polyhedron = self.polyhedron
        x = polyhedron.lift(x)
        if polyhedron.contains(x, ON_ENTRY):
            return True
        typical = norm(polyhedron.balance * x) / np.sqrt(x.size) / polyhedron.balance
        return polyhedron.contains(x, 10 * ON_ENTRY, NEAR_ZERO * typical)

    def _accept(self, found: Solution, y: Array) -> bool:
        """Take a feasible point. Coming from afar it has the rounding of y, so project again."""
        if not found.is_feasible:
            return False
        polyhedron, x = self.polyhedron, found.x
        if not self._holds(x):
            balance = polyhedron.balance[: y.size]
            again = self.workspace.project(x, balance, at_face(x, found.sides))
            x, self.workspace.last = again.x if again.is_feasible else x, found
            size = (norm(balance * x) + FEASIBILITY * norm(balance * y)) / polyhedron.balance
            if not polyhedron.contains(polyhedron.lift(x), FEASIBILITY, 1e-3 * size):
                return False
        self._inside = x
        return True
