"""`curve_fit`: data, weights and a model in, parameters and their covariance out."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._api.arguments import BUDGET, SCIPY_METHODS, Arguments, check_method, check_settings
from .._api.function import UserFunction
from .._api.jacobian import Call
from .._api.least_squares import SCIPYS, merge_bounds
from .._api.memo import attach, cause_of, note
from .._api.search import check_search
from .._api.solve import Solved, Task, undefined_start
from .._calls import Caller
from .._common import FEW, Array, all_finite, is_vector, real_array, warn
from .._engine import (
    Box,
    Cause,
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
from .._subproblem.translate import as_items
from .._workers import Workers
from .data import SMALLEST, Data, clean_data, has_masks
from .leastsq import information, message_of, solver_keywords
from .measured import MeasuredCurve
from .model import CurveModel
from .names import count_parameters, parameter_names, read_given
from .single import CurveProblem, small_covariance
from .start import default_start
from .units import first_quantity, unit_of


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | Mapping[str, Any] | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = NO_BOUNDS,
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    constraints: Any = (),
    sigma_x: ArrayLike | None = None,
    search: bool | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit ``f(xdata, *params)`` to `ydata`, like `scipy.optimize.curve_fit`, with constraints.

    Parameters
    ----------
    f : callable
        The model. It takes `xdata`, then each parameter as an argument of its own.
    xdata : array_like or object
        Passed to `f`; a list, tuple or array is made a float array first.
    ydata : array_like
        The m observations. Those that are masked, here or in `xdata` or `sigma`, are left out.
        They may be complex, and then each counts twice. If they have a unit, `sigma` and the
        model's values are converted to it.
    p0 : array_like or dict, optional
        The start. By default it is 1 for each parameter of `f`, or a point inside `bounds`.
        A dict maps the names in the signature of `f` to values, and may leave some out. Without a
        sequence, an argument whose default is no number, such as ``log=False``, is no parameter.
    sigma : float, array_like of shape (m,) or (m, m), or 'poisson', optional
        The standard deviations of `ydata`, or its covariance matrix. For complex data a real one
        holds for each part, and a complex one gives each part its own. 'poisson' fits counts by
        maximum likelihood, with absolute errors.
    absolute_sigma : bool, default False
        Whether `sigma` is absolute, or gives only relative weights.
    check_finite : bool, optional
        Refuse NaN and infinity in the data. The default is True unless `nan_policy` is given.
    bounds : (lower, upper), `scipy.optimize.Bounds` or dict
        A dict maps a parameter's name to ``(low, high)``. One that is left out is free.
    method : str, optional
        As in `least_squares_constrained`; the default is 'lmm-ip'. With 'lm', 'trf' or 'dogbox' the
        whole call is handed to SciPy, or only the solve for masks, counts, complex data and
        `sigma_x`.
    jac : callable or str, optional
        ``jac(xdata, *params)``, the (m, n) Jacobian of the model, or a difference scheme.
    full_output : bool, default False
        Also return ``infodict``, ``mesg`` and ``ier``.
    nan_policy : {None, 'raise', 'omit'}
        What to do with observations that hold NaN.
    constraints : item or sequence of items
        As in `least_squares_constrained`, on the vector of parameters.
    sigma_x : float or array_like, optional
        The standard deviations of `xdata`, for orthogonal distance regression. A zero means that x
        is exact. For `xdata` of shape (k, m) it may have one entry for each predictor. Each value
        of the model must then depend on its own x alone, which is checked.
    search : bool, optional
        Whether a seeded search for the best minimum follows the local fit. By default it does
        only if `p0` is None and that fit is poor. It needs no bounds.
    **kwargs
        Passed to `least_squares_constrained`. MINPACK's `maxfev`, `epsfcn`, `diag` and `col_deriv`
        are translated, and so is `factor` if `method` is given.

    Returns
    -------
    popt : ndarray
        The parameters.
    pcov : ndarray
        Their `covariance`, which only equalities reduce. A parameter that the data do not determine
        has infinite entries. Near an inequality, `confidence_interval` says more.
    infodict : dict
        ``nfev``, ``fvec``, ``njev`` if `jac` is callable, MINPACK's ``fjac``, ``ipvt`` and ``qtf``
        where the Jacobian is dense, and ``result``, the solver's whole result.
    mesg : str
        Why the fit stopped.
    ier : int
        From 1 to 4.

    Raises
    ------
    ValueError
        If an argument is invalid, as a misspelt name, a negative count or a wrong unit is.
    RuntimeError
        If the fit runs out of evaluations, is stopped, cannot meet its constraints, cannot leave
        its start, or cannot explain a count.

    Warns
    -----
    scipy.optimize.OptimizeWarning
        If the fit ends where no minimum could be confirmed, as at a jump or at the edge of the
        model's domain. SciPy returns such fits too.

    See Also
    --------
    summary, confidence_interval, curve_fit_batch

    Examples
    --------
    A line whose value at 1 may not exceed 2:

    >>> from scipy.optimize import LinearConstraint
    >>> from scipy_lmip import curve_fit
    >>> cap = LinearConstraint([1, 1], ub=2)
    >>> popt, pcov = curve_fit(lambda t, a, b: a + b * t, [0, 1, 2], [1, 3, 4], constraints=cap)
    >>> popt.round(6)
    array([0.5, 1.5])
    """
    is_usual = (
        method is jac is nan_policy is sigma_x is search is None and type(constraints) is tuple
    )
    if is_usual and not (kwargs or constraints or full_output):
        found = fit_directly(f, xdata, ydata, p0, sigma, absolute_sigma, bounds)
        if found and isinstance(found[1], Solved):
            return _conclude(found[0], found[1].result())
        if found:
            return found
    if method is None and "factor" in kwargs:  # someone who tunes MINPACK wants MINPACK
        method = "lm"
    is_like_lm, method = method in (None, "lm"), check_method(method or "lmm-ip")
    check_search(search, method)
    items, given_data = as_items(constraints), (xdata, ydata)
    own_f, f, jac, xdata, ydata, sigma, sigma_x, p0, bounds, are_counts = read_given(
        f, jac, (xdata, ydata, sigma, sigma_x), p0, bounds
    )
    n = count_parameters(own_f) if p0 is None else np.size(p0)
    absolute_sigma = absolute_sigma or are_counts
    is_measured = are_counts or sigma_x is not None
    if method in SCIPY_METHODS and not (
        is_measured or np.iscomplexobj(ydata) or has_masks(xdata, ydata, sigma)
    ):
        if p0 is None and f is not own_f:  # SciPy would count the parameters of our wrapper
            p0 = default_start(n, check_bounds(bounds, Layout((n,))))
        bounds = merge_bounds(method, bounds, items, (n,))
        given = xdata, ydata, p0, sigma, absolute_sigma, check_finite, bounds, method, jac
        return SCIPYS["curve_fit"](
            f, *given, full_output=full_output, nan_policy=nan_policy, **kwargs
        )

    limits = check_bounds(bounds, Layout((n,)))
    data = clean_data(xdata, ydata, sigma, check_finite, nan_policy, sigma_x)
    transposed = bool(kwargs.pop("col_deriv", False))
    keywords = solver_keywords(kwargs)
    problem = CurveProblem(
        f, jac, n, limits, items, method, keywords, absolute_sigma, transposed, search
    )
    curve = MeasuredCurve(f, jac, data, are_counts)
    if full_output:  # the result remembers its problem
        units = ("" if (q := first_quantity(v)) is None else str(unit_of(q)) for v in given_data)
        curve = curve.copied()._replace(units=(next(units), next(units)))
    model = curve.model(transposed)
    if is_like_lm and problem.is_underdetermined(data):
        raise TypeError(
            f"The number of func parameters={n} is above the number of data points="
            f"{data.y.size}; without bounds or constraints they cannot be determined."
        )
    p0 = None if p0 is None else real_array(p0, "p0").ravel()
    ended = problem.run(model, p0)
    pcov = ended.small_covariance(absolute_sigma)
    if pcov is not None and not (full_output or ended.is_watched):
        return ended.x, pcov
    result = ended.result()
    popt, pcov = _conclude(problem, result) if pcov is None else (result.x, pcov)
    if not full_output:
        return popt, pcov
    note(result, names=parameter_names(own_f, n), absolute_sigma=bool(absolute_sigma))
    attach(result, curve=curve)
    ier = min(result.status, 4) if result.success else 2
    return popt, pcov, information(result, callable(jac)), result.message, ier


