"""Constrained Gauss-Newton: each step minimises the model under the linearised constraints.

The method gives up where that linearisation is of no use. Its caller has a slower remedy.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._common import EPS, Array, all_finite, norm
from .._engine import Stop, vector
from .._engine.general import GeneralModel
from .._linalg.model import Model
from .._subproblem.linearized import LinearizedSteps, Move, Rows
from .constraints import Constraints
from .problem import Linearization, Point, Run
from .sequential_steps import Balance, Base, Curvature, LineSearch, Moves, Sample
from .verdict import constrained_verdict

FIRST_RADIUS = 1.5  # in units of the size of x or of F
TO_BOUNDARY = 0.7  # the fraction of the way to a bound that a step may cover
CLOSE = 0.1  # unless only this fraction of the way from the start is left
# Over a step of this relative length, this relative error casts doubt on the constraints' Jacobian.
SHORT_STEP, SUSPICIOUS = 1e-4, 0.02
SHORT = 0.1  # before a smaller fraction of a step is taken, more damping is tried
SHORTEST = 1e-3
GROWTH = 10.0  # a step may be this many times as long as the last, or as long as a first step
# The multipliers are only as good as the gradient. So each variable's part of a last step may
# promise only this fraction of what a whole step may without constraints.
FINER = 1e-6
STALLED = 2  # steps without progress that end a run whose cost has converged
POLISHED = 1e-11  # the relative violation that is aimed at
MOST_VERDICTS = 6  # times that the judge is asked

GAVE_UP = Stop(0, "The linearised constraints are of no further use.")


class Iterate(NamedTuple):
    """A point of C, with estimates of the multipliers there."""

    point: Point
    linear: Linearization
    multipliers: Array


class SequentialMethod:
    """One run. `now` is the last point that was accepted."""

    def __init__(
        self, run: Run, constraints: Constraints, steps: LinearizedSteps, start: Iterate
    ) -> None:
        self.run, self.problem, self.constraints, self.now = run, run.problem, constraints, start
        x = self._x0 = start.point.x
        self.balance = Balance(run)
        self.moves = Moves(steps, Curvature(constraints, x.size))
        self.search = LineSearch(run, constraints, steps)
        self.stall_test = StallTest()
        self.tolerances = run.settings.tolerances
        self._is_suspect = False  # whether the constraints' Jacobian may be wrong
        self._verdicts_asked, self._largest_cost, self._radius = 0, 0.0, 0.0

    def solve(self) -> Stop:
        """The end of the solve, or `GAVE_UP`."""
        stop = self._move_to(self.now.point, self.now.linear)
        while stop is None:
            stop = self._stop_without_step() or self._iterate()
        return stop

    @property
    def is_sound(self) -> bool:
        """Whether the last point is feasible and regular, even if the method gave up there."""
        return self.constraints.is_met(self.now.point.x) and not self.stall_test.is_degenerate

    def _stop_without_step(self) -> Stop | None:
        run, point = self.run, self.now.point
        small = run.by_residuals(point)
        return small if small and self.constraints.is_met(point.x) else run.out_of_iterations()

    def _iterate(self) -> Stop | None:
        """Compute a step, search along it, and accept the point that is found."""
        if (move := self._compute_move()) is None:
            return GAVE_UP
        self.now = self.now._replace(multipliers=move.multipliers)
        error = self.moves.promise(move) + self.search.infeasibility**2
        self.stall_test.record(error, self.now.point.cost, move.multipliers)
        if self._has_converged(move):
            return self._ask_judge()
        if self.stall_test.has_failed:
            return GAVE_UP
        move, sample = self._find_point(move)
        if sample is None:
            return self.run.out_of_evaluations() or self._ask_judge()
        return self._accept(move, sample)

    def _move_to(self, point: Point, linear: Linearization | None) -> Stop | None:
        """Pose the subproblem at a point. Give up if a Jacobian is not finite there."""
        constraints, balance, x = self.constraints, self.balance, point.x
        values, matrix = constraints.values(x), constraints.jacobian(x)
        offset = matrix @ x - values
        if linear is None or not all_finite(offset):
            return GAVE_UP
        balance.update(x, linear.jacobian, matrix)
        constraints.measure(x, balance.scale)
        self.now = Iterate(point, linear, self.now.multipliers)
        self.model = Model(x, linear.residual, linear.jacobian, balance.scale)
        limits = constraints.lower + offset, constraints.upper + offset
        self.moves.leave_from(self.model, Rows(matrix, *limits, constraints.error, balance.weights))
        units = balance.weights, balance.relative_scale
        self.search.leave_from(Base(point, linear, self.model, values, matrix, *units))
        self._largest_cost = max(self._largest_cost, abs(point.cost))
        return None

    def _compute_move(self) -> Move | None:
        """The step with the second-order term if that descends, and else the plain one."""
        self.run.region.subproblems += 1
        move = self.moves.plain()
        if move is None or self._is_negligible(move):
            return move
        bent = self.moves.bent(move, self.now.multipliers)
        return bent if self.search.slope(bent) > 0 else move

    def _is_negligible(self, move: Move) -> bool:
        model, cost = self.model, abs(self.now.point.cost)
        if cost <= self.tolerances.xtol**2 * self._largest_cost:
            return True
        promise = self.moves.promise(move) / min(1.0, FINER * model.x.size)
        rules, residual_scale = self.run.rules, model.length(model.x)
        rounding = EPS * residual_scale * (2 * cost) ** 0.5  # no trial could confirm a smaller gain
        is_short = model.length(move.d) <= rules.fine_step * residual_scale
        return is_short or not promise > max(rules.fine_gain * cost, rounding)

    def _is_close(self, move: Move) -> bool:
        return self.moves.promise(move) <= self.tolerances.ftol * abs(self.now.point.cost)

    def _has_converged(self, move: Move) -> bool:
        """Whether the constraints hold and the step promises nothing, or neither improves."""
        constraints = self.constraints
        if self.stall_test.idle >= STALLED and constraints.is_met(self.now.point.x):
            return self._is_close(move) or self._is_negligible(move)
        gaps = constraints.gaps(self.search.base.values, np.sign(move.multipliers))
        return bool((abs(gaps) <= POLISHED * constraints.row_scales).all()) and self._is_negligible(
            move
        )

    def _find_point(self, move: Move) -> tuple[Move, Sample | None]:
        """An acceptable point on the step, or on a more damped one."""
        model, search = self.model, self.search
        size = max(model.length(model.x), norm(model.residual), search.infeasibility)
        radius = max(FIRST_RADIUS * size, self._radius)
        while True:
            allowed = self._allowed_fraction(move, radius)
            sample, fraction = search.backtrack(move, allowed, SHORT, may_correct=True)
            if sample or self.problem.exhausted:
                break
            if (damped := self._damp(move, fraction)) is None:
                sample, fraction = search.backtrack(move, fraction, SHORTEST, may_correct=False)
                break
            move, radius = damped, 2 * fraction * model.length(move.d)
        self.moves.adapt(move, fraction, allowed)
        return move, sample

    def _allowed_fraction(self, move: Move, radius: float) -> float:
        """What keeps a step within the radius, and its shared parameters near and off bounds."""
        x, relative, length = self.model.x, self.balance.relative_scale, self.model.length(move.d)
        if not length:
            return 1.0
        reach = FIRST_RADIUS * max(norm(relative * x), radius)
        return min(1.0, radius / length, reach / norm(relative * move.d), self._off_bounds(move.d))

    def _off_bounds(self, d: Array) -> float:
        """The fraction of d that keeps the shared parameters off bounds that are not yet close."""
        x, bounds = self.model.x, self.run.region.bounds
        if bounds is None:
            return 1.0
        ahead = np.where(d > 0, bounds.ub, bounds.lb)
        is_far = self.balance.is_shared & (abs(ahead - x) > CLOSE * abs(ahead - self._x0))
        return TO_BOUNDARY / float(np.max(d[is_far] / (ahead - x)[is_far], initial=TO_BOUNDARY))

    def _damp(self, move: Move, fraction: float) -> Move | None:
        """A step of at most half the length, or None if it is the constraints that make it long."""
        moves, length, before = self.moves, self.model.length, self.moves.mu
        for mu in moves.dampings(move, fraction):
            moves.mu = mu
            if (damped := self._compute_move()) and length(damped.d) < length(move.d) / 2:
                return damped
        moves.mu = before
        return None

    def _accept(self, move: Move, sample: Sample) -> Stop | None:
        """Move to the sample, and learn from the way there."""
        point, base, loss = sample.point, self.search.base, self.problem.loss
        self.now = self.now._replace(multipliers=move.multipliers)
        self._learn_from_constraints(move, sample)
        if self._is_close(move):
            self._refine_differences(point)
        if loss:
            loss.learn(vector(point.residual - base.point.residual))
        if stop := self._move_to(point, self.problem.linearize(point)):
            return stop
        if not loss:  # its changing weights would pass for curvature
            gained = 1 - point.cost / (base.point.cost or 1.0)
            old = GeneralModel(base.model, base.linear.own.jacobian)
            new = GeneralModel(self.model, self.now.linear.own.jacobian)
            self.moves.curvature.secant.learn(old, new, gained, False)
        return self._advance()

    def _advance(self) -> Stop | None:
        forces = self.search.base.matrix.T @ self.now.multipliers
        return self.run.advance(self.now.point, self.model.gradient + forces)

    def _learn_from_constraints(self, move: Move, sample: Sample) -> None:
        """What the linearised ones missed is curvature, or else a sign of a wrong Jacobian."""
        base, x = self.search.base, sample.point.x
        d, error = x - base.point.x, sample.row_error(base)
        length, residual_scale = base.model.length(d), base.model.length(x)
        self._radius = GROWTH * length
        self.moves.curvature.observe(base.model, d, error, move.multipliers)
        # Over a short step that is clear of rounding, smooth constraints are linear.
        if 1e3 * EPS * residual_scale < length < SHORT_STEP * residual_scale:
            self._is_suspect |= norm(base.weights * error) > SUSPICIOUS * length

    def _refine_differences(self, point: Point) -> bool:
        """Turn to central differences, for forward ones give the multipliers too few digits."""
        changed = self.problem.function.refine_differences(point.x, point.residual)
        if changed := self.constraints.refine_differences(point.x) or changed:
            self.stall_test = StallTest()
        return changed

    def _ask_judge(self) -> Stop | None:
        """Stop at the judge's verdict, or resume from its point."""
        run, point = self.run, self.now.point
        self._verdicts_asked += 1
        if self._verdicts_asked > MOST_VERDICTS or not self.constraints.is_met(point.x):
            return GAVE_UP
        case = self.constraints, *self.now, self.balance.weights, self._is_suspect
        found = point if self._refine_differences(point) else constrained_verdict(run, *case)
        if not isinstance(found, Point):
            return found or GAVE_UP
        self.moves.mu, self.stall_test = 0.0, StallTest()
        stop = self._move_to(found, self.problem.linearize(found))
        return stop if stop or found is point else self._advance()


# --- When constrained Gauss-Newton gives up: it makes no progress, or its multipliers diverge.

PATIENCE = 20  # iterations that may pass without halving the error or taking a tenth off the cost
# Multipliers that grow by this factor in so many iterations in a row, while the steps shrink, are
# on their way to infinity. So they are where gradients vanish or become dependent.
RISE, RISES = 1.3, 8


class StallTest:
    """`idle` counts the iterations since the last progress."""

    def __init__(self) -> None:
        self._error = self._cost = self._size = self._last = math.inf
        self.idle = self._rises = 0

    def record(self, error: float, cost: float, multipliers: Array) -> None:
        """`error` measures the violation and the step together, in the units of the cost."""
        size, self.idle = norm(multipliers), self.idle + 1
        self._rises = self._rises + 1 if size > RISE * self._size and error < self._last else 0
        self._size, self._last = size, error
        if error < self._error / 2 or (cost < 0.9 * self._cost and error < 2 * cost):
            self._error, self._cost, self.idle = min(error, self._error), cost, 0

    @property
    def is_degenerate(self) -> bool:
        return self._rises >= RISES

    @property
    def has_failed(self) -> bool:
        return self.is_degenerate or self.idle > PATIENCE
