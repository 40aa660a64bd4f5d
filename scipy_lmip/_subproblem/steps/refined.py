"""Steps over a set known through its oracle: the paper's projected step, refined as needed."""

from ..._common import Backoff, norm
from ..._linalg.model import Model
from ..._region.region import Region
from .base import Accuracy, Refiner, Search, Step, Steps
from .gradient import GradientRefiner

HELPFUL = 0.1  # share of the unconstrained decrease that makes a projected step worth its solve


class FromProjectedStep:
    """The paper's step, which is the projected Levenberg-Marquardt point, and then a refiner."""

    def __init__(self, region: Region, refiner: Refiner) -> None:
        self.oracle, self.refiner = region.oracle, refiner
        self._backoff = Backoff()  # where the set binds, this step is far off and costs a solve

    def refine(self, search: Search) -> bool:
        if not self._backoff.allows():
            return self.refiner.refine(search)
        model = search.model
        d = model.minimizer(search.mu)
        accurate = model.jacobian.accurate
        search.offered = min(search.offered, model.decrease(d, search.mu))
        search.consider(self.oracle.project(model.x + d, (search.accuracy.theta * norm(d)) ** 2))
        del d
        self._backoff.record(search.gained > HELPFUL * search.offered)
        return accurate if search.done else self.refiner.refine(search)


class RefinedSteps(Steps):
    """Tries its refiners in turn. One that succeeds goes first the next time."""

    cheap = False

    def __init__(self, region: Region, refiners: list[Refiner]) -> None:
        self.region, self.refiners = region, refiners
        self._without_convexity = FromProjectedStep(region, GradientRefiner(region))

    def solve(self, model: Model, mu: float, accuracy: Accuracy) -> Step:
        search = Search(model, mu, accuracy, 0.5 * norm(model.residual) ** 2, model.x)
        converged = False
        for refiner in self.refiners:
            if not self.region.is_convex:
                break
            if converged := refiner.refine(search):
                self.refiners.sort(key=lambda other: other is not refiner)
                break
        if not self.region.is_convex:  # a bound from cuts is then no bound
            search.offered = 0.5 * norm(model.residual) ** 2
            converged = self._without_convexity.refine(search)
        return Step.to(search.best, model, mu, converged)
