"""Trying a step, bent to follow a curved valley.

If the linear model's error along a step is known, solving again with that error added to the
residual gives a better step for the same damping: geodesic acceleration (Transtrum and Sethna
2012). The error is first predicted from the last step, and then measured if the trial goes badly.
"""

import math
from typing import NamedTuple

from .._common import Array, inner, norm
from .._linalg.model import Model
from .._problem.problem import Linearization, Point
from .._steps.base import Accuracy, Step, Steps
from .curvature import Bend, NewtonModel
from .damping import POOR, gain_ratio
from .review import between
from .run import Run

OFF_BOUND = 0.99  # share of a step that is tried when `fun` is not finite on the bound itself
NEGLIGIBLE = 1e-2  # a predicted error below this share of the change in F is not worth a solve
LONGEST_GUESS = 0.5  # correction for a predicted error, relative to the step
LONGEST_LEAP = 1.1  # towards a double root, which lies a whole further step away
LONGEST_CORRECTION = 0.75  # for a measured error
WORTH_CORRECTING = 0.5  # gain ratio below which a further evaluation is spent
CORRECTIONS = 3


class Trial(NamedTuple):
    """An evaluated step. `error` is what the linear model missed there."""

    step: Step
    point: Point
    ratio: float
    error: Array


class _Guess(NamedTuple):
    """The error measured at a trial, and by how much the error assumed for it was off."""

    error: Array
    miss: Array

    def improved(self, earlier: "_Guess | None") -> Array:
        """The error to assume next. Corrections are a fixed-point iteration: take a secant step."""
        if earlier is None:
            return self.error
        change = self.miss - earlier.miss
        share = inner(self.miss, change) / (inner(change, change) or math.inf)
        return self.error - (self.error - earlier.error) * share


class Trials:
    """Trials from one point."""

    def __init__(
        self,
        run: Run,
        steps: Steps,
        point: Point,
        linear: Linearization,
        model: Model | NewtonModel,
    ) -> None:
        self.run, self.steps = run, steps
        self.point, self.weights = point, linear.weights
        self.newton = model if isinstance(model, NewtonModel) else None
        self.model = model.plain if isinstance(model, NewtonModel) else model

    def plain(self, step: Step, predicted: float) -> Trial:
        """Evaluate a step, and compare the decrease with the `predicted` one."""
        start, problem, box = self.point, self.run.problem, self.run.region.polyhedron
        point = problem.evaluate(step.x)
        if point.cost == math.inf and box and self._can_evaluate() and box.lands(step.x, step.d):
            step = Step.to(between(start.x, step.x, OFF_BOUND, self.run), self.model, step.mu, True)
            point = problem.evaluate(step.x)
        change = point.residual - start.residual
        error = (change if self.weights is None else self.weights * change) - step.image
        return Trial(step, point, gain_ratio(start.cost - point.cost, predicted), error)

    def bent(self, step: Step, bend: Bend | None) -> Trial:
        """Evaluate a step with its corrections. The ratio refers to the straight step's promise."""
        first, assumed = (bend and self._anticipate(step, bend)) or (step, 0.0)
        trial = latest = self.plain(first, step.predicted)
        earlier = None
        for count in range(CORRECTIONS):
            if not -math.inf < trial.ratio <= (POOR if count else WORTH_CORRECTING):
                break
            other_terms = self.newton or self.weights is not None
            if other_terms and norm(trial.error) < POOR * norm(step.image):
                break  # F is nearly linear: it is the loss, or the secant term, that was wrong
            guess = _Guess(latest.error, latest.error - assumed)
            assumed, earlier = guess.improved(earlier), guess
            wanted = max(WORTH_CORRECTING, trial.ratio + POOR)
            second = self._correct(step, assumed, LONGEST_CORRECTION, wanted)
            if second is None or not self._can_evaluate():
                break
            shortfall, latest = 1 - trial.ratio, self.plain(second, step.predicted)
            trial = latest if latest.ratio > trial.ratio else trial
            if 1 - latest.ratio > (POOR if count else 1.0) * shortfall:
                break  # the corrections do not converge
        return trial

    def _can_evaluate(self) -> bool:
        return self.run.problem.nfev < self.run.settings.max_nfev

    def _anticipate(self, step: Step, bend: Bend) -> tuple[Step, Array | float] | None:
        error = bend.error(self.model, step, NEGLIGIBLE)
        if error is None:
            return None
        second = self._correct(step, error, LONGEST_GUESS, POOR)
        if second is None or step.mu:
            return second and (second, error)
        factor = bend.feedback(step, second)  # large near a double root, which this then reaches
        if abs(factor - 1) < POOR:
            return second, error
        third = self._correct(step, factor * error, LONGEST_LEAP, -math.inf)
        return (third, factor * error) if third else (second, error)

    def _correct(self, step: Step, error: Array, longest: float, wanted: float) -> Step | None:
        """The step if the model is off by `error`, provided that it is near and promises enough."""
        model = self.model
        accuracy = Accuracy(self.run.settings.theta_at(self.run.progress.nit), math.inf)
        if self.newton:  # its Hessian already has the error's product with the residual
            second = self.newton.solve(lambda m: self.steps.solve(m, step.mu, accuracy), error)
            promised = second.predicted - 0.5 * inner(error, error)
        else:
            bent = model.with_residual(model.residual + error)
            second = self.steps.solve(bent, step.mu, accuracy)
            promised = second.predicted - inner(error, model.residual) - 0.5 * inner(error, error)
        near = model.length(second.d - step.d) <= longest * step.length
        return second if near and promised > wanted * step.predicted else None
