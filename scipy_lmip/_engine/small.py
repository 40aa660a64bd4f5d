"""The back end for a few unknowns, a dense Jacobian, bounds and a few dense rows.

J is reduced to a triangle: by Cholesky where that keeps six digits, and otherwise by QR.
"""

from typing import Any

import cython
import numpy as np
from cython import Py_ssize_t as Int
from cython import bint, declare, double
from scipy.sparse import issparse

from .._linalg.dense import DenseJacobian
from .._linalg.jacobian import find_parts

if cython.compiled:
    from cython.cimports.libc.math import exp, log
else:
    from numpy import exp, log, sqrt

    from .active_set import ROW_ROUNDING, ActiveSet, Rows, active_set
    from .backend import (
        Backend,
        Box,
        FreeStep,
        Jacobian,
        Model,
        Part,
        Prediction,
        Spectrum,
        Step,
        Steps,
        free_step,
        step_of,
        step_to,
    )
    from .matrices import (
        QR,
        Mat,
        Triangle,
        as_triangle,
        cholesky,
        duplicate,
        factored,
        gram_of,
        identity,
        inverse_of_lower,
        matrix,
        orthonormal,
        product,
        shaped,
        solve_lower,
        solve_upper,
        stacked,
        transposed,
        triangle_of,
        with_columns_over,
        with_rows_times,
        zeros,
    )
    from .vectors import (
        EPS,
        INF,
        Vec,
        add_magnitudes,
        copy,
        count_nonzero,
        dot,
        empty,
        full,
        has_nonzero,
        has_zero,
        inner,
        largest,
        magnitudes,
        minus,
        ndarray,
        norm,
        over,
        plus,
        scaled,
        stretch,
        times,
        vector,
    )

GRAM_LEAST = declare(double, 1e-5)  # down to this singular value, JᵀJ keeps six digits of a step
RADIUS_FIT = declare(double, 0.02)  # relative error allowed in the length of a step of one radius
RADIUS_ITERATIONS = declare(Int, 30)
# Levelling rows also magnifies the rounding of constants that a light row hides. So a direction
# that shows only then must stand this far above the Jacobian's error.
LEVELLED_MARGIN = declare(double, 1e3)
HEAVIEST_ROW = declare(double, 1e13)  # rows further below the heaviest may be nothing but rounding
PRESSING = declare(double, 1e-8)  # a smaller multiplier, beside the residuals, holds nothing


