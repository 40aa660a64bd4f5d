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
        if self._backoff.allows():
            is_accurate = self._project_free_step(search)
            self._backoff.record(search.gained > HELPFUL * search.offered)
            if search.done:
                return is_accurate
        return self.refiner.refine(search)

    def _project_free_step(self, search: Search) -> bool:
        """No point of C gains more than the free step does. False if that step is not accurate."""
        model = search.model
        d = model.minimizer(search.mu)
        search.offered = min(search.offered, model.decrease(d, search.mu))
        eps = (search.accuracy.theta * norm(d)) ** 2
        search.consider(self.oracle.project(model.x + d, eps))
        return model.jacobian.accurate


class RefinedSteps(Steps):
    """Over a convex set the `refiners` take turns. Over any other, only gradient steps are safe."""

    cheap = False

    def __init__(self, region: Region, refiners: list[Refiner]) -> None:
        self.region, self.refiners = region, refiners
        self._gradient_steps = FromProjectedStep(region, GradientRefiner(region))

    def solve(self, model: Model, mu: float, accuracy: Accuracy) -> Step:
        whole_cost = 0.5 * norm(model.residual) ** 2
        search = Search(model, mu, accuracy, whole_cost, model.x)
        converged = self._take_turns(search)
        if not self.region.is_convex:  # the projections may have shown that only just now
            search.offered = whole_cost  # a bound from cuts is then no bound
            converged = self._gradient_steps.refine(search)
        return Step.to(search.best, model, mu, converged)

    def _take_turns(self, search: Search) -> bool:
        """Until one refiner succeeds, which then goes first the next time."""
        for place, refiner in enumerate(self.refiners):
            if self.region.is_convex and refiner.refine(search):
                self.refiners.insert(0, self.refiners.pop(place))
                return True
        return False
