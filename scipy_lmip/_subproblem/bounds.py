"""Checks of `bounds`, with advice on the usual mistakes."""

from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from .._common import EPS, FEW, Array, all_nonzero, is_vector, real_array, show, warn
from .._linalg.layout import Layout

NO_BOUNDS = (-np.inf, np.inf)


def per_variable(value: Any, name: str, layout: Layout, imaginary: float | None = None) -> Array:
    """A number, or one for each entry of x0, as a flat vector.

    An imaginary part takes the value `imaginary`, or else that of its real part.
    """
    if layout.is_plain and is_vector(value) and value.size == layout.size:
        return value.copy()
    array = real_array(value, name)
    if array.ndim and array.shape not in (layout.shape, (layout.entries,)):
        raise ValueError(
            f"`{name}` must be a number or have the shape {layout.shape} of `x0`, "
            f"got shape {array.shape}."
        )
    flat = array.ravel() if array.ndim else np.full(layout.entries, array)
    if layout.is_complex:
        flat = np.repeat(flat, 2)
        if imaginary is not None:
            flat[1::2] = imaginary
    return flat


def check_bounds(bounds: Any, layout: Layout, name: str = "bounds") -> tuple[Array, Array] | None:
    """Flat lower and upper bounds, or None if all are infinite."""
    if bounds is NO_BOUNDS:
        return None
    lb, ub = bound_pair(bounds)
    if type(lb) is float and type(ub) is float and lb == -np.inf and ub == np.inf:
        return None
    lb, ub = per_variable(lb, name, layout, -np.inf), per_variable(ub, name, layout, np.inf)
    if lb.size <= FEW:  # the usual case, on plain floats
        pairs = list(zip(lb.tolist(), ub.tolist()))
        if all(low < high for low, high in pairs):
            return None if pairs.count(NO_BOUNDS) == len(pairs) else (lb, ub)
    wrong = ~(lb <= ub) | (lb == np.inf) | (ub == -np.inf)
    if wrong.any():
        j = int(wrong.argmax())
        if np.isnan(lb[j]) or np.isnan(ub[j]):
            raise ValueError(
                f"`{name}` holds NaN or None at position {j}; use np.inf for no bound."
            )
        hint = f" {_PAIRS}" if lb.size == 2 and not isinstance(bounds, Bounds) else ""
        raise ValueError(
            f"`{name}` leave the feasible set empty: each lower bound must be at most its upper "
            f"bound, got {lb[j]} and {ub[j]} at position {j}.{hint}"
        )
    return (lb, ub) if np.isfinite(lb).any() or np.isfinite(ub).any() else None


def warn_if_outside(x0: Array, limits: tuple[Array, Array] | None) -> None:
    """SciPy refuses such a start, and it often means that `bounds` is not what was intended."""
    if limits is None or all_nonzero((limits[0] <= x0) & (x0 <= limits[1])):
        return
    outside = abs(x0 - np.clip(x0, *limits))
    width = np.nan_to_num(limits[1] - limits[0], posinf=abs(x0).max())
    if (far := outside > 8 * EPS * np.maximum(abs(x0), width)).any():
        j = int(far.argmax())
        message = (
            f"`x0` is outside `bounds`: {x0[j]} at position {j} is not in [{limits[0][j]}, "
            f"{limits[1][j]}]. The run starts from the nearest feasible point."
        )
        warn(message)


_PAIRS = (
    "`bounds` is (lower, upper), not the (lo, hi) pairs of `minimize`; "
    "convert pairs with `np.transpose(pairs)`, and write np.inf for None."
)


def bound_pair(bounds: Any) -> tuple[Any, Any]:
    """The two sides of `bounds`, as they were given."""
    if isinstance(bounds, Bounds):
        lb, ub = map(np.asarray, (bounds.lb, bounds.ub))
        return lb.reshape(()) if lb.size == 1 else lb, ub.reshape(()) if ub.size == 1 else ub
    if (
        type(bounds) is tuple
        and len(bounds) == 2
        and {*map(type, bounds)} <= {np.ndarray, float, int}
    ):
        return bounds
    misplaced = "`bounds` got {}; pass constraints and sets as `constraints=`."
    if isinstance(bounds, dict):
        raise ValueError(misplaced.format(show(bounds)))
    if _is_constraint(bounds):
        raise TypeError(misplaced.format(show(bounds)))
    if not hasattr(bounds, "__len__"):
        raise TypeError(f"`bounds` must be (lower, upper) or a Bounds, got {show(bounds)}.")
    if isinstance(bounds, list | tuple) and any(map(_is_constraint, bounds)):
        raise (TypeError if len(bounds) == 2 else ValueError)(misplaced.format(show(bounds)))
    if len(bounds) != 2:
        raise ValueError(f"`bounds` must have 2 elements, got {len(bounds)}. {_PAIRS}")
    lb, ub = bounds
    if any(isinstance(side, list | tuple) and any(b is None for b in side) for side in (lb, ub)):
        raise ValueError(f"`bounds` holds None, got {show(bounds)}. {_PAIRS}")
    return lb, ub


def _is_constraint(item: Any) -> bool:
    if type(item) is float:
        return False
    kinds = (LinearConstraint, NonlinearConstraint, Bounds, dict)
    methods = ("project", "project_inexact", "linear_minimizer", "indices")
    return isinstance(item, kinds) or callable(item) or any(hasattr(item, m) for m in methods)