@cython.final
@cython.no_gc
@cython.cclass
class SmallJacobian(Jacobian):
    """A column whose norm is zero counts as zero, whatever `entries` holds."""

    entries: Mat
    products: Mat  # JᵀJ
    error: float  # relative
    size: Int  # of the columns that are not zero
    root: Mat | None  # the Cholesky factor, with ones for the zero columns
    inverse: Mat | None  # its inverse, transposed, once it has been needed
    least: float  # a lower bound on the singular values of the unit columns, likewise
    qr: QR | None  # of the unit columns, likewise
    last: Vec | None  # the last residual, and its gradient
    gradient: Vec
    reduced: Vec | None  # R⁻ᵀ times that, once it has been needed

    @cython.ccall
    def dot(self, d: Vec) -> Vec:
        return self.entries.dot(self._on_columns(d))

    @cython.ccall
    def tdot(self, r: Vec) -> Vec:
        if r is not self.last:
            self.last, self.gradient = r, self._on_columns(self.entries.tdot(r))
            self.reduced = None
        return self.gradient

    @cython.cfunc
    def reduced_by_gram(self, r: Vec) -> Vec:
        gradient = self.tdot(r)
        if self.reduced is None:
            self.reduced = solve_lower(self.root, gradient)
        return self.reduced

    @cython.ccall
    def normal_dot(self, d: Vec) -> Vec:
        return self.products.dot(d)

    @cython.ccall
    def row_scales(self, sizes: Vec) -> Vec:
        return self.entries.row_scales(self._on_columns(sizes))

    @cython.ccall
    def gram(self) -> Mat:
        return self.products

    @cython.cfunc
    def release(self, residual: Vec) -> bint:
        if self.qr is not None:
            return False
        self.tdot(residual)
        self.entries = zeros(0, self.norms.n)
        return True

    @cython.cfunc
    def _on_columns(self, v: Vec) -> Vec:
        if self.size == v.n:
            return v
        v = copy(v)
        for j in range(v.n):
            if not self.norms.p[j]:
                v.p[j] = 0.0
        return v

    @cython.cfunc
    def least_by_gram(self) -> float:
        """The trace of the inverse is at least its largest eigenvalue."""
        if self.inverse is None and self.root is not None:
            inverse, trace, n = inverse_of_lower(self.root), 0.0, self.norms.n
            for j in range(n):
                trace += self.products.get(j, j) * inner(inverse.column(j), inverse.column(j), n)
            self.inverse, self.least = inverse, 1 / sqrt(trace) if trace > 0 else 1.0
        return self.least

    @cython.cfunc
    def is_regular(self) -> bint:
        """Whether the Cholesky factor serves for the columns that are not zero."""
        return self.least_by_gram() > max(GRAM_LEAST, self.error)

    @cython.cfunc
    def factors(self) -> QR:
        if self.qr is None:
            self.qr = factored(with_columns_over(self.entries, self.norms))
        return self.qr

    @cython.cfunc
    def least_singular_value(self) -> float:
        if self.is_regular():
            return self.least
        if self.factors().rank(self.resolution()) < self.size:
            return 0.0
        return 1 / norm(inverse_of_lower(self.factors().triangle(self.size)).entries)

    @cython.cfunc
    def resolution(self) -> float:
        """With unit columns, a smaller singular value may be nothing but error."""
        return max(self.error, 4 * EPS * sqrt(max(self.m, self.norms.n)))

    @cython.cfunc
    def resolved_rows(self, x: Vec, residual: Vec) -> Mat:
        """Independent rows that span those of J, as far as its error lets one tell."""
        rows = self.factors().rows(self.factors().rank(self.resolution()), self.norms)
        if rows.m < min(self.m, self.size):
            least = empty(1)
            levelled = level_rows(self.entries, x, residual, self.error, least)
            norms = self._on_columns(levelled.norms())
            qr = factored(with_columns_over(levelled, norms))
            rank = qr.rank(max(least.p[0], self.resolution()))
            if rank > rows.m:
                return qr.rows(rank, norms)
        return rows

    @cython.ccall
    def free_step(self, residual: Vec) -> FreeStep | None:
        if self.root is None or self.size < self.norms.n:
            return None
        reduced = self.reduced_by_gram(residual)
        back = solve_upper(self.root, reduced)
        return free_step(back, 0.5 * dot(reduced, reduced), self.least_by_gram())

    @cython.ccall
    def parts(self) -> list:
        n = self.norms.n
        for j in range(n):  # a column that meets all others ties them together
            if count_nonzero(self.products.column(j), n) == self.size:
                return []
        return as_parts(find_parts(DenseJacobian(self.entries.array())))

    @cython.ccall
    def with_columns(self, kept: Vec) -> Jacobian:
        products = duplicate(self.products)
        for j in range(kept.n):
            for i in range(0 if kept.p[j] else kept.n):
                products.put(i, j, 0.0)
                products.put(j, i, 0.0)
        return small_jacobian(self.entries, products, self.error)

    @cython.ccall
    def with_row(self, row: Vec) -> Jacobian:
        return self.with_rows(shaped(row, 1, row.n))

    @cython.cfunc
    def with_rows(self, rows: Mat) -> "SmallJacobian":
        kept = self._on_columns(full(self.norms.n, 1.0))
        entries = stacked(with_columns_over(self.entries, kept), rows)
        return small_jacobian(entries, gram_of(entries), self.error)


@cython.cfunc
def small_jacobian(entries: Mat, products: Mat, error: float) -> SmallJacobian:
    jacobian: SmallJacobian = SmallJacobian.__new__(SmallJacobian)
    norms = empty(entries.n)
    for j in range(norms.n):
        norms.p[j] = sqrt(products.get(j, j))
    jacobian.m, jacobian.norms, jacobian.size = entries.m, norms, count_nonzero(norms.p, norms.n)
    jacobian.is_dense = jacobian.is_direct = True
    jacobian.entries, jacobian.products, jacobian.error = entries, products, error
    jacobian.root, jacobian.least = cholesky(products), 0.0
    jacobian.inverse, jacobian.qr, jacobian.last = None, None, None
    return jacobian


