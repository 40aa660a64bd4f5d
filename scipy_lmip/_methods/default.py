"""The default method: a damped step, projected inexactly in the model's metric, then judged."""

import math
from typing import NamedTuple

from .._common import EPS, Array, norm
from .._linalg.model import Model, build_model
from .._problem.problem import Linearization, Point
from .._steps import choose_steps
from .._steps.base import Step
from .damping import GOOD, TrustRegion, gain_ratio
from .review import WALL, Review, between
from .run import Outcome, Run, Stop
from .scaling import Scaling
from .stopping import ROUNDING, Stopping

ACCEPTABLE = 1e-4  # least gain ratio of an accepted step
FIRST_RADIUS = 10.0  # in units of the larger of ‖D x0‖ and ‖F(x0)‖
LONGEST_CORRECTION = 0.75  # relative to the step that it corrects (Transtrum and Sethna 2012)
PROMISING = 0.5  # least gain ratio that a correction must promise
OFF_BOUND = 0.99  # share of a step that is tried when `fun` is not finite on the bound itself
EVAPORATED = 1e-2  # a column that shrinks this much faster than F has run onto a plateau
BENT = 0.1  # model error, relative to the change predicted, from which that is suspected
SUSPICIOUS = 0.02  # such an error on a step below SHORT_STEP casts doubt on the Jacobian
SHORT_STEP = 1e-4
CREEP = 6  # steps in a row that gain less than ftol, after which the run is reviewed


class Trial(NamedTuple):
    step: Step
    point: Point
    ratio: float


