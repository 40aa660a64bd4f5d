"""Fits that are reached through simpler ones, as those of counts and with errors in x are."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._api.function import UndefinedStart
from .._calls import or_none
from .._common import FEW, Array, inner, is_systematic
from .counts import CountModel
from .ended import Ended
from .model import CurveModel
from .orthogonal import OrthogonalModel
from .priors import WithPriors

if TYPE_CHECKING:
    from .single import CurveProblem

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
                return min(starts, key=self._squares(model))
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
                ended = self._solve(model, min(ended.x, start, key=self._squares(model)))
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
        squares = list(map(self._squares(ended.model), turned))
        return turned[np.argmin(squares)] if min(squares) < inner(ended.fun, ended.fun) else None

    def _solve(
        self, model: CurveModel, start: Array, limits: Any = (), most: int | None = None
    ) -> Ended:
        max_nfev = self.solver.keywords.get("max_nfev")
        left = max_nfev and max(math.floor(max_nfev) - self.work[0], 1)
        left = min(left, most) if left and most else left or most
        return self._counted(self.solver.solve(model, start, left, limits))

    def _squares(self, model: CurveModel) -> Callable[[Array], float]:
        return _squares_of(self.solver.whole(model))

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