@cython.ccall
def as_parts(found: list) -> list:
    parts = []
    for rows, variables in found:
        parts.append(Part(vector(rows), vector(variables), np.count_nonzero(variables)))
    return parts


@cython.cfunc
def level_rows(a: Mat, x: Vec, residual: Vec, error: float, least: Vec) -> Mat:
    """J with each row divided by the size of its terms. `least` gets the singular value to believe.

    The error of a row is proportional to its terms, so this undoes weights without raising noise.
    """
    scales = a.row_scales(magnitudes(x))
    add_magnitudes(scales.p, 1.0, residual.p, min(a.m, residual.n))
    if has_zero(x):  # such a variable has no size, so give it a typical effect
        typical, sizes = mean_magnitude(scales.p, a.m) or 1.0, full(a.n, 0.0)
        for j in range(a.n):
            if not x.p[j]:
                sizes.p[j] = typical / (mean_magnitude(a.column(j), a.m) or INF)
        scales = plus(scales, 1.0, a.row_scales(sizes))
    heaviest = lightest = largest(scales) or 1.0
    for i in range(a.m):
        size = max(scales.p[i], heaviest / HEAVIEST_ROW)
        scales.p[i], lightest = 1 / size, min(lightest, size)
    least.p[0] = max(LEVELLED_MARGIN * error, EPS * heaviest / lightest)
    return with_rows_times(a, scales)


@cython.cfunc
def mean_magnitude(p: cython.p_double, n: Int) -> float:
    """The geometric mean of the values that are not zero."""
    total, count = 0.0, count_nonzero(p, n)
    for i in range(n):
        if p[i]:
            total += log(abs(p[i]))
    return exp(total / count) if count else 0.0


@cython.final
@cython.no_gc
@cython.cclass
class SmallModel(Model):
    """In the variables z = D d, the model is ½‖c + M z‖² and a constant.

    Directions that J does not resolve are left out, for a step along them would follow its error.
    """

    small: SmallJacobian
    triangle: Triangle
    reduced: Vec  # c
    last_mu: float  # and its step, in the triangle's coordinates and but for its sign
    last_back: Vec

    @cython.cfunc
    def reduce(self, residual: Vec) -> None:
        jacobian = self.small
        self.residual, self.gradient, self.last_mu = residual, jacobian.tdot(residual), -1.0
        if self.triangle.qr is None and jacobian.root is not None:
            self.reduced = jacobian.reduced_by_gram(residual)
        else:
            self.reduced = self.triangle.reduced(jacobian.factors().rotated(residual))

    @cython.ccall
    def with_residual(self, residual: Vec) -> Model:
        return small_model(self.x, residual, self.small, self.scale, self.triangle)

    @cython.cfunc
    def _back(self, mu: float) -> Vec:
        if mu != self.last_mu:
            self.last_mu, self.last_back = mu, self.triangle.solve(self.reduced, mu)
        return self.last_back

    @cython.ccall
    def minimizer(self, mu: float) -> Vec:
        d = over(self.triangle.spread(self._back(mu)), self.scale)
        stretch(d.p, -1.0, d.p, d.n)
        return d

    @cython.ccall
    def damping_for(self, radius: float, may_factor: bint) -> float:
        # Newton's method on 1 / length, which is concave and nearly linear in mu (Moré 1978)
        mu = 0.0
        self.last_mu = -1.0
        for _ in range(RADIUS_ITERATIONS):
            length = norm(self._back(mu)) / radius
            if not length > 1 + RADIUS_FIT:
                break
            direction = solve_lower(self.triangle.damped, scaled(1 / radius, self._back(mu)))
            if not 0 < dot(direction, direction) < INF:
                return norm(over(self.gradient, self.scale)) / radius
            mu += (length - 1) * length * length / dot(direction, direction)
        return mu

    @cython.ccall
    def rank(self, tolerance: float) -> Int:
        if self.small.least_by_gram() > max(tolerance, GRAM_LEAST):
            return self.small.size
        return min(self.small.factors().rank(tolerance), self.reduced.n)

    @cython.cfunc
    def is_singular(self) -> bint:
        return self.small.size < self.x.n or self.reduced.n < self.x.n

    @cython.cfunc
    def matrix(self) -> Mat:
        """M"""
        upper, basis = self.triangle.upper, self.triangle.basis
        if basis is not None:
            return product(upper, transposed(basis))
        return with_columns_over(upper, self.small._on_columns(full(upper.n, 1.0)))


