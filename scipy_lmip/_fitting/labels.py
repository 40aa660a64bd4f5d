"""Containers with labels, such as pandas's and xarray's, known only by their methods.

NumPy would read them by position. Here each is put in the order of the data that it belongs to.
"""

from typing import Any, NamedTuple

import numpy as np

from .._common import Array, show
from .units import quantity_like, unit_of


class Axis(NamedTuple):
    """The name of a dimension, and its labels as a pandas `Index`. Either may be None."""

    name: Any = None
    labels: Any = None


def axes_of(value: Any) -> list[Axis]:
    """Empty for anything without labels."""
    if type(value) is np.ndarray:
        return []
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        return [Axis(name, value.indexes.get(name)) for name in value.dims]
    return [Axis(None, labels) for labels in value.axes] if hasattr(value, "iloc") else []


def aligned(value: Any, axes: list[Axis], name: str, owner: str) -> Any:
    """A value that broadcasts against the argument `owner`, which has these axes.

    Dimensions go by their names if they have any in common, and else from the last.
    """
    own = axes_of(value)
    if not (own and axes):
        return value
    names = [axis.name for axis in axes]
    if not any(axis.name is not None and axis.name in names for axis in own):
        for k in range(1, min(len(own), len(axes)) + 1):
            value = _in_order(value, len(own) - k, own[-k], axes[-k], (name, owner), axes)
        return value
    others = [axis.name for axis in own if axis.name not in names]
    if len(others) > names.count(None):
        raise ValueError(
            f"`{name}` must have dimensions of `{owner}`, {tuple(filter(None, names))}, got "
            f"{value.dims}."
        )
    names = [others.pop() if each is None and others else each for each in names]
    for k, axis in enumerate(own):
        value = _in_order(value, k, axis, axes[names.index(axis.name)], (name, owner), [])
    places = [slice(None) if each in value.dims else None for each in names]
    ordered = value.transpose(*(each for each in names if each in value.dims))
    return ordered.data[tuple(places[places.index(slice(None)) :])]


def _in_order(
    value: Any, k: int, own: Axis, wanted: Axis, names: tuple[str, str], others: list[Axis]
) -> Any:
    """The value, with its axis k in the wanted order. It must not be one of the `others`."""
    if own.labels is None or wanted.labels is None or own.labels.equals(wanted.labels):
        return value
    if (order := _permutation(own.labels, wanted.labels)) is not None:
        return taken(value, k, order)
    is_turned = any(
        other.labels is not None and _permutation(own.labels, other.labels) is not None
        for other in others
    )
    if _is_default(own.labels) or (_is_default(wanted.labels) and not is_turned):
        return value
    raise ValueError(
        f"`{names[0]}` must have the labels of `{names[1]}`, {show(list(wanted.labels))}, got "
        f"{show(list(own.labels))}. To go by position, pass `np.asarray({names[0]})`."
    )


def _permutation(labels: Any, wanted: Any) -> Array | None:
    if not (labels.is_unique and wanted.is_unique and len(labels) == len(wanted)):
        return None
    order = labels.get_indexer(wanted)
    return order if (order >= 0).all() else None


def _is_default(labels: Any) -> bool:
    """Whether they only count the entries."""
    return labels.dtype.kind == "i" and np.array_equal(labels, np.arange(len(labels)))


def in_order_of_data(xdata: Any, ydata: Any, sigma: Any, sigma_x: Any) -> tuple[Any, Any]:
    """`sigma` and `sigma_x`."""
    x_axes, axes, owner = axes_of(xdata), axes_of(ydata), "ydata"
    if axes:
        for part in xdata if isinstance(xdata, list | tuple) else [xdata]:
            _check_order(axes_of(part), axes)
    elif len(x_axes) == 1:
        axes, owner = x_axes, "xdata"
    if not (axes or x_axes):
        return sigma, sigma_x
    is_covariance = _is_covariance(sigma, axes)
    sigma = aligned(
        sigma, [Axis(None, axes[-1].labels)] * 2 if is_covariance else axes, "sigma", owner
    )
    if isinstance(sigma_x, list | tuple):
        return sigma, [aligned(part, axes, "sigma_x", owner) for part in sigma_x]
    if len(x_axes) > len(axes):
        return sigma, aligned(sigma_x, x_axes, "sigma_x", "xdata")
    return sigma, aligned(sigma_x, [Axis(), *axes], "sigma_x", owner)


def _is_covariance(sigma: Any, axes: list[Axis]) -> bool:
    if len(own := axes_of(sigma)) != 2 or sigma.shape[0] != sigma.shape[1]:
        return False
    if len(axes) < 2:
        return bool(axes)
    rows, columns, fits = own[0].labels, own[1].labels, axes[-2].labels
    is_square = own[0].name is None and _permutation(rows, columns) is not None
    return is_square and (fits is None or _permutation(rows, fits) is None)


def _check_order(own: list[Axis], axes: list[Axis]) -> None:
    """The model gets `xdata` as it is, so that cannot be aligned with the `axes` of `ydata`.

    Other labels are no fault, as a series beside its own past shows.
    """
    common = {axis.name for axis in own} & {axis.name for axis in axes} - {None}
    if common and axes[-1].name not in common:
        raise ValueError(
            "`ydata` must have its observations along its last dimension, but that is "
            f"{axes[-1].name!r}, and `xdata` has {[axis.name for axis in own]}. Transpose `ydata`."
        )
    for name, labels in own:
        others = [a.labels for a in axes if a.labels is not None and (a.name == name or not common)]
        if labels is None or any(map(labels.equals, others)):
            continue
        if any(_permutation(labels, other) is not None for other in others):
            raise ValueError(
                "`xdata` and `ydata` have the same labels in different orders. Sort both alike, or "
                "pass `np.asarray(xdata)` to go by position."
            )


def taken(value: Any, k: int, order: Any) -> Any:
    """A labelled value, with its axis k in this order."""
    return value.isel({value.dims[k]: order}) if hasattr(value, "dims") else value.take(order, k)


def refilled(container: Any, numbers: Array) -> Any:
    """Other numbers, with the unit or the labels of a container."""
    if type(container) is np.ndarray:
        return numbers
    if hasattr(container, "dims") and hasattr(container, "indexes"):
        return container.astype(float).copy(data=refilled(container.data, numbers))
    if hasattr(container, "iloc"):
        filled = container.astype(float).copy()
        filled.iloc[:] = numbers
        return filled
    return numbers if unit_of(container) is None else quantity_like(container, numbers)
