"""The objective as the methods see it: points, their costs, and linearisations."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._common import Array, Matrix, inner, scaled, to_dense
from .._linalg import LinearAlgebra
from .._linalg.jacobian import Jacobian
from .call import Context, or_none
from .loss import Loss
from .margins import Margins

LARGEST_X = 1e300  # beyond this a difference probe could overflow
UNDEFINED = np.array([np.nan])  # the residuals where `fun` gave none


class Function(Protocol):
    """The residuals: the user's own, or those with penalty terms added."""

    context: Context

    @property
    def error(self) -> float: ...
    @property
    def differences(self) -> object: ...
    @property
    def can_refine_differences(self) -> bool: ...
    @property
    def stairs(self) -> Array | None: ...
    @property
    def roughness(self) -> float: ...
    @property
    def probes_far(self) -> bool: ...
    def allow_for(self, jump: float, terms: float) -> bool: ...
    def value(self, x: Array) -> Array: ...
    def jacobian(self, x: Array, f: Array) -> Matrix: ...
    def curvature(self, x: Array) -> Array | None: ...
    def refine_differences(self, x: Array, f: Array) -> bool: ...
    def is_continuous(self, x: Array, f: Array, matrix: Matrix) -> bool: ...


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
        self,
        function: Function,
        loss: Loss | None,
        algebra: LinearAlgebra,
        margins: Margins | None,
        max_nfev: float,
    ) -> None:
        self.function, self.loss, self.algebra = function, loss, algebra
        self.margins, self.max_nfev = margins, max_nfev
        self.nfev = self.njev = 0

    @property
    def exhausted(self) -> bool:
        return self.nfev >= self.max_nfev

    def evaluate(self, x: Array, origin: Array | None = None) -> Point:
        """The point at x, which is reached from the feasible point `origin`, if from any.

        If `fun` is undefined exactly on a bound that x arrives at, the point is moved just inside.
        While exploring, an exception counts as NaN.
        """
        if self.function.context.caller.is_exploring:
            return or_none(self._evaluate, x, origin) or Point(x, UNDEFINED, np.inf)
        return self._evaluate(x, origin)

    def _evaluate(self, x: Array, origin: Array | None) -> Point:
        if not (inner(x, x) < np.inf or abs(x).max() < LARGEST_X):
            return Point(x, UNDEFINED, np.inf)
        self.nfev += 1
        margins = self.margins
        if margins:
            x = margins.keep_off(x)
            if (inside := margins.just_inside(x, origin)) is not None:
                return self._arrive(x, inside, margins)
        return self.price(x, self.function.value(x))

    def _arrive(self, x: Array, inside: Array, margins: Margins) -> Point:
        """Evaluate on a bound. An exception that recurs just inside is the user's, and goes on."""
        function = self.function
        try:
            point = self.price(x, function.context.caller.raising_on_division(function.value, x))
            if point.cost < np.inf or self.exhausted:
                return point
        except Exception as error:
            if isinstance(error, FloatingPointError) and self._always_divides(inside):
                return self.price(x, function.value(x))
        self.nfev += not self.exhausted
        point = self.price(inside, function.value(inside))
        if point.cost < np.inf:
            margins.retreat(x, inside)
        return point

    def _always_divides(self, inside: Array) -> bool:
        """Whether `fun` divides by zero off the bound too, so that the bound is not the cause."""
        try:
            self.function.context.caller.raising_on_division(self.function.value, inside)
        except FloatingPointError:
            return True
        return False

    def price(self, x: Array, residual: Array) -> Point:
        """The point with these residuals."""
        cost = 0.5 * inner(residual, residual)
        if self.loss and cost < np.inf:
            cost = self.loss.cost(residual)
        return Point(x, residual, cost if cost < np.inf else np.inf)

    def linearize(self, point: Point, matrix: Matrix = None) -> Linearization | None:
        """The linearisation at a point, or None if the Jacobian is not finite there."""
        if self.function.context.caller.is_exploring:
            return or_none(self._linearize, point, matrix)
        return self._linearize(point, matrix)

    def _linearize(self, point: Point, matrix: Matrix) -> Linearization | None:
        self.njev += 1
        linear = self.weigh(point, self.jacobian(point) if matrix is None else matrix)
        if linear is None and (inside := self._second_place(point.x)) is not None:
            self.njev += 1
            return self.weigh(point, self.function.jacobian(inside, point.residual))
        return linear

    def jacobian(self, point: Point) -> Matrix:
        """The Jacobian as the user gives it. If that raises on a bound, it is taken just inside."""
        try:
            return self.function.jacobian(point.x, point.residual)
        except Exception:
            inside = self._second_place(point.x)
            if inside is None:
                raise
        return self.function.jacobian(inside, point.residual)

    def _second_place(self, x: Array) -> Array | None:
        """Where to take a given Jacobian that is singular at x. Differences need no such help."""
        if self.margins is None or self.function.differences:
            return None
        return self.margins.just_inside(x, None)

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


def weigh_rows(matrix: Matrix, weights: Array) -> Matrix:
    """diag(weights) @ matrix, for any kind of Jacobian."""
    if isinstance(matrix, LinearOperator):
        return aslinearoperator(sparse.diags_array(weights)) @ matrix
    return scaled(matrix, weights)


def weigh_columns(matrix: Matrix, weights: Array) -> Matrix:
    """matrix @ diag(weights), for any kind of Jacobian."""
    if isinstance(matrix, LinearOperator):
        return matrix @ aslinearoperator(sparse.diags_array(weights, dtype=float))
    return scaled(matrix, columns=weights)


def stack_rows(blocks: list[Matrix]) -> Matrix:
    """Blocks of rows as one matrix: an operator if any block is, and sparse if the first is."""
    if any(isinstance(block, LinearOperator) for block in blocks):
        parts = [aslinearoperator(block) for block in blocks]
        ends = np.cumsum([part.shape[0] for part in parts])
        return LinearOperator(
            (ends[-1], parts[0].shape[1]),
            matvec=lambda d: np.concatenate([part.matvec(d) for part in parts]),
            rmatvec=lambda y: sum(part.rmatvec(v) for part, v in zip(parts, np.split(y, ends))),
            dtype=float,
        )
    dense = sum(block.shape[0] for block in blocks if not sparse.issparse(block))
    if not sparse.issparse(blocks[0]) and 2 * dense >= sum(block.shape[0] for block in blocks):
        return np.vstack([to_dense(block) for block in blocks])
    return sparse.csr_array(sparse.vstack([sparse.csr_array(block) for block in blocks]))
