"""The damped model on a face of a small polyhedron, in a basis of the face's own directions."""

import numpy as np

from ..._common import Array
from ..._linalg.dense import singular_triplets
from ..._linalg.jacobian import RANK_FLOOR
from .dual_active_set import DEPENDENT
from .face import Estimate, Faces


class NullSpaceFace:
    """It solves as a `Face` does, but exactly, however nearly dependent the rows are."""

    def __init__(self, faces: Faces, mu: float, held: Array) -> None:
        model, polyhedron, n = faces.model, faces.polyhedron, faces.polyhedron.n
        self._free, self._active = np.flatnonzero(~held[:n]), np.flatnonzero(held[n:])
        self._scale, self._lengths = model.scale[self._free], faces.lengths[n + self._active]
        rows = polyhedron.dense_rows[self._active][:, self._free] / self._scale
        left, values, right = np.linalg.svd(rows / self._lengths[:, None])
        rank = np.count_nonzero(values > DEPENDENT)
        self._inverse = (right[:rank].T / values[:rank]) @ left[:, :rank].T
        self._jacobian = model.jacobian.dense()[:, self._free] / self._scale
        self._mu = mu
        self._root = basis = right[rank:]  # its rows are conjugate, and of unit curvature
        if len(basis):
            floor = np.eye(len(basis)) * max(mu, RANK_FLOOR) ** 0.5
            _, values, turn = singular_triplets(np.vstack([self._jacobian @ basis.T, floor]))
            self._root = (turn / values[:, None]) @ basis

    def solve(self, gradient: Array, limits: Array, rough: bool = True) -> Estimate:
        d, multipliers = np.zeros(gradient.size), np.zeros(limits.size)
        gradient = gradient[self._free] / self._scale
        u = self._inverse @ (limits[self._active] / self._lengths)
        u -= (self._root @ (gradient + self._curve(u))) @ self._root
        d[self._free] = u / self._scale
        multipliers[self._active] = -((gradient + self._curve(u)) @ self._inverse) / self._lengths
        return d, multipliers

    def _curve(self, u: Array) -> Array:
        return (self._jacobian @ u) @ self._jacobian + self._mu * u
