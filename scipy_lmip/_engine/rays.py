"""Asking `fun` along one ray, or along a curved valley.

The model can promise a decrease that never comes. The causes are told apart by walking out in
tenfold strides and watching the model's error: it grows a hundredfold for curvature, tenfold
across a kink, and not at all for noise or a jump.
"""

import cython
from cython import Py_ssize_t as Int
from cython import bint, declare, double

if cython.compiled:
    from cython.cimports.libc.math import ceil, log10
else:
    from numpy import ceil, log, log10

    from .backend import MANY, Backend, Model, Step
    from .objective import Linear, Objective, Point, Requests
    from .prediction import solver_step
    from .vectors import (
        EPS,
        INF,
        TINY,
        Vec,
        copy,
        empty,
        full,
        has_nonzero,
        largest,
        minus,
        norm,
        plus,
        times,
    )
    from .verdicts import DOMAIN_BOUNDARY, KINK, NOISE, SMOOTH, WRONG_JACOBIAN, Stop


STRIDE = declare(double, 10.0)
# The growths of the error over one stride that separate the causes
LEVEL = declare(double, 10.0**0.5)
CURVED = declare(double, 10.0**1.5)
SUDDEN = declare(double, 10.0**3)
# Fraction of the predicted decrease that spares shorter lengths
KEPT_PROMISE = declare(double, 0.25)
EXTENSIONS = (2.0, 4.0, 16.0, 256.0, 65536.0)  # lengths beyond the step, while the cost falls
FRACTIONS = (0.1, 0.5, 0.9, 0.99)  # and short of it, while the cost falls as the model says
FAST = declare(double, 1e-3)  # a step that leaves this fraction of the cost is not creeping
NEAR = declare(double, 1e-2)  # trouble within this relative move of each variable is "just ahead"
# A sudden change above this fraction of the residual scale is no noise
JUMP = declare(double, 1e-2)
# A variable that goes this fraction of the way to zero may tend there
SHRINKING = declare(double, 0.05)
# A ray goes on to a bound only if this fraction of it is cheaper
SHORT_OF_BOUND = declare(double, 0.9)

# What the model's error does from one sample of a ray to the next
TELLS_NOTHING = declare(Int, 0)
CURVES = declare(Int, 1)
KINKS = declare(Int, 2)
JUMPS = declare(Int, 3)
SCATTERS = declare(Int, 4)
LEVELS_OFF = declare(Int, 5)  # far away, F has stopped responding


class OutOfEvaluations(Exception):
    """The budget ended before the verdict."""


@cython.final
@cython.no_gc
@cython.freelist(16)
@cython.cclass
class Sample:
    """A point on a ray, with the change in the model's residual and what the model missed of it."""

    point: Point
    gain: float
    change: Vec
    error: Vec


