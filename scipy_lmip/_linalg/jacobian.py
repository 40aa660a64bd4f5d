"""What the steps need from a Jacobian, whatever its storage."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import issparse
from scipy.sparse.csgraph import connected_components

from .._common import EPS, FEW, Array, Matrix, Scale, all_nonzero, norm

# Damping, relative to a squared column norm, that stands in for zero when J is rank deficient.
# Rounding then moves the step along the null space by only EPS / RANK_FLOOR of the residual.
RANK_FLOOR = 1e-13
# Stands in for zero where the damping is divided by. It is below the square of any singular
# value that float64 can resolve.
VANISHING = 1e-32

Solve = Callable[[Array], Array]


class Factor(NamedTuple):
    """A factored matrix H = JᵀJ + diag(damping), on the free variables.

    `solve(b)` is H⁻¹b. `fit(r)` is H⁻¹Jᵀr, offered where it is the more accurate.
    """

    solve: Solve
    fit: Solve | None = None
    takes_columns: bool = False  # whether `solve` takes a matrix of right sides


class Jacobian(ABC):
    """An m x n Jacobian J together with the solver that suits it."""

    matrix: Matrix
    norms: Array  # of the columns
    gram: Array | None = None  # JᵀJ, if it is kept as an array
    accurate = True  # False when the last iterative solve missed its tolerance
    resolution = EPS  # the relative error of its entries
    direct = True  # False when solves are iterative, so that each of them is expensive

    def dot(self, d: Array) -> Array:
        """J d."""
        return self.matrix @ d

    def tdot(self, r: Array) -> Array:
        """Jᵀr."""
        return self.matrix.T @ r

    def normal_dot(self, d: Array) -> Array:
        """JᵀJ d."""
        return self.tdot(self.dot(d))

    def descend(self, x: Array, r: Array, lengths: Scale) -> None:
        """Subtract lengths * Jᵀr from x, in place."""
        x -= lengths * self.tdot(r)

    @property
    def is_full(self) -> bool:
        """Whether no column is zero."""
        return all_nonzero(self.norms)

    @property
    def is_finite(self) -> bool:
        return norm(self.norms) < math.inf

    def scaled_norm(self, x: Array) -> float:
        """The size of the terms of J x."""
        return norm(self.norms * x)

    def column_counts(self) -> tuple[Array, Array] | None:
        """The rows that each column touches, and the most of any column that shares one with it.

        None if J has no zeros, or its entries are not to be had.
        """
        matrix = self.matrix
        if isinstance(matrix, np.ndarray) and not matrix.all():
            touches = matrix != 0
            counts = touches.sum(axis=0, dtype=np.int32)
            return counts, (touches * (touches * counts).max(axis=1)[:, None]).max(axis=0)
        if not (issparse(matrix) and matrix.nnz):
            return None
        counts, lengths = np.bincount(matrix.indices, None, matrix.shape[1]), np.diff(matrix.indptr)
        by_row = np.maximum.reduceat(counts[matrix.indices], matrix.indptr[:-1][lengths > 0])
        most = np.zeros_like(counts)
        np.maximum.at(most, matrix.indices, by_row.repeat(lengths[lengths > 0]))
        return counts, most

    def row_scales(self, sizes: Array) -> Array:
        """The size of the terms in each row of J x, given the size of each variable."""
        return abs(self.matrix) @ sizes

    @property
    def unrestricted(self) -> "Jacobian":
        """This Jacobian without the limits that the user set on its solver."""
        return self

    @property
    def is_matrix_free(self) -> bool:
        """Whether only products with J are to be had, and the user has chosen no solver."""
        return False

    @property
    def cheapest(self) -> "Jacobian":
        """This Jacobian in the form that is by now the cheapest to work with."""
        return self

    def holds_on(self, earlier: "Jacobian", columns: Array) -> Array:
        """Whether each of these columns has an entry that is still about as large as it was.

        Only a sparse Jacobian answers yes. Its rows are of different kinds, and one kind may still
        depend on a variable when another no longer does.
        """
        return np.zeros(columns.size, dtype=bool)

    def sparse_gram(self, longest: int) -> Matrix | None:
        """JᵀJ as a sparse array, if J is one and none of its rows has more entries than this."""
        return None

    def largest_norm(self) -> float:
        """The largest column norm."""
        return float(self.norms.max())

    @abstractmethod
    def dense(self) -> Array:
        """J as an array. Callers make sure that it is small."""

    @abstractmethod
    def widened(self, n: int) -> "Jacobian":
        """J with columns of zeros added, up to n."""

    @abstractmethod
    def factor(self, damping: Scale, free: Array | None = None) -> Factor:
        """Factor JᵀJ + diag(damping) on the indices `free`, to which `damping` is restricted."""


def wide_factor(dot: Solve, tdot: Solve, inner: Solve, damping: Array) -> Factor:
    """A factor of JᵀJ + Λ, given `inner`, which solves with the m x m matrix J Λ⁻¹ Jᵀ + I."""

    def fit(r: Array) -> Array:
        return tdot(inner(r)) / damping

    def solve(b: Array) -> Array:
        plain = b / damping
        return plain - fit(dot(plain))

    return Factor(solve, fit)


# --- The parts of a problem: groups of variables that share no residual with the others.

SEARCHED = 2e5  # entries of a sparse Jacobian up to which its parts are looked for


def find_parts(jacobian: Jacobian) -> list[tuple[Array, Array]]:
    """Masks of the rows and the variables of each part that is cheap to find.

    A single variable makes no part, and neither does the whole.
    """
    gram, matrix, is_nonzero = jacobian.gram, jacobian.matrix, jacobian.norms > 0
    if is_sparse := issparse(matrix) and matrix.nnz <= SEARCHED:
        gram = jacobian.sparse_gram(FEW)
    if gram is None or (not is_sparse and gram.all()):
        return []
    labels = connected_components(gram != 0, directed=False)[1]
    largest = np.bincount(labels, is_nonzero).argmax()
    labels[~is_nonzero] = largest  # where they are the most likely to belong
    sizes = np.bincount(labels)
    chosen = np.flatnonzero(sizes > 1)
    # Each part costs some passes in every step, which would outweigh a sparse factorisation.
    if sizes[largest] in (1, labels.size) or (is_sparse and chosen.size > FEW):
        return []
    (rows, columns), of_row = matrix.nonzero(), np.full(matrix.shape[0], -1)
    of_row[rows] = labels[columns]
    if (of_row[rows] != labels[columns]).any():
        return []  # the columns are only orthogonal
    return [(of_row == k, labels == k) for k in chosen]
