"""The iteration: a trust-region step over C, tried, and accepted or rejected.

It only proposes to stop. The judge then ends the run, or names a point to resume from.
"""

import cython
from cython import Py_ssize_t as Int
from cython import bint, declare, double

if not cython.compiled:
    from .backend import WEAK, Backend, Model, Part, Step
    from .convergence import SLOW_GAIN, Convergence
    from .judge import Evidence, by_model, may_be_noise, verdict, without_probes
    from .objective import Linear, Objective, Point, Requests
    from .prediction import NEGLIGIBLE
    from .run import End, Run
    from .secant import Secant
    from .step_limits import StepLimits
    from .trials import Trial, Trials
    from .trust_region import FIRST_RADIUS, GOOD, LINEAR, POOR, Scaling, TrustRegion
    from .vectors import DROPPED, INF, TINY, larger, minus, norm, over, plus, times
    from .verdicts import (
        DOMAIN_BOUNDARY,
        EXHAUSTED,
        PROPOSED,
        ROUNDED_ROOT,
        UNFINISHED,
        UNJUDGED,
        Stop,
        out_of_evaluations,
    )

ACCEPTABLE = declare(double, 1e-4)  # least gain ratio of an accepted step
UNRELATED = declare(double, 0.5)  # relative error beyond which a poor step was no step of the model
CRAWL = declare(double, 1e-2)  # a run that gains less in half of its budget has all but ended
NOISY = declare(double, 0.3)  # a jump beyond this fraction of F is part of its shape
# A gain ratio this close to 1 shows that the model lacks no curvature
EXACT = declare(double, 1e-2)
LARGE_SIZE = declare(Int, 10**6)  # entries of a Jacobian
RESUMED_RADIUS = declare(double, 10.0)  # in units of the judge's move


