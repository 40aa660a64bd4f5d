"""Lists of curves of unequal length, brought to the length of the longest."""

from typing import Any

import numpy as np

from ..._calls import or_none
from ..._common import Array, show, split_mask, unmasked
from ..._memory import check_dense_size
from ..labels import in_order_of_data
from ..units import converted, first_quantity, quantity_like, unit_of


def lengths_of(ydata: Any) -> Array | None:
    """None unless it is such a list."""
    if not isinstance(ydata, list | tuple):
        return None
    lengths = [or_none(len, curve) for curve in ydata]
    return None if None in lengths or len({*lengths}) < 2 else np.array(lengths)


def padded(data: tuple[Any, ...], lengths: Array) -> tuple[Any, ...]:
    """`xdata`, `ydata`, `sigma` and `sigma_x`, in which each curve's last entry repeats.

    The entries keep their masks and units. Several predictors run along the first axis.
    """
    count, m = lengths.size, int(lengths.max())
    check_dense_size((count, m), "The curves of `ydata`", "Fit those of like length together")
    xs, ys, sigmas, sigmas_x = (
        _for_each_curve(value, name, count)
        for value, name in zip(data, ("xdata", "ydata", "sigma", "sigma_x"))
    )
    sigmas, sigmas_x = map(list, zip(*map(in_order_of_data, xs, ys, sigmas, sigmas_x)))
    xdata, ydata, sigma, sigma_x = data
    has_predictors = or_none(lambda: np.ndim(next(iter(xs[0]))))
    count_x = len(xs[0]) if has_predictors else None
    return (
        _rows(xs, "xdata", lengths, count_x),
        _rows(ys, "ydata", lengths, None),
        sigma if sigma is None or isinstance(sigma, str) else _rows(sigmas, "sigma", lengths, None),
        sigma_x if sigma_x is None else _rows(sigmas_x, "sigma_x", lengths, count_x),
    )


def _for_each_curve(value: Any, name: str, count: int) -> list[Any]:
    given = None if isinstance(value, str) else or_none(len, value)
    if given is None and name != "xdata":
        return [value] * count
    if given != count:
        raise ValueError(
            f"`{name}` must have an entry for each of the {count} curves of `ydata`, whose "
            f"lengths differ, got {show(value)}."
        )
    return list(value)


def _rows(curves: Any, name: str, lengths: Array, predictors: int | None) -> Any:
    if predictors is None:
        m = lengths.max()
        rows = [_row(*case, f"{name}[{i}]", m) for i, case in enumerate(zip(curves, lengths))]
        if name != "xdata" or (first := first_quantity(rows)) is None:
            return rows
        # As a list they would pass for predictors, which may differ in their units.
        each = converted(rows, unit_of(first), "Each curve of `xdata`", "xdata[0]")
        return quantity_like(first, unmasked(each))
    split = [[each] * predictors if or_none(len, each) is None else list(each) for each in curves]
    if counts := {*map(len, split)} - {predictors}:
        raise ValueError(
            f"`{name}` must have {predictors} predictors in each curve, got {counts.pop()} in one."
        )
    return [_rows(part, name, lengths, None) for part in zip(*split)]


def _row(curve: Any, length: int, name: str, m: int) -> Any:
    """A curve without observations is masked."""
    quantity = first_quantity(curve)
    if quantity is None:
        numbers, mask = split_mask(curve)
        curve = numbers if mask is None else np.ma.array(numbers, mask=mask)
    elif not isinstance(curve, list | tuple):
        curve = quantity
    shape = (len(curve),) if isinstance(curve, list | tuple) else np.shape(curve)
    if shape != (length,) and (shape or not name.startswith("sigma")):
        raise ValueError(f"`{name}` must have shape ({length},), as its curve, got {shape}.")
    if not length:
        return np.ma.array(np.ones(m), mask=True)
    places = np.minimum(np.arange(m), length - 1)
    if isinstance(curve, list | tuple):
        return [curve[k] for k in places]
    return curve[places] if shape else curve * np.ones(m)
