"""The damped model over a large polyhedron, by Mehrotra's predictor-corrector method.

The number of factorisations hardly depends on how many constraints are active. Equalities and
rank deficiency are handled by small proximal terms, which do not move the solution.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._common import Array, norm, scaled
from ..._linalg.jacobian import Solve
from .face import Faces

ITERATIONS = 80
TO_BOUNDARY = 0.995  # share of the way to the boundary that a step may go
PROXIMAL = 1e-11  # least damping of the primal variables
STIFFEST = 1e11  # weight of an equality, and the largest weight of a row


class Iterate(NamedTuple):
    """A step d, the face that it points to, and the duality gap once d is feasible."""

    d: Array
    sides: Array
    multipliers: Array
    gap: float
    infeasibility: float  # share of the first iterate's primal and dual residuals that is left


class InteriorPoint:
    """Each finite limit is written side * value + slack = side * limit, with a unit normal."""

    def __init__(self, faces: Faces, mu: float) -> None:
        model, polyhedron = faces.model, faces.polyhedron
        self.faces, self.model, self.mu, self.polyhedron = faces, model, mu, polyhedron
        n, equal = polyhedron.n, polyhedron.equal
        self.lengths = faces.lengths
        values = polyhedron.values(model.x)
        low, high = polyhedron.low - values, polyhedron.high - values
        lower = np.flatnonzero(np.isfinite(low) & ~equal)
        upper = np.flatnonzero(np.isfinite(high) & ~equal)
        self.index = np.concatenate([lower, upper])
        self.side = np.concatenate([-np.ones(lower.size), np.ones(upper.size)])
        self.limit = np.concatenate([-low[lower], high[upper]]) / self.lengths[self.index]
        self.equalities = n + np.flatnonzero(equal[n:])
        self.targets = low[self.equalities] / self.lengths[self.equalities]
        self.free = np.flatnonzero(~equal[:n]) if equal[:n].any() else None
        self.moving = slice(None) if self.free is None else self.free
        self.rows = scaled(polyhedron.sparse_rows, 1 / self.lengths[n:])
        self.columns = self.rows.T.tocsr()
        self.d = np.where(equal[:n], low[:n], 0.0)
        self.y = np.zeros(self.equalities.size)
        # Start on the central path, at the distance that an unconstrained step might travel.
        missed = np.concatenate([np.minimum(self.limit, 0.0), self.targets])
        reach = max(norm(model.residual), norm(missed)) / np.sqrt(n)
        self.slack = np.maximum(self.limit, reach)
        self.z = reach**2 / self.slack

    def iterates(self) -> Iterator[Iterate]:
        """Yield every iterate. The caller decides when one is good enough."""
        infeasibility = 1.0
        for _ in range(ITERATIONS):
            before = self.slack, self.z
            infeasibility *= 1 - self._advance()
            gap = float(self.slack.dot(self.z))
            if not np.isfinite(gap + self.d.sum()):
                return
            # Tapia's indicators: an active constraint's slack falls faster than its multiplier.
            active = self.slack * before[1] < self.z * before[0]
            sides = np.zeros(self.lengths.size, dtype=np.int8)
            sides[self.index[active]] = self.side[active]
            multipliers = self._gather(self.side * self.z, self.y) / self.lengths
            yield Iterate(self.d, sides, multipliers, gap, infeasibility)

    def _values(self, d: Array) -> Array:
        plain = d / self.lengths[: d.size]
        return np.concatenate([plain, self.rows @ d]) if self.polyhedron.has_rows else plain

    def _gather(self, per_limit: Array, per_equality: Array | float) -> Array:
        total = np.bincount(self.index, per_limit, self.lengths.size).astype(float, copy=False)
        total[self.equalities] = per_equality
        return total

    def _pull(self, forces: Array) -> Array:
        """The sum of the constraints' normals, each times its force."""
        n = self.d.size
        plain = forces[:n] / self.lengths[:n]
        return plain + self.columns @ forces[n:] if self.polyhedron.has_rows else plain

    def _factor(self, weights: Array) -> Solve:
        n = self.d.size
        total = self._gather(weights, STIFFEST)
        damping = ((total[:n] + max(self.mu, PROXIMAL)) / self.lengths[:n] ** 2)[self.moving]
        if saddle := self.faces.factor_saddle(damping, np.arange(n)[self.moving], total[n:] ** 0.5):
            return lambda b: saddle(b, np.zeros(np.count_nonzero(total[n:])))[0]
        rows = scaled(self.rows, np.sqrt(total[n:])) if self.polyhedron.has_rows else None
        if rows is not None and self.free is not None:
            rows = rows[:, self.free]
        return self.model.jacobian.factor(damping, self.free, rows).solve

    def _advance(self) -> float:
        """Take one predictor-corrector step and return its length."""
        slack, z = self.slack, self.z
        values = self._values(self.d)
        primal = self.side * values[self.index] + slack - self.limit
        missed = values[self.equalities] - self.targets
        slope = self.model.slope(self.d, self.mu)
        weights = z / (slack + z / STIFFEST)
        solve = self._factor(weights)

        def direction(target: Array | float) -> tuple[Array, Array, Array, Array, float]:
            shift = primal - slack + target / z
            forces = self._gather(self.side * (z + weights * shift), self.y + STIFFEST * missed)
            dd = np.zeros(self.d.size)
            dd[self.moving] = solve(-(slope + self._pull(forces))[self.moving])
            moved = self._values(dd)
            dz = weights * (shift + self.side * moved[self.index])
            ds = (target - slack * dz) / z - slack
            fall = -min((ds / slack).min(initial=0.0), (dz / z).min(initial=0.0))
            dy = STIFFEST * (missed + moved[self.equalities])
            return dd, ds, dz, dy, min(1.0, TO_BOUNDARY / fall) if fall > 0 else 1.0

        dd, ds, dz, dy, length = direction(0.0)
        if slack.size:
            gap = slack.dot(z)
            centring = ((slack + length * ds).dot(z + length * dz) / gap) ** 3
            dd, ds, dz, dy, length = direction(centring * gap / slack.size - length * ds * dz)
        self.d, self.y = self.d + length * dd, self.y + length * dy
        self.slack, self.z = slack + length * ds, z + length * dz
        return length
