"""The covariance of fitted parameters, given the equalities that they must meet."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..._common import Array, warn
from ..fit import Fit, read_of, result_of
from .joint import joint_of, refuse_batch
from .quantities import slopes_at, slopes_of_joint
from .scatter import Report, Scatter, check_covariance_size, check_result, is_absolute


def covariance(
    result: OptimizeResult | Fit,
    absolute_sigma: bool | None = None,
    *,
    of: Callable[..., Any] | str | None = None,
) -> Array:
    """The covariance matrix of the fitted parameters, or of some functions of them.

    With Z a basis of the directions that the equalities leave free, this is
    ``s2 * Z @ inv(Z.T @ J.T @ J @ Z) @ Z.T``. An inequality does not reduce it, even if it is
    active, and neither does a set of your own. For the errors given a bound, fix that parameter.

    Under a robust loss it is Huber's covariance of an M-estimate, in which a point of high leverage
    counts less. For counts, ``J.T @ J`` is Fisher's information.

    Parameters
    ----------
    result : tuple or `scipy.optimize.OptimizeResult`
        From `curve_fit`, `least_squares_constrained` or `scipy.optimize.least_squares`.
    absolute_sigma : bool, optional
        If True, the residuals are taken to have unit variance and s2 is 1. If False, s2 is
        ``2 * cost / (m - rank(J @ Z))``, where m leaves out residuals of zero weight.
        The default follows the fit: it is True after
        ``curve_fit(..., absolute_sigma=True)`` and for counts.
    of : callable or str, optional
        As in `confidence_interval`: k real quantities, whose covariance is propagated linearly. In
        a large fit each costs about one solve with the sparse factor, and no n x n array is made.

    Returns
    -------
    covariance : ndarray of shape (n, n) or (k, k)
        A quantity that the equalities fix has zero variance. One that the data do not determine
        has infinite entries. A matrix x counts as ``x.ravel()``, and a complex entry as its real
        and its imaginary part in turn.

    Raises
    ------
    MemoryError
        If the matrix would exceed the fit's option `max_dense_bytes`.

    Warns
    -----
    scipy.optimize.OptimizeWarning
        If any variance is infinite, or the fit did not succeed.

    See Also
    --------
    confidence_interval, summary

    Examples
    --------
    Three readings of two quantities that must sum to one:

    >>> from scipy.optimize import LinearConstraint
    >>> from scipy_lmip import covariance, least_squares_constrained
    >>> fit = least_squares_constrained(
    ...     lambda p: [p[0] - 0.3, p[0] - 0.4, p[1] - 0.6],
    ...     [0.5, 0.5],
    ...     constraints=LinearConstraint([1, 1], 1, 1),
    ... )
    >>> covariance(fit, absolute_sigma=True).round(3)
    array([[ 0.333, -0.333],
           [-0.333,  0.333]])
    >>> covariance(fit, absolute_sigma=True, of=lambda p: p[0] - p[1]).round(3)
    array([[1.333]])
    """
    given = result_of(result)
    refuse_batch(given)
    joint, function = joint_of(given), read_of(of, given)
    fit = joint.result if joint else given
    check_result(fit)
    absolute = is_absolute(fit, absolute_sigma)
    if of is None and not joint:
        return covariance_of_x(fit, absolute)
    values, gradients = slopes_of_joint(joint, function) if joint else slopes_at(fit, function)
    check_covariance_size(fit, np.size(values))
    matrix = Scatter(fit, absolute, np.size(values)).covariance(gradients)
    is_missing = np.isnan(np.ravel(values))  # those of a curve that was left out
    matrix[is_missing] = matrix[:, is_missing] = np.nan
    return matrix


def covariance_of_x(fit: OptimizeResult, is_absolute: bool, report: Report = warn) -> Array:
    count = fit["x"].size * (2 if fit["x"].dtype.kind == "c" else 1)
    check_covariance_size(fit, count)
    return Scatter(fit, is_absolute, count, report).covariance()
