"""A polyhedron and built-in sets, written out together as rows and cones."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._common import Array, Matrix
from .._linalg.saddle import DENSE_ORDER
from .._problem.conic import ConeRows, Conic, Distances
from .._problem.layout import Layout
from .._problem.polyhedron import Polyhedron
from ..sets._base import Piece


def write_out(polyhedron: Polyhedron, pieces: Sequence[Piece], layout: Layout) -> Conic | None:
    """Their intersection, or None if some set is known only by its projections, or is large."""
    places = [piece.by_block(np.arange(layout.size)) for piece in pieces]
    forms = [piece.oracle.form(at.shape[1]) for piece, at in zip(pieces, places)]
    if not all(forms):
        return None
    own = polyhedron.n
    n = own + sum(at.size for at, form in zip(places, forms) if form and form.center is not None)
    free = np.full(n - own, np.inf)
    low = [polyhedron.lb, -free, polyhedron.low[own:]]
    high = [polyhedron.ub, free, polyhedron.high[own:]]
    entries, cones, measured, centers = [_entries(polyhedron.rows)], [], [], []
    first, spare = polyhedron.rows.shape[0], own
    for at, form in zip(places, filter(None, forms)):
        if form.center is not None:
            measured += at.ravel().tolist()
            centers += form.center.ravel().tolist()
            added = spare + np.arange(at.size).reshape(at.shape)
            at, spare = np.hstack([at, added]), spare + added.size
        for matrix, lower, upper, cone in form.rows:
            (i, j, values), shape = _entries(matrix), (len(at), matrix.shape[0])
            rows = first + shape[1] * np.arange(len(at))[:, None] + i
            entries.append((rows.ravel(), at[:, j].ravel(), np.tile(values, len(at))))
            lower, end = lower + np.zeros(shape), first + shape[0] * shape[1]
            if cone:
                cones.append(ConeRows(cone, slice(n + first, n + end), lower))
            low.append(np.full(lower.size, -np.inf) if cone else lower.ravel())
            high.append((upper + np.zeros(shape)).ravel())
            first = end
    i, j, values = map(np.concatenate, zip(*entries))
    matrix = _assemble(*_symmetrized(i, j, values, layout), (first, n))
    limits = np.concatenate(low), np.concatenate(high)
    distances = Distances(np.array(measured, dtype=int), np.array(centers))
    return Conic(*limits, matrix, tuple(cones), layout=layout, distances=distances)


def _entries(matrix: Matrix) -> tuple[Array, Array, Array]:
    if sparse.issparse(matrix):
        matrix = matrix.tocoo()
        return matrix.row, matrix.col, matrix.data
    i, j = matrix.nonzero()
    return i, j, matrix[i, j]


def _symmetrized(i: Array, j: Array, values: Array, layout: Layout) -> tuple[Array, Array, Array]:
    """Rows that see only the symmetric part of a matrix, as F does."""
    if not layout.has_symmetry:
        return i, j, values
    partner, sign, is_own = j.copy(), np.ones(j.size), j < layout.size
    partner[is_own], sign[is_own] = layout.mirror(j[is_own])
    return np.tile(i, 2), np.concatenate([j, partner]), np.concatenate([values, sign * values]) / 2


def _assemble(i: Array, j: Array, values: Array, shape: tuple[int, int]) -> Matrix:
    if sum(shape) > DENSE_ORDER:
        return sparse.csr_array((values, (i, j)), shape)
    matrix = np.zeros(shape)
    np.add.at(matrix, (i, j), values)
    return matrix
