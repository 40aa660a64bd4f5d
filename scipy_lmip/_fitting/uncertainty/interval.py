"""`confidence_interval`: profile-likelihood or linearised intervals of a fit."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.special import ndtri, stdtrit

from ..._api.memo import Memo, recall
from ..._api.solve import Task
from ..._common import EPS, norm, show, warn
from ..._problem.arguments import SCIPY_METHODS, dense_limit
from ..._problem.call import Caller
from ..._problem.workers import Workers
from ..interval import Interval
from ..joint import joint_of, refuse_batch
from .binding import binding_inequalities
from .profiles import Profiles
from .pull import Fit
from .scatter import Report, Scatter, is_absolute
from .slopes import Slopes, slopes_at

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
    absolute_sigma: bool | None = None,
    *,
    method: str = "profile",
) -> Interval:
    """Confidence intervals of the parameters, or of any function of them.

    A profile-likelihood interval is the range of a quantity over the feasible points that fit
    nearly as well as the best. Unlike an error bar from `covariance`, it holds at a constraint and
    need not be symmetric.

    Parameters
    ----------
    result : `scipy.optimize.OptimizeResult`
        A successful result of `least_squares_constrained`, or ``infodict["result"]`` of
        `curve_fit` with ``full_output=True``, or a result of `curve_fit_batch` with `shared`.
    of : callable, optional
        ``of(x)`` returns a real number or an array, and each of its entries gets an interval. By
        default each entry of x does; for a complex x, its real and its imaginary part.
    level : float, default 0.95
        The confidence level of each interval by itself.
    absolute_sigma : bool, optional
        If True, the residuals have unit variance, and their sum of squares S may rise by ``z**2``,
        with z the normal quantile. If False it may rise by ``S * t**2 / dof``, with Student's t.
        `dof` is the number of residuals, less that of the directions which the equalities leave
        free and the data determine. The default is False, and True for a fit of counts.
    method : {'profile', 'linear'}
        'profile' fits again a few times for each end. 'linear' takes the same quantile times the
        error from `covariance`: it is instant, suits a band around a curve, and also works under a
        robust loss and on an unpickled result.

    Returns
    -------
    low, high : float or ndarray
        A named tuple, with the shape of x or of ``of(x)``. An end lies on a constraint if the
        data allow that, and is infinite if nothing limits the quantity.

    Raises
    ------
    ValueError
        If the fit failed. For 'profile', also if it had a robust loss or was unpickled, or if its
        data have changed since.
    RuntimeError
        If a point with a lower cost than the fit's turns up. The error's attribute ``x`` is that
        point: fit again from there.

    Warns
    -----
    scipy.optimize.OptimizeWarning
        If an interval may be too narrow: an end could not be confirmed, many inequalities bind at
        once, or one binds under 'linear'. Also if the fit had ``absolute_sigma=True`` and this call
        leaves that out.

    See Also
    --------
    covariance, summary

    Examples
    --------
    A rate that cannot be negative, from three readings with unit errors:

    >>> from scipy_lmip import confidence_interval, least_squares_constrained
    >>> fit = least_squares_constrained(lambda x: x - [0.3, -0.8, 0.2], [1.0], bounds=(0, 10))
    >>> low, high = confidence_interval(fit, absolute_sigma=True)
    >>> low, high.round(3)
    (array([0.]), array([1.036]))
    """
    if not isinstance(result, OptimizeResult):
        raise TypeError(
            "`result` must be a result of `least_squares_constrained`, or infodict['result'] of "
            f"`curve_fit` with full_output=True, got {show(result)}."
        )
    level = check_level(level)
    if method not in ("profile", "linear"):
        raise ValueError(f"`method` must be 'profile' or 'linear', got {show(method)}.")
    if joint := joint_of(result):
        ends = confidence_interval(
            joint.result, joint.wrap(of), level, absolute_sigma, method=method
        )
        return ends if of else Interval(*map(joint.spread, ends))
    refuse_batch(result)
    if not np.all(result.get("success", True)):
        reason = f"status {show(result.status)}: {result.get('message', '')}"
        raise ValueError(f"`result` must be a success, got {reason}")
    absolute = is_absolute(result, absolute_sigma)
    if method == "linear":
        return linear_interval(Scatter(result, absolute), slopes_at(result, of), level)
    return profile_interval(result, of, level, absolute, warn)


def check_level(level: Any) -> float:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"`level` must be a number in (0, 1), such as 0.95, got {show(level)}.")
    return float(level)


def linear_interval(scatter: Scatter, slopes: Slopes, level: float) -> Interval:
    """Student's interval, in which the active constraints count as equalities."""
    result, values = scatter.result, slopes.values
    deviations = scatter.deviations(slopes.gradients).reshape(np.shape(values))
    if binding_inequalities(result):
        scatter.report(
            "An inequality binds, and method='linear' takes it for an equality, so the intervals "
            "may be far too narrow. Use method='profile'."
        )
    degrees = math.inf if scatter.is_absolute else max(scatter.degrees, 1)
    half = _quantile(level, degrees) * deviations
    return Interval((values - half)[()], (values + half)[()])


def profile_interval(
    result: OptimizeResult, of: Any, level: float, is_absolute: bool, report: Report
) -> Interval:
    memo = _check_memo(result)
    with np.errstate(all="ignore"), dense_limit(memo.options), Workers(None) as workers:
        task, fit = _rebuild(memo, workers)
        profiles = Profiles(task, fit, of)
        degrees, noise = math.inf, 1.0
        if not is_absolute:
            degrees, noise = profiles.degrees, _noise(fit, profiles.degrees)
        with task.run.problem.exploring():
            return Interval(*profiles.intervals(_quantile(level, degrees) * noise, noise, report))


def _check_memo(result: OptimizeResult) -> Memo:
    """The problem that a result remembers. Raises if the result cannot have profiles."""
    memo = recall(result)
    if memo is None:
        raise ValueError(
            "`result` does not know its problem: it was unpickled, or comes from another function "
            "than `least_squares_constrained` or `curve_fit`. Fit again, from `result.x`."
        )
    if memo.call.loss != "linear":
        raise ValueError(
            f"`result` was fitted with the robust loss {show(memo.call.loss)}, but a profile "
            "needs loss='linear'. Use method='linear', or fit again without the outliers."
        )
    return memo


def _rebuild(memo: Memo, workers: Workers) -> tuple[Task, Fit]:
    """The fit's problem, and its solution."""
    call = memo.call._replace(x0=memo.x, **SETTINGS)
    if memo.call.method in SCIPY_METHODS:
        call = call._replace(tr_solver=None, tr_options=None)
    options = {k: v for k, v in memo.options.items() if k == "max_dense_bytes"}
    task = Task(call, memo.items, options, Caller(), workers)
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


def _quantile(level: float, degrees: float) -> float:
    tail = (1 - level) / 2
    return -float(ndtri(tail) if degrees == math.inf else stdtrit(degrees, tail))


def _noise(fit: Fit, degrees: int) -> float:
    """The standard deviation of a residual."""
    if degrees <= 0:
        raise ValueError(
            f"`result` has {fit.residual.size} residuals, which leave no degrees of freedom for "
            "the noise. Divide them by their standard deviations, and give absolute_sigma=True."
        )
    return math.sqrt(fit.squares / degrees)
