"""Cones in the interior-point method, by Nesterov and Todd's scaling (1997).

For a slack s and a multiplier z there is one symmetric W with W z = W⁻¹ s. That point is λ, and in
its terms a cone is handled as an inequality is. In W's basis the rows of a cone are independent.
"""

import numpy as np

from ..._common import Array
from ..._linalg.cones import Cone, resolve, spread


class Scaling:
    """W is basis @ diag(root) @ basisᵀ. Moves are scaled: W⁻¹ ds, and then W dz."""

    def __init__(self, cone: Cone, slack: Array, z: Array) -> None:
        self.cone = cone
        values, basis = cone.decompose(slack)
        half = basis * cone.means(values)[:, None] @ basis.swapaxes(1, 2)
        squares, basis = cone.decompose(spread(half, z))
        values, self.basis = cone.decompose(spread(half, cone.compose(squares**-0.5, basis)))
        self.root = cone.means(values)
        self.point = self.times(z)
        values, self._own_basis = cone.decompose(self.point)
        self._means, self._sums = cone.means(values), cone.sums(values)
        self.aim = -self.point  # the sum of the two moves; this one would close the gap

    def times(self, v: Array) -> Array:
        """W v."""
        return spread(self.basis, self.root * resolve(self.basis, v))

    def take(self, change: Array) -> None:
        """Note the moves, given the change of the rows' multipliers in W's basis."""
        dual = -spread(self.basis, self.root * change.reshape(self.root.shape))
        self.moves = np.array([self.aim - dual, dual])

    def falls(self) -> Array:
        """For each move, the inverse of the share at which the first block meets the boundary."""
        relative = spread(self._own_basis, resolve(self._own_basis, self.moves) / self._means)
        return -self.cone.eigenvalues(relative).min(axis=(1, 2))

    def gap_after(self, share: float) -> float:
        return float(np.vdot(*(self.point + share * self.moves)))

    def correct(self, centre: float) -> None:
        """Aim at this product of slack and multiplier, allowing for that of the last moves."""
        wanted = centre * self.cone.identity - self.cone.multiply(*self.moves)
        quotient = spread(self._own_basis, 2 * resolve(self._own_basis, wanted) / self._sums)
        self.aim = quotient - self.point
