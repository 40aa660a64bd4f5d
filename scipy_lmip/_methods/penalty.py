"""The units of nonlinear constraints: what counts as met, and how heavily each is weighted."""

import numpy as np

from .._common import TINY, Array, norm, positive, row_norms, scaled
from .._problem.penalized import Penalized
from .._problem.problem import Linearization

FEASIBLE = 1e-9  # violation, relative to the size of a constraint's terms, that counts as none
TRAVEL = 1e-3  # a variable that ends near zero is sized by this share of the way that it came
NEARBY = 0.3  # sizes met within this relative distance still count, for a gradient may vanish
VANISHED = 1e-6  # and so does this share of the smaller of the first two sizes
# The weight of a constraint's gradient, relative to the residuals' columns. A soft start lets the
# data choose the basin, not the nearest piece of boundary.
FIRST_WEIGHT = 0.3
GROWTH = 5.0
HEAVIEST = 1e9  # a violation that stays when its weight has grown by this factor cannot be removed


class Penalty:
    """Keeps the `sizes` of the constraints' terms, and sets the weights and shifts."""

    def __init__(self, penalized: Penalized, x0: Array, linear: Linearization) -> None:
        self.penalized, self._x0 = penalized, x0
        self._history: list[tuple[Array, Array]] = []
        self.measure(x0)
        norms = linear.jacobian.norms
        typical = np.exp(np.log(norms[norms > 0]).mean()) if norms.any() else 1.0
        self._units = 1 / np.where(norms > 0, norms, typical)
        # A constraint that is flat at the start is sized by its distance from its limits.
        values = penalized.constraint_values(x0)
        distance = np.minimum(abs(values - penalized.lower), abs(values - penalized.upper))
        extent = max(norm(linear.residual), linear.jacobian.weigh(x0)) or 1.0
        self._stiffness = 0.1 * np.where(distance < np.inf, distance, 0.0) / extent
        self._violations = penalized.violations(x0)
        self._boost = np.ones(values.size)
        penalized.weights = self._weights(x0)

    def measure(self, x: Array) -> None:
        reach = abs(x) + TRAVEL * abs(x - self._x0)
        gradients, values = (
            self.penalized.constraint_jacobian(x),
            self.penalized.constraint_values(x),
        )
        self._history.append((x, np.nan_to_num(abs(gradients) @ reach + abs(values))))
        near = [sizes for y, sizes in self._history if norm(y - x) <= NEARBY * norm(x)]
        first = np.min([sizes for _, sizes in self._history[:2]], axis=0)
        self.sizes: Array = np.max([*near, VANISHED * first + TINY], axis=0)

    def is_met(self, x: Array) -> bool:
        return bool((self.penalized.violations(x) <= FEASIBLE * self.sizes).all())

    def errors(self, x: Array) -> Array:
        """Each row's relative distance to feasibility and to complementarity, in one number."""
        return abs(self.penalized.excess(x) - self.penalized.shifts) / self.sizes

    def sides(self, x: Array) -> Array:
        """Which limit each row is at: -1, 0 or 1."""
        lower, upper = self.penalized.lower, self.penalized.upper
        values, near = self.penalized.constraint_values(x), 100 * FEASIBLE * self.sizes
        return np.where((values - lower <= near) | (lower == upper), -1, upper - values <= near)

    def update(self, x: Array, slow: Array) -> bool:
        """Take the new multipliers, and weight the `slow` rows more. False if that is hopeless."""
        before, self._violations = self._violations, self.penalized.violations(x)
        if np.any(slow & (self._boost > HEAVIEST) & (self._violations > 0.5 * before)):
            return False
        penalized, multipliers = self.penalized, self.penalized.multipliers(x)
        self._boost[slow] *= GROWTH
        penalized.weights = self._weights(x)
        penalized.shifts = multipliers / penalized.weights**2
        return True

    def _weights(self, x: Array) -> Array:
        gradients = scaled(self.penalized.constraint_jacobian(x), columns=self._units)
        self._stiffness = np.fmax(self._stiffness, row_norms(gradients))
        return FIRST_WEIGHT * self._boost / positive(self._stiffness)
