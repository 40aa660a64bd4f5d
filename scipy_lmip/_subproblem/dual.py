"""The dual of one proximal subproblem, and Newton's step on it.

The subproblem adds ‖metric * (u - centre)‖² / 2σ to the quadratic. Given multipliers y of the
residuals and the equalities, its minimiser u over the product of sets is the projection of a point
w. The dual's gradient is then how far y is from the residuals at u, and u from the equalities.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from .._common import EPS, TINY, Array, Backoff, Matrix, all_finite, inner, norm, scaled
from .._linalg import SMALL_SPARSE
from .._linalg.dense import THREADED, shifted_solver
from .._linalg.iterative import conjugate_gradients
from .._linalg.jacobian import Solve
from .._linalg.normal import NormalMatrix, Strategy
from .._memory import most_entries
from ..sets._derivatives import CALL, Derivative, VectorDerivative
from .splitting import Lifted, Quadratic, Rows, stacked

# Where a projection is constant the dual is flat, so its Newton steps are damped in their turn: by
# the relative error times a factor that rises after short steps and falls after whole ones.
FIRST_DAMPING_FACTOR, DAMPING_FACTOR_RANGE = 0.03, (1e-3, 1e3)
DAMPING_DECREASE = 0.05
# Of that damping goes to the residuals, which have curvature of their own
RESIDUALS_FRACTION = 0.03
LEAST_DAMPING = 1e-11  # allows for equalities that are dependent


class Dual:
    """`begin` sets up a subproblem, and `advance` improves y, w and u."""

    def __init__(self, lifted: Lifted, quadratic: Quadratic, system: NewtonSystem) -> None:
        self.lifted, self.system = lifted, system
        self.reach, self.m = quadratic.reach, quadratic.residual.size
        blocks = quadratic.rows + [lifted.rows] * (lifted.rows.shape[0] > 0 or not self.m)
        small = (self.m + lifted.rows.shape[0]) * lifted.n <= SMALL_SPARSE
        self.rows = Rows(lifted, stacked(blocks, small))
        self.origin, missed = lifted.lift(quadratic.origin)
        self.offset = np.concatenate([quadratic.residual, missed])
        self.metric, self.lengths = lifted.metric(quadratic.scale)
        slacks = np.zeros(lifted.size - lifted.n)
        self.gradient = np.concatenate([quadratic.gradient, slacks])
        self.curvature = np.concatenate([quadratic.curvature, slacks])
        self.convexity = float((quadratic.curvature / quadratic.scale**2).min())
        self.is_residual = 1.0 * (np.arange(self.offset.size) < self.m)
        self._damping_factor = FIRST_DAMPING_FACTOR

    def length(self, u: Array) -> float:
        return norm(self.metric * u)

    def values_at(self, u: Array) -> Array:
        """The residuals, and the errors in the equalities."""
        return self.offset + self.rows.dot(u - self.origin)

    def errors(self, values: Array) -> tuple[float, float]:
        """The norms of the dual's gradient for the residuals, and for the equalities."""
        m = self.m
        miss = norm(self.y[:m] - values[:m]) if m else 0.0
        return miss, norm(values[m:] / self.lengths) if self.lengths.size else 0.0

    def outward(self, u: Array, y: Array) -> Array:
        """Minus the gradient of the quadratic, if y holds the residuals."""
        slope = self.gradient + self.curvature * (u - self.origin)
        return -(slope + self.rows.tdot(self.is_residual * y))[: self.lifted.n]

    @property
    def normal(self) -> Array:
        """The outward normal of the product of sets at u, in the units of the gradient."""
        return (self.w - self.u) / self.steps

    def begin(self, centre: Array, sigma: float, y: Array, normal: Array | None) -> None:
        """Start from y, and perhaps from an outward normal at the centre.

        With the old y, w would overshoot by the growth of σ and land on a wrong face. So the first
        Newton step is made with the derivative on the face that the normal belongs to.
        """
        weights = self.metric**2 / sigma
        self.y, self.steps = y, 1 / (self.curvature + weights)
        self.stiffness = self.convexity + 1 / sigma
        rhs = weights * (centre - self.origin) - self.gradient - self.rows.tdot(y)
        w = self.origin + self.steps * rhs
        if normal is not None:
            self._move_to(centre + self.steps * normal)
            parts = [derivative() for derivative in self._derivatives]
            free = self.u == self.w
            expected = self.u + self.lifted.differentiate(free, parts, w - self.w)
            delta = self._direction(self.values_at(expected), parts)
            self.y, w = y + delta, w - self.steps * self.rows.tdot(delta)
        self._move_to(w)

    def _move_to(self, w: Array) -> None:
        self.w = w
        self.u, self._derivatives = self.lifted.linearize(w)

    def _direction(self, values: Array, parts: list[Derivative]) -> Array:
        error = sum(self.errors(values)) / (self.length(self.u) + self.reach or 1.0)
        damping = max(self._damping_factor * min(error, 1.0), LEAST_DAMPING) / self.stiffness
        diagonal = np.concatenate(
            [np.full(self.m, 1 + RESIDUALS_FRACTION * damping), damping * self.lengths**2]
        )
        descent = values - self.is_residual * self.y
        terms = diagonal, self.steps, self.u == self.w, parts
        delta = self.system.solve(self.rows, terms, descent)
        return delta if all_finite(delta) else np.zeros(delta.size)

    def advance(self, values: Array) -> bool:
        """Take a Newton step from the present `values`. False if no descent is left."""
        rows, u, w = self.rows, self.u, self.w
        delta = self._direction(values, [derivative() for derivative in self._derivatives])
        back, fall = rows.tdot(delta), inner(values - self.is_residual * self.y, delta)
        if not fall > 0:
            return False
        direction, curvature = self.steps * back, inner(self.is_residual, delta**2)

        def probe(t: float) -> tuple[float, Callable[[float], bool]]:
            self._move_to(w - t * direction)
            change = self.u - u

            def has_fallen(wanted: float) -> bool:
                slopes = (self.w - self.u + 0.5 * change) / self.steps
                above_tangent = 0.5 * t * t * curvature + inner(slopes, change)
                noise = 8 * EPS * inner(abs(slopes), abs(u) + abs(change))
                return above_tangent - t * fall <= noise - wanted

            return t * curvature - inner(change, back), has_fallen

        t = step_length(probe, fall)
        self.y = self.y + t * delta
        factor = DAMPING_DECREASE if t == 1 else min((t + TINY) ** -0.7, 100.0)
        least, most = DAMPING_FACTOR_RANGE
        self._damping_factor = min(max(self._damping_factor * factor, least), most)
        return True


