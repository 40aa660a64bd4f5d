"""Dense Jacobians: Cholesky where conditioning allows, QR where it does not."""

from contextlib import suppress
from functools import cache, cached_property, partial

import numpy as np
from scipy.linalg import blas, lapack, qr, svd

from .._common import EPS, Array, Matrix, Scale, positive, row_norms, scaled
from .jacobian import RANK_FLOOR, VANISHING, Factor, Jacobian, Solve, wide_factor

THREADED = 48  # above this order LAPACK may use threads, so it is called through NumPy
CHOLESKY_RCOND = 1e-11  # the normal equations still give five digits, ample for one step
QR_RCOND = 1e-9  # below this, solving with the triangle twice loses the step
NULL = 1e-14  # singular values below this fraction of the largest are rounding
SHIFTS = (0.0, 1e-13, 1e-10, 1e-6, 1.0)  # relative additions to a diagonal, if rounding needs any


class DenseJacobian(Jacobian):
    """J as an array. Its Gram matrix is formed once and serves every damping and free set."""

    def __init__(self, matrix: Array, unused: Matrix = None) -> None:
        """`unused` has sparse rows that span directions in which neither J nor a step has a part.

        Giving them curvature changes no step, and spares the Gram matrix from being singular.
        """
        self.matrix = matrix
        self.deficient = False  # whether the last triangle needed a floor on its damping
        self._unused = None
        if matrix.shape[0] + (0 if unused is None else unused.shape[0]) >= matrix.shape[1]:
            self.gram = gram = matrix.T.dot(matrix)
            self.norms = np.sqrt(gram.diagonal())
        else:
            self.norms = row_norms(matrix.T)
        if unused is not None:
            self._unused = scaled(
                unused, columns=np.where(self.norms > 0, self.norms, self.norms.max())
            )
            if self.gram is not None:
                self.gram += (self._unused.T @ self._unused).toarray()

    def dot(self, d: Array) -> Array:
        return self.matrix.dot(d)

    def tdot(self, r: Array) -> Array:
        return r.dot(self.matrix)

    def normal_dot(self, d: Array) -> Array:
        return self.tdot(self.dot(d)) if self.gram is None else self.gram.dot(d)

    def dense(self) -> Array:
        return self.matrix

    def widened(self, n: int) -> Jacobian:
        return DenseJacobian(np.pad(self.matrix, ((0, 0), (0, n - self.matrix.shape[1]))))

    def columns(self, chosen: Array) -> "DenseJacobian":
        """The Jacobian of some of the variables."""
        if self.gram is None:
            return DenseJacobian(self.matrix.take(chosen, axis=1))
        part = object.__new__(DenseJacobian)
        part.matrix = self.matrix.take(chosen, axis=1)
        part.norms = self.norms[chosen]
        part.gram, part._unused = self._gram_of(chosen), None
        return part

    def factor(self, damping: Scale, free: Array | None = None) -> Factor:
        """Factor the n x n normal matrix, or the m x m one if J is wide."""
        m = self.matrix.shape[0]
        norms = self.norms if free is None else self.norms[free]
        n = norms.size
        if m >= n or self.gram is not None:
            solve = partial(solve_triangles, self.triangle(damping, free))
            return Factor(solve, self._least_norm(damping, free) if self.deficient else None)
        damping = np.maximum(damping, VANISHING * positive(norms) ** 2)
        root = np.sqrt(damping)
        weighted = np.empty((m, n))  # the only large copy
        if free is None:
            np.divide(self.matrix, root, out=weighted)
        else:
            self.matrix.take(free, axis=1, out=weighted, mode="clip")  # "raise" would buffer
            weighted /= root
        transposed = DenseJacobian(weighted.T)
        inner = partial(solve_triangles, transposed.triangle(1.0))
        factor = wide_factor(
            lambda d: weighted.dot(root * d), lambda r: root * r.dot(weighted), inner, damping
        )
        is_deficient = transposed.deficient
        return factor._replace(fit=self._least_norm(damping, free)) if is_deficient else factor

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

    def triangle(
        self, damping: Scale, free: Array | None = None, rows: Array | None = None
    ) -> Array:
        """An upper triangular R with RᵀR = JᵀJ + diag(damping) + rowsᵀ rows on `free`."""
        gram = self._gram_of(free)
        if rows is not None:
            gram += rows.T.dot(rows)
        diagonal = gram.reshape(-1)[:: len(gram) + 1]
        diagonal += damping
        size = np.sqrt(positive(diagonal))
        gram /= size
        gram /= size[:, None]
        largest = abs(gram).sum(axis=0).max()
        triangle = cholesky(gram)
        self.deficient = False
        if triangle is None or not lapack.dpocon(triangle, largest)[0] > CHOLESKY_RCOND:
            blocks = [self._compressed if free is None else self._compressed[:, free]]
            if rows is not None:
                blocks.append(rows)
            triangle, self.deficient = _stable_triangle(np.vstack(blocks) / size, damping / size**2)
        triangle *= size
        return triangle

    def _gram_of(self, free: Array | None) -> Array:
        if self.gram is not None:
            return self.gram.copy() if free is None else self.gram.take(free, 0).take(free, 1)
        columns = self.matrix if free is None else self.matrix.take(free, axis=1)
        gram = columns.T.dot(columns)
        if self._unused is not None and free is None:
            gram += (self._unused.T @ self._unused).toarray()
        return gram

    @cached_property
    def _compressed(self) -> Array:
        """A matrix with J's Gram matrix and at most n rows."""
        matrix = self.matrix
        if self._unused is not None:
            matrix = np.vstack([matrix, self._unused.toarray()])
        return matrix if self.gram is None else qr_triangle(matrix)


