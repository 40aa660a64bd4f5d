"""What the methods on top of the engine work with, and what they hand back."""

from typing import Any, NamedTuple

from .. import _engine as engine
from .._common import Array
from .._engine import Descent, Progress, Rules, Stop
from .._problem.arguments import Settings
from .._problem.problem import Linearization, Point, Problem
from .._region.region import Region


class Outcome(NamedTuple):
    """The best point of a run. `linear` is None if the Jacobian is not finite there."""

    point: Point
    linear: Linearization | None
    stop: Stop


class Run:
    def __init__(
        self, problem: Problem, region: Region, settings: Settings, progress: Progress
    ) -> None:
        self.problem, self.region, self.settings, self.progress = (
            problem,
            region,
            settings,
            progress,
        )
        self.rules, self.algebra = Rules(settings), problem.objective.backend.algebra

    def advance(self, point: Point, gradient: Array | Linearization | None) -> Stop | None:
        """Record an iteration. A progress table shows the size of the gradient."""
        shown = gradient.own if isinstance(gradient, Linearization) else gradient
        return self.progress.advance(point.own, shown, self.problem.nfev)

    def by_residuals(self, point: Point) -> Stop | None:
        return self.rules.by_residuals(point.own)

    def out_of_iterations(self) -> Stop | None:
        return self.rules.by_iterations(self.progress.nit)

    def out_of_evaluations(self) -> Stop | None:
        objective = self.problem.objective
        return engine.out_of_evaluations(objective.max_nfev) if self.problem.exhausted else None

    def verdict(self, point: Point, linear: Linearization, suspect: bool = False) -> Stop | Point:
        """The judge's: the end of the run, a cheaper point, or `point` with refined differences."""
        found = self._ask(engine.verdict, own := point.own, linear.own, suspect)
        return found if isinstance(found, Stop) else point if found is own else Point.of(found)

    def by_model(self, point: Point, linear: Linearization) -> Stop | None:
        """Success, if the linear model alone can vouch for it."""
        return self._ask(engine.by_model, point.own, linear.own)

    def _ask(self, question: Any, *case: Any) -> Any:
        return self.problem.function.drive(question(self.problem.objective, self.rules, *case))

    def descend(self, start: Point, linear: Linearization, enough: float) -> tuple[Point, Stop]:
        """One descent. It ends early at a step that promises less than this share of the cost."""
        run = engine.Run(self.problem.objective, self.rules, self.progress)
        descent = Descent(run, start.own, linear.own, 1.0)
        descent.enough = enough
        end = self.problem.function.drive(descent.solve())
        return Point.of(end.point), end.stop
