"""The start of a curve fit without `p0`, and what the data tell the search for a better one."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._api.guide import Guide
from .._api.memo import cause_of
from .._api.search import RESOLUTION
from .._api.solve import Task
from .._calls import or_none
from .._common import Array, inner, norm, row_norms, unmasked
from .._engine import Cause
from .._search.draws import Range, ranges_of_data
from .._search.landscape import Residuals, softened
from .._search.noise import SYSTEMATIC, chance_of_noise
from .data import Parts, split
from .model import CurveModel
from .priors import Priors
from .vectorized import Abscissae, Vectorized, agree

DOUBTFUL_FRACTION = 0.5  # a fit that leaves this fraction of the data's variation is poor
MATERIAL_FRACTION = 0.01  # and one that leaves less is not worth a search that nobody asked for
LINEAR = 1e-5  # relative error within which a model counts as linear, and its minimum as global
SAMPLE = 1000  # observations, which suffice to mend a fit that is visibly poor
PROBES = 7  # points at which one call of the model is compared with single ones
BETWEEN = 0.382  # of the gap between two observations; no small multiple of it is whole
ALIAS = 10.0  # two curves are apart if they differ so much more between the data than on them


def default_start(n: int, limits: tuple[Array, Array] | None) -> Array:
    """SciPy's: ones; the middle of two bounds; or one unit inside a single bound."""
    if limits is None:
        return np.ones(n)
    lb, ub = limits
    with np.errstate(invalid="ignore"):
        above = np.where(ub < np.inf, (lb + ub) / 2, lb + 1)
        below = np.where(ub < np.inf, ub - 1, 1.0)
    return np.where(lb > -np.inf, above, below)


def are_poor(left: Any, series: Array, is_asked_for: bool) -> Any:
    """Whether fits are, given the fractions of variation that they leave, and their residuals.

    The more a fit leaves, the less its residuals need to differ from noise.
    """
    least_chance = np.maximum((left / DOUBTFUL_FRACTION) ** 2, SYSTEMATIC)
    is_material = left > (RESOLUTION**2 if is_asked_for else MATERIAL_FRACTION)
    return is_material & (chance_of_noise(series) < least_chance)


def in_order(residuals: Array, x: Array) -> Array:
    """Rows of residuals, sorted by their one predictor. Those of complex data are in two parts."""
    rows, m = len(residuals), x.shape[-1]
    if residuals.shape[1] not in (m, 2 * m):
        return residuals
    order = np.argsort(x, kind="stable").reshape(-1, 1, m)
    return np.take_along_axis(residuals.reshape(rows, -1, m), order, 2).reshape(rows, -1)


