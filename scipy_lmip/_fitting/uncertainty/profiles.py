"""Profile intervals of a result: its problem is built again, and the profiles are traced."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..._api.arguments import SCIPY_METHODS, Arguments
from ..._api.function import Residuals
from ..._api.memo import Memo, recall
from ..._api.solve import Task
from ..._calls import Caller
from ..._common import EPS, FEW, Array, Matrix, norm, show, warn
from ..._engine import Cause, Evidence
from ..._subproblem.bounds import NO_BOUNDS
from ..._workers import Workers
from .budget import Budget, Spent
from .joint import UNRESOLVED, Eliminated, Joint
from .profile_end import End, Fit
from .quantities import Derived, Entries, owners_of
from .scatter import Report, Scatter, observed, working_on
from .simulation import Noise, Simulation
from .valley import CheaperPointError, Multistart, Side, Valley, hidden_bound

UNCHANGED = 1e-6  # fraction of the residuals' norm by which they may differ from the fit's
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

    def of(self, function: Any) -> list[Any]:
        """The lower and the upper ends of a function's values, or else of x."""
        if function is None and self.memo.ties:
            return [*self.of_entries(np.arange(self.memo.x.size))]
        ends, profiles = self._traced(function, None)
        return [*map(profiles.quantities.shaped, self._reported(ends))]

    def of_entries(self, chosen: Array) -> Array:
        """The lower and the upper ends of some entries of the flat x."""
        is_tied = np.isin(chosen, self.memo.ties.places if self.memo.ties else [])
        ends = np.empty((2, chosen.size))
        if not is_tied.all():
            ends[:, ~is_tied] = self._traced(None, chosen[~is_tied])[0]
        if is_tied.any():
            ends[:, is_tied] = self._traced(lambda x: x[chosen[is_tied]], None)[0]
        return self._reported(ends)

    def _traced(self, function: Any, chosen: Array | None) -> tuple[Array, Profiles]:
        """Where the model's domain has been left, or has hidden an end, again within that."""
        edges: list[Any] = []
        with working_on(self.result):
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

    def of_joint(self, joint: Joint, function: Any) -> list[Any]:
        """For a function of a batch's x. A value that needs one curve is traced on that alone."""
        (places, _, shared), x = joint.curves, self.memo.x
        if function is not None:
            return self._of_curves(joint, function)
        if x.size <= FEW:
            return [*map(joint.spread, self.of(None))]
        found, own = np.empty((2, x.size)), np.delete(np.arange(places.shape[1]), shared)
        found[:, : len(shared)], whole = self._traced(None, np.arange(len(shared)))
        apart, noise = OneCurve(joint, self.memo), self._noise(whole)
        for i, variables in enumerate(places[:, own]):
            alone = self._of_curve(apart, i, None, own, noise)
            found[:, variables] = alone or self._traced(None, variables)[0]
        return [*map(joint.spread, self._reported(found))]

    def _of_curves(self, joint: Joint, function: Any) -> list[Any]:
        owners = owners_of(joint, function)
        if owners is None:
            return self.of(joint.wrap(function))
        ends, shape = (
            np.full((2, owners.size), np.nan),
            np.shape(function(joint.spread(self.memo.x))),
        )
        if (curves := np.unique(owners[owners >= 0])).size < 2 or self.memo.x.size <= FEW:
            ends[:, owners >= 0] = self.of(
                lambda x: np.ravel(function(joint.spread(x)))[owners >= 0]
            )
            return [*ends.reshape(2, *shape)]
        apart = OneCurve(joint, self.memo)
        noise = self._noise(self._traced(None, np.arange(0))[1])
        for i in curves:
            chosen = np.flatnonzero(owners == i)

            def values(x: Array, chosen: Array = chosen) -> Array:
                return np.ravel(function(joint.spread(x)))[chosen]

            alone = self._of_curve(apart, i, apart.within(i, values), None, noise)
            ends[:, chosen] = alone or self._traced(values, None)[0]
        self._reported(np.where(owners >= 0, ends, 0.0))
        return [*ends.reshape(2, *shape)]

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
        lifted = (
            (lambda x: function(memo.ties.lift(x))) if memo.ties and callable(function) else None
        )
        profiles = Profiles(task, fit, lifted or function, self.budget)
        profiles.valley.is_lenient = memo.cause is Cause.DEGENERATE
        profiles.valley.shown = memo.ties.lift if memo.ties else layout.view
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
    residual_scale = task.algebra.wrap(fit.matrix, task.function.error).scaled_norm(fit.x)
    allowed = UNCHANGED * norm(residual) + 100 * EPS * residual_scale
    return fit.residual.shape == residual.shape and norm(fit.residual - residual) <= allowed


