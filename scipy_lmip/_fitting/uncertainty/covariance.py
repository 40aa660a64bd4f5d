"""The covariance of fitted parameters, given the constraints that are active."""

from typing import Any

import numpy as np
from scipy.linalg import blas, lapack
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from ..._common import EPS, Array, positive, row_norms, show, to_dense, warn
from ..._linalg.dense import THREADED
from ..._linalg.rank import graded_triplets, level_rows
from ..._memory import check_dense_size

WELL_CONDITIONED = 1e6  # up to this condition number, JᵀJ leaves ten digits of its inverse
DEPENDENT = 1e-10  # active constraints whose unit gradients are this nearly dependent count once
UNRESOLVED = 10.0  # a singular value within this factor of the Jacobian's error counts as zero
INVOLVED = 1e-4  # least part of an undetermined unit direction that makes a parameter undetermined


def covariance(result: OptimizeResult, absolute_sigma: bool = False) -> Array:
    """The covariance matrix of the fitted parameters.

    Active constraints are treated as equalities. With Z a basis of the directions that they leave
    free, this is ``s2 * Z @ inv(Z.T @ J.T @ J @ Z) @ Z.T``. A parameter on a bound so gets
    zero variance. For an interval that holds at a constraint, use `confidence_interval`.

    Parameters
    ----------
    result : `scipy.optimize.OptimizeResult`
        From `least_squares_constrained`, or from `scipy.optimize.least_squares`.
    absolute_sigma : bool, default False
        If True, the residuals are taken to have unit variance and s2 is 1. Otherwise s2 is
        ``2 * cost / (m - rank(J @ Z))``.

    Returns
    -------
    covariance : ndarray of shape (n, n)
        A parameter that the constraints fix has zero variance. One that the data do not determine
        has infinite entries.

    Raises
    ------
    ValueError
        For sets of matrices and custom sets, whose active constraints are not known.

    Warns
    -----
    `scipy.optimize.OptimizeWarning`
        If any variance is infinite, or the fit did not succeed.

    See Also
    --------
    confidence_interval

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
    """
    if (plain := _of_regular_fit(result, absolute_sigma)) is not None:
        return plain
    jacobian, normals, free = _read(result)
    if not result.get("success", True):
        message = f"The covariance is that of a fit which did not succeed: {result.message}"
        warn(message)
    with np.errstate(all="ignore"):
        at = np.ravel(result["x"])[free], result.get("fun", np.zeros(len(jacobian)))
        part, rank, unknown = on_null_space(jacobian, normals, at, result.get("jac_error", EPS))
    reason = "the data do not determine them"
    if not absolute_sigma and len(jacobian) > rank:
        part *= 2 * result.cost / (len(jacobian) - rank)
    elif not absolute_sigma and rank:
        unknown = unknown | (part.diagonal() > 0)
        reason = "no degrees of freedom are left"
    varies = unknown | (part.diagonal() > 0)
    part[np.outer(unknown, varies) | np.outer(varies, unknown)] = np.inf
    if unknown.any():
        message = (
            "Covariance of the parameters could not be estimated for those at positions "
            f"{show(free[unknown])}: {reason}."
        )
        warn(message)
    full = np.zeros((result.x.size,) * 2)
    full[np.ix_(free, free)] = part
    return full


def _of_regular_fit(result: Any, absolute_sigma: bool) -> Array | None:
    """The covariance by Cholesky, if nothing is active and J is small and well conditioned."""
    try:
        jacobian, normals, mask = result["jac"], result["active_normals"], result["active_mask"]
        m, n = jacobian.shape
        cost = result["cost"]
        error = result["jac_error"]
    except (AttributeError, IndexError, KeyError, TypeError):
        return None
    dense = type(jacobian) is np.ndarray and type(normals) is np.ndarray
    if not (dense and result["success"] and 0 < n < m and n <= THREADED):
        return None
    if normals.size or mask.nonzero()[0].size:
        return None
    gram = blas.dsyrk(1.0, jacobian.T)  # unlike NumPy's product, it cannot warn
    triangle, failed = lapack.dpotrf(gram)
    root = lapack.dtrtri(triangle)[0]
    inverse = blas.dgemm(1.0 if absolute_sigma else 2 * cost / (m - n), root, root, trans_b=True)
    # With unit columns, the trace of the inverse is at least its largest eigenvalue.
    trace = blas.ddot(gram.diagonal(), blas.dsyrk(1.0, root).diagonal())
    is_regular = not failed and trace < min(WELL_CONDITIONED, (UNRESOLVED * error) ** -2)
    return inverse.T if is_regular else None


