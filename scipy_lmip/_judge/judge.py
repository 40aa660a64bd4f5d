"""Success means that no feasible point nearby is measurably cheaper.

The judge sees the problem, the set, the tolerances and the point. It trusts nothing that a run
remembers: it never sees the starting cost, the scale or the radius, and it checks any multipliers.
"""

import math

import numpy as np

from .._common import EPS, Array, all_nonzero, inner, norm, positive
from .._linalg.model import Model
from .._problem.arguments import Tolerances
from .._problem.problem import Linearization, Point, Problem
from .._region.region import Region
from . import verdicts
from .offer import Offer, find_offer, free_offer, largest_cosine, own_model
from .rays import OutOfEvaluations
from .regular import LONG_PROBE, by_cost, is_believed
from .search import Search
from .terms import Terms, measure_terms
from .verdicts import Stop

ROUNDING = 4 * EPS  # of a residual, relative to its terms
# The least singular value that is assumed of a Jacobian too large to decompose.
ASSUMED_SINGULAR_VALUE = 1e-3
CRAWL = 1e-3  # a step that gains less than this share of the cost may be held up by errors of J
INFLATED = 1e4  # terms this far above F may decide a verdict, so they are checked


class Judge:
    """Decides whether points of one problem are solutions."""

    def __init__(self, problem: Problem, region: Region, tolerances: Tolerances) -> None:
        self.problem, self.region, self.tolerances = problem, region, tolerances

    def verdict(self, point: Point, linear: Linearization, suspect: bool = False) -> Stop | Point:
        """The end of the run, or a point to resume from.

        That point is cheaper, or else it is `point` itself, whose differences have been refined.
        A caller that has cause to `suspect` the Jacobian gets a stricter test, never a milder one.
        """
        if stop := self.by_residuals(point):
            return stop
        with self.problem.function.context.caller.exploring():
            return self._examine(point, linear, suspect)

    def _examine(self, point: Point, linear: Linearization, suspect: bool) -> Stop | Point:
        evidence = _ModelEvidence(self, point, linear)
        if stop := evidence.success(suspect):
            return stop
        search = Search(
            self.problem, self.region, point, linear, evidence.model, evidence.measurable()
        )
        try:
            if self.problem.function.can_refine_differences and not evidence.is_sharp(suspect):
                return self._step_or_refine(search.try_step(evidence.offer()) or point, point)
            if not evidence.slopes_are_continuous():
                return verdicts.WALL
            if suspect and (stop := evidence.stationary()):
                return search.check_jacobian() or stop
            return search.run(evidence.offer())
        except OutOfEvaluations:
            best = search.rays.best
            return verdicts.out_of_evaluations(self.problem.max_nfev) if best is point else best

    def _step_or_refine(self, found: Point, point: Point) -> Point:
        """Refine the differences, unless they have just led to a clearly cheaper point."""
        if not point.cost - found.cost > CRAWL * abs(point.cost):
            self.problem.function.refine_differences(found.x, found.residual)
        return found

    def by_model(self, point: Point, linear: Linearization) -> Stop | None:
        """Success, if the linear model alone can vouch for it."""
        with self.problem.function.context.caller.exploring():
            return self.by_residuals(point) or _ModelEvidence(self, point, linear).success(False)

    def by_residuals(self, point: Point) -> Stop | None:
        """Success, if the residuals are small enough by themselves."""
        fatol = self.tolerances.fatol
        if fatol is not None and (size := norm(point.residual)) <= fatol:
            return verdicts.by_fatol(size, fatol)
        return verdicts.EXACT_ROOT if not (point.cost or norm(point.residual)) else None


