"""`leastsq`: MINPACK's interface to our solver."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack
from scipy.optimize import OptimizeResult

from .._api.arguments import Arguments
from .._api.function import UndefinedStart
from .._api.jacobian import as_matrix
from .._api.memo import cause_of
from .._api.solve import Solved, solve
from .._common import EPS, REAL, Array, all_finite, real_array, show, unmasked, warn
from .._engine import Cause, SmallBackend, Stop, inverse_at
from .._linalg.layout import Layout
from .._subproblem.bounds import NO_BOUNDS, check_bounds
from .._subproblem.translate import as_items
from .uncertainty.covariance import covariance_of_x

IMPROPER, EXHAUSTED, STUCK, FLAT = 0, 5, 6, 8  # the values of `ier` that tell of a failure
IER_OF_STATUS = {0: EXHAUSTED, 1: 4, 2: 1, 3: 2, 4: 3}


DEFAULT_FACTOR = 100.0  # MINPACK's, which stands for our own first radius


def leastsq(
    func: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    Dfun: Callable[..., Any] | None = None,
    full_output: bool = False,
    col_deriv: bool = False,
    ftol: float = 1.49012e-8,
    xtol: float = 1.49012e-8,
    gtol: float = 0.0,
    maxfev: int = 0,
    epsfcn: float | None = None,
    factor: float = DEFAULT_FACTOR,
    diag: ArrayLike | None = None,
    *,
    bounds: Any = NO_BOUNDS,
    constraints: Any = (),
) -> tuple[Any, ...]:
    """Minimise ``sum(func(x)**2)``, like `scipy.optimize.leastsq`, with constraints.

    Parameters
    ----------
    func : callable
        ``func(x, *args)`` returns the m residuals.
    x0 : array_like
        The start, which is flattened to n numbers.
    args : tuple or object
        Extra arguments of `func` and `Dfun`. Anything but a tuple is one argument.
    Dfun : callable, optional
        Returns the (m, n) Jacobian. Without it, differences are taken.
    full_output : bool, default False
        Also return ``cov_x``, ``infodict`` and ``mesg``.
    col_deriv : bool, default False
        Whether `Dfun` returns the transposed Jacobian.
    ftol, xtol, gtol : float
        As in `least_squares_constrained`. 0 switches a test off.
    maxfev : int
        The most calls of `func`, not counting difference probes. 0 means ``100 * (n + 1)``.
    epsfcn : float, optional
        The relative error of `func`. Its square root is the relative difference step.
    factor : float, default 100
        The first trust radius is proportional to it.
    diag : array_like, optional
        A positive scale for each variable: the reciprocal of its typical size.
    bounds, constraints
        As in `least_squares_constrained`.

    Returns
    -------
    x : ndarray
        The solution, or the best point of a run that failed.
    cov_x : ndarray or None
        The inverse of JᵀJ, on the directions that the equalities leave free. Multiply it by
        the variance of the residuals. It is None if J is singular or the run failed.
    infodict : dict
        ``nfev``, ``fvec``, ``fjac``, ``ipvt`` and ``qtf``, with ``njev`` if `Dfun` is given.
        ``result`` is the solver's whole result, if the run could start.
    mesg : str
        Why the run ended.
    ier : int
        A success is 1 (by `ftol`), 2 (`xtol`), 3 (both) or 4 (`gtol`). A failure is 5 (`maxfev` is
        reached), 6 (no progress is possible) or 8 (`func` responds to no variable). With
        `full_output`, an improper setting gives 0.

    Raises
    ------
    TypeError
        If m < n without bounds or constraints, or `Dfun` returns the wrong shape. Without
        `full_output`, also if a setting is improper.

    Warns
    -----
    RuntimeWarning
        If the run fails, unless `full_output` is given.

    See Also
    --------
    least_squares_constrained, patch_scipy

    Examples
    --------
    >>> from scipy_lmip import leastsq
    >>> x, ier = leastsq(lambda x: [x[0] - 1, x[0] + x[1] - 5], [0, 0], bounds=(0, 3))
    >>> x.round(6), ier in (1, 2, 3, 4)
    (array([1.5, 3. ]), True)
    """
    start, items = real_array(x0, "x0").ravel(), as_items(constraints)
    is_free = not (items or (bounds is not NO_BOUNDS and check_bounds(bounds, Layout(start.shape))))
    calls = _Calls(func, Dfun, args if isinstance(args, tuple) else (args,), col_deriv, is_free)
    try:
        keywords = _settings(start.size, ftol, xtol, gtol, maxfev, epsfcn, factor, diag)
    except TypeError as improper:
        if not full_output:
            raise
        return calls.without_a_run(start, str(improper), IMPROPER)
    try:
        if not all_finite(start):
            raise UndefinedStart(f"`x0` must be finite, got {show(x0)}.")
        jac = "2-point" if Dfun is None else calls.jacobian
        options = keywords.pop("options", None)
        solved = solve(Arguments(calls.residuals, start, jac, bounds, **keywords), items, options)
    except UndefinedStart as undefined:
        outputs = calls.without_a_run(start, str(undefined), STUCK)
    else:
        end = solved.end
        if end.stop.status > 0 and not full_output:
            return end.point.x.array(), _ier(end.stop)
        result, inverse, details = solved.result(), None, {}
        if full_output:
            inverse, details = _inverse(solved, result), information(result, Dfun is not None)
        message = message_of(result, keywords["max_nfev"])
        outputs = result["x"], inverse, details, message, _ier(end.stop)
    if full_output:
        return outputs
    x, *_, message, ier = outputs
    if ier >= EXHAUSTED:
        warn(message, RuntimeWarning)
    return x, ier


class _Calls:
    """The user's functions. Their shapes are refused with the exception that SciPy raises."""

    def __init__(self, func: Any, Dfun: Any, args: Any, transposed: bool, is_free: bool) -> None:
        for name, given in (("func", func), ("Dfun", func if Dfun is None else Dfun)):
            if not callable(given):
                raise TypeError(f"`{name}` must be callable, got {show(given)}.")
        self.func, self.Dfun, self.args = func, Dfun, args
        self.transposed, self.is_free = transposed, is_free
        self.first: Any = None  # the residuals at the start

    def residuals(self, x: Array) -> Any:
        values = self.func(x, *self.args)
        if self.first is None:
            self.first = np.array(unmasked(values), ndmin=1)
            if self.is_free and self.first.size < x.size:
                raise TypeError(
                    f"Improper input: func input vector length N={x.size} must not exceed func "
                    f"output vector length M={self.first.size}, unless there are constraints."
                )
        return values

    def jacobian(self, x: Array) -> Any:
        given = self.Dfun(x, *self.args)
        matrix, shape = as_matrix(given), (self.first.size, x.size)
        if 1 in shape and isinstance(matrix, np.ndarray) and matrix.size == shape[0] * shape[1]:
            return matrix.reshape(shape)
        expected = shape[::-1] if self.transposed else shape
        if matrix.shape != expected:
            raise TypeError(
                f"`Dfun` must return shape {expected} with col_deriv={bool(self.transposed)}, "
                f"got {np.shape(given)}."
            )
        return matrix.T if self.transposed else matrix

    def without_a_run(self, x0: Array, message: str, ier: int) -> tuple[Any, ...]:
        """The full output of a run that could not start."""
        if self.first is None:
            self.residuals(x0.copy())
        details = {
            "nfev": 1,
            "fvec": self.first,
            "fjac": np.full((x0.size, self.first.size), np.nan),
            "ipvt": np.arange(x0.size, dtype=np.int32),
            "qtf": np.full(x0.size, np.nan),
        }
        return x0, None, details | ({} if self.Dfun is None else {"njev": 0}), message, ier


