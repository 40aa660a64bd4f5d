"""One curve fit, from its start or a search for one, to its covariance."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from .._api.least_squares import least_squares_constrained
from .._api.memo import note
from .._api.solve import Solved, solve
from .._common import Array, warn
from .._engine import End, Objective, SmallBackend, inverse_at
from .._engine.general import enter
from .._problem.arguments import DEFAULT_THETA, NO_BOUNDS, SCIPY_METHODS, Arguments, check_start
from .._problem.function import UndefinedStart
from .._region.region import Region
from .._region.translate import find_layout, translate
from .data import Data
from .model import CurveModel
from .stages import Stages
from .start import StartSearch, default_start, is_convincing
from .uncertainty.covariance import covariance
from .uncertainty.scatter import UNDETERMINED, not_estimated, with_variance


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
        max_nfev = self.keywords.get("max_nfev")
        if type(model) is CurveModel:
            return self._fit_with_search(model, p0, max_nfev)
        stages = Stages(self._solve, max_nfev)
        result = stages.run(model, p0, lambda simpler: self.fit(simpler, p0), self._inside(p0))
        note(result, **model.notes(result.x))
        return result

    def _inside(self, p0: Array | None) -> Array | None:
        """Where the solver would start."""
        if p0 is None or not self.items:
            return p0 if p0 is None or not self.limits else np.clip(p0, *self.limits)
        with np.errstate(all="ignore"):
            return enter(self._region(), check_start(p0), DEFAULT_THETA)

    def _region(self) -> Region:
        limits = self.limits and (self.limits[0].copy(), self.limits[1].copy())
        return translate(
            limits, self.items, find_layout(np.zeros(self.n), self.items), dict(np.geterr())
        )

    def _fit_with_search(
        self, model: CurveModel, p0: Array | None, max_nfev: Any
    ) -> OptimizeResult:
        start = default_start(self.n, self.limits) if p0 is None else p0
        if p0 is not None or self.method != "lmm-ip":
            return self._solve(model, start, max_nfev)
        first, failure = None, None
        try:
            first = self._solve(model, start, max_nfev)
        except UndefinedStart as error:
            failure = error
        else:
            # Data of another shape than the residuals say nothing about the quality of a fit.
            final = first.status == -2 or first.fun.size != model.ydata.size
            if final or is_convincing(model, None if self.items else start, first):
                return first
        oracle = self._region().oracle
        search = StartSearch(
            model, self._solve, start, self.limits, lambda p: oracle.enter(p, DEFAULT_THETA)
        )
        if found := search.run(first, max_nfev):
            return found
        assert failure is not None
        raise failure

    def _solve(self, model: CurveModel, start: Array, max_nfev: Any) -> OptimizeResult:
        keywords = {**self.keywords, "max_nfev": max_nfev, "constraints": self.items}
        return least_squares_constrained(*self._positional(model, start), **keywords)

    def _positional(self, model: CurveModel, start: Array) -> tuple[Any, ...]:
        jac = model.jacobian if callable(self.jac) else self.jac or "2-point"
        return model, start, jac, self.limits or NO_BOUNDS, self.method

    def solve(self, model: CurveModel, p0: Array | None) -> Solved | None:
        """The same as `fit`, short of making the result. None if it takes more than one solve."""
        if p0 is None or type(model) is not CurveModel or self.method in SCIPY_METHODS:
            return None
        keywords = dict(self.keywords)
        options = keywords.pop("options", None)
        return solve(Arguments(*self._positional(model, p0), **keywords), self.items, options)

    def covariance(self, result: OptimizeResult) -> Array:
        """`pcov`. The parameters of a fit are worth returning even where it is too large."""
        try:
            return covariance(result, self.absolute_sigma)
        except MemoryError as error:
            warn(f"`pcov` is NaN, and read-only. {error}")
            return np.broadcast_to(np.nan, (self.n, self.n))


def small_covariance(
    objective: Objective, end: End, model: CurveModel, is_absolute: bool
) -> Array | None:
    """`pcov` of a small fit, as a batch finds it. None if it takes the whole result."""
    if end.stop.status <= 0 or objective.loss or type(objective.backend) is not SmallBackend:
        return None
    inverse = inverse_at(objective, end, None)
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
