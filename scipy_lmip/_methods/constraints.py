"""All nonlinear constraints of a problem as one vector function, and what counts as met."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._common import (
    TINY,
    Array,
    Matrix,
    Product,
    all_finite,
    norm,
    show,
    stack_rows,
    summed,
    weigh_rows,
)
from .._memory import check_dense_size
from .._subproblem.polyhedron import FEASIBILITY
from .problem import Differentiable, Extended, Linearization, Point, Problem

FEASIBLE = 1e-9  # violation, relative to the size of a constraint's terms, that counts as none
ACTIVE = 1e-7  # a row this close to a limit is reported as active
TRAVEL = 1e-3  # a variable that ends near zero is sized by this fraction of the way that it came
NEARBY = 0.3  # sizes met within this relative distance still count, for a gradient may vanish
VANISHED = 1e-6  # and so does this fraction of the smaller of the first two sizes


class Nonlinear(NamedTuple):
    """lower <= function(x) <= upper. The limits may still be scalars."""

    function: Differentiable
    lower: Array
    upper: Array
    name: str
    hessian: Callable[[Array, Array], Product] | None  # from x and a weight for each value


class Constraints:
    """lower <= values(x) <= upper. The last values and the last Jacobian are kept.

    `row_scales` is the size of each row's terms at the point that was last given to `measure`,
    and `sizes` is the largest around it.
    """

    def __init__(self, given: Sequence[Nonlinear], x0: Array) -> None:
        values = [constraint.function.value(x0) for constraint in given]
        self.counts = [value.size for value in values]  # of the rows of each constraint given
        self.parts = [part for part, value in zip(given, values) if value.size]
        values = [value for value in values if value.size]
        self.functions = [part.function for part in self.parts]
        limits = [_limits(part, value) for part, value in zip(self.parts, values)]
        self.lower, self.upper = (np.concatenate([[], *(p[k] for p in limits)]) for k in (0, 1))
        self.count = self.lower.size
        self._ends = np.cumsum([value.size for value in values])[:-1]
        self._values = x0, np.concatenate([[], *values])
        self._blocks: list[Matrix] = []
        self._jacobian: tuple[Array | None, Matrix] = None, None
        self._x0 = x0
        self._history: list[tuple[Array, Array]] = []
        if self.count:
            self.measure(x0)

    @property
    def error(self) -> float:
        """The relative error to expect of the Jacobian."""
        return max(function.error for function in self.functions)

    def values(self, x: Array) -> Array:
        if x is not self._values[0]:
            self._values = x, np.concatenate([function.value(x) for function in self.functions])
        return self._values[1]

    def _split(self, per_row: Array) -> list[Array]:
        return np.split(per_row, self._ends)

    def jacobian(self, x: Array) -> Matrix:
        if x is not self._jacobian[0]:
            pairs = zip(self.parts, self._split(self.values(x)))
            blocks = self._blocks = [_jacobian(part, x, value) for part, value in pairs]
            self._jacobian = x, blocks[0] if len(blocks) == 1 else stack_rows(blocks)
        return self._jacobian[1]

    def refine_differences(self, x: Array) -> bool:
        """Make later Jacobians more accurate, if that is possible."""
        pairs = zip(self.functions, self._split(self.values(x)))
        changed = [function.refine_differences(x, value) for function, value in pairs]
        if any(changed):
            self._jacobian = None, None
        return any(changed)

    def hessian(self, x: Array, multipliers: Array, differences: bool = True) -> Product:
        """The product with Σ multiplier ∇²c, by each `hess` or else by differences of gradients."""
        self.jacobian(x)
        products = []
        for part, weights, block in zip(self.parts, self._split(multipliers), self._blocks):
            if weights.any() and part.hessian:
                products.append(part.hessian(x, weights.copy()))
            elif weights.any() and differences:
                products.append(_differenced_product(part, x, weights, block))
        return summed(products)

    def gaps(self, values: Array, sides: Array | float = 0.0) -> Array:
        """How far each value is from the limit that `sides` names, or else from being met."""
        nearest = np.minimum(np.maximum(values, self.lower), self.upper)
        return values - np.where(sides < 0, self.lower, np.where(sides > 0, self.upper, nearest))

    def violations(self, x: Array) -> Array:
        return abs(self.gaps(self.values(x)))

    def measure(self, x: Array, scale: Array | None = None) -> None:
        """Update `row_scales` and `sizes` for the point x.

        With a `scale`, a variable near zero is also sized by the others.
        """
        typical = 0.0 if scale is None else norm(scale * x) / np.sqrt(x.size) / scale
        reach = abs(x) + TRAVEL * (abs(x - self._x0) + np.minimum(typical, abs(x).max()))
        sizes = abs(self.jacobian(x)) @ reach + abs(self.values(x))
        self.row_scales = sizes if all_finite(sizes) else np.nan_to_num(sizes)
        self._history.append((x, self.row_scales))
        near = [sizes for y, sizes in self._history if norm(y - x) <= NEARBY * norm(x)]
        first = np.min([sizes for _, sizes in self._history[:2]], axis=0)
        self.sizes: Array = np.max([*near, VANISHED * first + TINY], axis=0)

    def is_met(self, x: Array) -> bool:
        return bool((self.violations(x) <= FEASIBLE * self.sizes).all())

    def sides(self, x: Array) -> Array:
        """Which limit each row is at: -1, 0 or 1."""
        lower = self.lower
        upper = self.upper
        values = self.values(x)
        near = ACTIVE * self.sizes
        return np.where((values - lower <= near) | (lower == upper), -1, upper - values <= near)


def _jacobian(part: Nonlinear, x: Array, value: Array) -> Matrix:
    """A constraint's Jacobian by its entries, from which its rows are weighted."""
    matrix = part.function.jacobian(x, value)
    if not isinstance(matrix, LinearOperator):
        return matrix
    check_dense_size(matrix.shape, f"The operator of `{part.name}.jac`", "Return a sparse array")
    k, n = matrix.shape
    return (matrix.T @ np.eye(k)).T if k <= n else matrix @ np.eye(n)