# --- The dual's Newton system (Λ + G Σ V Gᵀ) Δ = b.
# Σ holds the proximal step of each variable, and V is the derivative of the projection. With
# V = R Rᵀ, a direct solve is made in the smaller of two dimensions: the rows of G, or the columns
# of R, which are few on a sparse or low-rank face.

FORCING = 1e-2  # reduction of the residual by conjugate gradients
CG_LIMIT = 300
CG_WORTH_TRYING = 10  # a factorisation cheaper than this many iterations is taken at once
SPARSE_BUDGET = 30  # iterations that a sparse factorisation is assumed to cost
DENSE_PRODUCT, SPARSE_PRODUCT = 20.0, 60.0  # time of an entry in a product with a vector, in flops
GRAM_WORK = 2e8  # the most multiply-adds in a sparse Gram matrix

# Λ, Σ, which variables no limit clips, and the derivative of each piece
Terms = tuple[Array, Array, Array, Sequence[Derivative]]


class NewtonSystem:
    """Iterates for as long as factoring would take. Then it factors, and does so for a while."""

    def __init__(self) -> None:
        self._backoff, self._spent = Backoff(), 0

    def solve(self, rows: Rows, terms: Terms, b: Array) -> Array:
        """Solve the system that the `terms` describe."""
        matrix = _Matrix(rows, *terms)
        is_sparse = not (rows.is_dense or rows.is_operator) and all(p.is_sparse for p in terms[3])
        budget = SPARSE_BUDGET if is_sparse else matrix.dense_work() / matrix.product_work()
        if budget > CG_WORTH_TRYING and (budget == math.inf or self._backoff.allows()):
            limit = int(min(budget, CG_LIMIT))
            delta, converged = matrix.iterate(b, None, limit)
            self._spent = 0 if converged else self._spent + limit
            if converged or self._spent < budget - 1:  # an unfinished step still descends
                self._backoff.record(True)
                return delta
            self._backoff.record(False)
        if is_sparse:  # a sparse root lacks a few rank-one terms at most, which iterating makes up
            return matrix.iterate(b, matrix.sparse_solver(), CG_LIMIT)[0]
        return matrix.dense_solver()(b)


