"""Trying a step: short of the bounds at first, and corrected if it leaves a curved valley.

If the linear model's error along a step is known, solving again with that error added to the
residual gives a better step for the same damping. This is the second-order correction, or geodesic
acceleration (Transtrum and Sethna 2012).

A damped step may also run straight in the logarithms of the variables. The model cannot tell, for
both paths leave in the same direction. But where an amplitude makes up for an exponent, only the
second one stays in the valley.
"""

import cython
from cython import Py_ssize_t as Int
from cython import bint, declare, double

if not cython.compiled:
    from numpy import exp

    from .backend import FEW, Backend, Model, Part, Step, Steps, step_to
    from .objective import Objective, Point, Requests
    from .requests import Request
    from .secant import Newton
    from .step_limits import StepLimits
    from .trust_region import POOR, gain_ratio
    from .vectors import (
        EPS,
        INF,
        TINY,
        Vec,
        combine,
        common_length,
        copy,
        dot,
        minus,
        norm,
        plus,
        times,
        weighted_norm,
    )

CORRECTIONS = declare(Int, 6)  # but only for as long as each cuts the shortfall to a quarter
WORTH_CORRECTING = declare(double, 0.5)  # gain ratio below which a further evaluation is spent
# Beyond this fraction of the step, a correction is no small term.
LONGEST_CORRECTION = declare(double, 0.75)
LONG_MOVE = declare(double, 0.1)  # relative; below it, neither a part's cost nor the path matters
# A variable that moves further, beside its size, has no logarithm
PASSING_ZERO = declare(double, 3.0)
CREEPING = declare(double, 0.5)  # a step that promises more of the cost is in no valley
# The other path takes over if it leaves this fraction of the error
STRAIGHTER = declare(double, 0.5)


@cython.final
@cython.no_gc
@cython.freelist(16)
@cython.cclass
class Trial:
    """An evaluated step."""

    step: Step
    point: Point
    ratio: float
    error: Vec  # what the linear model missed
    size: float  # of that error, or 0 if the point is not finite
    relative_error: float  # beside the change in F that the model predicted


