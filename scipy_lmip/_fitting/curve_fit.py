"""`curve_fit`: data, weights and a model in, parameters and their covariance out."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike
from scipy.linalg import qr
from scipy.optimize import OptimizeResult

from .._common import EPS, Array, all_finite, real_array, warn
from .._delegate import from_users_line, merge_bounds
from .._judge.verdicts import EDGE
from .._least_squares import least_squares_constrained
from .._oracles.translate import as_items, translate
from .._problem.arguments import (
    DEFAULT_THETA,
    NO_BOUNDS,
    SCIPY_METHODS,
    check_bounds,
    check_method,
    check_options,
    dense_limit,
)
from .._problem.function import UndefinedStart
from .._problem.layout import Layout
from .covariance import covariance
from .data import clean_data
from .model import CurveModel
from .start import Solve, StartSearch, default_start, is_convincing


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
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
        The m observations.
    p0 : array_like, optional
        The start. By default it is 1 for each parameter of `f`, or a point inside `bounds`.
    sigma : float or array_like of shape (m,) or (m, m), optional
        The standard deviations of `ydata`, or its covariance matrix.
    absolute_sigma : bool, default False
        Whether `sigma` is absolute, or gives only relative weights.
    check_finite : bool, optional
        Refuse NaN and infinity in the data. The default is True unless `nan_policy` is given.
    bounds : (lower, upper) or `scipy.optimize.Bounds`
    method : str, optional
        As in `least_squares_constrained`; the default is 'lmm-ip'. With 'lm', 'trf' or 'dogbox' the
        whole call is handed to SciPy.
    jac : callable or str, optional
        ``jac(xdata, *params)``, the (m, n) Jacobian of the model, or a difference scheme.
    full_output : bool, default False
        Also return ``infodict``, ``mesg`` and ``ier``.
    nan_policy : {None, 'raise', 'omit'}
        What to do with observations that hold NaN.
    constraints : item or sequence of items
        As in `least_squares_constrained`, on the vector of parameters.
    **kwargs
        Passed to `least_squares_constrained`. MINPACK's `maxfev`, `epsfcn`, `diag` and `col_deriv`
        are translated.

    Returns
    -------
    popt : ndarray
        The parameters.
    pcov : ndarray
        Their `covariance`. As in SciPy, without bounds or constraints one undetermined parameter
        makes every entry infinite. It is NaN, with a warning, for a set that defines none.
    infodict : dict
        ``nfev``, ``fvec``, MINPACK's ``fjac``, ``ipvt`` and ``qtf`` where the Jacobian is dense,
        and ``result``, the solver's whole result.
    mesg : str
    ier : int
        From 1 to 4.

    Raises
    ------
    RuntimeError
        If the fit does not succeed.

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
    if method is None and "factor" in kwargs:  # a setting of MINPACK's that has no counterpart
        method = "lm"
    method, items = check_method(method or "lmm-ip"), as_items(constraints)
    n = _count_parameters(f) if p0 is None else np.size(p0)
    if method in SCIPY_METHODS:
        bounds = merge_bounds(method, bounds, items, (n,))
        given = xdata, ydata, p0, sigma, absolute_sigma, check_finite, bounds, method, jac
        return from_users_line(
            scipy.optimize.curve_fit,
            f,
            *given,
            full_output=full_output,
            nan_policy=nan_policy,
            **kwargs,
        )

    limits = check_bounds(bounds, Layout((n,)))
    bounds = limits or NO_BOUNDS
    model = CurveModel(f, jac, clean_data(xdata, ydata, sigma, check_finite, nan_policy))
    if not (limits or items) and 1 < model.ydata.size < n:
        raise TypeError(
            f"The number of func parameters={n} is above the number of data points="
            f"{model.ydata.size}; without bounds or constraints they cannot be determined."
        )
    model.transposed = bool(kwargs.pop("col_deriv", False))
    keywords = _solver_keywords(kwargs)
    max_nfev = keywords.pop("max_nfev", None)

    def solve(model: CurveModel, start: Array, max_nfev: Any) -> OptimizeResult:
        given = model.jacobian if callable(jac) else jac or "2-point"
        return least_squares_constrained(
            model.residuals,
            start,
            given,
            bounds,
            method,
            max_nfev=max_nfev,
            constraints=items,
            **keywords,
        )

    if p0 is None and method == "lmm-ip":
        result = _solve_without_start(model, solve, n, limits, items, max_nfev)
    else:
        result = solve(
            model,
            default_start(n, limits) if p0 is None else real_array(p0, "p0").ravel(),
            max_nfev,
        )
    if result.message == EDGE.message:  # SciPy returns such a fit, and callers rely on it
        warn(f"The fit ends at the edge of the model's domain. {result.message}")
    elif not result.success:
        raise RuntimeError(f"Optimal parameters not found: {_reason(result, max_nfev)}")
    with dense_limit(check_options(method, keywords.get("options"))):
        pcov = _covariance_or_nan(result, absolute_sigma)
    if not (limits or items) and not all_finite(pcov.ravel()) and np.isinf(pcov).any():
        pcov[:] = np.inf
    if not full_output:
        return result.x, pcov
    return (
        result.x,
        pcov,
        _information(result),
        result.message,
        min(result.status, 4) if result.success else 2,
    )


def _solve_without_start(
    model: CurveModel,
    solve: Solve,
    n: int,
    limits: tuple[Array, Array] | None,
    items: list[Any],
    max_nfev: float | None,
) -> OptimizeResult:
    """Fit from the default start, and look for a better one if that does not convince."""
    start, first, failure = default_start(n, limits), None, None
    try:
        first = solve(model, start, max_nfev)
    except UndefinedStart as error:
        failure = error
    else:
        # Data of another shape than the residuals say nothing about the quality of a fit.
        final = first.status == -2 or first.fun.size != model.ydata.size
        if final or is_convincing(model, None if items else start, first):
            return first
    oracle = translate(limits, items, Layout((n,)), dict(np.geterr())).oracle
    search = StartSearch(model, solve, start, limits, lambda p: oracle.enter(p, DEFAULT_THETA))
    if found := search.run(first, max_nfev):
        return found
    assert failure is not None
    raise failure


def _count_parameters(f: Callable[..., Any]) -> int:
    kinds = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    count = sum(p.kind in kinds for p in inspect.signature(f).parameters.values()) - 1
    if count < 1:
        raise ValueError("The signature of `f` names no parameters after `xdata`; give `p0`.")
    return count


def _solver_keywords(kwargs: dict[str, Any]) -> dict[str, Any]:
    """The keywords, with MINPACK's translated."""
    if not kwargs:
        return kwargs
    if "args" in kwargs:
        raise ValueError("`args` is not supported: `f` takes `xdata` and the parameters only.")
    translations: dict[str, tuple[str, Callable[[Any], Any]]] = {
        "maxfev": ("max_nfev", lambda count: count or None),
        "epsfcn": ("diff_step", lambda noise: np.sqrt(noise) if noise and noise > EPS else None),
        "diag": ("x_scale", lambda diag: None if diag is None else 1 / real_array(diag, "diag")),
    }
    for old, (new, convert) in translations.items():
        if old in kwargs:
            if new in kwargs:
                raise TypeError(f"Give `{old}` or `{new}`, not both.")
            kwargs[new] = convert(kwargs.pop(old))
    for name in ("ftol", "xtol", "gtol"):  # MINPACK switches a test off by 0
        if kwargs.get(name) == 0:
            kwargs[name] = None
    return kwargs


def _reason(result: OptimizeResult, max_nfev: float | None) -> str:
    """The message of a failure. Callers match MINPACK's words for an exhausted budget."""
    if "max_nfev" not in result.message:
        return result.message
    limit = max_nfev or result.nfev
    return f"Number of calls to function has reached maxfev = {limit:.0f}. {result.message}"


def _covariance_or_nan(result: OptimizeResult, absolute_sigma: bool) -> Array:
    """The parameters of a fit are worth returning even where their covariance is not defined."""
    try:
        return covariance(result, absolute_sigma)
    except ValueError as error:
        warn(str(error))
        return np.full((result.x.size,) * 2, np.nan)


def _information(result: OptimizeResult) -> dict[str, Any]:
    information = {"nfev": result.nfev, "fvec": result.fun, "result": result}
    if isinstance(result.jac, np.ndarray):
        left, triangle, order = qr(result.jac, mode="economic", pivoting=True)
        factors = np.zeros(result.jac.shape)
        factors[: len(triangle)] = triangle
        information.update(fjac=factors.T, ipvt=order, qtf=left.T @ result.fun)
    return information
