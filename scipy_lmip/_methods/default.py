"""The default method: a damped step, projected inexactly in the model's metric, then judged."""

import math

from .._common import EPS, TINY, norm
from .._linalg.model import Model, build_model
from .._problem.problem import Linearization, Point
from .._steps import choose_steps
from .._steps.base import Step
from .curvature import Bend, NewtonModel, Secant
from .damping import GOOD, HARMLESS, TrustRegion
from .review import SIGNIFICANT, WALL, Review
from .run import Outcome, Run, Stop
from .saddle import leave_saddle
from .scaling import Scaling
from .stopping import ROUNDING, Stopping
from .trial import Trial, Trials

ACCEPTABLE = 1e-4  # least gain ratio of an accepted step
FIRST_RADIUS = 1.5  # in units of the larger of ‖D x0‖ and ‖F(x0)‖
FADED = 0.05  # a column that shrinks this much faster than F, over a long move, is on a plateau
VANISHED = 1e-5  # and one that shrinks this much is, however short the move
SUSPICIOUS = 0.02  # this relative model error on a step below SHORT_STEP casts doubt on J
SHORT_STEP = 1e-4
WILD = 1e6  # a step that raises the cost this many times its promise had a variable run away
CREEP = 6  # steps in a row that gain less than ftol, after which the run is reviewed


