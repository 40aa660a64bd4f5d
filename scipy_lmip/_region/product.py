"""Sets on disjoint blocks of variables, each projected by itself."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._common import Array
from .._problem.layout import Layout
from .._problem.polyhedron import Polyhedron
from ..sets._base import BuiltinSet, Oracle, Piece


class Placed(NamedTuple):
    """A built-in set or an oracle, on x[where], which has this layout."""

    where: Array | slice
    item: Any
    layout: Layout

    def alone(self) -> Piece:
        builtin = isinstance(self.item, BuiltinSet)
        return Piece(self.where, self.item._oracle(self.layout) if builtin else self.item)


def covered(sets: Sequence[Placed], n: int) -> Array:
    """The variables of all the sets, with repeats."""
    return np.concatenate([np.arange(n) if isinstance(at, slice) else at for at, *_ in sets])


def are_disjoint(sets: Sequence[Placed], n: int) -> bool:
    return np.bincount(covered(sets, n)).max() == 1


def in_layers(sets: Sequence[Placed], n: int) -> list[list[Placed]]:
    """Sort sets into few layers, within each of which they are disjoint. Large ones go first."""
    if len(sets) <= 1:
        return [list(sets)] * len(sets)
    if are_disjoint(sets, n):
        return [list(sets)]
    layers: list[list[Placed]] = []
    taken: list[Array] = []
    for each in sorted(sets, key=lambda each: -each.layout.size):
        level = next((k for k, used in enumerate(taken) if not used[each.where].any()), len(taken))
        if level == len(taken):
            layers.append([])
            taken.append(np.zeros(n, dtype=bool))
        layers[level].append(each)
        taken[level][each.where] = True
    return layers


def stack_equal(layer: Sequence[Placed]) -> list[Piece]:
    """The pieces of a layer, with all built-in sets of one kind and size in one."""
    groups: dict[object, list[Placed]] = defaultdict(list)
    for position, each in enumerate(layer):
        kind = each.item._kind() if isinstance(each.item, BuiltinSet) else None
        groups[position if kind is None else (kind, each.layout.size)].append(each)

    def piece(group: list[Placed]) -> Piece:
        if len(group) == 1:
            return group[0].alone()
        oracle = group[0].item._stack([each.item for each in group], group[0].layout)
        return Piece(np.concatenate([each.where for each in group]), oracle)

    return [piece(group) for group in groups.values()]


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
