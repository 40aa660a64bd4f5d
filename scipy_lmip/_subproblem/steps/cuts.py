"""Refinement by cuts, for up to a few hundred unknowns.

Each projection gives a half-space that contains C. Minimising the model within the half-spaces
bounds the decrease on offer, and projecting that minimiser gives the next cut. The quadratic
programs are solved in the model's own metric, so bad scaling does not slow this down.
"""

from typing import Literal

import numpy as np

from ..._common import EPS, Array, norm
from ..._linalg.model import Model
from ..._problem.polyhedron import Polyhedron
from ..._region.cuts import TOLERANCE, add_cuts, separate
from ..._region.intersection import Intersection
from ..._region.region import Region
from ..programs.solver import EMPTY_DAMPING, dense_solver
from .base import Search

ROUNDS = 12  # over so many rounds the gap must fall to the share PROGRESS
PROGRESS = 0.1  # slower progress means a curved set, for which Newton's method is the better tool
UNEVEN = 1e3  # ratio of column norms within a set, beyond which Euclidean projections serve badly
FAR = 1e3  # a cut made from this far away, relatively, has too much rounding to keep
RESTORE_EVERY = 1.5  # growth of the round number between restorations in an intersection


class CutRefiner:
    """Keeps the cuts that were active last time: they stay valid for the whole solve.

    It gives up on slow progress, unless its `turn` is the last.
    """

    def __init__(self, region: Region, turn: Literal["first", "if uneven", "last"]) -> None:
        self.turn = turn
        self.region, self.base = region, region.outer
        self._rows, self._limits = np.empty((0, self.base.n)), np.empty(0)
        self._sides = np.zeros(self.base.low.size, dtype=np.int8)

    def refine(self, search: Search) -> bool:
        if self.turn == "if uneven" and not self._is_badly_scaled(search.model):
            return False
        for extra in (0.0, EMPTY_DAMPING):
            converged = self._cut(search, search.mu + extra)
            if converged is not None:
                return converged
            self._keep(self.base, np.empty(0, dtype=bool), self._sides[: self.base.low.size])
        return False

    def _is_badly_scaled(self, model: Model) -> bool:
        norms = model.jacobian.norms
        return bool(np.any((norms > 0) & (self.region.level(norms) > UNEVEN * norms)))

    def _cut(self, search: Search, mu: float) -> bool | None:
        """Whether the search is settled, or None if a quadratic program failed."""
        model, oracle, layout = search.model, self.region.oracle, self.region.layout
        solver = dense_solver(model, mu, self.base)
        polyhedron = add_cuts(self.base, self._rows, self._limits, layout)
        lasting = np.ones(self._limits.size, dtype=bool)
        noise = 16 * EPS * abs(model.gradient).dot(abs(model.x))
        guess: Array | None = self._sides
        gaps: list[float] = []
        last, due, converged = None, 0.0, False
        for count in range(ROUNDS * (10 + self.base.n)):
            solution = solver.solve(polyhedron, guess)
            if not solution.is_solved:
                return None
            z = layout.symmetrize(solution.x)
            sides = solution.sides
            guess = None
            search.offered = min(search.offered, model.decrease(z - model.x, mu) - noise)
            if converged := search.done:
                break
            eps = (search.accuracy.theta * norm(z - model.x)) ** 2
            cuts = separate(z, self.region.singles, eps, around=model.x)
            stuck = not cuts.limits.size or (last is not None and np.array_equal(z, last))
            point: Array | None = cuts.point
            if isinstance(oracle, Intersection):
                point = None
                if stuck or count >= due:
                    point = oracle.restore(z)
                    due = RESTORE_EVERY * (count + 1)
            if point is not None:
                search.consider(point)
            inside = stuck and point is not None and cuts.depths.max(initial=0.0) <= TOLERANCE
            converged = search.done or inside
            if converged or stuck:
                break
            gaps.append(search.offered - search.gained)
            if self.turn != "last" and count >= ROUNDS and gaps[-1] > PROGRESS * gaps[-ROUNDS]:
                break
            polyhedron = add_cuts(polyhedron, cuts.rows, cuts.limits, layout)
            last = z
            lasting = np.r_[lasting, cuts.depths < FAR]
        self._keep(polyhedron, lasting, sides)
        return converged

    def _keep(self, polyhedron: Polyhedron, lasting: Array, sides: Array) -> None:
        first = self.base.low.size
        active = sides[first:] != 0
        kept = first + np.flatnonzero(lasting[: active.size] & active)
        self._rows, self._limits = polyhedron.dense_rows[kept - self.base.n], polyhedron.high[kept]
        self._sides = np.concatenate([sides[:first], sides[kept]])
