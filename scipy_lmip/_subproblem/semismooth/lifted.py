"""An intersection as a product of sets that is cut by equalities.

The unknown is u = (x, slacks). The first layer of sets holds x itself. Each inequality, and each
set that overlaps that layer, holds a slack which an equality ties to x.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from ..._common import Array, Matrix, Scale, positive, row_norms, scaled, to_dense
from ..._linalg import SMALL_SPARSE
from ..._problem.polyhedron import Polyhedron
from ...sets._base import Bounded, Piece
from ...sets._derivatives import Derivative


class Lifted:
    """The product of sets, and the equalities rows @ x = (targets, slacks) that cut it."""

    def __init__(self, polyhedron: Polyhedron, layers: Sequence[Sequence[Piece]]) -> None:
        n = self.n = polyhedron.n
        self.polyhedron, places = polyhedron, np.arange(n)
        self.pieces = [
            Piece(slice(0, n) if isinstance(where, slice) else where, oracle)
            for where, oracle in (layers[0] if layers else ())
        ]
        self.own_pieces = len(self.pieces)  # the others lie on slacks
        covered = np.zeros(polyhedron.low.size, dtype=bool)
        for where, _ in self.pieces:
            covered[where] = True
        self.loose = np.flatnonzero(~covered[:n])  # the variables that only bounds hold
        covered[n:] = True
        limited = covered & (np.isfinite(polyhedron.low) | np.isfinite(polyhedron.high))
        for position, (where, oracle) in enumerate(self.pieces):
            bounds = polyhedron.lb[where], polyhedron.ub[where]
            if limited[where].any() and (bounded := oracle.within(*bounds)):
                self.pieces[position] = Piece(where, bounded)
                limited[where] = False
        equal = np.flatnonzero(limited & polyhedron.equal)
        ranged = np.flatnonzero(limited & ~polyhedron.equal)
        self.targets = polyhedron.low[equal]
        self.ranged = slice(n, n + ranged.size)
        self.linear = np.concatenate([equal, ranged])  # constraints of the polyhedron, in order
        self.size, chosen = self.ranged.stop, [self.linear]
        for where, oracle in (piece for layer in layers[1:] for piece in layer):
            chosen.append(places[where])
            self.pieces.append(Piece(slice(self.size, self.size + chosen[-1].size), oracle))
            self.size += chosen[-1].size
        self.rows = _rows_of(polyhedron, np.concatenate(chosen))
        self.boxed = np.concatenate([self.loose, np.arange(n, self.ranged.stop)])
        limits = np.concatenate([self.loose, ranged])
        self.low, self.high = polyhedron.low[limits], polyhedron.high[limits]

    def lift(self, x: Array) -> tuple[Array, Array]:
        """u for a point x, and how far it is from meeting each equality."""
        if not self.rows.shape[0]:
            return x, np.zeros(0)
        values, k = self.rows @ x, self.targets.size
        missed = np.concatenate([values[:k] - self.targets, np.zeros(values.size - k)])
        return np.concatenate([x, values[k:]]), missed

    def multipliers(self, x: Array, normal: Array, of_equalities: Array) -> Array:
        """The polyhedron's multipliers, given the product's outward normal at x."""
        multipliers = np.zeros(self.polyhedron.low.size)
        multipliers[self.loose] = normal[self.loose]
        multipliers[self.linear] = of_equalities[: self.linear.size]
        for where, oracle in self.pieces:
            if isinstance(oracle, Bounded):
                multipliers[where] = oracle.clipped(x[where] + normal[where])
        return multipliers

    def level(self, values: Scale, reduce: Callable[..., Array]) -> Array:
        """Values for x that are uniform on each block of the first layer, by `reduce` over it."""
        level = np.ones(self.n) * values
        for piece in self.pieces[: self.own_pieces] if np.ndim(values) else ():
            piece.fill(level, reduce(piece.by_block(level), axis=1))
        return level

    def metric(self, scale: Array) -> tuple[Array, Array]:
        """A level scale of x extended to the slacks, and the length of each row in it."""
        if not self.rows.shape[0]:
            return scale, np.zeros(0)
        lengths = positive(row_norms(scaled(self.rows, columns=1 / scale)))
        metric = np.concatenate([scale, 1 / lengths[self.targets.size :]])
        for piece in self.pieces[self.own_pieces :]:
            piece.fill(metric, np.exp(np.log(piece.by_block(metric)).mean(axis=1)))
        return metric, lengths

    def linearize(self, w: Array) -> tuple[Array, list[Callable[[], Derivative]]]:
        """The projection of w onto the product, and for each piece what gives its derivative."""
        u, derivatives = np.empty(w.size), []
        if self.boxed.size:
            u[self.boxed] = np.minimum(np.maximum(w[self.boxed], self.low), self.high)
        for where, oracle in self.pieces:
            u[where], derivative = oracle.linearize(w[where])
            derivatives.append(derivative)
        return u, derivatives

    def differentiate(self, free: Array, parts: Sequence[Derivative], d: Array) -> Array:
        """The projection's change along d. `free` marks the variables that no limit clips."""
        change = d * free
        for (where, _), part in zip(self.pieces, parts):
            change[where] = part.apply(d[where])
        return change


def _rows_of(polyhedron: Polyhedron, chosen: Array) -> Matrix:
    """The normals of some constraints, of which the first n are the bounds."""
    n = polyhedron.n
    if (n + polyhedron.rows.shape[0] + chosen.size) * n <= SMALL_SPARSE:
        return np.vstack([np.eye(n), to_dense(polyhedron.rows)])[chosen]
    if not chosen.size:
        return np.empty((0, n))
    if chosen.min() >= n:
        return polyhedron.rows[chosen - n]
    return sparse.vstack([sparse.eye_array(n, format="csr"), polyhedron.sparse_rows], "csr")[chosen]
