"""The residuals of an augmented Lagrangian, which stand for nonlinear constraints."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._common import Array, Matrix, weigh_rows
from .constraints import Constraints
from .extended import Extended
from .problem import Linearization, Point, Problem

HESSIAN_SIZE = 200  # unknowns up to which the constraints' curvature is kept, as a dense matrix
DIFFERENCED_HESSIAN_SIZE = 50  # and up to which it is worth a constraint Jacobian for each


class Penalized(Extended):
    """The m residuals of the user's problem, followed by those of an augmented Lagrangian.

    With weights w and shifts s, the added residuals are w (c + s - clip(c + s, lower, upper)).
    """

    def __init__(
        self, own: Problem, constraints: Constraints, weights: Array, shifts: Array
    ) -> None:
        super().__init__(own.function, constraints.count)
        self.own, self.constraints, self.weights, self.shifts = own, constraints, weights, shifts
        self.parts += constraints.functions
        self.problem = own.with_function(self)

    def start(self, point: Point, matrix: Matrix) -> tuple[Point, Linearization | None]:
        """The penalised view of a point of the user's problem, whose Jacobian is `matrix`."""
        x = point.x
        self.remember(x, matrix)
        start = self.problem.price(x, self.extend(x, point.residual))
        return start, self.problem.weigh(start, self.jacobian(x, start.residual))

    def own_point(self, point: Point) -> Point:
        """The user's view of a penalised point."""
        return self.own.price(point.x, self.own_part(point.residual))

    def own_linearization(self, point: Point) -> Linearization | None:
        """At a point of the user's problem. The Jacobian is not computed twice."""
        x, matrix = self._known
        return self.own.weigh(point, matrix) if point.x is x else self.own.linearize(point)

    def excess(self, x: Array) -> Array:
        """c + s - clip(c + s)."""
        return self.constraints.gaps(self.constraints.values(x) + self.shifts)

    def multipliers(self, x: Array) -> Array:
        return self.weights**2 * self.excess(x)

    def added_value(self, x: Array) -> Array:
        return self.weights * self.excess(x)

    def added_jacobian(self, x: Array) -> Matrix:
        constraints = self.constraints
        acting = (self.excess(x) != 0) | (constraints.lower == constraints.upper)
        return weigh_rows(constraints.jacobian(x), self.weights * acting)

    def curvature(self, x: Array) -> Array | None:
        """The constraints' part of the Lagrangian's Hessian, if the problem is small."""
        if x.size > HESSIAN_SIZE or isinstance(self._known[1], LinearOperator):
            return None
        differences = x.size <= DIFFERENCED_HESSIAN_SIZE
        if not (differences or any(part.hessian for part in self.constraints.parts)):
            return np.zeros((x.size, x.size))
        product = self.constraints.hessian(x, self.multipliers(x), differences)
        return self.context.layout.symmetric_matrix(product)

    def refine_differences(self, x: Array, f: Array) -> bool:
        changed = super().refine_differences(x, f)
        return self.constraints.refine_differences(x) or changed
