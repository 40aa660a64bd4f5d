"""`predict`: a fitted curve at other x, with its band."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from .._api.memo import recall
from .._calls import or_none
from .._common import Array, show
from .data import check_real_sigma, read_numbers
from .fit import Fit, result_of
from .interval import check_level, linear_interval, successful
from .measured import MeasuredCurve
from .uncertainty.joint import Joint
from .uncertainty.quantities import Slopes, slopes_at, slopes_of_joint
from .uncertainty.scatter import Scatter, is_absolute
from .units import deviations_in, first_quantity

# A mean whose variance is a smaller fraction of it counts as known, and its counts are Poisson's.
KNOWN = 1e-9


class Prediction(NamedTuple):
    """The fitted curve, and the ends of its band."""

    value: Any
    low: Any
    high: Any


def predict(
    fit: Fit | OptimizeResult,
    x: Any,
    level: float = 0.95,
    *,
    observation: bool = False,
    sigma: Any = None,
) -> Prediction:
    """The fitted curve at `x`, with a band for its true value or for a new observation.

    The band is that of ``confidence_interval(..., method="linear")``, and holds point by point.

    Parameters
    ----------
    fit : tuple or `scipy.optimize.OptimizeResult`
        A successful fit by `curve_fit`, or by `curve_fit_batch` with `shared`. Then each curve is
        predicted at the same `x`, and the axes of the batch come first.
    x : array_like or object
        Given like `xdata`, and converted to its unit. It counts as exact, also after `sigma_x`.
    level : float, default 0.95
        The probability with which the band holds at each point.
    observation : bool, default False
        Whether the band is for a new observation, whose own noise widens it. After a fit of counts
        its ends are whole numbers.
    sigma : float or array_like, optional
        That of the new observations, on the scale of the fit's `sigma`. It is needed where that
        differed from point to point. If the fit had none, it is their standard deviation.

    Returns
    -------
    value, low, high : float or ndarray
        A named tuple of numbers in the unit of `ydata`. For complex data, each part has its band.
        They are NaN where the model is.

    Raises
    ------
    ValueError
        If the fit failed or was unpickled, if `sigma` is missing or has no use, or if a new
        observation is asked of a robust fit without absolute errors.

    See Also
    --------
    confidence_interval, summary

    Examples
    --------
    >>> from scipy_lmip import curve_fit, predict
    >>> fit = curve_fit(lambda t, a, b: a + b * t, [0, 1, 2, 3], [1.1, 2.9, 5.2, 6.8])
    >>> print("{:.2f}, from {:.2f} to {:.2f}".format(*predict(fit, 4, observation=True)))
    8.85, from 7.47 to 10.23
    """
    level, (result, joint) = check_level(level), successful(result_of(fit), "fit")
    curves = _curves_of(result, joint)
    if sigma is not None and (not observation or curves[0].are_counts):
        raise ValueError(
            "`sigma` is that of a new observation, so it needs observation=True, and a fit that is "
            f"not one of counts. Got {show(sigma)}."
        )
    model = _model_at(x, curves, joint)
    value = model(joint.spread(result.x) if joint else result.x.copy())
    scatter = Scatter(result, is_absolute(result, None), value.size)
    noise = _noise(scatter, curves, x, sigma, value.shape) if observation else np.zeros(value.shape)
    is_complex, known = value.dtype.kind == "c", np.isfinite(value)
    ends = np.full((2, *value.shape), np.nan, value.dtype)
    for part in (np.real, np.imag)[: (1 + is_complex) * known.any()]:

        def of(p: Array, part: Any = part) -> Array:
            return part(model(p))[known]

        slopes = slopes_of_joint(joint, of) if joint else slopes_at(result, of)
        own = part(noise) if noise.dtype.kind == "c" else noise
        is_count = observation and curves[0].are_counts
        found = _counts(scatter, slopes, level) if is_count else None
        part(ends)[:, known] = found or linear_interval(scatter, slopes, level, own[known])
    return Prediction(value[()], *ends)


def _curves_of(result: OptimizeResult, joint: Joint | None) -> list[MeasuredCurve]:
    """The one curve of a fit, or those of a shared fit that were not left out."""
    memo = recall(result)
    if memo is None or not (memo.curve or joint):
        raise ValueError(
            "`fit` does not know its model: it was unpickled, or comes from another function than "
            "`curve_fit` or `curve_fit_batch`. Fit again, from its parameters."
        )
    return [memo.alone(i)[1] for i in range(len(joint.curves.places))] if joint else [memo.curve]


def _model_at(x: Any, curves: list[MeasuredCurve], joint: Joint | None) -> Callable[[Array], Array]:
    """The values at x, as a function of the user's parameters."""
    own = curves[0].like_xdata(x)
    is_number = isinstance(own, np.ndarray) and not own.ndim
    own = own.reshape(1) if is_number else own
    kind = complex if curves[0].data.y.dtype.kind == "c" else float
    is_series = curves[0].abscissa() is not None

    def of_curve(curve: MeasuredCurve, parameters: Array) -> Array:
        values = np.array(curve.at(own, parameters), kind)
        values = np.full(np.shape(own), values) if is_series and not values.ndim else values
        return values.reshape(()) if is_number and values.size == 1 else values

    def of_all(parameters: Array) -> Array:
        assert joint is not None
        is_used = joint.places[..., 0] >= 0
        each = np.array([*map(of_curve, curves, parameters[is_used])])
        values = np.full(is_used.shape + each.shape[1:], np.nan, kind)
        values[is_used] = each
        return values

    return of_all if joint else lambda parameters: of_curve(curves[0], parameters)


