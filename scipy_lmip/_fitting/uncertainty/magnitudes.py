"""Leading a model to new orders of magnitude one at a time, for a call cannot be interrupted."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._common import Array

LEAP = 10.0  # beyond the magnitudes at which a variable has been tried
DECADES = 12  # a model that stays fast over so many leaps is let go


class Magnitudes:
    """The least and the largest at which each variable has been tried, from a fit's x on."""

    def __init__(self, origin: Array) -> None:
        self.origin, self.least, self.most = origin, abs(origin), abs(origin)
        self.too_far: set[tuple[Any, float]] = set()  # variables and magnitudes

    def lead_to(self, x: Array, is_slow_at: Callable[[Array], bool]) -> None:
        """Along the line from the fit, which is feasible. Raises if the model turns slow on it."""
        least, most, origin = self.least, self.most, self.origin
        sizes = np.where(x, abs(x), least)
        for _ in range(DECADES):
            nearer = np.clip(sizes, least / LEAP, np.where(most, most * LEAP, np.inf))
            if not (leaps := nearer != sizes).any():
                break
            shares = (np.sign(x) * nearer - origin)[leaps] / (x - origin)[leaps]
            j, y = np.flatnonzero(leaps)[shares.argmin()], origin + shares.min() * (x - origin)
            if (j, nearer[j]) in self.too_far or is_slow_at(y):
                self.too_far.add((j, nearer[j]))
                raise TimeoutError("The model is too slow this far from the fit.")
            least[j], most[j] = min(least[j], nearer[j]), max(most[j], nearer[j])

    def admit(self, x: Array, chosen: Any) -> None:
        """The `chosen` variables may go on from their magnitudes at x."""
        sizes = np.where(chosen & (x != 0), abs(x), self.least)
        self.least, self.most = np.minimum(self.least, sizes), np.maximum(self.most, sizes)
