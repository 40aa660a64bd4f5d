"""Oracles for a stack of equal blocks of matrices, by full decompositions, with their derivatives.

In the basis of the decomposition, the derivative multiplies each entry by a divided difference of
the projected values (Löwner's formula; Qi and Sun 2006).
"""

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, eigh, svd

from .._common import Array, Matrix
from .._linalg.cones import semidefinite
from ._base import LARGEST_CONE, Form, Linearized, Oracle, Rows
from ._derivatives import Derivative
from ._vector import project_simplex, shrink, simplex_level


def adjoint(matrices: Array) -> Array:
    transposed = matrices.swapaxes(-1, -2)
    return transposed.conj() if matrices.dtype.kind == "c" else transposed


def hermitian_part(matrices: Array) -> Array:
    return 0.5 * (matrices + adjoint(matrices))


def eigenpairs(matrices: Array) -> tuple[Array, Array]:
    """The eigenpairs of Hermitian matrices, by a slower and surer driver if the fast one fails."""
    try:
        return np.linalg.eigh(matrices)
    except LinAlgError:
        values, vectors = zip(*(eigh(matrix, driver="ev") for matrix in matrices))
        return np.array(values), np.array(vectors)


def singular_triplets(matrices: Array) -> tuple[Array, ...]:
    """The thin SVDs, likewise."""
    try:
        return np.linalg.svd(matrices, full_matrices=False)
    except LinAlgError:
        parts = zip(*(svd(matrix, False, lapack_driver="gesvd") for matrix in matrices))
        return tuple(map(np.array, parts))


def _flat(matrices: Array) -> Array:
    """(..., blocks, rows, columns) as real vectors."""
    lead = matrices.shape[:-3]
    length = matrices.shape[-3] * matrices.shape[-2] * matrices.shape[-1]
    return np.ascontiguousarray(matrices).reshape(*lead, length).view(float)


def _divided_differences(shifted: Array, columns: int) -> Array:
    """The divided differences of max(·, 0), between all values and the last `columns`."""
    kept, size = np.maximum(shifted, 0.0), abs(shifted)
    spans = size[:, :, None] + size[:, None, -columns:]
    return (kept[:, :, None] + kept[:, None, -columns:]) / np.where(spans > 0, spans, 1.0)


def _level_diagonal(squares: Array, support: Array) -> None:
    """Subtract from the diagonals, in place, their mean over the support: the sum is fixed."""
    diagonal = np.einsum("...ii->...i", squares)
    mean = (diagonal.real * support).sum(axis=-1) / np.maximum(support.sum(axis=-1), 1)
    diagonal -= mean[..., None] * support


class MatrixStack(Oracle):
    """`sizes` has a row with each block's trace or radius, and is None for cones."""

    def __init__(
        self, count: int, shape: tuple[int, int], is_complex: bool, sizes: Array | None
    ) -> None:
        self.blocks, self.shape, self.sizes = count, shape, sizes
        self.dtype = complex if is_complex else float

    def matrices(self, d: Array) -> Array:
        """Flat vectors as (..., blocks, rows, columns)."""
        entries = np.ascontiguousarray(d).view(self.dtype)
        return entries.reshape(*d.shape[:-1], self.blocks, *self.shape)

    def _project(self, y: Array, eps: float) -> Array:
        return self._decompose(y)[0]

    def block(self, k: int) -> Oracle:
        size = None if self.sizes is None else self.sizes[k : k + 1]
        return type(self)(1, self.shape, self.dtype is complex, size)

    def linearize(self, y: Array) -> Linearized:
        self.count += 1
        return self._decompose(y)

    def _decompose(self, y: Array) -> Linearized:
        raise NotImplementedError


class Semidefinite(MatrixStack):
    """Positive semidefinite matrices, of given traces or of any."""

    _unfolded: tuple[Matrix, Matrix] = None, None

    def form(self, size: int) -> Form | None:
        if (size + self.shape[0]) // 2 > LARGEST_CONE:
            return None
        cone = semidefinite(self.shape[0], self.dtype is complex)
        entries = cone.entries.view(float)
        rows = [Rows(entries, 0.0, cone=cone)]
        if self.sizes is not None:
            rows.append(Rows(cone.identity[None] @ entries, self.sizes, self.sizes))
        return Form(rows)

    def unfolded(self, rows: Matrix) -> Matrix:
        """Sparse rows as symmetric matrices: the first row of each, then the second, and so on."""
        if self._unfolded[0] is not rows:
            entries = rows.tocoo()
            count = rows.shape[0]
            order = self.shape[0]
            i, j = np.divmod(entries.col, order)
            where = np.r_[i * count + entries.row, j * count + entries.row], np.r_[j, i]
            halves = np.tile(0.5 * entries.data, 2)
            self._unfolded = rows, sparse.csr_array((halves, where), shape=(order * count, order))
        return self._unfolded[1]

    def _decompose(self, y: Array) -> Linearized:
        values, vectors = eigenpairs(hermitian_part(self.matrices(y)))
        kept = np.maximum(values, 0.0)
        if self.sizes is not None:
            kept = project_simplex(values, self.sizes)
            values = np.where(kept > 0, kept, values - simplex_level(values, self.sizes))
        rank = max(int(kept.any(axis=0).sum()), 1)
        root = vectors[:, :, -rank:] * np.sqrt(kept[:, None, -rank:])
        point = _flat(hermitian_part(root @ adjoint(root)))
        return point, lambda: _SemidefiniteDerivative(self, values, vectors, rank)


