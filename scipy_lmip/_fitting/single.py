"""One curve fit, from its start or a search for one, to its covariance."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from .._api.least_squares import least_squares_constrained
from .._common import Array, all_finite, warn
from .._problem.arguments import DEFAULT_THETA, check_options, dense_limit
from .._problem.bounds import NO_BOUNDS
from .._problem.function import UndefinedStart
from .._problem.layout import Layout
from .._region.translate import translate
from .data import Data
from .model import CurveModel
from .start import StartSearch, default_start, is_convincing
from .uncertainty.covariance import covariance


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
        return not (self.limits or self.items) and 1 < data.y.size < self.n

    def fit(self, model: CurveModel, p0: Array | None) -> OptimizeResult:
        """The solver's result, whether or not it is a success."""
        max_nfev = self.keywords.get("max_nfev")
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
        oracle = translate(self.limits, self.items, Layout((self.n,)), dict(np.geterr())).oracle
        search = StartSearch(
            model, self._solve, start, self.limits, lambda p: oracle.enter(p, DEFAULT_THETA)
        )
        if found := search.run(first, max_nfev):
            return found
        assert failure is not None
        raise failure

    def _solve(self, model: CurveModel, start: Array, max_nfev: Any) -> OptimizeResult:
        jac = model.jacobian if callable(self.jac) else self.jac or "2-point"
        keywords = {**self.keywords, "max_nfev": max_nfev, "constraints": self.items}
        bounds = self.limits or NO_BOUNDS
        return least_squares_constrained(
            model.residuals, start, jac, bounds, self.method, **keywords
        )

    def covariance(self, result: OptimizeResult) -> Array:
        """`pcov`. The parameters of a fit are worth returning even where it is not defined."""
        try:
            with dense_limit(check_options(self.method, self.keywords.get("options"))):
                pcov = covariance(result, self.absolute_sigma)
        except ValueError as error:
            warn(str(error))
            return np.full((self.n, self.n), np.nan)
        if not (self.limits or self.items or all_finite(pcov.ravel())) and np.isinf(pcov).any():
            pcov[:] = np.inf
        return pcov


def count_parameters(f: Callable[..., Any]) -> int:
    kinds = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    count = sum(p.kind in kinds for p in inspect.signature(f).parameters.values()) - 1
    if count < 1:
        raise ValueError("The signature of `f` names no parameters after `xdata`; give `p0`.")
    return count
