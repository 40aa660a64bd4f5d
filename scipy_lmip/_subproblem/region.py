"""The feasible set C of one solve: its parts, and the oracle of the whole."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._common import Array, Scale, norm, positive, row_norms
from .._linalg.jacobian import Jacobian
from .._linalg.layout import Layout
from ..sets._base import ExactOracle, Oracle, Piece
from .oracles import Intersection, PolyhedronOracle, Product
from .polyhedron import FEASIBILITY, Polyhedron, conic_form_of
from .program import Solution, at_face
from .semismooth import NewtonSolver
from .solver import CHEAP_VARIABLES, Workspace
from .splitting import Lifted


@dataclass
class Region:
    """C is the intersection of `polyhedron` and the `pieces`. Simplices count as polyhedral."""

    layout: Layout
    oracle: Oracle
    polyhedron: Polyhedron | None = None
    pieces: list[Piece] = field(default_factory=list)
    layers: list[list[Piece]] = field(default_factory=list)  # of pieces that are disjoint
    bounds: Polyhedron | None = None  # the user's own bounds
    domain: Polyhedron | None = None  # where difference probes must stay
    # For each item of `constraints`, its rows in the polyhedron, if it is a `LinearConstraint`
    row_ranges: list[slice | None] = field(default_factory=list)
    # (position in `constraints` or None, item, name, indices) of each nonlinear constraint
    nonlinear: list[tuple[int | None, Any, str, Array | None]] = field(default_factory=list)
    traces: list[Array] = field(default_factory=list)  # the diagonal of each spectrahedron
    subproblems: int = 0  # projections in the model's metric, which the steps make
    _newton: NewtonSolver | None = None

    @classmethod
    def everything(cls, layout: Layout) -> "Region":
        return cls(layout, ExactOracle(lambda y: y))

    @property
    def is_free(self) -> bool:
        return self.polyhedron is None and not self.pieces

    @property
    def is_convex(self) -> bool:
        """As far as the projections so far have shown."""
        return all(oracle.is_convex for _, oracle in self.pieces)

    @property
    def is_costly(self) -> bool:
        """Whether a projection is a solve that takes far longer than a call of a small model."""
        is_solved_for = isinstance(self.oracle, PolyhedronOracle | Intersection) and not self.box
        return is_solved_for and (bool(self.pieces) or self.layout.size > CHEAP_VARIABLES)

    def enter(self, x0: Array, theta: float) -> Array:
        """The first point: x0 if it is feasible, and otherwise its projection."""
        if self.is_free:
            return x0
        for where, oracle in self.pieces:
            oracle.examine(x0[where])
        return self.oracle.enter(x0, theta)

    @property
    def box(self) -> Polyhedron | None:
        """The polyhedron, if C is no more than a box."""
        plain = self.polyhedron and not self.pieces and not self.polyhedron.has_rows
        return self.polyhedron if plain else None

    @cached_property
    def outer(self) -> Polyhedron:
        """The polyhedral part of C, which may be everything."""
        return self.polyhedron or self._everywhere()

    def _everywhere(self) -> Polyhedron:
        unbounded = np.full(self.layout.size, np.inf)
        return Polyhedron.box(-unbounded, unbounded)

    @cached_property
    def conic_form(self) -> Polyhedron | None:
        """All of C as rows and cones, if it has such a form."""
        return conic_form_of(self.outer, self.pieces, self.layout) if self.pieces else self.outer

    @property
    def uses_conic_form(self) -> bool:
        """Whether steps are taken in that form. Otherwise they rest on projections."""
        return not self.pieces or isinstance(self.oracle, PolyhedronOracle)

    @cached_property
    def workspace(self) -> Workspace:
        """That of the steps. The judge and the result start from its last solution."""
        entry = self.oracle.workspace if isinstance(self.oracle, PolyhedronOracle) else None
        return Workspace(self.uses_conic_form and self.conic_form or self.outer, entry)

    @cached_property
    def singles(self) -> list[Piece]:
        """The pieces with each block by itself."""
        return [single for piece in self.pieces for single in piece.split()]

    @property
    def newton(self) -> NewtonSolver:
        """The second-order solver over C. Steps, projections and multipliers all share it."""
        if self._newton is None:
            if isinstance(self.oracle, Product):  # simplices are then sets, not rows
                lifted = Lifted(self.bounds or self._everywhere(), [self.oracle.pieces])
            else:
                lifted = Lifted(self.outer, self.layers)
            self._newton = NewtonSolver(lifted)
        return self._newton

    @property
    def has_needed_newton(self) -> bool:
        return self._newton is not None and self._newton.is_warm

    @property
    def nproj(self) -> int:
        if self.is_free:
            return 0
        counts = [oracle.count for _, oracle in self.pieces]
        return max([self.oracle.count, *counts]) + self.subproblems

    def expect_face(self, x: Array) -> Solution:
        """What is active at x, as a warm start. The next projection takes it too."""
        last = self.workspace.last
        if last and norm(last.x - x) <= FEASIBILITY * norm(x):
            warm = last._replace(x=x)
        else:
            conic_form = self.workspace.polyhedron
            warm = at_face(x, conic_form.sides_at(conic_form.lift(x), FEASIBILITY))
        self.expect(warm)
        return warm

    @property
    def last_projection(self) -> Solution | None:
        return self.oracle.workspace.last if isinstance(self.oracle, PolyhedronOracle) else None

    def expect(self, warm: Solution) -> None:
        """Start the next projection from here."""
        if isinstance(self.oracle, PolyhedronOracle):
            self.oracle.workspace.last = warm

    def between(self, x: Array, end: Array, fraction: float) -> Array:
        """A point between two points of C, or its projection if C may not be convex."""
        if fraction == 1:
            return end
        point = x + fraction * (end - x)
        if any(oracle.is_exact and not oracle.is_known for _, oracle in self.pieces):
            point = self.oracle.project(point)
        return self.polyhedron.clip(point) if self.polyhedron else point  # against rounding

    def sizes(self, x: Array) -> Array:
        """The size to which each variable's rounding is proportional. Projections mix it."""
        sizes = abs(x)
        for piece in self.pieces:
            blocks = piece.by_block(sizes)
            typical = row_norms(blocks)[:, None] / np.sqrt(blocks.shape[1])
            sizes[piece.where] = np.maximum(blocks, typical).ravel()
        return sizes

    def scale_of(self, jacobian: Jacobian) -> Scale:
        """The column norms, as a scale. The entries of a matrix share their units, and so one."""
        if self.layout.is_matrix:
            return jacobian.largest_norm() or 1.0
        if jacobian.is_full and not self.layout.blocks:
            return jacobian.norms
        return self.layout.even_out(self.fill_scale(jacobian.norms))

    def fill_scale(self, scale: Array) -> Array:
        """A new scale, in which a variable that has none gets the units that the rows suggest."""
        known, polyhedron = scale > 0, self.polyhedron
        if known.all() or not known.any():
            return positive(scale).copy()
        units = polyhedron.balance if polyhedron and polyhedron.has_rows else np.ones(scale.size)
        return np.where(known, scale, units * np.exp(np.log(scale[known] / units[known]).mean()))

    def metric(self, scale: Scale) -> Scale:
        """The scale closest to the given one in which `nearest` can project."""
        return float(np.max(scale)) if isinstance(self.oracle, Intersection) else self.level(scale)

    def nearest(self, y: Array, metric: Scale) -> Array:
        """The projection of y in a `metric`, as exact as the oracle can make it."""
        if self.is_free or not np.isfinite(y).all():
            return y
        if self.box:
            return self.box.clip(y)
        if isinstance(self.oracle, PolyhedronOracle):
            return self.oracle.nearest(y, metric)
        return self.oracle.project(self.layout.symmetrize(y))

    def level(self, scale: Scale) -> Scale:
        """A scale that is uniform on each piece, as Euclidean projections need it."""
        if isinstance(scale, float) or self.is_free:
            return scale
        level = scale.copy()
        for piece in self.oracle.pieces if isinstance(self.oracle, Product) else self.pieces:
            piece.fill(level, piece.by_block(level).max(axis=1))
        return float(level[0]) if level.min() == level.max() else level
