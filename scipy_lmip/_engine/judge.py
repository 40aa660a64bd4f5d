"""Success means that no feasible point nearby is measurably cheaper.

The judge sees the objective, the set, the tolerances and the point. It trusts nothing that a run
remembers: it never sees the starting cost, the scale or the radius, and it checks any multipliers.
"""

import cython
from cython import bint, declare, double

if not cython.compiled:
    from numpy import sqrt

    from .backend import WEAK, Backend, Jacobian, Model, Prediction
    from .noise import reflected
    from .objective import JacobianSource, Linear, Objective, Point, Requests
    from .prediction import largest_cosine, least_singular_value, predict_reduction
    from .rays import OutOfEvaluations, Rays
    from .run import Rules
    from .search import Search
    from .vectors import (
        EPS,
        INF,
        Vec,
        dot,
        empty,
        magnitudes,
        minus,
        norm,
        scaled,
        smaller,
        times,
        uniform,
    )
    from .verdicts import (
        DOMAIN_BOUNDARY,
        NOISE,
        ROUNDED_ROOT,
        WRONG_JACOBIAN,
        Stop,
        by_ftol,
        by_ftol_and_xtol,
        by_gtol,
        by_xtol,
        out_of_evaluations,
    )

ROUNDING = declare(double, 4 * EPS)  # of a residual, relative to its terms
ASSUMED_LEAST = declare(double, 1e-3)  # singular value, of a Jacobian too large to decompose
# The prediction is off by the square of the Jacobian's error over its least singular value. Up to
# this ratio of the two, that stays below a millionth of the cost.
TRUSTED_ERROR = declare(double, 1e-3)
# A difference probe that changes F by more than this fraction of itself may have gone beyond where
# F is linear, as it does when a variable has a large offset.
LONG_PROBE = declare(double, 1e-2)
HELD_UP = declare(double, 1e-3)  # a step that gains less of the cost may be held up by errors of J
INFLATED = declare(double, 1e4)  # a residual scale this far above F is checked
SCALE_MOVE = declare(double, 1e-4)  # relative; real terms are linear this far, and others level off
CANCELLING = declare(double, 1e2)  # real terms may cancel by this much in one random direction


def verdict(
    objective: Objective, rules: Rules, point: Point, linear: Linear, suspect: bint
) -> Requests:
    """The end of the run, or a point to resume from.

    That point is cheaper, or else it is `point` itself, whose differences have been refined.
    A caller that has cause to `suspect` the Jacobian gets a stricter test, never a milder one.
    """
    stop = rules.by_residuals(point)
    if stop is not None:
        return stop
    evidence = Evidence(objective, rules, point, linear)
    stop = evidence.success(suspect)
    if stop is not None and evidence.needs_no_probe(stop):
        return stop
    mode = objective.explore()
    found = yield from evidence.confirmed(stop, suspect)
    if found is None:
        found = yield from examine(evidence, suspect)
    objective.mode = mode
    return found


@cython.cfunc
def without_probes(evidence: "Evidence") -> Stop | None:
    """Success, if the linear model vouches for it and `fun` need not be asked."""
    stop = evidence.success(False)
    return stop if stop is not None and evidence.needs_no_probe(stop) else None


def by_model(objective: Objective, rules: Rules, point: Point, linear: Linear) -> Requests:
    """Success, if the linear model alone can vouch for it, or else None."""
    stop = rules.by_residuals(point)
    if stop is None:
        evidence, mode = Evidence(objective, rules, point, linear), objective.explore()
        stop = evidence.success(False)
        if stop is not None or evidence.has_long_probes():
            stop = yield from evidence.confirmed(stop, False)
        objective.mode = mode
    return stop


