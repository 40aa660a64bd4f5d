"""The problem as the methods on top of the engine see it: on arrays, and calling `fun` itself."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from .. import _engine as engine
from .._calls import Caller, or_none
from .._common import (
    Array,
    Matrix,
    stack_rows,
)
from .._engine import (
    CallMode,
    Descent,
    Differences,
    Function,
    JacobianSource,
    Mat,
    Objective,
    Progress,
    Requests,
    Rules,
    Stop,
    Vec,
    vector,
)
from .._linalg.jacobian import Jacobian
from .._linalg.layout import Layout
from .._subproblem.polyhedron import Polyhedron
from .._subproblem.region import Region


class Tolerances(NamedTuple):
    """The user's tolerances. `ftol`, `xtol` or `gtol` is 0 if its test is switched off."""

    ftol: float
    xtol: float
    gtol: float
    fatol: float | None = None


@dataclass
class Settings:
    """Tolerances, budgets and options."""

    tolerances: Tolerances
    max_nfev: float
    x_scale: Array | str | None = None
    maxiter: float = np.inf
    theta: float | Callable[[int], float] = 0.0
    first_radius: float = 1.0
    mu: Callable[[int, float], float] | None = None
    # G-LMM-IP's parameters, as in the paper's box experiments
    memory: int = 1
    eta1: float = 1e-4
    eta2: float = 1e-2
    eta3: float = 1e10
    gamma: float = 1e-3
    beta: float = 0.5

    def theta_at(self, k: int) -> float:
        return self.theta(k) if callable(self.theta) else self.theta

    def mu_at(self, k: int, size: float) -> float:
        return size**2 if self.mu is None else self.mu(k, size)


class Context(NamedTuple):
    """What every function of one solve shares."""

    layout: Layout
    caller: Caller
    domain: Polyhedron | None  # where difference probes must stay


class Differentiable(Protocol):
    """A user's function of the flat x. Its Jacobians come from `source`, which may be refined."""

    caller: Caller
    context: Context
    differences: Differences | None
    jacobians: JacobianSource | None

    @property
    def source(self) -> JacobianSource: ...
    @property
    def error(self) -> float: ...
    def value(self, x: Array) -> Array: ...
    def jacobian(self, x: Array, f: Array) -> Matrix: ...
    def refine_differences(self, x: Array, f: Array) -> bool: ...
    def is_continuous(self, x: Array, f: Array, matrix: Matrix) -> bool: ...


class Point(NamedTuple):
    """A feasible x with its residuals. The cost is infinite if any of them is not finite."""

    x: Array
    residual: Array
    cost: float

    @classmethod
    def of(cls, point: engine.Point) -> Point:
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
    def of(cls, linear: Any) -> Linearization | None:
        """From that of the general back end."""
        if linear is None:
            return None
        weights = linear.weights and linear.weights.array()
        parts = as_matrix(linear.given), linear.jacobian.inner, linear.residual.array(), weights
        return cls(*parts, linear)


def as_matrix(given: Any) -> Matrix:
    return given.array() if isinstance(given, Mat) else given


class Indirect(JacobianSource):
    """The Jacobians of a function that puts them together from those of its `parts`."""

    def __init__(self, function: Any, parts: list[Differentiable]) -> None:
        self.function, self.parts = function, parts

    def error(self) -> float:
        return max(part.error for part in self.parts)

    def is_given(self) -> bool:
        return any(part.source.is_given() for part in self.parts)

    def can_refine(self) -> bool:
        return any(part.source.can_refine() for part in self.parts)

    def stairs(self) -> Vec | None:
        jacobians = self.parts[0].jacobians
        return jacobians.stairs() if jacobians else None

    def roughness(self) -> float:
        return self.parts[0].source.roughness()

    def probes_far(self) -> bool:
        return all(part.source.probes_far() for part in self.parts)

    def allow_for(self, jump: float, residual_scale: float) -> bool:
        """Not if the jump may be that of an added residual."""
        return self.function is self.parts[0] and self.function.source.allow_for(
            jump, residual_scale
        )

    def curvature(self, x: Vec) -> Mat | None:
        term = None if self.function is self.parts[0] else self.function.curvature(x.array())
        return None if term is None else engine.matrix(term)

    def refine(self, x: Vec, f: Vec) -> Requests:
        yield from ()
        return or_none(self.function.refine_differences, x.array(), f.array())

    def is_continuous(self, x: Vec, f: Vec, given: Any) -> Requests:
        yield from ()
        return self.function.is_continuous(x.array(), f.array(), as_matrix(given))


