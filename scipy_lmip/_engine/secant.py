"""The estimate S of Σ Fᵢ ∇²Fᵢ, the term of the Hessian that Gauss-Newton leaves out.

It matters only where residuals stay large. Each step shows S along itself, and a symmetric rank-one
update takes that in (Nocedal and Wright, sections 6.2 and 10.3). Unlike other updates it can learn
the negative curvature that S mostly has. Steps use JᵀJ + S in full if J is small and dense, and
otherwise in the span of the last moves.
"""

from typing import Any

import cython
from cython import Py_ssize_t as Int
from cython import bint, declare, double

if not cython.compiled:
    from numpy import sqrt

    from .backend import Backend, Model, Step, step_of
    from .matrices import (
        Mat,
        cholesky,
        diagonalize,
        duplicate,
        inverse_of_lower,
        transposed,
        with_columns_over,
        with_rows_times,
        zeros,
    )
    from .vectors import (
        INF,
        TINY,
        Vec,
        combine,
        dot,
        empty,
        entry,
        full,
        minus,
        norm,
        over,
        plus,
        times,
    )

SECANT_SIZE = declare(Int, 200)  # unknowns up to which S is kept as a matrix
MEMORY = declare(Int, 8)  # otherwise it is the sum of so many updates
# A step that gains less than this fraction of the cost shows large residuals (Fletcher and Xu
# 1987).
LARGE_RESIDUAL = declare(double, 0.2)
MISPREDICTED = declare(double, 0.1)  # fraction of JᵀJ's curvature from which S is worth estimating
CREDIT = declare(Int, 3)  # steps that S may predict worse than Gauss-Newton, if it had done better
SKEW = declare(double, 1e-3)  # an update at a smaller cosine than this with its step would be huge
# Eigenvalues of a scaled Hessian below this fraction of the largest are rounding.
LEAST_EIGENVALUE = declare(double, 1e-13)
LEAST_AMONG_MOVES = declare(double, 1e-8)  # the same among moves, which may be nearly parallel


@cython.final
@cython.no_gc
@cython.cclass
class Root:
    """With H = RᵀR, gᵀd + ½ dᵀH d is ½‖R d + R⁻ᵀg‖² less a constant."""

    matrix: Mat  # R
    inverse: Mat  # R⁻ᵀ


@cython.cfunc
def root_of(hessian: Mat, scale: Vec, least: float) -> Root | None:
    """None if H is not finite, or nowhere positive.

    The eigenvalues of D⁻¹ H D⁻¹ count by their magnitudes, and by at least the fraction `least`.
    """
    n, inverse_scale = hessian.n, over(full(hessian.n, 1.0), scale)
    unit = with_rows_times(with_columns_over(hessian, scale), inverse_scale)
    size = norm(unit.entries)
    if not size < INF:
        return None
    factor = cholesky(unit)
    inverse = unit if factor is None else inverse_of_lower(factor)
    if factor is None or not least * size * dot(inverse.entries, inverse.entries) < 1:
        values, most = empty(n), 0.0
        axes = transposed(diagonalize(unit, values))
        for j in range(n):
            most = max(most, values.p[j])
        if not least * most > 0:
            return None
        for j in range(n):
            values.p[j] = sqrt(max(abs(values.p[j]), least * most))
        factor = with_rows_times(axes, values)
        inverse = with_rows_times(axes, over(full(n, 1.0), values))
    root: Root = Root.__new__(Root)
    root.matrix = with_columns_over(factor, inverse_scale)
    root.inverse = with_columns_over(inverse, scale)
    return root


@cython.final
@cython.no_gc
@cython.cclass
class Newton:
    """A `model` with the Hessian JᵀJ + S, beside the `plain` one at the same point."""

    model: Model
    plain: Model
    root: Root

    @cython.cfunc
    def off_by(self, error: Vec) -> Model:
        """The model, if the plain one's residual is off by `error`."""
        shift = self.root.inverse.dot(self.plain.jacobian.tdot(error))
        return self.model.with_residual(plus(self.model.residual, 1.0, shift))

    @cython.cfunc
    def translated(self, own: Step) -> Step:
        """An estimated Hessian cannot vouch for convergence, so the step counts as damped."""
        image = self.plain.jacobian.dot(own.d)
        step = step_of(self.plain, own.x, own.d, image, own.mu or TINY, own.converged)
        step.predicted = own.predicted
        return step


