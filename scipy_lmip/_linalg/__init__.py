"""Damped linear solves for each kind of Jacobian, and leading eigenpairs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import issparse

from .._common import EPS, Array, Matrix
from .._memory import most_entries
from .dense import DenseJacobian
from .iterative import LsmrJacobian, OperatorJacobian
from .jacobian import Jacobian
from .sparse import CompactJacobian, SparseJacobian
from .sparse_normal import Strategy

SMALL_SPARSE = 40_000  # up to this many entries dense algebra beats the overhead of sparse objects
SMALL_OPERATOR = 32  # up to this many columns, tabulating costs less than one iterative solve
MOSTLY_EMPTY = 20  # columns per stored entry at which passes over all columns dominate


@dataclass
class LinearAlgebra:
    """The linear solver that the user asked for, and what it learns during one solve."""

    tr_solver: str | None = None
    lsmr_options: dict[str, Any] | None = None
    unused: Callable[[], Matrix] | None = None  # rows that span the antisymmetric directions
    strategy: Strategy | None = None

    def wrap(self, matrix: Matrix, resolution: float = EPS) -> Jacobian:
        """Pair a Jacobian with its solver. `resolution` is its relative error."""
        jacobian = self._by_kind(matrix)
        if self.strategy:
            self.strategy.resolution = resolution
        if self.tr_solver == "lsmr":
            return LsmrJacobian(jacobian, self.lsmr_options or {})
        return jacobian

    def _dense(self, matrix: Array) -> DenseJacobian:
        return DenseJacobian(matrix, self.unused() if self.unused else None)

    def _by_kind(self, matrix: Matrix) -> Jacobian:
        if isinstance(matrix, np.ndarray):
            return self._dense(matrix)
        m, n = matrix.shape
        if not issparse(matrix):
            operator = OperatorJacobian(matrix)
            small = (
                n <= SMALL_OPERATOR
                and m * n <= most_entries(SMALL_SPARSE)
                and self.tr_solver is None
            )
            return self._dense(operator.dense()) if small else operator
        if m * n <= most_entries(SMALL_SPARSE):
            return self._dense(matrix.toarray())
        if self.strategy is None:
            self.strategy = Strategy(direct=self.tr_solver == "exact")
        if n > MOSTLY_EMPTY * matrix.nnz:
            return CompactJacobian(matrix, self.strategy)
        return SparseJacobian(matrix, self.strategy)