def _settings(
    n: int, ftol: Any, xtol: Any, gtol: Any, maxfev: Any, epsfcn: Any, factor: Any, diag: Any
) -> dict[str, Any]:
    """The solver's keywords. A `TypeError` names a setting that is improper."""
    settings = dict(zip(TOLERANCES, map(as_number, (ftol, xtol, gtol))))
    for name, value in settings.items():
        if not (isinstance(value, REAL) and float(value) >= 0):
            raise TypeError(f"Improper input parameters: `{name}` must be >= 0, got {show(value)}.")
    if diag is not None:
        diag = real_array(diag, "diag").ravel()
        if diag.size != n or not ((diag > 0) & (diag < np.inf)).all():
            raise TypeError(
                f"Improper input parameters: `diag` must be {n} numbers above 0, got {show(diag)}."
            )
    settings.update(maxfev=maxfev if maxfev > 0 else 100 * (n + 1))
    return solver_keywords({**settings, "epsfcn": epsfcn, "factor": factor, "diag": diag})


def _ier(stop: Stop) -> int:
    if stop.cause is Cause.NO_RESPONSE:
        return FLAT
    if stop.cause is Cause.EXACT_ROOT:  # callers read 4 as "no effect"
        return 1
    return IER_OF_STATUS.get(stop.status, STUCK)