@cython.final
@cython.no_gc
@cython.cclass
class Descent:
    """One run from a feasible, linearised start."""

    run: Run
    objective: Objective
    backend: Backend
    point: Point
    linear: Linear
    model: Model
    scaling: Scaling
    trust: TrustRegion
    secant: Secant
    limits: StepLimits
    trials: Trials
    convergence: Convergence
    is_first: bint  # whether the next step is the first, and of the usual length
    rank: Int  # the largest that J has had
    is_stiffer: bint  # whether the last trial has made the loss's weights so
    halfway: float  # the cost when half of the budget was spent
    has_rested: bint  # whether a solver without a judge would have stopped by now
    # It ends without a verdict if an undamped step promises less than this fraction of the cost,
    enough = declare(double, visibility="public")
    rival_cost: float  # or at rest just above this cost,
    rival_nfev: float  # or anywhere above it after so many calls.

    def __init__(self, run: Run, start: Point, linear: Linear, radius: float) -> None:
        """`radius` is the first one, as a multiple of the usual."""
        self.run, self.objective, self.backend = run, run.objective, run.objective.backend
        self.is_first, self.rank, self.has_rested = radius >= 1, 0, False
        self.is_stiffer, self.halfway = False, start.cost
        self.enough, self.rival_cost, self.rival_nfev = 0.0, INF, INF
        self.convergence = Convergence(run.rules, largest_part(linear), start.cost)
        self.limits = StepLimits(self.objective, start.x, self.is_first)
        self.trials = Trials(self.objective, self.backend.steps(linear.jacobian, None), self.limits)
        self._start_at(start, linear, radius)

    def solve(self) -> Requests:
        """The `End`. Each pass computes a step, tries it, and accepts or rejects it.

        The usual pass stays in this generator, for starting another costs 4 % of a batch's time.
        """
        objective, trials = self.objective, self.trials
        step: Step
        trial: Trial
        linear: Linear | None
        stop: Stop | None = (yield from self._stop_at_start()) if self._may_be_root() else None
        while stop is None:
            stop = self._stop_without_step()
            if stop is not None:
                break

            # Compute a step.
            step = self._first_step()
            if self._should_test_length(step):
                yield from self._test_length(step)
            step = self._fitted(step)
            if self._has_leaps(step) and (yield from self._holds_back()):
                continue

            stop = self._stop_before_trial(step)
            if stop is None:
                # Try it.
                part = trials.first_part(step)
                trial = trials.assess(part, step, step.predicted, (yield trials.ask(part)))
                if self._needs_second_look(step, trial):
                    step, trial = yield from self._look_again(step, trial)

                # Accept or reject it.
                stop = self._verdict_before(step, trial)
                if stop is not None:
                    stop = yield from self._end_at(trial.point, stop)
                elif trial.ratio > ACCEPTABLE:
                    self._prepare_move(step, trial)
                    linear = yield from objective.linearize(trial.point)
                    if linear is None or self._ends_on_plateau(trial, linear):
                        stop = yield from self._reject(step, trial)
                    else:
                        stop = self._accept(step, trial, linear)
                else:
                    stop = yield from self._reject(step, trial)
            step, part, trial, linear = DROPPED, DROPPED, DROPPED, None  # they may be large

            if stop is PROPOSED:
                stop = yield from self._ask_judge()
            elif stop is EXHAUSTED:
                stop = yield from self._stop_at_budget()
        return End(self.point, self.linear, UNFINISHED if self._has_only_crawled(stop) else stop)

    @cython.cfunc
    def _may_be_root(self) -> bint:
        return may_be_noise(self.objective, norm(self.point.residual), self.model.residual_scale)

    def _stop_at_start(self) -> Requests:
        """If F is nothing but noise, any step would only chase rounding."""
        is_noise = yield from self.objective.jacobians.is_noise(self.point.x, self.point.residual)
        return ROUNDED_ROOT if is_noise else None

    @cython.cfunc
    def _stop_before_trial(self, step: Step) -> Stop | None:
        if self._has_done_enough(step):
            return UNJUDGED
        if self.convergence.promises_too_little(self.backend, step, self.model, self.point.cost):
            return PROPOSED
        return EXHAUSTED if self.objective.is_exhausted() else None

    @cython.cfunc
    def _has_only_crawled(self, stop: Stop) -> bint:
        """Whether the budget has ended a run that had come to rest, and has gained little since."""
        crawls = self.halfway - self.point.cost < CRAWL * abs(self.halfway)
        return stop.status == 0 and self.objective.is_exhausted() and self.has_rested and crawls

    @cython.cfunc
    def _needs_second_look(self, step: Step, trial: Trial) -> bint:
        has_loss = self.objective.loss is not None
        return has_loss or self.trials.may_improve(step, trial) or self._wants_rival(trial)

    def _look_again(self, step: Step, trial: Trial) -> Requests:
        """The step and its trial, after any corrections, and after a shorter one if it is poor."""
        if self.trials.may_improve(step, trial) or self._wants_rival(trial):
            trial = yield from self._improve(step, trial)
        self.is_stiffer = self._adjust_loss(step, trial)
        return (
            (yield from self._try_shorter(step, trial))
            if self._is_a_fluke(trial)
            else (step, trial)
        )

    def _end_at(self, point: Point, success: Stop) -> Requests:
        """Take a last step, whose verdict is known."""
        linear: Linear | None = self.linear
        if self.run.rules.shows_jacobian:
            linear = yield from self.objective.linearize(point)
        if linear is None:
            return success
        self.point, self.linear = point, linear
        return self.run.advance(point, linear) or success

    @cython.cfunc
    def has_lost_rank(self) -> bint:
        """Given an end at which J is singular: whether it was less so on the way."""
        return self.rank == self.point.x.n or self.model.rank(WEAK) < self.rank

    @cython.cfunc
    def _start_at(self, point: Point, linear: Linear, radius: float) -> None:
        """Go on from a point, forgetting what earlier steps taught."""
        scaling = self.scaling = Scaling(self.run.rules, self.backend)
        self._move_to(point, linear)
        size = max(scaling.residual_scale(linear.jacobian, point.x), norm(linear.residual))
        if not scaling.follows_columns:
            size = max(size, self.model.length(point.x))
        # Several models share the radius, so that its precise length means nothing to any of them.
        is_precise = self.trials.steps.is_cheap and len(scaling.models) == 1
        self.trust = TrustRegion(self.trials.steps, radius * FIRST_RADIUS * size, is_precise)
        self.secant = Secant(self.objective.jacobians.curvature(point.x))

    @cython.cfunc
    def _move_to(self, point: Point, linear: Linear) -> None:
        self.point, self.linear, n = point, linear, point.x.n
        scale = self.scaling.update(linear.jacobian, point.x, linear.residual)
        model = self.model = self.backend.model(point.x, linear.residual, linear.jacobian, scale)
        if self.rank < n:
            self.rank = n if model.rank(0.0) == n else max(self.rank, model.rank(WEAK))
        trials = self.trials
        trials.start, trials.weights, trials.model, trials.newton = (
            point,
            linear.weights,
            model,
            None,
        )
        # The parts count by themselves, unless C ties them or a loss reweighs their costs.
        are_apart = linear.weights is None and self.backend.is_box()
        trials.parts = self.scaling.models if are_apart else []

    @cython.cfunc
    def _stop_without_step(self) -> Stop | None:
        if 2 * self.objective.counts.nfev <= self.objective.max_nfev:
            self.halfway = self.point.cost
        stop = self.run.rules.by_residuals(self.point)
        return self.run.rules.by_iterations(self.run.progress.nit) if stop is None else stop

    @cython.cfunc
    def _first_step(self) -> Step:
        """A first guess at the step within the trust region."""
        rules, trust, cost = self.run.rules, self.trust, self.point.cost
        newton = self.trials.newton = self.secant.newton(self.model, self.backend)
        trust.theta = self.trials.theta = rules.theta_at(self.run.progress.nit)
        trust.enough, trust.slack = INF, 0.0
        if newton is not None:
            return trust.first_step(newton.model)
        trust.slack = NEGLIGIBLE * rules.ftol * abs(cost)
        if rules.fatol > 0 and self.objective.loss is None:
            trust.enough = cost - 0.5 * (0.9 * rules.fatol) ** 2
        return trust.first_step(self.model)

    @cython.cfunc
    def _fitted(self, first: Step) -> Step:
        newton = self.trials.newton
        if newton is None:
            return self.trust.fitted(self.model, first)
        return newton.translated(self.trust.fitted(newton.model, first))

    @cython.cfunc
    def _should_test_length(self, step: Step) -> bint:
        """Where steps are costly, `fun` is asked whether the first one needs damping at all."""
        steps, objective = self.trials.steps, self.objective
        return (
            self.is_first
            and (steps.has_rows or not steps.is_cheap)
            and self.trials.newton is None
            and not step.mu
            and self.trust.is_too_long(step)
            and objective.counts.nfev + 1 < objective.max_nfev
        )

    def _test_length(self, step: Step) -> Requests:
        objective, point, fraction = self.objective, self.point, self.trust.radius / step.length
        mode = objective.explore()
        there: Point = yield objective.at(self.backend.between(point.x, step.x, fraction), point.x)
        objective.mode = mode
        if there.cost < INF:
            change = times(minus(there.residual, point.residual), self.linear.weights)
            error = norm(plus(change, -fraction, step.image)) / (fraction * step.change or TINY)
            if error < LINEAR * fraction:  # the error grows with the length
                self.trust.radius = step.length

    @cython.cfunc
    def _has_leaps(self, step: Step) -> bint:
        return self.scaling.follows_columns and self.limits.sees_leaps(self.model, step.d)

    def _holds_back(self) -> Requests:
        """Whether the step is given up, after a look at its leaps has changed the scale."""
        limits, scaling, x = self.limits, self.scaling, self.point.x
        proved = yield from limits.prove(self.point, self.linear, self.model)
        least = minus(limits.leaping, proved)
        if not (limits.fits_amplitude or norm(least)):
            return False
        for j in range(x.n):
            least.p[j] *= self.trust.radius / max(abs(x.p[j]), 1.0)
        scaling.least = least if scaling.least is None else larger(scaling.least, least)
        if limits.fits_amplitude:
            scaling.unrestrained = proved
        self._move_to(self.point, self.linear)
        return not self.objective.is_exhausted()

    @cython.cfunc
    def _has_done_enough(self, step: Step) -> bint:
        cost = self.point.cost
        if cost >= self.rival_cost and self.objective.counts.nfev >= self.rival_nfev:
            return True
        return self.enough > 0 and step.mu <= TINY and step.predicted <= self.enough * abs(cost)

    def _stop_at_budget(self) -> Requests:
        """We aim beyond `ftol`, so it may be met by now."""
        success = None
        if not (self.convergence.suspects_jacobian or self.enough):
            success = yield from by_model(self.objective, self.run.rules, self.point, self.linear)
        return success or out_of_evaluations(self.objective.max_nfev)

    @cython.cfunc
    def _wants_rival(self, trial: Trial) -> bint:
        """Whether to try a move with the secant term, where the step could not allow for that."""
        if not self.secant.is_known or self.secant.is_in_full(self.model):
            return False
        is_off = trial.ratio > 0 and not abs(trial.ratio - 1) < EXACT
        return is_off and not self.backend.has_sets  # projecting onto those is a solve

    def _improve(self, step: Step, trial: Trial) -> Requests:
        trial = yield from self.trials.improve(step, trial)
        move = self.secant.among_moves(self.model, step) if self._wants_rival(trial) else None
        return (
            trial if move is None else (yield from self.trials.rival(trial, move, step.predicted))
        )

    @cython.cfunc
    def _is_a_fluke(self, trial: Trial) -> bint:
        """Whether a step gained a little although F did nothing like what the model said.

        It may have left the start's basin, so a shorter step gets its chance first.
        """
        is_poor = ACCEPTABLE < trial.ratio < POOR and not self.objective.is_exhausted()
        return is_poor and trial.relative_error > UNRELATED

    def _try_shorter(self, step: Step, trial: Trial) -> Requests:
        """A shorter step, and the cheaper of its trial and the given one."""
        self.trust.update(step, trial.ratio, 1.0)
        step = self._fitted(self._first_step())
        part = self.trials.first_part(step)
        other: Trial = self.trials.assess(part, step, step.predicted, (yield self.trials.ask(part)))
        other = yield from self.trials.improve(step, other)
        return step, other if other.point.cost <= trial.point.cost else trial

    @cython.cfunc
    def _adjust_loss(self, step: Step, trial: Trial) -> bint:
        """Whether a poor step was the fault of the loss's weights, which are then made stiffer.

        They are at fault if the step would be poor even for a linear F. A smaller radius would
        not mend them, and would hold back the weak directions too.
        """
        loss, point = self.objective.loss, self.point
        if loss is not None and trial.ratio > GOOD:
            loss.relax()
        if loss is None or trial.ratio >= POOR:
            return False
        if_linear = loss.cost(plus(point.residual, 1.0, over(step.image, self.linear.weights)))
        return point.cost - if_linear < POOR * step.predicted and loss.stiffen()

    @cython.cfunc
    def _weigh_again(self) -> None:
        """Stay at the point, with the loss's new weights."""
        linear = self.objective.weigh(self.point, self.linear.given)
        self._move_to(self.point, self.linear if linear is None else linear)

    @cython.cfunc
    def _verdict_before(self, step: Step, trial: Trial) -> Stop | None:
        """Success, if it is met already and the trial only adds digits. That saves a Jacobian."""
        rules = self.run.rules
        may_ask = self.trust.is_cheap or not rules.shows_jacobian  # or two would be held at once
        if not (may_ask and trial.step is step and trial.ratio > ACCEPTABLE):
            return None
        if not self.convergence.is_last(step, trial, self.model, self.point.cost):
            return None
        return without_probes(Evidence(self.objective, rules, self.point, self.linear))

    @cython.cfunc
    def _prepare_move(self, step: Step, trial: Trial) -> None:
        """A large Jacobian is freed before the next is made, for it is seldom needed again."""
        jacobian, residual = self.linear.jacobian, trial.point.residual
        if self.objective.loss is not None:
            self.objective.loss.learn(minus(residual, self.point.residual))
        elif jacobian.m * step.d.n > LARGE_SIZE and jacobian.release(residual):
            self.linear.given = step.image = trial.step.image = trial.error = DROPPED

    def _linearize_again(self) -> Requests:
        linear: Linear | None = yield from self.objective.linearize(self.point)
        if linear is None:
            raise RuntimeError("The Jacobian is not finite at a point where it was finite before.")
        self._move_to(self.point, linear)

    @cython.cfunc
    def _ends_on_plateau(self, trial: Trial, linear: Linear) -> bint:
        fall = trial.point.cost / self.point.cost if self.point.cost else 1.0
        return self.limits.ends_on_plateau(self.model, trial.step, linear.jacobian, fall)

    @cython.cfunc
    def _accept(self, step: Step, trial: Trial, linear: Linear) -> Stop | None:
        """Move to the trial's point."""
        old, cost, has_loss = self.model, self.point.cost, self.objective.loss is not None
        self.is_first, self.scaling.least, self.scaling.unrestrained = False, None, None
        self._move_to(trial.point, linear)
        if not (has_loss and self.secant.is_in_full(old)):  # its weights change too often
            self.secant.learn(old, self.model, 1 - trial.point.cost / cost, has_loss)
        if not self.is_stiffer:
            self.trust.update(step, trial.ratio, trial.relative_error)
        has_ended = self.convergence.has_ended(step, trial, old, cost)
        stop = self.run.advance(self.point, linear)
        return PROPOSED if has_ended and stop is None else stop

    def _reject(self, step: Step, trial: Trial) -> Requests:
        """Stay, and shrink the radius, unless the loss's weights were at fault."""
        if self.is_stiffer and trial.ratio <= ACCEPTABLE:
            self._weigh_again()
            return None
        if self.linear.given is None:
            yield from self._linearize_again()
        if trial.point.cost < self.point.cost:
            self.run.pass_over(trial.point)
        ratio = trial.ratio if trial.ratio <= ACCEPTABLE else -INF  # a safeguard refused it
        self.trust.update(step, ratio, trial.relative_error)
        is_stalled = self.convergence.is_stalled(step, trial, self.model, self.point.cost)
        if self.convergence.jump and (yield from self._steps_over_jumps()):
            return None
        return PROPOSED if is_stalled else None

    def _steps_over_jumps(self) -> Requests:
        """Whether F has proved rough, as an integrator is, so that longer differences take over."""
        jump, self.convergence.jump = self.convergence.jump, 0.0
        if not jump < NOISY * norm(self.linear.residual) or self.linear.weights is not None:
            return False
        if not self.objective.jacobians.allow_for(jump, self.model.residual_scale):
            return False
        linear: Linear | None = yield from self.objective.linearize(self.point)
        self._start_at(self.point, self.linear if linear is None else linear, 1.0)
        self.convergence.resume(self.point.cost)
        return True

    def _ask_judge(self) -> Requests:
        """The judge's verdict, or None if the descent is to resume from its point."""
        start, excess = self.point, self.point.cost - self.rival_cost
        if 0 <= excess <= SLOW_GAIN * abs(self.rival_cost):
            return UNJUDGED  # it has only come to the same end
        self.has_rested, suspect = True, self.convergence.suspects_jacobian
        found = yield from verdict(self.objective, self.run.rules, start, self.linear, suspect)
        if isinstance(found, Stop):
            return found
        point: Point = found
        linear: Linear | None = yield from self.objective.linearize(point)
        if point is start:  # the differences are new, and so deserve one more whole step
            self._start_at(start, self.linear if linear is None else linear, 1.0)
            self.convergence.retry()
            return None
        if linear is None:
            return DOMAIN_BOUNDARY
        self.is_first = False
        self._start_at(point, linear, 1.0)
        self.convergence.resume(point.cost)
        self.trust.radius = RESUMED_RADIUS * self.model.length(minus(point.x, start.x))
        return self.run.advance(point, linear)


@cython.cfunc
def largest_part(linear: Linear) -> Int:
    """The number of its variables."""
    most: Int = 0
    part: Part
    for part in linear.jacobian.parts():
        most = max(most, part.size)
    return most or linear.jacobian.norms.n
