"""The parameters of a model by name: in `p0`, in `bounds` and in reports."""

import difflib
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ..._common import Array, real_array, show
from ..._problem.bounds import bound_pair
from ..start import default_start

POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def _named(f: Callable[..., Any]) -> list[inspect.Parameter]:
    return [p for p in inspect.signature(f).parameters.values() if p.kind in POSITIONAL][1:]


def count_parameters(f: Callable[..., Any]) -> int:
    if not (count := len(_named(f))):
        raise ValueError("The signature of `f` names no parameters after `xdata`; give `p0`.")
    return count


def parameter_names(f: Callable[..., Any], n: int) -> list[str]:
    """Those that the signature does not name are numbered."""
    try:
        names = [parameter.name for parameter in _named(f)][:n]
    except (TypeError, ValueError):  # some callables have no signature
        names = []
    return names + [f"p[{k}]" for k in range(len(names), n)]


def check_names(given: Iterable[Any], names: list[str], argument: str) -> None:
    for name in given:
        if name not in names:
            close = difflib.get_close_matches(str(name), names, 1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            if argument == "bounds" and name in ("type", "fun"):
                hint = " Pass constraints as `constraints=`."
            raise ValueError(
                f"`{argument}` names {name!r}, but the parameters of `f` are {names}.{hint}"
            )


def by_position(f: Callable[..., Any], p0: Any, bounds: Any) -> tuple[Any, Any]:
    """`p0` and `bounds`, with dicts made arrays. Their last axis runs over the parameters.

    A parameter that `p0` leaves out starts at its default in `f`, or else as it would without `p0`.
    """
    if not (isinstance(p0, Mapping) or isinstance(bounds, Mapping)):
        return p0, bounds
    named = _named(f)
    if not (p0 is None or isinstance(p0, Mapping)):
        named = named[: np.shape(p0)[-1] if np.ndim(p0) else 1]
    names = [parameter.name for parameter in named]
    if isinstance(bounds, Mapping):
        check_names(bounds, names, "bounds")
        count = (
            len(names) if p0 is None or isinstance(p0, Mapping) else np.shape(np.atleast_1d(p0))[-1]
        )
        pairs = [_pair(bounds.get(name), name) for name in parameter_names(f, count)]
        bounds = tuple(_stacked([*side], "bounds") for side in zip(*pairs))
    if isinstance(p0, Mapping):
        check_names(p0, names, "p0")
        sides = [real_array(side, "bounds") for side in bound_pair(bounds)]
        lb, ub, _ = np.broadcast_arrays(*sides, np.zeros(count_parameters(f)))
        usual = np.moveaxis(default_start(len(names), (lb, ub)), -1, 0)
        starts = [
            p.default if isinstance(p.default, int | float) else x for p, x in zip(named, usual)
        ]
        p0 = _stacked([p0.get(name, start) for name, start in zip(names, starts)], "p0")
    return p0, bounds


def _pair(limits: Any, name: str) -> tuple[Any, Any]:
    try:
        low, high = (None, None) if limits is None else limits
    except (TypeError, ValueError):
        raise ValueError(f"`bounds[{name!r}]` must be (low, high), got {show(limits)}.") from None
    return -np.inf if low is None else low, np.inf if high is None else high


def _stacked(values: list[Any], argument: str) -> Array:
    arrays = [real_array(value, argument) for value in values]
    try:
        return np.stack(np.broadcast_arrays(*arrays), axis=-1)
    except ValueError:
        shapes = [array.shape for array in arrays]
        raise ValueError(
            f"The values of `{argument}` must broadcast, got shapes {shapes}."
        ) from None