@cython.final
@cython.no_gc
@cython.cclass
class Rays:
    """The rays from one point."""

    objective: Objective
    backend: Backend
    point: Point
    weights: Vec | None
    model: Model
    measurable: float  # the least decrease that counts
    residual_scale = declare(double, visibility="readonly")
    best = declare(Point, visibility="readonly")  # the cheapest point that any of them has met
    has_responded: bint  # whether F has changed at all
    cause: Stop  # the gravest reason so far why a ray gained nothing
    rise: float  # the fraction of the last walk at which the cost was seen to rise or end, or -1

    def __init__(
        self, objective: Objective, point: Point, linear: Linear, model: Model, measurable: float
    ) -> None:
        self.objective, self.backend, self.point, self.best = (
            objective,
            objective.backend,
            point,
            point,
        )
        self.weights, self.model, self.measurable = linear.weights, model, measurable
        self.residual_scale, self.has_responded = norm(model.residual) + model.residual_scale, False
        self.cause, self.rise = SMOOTH, -1.0

    @cython.ccall
    def found_cheaper(self) -> bint:
        return self.point.cost - self.best.cost > self.measurable

    @cython.cfunc
    def settles(self, cause: Stop) -> bint:
        """Note what some rays have shown. Returns whether that ends the search."""
        self.cause = graver(self.cause, cause)
        return cause is WRONG_JACOBIAN or self.found_cheaper()

    @cython.ccall
    def feasible(self, y: Vec) -> Vec:
        return self.backend.feasible(y, self.model)

    @cython.cfunc
    def along(self, direction: Vec, length: float) -> Vec:
        return self.feasible(plus(self.point.x, length, direction))

    @cython.cfunc
    def part_of(self, step: Step, fraction: float) -> Vec:
        return self.backend.between(self.point.x, step.x, fraction)

    @cython.cfunc
    def _ask(self, x: Vec) -> object:
        if self.objective.is_exhausted():
            raise OutOfEvaluations
        return self.objective.at(x, self.point.x)

    def sample(self, x: Vec) -> Requests:
        """The `Sample` at a feasible point, or None if `fun` is not finite there."""
        return self._sample_at(x, (yield self._ask(x)))

    def sample_far(self, y: Vec) -> Requests:
        """The same for a point far away, which lies on a bound only if the way there pays."""
        x, box = self.point.x, self.backend.bounds
        if box is not None and box.lands(y, x):
            before = self.backend.between(x, y, SHORT_OF_BOUND)
            sample = self._sample_at(before, (yield self._ask(before)))
            if sample is None or not self._is_promising(sample):
                return sample
        return self._sample_at(y, (yield self._ask(y)))

    @cython.cfunc
    def _is_promising(self, sample: Sample) -> bint:
        """Whether the way to a bound descends as the model says, or else to a root."""
        is_linear = norm(sample.error) <= (1 - SHORT_OF_BOUND) * norm(sample.change)
        is_fast = sample.point.cost < FAST * self.point.cost
        return sample.gain > self.measurable and (is_linear or is_fast)

    @cython.cfunc
    def _sample_at(self, x: Vec, point: Point) -> Sample | None:
        start, jacobian = self.point, self.model.jacobian
        if point.cost == INF:
            return None
        d, change = minus(x, start.x), times(minus(point.residual, start.residual), self.weights)
        # Far along a null direction the terms are huge, and their rounding can pass for a gain.
        rounding, size = EPS * jacobian.scaled_norm(d), norm(change)
        faked = norm(self.model.residual) * rounding if STRIDE * STRIDE * size > rounding else 0.0
        # A gain too small to matter is no reason to go further out on a plateau.
        least = self.measurable * abs(self.best.cost / start.cost) if self.found_cheaper() else 0.0
        if point.cost < min(self.best.cost - least, start.cost - faked):
            self.best = point
        self.has_responded = self.has_responded or has_nonzero(change)
        sample: Sample = Sample.__new__(Sample)
        sample.point, sample.gain = point, start.cost - point.cost
        sample.change, sample.error = change, minus(change, jacobian.dot(d))
        return sample

    def take(self, step: Step) -> Requests:
        """Try the whole step, and go further if it works. Whether a cheaper point is found."""
        whole: Sample | None = yield from self.sample_far(step.x)
        if whole is None or whole.gain < KEPT_PROMISE * step.predicted:
            return False
        yield from self._extend(step, whole)
        return self.found_cheaper()

    def take_part(self, step: Step) -> Requests:
        """Go most of the way if a tenth of it works, for the step may just overshoot a cusp."""
        best = self.best
        fraction: float
        for fraction in FRACTIONS:
            part: Sample | None = yield from self.sample_far(self.part_of(step, fraction))
            if part is None or part.gain < fraction * step.predicted:
                break
        return self.best is not best and self.found_cheaper() and fraction > FRACTIONS[0]

    def _extend(self, step: Step, last: Sample) -> Requests:
        """Newton's method only creeps towards a multiple root, or one at zero or infinity."""
        x, jacobian = self.point.x, self.model.jacobian
        if 2 * last.gain > self.point.cost:
            y, shrinking = copy(step.x), 0
            for j in range(x.n):
                if step.d.p[j] * x.p[j] < -SHRINKING * x.p[j] * x.p[j]:
                    y.p[j], shrinking = 0.0, shrinking + 1
            if shrinking:
                yield from self.sample_far(self.feasible(y))
            all_shrink = jacobian.scaled_norm(step.x) < (1 - SHRINKING) * jacobian.scaled_norm(x)
            if self.best.cost and shrinking < x.n and all_shrink:
                yield from self.sample_far(self.feasible(full(x.n, 0.0)))
        for length in EXTENSIONS if last.point.cost > FAST * self.point.cost else ():
            if self.best is not last.point or not last.point.cost:
                return
            further = yield from self.sample_far(self.along(step.d, length))
            if further is None:
                return
            last = further

    def walk(self, step: Step) -> Requests:
        """Why a step did not work. It is sampled from the shortest length that could gain."""
        x, slope = self.point.x, step.predicted + 0.5 * step.change * step.change
        strides = cython.cast(Int, min(max(2.0, ceil(log10(slope / self.measurable))), 300.0))
        last: Sample | None = None
        sample: Sample | None
        cause: Stop = NOISE
        for power in range(-strides, 0):
            fraction = STRIDE**power
            y = self.part_of(step, fraction)
            if not has_nonzero(minus(y, x)):
                continue
            is_near = is_just_ahead(y, x)
            sample = yield from (self.sample(y) if is_near else self.sample_far(y))
            if sample is None:
                self.rise = fraction if is_near else -1.0
                return DOMAIN_BOUNDARY if is_near else SMOOTH
            trend = TELLS_NOTHING if last is None else self._trend(last, sample, is_near)
            if trend == JUMPS:
                return DOMAIN_BOUNDARY
            if trend == LEVELS_OFF:
                return SMOOTH
            if last is not None and trend == SCATTERS:
                noise = max(abs(last.gain), abs(sample.gain - fraction * slope))
                self.measurable = max(self.measurable, 2 * noise)
            elif trend in (CURVES, KINKS):
                cause = SMOOTH if trend == CURVES else KINK
                if -sample.gain > self.measurable:
                    self.rise = fraction
                    return cause
            last = sample
        if last is None or not has_nonzero(last.change) or cause is NOISE:
            return NOISE
        self.rise = 1.0
        return cause

    @cython.cfunc
    def _trend(self, last: Sample, sample: Sample, is_near: bint) -> Int:
        x, error = self.point.x, norm(sample.error)
        if not error:
            return TELLS_NOTHING
        growth = error / (norm(last.error) or TINY)
        persists = LEVEL * norm(minus(sample.error, last.error)) < error
        is_huge = error > max(
            JUMP * self.residual_scale, STRIDE * norm(minus(sample.change, sample.error))
        )
        if is_near and is_huge and (persists or growth > SUDDEN):
            return JUMPS
        if growth > LEVEL:
            # The error also grows linearly where some of many variables recede to infinity.
            recedes = x.n > MANY and norm(minus(sample.point.x, x)) > NEAR * norm(x)
            return CURVES if CURVED < growth < SUDDEN or recedes else KINKS
        if persists:
            return TELLS_NOTHING if is_near else LEVELS_OFF
        return SCATTERS if error < JUMP * self.residual_scale else TELLS_NOTHING


