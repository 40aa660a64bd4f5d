"""One chunk of a batch: all its fits together, and then singly those that need more care."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._common import Array
from ..._methods.batched_rounds import UNJUDGED, Results, Rounds, empty
from ..._problem.arguments import Tolerances
from ..._problem.batched import BatchProblem
from ..._problem.function import UndefinedStart
from ..._problem.layout import Layout
from ..._problem.loss import Loss
from ..._problem.polyhedron import FEASIBILITY, Polyhedron
from ..._quiet import Quiet
from ..._region.translate import translate
from ..._subproblem.programs.batched import constrained_values
from ..data import clean_data
from ..measured.complex_values import split, split_sigma
from ..measured.counts import FLOORS, Deviance
from ..measured.curve import Curve
from ..model import CurveModel
from ..single import CurveProblem
from ..start import CORRELATED_SHARE
from ..uncertainty.robust import huber_variance
from .model import RAISED, Abscissae, BatchModel, ChunkCurves, describe

INVALID = -1  # the status of a fit whose data, start or bounds are unusable, as in SciPy
UNSOLVED = -2  # and of one that an interrupt kept from ending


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

    def usable(self) -> Array:
        wrong = ~np.isfinite(self.y)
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
        return np.logical_and(~wrong.any(axis=1), (np.isfinite(self.x0) & bounded).all(axis=1))

    def some(self, chosen: Array) -> "Chunk":
        parts: list[Any] = [part if part is None else part[chosen] for part in self[:6]]
        return Chunk._make(
            [*parts, self.xdata.some(chosen), self.sigma_x and self.sigma_x.some(chosen)]
        )


class Vectorization(NamedTuple):
    """The call in the terms of the batched method. `polyhedron` holds the shared constraints."""

    polyhedron: Polyhedron
    loss: Loss | None
    tolerances: Tolerances
    max_nfev: float


class Solved(NamedTuple):
    """The fields of a chunk's fits, and what the user should be told: a message for each kind."""

    fields: dict[str, Array]
    notes: dict[str, str]


