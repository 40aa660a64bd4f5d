"""Huber's covariance of an M-estimate (Robust Statistics, 1981, section 7.6), with leverage."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from ..._common import Array
from ..._engine import Loss
from ..._problem.loss import influence

INLIER = 3.0  # with absolute errors, a residual below so many deviations is the stated noise
LEAST_SHARE = 1e-3  # of a residual's error that is taken to show in it, however high its leverage


def huber_variance(
    loss: Loss, residuals: Array, rank: Any, is_absolute: bool, present: Array | None = None
) -> Any:
    """The factor on (JᵀJ)⁻¹, where J is not weighted by the loss. A first axis may run over fits.

    It is the variance of the loss's slope over the square of its mean curvature, with Huber's
    correction for a small sample. If the errors are absolute, the inliers count as unit noise.
    """
    present = np.ones(residuals.shape, dtype=bool) if present is None else present
    if is_absolute:
        residuals = _with_unit_noise(residuals, present & (abs(residuals) < INLIER))
    slopes, curvatures = (
        present * v.reshape(present.shape) for v in influence(loss, residuals.ravel())
    )
    m = present.sum(axis=-1)
    mean, degrees = curvatures.sum(axis=-1) / m, m if is_absolute else m - rank
    correction = 1 + rank / m * ((curvatures**2).sum(axis=-1) / m / mean**2 - 1)
    variance = correction**2 * (slopes**2).sum(axis=-1) / degrees / mean**2
    return np.where((mean > 0) & (degrees > 0), variance, np.inf)


def leverage_weights(residuals: Array, leverages: Array, variance: Any) -> Array:
    """Row weights for J, under which a point counts less if it may have drawn the fit to itself.

    No loss can tell such an outlier, for it leaves a small residual. So a point's variance is at
    least its leverage times its squared distance from the fit to the others. With many points all
    weights are 1.
    """
    own = leverages * (residuals / np.maximum(1 - leverages, LEAST_SHARE)) ** 2
    return np.where((own > variance) & (variance > 0), np.sqrt(variance / own), 1.0)


def _with_unit_noise(residuals: Array, chosen: Array) -> Array:
    """The `chosen` residuals become quantiles of the normal distribution, of mean square 1."""
    count = chosen.sum(axis=-1, keepdims=True)
    noise = np.where(chosen, ndtri((chosen.cumsum(axis=-1) - 0.5) / count), 0.0)
    size = np.sqrt((noise**2).sum(axis=-1, keepdims=True) / count)
    return np.where(chosen, np.where(size > 0, noise / size, 1.0), residuals)