@cython.final
@cython.no_gc
@cython.cclass
class Trials:
    """Trials from the descent's point, which sets the fields from `start` on before each step."""

    objective: Objective
    backend: Backend
    steps: Steps
    limits: StepLimits
    start: Point
    weights: Vec | None
    model: Model
    newton: Newton | None
    parts: list  # those that count by themselves
    theta: float
    is_geometric: bint  # whether the path in the logarithms served last
    has_turned: bint

    def __init__(self, objective: Objective, steps: Steps, limits: StepLimits) -> None:
        self.objective, self.backend = objective, objective.backend
        self.steps, self.limits, self.is_geometric, self.has_turned = steps, limits, False, False

    @cython.cfunc
    def first_part(self, step: Step) -> Step:
        """A step goes all the way to a bound only if F proves linear on the way."""
        fraction = self.limits.fraction(self.model, step)
        if fraction == 1:
            return step
        x = self.backend.between(self.start.x, step.x, fraction)
        return step_to(self.model, x, step.mu, step.converged)

    @cython.cfunc
    def ask(self, step: Step) -> Request:
        """For the point that a step leads to. An undamped one is straight, to converge fast."""
        objective, x, end = self.objective, self.start.x, step.x
        if self.is_geometric and step.mu > TINY:
            y = copy(end)
            for j in range(x.n):
                if abs(step.d.p[j]) < PASSING_ZERO * abs(x.p[j]):
                    y.p[j] = x.p[j] * exp(step.d.p[j] / x.p[j])
            end = y if self.backend.outer is None or self.backend.outer.contains(y) else end
        # Only we chose this valley, and it may lead to where `fun` overflows.
        mode = objective.explore() if self.has_turned else objective.mode
        request, objective.mode = objective.at(end, x), mode
        return request

    @cython.cfunc
    def _may_turn(self, step: Step) -> bint:
        """Whether a small fit's step runs far along a valley, so that the other path may serve."""
        x, jacobian = self.start.x, self.model.jacobian
        is_small = x.n <= min(FEW, jacobian.m) and jacobian.is_dense and self.weights is None
        creeps = step.mu > TINY and step.predicted < CREEPING * self.start.cost
        if not (is_small and creeps and self.backend.is_box()) or self.objective.is_exhausted():
            return False
        for j in range(x.n):  # noqa: SIM110
            if LONG_MOVE * abs(x.p[j]) < abs(step.d.p[j]) < PASSING_ZERO * abs(x.p[j]):
                return True
        return False

    @cython.cfunc
    def assess(self, part: Step, whole: Step, predicted: float, point: Point) -> Trial:
        """The trial at the end of a `part` of a step, whose `whole` should gain `predicted`."""
        trial: Trial = Trial.__new__(Trial)
        trial.step, trial.point = part, point
        if point.cost == INF:
            trial.ratio, trial.error, trial.size, trial.relative_error = (
                -INF,
                point.residual,
                0.0,
                INF,
            )
            return trial
        if part is not whole:
            predicted *= min(1.0, part.predicted / (whole.predicted or TINY))
        error = trial.error = times(minus(point.residual, self.start.residual), self.weights)
        combine(error.p, 1.0, error.p, -1.0, part.image.p, common_length(error, part.image))
        trial.ratio = gain_ratio(self._gain(part, point), predicted)
        trial.size = norm(trial.error)
        trial.relative_error = trial.size / (part.change or TINY)
        self.limits.learn(part, trial.size)
        return trial

    @cython.cfunc
    def _gain(self, step: Step, point: Point) -> float:
        """The decrease of the cost, or that of a part which a long move has made dearer.

        The move must be long beside both the part's variables and its residuals, and these must be
        more than rounding. Otherwise a part that rests at zero would reject every step.
        """
        start, gain = self.start, self.start.cost - point.cost
        part: Part
        for part in self.parts:
            before = weighted_norm(start.residual, part.rows)
            after = weighted_norm(point.residual, part.rows)
            if not (after > before and 0.5 * before * before > EPS * start.cost):
                continue
            move, size = times(step.d, part.variables), times(start.x, part.variables)
            is_long = self.model.length(move) > LONG_MOVE * self.model.length(size)
            if is_long and weighted_norm(step.image, part.rows) > LONG_MOVE * before:
                gain = min(gain, 0.5 * (before * before - after * after))
        return gain

    @cython.cfunc
    def may_improve(self, step: Step, trial: Trial) -> bint:
        return trial.step is not step or trial.ratio <= WORTH_CORRECTING

    def improve(self, step: Step, trial: Trial) -> Requests:
        """The best trial of a step, given that of its first part.

        Each ratio refers to the promise of the straight step.
        """
        if self._may_go_on(step, trial):
            trial = yield from self._rest_of(step, step.predicted, trial)
        if trial.point.cost == INF and self.has_turned and not self.objective.is_exhausted():
            yield self.objective.at(self.start.x, None)  # an exception that recurs is the user's
        if trial.ratio <= WORTH_CORRECTING and self._may_turn(step):
            self.is_geometric, self.has_turned = not self.is_geometric, True
            other: Trial = yield from self.attempt(step, step.predicted)
            if other.relative_error < STRAIGHTER * trial.relative_error:
                trial = other
            else:
                self.is_geometric = not self.is_geometric
        for count in range(CORRECTIONS):
            if not -INF < trial.ratio <= (POOR if count else WORTH_CORRECTING):
                break
            if (
                self.newton is not None or self.weights is not None
            ) and trial.relative_error < POOR:
                break  # F is nearly linear: it is the loss, or the secant term, that was wrong
            second = self._correct(step, trial.error, max(WORTH_CORRECTING, trial.ratio + POOR))
            if second is None or self.objective.is_exhausted():
                break
            before = trial
            latest: Trial = yield from self.attempt(second, step.predicted)
            trial = latest if latest.ratio > before.ratio else before
            if 1 - latest.ratio > (POOR if count else 1.0) * (1 - before.ratio):
                break  # the corrections do not converge
        return trial

    def attempt(self, step: Step, predicted: float) -> Requests:
        """The trial of a step, or of its first part, without corrections."""
        part = self.first_part(step)
        trial = self.assess(part, step, predicted, (yield self.ask(part)))
        if self._may_go_on(step, trial):
            return (yield from self._rest_of(step, predicted, trial))
        return trial

    @cython.cfunc
    def _may_go_on(self, step: Step, trial: Trial) -> bint:
        """Whether the first part of a step has cleared the way to the bound."""
        if trial.step is step or trial.ratio < POOR or self.objective.is_exhausted():
            return False
        return self.limits.fraction(self.model, step) == 1

    def _rest_of(self, step: Step, predicted: float, trial: Trial) -> Requests:
        """The cheaper of a trial and the whole step."""
        whole = self.assess(step, step, predicted, (yield self.ask(step)))
        return whole if whole.point.cost < trial.point.cost else trial

    def rival(self, trial: Trial, d: Vec, predicted: float) -> Requests:
        """The cheaper of a trial and the move d, brought back into C."""
        x = self.backend.feasible(plus(self.start.x, 1.0, d), self.model)
        other = step_to(self.model, x, trial.step.mu, trial.step.converged)
        if self.objective.is_exhausted() or self.limits.fraction(self.model, other) < 1:
            return trial
        return (yield from self._rest_of(other, predicted, trial))

    @cython.cfunc
    def _correct(self, step: Step, error: Vec, wanted: float) -> Step | None:
        """The step if the model is off by `error`, provided that it is near and promises enough."""
        model, newton = self.model, self.newton
        if newton is not None:  # its Hessian already has the error's product with the residual
            second = self.steps.solve(newton.off_by(error), step.mu, self.theta, INF, 0.0)
            second = newton.translated(second)
            promised = second.predicted - 0.5 * dot(error, error)
        else:
            shifted = model.with_residual(plus(model.residual, 1.0, error))
            second = self.steps.solve(shifted, step.mu, self.theta, INF, 0.0)
            promised = second.predicted - dot(error, model.residual) - 0.5 * dot(error, error)
        is_near = model.length(minus(second.d, step.d)) <= LONGEST_CORRECTION * step.length
        return second if is_near and promised > wanted * step.predicted else None
