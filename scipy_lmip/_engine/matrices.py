"""Small dense matrices, and their factorisations."""

from typing import Any

import cython
import numpy as np
from cython import Py_ssize_t as Int
from cython import declare, double, p_double

if not cython.compiled:
    from numpy import sqrt

    from .vectors import (
        EPS,
        INF,
        Vec,
        add_magnitudes,
        assign,
        at,
        combine,
        copy,
        copy_of,
        dot,
        empty,
        fill,
        full,
        inner,
        multiply,
        padded,
        place_of_largest,
        stretch,
        vector,
    )

BLAS_WORK = declare(double, 1e5)  # multiplications from which NumPy's call costs less than it saves
JACOBI_SIZE = declare(Int, 10)  # and the order up to which rotations beat its eigensolver
SWEEPS = declare(Int, 30)


@cython.final
@cython.no_gc
@cython.freelist(64)
@cython.cclass
class Mat:
    """An m x n matrix, stored by columns."""

    m: Int
    n: Int
    p: p_double
    entries: Vec

    @cython.ccall
    def array(self) -> Any:
        return self.entries.array().reshape(self.n, self.m).T

    @cython.cfunc
    @cython.exceptval(check=False)
    def column(self, j: Int) -> p_double:
        return at(self.p, j * self.m)

    @cython.cfunc
    @cython.exceptval(check=False)
    def get(self, i: Int, j: Int) -> float:
        return self.p[j * self.m + i]

    @cython.cfunc
    @cython.exceptval(check=False)
    def put(self, i: Int, j: Int, value: float) -> cython.void:
        self.p[j * self.m + i] = value

    @cython.cfunc
    def dot(self, d: Vec) -> Vec:
        if d.n != self.n:
            raise ValueError(f"Expected a vector of length {self.n}, got {d.n}.")
        image = full(self.m, 0.0)
        for j in range(self.n):
            if d.p[j]:
                combine(image.p, 1.0, image.p, d.p[j], self.column(j), self.m)
        return image

    @cython.cfunc
    def tdot(self, r: Vec) -> Vec:
        if r.n != self.m:
            raise ValueError(f"Expected a vector of length {self.m}, got {r.n}.")
        image = empty(self.n)
        for j in range(self.n):
            image.p[j] = inner(self.column(j), r.p, self.m)
        return image

    @cython.cfunc
    def row_scales(self, sizes: Vec) -> Vec:
        """|A| sizes"""
        scales = full(self.m, 0.0)
        for j in range(self.n):
            add_magnitudes(scales.p, sizes.p[j], self.column(j), self.m)
        return scales

    @cython.cfunc
    def norms(self) -> Vec:
        """Of the columns."""
        norms = empty(self.n)
        for j in range(self.n):
            norms.p[j] = sqrt(inner(self.column(j), self.column(j), self.m))
        return norms


@cython.cfunc
def shaped(entries: Vec, m: Int, n: Int) -> Mat:
    a: Mat = Mat.__new__(Mat)
    a.m, a.n, a.p, a.entries = m, n, entries.p, entries
    return a


@cython.ccall
def matrix(array: Any) -> Mat:
    m, n = array.shape
    return shaped(vector(array.ravel("F")), m, n)


@cython.cfunc
def zeros(m: Int, n: Int) -> Mat:
    return shaped(full(m * n, 0.0), m, n)


@cython.cfunc
def identity(n: Int) -> Mat:
    a = zeros(n, n)
    for j in range(n):
        a.put(j, j, 1.0)
    return a


@cython.cfunc
def duplicate(a: Mat) -> Mat:
    return shaped(copy(a.entries), a.m, a.n)


@cython.cfunc
def transposed(a: Mat) -> Mat:
    b = zeros(a.n, a.m)
    for j in range(a.n):
        for i in range(a.m):
            b.put(j, i, a.get(i, j))
    return b


@cython.cfunc
def column_of(a: Mat, j: Int) -> Vec:
    return copy_of(a.column(j), a.m)


@cython.cfunc
def with_rows_times(a: Mat, weights: Vec) -> Mat:
    if weights.n != a.m:
        raise ValueError(f"Expected {a.m} weights, got {weights.n}.")
    b = shaped(empty(a.m * a.n), a.m, a.n)
    for j in range(a.n):
        multiply(b.column(j), a.column(j), weights.p, a.m)
    return b