def _noise(
    scatter: Scatter, curves: list[MeasuredCurve], x: Any, given: Any, shape: tuple[int, ...]
) -> Array:
    """The standard deviations of the new observations."""
    if scatter.loss and not scatter.is_absolute:
        raise ValueError(
            "observation=True needs the noise of the data, which a robust `loss` does not tell. "
            "Fit with `sigma` and absolute_sigma=True, or without the outliers."
        )
    scale = 1.0 if scatter.is_absolute else math.sqrt(scatter.variance)
    if given is None:
        return np.broadcast_to(scale * _own_sigma(curves, x), shape)
    unit = curves[0].units[1]
    if first_quantity(given) is not None:
        given = deviations_in(given, None if unit is None else 1.0 * unit, "sigma", "ydata")
    sigma = read_numbers(given, "sigma")[0]
    if curves[0].data.y.dtype.kind != "c":
        check_real_sigma(sigma)
    is_sound = np.isfinite(sigma).all() and (sigma.real >= 0).all() and (sigma.imag >= 0).all()
    if not (is_sound and or_none(np.broadcast_shapes, sigma.shape, shape) == shape):
        raise ValueError(
            f"`sigma` must hold numbers of at least 0 that broadcast to shape {shape}, got "
            f"{show(given)}."
        )
    return np.broadcast_to(sigma if curves[0].data.sigma is None else scale * sigma, shape)


def _own_sigma(curves: list[MeasuredCurve], x: Any) -> Any:
    """That of the fit, if it is the same everywhere or x is the fit's own."""
    first = curves[0]
    if first.data.sigma is None:
        return 1.0
    sigmas = [curve.deviations() for curve in curves]
    if (distinct := np.unique(np.concatenate(sigmas))).size == 1:
        return distinct[0]
    is_whole = len(curves) == 1 and first.data.chosen is None
    if is_whole and np.array_equal(first.like_xdata(x), first.data.x):
        return sigmas[0]
    raise ValueError(
        "observation=True needs the `sigma` of the new observations, for that of the fit differs "
        f"from point to point: {show(distinct)}."
    )


def _counts(scatter: Scatter, slopes: Slopes, level: float) -> list[Array]:
    """A Poisson count whose mean has a gamma distribution is negative binomial.

    An end is within the band if half of its own probability is, so that the level holds on average.
    """
    from scipy.stats import nbinom  # only now, for that takes a third of a second

    means, variances = np.maximum(slopes.values, 0.0), scatter.deviations(slopes.gradients) ** 2
    is_open, tail = np.isinf(variances), (1 - level) / 2
    means = np.maximum(means, KNOWN)
    spread = np.where(is_open, 1.0, np.maximum(variances / means, KNOWN))
    law = nbinom(means / spread, 1 / (1 + spread))
    low, high = law.ppf(tail), law.isf(tail)
    low += law.cdf(low) - law.pmf(low) / 2 < tail
    high -= law.sf(high) + law.pmf(high) / 2 < tail
    return [np.where(is_open, 0.0, np.minimum(low, high)), np.where(is_open, np.inf, high)]
