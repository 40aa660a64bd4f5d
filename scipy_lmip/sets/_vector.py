"""Built-in sets of vectors. Each has an exact projection in closed form or by one sort."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._common import Array, Matrix, norm, real_array, show
from .._problem.layout import Layout
from ._base import ACTIVE, BuiltinSet, ExactOracle, Oracle


def project_simplex(y: Array, total: Any) -> Array:
    """Project each vector along the last axis onto {x >= 0, sum(x) = total}."""
    y = y - y.max(axis=-1, keepdims=True)  # keeps the total's digits when y is huge
    ordered = -np.sort(-y, axis=-1)
    levels = (ordered.cumsum(axis=-1) - total) / np.arange(1, y.shape[-1] + 1)
    return np.maximum(y - levels.max(axis=-1, keepdims=True), 0.0)


def shrink(values: Array, radius: float) -> Array:
    """Project non-negative values onto {x >= 0, sum(x) <= radius}."""
    return values if values.sum() <= radius else project_simplex(values, radius)


def check_size(value: Any, name: str) -> float:
    """A radius, total or trace."""
    size = real_array(value, name)
    if size.ndim or not 0 <= size < np.inf:
        empty = " The set would be empty." if not size.ndim and size < 0 else ""
        raise ValueError(f"`{name}` must be a finite number >= 0, got {show(value)}.{empty}")
    return float(size)


class _VectorSet(BuiltinSet):
    def project(self, y: ArrayLike) -> Array:
        """The point of the set nearest to `y`, in the shape of `y`."""
        array = real_array(y, "y")
        return self._oracle(Layout(array.shape)).project(array.ravel()).reshape(array.shape)

    def _oracle(self, layout: Layout) -> Oracle:
        if layout.is_complex:
            raise ValueError(f"{self!r} needs a real `x0`, got a complex one.")
        return ExactOracle(self._nearest, self._normals)

    def _nearest(self, y: Array) -> Array:
        raise NotImplementedError

    def _normals(self, x: Array) -> Matrix:
        raise NotImplementedError


def _rows(dense: list[Array], pinned: Array) -> Matrix:
    """Some dense rows, then a unit row for each pinned variable."""
    units = sparse.eye_array(pinned.size, format="csr")[np.flatnonzero(pinned)]
    return sparse.vstack([sparse.csr_array(np.reshape(dense, (-1, pinned.size))), units])


@dataclass(frozen=True)
class Simplex(_VectorSet):
    """The set ``x >= 0``, ``sum(x) == total``.

    Parameters
    ----------
    total : float, default 1
        The sum of the entries.

    Examples
    --------
    >>> from scipy_lmip import Simplex
    >>> Simplex().project([1.0, 0.5, -1.0])
    array([0.75, 0.25, 0.  ])
    """

    total: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "total", check_size(self.total, "total"))

    def linear_minimizer(self, c: ArrayLike) -> Array:
        """The vertex with the least inner product with `c`."""
        cost = real_array(c, "c")
        vertex = np.zeros(cost.shape)
        vertex.flat[cost.argmin()] = self.total
        return vertex

    def _nearest(self, y: Array) -> Array:
        return project_simplex(y, self.total)

    def _normals(self, x: Array) -> Matrix:
        return _rows([np.ones(x.size)], x <= 0)


@dataclass(frozen=True, eq=False)
class _Centred(_VectorSet):
    center: Any = 0.0
    radius: float = 1.0

    def __post_init__(self) -> None:
        center = real_array(self.center, "center")
        if not np.isfinite(center).all():
            raise ValueError(f"`center` must be finite, got {show(self.center)}.")
        center.flags.writeable = False
        object.__setattr__(self, "center", center if center.ndim else float(center))
        object.__setattr__(self, "radius", check_size(self.radius, "radius"))

    def _oracle(self, layout: Layout) -> Oracle:
        if np.size(self.center) not in (1, layout.entries):
            raise ValueError(
                f"`center` must be a number or have {layout.entries} entries, one for each "
                f"variable, got shape {np.shape(self.center)}."
            )
        return super()._oracle(layout)

    def _offset(self, x: Array) -> Array:
        return x - np.ravel(self.center)


class Ball(_Centred):
    """The set ``norm(x - center) <= radius``, in the Euclidean (or Frobenius) norm.

    Parameters
    ----------
    center : float or array_like, default 0
    radius : float, default 1

    Examples
    --------
    >>> from scipy_lmip import Ball
    >>> Ball(radius=5).project([6.0, 8.0])
    array([3., 4.])
    """

    def linear_minimizer(self, c: ArrayLike) -> Array:
        """The point of the ball with the least inner product with `c`."""
        cost = real_array(c, "c")
        point = np.ravel(self.center) - cost.ravel() * (self.radius / (norm(cost.ravel()) or 1.0))
        return point.reshape(cost.shape)

    def _oracle(self, layout: Layout) -> Oracle:
        if not layout.is_complex:
            return super()._oracle(layout)
        super()._oracle(Layout(layout.shape))
        center = layout.flatten(np.broadcast_to(np.ravel(self.center), layout.entries))
        return Ball(center, self.radius)._oracle(Layout((layout.size,)))

    def _nearest(self, y: Array) -> Array:
        offset = self._offset(y)
        distance = norm(offset)
        if distance <= self.radius:
            return y
        return np.ravel(self.center) + offset * (self.radius / distance)

    def _normals(self, x: Array) -> Matrix:
        offset = self._offset(x)
        on_boundary = norm(offset) >= self.radius * (1 - ACTIVE)
        return _rows([offset] if on_boundary else [], np.full(x.size, not self.radius))


class L1Ball(_Centred):
    """The set ``sum(abs(x - center)) <= radius``.

    Parameters
    ----------
    center : float or array_like, default 0
    radius : float, default 1

    Examples
    --------
    >>> from scipy_lmip import L1Ball
    >>> L1Ball().project([2.0, 0.5])
    array([1., 0.])
    """

    def linear_minimizer(self, c: ArrayLike) -> Array:
        """The vertex with the least inner product with `c`."""
        cost = real_array(c, "c")
        move, j = np.zeros(cost.size), abs(cost).argmax()
        move[j] = np.copysign(self.radius, cost.flat[j])
        return (np.ravel(self.center) - move).reshape(cost.shape)

    def _nearest(self, y: Array) -> Array:
        offset = self._offset(y)
        if abs(offset).sum() <= self.radius:
            return y
        return np.ravel(self.center) + np.sign(offset) * project_simplex(abs(offset), self.radius)

    def _normals(self, x: Array) -> Matrix:
        offset = self._offset(x)
        if abs(offset).sum() < self.radius * (1 - ACTIVE):
            return _rows([], np.zeros(x.size, dtype=bool))
        return _rows([np.sign(offset)], abs(offset) <= ACTIVE**1.5 * self.radius)


@dataclass(frozen=True)
class SecondOrderCone(_VectorSet):
    """The set ``norm(x[1:]) <= x[0]``. Use `Block` to put another variable first.

    Examples
    --------
    >>> from scipy_lmip import SecondOrderCone
    >>> SecondOrderCone().project([0.0, 6.0, 8.0])
    array([5., 3., 4.])
    """

    def _nearest(self, y: Array) -> Array:
        height, spread = y[0], norm(y[1:])
        if spread <= height:
            return y
        if spread <= -height:
            return np.zeros(y.size)
        level = 0.5 * (height + spread)
        return np.concatenate([[level], y[1:] * (level / spread)])

    def _normals(self, x: Array) -> Matrix:
        on_boundary = x[0] > 0 and norm(x[1:]) >= x[0] * (1 - ACTIVE)
        return _rows([np.r_[-x[0], x[1:]]] if on_boundary else [], np.full(x.size, x[0] <= 0))