@cython.cfunc
def with_columns_over(a: Mat, units: Vec) -> Mat:
    """A column whose unit is zero becomes zero."""
    b = shaped(empty(a.m * a.n), a.m, a.n)
    for j in range(a.n):
        stretch(b.column(j), 1 / units.p[j] if units.p[j] else 0.0, a.column(j), a.m)
    return b


@cython.cfunc
def stacked(a: Mat, b: Mat) -> Mat:
    c = zeros(a.m + b.m, a.n)
    for j in range(a.n):
        assign(c.column(j), a.column(j), a.m)
        assign(at(c.column(j), a.m), b.column(j), b.m)
    return c


@cython.cfunc
def product(a: Mat, b: Mat) -> Mat:
    c = zeros(a.m, b.n)
    for j in range(b.n):
        for k in range(a.n):
            if b.get(k, j):
                combine(c.column(j), 1.0, c.column(j), b.get(k, j), a.column(k), a.m)
    return c


@cython.cfunc
def gram_of(a: Mat) -> Mat:
    """AᵀA"""
    if not cython.compiled or 1.0 * a.m * a.n * a.n > BLAS_WORK:
        array = a.array()
        return matrix(array.T.dot(array).T)
    gram = shaped(empty(a.n * a.n), a.n, a.n)
    for j in range(a.n):
        for i in range(j + 1):
            value = inner(a.column(i), a.column(j), a.m)
            gram.put(i, j, value)
            gram.put(j, i, value)
    return gram


@cython.cfunc
def cholesky(gram: Mat) -> Mat | None:
    """The upper triangular factor, if there is one. A zero on the diagonal counts as one."""
    r = zeros(gram.n, gram.n)
    for j in range(gram.n):
        own = r.column(j)
        for i in range(j):
            own[i] = (gram.get(i, j) - inner(r.column(i), own, i)) / r.get(i, i)
        rest = (gram.get(j, j) or 1.0) - inner(own, own, j)
        if not 0 < rest < INF:
            return None
        own[j] = sqrt(rest)
    return r


@cython.cfunc
def solve_upper(r: Mat, b: Vec) -> Vec:
    """R⁻¹b"""
    x = padded(b, r.n)
    for j in range(r.n - 1, -1, -1):
        x.p[j] /= r.get(j, j)
        combine(x.p, 1.0, x.p, -x.p[j], r.column(j), j)
    return x


@cython.cfunc
def solve_lower(r: Mat, b: Vec) -> Vec:
    """R⁻ᵀb"""
    x = padded(b, r.n)
    for j in range(r.n):
        x.p[j] = (x.p[j] - inner(r.column(j), x.p, j)) / r.get(j, j)
    return x


@cython.cfunc
def inverse_of_lower(r: Mat) -> Mat:
    """R⁻ᵀ. The products of its columns are the entries of (RᵀR)⁻¹."""
    n = r.n
    inverse = zeros(n, n)
    for j in range(n):
        own = inverse.column(j)
        own[j] = 1 / r.get(j, j)
        for i in range(j + 1, n):
            own[i] = -inner(at(r.column(i), j), at(own, j), i - j) / r.get(i, i)
    return inverse


