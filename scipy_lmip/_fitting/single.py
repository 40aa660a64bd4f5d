"""One curve fit, from its start or a search for one, to its covariance."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from .._api.arguments import DEFAULT_THETA, SCIPY_METHODS, Arguments, check_loss, check_start
from .._api.function import UndefinedStart
from .._api.guide import Guide
from .._api.least_squares import least_squares_constrained
from .._api.memo import attach, cause_of, note
from .._api.search import WORK, local_fit, searched
from .._api.solve import Solved, solve
from .._calls import or_none
from .._common import FEW, Array, inner, is_systematic, unmasked, warn
from .._engine import Cause, End, Objective, SmallBackend, inverse_at, vector
from .._engine.general import enter
from .._methods.problem import as_matrix
from .._subproblem.bounds import NO_BOUNDS
from .._subproblem.region import Region
from .._subproblem.translate import find_layout, translate
from .counts import CountModel
from .data import Data
from .leastsq import message_of
from .model import CurveModel
from .orthogonal import OrthogonalModel
from .priors import Priors, WithPriors
from .start import CurveGuide, default_start
from .uncertainty.covariance import covariance_of_x
from .uncertainty.scatter import UNDETERMINED, Report, not_estimated, with_variance


class CurveProblem(NamedTuple):
    """A call of `curve_fit`, but for its data and its start. `keywords` are the solver's."""

    f: Any
    jac: Any
    n: int
    limits: tuple[Array, Array] | None
    items: list[Any]
    method: str
    keywords: dict[str, Any]
    absolute_sigma: bool
    transposed: bool
    search: bool | None = False  # None: only to mend a poor fit without `p0`
    priors: Priors | None = None
    hidden: int = 0  # the last so many `items` are ours, and hold the ties

    def whole(self, model: CurveModel) -> CurveModel | WithPriors:
        """All residuals of the fit."""
        return WithPriors(model, self.priors) if self.priors else model

    def is_underdetermined(self, data: Data) -> bool:
        count = data.y.size * (2 if data.y.dtype.kind == "c" else 1)
        count += self.priors.places.size if self.priors else 0
        return not (self.limits or self.items) and 1 < count < self.n

    def searches(self, has_start: bool) -> bool:
        if self.search is None:
            return not has_start and self.method == "lmm-ip"
        return bool(self.search)

    def fit(
        self, model: CurveModel, p0: Array | None, hints: Array | None = None
    ) -> OptimizeResult:
        """The solver's result, whether or not it is a success.

        `hints` are the ends of other fits of a batch, in which only a poor fit is searched.
        """
        return self.run(model, p0, hints).result()

    def run(self, model: CurveModel, p0: Array | None, hints: Array | None = None) -> Ended:
        if self.searches(p0 is not None):
            return Ended.of(self._searched(model, p0, hints), model)._replace(is_complete=True)
        return self.run_locally(model, p0)

    def run_locally(self, model: CurveModel, p0: Array | None) -> Ended:
        if isinstance(model, CountModel | OrthogonalModel):
            return Stages(self, p0).run(model)
        start = default_start(self.n, self.limits) if p0 is None else p0
        return self.solve(model, start, self.keywords.get("max_nfev"))

    def inside(self, start: Array) -> Array:
        """Where the solver would leave from."""
        if not self.items:
            return np.clip(start, *self.limits) if self.limits else start
        with np.errstate(all="ignore"):
            return enter(self._region(), check_start(start), DEFAULT_THETA)

    def _region(self) -> Region:
        limits = self.limits and (self.limits[0].copy(), self.limits[1].copy())
        return translate(
            limits, self.items, find_layout(np.zeros(self.n), self.items), dict(np.geterr())
        )

    def _searched(self, model: CurveModel, p0: Array | None, hints: Array | None) -> OptimizeResult:
        first = local_fit(lambda: self.run_locally(model, p0).result())
        local = None if isinstance(first, Exception) else first
        start = default_start(self.n, self.limits) if p0 is None else p0
        call, options = self._call(model.plain, start, self.keywords.get("max_nfev"))
        only_if_poor = hints is not None or not self.search

        def fit(call: Arguments) -> OptimizeResult:
            own = {name: getattr(call, name) for name in ("max_nfev", "verbose", "callback")}
            problem = self._replace(keywords=self.keywords | own)
            return problem.run_locally(model, call.x0).result()

        guide = CurveGuide(model.plain, self.priors)
        if local is not None and local.fun.size != guide.size:
            # Data of another shape than the residuals say nothing about the fit.
            return (
                local
                if only_if_poor
                else searched((call, self.items, options), fit, local, Guide())
            )
        guide.is_guessed, guide.is_asked_for = p0 is not None, bool(self.search)
        guide.is_absolute, guide.hints = bool(self.absolute_sigma), hints
        guide.loss = check_loss(call.loss, call.f_scale, {})
        if local is not None and only_if_poor:
            is_plain = guide.model is model
            residuals = local.fun if is_plain else np.ravel(unmasked(call.fun(local.x)))
            if guide.is_convincing(
                local, residuals, start if is_plain and not self.items else None
            ):
                return local
        may_thin = not self.search and call.jac_sparsity is None
        with np.errstate(all="ignore"):
            guide.simplify(self.inside(start) if local is None else local.x, may_thin)
        call, _ = self._call(guide.model, start, call.max_nfev)
        return searched((call, self.items, options), fit, first, guide)

    def _call(self, model: CurveModel, start: Array, max_nfev: Any) -> tuple[Arguments, Any]:
        """With the options."""
        fun, keywords = self.whole(model), {**self.keywords, "max_nfev": max_nfev}
        jac = fun.jacobian if callable(self.jac) else self.jac or "2-point"
        options, pattern = keywords.pop("options", None), keywords.get("jac_sparsity")
        if self.priors and not (pattern is None or isinstance(pattern, str)):
            keywords["jac_sparsity"] = self.priors.below(sparse.csr_array(pattern))
        call = Arguments(fun, start, jac, self.limits or NO_BOUNDS, self.method, **keywords)
        return call, options

    def solve(self, model: CurveModel, start: Array, max_nfev: Any, limits: Any = ()) -> Ended:
        """One run of the solver. `limits` are the model's own, and only our method takes those."""
        (call, options), items = self._call(model, start, max_nfev), [*self.items, *limits]
        if limits and self.method != "lmm-ip":
            call, options = call._replace(method="lmm-ip"), None
        if call.method in SCIPY_METHODS:
            result = least_squares_constrained(*call, constraints=items, options=options)
            return Ended.of(result, model)._replace(priors=self.priors)
        ended = Ended.of(solve(call, items, options), model)
        return ended._replace(limits=len(limits), hidden=self.hidden, priors=self.priors)

    def conclude(self, result: OptimizeResult) -> tuple[Array, Array]:
        """`popt` and `pcov`. A failure that SciPy would return warns, for callers rely on that."""
        if not result.success:
            message = message_of(result, self.keywords.get("max_nfev"))
            if cause_of(result) is Cause.EDGE:
                warn(f"The fit ends at the edge of the model's domain. {message}")
            elif cause_of(result).leaves_a_fit(has_moved=bool(result.nit)):
                warn(f"The fit may not be at a minimum. {message}")
            else:
                raise RuntimeError(f"Optimal parameters not found: {message}")
        return result.x.copy(), self.covariance(result)

    def covariance(self, result: OptimizeResult, report: Report = warn) -> Array:
        """`pcov`. The parameters of a fit are worth returning even where it is too large."""
        try:
            return covariance_of_x(result, bool(self.absolute_sigma), report)
        except MemoryError as error:
            report(f"`pcov` is NaN, and read-only. {error}")
            return np.broadcast_to(np.nan, (self.n, self.n))


