"""Calling a user's function under the caller's NumPy settings, or only to see what it does."""

import contextvars
import inspect
import sys
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np

from ._common import (
    Quiet,
)

# From version 2 on, NumPy keeps its error settings in a context variable.
SETTINGS_ARE_CONTEXTUAL = int(np.__version__.partition(".")[0]) >= 2


class UserCall:
    """A user's function, run under the caller's NumPy error settings.

    The solver silences floating-point warnings in its own arithmetic, but not in the user's.
    """

    def __init__(self, function: Callable[..., Any], errors: dict[str, Any]) -> None:
        self.function = function
        self.errors = errors

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        with np.errstate(**self.errors):
            return self.function(*arguments, **keywords)


class Caller:
    """The caller's context. In a `with` block the solver's arithmetic is silent, not the user's.

    `run(function, *arguments)` calls a function under the caller's NumPy error settings.
    """

    def __init__(self) -> None:
        self.run: Callable[..., Any]
        self._before = contextvars.copy_context()
        self._context = self._before.copy()
        if SETTINGS_ARE_CONTEXTUAL:  # ten times as fast
            self.run = self._context.run
        else:
            self.errors, self.run = dict(np.geterr()), self._under_errors

    def __enter__(self) -> Self:
        self._silence = np.errstate(all="ignore")
        self._silence.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        """The caller gets the context variables that the user's functions have set."""
        self._silence.__exit__(None, None, None)
        for variable, value in self._context.items():
            if self._before.get(variable, self) is not value:
                variable.set(value)

    @cached_property
    def errors(self) -> dict[str, Any]:
        return dict(self.run(np.geterr))

    def _under_errors(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._context.run(UserCall(function, self.errors), *arguments)

    def raising_on_division(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call our own function. Meanwhile, a user's division by zero that would warn raises."""
        errors, run = self.errors, self.run
        if errors["divide"] == "warn":
            self.errors = {**errors, "divide": "raise"}
            self.run = self._under_errors
        try:
            return function(*arguments)
        finally:
            self.errors, self.run = errors, run


def or_none(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's value, or None if it raises. No warning shows."""
    try:
        with Quiet():
            return function(*arguments)
    except Exception:
        return None


def parameters_of(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Its annotations may name what only a type checker imports."""
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        signature = inspect.signature(function, annotation_format=Format.STRING)
    else:
        signature = inspect.signature(function)
    return list(signature.parameters.values())
