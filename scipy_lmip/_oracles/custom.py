"""The oracles of a user's own sets."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._common import Array, show, unmasked
from .._problem.layout import Layout
from .._qp.conditional_gradient import Hull
from ..sets._base import Oracle


class UserMethod:
    """A method of a user's set, on flat vectors, with its answer checked."""

    def __init__(self, method: Callable[..., Any], layout: Layout, name: str) -> None:
        self.method, self.layout, self.name = method, layout, name

    def shaped(self, x: Array) -> Array:
        return self.layout.view(x.copy())

    def __call__(self, y: Array, *more: Any) -> Array:
        layout, answer = self.layout, self.method(self.shaped(y), *more)
        array = np.array(unmasked(answer), ndmin=1)
        if array.dtype.kind not in ("biufc" if layout.is_complex else "biuf"):
            raise ValueError(f"`{self.name}` must return a point of the set, got {show(answer)}.")
        if array.shape != layout.shape:
            raise ValueError(
                f"`{self.name}` must return the shape {layout.shape} of its argument, "
                f"got shape {array.shape}."
            )
        if not np.isfinite(array).all():
            raise ValueError(
                f"`{self.name}` must return finite values, got NaN or infinity in {show(array)} "
                f"for {show(layout.view(y))}."
            )
        return layout.flatten(array)


class InexactOracle(Oracle):
    """A user's `project_inexact`, started from its last answer."""

    def __init__(self, method: UserMethod, exact: UserMethod | None) -> None:
        self._method, self._exact = method, exact
        self._last: Array | None = None

    def _project(self, y: Array, eps: float) -> Array:
        if self._exact and not eps:
            self._last = self._exact(y)
        else:
            start = None if self._last is None else self._method.shaped(self._last)
            self._last = self._method(y, float(eps), start)
        self.gap = eps
        return self._last


class HullOracle(Oracle):
    """A set that offers only `linear_minimizer`, projected onto by conditional gradient."""

    def __init__(self, linear_minimizer: Callable[[Array], Array]) -> None:
        self.linear_minimizer = linear_minimizer
        self.hull: Hull | None = None

    def _project(self, y: Array, eps: float) -> Array:
        if self.hull is None:
            first = self.linear_minimizer(-y if y.any() else np.ones(y.size))
            self.hull = Hull(self.linear_minimizer, first)
        p, self.gap = self.hull.minimize(lambda z: z - y, lambda r: r, lambda _, gap: gap <= eps)
        return p
