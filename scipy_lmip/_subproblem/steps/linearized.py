"""The damped model over C and the linearised constraints. Where they conflict, those give way."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._common import Array, Matrix, Product, to_dense
from ..._linalg.indefinite import Analyses
from ..._linalg.model import Model
from ..._linalg.saddle import Saddle, is_sparse
from ..._linalg.sparse_normal import NormalMatrix, Strategy
from ..._problem.polyhedron import FEASIBILITY
from ..._region.region import Region
from ..programs.elastic import solve_elastic
from ..programs.program import Face, Program, Tangent, saddle_of
from ..programs.second_order import newton_on_face
from ..programs.solver import Goal, is_small, solve
from ..programs.workspace import Lifting
from ..solution import Solution, at_face


class Move(NamedTuple):
    """A step to the point x of C, with the multipliers of the linearised constraints."""

    x: Array
    d: Array
    multipliers: Array
    bend: float = 0.0  # dᵀS d, if the second-order term S was allowed for
    left: Array | None = None  # the violations that an elastic step leaves


class Rows(NamedTuple):
    """lower <= matrix @ x <= upper, with a matrix whose relative error is `error`.

    `weights` make each row as long as a column of J.
    """

    matrix: Matrix
    lower: Array
    upper: Array
    error: float
    weights: Array


class LinearizedSteps:
    """Each step starts from the face that the last one ended on. C must be written out."""

    def __init__(self, region: Region) -> None:
        assert region.written is not None
        self.region, self.base, self._lifted = region, region.written, Lifting(region.written)
        self.first = self.base.low.size  # the place of the first linearised row
        self._analyses = Analyses()
        self._last: Solution | None = None
        self._face: Face | None = None
        self._is_affordable = True  # False if the factor would fill in too far

    def set_up(self, model: Model, rows: Rows) -> None:
        """Pose the subproblems of a new point."""
        self.x, self.rows, model = model.x, rows, self._lifted(model)
        polyhedron = self.base.with_rows(rows.matrix, rows.lower, rows.upper)
        if is_sparse(model.jacobian, polyhedron.rows):
            polyhedron.rows = sparse.csr_array(polyhedron.rows)
            if self._last is None:  # later points have the same pattern
                stacked = sparse.vstack([sparse.csr_array(model.jacobian.matrix), polyhedron.rows])
                self._is_affordable = NormalMatrix(stacked, Strategy()).is_affordable(np.inf)
        elif is_small(model.residual.size, polyhedron):
            polyhedron.rows = to_dense(polyhedron.rows)

        def make_saddle(model: Model) -> Saddle:
            return saddle_of(model, polyhedron, model.scale, self._analyses, rows.error)

        # Rows that are dependent disagree by their own error.
        self._program = Program(model, polyhedron, make_saddle, max(FEASIBILITY, rows.error))

    def solve(self, mu: float, stiffness: float | None = None) -> Move | None:
        """The Gauss-Newton step, or None if the linearised constraints could not be met.

        Given a `stiffness`, the violated ones are only paid for, with that factor on their weights.
        """
        if not self._is_affordable:
            return None
        program, self._mu, self._face = self._program, mu, None
        warm = self._last or at_face(self.x, -program.polyhedron.equal.astype(np.int8))
        warm, left = warm._replace(x=program.model.x), None
        if stiffness:
            found = solve_elastic(program, mu, stiffness * self.rows.weights, warm)
            left = np.maximum(program.polyhedron.violations(found.x)[self.first :], 0.0)
        else:
            found = solve(program, mu, Goal(), warm)
        if not found.is_solved or (program.tolerance > FEASIBILITY and not self._holds(found.x)):
            return None
        self._last, x = found, self.base.own_point(found.x)
        return Move(x, x - self.x, found.multipliers[self.first :], left=left)

    def _holds(self, x: Array) -> bool:
        """Whether a point of the program lies in C."""
        program = self._program
        size = program.size(x - program.model.x) if self.base.has_rows else None
        return self.base.contains(x, FEASIBILITY, size)

    def _into_set(self, x: Array) -> Array | None:
        """The same point, as one of C. A move along a cone leaves it in the second order."""
        if self._holds(x):
            return self.base.own_point(x)
        return self.region.nearest(self.base.own_point(x), 1.0) if self.region.pieces else None

    def _last_face(self) -> Face:
        """The face that the last solve ended on."""
        program, last = self._program, self._last
        assert last is not None
        if self._face is None:
            near = last.x - program.model.x, last.multipliers
            tangent = Tangent(program, self._mu, near) if self.base.cones else None
            self._face = Face(program, self._mu, last.sides != 0, tangent)
        return self._face

    def with_curvature(self, move: Move, mu: float, product: Product) -> Move:
        """The last step, if the Hessian is that of the damping mu plus the term S.

        It is Newton's step on the same face, as far as the other constraints let it go.
        """
        if move.left is not None:
            return move
        assert self._last is not None
        (end, sides, known, _), face = self._last, self._last_face()
        model, polyhedron, own = self._program.model, self._program.polyhedron, self.x.size
        n, plain, zero = polyhedron.n, end - model.x, np.zeros(sides.size - polyhedron.n)
        # A rough solve errs in proportion to its multipliers, so the known ones are taken out.
        model = model.with_gradient(model.gradient + polyhedron.columns @ known[n:])
        terms = (lambda v: _padded(product(v[:own]), n)), face.curvature
        newton = newton_on_face(model, mu, terms, partial(face.solve, limits=zero), self._mu, plain)
        if newton is None:
            return move
        change = newton.d - plain
        if self.base.has_rows:  # these must hold exactly
            gradient = model.gradient - model.slope(change, self._mu) - face.curvature(change)
            change = face.solve(gradient, zero, rough=False)[0]
        share = self._room(end, change, sides)
        if (x := self._into_set(polyhedron.snap(end + share * change, sides))) is None:
            return move
        multipliers = newton.multipliers + known[n:]
        multipliers *= (multipliers * sides[n:] > 0) | polyhedron.equal[n:]
        mixed = move.multipliers + share * (multipliers[self.first - n :] - move.multipliers)
        return Move(x, x - self.x, mixed, share * newton.bend)

    def _room(self, x: Array, d: Array, sides: Array) -> float:
        """The share of d by which x can move before it meets a constraint that is not held."""
        polyhedron = self._program.polyhedron
        rates = polyhedron.values(d) * (sides == 0)
        room = np.where(rates > 0, polyhedron.high, polyhedron.low) - polyhedron.values(x)
        return max(0.0, float(np.min((room / rates)[rates != 0], initial=1.0)))

    def correction(self, move: Move, residual_error: Array, row_error: Array) -> Array | None:
        """What the last step lacks if the linear functions are off by so much. It stays in C."""
        if move.left is not None:
            return None
        base = self.base
        limits = np.concatenate([np.zeros(self.first - base.n), -row_error])
        gradient = self._program.model.jacobian.tdot(residual_error)
        change = self._last_face().solve(gradient, limits, rough=not base.has_rows)[0]
        x = self._into_set(base.clip(base.lift(move.x) + change))
        return None if x is None else x - move.x


def _padded(v: Array, n: int) -> Array:
    return v if v.size == n else np.pad(v, (0, n - v.size))
