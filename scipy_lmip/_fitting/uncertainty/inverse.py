"""(JᵀJ)⁻¹ on the directions that the equalities leave free, by the method that suits its size."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..._api.memo import Equalities
from ..._common import EPS, Array, Matrix, inner, positive, row_norms, to_dense
from ..._linalg import LinearAlgebra
from ..._linalg.dense import cholesky, graded_triplets, level_rows
from ..._linalg.indefinite import Analyses
from ..._linalg.iterative import refine
from ..._linalg.jacobian import Solve
from ..._linalg.layout import Layout
from ..._linalg.saddle import Saddle
from ..._memory import check_dense_size, most_entries
from .joint import INVOLVED, Curves, Eliminated

LARGEST = 600  # unknowns up to which a decomposition costs no more than a few solves
DRAWS = 256  # of noise; they give a leverage, and its distance from 1, to about an eighth
ADVICE = "Give `covariance` the quantities that you need as `of`"


class Inverse:
    """Quantities are given by their gradients, as rows. With each result comes a mask of those
    that the data do not determine.

    `at` holds the flat x and the residuals, and J has the relative `error`. About `count`
    quantities will be asked for. `curves` describes a fit with shared parameters.
    """

    def __init__(
        self,
        jacobian: Matrix,
        error: float,
        at: tuple[Array, Array],
        space: tuple[Layout, Equalities],
        count: int,
        curves: Curves | None = None,
    ) -> None:
        (layout, equalities), x = space, at[0]
        normals, is_fixed = equalities.normals, equalities.is_fixed
        self._basis: Matrix | None = None  # sparse columns that span the free variables
        self.solver: Decomposed | Eliminated | Factored
        if curves:
            if layout.has_symmetry:
                normals = sparse.vstack([sparse.csr_array(normals), layout.antisymmetric()], "csr")
            self.solver = Eliminated(jacobian, normals, is_fixed, curves)
            return
        if layout.has_symmetry or is_fixed.any():
            basis = layout.coordinates()
            basis = self._basis = basis[:, np.flatnonzero(abs(basis).T @ is_fixed == 0)]
            is_operator = isinstance(jacobian, LinearOperator)
            jacobian = jacobian @ (aslinearoperator(basis) if is_operator else basis)
            normals, x = normals @ basis, basis.T @ x
        (m, n), k = jacobian.shape, normals.shape[0]
        rows = max(n, k, 0 if sparse.issparse(jacobian) else m)
        is_large = n > max(LARGEST, 2 * count) or rows * n > most_entries(math.inf)
        if is_large and count < layout.size:
            jacobian = sparse.csr_array(jacobian) if sparse.issparse(jacobian) else jacobian
            self.solver = Factored(jacobian, normals, error)
            return
        check_dense_size((rows, n), "The covariance's work", ADVICE)
        jacobian = jacobian @ np.eye(n) if isinstance(jacobian, LinearOperator) else jacobian
        self.solver = decompose(jacobian, normals, (x, at[1]), error)

    @property
    def rank(self) -> int:
        return self.solver.rank

    @property
    def root(self) -> Array | None:
        """For residuals of unit variance, x scatters like this times unit noise, if it is small."""
        if not isinstance(self.solver, Decomposed):
            return None
        return self.solver.root if self._basis is None else self._basis @ self.solver.root

    def covariance(self, gradients: Matrix | None) -> tuple[Array, Array]:
        """That of some quantities, or else of the flat x."""
        return self.solver.covariance(self._basis if gradients is None else self._own(gradients))

    def variances(self, gradients: Matrix) -> tuple[Array, Array]:
        return self.solver.variances(self._own(gradients))

    def times(self, v: Array) -> Array:
        if self._basis is None:
            return self.solver.times(v)
        return self._basis @ self.solver.times(self._basis.T @ v)

    def leverages(self, jacobian: Matrix) -> Array:
        """The fraction of each residual's noise that the fit absorbs.

        Where each would cost a solve, they are estimated by fitting seeded noise.
        """
        if not isinstance(self.solver, Factored):
            if isinstance(jacobian, LinearOperator):
                jacobian = jacobian @ np.eye(jacobian.shape[1])
            rows = sparse.csr_array(jacobian) if sparse.issparse(jacobian) else jacobian
            return self.variances(rows)[0]
        random, (absorbed, left) = np.random.default_rng(0), np.zeros((2, jacobian.shape[0]))
        for _ in range(DRAWS):
            noise = random.choice([-1.0, 1.0], left.size)
            fitted = jacobian @ self.times(jacobian.T @ noise)
            absorbed, left = absorbed + fitted**2, left + (noise - fitted) ** 2
        return absorbed / (absorbed + left)

    def _own(self, gradients: Matrix) -> Matrix:
        return gradients if self._basis is None else gradients @ self._basis


# --- The linearised scatter of a fit by a dense decomposition, which also reveals the rank.

WELL_CONDITIONED = 1e6  # up to this condition number, JᵀJ leaves ten digits of its inverse
DEPENDENT = 1e-10  # equalities whose unit gradients are this nearly dependent count once
UNRESOLVED = 10.0  # a singular value within this factor of the Jacobian's error counts as zero
BLOCK = 1e6  # entries of a product that is only needed in passing
LEVELLED_ENTRIES = 1e6  # a larger sparse J is never written out, but reduced to a triangle


class Decomposed(NamedTuple):
    """For residuals of unit variance, x scatters like `root` times unit noise.

    `seen` and `unseen` are orthonormal free directions in the variables scale * x.
    """

    root: Array
    seen: Array | None = None
    unseen: Array | None = None
    scale: Array | None = None

    @property
    def rank(self) -> int:
        return self.root.shape[1]

    def covariance(self, gradients: Matrix | None) -> tuple[Array, Array]:
        """That of some quantities, or else of x, and which of them the data do not determine."""
        root = self.root if gradients is None else gradients @ self.root
        return root @ root.T, self._are_unknown(gradients, len(root))

    def variances(self, gradients: Matrix) -> tuple[Array, Array]:
        """The same without the covariances, for a few quantities at a time."""
        count, height = gradients.shape[0], max(int(BLOCK // (len(self.root) or 1)), 1)
        parts = [gradients[k : k + height] for k in range(0, count or 1, height)]
        found = [(row_norms(g @ self.root) ** 2, self._are_unknown(g, g.shape[0])) for g in parts]
        return np.concatenate([v for v, _ in found]), np.concatenate([u for _, u in found])

    def times(self, v: Array) -> Array:
        return self.root @ (v @ self.root)

    def _are_unknown(self, gradients: Matrix | None, count: int) -> Array:
        if self.seen is None or self.unseen is None or self.scale is None or not self.unseen.size:
            return np.zeros(count, dtype=bool)
        parts = [self.seen, self.unseen]
        if gradients is not None:
            parts = [gradients @ (part / self.scale[:, None]) for part in parts]
        seen, unseen = map(row_norms, parts)
        return unseen > INVOLVED * np.hypot(seen, unseen)


def decompose(
    jacobian: Matrix, normals: Matrix, at: tuple[Array, Array], error: float
) -> Decomposed:
    """On the null space of the `normals`. J has the relative `error`.

    `at` holds x and the residuals, by which heavy rows are told from large errors.
    """
    m, n = jacobian.shape
    if not normals.shape[0] and m >= n > 0 and (regular := _by_cholesky(jacobian, error)):
        return regular
    least, normals = max(UNRESOLVED * error, EPS * max(m, n)), to_dense(normals)
    is_reduced = sparse.issparse(jacobian) and m > 2 * n and m * n > LEVELLED_ENTRIES
    jacobian = _triangle(jacobian) if is_reduced else to_dense(jacobian)
    seen, unseen, scale = _resolve(jacobian, normals, least)
    if unseen.size and not is_reduced:
        levelled, least = level_rows(jacobian, *at, error)
        again = _resolve(levelled, normals, least)
        if again[0].shape[1] > seen.shape[1]:
            seen, unseen, scale = again
    root = seen / scale[:, None]
    if root.size:
        _, values, right = graded_triplets(jacobian @ root)
        root = root @ right.T / values
    return Decomposed(root, seen, unseen, scale)


def _by_cholesky(jacobian: Matrix, error: float) -> Decomposed | None:
    gram = to_dense(jacobian.T @ jacobian)
    squares = gram.diagonal().copy()
    if (triangle := cholesky(gram)) is None:
        return None
    root = lapack.dtrtri(triangle, overwrite_c=1)[0]
    # With unit columns, the trace of (JᵀJ)⁻¹ is at least its largest eigenvalue.
    most = min(WELL_CONDITIONED * max(1.0, len(root) / 100), (UNRESOLVED * error) ** -2)
    return Decomposed(root) if squares @ row_norms(root) ** 2 < most else None


def _triangle(jacobian: Matrix) -> Array:
    """The R of a tall sparse matrix, from a few of its rows at a time."""
    (m, n), jacobian = jacobian.shape, sparse.csr_array(jacobian)
    triangle, height = np.empty((0, n)), max(2 * n, 1000)
    for first in range(0, m, height):
        rows = np.vstack([triangle, jacobian[first : first + height].toarray()])
        triangle = np.asarray(np.linalg.qr(rows, "r"))
    return triangle


def _resolve(jacobian: Array, normals: Array, least: float) -> tuple[Array, Array, Array]:
    """The free directions that the data determine, and the others, as columns, and their scale."""
    n = jacobian.shape[1]
    scale = row_norms(jacobian.T)
    if len(normals) and scale.any():  # a parameter whose column is zero takes the rows' units
        weights = positive(row_norms(normals[:, scale > 0] / scale[scale > 0]))
        scale = np.where(scale > 0, scale, row_norms((normals / weights[:, None]).T))
    scale = positive(scale)
    basis = np.eye(n)
    if normals.size:
        rows = normals / scale
        values, right = _singular(rows / positive(row_norms(rows))[:, None])
        basis = right[np.count_nonzero(values > DEPENDENT) :].T
        basis = basis * (row_norms(basis) > 100 * EPS)[:, None]
    if not basis.size:
        return basis, basis, scale
    values, right = _singular((jacobian / scale) @ basis)
    rank = np.count_nonzero(values > least)
    directions = basis @ right.T
    return directions[:, :rank], directions[:, rank:], scale


def _singular(matrix: Array) -> tuple[Array, Array]:
    """The singular values, and a full set of right singular vectors as rows."""
    _, values, right = np.linalg.svd(matrix, full_matrices=len(matrix) < matrix.shape[1])
    return values, right


# --- The linearised scatter of a few quantities of a large fit, by solves with a sparse factor.

LEAST_RIDGE = 1e-14  # with unit columns; it stands for the curvature that is only rounding
ACCURACY = 1e-10
REFINEMENTS = 20


class Factored:
    """As `Decomposed`. The rank is that which the pattern allows."""

    def __init__(self, jacobian: Matrix, normals: Matrix, error: float) -> None:
        algebra = LinearAlgebra(tr_solver="exact" if sparse.issparse(jacobian) else None)
        wrapped, k = algebra.wrap(jacobian, error), normals.shape[0]
        self.saddle = Saddle(wrapped, normals, positive(wrapped.norms), Analyses())
        self.rank = min(jacobian.shape[0], max(int(np.count_nonzero(wrapped.norms)) - k, 0))
        self._ridge = max(LEAST_RIDGE, (UNRESOLVED * error) ** 2)
        self._added = np.repeat([self._ridge, 0.0], [jacobian.shape[1], k])

    @cached_property
    def _solve(self) -> Solve:
        return self.saddle.factor(self._added, np.ones(self._added.size, dtype=bool))

    def covariance(self, gradients: Matrix | None) -> tuple[Array, Array]:
        assert gradients is not None  # for all variables, a decomposition is faster
        columns, unknown = zip(*(self._column(gradients, k) for k in range(gradients.shape[0])))
        matrix = np.array(columns)
        return 0.5 * (matrix + matrix.T), np.array(unknown)

    def variances(self, gradients: Matrix) -> tuple[Array, Array]:
        found = [self._column(gradients[[k]], 0) for k in range(gradients.shape[0])]
        return np.array([column[0] for column, _ in found]), np.array([each[1] for each in found])

    def times(self, v: Array) -> Array:
        return self.saddle.units * self._solved(v * self.saddle.units)

    def _solved(self, b: Array) -> Array:
        """In the units of the saddle-point system."""
        if not b.any():
            return b
        saddle, b = self.saddle, np.pad(b, (0, self.saddle.k))
        allowed = np.full(b.size, ACCURACY * abs(b).max())

        def product(v: Array) -> Array:
            return saddle.product(v) + self._added * v

        return refine(product, self._solve, b, self._solve(b), allowed, REFINEMENTS)[: saddle.n]

    def _column(self, gradients: Matrix, k: int) -> tuple[Array, bool]:
        """The covariances with quantity k, and whether its variance is mostly owed to the ridge."""
        b = to_dense(gradients[[k]])[0] * self.saddle.units
        variance = inner(b, u := self._solved(b))
        if not variance > ACCURACY * inner(b, b):  # the constraints fix it
            return np.zeros(gradients.shape[0]), False
        return gradients @ (self.saddle.units * u), self._ridge * inner(u, u) > 0.1 * variance