def _differenced_product(part: Nonlinear, x: Array, weights: Array, jacobian: Matrix) -> Product:
    """The product is zero along a direction in which there is no room either way."""
    function = part.function
    gradient = jacobian.T @ weights
    magnitudes = abs(jacobian)
    # A variable near zero may move as far as changes the constraint like the others do.
    slopes = magnitudes.T @ abs(weights)
    sizes = np.fmax(abs(x), np.fmin(0.1 * (slopes * abs(x)).max() / slopes, abs(x).max()))
    sizes = np.where(sizes > 0, sizes, 1.0)
    relative = function.error ** (1 / 3)

    def product(v: Array) -> Array:
        step = relative / abs(v / sizes).max()
        for signed in (step, -step) if step < np.inf else ():
            there = _gradient(part, x + signed * v, weights)
            if there is not None:
                return (there - gradient) / signed
        return np.zeros(v.size)

    return product


def _gradient(part: Nonlinear, y: Array, weights: Array) -> Array | None:
    function, domain = part.function, part.function.context.domain
    if domain and not domain.contains(y, FEASIBILITY):
        return None
    value = function.value(y) if function.differences else np.zeros(0)
    gradient = _jacobian(part, y, value).T @ weights if all_finite(value) else None
    return gradient if gradient is not None and all_finite(gradient) else None


def _limits(constraint: Nonlinear, value: Array) -> tuple[Array, Array]:
    """A constraint's lower and upper limits, checked and with one entry for each value."""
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


# --- The residuals of an augmented Lagrangian, which stand for nonlinear constraints.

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
        start = self.problem.point_with(x, self.extend(x, point.residual))
        return start, self.problem.weigh(start, self.jacobian(x, start.residual))

    def own_point(self, point: Point) -> Point:
        """The user's view of a penalised point."""
        return self.own.point_with(point.x, self.own_part(point.residual))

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
