"""Built-in sets of vectors. Each has an exact projection in closed form or by one sort."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._common import TINY, Array, Matrix, norm, real_array, show
from .._linalg.cones import second_order
from .._linalg.layout import Layout
from ._base import ACTIVE, LARGEST_CONE, Bounded, BuiltinSet, Form, Linearized, Oracle, Rows
from ._derivatives import Derivative, VectorDerivative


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


# --- Oracles for a stack of equal blocks of vectors, all projected by one array operation.


def simplex_level(y: Array, total: Any) -> Array:
    """What the projection onto {x >= 0, sum(x) = total} subtracts, along the last axis."""
    ordered = -np.sort(-y, axis=-1)
    levels = (ordered.cumsum(axis=-1) - total) / np.arange(1, y.shape[-1] + 1)
    return levels.max(axis=-1, keepdims=True)


def project_simplex(y: Array, total: Any) -> Array:
    """Project each vector along the last axis onto {x >= 0, sum(x) = total}."""
    y = y - y.max(axis=-1, keepdims=True)  # keeps the total's digits when y is huge
    return np.maximum(y - simplex_level(y, total), 0.0)


def shrink(values: Array, radius: Any) -> Array:
    """Project non-negative vectors onto {x >= 0, sum(x) <= radius}."""
    inside = values.sum(axis=-1, keepdims=True) <= radius
    return values if inside.all() else np.where(inside, values, project_simplex(values, radius))


def _lengths(blocks: Array) -> Array:
    return np.sqrt(np.einsum("bi,bi->b", blocks, blocks))[:, None]


class VectorStack(Oracle):
    """Each block has a row in `center` and in `radius`, if its set has those."""

    def __init__(self, count: int, center: Any = 0.0, radius: Any = 0.0) -> None:
        self.blocks, self.center, self.radius = count, center, radius

    def _project(self, y: Array, eps: float) -> Array:
        return self._nearest(y.reshape(self.blocks, -1)).ravel()

    def linearize(self, y: Array) -> Linearized:
        point, shape = self.project(y), (self.blocks, -1)
        return point, lambda: self._derivative(y.reshape(shape), point.reshape(shape))

    def block(self, k: int) -> Oracle:
        return type(self)(
            1, *(v[k : k + 1] if np.ndim(v) else v for v in (self.center, self.radius))
        )

    def normals(self, x: Array) -> Matrix:
        normal, on_boundary, pinned = self._face(x.reshape(self.blocks, -1))
        places = np.arange(x.size).reshape(normal.shape)
        chosen = on_boundary.ravel()
        held = places[np.broadcast_to(pinned, normal.shape)]
        lengths = np.repeat([normal.shape[1], 1], [np.count_nonzero(chosen), held.size])
        entries = (
            np.concatenate([normal[chosen].ravel(), np.ones(held.size)]),
            np.concatenate([places[chosen].ravel(), held]),
            np.concatenate([[0], np.cumsum(lengths)]),
        )
        return sparse.csr_array(entries, shape=(lengths.size, x.size))

    @abstractmethod
    def _nearest(self, y: Array) -> Array: ...

    @abstractmethod
    def _derivative(self, y: Array, point: Array) -> Derivative: ...

    @abstractmethod
    def _face(self, x: Array) -> tuple[Array, Array, Array]:
        """Each block's normal, whether it is on its boundary, and which variables are pinned."""


class Simplices(VectorStack):
    """Simplices. `radius` holds their totals."""

    def _nearest(self, y: Array) -> Array:
        return project_simplex(y, self.radius)

    def _derivative(self, y: Array, point: Array) -> Derivative:
        support = 1.0 * (point > 0)
        return VectorDerivative(support, [(-1 / np.maximum(support.sum(axis=1), 1), support)])

    def _face(self, x: Array) -> tuple[Array, Array, Array]:
        return np.ones(x.shape), np.ones(len(x), dtype=bool), x <= 0


class Balls(VectorStack):
    """Euclidean balls."""

    def form(self, size: int) -> Form | None:
        if size >= LARGEST_CONE:
            return None
        apex = np.hstack([-self.radius, self.center])
        return Form([Rows(np.eye(size + 1, size, -1), apex, cone=second_order(size + 1))])

    def _nearest(self, y: Array) -> Array:
        offset = y - self.center
        distance = _lengths(offset)
        moved = self.center + offset * (self.radius / np.maximum(distance, self.radius + TINY))
        return np.where(distance <= self.radius, y, moved)

    def _derivative(self, y: Array, point: Array) -> Derivative:
        offset = y - self.center
        distance = _lengths(offset) + TINY
        level = np.sqrt(self.radius / np.maximum(distance, self.radius))
        outside = (distance > self.radius).ravel()
        return VectorDerivative(
            level.repeat(y.shape[1], axis=1), [(-level.ravel() * outside, offset / distance)]
        )

    def _face(self, x: Array) -> tuple[Array, Array, Array]:
        offset = x - self.center
        return offset, _lengths(offset) >= self.radius * (1 - ACTIVE), self.radius == 0


