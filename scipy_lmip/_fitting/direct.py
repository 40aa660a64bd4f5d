"""The usual call of `curve_fit`, which reaches the engine without the set-up that others need."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._api.arguments import BUDGET, Arguments, check_settings
from .._api.function import UserFunction
from .._api.jacobian import Call
from .._api.solve import Solved, Task, undefined_start
from .._calls import Caller
from .._common import FEW, all_finite, is_vector
from .._engine import (
    Box,
    Counts,
    Differences,
    Domain,
    Margins,
    Objective,
    Pattern,
    Progress,
    Rules,
    Run,
    SmallBackend,
    solve_from,
    vector,
)
from .._linalg.layout import Layout
from .._methods.problem import Context
from .._subproblem.bounds import NO_BOUNDS, check_bounds
from .._workers import Workers
from .data import SMALLEST, Data
from .ended import small_covariance
from .fit import Fit
from .measured import MeasuredCurve
from .model import CurveModel
from .single import CurveProblem

RULES = Rules(check_settings(Arguments(None, None), {}, Layout((1,))), shows_jacobian=False)
NUMBERS = {float, int, np.float64}


@lru_cache(FEW)
def _shapes(n: int) -> tuple[Layout, Pattern]:
    return Layout((n,)), Pattern(n)


def _are_numbers(value: Any) -> bool:
    """Without units or labels."""
    kinds = {*map(type, value)} if type(value) in (list, tuple) else {type(value)}
    return kinds <= NUMBERS or is_vector(value)


def fit_directly(
    f: Any, x: Any, y: Any, p0: Any, sigma: Any, is_absolute: bool, bounds: Any
) -> Fit | None:
    """None unless the arguments are plain and sound. The whole set-up names what is wrong."""
    if not (is_vector(x) and is_vector(y) and callable(f) and type(bounds) is tuple):
        return None
    if not (_are_numbers(p0) and (bounds is NO_BOUNDS or all(map(_are_numbers, bounds)))):
        return None
    if not (sigma is None or (is_vector(sigma) and sigma.size == y.size)):
        return None
    start = np.array(p0, float, ndmin=1)
    if not (0 < start.size <= min(FEW, y.size) and abs(y[0]) > SMALLEST):
        return None
    if not (all_finite(start) and all_finite(x) and all_finite(y)):
        return None
    layout, pattern = _shapes(start.size)
    limits, x0 = check_bounds(bounds, layout), vector(start)
    box = Box(vector(limits[0]), vector(limits[1])) if limits else None
    if box and not box.contains(x0):
        return None

    caller, model = Caller(), CurveModel(f, None, Data(x, y, sigma), False)
    function = UserFunction(Call(model, layout), Context(layout, caller, None), ("fun", "jac"))
    jacobians = function.jacobians = function.differences = Differences(
        pattern, Domain(box), None, False
    )
    backend, margins = SmallBackend(box, box, None), Margins(box, False) if box else None
    objective = Objective(jacobians, backend, None, margins, Counts(), BUDGET * start.size)
    run = Run(objective, RULES, Progress(None))
    with caller:
        end = function.drive(solve_from(run, x0, None))
    if end.linear is None:
        raise undefined_start(end.point)
    if function.m < y.size:  # the model masks some values
        return None
    pcov = small_covariance(objective, end, model, is_absolute)
    data = Data(x, y, sigma).copied()

    def make_result() -> OptimizeResult:
        curve = MeasuredCurve(f, None, data)
        call = Arguments(curve.model(False), start, bounds=limits or NO_BOUNDS)
        task = Task(call, [], {}, caller, Workers(None))
        task.function, task.progress = function, run.progress
        return curve.described(Solved(task, objective, end, None).result(), f, is_absolute)

    if pcov is not None:
        return Fit.of((end.point.x.array().copy(), pcov), f, make_result)
    problem = CurveProblem(f, None, start.size, limits, [], "lmm-ip", {}, is_absolute, False)
    result = make_result()
    return Fit.of(problem.conclude(result), f, lambda: result)
