"""One chunk of a batch: its fits in one pool, and singly those that take more than one solve."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._api.arguments import check_loss
from ..._api.function import UndefinedStart
from ..._common import Array
from ..._engine import FIELDS, Pool, Rules, empty_table, vector
from ..._engine.general import enter, rows_of
from ..._methods.problem import Settings
from ..._subproblem.polyhedron import ROUNDING, Polyhedron
from ..._subproblem.translate import find_layout, translate
from ..data import clean_data, have_squares
from ..measured import MeasuredCurve
from ..model import CurveModel
from ..priors import Priors
from ..single import CurveProblem
from ..uncertainty.scatter import with_variance
from ..vectorized import Abscissae
from .model import RAISED, BatchModel, describe
from .pooled import PooledCurves

INVALID = -1  # the status of a fit whose data, start or bounds are unusable, as in SciPy
UNSOLVED = -2  # and of one that an interrupt kept from ending
BLOCK = 2**15  # model values that are computed at a time


class Chunk(NamedTuple):
    """Row i of each array belongs to fit i. Observations that are left out are `absent`."""

    y: Array
    absent: Array | None
    sigma: Array | None
    x0: Array
    lb: Array
    ub: Array
    xdata: Abscissae
    sigma_x: Abscissae | None = None
    priors: Priors | None = None
    are_counts: bool = False
    units: tuple[Any, Any] = (None, None)

    def usable(self) -> Array:
        wrong = ~np.isfinite(self.y)
        if self.are_counts:
            wrong |= self.y < 0
        if self.sigma is not None:
            wrong |= ~(abs(self.sigma.real) > 0)
            wrong |= self.sigma.dtype.kind == "c" and ~(abs(self.sigma.imag) > 0)
        if self.sigma_x is not None:
            is_sound = (self.sigma_x.values >= 0) & (self.sigma_x.values < np.inf)
            wrong |= ~is_sound.reshape(-1, *wrong.shape).all(axis=0)
        if self.xdata.per_fit:
            wrong |= ~np.isfinite(self.xdata.values).reshape(-1, *wrong.shape).all(axis=0)
        if self.absent is not None:
            wrong = (wrong & ~self.absent) | self.absent.all(axis=1, keepdims=True)
        bounded = (self.lb <= self.ub) & (self.lb < np.inf) & (self.ub > -np.inf)
        can_start = (np.isfinite(self.x0) & bounded).all(axis=1)
        can_start &= self.priors.are_usable() if self.priors else True
        for values in self.xdata.constants:
            can_start &= values.dtype.kind != "f" or ~np.isnan(values)
        return ~wrong.any(axis=1) & can_start & have_squares(self.y, self.sigma)

    def some(self, chosen: Array) -> "Chunk":
        parts: list[Any] = [part if part is None else part[chosen] for part in self[:6]]
        others = (part and part.some(chosen) for part in (self.xdata, self.sigma_x, self.priors))
        return Chunk._make([*parts, *others, self.are_counts, self.units])


class Pooling(NamedTuple):
    """The call in the terms of the engine. The constraints are those that all fits share."""

    bounds: Polyhedron
    polyhedron: Polyhedron  # with the rows, and the bounds of simplices
    loss: tuple[Any, Any]  # with `f_scale`
    settings: Settings


class Solved(NamedTuple):
    """The fields of a chunk's fits, and what the user should be told: a message for each kind."""

    fields: dict[str, Array]
    notes: dict[str, str]
    others: dict[int, list[Any]]  # the other minima of those that were searched

    def absorb(self, fits: Array, part: "Solved") -> None:
        """Row i of a part belongs to fit `fits[i]`."""
        for name, values in part.fields.items():
            self.fields[name][fits] = values
        self.notes.update(part.notes | self.notes)
        self.others.update({int(fits[k]): found for k, found in part.others.items()})


