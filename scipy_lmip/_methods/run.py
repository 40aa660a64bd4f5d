"""The state that one solve hands to a method, and what the method hands back."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from scipy.optimize import OptimizeResult

from .._common import UserCall, norm, show
from .._judge import Judge, Stop, verdicts
from .._problem.arguments import Settings
from .._problem.layout import Layout
from .._problem.problem import Linearization, Point, Problem
from .._region.region import Region


class Outcome(NamedTuple):
    """The best point of a run. `linear` is None if the Jacobian is not finite there."""

    point: Point
    linear: Linearization | None
    stop: Stop


class Progress:
    """Counts iterations, prints them, and calls the callback."""

    def __init__(self, verbose: Any, callback: Any, layout: Layout, errors: dict[str, Any]) -> None:
        if verbose not in (0, 1, 2):
            raise ValueError(f"`verbose` must be 0, 1 or 2, got {show(verbose)}.")
        if callback is not None and not callable(callback):
            raise TypeError(f"`callback` must be callable or None, got {show(callback)}.")
        self.verbose, self.layout = verbose, layout
        self.callback = None if callback is None else UserCall(callback, errors)
        self.wants_result = callback is not None and _takes_result(callback)
        self.own_point: Callable[[Point], Point] | None = None  # strips penalty terms
        self.incumbent: Point | None = None  # the end of an earlier attempt
        self.nit = 0

    def begin(self, point: Point) -> None:
        self.first = self.last = point if self.verbose else None
        if self.verbose == 2:
            print(
                f"{'Iteration':>10}{'Total nfev':>12}{'Cost':>14}"
                f"{'Cost reduction':>16}{'Step norm':>12}"
            )
            print(f"{0:10}{1:12}{point.cost:14.4e}")

    def advance(self, point: Point, nfev: int) -> Stop | None:
        """Record an iteration that ended at `point`. The user sees the best point so far."""
        self.nit += 1
        if self.incumbent and self.incumbent.cost < point.cost:
            point = self.incumbent
        if self.own_point:
            point = self.own_point(point)
        if self.verbose == 2 and self.last:
            fall = self.last.cost - point.cost
            moved = norm(point.x - self.last.x)
            print(f"{self.nit:10}{nfev:12}{point.cost:14.4e}{fall:16.2e}{moved:12.2e}")
            self.last = point
        if self.callback:
            x = self.layout.view(point.x.copy())
            try:
                if self.wants_result:
                    state = {"fun": point.residual.copy(), "nit": self.nit, "nfev": nfev}
                    self.callback(intermediate_result=OptimizeResult(x=x, cost=point.cost, **state))
                else:
                    self.callback(x)
            except StopIteration:
                return Stop(-2, "The callback raised `StopIteration`.")
        return None

    def end(self, result: OptimizeResult) -> None:
        if self.verbose and self.first:
            print(result.message)
            print(
                f"Function evaluations {result.nfev}, initial cost {self.first.cost:.4e}, final "
                f"cost {result.cost:.4e}, first-order optimality {result.optimality:.2e}."
            )


def _takes_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):  # some built-ins have no signature
        return False


class Run:
    """What every method works with."""

    def __init__(
        self, problem: Problem, region: Region, settings: Settings, progress: Progress
    ) -> None:
        self.problem, self.region = problem, region
        self.settings, self.progress = settings, progress
        self.judge = Judge(problem, region, settings.tolerances)
        self.cheapest: Point | None = None  # of the trials whose steps were not taken

    def pass_over(self, point: Point) -> None:
        """Note a trial point that the iteration does not move to."""
        if self.cheapest is None or point.cost < self.cheapest.cost:
            self.cheapest = point

    def stop_at(self, point: Point) -> Stop | None:
        """The ends that need no step: small residuals, or the last iteration."""
        return self.judge.by_residuals(point) or self.out_of_iterations()

    def out_of_iterations(self) -> Stop | None:
        if self.progress.nit < (maxiter := self.settings.maxiter):
            return None
        return Stop(0, f"The limit of maxiter={maxiter:.0f} iterations is reached.")

    def out_of_evaluations(self) -> Stop | None:
        problem = self.problem
        return verdicts.out_of_evaluations(problem.max_nfev) if problem.exhausted else None
