"""The fit, solved again with one more residual that pulls a quantity towards a target.

Whatever value the quantity then takes, no feasible point with that value is cheaper. So each solve
gives a point of the quantity's profile, under any constraints, and the pull gives its slope.
"""

from typing import NamedTuple

import numpy as np

from ..._api.solve import Task
from ..._common import Array, Matrix, inner
from ..._engine import Cause, Counts, Objective, Progress, solve_from, vector
from ..._engine import Run as EngineRun
from ..._methods.nonlinear import NonlinearMethod
from ..._methods.run import Run
from ..._problem.constraints import Constraints
from ..._problem.extended import Extended
from ..._problem.function import UserFunction
from ..._problem.problem import Indirect, Point, Problem
from .quantities import Derived, Entries


class Fit(NamedTuple):
    """A feasible point, with the residuals and the Jacobian of the user's problem there."""

    x: Array
    residual: Array
    matrix: Matrix
    success: bool = True

    @property
    def squares(self) -> float:
        return inner(self.residual, self.residual)


class Pull(NamedTuple):
    """The residual weight * (quantity k - target)."""

    quantities: Entries | Derived
    k: int
    weight: float
    target: float

    def value(self, x: Array) -> float:
        return self.weight * (self.quantities.values(x)[self.k] - self.target)


class Pulled(Extended):
    """The user's residuals, followed by that of a pull. It starts from a point that is known."""

    def __init__(self, own: UserFunction, pull: Pull, start: Fit) -> None:
        super().__init__(own, 1)
        self.pull, self.start = pull, start
        self.remember(start.x, start.matrix)

    def value(self, x: Array) -> Array:
        return self.extend(x, self.start.residual) if x is self.start.x else super().value(x)

    def added_value(self, x: Array) -> Array:
        return np.array([self.pull.value(x)])

    def added_jacobian(self, x: Array) -> Matrix:
        return self.pull.weight * self.pull.quantities.gradient(x, self.pull.k)[None]


def solve_pulled(task: Task, pull: Pull, start: Fit) -> tuple[Fit, bool]:
    """Its end, and whether that is the least cost at an edge of the model's domain.

    All solves of a task share its region, and so their warm starts.
    """
    own, pulled = task.run.problem.objective, Pulled(task.function, pull, start)
    constraints = Constraints(task.nonlinear, start.x)
    backend = own.backend if constraints.count else task.backend_for(start.matrix)
    slopes = Indirect(pulled, pulled.parts)
    objective = Objective(slopes, backend, None, own.margins, Counts(), own.max_nfev)
    objective.manner = own.manner
    if constraints.count:
        problem = Problem(pulled, objective)
        point = problem.price(start.x, pulled.value(start.x))
        if point.cost == np.inf or (linear := problem.linearize(point)) is None:
            return start._replace(success=False), False
        run = Run(problem, task.region, task.settings, Progress(None))
        point, _, stop = NonlinearMethod(run, constraints, point, linear, is_warm=True).solve()
        has_ended = constraints.is_met(point.x)
    else:
        fit = solve_from(
            EngineRun(objective, task.run.rules, Progress(None)), vector(start.x), None
        )
        end = pulled.drive(fit)
        point, stop, has_ended = Point.of(end.point), end.stop, end.linear is not None
    if not has_ended:
        return start._replace(success=False), False
    x, residual, _ = point
    found = Fit(x, residual[:-1], pulled.own_jacobian(x, residual), stop.status > 0)
    return found, stop.cause is Cause.EDGE
