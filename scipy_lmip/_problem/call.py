"""How a user's function is called: with its arguments, and under the caller's NumPy settings."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._common import Array
from .._qp.polyhedron import Polyhedron
from .layout import Layout


@dataclass
class Context:
    """What every function of one solve shares."""

    layout: Layout
    errors: dict[str, Any]  # the caller's NumPy error settings
    domain: Polyhedron | None = None  # where difference probes must stay


class RaisingOnDivision:
    """Within this block, a user's division by zero that would warn raises instead."""

    def __init__(self, context: Context) -> None:
        self.context, self.errors = context, context.errors

    def __enter__(self) -> None:
        if self.errors["divide"] == "warn":
            self.context.errors = {**self.errors, "divide": "raise"}

    def __exit__(self, *_: object) -> None:
        self.context.errors = self.errors


@dataclass
class Call:
    """A user's function with its extra arguments. It pickles, so that workers can run it."""

    function: Callable[..., Any]
    layout: Layout
    args: tuple[Any, ...] = ()
    kwargs: Mapping[str, Any] = field(default_factory=dict)

    def __call__(self, x: Array) -> Any:
        return self.function(self.layout.view(x), *self.args, **self.kwargs)

    @property
    def bare(self) -> Callable[[Array], Any]:
        """The function itself where there is nothing to add, which saves a call for each probe."""
        plain = self.layout.is_plain and not (self.args or self.kwargs)
        return self.function if plain else self

    def copied(self, x: Array) -> Array:
        """The value as a new array, for the function may reuse its output buffer."""
        value = self(x)
        return value.copy() if np.ma.isMaskedArray(value) else np.array(value, ndmin=1)
