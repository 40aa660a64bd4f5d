"""A user's `curve_fit` model, called for many sets of parameters at once."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._common import Array, to_dense, unmasked, warn

PROBES = 3  # sets of parameters on which one call is compared with single ones
SPREAD = 0.05  # relative distance between them
AGREEMENT = 1e-10

ADVICE = (
    "It gets each parameter as an array of shape (b, 1), and must return shape {shape}. Use "
    "`np.where` in place of `if`, NumPy's functions in place of `math`'s, and `axis=-1, "
    "keepdims=True` in sums and maxima{more}."
)


class Vectorized:
    """One function of the model. It is looped over the fits if it does not broadcast."""

    def __init__(self, function: Callable[..., Any], xdata: Any, shape: tuple[int, ...]) -> None:
        """`shape` is that of its value for one fit."""
        self.function, self.xdata, self.shape = function, xdata, shape
        self.axes: tuple[int, ...] | None = None  # turn its value into (b, *shape); None to loop

    def __call__(self, x: Array) -> Array:
        """For (n, b) parameters, the (b, *shape) values. They are NaN for a fit that raises."""
        if self.axes is not None:
            try:
                return self._at_once(x, self.axes)
            except Exception:  # one fit may be the cause, and must not stop the others
                pass
        values = np.full((x.shape[1], *self.shape), np.nan)
        for value, parameters in zip(values, x.T):
            try:
                value[:] = self._single(parameters)
            except Exception:
                continue
        return values

    def _call(self, parameters: Any) -> Array:
        xdata = self.xdata.copy() if isinstance(self.xdata, np.ndarray) else self.xdata
        return unmasked(to_dense(self.function(xdata, *parameters)))

    def _single(self, parameters: Array) -> Array:
        value = self._call(parameters)
        return value[:, None] if self.shape[1:] == (1,) and value.ndim == 1 else value

    def _at_once(self, x: Array, axes: tuple[int, ...]) -> Array:
        value = self._call(x[:, :, None].copy())
        shape = (x.shape[1], *self.shape)
        value = value.transpose(axes) if value.ndim == len(axes) else value
        # A copy, for the function may reuse its buffer
        return np.array(value if value.shape == shape else np.broadcast_to(value, shape), float)

    def learn(self, probes: Array, name: str) -> None:
        """Find out if one call agrees with single ones. An exception at all probes is a bug."""
        singles, failure = [], None
        for parameters in probes.T:
            try:
                singles.append((parameters, self._single(parameters)))
            except Exception as error:
                failure = error
        if failure and not singles:
            raise failure
        for _, value in singles:
            if value.dtype.kind not in "biuf" or value.shape not in (self.shape, (), (1,)):
                raise ValueError(
                    f"`{name}` must return real numbers of shape {self.shape} for one fit, got "
                    f"{value.dtype} of shape {value.shape}."
                )
        probes = np.column_stack([parameters for parameters, _ in singles])
        expected = np.array([np.broadcast_to(value, self.shape) for _, value in singles])
        orders = itertools.permutations(range(expected.ndim))
        self.axes = next((axes for axes in orders if self._agrees(probes, axes, expected)), None)
        if self.axes is None:
            more = ", and `np.stack(np.broadcast_arrays(...), axis=-1)` for its columns"
            shape = ", ".join(map(str, ("b", *self.shape)))
            advice = ADVICE.format(shape=f"({shape})", more=more if len(self.shape) > 1 else "")
            warn(f"`{name}` does not broadcast correctly, so it is looped, which is slow. {advice}")

    def _agrees(self, probes: Array, axes: tuple[int, ...], expected: Array) -> bool:
        try:
            found = self._at_once(probes, axes)
        except Exception:
            return False
        size = np.nan_to_num(abs(expected), posinf=0.0).max(axis=1, keepdims=True)
        return bool(np.isclose(found, expected, AGREEMENT, AGREEMENT * size, equal_nan=True).all())


class BatchModel:
    """The model and its Jacobian. It pickles if they do, for `workers`."""

    def __init__(self, f: Any, jac: Any, xdata: Any, m: int, n: int) -> None:
        self.values = Vectorized(f, xdata, (m,))
        self._jacobian = Vectorized(jac, xdata, (m, n))
        self.has_jacobian = callable(jac)

    def jacobian(self, x: Array) -> Array:
        return self._jacobian(x).transpose(2, 0, 1)

    def learn(self, x: Array, lb: Array, ub: Array) -> None:
        """Test the broadcasting near some of the (n, b) starts x."""
        # With as many probes as values or parameters, a wrong axis could go unnoticed.
        count = next(k for k in itertools.count(PROBES) if k not in self._jacobian.shape)
        chosen = np.linspace(0, x.shape[1] - 1, count).astype(int)
        x, lb, ub = x[:, chosen], lb[:, chosen], ub[:, chosen]
        moves = (
            SPREAD * np.random.default_rng(0).uniform(0.1, 1, x.shape) * np.where(x, abs(x), 1.0)
        )
        moves = np.where(
            ub - x >= x - lb, np.minimum(moves, (ub - x) / 2), -np.minimum(moves, (x - lb) / 2)
        )
        self.values.learn(x + moves, "f")
        if self.has_jacobian:
            self._jacobian.learn(x + moves, "jac")
