"""The arguments of a fit as people hold them: by name, with labels and with units."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._common import is_vector, real_array, show, stacked
from .._subproblem.bounds import NO_BOUNDS, bound_pair
from .counts import means_counts
from .labels import Axis, aligned, axes_of, in_order_of_data, taken
from .signature import arranged, check_names, count_parameters, parameter_names, slots_of
from .start import default_start
from .units import refuse_units, units_of, without_units


class Given(NamedTuple):
    """All is by position and in the units of the data. `named` has the names of the parameters."""

    unwrapped: Any  # the user's own model
    named: Any
    f: Any
    jac: Any
    xdata: Any
    ydata: Any
    sigma: Any
    sigma_x: Any
    p0: Any
    bounds: Any
    are_counts: bool
    units: tuple[Any, Any]  # those that x and y had


def read_given(
    f: Any,
    jac: Any,
    data: tuple[Any, ...],
    p0: Any,
    bounds: Any,
    tie: Any,
    priors: Any,
    constants: Any = None,
) -> Given:
    """`data` holds `xdata`, `ydata`, `sigma` and `sigma_x`."""
    xdata, ydata, sigma, sigma_x = data
    tied, held, known = _keys(tie, "tie"), _keys(constants, "constants"), _keys(priors, "priors")
    named = model = f
    if held or p0 is None or isinstance(p0, Mapping):
        mentioned = [name for each in (p0, bounds) if isinstance(each, Mapping) for name in each]
        named, model, jac = arranged(f, jac, p0, mentioned + tied + known, held)
    p0, bounds = by_position(named, *by_labels(named, p0, bounds, axes_of(ydata)[:-1]))
    are_counts = means_counts(sigma)
    deviations = in_order_of_data(xdata, ydata, None if are_counts else sigma, sigma_x)
    plain = without_units(model, jac, xdata, ydata, *deviations)
    return Given._make([f, named, *plain, p0, bounds, are_counts, units_of(xdata, ydata)])


def _keys(given: Any, argument: str) -> list[Any]:
    if not (given is None or isinstance(given, Mapping)):
        raise TypeError(f"`{argument}` must be a dict by name, or None, got {show(given)}.")
    return list(given or ())


def by_labels(f: Callable[..., Any], p0: Any, bounds: Any, fits: list[Axis]) -> tuple[Any, Any]:
    """`p0` and `bounds` in the order of the parameters, and of a batch that has the axes `fits`."""
    if is_vector(p0) and bounds is NO_BOUNDS:
        return p0, bounds
    refuse_units(p0, "p0")
    refuse_units(bounds, "bounds")
    if isinstance(p0, Mapping):
        p0 = {name: aligned(value, fits, "p0", "ydata") for name, value in p0.items()}
    if isinstance(bounds, Mapping):
        bounds = {
            name: [aligned(side, fits, "bounds", "ydata") for side in _pair(limits, name)]
            for name, limits in bounds.items()
        }
    is_pair = (isinstance(bounds, list | tuple) or len(axes_of(bounds)) > 1) and len(bounds) == 2
    sides = [getattr(bounds, "iloc", bounds)[k] for k in range(2 * is_pair)]
    given, first = [("p0", p0), *(("bounds", side) for side in sides)], Axis()
    if not any(axes_of(value) for _, value in given):
        return p0, bounds
    # Labels that are no names must still agree with the first that are given.
    found, dimensions = [], {axis.name for axis in fits} - {None}
    for name, value in given:
        own = [k for k, axis in enumerate(axes_of(value)) if axis.name not in dimensions]
        if own:
            value = _in_order_of_names(f, value, own[-1], name)
        found.append(aligned(value, [*fits, first], name, "ydata" if fits else "p0"))
        if own and first.labels is None:
            first = Axis(None, axes_of(value)[own[-1]].labels)
    return found[0], tuple(found[1:]) or bounds


def _in_order_of_names(f: Callable[..., Any], value: Any, k: int, argument: str) -> Any:
    """Labels that are no names of parameters go by position, as they do in SciPy."""
    labels = axes_of(value)[k].labels
    if labels is None:
        return value
    given, everything = list(labels), parameter_names(f)
    names = parameter_names(f, len(given))
    would_broadcast = argument == "bounds" and given == everything[:1] != everything
    if set(given) == set(names) and not would_broadcast:
        return taken(value, k, [given.index(name) for name in names])
    if would_broadcast or any(own in everything and own != name for own, name in zip(given, names)):
        raise ValueError(
            f"`{argument}` has the labels {show(given)}, but the parameters of `f` are "
            f"{everything}. Name them all, or give a dict."
        )
    return value


def by_position(f: Callable[..., Any], p0: Any, bounds: Any) -> tuple[Any, Any]:
    """`p0` and `bounds`, with dicts made arrays. Their last axis runs over the parameters.

    A parameter that `p0` leaves out starts at its default in `f`, or else as it would without `p0`.
    """
    if not (isinstance(p0, Mapping) or isinstance(bounds, Mapping)):
        return p0, bounds
    named = slots_of(f)
    if not (p0 is None or isinstance(p0, Mapping)):
        named = named[: np.shape(p0)[-1] if np.ndim(p0) else 1]
    names = [parameter.name for parameter in named]
    if isinstance(bounds, Mapping):
        check_names(bounds, names, "bounds")
        count = (
            len(names) if p0 is None or isinstance(p0, Mapping) else np.shape(np.atleast_1d(p0))[-1]
        )
        pairs = [_pair(bounds.get(name), name) for name in parameter_names(f, count)]
        bounds = tuple(stacked([*side], "bounds") for side in zip(*pairs))
    if isinstance(p0, Mapping):
        check_names(p0, names, "p0")
        sides = [real_array(side, "bounds") for side in bound_pair(bounds)]
        lb, ub, _ = np.broadcast_arrays(*sides, np.zeros(count_parameters(f)))
        usual = np.moveaxis(default_start(len(names), (lb, ub)), -1, 0)
        starts = [p.default if p.has_number else x for p, x in zip(named, usual)]
        p0 = stacked([p0.get(name, start) for name, start in zip(names, starts)], "p0")
    return p0, bounds


def _pair(limits: Any, name: str) -> tuple[Any, Any]:
    try:
        low, high = (None, None) if limits is None else limits
    except (TypeError, ValueError):
        raise ValueError(f"`bounds[{name!r}]` must be (low, high), got {show(limits)}.") from None
    return -np.inf if low is None else low, np.inf if high is None else high
