"""Whether F is really a sum of terms as large as those of J x.

Rounding is proportional to the terms, so they decide what counts as zero. But an angle of 1e15, a
Unix time, or a difference across a jump makes J x huge while F stays small.
"""

from typing import NamedTuple

import numpy as np

from .._common import norm
from .._problem.problem import Linearization, Point, Problem
from .._region.region import Region

MOVE = 1e-4  # relative; real terms are linear this far, and an inflated one has long levelled off
CANCELLING = 1e2  # real terms may cancel by this much in one random direction


class Terms(NamedTuple):
    """What a small relative move of all variables shows."""

    real: float = 1.0  # the share of the terms that F has
    error: float = np.inf  # of the linear model, per unit of the relative move


def measure_terms(problem: Problem, region: Region, point: Point, linear: Linearization) -> Terms:
    x, jacobian = point.x, linear.jacobian.unrestricted
    y = x * (1 - MOVE * np.random.default_rng(0).uniform(0.1, 1.0, x.size))
    if box := region.bounds:
        y = np.where((y < box.lb) | (y > box.ub), 2 * x - y, y)
    there = problem.evaluate(region.nearest(y, region.metric(region.scale_of(jacobian))), x)
    if there.cost == np.inf:
        return Terms()
    change = (there.residual - point.residual) * (1 if linear.weights is None else linear.weights)
    real = min(1.0, CANCELLING * norm(change) / (MOVE * jacobian.weigh(x)))
    return Terms(real, norm(change - jacobian.dot(there.x - x)) / MOVE)
