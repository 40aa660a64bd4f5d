"""The covariance of fitted parameters, given the constraints that are active."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack
from scipy.optimize import OptimizeResult

from ..._api.memo import notes_of, recall
from ..._common import Array, inner
from ..._linalg.dense import THREADED
from ..joint import joint_of
from .decomposed import is_regular
from .scatter import Scatter, is_absolute, plain_jacobian
from .slopes import slopes_at


def covariance(
    result: OptimizeResult,
    absolute_sigma: bool | None = None,
    *,
    of: Callable[..., Any] | None = None,
) -> Array:
    """The covariance matrix of the fitted parameters, or of some functions of them.

    Active constraints are treated as equalities. With Z a basis of the directions that they leave
    free, this is ``s2 * Z @ inv(Z.T @ J.T @ J @ Z) @ Z.T``. A parameter on a bound so gets
    zero variance. For an interval that holds at a constraint, use `confidence_interval`.

    Under a robust loss it is Huber's covariance of an M-estimate. For counts, ``J.T @ J`` is
    Fisher's information.

    Parameters
    ----------
    result : `scipy.optimize.OptimizeResult`
        From `least_squares_constrained`, or from `scipy.optimize.least_squares`.
    absolute_sigma : bool, optional
        If True, the residuals are taken to have unit variance and s2 is 1. If False, s2 is
        ``2 * cost / (m - rank(J @ Z))``. The default is False, and True for a fit of counts.
    of : callable, optional
        ``of(x)`` returns k real quantities, whose covariance is propagated linearly. In a large
        fit each costs about one solve with the sparse factor, and no n x n array is made.

    Returns
    -------
    covariance : ndarray of shape (n, n) or (k, k)
        A quantity that the constraints fix has zero variance. One that the data do not determine
        has infinite entries.

    Raises
    ------
    ValueError
        For sets of matrices and custom sets, whose active constraints are not known.
    MemoryError
        If the matrix would exceed the fit's option `max_dense_bytes`.

    Warns
    -----
    scipy.optimize.OptimizeWarning
        If any variance is infinite, or the fit did not succeed. Also if the fit had
        ``absolute_sigma=True`` and this call leaves that out.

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
    if joint := joint_of(result):
        return covariance(joint.result, absolute_sigma, of=joint.wrap(of or joint.entries))
    absolute = is_absolute(result, absolute_sigma)
    if of is None and (plain := _of_regular_fit(result, absolute)) is not None:
        return plain
    scatter = Scatter(result, absolute)
    return scatter.covariance(None if of is None else slopes_at(result, of).gradients)


def _of_regular_fit(result: Any, is_absolute: bool) -> Array | None:
    """A quick way for the usual fit: nothing is active, and J is small and well conditioned."""
    try:
        jacobian, normals, mask = result["jac"], result["active_normals"], result["active_mask"]
        (m, n), cost, error = jacobian.shape, result["cost"], result["jac_error"]
    except (AttributeError, IndexError, KeyError, TypeError):
        return None
    dense = type(jacobian) is np.ndarray and type(normals) is np.ndarray
    if not (dense and result["success"] and 0 < n < m and n <= THREADED):
        return None
    if normals.size or mask.nonzero()[0].size or not _has_no_loss(result):
        return None
    jacobian = plain_jacobian(result, None)
    gram = blas.dsyrk(1.0, jacobian.T)  # unlike NumPy's product, it cannot warn
    triangle, failed = lapack.dpotrf(gram)
    root = lapack.dtrtri(triangle)[0]
    inverse = blas.dgemm(1.0 if is_absolute else 2 * cost / (m - n), root, root, trans_b=True)
    trace = blas.ddot(gram.diagonal(), blas.dsyrk(1.0, root).diagonal())
    return inverse.T if not failed and is_regular(trace, n, error) else None


def _has_no_loss(result: OptimizeResult) -> bool:
    if "f_scale" in notes_of(result):
        return False
    return recall(result) is not None or result["cost"] >= 0.499 * inner(
        result["fun"], result["fun"]
    )