# --- Fits that are reached through simpler ones, as those of counts and with errors in x are.

STRETCHES = 2.0 ** np.arange(1, 7)  # of one parameter, so that the model reaches a stray count
BEFORE_SCAN = 30  # evaluations; a longer run is probably held up by a foot on the wrong branch
CLEARLY_LOWER = 0.99  # a failure is preferred only for a cost below this fraction of the other
UNEXPLAINED_FRACTION = 0.05  # of the variation in y; a curve that leaves more may be too steep
RUNAWAY = 1e3  # times its start
RETURNS = 0.1 ** np.arange(16)  # fractions of such a parameter
UNEXPLAINED = (
    "The model cannot explain the counts: its mean is not positive in every bin that has some. "
    "Give it a background, or mask those bins."
)
NO_FEET = (
    "The nearest points of the curve could not be found for `sigma_x`. The model must take any x "
    "near the data, in any order."
)


class Stages:
    """All stages share `max_nfev`, and the end counts the work of all."""

    def __init__(self, solver: CurveProblem, p0: Array | None) -> None:
        self.solver, self.p0, self.work = solver, p0, (0, 0, 0)
        self.start = None if p0 is None else solver.inside(p0)

    def run(self, model: CountModel | OrthogonalModel) -> Ended:
        if self.solver.jac == "cs":
            raise ValueError("jac='cs' suits neither counts nor `sigma_x`; use '3-point'.")
        ended = self._counts(model) if isinstance(model, CountModel) else self._orthogonal(model)
        return ended._replace(work=self.work)

    def _counts(self, model: CountModel) -> Ended:
        if self.p0 is not None and self.start is not None and model.may_start_at(self.start):
            return self._without_negative_means(self._solve(model, self.p0))
        ended = self._counted(self.solver.run_locally(model.plain, self.p0))
        for form in model.easier_forms():
            if ended.status != -2 and not model.may_start_at(ended.x):
                ended = self._solve(form, ended.x)
        if ended.status == -2:
            return ended
        start = ended.x if model.may_start_at(ended.x) else self._stretched(model, ended.x)
        if start is None:
            return ended.failed(UNEXPLAINED)
        return self._without_negative_means(self._solve(model, start))

    def _stretched(self, model: CountModel, x: Array) -> Array | None:
        """Far out in the tail of a peak a mean is exactly zero, and no slope leads to a count."""
        for factor in STRETCHES if x.size <= FEW else ():
            scales = np.vstack([1 + (f - 1) * np.eye(x.size) for f in (factor, 1 / factor)])
            starts = [self.solver.inside(start) for start in x * scales]
            if starts := [start for start in starts if or_none(model.may_start_at, start)]:
                return min(starts, key=_squares_of(self.solver.whole(model)))
        return None

    def _without_negative_means(self, ended: Ended) -> Ended:
        """Empty bins whose means have ended below zero are held by a constraint."""
        model, limits = ended.model, list[Any]()
        sparsity = self.solver.keywords.get("jac_sparsity")
        sparsity = None if isinstance(sparsity, str) else sparsity
        while ended.status != -2 and (limit := model.limit_at([ended.x], limits, sparsity)):
            limits.append(limit)
            ended = self._solve(model, ended.x, limits)
        return ended

    def _orthogonal(self, model: OrthogonalModel) -> Ended:
        """From the start, and unless that convinces, also from the fit that takes x as exact."""
        best = None if self.start is None else self._to_nearest_points(model, self.start)
        is_spent = self.work[0] >= (self.solver.keywords.get("max_nfev") or math.inf)
        if best is None or (_is_in_doubt(best, model) and not is_spent):
            plain = self._counted(self.solver.run_locally(model.pointwise, self.p0))
            if plain.status == -2 or plain.failure:
                return plain
            other = self._to_nearest_points(model, plain.x)
            best = other if other and _is_better(other, best) else best or plain.failed(NO_FEET)
        return best if best.failure else self._without_negative_means(best)

    def _to_nearest_points(self, model: OrthogonalModel, start: Array) -> Ended | None:
        """A scan for other branches of the curve costs more than the search, so it comes last."""
        try:
            model.prepare(start)
            ended = self._solve(model, start, most=BEFORE_SCAN)
            if ended.status != -2 and (model.has_nearer_branch(ended.x) or ended.status <= 0):
                model = model.thorough()
                ended = self._solve(
                    model, min(ended.x, start, key=_squares_of(self.solver.whole(model)))
                )
            if ended.status != -2 and (beyond := self._beyond_vertical(ended, start)) is not None:
                ended = self._solve(model, beyond)
        except UndefinedStart:
            return None
        return ended.failed(NO_FEET) if model.is_held_by_order(ended.x) else ended

    def _beyond_vertical(self, ended: Ended, start: Array) -> Array | None:
        """A slope that has run off to infinity may come back, cheaper, with the other sign."""
        has_run_off = abs(ended.x) > RUNAWAY * abs(start)
        if not start[has_run_off].any():
            return None
        turned = [self.solver.inside(np.where(has_run_off, -s * ended.x, ended.x)) for s in RETURNS]
        squares = list(map(_squares_of(self.solver.whole(ended.model)), turned))
        return turned[np.argmin(squares)] if min(squares) < inner(ended.fun, ended.fun) else None

    def _solve(
        self, model: CurveModel, start: Array, limits: Any = (), most: int | None = None
    ) -> Ended:
        max_nfev = self.solver.keywords.get("max_nfev")
        left = max_nfev and max(math.floor(max_nfev) - self.work[0], 1)
        left = min(left, most) if left and most else left or most
        return self._counted(self.solver.solve(model, start, left, limits))

    def _counted(self, ended: Ended) -> Ended:
        nfev, njev, nit = map(sum, zip(self.work, ended.work))
        self.work = nfev, njev, nit
        return ended


