"""The residuals of an augmented Lagrangian, which stand for nonlinear constraints."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._common import Array, Matrix, show
from .._memory import check_dense_size
from .._qp.polyhedron import FEASIBILITY
from .function import UserFunction
from .nonlinear import Nonlinear
from .problem import stack_rows, weigh_rows

HESSIAN_SIZE = 200  # unknowns up to which the constraints' curvature is kept, as a dense matrix
DIFFERENCED_HESSIAN_SIZE = 50  # and up to which it is worth a constraint Jacobian for each
HESSIAN_STEP = 1e-3  # relative; large, for the gradients may be differences themselves


class Penalized:
    """The user's residuals, followed by those of an augmented Lagrangian.

    With weights w and shifts s, the added residuals are w (c + s - clip(c + s, lower, upper)).
    """

    def __init__(self, residuals: UserFunction, constraints: Sequence[Nonlinear], x: Array) -> None:
        values = [constraint.function.value(x) for constraint in constraints]
        self.counts = [value.size for value in values]  # of the rows of each constraint given
        constraints = [c for c, value in zip(constraints, values) if value.size]
        values = [value for value in values if value.size]
        self.residuals, self.constraints = residuals, constraints
        self.context = residuals.context
        self.functions = [constraint.function for constraint in constraints]
        limits = [_limits(constraint, value) for constraint, value in zip(constraints, values)]
        self.lower, self.upper = (
            np.concatenate([[], *(pair[k] for pair in limits)]) for k in (0, 1)
        )
        self.ends = np.cumsum([value.size for value in values])
        self.weights, self.shifts = np.ones(self.lower.size), np.zeros(self.lower.size)
        self._values = x, np.concatenate([[], *values])
        self._jacobian: tuple[Array | None, Matrix] = None, None
        self._own: tuple[Array | None, Matrix] = None, None

    @property
    def error(self) -> float:
        return max(function.error for function in [self.residuals, *self.functions])

    @property
    def differences(self) -> bool:
        return any(function.differences for function in [self.residuals, *self.functions])

    @property
    def can_sharpen(self) -> bool:
        return any(function.can_sharpen for function in [self.residuals, *self.functions])

    def is_continuous(self, x: Array, f: Array, matrix: Matrix) -> bool:
        own = f[: -self.lower.size]
        return self.residuals.is_continuous(x, own, self.own_jacobian(x, own))

    def constraint_values(self, x: Array) -> Array:
        if x is not self._values[0]:
            self._values = x, np.concatenate([function.value(x) for function in self.functions])
        return self._values[1]

    def constraint_jacobian(self, x: Array) -> Matrix:
        if x is not self._jacobian[0]:
            values = np.split(self.constraint_values(x), self.ends[:-1])
            blocks = [f.jacobian(x, value) for f, value in zip(self.functions, values)]
            named = zip(blocks, self.constraints)
            self._jacobian = x, stack_rows([_tabulated(block, c.name) for block, c in named])
        return self._jacobian[1]

    def own_jacobian(self, x: Array, f: Array) -> Matrix:
        """The Jacobian of the user's residuals, kept for when only the penalty changes."""
        if x is not self._own[0]:
            self._own = x, self.residuals.jacobian(x, f)
        return self._own[1]

    def knows_jacobian(self, x: Array) -> bool:
        return x is self._own[0]

    def remember(self, x: Array, matrix: Matrix) -> None:
        self._own = x, matrix

    def excess(self, x: Array) -> Array:
        """c + s - clip(c + s)."""
        shifted = self.constraint_values(x) + self.shifts
        return shifted - np.clip(shifted, self.lower, self.upper)

    def multipliers(self, x: Array) -> Array:
        return self.weights**2 * self.excess(x)

    def gaps(self, x: Array, sides: Array) -> Array:
        """How far each row is from the limit that `sides` names, or else from being met."""
        values = self.constraint_values(x)
        nearest = np.clip(values, self.lower, self.upper)
        return values - np.where(sides < 0, self.lower, np.where(sides > 0, self.upper, nearest))

    def violations(self, x: Array) -> Array:
        return abs(self.gaps(x, np.zeros(self.lower.size)))

    def extend(self, x: Array, f: Array) -> Array:
        return np.concatenate([f, self.weights * self.excess(x)])

    def value(self, x: Array) -> Array:
        return self.extend(x, self.residuals.value(x))

    def jacobian(self, x: Array, f: Array) -> Matrix:
        acting = (self.excess(x) != 0) | (self.lower == self.upper)
        penalty = weigh_rows(self.constraint_jacobian(x), self.weights * acting)
        return stack_rows([self.own_jacobian(x, f[: -self.lower.size]), penalty])

    def curvature(self, x: Array) -> Array | None:
        """The constraints' part of the Lagrangian's Hessian, if the problem is small."""
        multipliers = np.split(self.multipliers(x), self.ends[:-1])
        values = np.split(self.constraint_values(x), self.ends[:-1])
        if x.size > HESSIAN_SIZE or isinstance(self._own[1], LinearOperator):
            return None
        total = np.zeros((x.size, x.size))
        for constraint, weights, value in zip(self.constraints, multipliers, values):
            if weights.any() and constraint.hessian:
                total += constraint.hessian(x, weights.copy())
            elif weights.any() and x.size <= DIFFERENCED_HESSIAN_SIZE:
                total += _differenced_hessian(constraint.function, x, value, weights)
        layout = self.residuals.context.layout
        total = layout.symmetrize_rows(layout.symmetrize_rows(total).T)
        return np.nan_to_num(0.5 * (total + total.T), posinf=0.0, neginf=0.0)

    def sharpen(self, x: Array, f: Array) -> bool:
        values = np.split(self.constraint_values(x), self.ends[:-1])
        changed = [function.sharpen(x, value) for function, value in zip(self.functions, values)]
        if self.residuals.sharpen(x, f[: -self.lower.size]) or any(changed):
            self._jacobian = self._own = None, None
            return True
        return False


