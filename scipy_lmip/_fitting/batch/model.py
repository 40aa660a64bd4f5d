"""A user's `curve_fit` model, called for many sets of parameters at once."""

import copy
import itertools
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..._calls import or_none
from ..._common import EPS, Array, Quiet, to_dense, unmasked
from ..units import pure_numbers

RAISED = "raised"  # the kind of note about an exception
PROBES = 3  # sets of parameters on which one call is compared with single ones
SPREAD = 0.05  # relative distance between them
AGREEMENT = 1e-10
FEW_TO_LOOP = 4  # fits among which one that raises is found by single calls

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
        self.dtype, self.precision = dtype, EPS
        self.function, self.name, self.shape = function, name, shape
        self.axes: tuple[int, ...] | None = None  # turn its value into (b, *shape); None to loop

    def __call__(self, x: Array, xdata: Abscissae, failures: dict[int, Exception]) -> Array:
        """For (n, b) parameters, the (b, *shape) values, which the next call may overwrite.

        They are NaN for a fit that raises, whose exception is put into `failures`.
        """
        with suppress(Exception):  # one fit may be the cause, and must not stop the others
            if self.axes is not None:
                return self._at_once(x, xdata, self.axes)
        values: Array = np.full((x.shape[1], *self.shape), np.nan, self.dtype)
        self._fill(values, np.arange(x.shape[1]), (x, xdata), failures)
        return values

    def _fill(self, values: Array, some: Array, at: Any, failures: dict[int, Exception]) -> None:
        """Halve the fits until those that raise stand alone."""
        x, xdata = at
        if self.axes is None or some.size <= FEW_TO_LOOP:
            for i in some.tolist():
                try:
                    values[i] = self.single(x[:, i], xdata.of(i))
                except Exception as error:
                    failures[i] = error
            return
        for half in np.array_split(some, 2):
            try:
                values[half] = self._at_once(x[:, half], xdata.some(half), self.axes)
            except Exception:
                self._fill(values, half, at, failures)

    def _call(self, parameters: Any, xdata: Any) -> Array:
        xdata = xdata.copy() if isinstance(xdata, np.ndarray) else xdata
        value = self.function(xdata, *parameters)
        return unmasked(to_dense(pure_numbers(value) if self.name == "f" else value))

    def single(self, parameters: Array, xdata: Any) -> Array:
        value = self._call(parameters, xdata)
        return value[:, None] if self.shape[1:] == (1,) and value.ndim == 1 else value

    def _at_once(self, x: Array, xdata: Abscissae, axes: tuple[int, ...]) -> Array:
        value = self._call(x[:, :, None].copy(), xdata.values)
        shape = (x.shape[1], *self.shape)
        value = value.transpose(axes) if value.ndim == len(axes) else value
        value = value if value.shape == shape else np.broadcast_to(value, shape)
        return value.astype(self.dtype, casting="same_kind", copy=False)

    def learn(self, probes: Array, xdata: Abscissae) -> None:
        """Find out if one call agrees with single ones. An exception at all probes is a bug."""
        singles, failure = {}, None
        for i, parameters in enumerate(probes.T):
            try:
                singles[i] = self.single(parameters, xdata.of(i)).copy()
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
            if value.dtype in (np.float32, np.float16):
                self.precision = float(np.finfo(value.dtype).eps)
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
        return _agree(found, expected)

    @property
    def complaint(self) -> str:
        more = ", and `np.stack(np.broadcast_arrays(...), axis=-1)` for its columns"
        shape = ", ".join(map(str, ("b", *self.shape)))
        advice = ADVICE.format(shape=f"({shape})", more=more if len(self.shape) > 1 else "")
        return (
            f"`{self.name}` does not broadcast correctly, so it is looped, which is slow. {advice}"
        )


def _agree(found: Array, expected: Array) -> bool:
    size = np.nan_to_num(abs(expected), posinf=0.0).max(
        axis=min(1, expected.ndim - 1), keepdims=True
    )
    with np.errstate(invalid="ignore"):  # NumPy 1's isclose cannot mix NaN with an array atol
        near = np.abs(found - expected) <= AGREEMENT * size
    return bool((near | np.isclose(found, expected, AGREEMENT, 0, equal_nan=True)).all())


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

    def mixes_fits_at(self, x: Array, xdata: Abscissae) -> "tuple[BatchModel, list[str]] | None":
        """A looped model with its complaints, if this one fails at the extremes of (n, b) points.

        One that is divided by its `.max()` mixes the fits, but only where their maxima differ.
        """
        if not x.size or all(function.axes is None for function in self.functions):
            return None
        extreme, other = np.unique([x.argmin(axis=1), x.argmax(axis=1)]), copy.copy(self)
        other.functions = list(map(copy.copy, other.functions))
        complaints = or_none(other.learn, x[:, extreme], xdata.some(extreme)) or []
        is_worse = len(complaints) > sum(function.axes is None for function in self.functions)
        return (other, complaints) if is_worse else None

    def is_pointwise(self, x: Array, xdata: Any) -> bool:
        """Whether leaving out observations, at either end or between, changes no other value."""
        function, (m, _) = self.functions[0], self._sizes
        if np.shape(xdata)[-1:] != (m,) or m < 2:
            return False
        whole = or_none(function.single, x, xdata)
        for kept in (slice(1, None), slice(-1), np.arange(m) != m // 2):
            part = or_none(function.single, x, np.asarray(xdata)[..., kept])
            if (
                np.shape(whole) != (m,)
                or np.shape(part) != (m - 1,)
                or not _agree(part, whole[kept])
            ):
                return False
        return True


def spread_out(x: Array, lb: Array, ub: Array) -> Array:
    """Distinct points near the (n, b) points x, within the bounds."""
    moves = SPREAD * np.random.default_rng(0).uniform(0.1, 1, x.shape) * np.where(x, abs(x), 1.0)
    up, down = np.minimum(moves, (ub - x) / 2), np.minimum(moves, (x - lb) / 2)
    return x + np.where(ub - x >= x - lb, up, -down)
