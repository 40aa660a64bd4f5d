"""The half-spaces that projections yield."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._common import EPS, Array, Matrix, norm
from .._problem.layout import Layout
from .._problem.polyhedron import Polyhedron
from .._subproblem.programs.solver import DENSE_VARIABLES
from ..sets._base import Oracle, Piece

TOLERANCE = 1e-9  # relative distance from a set within which a point counts as in it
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
        depth, extent = norm(normal), max(norm(p), size, oracle.extent)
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
        span = abs(z[where] - around[where]) + LEEWAY * abs(p) if around is not None else depth
        tilt = (16 * EPS * (abs(p) + abs(normal)) * span)[normal != 0].sum()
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
        depth, extent = norm(y - p), max(norm(p), size, oracle.extent)
        needed = max(DEEP * depth**2, EPS * extent * max(depth, EPS * extent))
        if oracle.gap <= 2 * needed or eps <= needed:
            break
        eps = needed
    return p


def add_cuts(polyhedron: Polyhedron, rows: Matrix, limits: Array, layout: Layout) -> Polyhedron:
    """The polyhedron within the cuts. They act on symmetric matrices only, as the model does."""
    rows = layout.symmetrize_rows(rows)
    return polyhedron.with_rows(rows, np.full(limits.size, -np.inf), limits)
