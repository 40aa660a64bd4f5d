"""Refinement by accelerated projected gradient on the model, for many unknowns.

It needs only products with J and eps-projections. The step length follows the curvature met along
the moves, which on a set of low-rank matrices is far below the largest curvature of the model.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._common import EPS, Array, Scale, inner, norm
from ..._region.region import Region
from .base import Search

ITERATIONS = 300
FEWEST = 20  # before the gain so far says anything about the rest
RELAX = 0.9  # the curvature estimate falls by at most this factor in one iteration
MARGIN = 1.2  # and stays this far above the curvature last met
# A set that is not convex may have no minimum, only a valley that leads to infinity. There a point
# counts as fixed once a step moves it by less than this share.
FIXED_POINT = 1e-8
LEAST_FORCING = 1e-8  # reduction of the gradient mapping that theta = 0 stands for


class _Motion(NamedTuple):
    """The last iterate, the move that led to it, and Nesterov's weight."""

    x: Array
    velocity: Array | None = None
    momentum: float = 1.0

    @property
    def following(self) -> float:
        return 0.5 + math.sqrt(0.25 + self.momentum**2)

    def look_ahead(self) -> Array:
        """The extrapolated point. It overwrites the velocity."""
        if self.velocity is None or self.momentum == 1:
            return self.x
        ahead = np.multiply(self.velocity, (self.momentum - 1) / self.following, out=self.velocity)
        return np.add(ahead, self.x, out=ahead)


class GradientRefiner:
    """Stops when the gradient mapping has fallen by the factor theta.

    If its answer is accepted, it goes on from there with the momentum that it had.
    """

    def __init__(self, region: Region, iterations: int | None = None) -> None:
        """With a limit on `iterations`, another refiner takes over from there."""
        self.region, self.iterations = region, iterations or ITERATIONS
        self.is_last = not iterations
        self._curvature = 1.0
        self._motion: _Motion | None = None

    def refine(self, search: Search) -> bool:
        model, mu, oracle = search.model, search.mu, self.region.oracle
        jacobian, theta = model.jacobian, search.accuracy.theta
        metric = self.region.level(model.scale)
        damping = mu * (model.scale / metric) ** 2
        motion = (
            self._motion if self._motion and self._motion.x is model.x else _Motion(search.best)
        )
        self._motion = None
        at_start = jacobian.dot(model.x) - model.residual
        moved = norm(search.best - model.x) or norm(model.gradient / metric**2)
        first, size = 0.0, norm(model.x)
        resolution = 8 * EPS if self.region.is_convex else FIXED_POINT
        # On a large matrix fresh memory costs more than arithmetic, so two buffers are reused.
        y, ahead = np.empty(model.x.size), None
        for count in range(1, self.iterations + 1):
            ahead = motion.look_ahead() if ahead is None else ahead
            length = 1 / (self._curvature + mu)
            y[:] = ahead - length * damping * (ahead - model.x) if mu else ahead
            jacobian.descend(y, jacobian.dot(ahead) - at_start, length / metric**2)
            eps = (theta * moved) ** 2
            point = oracle.project(y, eps)
            y = np.empty(y.size) if np.may_share_memory(point, y) else y
            move = np.subtract(point, ahead, out=y)
            moved, weighted = norm(move), _length(move, metric)
            # The paper's tolerance is a share of the move, which only the answer shows.
            if min(oracle.gap, eps) > max(2 * theta * moved, EPS**0.5 * size) ** 2:
                continue
            met = (norm(jacobian.dot(move)) / weighted) ** 2 if weighted else 0.0
            if met > self._curvature * MARGIN:
                self._curvature = max(met * MARGIN, 2 * self._curvature)
                continue
            self._curvature = max(met * MARGIN, self._curvature * RELAX)
            velocity = np.subtract(point, motion.x, out=motion.velocity)
            # O'Donoghue and Candès: restart when the momentum points uphill.
            uphill = inner(move if isinstance(metric, float) else metric**2 * move, velocity) < 0
            motion = _Motion(point, velocity, 1.0 if uphill else motion.following)
            _record(search, point, jacobian.dot(point) - at_start)
            first = first or weighted / length
            converged = weighted / length <= max(theta, LEAST_FORCING) * first
            # The gain grows no faster than the square of the count.
            most_gain = search.gained * (self.iterations / count) ** 2
            cannot_gain = (
                self.is_last and count >= FEWEST and most_gain <= search.accuracy.negligible
            )
            if moved <= resolution * size:
                return True
            if search.done or (converged and search.gained > 0) or cannot_gain:
                self._motion = motion
                return True
            ahead = None
        self._motion = motion
        return False


def _record(search: Search, point: Array, residual: Array) -> None:
    """`search.consider`, given the model's residual at the point."""
    model = search.model
    gained = 0.5 * inner(model.residual - residual, model.residual + residual)
    if search.mu:
        gained -= 0.5 * search.mu * model.length(point - model.x) ** 2
    if gained > search.gained:
        search.best, search.gained = point, gained


def _length(d: Array, metric: Scale) -> float:
    return metric * norm(d) if isinstance(metric, float) else norm(metric * d)
