"""Fully corrective conditional gradient: Wolfe's method for the point of least norm (1976).

It is finite on polytopes, and each iterate is a convex combination of points of the set.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import qr_delete, solve_triangular

from .._common import EPS, Array, norm
from .._memory import check_dense_size

ITERATIONS = 2000
INDEPENDENT = 1e-14  # a vertex this close to the affine hull of the others adds nothing


class Hull:
    """A few points of a compact set, with convex weights. It serves as a warm start."""

    def __init__(self, linear_minimizer: Callable[[Array], Array], first: Array) -> None:
        self.linear_minimizer = linear_minimizer
        self.points = first[None].copy()
        self.weights = np.ones(1)
        self.finished = True  # False if the last call ran out of iterations

    def minimize(
        self,
        image: Callable[[Array], Array],
        pull_back: Callable[[Array], Array],
        enough: Callable[[float, float], bool],
    ) -> tuple[Array, float]:
        """Minimise f(z) = ½‖image(z)‖² over the set, for an affine `image`.

        `pull_back` is the transpose of its linear part. Stops once `enough(f, gap)`, where gap
        bounds <∇f(z), z - w> for every w in the set. Returns the point and its gap.
        """
        self._factor(image)
        previous, self.finished = np.inf, True
        for iteration in range(ITERATIONS):
            self._correct()
            z = self.weights @ self.points
            residual = self.weights @ self._images
            gradient = pull_back(residual)
            vertex = self.linear_minimizer(gradient)
            gap, value = float(gradient.dot(z - vertex)), 0.5 * residual.dot(residual)
            rounding = 4 * EPS * abs(gradient).dot(abs(z) + abs(vertex))
            if gap <= rounding or enough(value, gap) or value > previous * (1 + 4 * EPS):
                break
            self.finished = iteration < ITERATIONS - 1
            if not self.finished or not self._add(vertex, image(vertex), 0.0):
                break
            previous = value
        return z, max(gap, 0.0)

    def _factor(self, image: Callable[[Array], Array]) -> None:
        """QR-factor the images under a constant row, which encodes that weights sum to one."""
        points, weights = self.points, self.weights
        images = [image(point) for point in points]
        self._lift = max(map(norm, images)) or 1.0
        self.points, self.weights = points[:0], weights[:0]
        self._images = np.empty((0, images[0].size))
        self._basis, self._upper = np.empty((images[0].size + 1, 0)), np.empty((0, 0))
        for k in np.argsort(-weights):
            self._add(points[k], images[k], weights[k])
        self.weights /= self.weights.sum()

    def _add(self, point: Array, image: Array, weight: float) -> bool:
        shape = (self.weights.size + 1, max(point.size, image.size))
        check_dense_size(shape, "The vertices in use", "Give the set a `project` method")
        column = np.concatenate([[self._lift], image])
        size, inside = norm(column), np.zeros(self.weights.size)
        for _ in range(2):
            part = column @ self._basis
            column -= self._basis @ part
            inside += part
        height = norm(column)
        if not height > INDEPENDENT * size:
            return False
        self._basis = np.column_stack([self._basis, column / height])
        self._upper = np.block([[self._upper, inside[:, None]], [np.zeros(inside.size), height]])
        self.points = np.vstack([self.points, point])
        self._images = np.vstack([self._images, image])
        self.weights = np.append(self.weights, weight)
        return True

    def _correct(self) -> None:
        """Minimise over the hull of the points, dropping those whose weight reaches zero."""
        while True:  # each pass but the last drops a point
            target = solve_triangular(self._upper, self._basis[0], check_finite=False)
            target /= target.sum()
            negative = np.flatnonzero(target < 0)
            if not negative.size:
                self.weights = target if np.isfinite(target).all() else self.weights
                return
            ratios = self.weights[negative] / (self.weights - target)[negative]
            leaving = int(negative[ratios.argmin()])
            weights = np.maximum(self.weights + ratios.min() * (target - self.weights), 0.0)
            self.weights = np.delete(weights, leaving)
            self.points = np.delete(self.points, leaving, axis=0)
            self._images = np.delete(self._images, leaving, axis=0)
            basis, upper = qr_delete(
                self._basis, self._upper, leaving, which="col", check_finite=False
            )
            k = self.weights.size
            self._basis, self._upper = basis[:, :k], upper[:k, :k]
