"""The feasible set C of one solve: its parts, and the oracle of the whole."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._common import Array, Scale
from .._problem.layout import Layout
from .._qp.polyhedron import Polyhedron
from ..sets._base import ExactOracle, Oracle
from .intersection import Intersection
from .polyhedral import PolyhedronOracle
from .product import Piece, Product


@dataclass
class Region:
    """C is the intersection of `polyhedron` and the `pieces`. Simplices count as polyhedral."""

    layout: Layout
    oracle: Oracle
    polyhedron: Polyhedron | None = None
    pieces: list[Piece] = field(default_factory=list)
    bounds: Polyhedron | None = None  # the user's own bounds
    domain: Polyhedron | None = None  # where difference probes must stay
    # For each item of `constraints`, its rows in the polyhedron, if it is a `LinearConstraint`
    row_ranges: list[slice | None] = field(default_factory=list)
    # (position in `constraints` or None, item, name, indices) of each nonlinear constraint
    nonlinear: list[tuple[int | None, Any, str, Array | None]] = field(default_factory=list)
    subproblems: int = 0  # projections in the model's metric, which the steps make

    @classmethod
    def everything(cls, layout: Layout) -> "Region":
        return cls(layout, ExactOracle(lambda y: y))

    @property
    def is_free(self) -> bool:
        return self.polyhedron is None and not self.pieces

    @property
    def box(self) -> Polyhedron | None:
        """The polyhedron, if C is no more than a box."""
        plain = self.polyhedron and not self.pieces and not self.polyhedron.has_rows
        return self.polyhedron if plain else None

    @property
    def nproj(self) -> int:
        if self.is_free:
            return 0
        counts = [oracle.count for _, oracle in self.pieces]
        return max([self.oracle.count, *counts]) + self.subproblems

    def level(self, scale: Scale) -> Scale:
        """A scale that is uniform on each piece, as Euclidean projections need it."""
        if isinstance(scale, float):
            return scale
        level = scale.copy()
        if isinstance(self.oracle, Product):
            groups = [where for where, _ in self.oracle.pieces]
        elif isinstance(self.oracle, Intersection | PolyhedronOracle):
            groups = [where for where, _ in self.pieces]
            if isinstance(self.oracle, Intersection) and len(self.oracle.layers) > 1:
                groups = [np.concatenate([np.arange(scale.size)[where] for where in groups])]
        else:
            groups = [slice(None)]
        for where in groups:
            level[where] = scale[where].max()
        return float(level[0]) if level.min() == level.max() else level
