"""`curve_fit`: data, weights and a model in, parameters and their covariance out."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._api.delegate import SCIPYS, from_users_line, merge_bounds
from .._api.memo import cause_of
from .._api.minpack import information, message_of, solver_keywords
from .._common import real_array, warn
from .._judge.verdicts import Cause
from .._problem.arguments import SCIPY_METHODS, check_method
from .._problem.bounds import NO_BOUNDS, check_bounds
from .._problem.layout import Layout
from .._region.translate import as_items
from .data import clean_data
from .model import CurveModel
from .single import CurveProblem, count_parameters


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
        The m observations. Those that are masked, here or in `xdata` or `sigma`, are left out.
    p0 : array_like, optional
        The start. By default it is 1 for each parameter of `f`, or a point inside `bounds`;
        if the fit from there is poor, a seeded search for a better start follows.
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
        are translated, and so is `factor` if `method` is given.

    Returns
    -------
    popt : ndarray
        The parameters.
    pcov : ndarray
        Their `covariance`. As in SciPy, without bounds or constraints one undetermined parameter
        makes every entry infinite. It is NaN, with a warning, for a set that defines none.
        At an active constraint, use `confidence_interval` on ``infodict["result"]`` instead.
    infodict : dict
        ``nfev``, ``fvec``, MINPACK's ``fjac``, ``ipvt`` and ``qtf`` where the Jacobian is dense,
        and ``result``, the solver's whole result.
    mesg : str
    ier : int
        From 1 to 4.

    Raises
    ------
    RuntimeError
        If the fit runs out of evaluations, is stopped, cannot meet its constraints, or cannot leave
        its start.

    Warns
    -----
    `scipy.optimize.OptimizeWarning`
        If the fit ends where no minimum could be confirmed, as at a jump or at the edge of the
        model's domain. SciPy returns such fits too.

    See Also
    --------
    confidence_interval, curve_fit_batch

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
    if method is None and "factor" in kwargs:  # someone who tunes MINPACK wants MINPACK
        method = "lm"
    method = check_method(method or "lmm-ip")
    items = as_items(constraints)
    n = count_parameters(f) if p0 is None else np.size(p0)
    if method in SCIPY_METHODS:
        bounds = merge_bounds(method, bounds, items, (n,))
        given = xdata, ydata, p0, sigma, absolute_sigma, check_finite, bounds, method, jac
        return from_users_line(
            SCIPYS["curve_fit"],
            f,
            *given,
            full_output=full_output,
            nan_policy=nan_policy,
            **kwargs,
        )

    limits = check_bounds(bounds, Layout((n,)))
    data = clean_data(xdata, ydata, sigma, check_finite, nan_policy)
    transposed = bool(kwargs.pop("col_deriv", False))
    keywords = solver_keywords(kwargs)
    problem = CurveProblem(f, jac, n, limits, items, method, keywords, absolute_sigma, transposed)
    model = CurveModel(f, jac, data, transposed)
    if full_output:
        model.copy_data()
    if problem.is_underdetermined(data):
        raise TypeError(
            f"The number of func parameters={n} is above the number of data points="
            f"{data.y.size}; without bounds or constraints they cannot be determined."
        )
    result = problem.fit(model, None if p0 is None else real_array(p0, "p0").ravel())
    if not result.success:
        _report_failure(result, message_of(result, keywords.get("max_nfev")))
    pcov = problem.covariance(result)
    if not full_output:
        return result.x, pcov
    ier = min(result.status, 4) if result.success else 2
    return result.x, pcov, information(result), result.message, ier


def _report_failure(result: OptimizeResult, message: str) -> None:
    """Warn of a fit that SciPy would return, for callers rely on that. Otherwise raise."""
    if cause_of(result) is Cause.EDGE:
        warn(f"The fit ends at the edge of the model's domain. {message}")
    elif cause_of(result).leaves_a_fit(has_moved=result.nit > 0):
        warn(f"The fit may not be at a minimum. {message}")
    else:
        raise RuntimeError(f"Optimal parameters not found: {message}")
