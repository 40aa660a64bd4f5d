"""The oracle of a polyhedron: bounds and linear rows."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from .._common import Array, Scale, norm, positive, row_norms, scaled
from .._problem.polyhedron import FEASIBILITY, Polyhedron
from .._subproblem.polyhedral.face import NEAR_ZERO
from .._subproblem.polyhedral.solver import DENSE_VARIABLES, project
from ..sets._base import Oracle

ON_ENTRY = 1e-14  # x0 is taken as it is if it misses no row by more than this share
EMPTY = "The feasible set is empty: no point meets all of `bounds` and `constraints`."


class PolyhedronOracle(Oracle):
    """Projects by a quadratic program, warm-started from the last active set."""

    def __init__(self, polyhedron: Polyhedron) -> None:
        self.polyhedron = polyhedron
        self._sides = np.zeros(polyhedron.low.size, dtype=np.int8)
        self._inside: Array | None = None

    def expect(self, sides: Array) -> None:
        """Start the next projection from this face."""
        self._sides = sides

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
            self._inside = y
            return y
        solution = project(y, polyhedron, scale, self._sides, eps)
        if solution is None or not self._accept(solution.x, y):
            solution = project(y, polyhedron, polyhedron.balance, 0 * self._sides)
        if solution is not None and self._accept(solution.x, y):
            self._sides = solution.sides
        elif self._inside is None:
            self._inside = self._any_point()
        assert self._inside is not None
        return self._inside

    def _holds(self, x: Array) -> bool:
        """Whether x is as feasible as projecting could make it. The sparse solvers are coarser."""
        polyhedron = self.polyhedron
        if polyhedron.n <= DENSE_VARIABLES or not polyhedron.has_rows:
            return polyhedron.contains(x, ON_ENTRY)
        typical = norm(polyhedron.balance * x) / np.sqrt(x.size) / polyhedron.balance
        return polyhedron.contains(x, FEASIBILITY / 10, NEAR_ZERO * typical)

    def _accept(self, x: Array, y: Array) -> bool:
        """Take x if it is feasible. Coming from afar it has the rounding of y, so project again."""
        polyhedron, balance = self.polyhedron, self.polyhedron.balance
        if not self._holds(x):
            again = project(x, polyhedron, balance, polyhedron.sides_at(x, FEASIBILITY))
            x = x if again is None else again.x
            size = (norm(balance * x) + FEASIBILITY * norm(balance * y)) / balance
            if not polyhedron.contains(x, FEASIBILITY, 1e-3 * size):
                return False
        self._inside = x
        return True

    def _any_point(self) -> Array:
        """Let HiGHS find a point, or prove that there is none."""
        polyhedron, n = self.polyhedron, self.polyhedron.n
        rows = scaled(polyhedron.sparse_rows, columns=1 / polyhedron.balance)
        factors = np.concatenate([polyhedron.balance, 1 / positive(row_norms(rows))])
        limits = abs(np.concatenate([polyhedron.low * factors, polyhedron.high * factors]))
        limits = limits[(limits > 0) & (limits < np.inf)]
        unit = np.median(limits) if limits.size else 1.0
        low, high = polyhedron.low * factors / unit, polyhedron.high * factors / unit
        entries = scaled(rows, factors[n:]).tocoo()
        # A matrix built from its entries gets the 32-bit indices that SciPy 1.13's HiGHS needs.
        rows = sparse.csc_matrix((entries.data, (entries.row, entries.col)), entries.shape)
        constraint = LinearConstraint(rows, low[n:], high[n:])
        found = milp(np.zeros(n), constraints=constraint, bounds=Bounds(low[:n], high[:n])).x
        if found is not None:
            x = polyhedron.clip(found * unit / polyhedron.balance)
            if self._accept(x, x) and self._inside is not None:
                return self._inside
        raise ValueError(EMPTY)
