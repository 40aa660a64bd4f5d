"""`confidence_interval`: profile-likelihood intervals under the constraints of a fit."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.special import ndtri, stdtrit

from ..._api.memo import Memo, recall
from ..._api.solve import Task, build_task
from ..._common import EPS, norm, show
from ..._problem.arguments import SCIPY_METHODS, dense_limit
from ..._problem.call import Caller
from ..._problem.workers import Workers
from ..interval import Interval
from .profiles import Profiles
from .pull import Fit

UNCHANGED = 1e-6  # share of the residuals' norm by which they may differ from the fit's
# The profile's solves need the default accuracy, and the user's callback is not meant for them.
SETTINGS: dict[str, Any] = {
    **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-8),
    **dict.fromkeys(("max_nfev", "callback", "workers")),
    "method": "lmm-ip",
    "verbose": 0,
}


def confidence_interval(
    result: OptimizeResult,
    of: Callable[..., Any] | None = None,
    level: float = 0.95,
    absolute_sigma: bool = False,
) -> Interval:
    """Profile-likelihood intervals of the parameters, or of any function of them.

    An interval is the range of a quantity over the feasible points that fit nearly as well as the
    best. Unlike an error bar from `covariance`, it holds at a constraint and need not be symmetric.

    Parameters
    ----------
    result : `scipy.optimize.OptimizeResult`
        A successful result of `least_squares_constrained`, or ``infodict["result"]`` of
        `curve_fit` with ``full_output=True``.
    of : callable, optional
        ``of(x)`` returns a real number or an array, and each of its entries gets an interval. By
        default each entry of x does; for a complex x, its real and its imaginary part.
    level : float, default 0.95
        The confidence level of each interval by itself.
    absolute_sigma : bool, default False
        If True, the residuals have unit variance, and their sum of squares S may rise by ``z**2``,
        with z the normal quantile. Otherwise it may rise by ``S * t**2 / dof``, with Student's t.
        `dof` is the number of residuals, less that of the directions which the equalities leave
        free and the data determine.

    Returns
    -------
    low, high : float or ndarray
        A named tuple, with the shape of x or of ``of(x)``. An end lies on a constraint if the
        data allow that, and is infinite if nothing limits the quantity.

    Raises
    ------
    ValueError
        If the fit failed, had a robust loss or was unpickled, or if its data have changed since.
    RuntimeError
        If a point with a lower cost than the fit's turns up. The error's attribute ``x`` is that
        point: fit again from there.

    Warns
    -----
    `scipy.optimize.OptimizeWarning`
        If an end could not be confirmed. The interval may then be too narrow.

    See Also
    --------
    covariance

    Examples
    --------
    A rate that cannot be negative, from three readings with unit errors:

    >>> from scipy_lmip import confidence_interval, least_squares_constrained
    >>> fit = least_squares_constrained(lambda x: x - [0.3, -0.8, 0.2], [1.0], bounds=(0, 10))
    >>> low, high = confidence_interval(fit, absolute_sigma=True)
    >>> low, high.round(3)
    (array([0.]), array([1.036]))
    """
    memo = _check_result(result)
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise ValueError(f"`level` must be a number in (0, 1), such as 0.95, got {show(level)}.")
    with np.errstate(all="ignore"), dense_limit(memo.options), Workers(None) as workers:
        task, fit = _rebuild(memo, workers)
        profiles = Profiles(task, fit, of)
        rise = _allowed_rise(float(level), absolute_sigma, fit, profiles.degrees)
        with task.function.context.caller.exploring():
            return Interval(*profiles.intervals(rise))


def _check_result(result: Any) -> Memo:
    """The problem that a result remembers. Raises if the result cannot have intervals."""
    if not isinstance(result, OptimizeResult):
        raise TypeError(
            "`result` must be a result of `least_squares_constrained`, or infodict['result'] of "
            f"`curve_fit` with full_output=True, got {show(result)}."
        )
    memo = recall(result)
    if memo is None:
        raise ValueError(
            "`result` does not know its problem: it was unpickled, or comes from another function "
            "than `least_squares_constrained` or `curve_fit`. Fit again, from `result.x`."
        )
    if memo.call.loss != "linear":
        raise ValueError(
            f"`result` was fitted with the robust loss {show(memo.call.loss)}, but an interval "
            "needs loss='linear'. Fit again without the outliers, or resample the data."
        )
    if not result.success:
        raise ValueError(
            f"`result` must be a success, got status {result.status}: {result.message}"
        )
    return memo


def _rebuild(memo: Memo, workers: Workers) -> tuple[Task, Fit]:
    """The fit's problem, and its solution."""
    call = memo.call._replace(x0=memo.x, **SETTINGS)
    if memo.call.method in SCIPY_METHODS:
        call = call._replace(tr_solver=None, tr_options=None)
    options = {k: v for k, v in memo.options.items() if k == "max_dense_bytes"}
    task = build_task(call, memo.items, options, Caller(), workers)
    x = task.run.region.layout.flatten(memo.x)
    old = memo.polyhedron
    new = task.run.region.outer
    point = task.run.problem.evaluate(x)
    linear = task.run.problem.linearize(point) if point.cost < np.inf else None
    is_same = linear is not None and point.residual.shape == memo.residual.shape
    if linear is not None and is_same:
        allowed = UNCHANGED * norm(memo.residual) + 100 * EPS * linear.jacobian.weigh(x)
        is_same = norm(point.residual - memo.residual) <= allowed
    if linear is None or not is_same:
        raise ValueError(
            "`fun` no longer returns `result.fun` at `result.x`: its data have changed since the "
            "fit. Fit again, and ask for the interval before the data change."
        )
    if old and not old.equals(new):
        raise ValueError("The `bounds` or `constraints` have changed since the fit. Fit again.")
    return task, Fit(x, point.residual, linear.matrix)


def _allowed_rise(level: float, absolute_sigma: bool, fit: Fit, degrees: int) -> float:
    """The square root of what the sum of squares may gain."""
    tail = (1 - level) / 2
    if absolute_sigma:
        return -float(ndtri(tail))
    if degrees <= 0:
        raise ValueError(
            f"`result` has {fit.residual.size} residuals, which leave no degrees of freedom for "
            "the noise. Divide them by their standard deviations, and give absolute_sigma=True."
        )
    return -float(stdtrit(degrees, tail)) * math.sqrt(fit.squares / degrees)
