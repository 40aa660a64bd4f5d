"""The linearised scatter of a fit by a dense decomposition, which also reveals the rank."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..._common import EPS, Array, Matrix, positive, row_norms, to_dense
from ..._linalg.dense import cholesky
from ..._linalg.rank import graded_triplets, level_rows

WELL_CONDITIONED = 1e6  # up to this condition number, JᵀJ leaves ten digits of its inverse
DEPENDENT = 1e-10  # equalities whose unit gradients are this nearly dependent count once
UNRESOLVED = 10.0  # a singular value within this factor of the Jacobian's error counts as zero
INVOLVED = 1e-4  # least part of an undetermined unit direction that makes a quantity undetermined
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
    if len(normals) and scale.any():  # a parameter that F does not feel takes the rows' units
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