@cython.final
@cython.no_gc
@cython.cclass
class QR:
    """A P = Q R by reflections, with pivoting on the columns and on the rows.

    The second keeps light rows accurate beside heavy ones (Powell and Reid 1969). It stops after
    `steps` columns, where the others are zero.
    """

    work: Mat  # the reflections, and above them R without its diagonal
    diagonal: Vec
    order: Vec  # the column of A at each place
    swaps: Vec  # the row that each step brought up
    steps: Int

    @cython.cfunc
    def factor(self, work: Mat) -> None:
        m, n = work.m, work.n
        self.work, self.steps = work, 0
        self.diagonal, self.order, self.swaps = full(n, 0.0), empty(n), empty(n)
        for j in range(n):
            self.order.p[j] = j
        for k in range(min(m, n)):
            size = self._pivot(k)
            if not size > 0:
                return
            v = at(work.column(k), k)
            size = -size if v[0] < 0 else size
            v[0] += size
            self.diagonal.p[k], self.steps = -size, k + 1
            for j in range(k + 1, n):
                self._reflect(k, work.column(j))

    @cython.cfunc
    def _pivot(self, k: Int) -> float:
        """Bring the longest column and its largest row to place k. Returns that length."""
        work, best, most = self.work, k, 0.0
        for j in range(k, work.n):
            rest = at(work.column(j), k)
            square = inner(rest, rest, work.m - k)
            if square > most:
                best, most = j, square
        if best != k:
            spare = column_of(work, k)
            assign(work.column(k), work.column(best), work.m)
            assign(work.column(best), spare.p, work.m)
            swap(self.order.p, k, best)
        row = k + place_of_largest(at(work.column(k), k), work.m - k)
        self.swaps.p[k] = row
        for j in range(k, work.n):
            swap(work.column(j), k, row)
        return sqrt(most)

    @cython.cfunc
    def _reflect(self, k: Int, b: p_double) -> None:
        v, rest, count = at(self.work.column(k), k), at(b, k), self.work.m - k
        combine(rest, 1.0, rest, inner(v, rest, count) / v[0] / self.diagonal.p[k], v, count)

    @cython.cfunc
    def place(self, k: Int) -> Int:
        return cython.cast(Int, self.order.p[k])

    @cython.cfunc
    def rank(self, tolerance: float) -> Int:
        rank: Int = 0
        while rank < self.steps and abs(self.diagonal.p[rank]) > tolerance:
            rank += 1
        return rank

    @cython.cfunc
    def rotated(self, b: Vec) -> Vec:
        """The first `steps` entries of Qᵀb."""
        c = padded(b, self.work.m)
        for k in range(self.steps):
            swap(c.p, k, cython.cast(Int, self.swaps.p[k]))
            self._reflect(k, c.p)
        return padded(c, self.steps)

    @cython.cfunc
    def basis(self, first: Int, end: Int) -> Mat:
        """These columns of Q."""
        q = zeros(self.work.m, end - first)
        for j in range(q.n):
            own = q.column(j)
            own[first + j] = 1.0
            for k in range(self.steps - 1, -1, -1):
                self._reflect(k, own)
                swap(own, k, cython.cast(Int, self.swaps.p[k]))
        return q

    @cython.cfunc
    def triangle(self, size: Int) -> Mat:
        """The leading block of R."""
        r = zeros(size, size)
        for j in range(size):
            assign(r.column(j), self.work.column(j), j)
            r.put(j, j, self.diagonal.p[j])
        return r

    @cython.cfunc
    def rows(self, count: Int, units: Vec) -> Mat:
        """The first rows of R Pᵀ, with each column times its unit."""
        r = zeros(count, self.work.n)
        for k in range(r.n):
            j = self.place(k)
            stretch(r.column(j), units.p[j], self.work.column(k), min(k, count))
            if k < count:
                r.put(k, j, units.p[j] * self.diagonal.p[k])
        return r


@cython.cfunc
@cython.exceptval(check=False)
def swap(p: p_double, i: Int, j: Int) -> cython.void:
    p[i], p[j] = p[j], p[i]


@cython.cfunc
def factored(work: Mat) -> QR:
    """It overwrites the matrix."""
    qr: QR = QR.__new__(QR)
    qr.factor(work)
    return qr


@cython.cfunc
def orthonormal(rows: Mat) -> Mat:
    """Columns that span some independent rows."""
    qr = factored(transposed(rows))
    return qr.basis(0, qr.steps)


@cython.cfunc
def diagonalize(a: Mat, values: Vec) -> Mat:
    """The eigenvectors of a symmetric matrix, which is overwritten. Fills in the eigenvalues."""
    n = a.n
    if not cython.compiled or n > JACOBI_SIZE:
        sorted_values, axes = np.linalg.eigh(a.array())
        found = vector(sorted_values)
        assign(values.p, found.p, n)
        return matrix(axes)
    vectors, negligible = identity(n), EPS * EPS * dot(a.entries, a.entries)
    for _ in range(SWEEPS):
        turns = 0
        for j in range(n):
            for i in range(j):
                if a.get(i, j) * a.get(i, j) > negligible:
                    turns += 1
                    rotate(a, vectors, i, j)
        if not turns:
            break
    for j in range(n):
        values.p[j] = a.get(j, j)
    return vectors


