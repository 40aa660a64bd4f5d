"""A whole fit: one descent, and another after a doubtful end or above a point that it has seen.

All descents share `max_nfev` and `maxiter`, and the cheapest point of any is the end.
"""

from typing import Any

import cython
from cython import bint, declare, double

if not cython.compiled:
    from .backend import WEAK, Prediction
    from .descent import Descent
    from .null_space import weak_directions
    from .objective import Linear, Point, Requests
    from .requests import EXPLORING
    from .run import End, Run
    from .vectors import DROPPED, EPS, INF, Vec, is_systematic, plus
    from .verdicts import (
        DEGENERATE,
        KINK,
        MENDED_JACOBIAN,
        UNDEFINED_JACOBIAN,
        UNDEFINED_VALUE,
        UNFINISHED,
        WRONG_JACOBIAN,
    )

SECOND_RADIUS = declare(double, 0.01)  # the second attempt's first radius, beside that of the first
SECOND_BUDGET = declare(double, 4.0)  # and its evaluations, while it has found nothing cheaper
# And its move from a symmetric start, as a fraction of the residual scale
ASIDE = declare(double, 0.03)
# A difference below this fraction of the first cost is rounding
ROOT = declare(double, (100 * EPS) ** 2)
# Two runs into one minimum differ by less than this fraction of the cost
CHEAPER = declare(double, 1e-7)


def solve_from(run: Run, x0: Vec, differences: Any) -> Requests:
    """The `End` of a fit from the feasible x0.

    `differences()` gives those that replace a Jacobian which proves wrong, unless it is None.
    """
    objective = run.objective
    start: Point = yield objective.at(x0, None)
    if start.cost == INF:
        return End(start, None, UNDEFINED_VALUE)
    linear: Linear | None = yield from objective.linearize(start)
    if linear is None:
        return End(start, None, UNDEFINED_JACOBIAN)
    run.progress.begin(start, linear)
    attempts = Attempts(run, start, linear)
    start, linear = DROPPED, None
    end: End = yield from attempts.descent.solve()
    if attempts.has_doubts(end):
        end = yield from attempts.reconsider(end)
    if end.stop is WRONG_JACOBIAN and differences is not None:
        end = yield from finish_by_differences(run, end, differences)
    return end


def finish_by_differences(run: Run, end: End, differences: Any) -> Requests:
    """The best point to be had with a wrong `jac`. The verdict stands, for the user must know.

    Packages that clip a parameter inside the model, and not in its derivative, end so.
    """
    objective = run.objective
    is_affordable = end.point.x.n <= objective.max_nfev - objective.counts.nfev
    if not (is_affordable and end.linear.jacobian.unrestricted().is_dense):
        return end
    objective.jacobians, objective.mode = differences(), EXPLORING
    linear = yield from objective.linearize(end.point)
    if linear is None:
        return end
    end = yield from Descent(run, end.point, linear, 1.0).solve()
    return end if end.stop.status == -2 else End(end.point, end.linear, MENDED_JACOBIAN)


@cython.final
@cython.no_gc
@cython.cclass
class Attempts:
    run: Run
    x0: Vec
    first_cost: float
    descent: Descent

    def __init__(self, run: Run, start: Point, linear: Linear) -> None:
        self.run, self.x0, self.first_cost = run, start.x, start.cost
        self.descent = Descent(run, start, linear, run.rules.first_radius)

    @cython.cfunc
    def has_doubts(self, end: End) -> bint:
        return self._is_doubtful(end) or self._is_cheaper(self.run.cheapest, end.point)

    def reconsider(self, end: End) -> Requests:
        # The user has a fit by now, which nothing that follows may take away.
        mode = self.run.objective.explore()
        if self._is_doubtful(end):
            end = yield from self._second_attempt(end)
        while self.run.cheapest is not None and self._is_cheaper(self.run.cheapest, end.point):
            resumed: End = yield from self._resume(end, self.run.cheapest)
            if resumed is end:
                break
            end = resumed
        self.run.objective.mode = mode
        return end

    @cython.cfunc
    def _is_doubtful(self, end: End) -> bint:
        """Whether another path might end visibly cheaper."""
        stop, xtol = end.stop, self.run.rules.xtol
        if end.point.x is self.x0 or self.run.objective.is_exhausted():
            return False
        if stop.status == -3:
            return stop is not WRONG_JACOBIAN
        # Kinks trap a run as dead columns do. A rank that J always lacked is no trap.
        if not (stop is KINK or (stop.cause is DEGENERATE and self.descent.has_lost_rank())):
            return False
        if not end.linear.jacobian.unrestricted().is_dense:
            return False  # in a field or a scene, some variable is always degenerate
        return end.point.cost > xtol * xtol * self.first_cost and is_systematic(end.point.residual)

    def _second_attempt(self, first: End) -> Requests:
        """Leave from the start again, with shorter steps."""
        run, objective = self.run, self.run.objective
        start: Point = yield objective.at(self.x0, None)
        linear: Linear | None = (
            (yield from objective.linearize(start)) if start.cost < INF else None
        )
        if linear is None:
            return first
        model = objective.backend.own_model(
            start.x, linear.residual, linear.jacobian.unrestricted()
        )
        prediction: Prediction = objective.backend.predict_on_face(model, None)
        if prediction.spectrum is not None and not prediction.spectrum.least:
            # No step would break the symmetry of a start whose Jacobian is singular.
            y = plus(
                start.x,
                ASIDE * model.residual_scale,
                weak_directions(prediction.spectrum, WEAK, 1)[0],
            )
            aside: Point = yield objective.at(objective.backend.feasible(y, model), start.x)
            other = (yield from objective.linearize(aside)) if aside.cost < INF else None
            if other is not None:
                start, linear = aside, other
        run.progress.incumbent = first.point
        descent = Descent(run, start, linear, SECOND_RADIUS * run.rules.first_radius)
        descent.rival_cost = first.point.cost - self._margin(first.point)
        descent.rival_nfev = (1 + SECOND_BUDGET) * objective.counts.nfev
        return self._better(first, (yield from descent.solve()))

    def _resume(self, end: End, point: Point) -> Requests:
        """Go on from the cheapest trial point, which a safeguard had turned down."""
        run = self.run
        linear = yield from run.objective.linearize(point)
        if linear is None:
            return end
        if end.stop.status == 0 or end.stop.status == -2:
            return End(point, linear, end.stop)
        run.progress.incumbent = None
        stop = run.advance(point, linear)
        if stop is not None:
            return self._better(end, End(point, linear, stop))
        return self._better(end, (yield from Descent(run, point, linear, 1.0).solve()))

    @cython.cfunc
    def _better(self, first: End, second: End) -> End:
        if not self._is_cheaper(second.point, first.point):
            return (
                End(first.point, first.linear, second.stop) if second.stop.status == -2 else first
            )
        if second.stop.status == 0 and self.run.objective.is_exhausted() and first.stop.status:
            return End(second.point, second.linear, UNFINISHED)
        return second

    @cython.cfunc
    def _is_cheaper(self, point: Point | None, other: Point) -> bint:
        return point is not None and point.cost < other.cost - self._margin(other)

    @cython.cfunc
    def _margin(self, point: Point) -> float:
        """Near a root, costs differ by rounding alone."""
        return max(max(CHEAPER, self.run.rules.ftol) * abs(point.cost), ROOT * self.first_cost)
