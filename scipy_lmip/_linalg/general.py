"""Factorisations of a symmetric matrix with any pattern, without pivoting, in one fixed order."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from .._common import Array, Matrix
from .gram import within_pattern
from .jacobian import Solve
from .long_rows import LONG_ROW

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
