"""The driver of many fits: it stacks the points that they ask for into one call of the model.

Each fit is the generator that a single fit is. Fits are started as others end, so that the calls
stay full, and no fit's arithmetic depends on its neighbours.
"""

from typing import Any

import cython
import numpy as np
from cython import Py_ssize_t as Int
from cython import bint, declare, p_double

if not cython.compiled:
    from .active_set import Rows
    from .backend import Box
    from .covariance import inverse_at, leverages_at
    from .differences import Differences
    from .loss import Loss
    from .matrices import Mat, column_of, matrix, shaped
    from .noise import Domain
    from .objective import Counts, JacobianSource, Margins, Objective
    from .probes import Pattern
    from .requests import Derivative, Request
    from .restarts import solve_from
    from .run import End, Progress, Rules, Run
    from .small import SmallBackend, as_matrix
    from .vectors import (
        INF,
        Vec,
        assign,
        at,
        combine,
        copy_of,
        empty,
        larger,
        multiply,
        norm,
        vector,
    )
    from .verdicts import DEGENERATE

BLOCK = declare(Int, 2**14)  # model values that are computed at a time, so that they stay in cache
POINTS = declare(Int, 160)  # and at most so many points, so that the fits in the pool do too
MODES = declare(Int, 4)
# The rows of the table of results. They are followed by x, the same with its margins
# to the bounds closed, a mask of what is undetermined, and (JᵀJ)⁻¹.
FIELDS = ("status", "nit", "nfev", "cost", "rank", "is_degenerate")


def empty_table(count: Int, n: Int) -> Any:
    return np.full((count, len(FIELDS) + 3 * n + n * n), np.nan)


@cython.final
@cython.no_gc
@cython.cclass
class Fit:
    index: Int
    run: Run
    send: Any
    request: Request
    end: End


