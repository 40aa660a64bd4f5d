"""A convex set written out: a polyhedron, some of whose rows are held in cones."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._common import Array
from .._linalg.cones import Cone
from .layout import Layout
from .polyhedron import ROUNDING, Polyhedron


class ConeRows(NamedTuple):
    """The constraints `at`, less the `apex`, lie in the cone block by block."""

    cone: Cone
    at: slice
    apex: Array

    def shifted(self, places: int) -> "ConeRows":
        return self._replace(at=slice(self.at.start + places, self.at.stop + places))

    def blocks(self, per_constraint: Array) -> Array:
        """A view of these constraints' entries, with a row for each block."""
        return per_constraint[self.at].reshape(self.apex.shape)


class Distances(NamedTuple):
    """Further variables, which stand for |x[places] - centers|."""

    places: Array
    centers: Array


@dataclass
class Conic(Polyhedron):
    """The rows of the cones have no limits of their own. `distances` follow the other variables."""

    cones: tuple[ConeRows, ...] = ()
    layout: Layout = field(kw_only=True)
    distances: Distances = field(kw_only=True)

    def lift(self, x: Array) -> Array:
        places, centers = self.distances
        return np.concatenate([x, abs(x[places] - centers)]) if places.size else x

    def own_point(self, x: Array) -> Array:
        (places, centers), n = self.distances, self.layout.size
        x = x[:n].copy()
        if places.size:  # as at a bound, a distance of zero is exact
            gaps = abs(x[places] - centers)
            is_zero = gaps <= ROUNDING * (abs(centers) + gaps.sum())
            x[places[is_zero]] = centers[is_zero]
        return np.minimum(np.maximum(self.layout.symmetrize(x), self.lb[:n]), self.ub[:n])

    def at_apexes(self, x: Array, chosen: Array) -> Array:
        """x with some whole blocks of rows exactly at their apexes."""
        n = self.n
        exact = self.columns @ (chosen * self.limits(np.zeros(chosen.size)))[n:]
        return self.clip(np.where(self.magnitudes.T @ chosen[n:] > 0, exact, x))

    def own_part(self, per_constraint: Array, count: int) -> Array:
        n = self.layout.size
        return np.concatenate([per_constraint[:n], per_constraint[self.n : self.n + count - n]])

    def sizes(self, size: Array) -> Array:
        sizes = super().sizes(size)
        for rows in self.cones:
            blocks = rows.blocks(sizes)
            blocks[:] = (blocks + abs(rows.apex)).max(axis=1, keepdims=True)
        return sizes

    def violations(self, x: Array) -> Array:
        violations, values = super().violations(x), self.values(x)
        for rows in self.cones:
            least = rows.cone.eigenvalues(rows.blocks(values) - rows.apex)[:, :1]
            rows.blocks(violations)[:] = -least
        return violations

    def signed(self, forces: Array) -> Array:
        signed = super().signed(forces)
        for rows in self.cones:
            rows.blocks(signed)[:] = -rows.cone.project(-rows.blocks(forces))
        return signed

    def limits(self, forces: Array) -> Array:
        limits = super().limits(forces)
        for rows in self.cones:
            rows.blocks(limits)[:] = rows.apex
        return limits

    def work(self, forces: Array, x: Array) -> Array:
        work = super().work(forces, x)
        for rows in self.cones:  # only the sum over a block has a sign
            blocks = rows.blocks(work)
            blocks[:] = blocks.mean(axis=1, keepdims=True)
        return work
