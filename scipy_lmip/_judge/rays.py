"""Asking `fun` along one ray.

The model can promise a decrease that never comes. The causes are told apart by walking out in
tenfold strides and watching the model's error: it grows a hundredfold for curvature, tenfold
across a kink, and not at all for noise or a jump.
"""

import enum
import math
from typing import NamedTuple

import numpy as np

from .._common import EPS, TINY, Array, norm
from .._linalg.model import DECOMPOSABLE, Model
from .._problem.problem import Linearization, Point, Problem
from .._region.region import Region
from .._subproblem.steps.base import Step
from . import verdicts
from .verdicts import Stop

STRIDE = 10.0
LEVEL, CURVED, SUDDEN = STRIDE**0.5, STRIDE**1.5, STRIDE**3  # growths that separate the causes
KEPT_PROMISE = 0.25  # share of the predicted decrease that makes shorter lengths pointless
EXTENSIONS = (2.0, 4.0, 16.0, 256.0, 65536.0)  # lengths beyond the step, while the cost falls
PARTS = (0.1, 0.5, 0.9, 0.99)  # and short of it, while the cost falls as the model says
FAST = 1e-3  # a step that leaves this share of the cost is not creeping
NEAR = 1e-2  # trouble within this relative move of each variable is "just ahead"
JUMP = 1e-2  # a sudden change above this share of F's terms is no rounding or noise
SHRINKING = 0.05  # a variable that a step takes this share of the way to zero may tend to zero
SHORT_OF_BOUND = 0.9  # a ray goes on to a bound only if this share of the way there is cheaper
CORRECTIONS = 2


class OutOfEvaluations(Exception):
    """The budget ended before the verdict."""


class Sample(NamedTuple):
    """A point on a ray, with the change in the model's residual and what the model missed of it."""

    point: Point
    gain: float
    change: Array
    error: Array


class Trend(enum.Enum):
    """How the model's error changes from one sample of a ray to the next."""

    NONE = enum.auto()  # it tells nothing
    CURVE = enum.auto()
    KINK = enum.auto()
    JUMP = enum.auto()
    NOISE = enum.auto()
    LEVELLED = enum.auto()  # far away, F has stopped responding


class Finding(NamedTuple):
    """Why a ray offers nothing, and the share of it at which the cost was seen to rise or end."""

    cause: Stop
    rise: float | None = None


