"""One solve: the problem is built from the arguments, and a method is run on it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from .. import _engine as engine
from .._calls import Caller, parameters_of
from .._common import Array, norm, show
from .._engine import (
    Backend,
    Counts,
    End,
    Linear,
    Margins,
    Objective,
    Progress,
    Rules,
    Stop,
    vector,
)
from .._engine.general import GeneralBackend, box_of, choose_backend, enter
from .._linalg.layout import Layout
from .._memory import MemoryLimit
from .._methods.constraints import Constraints
from .._methods.nonlinear import NonlinearMethod
from .._methods.printed import GlobalMethod, LocalMethod
from .._methods.problem import Context, Indirect, Point, Problem, Run
from .._subproblem.bounds import check_bounds, warn_if_outside
from .._subproblem.translate import find_layout, translate
from .._workers import Workers
from . import arguments as check
from .arguments import Arguments, check_loss
from .function import UndefinedStart, UserFunction
from .jacobian import Call
from .memo import remember
from .nonlinear import check_nonlinear
from .result import build_result, optimality
from .sparsity import OUTGROWN, PatternSearch, is_auto

PRINTED = {"g-lmm-ip": GlobalMethod, "lmm-ip-local": LocalMethod}
NONLINEAR_BUDGET = 5  # the default `max_nfev` is this many times larger with nonlinear constraints


class Task:
    """A problem whose arguments have been checked. `fun` has not been called yet.

    `start` is feasible but for the nonlinear constraints.
    """

    def __init__(
        self, call: Arguments, items: list[Any], options: Any, caller: Caller, workers: Workers
    ) -> None:
        self.call, self.items, self.options = call, items, options
        start = check.check_start(call.x0)
        if items and not start.size:
            raise ValueError("`x0` must have at least one element for `constraints`, got none.")
        layout = find_layout(start, items)
        start = layout.flatten(start)
        limits = check_bounds(call.bounds, layout)
        warn_if_outside(start, limits)
        region = self.region = translate(limits, items, layout, caller.errors)
        settings = self.settings = check.check_settings(call, options, layout)
        self.algebra = check.check_linear_algebra(call.tr_solver, call.tr_options)
        self.algebra.unused = layout.antisymmetric if layout.has_symmetry else None
        context = Context(layout, caller, region.domain)
        fun = Call(call.fun, layout, tuple(call.args), call.kwargs or {})
        self.function = UserFunction(fun, context, ("fun", "jac"))
        self.loss = check_loss(call.loss, call.f_scale, caller.errors)
        outer = box_of(region.polyhedron)
        self.margins = Margins(outer, region.outer.has_rows) if outer else None
        self.progress = Progress(None)
        if check_watching(call.verbose, call.callback):
            # A region of its own, so that watching changes no warm start
            apart = translate(check_bounds(call.bounds, layout), items, layout, caller.errors)
            measure = partial(optimality, apart)
            self.progress.watch = Watcher(call.verbose, call.callback, layout, caller, measure)
        self.watcher = self.progress.watch
        self.nonlinear = [check_nonlinear(*entry[1:], context) for entry in region.nonlinear]
        if self.nonlinear and call.method != "lmm-ip":
            raise ValueError(
                f"method={call.method!r} takes no nonlinear constraints; use 'lmm-ip'."
            )
        if self.nonlinear and call.max_nfev is None:
            settings.max_nfev *= NONLINEAR_BUDGET
        theta = settings.theta_at(0)
        self.start = (
            region.enter(start, theta) if call.method in PRINTED else enter(region, start, theta)
        )
        self.patterns = None
        if is_auto(call.jac_sparsity):
            self.patterns = None if callable(call.jac) else PatternSearch(fun, context, self.start)
            self.call = call = call._replace(jac_sparsity=self.patterns and self.patterns.pattern)
        self.function.set_jacobian(call.jac, call.jac_sparsity, call.diff_step, workers)

    def objective(self, backend: Any) -> Objective:
        function = self.function
        jacobians = function.jacobians or Indirect(function, [function])
        return Objective(
            jacobians, backend, self.loss, self.margins, Counts(), self.settings.max_nfev
        )

    @cached_property
    def run(self) -> Run:
        """For the methods on top of the engine."""
        problem = Problem(self.function, self.objective(GeneralBackend(self.region, self.algebra)))
        return Run(problem, self.region, self.settings, self.progress)

    def backend_for(self, given: Any, backend: Backend | None = None) -> Backend:
        """Settle the linear algebra, now that the Jacobian is known."""
        check.match_solver(self.algebra, self.settings, given)
        return backend or choose_backend(self.region, self.algebra, given)


class Solved(NamedTuple):
    """A run that has ended. Callers that need no whole result are spared its making."""

    task: Task
    objective: Objective
    end: End
    nonlinear: NonlinearMethod | None

    def result(self) -> OptimizeResult:
        task = self.task
        with np.errstate(all="ignore"), MemoryLimit(task.options):
            result = build_result(task.region, task.function, *self[1:], task.progress.nit)
        if task.watcher:
            task.watcher.end(result)
        polyhedron, cause = task.region.polyhedron, self.end.stop.cause
        return remember(result, task.call, task.items, task.options, polyhedron, cause)


def solve(call: Arguments, items: list[Any], options: Any) -> Solved:
    """The solver is run again while the problem proves to be more than was known."""
    options = check.check_options(call.method, options)
    with Caller() as caller, MemoryLimit(options):
        workers = Workers(call.workers)
        task = Task(call, items, options, caller, workers)
        if workers.are_parallel and not callable(call.jac):
            workers.expect_same(task.function.call.copied, task.start)
        solved, patterns = _solve(task), task.patterns
        while _has_grown(solved):
            last, counts, x = solved.task, solved.objective.counts, solved.end.point.x.array()
            left = call.max_nfev and max(call.max_nfev - counts.nfev, 1)
            again = call._replace(x0=last.region.layout.view(x), max_nfev=left)
            again = again._replace(jac_sparsity=patterns.pattern) if patterns else again
            task = Task(again, items, options, caller, workers)
            task.progress.nit, task.patterns = last.progress.nit, patterns
            solved = _solve(task)
            solved.objective.counts.nfev += counts.nfev
            solved.objective.counts.njev += counts.njev
    return solved


def _has_grown(solved: Solved) -> bool:
    """Whether `fun` ends with fewer residuals masked, or with entries outside its pattern."""
    task, end = solved.task, solved.end
    if end.stop.status in (0, -2):
        return end.stop is OUTGROWN
    if task.patterns and task.patterns.is_outgrown(task.function, end.point, end.linear):
        return True
    return task.function.has_more_values_at(end.point.x.array())


def _solve(task: Task) -> Solved:
    is_on_top = task.nonlinear or task.call.method in PRINTED or not task.start.size
    return _solve_on_top(task) if is_on_top else _solve_by_engine(task)


def _solve_by_engine(task: Task) -> Solved:
    function, region, objective = task.function, task.region, task.objective(task.backend_for)
    differences = None
    if not (function.differences or region.pieces):  # their probes could not stay in other sets
        differences = partial(function.take_differences, region.polyhedron)
    if task.patterns:
        task.progress.watch = task.patterns.watching(function, task.watcher)
    run = engine.Run(objective, Rules(task.settings), task.progress)
    end = function.drive(engine.solve_from(run, vector(task.start), differences))
    if end.linear is None:
        raise undefined_start(end.point)
    return Solved(task, objective, end, None)


def _solve_on_top(task: Task) -> Solved:
    problem = task.run.problem
    objective, point = problem.objective, problem.evaluate(task.start)
    if point.cost == np.inf:
        raise undefined_start(point.own)
    if not point.x.size:  # the caller has fixed every parameter, as maps of the cost do
        return Solved(task, objective, End(point.own, None, engine.NO_VARIABLES), None)
    objective.backend, objective.choose = None, partial(task.backend_for, backend=objective.backend)
    if (linear := problem.linearize(point)) is None:
        raise undefined_start(point.own)
    constraints = Constraints(task.nonlinear, point.x)
    if task.nonlinear and not constraints.count:
        return _solve_by_engine(task)
    task.progress.begin(point.own, linear.own)
    nonlinear = NonlinearMethod(task.run, constraints, point, linear) if task.nonlinear else None
    method = nonlinear or PRINTED[task.call.method](task.run, point, linear)
    del point, linear  # they may be large
    point, linear, stop = method.solve()
    if linear is None:
        raise RuntimeError("The Jacobian is not finite at a point where it was finite before.")
    return Solved(task, objective, End(point.own, linear.own, stop), nonlinear)


def undefined_start(start: engine.Point) -> UndefinedStart:
    point = Point.of(start)
    if point.cost == np.inf:
        return UndefinedStart(
            "Residuals are not finite in the initial point, or their squares overflow: `fun` "
            f"returned {show(point.residual)} at `x0`={show(point.x)}."
        )
    return UndefinedStart(
        f"The Jacobian (`jac`) is not finite at `x0`={show(point.x)}. Start from a point around "
        "which `fun` is finite and smooth."
    )


# --- `verbose` and `callback`: what the user sees of each iteration.

# SciPy's columns, which packages parse
TITLES = ("Iteration", "Total nfev", "Cost", "Cost reduction", "Step norm", "Optimality")
FROM_CALLBACK = "It was raised by `callback`."
Optimality = Callable[[Array, Array], float]  # at x, given the gradient


def check_watching(verbose: Any, callback: Any) -> bool:
    """Whether the user wants to see anything."""
    if verbose not in (0, 1, 2):
        raise ValueError(f"`verbose` must be 0, 1 or 2, got {show(verbose)}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be callable or None, got {show(callback)}.")
    return bool(verbose) or callback is not None


class Watcher:
    """Prints the iterations, and calls the callback. It sees the start as iteration 0."""

    def __init__(
        self, verbose: int, callback: Any, layout: Layout, caller: Caller, optimality: Optimality
    ) -> None:
        self.verbose, self.layout, self.optimality = verbose, layout, optimality
        self.callback, self.caller = callback, caller
        self.wants_result = callback is not None and takes_result(callback)
        self._first_cost = self._optimality = 0.0

    def __call__(self, nit: int, nfev: int, point: engine.Point, gradient: Any) -> Stop | None:
        """`gradient` is an array or a `Linear`, or None if it is as before."""
        self._first_cost = self._first_cost if nit else point.cost
        if self.verbose == 2:
            self._print(nit, nfev, point, gradient)
        return self.call_back(nit, nfev, point) if nit else None

    def call_back(self, nit: int, nfev: int, point: engine.Point) -> Stop | None:
        if self.callback is None:
            return None
        x = self.layout.view(point.x.array().copy())
        try:
            if self.wants_result:
                state = {"fun": point.residual.array().copy(), "nit": nit, "nfev": nfev}
                result = OptimizeResult(x=x, cost=np.float64(point.cost), **state)
                self.caller.run(partial(self.callback, intermediate_result=result))
            else:
                self.caller.run(self.callback, x)
        except StopIteration:
            return Stop(-2, "The callback raised `StopIteration`.")
        except Exception as error:
            error.add_note(FROM_CALLBACK)
            raise
        return None

    def _print(self, nit: int, nfev: int, point: engine.Point, gradient: Any) -> None:
        if isinstance(gradient, Linear):
            gradient = gradient.jacobian.tdot(gradient.residual).array()
        x, changes = point.x.array(), ["", ""]
        if gradient is not None:
            self._optimality = self.optimality(x, gradient)
        if nit:
            changes = [f"{self._cost - point.cost:.2e}", f"{norm(x - self._x):.2e}"]
        else:
            _print_row(TITLES)
        _print_row([nit, nfev, f"{point.cost:.4e}", *changes, f"{self._optimality:.2e}"])
        self._x: Array = x
        self._cost: float = point.cost

    def end(self, result: OptimizeResult) -> None:
        if self.verbose:
            print(result.message)
            print(
                f"Function evaluations {result.nfev}, initial cost {self._first_cost:.4e}, final "
                f"cost {result.cost:.4e}, first-order optimality {result.optimality:.2e}."
            )


def _print_row(cells: Any) -> None:
    print("".join(f"{cell:^15}" for cell in cells))


def takes_result(callback: Callable[..., Any]) -> bool:
    try:
        return [each.name for each in parameters_of(callback)] == ["intermediate_result"]
    except (TypeError, ValueError):  # some built-ins have no signature
        return False
