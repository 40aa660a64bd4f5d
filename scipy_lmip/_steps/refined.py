"""Steps over a set known through its oracle: the paper's projected step, refined as needed."""

from .._common import norm
from .._linalg.model import Model
from .._oracles.intersection import Intersection
from .._oracles.region import Region
from .base import Accuracy, Refiner, Search, Step, Steps


class RefinedSteps(Steps):
    """Tries its refiners in turn. One that succeeds goes first the next time."""

    cheap = False

    def __init__(self, region: Region, refiners: list[Refiner]) -> None:
        self.region, self.refiners = region, refiners

    def solve(self, model: Model, mu: float, accuracy: Accuracy) -> Step:
        d = model.minimizer(mu)
        settled = model.jacobian.accurate
        y = model.x + d
        search = Search(model, mu, accuracy, y, model.decrease(d, mu), model.x)
        if not isinstance(self.region.oracle, Intersection):  # there one projection is dear
            search.consider(self.region.oracle.project(y, (accuracy.theta * norm(d)) ** 2))
        del d
        if not search.done:
            for refiner in self.refiners:
                if settled := refiner.refine(search):
                    self.refiners.sort(key=lambda other: other is not refiner)
                    break
        return Step.to(search.best, model, mu, settled)