class Rays:
    """The rays from one point. `best` is the cheapest point that any of them has met."""

    def __init__(
        self,
        problem: Problem,
        region: Region,
        point: Point,
        linear: Linearization,
        model: Model,
        measurable: float,
    ) -> None:
        self.problem, self.region, self.point, self.model = problem, region, point, model
        self.weights = 1.0 if linear.weights is None else linear.weights
        self.measurable = measurable
        self.terms = norm(model.residual) + model.jacobian.weigh(point.x)
        self.best = point
        self.responded = False  # whether F has changed at all

    @property
    def found_cheaper(self) -> bool:
        return self.point.cost - self.best.cost > self.measurable

    def sample_far(self, y: Array) -> Sample | None:
        """Sample a feasible point far away, which lies on a bound only if the way there pays."""
        x, box = self.point.x, self.region.bounds
        if box and box.lands(y, y - x):
            short = self.sample(self.region.between(x, y, SHORT_OF_BOUND))
            if short is None or not self._is_promising(short):
                return short
        return self.sample(y)

    def _is_promising(self, short: Sample) -> bool:
        """Whether the way to a bound descends as the model says, or else to a root."""
        linear = norm(short.error) <= (1 - SHORT_OF_BOUND) * norm(short.change)
        return short.gain > self.measurable and (
            linear or short.point.cost < FAST * self.point.cost
        )

    def sample(self, x: Array) -> Sample | None:
        """Evaluate a feasible point. None if `fun` is not finite there."""
        if self.problem.exhausted:
            raise OutOfEvaluations
        start, point = self.point, self.problem.evaluate(x, self.point.x)
        if point.cost == math.inf:
            return None
        change = self.weights * (point.residual - start.residual)
        # Far along a null direction the terms are huge, and their rounding can pass for a gain.
        rounding = EPS * self.model.jacobian.weigh(x - start.x)
        faked = norm(self.model.residual) * rounding if STRIDE**2 * norm(change) > rounding else 0.0
        # A gain too small to matter is no reason to go further out on a plateau.
        least = self.measurable * abs(self.best.cost / start.cost) if self.found_cheaper else 0.0
        if point.cost < min(self.best.cost - least, start.cost - faked):
            self.best = point
        self.responded = self.responded or bool(change.any())
        error = change - self.model.jacobian.dot(x - start.x)
        return Sample(point, start.cost - point.cost, change, error)

    def feasible(self, y: Array) -> Array:
        """A point of C near y."""
        return self.region.nearest(y, self.region.metric(self.model.scale))

    def take(self, step: Step) -> bool:
        """Try the whole step, and go further if it works. True if a cheaper point is found."""
        whole = self.sample_far(step.x)
        if whole is None or whole.gain < KEPT_PROMISE * step.predicted:
            return False
        self._extend(step, whole)
        return self.found_cheaper

    def take_part(self, step: Step) -> bool:
        """Go most of the way if a tenth of it works, for the step may just overshoot a cusp."""
        best = self.best
        for share in PARTS:
            part = self.sample_far(self.region.between(self.point.x, step.x, share))
            if part is None or part.gain < share * step.predicted:
                break
        return self.best is not best and self.found_cheaper and share > PARTS[0]

    def _extend(self, step: Step, last: Sample) -> None:
        """Newton's method only creeps towards a multiple root, or one at zero or infinity."""
        x = self.point.x
        if 2 * last.gain > self.point.cost:
            weigh = self.model.jacobian.weigh
            shrinking = step.d * x < -SHRINKING * x * x
            if shrinking.any():
                self.sample_far(self.feasible(np.where(shrinking, 0.0, step.x)))
            if (
                self.best.cost
                and not shrinking.all()
                and weigh(step.x) < (1 - SHRINKING) * weigh(x)
            ):
                self.sample_far(self.feasible(0 * x))
        for length in EXTENSIONS if last.point.cost > FAST * self.point.cost else ():
            if self.best is not last.point or not last.point.cost:
                return
            further = self.sample_far(self.feasible(x + length * step.d))
            if further is None:
                return
            last = further

    def walk(self, step: Step) -> Finding:
        """Sample a step that did not work, from the shortest length that could gain measurably."""
        x, slope = self.point.x, step.predicted + 0.5 * norm(step.image) ** 2
        strides = max(math.ceil(math.log10(slope / self.measurable)), 2)
        last, cause = None, verdicts.NOISE
        for share in STRIDE ** np.arange(-strides, 0.0):
            if np.array_equal(y := self.region.between(x, step.x, share), x):
                continue
            is_near = bool(np.all((abs(y - x) <= NEAR * abs(x)) | (x == 0)))
            sample = self.sample(y) if is_near else self.sample_far(y)
            if sample is None:
                return self._at_edge(step, share, slope) if is_near else Finding(verdicts.SMOOTH)
            trend = self._trend(last, sample, is_near) if last else Trend.NONE
            if trend is Trend.JUMP:
                return Finding(verdicts.WALL)
            if trend is Trend.LEVELLED:
                return Finding(verdicts.SMOOTH)
            if last and trend is Trend.NOISE:
                noise = max(abs(last.gain), abs(sample.gain - share * slope))
                self.measurable = max(self.measurable, 2 * noise)
            if trend in (Trend.CURVE, Trend.KINK):
                cause = verdicts.SMOOTH if trend is Trend.CURVE else verdicts.KINK
                if -sample.gain > self.measurable:
                    self._correct(sample, share * step.length)
                    return Finding(cause, share)
            last = sample
        if last is None or not last.change.any() or cause is verdicts.NOISE:
            return Finding(verdicts.NOISE)
        return Finding(cause, 1.0)

    def _trend(self, last: Sample, sample: Sample, is_near: bool) -> Trend:
        """What the model's error has done over one stride."""
        x, error = self.point.x, norm(sample.error)
        if not error:
            return Trend.NONE
        growth = error / (norm(last.error) or TINY)
        persists = LEVEL * norm(sample.error - last.error) < error
        is_huge = error > max(JUMP * self.terms, STRIDE * norm(sample.change - sample.error))
        if is_near and is_huge and (persists or growth > SUDDEN):
            return Trend.JUMP
        if growth > LEVEL:
            # The error also grows linearly where some of many variables recede to infinity.
            recedes = x.size > DECOMPOSABLE and norm(sample.point.x - x) > NEAR * norm(x)
            return Trend.CURVE if CURVED < growth < SUDDEN or recedes else Trend.KINK
        if persists:
            return Trend.NONE if is_near else Trend.LEVELLED
        return Trend.NOISE if error < JUMP * self.terms else Trend.NONE

    def _at_edge(self, step: Step, rise: float, slope: float) -> Finding:
        """Go as close to the edge of the domain as makes a measurable difference."""
        inside, outside = rise / STRIDE, rise
        while self.found_cheaper and (outside - inside) * slope > self.measurable / 2:
            middle = (inside + outside) / 2
            if self.sample(self.region.between(self.point.x, step.x, middle)):
                inside = middle
            else:
                outside = middle
        return Finding(verdicts.WALL, rise)

    def _correct(self, sample: Sample | None, length: float) -> None:
        """A ray leaves a narrow curved valley at once, so step back to the valley's floor."""
        model = self.model
        assert sample is not None
        straight = sample.change - sample.error
        for _ in range(CORRECTIONS):
            off = sample.change - straight
            back = model.with_residual(off).minimizer((norm(off) / length) ** 2)
            expected = model.residual + sample.change + model.jacobian.dot(back)
            if self.found_cheaper or not norm(expected) < norm(model.residual):
                return
            if (sample := self.sample_far(self.feasible(sample.point.x + back))) is None:
                return
