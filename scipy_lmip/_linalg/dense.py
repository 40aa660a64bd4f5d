"""Dense Jacobians: Cholesky where conditioning allows, QR where it does not."""

from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._common import DENSE_LIMIT, Array, Matrix, Scale, check_dense_size, positive, row_norms
from .jacobian import RANK_FLOOR, VANISHING, Factor, Jacobian, wide_factor
from .sparse_normal import Strategy, bordered_solver

CHOLESKY_RCOND = 1e-11  # the normal equations still give five digits, ample for one step
QR_RCOND = 1e-11  # below this the triangle counts as rank deficient


class DenseJacobian(Jacobian):
    """J as an array. Its Gram matrix is formed once and serves every damping and free set."""

    def __init__(self, matrix: Array, limit: float = DENSE_LIMIT) -> None:
        self.matrix = matrix
        self.limit = limit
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
            return Factor(partial(solve_triangles, self.triangle(damping, free, rows)))
        damping = np.maximum(damping, VANISHING * positive(norms) ** 2)
        columns = self.matrix if free is None else self.matrix.take(free, axis=1)
        if rows is not None:
            base = rows.T @ rows + sparse.diags_array(damping)
            return Factor(bordered_solver(base, columns, Strategy(direct=True, limit=self.limit)))
        weighted = columns / np.sqrt(damping)
        triangle = DenseJacobian(weighted.T).triangle(1.0)
        inner = partial(solve_triangles, triangle)
        return wide_factor(columns.dot, columns.T.dot, inner, damping)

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
        if failed or not lapack.dpocon(triangle, largest)[0] > CHOLESKY_RCOND:
            blocks = [self._compressed if free is None else self._compressed[:, free]]
            if rows is not None:
                blocks.append(self._dense_rows(rows))
            triangle = _stable_triangle(np.vstack(blocks) / size, damping / size**2)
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


def solve_triangles(triangle: Array, b: Array) -> Array:
    """Solve RᵀR x = b."""
    return lapack.dpotrs(triangle, b)[0]


def _stable_triangle(matrix: Array, damping: Array) -> Array:
    """The triangle of [matrix; sqrt(damping)] by QR, damped a little more if it is singular."""
    for floor in (0.0, RANK_FLOOR):
        stacked = np.vstack([matrix, np.diag(np.sqrt(np.maximum(damping, floor)))])
        triangle = np.asfortranarray(np.linalg.qr(stacked, mode="r"))
        inverse, singular = lapack.dtrtri(triangle)
        if not singular and abs(inverse).max() * QR_RCOND < 1:
            break
    return triangle
