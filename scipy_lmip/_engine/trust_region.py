"""The damping mu, steered through a bound on the length of the step (Moré 1978)."""

import cython
from cython import Py_ssize_t as Int
from cython import bint, declare, double

if not cython.compiled:
    from numpy import log

    from .backend import Model, Step, Steps
    from .vectors import INF, TINY

FIRST_RADIUS = declare(double, 1.5)  # in units of the larger of ‖D x0‖ and ‖F(x0)‖
POOR = declare(double, 0.25)  # gain ratio below which the radius shrinks
GOOD = declare(double, 0.75)  # and above which it grows
GROWTH = declare(double, 3.0)  # of the radius, beside the length of a good step
FASTEST_GROWTH = declare(double, 1e3)
LINEAR = declare(double, 0.1)  # relative error up to which F counts as linear
HARMLESS = declare(double, 1e-2)  # share of the decrease that a damping term may cost unnoticed
MOST_SOLVES = declare(Int, 30)  # while the step is still too long
# Entries of J below which some solves cost less than an iteration
CHEAP_SIZE = declare(double, 2e5)


@cython.ccall
def gain_ratio(actual: float, predicted: float) -> float:
    """Actual over predicted decrease: -inf if the trial is not finite or nothing was predicted."""
    return actual / predicted if predicted > 0 and actual > -INF else -INF


@cython.final
@cython.no_gc
@cython.freelist(16)
@cython.cclass
class Solved:
    """What a step shows of how its length depends on mu."""

    mu: float
    length: float
    predicted: float
    change: float  # ‖J d‖²


@cython.cfunc
def solved(step: Step) -> Solved:
    s: Solved = Solved.__new__(Solved)
    s.mu, s.length, s.predicted = step.mu, step.length, step.predicted
    s.change = step.change * step.change
    return s


@cython.final
@cython.no_gc
@cython.cclass
class TrustRegion:
    """Finds the mu whose step over C is about `radius` long, or 0 if that step is shorter."""

    steps: Steps
    radius = declare(double, visibility="public")
    is_precise: bint  # where the length may choose a small model's basin
    theta: float  # how accurate a step must be; see `Steps.solve`
    enough: float
    slack: float
    last: Solved | None
    untried: float  # the mu that an unfinished search would have tried next
    known: float  # the mu for the radius without constraints, or -1
    is_constrained: bint  # whether C, and not the damping, may keep a step short
    is_cheap: bint  # whether solving again costs little beside an iteration

    def __init__(self, steps: Steps, radius: float, is_precise: bint) -> None:
        self.steps, self.radius, self.is_precise = steps, radius, is_precise
        self.theta, self.enough, self.slack = 0.0, INF, 0.0
        self.last, self.untried, self.is_constrained = None, 0.0, steps.has_rows

    @cython.ccall
    def update(self, step: Step, ratio: float, error: float) -> None:
        """Resize after a trial with this gain ratio, and this relative error of the linear F."""
        if ratio < POOR:
            # The minimiser of the parabola through the cost, its slope and the trial's cost
            slope = step.predicted + 0.5 * step.change * step.change
            share = 0.5 * slope / (slope - ratio * step.predicted)
            self.radius = min(self.radius, step.length) * (min(share, 0.5) if share > 0.1 else 0.1)
        elif ratio > GOOD:
            # The error grows with the length. Where steps are costly, go as far as it allows.
            reach = 0.0 if self.steps.is_cheap else LINEAR / max(error, LINEAR / FASTEST_GROWTH)
            self.radius = max(self.radius, max(GROWTH, reach) * step.length)

    @cython.ccall
    def first_step(self, model: Model) -> Step:
        """That of the likeliest mu."""
        self.radius = max(self.radius, TINY)
        self.is_cheap = self.steps.is_cheap and 1.0 * model.jacobian.m * model.x.n <= CHEAP_SIZE
        mu = self.known = model.damping_for(self.radius, self.is_precise)
        if mu < 0 or (mu and self.is_constrained):
            guess = 0.0 if self.last is None else self._extrapolate(self.last)
            mu = guess if mu < 0 else min(mu, guess)
        mu, self.untried = self.untried or mu, 0.0
        return self.steps.solve(model, mu, self.theta, self.enough, self.slack)

    @cython.cfunc
    def is_too_long(self, step: Step) -> bint:
        return step.length > (1.1 if self.is_cheap else 1.5) * self.radius

    @cython.ccall
    def fitted(self, model: Model, step: Step) -> Step:
        """A step about as long as the radius, or the undamped one if that is shorter.

        The search extrapolates from the first `step` until it has one that is too long and one that
        is too short, and then interpolates between them.
        """
        shortest, tries = 0.8 if self.is_cheap else 0.3, 12 if self.is_cheap else 2
        too_long: Solved | None = None
        too_short: Solved | None = None
        best = step
        for count in range(1, MOST_SOLVES):
            now = solved(step)
            if self.is_too_long(step):
                too_long = now
                best = step if too_short is None else best
            else:
                too_short, best = now, step
                if not step.mu or step.length >= shortest * self.radius or self._is_harmless(now):
                    break
            if too_short is not None and count >= tries:
                self.untried = 0.0 if too_long is None else self._interpolate(too_long, too_short)
                break
            if too_long is None:
                mu = min(self._extrapolate(now), step.mu / 4) if count < 3 else 0.0
            elif too_short is not None:
                mu = self._interpolate(too_long, too_short)
            else:
                mu = (
                    self.known
                    if self.known > step.mu
                    else max(self._extrapolate(too_long), 2 * step.mu)
                )
            step = self.steps.solve(model, mu, self.theta, self.enough, self.slack)
        self.is_constrained, self.last = (
            best.mu != self.known,
            too_long if too_short is None else too_short,
        )
        return best

    @cython.cfunc
    def _is_harmless(self, step: Solved) -> bint:
        """Whether less damping would only let rounding and error into the step, at a price."""
        return not self.is_cheap and step.mu * step.length * step.length < HARMLESS * step.predicted

    @cython.cfunc
    def _extrapolate(self, step: Solved) -> float:
        """The mu for the radius, if the model had only the curvature met along this step."""
        if not 0 < step.length < INF:
            return 0.0
        square, share = step.length * step.length, step.length / self.radius
        curvature = step.change / square
        mu = max(step.predicted / square + curvature / 2, curvature + step.mu) * share - curvature
        if share >= 1:
            return mu
        if self._is_harmless(step):
            return step.mu
        gentle = step.mu * share * share  # longer steps meet less curvature, so do not go to zero
        return max(min(mu, step.mu), gentle if gentle > 1e-8 * curvature else 0.0)

    @cython.cfunc
    def _interpolate(self, too_long: Solved, too_short: Solved) -> float:
        """A mu between those of a step that is too long and one that is too short."""
        if not too_long.mu:
            return too_short.mu * max(min(too_short.length / self.radius, 0.5) ** 2, 1e-4)
        share = 0.5
        if too_short.length > 0:
            share = log(too_long.length / self.radius) / log(too_long.length / too_short.length)
        return too_long.mu * (too_short.mu / too_long.mu) ** min(max(share, 0.1), 0.9)