class Problem:
    """Evaluates an objective, whose back end is the general one."""

    def __init__(self, function: Any, objective: Objective) -> None:
        self.function, self.objective, self.loss = function, objective, objective.loss

    def with_function(self, function: Any) -> Problem:
        """One of `Extended` residuals, whose evaluations count as these."""
        own, jacobians = self.objective, Indirect(function, function.parts)
        parts = own.backend, own.loss, own.margins, own.counts, own.max_nfev
        return Problem(function, Objective(jacobians, *parts))

    @property
    def nfev(self) -> int:
        return self.objective.counts.nfev

    @property
    def exhausted(self) -> bool:
        return self.objective.is_exhausted()

    @contextmanager
    def exploring(self) -> Iterator[None]:
        """A block whose points only we chose to visit, so that they must cost the user nothing."""
        before, self.objective.mode = self.objective.mode, CallMode.EXPLORING
        try:
            yield
        finally:
            self.objective.mode = before

    def evaluate(self, x: Array, origin: Array | None = None) -> Point:
        """The point at x, which is reached from the feasible point `origin`, if from any."""
        request = self.objective.at(vector(x), None if origin is None else vector(origin))
        return Point.of(self.function.drive(_ask(request)))

    def point_with(self, x: Array, residual: Array) -> Point:
        """The point with these residuals."""
        return Point.of(self.objective.point_with(vector(x), vector(residual)))

    def linearize(self, point: Point) -> Linearization | None:
        """None if the Jacobian is not finite there."""
        return Linearization.of(self.function.drive(self.objective.linearize(point.own)))

    def weigh(self, point: Point, matrix: Matrix) -> Linearization | None:
        """The linearisation with a Jacobian that is already known."""
        return Linearization.of(self.objective.weigh(point.own, matrix))


def _ask(request: Any) -> Requests:
    return (yield request)


# --- The user's residuals with further ones after them, such as the terms of a penalty.


class Extended(Function):
    """A function with `count` added residuals.

    The last Jacobian of the user's own residuals is kept, so that it is not computed twice.
    """

    def __init__(self, residuals: Differentiable | Extended, count: int) -> None:
        super().__init__(residuals.caller)
        self.residuals, self._count = residuals, count
        self.context: Context = residuals.context
        # All that may have difference Jacobians
        self.parts: list[Differentiable] = [*getattr(residuals, "parts", [residuals])]
        self._known: tuple[Array | None, Matrix] = None, None

    def added_value(self, x: Array) -> Array:
        """The added residuals."""
        raise NotImplementedError

    def added_jacobian(self, x: Array) -> Matrix:
        """Their Jacobian."""
        raise NotImplementedError

    def extend(self, x: Array, own: Array) -> Array:
        """All residuals at x, given the user's own."""
        return np.concatenate([own, self.added_value(x)])

    def own_part(self, f: Array) -> Array:
        return f[: -self._count]

    def value(self, x: Array) -> Array:
        return self.extend(x, self.residuals.value(x))

    def remember(self, x: Array, own_jacobian: Matrix) -> None:
        self._known = x, own_jacobian

    def own_jacobian(self, x: Array, f: Array) -> Matrix:
        """The Jacobian of the user's residuals, where `f` are all residuals at x."""
        if x is not self._known[0]:
            self.remember(x, self.residuals.jacobian(x, self.own_part(f)))
        return self._known[1]

    def jacobian(self, x: Array, f: Array) -> Matrix:
        added = self.added_jacobian(x)
        return stack_rows([self.own_jacobian(x, f), added])

    def curvature(self, x: Array) -> Array | None:
        return None

    def refine_differences(self, x: Array, f: Array) -> bool:
        changed = self.residuals.refine_differences(x, self.own_part(f))
        if changed:
            self._known = None, None
        return changed

    def is_continuous(self, x: Array, f: Array, matrix: Matrix) -> bool:
        return self.residuals.is_continuous(x, self.own_part(f), self.own_jacobian(x, f))


# --- What the methods on top of the engine work with, and what they hand back.


class Outcome(NamedTuple):
    """The best point of a run. `linear` is None if the Jacobian is not finite there."""

    point: Point
    linear: Linearization | None
    stop: Stop


class Run:
    def __init__(
        self, problem: Problem, region: Region, settings: Settings, progress: Progress
    ) -> None:
        self.problem, self.region, self.settings, self.progress = (
            problem,
            region,
            settings,
            progress,
        )
        self.rules, self.algebra = Rules(settings), problem.objective.backend.algebra

    def advance(self, point: Point, gradient: Array | Linearization | None) -> Stop | None:
        """Record an iteration. A progress table shows the size of the gradient."""
        shown = gradient.own if isinstance(gradient, Linearization) else gradient
        return self.progress.advance(point.own, shown, self.problem.nfev)

    def by_residuals(self, point: Point) -> Stop | None:
        return self.rules.by_residuals(point.own)

    def out_of_iterations(self) -> Stop | None:
        return self.rules.by_iterations(self.progress.nit)

    def out_of_evaluations(self) -> Stop | None:
        objective = self.problem.objective
        return engine.out_of_evaluations(objective.max_nfev) if self.problem.exhausted else None

    def verdict(self, point: Point, linear: Linearization, suspect: bool = False) -> Stop | Point:
        """The judge's: the end of the run, a cheaper point, or `point` with refined differences."""
        found = self._ask(engine.verdict, own := point.own, linear.own, suspect)
        return found if isinstance(found, Stop) else point if found is own else Point.of(found)

    def by_model(self, point: Point, linear: Linearization) -> Stop | None:
        """Success, if the linear model alone can vouch for it."""
        return self._ask(engine.by_model, point.own, linear.own)

    def _ask(self, question: Any, *case: Any) -> Any:
        return self.problem.function.drive(question(self.problem.objective, self.rules, *case))

    def descend(self, start: Point, linear: Linearization, enough: float) -> tuple[Point, Stop]:
        """One descent. It ends at a step that promises less than this fraction of the cost."""
        run = engine.Run(self.problem.objective, self.rules, self.progress)
        descent = Descent(run, start.own, linear.own, 1.0)
        descent.enough = enough
        end = self.problem.function.drive(descent.solve())
        return Point.of(end.point), end.stop