# --- The profiles of some quantities around one fit, and the intervals that they give.

RESOLUTION = 1e-11  # fraction of the residuals' terms below which no rise can be traced
OVERSHOOT = 1.5  # the second simulation is made at so many times the limit that the first gave
AT_LIMIT = 0.99  # an end with less height lies on a constraint


class Profiles:
    """Traces the profile of each value of `of`, or else of each entry of the flat x."""

    def __init__(self, task: Task, fit: Fit, of: Callable[..., Any] | None, budget: Budget) -> None:
        self.task, self.fit, self.budget, self.valley = task, fit, budget, Valley(task, fit, budget)
        self.reached: list[Array] = []  # the points at the ends
        context, box = task.function.context, task.region.outer
        self.quantities = (
            Entries(context, box.lb, box.ub)
            if of is None
            else Derived(of, context, fit.x, self.valley.probe)
        )

    def intervals(self, chosen: Array | None, noise: Noise, level: float) -> Array:
        """The lower and the upper ends for some of the quantities, or for all."""
        rise, check = noise.quantile(level) * noise.deviation, self.budget.check_simulation
        with self.task.run.problem.exploring():
            self._rise = max(rise, self._least_rise(rise))  # the sum of squares may gain its square
            inverse = self.valley.inverse
            self._simulation = Simulation(self.task, self.fit, inverse, noise, level, check)
            self._simulates = rise == self._rise and self._simulation.is_needed
            self._multistart = Multistart(self.valley, self.quantities, self._rise)
            values = self.quantities.values(self.fit.x).tolist()
            places = range(len(values)) if chosen is None else chosen.tolist()
            return np.reshape([self._ends(k, values[k]) for k in places], (-1, 2)).T.copy()

    def _least_rise(self, rise: float) -> float:
        """What rounding allows to be traced. An offset such as a Unix time is no term of F."""
        least, problem = RESOLUTION * (self.valley.residual_scale or 1.0), self.task.run.problem
        if rise >= least:
            return least
        point = problem.point_with(self.fit.x, self.fit.residual)
        linear = problem.weigh(point, self.fit.matrix)
        if linear is None:
            return least
        evidence = Evidence(problem.objective, self.task.run.rules, point.own, linear.own)
        problem.function.drive(evidence.measure_scale())
        return max(evidence.real * least, 100 * EPS * self.valley.residual_scale)

    def _ends(self, k: int, value: float) -> list[float]:
        """Both ends of the interval of quantity k, whose fitted value is `value`."""
        quantities = self.quantities
        guess = self.valley.guess(quantities.gradient(self.fit.x, k), self._rise)
        if not guess:  # a quantity may be flat at the fit, as a square is at zero
            others = [each.values for each in self._multistart.found]
            others.append(quantities.values(self.valley.probe))
            guess = max(abs(float(values[k]) - value) for values in others)
        if not guess:
            return [value, value]
        return [self._end(Side(quantities, k, value, sign, self._rise), guess) for sign in (-1, 1)]

    def _end(self, side: Side, guess: float) -> float:
        """NaN unless it is established."""
        try:
            with self.budget.one_end():
                end = self._widened(side, guess) if guess < math.inf else End(0.0, False)
        except Spent:
            return math.nan
        self.reached += [fit.x for fit in self.valley.visited[-1:]] if end.x is None else [end.x]
        if not end.is_sure:
            return math.nan
        return side.bound if end.distance >= side.room else side.value + side.sign * end.distance

    def _widened(self, side: Side, guess: float) -> End:
        """The end at which the rise is the limit that a simulation at that end would give.

        That limit is largest where most constraints meet. So it is simulated at the usual end and
        far beyond, or where the constraints stop the quantity, and is interpolated between them.
        """
        usual = self._multistart.farthest(side, guess)
        is_open = usual.is_sure and usual.height > AT_LIMIT and 0 < usual.distance < side.room
        if not (self._simulates and is_open) or (first := self._limit_at(side, usual)) == 1:
            return usual

        def end_for(factor: float) -> End:
            wider = side._replace(rise=factor * side.rise)
            return self._multistart.farthest(wider, factor * usual.distance)

        far = end_for(OVERSHOOT * first)
        if far.is_sure and far.x is not None and far.distance > usual.distance:
            height, second = OVERSHOOT * first * far.height, self._limit_at(side, far)
            if second >= height:
                return far
            first = 1 + (height - 1) * (first - 1) / (first - 1 + height - second)
        end = end_for(first)
        return end if end.distance > usual.distance else usual

    def _limit_at(self, side: Side, end: End) -> float:
        """As a multiple of the usual one."""
        if end.x is None:
            return 1.0
        gradient = side.quantities.gradient(end.x, side.k)
        self.budget.begin_simulation()
        return self._simulation.widening(end.x, gradient, end.extent)


