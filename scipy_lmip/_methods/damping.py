"""The damping mu, steered through a bound on the length of the step (Moré 1978)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._common import TINY, norm
from .._linalg.model import Model
from .._subproblem.steps.base import Accuracy, Step, Steps

FIRST_RADIUS = 1.5  # in units of the larger of ‖D x0‖ and ‖F(x0)‖
POOR, GOOD = 0.25, 0.75  # gain ratios below and above which the radius shrinks and grows
GROWTH = 3.0  # of the radius, beside the length of a good step
FASTEST_GROWTH = 1e3
LINEAR = 0.1  # relative error up to which F counts as linear
SHRINK = (0.1, 0.5)  # range of the factor on a poor step's length
CHEAP_FIT = (0.8, 1.1, 12)  # shortest and longest step, in radii, and the solves allowed
COSTLY_FIT = (0.3, 1.5, 2)
HARMLESS = 1e-2  # share of the predicted decrease that a damping term may cost unnoticed
LIMIT = 30  # solves, while the step is still too long
CHEAP_SIZE = 2e5  # entries of a Jacobian below which several solves cost less than an iteration

Probe = Callable[[Step, float], float]  # the relative error of the linear F, at a share of a step


def gain_ratio(actual: float, predicted: float) -> float:
    """Actual over predicted decrease: -inf if the trial is not finite or nothing was predicted."""
    return actual / predicted if predicted > 0 and actual > -math.inf else -math.inf


def shrunk(length: Any, slope: Any, gained: Any) -> Any:
    """The radius after a poor trial, for one fit or many. `slope` is the cost's fall along it."""
    # The minimiser of the parabola through the cost, its slope and the trial's cost
    return length * np.fmin(np.fmax(np.divide(0.5 * slope, slope - gained), SHRINK[0]), SHRINK[1])


class TrustRegion:
    """Finds the mu whose step over C is about `radius` long, or 0 if that step is shorter."""

    def __init__(self, steps: Steps, radius: float, is_precise: bool = False) -> None:
        """Where the length may choose a small model's basin, the search `is_precise`."""
        self.steps, self.radius, self.is_precise = steps, radius, is_precise
        self._last: Step | None = None
        self._untried = 0.0  # the mu that an unfinished search would have tried next
        self._constrained = steps.has_rows  # whether C, and not the damping, may keep a step short

    def update(self, step: Step, ratio: float, error: float = 1.0) -> None:
        """Resize after a trial with this gain ratio, and this relative error of the linear F."""
        if ratio < POOR:
            slope = step.predicted + 0.5 * norm(step.image) ** 2
            length = min(self.radius, step.length)
            self.radius = float(shrunk(length, slope, ratio * step.predicted))
        elif ratio > GOOD:
            # The error grows with the length. Where steps are costly, go as far as it allows.
            reach = 0.0 if self.steps.cheap else LINEAR / max(error, LINEAR / FASTEST_GROWTH)
            self.radius = max(self.radius, max(GROWTH, reach) * step.length)

    def is_cheap(self, model: Model) -> bool:
        """Whether solving again costs little beside an iteration."""
        m, n = model.jacobian.matrix.shape
        return self.steps.cheap and m * n <= CHEAP_SIZE

    def step(self, model: Model, accuracy: Accuracy, probe: Probe | None = None) -> Step:
        """A step about as long as the radius, or the undamped one if that is shorter.

        The search for mu extrapolates until it has one step that is too long and one that is too
        short, and then interpolates between them. Before that, a `probe` may widen the radius.
        """
        radius = self.radius = max(self.radius, TINY)
        steps = self.steps
        self._cheap = self.is_cheap(model)
        shortest, longest, tries = CHEAP_FIT if self._cheap else COSTLY_FIT
        known = model.damping_for(radius, self.is_precise)
        mu = self._extrapolate(self._last) if self._last and known is None else known or 0.0
        if known and self._constrained:
            mu = min(mu, self._extrapolate(self._last)) if self._last else 0.0
        mu, self._untried = self._untried or mu, 0.0
        long: Step | None = None
        short: Step | None = None
        for count in range(1, LIMIT):
            step = steps.solve(model, mu, accuracy)
            if probe and not step.mu and step.length > longest * radius:
                error, probe = probe(step, radius / step.length), None
                if error * step.length < LINEAR * radius:  # the error grows with the length
                    radius = self.radius = step.length
            if step.length > longest * radius:
                long = step
            elif not mu or step.length >= shortest * radius or self._is_harmless(step):
                short = step
                break
            else:
                short = step
            if short and count >= tries:
                self._untried = self._interpolate(long, short) if long else 0.0
                break
            if long and short:
                mu = self._interpolate(long, short)
            elif long:
                mu = known if known and known > mu else max(self._extrapolate(long), 2 * mu)
            else:
                mu = min(self._extrapolate(step), mu / 4) if count < 3 else 0.0
        step = short or step
        self._constrained = step.mu != known
        self._last = step._replace(x=step.x[:0], d=step.d[:0]) if step.x.size > CHEAP_SIZE else step
        return step

    def _is_harmless(self, step: Step) -> bool:
        """Whether less damping would only let rounding and error into the step, at a price."""
        return not self._cheap and step.mu * step.length**2 < HARMLESS * step.predicted

    def _extrapolate(self, step: Step) -> float:
        """The mu for the radius, if the model had only the curvature met along this step."""
        if not 0 < step.length < math.inf:
            return 0.0
        curvature = (norm(step.image) / step.length) ** 2
        pull = max((step.predicted / step.length**2 + curvature / 2), curvature + step.mu)
        mu = float(pull * step.length / self.radius - curvature)
        if step.length < self.radius:
            if self._is_harmless(step):
                return step.mu
            # Longer steps meet less curvature, so do not go straight to zero.
            gentle = step.mu * (step.length / self.radius) ** 2
            return max(min(mu, step.mu), gentle if gentle > 1e-8 * curvature else 0.0)
        return mu

    def _interpolate(self, long: Step, short: Step) -> float:
        """A mu between those of a step that is too long and one that is too short."""
        if not long.mu:
            return short.mu * max(min(short.length / self.radius, 0.5) ** 2, 1e-4)
        share = 0.5
        if short.length > 0:
            share = math.log(long.length / self.radius) / math.log(long.length / short.length)
        return float(long.mu * (short.mu / long.mu) ** min(max(share, 0.1), 0.9))
