"""The oracle of overlapping sets, and the cuts that projections yield."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._common import EPS, Array, Matrix, Scale, norm
from .._problem.layout import Layout
from .._qp.polyhedral import DENSE_VARIABLES, project
from .._qp.polyhedron import Polyhedron
from .._qp.splitting import Splitting
from ..sets._base import Oracle
from .polyhedral import EMPTY, PolyhedronOracle
from .product import Piece, Product, in_layers

AIM = 1e-13  # distance to each set, relative to the point's size, at which restoring stops
TOLERANCE = 1e-9  # a point that misses this is never used
RESTORING_ROUNDS = 300
PATIENCE = 10  # rounds without halving the distance, after which TOLERANCE is good enough
KEPT_ROUNDS = 25  # of cuts, while restoring
SPLITTING_LIMIT = 2000
DEEP = 0.1  # an inexact cut is sharpened until its gap is this share of its squared depth
SHARPENINGS = 12
LEEWAY = 1e-3  # relative distance over which a cut always allows for its own rounding
SHALLOW = 1e-5  # relative distance from a set below which a projection gives no reliable normal


class Cuts(NamedTuple):
    """Half-spaces rows @ x <= limits that hold on the sets, and what was learnt making them."""

    rows: Matrix
    limits: Array
    depths: Array  # how far the point was from each set that gave a cut, relative to its size
    point: Array  # the point with each piece projected


def separate(
    z: Array, pieces: Sequence[Piece], eps: float, size: float = 0.0, around: Array | None = None
) -> Cuts:
    """Project z onto each piece. An eps-projection p gives the cut <z - p, x - p> <= eps.

    The cuts hold near z, and as far out as the point `around`. `size` is the least extent by
    which a piece's distance is judged.
    """
    point, places = z.copy(), np.arange(z.size)
    columns, normals, limits, depths = [], [], [], []
    for where, oracle in pieces:
        part = z[where]
        p = _sharp_projection(oracle, part, eps, size)
        point[where], normal = p, part - p
        depth, extent = norm(normal), max(norm(p), size)
        if not np.any(abs(normal) > 4 * EPS * abs(part)):
            continue
        distance, length = depth / (extent or depth), depth
        if distance < SHALLOW:  # this normal is mostly rounding, so get it again from further out
            far = p + normal * (SHALLOW / distance)
            p = _sharp_projection(oracle, far, DEEP * depth * SHALLOW * extent, size)
            normal = far - p
            length = norm(normal)
            if length < 0.01 * SHALLOW * extent:
                continue
        columns.append(places[where])
        normals.append(normal / length)
        # Rounding tilts the normal. Two opposite cuts on a flat set would then leave only a wedge.
        way = abs(z[where] - around[where]) + LEEWAY * abs(p) if around is not None else depth
        tilt = (16 * EPS * (abs(p) + abs(normal)) * way)[normal != 0].sum()
        limits.append((normal.dot(p) + oracle.gap + tilt) / length)
        depths.append(distance)
    if z.size <= DENSE_VARIABLES or not normals:
        rows = np.zeros((len(normals), z.size))
        for row, where, normal in zip(rows, columns, normals):
            row[where] = normal
    else:
        starts = np.cumsum([0, *map(len, normals)])
        entries = np.concatenate(normals), np.concatenate(columns), starts
        rows = sparse.csr_array(entries, shape=(len(normals), z.size))
    return Cuts(rows, np.array(limits), np.array(depths), point)


def _sharp_projection(oracle: Oracle, y: Array, eps: float, size: float) -> Array:
    """An eps-projection, with eps lowered until its cut would exclude y."""
    for _ in range(SHARPENINGS):
        p = oracle.project(y, eps)
        if not oracle.gap:
            break
        depth, extent = norm(y - p), max(norm(p), size)
        needed = max(DEEP * depth**2, EPS * extent * max(depth, EPS * extent))
        if oracle.gap <= 2 * needed or eps <= needed:
            break
        eps = needed
    return p


def add_cuts(polyhedron: Polyhedron, rows: Matrix, limits: Array, layout: Layout) -> Polyhedron:
    """The polyhedron within the cuts. They act on symmetric matrices only, as the model does."""
    rows = layout.symmetrize_rows(rows)
    return polyhedron.with_rows(rows, np.full(limits.size, -np.inf), limits)


class Intersection(Oracle):
    """Pieces that overlap each other or a polyhedron.

    Its points meet the polyhedron as exactly as any, and the pieces within `TOLERANCE`.
    """

    def __init__(self, pieces: Sequence[Piece], linear: PolyhedronOracle, layout: Layout) -> None:
        self.pieces, self.linear, self.layout = pieces, linear, layout
        self.layers = [Product(layer) for layer in in_layers(pieces, layout.size)]
        self._splitting = Splitting(self.projections(1.0), layout.size)
        self._inside: Array | None = None

    def projections(self, scale: Scale) -> list[Callable[[Array], Array]]:
        """Projections whose sets meet in this one, in a metric that is uniform on each piece."""
        linear = [partial(self.linear.nearest, scale=scale)] if self.linear.polyhedron.count else []
        return [*linear, *(layer.project for layer in self.layers)]

    def enter(self, x0: Array, theta: float) -> Array:
        start = self.linear.enter(self.layout.symmetrize(x0), theta)
        self._inside = self.restore(start)
        if self._inside is None:
            raise ValueError(
                f"{EMPTY} (If the sets only touch, state the point of contact by linear rows.)"
            )
        return self._inside if np.array_equal(self._inside, x0) else self.project(x0)

    def restore(self, z: Array) -> Array | None:
        """A feasible point about as close to z as any, or None if none was found.

        Each round moves to the nearest point of the polyhedron within the cuts so far. Unlike
        alternating projections this converges like Newton's method where boundaries are smooth.
        """
        base, size = self.linear.polyhedron, 1e-3 * norm(z)
        z = self.linear.nearest(self.layout.symmetrize(z), 1.0)
        polyhedron, counts = base, []
        sides = np.zeros(base.low.size, dtype=np.int8)
        best, least, mark, idle = None, TOLERANCE, np.inf, 0
        for _ in range(RESTORING_ROUNDS):
            cuts = separate(z, self.pieces, 0.0, size)
            depth = cuts.depths.max(initial=0.0)
            if depth <= least:
                best, least = z, depth
            mark, idle = (depth, 0) if depth <= mark / 2 else (mark, idle + 1)
            if depth <= AIM or (best is not None and idle >= PATIENCE):
                break
            counts.append(cuts.limits.size)
            if len(counts) > KEPT_ROUNDS:
                kept = np.delete(np.arange(sides.size), base.low.size + np.arange(counts.pop(0)))
                rows = polyhedron.rows[kept[z.size :] - z.size]
                polyhedron = Polyhedron(polyhedron.low[kept], polyhedron.high[kept], rows)
                sides = sides[kept]
            polyhedron = add_cuts(polyhedron, cuts.rows, cuts.limits, self.layout)
            sides = np.concatenate([sides, np.ones(cuts.limits.size, dtype=np.int8)])
            solution = project(z, polyhedron, 1.0, sides)
            if solution is None:
                break
            z, sides = self.layout.symmetrize(solution.x), solution.sides
        return best

    def _project(self, y: Array, eps: float) -> Array:
        assert self._inside is not None
        if self.linear.polyhedron.contains(y):
            depths = separate(y, self.pieces, 0.0).depths
            if depths.max(initial=0.0) <= AIM:
                return y

        def proximal(weight: float) -> Callable[[Array], Array]:
            return lambda v: self.layout.symmetrize((y + weight * v) / (1 + weight))

        for state in self._splitting.iterates(proximal, self._inside, 1.0, SPLITTING_LIMIT):
            # The gap is about the residual times the extent of the set, which is not known.
            extent = norm(state.x) + norm(y - state.x)
            if state.residual * extent <= max(0.01 * eps, AIM * extent**2):
                break
        restored = self.restore(state.x)
        self._inside = self._inside if restored is None else restored
        self.gap = eps
        return self._inside

    def curved_normal(self, x: Array, direction: Array) -> Array:
        """The part of an outward normal at x that is due to the pieces, not the polyhedron."""
        length = 0.1 * (norm(x) or 1.0) / (norm(direction) or 1.0)
        self._inside, self._splitting.normals[:] = x, 0.0
        self.project(x + length * direction)
        return self._splitting.normals[-len(self.layers) :].sum(axis=0) / length
