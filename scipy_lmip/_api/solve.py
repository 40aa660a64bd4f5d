"""One solve: the problem is built from the arguments, and a method is run on it."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from .._common import Array, show
from .._judge.verdicts import WRONG_JACOBIAN, Cause
from .._methods import handover
from .._methods.attempts import Attempts
from .._methods.default import DefaultMethod
from .._methods.nonlinear import NonlinearMethod
from .._methods.plain import PlainLoop
from .._methods.printed import GlobalMethod, LocalMethod
from .._methods.run import Outcome, Progress, Run
from .._problem import arguments as check
from .._problem.arguments import Arguments
from .._problem.bounds import check_bounds, warn_if_outside
from .._problem.call import Call, Caller, Context
from .._problem.constraints import Constraints
from .._problem.function import UndefinedStart, UserFunction
from .._problem.loss import check_loss
from .._problem.margins import Margins
from .._problem.nonlinear import Nonlinear, check_nonlinear
from .._problem.polyhedron import Polyhedron
from .._problem.problem import Linearization, Point, Problem
from .._problem.workers import Workers
from .._region.translate import find_layout, translate
from .memo import remember
from .plain_call import Head, PlainCall, is_watched, read_plain, start_plainly
from .result import build_result, plain_result, result_without_variables

METHODS: dict[str, type[Attempts | LocalMethod]] = {
    "lmm-ip": Attempts,
    "g-lmm-ip": GlobalMethod,
    "lmm-ip-local": LocalMethod,
}
NONLINEAR_BUDGET = 5  # the default `max_nfev` is this many times larger with nonlinear constraints


class Task(NamedTuple):
    """A checked problem. `start` is feasible but for the nonlinear constraints."""

    run: Run
    function: UserFunction
    nonlinear: list[Nonlinear]
    start: Array


def solve(call: Arguments, items: list[Any], options: Any) -> OptimizeResult:
    caller = Caller()
    options = check.check_options(call.method, options)
    with np.errstate(all="ignore"):
        plain = None if items or options else read_plain(call)
        head = start_plainly(call, plain, caller) if plain and not is_watched(call) else None
        if plain and head and head.loop and head.loop.stop:
            box = plain.limits and Polyhedron.box(*plain.limits)
            return remember(plain_result(head.loop, plain.limits), call, items, options, box)
        with check.dense_limit(options), Workers(call.workers) as workers:
            task = build_task(call, items, options, caller, workers)
            result, cause = run_task(task, call.method, plain, head)
    return remember(result, call, items, options, task.run.region.polyhedron, cause)


def build_task(
    call: Arguments, items: list[Any], options: Any, caller: Caller, workers: Workers
) -> Task:
    """Check every argument, and project x0 onto C. `fun` is not called yet."""
    errors, start = caller.errors, check.check_start(call.x0)
    if items and not start.size:
        raise ValueError("`x0` must have at least one element for `constraints`, got none.")
    layout = find_layout(start, items)
    start = layout.flatten(start)
    limits = check_bounds(call.bounds, layout)
    warn_if_outside(start, limits)
    region = translate(limits, items, layout, errors)
    tolerances = {"ftol": call.ftol, "xtol": call.xtol, "gtol": call.gtol}
    settings = check.check_settings(
        call.method, tolerances, call.max_nfev, call.x_scale, options, layout
    )
    algebra = check.check_linear_algebra(call.tr_solver, call.tr_options)
    algebra.unused = layout.antisymmetric if layout.has_symmetry else None
    context = Context(layout, caller, region.domain)
    fun = Call(call.fun, layout, tuple(call.args), call.kwargs or {})
    function = UserFunction(fun, context, ("fun", "jac"))
    function.set_jacobian(call.jac, call.jac_sparsity, call.diff_step, workers)
    loss = check_loss(call.loss, call.f_scale, errors)
    margins = Margins(region.polyhedron) if region.polyhedron else None
    problem = Problem(function, loss, algebra, margins, settings.max_nfev)
    run = Run(problem, region, settings, Progress(call.verbose, call.callback, layout, errors))
    nonlinear = [check_nonlinear(*entry[1:], context) for entry in region.nonlinear]
    if nonlinear and call.method != "lmm-ip":
        raise ValueError(f"method={call.method!r} takes no nonlinear constraints; use 'lmm-ip'.")
    if nonlinear and call.max_nfev is None:
        problem.max_nfev *= NONLINEAR_BUDGET
    return Task(run, function, nonlinear, region.enter(start, settings.theta_at(0)))


def run_task(
    task: Task, method: str, plain: PlainCall | None, head: Head | None
) -> tuple[OptimizeResult, Cause]:
    """`head` is what has been done before the set-up, if anything."""
    run, function, nonlinear, x0 = task
    first: Array | None
    if head:
        first, loop = function.accept(head.value), head.loop
    else:
        first = function.value(x0) if plain else None
        loop = None
        if plain and first is not None and function.is_plain:
            loop = plain.loop(first, function.value, function.around)
    solver: Any = loop and _after_plain_loop(run, loop, x0, has_run=head is not None)
    if not x0.size:
        return result_without_variables(_first_value(run, x0, None)), Cause.OTHER
    constrained = None
    if not solver:
        point, linear = _first_point(run, x0, None if loop and loop.nit else first)
        constraints = Constraints(nonlinear, point.x) if nonlinear else None
        if constraints and constraints.count:
            constrained = NonlinearMethod(run, constraints, point, linear)
        solver = constrained or METHODS[method](run, point, linear)
        del point, linear  # they may be large
    del first, loop
    outcome = solver.solve()
    if outcome.stop is WRONG_JACOBIAN and isinstance(solver, Attempts):
        outcome = _finish_by_differences(task, outcome)
    result = build_result(run, function, outcome, constrained)
    run.progress.end(result)
    return result, outcome.stop.cause


def _after_plain_loop(run: Run, loop: PlainLoop, x0: Array, has_run: bool) -> Attempts | None:
    """The default method where the loop ends. None if it must begin from x0 after all."""
    if not (loop.nit or loop.slopes):
        return None
    if has_run:
        handover.count(run, loop)
        run.progress.nit = loop.nit
    else:
        run.progress.begin(loop.point)
        handover.follow(run, loop, may_damp=True)
    if (linear := handover.linearization(run, loop)) is None:
        return None
    attempts = Attempts(run, loop.point, linear)
    attempts.take_over(loop, x0)
    loop.slopes = None  # they may be large
    return attempts


def _finish_by_differences(task: Task, end: Outcome) -> Outcome:
    """The best point to be had with a wrong `jac`. The verdict stands, for the user must know.

    Packages that clip a parameter inside the model, and not in its derivative, end so.
    """
    run, point, problem = task.run, end.point, task.run.problem
    if point.x.size > problem.max_nfev - problem.nfev or not (run.region.is_free or run.region.box):
        return end  # one Jacobian would exceed the budget, or its probes would leave the set
    if end.linear is None or not isinstance(end.linear.matrix, np.ndarray):
        return end
    task.function.distrust_jacobian()
    with task.function.context.caller.exploring():
        linear = problem.linearize(point)
        other = linear and DefaultMethod(run, point, linear).solve()
    return end if not other else other if other.stop.status == -2 else other._replace(stop=end.stop)


def _first_value(run: Run, x: Array, known: Array | None) -> Point:
    problem = run.problem
    problem.nfev += known is not None
    point = problem.evaluate(x) if known is None else problem.price(x, known)
    if point.cost == np.inf:
        raise UndefinedStart(
            "Residuals are not finite in the initial point, or their squares overflow: `fun` "
            f"returned {show(point.residual)} at `x0`={show(x)}."
        )
    return point


def _first_point(run: Run, x: Array, known: Array | None) -> tuple[Point, Linearization]:
    """Linearise at the start, whose residuals may be `known`."""
    problem, point = run.problem, _first_value(run, x, known)
    matrix = problem.jacobian(point)
    check.match_solver(problem.algebra, run.settings, matrix)
    linear = problem.linearize(point, matrix)
    if linear is None:
        raise UndefinedStart(
            f"The Jacobian (`jac`) is not finite at `x0`={show(x)}. Start from a point around "
            "which `fun` is finite and smooth."
        )
    run.progress.begin(point)
    return point, linear
