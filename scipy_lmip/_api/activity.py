"""Which constraints are active at a solution, and their multipliers."""

from typing import Any

import numpy as np
from scipy import sparse

from .._common import Array, Matrix, Scale, norm
from .._methods.nonlinear import NonlinearMethod
from .._problem.polyhedron import FEASIBILITY, Polyhedron
from .._region.intersection import Intersection
from .._region.polyhedral import PolyhedronOracle
from .._region.region import Region
from .._subproblem.programs.workspace import Workspace

# The step's multipliers serve the result if they leave this share of the gradient. If they leave
# only rounding, or projections are costly, what they leave stands for `optimality`.
BALANCED, ROUNDED = 1e-5, 1e-9
NUDGE = 1e-2  # otherwise they are read from the projection of a point this far out, relatively


class Activity:
    """Gathers which constraints are active at x, and their multipliers.

    The sign convention is grad + Σ multiplier * (constraint's gradient) = 0.
    """

    def __init__(self, region: Region, x: Array) -> None:
        self.region, self.x = region, x
        self.active: list[Array | None] = [None] * len(region.row_ranges)
        self.multipliers: list[Array | None] = [None] * len(region.row_ranges)
        for position, *_ in region.nonlinear:  # this stands for those that have no rows
            if position is not None:
                self.active[position], self.multipliers[position] = np.zeros(0, bool), np.zeros(0)
        self.bound_multipliers: Array = np.zeros(x.size)
        self.mask: Array = np.zeros(x.size, dtype=int)
        self.normals: list[Matrix] = []
        self.maxcv = 0.0
        self.imbalance: Array | None = None  # the Lagrangian's gradient, if that is only rounding

    def add_nonlinear(self, nonlinear: NonlinearMethod) -> Array:
        """Returns the nonlinear constraints' part of the Lagrangian's gradient."""
        constraints = nonlinear.constraints
        sides = constraints.sides(self.x)
        multipliers = nonlinear.multipliers * (sides != 0)
        starts = np.cumsum([0, *constraints.counts])
        for (position, *_), start, end in zip(self.region.nonlinear, starts, starts[1:]):
            if position is not None:
                self.active[position] = sides[start:end] != 0
                self.multipliers[position] = multipliers[start:end]
        gradients = constraints.jacobian(self.x)
        self.normals.append(gradients[np.flatnonzero(sides)])
        self.maxcv = float(constraints.violations(self.x).max())
        return gradients.T @ multipliers

    def add_box(self, box: Polyhedron, gradient: Array) -> None:
        lower, upper = self.x == box.lb, self.x == box.ub
        if (lower | upper).nonzero()[0].size:
            # A fixed variable counts as at the bound that it presses against.
            self.mask = np.where(upper & ~(lower & (gradient >= 0)), 1, -1 * lower)
            self.bound_multipliers = np.where(self.mask * gradient < 0, -gradient, 0.0)

    def add_linear(self, gradient: Array, scale: Scale) -> None:
        """Find the active bounds and rows, and the multipliers that balance the gradient."""
        region, x, n = self.region, self.x, self.x.size
        polyhedron = region.polyhedron
        assert polyhedron is not None
        # Near zero a variable has no size, and rounding comes from the others.
        size = 1e-3 * norm(scale * x) / (np.sqrt(n) * scale)
        tolerance = 100 * FEASIBILITY
        sides = polyhedron.sides_at(x, tolerance, size)
        multipliers = self._balancing(gradient, scale)
        multipliers = np.where((multipliers * sides > 0) | polyhedron.equal, multipliers, 0.0)
        if bounds := region.bounds:
            self.mask[:] = bounds.sides_at(x, tolerance, size)
            self.mask[bounds.equal & (multipliers[:n] > 0)] = 1
            self.bound_multipliers = multipliers[:n] * (self.mask != 0)
        for position, rows in enumerate(region.row_ranges):
            if rows is not None:
                self.active[position] = sides[n:][rows] != 0
                self.multipliers[position] = multipliers[n:][rows]
        if polyhedron.has_rows:
            hidden = np.flatnonzero((sides[:n] != 0) & (self.mask == 0))  # bounds of simplices
            self.normals.append(sparse.eye_array(n, format="csr")[hidden])
            self.normals.append(polyhedron.sparse_rows[np.flatnonzero(sides[n:])])
            self.maxcv = max(self.maxcv, float(polyhedron.violations(x).max()))

    def _balancing(self, gradient: Array, scale: Scale) -> Array:
        """The multipliers of bounds and rows: the last step's, or else those of a projection."""
        region, x, workspace = self.region, self.x, self.region.workspace
        written, count = workspace.polyhedron, region.outer.low.size
        if region.is_written and (last := workspace.last):
            region.expect(last._replace(x=x))
            forces, n = last.multipliers, written.n
            left = gradient + (forces[:n] + written.columns @ forces[n:])[: x.size]
            work = written.work(forces, written.lift(x)).sum()
            size = norm(gradient / scale) or 1.0
            share = max(norm(left / scale) / size, work / size / (norm(scale * x) or 1.0))
            if share <= BALANCED:
                self.imbalance = left if share <= ROUNDED or region.is_costly else None
                return written.own_part(forces, count)
        if not gradient.any():
            return np.zeros(count)
        metric = region.metric(scale) if region.pieces else scale
        length = NUDGE * (norm(metric * x) or 1.0) / norm(gradient / metric)
        y = region.layout.symmetrize(x - length * gradient / metric**2)
        if isinstance(region.oracle, Intersection):
            return region.oracle.multipliers(x, y) * metric**2 / length
        warm = region.expect_face(x)
        found = Workspace(written).project(
            y, metric, warm._replace(multipliers=0 * warm.multipliers)
        )
        return written.own_part(found.multipliers * found.is_feasible, count) / length

    def fields(self) -> dict[str, Any]:
        layout = self.region.layout
        mask, multipliers = self.mask, self.bound_multipliers
        if not layout.is_plain:
            real_parts = slice(None, None, 2 if layout.is_complex else 1)
            mask, multipliers = (v[real_parts].reshape(layout.shape) for v in (mask, multipliers))
        return {
            "active_mask": mask,
            "bound_multipliers": multipliers,
            "active_rows": self.active,
            "multipliers": self.multipliers,
            "active_normals": self._all_normals(),
            "maxcv": max(self.maxcv, self._distance_to_pieces()),
        }

    def _distance_to_pieces(self) -> float:
        """Only in an intersection can x be outside a set; elsewhere it is that set's own output."""
        if not (
            self.region.pieces and isinstance(self.region.oracle, Intersection | PolyhedronOracle)
        ):
            return 0.0
        x, pieces = self.x, self.region.pieces
        return max(float(abs(x[at] - oracle.project(x[at])).max()) for at, oracle in pieces)

    def _all_normals(self) -> Matrix | None:
        n, blocks = self.x.size, list(self.normals)
        for where, oracle in self.region.pieces:
            rows = oracle.normals(self.x[where])
            if rows is None or self.region.layout.has_symmetry:
                return None
            rows = sparse.csr_array(rows)
            columns = rows.indices if isinstance(where, slice) else where[rows.indices]
            blocks.append(sparse.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], n)))
        if not blocks:
            return np.empty((0, n))
        return sparse.csr_array(sparse.vstack([sparse.csr_array(block) for block in blocks]))
