"""Refinement over a set known by its linear minimiser: conditional gradient on the model itself."""

import numpy as np

from ..._region.custom import HullOracle
from ..conditional_gradient import LinearMap
from .base import Search


class ConditionalRefiner:
    """The conditional-gradient gap bounds the decrease that is still on offer."""

    def __init__(self, oracle: HullOracle) -> None:
        self.oracle = oracle

    def refine(self, search: Search) -> bool:
        model, hull = search.model, self.oracle.hull
        assert hull is not None
        m, root = model.residual.size, np.sqrt(search.mu) * model.scale
        start = 0.5 * model.residual.dot(model.residual)
        share = search.accuracy.theta**2

        matrix = LinearMap(model.jacobian.dot, model.jacobian.tdot)
        residual = model.residual
        if search.mu:
            residual = np.concatenate([residual, np.zeros(model.x.size)])
            matrix = LinearMap(
                lambda d: np.concatenate([model.jacobian.dot(d), root * d]),
                lambda r: model.jacobian.tdot(r[:m]) + root * r[m:],
            )

        def enough(value: float, gap: float) -> bool:
            gained = start - value
            return min(gap, value) <= share * gained or gained >= search.accuracy.enough

        self.oracle.count += 1
        point, _ = hull.minimize(matrix, model.x, residual, enough)
        search.consider(point)
        return hull.finished
