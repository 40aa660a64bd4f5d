"""The fit, solved again with one more residual that pulls a quantity towards a target.

Whatever value the quantity then takes, no feasible point with that value is cheaper. So each solve
gives a point of the quantity's profile, under any constraints, and the pull gives its slope.
"""

from typing import NamedTuple

import numpy as np

from ..._api.solve import Task
from ..._common import Array, Matrix, inner
from ..._methods.attempts import Attempts
from ..._methods.nonlinear import NonlinearMethod
from ..._methods.run import Outcome, Progress, Run
from ..._problem.constraints import Constraints
from ..._problem.extended import Extended
from ..._problem.function import UserFunction
from ..._problem.problem import Problem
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
        self.pull = pull
        self.remember(start.x, start.matrix)

    def added_value(self, x: Array) -> Array:
        return np.array([self.pull.value(x)])

    def added_jacobian(self, x: Array) -> Matrix:
        return self.pull.weight * self.pull.quantities.gradient(x, self.pull.k)[None]


def solve_pulled(task: Task, pull: Pull, start: Fit) -> Fit:
    """All solves of a task share its region, and so their warm starts."""
    own, region, settings = task.run.problem, task.run.region, task.run.settings
    pulled = Pulled(task.function, pull, start)
    problem = Problem(pulled, None, own.algebra, own.margins, own.max_nfev)
    run = Run(problem, region, settings, Progress(0, None, region.layout, {}))
    point = problem.price(start.x, pulled.extend(start.x, start.residual))
    linear = problem.linearize(point)
    if linear is None or point.cost == np.inf:
        return start._replace(success=False)
    constraints = Constraints(task.nonlinear, start.x)
    outcome: Outcome
    if constraints.count:
        outcome = NonlinearMethod(run, constraints, point, linear, is_warm=True).solve()
    else:
        outcome = Attempts(run, point, linear).solve()
    x, residual, _ = outcome.point
    success = outcome.stop.status > 0
    if constraints.count and not constraints.is_met(x):
        return start._replace(success=False)
    return Fit(x, residual[:-1], pulled.own_jacobian(x, residual), success)