@cython.cfunc
def small_model(
    x: Vec, residual: Vec, jacobian: SmallJacobian, scale: Vec, triangle: Triangle
) -> SmallModel:
    model: SmallModel = SmallModel.__new__(SmallModel)
    model.x, model.jacobian, model.small, model.scale = x, jacobian, jacobian, scale
    model.residual_scale, model.triangle = jacobian.scaled_norm(x), triangle
    model.reduce(residual)
    return model


@cython.final
@cython.no_gc
@cython.cclass
class SmallSpectrum(Spectrum):
    jacobian: SmallJacobian

    @cython.ccall
    def strong(self, tolerance: float) -> Mat:
        qr = self.jacobian.factors()
        count = qr.rank(max(tolerance, self.jacobian.resolution()))
        if self.least <= tolerance:  # pivots only estimate the singular values
            count = min(count, self.jacobian.size - 1)
        return orthonormal(qr.rows(count, self.columns))


@cython.cfunc
def spectrum_of(jacobian: SmallJacobian) -> SmallSpectrum | None:
    if not jacobian.size:
        return None
    spectrum: SmallSpectrum = SmallSpectrum.__new__(SmallSpectrum)
    spectrum.jacobian, spectrum.least = jacobian, jacobian.least_singular_value()
    spectrum.columns = jacobian._on_columns(full(jacobian.norms.n, 1.0))
    spectrum.scale = empty(jacobian.norms.n)
    for j in range(jacobian.norms.n):
        spectrum.scale.p[j] = jacobian.norms.p[j] or 1.0
    return spectrum


