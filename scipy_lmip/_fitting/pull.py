"""The fit, solved again with one more residual that pulls a quantity towards a target.

Whatever value the quantity then takes, no feasible point with that value is cheaper. So each solve
gives a point of the quantity's profile, under any constraints, and the pull gives its slope.
"""

from typing import NamedTuple

import numpy as np

from .._common import Array, Matrix, inner
from .._methods.attempts import Attempts
from .._methods.nonlinear import NonlinearMethod
from .._methods.run import Outcome, Progress, Run
from .._problem.constraints import Constraints
from .._problem.function import UserFunction
from .._problem.problem import Problem, stack_rows
from .._solve import Task
from .model import CurveModel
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


class Pulled:
    """The user's residuals, followed by that of a pull. It starts from a point that is known."""

    def __init__(self, own: UserFunction, pull: Pull, start: Fit) -> None:
        self.own, self.pull, self.context = own, pull, own.context
        self._known = start.x, start.matrix

    @property
    def error(self) -> float:
        return self.own.error

    @property
    def differences(self) -> object:
        return self.own.differences

    @property
    def can_sharpen(self) -> bool:
        return self.own.can_sharpen

    def value(self, x: Array) -> Array:
        """Far from the fit a model may overflow or leave its domain, which is no error."""
        try:
            return np.append(self.own.value(x), self.pull.value(x))
        except (ArithmeticError, ValueError, CurveModel.Failed):
            return np.array([np.nan])

    def own_jacobian(self, x: Array, f: Array) -> Matrix:
        if x is not self._known[0]:
            self._known = x, self.own.jacobian(x, f[:-1])
        return self._known[1]

    def jacobian(self, x: Array, f: Array) -> Matrix:
        row = self.pull.weight * self.pull.quantities.gradient(x, self.pull.k)
        return stack_rows([self.own_jacobian(x, f), row[None]])

    def curvature(self, x: Array) -> Array | None:
        return None

    def sharpen(self, x: Array, f: Array) -> bool:
        changed = self.own.sharpen(x, f[:-1])
        if changed:
            self._known = x.copy(), None
        return changed

    def is_continuous(self, x: Array, f: Array, matrix: Matrix) -> bool:
        return self.own.is_continuous(x, f[:-1], self.own_jacobian(x, f))


def solve_pulled(task: Task, pull: Pull, start: Fit) -> Fit:
    """All solves of a task share its region, and so their warm starts."""
    own, region, settings = task.run.problem, task.run.region, task.run.settings
    pulled = Pulled(task.function, pull, start)
    problem = Problem(pulled, None, own.algebra, own.margins, own.max_nfev)
    run = Run(problem, region, settings, Progress(0, None, region.layout, {}))
    point = problem.price(start.x, np.append(start.residual, pull.value(start.x)))
    linear = problem.linearize(point)
    if linear is None or point.cost == np.inf:
        return start._replace(success=False)
    constraints = Constraints(task.nonlinear, start.x)
    outcome: Outcome
    if constraints.count:
        outcome = NonlinearMethod(run, constraints, point, linear, is_warm=True).solve()
    else:
        outcome = Attempts(run, point, linear).solve()
    (x, residual, _), success = outcome.point, outcome.stop.status > 0
    if constraints.count and not constraints.is_met(x):
        return start._replace(success=False)
    return Fit(x, residual[:-1], pulled.own_jacobian(x, residual), success)
