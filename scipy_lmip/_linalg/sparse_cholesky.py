"""Direct factorisation of a sparse positive definite matrix: banded, or SuperLU."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from .._common import Array, Matrix
from .._memory import most_entries
from .jacobian import Solve

NARROW = 4  # a band this many times the mean row length is not worth reordering
BAND_LIMIT = 450  # up to this half-width LAPACK's band Cholesky beats SuperLU on 2-D grids
BAND_ENTRIES = 6e7  # and up to this size, half a gigabyte
HANDLING = 10  # time to store and use an entry of a band, in multiply-adds of a sparse product
BAND_SPEED = 20  # flops of the band factorisation in the time of one such multiply-add
HUB = 10  # a variable coupled to this many times the median number is eliminated last
DISSECTION_WORK = 10  # flops of a fill-reducing order, in cubes of the widest separator
SHIFTS = (0.0, 1e-13, 1e-10, 1e-6, 1.0)  # relative additions to the diagonal, if rounding needs any


class SparseCholesky:
    """The ordering of a symmetric CSR matrix, reused for any added diagonal and free set.

    `fill` estimates the entries of a factor, `work` its time in multiply-adds of a sparse product,
    and `products` that time in conjugate-gradient steps.
    """

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        n = matrix.shape[0]
        lengths = np.diff(matrix.indptr)
        self._rows = np.repeat(np.arange(n, dtype=matrix.indices.dtype), lengths)
        self._order: Array | None = None
        self._hubs = 0
        width = int((self._rows - matrix.indices).max(initial=0))
        if width > NARROW * matrix.nnz / n:
            width = self._reorder(lengths, width)
        self._banded = (
            not self._hubs and width <= BAND_LIMIT and n * width <= most_entries(BAND_ENTRIES)
        )
        self._narrow = width <= BAND_LIMIT / 10
        if self._banded:
            self.fill = float(n * width)
            work = n * width**2 / BAND_SPEED
        else:
            work = min(n * width**2, DISSECTION_WORK * width**3) + self._hubs**3 / 3
            self.fill = min(n * width, DISSECTION_WORK * width**2) + self._hubs**2 + matrix.nnz
        handling = HANDLING * (self.fill if self._banded else 10 * matrix.nnz)
        self.work = work + handling
        self.products = self.work / (matrix.nnz + 10 * n)

    def _reorder(self, lengths: Array, width: int) -> int:
        """Put hubs last and narrow the band of the rest. Returns that band's half-width."""
        hub = lengths > HUB * max(np.median(lengths), 1)
        rest = np.flatnonzero(~hub)
        body = self.matrix[rest][:, rest] if hub.any() else self.matrix
        order = reverse_cuthill_mckee(sparse.csr_matrix(body), symmetric_mode=True)
        place = np.argsort(order)
        rows = np.repeat(place, np.diff(body.indptr))
        narrowed = int((rows - place[body.indices]).max(initial=0))
        if narrowed >= width and not hub.any():
            return width
        self._hubs = int(hub.sum())
        self._order = np.concatenate([rest[order], np.flatnonzero(hub)])
        return narrowed

    def factor(self, damping: Array, free: Array | None = None) -> Solve:
        """A solver for matrix[free, free] + diag(damping). It takes vectors or columns of them."""
        n = self.matrix.shape[0]
        if self._order is None or not (self._banded or self._narrow):
            return self._factor(damping, free)
        if free is None:
            chosen = within = self._order
        else:
            position = np.full(n, -1)
            position[free] = np.arange(free.size)
            chosen = self._order[position[self._order] >= 0]
            within = position[chosen]
        solve, back = self._factor(damping[within], chosen), np.argsort(within)
        return lambda b: solve(b[within])[back]

    def _factor(self, damping: Array, chosen: Array | None) -> Solve:
        diagonal = damping + (self._diagonal if chosen is None else self._diagonal[chosen])
        attempt = self._band_solver if self._banded else self._lu_solver
        for shift in SHIFTS:
            if solve := attempt(diagonal * (1 + shift) if shift else diagonal, chosen):
                return solve
        return lambda b: (b.T / diagonal).T

    @cached_property
    def _diagonal(self) -> Array:
        return self.matrix.diagonal()

    @cached_property
    def _triangle(self) -> tuple[Array, Array, Array]:
        below = np.flatnonzero(self._rows > self.matrix.indices)
        return self._rows[below], self.matrix.indices[below], self.matrix.data[below]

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

    def _lu_solver(self, diagonal: Array, chosen: Array | None) -> Solve | None:
        rows, columns, values = self._entries(chosen)
        every = np.arange(diagonal.size, dtype=rows.dtype)
        places = np.concatenate([rows, columns, every]), np.concatenate([columns, rows, every])
        matrix = sparse.csc_matrix((np.concatenate([values, values, diagonal]), places))
        ordering = "NATURAL" if self._narrow else "COLAMD" if self._hubs else "MMD_AT_PLUS_A"
        try:
            lu = splu(matrix, ordering, 0.0, relax=4, panel_size=4, options={"SymmetricMode": True})
        except RuntimeError:  # a pivot was exactly zero
            return None
        return lu.solve
