"""The quantities whose intervals are wanted: the entries of x, or the values of a function."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._common import Array, Matrix, all_finite, show, to_dense
from ..._problem.call import Call, Context, or_none
from ..._problem.function import UserFunction

ROUNDING = 1e-9  # share of a value's terms up to which it counts as real, or as linear


class Entries:
    """The solver's own variables. `lower` and `upper` are their bounds."""

    def __init__(self, context: Context, lower: Array, upper: Array) -> None:
        self.layout, self.lower, self.upper = context.layout, lower, upper

    def values(self, x: Array) -> Array:
        return x

    def gradient(self, x: Array, k: int) -> Matrix:
        row = np.zeros(x.size)
        row[k] = 1.0
        return self.layout.symmetrize(row)

    def gradients(self, x: Array) -> Matrix:
        return np.eye(x.size)

    def shaped(self, values: Array) -> Any:
        return self.layout.view(values)


class Derived:
    """The values of a user's function. One that is linear is differenced only once.

    `probe` is a feasible point in general position, at which that is tested. `slopes` are at x.
    """

    def __init__(
        self,
        of: Callable[..., Any],
        context: Context,
        x: Array,
        probe: Array | None = None,
        sparsity: Matrix | None = None,
    ) -> None:
        if not callable(of):
            raise TypeError(f"`of` must be a function of x or None, got {show(of)}.")
        self._of = of
        self._shape = np.shape(of(context.layout.view(x.copy())))
        self._function = UserFunction(Call(self._flat, context.layout), context, ("of", "of"), True)
        self._function.set_jacobian("3-point", sparsity)
        self._last = x, self._function.value(x)
        if not all_finite(self._last[1]):
            raise ValueError(f"`of` must be finite at `result.x`, got {show(self._last[1])}.")
        self.upper = np.full(self._last[1].size, np.inf)
        self.lower = -self.upper
        self.slopes = self._function.jacobian(*self._last)
        self._first = *self._last, self.slopes
        fits = None if probe is None else or_none(self._fits_line, probe)
        self._is_linear = np.zeros(self.upper.size, dtype=bool) if fits is None else fits

    def _flat(self, x: Array) -> Array:
        value = np.asanyarray(self._of(x))
        if value.dtype.kind == "c":
            if abs(value.imag).max(initial=0.0) > ROUNDING * max(abs(value).max(), abs(x).max()):
                raise ValueError(f"`of` must return real values, got {show(value)}.")
            value = value.real
        return value.ravel()

    def values(self, x: Array) -> Array:
        if x is not self._last[0]:
            self._last = x, self._function.value(x)
        return self._last[1]

    def _fits_line(self, x: Array) -> Array:
        origin, values, slopes = self._first
        missed = self.values(x) - values - slopes @ (x - origin)
        return abs(missed) <= ROUNDING * (abs(slopes) @ (abs(x) + abs(origin)))

    def gradient(self, x: Array, k: int) -> Matrix:
        slopes = self._first[2]
        if x is not self._first[0] and not (self._is_linear[k] and self._fits_line(x)[k]):
            slopes = self._function.jacobian(x, self.values(x))
        return to_dense(slopes[[k]])[0]

    def gradients(self, x: Array) -> Matrix:
        return self._function.jacobian(x, self.values(x))

    def shaped(self, values: Array) -> Any:
        return values.reshape(self._shape)[()]