class _SemidefiniteDerivative(Derivative):
    """Only the columns of the `rank` largest eigenvalues have weights, so only they are formed."""

    def __init__(self, stack: Semidefinite, shifted: Array, vectors: Array, rank: int) -> None:
        order, parts = stack.shape[0], 2 if stack.dtype is complex else 1
        self.stack, self.vectors, self.rank = stack, vectors, rank
        self.leading = np.ascontiguousarray(vectors[:, :, -rank:])
        self.support = shifted[:, -rank:] > 0
        self.weights = _divided_differences(shifted, rank)
        self.weights[:, :-rank] *= 2  # these entries also stand for their mirror images
        self.count, self.size = stack.blocks, parts * order**2
        self.width = self.count * parts * order * rank
        self.work = self.count * self.size * (4.0 * parts * rank + 60)

    def _rotate(self, d: Array) -> Array:
        rotated = adjoint(self.vectors) @ (hermitian_part(self.stack.matrices(d)) @ self.leading)
        if self.stack.sizes is not None:
            _level_diagonal(rotated[..., -self.rank :, :], self.support)
        return rotated

    def reduce(self, d: Array) -> Array:
        return _flat(self._rotate(d) * np.sqrt(self.weights))

    def columns(self, matrix: Matrix) -> Array:
        if not sparse.issparse(matrix) or self.count > 1 or self.stack.dtype is complex:
            return super().columns(matrix)
        order = len(self.leading[0])
        products = (self.stack.unfolded(matrix) @ self.leading[0]).reshape(order, -1)
        rotated = (self.vectors[0].T @ products).reshape(order, -1, self.rank).swapaxes(0, 1)
        if self.stack.sizes is not None:
            _level_diagonal(rotated[:, -self.rank :], self.support)
        return _flat((rotated * np.sqrt(self.weights))[:, None])

    def apply(self, d: Array) -> Array:
        back = self.vectors @ (self._rotate(d) * self.weights) @ adjoint(self.leading)
        return _flat(hermitian_part(back))

    def diagonal(self) -> Array:
        squares = abs(self.vectors) ** 2
        fractions = hermitian_part(squares @ self.weights @ adjoint(squares[:, :, -self.rank :]))
        return fractions.repeat(self.size // fractions[0].size)


class NuclearBalls(MatrixStack):
    """Matrices whose singular values sum to at most a radius."""

    def tall(self, matrices: Array) -> Array:
        return matrices if self.shape[0] >= self.shape[1] else adjoint(matrices)

    def _decompose(self, y: Array) -> Linearized:
        given = self.tall(self.matrices(y))
        left, values, right = singular_triplets(given)
        kept = shrink(values, self.sizes)
        inside = (kept == values).all(axis=1)
        point = np.where(inside[:, None, None], given, (left * kept[:, None]) @ right)
        return _flat(self.tall(point)), lambda: _NuclearDerivative(self, left, values, right, kept)


class _NuclearDerivative(Derivative):
    """Write D V = U A + a rest. A's Hermitian part, its other part and the rest have weights."""

    def __init__(
        self, stack: NuclearBalls, left: Array, values: Array, right: Array, kept: Array
    ) -> None:
        self.stack, self.left, self.right = stack, left, right
        inside = (kept == values).all(axis=1, keepdims=True)
        values, kept = np.where(inside, 1.0, values), np.where(inside, 1.0, kept)
        level = (values - kept)[:, :1]
        self.support = (kept > 0) & ~inside
        sums = values[:, :, None] + values[:, None]
        self.weights = (
            _divided_differences(np.where(kept > 0, kept, values - level), values.shape[1]),
            (kept[:, :, None] + kept[:, None]) / np.where(sums > 0, sums, 1.0),
            (kept / np.where(values > 0, values, 1.0))[:, None],
        )
        self.count = stack.blocks
        self.size = left[0].size * (2 if stack.dtype is complex else 1)
        self.width = self.count * self.size
        self.work = self.width * (8.0 * values.shape[1] + 150)

    def _weigh(self, d: Array, weights: tuple[Array, ...]) -> Array:
        turned = self.stack.tall(self.stack.matrices(d)) @ adjoint(self.right)
        square = adjoint(self.left) @ turned
        even = hermitian_part(square)
        odd = square - even
        _level_diagonal(even, self.support)
        core = weights[0] * even + weights[1] * odd - weights[2] * square
        return self.left @ core + weights[2] * turned

    def reduce(self, d: Array) -> Array:
        return _flat(self._weigh(d, tuple(map(np.sqrt, self.weights))))

    def apply(self, d: Array) -> Array:
        return _flat(self.stack.tall(self._weigh(d, self.weights) @ self.right))

    def diagonal(self) -> Array:
        return (0.5 * (self.weights[0] + self.weights[1])).mean(axis=(1, 2)).repeat(self.size)