class _ModelEvidence:
    """What the linear model says about one point. Each part is worked out when first needed."""

    def __init__(self, judge: Judge, point: Point, linear: Linearization) -> None:
        self.problem, self.region = judge.problem, judge.region
        self.function = judge.problem.function
        self.tolerances = judge.tolerances
        self.ftol, self.xtol, self.gtol, _ = judge.tolerances
        self.point = point
        self.linear = linear
        self.cost = abs(point.cost)
        self.jacobian = linear.jacobian.unrestricted
        self.size, self.terms = norm(linear.residual), self.jacobian.weigh(point.x)
        self._measured: Terms | None = None
        self._model: Model | None = None
        self._offer: Offer | None = None
        self._row_terms: Array | None = None

    @property
    def model(self) -> Model:
        if self._model is None:
            at = self.point.x, self.linear.residual
            self._model = own_model(self.region, *at, self.jacobian, self.function.error)
        return self._model

    def offer(self) -> Offer:
        if self._offer is None:
            wanted = max(self.ftol, ROUNDING) * self.cost
            self._offer = find_offer(self.region, self.model, self.function.error, wanted)
        return self._offer

    def row_terms(self) -> Array:
        """The size of the terms of each residual, to which its rounding is proportional."""
        if self._row_terms is None:
            self._row_terms = self.jacobian.row_terms(self.region.sizes(self.point.x))
        real = self._measured.real if self._measured else 1
        return self._row_terms if real == 1 else real * self._row_terms

    def success(self, suspect: bool) -> Stop | None:
        """The test that the point meets, if the model can vouch for it."""
        stop = self.root() or (None if suspect else self.stationary())
        rests_on_terms = stop and (stop.status == 3 or stop is verdicts.NOISE)
        if rests_on_terms and self.measured().real < 1:
            stop = self.root() or (None if suspect else self.stationary())
        return stop if stop and self.slopes_are_continuous() else None

    def measured(self) -> Terms:
        """The terms as `fun` shows them. It is asked once, and only if they are large."""
        if self._measured is None:
            self._measured = Terms()
            if self.terms > INFLATED * self.size and not self.problem.exhausted:
                self._measured = measure_terms(self.problem, self.region, self.point, self.linear)
        return self._measured

    def is_sharp(self, suspect: bool) -> bool:
        """Whether better differences would change nothing: all that F feels has converged."""
        offer = self.offer()
        if suspect or not offer.step.converged or offer.gain > self.measurable():
            return False
        if offer.spectrum is None:
            return offer.blind and not self.jacobian.largest_norm()
        return self._is_believed(offer.spectrum.least_singular_value)

    def rounding(self) -> float:
        """The change in the cost that rounding, or the jumps of a rough F, can fake."""
        residual = abs(self.linear.residual)
        faked = inner(residual, np.minimum(residual, ROUNDING * self.row_terms()))
        jump = self.function.roughness  # it points anywhere, so only a part is along F
        faked += jump * (self.size / math.sqrt(residual.size) + jump / 2)
        return faked + ROUNDING * self.cost

    def measurable(self) -> float:
        """The least decrease that counts."""
        self.measured()
        return max(max(self.ftol, self.gtol**2) * self.cost, self.rounding())

    def root(self) -> Stop | None:
        """Residuals that are zero beside their terms cannot be made smaller."""
        # A step that meets xtol leaves far less than xtol, for Newton's method is quadratic.
        tolerance = max(min(self.xtol, EPS**0.5) ** 1.5, ROUNDING)
        if self.size > tolerance * self.terms * math.sqrt(self.point.x.size):
            return None
        if self._is_zero(ROUNDING):
            return verdicts.ROUNDED_ROOT
        step = self.offer().step if self._is_zero(tolerance) else None
        return verdicts.ROUNDED_ROOT if step and step.converged and self._is_short(step.d) else None

    def _is_zero(self, tolerance: float) -> bool:
        residual = abs(self.linear.residual)
        explained = np.minimum(residual, tolerance * self.row_terms())
        return norm(residual - explained) <= norm(explained)

    def stationary(self) -> Stop | None:
        """The user's tolerances, at a point where the model can be believed."""
        free = free_offer(self.jacobian, self.linear.residual)
        if free and (stop := self._by_tolerances(*free)):
            return stop
        if 0 < self.terms < self.ftol * self.size:
            return None  # on such a plateau, slopes say nothing of what lies between the bounds
        offer = self.offer()
        least = offer.least_singular_value
        if stop := self._by_tolerances(offer.step.d, offer.gain, least):
            return stop
        at_floor = self._is_believed(least) and offer.gain <= self.rounding()
        return verdicts.NOISE if at_floor else None

    def _by_tolerances(self, d: Array, gain: float, least: float | None) -> Stop | None:
        """The test that is met, given a step, its gain and J's least singular value."""
        ftol, xtol, gtol = self.ftol, self.xtol, self.gtol
        share = abs(gain) / self.cost if self.cost else math.inf
        if share > max(ftol, xtol, gtol) or not self._is_believed(least):
            return None

        def cosine() -> float:
            if share * (least or 0.0) ** 2 > d.size * gtol**2:  # that of some column is too large
                return math.inf
            at = self.point.x, self.jacobian.tdot(self.linear.residual)
            return largest_cosine(self.region, self.jacobian, *at, self.cost)

        if stop := by_cost(
            self.tolerances, share, cosine, lambda: all_nonzero(abs(d) <= xtol * abs(self.point.x))
        ):
            return stop
        # A short step alone proves nothing where a variable has a large offset.
        return verdicts.by_xtol(xtol) if share <= xtol and self._is_short(d) else None

    def _is_believed(self, least: float | None) -> bool:
        """Whether J is accurate, and no difference probe has gone beyond where F is linear."""
        function = self.function
        if function.stairs is not None:
            return False
        error = function.error if function.can_refine_differences else 0.0
        least = ASSUMED_SINGULAR_VALUE if least is None else least
        if not is_believed(least, error, 0.0, self.size):
            return False
        if is_believed(least, error, self.terms, self.size):
            return True
        long = LONG_PROBE * self.size / error  # the probes of larger terms are long
        terms = self.jacobian.norms * abs(self.point.x)
        return self.measured().error <= LONG_PROBE * terms[terms > long].min(initial=self.terms)

    def _is_short(self, d: Array) -> bool:
        """Whether a step changes no variable by more than its share `xtol`.

        A variable near zero has no size of its own, so it may change the residuals by far less
        than that share of their terms.
        """
        xtol, jacobian, x = self.xtol, self.jacobian, self.point.x
        if not (xtol and jacobian.weigh(d) <= 2 * xtol * self.terms):
            return False
        beyond = np.maximum(abs(d) - xtol * self.region.sizes(x), 0.0)
        effect = jacobian.row_terms(beyond) / positive(self.row_terms())
        return bool(np.max(effect) <= xtol**1.5)

    def _follows_slopes(self) -> bool:
        return self.measured().error < LONG_PROBE * self.terms

    def slopes_are_continuous(self) -> bool:
        """False if a difference probe crossed a jump, which makes F look tiny beside its terms."""
        if self.function.error * self.terms < self.size or self._follows_slopes():
            return True
        return self.function.is_continuous(self.point.x, self.point.residual, self.linear.matrix)