@dataclass
class Job:
    """What all chunks share. It pickles if the user's functions do."""

    single: CurveProblem
    model: BatchModel
    vectorization: Vectorization | None
    correlated: Array | None  # a covariance matrix of the observations
    has_start: bool
    are_counts: bool = False
    is_cancelled: bool = False  # it stops the workers that are threads

    @property
    def whitening(self) -> Array | None:
        """It multiplies each row of correlated residuals from the right."""
        if self.correlated is None:
            return None
        return np.linalg.inv(np.linalg.cholesky(self.correlated)).T

    def solve(self, chunk: Chunk, fields: dict[str, Array] | None = None) -> Solved:
        """Solve all fits together, and then singly any that are left, into any given `fields`."""
        solved, usable = Solved(fields or empty_fields(*chunk.x0.shape), {}), chunk.usable()
        status = solved.fields["status"]
        status[~usable] = INVALID
        if self.correlated is not None and chunk.absent is not None:
            usable &= ~chunk.absent.any(axis=1)
        if not (self.single.items or np.isfinite([chunk.lb, chunk.ub]).any()):
            usable &= self._counts(chunk) >= self.single.n
        if self.vectorization and usable.any():
            with np.errstate(all="ignore"):
                self._solve_together(chunk, np.flatnonzero(usable), self.vectorization, solved)
        for i in np.flatnonzero(status == UNSOLVED).tolist():
            self._check_cancelled()
            try:
                with np.errstate(**self.model.errors):
                    values = self.solve_singly(chunk, i)
            except CurveModel.Failed as failure:
                solved.notes.setdefault(RAISED, describe("f", failure.__cause__ or failure))
                values = {}
            except UndefinedStart:
                values = {}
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
        return 2 * counts if chunk.y.dtype.kind == "c" else counts

    def _solve_together(
        self, chunk: Chunk, fits: Array, plan: Vectorization, solved: Solved
    ) -> None:
        """Solve the `fits` by the batched method, and record those that it judges."""
        chunk = chunk if fits.size == len(chunk.y) else chunk.some(fits)
        x0, lb, ub = chunk.x0, chunk.lb, chunk.ub
        n, shared = x0.shape[1], plan.polyhedron
        low, high = (
            np.repeat(side[:, None], fits.size, axis=1) for side in (shared.low, shared.high)
        )
        low[:n] = np.maximum(low[:n], lb.T)
        high[:n] = np.minimum(high[:n], ub.T)
        starts = self._feasible(x0.T, low, high, shared.dense_rows)
        curves = ChunkCurves(self.model, chunk.xdata, self._check_cancelled)
        problem = self._problem(chunk, curves, plan.loss)
        if self.are_counts:
            starts = _positive_starts(problem, plan, starts, (low, high))
        rounds = Rounds(problem, shared.dense_rows, plan.tolerances, plan.max_nfev)
        try:
            rounds.solve(starts, low, high, found := empty(n, fits.size))
            ended = np.flatnonzero(found.status != UNJUDGED)
            if not curves.confirm(found.x[:, ended], ended):
                rounds.solve(starts, low, high, found := empty(n, fits.size))
            if not self.has_start:  # `curve_fit` might look for a better one
                regular = np.flatnonzero(found.is_regular)
                left = problem.unexplained(regular, found.x[:, regular])
                found.status[~found.is_regular] = UNJUDGED
                found.status[regular[~(left <= CORRELATED_SHARE)]] = UNJUDGED
        finally:  # the fits that have ended outlive an interrupt
            judged = found.status != UNJUDGED
            cov = np.moveaxis(self._covariances(found, chunk, problem), -1, 0)
            values = {**found._asdict(), "x": found.x.T, "cov": cov}
            for name, array in solved.fields.items():
                array[fits[judged]] = values[name][judged]
            solved.notes.update(curves.notes)

    def _problem(self, chunk: Chunk, curves: ChunkCurves, loss: Loss | None) -> BatchProblem:
        (y, absent, sigma), whitening = chunk[:3], self.whitening
        if y.dtype.kind == "c":
            y, sigma = split(y), None if sigma is None else split_sigma(sigma)
            absent = None if absent is None else np.tile(absent, 2)
            whitening = None if whitening is None else np.kron(np.eye(2), whitening)
        weights = None if sigma is None else 1 / sigma
        if absent is not None:
            y = np.where(absent, 0.0, y)
            weights = np.where(absent, 0.0, 1.0 if weights is None else weights)
        return BatchProblem(
            curves, y, weights, whitening, loss, Deviance() if self.are_counts else None
        )

    def _covariances(self, found: Results, chunk: Chunk, problem: BatchProblem) -> Array:
        """The (n, n, b) matrices, with infinities where `curve_fit` has them."""
        cov, degrees = found.inverse, self._counts(chunk) - found.rank
        is_absolute = self.single.absolute_sigma
        factors = np.where(degrees > 0, 2 * found.cost / degrees, np.inf)
        factors = np.ones(degrees.size) if is_absolute else factors
        if problem.loss:
            good = np.flatnonzero(found.status > 0)
            for block, residuals in problem.residuals(good, found.x[:, good]):
                fits = good[block]
                present = None if problem.weights is None else problem.weights[fits] != 0
                factors[fits] = huber_variance(
                    problem.loss, residuals, found.rank[fits], is_absolute, present
                )
        is_unknown = np.isinf(cov) | (np.isinf(factors) & (cov != 0))
        cov = np.where(is_unknown, np.inf, cov * np.where(factors < np.inf, factors, 0.0))
        if not self.single.items:
            is_free = ~(np.isfinite(chunk.lb) | np.isfinite(chunk.ub)).any(axis=1)
            cov = np.where(is_free & np.isinf(cov).any(axis=(0, 1)), np.inf, cov)
        return np.where(found.status > 0, cov, np.nan)

    def _feasible(self, x0: Array, low: Array, high: Array, rows: Array) -> Array:
        """The (n, b) starts, projected where they must be. They are NaN where C is empty."""
        n = len(x0)
        x = np.minimum(np.maximum(x0, low[:n]), high[:n])
        values = constrained_values(rows, x)
        slack = FEASIBILITY * constrained_values(abs(rows), abs(x))
        outside = np.flatnonzero(((values < low - slack) | (values > high + slack)).any(axis=0))
        cases = np.vstack([x0, low[:n], high[:n]])[:, outside]
        distinct, which = np.unique(cases, axis=1, return_inverse=True)
        projected = [self.project(*case.reshape(3, n)) for case in distinct.T]
        x[:, outside] = np.reshape(projected, (-1, n))[which.ravel()].T
        return x

    def project(self, x0: Array, lb: Array, ub: Array) -> Array:
        """A feasible point near x0, or NaN if these bounds contradict the constraints."""
        try:
            with np.errstate(all="ignore"):
                region = translate((lb.copy(), ub.copy()), self.single.items, Layout(x0.shape), {})
                return region.enter(x0.copy(), 0.0)
        except ValueError:
            return np.full(x0.size, np.nan)

    def solve_singly(self, chunk: Chunk, i: int, guarded: bool = True) -> dict[str, Any]:
        """What `curve_fit` gives for one fit; nothing with too few data or no feasible point."""
        single = self.single
        absent = False if chunk.absent is None else chunk.absent[i]
        sigma = self.correlated if chunk.sigma is None else chunk.sigma[i]
        y, sigma_x = np.ma.array(chunk.y[i], mask=absent), chunk.sigma_x and chunk.sigma_x.of(i)
        data = clean_data(chunk.xdata.of(i), y, sigma, False, None, sigma_x)
        lb, ub = chunk.lb[i], chunk.ub[i]
        limits = (lb.copy(), ub.copy()) if np.isfinite([lb, ub]).any() else None
        single = single._replace(limits=limits)
        if single.is_underdetermined(data):
            return {}
        if guarded and limits and single.items and np.isnan(self.project(chunk.x0[i], lb, ub)[0]):
            return {}
        model = Curve(single.f, single.jac, data, self.are_counts).model(single.transposed)
        x0 = np.clip(chunk.x0[i], lb, ub) if self.has_start else None
        result = single.fit(model.guarded() if guarded else model, x0)
        values = {name: result[name] for name in ("x", "cost", "status", "nit", "nfev")}
        with Quiet():  # an infinite entry says as much as the warning
            return {**values, "cov": single.covariance(result)} if result.success else values


def _positive_starts(
    problem: BatchProblem, plan: Vectorization, starts: Array, limits: tuple[Array, Array]
) -> Array:
    """Starts at which the counts have a likelihood, found by an easier one where need be."""
    known = np.flatnonzero(np.isfinite(starts).all(axis=0))
    stuck = known[~np.isfinite(problem.costs(known, starts[:, known]))] if known.size else known
    if stuck.size:
        easier, some = problem._replace(link=Deviance(FLOORS[0])), np.full(starts.shape, np.nan)
        some[:, stuck], found = starts[:, stuck], empty(*starts.shape)
        Rounds(easier, plan.polyhedron.dense_rows, plan.tolerances, plan.max_nfev).solve(
            some, *limits, found
        )
        starts = np.where(found.status == UNJUDGED, starts, found.x)
    return starts


def empty_fields(count: int, n: int) -> dict[str, Array]:
    """The fields of fits that have not been solved."""
    return {
        "x": np.full((count, n), np.nan),
        "cov": np.full((count, n, n), np.nan),
        "cost": np.full(count, np.nan),
        "status": np.full(count, UNSOLVED),
        "nit": np.zeros(count, dtype=int),
        "nfev": np.zeros(count, dtype=int),
    }