@cython.final
@cython.cclass
class SmallBackend(Backend):
    rows: Rows | None
    last = declare(ActiveSet, visibility="readonly")  # that of the last step, if it needed one
    solves = declare(Int, visibility="readonly")  # by the active-set method

    def __init__(self, bounds: Box | None, outer: Box | None, rows: Rows | None) -> None:
        self.bounds, self.outer, self.rows, self.has_rows = bounds, outer, rows, rows is not None
        self.has_sets = self.is_costly = self.is_matrix = False
        self.last, self.solves = None, 0

    @cython.ccall
    def jacobian(self, given: Any, weights: Vec | None, error: float) -> Jacobian | None:
        entries = as_matrix(given)
        if weights is not None:
            entries = with_rows_times(entries, weights)
        jacobian = small_jacobian(entries, gram_of(entries), error)
        return jacobian if norm(jacobian.norms) < INF else None

    @cython.ccall
    def square(self, root: Mat) -> Jacobian:
        return small_jacobian(root, gram_of(root), EPS)

    @cython.ccall
    def model(self, x: Vec, residual: Vec, jacobian: Jacobian, scale: Vec) -> Model:
        small: SmallJacobian = jacobian  # type: ignore[assignment]
        if small.root is not None and small.is_regular():
            triangle = as_triangle(with_columns_over(small.root, scale), None, None)
        else:
            span, qr = with_columns_over(small.resolved_rows(x, residual), scale), small.factors()
            rows = qr.rows(qr.steps, over(small.norms, scale))
            triangle = triangle_of(rows, None if span.m == x.n else span)
        return small_model(x, residual, small, scale, triangle)

    @cython.ccall
    def fill_scale(self, scale: Vec) -> Vec:
        if not has_zero(scale):
            return scale
        units = full(scale.n, 1.0)
        if self.rows is not None and has_nonzero(scale):
            units = self.rows.balance()
        ratios = over(scale, units)
        filled = scaled(mean_magnitude(ratios.p, ratios.n) or 1.0, units)
        for j in range(scale.n):
            filled.p[j] = scale.p[j] or filled.p[j]
        return filled

    @cython.ccall
    def sizes(self, x: Vec) -> Vec:
        return magnitudes(x)

    @cython.cfunc
    def contains(self, y: Vec) -> bint:
        if self.outer is not None and not self.outer.contains(y):
            return False
        return self.rows is None or self.rows.hold_at(y, magnitudes(y), ROW_ROUNDING)

    @cython.ccall
    def nearest(self, y: Vec, metric: Vec, inside: Vec) -> Vec:
        if self.contains(y) or not norm(y) < INF:
            return y
        if self.rows is None:
            return self.outer.clip(y)
        program = active_set(self.outer, self.rows, inside, metric, None)
        program.solve(identity(y.n), times(minus(inside, y), metric), 0.0, 0.0)
        self.solves += 1
        found = program.point()
        return inside if found is None else found

    @cython.ccall
    def steps(self, jacobian: Jacobian, staying: Vec | None) -> Steps:
        steps: SmallSteps = SmallSteps.__new__(SmallSteps)
        steps.backend, steps.sides, steps.is_cheap, steps.has_rows = self, None, True, self.has_rows
        return steps

    @cython.ccall
    def predict_on_face(self, model: Model, free: Vec | None) -> Prediction:
        face, count = model, model.x.n
        if free is not None:
            face = self.model(
                model.x, model.residual, model.jacobian.with_columns(free), model.scale
            )
            count = count_nonzero(free.p, free.n)
        d = face.minimizer(0.0)
        # The image is taken before x + d is rounded, which would drown the gain of light rows.
        step = step_of(model, plus(model.x, 1.0, d), d, model.jacobian.dot(d), 0.0, True)
        jacobian: SmallJacobian = face.jacobian
        return Prediction(step, free, jacobian.size < count, spectrum_of(jacobian))

    @cython.ccall
    def prediction_of(self, model: Model, step: Step) -> Prediction:
        """J is examined above the rows that hold: a direction that they forbid may be weak."""
        jacobian: SmallJacobian = model.jacobian
        n, program, least = model.x.n, self.last, PRESSING * norm(model.residual)
        if program is None:
            program = active_set(self.outer, self.rows, model.x, model.scale, None)
        free, rows = full(n, 1.0), zeros(program.normals.n, n)
        for i in range(program.sides.n):
            if program.low.p[i] == program.high.p[i] or abs(program.forces.p[i]) > least:
                for j in range(n if i >= n else 0):
                    rows.put(i - n, j, program.normals.get(j, i - n) * model.scale.p[j])
                if i < n:
                    free.p[i] = 0.0
        if has_nonzero(rows.entries):
            jacobian = jacobian.with_rows(rows)
        if has_zero(free):
            jacobian = jacobian.with_columns(free)
        has_zero_column = jacobian.size < count_nonzero(free.p, n)
        return Prediction(
            step, free if has_zero(free) else None, has_zero_column, spectrum_of(jacobian)
        )


@cython.final
@cython.no_gc
@cython.cclass
class SmallSteps(Steps):
    """Each step is exact."""

    backend: SmallBackend
    sides: Vec | None  # at which the last solve ended

    @cython.ccall
    def solve(self, model: Model, mu: float, theta: float, enough: float, slack: float) -> Step:
        backend, y = self.backend, plus(model.x, 1.0, model.minimizer(mu))
        backend.last = None
        if backend.contains(y):
            return step_to(model, y, mu, True)
        small: SmallModel = model  # type: ignore[assignment]
        program = active_set(backend.outer, backend.rows, model.x, model.scale, self.sides)
        resolution = small.small.resolution() if small.is_singular() else 0.0
        converged = program.solve(small.matrix(), small.reduced, mu, resolution)
        backend.last, self.sides = program, program.sides
        backend.solves += 1
        found = program.point()
        if found is None:
            return step_to(model, model.x, mu, False)
        return step_to(model, found, mu, converged)


@cython.cfunc
def as_matrix(given: Any) -> Mat:
    """A Jacobian of any kind, which has few columns."""
    if isinstance(given, Mat):
        return given
    if type(given) is not ndarray:
        given = given.toarray() if issparse(given) else given @ np.eye(given.shape[1])
    return matrix(given)
