"""Following a narrow curved valley by leaps, where a straight ray leaves it at once.

Valleys that lead to infinity are nearly straight in the logarithms of the variables, as when an
amplitude grows and its rate shrinks in proportion.
"""

import math

import numpy as np

from .._common import norm
from .._subproblem.steps.base import Step
from .offer import own_model, solver_step
from .rays import STRIDE, Rays, Sample

NARROW = 1e-2  # with unit columns, a step that changes F by less than this runs along a valley
LEAPS = 8
# The factor of a leap that fails goes to the power SHORTER, while it is above the shortest.
SHORTER, SHORTEST_LEAP = 1 / 3, 1.5
DESCENTS = 3  # steps that bring the end of a leap back to the valley's floor


def descend(rays: Rays, sample: Sample | None, mu: float, target: float) -> Sample | None:
    """A damped step from a sample, by its own Jacobian, if that promises a cost below `target`."""
    linear = sample and rays.problem.linearize(sample.point)
    if not (sample and linear):
        return None
    jacobian, error = linear.jacobian.unrestricted, rays.problem.function.error
    model = own_model(rays.region, sample.point.x, linear.residual, jacobian, error)
    step = solver_step(rays.region, model, mu)
    worthwhile = sample.point.cost - step.predicted < target - rays.measurable
    return rays.sample_far(step.x) if worthwhile else None


def leap_along(rays: Rays, step: Step) -> None:
    """Change the fastest variable tenfold and the others in step, while that lowers the cost."""
    base, slope = rays.point, norm(step.image) / step.length
    rates = np.where(base.x, step.d / base.x, 0.0)
    factor = STRIDE
    for _ in range(LEAPS if slope < NARROW else 0):
        if not 0 < (fastest := abs(rates).max()) < math.inf:
            return
        sample = rays.sample_far(rays.feasible(base.x * factor ** (rates / fastest)))
        for _ in range(DESCENTS):
            if sample and sample.point.cost >= base.cost - rays.measurable:
                # The damping holds the place along the valley, and nothing else.
                sample = descend(rays, sample, (STRIDE * slope) ** 2, base.cost)
        if sample and sample.point.cost < base.cost - rays.measurable:
            rates = np.nan_to_num(np.log(sample.point.x / base.x), posinf=0, neginf=0)
            base, slope = sample.point, slope / factor
        elif factor > SHORTEST_LEAP:
            factor **= SHORTER
        else:
            return
