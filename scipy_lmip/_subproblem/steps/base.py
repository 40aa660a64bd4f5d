"""What a step solver is, and the one for C = everything."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ..._common import EPS, Array, inner, norm
from ..._linalg.model import Model


class Accuracy(NamedTuple):
    """How well the damped model must be minimised."""

    theta: float  # the step needs 1 - theta² of the decrease that the model offers over C
    enough: float  # or just this decrease, at which the run would stop by `fatol`
    negligible: float = 0.0  # a solver whose bound on the rest is pessimistic may stop at this


class Step(NamedTuple):
    """A move from the model's point to the feasible point x."""

    x: Array
    d: Array
    image: Array  # J d
    length: float  # ‖D d‖
    predicted: float  # decrease of the undamped model
    mu: float
    converged: bool  # False if the solver gave up before it met the accuracy

    @classmethod
    def to(cls, x: Array, model: Model, mu: float, converged: bool) -> "Step":
        d = x - model.x
        image = model.jacobian.dot(d)
        predicted = -inner(model.residual, image) - 0.5 * inner(image, image)
        return cls(x, d, image, model.length(d), predicted, mu, converged)


class Steps:
    """Without constraints, the step is Levenberg and Marquardt's."""

    cheap = True  # whether solving again for another mu costs little beside an iteration
    has_rows = False

    def expect_to_stay(self, x: Array) -> None:
        """Take the hint that the constraints which are active at x will stay so."""

    def solve(self, model: Model, mu: float, accuracy: Accuracy) -> Step:
        x = model.x + model.minimizer(mu)
        return Step.to(x, model, mu, model.jacobian.accurate)


@dataclass
class Search:
    """One damped subproblem, and the best feasible point found for it so far."""

    model: Model
    mu: float
    accuracy: Accuracy
    offered: float  # an upper bound on the decrease over C
    best: Array
    gained: float = 0.0

    def consider(self, point: Array) -> None:
        gained = self.model.decrease(point - self.model.x, self.mu)
        if gained > self.gained:
            self.best, self.gained = point, gained

    @property
    def rounding(self) -> float:
        return 4 * EPS * norm(self.model.residual) ** 2

    @property
    def done(self) -> bool:
        wanted = min((1 - self.accuracy.theta**2) * self.offered, self.accuracy.enough)
        return self.gained >= wanted - self.rounding


class Refiner(Protocol):
    """A way to improve a feasible point of the damped subproblem."""

    def refine(self, search: Search) -> bool:
        """Improve the search's best point. True if it is now as accurate as was asked."""
