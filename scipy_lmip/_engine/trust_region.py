"""The trust region: its shape, which is the scale D, and its size."""

import cython
from cython import Py_ssize_t as Int
from cython import bint, declare, double

if not cython.compiled:
    from numpy import log

    from .backend import FEW, MANY, Backend, Jacobian, Model, Part, Step, Steps
    from .run import Rules
    from .vectors import (
        INF,
        TINY,
        Vec,
        copy,
        full,
        larger,
        largest,
        norm,
        over,
        times,
        weighted_norm,
    )


# --- The scale D of the variables, which shapes the trust region and nothing else.

# The most that a magnitude may raise a scale, for a start near 0 says nothing
LARGEST_RAISE = declare(double, 100.0)
# The locality goes to this power at each step, for only early steps choose the basin.
FADING = declare(double, 0.8)


@cython.final
@cython.no_gc
@cython.cclass
class Scaling:
    """D is the running maximum of the column norms (Moré 1978), or follows `x_scale`.

    A part with a few variables is a small model, and is treated as if it stood alone.
    """

    backend: Backend
    rules: Rules
    follows_columns: bint
    models: list  # the small parts, if there are several parts
    is_model: bint  # whether the problem is one small model
    highest: Vec | None  # the running maximum, or its largest fraction of `x_scale`
    memory: Vec | None  # a mask of the variables whose maximum is kept; None for all
    sizes: Vec | None  # the largest magnitudes
    # F bends according to the change in each residual. By the plain norm, a variable that serves
    # one residual could change it far more than a shared one may, and take over that one's work.
    locality: Vec | None
    least: Vec | None  # until the next move, the scale is at least this
    unrestrained: Vec | None  # and the magnitudes of these variables do not enter it

    def __init__(self, rules: Rules, backend: Backend) -> None:
        self.rules, self.backend, self.models, self.is_model = rules, backend, [], False
        self.follows_columns = rules.x_scale is None and not backend.is_matrix
        self.highest = self.memory = self.sizes = self.locality = None
        self.least = self.unrestrained = None

    @cython.cfunc
    def residual_scale(self, jacobian: Jacobian, x: Vec) -> float:
        """The size of the residual scale, in the units of the scale."""
        return jacobian.scaled_norm(times(x, self.locality))

    @cython.ccall
    def update(self, jacobian: Jacobian, x: Vec | None, residual: Vec | None) -> Vec:
        """The scale for a new Jacobian. Without its point, only the columns count."""
        if not self.follows_columns:
            return self._proportional(jacobian)
        if self.highest is None:
            self._begin(jacobian, x, residual)
        else:
            if self.models:  # a zero amplitude may have hidden a tie
                self._find_models(jacobian)
                self.locality = self.locality if self.models else jacobian.locality()
            self._fade_locality()
            self.highest = larger(times(self.highest, self.memory), jacobian.norms)
        scale = self.highest if jacobian.is_full() else self.backend.fill_scale(self.highest)
        scale = times(scale, self.locality)
        if x is not None and self.rules.is_scale_relative and (self.is_model or self.models):
            scale = self._evened(scale, jacobian, x, residual)
        return self.backend.even_out(scale if self.least is None else larger(scale, self.least))

    @cython.cfunc
    def _proportional(self, jacobian: Jacobian) -> Vec:
        """To `x_scale`, or else to ones, for the entries of a matrix share their units."""
        given = self.rules.x_scale
        most = jacobian.largest_norm() if given is None else largest(times(jacobian.norms, given))
        self.highest = full(1, most if self.highest is None else max(most, self.highest.p[0]))
        factor = self.highest.p[0] or 1.0
        return full(1, factor) if given is None else over(full(given.n, factor), given)

    @cython.cfunc
    def _find_models(self, jacobian: Jacobian) -> None:
        parts, self.models = jacobian.parts(), []
        self.is_model = not parts and jacobian.norms.n <= FEW
        part: Part
        for part in parts:
            if part.size <= FEW:
                self.models.append(part)

    @cython.cfunc
    def _begin(self, jacobian: Jacobian, x: Vec | None, residual: Vec | None) -> None:
        """Decide, at the start, how each variable's column is to count."""
        self._find_models(jacobian)
        norms = self.highest = jacobian.norms
        self.locality = jacobian.locality()
        model: Part
        if norms.n > MANY:
            # Among many variables some recede towards infinity, as distant landmarks do. Their
            # columns fade, and a remembered norm would hold them back for ever.
            self.memory = full(norms.n, 0.0)
            for model in self.models:
                self.memory = larger(self.memory, model.variables)
        if x is None or residual is None or not self.models:
            return
        # The rest of the problem must not lend a small model its radius.
        effects, locality = (
            times(x, norms),
            full(x.n, 1.0) if self.locality is None else self.locality,
        )
        whole, self.locality = max(norm(effects), norm(residual)), locality
        for model in self.models:
            size = max(weighted_norm(effects, model.variables), weighted_norm(residual, model.rows))
            for j in range(x.n if size else 0):
                if model.variables.p[j]:
                    locality.p[j] *= max(whole / size / len(self.models), 1.0)

    @cython.cfunc
    def _fade_locality(self) -> None:
        if self.locality is not None:
            faded = self.locality = copy(self.locality)
            for j in range(faded.n):
                if faded.p[j] != 1:
                    faded.p[j] **= FADING

    @cython.cfunc
    def _evened(self, plain: Vec, jacobian: Jacobian, x: Vec, residual: Vec) -> Vec:
        if self.sizes is None:
            self.sizes = full(x.n, 0.0)
        for j in range(x.n):
            self.sizes.p[j] = max(self.sizes.p[j], abs(x.p[j]))
        scale, undamped = copy(plain), jacobian.free_step(residual)
        d = full(x.n, INF) if undamped is None else undamped.back
        if self.is_model:
            raise_scale(scale, self.sizes, norm(residual), d, None)
        model: Part
        for model in self.models:
            raise_scale(scale, self.sizes, weighted_norm(residual, model.rows), d, model.variables)
        if self.unrestrained is not None:
            for j in range(x.n):
                if self.unrestrained.p[j]:
                    scale.p[j] = plain.p[j]
        return scale


