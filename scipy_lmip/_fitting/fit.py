"""What `curve_fit` returns, and how other functions read it and its parameters by name."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from inspect import Parameter
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from .._api.memo import notes_of
from .._calls import or_none, parameters_of
from .._common import Array, show
from .signature import POSITIONAL, STARRED, check_names, needed_by, parameter_names, takes


class Fit(tuple[Any, ...]):
    """SciPy's tuple, which also has `params` and `stderr` by name, and the whole `result`."""

    _model: Any  # its signature has the names
    _make_result: Callable[[], OptimizeResult] | None = None
    _is_deferred = False  # whether the result takes further calls of the model

    @classmethod
    def of(
        cls, entries: Any, model: Any, make: Callable[[], OptimizeResult], is_deferred: bool = False
    ) -> Fit:
        fit = cls(entries)
        fit._model, fit._make_result, fit._is_deferred = model, make, is_deferred
        return fit

    @cached_property
    def _names(self) -> list[str]:
        return parameter_names(self._model, len(self[0]))

    @property
    def params(self) -> dict[str, float]:
        return dict(zip(self._names, self[0].tolist()))

    @property
    def stderr(self) -> dict[str, float]:
        return dict(zip(self._names, np.sqrt(self[1].diagonal()).tolist()))

    @cached_property
    def result(self) -> OptimizeResult:
        """It is made on first use, for that takes as long as a small fit."""
        if self._make_result is None:
            raise AttributeError(
                "A fit by one of SciPy's methods is pickled with its `result` only if that has "
                "been read before."
            )
        return self._make_result()

    def __reduce__(self) -> tuple[Any, ...]:
        is_stored = "result" in vars(self) or not self._is_deferred
        state = {"result": self.result} if is_stored else {"_is_deferred": True}
        return Fit, (tuple(self),), {"_names": self._names, **state}


def result_of(fit: Any) -> Any:
    return fit.result if isinstance(fit, Fit) else fit


def check_is_result(result: Any, argument: str) -> None:
    if not isinstance(result, OptimizeResult):
        raise TypeError(
            f"`{argument}` must be what `curve_fit`, `curve_fit_batch` or "
            f"`least_squares_constrained` returns, got {show(result)}."
        )


# --- `of`: a quantity that is given by the names of parameters.


class Named(NamedTuple):
    """A function of some parameters by name, as one of x. Without one it is the first itself."""

    function: Callable[..., Any] | None
    places: dict[str, int]

    def __call__(self, x: Array) -> Any:
        values = {name: x[..., k][()] for name, k in self.places.items()}
        return self.function(**values) if self.function else values.popitem()[1]


def read_of(of: Any, result: Any) -> Any:
    """A function of x, or None. A function of one argument is that already."""
    if not (isinstance(of, str) or _asks_by_name(of)):
        return of
    if not (names := notes_of(result).get("names")):
        raise ValueError(
            f"`of` must be a function of x, got {show(of)}: only the results of `curve_fit` and "
            "`curve_fit_batch` have names."
        )
    if isinstance(of, str):
        check_names([of], names, "of")
        return Named(None, {of: names.index(of)})
    needs = needed_by(of, names, "of") + (names if takes(of, Parameter.VAR_KEYWORD) else [])
    return Named(of, {name: names.index(name) for name in needs})


def _asks_by_name(of: Any) -> bool:
    """Whether it cannot be called with the vector alone."""
    signature = (callable(of) and or_none(parameters_of, of)) or []
    required = [p for p in signature if p.default is p.empty and p.kind not in STARRED]
    takes_vector = any(p.kind in (*POSITIONAL, p.VAR_POSITIONAL) for p in signature)
    return len(required) > 1 or (bool(signature) and not takes_vector)
