"""Fully corrective conditional gradient: Wolfe's method for the point of least norm (1976).

It is finite on polytopes, and each iterate is a convex combination of points of the set.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, qr_delete

from .._common import EPS, Array, inner, norm
from .._memory import check_dense_size, most_entries

ITERATIONS = 2000
PATIENCE = 3  # iterations without a decrease, after which rounding is in charge
INDEPENDENT = 1e-14  # a vertex this close to the affine hull of the others adds nothing
SPARE = 1.25  # room for so many times the vertices in use, so that arrays seldom grow
LOST_DIGITS = 0.5  # a vector that orthogonalising shortens to this fraction is orthogonalised again


class LinearMap(NamedTuple):
    """A matrix A, by its products with a vector."""

    dot: Callable[[Array], Array]
    tdot: Callable[[Array], Array]


IDENTITY = LinearMap(lambda d: d, lambda r: r)


class Hull:
    """A few points of a compact set, with convex weights. It serves as a warm start.

    The columns A (point - origin) are kept in a QR factorisation, under a constant row that encodes
    that the weights sum to one. It lasts for as long as A stays the same.
    """

    def __init__(self, linear_minimizer: Callable[[Array], Array], first: Array) -> None:
        self.linear_minimizer = linear_minimizer
        self.finished = True  # False if the last call ran out of iterations
        self._points, self._weights = first[None].copy(), np.ones(1)
        self._slots = np.zeros(1, dtype=int)  # the rows of `_points` that are in use, by column
        self._map: LinearMap | None = None

    def minimize(
        self, matrix: LinearMap, x: Array, residual: Array, enough: Callable[[float, float], bool]
    ) -> tuple[Array, float]:
        """Minimise f(z) = ½‖residual + A (z - x)‖² over the set.

        Stops once `enough(f, gap)`, where gap bounds <∇f(z), z - w> for every w in the set. Returns
        the point and its gap.
        """
        if matrix is not self._map:
            self._factor(matrix, norm(residual))
        target = np.concatenate([[0.0], -residual - matrix.dot(self._origin - x)])
        seen = target @ self._basis[:, : self._slots.size]
        least, idle, self.finished = np.inf, 0, True
        zero = (8 * EPS * (self._lift + norm(target))) ** 2
        for iteration in range(ITERATIONS):
            seen = self._correct(target, seen)
            z = self._point()
            missed = residual + matrix.dot(z - x)
            gradient = matrix.tdot(missed)
            vertex = self.linear_minimizer(gradient)
            gap = inner(gradient, z - vertex)
            value = 0.5 * inner(missed, missed)
            rounding = 4 * EPS * inner(abs(gradient), abs(z) + abs(vertex))
            idle = idle + 1 if value >= least else 0
            if gap <= rounding or value <= zero or enough(value, gap) or idle > PATIENCE:
                break
            self.finished = iteration < ITERATIONS - 1
            if not self.finished or not self._add(vertex, 0.0):
                break
            seen = np.append(seen, inner(target, self._basis[:, seen.size]))
            least = min(least, value)
        return z, max(gap, 0.0)

    def face(self) -> Array:
        """After a projection: orthonormal columns that span the directions within the hull."""
        basis = self._basis[:, : self._slots.size]
        top = basis[0] / norm(basis[0])
        # A Householder reflection gathers the constant first row into one column.
        top[0] += np.copysign(1.0, top[0])
        return basis[1:, 1:] - np.outer(basis[1:] @ top, top[1:] / abs(top[0]))

    def _point(self) -> Array:
        weights = np.zeros(len(self._points))
        weights[self._slots] = self._weights
        return weights @ self._points

    def _column(self, point: Array) -> Array:
        assert self._map is not None
        return np.concatenate([[self._lift], self._map.dot(point - self._origin)])

    def _factor(self, matrix: LinearMap, size: float) -> None:
        order = np.argsort(-self._weights)
        self._origin, self._map, self._lift = self._point(), matrix, 0.0
        points, weights = self._points[self._slots[order]], self._weights[order]
        columns = np.array([self._column(point) for point in points]).T
        columns[0] = self._lift = np.linalg.norm(columns, axis=0).max() or size or 1.0
        basis, upper = np.linalg.qr(columns)
        # The leading points that are independent are taken at once, and the others one by one.
        k = int(np.append(abs(upper.diagonal()) > 1e3 * INDEPENDENT * self._lift, False).argmin())
        self._reserve(points[:k], basis[:, :k], upper[:k, :k])
        self._weights = weights[:k]
        for point, weight in zip(points[k:], weights[k:]):
            self._add(point, weight)
        self._weights = self._weights / self._weights.sum()

    def _reserve(self, points: Array, basis: Array, upper: Array) -> None:
        """Copy the factorisation into arrays that have room to grow."""
        k = len(points)
        shape = (k + 1, max(points.shape[1], len(basis)))
        check_dense_size(shape, "The vertices in use", "Give the set a `project` method")
        room = max(k + 1, int(min(SPARE * k + 8, most_entries(np.inf) // shape[1])))
        self._points = np.zeros((room, points.shape[1]))
        self._slots = np.arange(k)
        self._basis = np.zeros((len(basis), room), order="F")
        self._upper = np.eye(room, order="F")
        self._points[:k], self._basis[:, :k], self._upper[:k, :k] = points, basis, upper

    def _add(self, point: Array, weight: float) -> bool:
        """Append a point to the factorisation. False if it is in the others' affine hull."""
        k = self._slots.size
        if k == len(self._points):
            self._reserve(self._points[self._slots], self._basis, self._upper)
        column = self._column(point)
        basis = self._basis[:, :k]
        inside = np.zeros(k)
        size = height = norm(column)
        for _ in range(2):
            part = column @ basis
            column -= basis @ part
            inside += part
            before, height = height, norm(column)
            if height > LOST_DIGITS * before:
                break
        if not height > INDEPENDENT * size or k == len(basis):
            return False
        self._basis[:, k], self._upper[:k, k], self._upper[k, k] = column / height, inside, height
        slot = np.bincount(self._slots, minlength=k + 1).argmin()
        self._points[slot] = point
        self._slots, self._weights = np.append(self._slots, slot), np.append(self._weights, weight)
        return True

    def _correct(self, target: Array, seen: Array) -> Array:
        """Minimise over the hull, dropping the points whose weight reaches zero.

        `seen` is Qᵀ target, and is returned for the points that are left.
        """
        while True:  # each pass but the last drops a point
            k, side = seen.size, np.zeros(len(self._upper))
            top = self._basis[0, :k]
            side[:k] = seen + top * ((self._lift - inner(top, seen)) / inner(top, top))
            wanted = blas.dtrsv(self._upper, side)[:k] if k > 1 else np.ones(1)
            negative = np.flatnonzero(wanted < 0)
            if not negative.size:
                if 0 < (total := wanted.sum()) < np.inf:
                    self._weights = wanted / total
                return seen
            ratios = self._weights[negative] / (self._weights - wanted)[negative]
            self._weights = np.maximum(self._weights + ratios.min() * (wanted - self._weights), 0.0)
            self._drop(int(negative[ratios.argmin()]))
            seen = target @ self._basis[:, : k - 1]

    def _drop(self, leaving: int) -> None:
        k = self._slots.size
        kept = np.arange(k) != leaving
        self._slots, self._weights = self._slots[kept], self._weights[kept]
        basis, upper = qr_delete(
            self._basis[:, :k], self._upper[:k, :k], leaving, 1, "col", True, False
        )
        if not np.may_share_memory(basis, self._basis):
            self._basis[:, : k - 1] = basis[:, : k - 1]
        if not np.may_share_memory(upper, self._upper):
            self._upper[: k - 1, : k - 1] = upper[: k - 1, : k - 1]
        self._upper[k - 1, :k] = self._upper[:k, k - 1] = 0.0
        self._upper[k - 1, k - 1] = 1.0
