"""`confidence_interval`: profile-likelihood or linearised intervals of a fit."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from .._common import Array, show
from .uncertainty.joint import joint_of, refuse_batch
from .uncertainty.profiles import Tracing
from .uncertainty.quantities import Slopes, slopes_at, slopes_of_joint
from .uncertainty.scatter import Scatter, check_result, is_absolute
from .uncertainty.simulation import Noise


class Interval(NamedTuple):
    """The lowest and the highest value that the data allow."""

    low: Any
    high: Any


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
    nearly as well as the best. Unlike an error bar from `covariance`, it need not be symmetric, and
    is narrowed by inequalities. Near those, how much worse a point may fit is found by simulation.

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
    if not isinstance(result, OptimizeResult):
        raise TypeError(
            "`result` must be a result of `least_squares_constrained`, or infodict['result'] of "
            f"`curve_fit` with full_output=True, got {show(result)}."
        )
    level, joint = check_level(level), joint_of(result)
    check_method(method)
    refuse_batch(result)
    fit = joint.result if joint else result
    if not np.all(fit.get("success", True)):
        reason = f"status {show(fit.status)}: {fit.get('message', '')}"
        raise ValueError(f"`result` must be a success, got {reason}")
    absolute = is_absolute(fit, absolute_sigma)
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


def check_level(level: Any) -> float:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"`level` must be a number in (0, 1), such as 0.95, got {show(level)}.")
    return float(level)


def check_method(method: Any) -> None:
    if not (isinstance(method, str) and method in ("profile", "linear")):
        raise ValueError(f"`method` must be 'profile' or 'linear', got {show(method)}.")


def linear_interval(scatter: Scatter, slopes: Slopes, level: float) -> Interval:
    """Student's interval around the fit that no inequality holds back, which covers under any.

    It is widened to hold the same interval around the fit itself.
    """
    values, shape = slopes.values, np.shape(slopes.values)
    degrees = math.inf if scatter.is_absolute else max(scatter.degrees, 1)
    half = Noise(1.0, degrees).quantile(level) * scatter.deviations(slopes.gradients).reshape(shape)
    move = scatter.move_without_inequalities()
    shift = 0.0 if move is None else (slopes.gradients @ move).reshape(shape)
    low, high = values + np.minimum(shift, 0) - half, values + np.maximum(shift, 0) + half
    return Interval(low[()], high[()])


def within_bounds(scatter: Scatter, ends: Interval) -> Array:
    """The ends for the first entries of the flat x."""
    count = len(ends.low)
    return np.clip(ends, scatter.equalities.lb[:count], scatter.equalities.ub[:count])
