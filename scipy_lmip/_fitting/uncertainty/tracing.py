"""Profile intervals of a result: its problem is built again, and the profiles are traced."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..._api.memo import Memo, recall
from ..._api.solve import Task
from ..._common import EPS, FEW, Array, Matrix, norm, show, warn
from ..._engine import Cause, Evidence
from ..._memory import MemoryLimit
from ..._problem.arguments import SCIPY_METHODS, Arguments
from ..._problem.call import Caller
from ..._problem.function import Residuals
from ..._problem.workers import Workers
from ..interval import Interval
from ..joint import Joint
from .budget import Budget
from .edges import hidden_bound
from .one_curve import OneCurve
from .profiles import Profiles
from .pull import Fit
from .scatter import Report, observed
from .simulation import Noise
from .slopes import owners_of
from .valley import CheaperPointError, Valley

UNCHANGED = 1e-6  # share of the residuals' norm by which they may differ from the fit's
# The profile's solves need the default accuracy, and the user's callback is not meant for them.
SETTINGS: dict[str, Any] = {
    **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-8),
    **dict.fromkeys(("max_nfev", "callback", "workers")),
    "method": "lmm-ip",
    "verbose": 0,
}


@dataclass
class Tracing:
    """The intervals of one result. An end that could not be established is NaN, and reported."""

    result: OptimizeResult
    level: float
    is_absolute: bool
    report: Report = warn
    budget: Budget = field(default_factory=Budget)

    def __post_init__(self) -> None:
        self.memo = _check_memo(self.result)
        self._valleys: list[Valley] = []

    @property
    def cheaper(self) -> CheaperPointError | None:
        """A cheaper point that was met, and that left the intervals valid."""
        return next(filter(None, (valley.cheaper for valley in self._valleys)), None)

    def of(self, function: Any) -> Interval:
        """Those of a function's values, or else of x."""
        ends, profiles = self._traced(function, None)
        return Interval(*map(profiles.quantities.shaped, self._reported(ends)))

    def of_first(self, count: int) -> Array:
        """The lower and the upper ends of the first entries of the flat x."""
        return self._reported(self._traced(None, np.arange(count))[0])

    def _traced(self, function: Any, chosen: Array | None) -> tuple[Array, Profiles]:
        """Where the model's domain has been left, or has hidden an end, again within that."""
        edges: list[Any] = []
        with np.errstate(all="ignore"), MemoryLimit(self.memo.options):
            while True:
                profiles = self._profiles(function, edges)
                ends = profiles.intervals(chosen, self._noise(profiles), self.level)
                may_retry = np.isnan(ends).any() and len(edges) < 2 * self.memo.x.size
                may_retry &= not self.budget.has_refused
                edge = hidden_bound(profiles.valley) if may_retry else None
                if not edge and isinstance(fun := self.memo.call.fun, Residuals):
                    points, held = [self.memo.x, *profiles.reached], self.memo.items + edges
                    edge = fun.limit_at(points, held, self.memo.call.jac_sparsity)
                if not edge:
                    return ends, profiles
                edges.append(edge)

    def of_joint(self, joint: Joint, function: Any) -> Interval:
        """For a function of a batch's x. A value that needs one curve is traced on that alone."""
        (places, _, shared), x = joint.curves, self.memo.x
        if x.size <= FEW:
            ends = self.of(joint.wrap(function))
            return Interval(*map(joint.spread, ends)) if function is None else ends
        if function is not None:
            return self._of_curves(joint, function)
        found, own = np.empty((2, x.size)), np.delete(np.arange(places.shape[1]), shared)
        found[:, : len(shared)], whole = self._traced(None, np.arange(len(shared)))
        apart, noise = OneCurve(joint, self.memo), self._noise(whole)
        for i, variables in enumerate(places[:, own]):
            alone = self._of_curve(apart, i, None, own, noise)
            found[:, variables] = alone or self._traced(None, variables)[0]
        return Interval(*map(joint.spread, self._reported(found)))

    def _of_curves(self, joint: Joint, function: Any) -> Interval:
        owners = owners_of(joint, function)
        if owners is None or (curves := np.unique(owners[owners >= 0])).size < 2:
            return self.of(joint.wrap(function))
        apart, ends = OneCurve(joint, self.memo), np.full((2, owners.size), np.nan)
        noise = self._noise(self._traced(None, np.arange(0))[1])
        for i in curves:
            chosen = np.flatnonzero(owners == i)

            def values(x: Array, chosen: Array = chosen) -> Array:
                return np.ravel(function(joint.spread(x)))[chosen]

            alone = self._of_curve(apart, i, apart.within(i, values), None, noise)
            ends[:, chosen] = alone or self._traced(values, None)[0]
        self._reported(np.where(owners >= 0, ends, 0.0))
        return Interval(*ends.reshape(2, *np.shape(function(joint.spread(self.memo.x)))))

    def _of_curve(
        self, apart: OneCurve, i: int, function: Any, chosen: Array | None, noise: Noise
    ) -> list[Array] | None:
        """None if the curve moves by itself, as it does where constraints tie it to the others."""
        call, items = apart.problem(i)
        with np.errstate(all="ignore"), suppress(CheaperPointError):
            task = Task(call, items, {}, Caller(), Workers(None))
            if fit := _fit_at(task, call.x0, None):
                profiles = Profiles(task, fit, function, self.budget)
                return [*profiles.intervals(chosen, noise, self.level)]
        return None

    def _profiles(self, function: Callable[..., Any] | None, edges: list[Any]) -> Profiles:
        memo = self.memo
        call: Arguments = memo.call._replace(x0=memo.x, **SETTINGS)
        call = call._replace(fun=self.budget.timed(call.fun))
        if memo.call.method in SCIPY_METHODS:
            call = call._replace(tr_solver=None, tr_options=None)
        options = {k: v for k, v in memo.options.items() if k == "max_dense_bytes"}
        task = Task(call, [*memo.items, *edges], options, Caller(), Workers(None))
        layout, known = task.region.layout, self.result["jac"]
        known = layout.restrict(known) if layout.is_complex else known
        fit = _fit_at(task, layout.flatten(memo.x), known)
        if fit is None or not _is_same(task, fit, memo.residual):
            raise ValueError(
                "`fun` no longer returns `result.fun` at `result.x`: its data have changed since "
                "the fit. Fit again, and ask for the interval before the data change."
            )
        if memo.polyhedron and not (edges or memo.polyhedron.equals(task.region.outer)):
            raise ValueError("The `bounds` or `constraints` have changed since the fit. Fit again.")
        if not self._valleys:
            self.budget.calibrate(memo.x, self.result.get("njev") or 1)
        profiles = Profiles(task, fit, function, self.budget)
        profiles.valley.is_lenient = memo.cause is Cause.DEGENERATE
        self._valleys.append(profiles.valley)
        return profiles

    def _noise(self, profiles: Profiles) -> Noise:
        if self.is_absolute:
            return Noise(1.0, math.inf)
        count = int(observed(self.result).sum())
        if (degrees := count - profiles.valley.inverse.rank) <= 0:
            raise ValueError(
                f"`result` has {count} residuals, which leave no degrees of freedom for the noise. "
                "Divide them by their standard deviations, and give absolute_sigma=True."
            )
        return Noise(math.sqrt(profiles.fit.squares / degrees), degrees)

    def _reported(self, ends: Array) -> Array:
        if cheaper := self.cheaper:
            self.report(
                f"The fit is not at the least cost: x={show(cheaper.x)} has {cheaper.cost:.8g}. "
                "The intervals hold those around that point; fit again from there for these."
            )
        if np.isnan(ends).any():
            self.report(
                f"The intervals at positions {show(np.flatnonzero(np.isnan(ends).any(axis=0)))} "
                "have an end that could not be established, and is NaN: the fits on the way there "
                "failed or took too long. Bounds on the parameters may help."
            )
        return ends


