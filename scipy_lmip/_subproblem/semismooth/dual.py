"""The dual of one proximal subproblem, and Newton's step on it.

The subproblem adds ‖metric * (u - centre)‖² / 2σ to the quadratic. Given multipliers y of the
residuals and the equalities, its minimiser u over the product of sets is the projection of a point
w. The dual's gradient is then how far y is from the residuals at u, and u from the equalities.
"""

from collections.abc import Callable

import numpy as np

from ..._common import EPS, TINY, Array, all_finite, inner, norm
from ..._linalg import SMALL_SPARSE
from ...sets._derivatives import Derivative
from .lifted import Lifted
from .line_search import step_length
from .quadratic import Quadratic, stacked
from .rows import Rows
from .system import NewtonSystem

# Where a projection is constant the dual is flat, so its Newton steps are damped in their turn: by
# the relative error times a factor that rises after short steps and falls after whole ones.
FIRST_DAMPING_FACTOR, DAMPING_FACTOR_RANGE = 0.03, (1e-3, 1e3)
DAMPING_DECREASE = 0.05
RESIDUALS_SHARE = 0.03  # of that damping goes to the residuals, which have curvature of their own
LEAST_DAMPING = 1e-11  # allows for equalities that are dependent


class Dual:
    """`begin` sets up a subproblem, and `advance` improves y, w and u."""

    def __init__(self, lifted: Lifted, quadratic: Quadratic, system: NewtonSystem) -> None:
        self.lifted, self.system = lifted, system
        self.reach, self.m = quadratic.reach, quadratic.residual.size
        blocks = quadratic.rows + [lifted.rows] * (lifted.rows.shape[0] > 0 or not self.m)
        small = (self.m + lifted.rows.shape[0]) * lifted.n <= SMALL_SPARSE
        self.rows = Rows(lifted, stacked(blocks, small))
        self.origin, missed = lifted.lift(quadratic.origin)
        self.offset = np.concatenate([quadratic.residual, missed])
        self.metric, self.lengths = lifted.metric(quadratic.scale)
        slacks = np.zeros(lifted.size - lifted.n)
        self.gradient = np.concatenate([quadratic.gradient, slacks])
        self.curvature = np.concatenate([quadratic.curvature, slacks])
        self.convexity = float((quadratic.curvature / quadratic.scale**2).min())
        self.is_residual = 1.0 * (np.arange(self.offset.size) < self.m)
        self._damping_factor = FIRST_DAMPING_FACTOR

    def length(self, u: Array) -> float:
        return norm(self.metric * u)

    def values_at(self, u: Array) -> Array:
        """The residuals, and the errors in the equalities."""
        return self.offset + self.rows.dot(u - self.origin)

    def errors(self, values: Array) -> tuple[float, float]:
        """The norms of the dual's gradient for the residuals, and for the equalities."""
        m = self.m
        miss = norm(self.y[:m] - values[:m]) if m else 0.0
        return miss, norm(values[m:] / self.lengths) if self.lengths.size else 0.0

    def outward(self, u: Array, y: Array) -> Array:
        """Minus the gradient of the quadratic, if y holds the residuals."""
        slope = self.gradient + self.curvature * (u - self.origin)
        return -(slope + self.rows.tdot(self.is_residual * y))[: self.lifted.n]

    @property
    def normal(self) -> Array:
        """The outward normal of the product of sets at u, in the units of the gradient."""
        return (self.w - self.u) / self.steps

    def begin(self, centre: Array, sigma: float, y: Array, normal: Array | None) -> None:
        """Start from y, and perhaps from an outward normal at the centre.

        With the old y, w would overshoot by the growth of σ and land on a wrong face. So the first
        Newton step is made with the derivative on the face that the normal belongs to.
        """
        weights = self.metric**2 / sigma
        self.y, self.steps = y, 1 / (self.curvature + weights)
        self.stiffness = self.convexity + 1 / sigma
        pull = weights * (centre - self.origin) - self.gradient - self.rows.tdot(y)
        w = self.origin + self.steps * pull
        if normal is not None:
            self._move_to(centre + self.steps * normal)
            parts = [derivative() for derivative in self._derivatives]
            free = self.u == self.w
            expected = self.u + self.lifted.differentiate(free, parts, w - self.w)
            delta = self._direction(self.values_at(expected), parts)
            self.y, w = y + delta, w - self.steps * self.rows.tdot(delta)
        self._move_to(w)

    def _move_to(self, w: Array) -> None:
        self.w = w
        self.u, self._derivatives = self.lifted.linearize(w)

    def _direction(self, values: Array, parts: list[Derivative]) -> Array:
        error = sum(self.errors(values)) / (self.length(self.u) + self.reach or 1.0)
        damping = max(self._damping_factor * min(error, 1.0), LEAST_DAMPING) / self.stiffness
        diagonal = np.concatenate(
            [np.full(self.m, 1 + RESIDUALS_SHARE * damping), damping * self.lengths**2]
        )
        descent = values - self.is_residual * self.y
        terms = diagonal, self.steps, self.u == self.w, parts
        delta = self.system.solve(self.rows, terms, descent)
        return delta if all_finite(delta) else np.zeros(delta.size)

    def advance(self, values: Array) -> bool:
        """Take a Newton step from the present `values`. False if no descent is left."""
        rows, u, w = self.rows, self.u, self.w
        delta = self._direction(values, [derivative() for derivative in self._derivatives])
        back, fall = rows.tdot(delta), inner(values - self.is_residual * self.y, delta)
        if not fall > 0:
            return False
        direction, curvature = self.steps * back, inner(self.is_residual, delta**2)

        def probe(t: float) -> tuple[float, Callable[[float], bool]]:
            self._move_to(w - t * direction)
            change = self.u - u

            def has_fallen(wanted: float) -> bool:
                slopes = (self.w - self.u + 0.5 * change) / self.steps
                above_tangent = 0.5 * t * t * curvature + inner(slopes, change)
                noise = 8 * EPS * inner(abs(slopes), abs(u) + abs(change))
                return above_tangent - t * fall <= noise - wanted

            return t * curvature - inner(change, back), has_fallen

        t = step_length(probe, fall)
        self.y = self.y + t * delta
        factor = DAMPING_DECREASE if t == 1 else min((t + TINY) ** -0.7, 100.0)
        least, most = DAMPING_FACTOR_RANGE
        self._damping_factor = min(max(self._damping_factor * factor, least), most)
        return True
