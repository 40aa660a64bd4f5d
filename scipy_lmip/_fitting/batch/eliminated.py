"""Variable projection: a shared fit in the shared parameters alone, where all others are linear.

It only gives the start of the whole fit, which so checks the linearity, and makes the verdict.
"""

from contextlib import nullcontext, suppress

import numpy as np
from scipy.optimize import OptimizeResult

from ..._api.arguments import Arguments
from ..._api.function import UndefinedStart
from ..._api.memo import cause_of
from ..._api.solve import solve
from ..._calls import or_none
from ..._common import Array
from ..._engine import Cause
from ..._linalg.layout import Layout
from ..._search.landscape import Landscape, Residuals
from ..._search.screen import unit_solve
from ..._search.structure import Structure, steps_within
from ..._subproblem.translate import translate
from ..data import split, split_rows
from ..model import CurveModel
from ..single import CurveProblem
from ..stages import CLEARLY_LOWER
from ..start import MATERIAL_FRACTION, are_poor
from ..vectorized import Abscissae, Vectorized
from .chunk import Chunk, Job


class Projection:
    """The residuals of all curves, each with the `linear` parameters that suit it best."""

    def __init__(self, function: Vectorized, chunk: Chunk, shared: list[int], start: Array) -> None:
        """`start` has a row for each curve."""
        self.function, self.xdata, self.shared = function, chunk.xdata, shared
        self.y, self.weights = _weighted(chunk)
        is_own = ~np.isin(np.arange(start.shape[1]), shared)
        is_fixed = (chunk.lb == chunk.ub).all(axis=0)
        self.linear = np.flatnonzero(is_own & ~is_fixed)
        is_alike = not (chunk.xdata.per_fit or chunk.xdata.constants)
        is_alike = is_alike and (start == start[0])[:, is_own & is_fixed].all()
        count = 1 if is_alike else len(start)  # of the bases
        self.lb, self.ub, self.start = chunk.lb[:count], chunk.ub[:count], start
        self.origin = np.where(is_own, np.clip(0.0, self.lb, self.ub), start[:count])
        sizes = np.where(start[:count], abs(start[:count]), 1.0)
        self.steps = steps_within(self.origin, sizes, self.lb, self.ub)[:, self.linear]

    def is_possible(self) -> bool:
        """By probes of the first curve."""
        layout = Layout(self.start.shape[1:])

        def at(points: Array) -> Array:
            return self._values(points, self.xdata.some(np.zeros(len(points), int)))

        region = translate((self.lb[0].copy(), self.ub[0].copy()), [], layout, {})
        residuals = Residuals(at, self.y.shape[1], self.function.precision)
        structure = Structure(Landscape(residuals, region, None))
        structure.probe(self.start[0])
        return bool(self.linear.size and self.steps.all()) and structure.are_linear(self.linear)

    def _values(self, points: Array, xdata: Abscissae) -> Array:
        values = self.function(points.T, xdata, {})
        return split(values) if values.dtype.kind == "c" else values

    def __call__(self, shared: Array) -> Array:
        return self._solve(shared)[1].ravel()

    def parameters(self, shared: Array) -> Array:
        """A row for each curve."""
        points = self.start.copy()
        points[:, self.shared] = shared
        points[:, self.linear] = self.origin[:, self.linear] + self._solve(shared)[0] * self.steps
        return points

    def _solve(self, shared: Array) -> tuple[Array, Array]:
        """The amounts of each curve's steps, and its residuals."""
        count, k = self.steps.shape
        points = np.repeat(self.origin[:, None], k + 1, axis=1)
        points[..., self.shared] = shared
        points[:, np.arange(k), self.linear] += self.steps
        xdata = self.xdata.some(np.arange(count).repeat(k + 1))
        values = self._values(points.reshape(count * (k + 1), -1), xdata).reshape(count, k + 1, -1)
        basis, target = values[:, :k] - values[:, k:], self.y - values[:, k]
        if self.weights is not None:  # the model may be NaN where it is not needed
            is_present = self.weights != 0
            basis = np.where(is_present[:, None], basis * self.weights[:, None], 0.0)
            target = np.where(is_present, target * self.weights, 0.0)
        targets = target.reshape(len(basis), -1, target.shape[1])
        grams, columns = basis @ basis.swapaxes(1, 2), basis.swapaxes(1, 2)
        amounts = unit_solve(grams, (targets @ columns).swapaxes(1, 2)).swapaxes(1, 2)
        residuals = amounts @ basis
        residuals -= targets
        return amounts.reshape(-1, k), residuals


