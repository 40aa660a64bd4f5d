"""Checks of the plain arguments, and the settings that they become."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator, lsmr

from .._calls import UserCall
from .._common import (
    EPS,
    REAL,
    Array,
    Matrix,
    all_finite,
    all_nonzero,
    is_vector,
    real_array,
    show,
    warn,
)
from .._engine import LOSSES, Loss
from .._linalg import LinearAlgebra
from .._linalg.layout import Layout
from .._methods.problem import Settings, Tolerances
from .._subproblem.bounds import (
    NO_BOUNDS,
    per_variable,
)

OUR_METHODS = ("lmm-ip", "g-lmm-ip", "lmm-ip-local")
SCIPY_METHODS = ("trf", "dogbox", "lm")
BUDGET = 100  # the default `max_nfev`, for each variable
DEFAULT_THETA = 0.1  # a step then has 1 - theta² = 99 % of the predicted reduction

_COMMON = ("fatol", "maxiter", "theta", "max_dense_bytes")
_SEARCH = ("memory", "eta1", "eta2", "eta3", "gamma", "beta")
KNOWN_OPTIONS = {
    "lmm-ip": (*_COMMON, "first_radius"),
    "lmm-ip-local": (*_COMMON, "mu"),
    "g-lmm-ip": (*_COMMON, "mu", *_SEARCH),
}
_Rule = tuple[str, Callable[[Any], bool]]
_NOT_NEGATIVE: _Rule = ("a number >= 0", lambda v: v >= 0)
_POSITIVE: _Rule = ("a number > 0", lambda v: v > 0)
_COUNT: _Rule = ("an integer >= 0", lambda v: 0 <= v < np.inf and v == int(v))
_FRACTION: _Rule = ("a number in (0, 1)", lambda v: 0 < v < 1)
_THETA: _Rule = ("a number in [0, 1)", lambda v: 0 <= v < 1)
_RULES = {
    **dict.fromkeys(("fatol", "eta1", "eta2"), _NOT_NEGATIVE),
    **dict.fromkeys(("max_dense_bytes", "first_radius", "eta3"), _POSITIVE),
    **dict.fromkeys(("maxiter", "memory"), _COUNT),
    **dict.fromkeys(("gamma", "beta"), _FRACTION),
    "theta": _THETA,
}


class Arguments(NamedTuple):
    """The arguments of `scipy.optimize.least_squares`, as the user gave them."""

    fun: Any
    x0: Any
    jac: Any = "2-point"
    bounds: Any = NO_BOUNDS
    method: Any = "lmm-ip"
    ftol: Any = 1e-8
    xtol: Any = 1e-8
    gtol: Any = 1e-8
    x_scale: Any = None
    loss: Any = "linear"
    f_scale: Any = 1.0
    diff_step: Any = None
    tr_solver: Any = None
    tr_options: Any = None
    jac_sparsity: Any = None
    max_nfev: Any = None
    verbose: Any = 0
    args: Any = ()
    kwargs: Any = None
    callback: Any = None
    workers: Any = None


def _checked_option(name: str, rule: _Rule, function: Any, *arguments: float) -> float:
    """The value of an option that is a function."""
    call = f"options[{name!r}]({', '.join(f'{each:.6g}' for each in arguments)})"
    return _number(function(*arguments), call, rule)


def _number(value: Any, name: str, rule: _Rule) -> float:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if not isinstance(value, REAL):
        raise TypeError(f"`{name}` must be {rule[0]}, got {show(value)}.")
    if not rule[1](value):
        raise ValueError(f"`{name}` must be {rule[0]}, got {show(value)}.")
    return float(value)


def check_method(method: Any) -> str:
    name = method.lower() if isinstance(method, str) else None
    if name is None or name not in OUR_METHODS + SCIPY_METHODS:
        raise ValueError(f"`method` must be one of {OUR_METHODS + SCIPY_METHODS}, got {method!r}.")
    return name


def check_options(method: str, options: Any) -> dict[str, Any]:
    """The options with their values checked. A value of None stands for the default."""
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise TypeError(f"`options` must be a dict, got {show(options)}.")
    known = KNOWN_OPTIONS.get(method, ())
    checked = {}
    for key, value in options.items():
        if key not in known:
            raise TypeError(
                f"`options` has the unknown key {key!r}. "
                f"method={method!r} knows {', '.join(known) or 'none'}."
            )
        if value is None:
            continue
        if key == "mu" and not callable(value):
            raise TypeError(f"`options['mu']` must be a function of k and ‖F‖, got {show(value)}.")
        function = key in ("mu", "theta") and callable(value)
        checked[key] = value if function else _number(value, f"options[{key!r}]", _RULES[key])
    return checked


def check_settings(call: Arguments, options: Any, x: Layout) -> Settings:
    """Check the tolerances, the budget and the scale, and join them with the checked options."""
    method, max_nfev, x_scale = call.method, call.max_nfev, call.x_scale
    tolerances = {"ftol": call.ftol, "xtol": call.xtol, "gtol": call.gtol}
    values = list(map(_tolerance, tolerances.values(), tolerances))
    if max(values) < EPS:
        raise ValueError(
            f"At least one of `ftol`, `xtol` and `gtol` must be above {EPS:.2e}, got {tolerances}."
        )
    budget = BUDGET * x.entries if max_nfev is None else _number(max_nfev, "max_nfev", _POSITIVE)
    chosen: dict[str, Any] = {"theta": DEFAULT_THETA if method == "lmm-ip" else 0.0}
    chosen.update(options)
    chosen.pop("max_dense_bytes", None)
    for name, rule in (("theta", _THETA), ("mu", _NOT_NEGATIVE)) if options else ():
        if callable(chosen.get(name)):
            chosen[name] = partial(_checked_option, name, rule, chosen[name])
    limits = Tolerances(values[0], values[1], values[2], chosen.pop("fatol", None))
    settings = Settings(limits, budget, _x_scale(x_scale, x), **chosen)
    if method == "lmm-ip" and isinstance(settings.x_scale, np.ndarray) and np.size(x_scale) == 1:
        settings.x_scale = None  # the trust region takes only proportions, and a number has none
    if not settings.eta2 < settings.eta3:
        raise ValueError(
            f"`options['eta2']` must be below eta3, got {settings.eta2} and {settings.eta3}."
        )
    return settings


def _tolerance(value: Any, name: str) -> float:
    if value is None:
        return 0.0
    if type(value) is not float:
        value = _number(value, name, ("a number or None", lambda v: True))
    if not value >= EPS:
        warn(f"`{name}`={value} is below {EPS:.2e}, so its test is off.", UserWarning)
        return 0.0
    return value


def _x_scale(x_scale: Any, layout: Layout) -> Array | str | None:
    if x_scale is None or (isinstance(x_scale, str) and x_scale == "jac"):
        return x_scale
    expected = f"`x_scale` must be None, 'jac' or positive numbers, got {show(x_scale)}."
    if isinstance(x_scale, str):
        raise ValueError(expected)
    scale = per_variable(x_scale, "x_scale", layout)
    if not (np.isfinite(scale) & (scale > 0)).all():
        raise ValueError(expected)
    return layout.symmetrize(scale) if not layout.is_complex else scale


def check_start(x0: Any) -> Array:
    """x0 as a new array of at least one dimension."""
    if is_vector(x0) and x0.size and all_finite(x0):
        return x0.copy()
    is_complex = np.iscomplexobj(x0) if isinstance(x0, np.ndarray) else _holds_complex(x0)
    start = np.array(x0, dtype=complex, order="C") if is_complex else real_array(x0, "x0")
    if not all_nonzero(np.isfinite(start).ravel()):
        place = np.flatnonzero(~np.isfinite(start))[0]
        raise ValueError(f"`x0` must be finite, got {start.flat[place]} at position {place}.")
    return start if start.ndim else start.reshape(1)


def _holds_complex(value: Any) -> bool:
    try:
        return np.iscomplexobj(value)
    except ValueError:  # ragged; `real_array` has the message
        return False


def check_linear_algebra(tr_solver: Any, tr_options: Any) -> LinearAlgebra:
    if tr_solver not in (None, "exact", "lsmr"):
        raise ValueError(f"`tr_solver` must be None, 'exact' or 'lsmr', got {show(tr_solver)}.")
    if tr_options is not None and not isinstance(tr_options, Mapping):
        raise TypeError(f"`tr_options` must be a dict, got {show(tr_options)}.")
    return LinearAlgebra(tr_solver, dict(tr_options or {}))


def match_solver(algebra: LinearAlgebra, settings: Settings, matrix: Matrix) -> None:
    """Settle the linear solver, now that the Jacobian is known."""
    is_operator = isinstance(matrix, LinearOperator)
    if is_operator and algebra.tr_solver == "exact":
        raise ValueError("tr_solver='exact' needs a matrix, but `jac` returned a LinearOperator.")
    if is_operator and isinstance(settings.x_scale, str):
        raise ValueError("x_scale='jac' needs a matrix, but `jac` returned a LinearOperator.")
    if not algebra.lsmr_options:
        return
    if algebra.tr_solver is None and (is_operator or issparse(matrix)):
        algebra.tr_solver = "lsmr"
    if algebra.tr_solver != "lsmr":
        message = "`tr_options` has no effect on a direct solver; pass tr_solver='lsmr' to use it."
        return warn(message)
    known = ["regularize", *list(inspect.signature(lsmr).parameters)[2:]]
    for key in algebra.lsmr_options.keys() - set(known):
        raise TypeError(f"`tr_options` has the unknown key {key!r}. Known: {', '.join(known)}.")


def check_loss(loss: Any, f_scale: Any, errors: dict[str, Any]) -> Loss | None:
    """The loss, or None for plain least squares."""
    if callable(loss):
        rho: Any = partial(_checked, UserCall(loss, errors))
    elif loss == "linear":
        return None
    elif loss in LOSSES:
        rho = LOSSES.index(loss)
    else:
        raise ValueError(f"`loss` must be callable or in {['linear', *LOSSES]}, got {show(loss)}.")
    scale = real_array(f_scale, "f_scale")
    if scale.size != 1 or not 0 < abs(scale.item()) < np.inf:
        raise ValueError(f"`f_scale` must be a positive number, got {show(f_scale)}.")
    return Loss(rho, abs(scale.item()))


def _checked(rho: Callable[[Array], Any], z: Array) -> Array:
    values = real_array(rho(z), "loss(z)")
    if values.shape != (3, z.size):
        raise ValueError(f"`loss` must return shape {(3, z.size)}, got {values.shape}.")
    return values
