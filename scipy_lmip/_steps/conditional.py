"""Refinement over a set known by its linear minimiser: conditional gradient on the model itself."""

import numpy as np

from .._common import Array
from .._oracles.custom import HullOracle
from .base import Search


class ConditionalRefiner:
    """The conditional-gradient gap bounds the decrease that is still on offer."""

    def __init__(self, oracle: HullOracle) -> None:
        self.oracle = oracle

    def refine(self, search: Search) -> bool:
        model, hull = search.model, self.oracle.hull
        assert hull is not None
        m, root = model.residual.size, np.sqrt(search.mu) * model.scale
        start, share = 0.5 * model.residual.dot(model.residual), search.accuracy.theta**2

        def image(z: Array) -> Array:
            d = z - model.x
            return np.concatenate([model.residual + model.jacobian.dot(d), root * d])

        def enough(value: float, gap: float) -> bool:
            gained = start - value
            return min(gap, value) <= share * gained or gained >= search.accuracy.enough

        self.oracle.count += 1
        point, _ = hull.minimize(image, lambda r: model.jacobian.tdot(r[:m]) + root * r[m:], enough)
        search.consider(point)
        return hull.finished
