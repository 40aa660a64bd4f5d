"""Nonlinear constraints by an augmented Lagrangian, whose terms are extra residuals.

Each round is one run of the default method, so the convex constraints still hold throughout.
"""

from dataclasses import replace

import numpy as np

from .._common import Array, norm
from .._linalg.model import build_model
from .._problem.penalized import Penalized, stack_rows
from .._problem.problem import Linearization, Point, Problem, weigh_rows
from .._steps import choose_steps
from .._steps.base import Accuracy
from .default import DefaultMethod
from .penalty import Penalty
from .review import WALL
from .run import Outcome, Run, Stop
from .scaling import Scaling

ROUNDS = 60
WANTED_FALL = 0.05  # the error must fall to this share in a round, or weights grow
LOOSE = 1e-4  # tolerance of the rounds that are still further than this from feasible
ROUND_BUDGET = 50  # evaluations in such a round
NEARLY_FEASIBLE = 1e-7  # from this relative error on, Newton's method finishes the job
POLISHED = 1e-13  # the error that it aims at
POLISHES = 3
POLISH_WEIGHT = 1e4  # factor on the weights that makes a step meet the linearised constraints


class LagrangianMethod:
    """Solves the user's problem, `run.problem`, under the constraints in `penalized`."""

    def __init__(self, run: Run, penalized: Penalized, start: Point, linear: Linearization) -> None:
        self.run, self.penalized, self.own = run, penalized, run.problem
        self.inner = Problem(penalized, self.own.loss, self.own.algebra, self.own.box)
        self.inner.nfev, self.inner.njev = self.own.nfev, self.own.njev
        self.start = self.point = start
        self.matrix = linear.matrix  # the Jacobian of the user's residuals at `point`
        self.penalty = Penalty(penalized, start.x, linear)
        self.multipliers = np.zeros(penalized.lower.size)
        self._best: Point | None = None  # the cheapest point that met the constraints
        if self.own.loss:
            self.own.loss.count = start.residual.size
        run.progress.own_point = self._note
        self._note(start)

    def solve(self) -> Outcome:
        stop, point, best = self._rounds(), self.point, self._best
        self.own.nfev, self.own.njev = self.inner.nfev, self.inner.njev
        last_will_do = self.penalty.is_met(point.x) and (not best or point.cost <= best.cost)
        if stop.status <= 0 and best and not last_will_do and self.penalty.is_met(best.x):
            return Outcome(best, self.own.linearize(best), stop)
        return Outcome(point, self.own.weigh(point, self.matrix), stop)

    def _rounds(self) -> Stop:
        penalty, settings, progress = self.penalty, self.run.settings, self.run.progress
        fatol, before, loose = settings.fatol, np.inf, True
        for _ in range(ROUNDS):
            origin = self.point.x
            stop = self._minimize(loose)
            x = self.point.x
            penalty.measure(x)
            errors, self.multipliers = penalty.errors(x), self.penalized.multipliers(x)
            if fatol is not None and norm(self.point.residual) <= fatol and penalty.is_met(x):
                return Stop(5, f"`fatol` is met: the residual norm is at most {fatol:.2e}.")
            spent = self.inner.nfev >= settings.max_nfev or progress.nit >= settings.maxiter
            if stop.status == -2 or (stop.status == 0 and spent):
                return stop
            if not loose and errors.max() <= NEARLY_FEASIBLE and self._polish():
                return stop
            slow = errors > max(NEARLY_FEASIBLE / 10, WANTED_FALL * before)
            if not penalty.update(self.point.x, slow):
                break
            # A loose round that takes no step may only have been too loose to see the penalty.
            before, loose = errors.max(), loose and errors.max() > LOOSE and x is not origin
        if stop.status < 0:
            return stop
        return Stop(
            -3,
            "The nonlinear constraints could not be met: they are still violated by "
            f"{self.penalized.violations(self.point.x).max():.2e}. They may be infeasible, at "
            "least near this point; check them, or start elsewhere.",
        )

    def _minimize(self, loose: bool) -> Stop:
        """One round: minimise the penalised cost from the present point."""
        settings, x = replace(self.run.settings, fatol=None), self.point.x
        if loose:
            settings.max_nfev = min(settings.max_nfev, self.inner.nfev + ROUND_BUDGET)
            settings.ftol = max(settings.ftol, LOOSE)
        start = self.inner.price(x, self.penalized.extend(x, self.point.residual))
        self.penalized.remember(x, self.matrix)
        linear = self.inner.weigh(start, self.penalized.jacobian(x, start.residual))
        if linear is None:
            return WALL
        run = Run(self.inner, self.run.region, settings, self.run.progress, self.start.cost)
        point, _, stop = DefaultMethod(run, start, linear).solve()
        self._move_to(self._own_point(point))
        return stop

    def _polish(self) -> bool:
        """Remove the last violation by Newton steps on the active constraints. True if it is gone.

        The penalised cost cannot do this: it changes by the violation squared, which is rounding.
        """
        point, sizes, sides = self.point, self.penalty.sizes, np.sign(self.multipliers)
        for _ in range(POLISHES):
            gaps = self.penalized.gaps(point.x, sides)
            if abs(gaps / sizes).max() <= POLISHED or self.inner.nfev >= self.run.settings.max_nfev:
                break
            x = self._newton_step(point.x, gaps, (gaps != 0) | (sides != 0))
            trial = self._own_point(self.inner.evaluate(x))
            closer = norm(self.penalized.gaps(x, sides) / sizes) < norm(gaps / sizes)
            if not closer or trial.cost == np.inf:
                break
            point = trial
        self._move_to(point)
        return self.penalty.is_met(point.x)

    def _newton_step(self, x: Array, gaps: Array, rows: Array) -> Array:
        """The point of C that closes the linearised gaps and changes the residuals least."""
        region, wrap = self.run.region, self.own.algebra.wrap
        weights = POLISH_WEIGHT * self.penalized.weights * rows
        gradients = weigh_rows(self.penalized.constraint_jacobian(x), weights)
        jacobian = wrap(stack_rows([self.matrix, gradients]))
        residual = np.r_[np.zeros(self.start.residual.size), weights * gaps]
        model = build_model(x, residual, jacobian, Scaling(None, region).update(wrap(self.matrix)))
        return choose_steps(region, jacobian).solve(model, 1.0, Accuracy(1e-2, np.inf)).x

    def _move_to(self, point: Point) -> None:
        known = self.penalized.knows_jacobian(point.x)
        if known or point.x is not self.point.x:
            self.inner.njev += not known
            self.matrix = self.penalized.own_jacobian(point.x, point.residual)
        self.point = point

    def _own_point(self, point: Point) -> Point:
        return self.own.price(point.x, point.residual[: self.start.residual.size])

    def _note(self, point: Point) -> Point:
        """The user's view of an iterate, which is kept if it is the best feasible one."""
        point = self._own_point(point)
        if self.penalty.is_met(point.x) and (self._best is None or point.cost < self._best.cost):
            self._best = point
        return point
