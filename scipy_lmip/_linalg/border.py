"""Solving with a matrix that a few dense rows and columns have joined, by block elimination."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._common import Array, Matrix, norm
from .jacobian import Solve

CANCELLATION = 1e6  # refine when the terms of a solution are this many times its size
BORDER_REFINEMENTS = 2  # elimination cancels when the inner matrix is nearly singular


class Bordered:
    """The matrix [[B, borderᵀ], [border, corner]], given a solver for B that takes columns."""

    def __init__(self, inner: Solve, border: Array, corner: Array) -> None:
        self.inner, self.border = inner, border
        self.reach = inner(border.T)
        *self._factors, _ = lapack.dgetrf(corner - border @ self.reach)

    def solve(self, top: Array, bottom: Array | float) -> tuple[Array, Array, Array]:
        """Both parts of the solution, and what the first would be without the border."""
        plain = self.inner(top)
        second = lapack.dgetrs(*self._factors, bottom - self.border @ plain)[0]
        return plain - self.reach.dot(second), second, plain


def by_columns(solve: Solve) -> Solve:
    """A solver of vectors, as one that also takes a vector in each column."""
    return lambda b: solve(b) if b.ndim == 1 else np.column_stack([*map(solve, b.T)])


def woodbury(inner: Solve, product: Solve, border: Array) -> Solve:
    """A solver for B + borderᵀ border, given a solver for B and the product with it."""
    system = Bordered(inner, border, -np.eye(len(border)))

    def solve(b: Array) -> Array:
        x, _, plain = system.solve(b, 0.0)
        for _ in range(BORDER_REFINEMENTS if norm(plain) > CANCELLATION * norm(x) else 0):
            x += system.solve(b - product(x) - (border @ x) @ border, 0.0)[0]
        return x

    return solve


# --- Rows of a sparse matrix that are too long to be put into its Gram matrix.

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
