"""One chunk of a batch: all its fits together, and then singly those that need more care."""

from typing import Any, NamedTuple

import numpy as np

from .._common import Array
from .._methods.batched import BatchedMethod
from .._oracles.translate import translate
from .._problem.arguments import Tolerances
from .._problem.batched import BatchProblem
from .._problem.function import UndefinedStart
from .._problem.layout import Layout
from .._problem.loss import Loss
from .._qp.batched import constrained_values
from .._qp.polyhedron import FEASIBILITY, Polyhedron
from .._quiet import Quiet
from .batch_model import BatchModel
from .data import clean_data
from .model import CurveModel
from .single import CurveProblem
from .start import CORRELATED_SHARE

INVALID = -1  # the status of a fit whose data, start or bounds are unusable, as in SciPy


class Chunk(NamedTuple):
    """Row i of each array belongs to fit i. Observations that are left out are `absent`."""

    y: Array
    absent: Array | None
    sigma: Array | None
    x0: Array
    lb: Array
    ub: Array

    def usable(self) -> Array:
        wrong = ~np.isfinite(self.y)
        if self.sigma is not None:
            wrong |= ~(abs(self.sigma) > 0)
        if self.absent is not None:
            wrong = (wrong & ~self.absent) | self.absent.all(axis=1, keepdims=True)
        bounded = (self.lb <= self.ub) & (self.lb < np.inf) & (self.ub > -np.inf)
        return np.logical_and(~wrong.any(axis=1), (np.isfinite(self.x0) & bounded).all(axis=1))

    def some(self, chosen: Array) -> "Chunk":
        return Chunk(*(part if part is None else part[chosen] for part in self))  # type: ignore[arg-type]


class Vectorization(NamedTuple):
    """The call in the terms of the batched method. `polyhedron` holds the shared constraints."""

    polyhedron: Polyhedron
    loss: Loss | None
    tolerances: Tolerances
    max_nfev: float


class Job(NamedTuple):
    """What all chunks share. It pickles if the user's functions do."""

    single: CurveProblem
    model: BatchModel
    vectorization: Vectorization | None
    correlated: Array | None  # a covariance matrix of the observations
    has_start: bool

    def solve(self, chunk: Chunk) -> dict[str, Array]:
        results, usable = empty_results(*chunk.x0.shape), chunk.usable()
        with np.errstate(all="ignore"), Quiet():
            together = usable.copy()
            if self.correlated is not None and chunk.absent is not None:
                together &= ~chunk.absent.any(axis=1)
            if self.vectorization and together.any():
                self._solve_together(chunk, np.flatnonzero(together), self.vectorization, results)
            for i in np.flatnonzero(usable & (results["status"] <= 0)).tolist():
                for name, value in self.solve_singly(chunk, i).items():
                    results[name][i] = value
        return results

    def _solve_together(
        self, chunk: Chunk, fits: Array, plan: Vectorization, results: dict[str, Array]
    ) -> None:
        """Solve the `fits` by the batched method, and record in `results` those that succeed."""
        y, absent, sigma, x0, lb, ub = chunk if fits.size == len(chunk.y) else chunk.some(fits)
        n, shared = x0.shape[1], plan.polyhedron
        weights = None if sigma is None else 1 / sigma
        if absent is not None:
            y = np.where(absent, 0.0, y)
            weights = np.where(absent, 0.0, 1.0 if weights is None else weights)
        whitening = None
        if self.correlated is not None:
            whitening = np.linalg.inv(np.linalg.cholesky(self.correlated)).T
        low, high = (
            np.repeat(side[:, None], fits.size, axis=1) for side in (shared.low, shared.high)
        )
        low[:n] = np.maximum(low[:n], lb.T)
        high[:n] = np.minimum(high[:n], ub.T)
        problem = BatchProblem(self.model, y, weights, whitening, plan.loss)
        method = BatchedMethod(problem, shared.dense_rows, plan.tolerances, plan.max_nfev)
        found = method.solve(self._feasible(x0.T, low, high, shared.dense_rows), low, high)

        degrees_of_freedom = y.shape[1] - found.rank - (0 if absent is None else absent.sum(axis=1))
        good = (found.status > 0) & (degrees_of_freedom > 0)
        if not self.has_start:  # `curve_fit` might look for a better one
            squares = np.ones(y.shape) if weights is None else weights**2
            mean = (squares * y).sum(axis=1, keepdims=True) / squares.sum(axis=1, keepdims=True)
            good &= 2 * found.cost <= CORRELATED_SHARE * (squares * (y - mean) ** 2).sum(axis=1)
        cov = found.inverse * (
            1.0 if self.single.absolute_sigma else 2 * found.cost / degrees_of_freedom
        )
        values = {**found._asdict(), "x": found.x.T, "cov": np.moveaxis(cov, -1, 0)}
        for name, array in results.items():
            array[fits[good]] = values[name][good]

    def _feasible(self, x0: Array, low: Array, high: Array, rows: Array) -> Array:
        """The (n, b) starts, projected where they must be."""
        n = len(x0)
        x = np.minimum(np.maximum(x0, low[:n]), high[:n])
        values = constrained_values(rows, x)
        slack = FEASIBILITY * constrained_values(abs(rows), abs(x))
        outside = np.flatnonzero(((values < low - slack) | (values > high + slack)).any(axis=0))
        cases = np.vstack([x0, low[:n], high[:n]])[:, outside]
        distinct, which = np.unique(cases, axis=1, return_inverse=True)
        projected = [self._project(*case.reshape(3, n)) for case in distinct.T]
        x[:, outside] = np.reshape(projected, (-1, n))[which.ravel()].T
        return x

    def _project(self, x0: Array, lb: Array, ub: Array) -> Array:
        region = translate((lb.copy(), ub.copy()), self.single.items, Layout(x0.shape), {})
        return region.oracle.enter(x0.copy(), 0.0)

    def solve_singly(self, chunk: Chunk, i: int, guarded: bool = True) -> dict[str, Any]:
        """What `curve_fit` gives for one fit; nothing if it cannot start or the model raises."""
        single = self.single
        absent = False if chunk.absent is None else chunk.absent[i]
        sigma = self.correlated if chunk.sigma is None else chunk.sigma[i]
        data = clean_data(
            self.model.values.xdata, np.ma.array(chunk.y[i], mask=absent), sigma, False, None
        )
        lb, ub = chunk.lb[i], chunk.ub[i]
        limits = (lb.copy(), ub.copy()) if np.isfinite([lb, ub]).any() else None
        single = single._replace(limits=limits)
        if single.is_underdetermined(data):
            return {}
        model = CurveModel(single.f, single.jac, data, single.transposed)
        x0 = np.clip(chunk.x0[i], lb, ub) if self.has_start else None
        try:
            result = single.fit(model.guarded() if guarded else model, x0)
        except (CurveModel.Failed, UndefinedStart):
            return {}
        values = {name: result[name] for name in ("x", "cost", "status", "nit", "nfev")}
        return {**values, "cov": single.covariance(result)} if result.success else values


def empty_results(count: int, n: int) -> dict[str, Array]:
    """The fields of fits that have not been solved."""
    return {
        "x": np.full((count, n), np.nan),
        "cov": np.full((count, n, n), np.nan),
        "cost": np.full(count, np.nan),
        "status": np.full(count, INVALID),
        "nit": np.zeros(count, dtype=int),
        "nfev": np.zeros(count, dtype=int),
    }
