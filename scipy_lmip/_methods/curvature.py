"""The term S of the Lagrangian's Hessian that Gauss-Newton leaves out, where it matters.

Each step shows S along itself: it is what the linear functions missed, weighted by the residuals
and the multipliers. Products with the constraints' part cost no call of `fun`. The residuals' part
is estimated by symmetric rank-one updates.
"""

from collections import deque

import numpy as np

from .._common import Array, Product, inner, norm, summed
from .._linalg.model import Model
from .._problem.constraints import Constraints
from .secant import LARGE_RESIDUAL

MATTERS = 0.1  # share of the Gauss-Newton curvature from which S is worth its cost
CHEAP_SIZE = 40  # up to so many unknowns it is always used
FADING = 0.1  # a step may miss the direction in which S is large, so that is forgotten slowly
MEMORY = 8
SKEW = 1e-3  # an update at a smaller cosine than this with its step would be huge


class Curvature:
    """Estimates S, and decides when it matters.

    `stiffness` is the damping that stands for a positive S, where S itself cannot be used.
    """

    def __init__(self, constraints: Constraints, n: int) -> None:
        self.constraints, self.stiffness = constraints, 0.0
        self._updates: deque[tuple[Array, float]] = deque(maxlen=MEMORY)
        self._is_cheap = self._rows_matter = n <= CHEAP_SIZE
        self._residuals_matter = False

    def observe(self, model: Model, d: Array, error: Array, multipliers: Array) -> None:
        """Learn from the error of the linearised constraints over an accepted step."""
        plain = norm(model.jacobian.dot(d)) ** 2
        bend = 2 * inner(multipliers, error)
        matters = abs(bend) > MATTERS * plain
        self._rows_matter = matters or self._is_cheap
        seen = bend / model.length(d) ** 2 if matters and d.any() else 0.0
        self.stiffness = max(seen, FADING * self.stiffness)

    def update(self, old: Model, new: Model) -> None:
        """Learn from the change of the Jacobian over an accepted step."""
        d, change = new.x - old.x, new.gradient - old.jacobian.tdot(new.residual)
        miss = change - self._estimate(d)
        true, missed = inner(change, d), inner(miss, d)
        stays_large = norm(new.residual) ** 2 > (1 - LARGE_RESIDUAL) * norm(old.residual) ** 2
        matters = self._is_cheap or abs(true) > MATTERS * norm(old.jacobian.dot(d)) ** 2
        self._residuals_matter = stays_large and matters and abs(missed) < abs(true)
        if abs(missed) > abs(true):  # worse than no estimate
            self._updates.clear()
            miss, missed = change, true
        if abs(missed) > SKEW * norm(miss / old.scale) * old.length(d):
            self._updates.append((miss, missed))

    def _estimate(self, v: Array) -> Array:
        return sum((u * (inner(u, v) / size) for u, size in self._updates), np.zeros(v.size))

    def product(self, x: Array, multipliers: Array) -> Product | None:
        """The product with S, or None if it has not been seen to matter."""
        terms: list[Product] = [self._estimate] if self._residuals_matter else []
        if (self._rows_matter or terms) and multipliers.any():
            terms.append(self.constraints.hessian(x, multipliers))
        return summed(terms) if terms else None