@cython.cfunc
def graver(one: Stop, other: Stop) -> Stop:
    return other if other.precedence > one.precedence else one


@cython.cfunc
def is_just_ahead(y: Vec, x: Vec) -> bint:
    for j in range(x.n):  # noqa: SIM110
        if x.p[j] and not abs(y.p[j] - x.p[j]) <= NEAR * abs(x.p[j]):
            return False
    return True


# --- Following a narrow curved valley by leaps, where a straight ray leaves it at once.
# Valleys that lead to infinity are nearly straight in the logarithms of the variables, as when an
# amplitude grows and its rate shrinks in proportion.

NARROW = declare(double, 1e-2)  # with unit columns, a step that changes F less runs along a valley
LEAPS = declare(Int, 8)
# Above this factor, a leap that fails is tried at its cube root
SHORTEST_LEAP = declare(double, 1.5)
DESCENTS = declare(Int, 3)  # steps that bring the end of a leap back to the valley's floor


def descend(rays: Rays, sample: Sample, mu: float, target: float) -> Requests:
    """The sample after a damped step from another, if that promises a cost below `target`."""
    linear: Linear | None = yield from rays.objective.linearize(sample.point)
    if linear is None:
        return None
    model = rays.backend.own_model(sample.point.x, linear.residual, linear.jacobian.unrestricted())
    step = solver_step(rays.backend, model, mu, 0.0)
    if not sample.point.cost - step.predicted < target - rays.measurable:
        return None
    return (yield from rays.sample_far(step.x))


def leap_along(rays: Rays, step: Step) -> Requests:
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
