"""Built-in sets of vectors. Each has an exact projection in closed form or by one sort."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._common import Array, norm, real_array, show
from .._problem.layout import Layout
from ._base import BuiltinSet, Oracle
from ._vector_stacks import Balls, Cones, L1Balls, Simplices


def check_size(value: Any, name: str) -> float:
    """A radius, total or trace."""
    size = real_array(value, name)
    if size.ndim or not 0 <= size < np.inf:
        empty = " The set would be empty." if not size.ndim and size < 0 else ""
        raise ValueError(f"`{name}` must be a finite number >= 0, got {show(value)}.{empty}")
    return float(size)


class _VectorSet(BuiltinSet):
    """A built-in set of vectors, with the public `project`."""

    def project(self, y: ArrayLike) -> Array:
        """The point of the set nearest to `y`, in the shape of `y`."""
        array = real_array(y, "y")
        return self._oracle(Layout(array.shape)).project(array.ravel()).reshape(array.shape)

    def _check_real(self, layout: Layout) -> None:
        if layout.is_complex:
            raise ValueError(f"{self!r} needs a real `x0`, got a complex one.")


@dataclass(frozen=True)
class Simplex(_VectorSet):
    """The set ``x >= 0``, ``sum(x) == total``.

    Parameters
    ----------
    total : float, default 1
        The sum of the entries.

    Raises
    ------
    ValueError
        If `total` is negative or not finite, or x is complex.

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

    def _stack(self, items: Sequence[Any], layout: Layout) -> Oracle:
        self._check_real(layout)
        return Simplices(len(items), radius=np.array([[item.total] for item in items]))


@dataclass(frozen=True, eq=False)
class _Centred(_VectorSet):
    """A ball in some norm."""

    center: Any = 0.0
    radius: float = 1.0

    def __post_init__(self) -> None:
        center = real_array(self.center, "center")
        if not np.isfinite(center).all():
            raise ValueError(f"`center` must be finite, got {show(self.center)}.")
        center.flags.writeable = False
        object.__setattr__(self, "center", center if center.ndim else float(center))
        object.__setattr__(self, "radius", check_size(self.radius, "radius"))

    @staticmethod
    def _gather(items: Sequence[Any], layout: Layout) -> tuple[Array, Array]:
        """The centres and the radii, with a row for each set."""
        centers = np.zeros((len(items), layout.entries), complex if layout.is_complex else float)
        for row, item in zip(centers, items):
            if np.size(item.center) not in (1, layout.entries):
                raise ValueError(
                    f"`center` must be a number or have {layout.entries} entries, one for each "
                    f"variable, got shape {np.shape(item.center)}."
                )
            row[:] = np.ravel(item.center)
        return centers.view(float), np.array([[item.radius] for item in items])


class Ball(_Centred):
    """The set ``norm(x - center) <= radius``, in the Euclidean (or Frobenius) norm.

    Parameters
    ----------
    center : float or array_like, default 0
        One number for all entries, or one for each.
    radius : float, default 1
        The largest distance from `center`.

    Raises
    ------
    ValueError
        If `center` is not finite or does not broadcast against x, or `radius` is negative.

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

    def _stack(self, items: Sequence[Any], layout: Layout) -> Oracle:
        return Balls(len(items), *self._gather(items, layout))


class L1Ball(_Centred):
    """The set ``sum(abs(x - center)) <= radius``.

    Parameters
    ----------
    center : float or array_like, default 0
        One number for all entries, or one for each.
    radius : float, default 1
        The largest distance from `center`.

    Raises
    ------
    ValueError
        If `center` is not finite or does not broadcast against x, or `radius` is negative.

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

    def _stack(self, items: Sequence[Any], layout: Layout) -> Oracle:
        self._check_real(layout)
        return L1Balls(len(items), *self._gather(items, layout))


@dataclass(frozen=True)
class SecondOrderCone(_VectorSet):
    """The set ``norm(x[1:]) <= x[0]``. Use `Block` to put another variable first.

    Raises
    ------
    ValueError
        If x is complex.

    Examples
    --------
    >>> from scipy_lmip import SecondOrderCone
    >>> SecondOrderCone().project([0.0, 6.0, 8.0])
    array([5., 3., 4.])
    """

    def _stack(self, items: Sequence[Any], layout: Layout) -> Oracle:
        self._check_real(layout)
        return Cones(len(items))
