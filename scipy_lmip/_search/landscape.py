"""The cost as the search sees it: at many feasible points at a time, and where descents end."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._common import EPS, Array
from .._engine import FIELDS, Loss, Pool, Rules, empty_table, vector
from .._engine.general import enter, rows_of
from .._methods.problem import Settings, Tolerances
from .._subproblem.polyhedron import Polyhedron
from .._subproblem.region import Region

BLOCK = 2**15  # residuals that are computed at a time, so that they stay in the cache
TOLERANCE = 1e-6  # of a descent, which only has to rank its minimum
BEYOND = 1e-5  # of the size of its terms, by which a difference probe may miss a row
RULES = Rules(
    Settings(Tolerances(TOLERANCE, TOLERANCE, TOLERANCE, None), max_nfev=0), shows_jacobian=False
)


class Residuals(NamedTuple):
    """`at` maps (b, n) points to (b, m) residuals, which are NaN where the function fails."""

    at: Callable[[Array], Array]
    m: int
    precision: float = EPS
    size: float = 0.0  # of the data that have been subtracted, whose rounding the residuals share


class Landscape:
    """`nfev` counts the points, but for difference probes. None is evaluated beyond `most_nfev`.

    `descend(x, max_nfev)` gives the end of a descent with its cost and `nfev`, where the engine's
    pool cannot. `violation(x)` is that of the nonlinear constraints, if there are any.
    """

    def __init__(self, residuals: Residuals, region: Region, loss: Loss | None) -> None:
        self.function, self.region, self.loss = residuals, region, loss
        self.lb, self.ub, self.m = region.outer.lb, region.outer.ub, residuals.m
        self.nfev, self.most_nfev, self.is_cut_short = 0, np.inf, False
        self.descend: Callable[[Array, int], tuple[Array, float, int]] | None = None
        self.violation: Callable[[Array], float] | None = None
        self.is_tied = np.zeros(self.lb.size, dtype=bool)  # to others, by rows or a set
        if region.outer.has_rows:
            self.is_tied[region.outer.sparse_rows.indices] = True
        for piece in region.pieces:
            self.is_tied[piece.where] = True

    @property
    def room(self) -> float:
        """The evaluations that are left."""
        return max(self.most_nfev - self.nfev, 0)

    def affordable(self, count: int, price: float) -> int:
        """How many of some things the evaluations that are left suffice for."""
        affordable = int(min(count, self.room / price))
        self.is_cut_short |= affordable < count
        return affordable

    def residuals(self, points: Array) -> Array:
        """At feasible points. One that holds NaN is not evaluated."""
        chosen = np.flatnonzero(np.isfinite(points).all(axis=1))
        chosen = chosen[: self.affordable(chosen.size, 1)]
        self.nfev += chosen.size
        size = max(BLOCK // self.m, 1)
        values = np.full((len(points), self.m), np.nan)
        for first in range(0, chosen.size, size):
            some = chosen[first : first + size]
            values[some] = self.function.at(points[some])
        return values

    def costs(self, residuals: Array) -> Array:
        """Those of rows of residuals. They are infinite where those are not finite."""
        costs = 0.5 * np.einsum("bi,bi->b", residuals, residuals)
        if self.loss and (known := np.isfinite(costs)).any():
            costs[known] = (
                0.5 * self.loss.f_scale**2 * _rho(self.loss, residuals[known], 0).sum(axis=1)
            )
        return np.where(np.isnan(costs), np.inf, costs)

    def weights(self, residuals: Array) -> Array:
        """What the loss makes of each squared residual, to first order."""
        assert self.loss is not None
        return np.maximum(_rho(self.loss, np.nan_to_num(residuals), 1), 0.0)

    def feasible(self, points: Array) -> Array:
        """Their projections, or NaN where one fails."""
        if not self.is_tied.any():
            return np.clip(points, self.lb, self.ub)
        inside = np.full(points.shape, np.nan)
        for k in np.flatnonzero(np.isfinite(points).all(axis=1)):
            with suppress(Exception):  # a user's projector may raise anything so far out
                inside[k] = enter(self.region, points[k].copy(), 0.0)
        return np.clip(inside, self.lb, self.ub)

    def if_feasible(self, points: Array) -> Array:
        """The points, with NaN in place of any that is not feasible."""
        is_kept: Any = (abs(self.feasible(points) - points) <= 4 * EPS * abs(points)).all(axis=1)
        return np.where(is_kept[:, None], np.clip(points, self.lb, self.ub), np.nan)

    def descents(self, starts: Array, max_nfev: int) -> tuple[Array, Array]:
        """The ends of short runs of the solver, and their costs, from the least upwards."""
        starts = starts[: self.affordable(len(starts), max_nfev)]
        if not len(starts):
            return starts, np.empty(0)
        if self.descend:
            found = zip(*(self.descend(start, max_nfev) for start in starts))
            ends, costs, counts = map(np.array, found)
        else:
            ends, costs, counts = self._in_pool(starts, max_nfev)
        self.nfev += int(np.nan_to_num(counts, nan=1).sum())
        order = np.argsort(costs, kind="stable")[: np.count_nonzero(np.isfinite(costs))]
        return ends[order], costs[order]

    def _in_pool(self, starts: Array, max_nfev: int) -> tuple[Array, Array, Array]:
        (count, n), outer = starts.shape, self.region.outer
        table = empty_table(count, n)
        lb, ub = np.tile(self.lb, (count, 1)), np.tile(self.ub, (count, 1))
        pool = Pool(_Racers(self.function, outer), RULES, self.loss, max_nfev)
        pool.solve(
            starts, lb, ub, vector(self.lb) if outer.has_rows else None, rows_of(outer), table
        )
        fields = dict(zip(FIELDS, table.T))
        return table[:, len(FIELDS) : len(FIELDS) + n], fields["cost"], fields["nfev"]


def softened(loss: Loss | None, residuals: Array) -> Array:
    """Residuals whose plain squares are what the loss makes of the given ones."""
    if loss is None or not np.isfinite(residuals).all():
        return residuals
    return np.copysign(loss.f_scale * np.sqrt(abs(_rho(loss, residuals, 0))), residuals)


def _rho(loss: Loss, residuals: Array, order: int) -> Array:
    return loss.derivatives(vector(residuals.ravel())).array()[:, order].reshape(residuals.shape)


class _Racers:
    """The residuals as the engine's pool asks for them. It needs no covariance of them."""

    has_jacobian, data, weights, information = False, None, None, None

    def __init__(self, function: Residuals, outer: Polyhedron) -> None:
        self.at, self.m, self.precision = function[:3]
        self.outer = outer

    def values(self, x: Array, *_: Any) -> tuple[Array, None]:
        """The probe of a parameter with little effect is long. Far beyond a row it gets NaN."""
        outer, n = self.outer, len(x)
        if not outer.has_rows:
            return self.at(x.T), None
        sums, slack = x.T @ outer.dense_rows.T, BEYOND * abs(x.T) @ abs(outer.dense_rows.T)
        is_near = ((sums >= outer.low[n:] - slack) & (sums <= outer.high[n:] + slack)).all(axis=1)
        values = np.full((is_near.size, self.m), np.nan)
        if is_near.any():
            values[is_near] = self.at(x.T[is_near])
        return values, None

    def robust_weights(self, residuals: Array, *_: Any) -> Array:
        return np.ones(residuals.shape)
