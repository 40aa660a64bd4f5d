"""The term S of the Lagrangian's Hessian that Gauss-Newton leaves out, where it matters.

Each step shows S along itself: it is what the linear functions missed, weighted by the residuals
and the multipliers. Products with the constraints' part cost no call of `fun`. The residuals' part
is the secant estimate.
"""

from .._common import Array, Product, inner, norm, summed
from .._engine import Secant, vector
from .._linalg.model import Model
from .._problem.constraints import Constraints

MISPREDICTED = 0.1  # share of the Gauss-Newton curvature from which S matters
CHEAP_SIZE = 40  # up to so many unknowns it is always used
FADING = 0.1  # a step may miss the direction in which S is large, so that is forgotten slowly


class Curvature:
    """Estimates S, and decides when it matters.

    `stiffness` is the damping that stands for a positive S, where S itself cannot be used.
    """

    def __init__(self, constraints: Constraints, n: int) -> None:
        self.constraints, self.stiffness = constraints, 0.0
        self.secant = Secant(None)
        self._is_cheap = self._rows_matter = n <= CHEAP_SIZE

    def observe(self, model: Model, d: Array, error: Array, multipliers: Array) -> None:
        """Learn from the error of the linearised constraints over an accepted step."""
        plain = norm(model.jacobian.dot(d)) ** 2
        bend = 2 * inner(multipliers, error)
        matters = abs(bend) > MISPREDICTED * plain
        self._rows_matter = matters or self._is_cheap
        square = model.length(d) ** 2
        seen = bend / square if matters and square else 0.0
        self.stiffness = max(seen, FADING * self.stiffness)

    def product(self, x: Array, multipliers: Array) -> Product | None:
        """The product with S, or None if it has not been seen to matter."""
        terms: list[Product] = [self._by_secant] if self.secant.is_useful() else []
        if (self._rows_matter or terms) and multipliers.any():
            terms.append(self.constraints.hessian(x, multipliers))
        return summed(terms) if terms else None

    def _by_secant(self, v: Array) -> Array:
        return self.secant.dot(vector(v)).array()
