"""The engine's objective for the methods that are written on arrays and call `fun` themselves."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from .. import _engine as engine
from .._common import Array, Matrix
from .._engine import Asks, Manner, Mat, Objective, Slopes, Vec, vector
from .._linalg.jacobian import Jacobian
from .call import or_none
from .function import UserFunction


class Point(NamedTuple):
    """A feasible x with its residuals. The cost is infinite if any of them is not finite."""

    x: Array
    residual: Array
    cost: float

    @classmethod
    def of(cls, point: engine.Point) -> "Point":
        return cls(point.x.array(), point.residual.array(), point.cost)

    @property
    def own(self) -> engine.Point:
        """The engine's form."""
        return engine.point_at(vector(self.x), vector(self.residual), self.cost)


class Linearization(NamedTuple):
    """The Jacobian at a point: as given, and with the loss's row weights in it."""

    matrix: Matrix
    jacobian: Jacobian
    residual: Array
    weights: Array | None
    own: engine.Linear

    @classmethod
    def of(cls, linear: Any) -> "Linearization | None":
        """From that of the general back end."""
        if linear is None:
            return None
        weights = linear.weights and linear.weights.array()
        parts = as_matrix(linear.given), linear.jacobian.inner, linear.residual.array(), weights
        return cls(*parts, linear)


def as_matrix(given: Any) -> Matrix:
    return given.array() if isinstance(given, Mat) else given


class Indirect(Slopes):
    """The Jacobians of a function that puts them together from those of its `parts`."""

    def __init__(self, function: Any, parts: list[UserFunction]) -> None:
        self.function, self.parts = function, parts

    def error(self) -> float:
        return max(part.error for part in self.parts)

    def is_given(self) -> bool:
        return any(part.source.is_given() for part in self.parts)

    def can_refine(self) -> bool:
        return any(part.source.can_refine() for part in self.parts)

    def stairs(self) -> Vec | None:
        slopes = self.parts[0].slopes
        return slopes.stairs() if slopes else None

    def roughness(self) -> float:
        return self.parts[0].source.roughness()

    def probes_far(self) -> bool:
        return all(part.source.probes_far() for part in self.parts)

    def allow_for(self, jump: float, terms: float) -> bool:
        """Not if the jump may be that of an added residual."""
        return self.function is self.parts[0] and self.function.source.allow_for(jump, terms)

    def curvature(self, x: Vec) -> Mat | None:
        term = None if self.function is self.parts[0] else self.function.curvature(x.array())
        return None if term is None else engine.matrix(term)

    def refine(self, x: Vec, f: Vec) -> Asks:
        yield from ()
        return or_none(self.function.refine_differences, x.array(), f.array())

    def is_continuous(self, x: Vec, f: Vec, given: Any) -> Asks:
        yield from ()
        return self.function.is_continuous(x.array(), f.array(), as_matrix(given))


class Problem:
    """Evaluates an objective, whose back end is the general one."""

    def __init__(self, function: Any, objective: Objective) -> None:
        self.function, self.objective, self.loss = function, objective, objective.loss

    def with_function(self, function: Any) -> "Problem":
        """One of `Extended` residuals, whose evaluations count as these."""
        own, slopes = self.objective, Indirect(function, function.parts)
        parts = own.backend, own.loss, own.margins, own.counts, own.max_nfev
        return Problem(function, Objective(slopes, *parts))

    @property
    def nfev(self) -> int:
        return self.objective.counts.nfev

    @property
    def exhausted(self) -> bool:
        return self.objective.is_exhausted()

    @contextmanager
    def exploring(self) -> Iterator[None]:
        """A block whose points only we chose to visit, so that they must cost the user nothing."""
        before, self.objective.manner = self.objective.manner, Manner.EXPLORING
        try:
            yield
        finally:
            self.objective.manner = before

    def evaluate(self, x: Array, origin: Array | None = None) -> Point:
        """The point at x, which is reached from the feasible point `origin`, if from any."""
        request = self.objective.at(vector(x), None if origin is None else vector(origin))
        return Point.of(self.function.drive(_ask(request)))

    def price(self, x: Array, residual: Array) -> Point:
        """The point with these residuals."""
        return Point.of(self.objective.price(vector(x), vector(residual)))

    def linearize(self, point: Point) -> Linearization | None:
        """None if the Jacobian is not finite there."""
        return Linearization.of(self.function.drive(self.objective.linearize(point.own)))

    def weigh(self, point: Point, matrix: Matrix) -> Linearization | None:
        """The linearisation with a Jacobian that is already known."""
        return Linearization.of(self.objective.weigh(point.own, matrix))


def _ask(request: Any) -> Asks:
    return (yield request)