def _check_memo(result: OptimizeResult) -> Memo:
    """The problem that a result remembers. Raises if the result cannot have profiles."""
    memo = recall(result)
    if memo is None:
        raise ValueError(
            "`result` does not know its problem: it was unpickled, or comes from another function "
            "than `least_squares_constrained` or `curve_fit`. Fit again, from `result.x`."
        )
    if memo.call.loss != "linear":
        raise ValueError(
            f"`result` was fitted with the robust loss {show(memo.call.loss)}, but a profile "
            "needs loss='linear'. Use method='linear', or fit again without the outliers."
        )
    return memo


def _fit_at(task: Task, x: Array, known: Matrix | None) -> Fit | None:
    """With differences that suit any origin of x, such as a Julian date.

    At a steep edge they may fail, and then the `known` Jacobian serves.
    """
    problem = task.run.problem
    point = problem.evaluate(x)
    with problem.exploring():
        linear = problem.linearize(point) if point.cost < np.inf else None
        evidence = linear and Evidence(problem.objective, task.run.rules, point.own, linear.own)
        if (
            evidence
            and evidence.has_long_probes()
            and task.function.refine_differences(x, point.residual)
        ):
            linear = problem.linearize(point) or linear
    matrix = linear.matrix if linear else known
    return None if matrix is None or point.cost == np.inf else Fit(x, point.residual, matrix)


def _is_same(task: Task, fit: Fit, residual: Array) -> bool:
    terms = task.algebra.wrap(fit.matrix, task.function.error).weigh(fit.x)
    allowed = UNCHANGED * norm(residual) + 100 * EPS * terms
    return fit.residual.shape == residual.shape and norm(fit.residual - residual) <= allowed
