"""One curve fit, from its start or a search for one, to its covariance."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from .._api.least_squares import least_squares_constrained
from .._api.solve import solve
from .._common import Array, warn
from .._engine.general import enter
from .._problem.arguments import DEFAULT_THETA, NO_BOUNDS, SCIPY_METHODS, Arguments, check_start
from .._problem.function import UndefinedStart
from .._region.region import Region
from .._region.translate import find_layout, translate
from .data import Data
from .ended import Ended
from .measured.counts import CountModel
from .measured.orthogonal import OrthogonalModel
from .model import CurveModel
from .stages import Stages
from .start import StartSearch, default_start, is_convincing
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

    def is_underdetermined(self, data: Data) -> bool:
        count = data.y.size * (2 if data.y.dtype.kind == "c" else 1)
        return not (self.limits or self.items) and 1 < count < self.n

    def fit(self, model: CurveModel, p0: Array | None) -> OptimizeResult:
        """The solver's result, whether or not it is a success."""
        return self.run(model, p0).result()

    def run(self, model: CurveModel, p0: Array | None) -> Ended:
        if isinstance(model, CountModel | OrthogonalModel):
            return Stages(self, p0).run(model)
        start = default_start(self.n, self.limits) if p0 is None else p0
        max_nfev = self.keywords.get("max_nfev")
        if p0 is not None or self.method != "lmm-ip":
            return self.solve(model, start, max_nfev)
        return Ended.of(self._fit_with_search(model, start, max_nfev), model)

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

    def _fit_with_search(self, model: CurveModel, start: Array, max_nfev: Any) -> OptimizeResult:
        first, failure = None, None
        try:
            first = self._result(model, start, max_nfev)
        except UndefinedStart as error:
            failure = error
        else:
            # Data of another shape than the residuals say nothing about the quality of a fit.
            final = first.status == -2 or first.fun.size != model.ydata.size
            if final or is_convincing(model, None if self.items else start, first):
                return first
        oracle = self._region().oracle
        search = StartSearch(
            model, self._result, start, self.limits, lambda p: oracle.enter(p, DEFAULT_THETA)
        )
        if found := search.run(first, max_nfev):
            return found
        assert failure is not None
        raise failure

    def _result(self, model: CurveModel, start: Array, max_nfev: Any) -> OptimizeResult:
        return self.solve(model, start, max_nfev).result()

    def solve(self, model: CurveModel, start: Array, max_nfev: Any, limits: Any = ()) -> Ended:
        """One run of the solver. `limits` are the model's own, and only our method takes those."""
        jac = model.jacobian if callable(self.jac) else self.jac or "2-point"
        keywords = {**self.keywords, "max_nfev": max_nfev}
        given, items = (model, start, jac, self.limits or NO_BOUNDS), [*self.items, *limits]
        method = "lmm-ip" if limits else self.method
        if method in SCIPY_METHODS:
            result = least_squares_constrained(*given, method, constraints=items, **keywords)
            return Ended.of(result, model)
        options = keywords.pop("options", None)
        call = Arguments(*given, method, **keywords)
        solved = solve(call, items, options if method == self.method else None)
        return Ended.of(solved, model, len(limits))

    def covariance(self, result: OptimizeResult, report: Report = warn) -> Array:
        """`pcov`. The parameters of a fit are worth returning even where it is too large."""
        try:
            return covariance_of_x(result, bool(self.absolute_sigma), report)
        except MemoryError as error:
            report(f"`pcov` is NaN, and read-only. {error}")
            return np.broadcast_to(np.nan, (self.n, self.n))