def cholesky(matrix: Array) -> Array | None:
    """The upper triangular factor in Fortran order, or None if there is none."""
    if len(matrix) <= THREADED:
        triangle, failed = lapack.dpotrf(matrix)
        return None if failed else triangle
    try:
        return np.linalg.cholesky(matrix).T
    except np.linalg.LinAlgError:
        return None


def shifted_solver(matrix: Array, sizes: Array) -> Solve:
    """Solve by Cholesky. If rounding has made the matrix indefinite, its diagonal is raised.

    `sizes` are those of the diagonal's terms, to which that rounding is proportional.
    """
    diagonal = np.einsum("ii->i", matrix)
    for shift in SHIFTS if sizes.size else ():
        diagonal += shift * sizes
        if (triangle := cholesky(matrix)) is not None:
            return partial(solve_triangles, triangle)
    return lambda b: b / diagonal


def eigenpairs(matrix: Array) -> tuple[Array, Array, bool]:
    """A symmetric matrix's eigenvalues in rising order, its vectors, and whether that failed."""
    if len(matrix) > THREADED:
        with suppress(np.linalg.LinAlgError):
            return *np.linalg.eigh(matrix), False
    return lapack.dsyev(matrix)


def qr_triangle(matrix: Array) -> Array:
    """The R of a QR factorisation, in Fortran order."""
    return np.asfortranarray(np.linalg.qr(matrix, mode="r"))


def singular_triplets(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD, by the slower and surer driver if the fast one fails."""
    if min(matrix.shape) > THREADED:
        with suppress(np.linalg.LinAlgError):
            return np.linalg.svd(matrix, full_matrices=False)
    left, values, right, failed = lapack.dgesdd(matrix, full_matrices=False)
    return (
        svd(matrix, full_matrices=False, lapack_driver="gesvd") if failed else (left, values, right)
    )


def solve_triangles(triangle: Array, b: Array) -> Array:
    """Solve RᵀR x = b."""
    return blas.dtrsv(triangle, blas.dtrsv(triangle, b, trans=1), overwrite_x=True)


def _stable_triangle(matrix: Array, damping: Array) -> tuple[Array, bool]:
    """The triangle of [matrix; sqrt(damping)] by QR, and whether it needed more damping."""
    for floor in (0.0, RANK_FLOOR):
        stacked = np.vstack([matrix, np.diag(np.sqrt(np.maximum(damping, floor)))])
        triangle = qr_triangle(stacked)
        inverse, singular = lapack.dtrtri(triangle)
        if not singular and abs(inverse).max() * QR_RCOND < 1:
            break
    return triangle, floor > 0


# --- Which directions a dense Jacobian resolves, whatever the units of its columns and rows.

GRADED = 1e-10  # an ordinary SVD keeps six digits of singular values down to this ratio
# Levelling rows also magnifies the rounding of constants that a light row hides. So a direction
# that shows only then must stand this far above the Jacobian's error.
LEVELLED_MARGIN = 1e3
HEAVIEST_ROW = 1e13  # rows further below the heaviest than this may be nothing but rounding


def level_rows(matrix: Array, x: Array, residual: Array, error: float) -> tuple[Array, float]:
    """J with each row divided by the size of its terms, and the least singular value to believe.

    The error of a row is proportional to its terms, so this undoes weights without raising noise.
    """
    magnitudes = abs(matrix)
    scales = abs(residual) + magnitudes.dot(abs(x))
    typical = _median(scales) or 1.0
    for column in magnitudes.T[x == 0]:  # such a variable has no size, so give it a typical effect
        scales = scales + column * (typical / (_median(column) or np.inf))
    scales = positive(np.maximum(scales, scales.max() / HEAVIEST_ROW))
    return matrix / scales[:, None], max(LEVELLED_MARGIN * error, EPS * scales.max() / scales.min())


def _median(values: Array) -> float:
    """The lower median of the values that are not zero."""
    present = np.sort(values[values > 0])
    return float(present[(present.size - 1) // 2]) if present.size else 0.0


def resolved_rows(matrix: Array, x: Array, residual: Array, error: float) -> Array:
    """Independent rows that span J's rows, as far as its relative `error` lets one tell."""
    rows = _row_space(matrix, error)
    if len(rows) < min(len(matrix), int(np.count_nonzero(matrix.any(axis=0)))):
        levelled = _row_space(*level_rows(matrix, x, residual, error))
        return levelled if len(levelled) > len(rows) else rows
    return rows


def _row_space(matrix: Array, least: float) -> Array:
    norms = row_norms(matrix.T)
    _, values, right = singular_triplets(matrix / positive(norms))
    return right[values > max(least, 2 * EPS * np.sqrt(max(matrix.shape)) * values[0])] * norms


def orthonormal_columns(matrix: Array) -> Array:
    """A basis of the columns. Sorting the rows keeps the small ones accurate (Cox and Higham)."""
    order = np.argsort(-abs(matrix).max(axis=1))
    basis = np.empty(matrix.shape)
    basis[order] = qr(matrix[order], mode="economic", pivoting=True, check_finite=False)[0]
    return basis


def graded_triplets(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD of a tall matrix, accurate however its rows and columns are scaled.

    Where that takes more than the usual driver, it is Drmač and Veselić's Jacobi method (2008).
    """
    left, values, right = singular_triplets(matrix)
    if values[-1] > GRADED * values[0]:
        return left, values, right
    found, u, v, work, _, failed = lapack.dgejsv(matrix, joba=2, jobu=0, jobv=0, jobr=0, jobp=0)
    return (left, values, right) if failed else (u, found * (work[0] / work[1]), v.T)
