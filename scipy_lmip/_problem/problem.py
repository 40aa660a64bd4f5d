"""The objective as the methods see it: points, their costs, and linearisations."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._common import Array, Matrix, inner, scaled
from .._linalg import LinearAlgebra
from .._linalg.jacobian import Jacobian
from .._qp.polyhedron import Polyhedron
from .loss import Loss

NUDGE = 1e-10  # relative move off a bound on which the user's function or Jacobian is singular


class Function(Protocol):
    """The residuals: the user's own, or those with penalty terms added."""

    @property
    def error(self) -> float: ...
    @property
    def differences(self) -> object: ...
    def value(self, x: Array) -> Array: ...
    def jacobian(self, x: Array, f: Array) -> Matrix: ...
    def curvature(self, x: Array) -> Array | None: ...
    def sharpen(self, x: Array, f: Array) -> bool: ...


class Point(NamedTuple):
    """A feasible x with its residuals. The cost is infinite if any of them is not finite."""

    x: Array
    residual: Array
    cost: float


class Linearization(NamedTuple):
    """The Jacobian at a point: as given, and with the loss's row weights in it."""

    matrix: Matrix
    jacobian: Jacobian
    residual: Array
    weights: Array | None


class Problem:
    """Evaluates the objective and counts the evaluations."""

    def __init__(
        self, function: Function, loss: Loss | None, algebra: LinearAlgebra, box: Polyhedron | None
    ) -> None:
        self.function, self.loss, self.algebra, self.box = function, loss, algebra, box
        self.nfev = self.njev = 0

    def evaluate(self, x: Array) -> Point:
        self.nfev += 1
        return self.price(x, self.function.value(x))

    def price(self, x: Array, residual: Array) -> Point:
        """The point with these residuals."""
        cost = 0.5 * inner(residual, residual)
        if self.loss and cost < np.inf:
            cost = self.loss.cost(residual)
        return Point(x, residual, cost if cost < np.inf else np.inf)

    def linearize(self, point: Point, matrix: Matrix = None) -> Linearization | None:
        """The linearisation at a point, or None if the Jacobian is not finite there."""
        self.njev += 1
        if matrix is None:
            matrix = self.function.jacobian(point.x, point.residual)
        linear = self.weigh(point, matrix)
        if linear is None and not self.function.differences:
            inside = self.nudge(point.x)
            if inside is not None:
                self.njev += 1
                return self.weigh(point, self.function.jacobian(inside, point.residual))
        return linear

    def weigh(self, point: Point, matrix: Matrix) -> Linearization | None:
        """The linearisation with a Jacobian that is already known."""
        weights, residual, weighted = None, point.residual, matrix
        if self.loss:
            weights, residual = self.loss.weigh(residual)
            weighted = weigh_rows(matrix, weights)
        jacobian = self.algebra.wrap(weighted, self.function.error)
        if not jacobian.is_finite:
            return None
        return Linearization(matrix, jacobian, residual, weights)

    def nudge(self, x: Array) -> Array | None:
        """x moved just off the bounds that it touches, or None if that is not possible."""
        if self.box is None:
            return None
        lb, ub = self.box.lb, self.box.ub
        move = NUDGE * np.minimum(np.where(x, abs(x), 1.0), ub - lb)
        inside = x + move * (x == lb) - move * (x == ub)
        return None if np.array_equal(inside, x) else inside


def weigh_rows(matrix: Matrix, weights: Array) -> Matrix:
    """diag(weights) @ matrix, for any kind of Jacobian."""
    if isinstance(matrix, LinearOperator):
        return aslinearoperator(sparse.diags_array(weights)) @ matrix
    return scaled(matrix, weights)
