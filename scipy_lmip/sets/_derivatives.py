"""The generalised derivative V of a projection, which Newton's method needs.

V is symmetric with eigenvalues in [0, 1], so it is kept as a root R with V = R Rᵀ. A derivative
covers a stack of equal blocks, which lie one after another in a flat vector.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from .._common import EPS, Array, Matrix, norm, to_dense
from .._linalg.dense import eigenpairs

SMALL_BLOCK = 40  # up to this size a block's root is written out as a matrix
TABULATED = 1000  # up to this size one projection for each variable is affordable
FINE = 1e-3  # a difference step is at most this fraction of the last Newton step
SHORTEST = 1e-11  # and at least this fraction of the argument, which leaves five digits
CALL = 5e5  # the time of a short call in Python, in flops


class Derivative:
    """V on `count` blocks of `size` variables each."""

    count: int
    size: int
    width: float  # the columns of R; infinite if there is no root
    work: float  # flops of `reduce` for one vector

    def reduce(self, d: Array) -> Array:
        """Rᵀ times each row of d."""
        raise NotImplementedError

    def apply(self, d: Array) -> Array:
        """V d."""
        raise NotImplementedError

    def diagonal(self) -> Array:
        """An estimate of V's diagonal."""
        raise NotImplementedError

    def columns(self, matrix: Matrix) -> Array:
        """matrix @ R, as an array."""
        return self.reduce(to_dense(matrix))

    def columns_work(self, rows: int) -> float:
        """The flops of `columns`."""
        return rows * self.work

    @property
    def is_sparse(self) -> bool:
        """Whether there is a `sparse_root`."""
        return self.size <= SMALL_BLOCK

    def sparse_root(self) -> Matrix:
        """R as a sparse array, perhaps but for a few rank-one terms."""
        roots = self.reduce(np.tile(np.eye(self.size), self.count))
        roots = roots.reshape(self.size, self.count, -1).swapaxes(0, 1)
        places = np.arange(self.count + 1)
        shape = self.count * self.size, self.count * roots.shape[2]
        return sparse.bsr_array((roots, places[:-1], places), shape=shape).tocsr()


class VectorDerivative(Derivative):
    """R = diag(level) + Σ weight u uᵀ in each block, for a few pairs (weight, u)."""

    def __init__(self, level: Array, terms: Sequence[tuple[Array, Array]] = ()) -> None:
        self.level, self.terms = level, terms
        self.count, self.size = level.shape
        # A lone block drops its zero columns, of which a sparse solution has many.
        self._kept = np.flatnonzero(level) if self.count == 1 else None
        self.width = level.size if self._kept is None else self._kept.size
        self.work = 20.0 * self.width * (1 + len(terms))

    def _times(self, d: Array, kept: Array | slice = slice(None)) -> Array:
        blocks = d.reshape(*d.shape[:-1], self.count, d.shape[-1] // self.count)
        product = blocks * self.level[:, kept]
        for weight, vector in self.terms:
            along = np.einsum("...bi,bi->...b", blocks, vector[:, kept])
            product += (along * weight)[..., None] * vector[:, kept]
        return product.reshape(d.shape)

    def reduce(self, d: Array) -> Array:
        return self._times(d)

    def apply(self, d: Array) -> Array:
        return self._times(self._times(d))

    def diagonal(self) -> Array:
        return self.level.ravel() ** 2

    def columns(self, matrix: Matrix) -> Array:
        if self._kept is None or self._kept.size == self.size:
            return self._times(to_dense(matrix))
        return self._times(to_dense(matrix[:, self._kept]), self._kept)

    @property
    def is_sparse(self) -> bool:
        return True

    def sparse_root(self) -> Matrix:
        if self.terms and self.size <= SMALL_BLOCK:
            return super().sparse_root()
        level = self.level.ravel()
        starts = np.concatenate([[0], np.cumsum(level > 0)])
        entries = level[level > 0], np.arange(starts[-1]), starts
        return sparse.csr_array(entries, shape=(level.size, starts[-1]))


class Tabulated(Derivative):
    """R as an array."""

    count = 1

    def __init__(self, root: Array) -> None:
        self.root, self.work = root, 2.0 * root.size
        self.size, self.width = root.shape

    def reduce(self, d: Array) -> Array:
        return d @ self.root

    def apply(self, d: Array) -> Array:
        return self.root @ (d @ self.root)

    def diagonal(self) -> Array:
        return np.einsum("ij,ij->i", self.root, self.root)


class Differenced(Derivative):
    """The derivative of a set that we know only by its projections: y went to `point`."""

    count = 1

    def __init__(
        self, project: Callable[[Array], Array], y: Array, point: Array, pace: float
    ) -> None:
        """`pace` is the length of the last Newton step. Kinks that close must not be blurred."""
        self._project, self._y, self._point = project, y, point
        self.size, self.work = y.size, CALL + 100.0 * y.size
        self.width = y.size if y.size <= TABULATED else math.inf
        # The projection has the rounding of y, but bends on the scale of the point.
        far = norm(y) or 1.0
        balanced = 4 * math.sqrt(EPS * far * max(norm(point), 1e-4 * far))
        self._step = min(balanced, max(FINE * pace, SHORTEST * far))

    @cached_property
    def _root(self) -> Array:
        moved = [self._project(y) for y in self._y + self._step * np.eye(self.size)]
        table = (np.array(moved) - self._point) / self._step
        values, vectors, _ = eigenpairs(0.5 * (table + table.T))
        return vectors * np.sqrt(values.clip(0.0, 1.0))

    def reduce(self, d: Array) -> Array:
        return d @ self._root

    def columns_work(self, rows: int) -> float:
        return self.size * (self.work + (2 * rows + 30 * self.size) * self.size)

    def apply(self, d: Array) -> Array:
        if not 0 < (length := norm(d)) < math.inf:  # the user's projector never gets a NaN
            return d
        fraction = self._step / length
        return (self._project(self._y + fraction * d) - self._point) / fraction

    def diagonal(self) -> Array:
        return np.ones(self.size)
