"""Sets on disjoint blocks of variables, each projected by itself."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._common import Array
from .._qp.polyhedron import Polyhedron
from ..sets._base import ExactOracle, Oracle
from ..sets._vector import project_simplex


class Piece(NamedTuple):
    """A set that applies to x[where]."""

    where: Array | slice
    oracle: Oracle


def simplex_pieces(simplices: Sequence[tuple[Array, float]]) -> list[Piece]:
    """Disjoint simplices (indices, total), with all those of one size projected at once."""
    by_size = defaultdict(list)
    for indices, total in simplices:
        by_size[indices.size].append((indices, total))

    def piece(group: list[tuple[Array, float]]) -> Piece:
        totals = np.array([[total] for _, total in group])
        oracle = ExactOracle(lambda y: project_simplex(y.reshape(len(group), -1), totals).ravel())
        return Piece(np.concatenate([indices for indices, _ in group]), oracle)

    return [piece(group) for group in by_size.values()]


def in_layers(pieces: Sequence[Piece], n: int) -> list[list[Piece]]:
    """Sort pieces into few layers, within each of which they are disjoint."""
    layers: list[list[Piece]] = []
    depth = np.zeros(n, dtype=int)
    for piece in pieces:
        level = int(depth[piece.where].max())
        depth[piece.where] = level + 1
        if level == len(layers):
            layers.append([])
        layers[level].append(piece)
    return layers


class Product(Oracle):
    """Disjoint pieces, and a box that cuts none of them."""

    def __init__(self, pieces: Sequence[Piece], box: Polyhedron | None = None) -> None:
        self.pieces, self.box = pieces, box

    def _outside(self, y: Array) -> Array:
        return y.copy() if self.box is None else self.box.clip(y)

    def _project(self, y: Array, eps: float) -> Array:
        p = self._outside(y)
        for where, oracle in self.pieces:
            p[where] = oracle.project(y[where], eps / len(self.pieces))
        self.gap = sum(oracle.gap for _, oracle in self.pieces)
        return p

    def enter(self, x0: Array, theta: float) -> Array:
        p = self._outside(x0)
        for where, oracle in self.pieces:
            p[where] = oracle.enter(x0[where], theta)
        return p
