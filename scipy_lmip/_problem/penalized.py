"""The residuals of an augmented Lagrangian, which stand for nonlinear constraints."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._common import Array, Matrix
from .constraints import Constraints
from .problem import Linearization, Point, Problem, stack_rows, weigh_rows

HESSIAN_SIZE = 200  # unknowns up to which the constraints' curvature is kept, as a dense matrix
DIFFERENCED_HESSIAN_SIZE = 50  # and up to which it is worth a constraint Jacobian for each


class Penalized:
    """The m residuals of the user's problem, followed by those of an augmented Lagrangian.

    With weights w and shifts s, the added residuals are w (c + s - clip(c + s, lower, upper)).
    """

    def __init__(
        self, own: Problem, constraints: Constraints, weights: Array, shifts: Array
    ) -> None:
        self.own, self.residuals, self.constraints = own, own.function, constraints
        self.weights, self.shifts, self.context = weights, shifts, own.function.context
        self.functions = [self.residuals, *constraints.functions]
        self.problem = _Sharing(self, own)
        self._own: tuple[Array | None, Matrix] = None, None

    def start(self, point: Point, matrix: Matrix) -> tuple[Point, Linearization | None]:
        """The penalised view of a point of the user's problem, whose Jacobian is `matrix`."""
        x = point.x
        self._own, start = (x, matrix), self.problem.price(x, self._extend(x, point.residual))
        return start, self.problem.weigh(start, self.jacobian(x, start.residual))

    def own_point(self, point: Point) -> Point:
        """The user's view of a penalised point."""
        return self.own.price(point.x, self._own_part(point.residual))

    def own_linearization(self, point: Point) -> Linearization | None:
        """At a point of the user's problem. The Jacobian is not computed twice."""
        x, matrix = self._own
        return self.own.weigh(point, matrix) if point.x is x else self.own.linearize(point)

    def _own_part(self, f: Array) -> Array:
        return f[: -self.constraints.count]

    @property
    def error(self) -> float:
        return max(function.error for function in self.functions)

    @property
    def differences(self) -> bool:
        return all(function.differences for function in self.functions)

    @property
    def can_sharpen(self) -> bool:
        return any(function.can_sharpen for function in self.functions)

    def is_continuous(self, x: Array, f: Array, matrix: Matrix) -> bool:
        own = self._own_part(f)
        return self.residuals.is_continuous(x, own, self._own_jacobian(x, own))

    def _own_jacobian(self, x: Array, f: Array) -> Matrix:
        if x is not self._own[0]:
            self._own = x, self.residuals.jacobian(x, f)
        return self._own[1]

    def excess(self, x: Array) -> Array:
        """c + s - clip(c + s)."""
        return self.constraints.gaps(self.constraints.values(x) + self.shifts)

    def multipliers(self, x: Array) -> Array:
        return self.weights**2 * self.excess(x)

    def _extend(self, x: Array, f: Array) -> Array:
        return np.concatenate([f, self.weights * self.excess(x)])

    def value(self, x: Array) -> Array:
        return self._extend(x, self.residuals.value(x))

    def jacobian(self, x: Array, f: Array) -> Matrix:
        constraints = self.constraints
        acting = (self.excess(x) != 0) | (constraints.lower == constraints.upper)
        penalty = weigh_rows(constraints.jacobian(x), self.weights * acting)
        return stack_rows([self._own_jacobian(x, self._own_part(f)), penalty])

    def curvature(self, x: Array) -> Array | None:
        """The constraints' part of the Lagrangian's Hessian, if the problem is small."""
        if x.size > HESSIAN_SIZE or isinstance(self._own[1], LinearOperator):
            return None
        differences = x.size <= DIFFERENCED_HESSIAN_SIZE
        if not (differences or any(part.hessian for part in self.constraints.parts)):
            return np.zeros((x.size, x.size))
        product = self.constraints.hessian(x, self.multipliers(x), differences)
        return self.context.layout.symmetric_matrix(product)

    def sharpen(self, x: Array, f: Array) -> bool:
        changed = self.residuals.sharpen(x, self._own_part(f))
        if changed:
            self._own = None, None
        return self.constraints.sharpen(x) or changed


class _Sharing(Problem):
    """A problem whose evaluations count as those of another."""

    def __init__(self, function: Penalized, other: Problem) -> None:
        self.function, self.loss, self.algebra = function, other.loss, other.algebra
        self.margins, self.max_nfev, self._other = other.margins, other.max_nfev, other

    @property
    def nfev(self) -> int:
        return self._other.nfev

    @nfev.setter
    def nfev(self, count: int) -> None:
        self._other.nfev = count

    @property
    def njev(self) -> int:
        return self._other.njev

    @njev.setter
    def njev(self, count: int) -> None:
        self._other.njev = count
