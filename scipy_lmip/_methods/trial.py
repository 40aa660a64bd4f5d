"""Trying a step: short of the bounds at first, and corrected if it leaves a curved valley.

If the linear model's error along a step is known, solving again with that error added to the
residual gives a better step for the same damping. This is the second-order correction, or geodesic
acceleration (Transtrum and Sethna 2012).
"""

import math
from typing import NamedTuple

from .._common import EPS, TINY, Array, inner, norm
from .._linalg.model import Model
from .._problem.problem import Linearization, Point
from .._subproblem.steps.base import Accuracy, Step, Steps
from .approach import Approach
from .damping import POOR, gain_ratio
from .newton import NewtonModel
from .parts import Part
from .path import APART, STRAIGHTER, Path
from .run import Run

CORRECTIONS = 6  # but only for as long as each cuts the shortfall to a quarter
WORTH_CORRECTING = 0.5  # gain ratio below which a further evaluation is spent
LONGEST_CORRECTION = 0.75  # relative to the step; beyond that the error is not a small term


class Trial(NamedTuple):
    """An evaluated step. `error` is what the linear model missed there."""

    step: Step
    point: Point
    ratio: float
    error: Array
    relative_error: float  # beside the change in F that the model predicted


class Trials:
    """Trials from one point."""

    def __init__(
        self,
        run: Run,
        steps: Steps,
        approach: Approach,
        path: Path,
        at: tuple[Point, Linearization],
        models: tuple[Model, NewtonModel | None],
        parts: list[Part],
    ) -> None:
        """The `parts` count by themselves, unless C ties them or a loss reweighs their costs."""
        self.run, self.steps, self.approach, self.path = run, steps, approach, path
        self.point, self.weights = at[0], at[1].weights
        self.model, self.newton = models
        are_apart = self.weights is None and (run.region.is_free or run.region.box)
        self.parts = parts if are_apart else []

    def attempt(self, step: Step) -> Trial:
        """Evaluate a step with its corrections. The ratio refers to the straight step's promise."""
        follows_valley = self.path.may_turn(self.point, step)
        if not self.path.has_turned:
            return self._corrected(step, follows_valley)
        # Only we chose this valley, and it may lead to where `fun` overflows.
        problem = self.run.problem
        with problem.function.context.caller.exploring():
            trial = self._corrected(step, follows_valley)
        if trial.point.cost == math.inf and not problem.exhausted:
            problem.evaluate(self.point.x)  # an exception that recurs here is the user's
        return trial

    def _corrected(self, step: Step, may_turn: bool) -> Trial:
        trial = self._towards_bounds(step, step.predicted)
        if may_turn and trial.ratio <= WORTH_CORRECTING:
            trial = self._on_straighter_path(step, trial)
        for count in range(CORRECTIONS):
            if not -math.inf < trial.ratio <= (POOR if count else WORTH_CORRECTING):
                break
            if (self.newton or self.weights is not None) and trial.relative_error < POOR:
                break  # F is nearly linear: it is the loss, or the secant term, that was wrong
            second = self._correct(step, trial.error, max(WORTH_CORRECTING, trial.ratio + POOR))
            if second is None or self.run.problem.exhausted:
                break
            before = trial
            latest = self._towards_bounds(second, step.predicted)
            trial = latest if latest.ratio > before.ratio else before
            if 1 - latest.ratio > (POOR if count else 1.0) * (1 - before.ratio):
                break  # the corrections do not converge
        return trial

    def rival(self, trial: Trial, d: Array, predicted: float) -> Trial:
        """The cheaper of a trial and the move d, brought back into C."""
        region, model, step = self.run.region, self.model, trial.step
        x = region.nearest(model.x + d, region.metric(model.scale))
        other = Step.to(x, model, step.mu, step.converged)
        if self.run.problem.exhausted or self.approach.share(model, other) < 1:
            return trial
        other_trial = self._evaluate(other, predicted)
        return other_trial if other_trial.point.cost < trial.point.cost else trial

    def _on_straighter_path(self, step: Step, trial: Trial) -> Trial:
        """The trial, or the same step on the other path if F is more nearly linear along that."""
        if self.run.problem.exhausted:
            return trial
        self.path.turn()
        with self.run.problem.function.context.caller.exploring():
            other = self._towards_bounds(step, step.predicted)
        if other.relative_error < STRAIGHTER * trial.relative_error:
            return other
        self.path.turn()
        return trial

    def _towards_bounds(self, step: Step, predicted: float) -> Trial:
        """Evaluate a step. It goes all the way to a bound only if F proves linear on the way."""
        share = self.approach.share(self.model, step)
        if share == 1:
            return self._evaluate(step, predicted)
        x = self.run.region.between(self.point.x, step.x, share)
        short = Step.to(x, self.model, step.mu, step.converged)
        kept = min(1.0, short.predicted / (step.predicted or TINY))
        trial = self._evaluate(short, kept * predicted)
        if (
            trial.ratio < POOR
            or self.run.problem.exhausted
            or self.approach.share(self.model, step) < 1
        ):
            return trial
        whole = self._evaluate(step, predicted)
        return whole if whole.point.cost < trial.point.cost else trial

    def _evaluate(self, step: Step, predicted: float) -> Trial:
        """Evaluate a step, and compare the decrease with the `predicted` one."""
        start = self.point
        point = self.run.problem.evaluate(self.path.end(start.x, step), start.x)
        if point.cost == math.inf:
            return Trial(step, point, -math.inf, point.residual, math.inf)
        change = point.residual - start.residual
        error = (change if self.weights is None else self.weights * change) - step.image
        ratio = gain_ratio(self._gain(step, point), predicted)
        size = norm(error)
        self.approach.learn(step, size)
        return Trial(step, point, ratio, error, size / (norm(step.image) or TINY))

    def _gain(self, step: Step, point: Point) -> float:
        """The decrease of the cost, or that of a part which a long move has made dearer.

        The move must be long beside both the part's variables and its residuals, and these must be
        more than rounding. Otherwise a part that rests at zero would reject every step.
        """
        gain, start, scale = self.point.cost - point.cost, self.point, self.model.scale
        for rows, own, _ in self.parts:
            residual = norm(start.residual[rows])
            before, after = 0.5 * residual**2, 0.5 * norm(point.residual[rows]) ** 2
            move, size = (norm((scale * v)[own]) for v in (step.d, start.x))
            is_long = move > APART * size and norm(step.image[rows]) > APART * residual
            if is_long and after > before > EPS * start.cost:
                gain = min(gain, before - after)
        return gain

    def _correct(self, step: Step, error: Array, wanted: float) -> Step | None:
        """The step if the model is off by `error`, provided that it is near and promises enough."""
        model = self.model
        accuracy = Accuracy(self.run.settings.theta_at(self.run.progress.nit), math.inf)
        if self.newton:  # its Hessian already has the error's product with the residual
            second = self.newton.solve(lambda m: self.steps.solve(m, step.mu, accuracy), error)
            promised = second.predicted - 0.5 * inner(error, error)
        else:
            second = self.steps.solve(
                model.with_residual(model.residual + error), step.mu, accuracy
            )
            promised = second.predicted - inner(error, model.residual) - 0.5 * inner(error, error)
        near = model.length(second.d - step.d) <= LONGEST_CORRECTION * step.length
        return second if near and promised > wanted * step.predicted else None
