"""The `OptimizeResult` of a run: SciPy's fields, and what is active at the solution."""

import copy
import pickle
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from .._common import Array
from .._judge import Stop, verdicts
from .._methods.nonlinear import NonlinearMethod
from .._methods.plain import PlainLoop
from .._methods.run import Outcome, Run
from .._problem.function import UserFunction
from .._problem.operator import as_given
from .._problem.problem import Point, weigh_rows
from .._region.region import Region
from .activity import Activity
from .memo import NOTES, notes_of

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
    run: Run, function: UserFunction, outcome: Outcome, nonlinear: NonlinearMethod | None
) -> OptimizeResult:
    """The result of a run, in the user's shapes and types."""
    (x, residual, cost), linear, stop = outcome
    region, layout, loss = run.region, run.region.layout, run.problem.loss
    if linear is None:
        raise RuntimeError("The Jacobian is not finite at a point where it was finite before.")
    matrix = linear.matrix
    gradient = linear.jacobian.tdot(linear.residual)
    matrix = as_given(matrix)
    if loss:
        weights, weighted = loss.weigh(residual, exact=True)
        gradient = linear.matrix.T @ (weights * weighted)
        matrix = weigh_rows(matrix, weights)
    matrix = layout.user_jacobian(matrix)
    if function.sparse_type and sparse.issparse(matrix):
        matrix = function.sparse_type(matrix)

    result = (Result if isinstance(matrix, LinearOperator) else OptimizeResult)(
        x=layout.view(x),
        cost=cost,
        fun=residual,
        jac=matrix,
        grad=layout.view(gradient),
        nfev=run.problem.nfev,
        njev=run.problem.njev,
        nit=run.progress.nit,
        status=stop.status,
        message=stop.message,
        success=stop.status > 0,
        jac_error=function.error,
    )
    margins = run.problem.margins
    activity = Activity(region, margins.snap(x) if margins and not nonlinear else x)
    if nonlinear:
        gradient = gradient + activity.add_nonlinear(nonlinear)
    if region.box:
        activity.add_box(region.box, gradient)
    elif region.polyhedron:
        activity.add_linear(gradient, region.scale_of(linear.jacobian))
    result.update(activity.fields())
    result.optimality = _optimality(region, x, gradient, activity.imbalance)
    result.nproj = region.nproj
    return result


def result_without_variables(point: Point) -> OptimizeResult:
    """The result where the caller has fixed every parameter, as maps of the cost do."""
    matrix = np.empty((point.residual.size, 0))
    return _inner_result(point, matrix, 0.0, (1, 0, 0), verdicts.NO_VARIABLES, None)


def plain_result(loop: PlainLoop, limits: tuple[Array, Array] | None) -> OptimizeResult:
    """The result of a plain loop that has ended by itself."""
    assert loop.slopes is not None and loop.stop is not None
    counts, slopes = (loop.nfev, loop.njev, loop.nit), loop.slopes
    return _inner_result(loop.point, slopes.matrix(), slopes.error, counts, loop.stop, limits)


def _inner_result(
    point: Point,
    matrix: Array,
    error: float,
    counts: tuple[int, int, int],
    stop: Stop,
    limits: tuple[Array, Array] | None,
) -> OptimizeResult:
    """A success at a point where no constraint is active. `counts` are nfev, njev and nit."""
    x, residual, cost = point
    gradient = residual.dot(matrix)
    move = gradient if limits is None else _move_in_box(x, gradient, *limits)
    return OptimizeResult(
        x=x,
        cost=cost,
        fun=residual,
        jac=matrix,
        grad=gradient,
        nfev=counts[0],
        njev=counts[1],
        nit=counts[2],
        status=stop.status,
        message=stop.message,
        success=True,
        jac_error=error,
        active_mask=np.zeros(x.size, dtype=int),
        bound_multipliers=np.zeros(x.size),
        active_rows=[],
        multipliers=[],
        active_normals=np.empty((0, x.size)),
        maxcv=0.0,
        optimality=max(map(abs, move.tolist()), default=0.0),
        nproj=0,
    )


def _move_in_box(x: Array, gradient: Array, lb: Array, ub: Array) -> Array:
    return np.minimum(np.maximum(gradient, x - ub), x - lb)


def _optimality(region: Region, x: Array, gradient: Array, imbalance: Array | None) -> float:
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
    return abs(float(move[blas.idamax(move)]))