class DefaultMethod:
    """One run from a feasible, linearised start."""

    def __init__(self, run: Run, start: Point, linear: Linearization) -> None:
        self.run, self.problem = run, run.problem
        self.stopping = Stopping(run, start)
        self.scaling = Scaling(run.settings.x_scale, run.region)
        self.steps = choose_steps(run.region, linear.jacobian)
        self._move_to(start, linear)
        self._restart()

    def solve(self) -> Outcome:
        stop = None
        while stop is None:
            stop = self.stopping.at_point(self.point) or self._iterate()
        return Outcome(self.point, self.linear, stop)

    def _iterate(self) -> Stop | None:
        """Try one step."""
        point, model, stopping = self.point, self.model, self.stopping
        step = self.trust.step(model, stopping.accuracy(model))
        if stop := stopping.by_gradient(point, model, step):
            return self._confirm(stop)
        if not step.predicted > 0:
            return self._review(step)
        if stop := stopping.out_of_evaluations():
            return stop

        trial = self._try(step)
        if trial.ratio <= GOOD and step.predicted > stopping.fine * point.cost:
            trial = self._correct(trial)
        previous, actual = self._predicted, point.cost - trial.point.cost
        converged = stopping.by_step(point, model, step, actual, previous)
        ratio = trial.ratio
        if ratio > ACCEPTABLE or (converged and actual >= -ROUNDING * point.cost):
            if self._accept(trial):
                if stop := self.run.progress.advance(self.point, self.problem.nfev):
                    return stop
            else:
                ratio = -math.inf
        if converged:
            stop = stopping.at_point(self.point)
            return stop if stop and stop.status > 0 else self._confirm(converged)
        self.trust.update(step, ratio, step.predicted + 0.5 * step.image.dot(step.image))
        return self._review(step) if self._is_stalled(point, model, step, ratio) else None

    def _try(self, step: Step) -> Trial:
        start, box = self.point, self.run.region.polyhedron
        point = self.problem.evaluate(step.x)
        if point.cost == math.inf and box and not self.stopping.out_of_evaluations():
            landed = ((step.x == box.lb) | (step.x == box.ub)) & (step.d != 0)
            if landed.any():
                x = between(start.x, step.x, OFF_BOUND, self.run)
                step, point = Step.to(x, self.model, step.mu, True), self.problem.evaluate(x)
        return Trial(step, point, gain_ratio(start.cost - point.cost, step.predicted))

    def _model_error(self, trial: Trial) -> Array:
        """What the linear model missed at the trial point."""
        change, weights = trial.point.residual - self.point.residual, self.linear.weights
        return (change if weights is None else weights * change) - trial.step.image

    def _correct(self, trial: Trial) -> Trial:
        """Solve again with the model's error added to its residual, to follow a curved valley.

        This is geodesic acceleration, with the second derivative taken from the failed trial.
        """
        if trial.point.cost == math.inf or self.stopping.out_of_evaluations():
            return trial
        step, model, error = trial.step, self.model, self._model_error(trial)
        bent = model.with_residual(model.residual + error)
        second = self.steps.solve(
            bent, step.mu, self.stopping.accuracy(model)._replace(enough=math.inf)
        )
        promised = second.predicted - error.dot(model.residual + 0.5 * error)
        wanted = max(PROMISING, trial.ratio + 0.25) * step.predicted
        if not (
            promised > wanted
            and model.length(second.x - step.x) <= LONGEST_CORRECTION * step.length
        ):
            return trial
        point = self.problem.evaluate(second.x)
        if point.cost >= trial.point.cost:
            return trial
        return Trial(second, point, gain_ratio(self.point.cost - point.cost, step.predicted))

    def _accept(self, trial: Trial) -> bool:
        """Move to the trial point, unless its Jacobian shows that to be a mistake."""
        step = trial.step
        if self.problem.loss:
            self.problem.loss.learn(trial.ratio)
        linear = self.problem.linearize(trial.point)
        if linear is None:
            return False
        error, change = norm(self._model_error(trial)), norm(step.image)
        if error > BENT * change and self._evaporates(trial, linear):
            return False
        self._doubted = None
        if error > SUSPICIOUS * change:
            terms = self.model.length(step.x) + norm(linear.residual)
            if step.length < SHORT_STEP * terms and error > 1e3 * EPS * terms:
                self._doubted = step
        self._predicted = abs(step.predicted) or math.inf
        self._move_to(trial.point, linear)
        return True

    def _evaporates(self, trial: Trial, linear: Linearization) -> bool:
        """Whether the step took a variable to where F no longer feels it.

        No later step could bring it back, although the cost may be far from a minimum.
        """
        if isinstance(self.model.scale, float) or not linear.jacobian.direct:
            return False
        before, after = self.linear.jacobian.norms, linear.jacobian.norms
        faded = (
            after < EVAPORATED * math.sqrt(max(trial.point.cost / self.point.cost, 0.0)) * before
        )
        if not faded.any():
            return False
        box, x = self.run.region.polyhedron, trial.point.x
        moved = abs(trial.step.d) > abs(self.point.x)
        if box:
            moved &= (x != box.lb) & (x != box.ub)
        return bool((faded & moved).any())

    def _move_to(self, point: Point, linear: Linearization) -> None:
        self.point, self.linear = point, linear
        scale, error = self.scaling.update(linear.jacobian), self.problem.function.error
        self.model = build_model(point.x, linear.residual, linear.jacobian, scale, error)

    def _restart(self) -> None:
        size = max(self.model.length(self.point.x), norm(self.linear.residual))
        self.trust = TrustRegion(self.steps, FIRST_RADIUS * size)
        self._predicted = math.inf  # by the last accepted step
        self._doubted: Step | None = None
        self._creep = 0

    def _is_stalled(self, point: Point, model: Model, step: Step, ratio: float) -> bool:
        """Whether steps have become too small to matter, without having met a test."""
        gained, cost = point.cost - self.point.cost, abs(point.cost)
        if ratio > ACCEPTABLE:
            slow = gained <= self.run.settings.ftol * cost and (step.mu or not step.settled)
            self._creep = self._creep + 1 if slow or gained <= ROUNDING * cost else 0
            if ratio > GOOD and step.settled and model.complete:
                return self._creep >= 4 * CREEP
        if self._creep >= CREEP or step.predicted <= self.stopping.fine * cost:
            return True
        xtol = max(self.run.settings.xtol if ratio <= ACCEPTABLE else 0.0, EPS)
        return self.stopping.is_short(point.x, model, step, xtol) or not self.trust.radius > 0

    def _review(self, last: Step) -> Stop | None:
        """Decide whether a stall is convergence, failure, or a reason to start afresh."""
        self.scaling.forget()
        self._move_to(self.point, self.linear)
        review = Review(self.run, self.stopping, self.point, self.linear)
        full = self.steps.solve(self.model, 0.0, self.stopping.accuracy(self.model))
        if stop := review.obvious(self.model, full):
            return self._confirm(stop)
        if self._sharpen(review):
            return None
        return self._follow(review.along_model(self.steps, self.model, full, last.length))

    def _confirm(self, stop: Stop) -> Stop | None:
        """A test is met, by the Jacobian's account. Check that account if there is cause."""
        jacobian, guessed = self.linear.jacobian, self.problem.function.differences
        unseen = not jacobian.largest_norm() if guessed else not jacobian.norms.all()
        if stop.status == 3 or not (self._doubted or unseen):
            return stop
        review = Review(self.run, self.stopping, self.point, self.linear)
        found = review.along_zero_columns(self.model) if unseen else None
        if self._doubted and not found:
            if guessed:
                return None if self._sharpen(review) else stop
            found = review.along_step(self.model, self._doubted)
        return self._follow(found or stop)

    def _sharpen(self, review: Review) -> bool:
        """Start afresh with more accurate differences, if there are any."""
        if not self.problem.function.sharpen(self.point.x, self.point.residual, review.terms):
            return False
        self._move_to(self.point, self.problem.linearize(self.point) or self.linear)
        self._restart()
        return True

    def _follow(self, found: Stop | Point) -> Stop | None:
        """Stop at a verdict, or go on from a better point."""
        if isinstance(found, Stop):
            return found
        linear = self.problem.linearize(found)
        if linear is None:
            return WALL
        length = self.model.length(found.x - self.point.x)
        self._move_to(found, linear)
        self._restart()
        self.trust.radius = 10 * length
        return self.run.progress.advance(found, self.problem.nfev)
