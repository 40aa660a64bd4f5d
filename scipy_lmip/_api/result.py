"""The `OptimizeResult` of a run: SciPy's fields, and what is active at the solution."""

import copy
import pickle
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from .._common import Array, weigh_rows
from .._engine import End, Objective, SmallBackend
from .._methods.nonlinear import NonlinearMethod
from .._problem.function import UserFunction
from .._problem.loss import exact_weights
from .._problem.operator import as_given
from .._problem.problem import Point, as_matrix
from .._region.equalities import Equalities
from .._region.region import Region
from .activity import Activity
from .memo import NOTES, note, notes_of

OPTIMALITY_THETA = 0.5  # the projection that measures optimality is right to this share


class Result(OptimizeResult):
    """An `OptimizeResult` that pickles even if its Jacobian is an operator made of closures."""

    def __copy__(self) -> "Result":
        return self._with_fields(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Result":
        return self._with_fields(copy.deepcopy(dict(self), memo))

    def _with_fields(self, fields: dict[str, Any]) -> "Result":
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
