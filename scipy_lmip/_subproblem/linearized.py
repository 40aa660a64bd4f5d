"""The damped model over C and the linearised constraints. Where they conflict, those give way."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._common import Array, Matrix, Product, inner, to_dense
from .._linalg import LinearAlgebra
from .._linalg.indefinite import Analyses
from .._linalg.model import Model
from .._linalg.normal import NormalMatrix, Strategy
from .._linalg.saddle import Saddle, is_sparse
from .polyhedron import FEASIBILITY
from .program import Estimate, Face, Program, Solution, Tangent, at_face, saddle_of
from .region import Region
from .solver import Goal, Lifting, is_small, solve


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
    """Each step starts from the face that the last one ended on. C must have a conic form."""

    def __init__(self, region: Region) -> None:
        assert region.conic_form is not None
        self.region, self.base, self._lifted = region, region.conic_form, Lifting(region.conic_form)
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
        fraction = self._room(end, change, sides)
        if (x := self._into_set(polyhedron.snap(end + fraction * change, sides))) is None:
            return move
        multipliers = newton.multipliers + known[n:]
        multipliers *= (multipliers * sides[n:] > 0) | polyhedron.equal[n:]
        mixed = move.multipliers + fraction * (multipliers[self.first - n :] - move.multipliers)
        return Move(x, x - self.x, mixed, fraction * newton.bend)

    def _room(self, x: Array, d: Array, sides: Array) -> float:
        """The fraction of d by which x can move before it meets a constraint that is not held."""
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


# --- A program whose last rows may stay violated at a price, so that it always has a solution.


def solve_elastic(program: Program, mu: float, weights: Array, warm: Solution) -> Solution:
    """Each violated row gets a variable for what it still misses, with its weight as a residual.

    That variable lies between zero and the present violation, so no row gets worse.
    """
    model, polyhedron, k = program.model, program.polyhedron, weights.size
    gaps = -np.clip(0.0, program.low[-k:], program.high[-k:])
    loose, n = np.flatnonzero(gaps), polyhedron.n
    gaps, weights, count = gaps[loose], weights[loose], polyhedron.rows.shape[0]

    def inserted(per_constraint: Array, values: Array) -> Array:
        return np.insert(per_constraint, n, values)

    places = count - k + loose, np.arange(loose.size)
    giving = sparse.csr_array((-np.ones(loose.size), places), (count, loose.size))
    relaxed = replace(
        polyhedron,
        low=inserted(polyhedron.low, np.minimum(gaps, 0.0)),
        high=inserted(polyhedron.high, np.maximum(gaps, 0.0)),
        rows=sparse.hstack([polyhedron.sparse_rows, giving], format="csr"),
        cones=tuple(rows.shifted(loose.size) for rows in polyhedron.cones),
    )
    blocks = [sparse.csr_array(model.jacobian.matrix), sparse.diags_array(weights)]
    wider = Model(
        np.concatenate([model.x, gaps]),
        np.concatenate([model.residual, weights * gaps]),
        LinearAlgebra().wrap(sparse.csr_array(sparse.block_diag(blocks))),
        np.concatenate([model.scale, weights]),
    )
    elastic = Program(
        wider, relaxed, lambda m: saddle_of(m, relaxed, m.scale, Analyses()), program.tolerance
    )
    start = Solution(wider.x, inserted(warm.sides, 0 * gaps), inserted(warm.multipliers, 0 * gaps))
    x, sides, multipliers, status = solve(elastic, mu, Goal(), start)
    added = slice(n, n + loose.size)
    return Solution(x[:n], np.delete(sides, added), np.delete(multipliers, added), status)


# --- The model with a second-order term S, on one face, by projected conjugate gradients.
# The face's own Gauss-Newton solve is the preconditioner, so each iteration costs one solve and one
# product with S.

ITERATIONS = 20
FORCING = 1e-3  # the fraction of the step's curvature that they may leave to be gained
FLATTEST = 0.03  # of the Gauss-Newton curvature; a step along a flatter direction is cut short


class NewtonStep(NamedTuple):
    """A step on the face, with the multipliers of the face's rows."""

    d: Array
    multipliers: Array
    bend: float  # dᵀS d


def newton_on_face(
    model: Model,
    mu: float,
    terms: tuple[Product, Product],
    solve: Callable[[Array], Estimate],
    solve_mu: float,
    plain: Array,
) -> NewtonStep | None:
    """The minimiser, or None if the curvature is negative from the start.

    `solve` maps a gradient to a move within the face, under the damping `solve_mu`. `plain` is the
    Gauss-Newton step under that damping. `terms` are S, and the curvature of the face itself.
    """
    product, of_face = terms

    def usual_curvature(v: Array) -> float:
        return inner(v, model.jacobian.normal_dot(v) + of_face(v))

    # Start from the part of that step which only meets the constraints: the rest may be far off.
    d = plain - solve(model.gradient)[0]
    is_slight = model.length(d) ** 2 <= FORCING * model.length(plain) ** 2
    bend_gradient = 0 * d if is_slight else product(d)
    direction = 0 * d
    size = 1.0
    gained = 0.0
    for count in range(ITERATIONS + 1):
        slope, before = model.slope(d, mu) + bend_gradient + of_face(d - plain), size
        descent, multipliers = solve(slope)
        size = usual_curvature(descent) + solve_mu * model.length(descent) ** 2
        if not size > FORCING * gained or count == ITERATIONS:
            break
        direction = descent + (size / before) * direction
        image = product(direction)
        usual = usual_curvature(direction)
        curvature = usual + inner(direction, image) + mu * model.length(direction) ** 2
        if not curvature > 0:
            if not count:
                return None
            break
        length = size / max(curvature, FLATTEST * usual)
        d, bend_gradient = d + length * direction, bend_gradient + length * image
        gained += length * size
        if curvature < FLATTEST * usual:
            break
    return NewtonStep(d, multipliers, inner(d, bend_gradient))
