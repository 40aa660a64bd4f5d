"""The `OptimizeResult` of a run: SciPy's fields, and what is active at the solution."""

from __future__ import annotations

import copy
import pickle
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from .._common import Array, Matrix, Scale, norm, weigh_rows
from .._engine import End, Loss, Objective, SmallBackend, vector
from .._methods.nonlinear import NonlinearMethod
from .._methods.problem import Point, as_matrix
from .._subproblem.oracles import Intersection, PolyhedronOracle
from .._subproblem.polyhedron import FEASIBILITY, Polyhedron
from .._subproblem.region import Region
from .._subproblem.solver import Workspace
from .function import UserFunction
from .jacobian import as_given
from .memo import NOTES, Equalities, note, notes_of

OPTIMALITY_THETA = 0.5  # the projection that measures optimality is right to this fraction


class Result(OptimizeResult):
    """An `OptimizeResult` that pickles even if its Jacobian is an operator made of closures."""

    def __copy__(self) -> Result:
        return self._with_fields(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Result:
        return self._with_fields(copy.deepcopy(dict(self), memo))

    def _with_fields(self, fields: dict[str, Any]) -> Result:
        other = Result(fields)
        other.__dict__.update(self.__dict__)
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        fields = dict(self)
        try:
            pickle.dumps(fields["jac"])
        except (pickle.PicklingError, AttributeError, TypeError):
            fields["jac"] = None
        return OptimizeResult, (fields,), {NOTES: notes_of(self)}


def build_result(
    region: Region,
    function: UserFunction,
    objective: Objective,
    end: End,
    nonlinear: NonlinearMethod | None,
    nit: int,
) -> OptimizeResult:
    """The result of a run, in the user's shapes and types."""
    (x, residual, cost), linear, stop = Point.of(end.point), end.linear, end.stop
    layout, backend, margins = region.layout, objective.backend, objective.margins
    given, gradient = np.empty((residual.size, 0)), np.empty(0)
    if linear is not None:
        given, gradient = as_matrix(linear.given), linear.jacobian.tdot(linear.residual).array()
    matrix = as_given(given)
    if objective.loss:
        weights, weighted = exact_weights(objective.loss, residual)
        gradient, matrix = given.T @ (weights * weighted), weigh_rows(matrix, weights)
    matrix = layout.user_jacobian(matrix)
    if function.sparse_type and sparse.issparse(matrix):
        matrix = function.sparse_type(matrix)

    result = (Result if isinstance(matrix, LinearOperator) else OptimizeResult)(
        x=layout.view(x),
        cost=np.float64(cost),
        fun=residual,
        jac=matrix,
        grad=layout.view(gradient),
        nfev=objective.counts.nfev,
        njev=objective.counts.njev,
        nit=nit,
        status=stop.status,
        message=stop.message,
        success=stop.status > 0,
        jac_error=float(function.error),
    )
    snapped = margins.snap(end.point.x).array() if margins and not nonlinear else x
    activity = Activity(region, snapped)
    if nonlinear:
        gradient = gradient + activity.add_nonlinear(nonlinear)
    if region.box:
        activity.add_box(region.box, gradient)
    elif region.polyhedron:
        scale = backend.scale_of(linear.jacobian).array()
        activity.add_linear(gradient, scale if scale.size == x.size else float(scale[0]))
    result.update(activity.fields())
    result["optimality"] = np.float64(optimality(region, x, gradient, activity.imbalance))
    result["nproj"] = region.nproj + (backend.solves if isinstance(backend, SmallBackend) else 0)
    if nonlinear or not region.is_free:
        equalities = Equalities.of(region, nonlinear.constraints if nonlinear else None, x)
        note(result, equalities=equalities._asdict())
    return result


def _move_in_box(x: Array, gradient: Array, lb: Array, ub: Array) -> Array:
    return np.minimum(np.maximum(gradient, x - ub), x - lb)


def optimality(region: Region, x: Array, gradient: Array, imbalance: Array | None = None) -> float:
    """‖x - P(x - gradient)‖ in the maximum norm. An `imbalance` of rounding stands in for it."""
    if region.is_free:
        move = gradient
    elif box := region.box:
        move = _move_in_box(x, gradient, box.lb, box.ub)
    elif imbalance is not None:
        move = imbalance
    else:
        theta = OPTIMALITY_THETA * (not region.is_costly)  # else each tightening is a solve
        move = x - region.oracle.project_step(x, x - gradient, theta)
    if region.layout.is_complex:
        return float(abs(move.view(complex)).max())
    return abs(float(move[blas.idamax(move)])) if move.size else 0.0


# --- Which constraints are active at a solution, and their multipliers.

# The step's multipliers serve the result if they leave this fraction of the gradient. If they leave
# only rounding, or projections are costly, what they leave stands for `optimality`.
BALANCED, ROUNDED = 1e-5, 1e-9
NUDGE = 1e-2  # otherwise they are read from the projection of a point this far out, relatively


class Activity:
    """Gathers which constraints are active at x, and their multipliers.

    The sign convention is grad + Σ multiplier * (constraint's gradient) = 0.
    """

    def __init__(self, region: Region, x: Array) -> None:
        self.region, self.x = region, x
        self.active: list[Array | None] = [None] * len(region.row_ranges)
        self.multipliers: list[Array | None] = [None] * len(region.row_ranges)
        for position, *_ in region.nonlinear:  # this stands for those that have no rows
            if position is not None:
                self.active[position], self.multipliers[position] = np.zeros(0, bool), np.zeros(0)
        self.bound_multipliers: Array = np.zeros(x.size)
        self.mask: Array = np.zeros(x.size, dtype=int)
        self.normals: list[Matrix] = []
        self.maxcv = 0.0
        self.imbalance: Array | None = None  # the Lagrangian's gradient, if that is only rounding

    def add_nonlinear(self, nonlinear: NonlinearMethod) -> Array:
        """Returns the nonlinear constraints' part of the Lagrangian's gradient."""
        constraints = nonlinear.constraints
        sides = constraints.sides(self.x)
        multipliers = nonlinear.multipliers * (sides != 0)
        starts = np.cumsum([0, *constraints.counts])
        for (position, *_), start, end in zip(self.region.nonlinear, starts, starts[1:]):
            if position is not None:
                self.active[position] = sides[start:end] != 0
                self.multipliers[position] = multipliers[start:end]
        gradients = constraints.jacobian(self.x)
        self.normals.append(gradients[np.flatnonzero(sides)])
        self.maxcv = float(constraints.violations(self.x).max())
        return gradients.T @ multipliers

    def add_box(self, box: Polyhedron, gradient: Array) -> None:
        lower, upper = self.x == box.lb, self.x == box.ub
        if (lower | upper).nonzero()[0].size:
            # A fixed variable counts as at the bound that it presses against.
            self.mask = np.where(upper & ~(lower & (gradient >= 0)), 1, -1 * lower)
            self.bound_multipliers = np.where(self.mask * gradient < 0, -gradient, 0.0)

    def add_linear(self, gradient: Array, scale: Scale) -> None:
        """Find the active bounds and rows, and the multipliers that balance the gradient."""
        region, x, n = self.region, self.x, self.x.size
        polyhedron = region.polyhedron
        assert polyhedron is not None
        # Near zero a variable has no size, and rounding comes from the others.
        size = 1e-3 * norm(scale * x) / (np.sqrt(n) * scale)
        tolerance = 100 * FEASIBILITY
        sides = polyhedron.sides_at(x, tolerance, size)
        multipliers = self._balancing(gradient, scale)
        multipliers = np.where((multipliers * sides > 0) | polyhedron.equal, multipliers, 0.0)
        if bounds := region.bounds:
            self.mask[:] = bounds.sides_at(x, tolerance, size)
            self.mask[bounds.equal & (multipliers[:n] > 0)] = 1
            self.bound_multipliers = multipliers[:n] * (self.mask != 0)
        for position, rows in enumerate(region.row_ranges):
            if rows is not None:
                self.active[position] = sides[n:][rows] != 0
                self.multipliers[position] = multipliers[n:][rows]
        if polyhedron.has_rows:
            hidden = np.flatnonzero((sides[:n] != 0) & (self.mask == 0))  # bounds of simplices
            self.normals.append(sparse.eye_array(n, format="csr")[hidden])
            self.normals.append(polyhedron.sparse_rows[np.flatnonzero(sides[n:])])
            self.maxcv = max(self.maxcv, float(polyhedron.violations(x).max()))

    def _balancing(self, gradient: Array, scale: Scale) -> Array:
        """The multipliers of bounds and rows: the last step's, or else those of a projection."""
        region, x, workspace = self.region, self.x, self.region.workspace
        conic_form, count = workspace.polyhedron, region.outer.low.size
        if region.uses_conic_form and (last := workspace.last):
            region.expect(last._replace(x=x))
            forces, n = last.multipliers, conic_form.n
            left = gradient + (forces[:n] + conic_form.columns @ forces[n:])[: x.size]
            work = conic_form.work(forces, conic_form.lift(x)).sum()
            size = norm(gradient / scale) or 1.0
            fraction = max(norm(left / scale) / size, work / size / (norm(scale * x) or 1.0))
            if fraction <= BALANCED:
                self.imbalance = left if fraction <= ROUNDED or region.is_costly else None
                return conic_form.own_part(forces, count)
        if not gradient.any():
            return np.zeros(count)
        metric = region.metric(scale) if region.pieces else scale
        length = NUDGE * (norm(metric * x) or 1.0) / norm(gradient / metric)
        y = region.layout.symmetrize(x - length * gradient / metric**2)
        if isinstance(region.oracle, Intersection):
            return region.oracle.multipliers(x, y) * metric**2 / length
        warm = region.expect_face(x)
        found = Workspace(conic_form).project(
            y, metric, warm._replace(multipliers=0 * warm.multipliers)
        )
        return conic_form.own_part(found.multipliers * found.is_feasible, count) / length

    def fields(self) -> dict[str, Any]:
        layout = self.region.layout
        mask, multipliers = self.mask, self.bound_multipliers
        if not layout.is_plain:
            real_parts = slice(None, None, 2 if layout.is_complex else 1)
            mask, multipliers = (v[real_parts].reshape(layout.shape) for v in (mask, multipliers))
        return {
            "active_mask": mask,
            "bound_multipliers": multipliers,
            "active_rows": self.active,
            "multipliers": self.multipliers,
            "active_normals": self._all_normals(),
            "maxcv": max(self.maxcv, self._distance_to_pieces()),
        }

    def _distance_to_pieces(self) -> float:
        """Only in an intersection can x be outside a set; elsewhere it is that set's own output."""
        if not (
            self.region.pieces and isinstance(self.region.oracle, Intersection | PolyhedronOracle)
        ):
            return 0.0
        x, pieces = self.x, self.region.pieces
        return max(float(abs(x[at] - oracle.project(x[at])).max()) for at, oracle in pieces)

    def _all_normals(self) -> Matrix | None:
        n, blocks = self.x.size, list(self.normals)
        for where, oracle in self.region.pieces:
            rows = oracle.normals(self.x[where])
            if rows is None or self.region.layout.has_symmetry:
                return None
            rows = sparse.csr_array(rows)
            columns = rows.indices if isinstance(where, slice) else where[rows.indices]
            blocks.append(sparse.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], n)))
        if not blocks:
            return np.empty((0, n))
        return sparse.csr_array(sparse.vstack([sparse.csr_array(block) for block in blocks]))


def exact_weights(loss: Loss, residual: Array) -> tuple[Array, Array]:
    """The row weights of SciPy's `result.jac`, and the residual that goes with them."""
    weights, weighted = loss.weigh(vector(residual), True)
    return weights.array(), weighted.array()
