"""Sparse Jacobians: the smaller normal matrix, or the augmented system when that is too coarse."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._common import Array, Matrix, Scale, inner, norm, positive, scaled
from .iterative import conjugate_gradients
from .jacobian import RANK_FLOOR, VANISHING, Factor, Jacobian, Solve, wide_factor
from .normal import NormalMatrix, Strategy

# Weight of the identity block of the augmented system. Near the geometric middle of the singular
# values that matter, it keeps that system's condition number near that of J, not of JᵀJ.
AUGMENTED_WEIGHT = 1e-6
AUGMENTED_FLOOR = 1e-27  # damping that keeps the augmented system nonsingular
NULL_DIRECTIONS = 1e3  # a generous count of them, for J may be rank deficient by design
REFINED, REFINEMENTS = 1e-4, 10  # the fraction of the floor that is left after so many iterations
FLOOR_FRACTION = 1e-2  # the floor matters once it holds this fraction of the step's curvature


class SparseJacobian(Jacobian):
    """J in compressed sparse rows."""

    def __init__(self, matrix: Matrix, strategy: Strategy | None = None) -> None:
        self.matrix = matrix
        self.strategy = strategy or Strategy(direct=True)
        self._last: tuple[Array, Array, Solve] | None = None
        self._used: NormalMatrix | None = None  # for the last solve, if that may have iterated
        self._known_normal: NormalMatrix | None = None
        self.norms = np.sqrt(np.bincount(matrix.indices, matrix.data**2, matrix.shape[1]))

    @property
    def accurate(self) -> bool:  # type: ignore[override]
        return self._used is None or self._used.is_accurate

    def dense(self) -> Array:
        return self.matrix.toarray()

    def widened(self, n: int) -> Jacobian:
        matrix = self.matrix
        entries = matrix.data, matrix.indices, matrix.indptr
        return SparseJacobian(sparse.csr_array(entries, (matrix.shape[0], n)))

    @cached_property
    def _transposed(self) -> Matrix:
        return self.matrix.T  # a view, but making one costs as much as a small product

    def tdot(self, r: Array) -> Array:
        return self._transposed @ r

    @property
    def _normal(self) -> NormalMatrix:
        self._known_normal = self._known_normal or NormalMatrix(self.matrix, self.strategy)
        return self._known_normal

    def normal_dot(self, d: Array) -> Array:
        gram = self._known_normal and self._known_normal.small_gram
        return super().normal_dot(d) if gram is None else gram @ d

    def holds_on(self, earlier: Jacobian, columns: Array) -> Array:
        if not sparse.issparse(earlier.matrix):
            return super().holds_on(earlier, columns)
        new, old = abs(self.matrix[:, columns]), abs(earlier.matrix[:, columns])
        kept = new.multiply(2 * new > old)
        return np.sqrt(kept.power(2).T @ np.ones(new.shape[0])) > 0.1 * self.norms[columns]

    def sparse_gram(self, longest: int) -> Matrix | None:
        return self._normal.gram if np.diff(self.matrix.indptr).max() <= longest else None

    def factor(self, damping: Scale, free: Array | None = None) -> Factor:
        size = positive(self.norms if free is None else self.norms[free]) ** 2
        floored = np.maximum(damping, RANK_FLOOR * size)
        if self.matrix.shape[0] < size.size and not self.strategy.dependent_rows:
            return self._wide(np.maximum(damping, VANISHING * size), free)
        if not self.strategy.augmented:
            factors, self._used = self._normal.factors, self._normal
            solve = self._solver(floored, free) if factors else self._normal.solver(floored, free)
            if self._normal.has_long_rows or not factors:
                return Factor(solve, takes_columns=True)
            return Factor(solve, self._checked_fit(solve, damping, floored, free), True)
        return self._augmented(damping, free)

    def _solver(self, damping: Array, free: Array | None) -> Solve:
        """Factor the normal matrix, unless the last factorisation was of the same one.

        The judge mostly asks for the factorisation that the last step was made with.
        """
        face = np.array(-1) if free is None else free
        if not (self._last and all(map(np.array_equal, self._last[:2], (damping, face)))):
            self._last = None  # free the old factor first
            solve = self._normal.solver(damping, free)
            if not self._normal.is_worth_keeping:
                return solve
            self._last = damping, face, solve
        return self._last[2]

    def _columns(self, free: Array | None) -> Matrix:
        return self.matrix if free is None else self.matrix[:, free]

    def _checked_fit(
        self, solve: Solve, damping: Scale, floored: Array, free: Array | None
    ) -> Solve:
        """Use the normal equations until their floor on the damping shapes the step."""

        def fit(r: Array) -> Array:
            b = self.tdot(r) if free is None else self.tdot(r)[free]
            d = solve(b)
            gain = inner(d, b)
            # What a null direction seems to gain, when the Jacobian's own error is its slope
            spurious_gain = NULL_DIRECTIONS * self.resolution**2 / RANK_FLOOR * inner(r, r) / r.size
            if gain <= spurious_gain or inner(d, (floored - damping) * d) <= FLOOR_FRACTION * gain:
                return d
            if not self._normal.is_banded:  # pivoting could fill the augmented system without bound
                return self._refine(d, r, solve, np.maximum(damping, REFINED * floored), free)
            self.strategy.augmented = True
            return (self._augmented(damping, free).fit or solve)(r)

        return fit

    def _refine(
        self, d: Array, r: Array, solve: Solve, damping: Array, free: Array | None
    ) -> Array:
        """Lower the floor by a few steps of conjugate gradients, with products by J itself."""
        columns = self._columns(free)
        slope = columns.T @ (r - columns @ d) - damping * d

        def product(v: Array) -> Array:
            return columns.T @ (columns @ v) + damping * v

        return d + conjugate_gradients(product, solve, slope, REFINEMENTS, FLOOR_FRACTION)[0]

    def _wide(self, damping: Array, free: Array | None) -> Factor:
        """Factor the m x m system, which is the smaller one when J has more columns than rows."""
        columns = self._columns(free)
        weighted = scaled(columns, columns=damping**-0.5).T.tocsr()
        size = np.bincount(weighted.indices, weighted.data**2, weighted.shape[1])
        self._used = NormalMatrix(weighted, self.strategy)
        small = self._used.solver(np.maximum(1.0, RANK_FLOOR * size))
        factor = wide_factor(columns.dot, columns.T.dot, small, damping)
        unit = 1 / positive(self.norms if free is None else self.norms[free])

        def fit(r: Array) -> Array:
            """Rows that are dependent and disagree make the m x m system useless."""
            d, b = (factor.fit or factor.solve)(r), columns.T @ r
            missed = b - columns.T @ (columns @ d) - damping * d
            if norm(unit * missed) <= FLOOR_FRACTION * norm(unit * b):
                return d
            self.strategy.dependent_rows = True
            return self.factor(damping, free).solve(b)

        return Factor(factor.solve, fit)

    def _augmented(self, damping: Scale, free: Array | None) -> Factor:
        """Factor the system [I J; Jᵀ -damping], which does not square J's condition number."""
        size = positive(self.norms if free is None else self.norms[free])
        columns = scaled(self._columns(free), columns=1 / size)
        m, n = columns.shape
        corner = np.maximum(damping / size**2, AUGMENTED_FLOOR) / AUGMENTED_WEIGHT
        blocks = [
            [AUGMENTED_WEIGHT * sparse.eye_array(m), columns],
            [columns.T, sparse.diags_array(-corner)],
        ]
        lu = splu(sparse.csc_matrix(sparse.block_array(blocks)))
        return Factor(
            lambda b: lu.solve(np.r_[np.zeros(m), -b / (size * AUGMENTED_WEIGHT)])[m:] / size,
            lambda r: lu.solve(np.r_[r, np.zeros(n)])[m:] / size,
        )