class CurveGuide(Guide):
    """`model` is that of plain least squares, also for counts and errors in x.

    The residuals of `priors` follow its own, and tell nothing about noise.
    """

    def __init__(self, model: CurveModel, priors: Priors | None) -> None:
        self.model = self._whole = model
        self.priors = priors
        self.parts = isinstance(getattr(model.f, "__self__", None), Parts) + 1

    @property
    def size(self) -> int:
        return self.model.ydata.size + (self.priors.places.size if self.priors else 0)

    def simplify(self, x: Array, may_thin: bool) -> None:
        """Go on with a model that is faster, if it has the same residuals at x.

        It has an array for `xdata`, which broadcasts. And it may have fewer observations.
        """
        model, m = self.model, self.model.ydata.size
        if model.root is not None or model.chosen is not None or model.ydata.ndim != 1:
            return
        choices = [np.arange(m)]
        if may_thin and m > SAMPLE and self.parts == 1:
            choices.insert(0, np.sort(np.random.default_rng(0).choice(m, SAMPLE, replace=False)))
        whole = or_none(lambda: unmasked(model(x)))
        for kept in choices if np.shape(whole) == (m,) else ():
            other = or_none(model.with_observations, kept)
            found = other and or_none(other, x)
            if np.shape(found) == kept.shape and agree(unmasked(found)[None], whole[None, kept]):
                self.model = other
                return

    def is_convincing(self, result: OptimizeResult, residuals: Array, start: Array | None) -> bool:
        """Whether a fit, from `start` if that is known, is not worth trying to better."""
        if not result.success:
            return False
        if not (self.is_poor(residuals) or cause_of(result) is Cause.DEGENERATE):
            return True
        if start is None or np.array_equal(start, result.x):
            return False
        # Off the way that the fit came, along which the parameters may have made up for each other
        move, slopes = (start - result.x) * np.linspace(1, BETWEEN, start.size), result.jac
        there = or_none(self.model.residuals, result.x + move)
        if there is None or not isinstance(slopes, np.ndarray):
            return False
        there = self.priors.after(there, result.x + move) if self.priors else there
        return (
            norm(unmasked(there) - residuals - slopes @ move)
            < LINEAR * row_norms((slopes * move).T).min()
        )

    def is_poor(self, residuals: Array) -> bool:
        variation = self.model.without_level(self.model.data)
        residuals = residuals[: variation.size]
        residuals, variation = softened(self.loss, residuals), softened(self.loss, variation)
        left = np.float64(inner(residuals, residuals) / (inner(variation, variation) or np.inf))
        if left <= MATERIAL_FRACTION and not self.is_asked_for:  # the usual case, at no cost
            return False
        return bool(are_poor(left, self.series(residuals), self.is_asked_for))

    def series(self, residuals: Array) -> Array:
        x, residuals = self.model.predictors, residuals[: self.model.ydata.size]
        return in_order(residuals[None], x)[0] if len(x) == 1 else residuals

    def ranges(self) -> list[Range]:
        return ranges_of_data(self._whole.predictors, self._whole.ydata)

    @cached_property
    def _gaps(self) -> Array:
        """The usual distance of two values of each predictor."""
        gaps = (np.diff(np.unique(x)) for x in self._whole.predictors)
        return np.array([np.median(each) if each.size else 0.0 for each in gaps])

    def periods(self) -> list[float]:
        """In cycles and in radians."""
        return [turn / gap for gap in self._gaps if gap for turn in (1.0, 2 * np.pi)]

    def differ(self, one: Array, other: Array) -> bool:
        model = self._whole
        xdata = or_none(np.asarray, model.xdata, float)

        def distance(fraction: float) -> float:
            x = xdata + fraction * self._gaps.reshape(-1, *[1] * (xdata.ndim - 1))
            values = unmasked(model.values(x, one))
            return norm(values - model.values(x, other)) + LINEAR * norm(values)

        return bool(or_none(lambda: distance(BETWEEN) > ALIAS * distance(0.0)))

    def residuals(self, task: Task, first: OptimizeResult | None) -> Residuals | None:
        """The model gets many points in one call, if that agrees with single calls."""
        model, outer = self.model, task.region.outer
        count = model.ydata.size if model.chosen is None else model.chosen.size
        f, dtype = (model.f, float) if self.parts == 1 else (model.f.__self__.f, complex)
        function = Vectorized(f, "f", (count // self.parts,), dtype)
        x = task.start if first is None else first.x
        shape = PROBES + (PROBES in (x.size, function.shape[0])), x.size
        spread = x * np.random.default_rng(0).uniform(0.5, 1.5, shape) + (x == 0)
        probes = np.array([task.region.enter(outer.clip(each), 0.0) for each in spread])
        or_none(function.learn, outer.clip(probes).T, Abscissae(model.xdata))
        if not (outer.has_rows or task.region.pieces):  # or its probes might not be feasible
            function.learn_to_share(outer.clip(probes).T, Abscissae(model.xdata))
        at = partial(self._residuals_at, function)
        return Residuals(at, self.size, function.precision, abs(model.data).max())

    def _residuals_at(self, function: Vectorized, points: Array) -> Array:
        model = self.model
        values = function(points.T, Abscissae(model.xdata), {})
        values = values if self.parts == 1 else split(values)
        residuals = model.compare(values if model.chosen is None else values[:, model.chosen])
        return self.priors.after(residuals, points) if self.priors else residuals
