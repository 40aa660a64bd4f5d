"""Refinement by cuts, for up to a few hundred unknowns.

Each projection gives a half-space that contains C. Minimising the model within the half-spaces
bounds the decrease on offer, and projecting that minimiser gives the next cut. The quadratic
programs are solved in the model's own metric, so bad scaling does not slow this down.
"""

import numpy as np

from .._common import EPS, Array, norm
from .._oracles.intersection import TOLERANCE, Intersection, add_cuts, separate
from .._oracles.region import Region
from .._qp.polyhedral import DENSE_VARIABLES, EXTRA_DAMPING, dense_solver
from .._qp.polyhedron import Polyhedron
from .base import Search

ROUNDS = 12  # over so many rounds the gap must fall to the share PROGRESS, unless we are patient
PROGRESS = 0.1  # slower progress means a curved set, for which splitting is the better tool
FAR = 1e3  # a cut made from this far away, relatively, has too much rounding to keep
RESTORE_EVERY = 1.5  # growth of the round number between restorations in an intersection


def outer_polyhedron(region: Region) -> Polyhedron:
    """The polyhedral part of C."""
    unbounded = np.full(region.layout.size, np.inf)
    return region.polyhedron or Polyhedron.box(-unbounded, unbounded)


class CutRefiner:
    """Keeps the cuts that were active last time: they stay valid for the whole solve."""

    LARGEST = DENSE_VARIABLES

    def __init__(self, region: Region, patient: bool) -> None:
        self.patient = patient
        self.region, self.base = region, outer_polyhedron(region)
        self._rows, self._limits = np.empty((0, self.base.n)), np.empty(0)
        self._sides = np.zeros(self.base.low.size, dtype=np.int8)

    def refine(self, search: Search) -> bool:
        for extra in EXTRA_DAMPING[:2]:
            settled = self._cut(search, search.mu + extra)
            if settled is not None:
                return settled
            self._keep(self.base, np.empty(0, dtype=bool), self._sides[: self.base.low.size])
        return False

    def _cut(self, search: Search, mu: float) -> bool | None:
        """Whether the search is settled, or None if a quadratic program failed."""
        model, oracle, layout = search.model, self.region.oracle, self.region.layout
        solver = dense_solver(model, mu, self.base)
        polyhedron = add_cuts(self.base, self._rows, self._limits, layout)
        lasting = np.ones(self._limits.size, dtype=bool)
        noise = 16 * EPS * abs(model.gradient).dot(abs(model.x))
        guess: Array | None = self._sides
        gaps: list[float] = []
        last, due, settled = None, 0.0, False
        for count in range(ROUNDS * (10 + self.base.n)):
            solution = solver.solve(polyhedron, guess)
            if solution is None:
                return None
            z, sides, guess = layout.symmetrize(solution.x), solution.sides, None
            search.offered = min(search.offered, model.decrease(z - model.x, mu) - noise)
            if settled := search.done:
                break
            eps = (search.accuracy.theta * norm(z - model.x)) ** 2
            cuts = separate(z, self.region.pieces, eps, around=model.x)
            stuck = not cuts.limits.size or (last is not None and np.array_equal(z, last))
            point: Array | None = cuts.point
            if isinstance(oracle, Intersection):
                point = None
                if stuck or count >= due:
                    point, due = oracle.restore(z), RESTORE_EVERY * (count + 1)
            if point is not None:
                search.consider(point)
            inside = stuck and point is not None and cuts.depths.max(initial=0.0) <= TOLERANCE
            settled = search.done or inside
            if settled or stuck:
                break
            gaps.append(search.offered - search.gained)
            if not self.patient and count >= ROUNDS and gaps[-1] > PROGRESS * gaps[-ROUNDS]:
                break
            polyhedron, last = add_cuts(polyhedron, cuts.rows, cuts.limits, layout), z
            lasting = np.r_[lasting, cuts.depths < FAR]
        self._keep(polyhedron, lasting, sides)
        return settled

    def _keep(self, polyhedron: Polyhedron, lasting: Array, sides: Array) -> None:
        first = self.base.low.size
        active = sides[first:] != 0
        kept = first + np.flatnonzero(lasting[: active.size] & active)
        self._rows, self._limits = polyhedron.dense_rows[kept - self.base.n], polyhedron.high[kept]
        self._sides = np.concatenate([sides[:first], sides[kept]])
