"""Constrained Gauss-Newton: each step minimises the model under the linearised constraints.

The method gives up where that linearisation is of no use. Its caller has a slower remedy.
"""

import math
from typing import NamedTuple

import numpy as np

from .._common import EPS, Array, all_finite, norm
from .._judge import Stop
from .._judge.constrained import constrained_verdict
from .._linalg.model import Model
from .._problem.constraints import Constraints
from .._problem.problem import Linearization, Point
from .._subproblem.steps.linearized import LinearizedSteps, Move, Rows
from .approach import Approach
from .balance import Balance
from .convergence import SHORT_STEP, SUSPICIOUS, Convergence
from .curvature import Curvature
from .damping import FIRST_RADIUS, POOR
from .merit import Base, LineSearch, Sample
from .run import Run

SHORT = 0.1  # before a smaller share of a step is taken, more damping is tried
SHORTEST = 1e-3
GROWTH = 10.0  # a step may be this many times as long as the last, or as long as a first step
RELAXATION = 0.2  # factor on the damping after a whole step
SLIGHT_DAMPING = 1e-2  # less than this may not shorten a step, beside columns of unit length
HARMLESS = 0.1  # damping with less than this share of a whole step's curvature is dropped
# The multipliers are only as good as the gradient. So each variable's part of a last step may
# promise only this share of what a whole step may without constraints.
FINER = 1e-6
STALLED = 2  # steps without progress that end a run whose cost has converged
POLISHED = 1e-11  # the relative violation that is aimed at
MOST_VERDICTS = 6  # times that the judge is asked
PATIENCE = 20  # iterations that may pass without halving the error or taking a tenth off the cost
# Multipliers that grow by this factor in so many iterations in a row are on their way to infinity,
# as they are where gradients vanish or become dependent.
DIVERGENCE = (1.3, 8)


class Iterate(NamedTuple):
    """A point of C, with estimates of the multipliers there."""

    point: Point
    linear: Linearization
    multipliers: Array


class StallTest:
    """Detects a run that makes no progress, or that heads for a degenerate point."""

    def __init__(self) -> None:
        self._error = self._cost = self._size = math.inf
        self.idle = self._rises = 0

    @property
    def is_degenerate(self) -> bool:
        return self._rises >= DIVERGENCE[1]

    def should_give_up(self, error: float, cost: float, multipliers: Array) -> bool:
        """Record an iteration, and say whether the run has stalled or its multipliers diverge.

        `error` measures the violation and the step together, in the units of the cost.
        """
        size, self.idle = norm(multipliers), self.idle + 1
        self._rises = (self._rises + 1) * (size > DIVERGENCE[0] * self._size)
        self._size = size
        if error < self._error / 2 or (cost < 0.9 * self._cost and error < 2 * cost):
            self.idle = 0
            self._error = min(error, self._error)
            self._cost = cost
        return self.is_degenerate or self.idle > PATIENCE


