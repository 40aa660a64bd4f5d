"""The default method: a trust-region step over C, tried, and accepted or rejected.

The iteration only proposes to stop. The judge then ends the run, or names a point to resume from.
"""

import math

from .._common import TINY, Array, norm
from .._judge import Stop, verdicts
from .._judge.offer import NEGLIGIBLE, WEAK
from .._linalg.model import Model, build_model
from .._problem.problem import Linearization, Point
from .._subproblem.steps import choose_steps
from .._subproblem.steps.base import Accuracy, Step
from . import handover
from .approach import Approach
from .convergence import SLOW_GAIN, Convergence
from .damping import FIRST_RADIUS, GOOD, GROWTH, POOR, TrustRegion
from .newton import NewtonModel, among_moves, is_in_full, newton_model
from .parts import find_parts
from .path import Path
from .plain import PlainLoop
from .reach import Reach, sizes_of
from .run import Outcome, Run
from .scaling import FADED, Scaling
from .secant import Secant
from .trial import Trial, Trials

UNRELATED = 0.5  # relative error of the linear F beyond which a poor step was no step of the model
ACCEPTABLE = 1e-4  # least gain ratio of an accepted step
CRAWL = 1e-2  # a run that gains less in half of its budget has all but ended
NOISY = 0.3  # a jump beyond this share of F is part of its shape
EXACT = 1e-2  # a gain ratio this close to 1 shows that the model lacks no curvature
RESUMED_RADIUS = 10.0  # in units of the judge's move
UNJUDGED = Stop(0, "The descent has slowed down.")


