"""Nonlinear constraints: constrained Gauss-Newton, with an augmented Lagrangian as its reserve."""

from typing import Any

import numpy as np

from .._common import Array, Backoff
from .._engine import Stop
from .._subproblem.linearized import LinearizedSteps
from .constraints import Constraints
from .lagrangian import LagrangianMethod
from .problem import Linearization, Outcome, Point, Run
from .sequential import GAVE_UP, Iterate, SequentialMethod
from .sequential_steps import count_rows
from .verdict import not_met

ROUNDS = 60  # of the augmented Lagrangian
CHEAPER = 1e-4  # a smaller fraction of the cost may be owed to the tolerance on the constraints


class NonlinearMethod:
    """Solves the user's problem under `constraints`. `multipliers` belong to its outcome."""

    def __init__(
        self,
        run: Run,
        constraints: Constraints,
        start: Point,
        linear: Linearization,
        is_warm: bool = False,
    ) -> None:
        self.run, self.constraints = run, constraints
        # A soft start lets the data choose the basin. But a parameter that only the constraints
        # depend on, as that of an ODE, would be fitted to the noise in the variables that it ties.
        is_shared = count_rows(constraints.jacobian(start.x))[1]
        self._is_soft = bool(linear.jacobian.norms[is_shared].all()) and not is_warm
        self.multipliers: Array = np.zeros(constraints.count)
        self.now = Iterate(start, linear, self.multipliers)
        self._best: Point | None = None  # the cheapest point that met the constraints
        self._m = start.residual.size
        if run.problem.loss:
            run.problem.loss.count = self._m
        self._watch, run.progress.watch = run.progress.watch, self._pass_on
        self._note(start)

    def solve(self) -> Outcome:
        stop = self._return_to_best(self._alternate(self._is_soft))
        best, is_met = self._best, self.constraints.is_met
        (point, linear, self.multipliers), run = self.now, self.run
        if stop.status > 0 and point.x is not self._shown:
            stop = run.advance(point, None) or stop
        last_is_best = is_met(point.x) and (not best or point.cost <= best.cost)
        if stop.status <= 0 and best and not last_is_best and is_met(best.x):
            self.multipliers = np.zeros(self.constraints.count)
            return Outcome(best, run.problem.linearize(best), stop)
        return Outcome(point, linear, stop)

    def _return_to_best(self, stop: Stop) -> Stop:
        """If the run ended above a feasible point that it had passed, run again from there."""
        first, best, problem = self.now, self._best, self.run.problem
        if stop.status <= 0 or best is None or problem.exhausted:
            return stop
        is_cheaper = best.cost < first.point.cost - CHEAPER * abs(first.point.cost)
        if not (
            is_cheaper and self.constraints.is_met(best.x) and (linear := problem.linearize(best))
        ):
            return stop
        self.now = Iterate(best, linear, np.zeros(self.constraints.count))
        second = self._alternate(is_soft=False)
        if second.status == -2 or (second.status > 0 and self.now.point.cost < first.point.cost):
            return second
        self.now = first
        self.constraints.measure(first.point.x)
        return stop

    def _alternate(self, is_soft: bool) -> Stop:
        """Run constrained Gauss-Newton, with rounds of the Lagrangian whenever it gives up.

        After each failure the Lagrangian gets more rounds. If `is_soft`, it also takes the first.
        """
        lagrangian = None
        backoff = Backoff()
        steps = self._choose_steps()
        for _ in range(ROUNDS):
            method = None
            if steps and not is_soft and backoff.allows():
                method = SequentialMethod(self.run, self.constraints, steps, self.now)
                if (stop := method.solve()) is not GAVE_UP:
                    self.now = method.now
                    return stop
                backoff.record(False)
            lagrangian = lagrangian or LagrangianMethod(self.run, self.constraints, self.now)
            if method and (method.is_sound or lagrangian.prefers(method.now, self.now)):
                self.now = method.now
            end = lagrangian.take_round(self.now, brief=bool(steps) and is_soft)
            self.now, is_soft = lagrangian.now, False
            if end:
                return end
        return not_met(self.constraints.violations(self.now.point.x).max())

    def _choose_steps(self) -> LinearizedSteps | None:
        """The solver for linearised constraints, or None if only the Lagrangian suits the problem.

        That is so for an operator, and for a set that is known only by its projections.
        """
        region = self.run.region
        return (
            LinearizedSteps(region)
            if self.now.linear.jacobian.direct and region.conic_form
            else None
        )

    def _pass_on(self, nit: int, nfev: int, point: Any, gradient: Any) -> Stop | None:
        own = self._note(Point.of(point))
        return self._watch and self._watch(nit, nfev, own.own, gradient)

    def _note(self, point: Point) -> Point:
        """The user's view of an iterate, which is kept if it is the best feasible one."""
        if point.residual.size > self._m:
            point = self.run.problem.point_with(point.x, point.residual[: self._m])
        is_cheaper = self._best is None or point.cost < self._best.cost
        self._shown = point.x
        if is_cheaper and self.constraints.is_met(point.x):
            self._best = point
        return point
