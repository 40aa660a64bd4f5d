"""A fit that is reached through simpler ones, as those of counts and with errors in x are."""

import math
from collections.abc import Callable

from scipy.optimize import OptimizeResult

from .._common import Array, inner, is_systematic, warn
from .._problem.call import or_none
from .._problem.function import UndefinedStart
from .model import CurveModel
from .start import CLEARLY_LOWER, Solve

COUNTS = ("nfev", "njev", "nit")


class Stages:
    """All stages share `max_nfev`, and the result counts the work of all."""

    def __init__(self, solve: Solve, max_nfev: float | None) -> None:
        self._solve, self.max_nfev = solve, max_nfev
        self._counts = dict.fromkeys(COUNTS, 0)

    def run(
        self,
        model: CurveModel,
        p0: Array | None,
        fit: Callable[[CurveModel], OptimizeResult],
        inside: Array | None,
    ) -> OptimizeResult:
        """`fit` solves a model from the user's start p0, which is feasible as `inside`."""
        if p0 is not None and inside is not None and model.may_start_at(inside):
            return self._solve(model, p0, self.max_nfev)
        assert model.simpler is not None
        result = self._counted(fit(model.simpler))
        forms = model.easier_forms()
        for form in forms:
            if result.status != -2 and not model.may_start_at(result.x):
                result = self._stage(form, result.x)
        if result.status == -2:
            return result
        if forms and not model.may_start_at(result.x):
            warn(
                "The model is not positive in every bin that has counts, so it cannot explain them."
            )
        else:
            result = self._stage(model, result.x)
        if inside is not None and not forms and result.status != -2:
            result = self._or_directly(model, inside, result)
        result.update(self._counts)
        return result

    def _or_directly(
        self, model: CurveModel, start: Array, first: OptimizeResult
    ) -> OptimizeResult:
        """If the simpler model may have led astray, the better of it and a direct fit."""
        if first.success and not is_systematic(first.fun):
            there = or_none(model.residuals, start)
            if there is None or not inner(there, there) < inner(first.fun, first.fun):
                return first
        try:
            second = self._stage(model, start)
        except UndefinedStart:
            return first
        is_better = second.cost < CLEARLY_LOWER * first.cost or not first.success
        return second if second.status == -2 or (second.success and is_better) else first

    def _stage(self, model: CurveModel, start: Array) -> OptimizeResult:
        left = self.max_nfev and max(math.floor(self.max_nfev) - self._counts["nfev"], 1)
        return self._counted(self._solve(model, start, left))

    def _counted(self, result: OptimizeResult) -> OptimizeResult:
        self._counts = {name: self._counts[name] + (result[name] or 0) for name in COUNTS}
        return result