class Table:
    """What the pool fills in, with a row for each fit. The status of an unsolved one is NaN."""

    def __init__(self, count: int, n: int) -> None:
        self.numbers = empty_table(count, n)
        parts = np.split(self.numbers, np.cumsum([len(FIELDS), n, n, n]), axis=1)
        fields, self.x, self._snapped, self._unknown, self._inverses = parts
        self.status, self.nit, self.nfev, self.cost, self.rank, self.is_degenerate = fields.T

    def write(
        self, fields: dict[str, Array], fits: Array, variances: Array, bounds: tuple[Array, Array]
    ) -> None:
        """Row i goes to fit `fits[i]` of the `fields`, if it has ended."""
        self.active_mask = np.where(self._snapped <= bounds[0], -1, self._snapped >= bounds[1])
        fields["status"][fits[self.status == INVALID]] = INVALID
        ended, n = np.isfinite(self.status) & (self.status != INVALID), self.x.shape[1]
        self.cov = with_variance(self._inverses.reshape(-1, n, n), variances, self._unknown > 0)
        for name, array in fields.items():
            array[fits[ended]] = getattr(self, name)[ended]


@dataclass
class Job:
    """What all chunks share. It pickles if the user's functions do."""

    single: CurveProblem
    model: BatchModel
    pooling: Pooling | None
    correlated: Array | None  # a covariance matrix of the observations
    has_start: bool
    are_counts: bool
    shortens: bool = False  # whether absent observations must be left out of `xdata` too
    hints: Array | None = None  # for the search: solutions of other fits
    is_cancelled: bool = False  # it stops the workers that are threads

    @property
    def whitening(self) -> Array | None:
        """It multiplies each row of correlated residuals from the right."""
        if self.correlated is None:
            return None
        return np.linalg.inv(np.linalg.cholesky(self.correlated)).T

    def solve(self, chunk: Chunk, fields: dict[str, Array] | None = None) -> Solved:
        """Solve all fits together, and then singly any that are left, into any given `fields`.

        If there is a search, those are left for `solve_each`, which then knows the others' ends.
        """
        solved, usable = Solved(fields or empty_fields(*chunk.x0.shape), {}, {}), chunk.usable()
        status = solved.fields["status"]
        status[~usable] = INVALID
        if (self.correlated is not None or self.shortens) and chunk.absent is not None:
            usable &= ~chunk.absent.any(axis=1)
        if not (self.single.items or np.isfinite([chunk.lb, chunk.ub]).any()):
            usable &= self._counts(chunk) >= self.single.n
        if self.pooling and usable.any():
            with np.errstate(all="ignore"):
                self._solve_together(chunk, np.flatnonzero(usable), self.pooling, solved)
        return solved if self.searches else self.solve_each(chunk, solved)

    @property
    def searches(self) -> bool:
        return self.single.searches(self.has_start)

    def solve_each(self, chunk: Chunk, solved: Solved | None = None) -> Solved:
        solved = solved or Solved(empty_fields(*chunk.x0.shape), {}, {})
        for i in np.flatnonzero(solved.fields["status"] == UNSOLVED).tolist():
            self._check_cancelled()
            try:
                with np.errstate(**self.model.errors):
                    values = self.solve_singly(chunk, i)
            except CurveModel.Failed as failure:
                solved.notes.setdefault(RAISED, describe("f", failure.__cause__ or failure))
                values = {}
            except UndefinedStart:
                values = {}
            if (others := values.pop("other_minima", None)) is not None:
                solved.others[i] = others
            for name, value in (values or {"status": INVALID}).items():
                solved.fields[name][i] = value
        return solved

    def _check_cancelled(self) -> None:
        if self.is_cancelled:
            raise KeyboardInterrupt

    @staticmethod
    def _counts(chunk: Chunk) -> Array:
        """The number of observations of each fit."""
        count, m = chunk.y.shape
        counts = np.full(count, m) if chunk.absent is None else m - chunk.absent.sum(axis=1)
        counts *= 2 if chunk.y.dtype.kind == "c" else 1
        return counts + (chunk.priors.places.size if chunk.priors else 0)

    def _solve_together(self, chunk: Chunk, fits: Array, plan: Pooling, solved: Solved) -> None:
        """Solve the `fits` in a pool, and record those that have ended."""
        chunk = chunk if fits.size == len(chunk.y) else chunk.some(fits)
        curves, shared = self._curves(chunk, plan), plan.polyhedron
        lb, ub = np.maximum(chunk.lb, plan.bounds.lb), np.minimum(chunk.ub, plan.bounds.ub)
        starts = self._feasible(chunk.x0, np.maximum(lb, shared.lb), ub, shared)
        if self.are_counts:  # those without a likelihood there are reached through simpler fits
            known = np.flatnonzero(np.isfinite(starts).all(axis=1))
            starts[known[~_in_blocks(curves.may_start_at, starts, known, curves.m)]] = np.nan

        rules, table = Rules(plan.settings, shows_jacobian=False), Table(*starts.shape)
        pool = Pool(curves, rules, curves.loss, plan.settings.max_nfev)
        case = starts, lb, ub, vector(shared.lb) if shared.has_rows else None, rows_of(shared)
        try:
            pool.solve(*case, table.numbers)
            if self._turns_to_looping(curves, table):
                table.numbers[:] = np.nan
                pool.solve(*case, table.numbers)
            self._leave_doubtful_unsolved(curves, table)
        finally:  # the fits that have ended outlive an interrupt
            table.write(solved.fields, fits, curves.variances(table.cost, table.rank), (lb, ub))
            solved.notes.update(curves.notes)

    def _curves(self, chunk: Chunk, plan: Pooling) -> PooledCurves:
        observed = chunk.y, chunk.absent, chunk.sigma
        curves = PooledCurves(
            self.model,
            chunk.xdata,
            observed,
            chunk.priors,
            self.whitening,
            self.are_counts,
            self._check_cancelled,
        )
        curves.polyhedron, curves.is_absolute = plan.polyhedron, self.single.absolute_sigma
        curves.loss = check_loss(*plan.loss, self.model.errors)
        return curves

    def _turns_to_looping(self, curves: PooledCurves, table: Table) -> bool:
        """It does if the solutions show that the model mixes the fits of one call."""
        ended = np.flatnonzero(table.status >= 0)
        if mixing := self.model.mixes_fits_at(table.x[ended].T, curves.xdata.some(ended)):
            curves.model, complaints = mixing
            curves.notes.update(zip(complaints, complaints))
        return bool(mixing)

    def _leave_doubtful_unsolved(self, curves: PooledCurves, table: Table) -> None:
        """Those that `curve_fit` would take further are then solved singly."""
        status, x = table.status, table.x
        if self.are_counts:  # a negative mean needs a constraint of its own
            ended = np.flatnonzero(status >= 0)
            deviances = _in_blocks(curves.deviances, x, ended, curves.m)
            status[ended[np.isnan(deviances)]] = np.nan
            if not curves.loss:
                table.cost[ended] = deviances / 2
        if self.searches:  # a poor fit gets the search for a better one
            good = np.flatnonzero((status > 0) & (table.is_degenerate == 0))
            good = good[
                ~_in_blocks(partial(curves.are_poor, bool(self.single.search)), x, good, curves.m)
            ]
            status[np.setdiff1d(np.arange(status.size), good)] = np.nan

    def _feasible(self, x0: Array, lb: Array, ub: Array, shared: Polyhedron) -> Array:
        """The starts, projected where they must be. They are NaN where C is empty."""
        x = np.where(lb <= ub, np.minimum(np.maximum(x0, lb), ub), np.nan)
        if not shared.has_rows:
            return x
        n, rows = shared.n, shared.dense_rows
        values, slack = x @ rows.T, ROUNDING * abs(x) @ abs(rows.T)
        is_inside = (values >= shared.low[n:] - slack) & (values <= shared.high[n:] + slack)
        outside = np.flatnonzero(~is_inside.all(axis=1))
        cases = np.hstack([x, lb, ub])[outside]
        distinct, which = np.unique(cases, axis=0, return_inverse=True)
        projected = [self.project(*case.reshape(3, n)) for case in distinct]
        x[outside] = np.reshape(projected, (-1, n))[which.ravel()]
        return x

    def project(self, x0: Array, lb: Array, ub: Array) -> Array:
        """A feasible point near x0, or NaN if these bounds contradict the constraints."""
        try:
            with np.errstate(all="ignore"):
                items = self.single.items
                region = translate((lb.copy(), ub.copy()), items, find_layout(x0, items), {})
                return enter(region, x0.copy(), 0.0)
        except ValueError:
            return np.full(x0.size, np.nan)

    def problem_of(self, chunk: Chunk, i: int) -> tuple[CurveProblem, MeasuredCurve]:
        """One fit by itself."""
        own = i, slice(chunk.xdata.length_of(i))
        absent = False if chunk.absent is None else chunk.absent[own]
        sigma = self.correlated if chunk.sigma is None else chunk.sigma[own]
        y, sigma_x = np.ma.array(chunk.y[own], mask=absent), chunk.sigma_x and chunk.sigma_x.of(i)
        data = clean_data(
            chunk.xdata.of(i), y, sigma, False, "omit" if self.shortens else None, sigma_x
        )
        lb, ub = chunk.lb[i], chunk.ub[i]
        limits = (lb.copy(), ub.copy()) if np.isfinite([lb, ub]).any() else None
        single = self.single._replace(limits=limits, priors=chunk.priors and chunk.priors.some(i))
        f, jac = single.f, single.jac
        if constants := chunk.xdata.constants_of(i):
            f = partial(_with_constants, f, constants)
            jac = partial(_with_constants, jac, constants) if callable(jac) else jac
        return single, MeasuredCurve(f, jac, data, self.are_counts, chunk.units)

    def solve_singly(self, chunk: Chunk, i: int, guarded: bool = True) -> dict[str, Any]:
        """What `curve_fit` gives for one fit; nothing with too few data or no feasible point."""
        (single, curve), lb, ub = self.problem_of(chunk, i), chunk.lb[i], chunk.ub[i]
        if single.is_underdetermined(curve.data):
            return {}
        is_doubly_held = guarded and single.limits and single.items
        if is_doubly_held and np.isnan(self.project(chunk.x0[i], lb, ub)[0]):
            return {}
        model = curve.model(single.transposed)
        x0 = np.clip(chunk.x0[i], lb, ub) if self.has_start else None
        result = single.fit(model.guarded() if guarded else model, x0, self.hints)
        values = {
            name: result[name] for name in ("x", "cost", "status", "nit", "nfev", "active_mask")
        }
        values["other_minima"] = result.get("other_minima")
        if result.success:  # an infinite entry says as much as a warning would
            values["cov"] = single.covariance(result, report=str)
        return values


def _with_constants(function: Any, constants: list[Any], *arguments: Any) -> Any:
    return function(*arguments, *constants)


def _in_blocks(function: Any, x: Array, fits: Array, m: int) -> Array:
    """`function(points, fits)` for some of the `fits` at a time, whose points are rows of x."""
    blocks = np.array_split(fits, fits.size * m // BLOCK + 1)
    return np.concatenate([function(x[some].T, some) for some in blocks if some.size] or [fits > 0])


def empty_fields(count: int, n: int) -> dict[str, Array]:
    """The fields of fits that have not been solved."""
    return {
        "x": np.full((count, n), np.nan),
        "cov": np.full((count, n, n), np.nan),
        "cost": np.full(count, np.nan),
        "status": np.full(count, UNSOLVED),
        "nit": np.zeros(count, dtype=int),
        "nfev": np.zeros(count, dtype=int),
        "active_mask": np.zeros((count, n), dtype=np.int8),
    }