def _inverse(solved: Solved, result: OptimizeResult) -> Array | None:
    """`cov_x`, which is None wherever `covariance` would object."""
    if not (result["success"] and result["x"].size):
        return None
    if type(solved.objective.backend) is SmallBackend:
        small = inverse_at(solved.objective, solved.end, None)
        return small.times(1.0) if small.is_determined else None
    inverse = covariance_of_x(result, is_absolute=True, report=str)
    return inverse if all_finite(inverse) else None


# --- MINPACK's settings and outputs, as `leastsq` and `curve_fit` know them.

TOLERANCES = ("ftol", "xtol", "gtol")
WORK = 34  # numbers for each column, with which LAPACK factors in blocks


def as_number(value: Any) -> Any:
    """MINPACK takes an array of no dimensions for the number in it."""
    return value.item() if isinstance(value, np.ndarray) and not value.ndim else value


def solver_keywords(kwargs: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `least_squares_constrained`, with MINPACK's translated."""
    if not kwargs:
        return kwargs
    if "args" in kwargs:
        raise ValueError("`args` is not supported: `f` takes `xdata` and the parameters only.")
    kwargs = {name: as_number(value) for name, value in kwargs.items()}
    translations: dict[str, tuple[str, Callable[[Any], Any]]] = {
        "maxfev": (
            "max_nfev",
            lambda count: None if isinstance(count, REAL) and float(count) <= 0 else count,
        ),
        "epsfcn": ("diff_step", lambda noise: noise**0.5 if noise and noise > EPS else None),
        "diag": ("x_scale", lambda diag: None if diag is None else 1 / real_array(diag, "diag")),
    }
    for old, (new, convert) in translations.items():
        if old in kwargs:
            if new in kwargs:
                raise TypeError(f"Give `{old}` or `{new}`, not both.")
            kwargs[new] = convert(kwargs.pop(old))
    off = [k for k in TOLERANCES if isinstance(kwargs.get(k), REAL) and 0 <= kwargs[k] < EPS]
    kwargs.update(dict.fromkeys(off))  # MINPACK switches a test off by 0
    if len(off) == len(TOLERANCES):  # and then goes on for as long as rounding lets it
        kwargs.update(ftol=EPS, xtol=EPS)
    factor = kwargs.pop("factor", DEFAULT_FACTOR)
    if not (isinstance(factor, REAL) and 0 < float(factor) < np.inf):
        raise TypeError(f"Improper input parameters: `factor` must be above 0, got {show(factor)}.")
    if factor != DEFAULT_FACTOR:
        radius = float(factor) / DEFAULT_FACTOR
        kwargs["options"] = {"first_radius": radius, **(kwargs.get("options") or {})}
    return kwargs


def information(result: OptimizeResult, has_jacobian: bool) -> dict[str, Any]:
    """`infodict`. J[:, ipvt] = Q R, where R is the upper triangle of `fjac.T`."""
    found = {"nfev": result["nfev"], "fvec": result["fun"], "result": result}
    if has_jacobian:
        found["njev"] = result["njev"]
    if isinstance(jacobian := result["jac"], np.ndarray):
        found.update(zip(("fjac", "ipvt", "qtf"), _factors(jacobian, result["fun"])))
    return found


def _factors(jacobian: Array, residuals: Array) -> tuple[Array, Array, Array]:
    """By LAPACK itself, for `scipy.linalg.qr` takes as long as a small fit."""
    size = min(jacobian.shape)
    if not size:
        return jacobian.T, np.empty(0, np.int32), np.empty(0)
    packed, order, tau, *_ = lapack.dgeqp3(jacobian, WORK * (jacobian.shape[1] + 1))
    rotated = lapack.dormqr("L", "T", packed[:, :size], tau, residuals[:, None], 1)[0]
    for j in range(size):
        packed[j + 1 :, j] = 0.0
    return packed.T, order - 1, rotated[:size, 0]


def message_of(result: OptimizeResult, max_nfev: float | None) -> str:
    """The result's message. Callers match MINPACK's words for an exhausted budget."""
    if cause_of(result) not in (Cause.EVALUATIONS, Cause.UNFINISHED):
        return result.message
    limit = max_nfev or result.nfev
    return f"Number of calls to function has reached maxfev = {limit:.0f}. {result.message}"
