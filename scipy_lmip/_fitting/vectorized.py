"""A function of a `curve_fit` model, called for many sets of parameters at once."""

import itertools
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._common import EPS, Array, to_dense, unmasked
from .units import pure_numbers

AGREEMENT = 1e-10
FEW_TO_LOOP = 4  # fits among which one that raises is found by single calls

ADVICE = (
    "It gets each parameter as an array of shape (b, 1), and must return shape {shape}. Use "
    "`np.where` in place of `if`, NumPy's functions in place of `math`'s, and `axis=-1, "
    "keepdims=True` in sums and maxima{more}."
)


class Abscissae(NamedTuple):
    """What the model gets beside its parameters: `xdata`, and each fit's `constants`.

    If `values` are `per_fit`, their last axis but one runs over the fits. A curve with fewer
    observations than the others has its own of the `lengths`, and its last x repeats.
    """

    values: Any
    per_fit: bool = False
    constants: tuple[Array, ...] = ()
    lengths: Array | None = None

    def of(self, fit: int) -> Any:
        return self.values[..., fit, : self.length_of(fit)] if self.per_fit else self.values

    def length_of(self, fit: int) -> int | None:
        return None if self.lengths is None else self.lengths[fit]

    def constants_of(self, fit: int) -> list[Any]:
        return [each[fit] for each in self.constants]

    def for_each(self, count: int) -> "Abscissae":
        """The same, written out for each of so many fits."""
        if self.per_fit:
            return self
        return self._replace(values=np.repeat(self.values[..., None, :], count, -2), per_fit=True)

    def some(self, fits: Array) -> "Abscissae":
        if not (self.per_fit or self.constants):
            return self
        return Abscissae(
            self.values[..., fits, :] if self.per_fit else self.values,
            self.per_fit,
            tuple(each[fits] for each in self.constants),
            None if self.lengths is None else self.lengths[fits],
        )


class Vectorized:
    """One function of the model. It is looped over the fits if it does not broadcast."""

    def __init__(self, function: Any, name: str, shape: tuple[int, ...], dtype: type) -> None:
        """`shape` and `dtype` are those of its value for one fit."""
        self.dtype, self.precision = dtype, EPS
        self.function, self.name, self.shape = function, name, shape
        self.axes: tuple[int, ...] | None = None  # turn its value into (b, *shape); None to loop
        self._shares = False  # whether a parameter that all fits have in common gets shape (1, 1)

    def __call__(self, x: Array, xdata: Abscissae, failures: dict[int, Exception]) -> Array:
        """For (n, b) parameters, the (b, *shape) values, which the next call may overwrite.

        They are NaN for a fit that raises, whose exception is put into `failures`.
        """
        with suppress(Exception):  # one fit may be the cause, and must not stop the others
            if self.axes is not None:
                return self._at_once(x, xdata, self.axes, self._shares)
        values: Array = np.full((x.shape[1], *self.shape), np.nan, self.dtype)
        self._fill(values, np.arange(x.shape[1]), (x, xdata), failures)
        return values

    def _fill(self, values: Array, some: Array, at: Any, failures: dict[int, Exception]) -> None:
        """Halve the fits until those that raise stand alone."""
        x, xdata = at
        if self.axes is None or some.size <= FEW_TO_LOOP:
            for i in some.tolist():
                try:
                    values[i] = self.single(x[:, i], xdata, i)
                except Exception as error:
                    failures[i] = error
            return
        for half in np.array_split(some, 2):
            try:
                values[half] = self._at_once(x[:, half], xdata.some(half), self.axes)
            except Exception:
                self._fill(values, half, at, failures)

    def call(self, arguments: Any, xdata: Any) -> Array:
        xdata = xdata.copy() if isinstance(xdata, np.ndarray) else xdata
        value = self.function(xdata, *arguments)
        return unmasked(to_dense(pure_numbers(value) if self.name == "f" else value))

    def single(self, parameters: Array, xdata: Abscissae, fit: int) -> Array:
        """The last value of a shorter curve repeats, as its last x does."""
        value = self.call([*parameters, *xdata.constants_of(fit)], xdata.of(fit))
        value = value[:, None] if self.shape[1:] == (1,) and value.ndim == 1 else value
        if (length := xdata.length_of(fit)) is None or value.size == 1:
            return value
        if len(value) != length:
            raise ValueError(
                f"`{self.name}` must have {length} values for a curve of that length, got shape "
                f"{value.shape}."
            )
        return value[np.minimum(np.arange(self.shape[0]), length - 1)]

    def _at_once(
        self, x: Array, xdata: Abscissae, axes: tuple[int, ...], shares: bool = False
    ) -> Array:
        columns: Any = x[:, :, None].copy()
        if shares:
            is_common = (x == x[:, :1]).all(axis=1).tolist()
            columns = [own[:1] if common else own for own, common in zip(columns, is_common)]
        value = self.call([*columns, *(c[:, None].copy() for c in xdata.constants)], xdata.values)
        shape = (x.shape[1], *self.shape)
        value = value.transpose(axes) if value.ndim == len(axes) else value
        value = value if value.shape == shape else np.broadcast_to(value, shape)
        return value.astype(self.dtype, casting="same_kind", copy=False)

    def learn(self, probes: Array, xdata: Abscissae) -> None:
        """Find out if one call agrees with single ones. An exception at all probes is a bug."""
        singles, failure = {}, None
        for i, parameters in enumerate(probes.T):
            try:
                singles[i] = self.single(parameters, xdata, i).copy()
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

    def learn_to_share(self, probes: Array, xdata: Abscissae) -> None:
        """Terms whose parameters are common to all fits are then computed once, by broadcasting."""
        n, axes = len(probes), self.axes
        with suppress(Exception):
            for is_own in (np.arange(n) == 0, np.arange(n) == n - 1, np.arange(n) % 2 == 1):
                x = np.where(is_own[:, None], probes, probes[:, :1])
                if axes is None or not agree(
                    self._at_once(x, xdata, axes).copy(), self._at_once(x, xdata, axes, True)
                ):
                    return
            self._shares = True

    def _agrees(self, x: Array, xdata: Abscissae, axes: tuple[int, ...], expected: Array) -> bool:
        try:
            found = self._at_once(x, xdata, axes)
        except Exception:
            return False
        return agree(found, expected)

    @property
    def complaint(self) -> str:
        more = ", and `np.stack(np.broadcast_arrays(...), axis=-1)` for its columns"
        shape = ", ".join(map(str, ("b", *self.shape)))
        advice = ADVICE.format(shape=f"({shape})", more=more if len(self.shape) > 1 else "")
        return (
            f"`{self.name}` does not broadcast correctly, so it is looped, which is slow. {advice}"
        )


def agree(found: Array, expected: Array) -> bool:
    size = np.nan_to_num(abs(expected), posinf=0.0).max(
        axis=min(1, expected.ndim - 1), keepdims=True
    )
    with np.errstate(invalid="ignore"):  # NumPy 1's isclose cannot mix NaN with an array atol
        near = np.abs(found - expected) <= AGREEMENT * size
    return bool((near | np.isclose(found, expected, AGREEMENT, 0, equal_nan=True)).all())
