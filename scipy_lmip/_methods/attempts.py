"""The default method, with a second and more cautious attempt after a doubtful end."""

from .._judge import verdicts
from .._linalg.model import DECOMPOSABLE
from .._problem.problem import Linearization, Point
from .damping import FIRST_RADIUS
from .default import DefaultMethod
from .run import Outcome, Run

SECOND_RADIUS = 0.01  # the second attempt's first radius, beside that of the first


class Attempts:
    """Both attempts leave from the user's start, and share `max_nfev` and `maxiter`."""

    def __init__(self, run: Run, start: Point, linear: Linearization) -> None:
        self.run, self.start = run, start
        self.method = DefaultMethod(run, start, linear)

    def solve(self) -> Outcome:
        run, first = self.run, self.method.solve()
        linear = run.problem.linearize(self.start) if self._is_doubtful(first) else None
        if linear is None:
            return first
        run.progress.incumbent = first.point
        second = DefaultMethod(run, self.start, linear, SECOND_RADIUS * FIRST_RADIUS).solve()
        cheaper = second.point.cost < first.point.cost
        if second.stop.status == -2:
            return second if cheaper else first._replace(stop=second.stop)
        return second if cheaper and (second.stop.status > 0 or first.stop.status < 0) else first

    def _is_doubtful(self, end: Outcome) -> bool:
        """Whether another path might end better. An always singular Jacobian is no cause."""
        if end.point is self.start or self.run.problem.exhausted:
            return False
        if end.stop.status == -3:
            return end.stop is not verdicts.WRONG_JACOBIAN
        if end.point.x.size > DECOMPOSABLE:  # among so many, some variable is always degenerate
            return False
        if end.stop is verdicts.KINK:  # kinks trap a run as dead columns do
            return True
        return verdicts.is_degenerate(end.stop.message) and self.method.had_full_rank
