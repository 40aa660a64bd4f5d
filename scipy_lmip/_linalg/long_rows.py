"""Rows of a sparse matrix that are too long to be put into its Gram matrix."""

import numpy as np
from scipy import sparse

from .._common import Array, Matrix

LONG_ROW = 100  # rows up to this length never count as dense


def long_rows(matrix: Matrix) -> Array:
    """Which rows' outer products would each hold more entries than ten matrices."""
    n = matrix.shape[1]
    long = np.diff(matrix.indptr) > max(LONG_ROW, np.sqrt(10 * n))
    return long & (np.count_nonzero(long) <= n)  # otherwise AᵀA is the smaller of the two


def split_long_rows(matrix: Matrix) -> tuple[Matrix, Matrix]:
    matrix = matrix.tocsr()
    long = long_rows(matrix)
    if not long.any():
        return matrix, sparse.csr_array((0, matrix.shape[1]))
    return matrix[np.flatnonzero(~long)], matrix[np.flatnonzero(long)]