class _Matrix:
    """Λ + A Aᵀ, where A = G Σ^½ R. The slacks of single rows are moved into Λ."""

    def __init__(
        self, rows: Rows, diagonal: Array, steps: Array, free: Array, parts: Sequence[Derivative]
    ) -> None:
        lifted = self.lifted = rows.lifted
        if lifted.ranged.stop > lifted.n:
            diagonal[rows.tying(lifted.ranged)] += (steps * free)[lifted.ranged]
            free[lifted.ranged] = False
        self.rows, self.diagonal, self.steps, self.free = rows, diagonal, steps, free
        self.parts = parts

    def product_work(self) -> float:
        """The flops of one iteration."""
        rows = self.rows
        entries = rows.count if rows.is_operator else rows.matrix.size
        own = (DENSE_PRODUCT if rows.is_dense else SPARSE_PRODUCT) * entries
        return 2 * (CALL + own + sum(part.work + CALL for part in self.parts))

    def iterate(self, b: Array, inverse: Solve | None, limit: int) -> tuple[Array, bool]:
        """Conjugate gradients, in variables that give the matrix about a unit diagonal."""
        rows, fractions = self.rows, 1.0 * self.free
        for (where, _), part in zip(self.lifted.pieces, self.parts):
            fractions[where] = part.diagonal()
        unit = (self.diagonal + rows.weighted_norms(fractions * self.steps)) ** -0.5

        def product(v: Array) -> Array:
            y = unit * v
            moved = self.lifted.differentiate(self.free, self.parts, self.steps * rows.tdot(y))
            return unit * (self.diagonal * y + rows.dot(moved))

        precondition = inverse and (lambda v: inverse(v / unit) / unit)
        delta, converged = conjugate_gradients(product, precondition, unit * b, limit, FORCING)
        return unit * delta, converged

    def _loose_part(self) -> Derivative:
        loose = self.lifted.loose
        return VectorDerivative((np.sqrt(self.steps[loose]) * self.free[loose])[None])

    def dense_work(self) -> float:
        """The flops of `dense_solver`; infinite if it cannot be used."""
        rows, lifted, count = self.rows, self.lifted, self.rows.count
        width = sum(part.width for part in self.parts) + np.count_nonzero(self.free[lifted.loose])
        widest = max(width, rows.slacks, 0 if rows.is_dense else lifted.n)
        if rows.is_operator or count * widest > most_entries():
            return math.inf
        least = min(count, width)
        forming = sum(part.columns_work(count) + CALL for part in self.parts)
        return forming + count * width * (least + 100) + least**3 / 2

    def dense_solver(self) -> Solve:
        """Form A as an array, and factor the smaller of its two Gram matrices."""
        rows, lifted, blocks = self.rows, self.lifted, []
        for position, (part, piece) in enumerate(zip(self.parts, lifted.pieces)):
            if position < lifted.own_pieces:
                block = part.columns(rows.columns[position])
            else:
                root = part.columns(np.eye(part.count * part.size))
                block = np.zeros((rows.count, root.shape[1]))
                block[rows.tying(piece.where)] = root
            sizes = np.sqrt(piece.by_block(self.steps)[:, 0])
            blocks.append(block * sizes.repeat(block.shape[1] // part.count))
        if lifted.loose.size:
            blocks.append(self._loose_part().columns(rows.columns[-1]))
        unit = self.diagonal**-0.5
        root = blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=1)
        root *= unit[:, None]
        if not root.size:
            return lambda b: b / self.diagonal
        if len(root) <= max(root.shape[1], THREADED):
            outer = _shifted_solver(root.dot(root.T))
            return lambda b: unit * outer(unit * b)
        inner = _shifted_solver(root.T.dot(root))
        return lambda b: unit * (unit * b - root.dot(inner((unit * b).dot(root))))

    def sparse_solver(self) -> Solve | None:
        """Factor the sparser of A's two Gram matrices. None if that would fill in."""
        rows, lifted = self.rows, self.lifted
        blocks: list[Matrix] = []
        for position, (part, (where, _)) in enumerate(zip(self.parts, lifted.pieces)):
            root = scaled(part.sparse_root(), np.sqrt(self.steps[where]))
            if position < lifted.own_pieces:
                blocks.append(rows.columns[position] @ root)
            else:
                shift = -rows.tying(where).start
                blocks.append(sparse.eye_array(rows.count, root.shape[0], k=shift).tocsr() @ root)
        if lifted.loose.size:
            blocks.append(rows.columns[-1] @ self._loose_part().sparse_root())
        unit = self.diagonal**-0.5
        root = scaled(blocks[0] if len(blocks) == 1 else sparse.hstack(blocks, "csr"), unit)
        if not root.nnz:
            return lambda b: b / self.diagonal
        by_row = np.square(np.diff(root.indptr), dtype=float).sum()
        by_column = np.square(np.bincount(root.indices), dtype=float).sum()
        side = root if by_row < by_column else root.T.tocsr()
        normal = NormalMatrix(side, Strategy(direct=True))
        if not normal.is_affordable(GRAM_WORK):
            return None
        solve = normal.solver(np.ones(side.shape[1]))
        if side is not root:
            return lambda b: unit * solve(unit * b)
        return lambda b: unit * (unit * b - root @ solve(root.T @ (unit * b)))


def _shifted_solver(gram: Array) -> Solve:
    """A solver for I + gram, which it overwrites."""
    diagonal = np.einsum("ii->i", gram)
    diagonal += 1.0
    return shifted_solver(gram, diagonal.copy())


# --- The length of a Newton step on a convex dual.

TRIALS = 12
ENOUGH = 0.3  # a shortened step must use up this fraction of the slope
SUFFICIENT = 0.1  # one that ends uphill must gain this fraction of what the first slope promises

# For a length t: how far the slope has risen, and whether the value has fallen by so much
Probe = Callable[[float], tuple[float, Callable[[float], bool]]]


def step_length(probe: Probe, fall: float) -> float:
    """At most 1, given minus the first slope. The last probe is at that length.

    Slopes lead the search, for near the solution the values differ by less than their rounding.
    """

    def measure(t: float) -> tuple[float, bool]:
        risen, has_fallen = probe(t)
        ratio = max(risen / fall, EPS)
        return ratio, ratio > 1 and not has_fallen(SUFFICIENT * t * fall)

    t, (ratio, is_too_long) = 1.0, measure(1.0)
    if not is_too_long:
        return t
    # The slope rises like a power of t: the first while no kink is crossed, and then faster.
    short, short_ratio, long, long_ratio = 0.0, 1.0, t, ratio
    for trial in range(1, TRIALS + 1):
        if trial == TRIALS:
            t = short
        elif short:
            fraction = np.log(short_ratio) / min(np.log(short_ratio / long_ratio), -EPS)
            fraction = min(max(fraction, 0.2), 0.8)
            t = short ** (1 - fraction) * long**fraction
        else:
            t = long * min(long_ratio**-0.5, 0.5**trial)
        ratio, is_too_long = measure(t)
        if is_too_long:
            long, long_ratio = t, ratio
        elif ratio < ENOUGH:
            short, short_ratio = t, ratio
        else:
            break
    return t