@cython.cfunc
def rotate(a: Mat, vectors: Mat, i: Int, j: Int) -> None:
    """Jacobi's rotation, which clears one entry."""
    ratio = (a.get(j, j) - a.get(i, i)) / (2 * a.get(i, j))
    tangent = (1.0 if ratio >= 0 else -1.0) / (abs(ratio) + sqrt(1 + ratio * ratio))
    c = 1 / sqrt(1 + tangent * tangent)
    turn(a.column(i), a.column(j), 1, c, c * tangent, a.n)
    turn(at(a.p, i), at(a.p, j), a.n, c, c * tangent, a.n)
    turn(vectors.column(i), vectors.column(j), 1, c, c * tangent, a.n)


@cython.cfunc
@cython.exceptval(check=False)
def turn(u: p_double, v: p_double, stride: Int, c: float, s: float, n: Int) -> cython.void:
    """u, v = c u - s v, s u + c v"""
    if cython.compiled:
        for k in range(n):
            i = k * stride
            u[i], v[i] = c * u[i] - s * v[i], s * u[i] + c * v[i]
    else:
        own = slice(0, n * stride, stride)
        u[own], v[own] = c * u[own] - s * v[own], s * u[own] + c * v[own]


@cython.final
@cython.no_gc
@cython.freelist(16)
@cython.cclass
class Triangle:
    """Minimises ‖b + A z‖² + mu ‖z‖² for any b and mu, given A `basis` = Q T."""

    upper: Mat  # T
    basis: Mat | None  # orthonormal columns that span the z allowed; None for all
    qr: QR | None  # None if A is T itself
    damped: Mat  # the triangle of the last solve

    @cython.cfunc
    def reduced(self, b: Vec) -> Vec:
        return b if self.qr is None else self.qr.rotated(b)

    @cython.cfunc
    def spread(self, w: Vec) -> Vec:
        return w if self.basis is None else self.basis.dot(w)

    @cython.cfunc
    def solve(self, c: Vec, mu: float) -> Vec:
        """The coordinates of -z, where c is the `reduced` b."""
        if not mu:
            self.damped = self.upper
            return solve_upper(self.upper, c)
        # Rotate each row of the damping into the triangle (Moré 1978).
        n, t, c = c.n, duplicate(self.upper), copy(c)
        row = empty(n)
        for j in range(n):
            fill(row.p, 0.0, n)
            row.p[j], rest = sqrt(mu), 0.0
            for k in range(j, n):
                if row.p[k]:
                    size = sqrt(t.get(k, k) * t.get(k, k) + row.p[k] * row.p[k])
                    cosine, sine = t.get(k, k) / size, row.p[k] / size
                    for i in range(k, n):
                        own = t.get(k, i)
                        t.put(k, i, cosine * own + sine * row.p[i])
                        row.p[i] = cosine * row.p[i] - sine * own
                    c.p[k], rest = cosine * c.p[k] + sine * rest, cosine * rest - sine * c.p[k]
        self.damped = t
        return solve_upper(t, c)


@cython.cfunc
def as_triangle(upper: Mat, basis: Mat | None, qr: QR | None) -> Triangle:
    triangle: Triangle = Triangle.__new__(Triangle)
    triangle.upper, triangle.basis, triangle.qr = upper, basis, qr
    return triangle


@cython.cfunc
def triangle_of(a: Mat, span: Mat | None) -> Triangle:
    """For the z that the rows `span` span, or for all. A must be regular on those."""
    basis = identity(a.n) if span is None else orthonormal(span)
    qr = factored(duplicate(a) if span is None else product(a, basis))
    size = qr.rank(1e-150)  # a smaller pivot cannot be squared
    qr.steps, ordered = size, zeros(a.n, size)
    for k in range(size):
        assign(ordered.column(k), basis.column(qr.place(k)), a.n)
    return as_triangle(qr.triangle(size), ordered, qr)
