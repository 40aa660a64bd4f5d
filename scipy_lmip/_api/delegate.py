"""Handing a call to SciPy's own methods."""

import inspect
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, curve_fit, least_squares, leastsq

from .._common import EPS, show

# SciPy's own three, which `patch_scipy` leaves in place here
SCIPYS = {"least_squares": least_squares, "leastsq": leastsq, "curve_fit": curve_fit}
JACOBIAN_DIGITS = {"2-point": 1 / 2, "3-point": 2 / 3}  # as shares of all, for its differences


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
