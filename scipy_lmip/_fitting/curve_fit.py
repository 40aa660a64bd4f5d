"""`curve_fit`: data, weights and a model in, parameters and their covariance out."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._api.arguments import SCIPY_METHODS, check_method
from .._api.least_squares import SCIPYS, merge_bounds
from .._api.search import check_search
from .._common import real_array
from .._linalg.layout import Layout
from .._subproblem.bounds import NO_BOUNDS, check_bounds
from .._subproblem.translate import as_items
from .data import clean_data, has_masks
from .direct import fit_directly
from .fit import Fit
from .leastsq import information, solver_keywords
from .measured import MeasuredCurve
from .names import Given, read_given
from .priors import read_priors
from .signature import count_parameters, parameter_names
from .single import CurveProblem
from .start import default_start
from .ties import read_ties

UNREPEATED = ("callback", "verbose", "factor")  # keywords that serve only the way to a minimum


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
    tie: Mapping[str, Callable[..., Any]] | None = None,
    priors: Mapping[str, tuple[float, float]] | None = None,
    **kwargs: Any,
) -> Fit:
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
        A dict maps the names in the signature of `f` to values, and may leave some out. Its other
        keys name the parameters behind ``*p`` or ``**p``. Without a sequence, an argument whose
        default is no number, such as ``log=False``, is no parameter.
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
    tie : dict, optional
        Maps a parameter's name to a function of others by their names, as in
        ``{"b": lambda a: 2 * a}``. It keeps its place in `popt` and `pcov`, and its bounds hold.
    priors : dict, optional
        Maps a parameter's name to ``(mean, standard deviation)``, which counts as one more
        observation. It needs ``absolute_sigma=True`` or counts.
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

    Notes
    -----
    The tuple also has the attributes ``params`` and ``stderr``, which are dicts by name, and
    ``result``. `summary`, `confidence_interval`, `predict` and `compare` take it as it is.

    Raises
    ------
    ValueError
        If an argument is invalid, as a misspelt name, a cycle of ties, a negative count or a wrong
        unit is.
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
    summary, confidence_interval, predict, compare, curve_fit_batch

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
    is_usual = method is jac is nan_policy is sigma_x is search is tie is priors is None
    is_usual &= type(constraints) is tuple and not (kwargs or constraints or full_output)
    if is_usual and (fit := fit_directly(f, xdata, ydata, p0, sigma, absolute_sigma, bounds)):
        return fit
    if method is None and "factor" in kwargs:  # someone who tunes MINPACK wants MINPACK
        method = "lm"
    is_like_lm, method = method in (None, "lm"), check_method(method or "lmm-ip")
    check_search(search, method)
    given = read_given(f, jac, (xdata, ydata, sigma, sigma_x), p0, bounds, tie, priors)
    n = count_parameters(given.named) if given.p0 is None else np.size(given.p0)
    is_absolute, items = absolute_sigma or given.are_counts, as_items(constraints)
    call = Call(given, n, items, method, kwargs, is_absolute, (check_finite, nan_policy))
    if method in SCIPY_METHODS and tie:
        raise ValueError(f"`tie` needs one of our methods, got {method!r}. Leave `method` out.")
    if method in SCIPY_METHODS and not (priors or _is_beyond_scipy(given)):
        return call.by_scipy(full_output)

    (problem, curve), ties = call.set_up(search), None
    p0 = None if given.p0 is None else real_array(given.p0, "p0").ravel()
    if tie or priors:
        names, loss = parameter_names(given.named, n), kwargs.get("loss", "linear")
        problem = problem._replace(priors=read_priors(priors, names, is_absolute, loss))
        if ties := read_ties(tie, names):
            sides = problem.limits or (np.full(n, -np.inf), np.full(n, np.inf))
            problem, p0, sides = ties.impose(problem, p0, sides, ties.are_among(problem.priors))
            problem = problem._replace(limits=sides if np.isfinite(sides).any() else None)
            curve = curve._replace(f=problem.f)
    model = curve.model(problem.transposed)
    if is_like_lm and problem.is_underdetermined(curve.data):
        raise TypeError(
            f"The number of func parameters={n} is above the number of data points="
            f"{curve.data.y.size}; without bounds or constraints they cannot be determined."
        )
    ended = problem.run(model, p0)
    pcov = None if ties else ended.small_covariance(is_absolute)

    def make_result() -> OptimizeResult:
        return curve.described(ended.result(), given.named, is_absolute, problem.priors)

    if pcov is not None and not (full_output or ended.is_watched):
        return Fit.of((ended.x.copy(), pcov), given.named, make_result)
    result = make_result()
    if ties:
        ties.complete(result, lambda: problem.covariance(result, str).diagonal() ** 0.5)
    entries: tuple[Any, ...] = problem.conclude(result) if pcov is None else (result.x.copy(), pcov)
    if full_output:
        ier = min(result.status, 4) if result.success else 2
        entries += information(result, callable(jac)), result.message, ier
    return Fit.of(entries, given.named, lambda: result)


def _is_beyond_scipy(given: Given) -> bool:
    is_measured = given.are_counts or given.sigma_x is not None or np.iscomplexobj(given.ydata)
    return is_measured or has_masks(given.xdata, given.ydata, given.sigma)


class Call(NamedTuple):
    """One of `curve_fit`. `policies` are `check_finite` and `nan_policy`."""

    given: Given
    n: int
    items: list[Any]
    method: str
    kwargs: dict[str, Any]
    is_absolute: bool
    policies: tuple[Any, Any]

    def set_up(self, search: bool | None) -> tuple[CurveProblem, MeasuredCurve]:
        given, n, items, method, kwargs, is_absolute, policies = self
        limits = check_bounds(given.bounds, Layout((n,)))
        transposed = bool(kwargs.pop("col_deriv", False))
        data = clean_data(given.xdata, given.ydata, given.sigma, *policies, given.sigma_x)
        settings = method, solver_keywords(kwargs), is_absolute, transposed, search
        return (
            CurveProblem(given.f, given.jac, n, limits, items, *settings),
            MeasuredCurve(given.f, given.jac, data.copied(), given.are_counts, given.units),
        )

    def by_scipy(self, full_output: bool) -> Fit:
        """SciPy keeps its result to itself. So if that is wanted, the fit goes on from its end."""
        given, n, items, method, kwargs, is_absolute, (check_finite, nan_policy) = self
        p0 = given.p0
        if p0 is None and given.f is not given.unwrapped:  # SciPy would count our wrapper's
            p0 = default_start(n, check_bounds(given.bounds, Layout((n,))))
        bounds = merge_bounds(method, given.bounds, items, (n,))
        data = given.xdata, given.ydata, p0, given.sigma, is_absolute, check_finite, bounds
        keywords = {"full_output": full_output, "nan_policy": nan_policy, **kwargs}
        entries = SCIPYS["curve_fit"](given.f, *data, method, given.jac, **keywords)
        x, y, sigma = (
            copy(v) if isinstance(v, (np.ndarray, list)) else v for v in (*data[:2], given.sigma)
        )
        own = given._replace(xdata=x, ydata=y, sigma=sigma, p0=entries[0].copy())
        return Fit.of(entries, given.named, partial(self._result_from, own), is_deferred=True)

    def _result_from(self, given: Given) -> OptimizeResult:
        repeated = {name: value for name, value in self.kwargs.items() if name not in UNREPEATED}
        problem, curve = self._replace(given=given, kwargs=repeated).set_up(False)
        result = problem.fit(curve.model(problem.transposed), given.p0)
        return curve.described(result, given.named, self.is_absolute)