def _conclude(problem: Any, result: OptimizeResult) -> tuple[Array, Array]:
    if not result.success:
        _report_failure(result, message_of(result, problem.keywords.get("max_nfev")))
    return result.x, problem.covariance(result)


def _report_failure(result: OptimizeResult, message: str) -> None:
    """Warn of a fit that SciPy would return, for callers rely on that. Otherwise raise."""
    if cause_of(result) is Cause.EDGE:
        warn(f"The fit ends at the edge of the model's domain. {message}")
    elif cause_of(result).leaves_a_fit(has_moved=bool(result.nit)):
        warn(f"The fit may not be at a minimum. {message}")
    else:
        raise RuntimeError(f"Optimal parameters not found: {message}")


# --- The usual call of `curve_fit`, which reaches the engine without the set-up that others need.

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
) -> tuple[Array, Array] | tuple[CurveProblem, Solved] | None:
    """`popt` and `pcov`, or else a run about which there is more to say.

    None unless the arguments are plain and sound. What is wrong is for the whole set-up to name.
    """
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
    if (pcov := small_covariance(objective, end, model, is_absolute)) is not None:
        return end.point.x.array(), pcov

    call = Arguments(model, start, bounds=limits or NO_BOUNDS)
    task = Task(call, [], {}, caller, Workers(None))
    task.function, task.progress = function, run.progress
    problem = CurveProblem(f, None, start.size, limits, [], "lmm-ip", {}, is_absolute, False)
    return problem, Solved(task, objective, end, None)
