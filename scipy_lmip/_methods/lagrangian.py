"""Nonlinear constraints by an augmented Lagrangian, whose terms are extra residuals.

It needs neither consistent nor independent linearisations. Each round is one descent of the
engine, so the convex constraints still hold throughout.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._common import Array, norm, positive, row_norms, scaled, stack_rows, weigh_rows
from .._engine import DOMAIN_BOUNDARY, Stop
from .._linalg.model import build_model
from .._subproblem.refiners import Accuracy
from .._subproblem.steps import choose_steps
from .constraints import Constraints, Penalized
from .problem import Linearization, Point, Problem, Run
from .sequential import Iterate
from .verdict import constrained_verdict, not_met

WANTED_FALL = 0.05  # the error must fall to this fraction in a round, or weights grow
LOOSE = 1e-4  # tolerance of the rounds that are still further than this from feasible
ROUND_BUDGET = 50  # evaluations in such a round
BRIEF = 0.1  # a soft start ends at a step that promises less than this fraction of the cost
NEARLY_FEASIBLE = 1e-7  # from this relative error on, Newton's method finishes the job
POLISHED = 1e-13  # the error that it aims at
POLISHES = 3
POLISH_WEIGHT = 1e4  # factor on the weights that makes a step meet the linearised constraints
GRADIENT_FRACTION = 100.0  # on the active constraints of C, beside the multipliers of that step


class LagrangianMethod:
    """Takes one round at a time. `now` is where the last round ended."""

    def __init__(self, run: Run, constraints: Constraints, start: Iterate) -> None:
        self.run, self.constraints, self.now = run, constraints, start
        self.penalty = Penalty(run.problem, constraints, start.point.x, start.linear)
        self.penalized = self.penalty.penalized
        self._error, self._is_loose = np.inf, True

    def prefers(self, one: Iterate, other: Iterate) -> bool:
        """Whether the penalised cost is lower at the first point."""
        first, second = (
            point.cost + 0.5 * norm(self.penalized.weights * self.penalized.excess(point.x)) ** 2
            for point in (one.point, other.point)
        )
        return first < second

    def take_round(self, start: Iterate, brief: bool = False) -> Stop | None:
        """Minimise the penalised cost, and update the penalty. None unless the solve ends."""
        run, constraints, self.now = self.run, self.constraints, start
        stop = self._minimize(brief)
        x = self.now.point.x
        constraints.measure(x)
        if constraints.is_met(x) and (small := run.by_residuals(self.now.point)):
            return small
        if stop.status == -2:
            return stop
        if stop.status == 0 and (limit := run.out_of_evaluations() or run.out_of_iterations()):
            return limit
        errors = self.penalty.errors(x)
        if not self._is_loose and errors.max() <= NEARLY_FEASIBLE and (end := self._finish(stop)):
            return end
        slow = errors > max(NEARLY_FEASIBLE / 10, WANTED_FALL * self._error)
        if not self.penalty.update(x, slow):
            return stop if stop.status < 0 else not_met(constraints.violations(x).max())
        # A loose round that takes no step may only have been too loose to see the penalty.
        self._error = errors.max()
        self._is_loose = self._is_loose and self._error > LOOSE and x is not start.point.x
        return None

    def _minimize(self, brief: bool) -> Stop:
        run, penalized, settings = self.run, self.penalized, self.run.settings
        inner, ftol = penalized.problem, settings.tolerances.ftol
        budget = run.problem.objective.max_nfev
        if self._is_loose:
            ftol = max(ftol, LOOSE)
            budget = min(budget, inner.nfev + ROUND_BUDGET)
        inner.objective.max_nfev = budget
        settings = replace(settings, tolerances=settings.tolerances._replace(ftol=ftol, fatol=None))
        start, linear = penalized.start(self.now.point, self.now.linear.matrix)
        if linear is None:
            return DOMAIN_BOUNDARY
        own = Run(inner, run.region, settings, run.progress)
        point, stop = own.descend(start, linear, BRIEF if brief else 0.0)
        self._move_to(penalized.own_point(point), penalized.multipliers(point.x))
        return stop

    def _move_to(self, point: Point, multipliers: Array) -> None:
        if linear := self.penalized.own_linearization(point):
            self.now = Iterate(point, linear, multipliers)

    def _finish(self, stop: Stop) -> Stop | None:
        """End at a point that meets the constraints, if there is one that the judge passes."""
        judged, constraints = self.now, self.constraints
        self._polish()
        if self.now is not judged and constraints.is_met(self.now.point.x):
            if stop.status <= 0:
                return stop
            # A verdict holds for its own point only.
            weights = self.penalized.weights
            found = constrained_verdict(self.run, constraints, *self.now, weights)
            if isinstance(found, Stop) and found.status > 0:
                return found
        self.now = judged
        return stop if constraints.is_met(judged.point.x) else None

    def _polish(self) -> None:
        """Remove the last violation by Newton steps on the active constraints.

        The penalised cost cannot do this: it changes by the violation squared, which is rounding.
        """
        constraints, inner = self.constraints, self.penalized.problem
        point = self.now.point
        sizes = constraints.sizes
        sides = np.sign(self.now.multipliers)
        for _ in range(POLISHES):
            gaps = constraints.gaps(constraints.values(point.x), sides)
            if abs(gaps / sizes).max() <= POLISHED or inner.exhausted:
                break
            trial = inner.evaluate(
                self._newton_step(point, gaps, (gaps != 0) | (sides != 0)), point.x
            )
            left = constraints.gaps(constraints.values(trial.x), sides)
            if trial.cost == np.inf or not norm(left / sizes) < norm(gaps / sizes):
                break
            point = self.penalized.own_point(trial)
        if point is not self.now.point:
            self._move_to(point, self.now.multipliers)

    def _newton_step(self, point: Point, gaps: Array, rows: Array) -> Array:
        """A point of C that closes the linearised gaps by a short move.

        A small fraction of the Lagrangian's gradient keeps the active constraints of C active.
        """
        region, x, (_, own, multipliers) = self.run.region, point.x, self.now
        scale = region.scale_of(own.jacobian)
        normals = self.constraints.jacobian(x)
        slope = (own.jacobian.tdot(own.residual) + normals.T @ multipliers) / scale
        distances = gaps / positive(row_norms(scaled(normals, columns=np.ones(x.size) / scale)))
        fraction = min(1.0, GRADIENT_FRACTION * norm(distances) / (norm(slope) or 1.0))
        weights = POLISH_WEIGHT * self.penalized.weights
        blocks = [own.jacobian.matrix, weigh_rows(normals, weights * rows)]
        jacobian = self.run.algebra.wrap(stack_rows(blocks))
        targets = rows * (weights * gaps + fraction * multipliers / weights)
        model = build_model(x, np.r_[fraction * own.residual, targets], jacobian, scale)
        steps = choose_steps(region, jacobian)
        steps.expect_to_stay(x)
        return steps.solve(model, 1.0, Accuracy(1e-2, np.inf)).x


# --- The weights and shifts of an augmented Lagrangian.

# The weight of a constraint's gradient, relative to the residuals' columns. A soft start lets the
# data choose the basin, not the nearest piece of boundary.
FIRST_WEIGHT = 0.3
GROWTH = 5.0
HEAVIEST = 1e9  # a violation that stays when its weight has grown by this factor cannot be removed
FLAT = 1e-140  # a row that is less stiff counts as flat, or its squared weight would overflow


class Penalty:
    """Sets the weights and shifts of `penalized`."""

    def __init__(
        self, own: Problem, constraints: Constraints, x0: Array, linear: Linearization
    ) -> None:
        self.constraints, norms = constraints, linear.jacobian.norms
        typical = np.exp(np.log(norms[norms > 0]).mean()) if norms.any() else 1.0
        self._units = 1 / np.where(norms > 0, norms, typical)
        # A constraint that is flat at the start is sized by its distance from its limits.
        values = constraints.values(x0)
        distance = np.minimum(abs(values - constraints.lower), abs(values - constraints.upper))
        extent = max(norm(linear.residual), linear.jacobian.scaled_norm(x0)) or 1.0
        self._stiffness = 0.1 * np.where(distance < np.inf, distance, 0.0) / extent
        self._violations = constraints.violations(x0)
        self._boost = np.ones(values.size)
        self.penalized = Penalized(own, constraints, self._weights(x0), np.zeros(values.size))

    def errors(self, x: Array) -> Array:
        """Each row's relative distance to feasibility and to complementarity, in one number."""
        return abs(self.penalized.excess(x) - self.penalized.shifts) / self.constraints.sizes

    def update(self, x: Array, slow: Array) -> bool:
        """Take the new multipliers, and weight the `slow` rows more.

        False if a row is still violated under the heaviest weight.
        """
        before = self._violations
        self._violations = self.constraints.violations(x)
        if np.any(slow & (self._boost > HEAVIEST) & (self._violations > 0.5 * before)):
            return False
        penalized = self.penalized
        multipliers = self.penalized.multipliers(x)
        self._boost[slow] *= GROWTH
        penalized.weights = self._weights(x)
        penalized.shifts = multipliers / penalized.weights**2
        return True

    def _weights(self, x: Array) -> Array:
        gradients = scaled(self.constraints.jacobian(x), columns=self._units)
        self._stiffness = np.fmax(self._stiffness, row_norms(gradients))
        return FIRST_WEIGHT * self._boost / np.where(self._stiffness > FLAT, self._stiffness, 1.0)
