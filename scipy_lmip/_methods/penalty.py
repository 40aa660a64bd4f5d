"""The weights and shifts of an augmented Lagrangian."""

import numpy as np

from .._common import Array, norm, row_norms, scaled
from .._problem.constraints import Constraints
from .._problem.penalized import Penalized
from .._problem.problem import Linearization, Problem

# The weight of a constraint's gradient, relative to the residuals' columns. A soft start lets the
# data choose the basin, not the nearest piece of boundary.
FIRST_WEIGHT = 0.3
GROWTH = 5.0
HEAVIEST = 1e9  # a violation that stays when its weight has grown by this factor cannot be removed
FLAT = 1e-140  # a row that is less stiff counts as flat, or its squared weight would overflow


class Penalty:
    """Sets the weights and shifts of `penalized`."""

    def __init__(
        self, own: Problem, constraints: Constraints, x0: Array, linear: Linearization
    ) -> None:
        self.constraints, norms = constraints, linear.jacobian.norms
        typical = np.exp(np.log(norms[norms > 0]).mean()) if norms.any() else 1.0
        self._units = 1 / np.where(norms > 0, norms, typical)
        # A constraint that is flat at the start is sized by its distance from its limits.
        values = constraints.values(x0)
        distance = np.minimum(abs(values - constraints.lower), abs(values - constraints.upper))
        extent = max(norm(linear.residual), linear.jacobian.weigh(x0)) or 1.0
        self._stiffness = 0.1 * np.where(distance < np.inf, distance, 0.0) / extent
        self._violations = constraints.violations(x0)
        self._boost = np.ones(values.size)
        self.penalized = Penalized(own, constraints, self._weights(x0), np.zeros(values.size))

    def errors(self, x: Array) -> Array:
        """Each row's relative distance to feasibility and to complementarity, in one number."""
        return abs(self.penalized.excess(x) - self.penalized.shifts) / self.constraints.sizes

    def update(self, x: Array, slow: Array) -> bool:
        """Take the new multipliers, and weight the `slow` rows more.

        False if a row is still violated under the heaviest weight.
        """
        before = self._violations
        self._violations = self.constraints.violations(x)
        if np.any(slow & (self._boost > HEAVIEST) & (self._violations > 0.5 * before)):
            return False
        penalized = self.penalized
        multipliers = self.penalized.multipliers(x)
        self._boost[slow] *= GROWTH
        penalized.weights = self._weights(x)
        penalized.shifts = multipliers / penalized.weights**2
        return True

    def _weights(self, x: Array) -> Array:
        gradients = scaled(self.constraints.jacobian(x), columns=self._units)
        self._stiffness = np.fmax(self._stiffness, row_norms(gradients))
        return FIRST_WEIGHT * self._boost / np.where(self._stiffness > FLAT, self._stiffness, 1.0)
