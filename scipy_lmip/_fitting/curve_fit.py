"""`curve_fit`: data, weights and a model in, parameters and their covariance out."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._api.delegate import SCIPYS, merge_bounds
from .._api.memo import attach, cause_of, note
from .._api.minpack import information, message_of, solver_keywords
from .._api.solve import Solved
from .._common import Array, real_array, warn
from .._engine import Cause
from .._problem.arguments import SCIPY_METHODS, check_method
from .._problem.bounds import NO_BOUNDS, check_bounds
from .._problem.layout import Layout
from .._region.translate import as_items
from .data import clean_data, has_masks
from .direct import fit_directly
from .measured.curve import Curve
from .measured.given import read_given
from .measured.names import count_parameters, parameter_names
from .measured.units import first_quantity, unit_of
from .single import CurveProblem
from .start import default_start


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
        The start. By default it is 1 for each parameter of `f`, or a point inside `bounds`;
        if the fit from there is poor, a seeded search for a better start follows. A dict maps
        the names in the signature of `f` to values, and may leave some out. Without a sequence, an
        argument whose default is no number, such as ``log=False``, is no parameter.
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
    is_usual = method is jac is nan_policy is sigma_x is None and type(constraints) is tuple
    if is_usual and not (kwargs or constraints or full_output):
        found = fit_directly(f, xdata, ydata, p0, sigma, absolute_sigma, bounds)
        if found and isinstance(found[1], Solved):
            return _conclude(found[0], found[1].result())
        if found:
            return found
    if method is None and "factor" in kwargs:  # someone who tunes MINPACK wants MINPACK
        method = "lm"
    is_like_lm, method = method in (None, "lm"), check_method(method or "lmm-ip")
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
    problem = CurveProblem(f, jac, n, limits, items, method, keywords, absolute_sigma, transposed)
    curve = Curve(f, jac, data, are_counts)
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