# --- The profiles of one curve's parameters in a fit with shared ones, at the cost of that curve.
# The other curves enter only through the shared parameters. Where they are many, they pin those so
# closely that their cost is a quadratic in them.


class OneCurve:
    """Makes each curve's problem, with the others as a few more residuals."""

    def __init__(self, joint: Joint, memo: Memo) -> None:
        self.curves, self.memo, result = joint.curves, memo, joint.result
        scatter = Scatter(result, True, 0, str)
        assert isinstance(scatter.inverse.solver, Eliminated)
        information, (places, owners, shared) = scatter.inverse.solver.information, self.curves
        columns = (result.jac @ np.eye(result.x.size, len(shared))).T
        gradients = np.transpose(
            [np.bincount(owners, c * result.fun, len(places)) for c in columns]
        )
        self._hessians = information.sum(axis=0) - information
        self._gradients = gradients.sum(axis=0) - gradients

    def problem(self, i: int) -> tuple[Arguments, list[Any]]:
        """Its start is the curve's part of the whole fit."""
        (single, curve), shared = self.memo.alone(i), self.curves.shared
        start = self.memo.x[self.curves.places[i]]
        model = single.whole(curve.model(single.transposed))
        root, offset = _as_residuals(self._hessians[i], self._gradients[i])

        def residuals(p: Array) -> Array:
            return np.concatenate([model(p), root @ (p[shared] - start[shared]) + offset])

        box, own = self.memo.polyhedron, self.curves.places[i]
        bounds = (box.lb[own], box.ub[own]) if box else NO_BOUNDS
        return Arguments(residuals, start, bounds=bounds), single.items

    def within(self, i: int, of: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """A function of the whole fit's variables, as one of this curve's parameters."""
        x, own = self.memo.x.copy(), self.curves.places[i]

        def function(p: Array) -> Array:
            x[own] = p
            return of(x)

        return function


def _as_residuals(hessian: Array, gradient: Array) -> tuple[Array, Array]:
    """R and c, with which ½‖R d + c‖² has this Hessian and gradient."""
    sizes = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(hessian / sizes / sizes[:, None])
    roots, axes = np.sqrt(values[values > UNRESOLVED]), vectors.T[values > UNRESOLVED]
    return roots[:, None] * axes * sizes, axes @ (gradient / sizes) / roots
