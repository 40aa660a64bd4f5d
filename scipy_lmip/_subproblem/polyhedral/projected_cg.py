"""The damped model over a box, by products with J alone (Moré and Toraldo 1991).

Projected gradient steps choose a face, and conjugate gradients explore it for as long as they make
good progress. Every iterate is feasible and lowers the model.
"""

import numpy as np

from ..._common import EPS, Array, inner, norm, positive
from ..._linalg.model import Model
from ..._problem.polyhedron import Polyhedron, Solution

PRODUCTS = 10_000  # with JᵀJ, in one solve; the outer iteration goes on from where it stops
SUFFICIENT = 0.01  # share of the slope's promise that a projected search must keep
HALVINGS = 40
GRADIENT_PROGRESS, CG_PROGRESS = 0.25, 0.1  # share of a phase's best gain at which it ends
LEAST_FORCING = 1e-8  # reduction of the projected gradient that theta = 0 stands for


class _Descent:
    """The point, with the model's slope there. Directions are preconditioned by the diagonal."""

    def __init__(self, model: Model, mu: float, box: Polyhedron) -> None:
        self.model = model
        self.box = box
        self.damping = mu * model.scale**2
        self.inverse = 1 / (positive(model.jacobian.norms) ** 2 + self.damping)
        self.x, self.slope = model.x, model.gradient
        self.gained, self.products = 0.0, 0

    @property
    def may_go_on(self) -> bool:
        return self.products < PRODUCTS and self.model.jacobian.is_matrix_free

    def hessian(self, d: Array) -> Array:
        self.products += 1
        return self.model.jacobian.normal_dot(d) + self.damping * d

    def at_bound(self) -> Array:
        return (self.x == self.box.lb) | (self.x == self.box.ub)

    def held(self) -> Array:
        """The variables that the slope presses against a bound."""
        return np.where(self.slope > 0, self.x == self.box.lb, self.x == self.box.ub)

    def search(self, d: Array) -> float:
        """Move along the projection of x + t d, and return the gain."""
        for _ in range(HALVINGS):
            x = self.box.clip(self.x + d)
            move = x - self.x
            promised, change = -inner(self.slope, move), self.hessian(move)
            gain = promised - 0.5 * inner(move, change)
            if gain >= SUFFICIENT * promised >= 0:
                self.x = x
                self.slope = self.slope + change
                self.gained = self.gained + gain
                return gain
            d = 0.3 * d
        return 0.0

    def choose_face(self) -> None:
        best = 0.0
        while self.may_go_on:
            before = self.at_bound()
            d = np.where(self.held(), 0.0, -self.inverse * self.slope)
            if not (curvature := inner(d, self.hessian(d))) > 0:
                return
            gain = self.search(d * (-inner(self.slope, d) / curvature))
            if gain <= GRADIENT_PROGRESS * best or np.array_equal(before, self.at_bound()):
                return
            best = max(best, gain)

    def explore_face(self, enough: float) -> None:
        """Conjugate gradients. They stop early only once they have left the box."""
        inverse = self.inverse * ~self.at_bound()
        d, residual, best = np.zeros(inverse.size), -self.slope, 0.0
        direction = inverse * residual
        size = inner(residual, direction)
        while size > enough and self.may_go_on:
            image = self.hessian(direction)
            if not (curvature := inner(direction, image)) > 0:
                break
            d += direction * (size / curvature)
            residual = residual - image * (size / curvature)
            gain, before = 0.5 * size * size / curvature, size
            best = max(best, gain)
            if gain <= CG_PROGRESS * best and not self.box.contains(self.x + d):
                break
            size = inner(residual, inverse * residual)
            direction = inverse * residual + (size / before) * direction
        self.search(d)

    def stationarity(self) -> float:
        """The squared norm of the projected gradient."""
        slope = self.slope * ~self.held()
        return inner(slope, self.inverse * slope)


def projected_cg(model: Model, mu: float, box: Polyhedron, share: float) -> Solution:
    """Iterate until the projected gradient falls by (1 - `share`)², or J has been tabulated."""
    descent = _Descent(model, mu, box)
    noise = (16 * EPS * norm(model.residual)) ** 2
    enough = max(max((1 - share) ** 2, LEAST_FORCING) ** 2 * descent.stationarity(), noise)
    while not (converged := descent.stationarity() <= enough) and descent.may_go_on:
        before = descent.gained
        descent.choose_face()
        descent.explore_face(enough / 2)
        if converged := descent.gained <= before * (1 + EPS):
            break
    held = descent.held()
    sides = (held * np.where(descent.slope > 0, -1, 1)).astype(np.int8)
    return Solution(descent.x, sides, -descent.slope * held, converged)
