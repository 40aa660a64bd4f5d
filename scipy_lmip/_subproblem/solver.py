"""A quadratic over rows and cones: a warm start if it works, and else the interior-point method."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._common import EPS, Array, Scale, norm, positive, row_norms
from .._linalg.dense import DenseJacobian, solve_triangles
from .._linalg.indefinite import Analyses
from .._linalg.jacobian import Jacobian
from .._linalg.model import Model
from .._linalg.saddle import Saddle, is_sparse
from .._linalg.sparse import SparseJacobian
from .._memory import most_entries
from .dual_active_set import DualActiveSet
from .interior_point import InteriorPoint
from .pivoting import pivot
from .polyhedron import Polyhedron
from .program import (
    Program,
    Solution,
    Status,
    at_face,
    is_minimum,
    proves_empty,
    purified,
    saddle_of,
)
from .separable import minimize_blocks

DENSE_VARIABLES = 400  # the dual active-set method costs n² for each constraint that changes
DENSE_ENTRIES = 2e7  # largest Jacobian or block of rows that is made dense for it
CHEAP_VARIABLES = 40  # below this an exact solution costs less than a further call of `fun`
EMPTY_DAMPING = 1e-10  # of a zero column, which has no norm to measure rank deficiency by
CROSSOVER = 1e-5  # relative error of an iterate at which its face is first tried
FINER = 1e-2  # and the factor on that error before it is tried again
# The errors at which an iterate itself will do: at once, and when no more progress is made
CONVERGED, ACCEPTABLE = 1e-11, 1e-9
DIVERGING = 1e6  # multipliers this far above the slope may be on their way to a proof of emptiness
PATIENCE = 30  # iterations that may pass without halving the error


class Goal(NamedTuple):
    """A solve may end with this `fraction` of the decrease, or with a `negligible` rest."""

    fraction: float = 1.0
    negligible: float = 0.0


def solve(program: Program, mu: float, goal: Goal, warm: Solution) -> Solution:
    """Minimise the damped model. `warm` is a guess of the solution, or at least of its face."""
    if program.polyhedron.n <= CHEAP_VARIABLES:
        goal = goal._replace(fraction=1.0)
    best = warm._replace(status=Status.FAILED)
    for found in _from_warm_start(program, mu, goal, warm):
        if found.is_solved or (found.is_feasible and not program.model.jacobian.accurate):
            return found
        best = found if found.is_feasible else best
    found = _by_interior_point(program, mu, goal)
    return found if found.is_feasible or not best.is_feasible else best


def _from_warm_start(program: Program, mu: float, goal: Goal, warm: Solution) -> Iterator[Solution]:
    """The active-set methods that suit the program's form, which are fast if they work at all."""
    model, polyhedron = program.model, program.polyhedron
    small = is_small(model.residual.size, polyhedron)
    if polyhedron.cones:
        yield pivot(program, mu, goal.fraction, warm)
    elif not polyhedron.has_rows:
        yield pivot(program, mu, goal.fraction, warm)
        yield _by_dual_method(program, mu, warm) if small else minimize_blocks(program, mu, warm)
    elif small and not is_sparse(model.jacobian, polyhedron.rows):
        yield _by_dual_method(program, mu, warm)
    else:
        yield minimize_blocks(program, mu, warm)
        yield pivot(program, mu, goal.fraction, warm)


def _by_dual_method(program: Program, mu: float, warm: Solution) -> Solution:
    model, polyhedron = program.model, program.polyhedron
    found = dense_solver(model, mu, polyhedron).solve(polyhedron, warm.sides)
    # It measures a row's tolerance in the model's scale, which a tiny column would inflate.
    is_sound = found.is_solved and (polyhedron.contains(found.x) or program.holds(found.x))
    return found if is_sound else found._replace(status=Status.FAILED)


def _by_interior_point(program: Program, mu: float, goal: Goal) -> Solution:
    """Follow the central path, until the face that it points to solves the program exactly."""
    model, polyhedron = program.model, program.polyhedron
    noise = max(goal.negligible, 16 * EPS * norm(model.residual) ** 2)
    best = at_face(model.x, np.zeros(polyhedron.low.size, np.int8), Status.FAILED)
    due, suspect, least, idle = CROSSOVER, DIVERGING, np.inf, 0
    for iterate in InteriorPoint(program, mu).iterates():
        if iterate.growth > suspect:
            suspect, proof = iterate.growth / FINER, purified(program, mu, iterate.multipliers)
            if proves_empty(program, proof, iterate.d):
                return best._replace(multipliers=proof, status=Status.INFEASIBLE)
        gain = abs(model.decrease(iterate.d, mu)) + noise / CONVERGED
        error = max(iterate.gap / (gain or 1.0), iterate.infeasibility, iterate.imbalance)
        least, idle = (error, 0) if error < least / 2 else (least, idle + 1)
        if error <= CROSSOVER and not idle:
            point = polyhedron.clip(model.x + iterate.d)
            status = Status.SOLVED if error <= ACCEPTABLE else Status.STOPPED
            found = Solution(point, iterate.sides, iterate.multipliers, status)
            if error <= due:
                due, exact = FINER * error, pivot(program, mu, 1.0, found, patience=0)
                if exact.is_solved:
                    return exact
            best = found if program.holds(point) else best
        if (best.is_solved and (error <= CONVERGED or idle > 1)) or idle > PATIENCE:
            break
    return best


def may_be_dense(length: int, width: int) -> bool:
    """Whether the dual active-set method may have an array of this shape."""
    return width <= DENSE_VARIABLES and length * width <= most_entries(DENSE_ENTRIES)


def is_small(m: int, polyhedron: Polyhedron) -> bool:
    """Whether dense methods suit a model with m residuals on this polyhedron."""
    k, n = polyhedron.rows.shape
    return may_be_dense(max(m, k, n), n)


def dense_solver(model: Model, mu: float, polyhedron: Polyhedron) -> DualActiveSet:
    """The dual active-set method, set up for a small model."""
    jacobian = model.jacobian
    if not isinstance(jacobian, DenseJacobian):
        jacobian = DenseJacobian(jacobian.dense())
    scale = np.ones(model.x.size) * model.scale
    damping = np.where(jacobian.norms > 0, mu, max(mu, EMPTY_DAMPING)) * scale**2
    # Steps keep the equalities, so curvature across them is free, and may make up a missing rank.
    rows = None
    if (equal := np.flatnonzero(polyhedron.equal[scale.size :])).size:
        rows = polyhedron.dense_rows[equal]
        rows = rows * (jacobian.norms / scale).max() / positive(row_norms(rows / scale))[:, None]
    triangle = jacobian.triangle(damping, rows=rows)
    return DualActiveSet(model.x, solve_triangles(triangle, -model.gradient), scale, triangle)


# --- What a run of programs over one set shares: the analysis, the last factor and solution.
# Callers see only their own variables. Sides and multipliers are those of the conic form.

PRESSING = 1e-8  # a smaller multiplier, beside the residuals, holds nothing


class Lifting:
    """Gives models the further variables of a conic form. Their columns are zero."""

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
        sizes = abs(last.multipliers) * polyhedron.lengths(self.lifted(model).scale)
        return polyhedron.equal | (sizes > PRESSING * norm(model.residual))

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
        polyhedron = self.polyhedron
        few = may_be_dense(polyhedron.n, polyhedron.count)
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