class DefaultMethod:
    """One run from a feasible, linearised start."""

    def __init__(self, run: Run, start: Point, linear: Linearization, radius: float = 1.0) -> None:
        """`radius` is the first one, as a multiple of the usual."""
        self.run, self.problem = run, run.problem
        self.point, self.linear, self.x0 = start, linear, start.x
        coupled = max(part.size for part in find_parts(linear.jacobian))
        self.convergence = Convergence(run.settings.tolerances, coupled, start.cost)
        self._rank = 0  # the largest that J has had
        self._has_rested = False  # whether a solver without a judge would have stopped by now
        self._halfway = start.cost  # the cost when half of the evaluations were spent
        self._first_radius, self._enough = radius * FIRST_RADIUS, 0.0
        self._rival: tuple[float, float] | None = None
        self._is_small = handover.is_small_fit(run, linear.matrix)
        self._is_ordinary = self._is_small and radius == 1  # whether to try the plain loop next
        self._damped: tuple[Array, Array, float] | None = None  # as a plain loop has left it
        self._stop: Stop | None = None  # at which a plain loop has ended already
        self._is_due = False  # whether the run proposes to stop, so that the judge is to be asked
        self._is_set_up = False  # the usual fit never needs the trust region and its helpers

    def solve(self) -> Outcome:
        stop = self._stop
        while stop is None:
            if 2 * self.problem.nfev <= self.problem.max_nfev:
                self._halfway = self.point.cost
            stop = self.run.stop_at(self.point) or (
                self._follow_plain_loop() if self._is_ordinary else self._iterate()
            )
        crawls = self._has_rested and self._halfway - self.point.cost < CRAWL * abs(self._halfway)
        if stop.status == 0 and self.problem.exhausted and crawls:
            stop = verdicts.UNFINISHED
        return Outcome(self.point, self.linear, stop)

    @property
    def has_lost_rank(self) -> bool:
        """Given an end at which J is singular: whether it was less so on the way."""
        return self._rank == self.point.x.size or (
            self._is_set_up and self.model.rank(WEAK) < self._rank
        )

    def descend(self, share: float) -> Outcome:
        """Run only until an undamped step promises less than this share of the cost."""
        self._enough, self._is_small, self._is_ordinary = share, False, False
        return self.solve()

    def compete(self, cost: float, nfev: float) -> Outcome:
        """Run, but give up at rest just above `cost`, or anywhere above it after `nfev` calls."""
        self._rival = cost, nfev
        return self.solve()

    def take_over(self, loop: PlainLoop, x0: Array) -> None:
        """Go on from the end of a plain loop, which left from x0."""
        self.x0, self.convergence, self._rank = x0, loop.convergence, x0.size * (loop.nit > 0)
        self._is_due, self._is_ordinary = loop.converged, loop.slopes is None
        self._stop, self._damped = loop.stop, loop.damped if loop.nit else None

    def _follow_plain_loop(self) -> Stop | None:
        run, is_first = self.run, not self._is_set_up and self.point.x is self.x0
        loop = handover.loop_at(run, self.point, self.linear.matrix, self.convergence)
        handover.follow(run, loop, may_damp=is_first)
        linear = handover.linearization(run, loop) if loop.nit else None
        self._is_ordinary, self._is_due = False, loop.converged
        if linear is not None:
            self.point, self.linear, self._rank = loop.point, linear, loop.point.x.size
            self.convergence.suspects_jacobian = False
            self._damped = self._damped or loop.damped
        return loop.stop if loop.point is self.point else None

    def _iterate(self) -> Stop | None:
        """The judge is asked only after the step is over, when the old factors have been freed."""
        stop = None if self._is_due else self._take_step()
        is_due, self._is_due = self._is_due, False
        return self._ask_judge() if is_due else stop

    def _take_step(self) -> Stop | None:
        """Compute a step, try it, and accept or reject it."""
        self._build_model()
        newton = newton_model(self.model, self.secant)
        step = self._compute_step(newton)
        if self._holds_back(step):
            return None
        if self._has_done_enough(step):
            return UNJUDGED
        if self.convergence.promises_too_little(self.run.region, step, self.model, self.point.cost):
            self._is_due = True
            return None
        if self.problem.exhausted:
            return self._stop_at_budget()
        step, trial, stiffened = self._try(step, newton)
        if stiffened and trial.ratio <= ACCEPTABLE:
            return self._weigh_again()
        model, cost = self.model, self.point.cost
        if trial.ratio > ACCEPTABLE and self._accept(trial):
            return self._after_acceptance(step, trial, (model, cost), keeps_radius=stiffened)
        self._after_rejection(step, trial)
        return None

    def _build_model(self) -> None:
        if not self._is_set_up:
            self._start_at(self.point, self.linear, self._first_radius)
        elif self.model.x is not self.point.x:  # the plain loop has moved on
            self._move_to(self.point, self.linear)

    def _has_done_enough(self, step: Step) -> bool:
        """Whether a run that only competes, or only descends, may end without a verdict."""
        cost = self.point.cost
        if self._rival and cost >= self._rival[0] and self.problem.nfev >= self._rival[1]:
            return True
        return bool(self._enough) and step.mu <= TINY and step.predicted <= self._enough * abs(cost)

    def _stop_at_budget(self) -> Stop | None:
        """We aim beyond `ftol`, so it may be met by now."""
        may_vouch = not (self.convergence.suspects_jacobian or self._enough)
        success = self.run.judge.by_model(self.point, self.linear) if may_vouch else None
        return success or self.run.out_of_evaluations()

    def _try(self, step: Step, newton: NewtonModel | None) -> tuple[Step, Trial, bool]:
        """The step that was tried last, the best trial, and whether the loss was made stiffer."""
        at, models = (self.point, self.linear), (self.model, newton)
        parts = self.scaling.separate_models
        trials = Trials(self.run, self.steps, self.approach, self.path, at, models, parts)
        trial = trials.attempt(step)
        if (
            self._may_improve(trial)
            and (move := among_moves(self.model, step, self.secant)) is not None
        ):
            trial = trials.rival(trial, move, step.predicted)
        stiffened = self._adjust_loss(step, trial)
        if self._is_a_fluke(trial):  # try a shorter step too
            self.trust.update(step, trial.ratio)
            step = self._compute_step(newton)
            trial = min(trials.attempt(step), trial, key=lambda t: t.point.cost)
        return step, trial, stiffened

    def _may_improve(self, trial: Trial) -> bool:
        """Whether to try a move with the secant term, where the step could not allow for that."""
        if is_in_full(self.model, self.secant) or self.run.region.pieces:  # projecting is a solve
            return False
        return self.secant.is_known and trial.ratio > 0 and not abs(trial.ratio - 1) < EXACT

    def _weigh_again(self) -> Stop | None:
        """Stay at the point, with the loss's new weights."""
        self._move_to(self.point, self.problem.weigh(self.point, self.linear.matrix) or self.linear)
        return None

    def _after_acceptance(
        self, step: Step, trial: Trial, before: tuple[Model, float], keeps_radius: bool
    ) -> Stop | None:
        """`before` holds the model and the cost at the point that the step left from."""
        if stop := self.run.progress.advance(self.point, self.problem.nfev):
            return stop
        if not keeps_radius:
            self.trust.update(step, trial.ratio, trial.relative_error)
        self._is_due = self.convergence.has_ended(step, trial, *before)
        needs_care = step.mu or self.secant.is_known or self.convergence.suspects_jacobian
        is_plain = trial.ratio > GOOD and not (needs_care or self._is_due)
        self._is_ordinary = self._is_small and is_plain
        return None

    def _after_rejection(self, step: Step, trial: Trial) -> None:
        if trial.point.cost < self.point.cost:
            self.run.pass_over(trial.point)
        ratio = trial.ratio if trial.ratio <= ACCEPTABLE else -math.inf  # a safeguard refused it
        self.trust.update(step, ratio, trial.relative_error)
        is_stalled = self.convergence.is_stalled(step, trial, self.model, self.point.cost)
        self._is_due = not self._steps_over_jumps() and is_stalled

    def _compute_step(self, newton: NewtonModel | None) -> Step:
        """The step within the trust region."""
        theta = self.run.settings.theta_at(self.run.progress.nit)
        if newton:
            return newton.solve(lambda model: self.trust.step(model, Accuracy(theta, math.inf)))
        negligible = NEGLIGIBLE * self.convergence.ftol * abs(self.point.cost)
        fatol, enough = self.run.settings.tolerances.fatol, math.inf
        if fatol and not self.problem.loss:
            enough = self.point.cost - 0.5 * (0.9 * fatol) ** 2
        is_first = self.point.x is self.x0 and self._first_radius >= FIRST_RADIUS
        is_costly = self.steps.has_rows or not self.steps.cheap
        probe = self._error_along if is_first and is_costly else None
        return self.trust.step(self.model, Accuracy(theta, enough, negligible), probe)

    def _error_along(self, step: Step, share: float) -> float:
        """Where steps are costly, `fun` is asked whether the first one needs damping at all."""
        point, weights = self.point, self.linear.weights
        if self.problem.nfev + 1 >= self.problem.max_nfev:
            return math.inf
        with self.problem.function.context.caller.exploring():
            there = self.problem.evaluate(self.run.region.between(point.x, step.x, share), point.x)
        change = (there.residual - point.residual) * (1 if weights is None else weights)
        return norm(change - share * step.image) / (share * norm(step.image) or TINY)

    def _is_a_fluke(self, trial: Trial) -> bool:
        """Whether a step gained a little although F did nothing like what the model said.

        It may have left the start's basin, so a shorter step gets its chance first.
        """
        is_poor = ACCEPTABLE < trial.ratio < POOR and not self.problem.exhausted
        return is_poor and trial.relative_error > UNRELATED

    def _steps_over_jumps(self) -> bool:
        """Whether F has proved rough, as an integrator is, so that longer differences take over."""
        jump, self.convergence.jump = self.convergence.jump, 0.0
        if not (0 < jump < NOISY * norm(self.linear.residual)) or self.linear.weights is not None:
            return False
        if not self.problem.function.allow_for(jump, self.linear.jacobian.weigh(self.point.x)):
            return False
        self._start_at(self.point, self.problem.linearize(self.point) or self.linear, FIRST_RADIUS)
        self.convergence.resume(self.point.cost)
        return True

    def _holds_back(self, step: Step) -> bool:
        """Whether the step would send a variable far. Its scale is then changed, either way."""
        if not self.scaling.follows_columns:
            return False
        linear, wild = self.reach.examine((self.point, self.linear), self.model, step.d)
        if not (linear or wild):
            return False
        self.scaling.set_free(linear)
        self.scaling.hold_back(wild, self.trust.radius / sizes_of(self.point.x[wild]))
        self._move_to(self.point, self.linear)
        return not self.problem.exhausted

    def _adjust_loss(self, step: Step, trial: Trial) -> bool:
        """Whether a poor step was the fault of the loss's weights, which are then made stiffer.

        They are at fault if the step would be poor even for a linear F. A smaller radius would
        not mend them, and would hold back the weak directions too.
        """
        loss, point = self.problem.loss, self.point
        if loss and trial.ratio > GOOD:
            loss.relax()
        if not loss or trial.ratio >= POOR:
            return False
        if_linear = loss.cost(point.residual + step.image / self.linear.weights)
        return point.cost - if_linear < POOR * step.predicted and loss.stiffen()

    def _accept(self, trial: Trial) -> bool:
        """Move to the trial point, unless its Jacobian shows that to be a mistake."""
        old, cost, loss = self.model, self.point.cost, self.problem.loss
        if loss:
            loss.learn(trial.point.residual - self.point.residual)
        linear = self.problem.linearize(trial.point)
        if linear is None or self._reaches_plateau(trial, linear):
            return False
        self.scaling.forget_leaps()
        self._move_to(trial.point, linear)
        if not (loss and is_in_full(old, self.secant)):  # its weights change too often
            self.secant.learn(old, self.model, 1 - trial.point.cost / cost, is_weighted=bool(loss))
        return True

    def _reaches_plateau(self, trial: Trial, linear: Linearization) -> bool:
        """Whether the step took a variable to where F no longer feels it.

        No later step could bring it back, although the cost may be far from a minimum.
        """
        if self.run.region.layout.is_matrix or not linear.jacobian.direct:
            return False
        fall = math.sqrt(abs(trial.point.cost / self.point.cost)) if self.point.cost else 1.0
        faded = (linear.jacobian.norms < FADED * fall * self.linear.jacobian.norms).nonzero()[0]
        if faded.size:
            faded = faded[~linear.jacobian.holds_on(self.linear.jacobian, faded)]
        if not faded.size:
            return False
        far = abs(trial.step.d[faded]) >= abs(self.point.x[faded])
        return self.approach.rejects_landing(self.model, trial.step) or bool(far.any())

    def _move_to(self, point: Point, linear: Linearization) -> None:
        self.point, self.linear = point, linear
        scale = self.scaling.update(linear.jacobian, (point.x, linear.residual))
        error = self.problem.function.error
        self.model = build_model(point.x, linear.residual, linear.jacobian, scale, error)
        if self._rank < (n := point.x.size):
            self._rank = n if self.model.rank(0.0) == n else max(self._rank, self.model.rank(WEAK))

    def _start_at(self, point: Point, linear: Linearization, radius: float) -> None:
        """Go on from a point, forgetting what earlier steps taught."""
        if not self._is_set_up:
            self.steps = choose_steps(self.run.region, linear.jacobian)
            self.approach = Approach(self.run.region.bounds, self.x0)
            self.path = Path(self.run.region.box, has_choice=self._is_small)
            self.reach = Reach(self.run, may_hasten=self._first_radius >= FIRST_RADIUS)
            self._is_set_up = True
        self.scaling = Scaling(self.run.settings.x_scale, self.run.region)
        damped, self._damped = self._damped, None
        if damped:
            self.scaling.recall(*damped[:2])
        self._move_to(point, linear)
        size = max(self.scaling.terms(linear.jacobian, point.x), norm(linear.residual))
        if not self.scaling.follows_columns:
            size = max(size, self.model.length(point.x))
        # Several models share the radius, so that its precise length means nothing to any of them.
        is_precise = self.steps.cheap and len(self.scaling.separate_models) == 1
        radius = GROWTH * damped[2] if damped else radius * size
        self.trust = TrustRegion(self.steps, radius, is_precise)
        self.secant = Secant(self.problem.function.curvature(point.x))

    def _ask_judge(self) -> Stop | None:
        """Stop at the judge's verdict, or resume from its point."""
        if self._rival and 0 <= self.point.cost - self._rival[0] <= SLOW_GAIN * abs(self._rival[0]):
            return UNJUDGED  # it has only come to the same end
        start, self._has_rested = self.point, True
        found = self.run.judge.verdict(start, self.linear, self.convergence.suspects_jacobian)
        if isinstance(found, Stop):
            return found
        linear = self.problem.linearize(found)
        if found is start:  # the differences are new, and so deserve one more whole step
            self._start_at(start, linear or self.linear, FIRST_RADIUS)
            self.convergence.retry()
            return None
        if linear is None:
            return verdicts.WALL
        self._start_at(found, linear, FIRST_RADIUS)
        self.convergence.resume(found.cost)
        self.trust.radius = RESUMED_RADIUS * self.model.length(found.x - start.x)
        return self.run.progress.advance(found, self.problem.nfev)
