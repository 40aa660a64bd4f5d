"""Factoring a sparse symmetric matrix that need not be definite, by SuperLU or as a band."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import SuperLU, splu

from .._common import Array, Matrix
from .._memory import most_entries
from .border import LONG_ROW, Bordered
from .gram import within_pattern
from .jacobian import Solve

# --- Factorisations of a symmetric matrix with any pattern, without pivoting, in one fixed order.

HUB = 10  # a variable coupled to this many times the median number is eliminated last


def lu_factors(matrix: Matrix, ordering: str) -> SuperLU | None:
    """SuperLU without pivoting, or None if a pivot was exactly zero."""
    try:
        return splu(matrix, ordering, 0.0, relax=1, panel_size=2, options={"SymmetricMode": True})
    except RuntimeError:
        return None


def factor_graph(pattern: Matrix) -> SuperLU:
    """The factors, in a minimum-degree order, of some matrix with this symmetric CSR pattern."""
    graph = sparse.csc_matrix((-np.ones(pattern.nnz), pattern.indices, pattern.indptr))
    graph = sparse.csc_matrix(graph + sparse.diags_array(np.diff(graph.indptr) + 1.0))
    factors = lu_factors(graph, "MMD_AT_PLUS_A")
    assert factors is not None  # the diagonal dominates
    return factors


def _hubs_last(pattern: Matrix) -> Array | None:
    """An order for a pattern that has hubs, over which minimum degree would take quadratic time.

    Putting one last may fill its whole column. That suits it if it is tied to most other hubs
    anyway, or if it is so long that ordering it would take more.
    """
    lengths = np.diff(pattern.indptr)
    hubs = np.flatnonzero(lengths > max(LONG_ROW, HUB * np.median(lengths)))
    if hubs.size:
        is_tied = 2 * np.diff(pattern[hubs][:, hubs].indptr) > hubs.size
        hubs = hubs[is_tied | (lengths[hubs] > np.sqrt(lengths.size * hubs.size))]
    if not hubs.size:
        return None
    rest = np.delete(np.arange(lengths.size), hubs)
    return np.append(rest[np.argsort(factor_graph(pattern[rest][:, rest]).perm_c)], hubs)


class FixedPattern:
    """Factors matrices within one pattern, which is sorted and has a full diagonal.

    SuperLU works in the given order, or else finds one by minimum degree when it first factors.
    """

    def __init__(self, pattern: Matrix, order: Array | None) -> None:
        order = _hubs_last(pattern) if order is None else order
        self._pattern, self._is_ordered = pattern, order is not None
        self._found: Array | None = None  # by the first factorisation, and adopted by the second
        self._adopt(order)

    def _adopt(self, order: Array | None) -> None:
        pattern, n = self._pattern, self._pattern.shape[0]
        self._place = np.arange(n) if order is None else np.argsort(order)
        places = np.arange(1.0, pattern.nnz + 1), pattern.indices, pattern.indptr
        arranged = sparse.csr_array(places, pattern.shape)
        if order is not None:  # transposing leaves each column sorted
            arranged = arranged[order].tocsc()[:, order]
        self._indices, self._indptr = arranged.indices, arranged.indptr
        self._sources = arranged.data.astype(int) - 1
        self._columns = np.repeat(np.arange(n), np.diff(arranged.indptr))
        self._diagonal = np.flatnonzero(self._indices == self._columns)

    def arrange(self, matrix: Matrix) -> Array:
        """The entries of a symmetric CSR matrix, at their places in the pattern."""
        return within_pattern(self._pattern, matrix)

    def solver(self, data: Array, diagonal: Array, free: Array | None) -> Solve | None:
        """For the arranged `data` on the indices `free`, with this diagonal. None if singular."""
        if self._found is not None:
            self._adopt(self._found)
            self._found, self._is_ordered = None, True
        n, place, data = self._place.size, self._place, data[self._sources]
        places = place if free is None else place[free]
        is_free, entries = np.zeros(n, dtype=bool), np.ones(n)
        is_free[places], entries[places] = True, diagonal
        if free is not None:
            data *= is_free[self._indices] & is_free[self._columns]
        data[self._diagonal] = entries
        is_thinned = free is not None and self._is_ordered  # an order must suit all entries
        matrix = sparse.csc_matrix((data, self._indices, self._indptr), (n, n), copy=is_thinned)
        if is_thinned:
            matrix.eliminate_zeros()
        factors = lu_factors(matrix, "NATURAL" if self._is_ordered else "MMD_AT_PLUS_A")
        if factors is None:
            return None
        if not self._is_ordered:
            self._found = np.argsort(factors.perm_c)

        def solve(b: Array) -> Array:
            whole = np.zeros((n, *b.shape[1:]))
            whole[places] = b
            return factors.solve(whole)[places]

        return solve


# --- Factoring a sparse quasi-definite matrix: a band, or else any pattern, with its hubs as a
# border.
# Such a matrix is positive definite on some unknowns and negative definite on the others, so that
# it can be factored in any order (Vanderbei 1995).

WIDEST_BAND = 20  # beyond this half-width SuperLU is faster than a band that pivots
HUB_FRACTION = 0.1  # an unknown that is tied to this fraction of all others joins the border

# From an addition to the diagonal and the unknowns that are kept, a solver, or None if singular
Factorize: TypeAlias = Callable[[Array, Array], Solve | None]


class Band:
    """LAPACK's band LU. It pivots, and so needs hardly any regularisation."""

    def __init__(self, pattern: Matrix, order: Array) -> None:
        self._pattern, self._place = pattern, np.argsort(order)
        places = self._place[pattern.indices]
        offsets = self._place.repeat(np.diff(pattern.indptr)) - places
        self.width = int(offsets.max())
        places *= 3 * self.width + 1
        places += 2 * self.width + offsets
        self._places = places.astype(np.min_scalar_type(places.max()))

    def arrange(self, matrix: Matrix) -> Array:
        return matrix.data

    def solver(self, data: Array, diagonal: Array, free: Array | None) -> Solve | None:
        """As `FixedPattern.solver`."""
        n, width, pattern = self._place.size, self.width, self._pattern
        places = self._place if free is None else self._place[free]
        band = np.zeros((n, 3 * width + 1))
        if free is not None:
            is_free = np.zeros(n, dtype=bool)
            is_free[free] = True
            data = data * (is_free.repeat(np.diff(pattern.indptr)) & is_free[pattern.indices])
        band.reshape(-1)[self._places] = data
        band[:, 2 * width] = 1.0
        band[places, 2 * width] = diagonal
        if width == 1 and n > 2:  # the tridiagonal routines avoid some BLAS calls for each row
            *factors, failed = lapack.dgttrf(band[:-1, 3], band[:, 2], band[1:, 1])
            substitute = partial(lapack.dgttrs, *factors)
        else:
            lu, pivots, failed = lapack.dgbtrf(band.T, width, width, overwrite_ab=1)
            substitute = partial(lapack.dgbtrs, lu, width, width, ipiv=pivots)

        def solve(b: Array) -> Array:
            whole = np.zeros((n, *b.shape[1:]), order="F")
            whole[places] = b
            return substitute(whole, overwrite_b=1)[0][places]

        return None if failed else solve


