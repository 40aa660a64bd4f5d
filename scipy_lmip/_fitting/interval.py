"""`confidence_interval`: profile-likelihood or linearised intervals of a fit."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from .._common import Array, show
from .fit import Fit, Named, check_is_result, read_of, result_of
from .uncertainty.joint import Joint, joint_of, refuse_batch
from .uncertainty.profiles import Tracing
from .uncertainty.quantities import Slopes, slopes_at, slopes_of_joint
from .uncertainty.scatter import Scatter, check_result, equalities_of, is_absolute
from .uncertainty.simulation import Noise


class Interval(NamedTuple):
    """The lowest and the highest value that the data allow."""

    low: Any
    high: Any


def confidence_interval(
    result: OptimizeResult | Fit,
    of: Callable[..., Any] | str | None = None,
    level: float = 0.95,
    absolute_sigma: bool | None = None,
    *,
    method: str = "profile",
) -> Interval:
    """Confidence intervals of the parameters, or of any function of them.

    A profile-likelihood interval is the range of a quantity over the feasible points that fit
    nearly as well as the best. Unlike an error bar from `covariance`, it need not be symmetric, and
    is narrowed by inequalities. Near those, how much worse a point may fit is found by simulation.

    Parameters
    ----------
    result : tuple or `scipy.optimize.OptimizeResult`
        A successful fit by `curve_fit`, `least_squares_constrained`, or `curve_fit_batch` with
        `shared`.
    of : callable or str, optional
        ``of(x)`` returns a real number or an array, and each of its entries gets an interval. By
        default each entry of x does; for a complex x, its real and its imaginary part. After a
        curve fit it may be a parameter's name, or a function of two or more by their names.
    level : float, default 0.95
        The confidence level of each interval by itself.
    absolute_sigma : bool, optional
        If True, the residuals have unit variance, and their sum of squares S may rise by ``z**2``,
        with z the normal quantile. If False it may rise by ``S * t**2 / dof``, with Student's t.
        `dof` is the number of residuals, less that of the directions which the equalities leave
        free and the data determine. The default follows the fit.
    method : {'profile', 'linear'}
        'profile' fits again a few times for each end. 'linear' takes the same quantile times the
        error from `covariance`, around both the fit and the one that no inequality holds back. It
        is instant, suits a band around a curve, and also works under a robust loss and on an
        unpickled result.

    Returns
    -------
    low, high : float or ndarray
        A named tuple, with the shape of x or of ``of(x)``. An end lies on a constraint if the
        data allow that, and is infinite if nothing limits the quantity. One that could not be
        established is NaN.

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
        If an end is NaN, or under 'linear' if the data do not determine a quantity.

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
    given, level = result_of(result), check_level(level)
    fit, joint = successful(given, "result")
    check_method(method)
    absolute, function = is_absolute(fit, absolute_sigma), read_of(of, given)
    if not isinstance(function, Named):
        return _of_function(fit, joint, function, level, absolute, method)
    places = [*function.places.values()]
    if joint and not {*places} <= {*joint.curves.shared}:
        ends = _of_function(fit, joint, function, level, absolute, method)
        if function.function:
            return ends
        sides = [joint.spread(side)[..., places[0]] for side in equalities_of(fit, str)[:2]]
        return Interval(*np.clip(ends, *sides))
    if joint:  # one value serves all curves, and the shared parameters come first
        first = map(joint.curves.shared.index, places)
        function = function._replace(places=dict(zip(function.places, first)))
    if function.function:
        ends = _of_function(fit, None, function, level, absolute, method)
    else:
        ends = _of_entry(fit, min(function.places.values()), level, absolute, method)
    if not joint:
        return ends
    is_used = (joint.places[..., 0] >= 0)[(..., *[None] * np.ndim(ends.low))]
    return Interval(*(np.where(is_used, end, np.nan) for end in ends))


def successful(result: Any, argument: str) -> tuple[OptimizeResult, Joint | None]:
    """The one fit behind a result, and how that makes up a batch. Anything else raises."""
    check_is_result(result, argument)
    refuse_batch(result, argument)
    joint = joint_of(result)
    fit = joint.result if joint else result
    if not np.all(fit.get("success", True)):
        reason = f"status {show(fit.status)}: {fit.get('message', '')}"
        raise ValueError(f"`{argument}` must be a success, got {reason}")
    return fit, joint


def _of_function(
    fit: OptimizeResult, joint: Joint | None, of: Any, level: float, absolute: bool, method: str
) -> Interval:
    if method == "profile":
        tracing = Tracing(fit, level, absolute)
        return Interval(*(tracing.of_joint(joint, of) if joint else tracing.of(of)))
    check_result(fit)
    slopes = slopes_of_joint(joint, of) if joint and of is not None else slopes_at(fit, of)
    scatter = Scatter(fit, absolute, np.size(slopes.values))
    ends = linear_interval(scatter, slopes, level)
    if of is not None:
        return ends
    return Interval(
        *map(joint.spread if joint else scatter.layout.view, within_bounds(scatter, ends))
    )


def _of_entry(fit: OptimizeResult, k: int, level: float, absolute: bool, method: str) -> Interval:
    if method == "profile":
        return Interval(*Tracing(fit, level, absolute).of_entries(np.array([k]))[:, 0])
    scatter = Scatter(fit, absolute, 1)
    ends = linear_interval(scatter, Slopes(fit.x[k], np.eye(1, fit.x.size, k)), level)
    return Interval(*np.clip(ends, scatter.equalities.lb[k], scatter.equalities.ub[k]))


def check_level(level: Any) -> float:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"`level` must be a number in (0, 1), such as 0.95, got {show(level)}.")
    return float(level)


def check_method(method: Any) -> None:
    if not (isinstance(method, str) and method in ("profile", "linear")):
        raise ValueError(f"`method` must be 'profile' or 'linear', got {show(method)}.")


def linear_interval(scatter: Scatter, slopes: Slopes, level: float, noise: Any = 0.0) -> Interval:
    """Student's interval around the fit that no inequality holds back, which covers under any.

    It is widened to hold the same interval around the fit itself. `noise` is the standard deviation
    of whatever is added to the quantities.
    """
    values, shape = slopes.values, np.shape(slopes.values)
    degrees = math.inf if scatter.is_absolute else max(scatter.degrees, 1)
    deviations = np.hypot(scatter.deviations(slopes.gradients).reshape(shape), noise)
    half = Noise(1.0, degrees).quantile(level) * deviations
    move = scatter.move_without_inequalities()
    shift = 0.0 if move is None else (slopes.gradients @ move).reshape(shape)
    low, high = values + np.minimum(shift, 0) - half, values + np.maximum(shift, 0) + half
    return Interval(low[()], high[()])


def within_bounds(scatter: Scatter, ends: Interval) -> Array:
    """The ends for the first entries of the flat x."""
    count = len(ends.low)
    return np.clip(ends, scatter.equalities.lb[:count], scatter.equalities.ub[:count])
