"""The front door: signature and docstring, and the dispatch to our methods or to SciPy's."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult, curve_fit, least_squares, leastsq

from .._common import EPS, Array, show
from .._subproblem.bounds import NO_BOUNDS
from .._subproblem.translate import as_items
from . import arguments as check
from .guide import Guide
from .memo import remember
from .search import check_search, local_fit, searched
from .solve import solve
from .sparsity import is_auto


def least_squares_constrained(
    fun: Callable[..., Any],
    x0: ArrayLike,
    jac: str | Callable[..., Any] = "2-point",
    bounds: Any = NO_BOUNDS,
    method: str = "lmm-ip",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: ArrayLike | str | None = None,
    loss: str | Callable[[Array], Any] = "linear",
    f_scale: float = 1.0,
    diff_step: ArrayLike | None = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Iterable[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    *,
    constraints: Any = (),
    options: Mapping[str, Any] | None = None,
    search: bool = False,
) -> OptimizeResult:
    """Minimise ``0.5 * sum(rho(fun(x)**2))`` subject to bounds and constraints.

    The arguments before `constraints` are those of `scipy.optimize.least_squares`.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args, **kwargs)`` returns the m real residuals.
    x0 : array_like
        The start: a number or a vector, or a matrix when the constraints describe a set of
        matrices (complex for Hermitian ones). An infeasible start is projected.
    jac : {'2-point', '3-point', 'cs'} or callable
        A difference scheme, or a function with the arguments of `fun` that returns the
        (m, x0.size) Jacobian as an array, a sparse array or a `LinearOperator`.
    bounds : (lower, upper) or `scipy.optimize.Bounds`
        Numbers or arrays. Equal bounds fix a variable.
    method : {'lmm-ip', 'g-lmm-ip', 'lmm-ip-local', 'trf', 'dogbox', 'lm'}
        'lmm-ip' suits any problem. The next two are the paper's methods as printed, for equations
        that have a solution. The last three are handed to SciPy and take only bounds.
    ftol, xtol, gtol : float or None
        Relative tolerances on the change of the cost, on the change of each variable, and on the
        cosine between the residuals and the Jacobian's columns. None switches a test off.
    x_scale : array_like, 'jac' or None
        The typical size of each variable. By default, or given one number for all, 'lmm-ip' scales
        by the Jacobian's columns. The printed methods do not scale by default.
    loss : {'linear', 'soft_l1', 'huber', 'cauchy', 'arctan'} or callable
        The function rho. A callable maps z to the rows rho(z), rho'(z) and rho''(z).
    f_scale : float
        The residual at which a robust loss begins to treat a point as an outlier.
    diff_step : array_like or None
        The relative difference step. By default it adapts to the function.
    tr_solver : {None, 'exact', 'lsmr'}
        Force factorisations or LSMR. By default the Jacobian's structure decides.
    tr_options : dict or None
        Keywords of `scipy.sparse.linalg.lsmr`, and 'regularize'.
    jac_sparsity : array_like, sparse array, 'auto' or None
        Where a difference Jacobian may be nonzero, so that columns can be probed together. 'auto'
        finds that out from `fun`, and checks it before any success.
    max_nfev : int or None
        The most calls of `fun`, in all attempts and checks together, not counting difference
        probes. The default is ``100 * x0.size``, and five times that with nonlinear constraints.
    verbose : {0, 1, 2}
        Print nothing, a final report, or also each iteration.
    args, kwargs : tuple, dict
        Extra arguments of `fun` and `jac`.
    callback : callable or None
        ``callback(x)`` or ``callback(intermediate_result)``, called after each iteration. It may
        raise `StopIteration`.
    workers : int, map-like callable or executor, or None
        Runs the difference probes of `fun` in parallel. -1 means all cores.
    constraints : item or sequence of items
        `Bounds`, `LinearConstraint`, `NonlinearConstraint` and the dicts of
        `scipy.optimize.minimize`; the sets of this package; a function that projects onto a
        set; an object that follows `Projector`, `InexactProjector` or `LinearMinimizer`; or a
        `Block` of any of these. All of them must hold.
    options : dict or None
        fatol
            Stop with success once ``norm(fun(x)) <= fatol``.
        maxiter
            The most iterations.
        theta
            How inexact projections may be: a number in [0, 1), or a function of the iteration.
            0 asks for exact ones. The default is 0.1 for 'lmm-ip' and 0 for the printed methods.
        max_dense_bytes
            A larger dense array is refused with a `MemoryError`. The default is 16 GiB.
        first_radius
            'lmm-ip': the first trust radius, as a multiple of the usual one. The default is 1.
        mu
            Printed methods: the damping ``mu(k, norm_of_residuals)``, by default the squared norm.
        memory, eta1, eta2, eta3, gamma, beta
            'g-lmm-ip': the paper's parameters, by default 1, 1e-4, 1e-2, 1e10, 1e-3 and 0.5.
    search : bool, default False
        Whether a seeded search for the best minimum follows the local fit. It needs no bounds.

    Returns
    -------
    result : `scipy.optimize.OptimizeResult`
        SciPy's fields ``x``, ``cost``, ``fun``, ``jac``, ``grad``, ``optimality``,
        ``active_mask``, ``nfev``, ``njev``, ``status``, ``message`` and ``success``, and:

        nit, nproj
            The numbers of iterations and of projections.
        maxcv
            The largest violation of a constraint.
        active_rows, multipliers
            Lists in the order of `constraints`: for a linear or nonlinear constraint an array with
            an entry for each row, and otherwise None.
        bound_multipliers
            Like ``multipliers``, negative at a lower limit and positive at an upper one.
        active_normals, jac_error
            The gradients of the active constraints other than bounds, or None if they are not
            known; and the relative error to expect of ``jac``.
        other_minima
            After a search: those within the 95 % limit, each with its ``x`` and ``cost``.

        Besides SciPy's values, ``status`` is 5 if `fatol` was met, and -3 if no progress is
        possible at a point that is not a solution. A run that fails returns its best point.

    Raises
    ------
    ValueError
        If an argument is invalid, or no point meets the convex constraints.

    See Also
    --------
    curve_fit, confidence_interval, covariance

    Examples
    --------
    Rosenbrock's residuals, with ``x[0] + x[1] <= 1``:

    >>> from scipy.optimize import LinearConstraint
    >>> from scipy_lmip import least_squares_constrained
    >>> def residuals(x):
    ...     return [10 * (x[1] - x[0] ** 2), 1 - x[0]]
    >>> cap = LinearConstraint([1, 1], ub=1)
    >>> fit = least_squares_constrained(residuals, [0, 0], constraints=cap)
    >>> fit.success, fit.x.round(4), fit.active_rows
    (True, array([0.6188, 0.3812]), [array([ True])])
    """
    method, items = check.check_method(method), as_items(constraints)
    call = check.Arguments(
        fun, x0, jac, bounds, method, ftol, xtol, gtol, x_scale, loss, f_scale, diff_step,
        tr_solver, tr_options, jac_sparsity, max_nfev, verbose, args, kwargs, callback, workers,
    )  # fmt: skip
    check_search(search, method)
    if method in check.SCIPY_METHODS:
        check.check_options(method, options)
        return remember(call_scipy(call._asdict(), items), call, items, {})

    def fit(call: check.Arguments) -> OptimizeResult:
        return solve(call, items, options).result()

    if search:
        return searched((call, items, options), fit, local_fit(partial(fit, call)), Guide())
    return fit(call)


# --- Handing a call to SciPy's own methods.

# SciPy's own three, which `patch_scipy` leaves in place here
SCIPYS = {"least_squares": least_squares, "leastsq": leastsq, "curve_fit": curve_fit}
JACOBIAN_DIGITS = {"2-point": 1 / 2, "3-point": 2 / 3}  # as fractions of all, for its differences


def merge_bounds(method: str, bounds: Any, items: list[Any], shape: tuple[int, ...]) -> Any:
    """`bounds` with the `Bounds` among the items. Any other item is beyond SciPy's methods."""
    for item in items:
        if not isinstance(item, Bounds):
            raise ValueError(
                f"method={method!r} is SciPy's and takes only bounds, but `constraints` holds "
                f"{show(item)}. Use method='lmm-ip'."
            )
        lb, ub = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else bounds
        lb, ub = np.maximum(lb, item.lb), np.minimum(ub, item.ub)
        bounds = np.broadcast_to(lb, shape), np.broadcast_to(ub, shape)
    return bounds


