"""What a run of programs over one set shares: the analysis, the last factor and the last solution.

Callers see only their own variables. Sides and multipliers are those of the set as it is written.
"""

import numpy as np
from scipy import sparse

from ..._common import Array, Scale, norm
from ..._linalg.dense import DenseJacobian
from ..._linalg.indefinite import Analyses
from ..._linalg.jacobian import Jacobian
from ..._linalg.model import Model
from ..._linalg.saddle import Saddle, is_sparse
from ..._linalg.sparse import SparseJacobian
from ..._memory import most_entries
from ..._problem.polyhedron import Polyhedron
from ..solution import Solution, Status, at_face
from .certificates import is_minimum
from .dual_active_set import DualActiveSet
from .program import Program, saddle_of
from .solver import DENSE_ENTRIES, DENSE_VARIABLES, Goal, is_small, solve

PRESSING = 1e-8  # a smaller multiplier, beside the residuals, holds nothing


class Lifting:
    """Gives models the further variables that a set is written with. F does not feel them."""

    def __init__(self, polyhedron: Polyhedron) -> None:
        self.polyhedron = polyhedron
        self._last: tuple[Jacobian, Jacobian] | None = None

    def __call__(self, model: Model) -> Model:
        x = self.polyhedron.lift(model.x)
        if x is model.x:
            return model
        if not (self._last and self._last[0] is model.jacobian):
            self._last = model.jacobian, model.jacobian.widened(x.size)
        scale = np.full(x.size, np.min(model.scale))
        scale[: model.x.size] = model.scale
        return Model(x, model.residual, self._last[1], scale)


class Workspace:
    """Steps have one, and projections another, for their systems mostly differ in pattern."""

    def __init__(self, polyhedron: Polyhedron, earlier: "Workspace | None" = None) -> None:
        """It begins with the analysis of an `earlier` one, in case that suits."""
        self.polyhedron, self.lifted = polyhedron, Lifting(polyhedron)
        self.last: Solution | None = None
        self._analyses = Analyses()
        self._saddle: Saddle | None = None
        self._distance: tuple[Array, Jacobian] | None = None
        if earlier:
            self._analyses.last = earlier._analyses.last

    def program(self, model: Model) -> Program:
        model = self.lifted(model)
        self._forget_other_saddle(model)  # although this program may need none of its own
        return Program(model, self.polyhedron, self._saddle_for)

    def minimize(self, model: Model, mu: float, goal: Goal, warm: Solution) -> Solution:
        """From a feasible point. If the multipliers of `warm` prove that a minimum, it stays."""
        may_stay = goal.negligible and self.polyhedron.has_rows and warm.multipliers.any()
        if may_stay and self.proves(warm, model, mu, model.x, goal.negligible):
            return self._keep(warm._replace(x=model.x, status=Status.SOLVED))
        return self._solve(model, mu, goal, warm)

    def proves(self, known: Solution, model: Model, mu: float, x: Array, allowed: float) -> bool:
        """`is_minimum` at x, by the multipliers of a `known` solution."""
        lifted = self.lifted(model)
        x = lifted.x if x is model.x else self.polyhedron.lift(x)
        return is_minimum(lifted, mu, self.polyhedron, (x, known.multipliers), allowed)

    def pressed(self, model: Model, x: Array) -> Array:
        """The equalities, and what the model's step to x presses against, if its solve has told."""
        polyhedron, last = self.polyhedron, self.last
        if last is None or last.x is not x:
            return polyhedron.equal
        pulls = abs(last.multipliers) * polyhedron.lengths(self.lifted(model).scale)
        return polyhedron.equal | (pulls > PRESSING * norm(model.residual))

    def project(
        self, y: Array, scale: Scale, warm: Solution | None = None, eps: float = 0.0
    ) -> Solution:
        """An eps-projection of y in the norm ‖scale * ·‖. It starts from `warm`, or the last."""
        polyhedron, n = self.polyhedron, y.size
        start = np.minimum(np.maximum(y, polyhedron.lb[:n]), polyhedron.ub[:n])
        if not polyhedron.has_rows:
            return Solution(start, np.sign(y - start).astype(np.int8), scale**2 * (y - start))
        warm = warm or self.last or at_face(start, np.zeros(polyhedron.low.size, np.int8))
        scale = np.ones(n) * scale
        if n == polyhedron.n and self._suits_dual_method():
            found = DualActiveSet(y, np.zeros(n), scale).solve(polyhedron, warm.sides)
            if found.is_solved:
                return self._keep(found)
        model = Model(start, scale * (start - y), self._diagonal(scale), scale)
        return self._solve(model, 0.0, Goal(negligible=eps / 2), warm)

    def _suits_dual_method(self) -> bool:
        """It needs no matrix for a distance, so few constraints suit it among any unknowns."""
        polyhedron, count = self.polyhedron, self.polyhedron.count
        few = count <= DENSE_VARIABLES and count * polyhedron.n <= most_entries(DENSE_ENTRIES)
        is_flat_and_dense = not (polyhedron.cones or is_sparse(None, polyhedron.rows))
        return is_flat_and_dense and (few or is_small(0, polyhedron))

    def _solve(self, model: Model, mu: float, goal: Goal, warm: Solution) -> Solution:
        polyhedron = self.polyhedron
        found = solve(self.program(model), mu, goal, warm._replace(x=polyhedron.lift(warm.x)))
        return self._keep(found._replace(x=polyhedron.own_point(found.x)))

    def _diagonal(self, scale: Array) -> Jacobian:
        """The Jacobian of a distance. The last one is used again, with its factor, if it can be."""
        if not (self._distance and np.array_equal(self._distance[0], scale)):
            if isinstance(self.polyhedron.rows, np.ndarray) and self.polyhedron.cones:
                self._distance = scale, DenseJacobian(np.diag(scale))
            else:
                self._distance = scale, SparseJacobian(sparse.diags_array(scale, format="csr"))
        return self._distance[1]

    def _saddle_for(self, model: Model) -> Saddle:
        """Its units are the rows', for neither a user's nor a tiny column's may suit them."""
        self._forget_other_saddle(model)
        if self._saddle is None:
            polyhedron, scale = self.polyhedron, np.ones(model.x.size) * model.scale
            if polyhedron.has_rows:
                scale = polyhedron.balance * np.exp(np.log(scale / polyhedron.balance).mean())
            self._saddle = saddle_of(model, polyhedron, scale, self._analyses)
        return self._saddle

    def _forget_other_saddle(self, model: Model) -> None:
        """Free the factor of another Jacobian, before the next one is made."""
        if self._saddle and self._saddle.jacobian is not model.jacobian.cheapest:
            self._saddle = None

    def _keep(self, found: Solution) -> Solution:
        self.last = found if found.is_feasible else self.last
        return found
