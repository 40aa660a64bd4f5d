"""A sparse positive definite matrix: its pattern is analysed once, and then it is factored."""

from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._common import Array, Matrix
from .._memory import most_entries
from .dense import SHIFTS
from .gram import GramPlan, distinct_rows, gram_pattern, plan_gram
from .indefinite import FixedPattern
from .jacobian import Solve
from .schur import SchurPlan, plan_schur
from .supernodal import DENSE_SPEED, Supernodal, eliminate_groups, find_supernodes

# --- What the pattern of a sparse Jacobian says about its normal equations. It is analysed once.

MANY_ROWS = 5  # times the usual number of rows
TALL = 200  # with more rows for a variable, JᵀJ is so much smaller than J that it is formed first


class Pattern:
    """The places of a CSR matrix's entries, zeros included."""

    def __init__(self, matrix: Matrix) -> None:
        self.indices, self.indptr, self.shape = matrix.indices, matrix.indptr, matrix.shape

    def matches(self, matrix: Matrix) -> bool:
        return (
            matrix.shape == self.shape
            and np.array_equal(matrix.indptr, self.indptr)
            and np.array_equal(matrix.indices, self.indices)
        )

    def ones(self) -> Matrix:
        return sparse.csr_array((np.ones(self.indices.size), self.indices, self.indptr), self.shape)

    def of_gram(self) -> Matrix:
        """The pattern of JᵀJ, whichever entries happen to be zero."""
        if self.gram_plan:
            return self.gram_plan.pattern
        ones = self.ones()
        return gram_pattern(ones[distinct_rows(ones)])

    @cached_property
    def gram_plan(self) -> GramPlan | None:
        return plan_gram(self.indices, self.indptr, self.shape[1])

    @cached_property
    def groups(self) -> Array:
        """A number for each variable, which those with the same column pattern share."""
        signatures = self.ones().T @ np.random.default_rng(0).random(self.shape[0])
        empty = np.flatnonzero(signatures == 0)
        signatures[empty] = -1.0 - empty
        return np.unique(signatures, return_inverse=True)[1]

    @cached_property
    def schur(self) -> SchurPlan | None:
        """Only where a few variables are in far more rows than most can elimination pay."""
        counts = np.bincount(self.indices, minlength=self.shape[1])
        usual = np.median(counts[:: max(1, counts.size // 1000)])
        if counts.max() < MANY_ROWS * usual or (usual > TALL and self.gram_plan):
            return None
        return plan_schur(self.indices, self.indptr, self.groups, counts)


# --- The choice of a factorisation for a sparse positive definite matrix, by its estimated time.
# Times are counted in multiply-adds of a sparse product, about a nanosecond each.

HUB = 10  # a variable coupled to this many times the median number is left out of the band
NARROW = 4  # a band this many times the mean row length is not worth reordering
BAND_LIMIT = 450  # up to this half-width LAPACK's band Cholesky is the fastest on 2-D grids
HANDLING = 10  # time to store and use an entry of a band
DISSECTION_WORK = 10  # flops of a fill-reducing order, in cubes of the widest separator
QDLDL_TIMES = (0.5, 10.0)  # for a flop, and for an entry of the factor
SUPERNODAL_MARGIN = 1.3  # allows for its tables of indices, and for its slower solves
SUPERNODAL_FLOOR = 3e3  # below this time for each variable, single variables are not worth merging
TRIAL = 2e4  # the most time for each entry that a trial on the graph of the groups may take


class Ordering:
    """How a CSR matrix JᵀJ is best factored. It serves every J with the same pattern.

    `fill` estimates the entries of a factor, and `work` its time. The first estimate comes from
    the band. Where that will not do, or a minimum-degree order proves better, `general` factors.
    """

    def __init__(self, matrix: Matrix, pattern: Pattern) -> None:
        n, lengths = matrix.shape[0], np.diff(matrix.indptr)
        self.order: Array | None = None
        self.hubs = 0
        self.general: FixedPattern | Supernodal | None = None
        width = int((np.repeat(np.arange(n), lengths) - matrix.indices).max(initial=0))
        if width > NARROW * matrix.nnz / n:
            width = self._reorder(matrix, lengths, width)
        fits = n * width <= most_entries()
        self.banded = not self.hubs and width <= BAND_LIMIT and fits
        self.narrow = width <= BAND_LIMIT / 10
        if self.banded:
            self.fill = float(n * width)
            self.work = n * width**2 / DENSE_SPEED + HANDLING * self.fill
        else:
            self.fill = min(n * width, DISSECTION_WORK * width**2) + self.hubs**2 + matrix.nnz
            self.work = min(n * width**2, DISSECTION_WORK * width**3) + self.hubs**3 / 3
            self.work += 10 * HANDLING * matrix.nnz
        self.pattern, self._is_postponed, self._factorizations = pattern, False, 0
        # Many hubs, such as the cameras along a street, need not all be coupled to each other.
        if not self.narrow or self.hubs**3 / 3 > self.work / 2:
            if (size := n / (pattern.groups.max() + 1)) > 1.8:  # mostly pairs, or larger
                if self.work / size**3 <= TRIAL * matrix.nnz:
                    self._try_minimum_degree()
            else:
                self._is_postponed = not self.hubs and self.work > SUPERNODAL_FLOOR * n

    def note_factorization(self) -> None:
        """Without groups the trial is a whole factorisation, so it waits until several are due."""
        self._factorizations += 1
        if self._is_postponed and self._factorizations > self.banded:
            self._is_postponed = False
            self._try_minimum_degree()
        if not (self.banded or self.general):
            self.general = FixedPattern(self.pattern.of_gram())

    def _try_minimum_degree(self) -> None:
        """Take the fastest factorisation in that order, unless the band is faster still."""
        pattern = self.pattern.of_gram()
        found = eliminate_groups(pattern, self.pattern.groups)
        work = float(np.dot(QDLDL_TIMES, (found.flops, found.fill)))
        supernodes = find_supernodes(found, work / SUPERNODAL_MARGIN)
        least = SUPERNODAL_MARGIN * supernodes.work if supernodes else work
        if self.banded and self.work <= least:
            return
        self.banded, self.narrow, self.work = False, False, least
        if supernodes:
            self.general = Supernodal(pattern, supernodes)
            self.fill = supernodes.fill
        else:
            self.general = FixedPattern(pattern)
            self.fill = found.fill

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


# --- Direct factorisation of a sparse positive definite matrix, in the way that its ordering chose.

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