def _read(result: OptimizeResult) -> tuple[Array, Array, Array]:
    """The Jacobian and the active normals over the variables off their bounds, and those."""
    if not isinstance(result, dict) or not {"x", "jac", "cost", "active_mask"} <= result.keys():
        raise TypeError(f"`result` must come from a least-squares fit, got {show(result)}.")
    n, jacobian = result["x"].size, result["jac"]
    normals = result.get("active_normals", np.empty((0, n)))
    if normals is None:
        raise ValueError(
            "The covariance is not defined for a set of matrices or a custom set: `result` does "
            "not know its active constraints. `confidence_interval` works for any set."
        )
    if jacobian is None:
        raise ValueError("`result.jac` is None: its operator could not be pickled.")
    shape = (max(jacobian.shape[0], normals.shape[0], n), n)
    check_dense_size(
        shape, "The covariance's work", "Solve with `result.jac` for the columns needed"
    )
    jacobian = jacobian @ np.eye(n) if isinstance(jacobian, LinearOperator) else to_dense(jacobian)
    free = np.flatnonzero(result["active_mask"] == 0)
    return np.asarray(jacobian)[:, free], to_dense(normals)[:, free], free


def on_null_space(
    jacobian: Array, normals: Array, at: tuple[Array, Array], error: float
) -> tuple[Array, int, Array]:
    """The unscaled covariance, the rank, and which parameters are undetermined.

    `at` holds x and the residuals, by which heavy rows are told from large errors.
    """
    least = max(UNRESOLVED * error, EPS * max(jacobian.shape))
    directions, unknown = _resolve(jacobian, normals, least)
    if unknown.any():
        levelled, least = level_rows(jacobian, *at, error)
        again = _resolve(levelled, normals, least)
        if again[0].shape[1] > directions.shape[1]:
            directions, unknown = again
    if not directions.size:
        return np.zeros((len(directions),) * 2), 0, unknown
    _, values, right = graded_triplets(jacobian @ directions)
    root = directions @ right.T / values
    return root @ root.T, values.size, unknown


def _resolve(jacobian: Array, normals: Array, least: float) -> tuple[Array, Array]:
    """The free directions that the data determine, as columns, and the undetermined parameters."""
    n = jacobian.shape[1]
    scale = row_norms(jacobian.T)
    if len(normals) and scale.any():  # a parameter that F does not feel takes the rows' units
        weights = positive(row_norms(normals[:, scale > 0] / scale[scale > 0]))
        scale = np.where(scale > 0, scale, row_norms((normals / weights[:, None]).T))
    scale = positive(scale)
    basis = np.eye(n)
    if normals.size:
        rows = normals / scale
        values, right = _singular(rows / positive(row_norms(rows))[:, None])
        basis = right[np.count_nonzero(values > DEPENDENT) :].T
        basis = basis * (row_norms(basis) > 100 * EPS)[:, None]
    if not basis.size:
        return basis, np.zeros(n, dtype=bool)
    values, right = _singular((jacobian / scale) @ basis)
    rank = np.count_nonzero(values > least)
    directions = basis @ right.T
    unknown = row_norms(directions[:, rank:]) > INVOLVED * row_norms(basis)
    return directions[:, :rank] / scale[:, None], unknown


def _singular(matrix: Array) -> tuple[Array, Array]:
    """The singular values, and a full set of right singular vectors as rows."""
    _, values, right = np.linalg.svd(matrix, full_matrices=len(matrix) < matrix.shape[1])
    return values, right
