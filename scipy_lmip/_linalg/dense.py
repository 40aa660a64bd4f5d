"""Dense Jacobians: Cholesky where conditioning allows, QR where it does not."""

from functools import cache, cached_property, partial

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, svd

from .._common import DENSE_LIMIT, Array, Matrix, Scale, check_dense_size, positive, row_norms
from .jacobian import RANK_FLOOR, VANISHING, Factor, Jacobian, Solve, wide_factor
from .sparse_normal import Strategy, bordered_solver

CHOLESKY_RCOND = 1e-11  # the normal equations still give five digits, ample for one step
QR_RCOND = 1e-9  # below this, solving with the triangle twice loses the step
NULL = 1e-14  # singular values below this share of the largest are rounding


class DenseJacobian(Jacobian):
    """J as an array. Its Gram matrix is formed once and serves every damping and free set."""

    def __init__(self, matrix: Array, limit: float = DENSE_LIMIT) -> None:
        self.matrix = matrix
        self.limit = limit
        self.deficient = False  # whether the last triangle needed a floor on its damping
        self.gram: Array | None = None
        if matrix.shape[0] >= matrix.shape[1]:
            self.gram = gram = matrix.T.dot(matrix)
            self.norms = np.sqrt(gram.diagonal())
        else:
            self.norms = row_norms(matrix.T)

    def dot(self, d: Array) -> Array:
        return self.matrix.dot(d)

    def tdot(self, r: Array) -> Array:
        return r.dot(self.matrix)

    def normal_dot(self, d: Array) -> Array:
        return self.tdot(self.dot(d)) if self.gram is None else self.gram.dot(d)

    def dense(self) -> Array:
        return self.matrix

    def factor(self, damping: Scale, free: Array | None = None, rows: Matrix = None) -> Factor:
        m = self.matrix.shape[0]
        norms = self.norms if free is None else self.norms[free]
        n = norms.size
        if m >= n:
            solve = partial(solve_triangles, self.triangle(damping, free, rows))
            deficient = self.deficient and rows is None
            return Factor(solve, self._least_norm(damping, free) if deficient else None)
        damping = np.maximum(damping, VANISHING * positive(norms) ** 2)
        columns = self.matrix if free is None else self.matrix.take(free, axis=1)
        if rows is not None:
            base = rows.T @ rows + sparse.diags_array(damping)
            return Factor(bordered_solver(base, columns, Strategy(direct=True, limit=self.limit)))
        weighted = columns / np.sqrt(damping)
        transposed = DenseJacobian(weighted.T)
        inner = partial(solve_triangles, transposed.triangle(1.0))
        factor = wide_factor(columns.dot, columns.T.dot, inner, damping)
        return (
            factor._replace(fit=self._least_norm(damping, free)) if transposed.deficient else factor
        )

    def _least_norm(self, damping: Scale, free: Array | None) -> Solve:
        """The fit by an SVD without its null space, which needs no floor on the damping."""

        @cache
        def decomposition() -> tuple[Array, Array]:
            chosen = slice(None) if free is None else free
            unit = np.sqrt(np.maximum(damping, VANISHING * positive(self.norms[chosen]) ** 2))
            left, values, right = singular_triplets(self.matrix[:, chosen] / unit)
            kept = values > NULL * values[0]
            return left[:, kept] * (values / (values**2 + 1))[kept], right[kept] / unit

        return lambda r: r.dot(decomposition()[0]).dot(decomposition()[1])

    def triangle(self, damping: Scale, free: Array | None = None, rows: Matrix = None) -> Array:
        """An upper triangular R with RᵀR = JᵀJ + diag(damping) + rowsᵀ rows on `free`."""
        gram = self._gram_of(free)
        if rows is not None:
            gram += (rows.T @ rows).toarray()
        diagonal = gram.reshape(-1)[:: len(gram) + 1]
        diagonal += damping
        size = np.sqrt(positive(diagonal))
        gram /= size
        gram /= size[:, None]
        largest = abs(gram).sum(axis=0).max()
        triangle, failed = lapack.dpotrf(gram.T, overwrite_a=True)
        self.deficient = False
        if failed or not lapack.dpocon(triangle, largest)[0] > CHOLESKY_RCOND:
            blocks = [self._compressed if free is None else self._compressed[:, free]]
            if rows is not None:
                blocks.append(self._dense_rows(rows))
            triangle, self.deficient = _stable_triangle(np.vstack(blocks) / size, damping / size**2)
        triangle *= size
        return triangle

    def _gram_of(self, free: Array | None) -> Array:
        if self.gram is not None:
            return self.gram.copy() if free is None else self.gram.take(free, 0).take(free, 1)
        columns = self.matrix if free is None else self.matrix.take(free, axis=1)
        return columns.T.dot(columns)

    def _dense_rows(self, rows: Matrix) -> Array:
        check_dense_size(rows.shape, self.limit, "The active constraints", "Give a sparse `jac`")
        return rows.toarray()

    @cached_property
    def _compressed(self) -> Array:
        """A matrix with J's Gram matrix and at most n rows."""
        return self.matrix if self.gram is None else np.linalg.qr(self.matrix, mode="r")


def singular_triplets(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD, by the slower and surer driver if the fast one fails."""
    left, values, right, failed = lapack.dgesdd(matrix, full_matrices=False)
    return (
        svd(matrix, full_matrices=False, lapack_driver="gesvd") if failed else (left, values, right)
    )


def solve_triangles(triangle: Array, b: Array) -> Array:
    """Solve RᵀR x = b."""
    return lapack.dpotrs(triangle, b)[0]


def _stable_triangle(matrix: Array, damping: Array) -> tuple[Array, bool]:
    """The triangle of [matrix; sqrt(damping)] by QR, and whether it needed more damping."""
    for floor in (0.0, RANK_FLOOR):
        stacked = np.vstack([matrix, np.diag(np.sqrt(np.maximum(damping, floor)))])
        triangle = np.asfortranarray(np.linalg.qr(stacked, mode="r"))
        inverse, singular = lapack.dtrtri(triangle)
        if not singular and abs(inverse).max() * QR_RCOND < 1:
            break
    return triangle, floor > 0
