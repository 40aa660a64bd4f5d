"""A user's `curve_fit` model, called for many sets of parameters at once."""

import copy
import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._common import Array, to_dense, unmasked
from ..._problem.call import or_none
from ..._quiet import Quiet
from ..measured.complex_values import split

RAISED = "raised"  # the kind of note about an exception
PROBES = 3  # sets of parameters on which one call is compared with single ones
SPREAD = 0.05  # relative distance between them
AGREEMENT = 1e-10

ADVICE = (
    "It gets each parameter as an array of shape (b, 1), and must return shape {shape}. Use "
    "`np.where` in place of `if`, NumPy's functions in place of `math`'s, and `axis=-1, "
    "keepdims=True` in sums and maxima{more}."
)


class Abscissae(NamedTuple):
    """`xdata`. If it is `per_fit`, its last axis but one runs over the fits."""

    values: Any
    per_fit: bool = False

    def of(self, fit: int) -> Any:
        return self.values[..., fit, :] if self.per_fit else self.values

    def for_each(self, count: int) -> "Abscissae":
        """The same, written out for each of so many fits."""
        if self.per_fit:
            return self
        return Abscissae(np.repeat(self.values[..., None, :], count, axis=-2), True)

    def some(self, fits: Array) -> "Abscissae":
        return Abscissae(self.values[..., fits, :], True) if self.per_fit else self


class Vectorized:
    """One function of the model. It is looped over the fits if it does not broadcast."""

    def __init__(self, function: Any, name: str, shape: tuple[int, ...], dtype: type) -> None:
        """`shape` and `dtype` are those of its value for one fit."""
        self.dtype = dtype
        self.function, self.name, self.shape = function, name, shape
        self.axes: tuple[int, ...] | None = None  # turn its value into (b, *shape); None to loop

    def __call__(self, x: Array, xdata: Abscissae, on_error: Callable[[str], Any]) -> Array:
        """For (n, b) parameters, the (b, *shape) values. They are NaN for a fit that raises."""
        if self.axes is not None:
            with suppress(Exception):  # one fit may be the cause, and must not stop the others
                return self._at_once(x, xdata, self.axes)
        values: Array = np.full((x.shape[1], *self.shape), np.nan, self.dtype)
        for i, parameters in enumerate(x.T):
            try:
                values[i] = self._single(parameters, xdata.of(i))
            except Exception as error:
                on_error(describe(self.name, error))
        return values

    def _call(self, parameters: Any, xdata: Any) -> Array:
        xdata = xdata.copy() if isinstance(xdata, np.ndarray) else xdata
        return unmasked(to_dense(self.function(xdata, *parameters)))

    def _single(self, parameters: Array, xdata: Any) -> Array:
        value = self._call(parameters, xdata)
        return value[:, None] if self.shape[1:] == (1,) and value.ndim == 1 else value

    def _at_once(self, x: Array, xdata: Abscissae, axes: tuple[int, ...]) -> Array:
        value = self._call(x[:, :, None].copy(), xdata.values)
        shape = (x.shape[1], *self.shape)
        value = value.transpose(axes) if value.ndim == len(axes) else value
        # A copy, for the function may reuse its buffer
        return np.array(
            value if value.shape == shape else np.broadcast_to(value, shape), self.dtype
        )

    def learn(self, probes: Array, xdata: Abscissae) -> None:
        """Find out if one call agrees with single ones. An exception at all probes is a bug."""
        singles, failure = {}, None
        for i, parameters in enumerate(probes.T):
            try:
                singles[i] = self._single(parameters, xdata.of(i))
            except Exception as error:
                failure = error
        if failure and not singles:
            raise failure
        for value in singles.values():
            kinds = "biufc" if self.dtype is complex else "biuf"
            if value.dtype.kind not in kinds or value.shape not in (self.shape, (), (1,)):
                raise ValueError(
                    f"`{self.name}` must return real numbers of shape {self.shape} for one fit and "
                    f"its `xdata`, got {value.dtype} of shape {value.shape}."
                )
        kept = np.array(list(singles))
        expected = np.array([np.broadcast_to(value, self.shape) for value in singles.values()])
        at = probes[:, kept], xdata.some(kept)
        orders = itertools.permutations(range(expected.ndim))
        self.axes = next((axes for axes in orders if self._agrees(*at, axes, expected)), None)

    def _agrees(self, x: Array, xdata: Abscissae, axes: tuple[int, ...], expected: Array) -> bool:
        try:
            found = self._at_once(x, xdata, axes)
        except Exception:
            return False
        size = np.nan_to_num(abs(expected), posinf=0.0).max(axis=1, keepdims=True)
        with np.errstate(invalid="ignore"):  # NumPy 1's isclose cannot mix NaN with an array atol
            near = np.abs(found - expected) <= AGREEMENT * size
        return bool((near | np.isclose(found, expected, AGREEMENT, 0, equal_nan=True)).all())

    @property
    def complaint(self) -> str:
        more = ", and `np.stack(np.broadcast_arrays(...), axis=-1)` for its columns"
        shape = ", ".join(map(str, ("b", *self.shape)))
        advice = ADVICE.format(shape=f"({shape})", more=more if len(self.shape) > 1 else "")
        return (
            f"`{self.name}` does not broadcast correctly, so it is looped, which is slow. {advice}"
        )


