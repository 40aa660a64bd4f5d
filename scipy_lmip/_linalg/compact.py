"""Sparse Jacobians whose columns are mostly empty."""

import numpy as np
from scipy import sparse

from .._common import Array, Matrix, Scale
from .jacobian import VANISHING, Factor, Jacobian
from .sparse import SparseJacobian
from .sparse_normal import Strategy


class CompactJacobian(Jacobian):
    """A sparse J whose columns are mostly empty, as when a few entries of a matrix are observed.

    Work is done on the occupied columns alone.
    """

    def __init__(self, matrix: Matrix, strategy: Strategy) -> None:
        self.matrix = matrix
        self.support, indices = np.unique(matrix.indices, return_inverse=True)
        shape = (matrix.shape[0], max(self.support.size, 1))
        if not self.support.size:
            self.support = np.zeros(1, dtype=int)
        self.occupied = SparseJacobian(
            sparse.csr_array((matrix.data, indices, matrix.indptr), shape=shape), strategy
        )
        self.norms = self._spread(self.occupied.norms)

    def _spread(self, values: Array) -> Array:
        full = np.zeros(self.matrix.shape[1])
        full[self.support] = values
        return full

    def _restrict(self, values: Scale) -> Scale:
        return values[self.support] if np.ndim(values) else values

    def tdot(self, r: Array) -> Array:
        return self._spread(self.occupied.tdot(r))

    def descend(self, x: Array, r: Array, lengths: Scale) -> None:
        x[self.support] -= self._restrict(lengths) * self.occupied.tdot(r)

    @property
    def is_full(self) -> bool:
        return False

    @property
    def is_finite(self) -> bool:
        return self.occupied.is_finite

    def weigh(self, x: Array) -> float:
        return self.occupied.weigh(x[self.support])

    def largest_norm(self) -> float:
        return self.occupied.largest_norm()

    def dense(self) -> Array:
        return self.matrix.toarray()

    def widened(self, n: int) -> Jacobian:
        return SparseJacobian(self.matrix).widened(n)

    def factor(self, damping: Scale, free: Array | None = None) -> Factor:
        self.occupied.resolution = self.resolution
        if free is not None:
            return SparseJacobian(self.matrix, self.occupied.strategy).factor(damping, free)
        part = self.occupied.factor(self._restrict(damping))

        def solve(b: Array) -> Array:
            d = b / np.maximum(damping, VANISHING)
            d[self.support] = part.solve(b[self.support])
            return d

        def fit(r: Array) -> Array:
            return self._spread(part.fit(r) if part.fit else part.solve(self.occupied.tdot(r)))

        return Factor(solve, fit)
