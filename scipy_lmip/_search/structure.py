"""Which parameters are linear, and which belong to one additive term, by second differences."""

import numpy as np

from .._common import Array
from .landscape import Landscape

STRIDE = 0.1  # of a probe, as a fraction of the parameter
BENT = 1e-4  # a second difference above this fraction of the first ones is no zero
ROUNDING = 100.0  # times the precision of the values; and a change must be as far above that
MOST_PARAMETERS = 100  # the probes grow with their square, so more are taken to be all nonlinear


class Structure:
    """What all probes so far have shown. `mixed[i, j]`: the second derivative is not zero.

    The residuals are affine in the `linear` parameters together. Each of the `terms` lists a
    nonlinear parameter with all that it is mixed with.
    """

    def __init__(self, landscape: Landscape) -> None:
        self.landscape, self.is_free = landscape, landscape.lb < landscape.ub
        n = self.is_free.size
        self.mixed = np.zeros((n, n) if n <= MOST_PARAMETERS else (0, 0), dtype=bool)
        self._responds = np.zeros(n, dtype=bool)
        self.linear, self.nonlinear = np.empty(0, dtype=int), np.flatnonzero(self.is_free)
        self.terms: list[Array] = []

    @property
    def idle(self) -> Array:
        """The parameters that have had no effect yet, as those of a peak far from the data."""
        is_idle = self.is_free & ~self._responds & ~self.landscape.is_tied
        return np.flatnonzero(is_idle & bool(self.mixed.size))

    def are_linear(self, chosen: Array) -> bool:
        """Whether no probe has shown otherwise, of these parameters together."""
        return bool(self.mixed.size) and not self.mixed[np.ix_(chosen, chosen)].any()

    def probe(self, x: Array, stride: float = STRIDE) -> None:
        landscape, n = self.landscape, x.size
        if not self.mixed.size or not landscape.affordable(1, n * n):
            return
        steps = np.diag(
            steps_within(x, stride * np.where(x, abs(x), 1.0), landscape.lb, landscape.ub)
        )
        values = landscape.residuals(landscape.if_feasible(np.vstack([x, x + steps])))
        floor = ROUNDING * landscape.function.precision
        floor *= abs(values).max(axis=1) + abs(values[0]).max() + landscape.function.size
        changes = values[1:] - values[0]
        first = abs(changes).max(axis=1)
        for i in np.flatnonzero(first > floor[1:]):
            both = landscape.residuals(landscape.if_feasible(x + steps[i] + steps[i:]))
            second = abs(both - values[1 + i] - changes[i:]).max(axis=1)
            least = np.maximum(
                BENT * np.minimum(first[i], first[i:]), floor[1 + i] + floor[1 + i :]
            )
            self.mixed[i, i:] |= second > least
            self._responds[i] |= np.isfinite(second[0]) and first[i] > ROUNDING * floor[1 + i]
        self.mixed |= self.mixed.T
        self._conclude()
        if not self._is_affine_at(x):
            self.mixed[self.linear, self.linear] = True
            self._conclude()

    def _is_affine_at(self, x: Array) -> bool:
        """Whether the linear parameters, each moved from zero by itself, add up to x."""
        landscape, linear, origin = self.landscape, self.linear, x.copy()
        origin[linear] = np.clip(0.0, landscape.lb, landscape.ub)[linear]
        singly = np.where(np.arange(x.size) == linear[:, None], x, origin)
        values = landscape.residuals(np.vstack([x, origin, singly]))
        changes = values - values[1]
        floor = (
            ROUNDING * landscape.function.precision * (abs(values).max() + landscape.function.size)
        )
        return (
            not abs(changes[0] - changes[2:].sum(axis=0)).max() > BENT * abs(changes).max() + floor
        )

    def _conclude(self) -> None:
        """Of two factors of a product only one is linear: the one with the fewer partners."""
        mixed, is_linear = self.mixed, np.zeros(self.is_free.size, dtype=bool)
        may_be = self._responds & ~mixed.diagonal() & ~self.landscape.is_tied
        for k in np.argsort(mixed.sum(axis=1), kind="stable"):
            is_linear[k] = may_be[k] and not mixed[k, is_linear].any()
        # Nonlinear constraints and robust losses have local minima in linear parameters too.
        if self.landscape.violation or (self.landscape.loss and (is_linear == self.is_free).all()):
            is_linear[:] = False
        self.linear, self.nonlinear = map(np.flatnonzero, (is_linear, self.is_free & ~is_linear))
        rows = mixed | np.eye(len(mixed), dtype=bool)
        rows[np.ix_(self.idle, self.idle)] = True
        self.terms = [np.flatnonzero(row) for row in np.unique(rows[self.nonlinear], axis=0)[::-1]]


def steps_within(x: Array, sizes: Array, lb: Array, ub: Array) -> Array:
    """Steps of at most these sizes, of which two stay within the bounds."""
    below, above = x - lb, ub - x
    is_upwards = (above >= 2 * sizes) | (above >= below)
    return np.where(is_upwards, np.minimum(sizes, above / 2.5), -np.minimum(sizes, below / 2.5))