def describe(name: str, error: BaseException) -> str:
    return f"`{name}` raised {error!r:.200} for some fits. It was taken to be undefined there."


class BatchModel:
    """The model and its Jacobian. It pickles if they do, for `workers`."""

    def __init__(self, f: Any, jac: Any, m: int, n: int, dtype: type = float) -> None:
        self.functions = [Vectorized(f, "f", (m,), dtype)]
        self.functions += [Vectorized(jac, "jac", (m, n), dtype)] if callable(jac) else []
        self.errors: dict[str, Any] = dict(np.geterr())  # the caller's
        self._sizes = m, n

    def learn(self, x: Array, xdata: Abscissae) -> list[str]:
        """Test the broadcasting at some (n, b) points. Returns what the user should be told."""
        # With as many probes as values or parameters, a wrong axis could go unnoticed.
        count = next(k for k in itertools.count(max(PROBES, x.shape[1])) if k not in self._sizes)
        chosen = np.arange(count) % x.shape[1]
        with Quiet(), np.errstate(all="ignore"):
            for function in self.functions:
                function.learn(x[:, chosen], xdata.some(chosen))
        return [function.complaint for function in self.functions if function.axes is None]


class ChunkCurves:
    """The model on the fits of one chunk. `notes` gathers what the user should be told."""

    def __init__(self, model: BatchModel, xdata: Abscissae, check: Callable[[], None]) -> None:
        """`check` is called before each evaluation, and raises to stop the work."""
        self.model, self.xdata, self.check = model, xdata, check
        self.has_jacobian = len(model.functions) > 1
        self.notes: dict[str, str] = {}  # the first of each kind
        self._is_exploring = False

    def values(self, x: Array, fits: Array) -> Array:
        return _real(self._call(self.model.functions[0], x, fits))

    def jacobian(self, x: Array, fits: Array) -> Array:
        return _real(self._call(self.model.functions[1], x, fits).transpose(2, 0, 1))

    def _call(self, function: Vectorized, x: Array, fits: Array) -> Array:
        self.check()
        if self._is_exploring:
            return function(x, self.xdata.some(fits), str)
        with np.errstate(**self.model.errors):
            return function(x, self.xdata.some(fits), partial(self.notes.setdefault, RAISED))

    @contextmanager
    def exploring(self) -> Iterator[None]:
        self._is_exploring = True
        try:
            with Quiet():
                yield
        finally:
            self._is_exploring = False

    def confirm(self, x: Array, fits: Array) -> bool:
        """Whether the model still broadcasts at the extreme solutions. If not, it is now looped.

        One that is divided by its `.max()` mixes the fits, but only where their maxima differ.
        """
        if not fits.size or all(function.axes is None for function in self.model.functions):
            return True
        extreme = np.unique([x.argmin(axis=1), x.argmax(axis=1)])
        other = copy.copy(self.model)
        other.functions = list(map(copy.copy, other.functions))
        complaints = or_none(other.learn, x[:, extreme], self.xdata.some(fits[extreme])) or []
        if len(complaints) <= sum(function.axes is None for function in self.model.functions):
            return True
        self.model = other
        self.notes.update(zip(complaints, complaints))
        return False


def _real(values: Array) -> Array:
    return split(values) if values.dtype.kind == "c" else values


def spread_out(x: Array, lb: Array, ub: Array) -> Array:
    """Distinct points near the (n, b) points x, within the bounds."""
    moves = SPREAD * np.random.default_rng(0).uniform(0.1, 1, x.shape) * np.where(x, abs(x), 1.0)
    up, down = np.minimum(moves, (ub - x) / 2), np.minimum(moves, (x - lb) / 2)
    return x + np.where(ub - x >= x - lb, up, -down)
