"""One curve fit, from its start or a search for one, to its covariance."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from .._api.arguments import DEFAULT_THETA, SCIPY_METHODS, Arguments, check_loss, check_start
from .._api.guide import Guide
from .._api.least_squares import least_squares_constrained
from .._api.memo import cause_of
from .._api.search import local_fit, searched
from .._api.solve import solve
from .._common import Array, unmasked, warn
from .._engine import Cause
from .._engine.general import enter
from .._subproblem.bounds import NO_BOUNDS
from .._subproblem.region import Region
from .._subproblem.translate import find_layout, translate
from .counts import CountModel
from .data import Data
from .ended import Ended
from .leastsq import message_of
from .model import CurveModel
from .orthogonal import OrthogonalModel
from .priors import Priors, WithPriors
from .stages import Stages
from .start import CurveGuide, default_start
from .uncertainty.covariance import covariance_of_x
from .uncertainty.scatter import Report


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
