"""Direct factorisation of a sparse positive definite matrix: banded, or SuperLU."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._common import Array, Matrix
from .._memory import most_entries
from .general import FixedPattern, eliminate_groups, lu_factors
from .jacobian import Solve

NARROW = 4  # a band this many times the mean row length is not worth reordering
BAND_LIMIT = 450  # up to this half-width LAPACK's band Cholesky beats SuperLU on 2-D grids
BAND_ENTRIES = 6e7  # and up to this size, half a gigabyte
HANDLING = 10  # time to store and use an entry of a band, in multiply-adds of a sparse product
BAND_SPEED = 20  # flops of the band factorisation in the time of one such multiply-add
HUB = 10  # a variable coupled to this many times the median number is eliminated last
DISSECTION_WORK = 10  # flops of a fill-reducing order, in cubes of the widest separator
GENERAL_SPEED, GENERAL_HANDLING = 4, 30  # the same as for a band, for a general factorisation
TRIAL = 2e4  # the most work for each entry that a trial on the graph of the groups may cost
SHIFTS = (0.0, 1e-13, 1e-10, 1e-6, 1.0)  # relative additions to the diagonal, if rounding needs any

# Gives the whole pattern, and one number for all variables that have the same neighbours
Structure = Callable[[], tuple[Matrix, Array] | None]


class Ordering:
    """How a symmetric CSR matrix is best factored. It serves any matrix within the same pattern.

    `fill` estimates the entries of a factor, and `work` its time in multiply-adds of a sparse
    product.
    """

    def __init__(self, matrix: Matrix, structure: Structure | None = None) -> None:
        n, lengths = matrix.shape[0], np.diff(matrix.indptr)
        self.order: Array | None = None
        self.hubs = 0
        self.general: FixedPattern | None = None
        width = int((np.repeat(np.arange(n), lengths) - matrix.indices).max(initial=0))
        if width > NARROW * matrix.nnz / n:
            width = self._reorder(matrix, lengths, width)
        fits = n * width <= most_entries(BAND_ENTRIES)
        self.banded = not self.hubs and width <= BAND_LIMIT and fits
        self.narrow = width <= BAND_LIMIT / 10
        if self.banded:
            self.fill = float(n * width)
            self.work = n * width**2 / BAND_SPEED + HANDLING * self.fill
        else:
            self.fill = min(n * width, DISSECTION_WORK * width**2) + self.hubs**2 + matrix.nnz
            self.work = min(n * width**2, DISSECTION_WORK * width**3) + self.hubs**3 / 3
            self.work += 10 * HANDLING * matrix.nnz
        if structure and not self.narrow and (found := structure()):
            self._look_closer(*found)

    def _look_closer(self, matrix: Matrix, groups: Array) -> None:
        """The band only bounds the work. The graph of the groups tells it, if that is cheap."""
        size = groups.size / (groups.max() + 1)
        if self.work / size**3 > TRIAL * matrix.nnz:
            return
        found = eliminate_groups(matrix, groups)
        work = found.work / GENERAL_SPEED + GENERAL_HANDLING * found.fill
        if work < self.work or not self.banded:
            self.banded, self.fill, self.work = False, 2 * found.fill, work
            self.general = FixedPattern(matrix, found.order, found.work / found.fill)

    def _reorder(self, matrix: Matrix, lengths: Array, width: int) -> int:
        """Put hubs last and narrow the band of the rest. Returns that band's half-width."""
        hub = lengths > HUB * max(np.median(lengths), 1)
        rest = np.flatnonzero(~hub)
        body = matrix[rest][:, rest] if hub.any() else matrix
        order = reverse_cuthill_mckee(sparse.csr_matrix(body), symmetric_mode=True)
        place = np.argsort(order)
        rows = np.repeat(place, np.diff(body.indptr))
        narrowed = int((rows - place[body.indices]).max(initial=0))
        if narrowed >= width and not hub.any():
            return width
        self.hubs = int(hub.sum())
        self.order = np.concatenate([rest[order], np.flatnonzero(hub)])
        return narrowed


class SparseCholesky:
    """A symmetric CSR matrix, to be factored with any added diagonal and on any free set.

    `products` is the time that this takes, in conjugate-gradient steps.
    """

    def __init__(self, matrix: Matrix, ordering: Ordering | None = None) -> None:
        self.matrix, self.ordering = matrix, ordering or Ordering(matrix)
        self.fill, self.work = self.ordering.fill, self.ordering.work
        self.products = self.work / (matrix.nnz + 10 * matrix.shape[0])

    def factor(self, damping: Array, free: Array | None = None) -> Solve:
        """A solver for matrix[free, free] + diag(damping). It takes vectors or columns of them."""
        n = self.matrix.shape[0]
        order, general = self.ordering.order, self.ordering.general
        if order is None or general or not (self.ordering.banded or self.ordering.narrow):
            return self._factor(damping, free)
        if free is None:
            chosen = within = order
        else:
            position = np.full(n, -1)
            position[free] = np.arange(free.size)
            chosen = order[position[order] >= 0]
            within = position[chosen]
        solve, back = self._factor(damping[within], chosen), np.argsort(within)
        return lambda b: solve(b[within])[back]

    def _factor(self, damping: Array, chosen: Array | None) -> Solve:
        diagonal = damping + (self._diagonal if chosen is None else self._diagonal[chosen])
        attempt: Callable[[Array, Array | None], Solve | None]
        attempt = self._band_solver if self.ordering.banded else self._lu_solver
        if general := self.ordering.general:
            attempt = partial(general.solver, self._arranged)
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

    def _lu_solver(self, diagonal: Array, chosen: Array | None) -> Solve | None:
        rows, columns, values = self._entries(chosen)
        every = np.arange(diagonal.size, dtype=rows.dtype)
        places = np.concatenate([rows, columns, every]), np.concatenate([columns, rows, every])
        matrix = sparse.csc_matrix((np.concatenate([values, values, diagonal]), places))
        narrow, hubs = self.ordering.narrow, self.ordering.hubs
        factors = lu_factors(matrix, "NATURAL" if narrow else "COLAMD" if hubs else "MMD_AT_PLUS_A")
        return factors and factors.solve
