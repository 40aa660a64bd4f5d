"""The matrix G of the dual: the rows of the quadratic, and then the equalities."""

from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..._common import Array, Matrix
from .lifted import Lifted

PROBES = 4  # products that estimate the norms of an operator's rows
SCATTER = 30  # estimates within this factor of their median are indistinguishable from it


class Rows:
    """G acts on u = (x, slacks) as `matrix` @ x, less the slacks in its last rows."""

    def __init__(self, lifted: Lifted, matrix: Matrix) -> None:
        self.lifted, self.matrix, self._transposed = lifted, matrix, matrix.T
        self.count, self.slacks = matrix.shape[0], lifted.size - lifted.n
        self.is_operator = isinstance(matrix, LinearOperator)
        self.is_dense = isinstance(matrix, np.ndarray)

    def dot(self, u: Array) -> Array:
        """G u."""
        image = self.matrix @ u[: self.lifted.n]
        if self.slacks:
            image[-self.slacks :] -= u[self.lifted.n :]
        return image

    def tdot(self, y: Array) -> Array:
        """Gᵀy."""
        back = self._transposed @ y
        return np.concatenate([back, -y[-self.slacks :]]) if self.slacks else back

    def tying(self, slacks: Array | slice) -> slice:
        """The rows that tie these slacks to x."""
        assert isinstance(slacks, slice)
        shift = self.count - self.lifted.size
        return slice(slacks.start + shift, slacks.stop + shift)

    @cached_property
    def columns(self) -> list[Matrix]:
        """The columns of each piece that lies on x, and then those of the loose variables."""
        lifted = self.lifted
        places = [where for where, _ in lifted.pieces[: lifted.own_pieces]] + [lifted.loose]
        return [self.matrix if isinstance(at, slice) else self.matrix[:, at] for at in places]

    @cached_property
    def _squares(self) -> Matrix:
        return self.matrix**2 if self.is_dense else self.matrix.power(2)

    def weighted_norms(self, weights: Array) -> Array:
        """The diagonal of G diag(weights) Gᵀ. For an operator it only tells kinds of rows apart."""
        own = weights[: self.lifted.n]
        if self.is_operator:
            probes = np.random.default_rng(0).standard_normal((PROBES, own.size)) * np.sqrt(own)
            norms = np.mean([self.matrix.matvec(probe) ** 2 for probe in probes], axis=0)
            typical = np.median(norms)
            norms[(norms < SCATTER * typical) & (SCATTER * norms > typical)] = typical
        else:
            norms = self._squares @ own
        if self.slacks:
            norms[-self.slacks :] += weights[self.lifted.n :]
        return norms