def _squares_of(model: CurveModel | WithPriors) -> Callable[[Array], float]:
    def squares(x: Array) -> float:
        residuals = or_none(model, x)
        total = math.inf if residuals is None else inner(residuals, residuals)
        return total if total < math.inf else math.inf

    return squares


def _is_in_doubt(ended: Ended, model: OrthogonalModel) -> bool:
    """A curve that is far too steep passes near all points, but explains little of y."""
    if ended.status <= 0 or is_systematic(ended.fun):
        return ended.status != -2
    plain = model.plain
    variation = plain.without_level(plain.data)
    return not _squares_of(plain)(ended.x) < UNEXPLAINED_FRACTION * inner(variation, variation)


def _is_better(ended: Ended, other: Ended | None) -> bool:
    if other is None or ended.status == -2:
        return True
    if ended.status <= 0:  # a success above a point that is known would be false
        return ended.cost < CLEARLY_LOWER * other.cost
    return ended.cost < other.cost * (1.0 if other.status > 0 else 1 / CLEARLY_LOWER)


# --- The end of a curve fit. Its whole result is made only if someone needs it.


class Ended(NamedTuple):
    """`work` holds the counts that `WORK` names. A `failure` overrules the solver's verdict.

    The last `limits` constraints are the model's own, and the `hidden` ones before them hold ties.
    """

    source: Solved | OptimizeResult
    model: CurveModel
    x: Array
    fun: Array
    cost: float
    status: int
    work: tuple[int, int, int]
    limits: int = 0
    hidden: int = 0
    priors: Priors | None = None
    failure: str = ""
    is_complete: bool = False  # whether `source` is the user's result already

    @classmethod
    def of(cls, source: Solved | OptimizeResult, model: CurveModel) -> Ended:
        if not isinstance(source, Solved):
            nfev, njev, nit = (source[name] or 0 for name in WORK)
            found = source.x, source.fun, source.cost, source.status
            return cls(source, model, *found, (nfev, njev, nit))
        point, counts = source.end.point, source.objective.counts
        found = point.x.array(), point.residual.array(), point.cost, source.end.stop.status
        work = counts.nfev, counts.njev, source.task.progress.nit
        return cls(source, model, *found, work)

    def failed(self, message: str) -> Ended:
        return self._replace(status=-3, failure=message)

    def result(self) -> OptimizeResult:
        result = self.source.result() if isinstance(self.source, Solved) else self.source
        if self.is_complete:
            return result
        model, priors, ours = self.model, self.priors, self.limits + self.hidden
        note(result, **(priors.complete(model, result) if priors else model.complete(result)))
        result.update({name: n for name, n in zip(WORK, self.work) if result[name] is not None})
        if self.hidden:
            note(result, tie_rows=sum(map(np.size, result.active_rows[-ours:][: self.hidden])))
        for name in ("active_rows", "multipliers") if ours else ():
            del result[name][-ours:]
        if self.failure:
            result.update(status=self.status, success=False, message=self.failure)
            attach(result, cause=Cause.OTHER)
        return result

    @property
    def is_watched(self) -> bool:
        """Whether the user wants to see the whole result printed."""
        return isinstance(self.source, Solved) and bool(self.source.task.watcher)

    def small_covariance(self, is_absolute: bool) -> Array | None:
        """None if it takes the whole result."""
        solved = self.source
        if self.failure or self.priors or not isinstance(solved, Solved):
            return None
        return small_covariance(solved.objective, solved.end, self.model, is_absolute)


def small_covariance(
    objective: Objective, end: End, model: CurveModel, is_absolute: bool
) -> Array | None:
    """`pcov` of a small fit, as a batch finds it. None if it takes the whole result."""
    if end.stop.status <= 0 or objective.loss or type(objective.backend) is not SmallBackend:
        return None
    weights = model.information(end.point.x.array(), as_matrix(end.linear.given))
    inverse = inverse_at(objective, end, None if weights is None else vector(weights))
    degrees = end.linear.jacobian.m - inverse.rank
    degrees -= 0 if model.weights is None else model.weightless().size
    if not (is_absolute or degrees > 0):
        return None
    pcov = inverse.times(1.0 if is_absolute else 2 * end.point.cost / degrees)
    if inverse.is_determined:
        return pcov
    unknown = inverse.unknown.array() != 0
    warn(not_estimated("parameters", np.flatnonzero(unknown), UNDETERMINED))
    return with_variance(pcov, 1.0, unknown)