@cython.final
@cython.no_gc
@cython.cclass
class Secant:
    """S is zero, and `is_known` is false, until a step has shown that it matters."""

    matrix: Mat | None
    is_given: bint
    is_known: bint
    credit: Int
    moves: list
    updates: list  # vectors u and divisors c, for terms u uᵀ / c

    def __init__(self, first: Any) -> None:
        """A `first` matrix is believed from the start, and is never forgotten."""
        self.matrix, self.is_given, self.is_known = first, first is not None, first is not None
        self.credit, self.moves, self.updates = self.is_given, [], []

    @cython.ccall
    def is_useful(self) -> bint:
        """Whether S has lately told more than it has misled."""
        return self.credit > 0

    @cython.cfunc
    def is_in_full(self, plain: Model) -> bint:
        """Whether the Hessian is small enough to be written out."""
        return self.is_given or (plain.jacobian.is_dense and plain.x.n <= SECANT_SIZE)

    @cython.ccall
    def dot(self, v: Vec) -> Vec:
        if self.matrix is not None:
            return self.matrix.dot(v)
        image = full(v.n, 0.0)
        for u, size in self.updates:
            image = plus(image, dot(u, v) / size, u)
        return image

    @cython.ccall
    def learn(self, old: Model, new: Model, gained: float, is_weighted: bint) -> None:
        """From an accepted step that has gained this fraction of the cost.

        If a loss has weighted the two Jacobians differently, only the gradients can be compared.
        """
        if gained > LARGE_RESIDUAL and not self.is_given:
            if self.is_known:
                self.matrix, self.is_known, self.credit = None, False, 0
                self.moves, self.updates = [], []
            return
        d = minus(new.x, old.x)
        if is_weighted:
            image = minus(minus(new.gradient, old.gradient), new.jacobian.normal_dot(d))
        else:
            image = minus(new.gradient, old.jacobian.tdot(new.residual))
        if not self.is_known:
            self.is_known = abs(dot(image, d)) > MISPREDICTED * dot(d, old.jacobian.normal_dot(d))
            self.matrix = zeros(d.n, d.n) if self.is_known and d.n <= SECANT_SIZE else None
        if self.is_known:
            self.moves = [*self.moves[1 - MEMORY :], d]
            self._update(d, image, old)
        if self.is_given and gained < LARGE_RESIDUAL:
            self.credit = max(self.credit, 1)

    @cython.cfunc
    def _update(self, d: Vec, image: Vec, old: Model) -> None:
        miss = minus(image, self.dot(d))
        is_better = abs(dot(miss, d)) < abs(dot(image, d))
        self.credit = min(self.credit + 1, CREDIT) if is_better else max(self.credit - 1, 0)
        if self.matrix is None and not is_better:
            self.updates, miss = [], image  # without the older ones they are worse than no estimate
        size = dot(miss, d)
        if not abs(size) > SKEW * norm(over(miss, old.scale)) * old.length(d):
            return
        if self.matrix is None:
            self.updates = [*self.updates[1 - MEMORY :], (miss, size)]
            return
        s = self.matrix = duplicate(self.matrix)
        for j in range(d.n):
            combine(s.column(j), 1.0, s.column(j), miss.p[j] / size, miss.p, d.n)

    @cython.cfunc
    def newton(self, plain: Model, backend: Backend) -> Newton | None:
        """The full model, where S is a matrix that helps."""
        if self.matrix is None or not (self.is_useful() and self.is_in_full(plain)):
            return None
        hessian, scale = duplicate(plain.jacobian.gram()), empty(plain.x.n)
        combine(hessian.p, 1.0, hessian.p, 1.0, self.matrix.p, hessian.entries.n)
        for j in range(scale.n):
            scale.p[j] = max(entry(plain.scale, j), sqrt(abs(self.matrix.get(j, j))))
        root = root_of(hessian, scale, LEAST_EIGENVALUE)
        if root is None:
            return None
        residual = root.inverse.dot(plain.gradient)
        if not (self.is_given or norm(residual) < 2 * norm(plain.residual)):
            return None  # it promises several times the cost
        newton: Newton = Newton.__new__(Newton)
        newton.model = backend.model(plain.x, residual, backend.square(root.matrix), plain.scale)
        newton.plain, newton.root = plain, root
        return newton

    @cython.cfunc
    def among_moves(self, model: Model, step: Step) -> Vec | None:
        """The minimiser in the span of a step and the last moves. It needs no further solve."""
        moving, moves, images = empty(step.d.n), [step.d], [step.image]
        for j in range(moving.n):  # what a bound holds must stay
            moving.p[j] = step.d.p[j] != 0
        for move in self.moves:
            moves.append(times(move, moving))
            images.append(model.jacobian.dot(moves[len(moves) - 1]))
        count: Int = len(moves)
        hessian, scale, gradient = zeros(count, count), empty(count), empty(count)
        for j in range(count):
            damping = times(times(moves[j], model.scale), model.scale)
            bend = plus(self.dot(moves[j]), step.mu, damping)
            scale.p[j] = sqrt(dot(images[j], images[j]) + step.mu * dot(moves[j], damping))
            gradient.p[j] = dot(moves[j], model.gradient)
            for i in range(j + 1):
                hessian.put(i, j, dot(images[i], images[j]) + dot(moves[i], bend))
                hessian.put(j, i, hessian.get(i, j))
        root = root_of(hessian, scale, LEAST_AMONG_MOVES)
        if root is None:
            return None
        fractions, d = root.inverse.tdot(root.inverse.dot(gradient)), full(moving.n, 0.0)
        for j in range(count):
            d = plus(d, -fractions.p[j], moves[j])
        return d
