"""The oracle of sets that overlap each other or a polyhedron."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._common import EPS, Array, norm, row_norms
from .._problem.layout import Layout
from .._subproblem.semismooth import Goal, Minimum, NewtonSolver, Quadratic
from ..sets._base import Oracle, Piece
from .cuts import restore_by_cuts
from .polyhedral import EMPTY, PolyhedronOracle

# Relative distances to each set. Beyond the first a point is polished, for its error shows in the
# cost, and beyond the second it is restored by slower means.
TIGHT, CLOSE = 2e-13, 1e-11
NEAR_ZERO = 1e-3  # share of the whole point below which a block or a variable counts as near zero
ALTERNATIONS = 1000
# Multipliers are read from the projection of a point this far out, relatively.
MULTIPLIER_DISTANCE = 0.1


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
        self._inside = self.restore_slowly(self.linear.enter(start, theta))
        if self._inside is None and not self._has_convex_pieces():
            raise ValueError(
                "No point was found that meets all of `bounds` and `constraints`. One of the sets "
                "is not convex, so there may be one: give it as `x0`."
            )
        if self._inside is None:
            raise ValueError(
                f"{EMPTY} (If the sets only touch, state the point of contact by linear rows.)"
            )
        return self.project(x0)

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
        return self.restore_slowly(z) if found is None else found

    def _polish(self, z: Array) -> Array | None:
        """A feasible point by Newton's method, from one that is nearly so."""
        clip, symmetrize = self.linear.polyhedron.clip, self.layout.symmetrize
        if self._contains(x := clip(symmetrize(z)), TIGHT):
            return x
        nearer = self.newton.minimize(Quadratic.distance(z, z), z, Goal(), "restore")
        return next(filter(self._contains, [clip(symmetrize(nearer.x)), x]), None)

    @cached_property
    def _singles(self) -> list[Piece]:
        return [single for piece in self.pieces for single in piece.split()]

    def _has_convex_pieces(self) -> bool:
        return all(oracle.is_convex for _, oracle in self.pieces)

    def restore_slowly(self, z: Array) -> Array | None:
        """A feasible point about as close to z as any, without any derivative."""
        start = self.linear.nearest(self.layout.symmetrize(z), 1.0)
        size = NEAR_ZERO * norm(z)
        found = None
        if self._has_convex_pieces():
            found = restore_by_cuts(start, size, self.linear.polyhedron, self._singles, self.layout)
        return found if found is not None or self._has_convex_pieces() else self._alternate(start)

    def _alternate(self, x: Array) -> Array | None:
        """Project onto each set in turn, which needs no convexity."""
        for _ in range(ALTERNATIONS):
            before, x = x, x.copy()
            for where, oracle in self.pieces:
                x[where] = oracle.project(x[where])
            x = self.linear.nearest(self.layout.symmetrize(x), 1.0)
            if norm(x - before) <= 0.01 * CLOSE * norm(x):
                break
        return x if self._contains(x) else None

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

    def multipliers(self, x: Array, outward: Array, sides: Array) -> Array:
        """The share of each constraint of the polyhedron in an outward normal at x."""
        multipliers, lifted = np.zeros(sides.size), self.newton.lifted
        if sides.any() and outward.any():
            length = MULTIPLIER_DISTANCE * (norm(x) or 1.0) / norm(outward)
            nearest = self._nearest(self.layout.symmetrize(x + length * outward), x, 0.0)
            multipliers = (
                lifted.multipliers(nearest.x, nearest.normal, nearest.multipliers) / length
            )
        return np.where((multipliers * sides > 0) | lifted.polyhedron.equal, multipliers, 0.0)
