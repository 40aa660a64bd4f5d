"""The damped model over a polyhedron that linearised constraints have joined."""

from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ..._common import Array, Matrix, Product, to_dense
from ..._linalg.model import Model
from ..._linalg.saddle import Saddle
from ..._memory import most_entries
from ..._problem.polyhedron import FEASIBILITY, Polyhedron, Solution
from ..polyhedral.condensed import FEW_DIRECTIONS, condensed_face, free_directions
from ..polyhedral.face import Face, Faces, reference_size
from ..polyhedral.null_space import NullSpaceFace
from ..polyhedral.pivoting import ROUNDS, pivot
from ..polyhedral.second_order import newton_on_face
from ..polyhedral.solver import by_interior_point, dense_solver, is_small

DENSE_SIZE = 60  # up to so many unknowns, sparse objects cost more than they save
SPARSE_SHARE = 0.1  # of nonzeros, below which a matrix is treated as sparse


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
        self._saddle: Saddle | None = None
        self._sides: Array | None = None

    def set_up(self, model: Model, rows: Rows) -> None:
        base, jacobian, matrix = self.base, model.jacobian.matrix, rows.matrix
        # Rows that are dependent disagree by their own error.
        self._tolerance = max(FEASIBILITY, rows.error)
        is_sparse = _are_sparse([jacobian, base.rows, matrix])
        self._is_small = not is_sparse and is_small(jacobian.shape[0] + rows.lower.size, base)
        matrix = sparse.csr_array(matrix) if is_sparse else matrix
        polyhedron = base.with_rows(matrix, rows.lower, rows.upper)
        self._faces = Faces(model, polyhedron)
        if self._is_small:
            polyhedron.rows = to_dense(polyhedron.rows)
        elif is_sparse:
            stacked = sparse.vstack([sparse.csr_array(jacobian), polyhedron.sparse_rows], "csr")
            if not (self._saddle and self._saddle.pattern.matches(stacked)):
                self._saddle = Saddle(stacked, jacobian.shape[0])
            self._faces = Faces(model, polyhedron, self._saddle, stacked)

    def solve(self, mu: float) -> Move | None:
        faces, self._mu = self._faces, mu
        if faces.saddle and not faces.saddle.is_affordable:
            return None
        guess = -faces.polyhedron.equal.astype(np.int8) if self._sides is None else self._sides
        solution = self._minimize(mu, guess)
        if solution is None or not solution.converged:
            return None
        d = solution.x - faces.model.x
        if self._tolerance > FEASIBILITY and not self.base.contains(
            solution.x, FEASIBILITY, reference_size(faces.model, d)
        ):
            return None
        self._sides = solution.sides
        self._multipliers = solution.multipliers[self.base.n :]
        return Move(solution.x, d, solution.multipliers[self.first :])

    def _minimize(self, mu: float, guess: Array) -> Solution | None:
        """Try the solvers that suit the program's size and form, from the fastest on."""
        faces = self._faces
        model, polyhedron = faces.model, faces.polyhedron
        if self._is_small:
            found = dense_solver(model, mu, polyhedron).solve(polyhedron, guess)
            return found or self._pivot(mu, guess)
        if 0 < free_directions(polyhedron) <= FEW_DIRECTIONS:
            if found := self._pivot(mu, guess, 1):
                return found
            if (face := condensed_face(faces, mu)) is not None:
                return self._pivot(mu, face)
        if found := self._pivot(mu, guess):
            return found
        if is_small(model.residual.size, polyhedron):
            return dense_solver(model, mu, polyhedron).solve(polyhedron, guess)
        return by_interior_point(faces, mu, 1.0)

    def _pivot(self, mu: float, guess: Array, rounds: int = ROUNDS) -> Solution | None:
        found = pivot(self._faces, mu, guess, 1.0, rounds, self._tolerance)
        return found if found and found.converged else None

    def _face(self) -> Face | NullSpaceFace:
        """The face that the last solve ended on."""
        assert self._sides is not None
        if self._is_small:
            return NullSpaceFace(self._faces, self._mu, self._sides != 0)
        return self._faces.get(self._mu, self._sides)

    def with_curvature(self, move: Move, mu: float, product: Product) -> Move:
        """Newton's step on the same face, as far as the other constraints let it go."""
        assert self._sides is not None
        model, polyhedron, sides = self._faces.model, self._faces.polyhedron, self._sides
        face, zero = self._face(), np.zeros(sides.size - polyhedron.n)
        # A rough solve errs in proportion to its multipliers, so the known ones are taken out.
        model = model.with_gradient(model.gradient + polyhedron.rows.T @ self._multipliers)
        solve = partial(face.solve, limits=zero)
        newton = newton_on_face(model, mu, product, solve, self._mu, move.d)
        if newton is None:
            return move
        n, change = polyhedron.n, newton.d - move.d
        if self.base.has_rows:  # these must hold exactly
            gradient = model.gradient - model.slope(change, self._mu)
            change = face.solve(gradient, zero, rough=False)[0]
        share = self._room(move.x, change)
        x = polyhedron.snap(move.x + share * change, sides)
        if not self.base.contains(x, FEASIBILITY, reference_size(model, newton.d)):
            return move
        multipliers = newton.multipliers + self._multipliers
        multipliers *= (multipliers * sides[n:] > 0) | polyhedron.equal[n:]
        mixed = move.multipliers + share * (multipliers[self.first - n :] - move.multipliers)
        return Move(x, x - model.x, mixed, share * newton.bend)

    def _room(self, x: Array, d: Array) -> float:
        """The share of d by which x can move before it meets a constraint that is not held."""
        polyhedron = self._faces.polyhedron
        rates = polyhedron.values(d) * (self._sides == 0)
        room = np.where(rates > 0, polyhedron.high, polyhedron.low) - polyhedron.values(x)
        return max(0.0, float(np.min((room / rates)[rates != 0], initial=1.0)))

    def correction(self, move: Move, residual_error: Array, row_error: Array) -> Array | None:
        face, base = self._face(), self.base
        limits = np.concatenate([np.zeros(self.first - base.n), -row_error])
        gradient = self._faces.model.jacobian.tdot(residual_error)
        x = base.clip(move.x + face.solve(gradient, limits, rough=not base.has_rows)[0])
        return x - move.x if base.contains(x, FEASIBILITY) else None


def _are_sparse(matrices: list[Matrix]) -> bool:
    """Whether sparse algebra pays. A sparse matrix that would not fit as an array always does."""
    n = matrices[0].shape[1]
    height = sum(matrix.shape[0] for matrix in matrices)
    if n <= DENSE_SIZE:
        return False
    entries = sum(m.nnz if sparse.issparse(m) else np.count_nonzero(m) for m in matrices)
    return entries < SPARSE_SHARE * height * n or height * n > most_entries(np.inf)
