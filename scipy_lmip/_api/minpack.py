"""MINPACK's settings and outputs, as `leastsq` and `curve_fit` know them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import OptimizeResult

from .._common import EPS, REAL, Array, real_array, show
from .._engine import Cause
from .memo import cause_of

DEFAULT_FACTOR = 100.0  # MINPACK's, which stands for our own first radius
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