def _weighted(chunk: Chunk) -> tuple[Array, Array | None]:
    """The data as real numbers, and their weights. One row of those serves if all are alike."""
    y, absent, sigma = split_rows(chunk.y, chunk.absent, chunk.sigma)
    weights = None if sigma is None else 1 / sigma
    if absent is not None:
        weights = np.where(absent, 0.0, 1.0 if weights is None else weights)
    return y, weights[:1] if weights is not None and (weights == weights[0]).all() else weights


def fit_after_projection(
    job: Job, chunk: Chunk, places: Array, whole: CurveProblem, model: CurveModel, start: Array
) -> OptimizeResult:
    """The `whole` fit. Parameter j of curve i is its variable `places[i, j]`.

    Free amplitudes can lead two peaks into one place. So a poor end is checked from the start.
    """
    max_nfev = whole.keywords.get("max_nfev")
    projected = _may_project(job, whole, model) and _projected(job, chunk, places, start, max_nfev)
    if not projected:
        return whole.fit(model, start)
    better, nfev, nit = projected
    ends = []
    for x0 in (better, start):
        if max_nfev and nfev >= max_nfev:
            break
        keywords = {**whole.keywords, "max_nfev": max_nfev and max_nfev - nfev}
        with suppress(UndefinedStart) if x0 is better else nullcontext():
            ends.append(end := whole._replace(keywords=keywords).fit(model, x0))
            nfev, nit = nfev + end.nfev, nit + end.nit
            if x0 is better and not _is_poor(end, chunk):
                break
    best = min(ends, key=lambda end: end.cost * (CLEARLY_LOWER if end.success else 1.0))
    best.update(nfev=nfev, nit=nit)
    return best


def _may_project(job: Job, whole: CurveProblem, model: CurveModel) -> bool:
    """The cost must be a plain sum of squares. A callback and `maxiter` are about whole steps."""
    keywords = whole.keywords
    is_plain = model.plain is model and job.correlated is None and not (whole.items or whole.priors)
    is_plain &= keywords.get("loss", "linear") == "linear" and whole.method == "lmm-ip"
    return is_plain and not (
        keywords.get("callback") or "maxiter" in (keywords.get("options") or {})
    )


def _projected(
    job: Job, chunk: Chunk, places: Array, start: Array, max_nfev: float | None
) -> tuple[Array, int, int] | None:
    """A better start, with the `nfev` and `nit` that it took."""
    shared = np.flatnonzero((places == places[0]).all(axis=0)).tolist()
    with np.errstate(all="ignore"):
        projection = Projection(job.model.functions[0], chunk, shared, start[places])
        if (max_nfev or np.inf) < 2 or not or_none(projection.is_possible):
            return None
        bounds = chunk.lb[:, shared].max(axis=0), chunk.ub[:, shared].min(axis=0)
        budget = max_nfev and max_nfev // 2
        call = Arguments(projection, start[places[0, shared]], bounds=bounds, max_nfev=budget)
        if (solved := or_none(solve, call, [], None)) is None:
            return None
        better = start.copy()
        better[places] = np.clip(
            projection.parameters(solved.end.point.x.array()), chunk.lb, chunk.ub
        )
    return better, solved.objective.counts.nfev, solved.task.progress.nit


def _is_poor(end: OptimizeResult, chunk: Chunk) -> bool:
    y, weights = _weighted(chunk)
    weights = np.broadcast_to(1.0 if weights is None else weights, y.shape)
    y = np.where(weights != 0, y * weights, 0.0)
    with np.errstate(all="ignore"):
        levels = np.nan_to_num((y * weights).sum(axis=1) ** 2 / (weights**2).sum(axis=1))
        left = 2 * end.cost / (np.vdot(y, y) - levels.sum())
    is_sound = end.success and cause_of(end) is not Cause.DEGENERATE
    return not is_sound or bool(left > MATERIAL_FRACTION and are_poor(left, end.fun, False))