@cython.final
@cython.no_gc
@cython.cclass
class Evidence:
    """What the linear model says about one point. Each part is worked out when first needed.

    Rounding is proportional to the residual scale, so that decides what counts as zero. But an
    angle of 1e15, a Unix time, or a difference across a jump makes J x huge while F stays small. A
    large scale is therefore measured, by a small relative move of all variables.
    """

    objective: Objective
    backend: Backend
    jacobians: JacobianSource
    rules: Rules
    point: Point
    linear: Linear
    jacobian: Jacobian
    cost: float
    size: float  # of F
    residual_scale: float
    # The fraction of the residual scale that F has shown
    real = declare(double, visibility="readonly")
    missed: float  # by the linear model, per unit of that relative move
    known_model: Model | None
    known_prediction: Prediction | None
    known_row_scales: Vec | None

    def __init__(self, objective: Objective, rules: Rules, point: Point, linear: Linear) -> None:
        self.objective, self.backend, self.jacobians = (
            objective,
            objective.backend,
            objective.jacobians,
        )
        self.rules, self.point, self.linear, self.cost = rules, point, linear, abs(point.cost)
        self.jacobian = linear.jacobian.unrestricted()
        self.size, self.residual_scale = norm(linear.residual), self.jacobian.scaled_norm(point.x)
        self.real, self.missed = 1.0, INF
        self.known_model = self.known_prediction = self.known_row_scales = None

    @cython.ccall
    def model(self) -> Model:
        if self.known_model is None:
            self.known_model = self.backend.own_model(
                self.point.x, self.linear.residual, self.jacobian
            )
        return self.known_model

    @cython.cfunc
    def prediction(self) -> Prediction:
        if self.known_prediction is None:
            wanted = max(self.rules.ftol, ROUNDING) * self.cost
            self.known_prediction = predict_reduction(self.backend, self.model(), wanted)
        return self.known_prediction

    @cython.cfunc
    def row_scales(self) -> Vec:
        """The size of the terms of each residual, to which its rounding is proportional."""
        if self.known_row_scales is None:
            self.known_row_scales = self.jacobian.row_scales(self.backend.sizes(self.point.x))
        return scaled(self.real, self.known_row_scales)

    @cython.cfunc
    def success(self, suspect: bint) -> Stop | None:
        """The test that the point meets, by what is known so far."""
        stop = self._root()
        return self.stationary() if stop is None and not suspect else stop

    @cython.cfunc
    def needs_no_probe(self, stop: Stop) -> bint:
        rests_on_scale = stop.status == 3 or stop is NOISE
        if rests_on_scale and self.residual_scale > INFLATED * self.size:
            return False
        return self.jacobians.error() * self.residual_scale < self.size

    def confirmed(self, stop: Stop | None, suspect: bint) -> Requests:
        """The success that stands once `fun` has been asked, if any."""
        if stop is not None and self.needs_no_probe(stop):
            return stop
        if self.residual_scale > INFLATED * self.size and not self.objective.is_exhausted():
            yield from self.measure_scale()
            stop = self.success(suspect)
        return stop if stop is not None and (yield from self.is_continuous()) else None

    def measure_scale(self) -> Requests:
        backend, x = self.backend, self.point.x
        y = minus(x, times(x, uniform(0.1 * SCALE_MOVE, SCALE_MOVE, x.n, 0)))
        y = y if backend.bounds is None else reflected(y, x, backend.bounds)
        metric = backend.metric(backend.scale_of(self.jacobian))
        there: Point = yield self.objective.at(backend.nearest(y, metric, x), x)
        if there.cost < INF:
            change = times(minus(there.residual, self.point.residual), self.linear.weights)
            self.real = min(1.0, CANCELLING * norm(change) / (SCALE_MOVE * self.residual_scale))
            self.missed = norm(minus(change, self.jacobian.dot(minus(there.x, x)))) / SCALE_MOVE

    def is_continuous(self) -> Requests:
        """False if a difference probe crossed a jump, which makes F look tiny beside its terms."""
        if (
            self.jacobians.error() * self.residual_scale < self.size
            or self.missed < LONG_PROBE * self.residual_scale
        ):
            return True
        point = self.point
        return (yield from self.jacobians.is_continuous(point.x, point.residual, self.linear.given))

    @cython.cfunc
    def is_sharp(self, suspect: bint) -> bint:
        """Whether better differences would change nothing: all that F depends on has converged."""
        prediction = self.prediction()
        if suspect or not prediction.step.converged or prediction.gain > self.measurable():
            return False
        if prediction.spectrum is None:
            return prediction.has_zero_column and not self.jacobian.largest_norm()
        return self._is_believed(prediction.spectrum.least)

    @cython.cfunc
    def _rounding(self) -> float:
        """The change in the cost that rounding, or the jumps of a rough F, can fake."""
        residual = magnitudes(self.linear.residual)
        faked = dot(residual, smaller(residual, scaled(ROUNDING, self.row_scales())))
        jump = self.jacobians.roughness()  # it points anywhere, so only a part is along F
        return faked + jump * (self.size / sqrt(residual.n) + jump / 2) + ROUNDING * self.cost

    @cython.cfunc
    def measurable(self) -> float:
        """The least decrease that counts."""
        rules = self.rules
        return max(max(rules.ftol, rules.gtol * rules.gtol) * self.cost, self._rounding())

    @cython.cfunc
    def _root(self) -> Stop | None:
        """Residuals that are zero beside their terms cannot be made smaller."""
        # A step that meets xtol leaves far less than xtol, for Newton's method is quadratic.
        tolerance = max(min(self.rules.fine_step, EPS**0.75), ROUNDING)
        if self.size > tolerance * self.residual_scale * sqrt(self.point.x.n):
            return None
        if self._is_zero(ROUNDING):
            return ROUNDED_ROOT
        if not self._is_zero(tolerance):
            return None
        step = self.prediction().step
        return ROUNDED_ROOT if step.converged and self._is_short(step.d) else None

    @cython.cfunc
    def _is_zero(self, tolerance: float) -> bint:
        residual = magnitudes(self.linear.residual)
        explained = smaller(residual, scaled(tolerance, self.row_scales()))
        return norm(minus(residual, explained)) <= norm(explained)

    @cython.cfunc
    def stationary(self) -> Stop | None:
        """The user's tolerances, at a point where the model can be believed."""
        free = self.jacobian.free_step(self.linear.residual)
        stop = None if free is None else self._by_tolerances(free.back, free.gain, free.least)
        if stop is not None or 0 < self.residual_scale < self.rules.ftol * self.size:
            return stop  # on such a plateau, slopes say nothing of what lies between the bounds
        prediction = self.prediction()
        least = least_singular_value(prediction)
        stop = self._by_tolerances(prediction.step.d, prediction.gain, least)
        if stop is None and self._is_believed(least) and prediction.gain <= self._rounding():
            return NOISE
        return stop

    @cython.cfunc
    def _by_tolerances(self, d: Vec, gain: float, least: float) -> Stop | None:
        """The test that is met, given a step, its gain and J's least singular value."""
        ftol, xtol, gtol, x = self.rules.ftol, self.rules.xtol, self.rules.gtol, self.point.x
        fraction = abs(gain) / self.cost if self.cost else INF
        if not (fraction <= max(ftol, xtol, gtol) and self._is_believed(least)):
            return None
        if gtol and fraction <= gtol:
            cosine = sqrt(fraction)
            if (
                fraction * max(least, 0.0) ** 2 <= x.n * gtol * gtol
            ):  # or some column's is too large
                gradient = self.jacobian.tdot(self.linear.residual)
                own = largest_cosine(self.backend, self.jacobian, x, gradient, self.cost)
                cosine = min(cosine, own)
            if cosine <= gtol:
                return by_gtol(cosine, gtol)
        if ftol and fraction <= ftol:
            for j in range(x.n):
                if not abs(d.p[j]) <= xtol * abs(x.p[j]):
                    return by_ftol(fraction, ftol)
            return by_ftol_and_xtol(fraction, ftol, xtol)
        # A short step alone proves nothing where a variable has a large offset.
        return by_xtol(xtol) if fraction <= xtol and self._is_short(d) else None

    @cython.ccall
    def has_long_probes(self) -> bint:
        return (
            self.jacobians.can_refine()
            and self.jacobians.error() * self.residual_scale > LONG_PROBE * self.size
        )

    @cython.cfunc
    def _is_believed(self, least: float) -> bint:
        """Whether J is regular and accurate, and no probe has gone beyond where F is linear."""
        error = self.jacobians.error() if self.jacobians.can_refine() else 0.0
        least = ASSUMED_LEAST if least < 0 else least
        if not (least > WEAK and error < TRUSTED_ERROR * least and self.jacobians.stairs() is None):
            return False
        if not self.has_long_probes():
            return True
        shortest: float = self.residual_scale  # of the terms whose probes are long
        for j in range(self.point.x.n):
            term = self.jacobian.norms.p[j] * abs(self.point.x.p[j])
            if error * term > LONG_PROBE * self.size:
                shortest = min(shortest, term)
        return self.missed <= LONG_PROBE * shortest

    @cython.cfunc
    def _is_short(self, d: Vec) -> bint:
        """Whether a step changes no variable by more than its fraction `xtol`.

        A variable near zero has no size of its own, so it may change the residuals by far less
        than that fraction of their terms.
        """
        xtol, jacobian = self.rules.xtol, self.jacobian
        if not (xtol and jacobian.scaled_norm(d) <= 2 * xtol * self.residual_scale):
            return False
        sizes, beyond = self.backend.sizes(self.point.x), empty(d.n)
        for j in range(d.n):
            beyond.p[j] = max(abs(d.p[j]) - xtol * sizes.p[j], 0.0)
        effects, scales, allowed = jacobian.row_scales(beyond), self.row_scales(), xtol**1.5
        for i in range(scales.n):  # noqa: SIM110
            if not effects.p[i] <= allowed * (scales.p[i] or 1.0):
                return False
        return True