@cython.cfunc
def raise_scale(scale: Vec, sizes: Vec, residual: float, d: Vec, chosen: Vec | None) -> None:
    """Raise D on the `chosen` variables, until equal relative changes are equally long.

    Column norms alone let a parameter with a weak column travel many times its own size. Where even
    the undamped step d stays near, that danger is gone, and D is raised ever less: it would make
    the strongest variable the cheapest to move, and drive it into any cusp.
    """
    largest_term: float = residual
    travel: float = 0.0
    for j in range(scale.n):
        if chosen is None or chosen.p[j]:
            largest_term = max(largest_term, scale.p[j] * sizes.p[j])
            travel = max(travel, abs(d.p[j]) / sizes.p[j]) if abs(d.p[j]) < sizes.p[j] else 1.0
    most = max(LARGEST_RAISE * travel * travel, 1.0)
    for j in range(scale.n):
        if sizes.p[j] and (chosen is None or chosen.p[j]):
            scale.p[j] = min(largest_term / sizes.p[j], most * scale.p[j])


# --- The damping mu, steered through a bound on the length of the step (Moré 1978).

FIRST_RADIUS = declare(double, 1.5)  # in units of the larger of ‖D x0‖ and ‖F(x0)‖
POOR = declare(double, 0.25)  # gain ratio below which the radius shrinks
GOOD = declare(double, 0.75)  # and above which it grows
GROWTH = declare(double, 3.0)  # of the radius, beside the length of a good step
FASTEST_GROWTH = declare(double, 1e3)
LINEAR = declare(double, 0.1)  # relative error up to which F counts as linear
HARMLESS = declare(double, 1e-2)  # fraction of the decrease that a damping term may cost unnoticed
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
            fraction = 0.5 * slope / (slope - ratio * step.predicted)
            self.radius = min(self.radius, step.length) * (
                min(fraction, 0.5) if fraction > 0.1 else 0.1
            )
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
        square, fraction = step.length * step.length, step.length / self.radius
        curvature = step.change / square
        mu = (
            max(step.predicted / square + curvature / 2, curvature + step.mu) * fraction - curvature
        )
        if fraction >= 1:
            return mu
        if self._is_harmless(step):
            return step.mu
        # Longer steps meet less curvature, so do not go to zero
        gentle = step.mu * fraction * fraction
        return max(min(mu, step.mu), gentle if gentle > 1e-8 * curvature else 0.0)

    @cython.cfunc
    def _interpolate(self, too_long: Solved, too_short: Solved) -> float:
        """A mu between those of a step that is too long and one that is too short."""
        if not too_long.mu:
            return too_short.mu * max(min(too_short.length / self.radius, 0.5) ** 2, 1e-4)
        fraction = 0.5
        if too_short.length > 0:
            fraction = log(too_long.length / self.radius) / log(too_long.length / too_short.length)
        return too_long.mu * (too_short.mu / too_long.mu) ** min(max(fraction, 0.1), 0.9)