class L1Balls(VectorStack):
    """Balls in the 1-norm."""

    def form(self, size: int) -> Form:
        """Each further variable is at least as large as an entry's distance from the centre."""
        own = np.arange(size)
        places = np.arange(2 * size).repeat(2), np.tile(np.c_[own, size + own].ravel(), 2)
        signs = np.repeat([[1.0, 1.0], [-1.0, 1.0]], size, axis=0).ravel()
        above = Rows(sparse.coo_array((signs, places)), np.hstack([self.center, -self.center]))
        total = Rows(np.repeat([[0.0, 1.0]], size, axis=1), -np.inf, self.radius)
        return Form([above, total], self.center)

    def within(self, lb: Array, ub: Array) -> Bounded:
        return BoundedL1Balls(self, lb, ub)

    def _is_inside(self, y: Array, fraction: float = 1.0) -> Array:
        return abs(y - self.center).sum(axis=1, keepdims=True) <= fraction * self.radius

    def _nearest(self, y: Array) -> Array:
        inside, offset = self._is_inside(y), y - self.center
        if inside.all():
            return y
        moved = self.center + np.sign(offset) * project_simplex(abs(offset), self.radius)
        return np.where(inside, y, moved)

    def _derivative(self, y: Array, point: Array) -> Derivative:
        inside = self._is_inside(y)
        signs = np.sign(point - self.center) * ~inside
        weights = -1 / np.maximum(abs(signs).sum(axis=1), 1)
        return VectorDerivative(abs(signs) + inside, [(weights, signs)])

    def _face(self, x: Array) -> tuple[Array, Array, Array]:
        offset = x - self.center
        on_boundary = ~self._is_inside(x, 1 - ACTIVE) | (self.radius == 0)
        zero = abs(offset) <= ACTIVE**1.5 * self.radius
        return np.sign(offset), on_boundary, zero & on_boundary


class BoundedL1Balls(Bounded):
    """The projection shrinks each entry by one level, and then clips it.

    Apart, a bound at zero and the ball would both claim the same zeros, and Newton's method crawls.
    """

    def __init__(self, balls: L1Balls, lb: Array, ub: Array) -> None:
        self.blocks, self.center, self.radius = balls.blocks, balls.center, balls.radius
        self.lb, self.ub = lb.reshape(self.blocks, -1), ub.reshape(self.blocks, -1)
        self._least = abs(np.clip(self.center, self.lb, self.ub) - self.center)

    def _shrunk(self, y: Array) -> tuple[Array, Array]:
        """The blocks before clipping, and each one's level."""
        offset = y.reshape(self.blocks, -1) - self.center
        least = self._least
        most = np.maximum(np.where(offset < 0, self.center - self.lb, self.ub - self.center), least)
        # As the level falls, an entry starts to grow at one knot and stops at another.
        knots = np.maximum(np.hstack([abs(offset) - least, abs(offset) - most, 0 * self.radius]), 0)
        order = np.argsort(-knots, axis=1, kind="stable")
        knots = np.take_along_axis(knots, order, axis=1)
        growing = np.where(order < offset.shape[1], 1, -1).cumsum(axis=1)[:, :-1]
        sums = least.sum(axis=1, keepdims=True) - (growing * np.diff(knots)).cumsum(axis=1)
        rows = np.arange(self.blocks)
        first = (sums > self.radius).argmax(axis=1)
        excess = sums[rows, first] - self.radius[:, 0]
        level = knots[rows, first + 1] + excess / np.maximum(growing[rows, first], 1)
        level = np.where(excess > 0, level, 0.0)[:, None]
        return self.center + np.sign(offset) * np.maximum(abs(offset) - level, 0.0), level

    def _project(self, y: Array, eps: float) -> Array:
        return self._shrunk(y)[0].clip(self.lb, self.ub).ravel()

    def linearize(self, y: Array) -> Linearized:
        shrunk, level = self._shrunk(y)
        point = shrunk.clip(self.lb, self.ub)
        signs = np.sign(point - self.center) * (point == shrunk) * (level > 0)
        free = np.where(level > 0, abs(signs), point == shrunk)
        weights = -1 / np.maximum(abs(signs).sum(axis=1), 1)
        return point.ravel(), lambda: VectorDerivative(free, [(weights, signs)])

    def clipped(self, y: Array) -> Array:
        shrunk, level = self._shrunk(y)
        point = shrunk.clip(self.lb, self.ub)
        normal = y.reshape(point.shape) - point
        signs = np.sign(point - self.center)
        return (normal - np.where(signs, level * signs, normal.clip(-level, level))).ravel()


class Cones(VectorStack):
    """Second-order cones."""

    def form(self, size: int) -> Form | None:
        if size > LARGEST_CONE:
            return None
        return Form([Rows(np.eye(size), 0.0, cone=second_order(size) if size > 1 else None)])

    @staticmethod
    def _fraction(y: Array) -> tuple[Array, Array]:
        """The factor by which the projection shrinks y[1:], and the norm of that part."""
        height, spread = y[:, :1], _lengths(y[:, 1:])
        extent = np.maximum(spread, abs(height)) + TINY
        return 0.5 + 0.5 * height / extent, spread

    def _nearest(self, y: Array) -> Array:
        fraction, spread = self._fraction(y)
        point = fraction * y
        point[:, :1] = np.maximum(fraction * spread, y[:, :1])
        return point

    def _derivative(self, y: Array, point: Array) -> Derivative:
        fraction, spread = self._fraction(y)
        level, on_side = np.sqrt(fraction), (spread > abs(y[:, :1])).ravel()
        ray = y / np.maximum(spread, abs(y[:, :1]) + TINY)
        normal = ray.copy()
        ray[:, 0], normal[:, 0] = 1.0, -1.0
        half = 0.5 * on_side
        terms = [(half * (1 - level.ravel()), ray), (-half * level.ravel(), normal)]
        return VectorDerivative(level.repeat(y.shape[1], axis=1), terms)

    def _face(self, x: Array) -> tuple[Array, Array, Array]:
        height = x[:, :1]
        on_boundary = (height > 0) & (_lengths(x[:, 1:]) >= height * (1 - ACTIVE))
        return np.hstack([-height, x[:, 1:]]), on_boundary, height <= 0
