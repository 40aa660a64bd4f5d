"""Between the user's unknown, which may be a matrix, and the solver's flat real vector.

A complex entry takes two places, real part first. The dot product of flat vectors is then the
Frobenius inner product. Symmetric matrices are stored in full, so that no copy is needed.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._common import Array, Matrix, Product


@dataclass
class Layout:
    """The shape of the unknown, and which parts of it are symmetric or Hermitian."""

    shape: tuple[int, ...]
    is_complex: bool = False
    order: int = 0  # n, if the whole unknown is a symmetric n x n matrix
    blocks: list[Array] = field(default_factory=list)  # square index arrays of symmetric parts

    def __post_init__(self) -> None:
        self.entries = math.prod(self.shape)
        self.size = self.entries * (2 if self.is_complex else 1)
        self.is_plain = len(self.shape) == 1 and not self.is_complex

    @property
    def has_symmetry(self) -> bool:
        return bool(self.order or self.blocks)

    @property
    def is_matrix(self) -> bool:
        return bool(self.order) or len(self.shape) == 2

    def view(self, x: Array) -> Array:
        """The flat vector in the user's shape, sharing its memory."""
        if self.is_plain:
            return x
        return (x.view(complex) if self.is_complex else x).reshape(self.shape)

    def flatten(self, value: Array) -> Array:
        """The user's array as a flat real vector. It may share memory."""
        flat = np.ascontiguousarray(value, dtype=complex if self.is_complex else float).reshape(-1)
        return flat.view(float)

    @cached_property
    def _mirrored(self) -> tuple[Array, Array]:
        """`mirror` of every place. It is first needed once all blocks are known."""
        partner = np.arange(self.size)
        if self.order:
            return self.mirror(partner)
        for block in self.blocks:
            partner[block] = block.T
        return partner, np.ones(self.size)

    def mirror(self, places: Array) -> tuple[Array, Array]:
        """Where transposing takes each place of the flat vector, and with which sign."""
        if not self.order:
            return self._mirrored[0][places], np.ones(places.size)
        width = 2 if self.is_complex else 1
        entry, part = np.divmod(places.astype(np.int64), width)
        row, column = np.divmod(entry, self.order)
        return (column * self.order + row) * width + part, 1.0 - 2.0 * part

    def symmetrize(self, x: Array) -> Array:
        """The nearest vector whose matrices are symmetric."""
        if not self.has_symmetry:
            return x
        if self.order:
            matrix = (x.view(complex) if self.is_complex else x).reshape(self.order, -1)
            return self.flatten(0.5 * (matrix + matrix.conj().T))
        return 0.5 * (x + x[self._mirrored[0]])

    def even_out(self, scale: Array) -> Array:
        """Give the entries of each symmetric block one scale, in place."""
        for block in self.blocks:
            scale[block] = scale[block].max()
        return scale

    def coordinates(self) -> Matrix:
        """Sparse columns that span the symmetric directions, one for each independent entry."""
        places = np.arange(self.size)
        partner, sign = self.mirror(places)
        independent = (places < partner) | ((places == partner) & (sign > 0))
        column = np.cumsum(independent) - 1
        used = independent | independent[partner]
        values = np.where(independent, 1.0, sign)[used]
        where = places[used], column[np.minimum(places, partner)][used]
        return sparse.csr_array((values, where), shape=(self.size, column[-1] + 1))

    def antisymmetric(self) -> Matrix:
        """Sparse rows that span the directions which `symmetrize` removes."""
        partner, sign = self._mirrored
        places = np.arange(self.size)
        own = places[(places < partner) | ((places == partner) & (sign < 0))]
        where = np.tile(np.arange(own.size), 2), np.r_[own, partner[own]]
        return sparse.csr_array(
            (np.r_[np.ones(own.size), -sign[own]], where), (own.size, self.size)
        )

    def restrict(self, matrix: Matrix) -> Matrix:
        """The real linear map on symmetric flat vectors that Re(matrix @ X.ravel()) stands for."""
        if not (self.has_symmetry or self.is_complex):
            return matrix
        if isinstance(matrix, LinearOperator):
            return LinearOperator(
                (matrix.shape[0], self.size),
                matvec=lambda d: matrix.matvec(self.view(self.symmetrize(d.ravel())).ravel()).real,
                rmatvec=lambda r: self.symmetrize(self.flatten(matrix.rmatvec(r))),
                dtype=float,
            )
        if self.is_complex and not sparse.issparse(matrix):
            matrix = self.flatten(matrix.conj()).reshape(len(matrix), self.size)
        elif self.is_complex:
            entries = matrix.tocoo()
            where = np.r_[entries.row, entries.row], np.r_[2 * entries.col, 2 * entries.col + 1]
            values = np.r_[entries.data.real, -entries.data.imag]
            matrix = sparse.coo_array((values, where), shape=(matrix.shape[0], self.size))
        return self.symmetrize_rows(matrix)

    def symmetrize_rows(self, matrix: Matrix) -> Matrix:
        """`symmetrize` for each row of a real array or sparse array."""
        if not self.has_symmetry:
            return matrix
        if not sparse.issparse(matrix):
            partner, sign = self._mirrored
            return 0.5 * (matrix + sign * matrix[:, partner])
        entries = matrix.tocoo()
        partner, sign = self.mirror(entries.col)
        where = np.r_[entries.row, entries.row], np.r_[entries.col, partner]
        values = 0.5 * np.r_[entries.data, sign * entries.data]
        return sparse.csr_array((values, where), shape=matrix.shape)

    def symmetric_matrix(self, product: Product) -> Array:
        """The symmetric matrix with this product, within the directions that x can take."""
        images = [self.symmetrize(product(self.symmetrize(unit))) for unit in np.eye(self.size)]
        matrix = np.nan_to_num(images, posinf=0.0, neginf=0.0)
        return 0.5 * (matrix + matrix.T)

    def user_jacobian(self, matrix: Matrix) -> Matrix:
        """A restricted Jacobian in the user's convention, with one column for each entry."""
        if not self.is_complex:
            return matrix
        if not isinstance(matrix, LinearOperator):
            return matrix[:, 0::2] - 1j * matrix[:, 1::2]
        return LinearOperator(
            (matrix.shape[0], self.entries),
            matvec=lambda d: matrix.matvec(self.symmetrize(self.flatten(d))).astype(complex),
            rmatvec=lambda r: matrix.rmatvec(r.real.ravel()).view(complex),
            dtype=complex,
        )
