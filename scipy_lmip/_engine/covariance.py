"""(JᵀJ)⁻¹ of a small dense fit, on the directions that its equalities leave free."""

from typing import Any

import cython
from cython import Py_ssize_t as Int
from cython import declare, double

if not cython.compiled:
    from numpy import sqrt

    from .active_set import row_lengths
    from .matrices import (
        Mat,
        factored,
        gram_of,
        identity,
        inverse_of_lower,
        product,
        transposed,
        triangle_of,
        with_columns_over,
        with_rows_times,
        zeros,
    )
    from .objective import Objective
    from .run import End
    from .small import SmallBackend, SmallJacobian, as_matrix, level_rows
    from .vectors import EPS, Vec, copy, empty, full, has_nonzero, has_zero, scaled, times

WELL_CONDITIONED = declare(double, 1e-3)  # down to this singular value, JᵀJ leaves ten digits
DEPENDENT = declare(double, 1e-10)  # equalities that are this nearly dependent count once
# A singular value within this factor of J's error counts as zero
UNRESOLVED = declare(double, 10.0)
INVOLVED = declare(double, 1e-4)  # part of an undetermined direction that leaves a variable unknown


@cython.final
@cython.no_gc
@cython.cclass
class Inverse:
    """It is RᵀR with the `root` R. `unknown` masks the variables that the data do not determine."""

    root: Mat
    matrix: Mat
    unknown = declare(Vec, visibility="readonly")
    rank = declare(Int, visibility="readonly")

    @property
    def is_determined(self) -> bool:
        return not has_nonzero(self.unknown)

    def times(self, variance: float) -> Any:
        """The covariance, as an array."""
        return scaled(variance, self.matrix.entries).array().reshape(self.matrix.n, -1)


@cython.ccall
def inverse_at(objective: Objective, end: End, weights: Vec | None) -> Inverse:
    """At the end of a fit on the small back end. J has the row `weights`, and none of a loss."""
    backend: SmallBackend = objective.backend
    x, jacobian = end.point.x, end.linear.jacobian
    if weights is not None or end.linear.weights is not None:
        weighted = backend.jacobian(end.linear.given, weights, objective.jacobians.error())
        jacobian = jacobian if weighted is None else weighted
    return inverse_on_face(jacobian, equality_normals(backend, x.n), x, end.point.residual)


@cython.cfunc
def leverages_at(end: End, inverse: Inverse) -> Vec:
    """The diagonal of J (JᵀJ)⁻¹ Jᵀ."""
    lengths = row_lengths(product(as_matrix(end.linear.given), transposed(inverse.root)))
    return times(lengths, lengths)


@cython.cfunc
def equality_normals(backend: SmallBackend, n: Int) -> Mat:
    """The gradients of the bounds and rows whose limits are equal, as rows."""
    box, rows, equal = backend.outer, backend.rows, []
    for j in range(0 if box is None else n):
        if box.lb.p[j] == box.ub.p[j]:
            equal.append(j)
    if rows is not None:
        for i in range(rows.lower.n):
            if rows.lower.p[i] == rows.upper.p[i]:
                equal.append(n + i)
    normals = zeros(len(equal), n)
    for k in range(normals.m):
        place: Int = equal[k]
        for j in range(n):
            if place < n:
                normals.put(k, j, j == place)
            elif rows is not None:
                normals.put(k, j, rows.matrix.get(place - n, j))
    return normals


@cython.cfunc
def inverse_on_face(jacobian: SmallJacobian, normals: Mat, x: Vec, residual: Vec) -> Inverse:
    """On the null space of the `normals`. By x and F, heavy rows are told from large errors."""
    inverse: Inverse = Inverse.__new__(Inverse)
    n, entries, error = x.n, jacobian.entries, jacobian.error
    inverse.unknown = full(n, 0.0)
    is_regular = jacobian.least_by_gram() > max(WELL_CONDITIONED, UNRESOLVED * error)
    if is_regular and jacobian.inverse is not None and jacobian.size == n and not normals.m:
        inverse.root = jacobian.inverse
        inverse.matrix, inverse.rank = gram_of(inverse.root), n
        return inverse
    face = resolve(entries, normals, max(UNRESOLVED * error, EPS * max(entries.m, n)))
    if face.span.m < face.basis.n:
        least = empty(1)
        levelled = level_rows(entries, x, residual, error, least)
        again = resolve(levelled, normals, least.p[0])
        face = again if again.span.m > face.span.m else face
    unit = product(with_columns_over(entries, face.scale), face.basis)
    triangle = triangle_of(unit, face.span)
    seen = transposed(product(face.basis, triangle.basis))
    root = with_columns_over(product(inverse_of_lower(triangle.upper), seen), face.scale)
    inverse.root, inverse.matrix, inverse.rank = root, gram_of(root), root.m
    free, known = row_lengths(face.basis), seen.norms()
    for j in range(n):
        inverse.unknown.p[j] = known.p[j] < sqrt(1 - INVOLVED * INVOLVED) * free.p[j]
    return inverse


@cython.final
@cython.no_gc
@cython.cclass
class Face:
    scale: Vec
    basis: Mat  # orthonormal columns that span the free directions, in the variables scale * x
    span: Mat  # rows that span those of them which the data determine, in that basis


@cython.cfunc
def resolve(entries: Mat, normals: Mat, least: float) -> Face:
    face: Face = Face.__new__(Face)
    n, norms = entries.n, entries.norms()
    face.scale, face.basis = copy(norms), identity(n)
    if has_zero(norms):  # a parameter whose column is zero takes the rows' units
        lengths = row_lengths(with_columns_over(normals, norms))
        for i in range(lengths.n):
            lengths.p[i] = 1 / (lengths.p[i] or 1.0)
        units = with_rows_times(normals, lengths).norms()
        for j in range(n):
            face.scale.p[j] = norms.p[j] or units.p[j] or 1.0
    if normals.m:
        columns = transposed(with_columns_over(normals, face.scale))
        qr = factored(with_columns_over(columns, columns.norms()))
        qr.steps = qr.rank(DEPENDENT)
        face.basis = qr.basis(qr.steps, n)
        lengths = row_lengths(face.basis)
        for j in range(n):  # what rounding leaves of a variable that is fixed
            lengths.p[j] = lengths.p[j] > 100 * EPS
        face.basis = with_rows_times(face.basis, lengths)
    qr = factored(product(with_columns_over(entries, face.scale), face.basis))
    face.span = qr.rows(qr.rank(least), full(face.basis.n, 1.0))
    return face
