"""The estimate S of Σ Fᵢ ∇²Fᵢ, the term of the Hessian that Gauss-Newton leaves out.

It matters only where residuals stay large. Each step shows S along itself, and a symmetric rank-one
update takes that in (Nocedal and Wright, sections 6.2 and 10.3). Unlike other updates it can learn
the negative curvature that S mostly has.
"""

from collections import deque

import numpy as np

from .._common import Array, inner, norm
from .._linalg.model import Model

SECANT_SIZE = 200  # unknowns up to which S is kept as a matrix
MEMORY = 8  # otherwise it is the sum of so many updates
LARGE_RESIDUAL = 0.2  # a step that gains less than this share of the cost (Fletcher and Xu 1987)
MISPREDICTED = 0.1  # share of the Gauss-Newton curvature from which S is worth estimating
CREDIT = 3  # steps that S may predict worse than Gauss-Newton does, if it had predicted better
SKEW = 1e-3  # an update at a smaller cosine than this with its step would be huge


class Secant:
    """S is zero, and `is_known` is false, until a step has shown that it matters."""

    def __init__(self, first: Array | None = None) -> None:
        """A `first` estimate is believed from the start, and is never forgotten."""
        self.matrix, self.is_given, self.is_known = first, first is not None, first is not None
        self._credit = int(self.is_given)
        self.moves: deque[Array] = deque(maxlen=MEMORY)
        self._updates: deque[tuple[Array, float]] = deque(maxlen=MEMORY)

    @property
    def is_useful(self) -> bool:
        """Whether S has lately told more than it has misled."""
        return self._credit > 0

    def dot(self, v: Array) -> Array:
        if self.matrix is not None:
            return self.matrix.dot(v)
        return sum((u * (inner(u, v) / size) for u, size in self._updates), np.zeros(v.size))

    def learn(self, old: Model, new: Model, gained: float, is_weighted: bool = False) -> None:
        """From an accepted step that has gained this share of the cost.

        If a loss has weighted the two Jacobians differently, only the gradients can be compared.
        """
        if gained > LARGE_RESIDUAL and not self.is_given:
            self.matrix, self.is_known, self._credit = None, False, 0
            self.moves.clear()
            return self._updates.clear()
        d = new.x - old.x
        if is_weighted:
            image = new.gradient - old.gradient - new.jacobian.normal_dot(d)
        else:
            image = new.gradient - old.jacobian.tdot(new.residual)
        if not self.is_known:
            self.is_known = abs(inner(image, d)) > MISPREDICTED * norm(old.jacobian.dot(d)) ** 2
            self.matrix = (
                np.zeros((d.size,) * 2) if self.is_known and d.size <= SECANT_SIZE else None
            )
        if self.is_known:
            self.moves.append(d)
            self._update(d, image, old)
        if self.is_given and gained < LARGE_RESIDUAL:
            self._credit = max(self._credit, 1)

    def _update(self, d: Array, image: Array, old: Model) -> None:
        miss = image - self.dot(d)
        is_better = abs(inner(miss, d)) < abs(inner(image, d))
        self._credit = min(self._credit + 1, CREDIT) if is_better else max(self._credit - 1, 0)
        if self.matrix is None and not is_better:
            self._updates.clear()  # without the older ones they are worse than no estimate
            miss = image
        size = inner(miss, d)
        if not abs(size) > SKEW * norm(miss / old.scale) * old.length(d):
            return
        if self.matrix is None:
            self._updates.append((miss, size))
        else:
            self.matrix = self.matrix + miss[:, None] * (miss / size)
