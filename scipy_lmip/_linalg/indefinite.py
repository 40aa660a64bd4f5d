"""Factoring a sparse symmetric matrix that need not be definite, by QDLDL or as a band."""

import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeAlias

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._common import Array, Matrix
from .._memory import most_entries
from .border import LONG_ROW, Bordered, by_columns
from .gram import within_pattern
from .jacobian import Solve


class FixedPattern:
    """LDLᵀ without pivoting, of matrices within one pattern that is sorted and has a full diagonal.

    QDLDL orders the pattern once. A factorisation is overwritten by the next, as soon as nothing
    holds its solver any more.
    """

    def __init__(self, pattern: Matrix) -> None:
        columns = np.arange(pattern.shape[0]).repeat(np.diff(pattern.indptr))
        self._pattern, self._upper = pattern, np.flatnonzero(pattern.indices <= columns)
        self._rows, self._columns = pattern.indices[self._upper], columns[self._upper]
        self._starts = np.searchsorted(self._upper, pattern.indptr)
        self._spare: list[qdldl.Solver] = []

    def arrange(self, matrix: Matrix) -> Array:
        """The entries of a symmetric CSR matrix that `solver` needs."""
        return within_pattern(self._pattern, matrix)[self._upper]

    def solver(self, data: Array, diagonal: Array, free: Array | None) -> Solve | None:
        """For the arranged `data` on the indices `free`, with this diagonal. None if singular."""
        n, places = self._pattern.shape[0], slice(None) if free is None else free
        is_free, entries = np.zeros(n, dtype=bool), np.ones(n)
        is_free[places], entries[places] = True, diagonal
        data = data * (is_free[self._rows] & is_free[self._columns])
        data[self._starts[1:] - 1] = entries
        factors = self._factor(sparse.csc_matrix((data, self._rows, self._starts), (n, n)))
        if factors is None:
            return None

        def solve(b: Array) -> Array:
            whole = np.zeros(n)
            whole[places] = b
            return factors.solve(whole)[places]

        weakref.finalize(solve, self._spare.append, factors)
        return by_columns(solve)

    def _factor(self, upper: Matrix) -> qdldl.Solver | None:
        if not self._spare:
            with suppress(RuntimeError, ValueError):  # a pivot was exactly zero
                return qdldl.Solver(upper, upper=True)
            return None
        # `update` ignores a zero pivot. It stops there, and leaves the rest of the old factor.
        (factors := self._spare.pop()).update(upper, upper=True)
        return factors if factors.factors()[1].all() else None


# --- Factoring a sparse quasi-definite matrix, with its hubs as a border.
# Such a matrix is positive definite on some unknowns and negative definite on the others, so that
# it can be factored in any order (Vanderbei 1995).

WIDEST_BAND = 20  # beyond this half-width QDLDL is faster than a band that pivots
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
        self._engine = band if self.pivots else FixedPattern(body)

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
