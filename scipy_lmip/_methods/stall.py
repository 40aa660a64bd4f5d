"""When constrained Gauss-Newton gives up: it makes no progress, or its multipliers diverge."""

import math

from .._common import Array, norm

PATIENCE = 20  # iterations that may pass without halving the error or taking a tenth off the cost
# Multipliers that grow by this factor in so many iterations in a row, while the steps shrink, are
# on their way to infinity. So they are where gradients vanish or become dependent.
RISE, RISES = 1.3, 8


class StallTest:
    """`idle` counts the iterations since the last progress."""

    def __init__(self) -> None:
        self._error = self._cost = self._size = self._last = math.inf
        self.idle = self._rises = 0

    def record(self, error: float, cost: float, multipliers: Array) -> None:
        """`error` measures the violation and the step together, in the units of the cost."""
        size, self.idle = norm(multipliers), self.idle + 1
        self._rises = self._rises + 1 if size > RISE * self._size and error < self._last else 0
        self._size, self._last = size, error
        if error < self._error / 2 or (cost < 0.9 * self._cost and error < 2 * cost):
            self._error, self._cost, self.idle = min(error, self._error), cost, 0

    @property
    def is_degenerate(self) -> bool:
        return self._rises >= RISES

    @property
    def has_failed(self) -> bool:
        return self.is_degenerate or self.idle > PATIENCE
