"""Direct factorisation of a sparse positive definite matrix, in the way that its ordering chose."""

from functools import cached_property, partial

import numpy as np
from scipy.linalg import lapack

from .._common import Array, Matrix
from .dense import SHIFTS
from .jacobian import Solve
from .ordering import Ordering

CG_OVERHEAD = 2e4  # of the interpreter, for one conjugate-gradient step, in multiply-adds


class SparseCholesky:
    """A symmetric CSR matrix, to be factored with any added diagonal and on any free set.

    `products` is the time that this takes, in conjugate-gradient steps.
    """

    def __init__(self, matrix: Matrix, ordering: Ordering) -> None:
        self.matrix, self.ordering = matrix, ordering
        self.fill, self.work = self.ordering.fill, self.ordering.work
        self.products = self.work / (matrix.nnz + 10 * matrix.shape[0] + CG_OVERHEAD)

    def factor(self, damping: Array, free: Array | None = None) -> Solve:
        """A solver for matrix[free, free] + diag(damping). It takes vectors or columns of them."""
        self.ordering.note_factorization()
        n = self.matrix.shape[0]
        if (order := self.ordering.order) is None or self.ordering.general:
            return self._factor(damping, free)
        if free is None:
            chosen = within = order
        else:
            position = np.full(n, -1)
            position[free] = np.arange(free.size)
            chosen = order[position[order] >= 0]
            within = position[chosen]
        solve = self._factor(damping[within], chosen)
        back = np.argsort(within)
        return lambda b: solve(b[within])[back]

    def _factor(self, damping: Array, chosen: Array | None) -> Solve:
        diagonal = damping + (self._diagonal if chosen is None else self._diagonal[chosen])
        general = self.ordering.general
        attempt = partial(general.solver, self._arranged) if general else self._band_solver
        for shift in SHIFTS:
            if solve := attempt(diagonal * (1 + shift) if shift else diagonal, chosen):
                return solve
        return lambda b: (b.T / diagonal).T

    @cached_property
    def _diagonal(self) -> Array:
        return self.matrix.diagonal()

    @cached_property
    def _triangle(self) -> tuple[Array, Array, Array]:
        matrix = self.matrix
        rows = np.arange(matrix.shape[0], dtype=matrix.indices.dtype).repeat(np.diff(matrix.indptr))
        below = np.flatnonzero(rows > matrix.indices)
        return rows[below], matrix.indices[below], matrix.data[below]

    @cached_property
    def _arranged(self) -> Array:
        assert self.ordering.general is not None
        return self.ordering.general.arrange(self.matrix)

    def _entries(self, chosen: Array | None) -> tuple[Array, Array, Array]:
        """Rows, columns and values of the strict lower triangle of matrix[chosen, chosen]."""
        rows, columns, values = self._triangle
        if chosen is None:
            return rows, columns, values
        place = np.full(self.matrix.shape[0], -1, dtype=rows.dtype)
        place[chosen] = np.arange(chosen.size)
        rows, columns = place[rows], place[columns]
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        kept = np.flatnonzero(columns >= 0)
        return rows[kept], columns[kept], values[kept]

    def _band_solver(self, diagonal: Array, chosen: Array | None) -> Solve | None:
        rows, columns, values = self._entries(chosen)
        offsets = rows - columns
        height = int(offsets.max(initial=0)) + 1
        band = np.zeros((diagonal.size, height))
        band.reshape(-1)[columns * height + offsets] = values
        band[:, 0] = diagonal
        if height <= 2 and diagonal.size > 1:  # the tridiagonal routines avoid a BLAS call a row
            below = band[:-1, 1] if height == 2 else np.zeros(diagonal.size - 1)
            pivots, below, failed = lapack.dpttrf(diagonal, below)
            return None if failed else lambda b: lapack.dpttrs(pivots, below, b)[0]
        factor, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        return None if failed else lambda b: lapack.dpbtrs(factor, b, lower=1)[0]
