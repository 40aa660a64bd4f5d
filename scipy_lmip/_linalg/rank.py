"""Which directions a dense Jacobian resolves, whatever the units of its columns and rows."""

import numpy as np
from scipy.linalg import lapack, qr

from .._common import EPS, Array, positive, row_norms
from .dense import singular_triplets

GRADED = 1e-10  # an ordinary SVD keeps six digits of singular values down to this ratio
# Levelling rows also magnifies the rounding of constants that a light row hides. So a direction
# that shows only then must stand this far above the Jacobian's error.
LEVELLED_MARGIN = 1e3
HEAVIEST_ROW = 1e13  # rows further below the heaviest than this may be nothing but rounding


def level_rows(matrix: Array, x: Array, residual: Array, error: float) -> tuple[Array, float]:
    """J with each row divided by the size of its terms, and the least singular value to believe.

    The error of a row is proportional to its terms, so this undoes weights without raising noise.
    """
    magnitudes = abs(matrix)
    terms = abs(residual) + magnitudes.dot(abs(x))
    typical = _median(terms) or 1.0
    for column in magnitudes.T[x == 0]:  # such a variable has no size, so give it a typical effect
        terms = terms + column * (typical / (_median(column) or np.inf))
    terms = positive(np.maximum(terms, terms.max() / HEAVIEST_ROW))
    return matrix / terms[:, None], max(LEVELLED_MARGIN * error, EPS * terms.max() / terms.min())


def _median(values: Array) -> float:
    """The lower median of the values that are not zero."""
    present = np.sort(values[values > 0])
    return float(present[(present.size - 1) // 2]) if present.size else 0.0


def resolved_rows(matrix: Array, x: Array, residual: Array, error: float) -> Array:
    """Independent rows that span J's rows, as far as its relative `error` lets one tell."""
    rows = _row_space(matrix, error)
    if len(rows) < min(len(matrix), int(np.count_nonzero(matrix.any(axis=0)))):
        levelled = _row_space(*level_rows(matrix, x, residual, error))
        return levelled if len(levelled) > len(rows) else rows
    return rows


def _row_space(matrix: Array, least: float) -> Array:
    norms = row_norms(matrix.T)
    _, values, right = singular_triplets(matrix / positive(norms))
    return right[values > max(least, 2 * EPS * np.sqrt(max(matrix.shape)) * values[0])] * norms


def orthonormal_columns(matrix: Array) -> Array:
    """A basis of the columns. Sorting the rows keeps the small ones accurate (Cox and Higham)."""
    order = np.argsort(-abs(matrix).max(axis=1))
    basis = np.empty(matrix.shape)
    basis[order] = qr(matrix[order], mode="economic", pivoting=True, check_finite=False)[0]
    return basis


def graded_triplets(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD of a tall matrix, accurate however its rows and columns are scaled.

    Where that takes more than the usual driver, it is Drmač and Veselić's Jacobi method (2008).
    """
    left, values, right = singular_triplets(matrix)
    if values[-1] > GRADED * values[0]:
        return left, values, right
    found, u, v, work, _, failed = lapack.dgejsv(matrix, joba=2, jobu=0, jobv=0, jobr=0, jobp=0)
    return (left, values, right) if failed else (u, found * (work[0] / work[1]), v.T)