class SequentialMethod:
    """One run. `now` is the last point that was accepted."""

    def __init__(
        self, run: Run, constraints: Constraints, steps: LinearizedSteps, start: Iterate
    ) -> None:
        self.run, self.problem, self.constraints, self.steps = run, run.problem, constraints, steps
        self.now, self.mu = start, 0.0
        self.balance = Balance(run)
        self.curvature = Curvature(constraints, start.point.x.size)
        self.search = LineSearch(run, constraints, steps)
        self.stall_test = StallTest()
        self.approach = Approach(run.region.bounds, start.point.x)
        self.convergence = Convergence(
            run.settings.tolerances, run.region.layout.size, start.point.cost
        )
        self._is_suspect = False  # whether the constraints' Jacobian may be wrong
        self._verdicts_asked, self._largest_cost, self._radius = 0, 0.0, 0.0

    def solve(self) -> Stop | None:
        """The end of the solve, or None if the method gave up."""
        outcome: Stop | bool = self._move_to(self.now.point, self.now.linear)
        while outcome is True:
            outcome = self._iterate()
        return outcome or None

    @property
    def is_sound(self) -> bool:
        """Whether the last point is feasible and regular, even if the method gave up there."""
        return self.constraints.is_met(self.now.point.x) and not self.stall_test.is_degenerate

    def _iterate(self) -> Stop | bool:
        """Take one step. False to give up."""
        run, point = self.run, self.now.point
        if (stop := run.judge.by_residuals(point)) and self.constraints.is_met(point.x):
            return stop
        if stop := run.out_of_iterations():
            return stop
        move = self._compute_move()
        if move is None:
            return False
        self.now = self.now._replace(multipliers=move.multipliers)
        error = self._promise(move) + self.search.infeasibility**2
        should_give_up = self.stall_test.should_give_up(error, point.cost, move.multipliers)
        if self._has_converged(move):
            return self._ask_judge()
        if should_give_up:
            return False
        move, sample = self._find_point(move)
        if sample is None:
            return run.out_of_evaluations() or self._ask_judge()
        return self._accept(move, sample)

    def _move_to(self, point: Point, linear: Linearization | None) -> bool:
        """Pose the subproblem at a point. False if a Jacobian is not finite there."""
        constraints, x = self.constraints, point.x
        values, matrix = constraints.values(x), constraints.jacobian(x)
        offset = matrix @ x - values
        if linear is None or not all_finite(offset):
            return False
        self.balance.update(x, linear.jacobian, matrix)
        constraints.measure(x, self.balance.scale)
        self.now = Iterate(point, linear, self.now.multipliers)
        self.model = Model(x, linear.residual, linear.jacobian, self.balance.scale)
        limits = constraints.lower + offset, constraints.upper + offset
        self.steps.set_up(self.model, Rows(matrix, *limits, constraints.error))
        units = self.balance.weights, self.balance.relative_scale
        self.search.leave_from(Base(point, linear, self.model, values, matrix, *units))
        self._largest_cost = max(self._largest_cost, abs(point.cost))
        return True

    def _compute_move(self) -> Move | None:
        """The Gauss-Newton step, improved by the second-order term where that matters."""
        self.run.region.subproblems += 1
        move = self.steps.solve(self.mu + self.curvature.stiffness)
        if move is None or self._is_negligible(move):
            return move
        product = self.curvature.product(self.model.x, self.now.multipliers)
        newton = product and self.steps.with_curvature(move, self.mu, product)
        return newton if newton and self.search.slope(newton) > 0 else move

    def _promise(self, move: Move) -> float:
        """The curvature along a step. Once the constraints hold, it is twice the decrease."""
        model = self.model
        rest = abs(move.bend) or self.curvature.stiffness * model.length(move.d) ** 2
        return norm(model.jacobian.dot(move.d)) ** 2 + self.mu * model.length(move.d) ** 2 + rest

    def _is_negligible(self, move: Move) -> bool:
        model = self.model
        convergence = self.convergence
        cost = abs(self.now.point.cost)
        lengths = model.length(move.d), model.length(model.x)
        vanished = cost <= convergence.xtol**2 * self._largest_cost
        promise = self._promise(move) / min(1.0, FINER * model.x.size)
        return vanished or convergence.promises_nothing(promise, cost, *lengths)

    def _has_converged(self, move: Move) -> bool:
        """Whether the constraints hold and the step promises nothing, or neither improves."""
        constraints, point = self.constraints, self.now.point
        gaps = constraints.gaps(self.search.base.values, np.sign(move.multipliers))
        if self.stall_test.idle >= STALLED and constraints.is_met(point.x):
            return self._is_close(move) or self._is_negligible(move)
        return bool((abs(gaps) <= POLISHED * constraints.terms).all()) and self._is_negligible(move)

    def _is_close(self, move: Move) -> bool:
        return self._promise(move) <= self.convergence.ftol * abs(self.now.point.cost)

    def _refine_differences(self, point: Point) -> bool:
        """Turn to central differences, for forward ones give the multipliers too few digits."""
        changed = self.problem.function.refine_differences(point.x, point.residual)
        if changed := self.constraints.refine_differences(point.x) or changed:
            self.stall_test = StallTest()
        return changed

    def _find_point(self, move: Move) -> tuple[Move, Sample | None]:
        """An acceptable point on the step, or on a more damped one."""
        model, search = self.model, self.search
        size = max(model.length(model.x), norm(model.residual), search.infeasibility)
        radius = max(FIRST_RADIUS * size, self._radius)
        while True:
            length = model.length(move.d)
            relative = self.balance.relative_scale
            reach = FIRST_RADIUS * max(norm(relative * model.x), radius)
            first = min(1.0, radius / length, reach / norm(relative * move.d)) if length else 1.0
            first = min(first, self.approach.share_for(model.x, move.d, self.balance.is_shared))
            sample, share = search.backtrack(move, first, SHORT, may_correct=True)
            if sample or self.problem.exhausted:
                break
            damped = self._damp(move, share)
            if damped is None:
                sample, share = search.backtrack(move, share, SHORTEST, may_correct=False)
                break
            move, radius = damped, 2 * share * length
        if share < min(first, POOR):
            self.mu = self._damping_for(move, share / POOR)
        elif share == 1:
            harmless = self.mu * length**2 < HARMLESS * self._promise(move)
            self.mu *= 0.0 if harmless else RELAXATION
        return move, sample

    def _damp(self, move: Move, share: float) -> Move | None:
        """A step of at most half the length, or None if it is the constraints that make it long."""
        before = self.mu
        mu = self._damping_for(move, share)
        length = self.model.length
        # A step along which J is singular shows no curvature to go by.
        for trial in (mu, mu**0.25) if mu < SLIGHT_DAMPING else (mu,):
            self.mu = trial
            damped = self._compute_move()
            if damped and length(damped.d) < length(move.d) / 2:
                return damped
        self.mu = before
        return None

    def _damping_for(self, move: Move, share: float) -> float:
        """The mu that would leave this share of the step."""
        curvature = self._promise(move) / (self.model.length(move.d) ** 2 or 1.0)
        return self.mu + (1 / share - 1) * curvature if share else math.inf

    def _accept(self, move: Move, sample: Sample) -> Stop | bool:
        """Move to the sample, and learn from what the linear functions missed on the way."""
        point, base, loss = sample.point, self.search.base, self.problem.loss
        d = point.x - base.point.x
        self.now = self.now._replace(multipliers=move.multipliers)
        length, terms = base.model.length(d), base.model.length(point.x)
        error, self._radius = sample.row_error(base), GROWTH * length
        self.curvature.observe(base.model, d, error, move.multipliers)
        # Over a short step that is clear of rounding, smooth constraints are linear.
        if 1e3 * EPS * terms < length < SHORT_STEP * terms:
            self._is_suspect |= norm(base.weights * error) > SUSPICIOUS * length
        if self._is_close(move):
            self._refine_differences(point)
        if loss:
            loss.learn(point.residual - base.point.residual)
        if not self._move_to(point, self.problem.linearize(point)):
            return False
        if not loss:  # its changing weights would pass for curvature
            self.curvature.update(base.model, self.model)
        return self.run.progress.advance(point, self.problem.nfev) or True

    def _ask_judge(self) -> Stop | bool:
        """Stop at the judge's verdict, or resume from its point."""
        run, point = self.run, self.now.point
        self._verdicts_asked += 1
        if self._verdicts_asked > MOST_VERDICTS or not self.constraints.is_met(point.x):
            return False
        case = self.constraints, *self.now, self.balance.weights, self._is_suspect
        found = point if self._refine_differences(point) else constrained_verdict(run.judge, *case)
        if not isinstance(found, Point):
            return found or False
        self.mu, self.stall_test = 0.0, StallTest()
        if not self._move_to(found, self.problem.linearize(found)):
            return False
        return found is point or run.progress.advance(found, self.problem.nfev) or True
