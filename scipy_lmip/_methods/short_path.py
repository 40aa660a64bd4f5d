"""The default method's iterations for as long as nothing unusual happens in a small fit.

Most iterations take the undamped step, well inside the trust region and the bounds, and gain what
the model promised. They need none of the method's safeguards, only tests that none is needed. The
tests run on plain floats, for at this size a NumPy call costs more than a loop.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import ddot
from scipy.linalg.lapack import dposv

from .._common import Array
from .._judge import Stop
from .._problem.call import or_none
from .._problem.problem import Linearization, Point
from .approach import TO_BOUNDARY
from .convergence import Convergence
from .damping import FIRST_RADIUS, POOR
from .reach import LEAP
from .run import Run
from .scaling import FADED, FEW, LARGEST_RAISE
from .secant import LARGE_RESIDUAL, MISPREDICTED

INDEPENDENT = 1e-8  # least share of a column's squared norm that the earlier columns do not explain


class PathEnd(NamedTuple):
    """Where the short path ended. Unless it `converged` or must `stop`, the full method goes on."""

    point: Point
    linear: Linearization
    converged: bool = False
    stop: Stop | None = None


def is_small_fit(run: Run, linear: Linearization) -> bool:
    """Whether this is plain least squares in a few unknowns, with a dense Jacobian and no rows."""
    region, settings, tolerances = run.region, run.settings, run.settings.tolerances
    return (
        type(linear.matrix) is np.ndarray
        and linear.matrix.shape[1] <= min(FEW, linear.matrix.shape[0])
        and linear.jacobian.direct
        and not (run.problem.loss or region.nonlinear or region.layout.is_matrix)
        and (region.is_free or region.box is not None)
        and not isinstance(settings.x_scale, np.ndarray)
        and tolerances.gtol <= tolerances.ftol
    )


def follow(run: Run, convergence: Convergence, point: Point, linear: Linearization) -> PathEnd:
    """Take Gauss-Newton steps from a point until they converge, or one of them needs care."""
    problem, function, progress = run.problem, run.problem.function, run.progress
    start, box, matrix = point, run.region.box, linear.matrix
    limits = box and list(zip(box.lb.tolist(), box.ub.tolist()))
    value_at, jacobian_at = function.value, function.jacobian
    if function.context.caller.is_exploring:
        value_at, jacobian_at = partial(or_none, value_at), partial(or_none, jacobian_at)
    gram, converged, stop = matrix.T.dot(matrix), False, None
    while not (converged or stop) and problem.nfev + 1 < problem.max_nfev:
        x, residual, cost = point
        gradient = residual.dot(matrix)
        triangle, back, failed = dposv(gram, gradient)  # the step is -back
        xs, backs, squares = x.tolist(), back.tolist(), gram.diagonal().tolist()
        terms = length = 0.0
        far = False
        for value, move, square, pivot in zip(xs, backs, squares, triangle.diagonal().tolist()):
            value, move = value * value, move * move
            terms += square * value
            length += square * move
            far = far or move * len(xs) > value
            failed = failed or move > LEAP**2 * max(value, 1.0)
            failed = failed or not pivot * pivot > INDEPENDENT * square
        if failed or not terms + length < math.inf:
            break
        predicted = 0.5 * ddot(gradient, back)
        terms = terms**0.5
        length = length**0.5
        if converged := convergence.promises_nothing(predicted, cost, length, terms):
            break
        if far and not _is_within_radius(xs, backs, squares, cost, terms):
            break
        if limits and not _is_clear_of_bounds(xs, backs, limits):
            break

        x = x - back
        problem.nfev += 1
        if (residual := value_at(x)) is None:
            break
        trial = Point(x, residual, 0.5 * ddot(residual, residual))
        ratio = (cost - trial.cost) / predicted
        if not ratio > POOR:
            break
        problem.njev += 1
        new_matrix = jacobian_at(x, residual)
        if type(new_matrix) is not np.ndarray:
            break
        gram = new_matrix.T.dot(new_matrix)
        if not _keeps_columns(gram, squares, far * FADED**2 * trial.cost / cost):
            break
        point, matrix = trial, new_matrix
        stop = progress.advance(point, problem.nfev) or run.stop_at(point)
        if abs(ratio - 1) > MISPREDICTED and predicted < LARGE_RESIDUAL * cost:
            break  # the residuals are large and curved, or the Jacobian is wrong
        converged = convergence.has_converged(predicted, cost, length, terms)
    if point is not start:
        linear = problem.weigh(point, matrix) or linear
    return PathEnd(point, linear, converged, stop)


def _is_within_radius(
    xs: list[float], moves: list[float], squares: list[float], cost: float, terms: float
) -> bool:
    """Whether a run that started here would take the step undamped."""
    largest = max(2 * cost, *[square * x * x for x, square in zip(xs, squares)])
    length = sum(
        move * move * (min(largest / (x * x), LARGEST_RAISE**2 * square) if x * x else square)
        for x, move, square in zip(xs, moves, squares)
    )
    return length <= FIRST_RADIUS**2 * max(terms * terms, 2 * cost)


def _is_clear_of_bounds(
    xs: list[float], backs: list[float], limits: list[tuple[float, float]]
) -> bool:
    for x, back, (lower, upper) in zip(xs, backs, limits):
        if not lower < x - back / TO_BOUNDARY < upper:
            return False
    return True


def _keeps_columns(gram: Array, before: list[float], least: float) -> bool:
    """Whether the new columns are finite, and none has faded to the share `least` of its square."""
    for square, old in zip(gram.diagonal().tolist(), before):
        if not least * old < square < math.inf:
            return False
    return True
