"""Factorisations of a symmetric matrix with any pattern, without pivoting, in one fixed order."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from .._common import Array, Matrix
from . import compiled
from .gram import within_pattern
from .jacobian import Solve


def lu_factors(matrix: Matrix, ordering: str) -> SuperLU | None:
    """SuperLU without pivoting, or None if a pivot was exactly zero."""
    try:
        return splu(matrix, ordering, 0.0, relax=1, panel_size=4, options={"SymmetricMode": True})
    except RuntimeError:
        return None


class FixedPattern:
    """Factors matrices within one pattern, which is sorted and has a full diagonal.

    SuperLU works in the given order. If `is_compiled`, the extra `fast` does, in its own order.
    """

    def __init__(self, pattern: Matrix, order: Array, is_compiled: bool = False) -> None:
        self.order, self._place = order, np.argsort(order)
        places = np.arange(1.0, pattern.nnz + 1), pattern.indices, pattern.indptr
        # Transposing leaves each column sorted.
        arranged = sparse.csr_array(places, pattern.shape)[self.order].tocsc()[:, self.order]
        self._indices, self._indptr = arranged.indices, arranged.indptr
        self._pattern = pattern
        self._sources = arranged.data.astype(int) - 1
        self._columns = np.repeat(np.arange(self.order.size), np.diff(arranged.indptr))
        self._diagonal = np.flatnonzero(self._indices == self._columns)
        self._compiled = compiled.Factorizer(arranged) if is_compiled else None

    def arrange(self, matrix: Matrix) -> Array:
        """The entries of a symmetric CSR matrix, at their places in the pattern."""
        return within_pattern(self._pattern, matrix)[self._sources]

    def solver(self, data: Array, diagonal: Array, free: Array | None) -> Solve | None:
        """For the arranged `data` on the indices `free`, with this diagonal. None if singular."""
        n = self.order.size
        places = self._place if free is None else self._place[free]
        is_free, entries = np.zeros(n, dtype=bool), np.ones(n)
        is_free[places], entries[places] = True, diagonal
        data = (
            data.copy()
            if free is None
            else data * (is_free[self._indices] & is_free[self._columns])
        )
        data[self._diagonal] = entries
        if self._compiled:
            inner = self._compiled(data)
        else:
            matrix = sparse.csc_matrix((data, self._indices, self._indptr), (n, n))
            factors = lu_factors(matrix, "NATURAL")
            inner = factors and factors.solve

        def solve(b: Array) -> Array:
            whole = np.zeros((n, *b.shape[1:]))
            whole[places] = b
            return inner(whole)[places]  # type: ignore[misc]

        return inner and solve
