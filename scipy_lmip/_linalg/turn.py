"""An orthogonal change of coordinates that acts within the blocks of some cones."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._common import Array, Matrix
from .cones import resolve, spread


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
