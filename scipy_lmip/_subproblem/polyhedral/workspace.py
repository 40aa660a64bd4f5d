"""What a run of programs over one polyhedron shares: the analysis, last factor and solution."""

import numpy as np
from scipy import sparse

from ..._common import Array, Scale
from ..._linalg.indefinite import Analyses
from ..._linalg.jacobian import RANK_FLOOR, Jacobian
from ..._linalg.model import Model
from ..._linalg.saddle import Saddle, is_sparse
from ..._linalg.sparse import SparseJacobian
from ..._linalg.sparse_normal import Strategy
from ..._memory import most_entries
from ..._problem.polyhedron import Polyhedron
from ..solution import Solution, Status, at_face
from .certificates import duality_gap
from .dual_active_set import DualActiveSet
from .program import Program
from .solver import DENSE_ENTRIES, DENSE_VARIABLES, Goal, is_small, solve


class Workspace:
    """Steps have one, and projections another, for their systems have different patterns."""

    def __init__(self, polyhedron: Polyhedron) -> None:
        self.polyhedron = polyhedron
        self.last: Solution | None = None
        self._analyses = Analyses()
        self._saddle: Saddle | None = None

    def program(self, model: Model) -> Program:
        return Program(model, self.polyhedron, self._saddle_for)

    def minimize(self, model: Model, mu: float, goal: Goal, warm: Solution) -> Solution:
        """From a feasible point. If the multipliers of `warm` prove that a minimum, it stays."""
        at = self.polyhedron, model.x, warm.multipliers
        may_stay = goal.negligible and self.polyhedron.has_rows and warm.multipliers.any()
        if may_stay and duality_gap(model, mu, *at, RANK_FLOOR) <= goal.negligible:
            return self._keep(warm._replace(x=model.x, status=Status.SOLVED))
        return self._keep(solve(self.program(model), mu, goal, warm))

    def project(
        self, y: Array, scale: Scale, warm: Solution | None = None, eps: float = 0.0
    ) -> Solution:
        """An eps-projection of y in the norm ‖scale * ·‖. It starts from `warm`, or the last."""
        polyhedron, n = self.polyhedron, y.size
        start = polyhedron.clip(y)
        if not polyhedron.has_rows:
            return Solution(start, np.sign(y - start).astype(np.int8), scale**2 * (y - start))
        warm = warm or self.last or at_face(start, np.zeros(polyhedron.low.size, np.int8))
        count, scale = polyhedron.count, np.ones(n) * scale
        few = count <= DENSE_VARIABLES and count * n <= most_entries(DENSE_ENTRIES)
        if (few or is_small(0, polyhedron)) and not is_sparse(None, polyhedron.rows):
            found = DualActiveSet(y, np.zeros(n), scale).solve(polyhedron, warm.sides)
            if found.is_solved:
                return self._keep(found)
        model = Model(start, scale * (start - y), self._diagonal(scale), scale)
        return self._keep(solve(self.program(model), 0.0, Goal(negligible=eps / 2), warm))

    def _diagonal(self, scale: Array) -> Jacobian:
        """The Jacobian of a distance. The last one is used again, with its factor, if it can be."""
        diagonal = SparseJacobian(sparse.diags_array(scale, format="csr"), Strategy(direct=True))
        last = self._saddle.jacobian if self._saddle else None
        return last if last and np.array_equal(last.norms, diagonal.norms) else diagonal

    def _saddle_for(self, model: Model) -> Saddle:
        """Its units are the rows', for neither a user's nor a tiny column's may suit them."""
        if not (self._saddle and self._saddle.jacobian is model.jacobian.cheapest):
            self._saddle = None  # free the old factor first
            polyhedron, scale = self.polyhedron, np.ones(model.x.size) * model.scale
            if polyhedron.has_rows:
                scale = polyhedron.balance * np.exp(np.log(scale / polyhedron.balance).mean())
            self._saddle = Saddle(model.jacobian, polyhedron.rows, scale, self._analyses)
        return self._saddle

    def _keep(self, found: Solution) -> Solution:
        self.last = found if found.is_feasible else self.last
        return found
