"""The oracle of sets that overlap each other or a polyhedron."""

from collections.abc import Sequence

import numpy as np

from .._common import EPS, Array, norm, row_norms
from .._problem.call import or_none
from .._problem.layout import Layout
from .._subproblem.programs.workspace import Workspace
from .._subproblem.semismooth import Goal, Minimum, NewtonSolver, Quadratic
from .._subproblem.solution import Status
from ..sets._base import Oracle, Piece
from .cuts import add_cuts, separate
from .polyhedral import EMPTY, NOT_FOUND, PolyhedronOracle

# Relative distances to each set. Beyond the first a point is polished, for its error shows in the
# cost, and beyond the second it is restored by slower means.
TIGHT, CLOSE = 2e-13, 1e-11
NEAR_ZERO = 1e-3  # share of the whole point below which a block or a variable counts as near zero
ALTERNATIONS = 1000
PROOFS = 30  # rounds of cuts that may show an intersection to be empty


class Intersection(Oracle):
    """Its points meet the bounds exactly, and the rows and the pieces within their tolerances."""

    def __init__(
        self,
        pieces: Sequence[Piece],
        linear: PolyhedronOracle,
        newton: NewtonSolver,
        layout: Layout,
    ) -> None:
        self.pieces, self.linear, self.newton, self.layout = pieces, linear, newton, layout
        self._inside: Array | None = None

    def enter(self, x0: Array, theta: float) -> Array:
        """The first point. Newton's method projects x0, and slower means are the reserve."""
        start = self.layout.symmetrize(x0)
        if self._contains(start):
            self._inside = x0 if np.array_equal(start, x0) else start
            return self._inside
        self.count += 1
        nearest = self._nearest(start, start, 0.0)
        self._inside = self._polish(nearest.x)
        if self._inside is not None:
            return self._inside
        stalled = self._alternate(self.linear.enter(start, theta))
        self._inside = self._polish(stalled)
        if self._inside is not None:
            return self.project(x0)
        if not all(oracle.is_convex for _, oracle in self.pieces):
            raise ValueError(
                "No point was found that meets all of `bounds` and `constraints`. One of the sets "
                "is not convex, so there may be one: give it as `x0`."
            )
        raise ValueError(EMPTY if self._is_proved_empty(stalled) else NOT_FOUND)

    def _is_proved_empty(self, z: Array) -> bool:
        """Whether the half-spaces that hold the sets, as seen from around z, leave no point."""
        polyhedron = self.linear.polyhedron
        singles = [single for piece in self.pieces for single in piece.split()]
        for _ in range(PROOFS):
            cuts = separate(z, singles, 0.0, NEAR_ZERO * norm(z))
            polyhedron = add_cuts(polyhedron, cuts.rows, cuts.limits, self.layout)
            found = Workspace(polyhedron).project(z, 1.0)
            if not found.is_feasible:
                break
            z = self.layout.symmetrize(found.x)
        return found.status is Status.INFEASIBLE

    def _contains(self, x: Array, tolerance: float = CLOSE) -> bool:
        polyhedron, size = self.linear.polyhedron, NEAR_ZERO * norm(x)
        balance = polyhedron.balance if polyhedron.has_rows else np.ones(x.size)
        typical = NEAR_ZERO * norm(balance * x) / np.sqrt(x.size) / balance
        if not polyhedron.contains(x, 5 * tolerance, typical):
            return False
        for piece in self.pieces:
            blocks = piece.by_block(x)
            missed = blocks - piece.oracle.project(blocks.ravel()).reshape(blocks.shape)
            sizes = np.maximum(row_norms(blocks), max(size, piece.oracle.extent))
            if not np.all(row_norms(missed) <= tolerance * sizes):
                return False
        return True

    def restore(self, z: Array) -> Array | None:
        found = self._polish(z)
        return self._polish(self._alternate(z)) if found is None else found

    def _polish(self, z: Array) -> Array | None:
        """A feasible point by Newton's method, from one that is nearly so."""
        clip, symmetrize = self.linear.polyhedron.clip, self.layout.symmetrize
        if self._contains(x := clip(symmetrize(z)), TIGHT):
            return x
        nearer = self.newton.minimize(Quadratic.distance(z, z), z, Goal(), "restore")
        # Either may be the centre of a sphere, where a user's projector is undefined.
        return next(
            (y for y in (clip(symmetrize(nearer.x)), x) if or_none(self._contains, y)), None
        )

    def _alternate(self, x: Array) -> Array:
        """Project onto each set in turn, which needs neither derivatives nor convexity."""
        for _ in range(ALTERNATIONS):
            before, x = x, x.copy()
            for where, oracle in self.pieces:
                x[where] = oracle.project(x[where])
            x = self.linear.nearest(self.layout.symmetrize(x), 1.0)
            if norm(x - before) <= 0.01 * CLOSE * norm(x):
                break
        return x

    def _nearest(self, y: Array, start: Array, eps: float) -> Minimum:
        # A decrease that is left bounds the squared distance to the projection. The paper's eps is
        # that distance times the extent of the set, which is not known.
        extent = norm(start) + norm(y - start)
        error = max(0.01 * eps / (extent or 1.0), 1e3 * EPS * extent)
        quadratic = Quadratic.distance(y, start)
        return self.newton.minimize(quadratic, start, Goal(bounded=error**2), "projection")

    def _project(self, y: Array, eps: float) -> Array:
        assert self._inside is not None
        y = self.layout.symmetrize(y)
        if self._contains(y):
            return y
        start = self.newton.closest(y, self._inside)
        nearest = self._nearest(y, start, eps)
        restored = self.restore(nearest.x)
        self._inside = self._inside if restored is None else restored
        self.gap = eps if nearest.converged else 0.0  # asking again would not help
        return self._inside

    def multipliers(self, x: Array, y: Array) -> Array:
        """Those of the bounds and rows, in the projection of a point y near the feasible x."""
        nearest = self._nearest(y, x, 0.0)
        return self.newton.lifted.multipliers(nearest.x, nearest.normal, nearest.multipliers)
