"""Nonlinear constraints by an augmented Lagrangian, whose terms are extra residuals.

Each round is one run of the default method, so the convex constraints still hold throughout.
"""

from dataclasses import replace

import numpy as np

from .._common import Array, norm, positive, row_norms, scaled
from .._judge import Stop, verdicts
from .._linalg.model import build_model
from .._problem.penalized import Penalized
from .._problem.problem import Linearization, Point, Problem, stack_rows, weigh_rows
from .._steps import choose_steps
from .._steps.base import Accuracy
from .default import DefaultMethod
from .penalty import Penalty
from .run import Outcome, Run

ROUNDS = 60
WANTED_FALL = 0.05  # the error must fall to this share in a round, or weights grow
LOOSE = 1e-4  # tolerance of the rounds that are still further than this from feasible
ROUND_BUDGET = 50  # evaluations in such a round
NEARLY_FEASIBLE = 1e-7  # from this relative error on, Newton's method finishes the job
POLISHED = 1e-13  # the error that it aims at
POLISHES = 3
POLISH_WEIGHT = 1e4  # factor on the weights that makes a step meet the linearised constraints
PRESSURE = 100.0  # on the active constraints of C, beside the pull of that step


class LagrangianMethod:
    """Solves the user's problem, `run.problem`, under the constraints in `penalized`."""

    def __init__(self, run: Run, penalized: Penalized, start: Point, linear: Linearization) -> None:
        self.run, self.penalized, self.own = run, penalized, run.problem
        self.inner = Problem(
            penalized, self.own.loss, self.own.algebra, self.own.margins, self.own.max_nfev
        )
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
        before, loose = np.inf, True
        for _ in range(ROUNDS):
            origin = self.point.x
            stop = self._minimize(loose)
            x = self.point.x
            penalty.measure(x)
            errors, self.multipliers = penalty.errors(x), self.penalized.multipliers(x)
            if penalty.is_met(x) and (small := self.run.judge.by_residuals(self.point)):
                return small
            spent = self.inner.nfev >= self.own.max_nfev or progress.nit >= settings.maxiter
            if stop.status == -2 or (stop.status == 0 and spent):
                return stop
            if not loose and errors.max() <= NEARLY_FEASIBLE and (final := self._finish(stop)):
                return final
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
        started = self._penalized_run(loose)
        if started is None:
            return verdicts.WALL
        point, _, stop = DefaultMethod(*started).solve()
        self._move_to(self._own_point(point))
        return stop

    def _penalized_run(self, loose: bool) -> tuple[Run, Point, Linearization] | None:
        """The penalised problem at the present point, or None if its Jacobian is not finite."""
        settings, x, inner = self.run.settings, self.point.x, self.inner
        ftol, inner.max_nfev = settings.tolerances.ftol, self.own.max_nfev
        if loose:
            ftol, inner.max_nfev = max(ftol, LOOSE), min(inner.max_nfev, inner.nfev + ROUND_BUDGET)
        settings = replace(settings, tolerances=settings.tolerances._replace(ftol=ftol, fatol=None))
        start = inner.price(x, self.penalized.extend(x, self.point.residual))
        self.penalized.remember(x, self.matrix)
        linear = inner.weigh(start, self.penalized.jacobian(x, start.residual))
        return linear and (Run(inner, self.run.region, settings, self.run.progress), start, linear)

    def _finish(self, stop: Stop) -> Stop | None:
        """End at a point that meets the constraints, if there is one that the judge has passed."""
        judged, matrix = self.point, self.matrix
        if self._polish():
            if self.point is judged or stop.status <= 0:
                return stop
            if verdict := self._judge_again():
                return verdict
        if not self.penalty.is_met(judged.x):
            return None
        self.point, self.matrix = judged, matrix
        return stop

    def _judge_again(self) -> Stop | None:
        """A verdict holds for its own point only, so one that polishing has moved needs another."""
        penalized, found = self.penalized, None
        kept = penalized.weights, penalized.shifts
        gaps = penalized.gaps(self.point.x, np.sign(self.multipliers))
        # Where the multipliers are not settled, only heavy weights keep the rays feasible.
        for factor in (1.0, POLISH_WEIGHT):
            penalized.weights = factor * kept[0]
            penalized.shifts = self.multipliers / penalized.weights**2 - gaps
            started = self._penalized_run(loose=False)
            found = started and started[0].judge.verdict(*started[1:])
            if isinstance(found, Stop):
                break
        penalized.weights, penalized.shifts = kept
        return found if isinstance(found, Stop) and found.status > 0 else None

    def _polish(self) -> bool:
        """Remove the last violation by Newton steps on the active constraints. True if it is gone.

        The penalised cost cannot do this: it changes by the violation squared, which is rounding.
        """
        point, sizes, sides = self.point, self.penalty.sizes, np.sign(self.multipliers)
        for _ in range(POLISHES):
            gaps = self.penalized.gaps(point.x, sides)
            if abs(gaps / sizes).max() <= POLISHED or self.inner.exhausted:
                break
            x = self._newton_step(point, gaps, (gaps != 0) | (sides != 0))
            trial = self._own_point(self.inner.evaluate(x, point.x))
            closer = norm(self.penalized.gaps(x, sides) / sizes) < norm(gaps / sizes)
            if not closer or trial.cost == np.inf:
                break
            point = trial
        self._move_to(point)
        return self.penalty.is_met(point.x)

    def _newton_step(self, point: Point, gaps: Array, rows: Array) -> Array:
        """A point of C that closes the linearised gaps by a short move.

        A small share of the Lagrangian's gradient keeps the active constraints of C active.
        """
        region, x, own = self.run.region, point.x, self.own.weigh(point, self.matrix)
        if own is None:
            return x
        scale, normals = region.scale_of(own.jacobian), self.penalized.constraint_jacobian(x)
        slope = (own.jacobian.tdot(own.residual) + normals.T @ self.multipliers) / scale
        way = gaps / positive(row_norms(scaled(normals, columns=np.ones(x.size) / scale)))
        share = min(1.0, PRESSURE * norm(way) / (norm(slope) or 1.0))
        weights = POLISH_WEIGHT * self.penalized.weights
        blocks = [own.jacobian.matrix, weigh_rows(normals, weights * rows)]
        jacobian = self.own.algebra.wrap(stack_rows(blocks))
        targets = rows * (weights * gaps + share * self.multipliers / weights)
        model = build_model(x, np.r_[share * own.residual, targets], jacobian, scale)
        steps = choose_steps(region, jacobian)
        steps.expect_to_stay(x)
        return steps.solve(model, 1.0, Accuracy(1e-2, np.inf)).x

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
