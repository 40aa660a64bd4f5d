"""The algebra of the second-order and the semidefinite cone (Faraut and Korányi 1994).

A point has `rank` eigenvalues, and lies in the cone if none is negative. It also has an orthonormal
basis, each of whose vectors belongs to a pair of eigenvalues. Every matrix that a solver needs is
diagonal in that basis. Arrays have a row for each of many equal blocks.
"""

from abc import ABC, abstractmethod
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._common import TINY, Array, Matrix

ROOT_HALF = 0.5**0.5


def spread(basis: Array, coordinates: Array) -> Array:
    """The points with these coordinates, in each block's own basis."""
    return (basis @ coordinates[..., None])[..., 0]


def resolve(basis: Array, points: Array) -> Array:
    """The coordinates of points, in each block's own basis."""
    return (points[..., None, :] @ basis)[..., 0, :]


class Cone(ABC):
    """The first `rank` vectors of a basis belong to one eigenvalue each, and span its point."""

    size: int
    rank: int
    identity: Array
    pairs: tuple[Array, Array]

    @abstractmethod
    def eigenvalues(self, points: Array) -> Array: ...

    @abstractmethod
    def decompose(self, points: Array) -> tuple[Array, Array]:
        """The eigenvalues, and the bases as columns."""

    @abstractmethod
    def multiply(self, a: Array, b: Array) -> Array:
        """The Jordan product."""

    def compose(self, values: Array, basis: Array) -> Array:
        """The points with these eigenvalues."""
        return spread(basis[..., : self.rank], values)

    def project(self, points: Array) -> Array:
        values, basis = self.decompose(points)
        return self.compose(np.maximum(values, 0.0), basis)

    def sums(self, values: Array) -> Array:
        """For each vector of a basis, the sum of its two eigenvalues."""
        return values[..., self.pairs[0]] + values[..., self.pairs[1]]

    def means(self, values: Array) -> Array:
        """And their geometric mean."""
        return np.sqrt(values[..., self.pairs[0]] * values[..., self.pairs[1]])


class SecondOrder(Cone):
    """‖v[1:]‖ <= v[0], for at least two entries."""

    rank = 2

    def __init__(self, size: int) -> None:
        self.size, self.identity = size, np.eye(size)[0] / ROOT_HALF
        self.pairs = 1 * (np.arange(size) == 1), 1 * (np.arange(size) > 0)

    def eigenvalues(self, points: Array) -> Array:
        tails = points[..., 1:]
        lengths = np.sqrt(np.einsum("...i,...i", tails, tails))[..., None]
        return ROOT_HALF * (points[..., :1] + lengths * (-1, 1))

    def decompose(self, points: Array) -> tuple[Array, Array]:
        # Householder's reflection takes the first axis to the tail, and the others across it.
        tails = points[:, 1:]
        sign, normal = np.copysign(1.0, tails[:, :1]), tails.copy()
        normal[:, :1] += sign * (np.sqrt(np.einsum("bi,bi->b", tails, tails))[:, None] + TINY**0.25)
        doubled = 2 * normal / np.einsum("bi,bi->b", normal, normal)[:, None]
        mirror = np.eye(self.size - 1) - normal[:, :, None] * doubled[:, None]
        basis = np.zeros((len(points), self.size, self.size))
        basis[:, 0, :2], basis[:, 1:, 2:] = ROOT_HALF, mirror[:, :, 1:]
        basis[:, 1:, 0] = ROOT_HALF * sign * mirror[:, :, 0]
        basis[:, 1:, 1] = -basis[:, 1:, 0]
        return self.eigenvalues(points), basis

    def multiply(self, a: Array, b: Array) -> Array:
        product = a[:, :1] * b + b[:, :1] * a
        product[:, 0] = np.einsum("bi,bi->b", a, b)
        return ROOT_HALF * product


class Semidefinite(Cone):
    """Hermitian matrices without a negative eigenvalue, by their independent entries.

    `entries` has orthonormal rows, each of which is a flattened Hermitian matrix.
    """

    def __init__(self, order: int, is_complex: bool) -> None:
        own, (rows, columns) = np.arange(order), np.triu_indices(order, 1)
        factors = [ROOT_HALF, 1j * ROOT_HALF] if is_complex else [ROOT_HALF]
        i, j = (np.concatenate([own, *[ends] * len(factors)]) for ends in (rows, columns))
        values = np.repeat([1.0, *factors], [order, *[rows.size] * len(factors)])
        self.size, self.rank, self.pairs, self.identity = i.size, order, (i, j), 1.0 * (i == j)
        self.entries = np.zeros((i.size, order**2), values.dtype)
        self.entries[np.arange(i.size), order * i + j] = values
        self.entries[np.arange(i.size), order * j + i] = values.conj()
        self._reading, self._factors = self.entries.conj().T, values * (1 + (i != j))

    def _matrices(self, points: Array) -> Array:
        return (points @ self.entries).reshape(*points.shape[:-1], self.rank, self.rank)

    def _points(self, matrices: Array) -> Array:
        """Those of the Hermitian parts."""
        return (matrices.reshape(*matrices.shape[:-2], -1) @ self._reading).real

    def eigenvalues(self, points: Array) -> Array:
        return np.linalg.eigvalsh(self._matrices(np.nan_to_num(points)))

    def decompose(self, points: Array) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(self._matrices(np.nan_to_num(points)))
        left, right = (vectors.swapaxes(1, 2)[:, ends] for ends in self.pairs)
        outer = (self._factors[:, None] * left)[..., None] * right.conj()[..., None, :]
        return values, self._points(outer).swapaxes(1, 2)

    def multiply(self, a: Array, b: Array) -> Array:
        return self._points(self._matrices(a) @ self._matrices(b))


second_order, semidefinite = cache(SecondOrder), cache(Semidefinite)


# --- An orthogonal change of coordinates that acts within the blocks of some cones.


class Turn(NamedTuple):
    """For each run of equal blocks, its places in a vector and the blocks' new bases."""

    bases: tuple[tuple[slice, Array], ...] = ()

    def forth(self, v: Array) -> Array:
        v = v.copy() if self.bases else v
        for at, basis in self.bases:
            v[at] = resolve(basis, v[at].reshape(basis.shape[:2])).ravel()
        return v

    def back(self, v: Array) -> Array:
        v = v.copy() if self.bases else v
        for at, basis in self.bases:
            v[at] = spread(basis, v[at].reshape(basis.shape[:2])).ravel()
        return v

    def rows(self, matrix: Matrix, first: int) -> Matrix:
        """`forth` for the columns of a matrix, whose rows stand for the places from `first` on."""
        if isinstance(matrix, np.ndarray):
            matrix = matrix.copy()
            for at, basis in self.bases:
                blocks = matrix[at.start - first : at.stop - first]
                turned = basis.swapaxes(1, 2) @ blocks.reshape(*basis.shape[:2], -1)
                blocks[:] = turned.reshape(blocks.shape)
            return matrix
        k = matrix.shape[0]
        lengths, starts = np.ones(k, dtype=int), np.arange(k)
        for at, basis in self.bases:
            own, size = slice(at.start - first, at.stop - first), basis.shape[1]
            lengths[own], starts[own] = size, starts[own][::size].repeat(size)
        ends = np.append(0, np.cumsum(lengths))
        data = np.ones(ends[-1])
        for at, basis in self.bases:
            data[ends[at.start - first] : ends[at.stop - first]] = basis.swapaxes(1, 2).ravel()
        columns = np.arange(ends[-1]) + (starts - ends[:-1]).repeat(lengths)
        return sparse.csr_array((data, columns, ends), (k, k)) @ matrix
