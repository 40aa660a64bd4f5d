"""The names of parameters, as the signatures of the user's functions give them."""

from __future__ import annotations

import difflib
import numbers
from collections.abc import Callable, Iterable, Mapping
from inspect import Parameter
from typing import Any, NamedTuple

import numpy as np

from .._calls import or_none, parameters_of

POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
STARRED = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


class Slot(NamedTuple):
    """An argument of a model."""

    name: str
    default: Any = Parameter.empty

    @property
    def has_number(self) -> bool:
        return isinstance(self.default, numbers.Real) and not isinstance(self.default, bool)

    @property
    def is_switch(self) -> bool:
        return self.default is not Parameter.empty and not self.has_number


def slots_of(f: Callable[..., Any]) -> list[Slot]:
    """The arguments that follow `xdata`, and can be given by position."""
    return f.parameters if isinstance(f, Arranged) else _slots_in(parameters_of(f))


def _slots_in(signature: list[Parameter]) -> list[Slot]:
    return [Slot(p.name, p.default) for p in signature if p.kind in POSITIONAL][1:]


def count_parameters(f: Callable[..., Any]) -> int:
    if not (count := len(slots_of(f))):
        raise ValueError("The signature of `f` names no parameters after `xdata`; give `p0`.")
    return count


def parameter_names(f: Callable[..., Any], n: int | None = None) -> list[str]:
    """The first n, or all in the signature. Those that it does not name are numbered."""
    try:
        names = [slot.name for slot in slots_of(f)][:n]
    except (TypeError, ValueError):  # some callables have no signature
        names = []
    return names + [f"p[{k}]" for k in range(len(names), n or 0)]


def name_of(f: Any) -> str:
    """Empty if the model has none."""
    name = getattr(f.function if isinstance(f, Arranged) else f, "__name__", "")
    return name if isinstance(name, str) and name != "<lambda>" else ""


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


def needed_by(function: Callable[..., Any], names: list[str], argument: str) -> list[str]:
    """The names that a function of parameters asks for. Its other arguments must have defaults."""
    named = [p for p in parameters_of(function) if p.kind not in STARRED]
    check_names((p.name for p in named if p.default is p.empty), names, argument)
    if any(p.kind is p.POSITIONAL_ONLY for p in named) or takes(function, Parameter.VAR_POSITIONAL):
        raise ValueError(f"`{argument}` must take its parameters by name, as `lambda a, b:` does.")
    return [p.name for p in named if p.name in names]


def takes(function: Callable[..., Any], kind: Any) -> bool:
    return any(p.kind is kind for p in or_none(parameters_of, function) or ())


# --- Any model, as one that takes its parameters and then its constants, all by position.


class Arranged:
    """Arguments that are neither keep their defaults. It pickles if the function does."""

    def __init__(
        self, function: Any, slots: list[Slot], parameters: list[Slot], constants: list[str]
    ) -> None:
        """`slots` are the positional arguments of the model."""
        self.function, self.parameters = function, parameters
        given = {name: k for k, name in enumerate([*(p.name for p in parameters), *constants])}
        own = [given.pop(slot.name, None) for slot in slots]
        further = [p.name for p in parameters if p.name in given]
        more = [given.pop(name) for name in (_starred(function, further) if further else ())]
        while not more and own and own[-1] is None:
            own.pop()
        self.defaults = [slot.default for slot, k in zip(slots, own) if k is None]
        if any(default is Parameter.empty for default in self.defaults):
            missing = [slot.name for slot, k in zip(slots, own) if k is None]
            raise ValueError(f"`p0` must have a value for each of {missing} too.")
        spare = iter(range(-len(self.defaults), 0))
        self.order, self.keywords = [next(spare) if k is None else k for k in own] + more, given

    def __call__(self, xdata: Any, *values: Any) -> Any:
        values += tuple(self.defaults)
        keywords = {name: values[k] for name, k in self.keywords.items()}
        return self.function(xdata, *[values[k] for k in self.order], **keywords)


def _starred(function: Callable[..., Any], further: list[str]) -> list[str]:
    """Which further parameters go into `*p`. A bare ``(*args, **kwargs)`` gets them by name."""
    kinds = {p.name: p.kind for p in parameters_of(function)}
    if Parameter.VAR_POSITIONAL in kinds.values() and (*kinds.values(),) != STARRED:
        return [name for name in further if kinds.get(name) is not Parameter.KEYWORD_ONLY]
    return [name for name in further if name.startswith("p[")]


def arranged(
    f: Any, jac: Any, p0: Any, named: list[str], constants: list[str]
) -> tuple[Any, Any, Any]:
    """What has the `parameter_names`, and the `f` and `jac` to be called.

    A keyword-only argument, or one whose default is no number, is a parameter only if it is
    `named`. Only a dict `p0` names those behind a star, so that other misspelt names are noticed.
    """
    signature = parameters_of(f)
    slots = _slots_in(signature)
    by_keyword = {p.name: Slot(p.name, p.default) for p in signature if p.kind is p.KEYWORD_ONLY}
    known, kinds = [slot.name for slot in slots], {p.kind for p in signature}
    if Parameter.VAR_KEYWORD not in kinds:
        check_names(constants, [*known, *by_keyword], "constants")
    parameters = [slot for slot in slots if slot.name not in constants]
    if not (p0 is None or isinstance(p0, Mapping)):
        n = np.shape(p0)[-1] if np.ndim(p0) else 1
        parameters = parameters[:n] + [Slot(f"p[{k}]") for k in range(len(parameters), n)]
    else:
        given = [*(p0 or ()), *(name for name in named if name in by_keyword)]
        more = [
            by_keyword.get(name, Slot(name))
            for name in dict.fromkeys(given)
            if isinstance(name, str) and name not in known + constants
            if name in by_keyword or kinds.intersection(STARRED)
        ]
        kept = [slot for slot in parameters if slot.name in named or not slot.is_switch]
        parameters = kept + more or parameters
    wrapper = Arranged(f, slots, parameters, constants)
    if not constants and [slot.name for slot in parameters] == known:
        return wrapper, f, jac
    return wrapper, wrapper, Arranged(jac, slots, parameters, constants) if callable(jac) else jac