# --- Sparse Jacobians whose columns are mostly empty.


class CompactJacobian(Jacobian):
    """A sparse J whose columns are mostly empty, as when a few entries of a matrix are observed.

    Work is done on the occupied columns alone.
    """

    def __init__(self, matrix: Matrix, strategy: Strategy) -> None:
        self.matrix = matrix
        self.support, indices = np.unique(matrix.indices, return_inverse=True)
        shape = (matrix.shape[0], max(self.support.size, 1))
        if not self.support.size:
            self.support = np.zeros(1, dtype=int)
        self.occupied = SparseJacobian(
            sparse.csr_array((matrix.data, indices, matrix.indptr), shape=shape), strategy
        )
        self.norms = self._spread(self.occupied.norms)

    def _spread(self, values: Array) -> Array:
        full = np.zeros(self.matrix.shape[1])
        full[self.support] = values
        return full

    def _restrict(self, values: Scale) -> Scale:
        return values[self.support] if np.ndim(values) else values

    def tdot(self, r: Array) -> Array:
        return self._spread(self.occupied.tdot(r))

    def descend(self, x: Array, r: Array, lengths: Scale) -> None:
        x[self.support] -= self._restrict(lengths) * self.occupied.tdot(r)

    @property
    def is_full(self) -> bool:
        return False

    @property
    def is_finite(self) -> bool:
        return self.occupied.is_finite

    def scaled_norm(self, x: Array) -> float:
        return self.occupied.scaled_norm(x[self.support])

    def largest_norm(self) -> float:
        return self.occupied.largest_norm()

    def dense(self) -> Array:
        return self.matrix.toarray()

    def widened(self, n: int) -> Jacobian:
        return SparseJacobian(self.matrix).widened(n)

    def factor(self, damping: Scale, free: Array | None = None) -> Factor:
        self.occupied.resolution = self.resolution
        if free is not None:
            return SparseJacobian(self.matrix, self.occupied.strategy).factor(damping, free)
        part = self.occupied.factor(self._restrict(damping))

        def solve(b: Array) -> Array:
            d = b / np.maximum(damping, VANISHING)
            d[self.support] = part.solve(b[self.support])
            return d

        def fit(r: Array) -> Array:
            return self._spread(part.fit(r) if part.fit else part.solve(self.occupied.tdot(r)))

        return Factor(solve, fit)