@cython.cfunc
def may_be_noise(objective: Objective, size: float, residual_scale: float) -> bint:
    """Whether F is far below what a difference probe changes. It may have terms that J x lacks."""
    return size < LONG_PROBE * objective.jacobians.error() * residual_scale


def examine(evidence: Evidence, suspect: bint) -> Requests:
    """The verdict, or a point to resume from, where the model alone cannot tell."""
    objective, point = evidence.objective, evidence.point
    rays = Rays(objective, point, evidence.linear, evidence.model(), evidence.measurable())
    search = Search(rays)
    if may_be_noise(objective, evidence.size, evidence.residual_scale) and (
        yield from evidence.jacobians.is_noise(point.x, point.residual)
    ):
        return ROUNDED_ROOT
    try:
        if evidence.jacobians.can_refine() and not evidence.is_sharp(suspect):
            found: Point = yield from search.try_step(evidence.prediction())
            # Refine the differences, unless they have just led to a clearly cheaper point.
            if not point.cost - found.cost > HELD_UP * abs(point.cost):
                yield from evidence.jacobians.refine(found.x, found.residual)
            return found
        if not (yield from evidence.is_continuous()):
            return DOMAIN_BOUNDARY
        stop = evidence.stationary() if suspect else None
        if stop is not None:
            return WRONG_JACOBIAN if (yield from search.has_wrong_jacobian()) else stop
        return (yield from search.run(evidence.prediction()))
    except OutOfEvaluations:
        return out_of_evaluations(objective.max_nfev) if rays.best is point else rays.best