def call_scipy(arguments: dict[str, Any], items: list[Any]) -> OptimizeResult:
    """SciPy's result, with those of our fields that can be told from it."""
    method = arguments["method"]
    if is_auto(arguments["jac_sparsity"]):
        raise ValueError(f"jac_sparsity='auto' needs one of our methods, got method={method!r}.")
    shape = np.shape(arguments["x0"]) or (1,)
    arguments["bounds"] = merge_bounds(method, arguments["bounds"], items, shape)
    # Leave out what was not given: older releases have other defaults, and fewer arguments.
    optional = ("x_scale", "tr_options", "kwargs", "callback", "workers")
    given = {k: v for k, v in arguments.items() if v is not None or k not in optional}
    for name in given.keys() - inspect.signature(least_squares).parameters.keys():
        raise TypeError(f"`{name}` needs SciPy 1.16 under method={method!r}; or use 'lmm-ip'.")
    result = least_squares(**given)
    result.update(
        nit=None,
        nproj=0,
        jac_error=EPS ** JACOBIAN_DIGITS.get(str(arguments["jac"]), 1.0),
        maxcv=0.0,
        bound_multipliers=-result.grad * (result.active_mask != 0),
        active_rows=[None] * len(items),
        multipliers=[None] * len(items),
    )
    return result