class DefaultMethod:
    """One run from a feasible, linearised start."""

    bend: Bend | None
    _doubted: Step | None  # the last step, if F did not follow the Jacobian although it was short

    def __init__(self, run: Run, start: Point, linear: Linearization) -> None:
        self.run, self.problem = run, run.problem
        self.stopping = Stopping(run, start)
        self.scaling = Scaling(run.settings.x_scale, run.region)
        self.steps = choose_steps(run.region, linear.jacobian)
        self._restart(start, linear)

    def solve(self) -> Outcome:
        stop = None
        while stop is None:
            stop = self.stopping.at_point(self.point) or self._iterate()
            if stop and stop.status in (1, 2, 4):
                stop = self._follow(leave_saddle(self.run, self.point, self.model) or stop)
        return Outcome(self.point, self.linear, stop)

    def _iterate(self) -> Stop | None:
        """Compute a step, try it, and accept or reject it."""
        point, model, stopping = self.point, self.model, self.stopping
        newton = self.secant.model(model)
        step = self._propose(newton)
        if stop := stopping.before_trial(point, model, step, self._predicted):
            return self._confirm(stop)
        if not step.predicted > (ROUNDING * point.cost if newton else 0):
            return self._review(step)
        if stop := stopping.out_of_evaluations():
            return stop

        trials = Trials(self.run, self.steps, point, self.linear, newton or model)
        if step.predicted <= stopping.fine * point.cost:
            trial = trials.plain(step, step.predicted)
        else:
            trial = trials.bent(step, None if newton else self.bend)
        ratio, actual = trial.ratio, point.cost - trial.point.cost
        converged = stopping.after_trial(point, model, step, actual, self._predicted)

        if ratio > ACCEPTABLE or (converged and actual >= 0):
            if not self._accept(trial, step.predicted):
                ratio = -math.inf
            elif stop := self.run.progress.advance(self.point, self.problem.nfev):
                return stop
        if converged:
            stop = stopping.at_point(self.point)
            return stop if stop and stop.status > 0 else self._confirm(converged)
        self.trust.update(step, ratio, self._error)
        if -math.inf < ratio < -WILD and self.scaling.blame(step.d):
            self._move_to(point, self.linear)
        return self._review(step) if self._is_stalled(point, model, step, ratio) else None

    def _propose(self, newton: NewtonModel | None) -> Step:
        """The step within the trust region."""
        accuracy = self.stopping.accuracy(self.model)
        if newton is None:
            return self.trust.step(self.model, accuracy)
        return newton.solve(
            lambda model: self.trust.step(model, accuracy._replace(enough=math.inf))
        )

    def _accept(self, trial: Trial, predicted: float) -> bool:
        """Move to the trial point, unless its Jacobian shows that to be a mistake."""
        step, old, cost, loss = trial.step, self.model, self.point.cost, self.problem.loss
        if loss:
            loss.learn(trial.point.residual - self.point.residual)
        linear = self.problem.linearize(trial.point)
        if linear is None or self._reaches_plateau(trial, linear):
            return False
        self._move_to(trial.point, linear)
        error = norm(trial.error)
        self._predicted, self._error = predicted, error / (norm(step.image) or TINY)
        self._doubted = None
        if self._error > SUSPICIOUS:
            terms = old.length(step.x) + norm(linear.residual)
            if step.length < SHORT_STEP * terms and error > 1e3 * EPS * terms:
                self._doubted = step
        if not loss:  # its changing weights would pass for curvature
            self.secant.update(old, self.model, step, cost - trial.point.cost, cost)
            self.bend = Bend(old.jacobian, step, self._error) if self.trust.is_cheap(old) else None
        return True

    def _reaches_plateau(self, trial: Trial, linear: Linearization) -> bool:
        """Whether the step took a variable to where F no longer feels it.

        No later step could bring it back, although the cost may be far from a minimum.
        """
        if isinstance(self.model.scale, float) or not linear.jacobian.direct:
            return False
        fall = math.sqrt(abs(trial.point.cost / self.point.cost)) if self.point.cost else 1.0
        before, after = fall * self.linear.jacobian.norms, linear.jacobian.norms
        faded = after < FADED * before
        if not faded.nonzero()[0].size:
            return False
        box, x, d = self.run.region.polyhedron, trial.point.x, trial.step.d
        far = faded & (abs(d) > abs(self.point.x))
        if box and box.lands(x, d):  # a bound may switch terms off, as a zero amplitude does
            return bool((far & (x != box.lb) & (x != box.ub) & (after > 0)).any())
        return bool((far | (after < VANISHED * before) & (d != 0)).any())

    def _move_to(self, point: Point, linear: Linearization, plain_scale: bool = False) -> None:
        self.point, self.linear = point, linear
        at = None if plain_scale else (point.x, linear.residual)
        scale, error = self.scaling.update(linear.jacobian, at), self.problem.function.error
        self.model = build_model(point.x, linear.residual, linear.jacobian, scale, error)

    def _restart(self, point: Point, linear: Linearization) -> None:
        """Go on from a point, forgetting what earlier steps taught."""
        self._move_to(point, linear)
        size = max(linear.jacobian.weigh(point.x), norm(linear.residual))
        if isinstance(self.model.scale, float) or self.run.settings.x_scale is not None:
            size = max(size, self.model.length(point.x))
        self.trust = TrustRegion(self.steps, FIRST_RADIUS * size)
        self.secant = Secant(self.problem.function.curvature(point.x))
        self.bend = None
        # Of the last accepted step: the decrease predicted, and the model's relative error
        self._predicted, self._error = math.inf, 1.0
        self._doubted = None
        self._creep = 0

    def _is_stalled(self, point: Point, model: Model, step: Step, ratio: float) -> bool:
        """Whether steps have become too small to matter, without having met a test."""
        gained, cost = point.cost - self.point.cost, abs(point.cost)
        noise = max(self.stopping.fine, self.problem.function.error**2) * cost
        if ratio > ACCEPTABLE:
            slow = gained <= self.run.settings.ftol * cost and (step.mu or not step.settled)
            # Near a root of high order, too, the tests on the step may never be met.
            root = gained < 0.9 * cost and cost <= self.stopping.negligible
            self._creep = self._creep + 1 if slow or root or gained <= ROUNDING * cost else 0
            held = step.mu * step.length**2 > HARMLESS * step.predicted or not step.mu
            held = held and (self.trust.is_cheap(model) or step.predicted > noise)
            if ratio > GOOD and held and step.settled and model.complete:
                return self._creep >= 4 * CREEP  # the radius is growing: give it time
        if self._creep >= CREEP or step.predicted <= noise or not self.trust.radius > 0:
            return True
        xtol = max(self.run.settings.xtol, EPS)
        return ratio <= ACCEPTABLE and self.stopping.is_short(point.x, model, step, xtol)

    def _review(self, last: Step) -> Stop | None:
        """Decide whether a stall is convergence, failure, or a reason to start afresh."""
        # Differences of a coarse function are too rough to vouch for `ftol`.
        if (
            self.problem.function.error**2 > max(self.run.settings.ftol, SIGNIFICANT / 10)
            and self._sharpen()
        ):
            return None
        self.scaling.forget()
        self._move_to(self.point, self.linear, plain_scale=True)
        review = Review(self.run, self.stopping, self.point, self.linear)
        # A large model cannot leave out what J does not resolve, so that is damped away.
        blurred = self.problem.function.differences and not self.trust.is_cheap(self.model)
        mu = self.problem.function.error / 10 if blurred else 0.0
        full = self.steps.solve(self.model, mu, self.stopping.accuracy(self.model))
        if stop := review.obvious(self.model, full):
            return self._confirm(stop)
        if self._sharpen():
            return None
        reach = self.model.length(last.d)
        return self._follow(review.along_model(self.steps, self.model, full, reach))

    def _confirm(self, stop: Stop) -> Stop | None:
        """A test is met, by the Jacobian's account. Check that account if there is cause."""
        jacobian, guessed = self.linear.jacobian, self.problem.function.differences
        unseen = not jacobian.is_full
        if not (self._doubted or unseen) or self.stopping.is_zero(self.model, self.point.cost):
            return stop
        review = Review(self.run, self.stopping, self.point, self.linear)
        found = review.along_zero_columns(self.model) if unseen else None
        if self._doubted and not found:
            if guessed:
                return None if self._sharpen() else stop
            found = review.along_step(self.model, self._doubted)
        return self._follow(found or stop)

    def _sharpen(self) -> bool:
        """Start afresh with more accurate differences, if there are any."""
        if not self.problem.function.sharpen(self.point.x, self.point.residual):
            return False
        self._restart(self.point, self.problem.linearize(self.point) or self.linear)
        return True

    def _follow(self, found: Stop | Point) -> Stop | None:
        """Stop at a verdict, or go on from a better point."""
        if isinstance(found, Stop):
            return found
        linear = self.problem.linearize(found)
        if linear is None:
            return WALL
        move = found.x - self.point.x
        self._restart(found, linear)
        self.trust.radius = 10 * self.model.length(move)
        return self.run.progress.advance(found, self.problem.nfev)
