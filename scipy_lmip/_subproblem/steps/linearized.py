"""The damped model over a polyhedron that linearised constraints have joined."""

from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ..._common import Array, Matrix, Product, to_dense
from ..._linalg.indefinite import Analyses
from ..._linalg.model import Model
from ..._linalg.saddle import Saddle, is_sparse
from ..._linalg.sparse_normal import NormalMatrix, Strategy
from ..._problem.polyhedron import FEASIBILITY, Polyhedron
from ..polyhedral.program import Face, Program
from ..polyhedral.second_order import newton_on_face
from ..polyhedral.solver import Goal, is_small, solve
from ..solution import Solution, at_face


class Move(NamedTuple):
    """A step to the point x of C, with the multipliers of the linearised constraints."""

    x: Array
    d: Array
    multipliers: Array
    bend: float = 0.0  # dᵀS d, if the second-order term S was allowed for


class Rows(NamedTuple):
    """lower <= matrix @ x <= upper, with a matrix whose relative error is `error`."""

    matrix: Matrix
    lower: Array
    upper: Array
    error: float


class LinearizedSteps(Protocol):
    """What constrained Gauss-Newton needs from a solver of its subproblems."""

    def set_up(self, model: Model, rows: Rows) -> None:
        """Pose the subproblems of a new point."""

    def solve(self, mu: float) -> Move | None:
        """The Gauss-Newton step, or None if the linearised constraints could not be met."""

    def with_curvature(self, move: Move, mu: float, product: Product) -> Move:
        """The last step, if the Hessian is that of the damping mu plus the term S."""

    def correction(self, move: Move, residual_error: Array, row_error: Array) -> Array | None:
        """What the last step lacks if the linear functions are off by so much. It stays in C."""


class PolyhedralLinearized:
    """The steps where C is a polyhedron. Each starts from the face that the last one ended on."""

    def __init__(self, base: Polyhedron) -> None:
        self.base, self.first = base, base.low.size  # the place of the first linearised row
        self._analyses = Analyses()
        self._last: Solution | None = None
        self._is_affordable = True  # False if the factor would fill in too far

    def set_up(self, model: Model, rows: Rows) -> None:
        polyhedron = self.base.with_rows(rows.matrix, rows.lower, rows.upper)
        if is_sparse(model.jacobian, polyhedron.rows):
            polyhedron.rows = sparse.csr_array(polyhedron.rows)
            if self._last is None:  # later points have the same pattern
                stacked = sparse.vstack([sparse.csr_array(model.jacobian.matrix), polyhedron.rows])
                self._is_affordable = NormalMatrix(stacked, Strategy()).is_affordable(np.inf)
        elif is_small(model.residual.size, polyhedron):
            polyhedron.rows = to_dense(polyhedron.rows)

        def make_saddle(model: Model) -> Saddle:
            return Saddle(model.jacobian, polyhedron.rows, model.scale, self._analyses, rows.error)

        # Rows that are dependent disagree by their own error.
        tolerance = max(FEASIBILITY, rows.error)
        self._program = Program(model, polyhedron, make_saddle, tolerance)

    def solve(self, mu: float) -> Move | None:
        if not self._is_affordable:
            return None
        program, x, self._mu = self._program, self._program.model.x, mu
        warm = self._last or at_face(x, -program.polyhedron.equal.astype(np.int8))
        found = solve(program, mu, Goal(), warm._replace(x=x))
        if not found.is_solved:
            return None
        d = found.x - x
        if program.tolerance > FEASIBILITY and not self._is_in_base(found.x):
            return None
        self._last = found
        return Move(found.x, d, found.multipliers[self.first :])

    def _is_in_base(self, x: Array) -> bool:
        program = self._program
        size = program.size(x - program.model.x) if self.base.has_rows else None
        return self.base.contains(x, FEASIBILITY, size)

    def _face(self) -> Face:
        """The face that the last solve ended on."""
        assert self._last is not None
        return self._program.face(self._mu, self._last.sides != 0)

    def with_curvature(self, move: Move, mu: float, product: Product) -> Move:
        """Newton's step on the same face, as far as the other constraints let it go."""
        assert self._last is not None
        model, polyhedron, sides = self._program.model, self._program.polyhedron, self._last.sides
        known = self._last.multipliers[polyhedron.n :]
        face, zero = self._face(), np.zeros(sides.size - polyhedron.n)
        # A rough solve errs in proportion to its multipliers, so the known ones are taken out.
        model = model.with_gradient(model.gradient + polyhedron.columns @ known)
        solve = partial(face.solve, limits=zero)
        newton = newton_on_face(model, mu, product, solve, self._mu, move.d)
        if newton is None:
            return move
        n, change = polyhedron.n, newton.d - move.d
        if self.base.has_rows:  # these must hold exactly
            gradient = model.gradient - model.slope(change, self._mu)
            change = face.solve(gradient, zero, rough=False)[0]
        share = self._room(move.x, change, sides)
        x = polyhedron.snap(move.x + share * change, sides)
        if not self._is_in_base(x):
            return move
        multipliers = newton.multipliers + known
        multipliers *= (multipliers * sides[n:] > 0) | polyhedron.equal[n:]
        mixed = move.multipliers + share * (multipliers[self.first - n :] - move.multipliers)
        return Move(x, x - model.x, mixed, share * newton.bend)

    def _room(self, x: Array, d: Array, sides: Array) -> float:
        """The share of d by which x can move before it meets a constraint that is not held."""
        polyhedron = self._program.polyhedron
        rates = polyhedron.values(d) * (sides == 0)
        room = np.where(rates > 0, polyhedron.high, polyhedron.low) - polyhedron.values(x)
        return max(0.0, float(np.min((room / rates)[rates != 0], initial=1.0)))

    def correction(self, move: Move, residual_error: Array, row_error: Array) -> Array | None:
        face, base = self._face(), self.base
        limits = np.concatenate([np.zeros(self.first - base.n), -row_error])
        gradient = self._program.model.jacobian.tdot(residual_error)
        x = base.clip(move.x + face.solve(gradient, limits, rough=not base.has_rows)[0])
        return x - move.x if base.contains(x, FEASIBILITY) else None
