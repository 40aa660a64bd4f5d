"""Damped linear solves for each kind of Jacobian, and leading eigenpairs."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator

from .._common import EPS, Array, Matrix
from .._memory import most_entries
from .dense import DenseJacobian
from .iterative import LsmrJacobian, OperatorJacobian, tabulate
from .jacobian import Jacobian
from .normal import Strategy
from .sparse import CompactJacobian, SparseJacobian

SMALL_SPARSE = 40_000  # up to this many entries dense algebra beats the overhead of sparse objects
SMALL_OPERATOR = 32  # up to this many columns, tabulating costs less than one iterative solve
SAMPLING = 97  # stride of the entries that are compared first; a prime, to miss any period
MOSTLY_FULL = 0.4  # with this fraction of nonzeros an array is faster, and hardly larger
MOSTLY_EMPTY = 20  # columns per stored entry at which passes over all columns dominate


@dataclass
class LinearAlgebra:
    """The linear solver that the user asked for, and what it learns during one solve."""

    tr_solver: str | None = None
    lsmr_options: dict[str, Any] | None = None
    unused: Callable[[], Matrix] | None = None  # rows that span the antisymmetric directions
    strategy: Strategy | None = None
    tabulates: bool | None = None  # whether operators are written out; None until one was tried
    _last: Callable[[], Jacobian | None] | None = None

    def wrap(self, matrix: Matrix, resolution: float = EPS) -> Jacobian:
        """Pair a Jacobian with its solver. `resolution` is its relative error."""
        jacobian = (
            self._by_kind(matrix) if matrix.shape[1] <= SMALL_OPERATOR else self._reused(matrix)
        )
        jacobian.resolution = resolution
        if self.tr_solver == "lsmr":
            return LsmrJacobian(jacobian, self.lsmr_options or {})
        return jacobian

    def _reused(self, matrix: Matrix) -> Jacobian:
        """A linear F has one Jacobian, whose table, Gram matrix and ordering are then kept."""
        last = self._last and self._last()
        if last is None or not _is_same(
            matrix, last.cheapest.matrix if self.tabulates else last.matrix
        ):
            last = self._by_kind(matrix)
        last = last.cheapest if self.tabulates else last
        self._last = weakref.ref(last)
        return last

    def _dense(self, matrix: Array) -> DenseJacobian:
        return DenseJacobian(matrix, self.unused() if self.unused else None)

    def _tabulated(self, operator: Matrix) -> Jacobian | None:
        table = None if self.tabulates is False else tabulate(operator)
        self.tabulates = table is not None
        return None if table is None else self._by_kind(table)

    def _by_kind(self, matrix: Matrix) -> Jacobian:
        """Choose the solver by the matrix's storage, size and fraction of nonzeros."""
        if isinstance(matrix, np.ndarray):
            return self._dense(matrix)
        m, n = matrix.shape
        if not issparse(matrix):
            if self.tr_solver == "lsmr" or self.tabulates is False:
                return OperatorJacobian(matrix)
            due = self.tabulates or n <= SMALL_OPERATOR
            return (due and self._tabulated(matrix)) or OperatorJacobian(matrix, self._tabulated)
        if m * n <= most_entries(max(SMALL_SPARSE, matrix.nnz / MOSTLY_FULL)):
            return self._dense(matrix.toarray())
        if self.strategy is None:
            self.strategy = Strategy(direct=self.tr_solver == "exact")
        if n > MOSTLY_EMPTY * matrix.nnz:
            return CompactJacobian(matrix, self.strategy)
        return SparseJacobian(matrix, self.strategy)


def _is_same(new: Matrix, old: Matrix) -> bool:
    """Whether a Jacobian equals an earlier matrix. An operator is compared by one product."""
    if new.shape != old.shape or isinstance(old, LinearOperator):
        return False
    if isinstance(new, LinearOperator):
        probe = np.random.default_rng(0).standard_normal(new.shape[1])
        return bool(np.all(abs(new @ probe - old @ probe) <= 8 * EPS * (abs(old) @ abs(probe))))
    if issparse(new) != issparse(old):
        return False
    a, b = (new.data, old.data) if issparse(new) else (new, old)
    # An array that is shared may have been overwritten. A sample settles most other cases at once.
    if np.may_share_memory(a, b) or not np.array_equal(a[::SAMPLING], b[::SAMPLING]):
        return False
    return np.array_equal(a, b) and (
        not issparse(new)
        or (np.array_equal(new.indices, old.indices) and np.array_equal(new.indptr, old.indptr))
    )