@cython.final
@cython.cclass
class Pool:
    """`curves` is the model, with these methods for (n, b) points and the indices of their fits:

    - `values(x, fits, manner)` gives (b, m) values, and the classes of exceptions by place.
    - `jacobians(x, fits, manner)` gives (b, n, m) derivatives of the residuals in the same way.
    - `information(x, jacobians, fits)`, if not None, gives (b, m) row weights for the covariance.
    - `robust_weights(residuals, leverages, ranks, fits)` gives those under a robust loss.
    - `blame(first, end)` is told the points of the last call whose exception has ended a fit.
    - `fallback(bounds)` gives the `differences` of `solve_from`.

    Column i of each matrix belongs to fit i.
    """

    curves: Any
    rules: Rules
    loss: Loss | None
    max_nfev: float
    starts: Mat
    lb: Mat  # the user's bounds
    ub: Mat
    floor: Vec | None  # the lower bounds of simplices
    rows: Rows | None
    data: Mat | None  # None if the values are residuals already
    weights: Mat | None
    table: Mat
    m: Int
    spare: Vec  # for residuals that nobody keeps
    pattern: Pattern
    precision: float  # of the model's values, or of its Jacobian
    has_jacobian: bint
    queues: list  # of the fits that wait, for each kind and manner of call
    waiting: Vec  # the points that each queue asks for
    ended: list  # fits that wait for their row weights

    def __init__(self, curves: Any, rules: Rules, loss: Loss | None, max_nfev: float) -> None:
        self.curves, self.rules, self.loss, self.max_nfev = curves, rules, loss, max_nfev
        self.m, self.precision, self.has_jacobian = curves.m, curves.precision, curves.has_jacobian
        self.spare = empty(self.m)
        self.data = None if curves.data is None else matrix(curves.data.T)
        self.weights = None if curves.weights is None else matrix(curves.weights.T)

    def solve(
        self, starts: Any, lb: Any, ub: Any, floor: Vec | None, rows: Rows | None, table: Any
    ) -> None:
        """Fit i leaves from the feasible `starts[i]`, unless it is NaN, and fills in row i of
        the `empty_table`.
        """
        self.starts, self.lb, self.ub = matrix(starts.T), matrix(lb.T), matrix(ub.T)
        self.floor, self.rows, self.table = floor, rows, matrix(table.T)
        self.pattern, self.ended = Pattern(self.starts.m), []
        self.queues, self.waiting = [[] for _ in range(2 * MODES)], vector(np.zeros(2 * MODES))
        size: Int = max(min(POINTS, BLOCK // self.m), 1)
        started: Int = 0
        while True:
            while started < self.starts.n and self.waiting.p[self._longest_queue()] < size:
                if norm(column_of(self.starts, started)) >= 0:
                    self._advance(self._start(started), None)
                started += 1
            kind = self._longest_queue()
            if not self.queues[kind]:
                break
            self._serve(kind, size)
            if len(self.ended) >= size:
                self._weigh_ended()
        self._weigh_ended()

    @cython.cfunc
    def _longest_queue(self) -> Int:
        kind: Int = 0
        for other in range(self.waiting.n):
            if self.waiting.p[other] > self.waiting.p[kind]:
                kind = other
        return kind

    @cython.cfunc
    def _start(self, i: Int) -> Fit:
        lb, ub = column_of(self.lb, i), column_of(self.ub, i)
        bounds: Box | None = None
        for j in range(lb.n):
            if bounds is None and (lb.p[j] > -INF or ub.p[j] < INF):
                bounds = Box(lb, ub)
        outer = bounds if self.floor is None else Box(larger(lb, self.floor), ub)
        differences = Differences(self.pattern, Domain(bounds), None, False)
        differences.assume(self.precision)
        objective = Objective(
            JacobianSource(self.precision) if self.has_jacobian else differences,
            SmallBackend(bounds, outer, self.rows),
            None if self.loss is None else Loss(self.loss.rho, self.loss.f_scale),
            None if outer is None else Margins(outer, self.rows is not None),
            Counts(),
            self.max_nfev,
        )
        fit: Fit = Fit.__new__(Fit)
        fit.index, fit.run = i, Run(objective, self.rules, Progress(None))
        fallback = self.curves.fallback(outer) if self.has_jacobian else None
        fit.send = solve_from(fit.run, column_of(self.starts, i), fallback).send
        return fit

    @cython.cfunc
    def _advance(self, fit: Fit, reply: Any) -> None:
        """Run a fit until it asks for something, or ends."""
        while not isinstance(reply, Request):
            try:
                reply = fit.send(reply)
            except StopIteration as stop:
                fit.end = stop.value
                self._finish(fit)
                return
        request: Request = reply
        if not request.count:
            self._advance(fit, request.reply())
            return
        kind = request.mode + (MODES if isinstance(request, Derivative) else 0)
        fit.request = request
        self.queues[kind].append(fit)
        self.waiting.p[kind] += request.count

    @cython.cfunc
    def _serve(self, kind: Int, size: Int) -> None:
        """Answer the first requests of a queue by one call."""
        queue: list = self.queues[kind]
        fit: Fit
        total: Int = 0
        count: Int = 0
        while count < len(queue) and total < size:
            fit = queue[count]
            total, count = total + fit.request.count, count + 1
        served, self.queues[kind] = queue[:count], queue[count:]
        self.waiting.p[kind] -= total
        n, place = self.starts.m, 0
        points, owners = shaped(empty(total * n), n, total), empty(total)
        for fit in served:
            for k in range(fit.request.count):
                fit.request.write(k, points.column(place))
                owners.p[place], place = fit.index, place + 1
        call = self.curves.jacobians if kind >= MODES else self.curves.values
        found, failures = call(points.array(), owners.array().astype(np.intp), kind % MODES)
        values, width = vector(found.reshape(-1)), self.m * (n if kind >= MODES else 1)
        if values.n != total * width:
            raise ValueError(f"Expected {total} x {width} values, got shape {found.shape}.")
        place = 0
        for fit in served:
            request, first = fit.request, place
            for k in range(request.count):
                request.failure = failures.get(place, request.failure) if failures else None
                self._hand_in(fit, k, at(values.p, place * width))
                place += 1
            if request.failure is not None and not request.mode:
                self.curves.blame(first, place)
                self.table.put(0, fit.index, -1.0)
            else:
                self._advance(fit, request.reply())

    @cython.cfunc
    def _hand_in(self, fit: Fit, k: Int, values: p_double) -> None:
        request, m = fit.request, self.m
        if isinstance(request, Derivative):
            derivative: Derivative = request
            derivative.matrix = shaped(copy_of(values, m * self.starts.m), m, self.starts.m)
        elif self.data is None:
            request.take(k, copy_of(values, m))
        else:
            residual = self.spare if request.only_reads else empty(m)
            combine(residual.p, 1.0, values, -1.0, self.data.column(fit.index), m)
            if self.weights is not None:
                multiply(residual.p, residual.p, self.weights.column(fit.index), m)
            request.take(k, residual)

    @cython.cfunc
    def _finish(self, fit: Fit) -> None:
        if fit.end.stop.status > 0 and (
            self.loss is not None or self.curves.information is not None
        ):
            self.ended.append(fit)
        else:
            self._record(fit, None)

    @cython.cfunc
    def _weigh_ended(self) -> None:
        points, owners, residuals, leverages, ranks = [], [], [], [], []
        fit: Fit
        for fit in self.ended:
            points.append(fit.end.point.x.array())
            owners.append(fit.index)
            if self.loss is not None:
                inverse = inverse_at(fit.run.objective, fit.end, None)
                residuals.append(fit.end.point.residual.array())
                leverages.append(leverages_at(fit.end, inverse).array())
                ranks.append(inverse.rank)
        if owners:
            if self.loss is None:
                jacobians = [as_matrix(fit.end.linear.given).array() for fit in self.ended]
                at_ends: Any = np.transpose(points), np.array(jacobians), np.array(owners)
                weights = self.curves.information(*at_ends)
            else:
                at_ends = map(np.array, (residuals, leverages, ranks, owners))
                weights = self.curves.robust_weights(*at_ends)
            for fit, own in zip(self.ended, weights):
                self._record(fit, vector(own))
        self.ended = []

    @cython.cfunc
    def _record(self, fit: Fit, weights: Vec | None) -> None:
        end, objective, out = fit.end, fit.run.objective, self.table.column(fit.index)
        x, first = end.point.x, len(FIELDS)
        if end.stop.status > 0:
            inverse = inverse_at(objective, end, weights)
            assign(at(out, first + 2 * x.n), inverse.unknown.p, x.n)
            assign(at(out, first + 3 * x.n), inverse.matrix.p, x.n * x.n)
            out[4] = inverse.rank
        if end.linear is not None:
            snapped: Vec = x if objective.margins is None else objective.margins.snap(x)
            assign(at(out, first), x.p, x.n)
            assign(at(out, first + x.n), snapped.p, x.n)
            out[1], out[2], out[3] = fit.run.progress.nit, objective.counts.nfev, end.point.cost
            out[5] = end.stop.cause is DEGENERATE
        out[0] = end.stop.status
