"""The steps of constrained Gauss-Newton, and the damping that they need."""

import math

from .._common import Array, norm
from .._linalg.model import Model
from .._subproblem.steps.linearized import LinearizedSteps, Move, Rows
from .curvature import Curvature

POOR = 0.25  # a step of which a smaller share was taken needs more damping
ELASTIC = 3.0  # the weight of a constraint that cannot be met, beside that of a column of J
RELAXATION = 0.2  # factor on the damping after a whole step
SLIGHT_DAMPING = 1e-2  # less than this may not shorten a step, beside columns of unit length
HARMLESS = 0.1  # damping with less than this share of a whole step's curvature is dropped


class Moves:
    """Computes the steps from one point after another."""

    def __init__(self, steps: LinearizedSteps, curvature: Curvature) -> None:
        self.steps, self.curvature, self.mu = steps, curvature, 0.0

    def leave_from(self, model: Model, rows: Rows) -> None:
        self.model = model
        self.steps.set_up(model, rows)

    def plain(self) -> Move | None:
        """The Gauss-Newton step, or an elastic one if the linearised constraints conflict."""
        mu = self.mu + self.curvature.stiffness
        return self.steps.solve(mu) or self.steps.solve(mu, ELASTIC)

    def bent(self, move: Move, multipliers: Array) -> Move:
        """The last plain step with the second-order term, where that matters."""
        product = self.curvature.product(self.model.x, multipliers)
        return self.steps.with_curvature(move, self.mu, product) if product else move

    def promise(self, move: Move) -> float:
        """The curvature along a step. Once the constraints hold, it is twice the decrease."""
        square = self.model.length(move.d) ** 2
        second_order = abs(move.bend) or self.curvature.stiffness * square
        return norm(self.model.jacobian.dot(move.d)) ** 2 + self.mu * square + second_order

    def dampings(self, move: Move, share: float) -> list[float]:
        """The values of mu to try, so that this share of a step is left."""
        mu = self._damping_for(move, share)
        # A step along which J is singular shows no curvature to go by.
        return [mu, mu**0.25] if mu < SLIGHT_DAMPING else [mu]

    def adapt(self, move: Move, share: float, allowed: float) -> None:
        """After the line search took this share of a step, of which so much was `allowed`."""
        if share < min(allowed, POOR):
            self.mu = self._damping_for(move, share / POOR)
        elif share == 1:
            is_harmless = self.mu * self.model.length(move.d) ** 2 < HARMLESS * self.promise(move)
            self.mu *= 0.0 if is_harmless else RELAXATION

    def _damping_for(self, move: Move, share: float) -> float:
        curvature = self.promise(move) / (self.model.length(move.d) ** 2 or 1.0)
        return self.mu + (1 / share - 1) * curvature if share else math.inf