class Analysis:
    """What is worked out once for a pattern, which is sorted and has a full diagonal."""

    def __init__(self, pattern: Matrix) -> None:
        self.pattern = pattern
        is_hub = np.diff(pattern.indptr) > max(LONG_ROW, HUB_FRACTION * pattern.shape[0])
        is_hub &= np.count_nonzero(is_hub) * is_hub.size <= most_entries()
        self._hubs, self._in_body = np.flatnonzero(is_hub), ~is_hub
        body = self._body_of(pattern)
        band = Band(body, reverse_cuthill_mckee(sparse.csr_matrix(body), symmetric_mode=True))
        self.pivots = band.width <= WIDEST_BAND
        self._engine = band if self.pivots else FixedPattern(body, None)

    def _body_of(self, matrix: Matrix) -> Matrix:
        return matrix[self._in_body][:, self._in_body] if self._hubs.size else matrix

    def load(self, matrix: Matrix) -> Factorize:
        """The factorisations of a CSR matrix within the pattern."""
        pattern = self.pattern
        data = within_pattern(pattern, matrix)
        matrix = sparse.csr_array((data, pattern.indices, pattern.indptr), pattern.shape)
        data, own = self._engine.arrange(self._body_of(matrix)), matrix.diagonal()
        dense = matrix[self._hubs].toarray() if self._hubs.size else np.empty(0)

        def factorize(added: Array, kept: Array) -> Solve | None:
            body, hubs, is_free = kept & self._in_body, self._hubs, kept[self._in_body]
            free = None if is_free.all() else np.flatnonzero(is_free)
            inner = self._engine.solver(data, (own + added)[body], free)
            if inner is None or not kept[hubs].any():
                return inner
            rows, hubs = dense[kept[hubs]], hubs[kept[hubs]]
            system = Bordered(inner, rows[:, body], rows[:, hubs] + np.diag(added[hubs]))
            return _joined(system, body[kept])

        return factorize


def _joined(system: Bordered, in_body: Array) -> Solve:
    hubs = np.flatnonzero(~in_body)

    def solve(b: Array) -> Array:
        x = np.empty(b.size)
        x[in_body], x[hubs], _ = system.solve(b[in_body], b[hubs])
        return x

    return solve


class Analyses:
    """Keeps the analysis of a run of matrices. Its pattern grows when one has new entries."""

    def __init__(self) -> None:
        self.last: Analysis | None = None

    def load(self, matrix: Matrix) -> Factorize:
        last = self.last if self.last and self.last.pattern.shape == matrix.shape else None
        if last and np.array_equal(matrix.indices, last.pattern.indices):
            return last.load(matrix)
        pattern = sparse.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr))
        pattern = pattern + last.pattern if last else pattern
        self.last = last if last and pattern.nnz == last.pattern.nnz else Analysis(pattern)
        return self.last.load(matrix)
