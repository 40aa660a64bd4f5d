"""Following a narrow curved valley by leaps, where a straight ray leaves it at once.

Valleys that lead to infinity are nearly straight in the logarithms of the variables, as when an
amplitude grows and its rate shrinks in proportion.
"""

import cython
from cython import Py_ssize_t as Int
from cython import declare, double

if not cython.compiled:
    from numpy import log

    from .backend import Step
    from .objective import Asks, Linear
    from .offer import solver_step
    from .rays import STRIDE, Rays, Sample
    from .vectors import INF, copy, empty, largest

NARROW = declare(double, 1e-2)  # with unit columns, a step that changes F less runs along a valley
LEAPS = declare(Int, 8)
# Above this factor, a leap that fails is tried at its cube root
SHORTEST_LEAP = declare(double, 1.5)
DESCENTS = declare(Int, 3)  # steps that bring the end of a leap back to the valley's floor


def descend(rays: Rays, sample: Sample, mu: float, target: float) -> Asks:
    """The sample after a damped step from another, if that promises a cost below `target`."""
    linear: Linear | None = yield from rays.objective.linearize(sample.point)
    if linear is None:
        return None
    model = rays.backend.own_model(sample.point.x, linear.residual, linear.jacobian.unrestricted())
    step = solver_step(rays.backend, model, mu, 0.0)
    if not sample.point.cost - step.predicted < target - rays.measurable:
        return None
    return (yield from rays.sample_far(step.x))


def leap_along(rays: Rays, step: Step) -> Asks:
    """Change the fastest variable tenfold and the others in step, while that lowers the cost."""
    base, slope, factor = rays.point, step.change / step.length, STRIDE
    rates = empty(base.x.n)
    for j in range(rates.n):
        rates.p[j] = step.d.p[j] / base.x.p[j] if base.x.p[j] else 0.0
    for _ in range(LEAPS if slope < NARROW else 0):
        fastest, y, target = largest(rates), copy(base.x), base.cost - rays.measurable
        if not 0 < fastest < INF:
            return
        for j in range(y.n):
            y.p[j] *= factor ** (rates.p[j] / fastest)
        sample: Sample | None = yield from rays.sample_far(rays.feasible(y))
        for _ in range(DESCENTS):
            if sample is not None and sample.point.cost >= target:
                # The damping holds the place along the valley, and nothing else.
                sample = yield from descend(rays, sample, (STRIDE * slope) ** 2, base.cost)
        if sample is not None and sample.point.cost < target:
            for j in range(y.n):
                rate = log(sample.point.x.p[j] / base.x.p[j])
                rates.p[j] = rate if abs(rate) < INF else 0.0
            base, slope = sample.point, slope / factor
        elif factor > SHORTEST_LEAP:
            factor **= 1.0 / 3.0
        else:
            return
