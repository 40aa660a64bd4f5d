"""The default method, which runs again after a doubtful end or above a point that it has seen."""

import math

import numpy as np

from .._common import EPS, Array, is_systematic
from .._judge import verdicts
from .._judge.offer import WEAK, own_model
from .._linalg.dense import DenseJacobian
from .._linalg.model import decompose
from .._problem.problem import Linearization, Point
from .default import DefaultMethod
from .plain import PlainLoop
from .run import Outcome, Run

SECOND_RADIUS = 0.01  # the second attempt's first radius, beside that of the first
SECOND_BUDGET = 4  # and its evaluations, for as long as it has found nothing cheaper
ASIDE = 0.03  # and its move from a symmetric start, as a share of F's terms
ROOT = (100 * EPS) ** 2  # a difference below this share of the first cost is rounding
CHEAPER = 1e-7  # two runs into one minimum differ by less than this share of the cost


class Attempts:
    """All runs share `max_nfev` and `maxiter`, and the cheapest point of any is the outcome."""

    def __init__(self, run: Run, start: Point, linear: Linearization) -> None:
        self.run, self.x0, self.first_cost = run, start.x, start.cost
        self._start: Point | None = start
        self.method = DefaultMethod(run, start, linear, run.settings.first_radius)

    def take_over(self, loop: PlainLoop, x0: Array) -> None:
        """Our start is the end of a plain loop, which left from x0."""
        self.x0, self.first_cost = x0, loop.first_cost
        self._start = None if loop.nit else self._start
        self.method.take_over(loop, x0)

    def solve(self) -> Outcome:
        run, end = self.run, self.method.solve()
        if not (self._is_doubtful(end) or self._is_cheaper(run.cheapest, end.point)):
            return end
        # The user has a fit by now, which nothing that follows may take away.
        with run.problem.function.context.caller.exploring():
            if self._is_doubtful(end):
                end = self._second_attempt(end)
            while self._is_cheaper(run.cheapest, end.point):
                if (resumed := self._resume(end)) is end:
                    break
                end = resumed
        return end

    def _is_doubtful(self, end: Outcome) -> bool:
        """Whether another path might end visibly cheaper."""
        if end.point.x is self.x0 or self.run.problem.exhausted:
            return False
        if end.stop.status == -3:
            return end.stop is not verdicts.WRONG_JACOBIAN
        if not isinstance(self.method.linear.jacobian.unrestricted, DenseJacobian):
            return False  # in a field or a scene, some variable is always degenerate
        # Kinks trap a run as dead columns do. A rank that J always lacked is no trap.
        is_trapped = end.stop is verdicts.KINK or (
            end.stop.cause is verdicts.Cause.DEGENERATE and self.method.has_lost_rank
        )
        has_vanished = end.point.cost <= self.run.settings.tolerances.xtol**2 * self.first_cost
        return is_trapped and not has_vanished and is_systematic(end.point.residual)

    def _second_attempt(self, first: Outcome) -> Outcome:
        """Leave from the start again, with shorter steps."""
        run = self.run
        start = self._start or run.problem.evaluate(self.x0)
        if start.cost == math.inf or (linear := run.problem.linearize(start)) is None:
            return first
        start, linear = self._off_symmetry(start, linear)
        run.progress.incumbent = first.point
        method = DefaultMethod(run, start, linear, SECOND_RADIUS * run.settings.first_radius)
        budget = (1 + SECOND_BUDGET) * run.problem.nfev
        second = method.compete(first.point.cost - self._margin(first.point), budget)
        return self._better(first, second)

    def _off_symmetry(self, start: Point, linear: Linearization) -> tuple[Point, Linearization]:
        """A start beside one whose Jacobian is singular, for no step would break its symmetry."""
        problem, region, error = self.run.problem, self.run.region, self.run.problem.function.error
        model = own_model(region, start.x, linear.residual, linear.jacobian.unrestricted, error)
        felt = np.flatnonzero(model.jacobian.norms)
        spectrum = decompose(model, felt, error)
        if spectrum is None or spectrum.has_full_rank:
            return start, linear
        x, weak = start.x.copy(), spectrum.weak_directions(WEAK, 1, np.random.default_rng(0))
        x[felt] += ASIDE * model.terms * weak[0]
        point = problem.evaluate(region.nearest(x, region.metric(model.scale)), start.x)
        other = problem.linearize(point) if point.cost < math.inf else None
        return (point, other) if other else (start, linear)

    def _resume(self, end: Outcome) -> Outcome:
        """Go on from the cheapest trial point, which a safeguard had turned down."""
        run, point = self.run, self.run.cheapest
        assert point is not None
        if (linear := run.problem.linearize(point)) is None:
            return end
        if end.stop.status in (0, -2):
            return Outcome(point, linear, end.stop)
        run.progress.incumbent = None
        stop = run.progress.advance(point, run.problem.nfev)
        other = Outcome(point, linear, stop) if stop else DefaultMethod(run, point, linear).solve()
        return self._better(end, other)

    def _better(self, first: Outcome, second: Outcome) -> Outcome:
        if not self._is_cheaper(second.point, first.point):
            return first._replace(stop=second.stop) if second.stop.status == -2 else first
        if second.stop.status == 0 and self.run.problem.exhausted and first.stop.status:
            return second._replace(stop=verdicts.UNFINISHED)
        return second

    def _is_cheaper(self, point: Point | None, other: Point) -> bool:
        return point is not None and point.cost < other.cost - self._margin(other)

    def _margin(self, point: Point) -> float:
        """Near a root, costs differ by rounding alone."""
        share = max(CHEAPER, self.run.settings.tolerances.ftol)
        return max(share * abs(point.cost), ROOT * self.first_cost)