def _tabulated(matrix: Matrix, name: str) -> Matrix:
    """A constraint's Jacobian by its entries, from which its rows are weighted."""
    if not isinstance(matrix, LinearOperator):
        return matrix
    check_dense_size(matrix.shape, f"The operator of `{name}.jac`", "Return a sparse array")
    k, n = matrix.shape
    return (matrix.T @ np.eye(k)).T if k <= n else matrix @ np.eye(n)


def _differenced_hessian(function: UserFunction, x: Array, value: Array, weights: Array) -> Array:
    """By differences of the gradient, along each variable that has room to move by itself."""
    layout, domain = function.context.layout, function.context.domain
    gradient = function.jacobian(x, value).T @ weights
    hessian = np.zeros((x.size, x.size))
    # A variable near zero may move as far as changes the constraint like the others do.
    sizes = np.fmax(abs(x), np.minimum(0.1 * abs(gradient * x).max() / abs(gradient), abs(x).max()))
    for j, step in enumerate(HESSIAN_STEP * sizes):
        move = layout.symmetrize(step * (np.arange(x.size) == j))
        for sign in (1, -1) if move.any() else ():
            y = x + sign * move
            if domain is None or domain.contains(y, FEASIBILITY):
                there = function.value(y)
                if np.isfinite(there).all():
                    hessian[j] = (function.jacobian(y, there).T @ weights - gradient) / (
                        sign * step
                    )
                    break
    return hessian


def _limits(constraint: Nonlinear, value: Array) -> tuple[Array, Array]:
    name = constraint.name
    if not np.isfinite(value).all():
        raise ValueError(f"`{name}.fun` must be finite at `x0`, got {show(value)}.")
    try:
        lower, upper = (np.broadcast_to(side, value.shape) for side in constraint[1:3])
    except ValueError:
        raise ValueError(
            f"The limits of `{name}` must be numbers or have its {value.size} values, got shapes "
            f"{constraint.lower.shape} and {constraint.upper.shape}."
        ) from None
    if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        raise ValueError(
            f"`{name}` must have lb <= ub and no NaN, got {show(lower)} and {show(upper)}."
        )
    return lower, upper
