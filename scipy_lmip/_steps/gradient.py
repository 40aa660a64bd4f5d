"""Refinement by accelerated projected gradient on the model, for many unknowns.

It needs only products with J and eps-projections. The step length follows the curvature met along
the moves, which on a set of low-rank matrices is far below the largest curvature of the model.
"""

import math

import numpy as np

from .._common import EPS, Array, Scale, norm
from ..sets._region import Region
from .base import Search

ITERATIONS = 300
RELAX = 0.7  # the curvature estimate falls by at most this factor in one iteration
MARGIN = 1.2  # and stays this far above the curvature last met
LEAST_FORCING = 1e-8  # reduction of the gradient mapping that theta = 0 stands for


class GradientRefiner:
    """Stops when the gradient mapping has fallen by the factor theta."""

    def __init__(self, region: Region) -> None:
        self.region = region
        self._curvature = 0.0

    def refine(self, search: Search) -> bool:
        model, mu, oracle = search.model, search.mu, self.region.oracle
        jacobian, theta = model.jacobian, search.accuracy.theta
        metric = self.region.level(model.scale)
        damping = mu * (model.scale / metric) ** 2
        x = ahead = search.best
        at_start = jacobian.dot(model.x) - model.residual
        residual = residual_ahead = jacobian.dot(x) - at_start
        curvature = self._curvature or 1.0
        momentum, first, moved = 1.0, 0.0, norm(x - model.x) or norm(search.target - x)
        size, value = norm(x), math.inf
        for _ in range(ITERATIONS):
            length = 1 / (curvature + mu)
            y = ahead - length * damping * (ahead - model.x) if mu else ahead.copy()
            jacobian.descend(y, residual_ahead, length / metric**2)
            point = oracle.project(y, (theta * moved) ** 2)
            move = np.subtract(point, ahead, out=None if point is y or point.base is y else y)
            moved, weighted = norm(move), _length(move, metric)
            met = (norm(jacobian.dot(move)) / weighted) ** 2 if weighted else 0.0
            if met > curvature * MARGIN:
                curvature = max(met * MARGIN, 2 * curvature)
                continue
            mapping = weighted / length
            first = first or mapping
            new_residual = jacobian.dot(point) - at_start
            new_value = new_residual.dot(new_residual)
            new_value += mu * model.length(point - model.x) ** 2 if mu else 0.0
            self._record(search, point, new_value)
            trusted = oracle.gap <= max(0.25 * moved**2, 1e-12 * size**2)
            converged = mapping <= max(theta, LEAST_FORCING) * first or moved <= 8 * EPS * size
            if search.done or (trusted and converged):
                self._curvature = curvature
                search.consider(point)
                return True
            momentum = 1.0 if new_value > value else momentum
            following = 0.5 + math.sqrt(0.25 + momentum**2)
            push = (momentum - 1) / following
            ahead = _beyond(point, x, push)
            residual_ahead = _beyond(new_residual, residual, push)
            x, residual, value, momentum = point, new_residual, new_value, following
            curvature = max(met * MARGIN, curvature * RELAX)
        return False

    @staticmethod
    def _record(search: Search, point: Array, value: float) -> None:
        """`search.consider`, without a pass over the unknowns."""
        residual = search.model.residual
        gained = 0.5 * (residual.dot(residual) - value)
        if gained > search.gained:
            search.best, search.gained = point, gained


def _length(d: Array, metric: Scale) -> float:
    return metric * norm(d) if isinstance(metric, float) else norm(metric * d)


def _beyond(new: Array, old: Array, push: float) -> Array:
    """new + push * (new - old), with one temporary."""
    if not push:
        return new
    ahead = new - old
    ahead *= push
    ahead += new
    return ahead
