"""The one interface between the engine and the subproblem: a damped linear model over the set C.

`small.py` implements it for a few unknowns under bounds and rows, and `general.py` for all else.
A scale is a vector that may hold one number for all variables. A mask holds zeros and ones.
"""

from typing import Any

import cython
from cython import Py_ssize_t as Int
from cython import bint, declare, double

if not cython.compiled:
    from numpy import sqrt

    from .matrices import Mat
    from .vectors import Vec, dot, has_zero, larger, largest, minus, plus, smaller, weighted_norm

# With unit columns, directions whose singular value is below this are too weak to be trusted to
# the model: the curvature that Gauss-Newton leaves out can outweigh them.
WEAK = declare(double, 1e-5)
FEW = declare(Int, 40)  # up to so many unknowns are a model's parameters, whose magnitudes matter
MANY = declare(Int, 400)  # from here on, factorisations cost more than calls of `fun`


@cython.final
@cython.no_gc
@cython.cclass
class Part:
    """Some residuals, and the variables that only they depend on, as masks."""

    rows: Vec
    variables: Vec
    size: Int

    def __init__(self, rows: Vec, variables: Vec, size: Int) -> None:
        self.rows, self.variables, self.size = rows, variables, size


@cython.final
@cython.no_gc
@cython.freelist(8)
@cython.cclass
class FreeStep:
    """The undamped step without any constraint, but for its sign. No set allows more gain."""

    back: Vec
    gain: float
    least: float  # a lower bound on J's singular values, with unit columns


@cython.ccall
def free_step(back: Vec, gain: float, least: float) -> FreeStep:
    step: FreeStep = FreeStep.__new__(FreeStep)
    step.back, step.gain, step.least = back, gain, least
    return step


@cython.no_gc
@cython.cclass
class Jacobian:
    """J with the loss's weights in it, and with its solver."""

    m = declare(Int, visibility="public")
    norms = declare(Vec, visibility="public")  # of the columns
    is_dense = declare(bint, visibility="public")
    is_direct = declare(bint, visibility="public")  # False if its solves are iterative

    @cython.ccall
    def dot(self, d: Vec) -> Vec:
        raise NotImplementedError

    @cython.ccall
    def tdot(self, r: Vec) -> Vec:
        raise NotImplementedError

    @cython.ccall
    def normal_dot(self, d: Vec) -> Vec:
        return self.tdot(self.dot(d))

    @cython.ccall
    def scaled_norm(self, x: Vec) -> float:
        """The size of the terms of J x."""
        return weighted_norm(x, self.norms)

    @cython.ccall
    def largest_norm(self) -> float:
        return largest(self.norms)

    @cython.ccall
    def is_full(self) -> bint:
        """Whether no column is zero."""
        return not has_zero(self.norms)

    @cython.ccall
    def row_scales(self, sizes: Vec) -> Vec:
        """The size of the terms in each row of J x, given the size of each variable."""
        raise NotImplementedError

    @cython.ccall
    def gram(self) -> Mat:
        """JᵀJ. Callers make sure that it is small."""
        raise NotImplementedError

    @cython.ccall
    def free_step(self, residual: Vec) -> FreeStep | None:
        """None unless one small Cholesky factorisation gives it."""
        raise NotImplementedError

    @cython.ccall
    def locality(self) -> Vec | None:
        """The factors that make each column's norm its mean over the rows that it touches."""
        return None

    @cython.ccall
    def parts(self) -> list:
        """Groups of variables that share no residual with the others, or none if J is one whole."""
        raise NotImplementedError

    @cython.ccall
    def holds_on(self, earlier: "Jacobian", columns: Vec) -> Vec | None:
        """Of the masked columns, those that have an entry about as large as it was, if any."""
        return None

    @cython.cfunc
    def release(self, residual: Vec) -> bint:
        """Keep only the norms, JᵀJ and the product with this residual. False if it cannot."""
        return False

    @cython.ccall
    def unrestricted(self) -> "Jacobian":
        """This Jacobian without the limits that the user set on its solver."""
        return self

    @cython.ccall
    def with_columns(self, kept: Vec) -> "Jacobian":
        """J with the other columns made zero."""
        raise NotImplementedError

    @cython.ccall
    def with_row(self, row: Vec) -> "Jacobian":
        raise NotImplementedError


@cython.no_gc
@cython.cclass
class Model:
    """q(d) = ½‖r + J d‖² + ½ mu ‖D d‖² at the point x, where D is the `scale`."""

    x = declare(Vec, visibility="public")
    residual = declare(Vec, visibility="public")
    jacobian = declare(Jacobian, visibility="public")
    scale = declare(Vec, visibility="public")
    gradient = declare(Vec, visibility="public")
    # About ‖J x‖, taken column by column: the size of what F adds up, and so of its rounding
    residual_scale = declare(double, visibility="public")

    @cython.cfunc
    def length(self, d: Vec) -> float:
        return weighted_norm(d, self.scale)

    @cython.ccall
    def with_residual(self, residual: Vec) -> "Model":
        raise NotImplementedError

    @cython.ccall
    def minimizer(self, mu: float) -> Vec:
        """Without constraints: the Levenberg-Marquardt step."""
        raise NotImplementedError

    @cython.ccall
    def damping_for(self, radius: float, may_factor: bint) -> float:
        """The mu at which that step is as long as the radius, or -1 if it is costly to tell."""
        raise NotImplementedError

    @cython.ccall
    def rank(self, tolerance: float) -> Int:
        """The directions in which J is above `tolerance`, as far as is cheap to tell."""
        raise NotImplementedError


@cython.final
@cython.no_gc
@cython.freelist(16)
@cython.cclass
class Step:
    """A move d from the model's point to the feasible point x."""

    x = declare(Vec, visibility="readonly")
    d: Vec
    image: Vec  # J d
    change: float  # ‖J d‖
    length: float  # ‖D d‖
    predicted = declare(double, visibility="readonly")  # decrease of the undamped model
    mu: float
    converged: bint  # False if the solver gave up before it met the accuracy


@cython.ccall
def step_of(model: Model, x: Vec, d: Vec, image: Vec, mu: float, converged: bint) -> Step:
    step: Step = Step.__new__(Step)
    step.x, step.d, step.image, step.length = x, d, image, model.length(d)
    square = dot(image, image)
    step.change, step.predicted = sqrt(square), -dot(model.residual, image) - 0.5 * square
    step.mu, step.converged = mu, converged
    return step


@cython.cfunc
def step_to(model: Model, x: Vec, mu: float, converged: bint) -> Step:
    d = minus(x, model.x)
    return step_of(model, x, d, model.jacobian.dot(d), mu, converged)


@cython.no_gc
@cython.cclass
class Steps:
    """Minimises models over C, each from the solution of the last."""

    is_cheap = declare(bint, visibility="public")  # whether a solve costs less than an iteration
    has_rows = declare(bint, visibility="public")

    @cython.ccall
    def solve(self, model: Model, mu: float, theta: float, enough: float, slack: float) -> Step:
        """A step with 1 - theta² of the predicted reduction, or `enough`, or all but `slack`."""
        raise NotImplementedError


@cython.no_gc
@cython.cclass
class Spectrum:
    """What is known of the singular values of some nonzero columns of J, scaled to unit length."""

    least = declare(double, visibility="public")
    columns = declare(Vec, visibility="public")  # a mask
    scale = declare(Vec, visibility="public")

    @cython.ccall
    def strong(self, tolerance: float) -> Mat:
        """Orthonormal columns, in scaled units, along which J is above `tolerance`."""
        raise NotImplementedError


@cython.final
@cython.no_gc
@cython.cclass
class Prediction:
    """The undamped model's step on a face of C. `gain` bounds its decrease over all of C."""

    step: Step
    gain: float
    is_feasible: bint  # False if the step ignores bounds that are not active
    free: Vec | None  # a mask of the variables that no bound holds; None for all
    has_zero_column: bint  # whether a zero column can move
    spectrum: Spectrum | None  # None if J is too large to decompose

    def __init__(
        self, step: Step, free: Vec | None, has_zero_column: bint, spectrum: Spectrum | None
    ) -> None:
        self.step, self.gain, self.is_feasible = step, abs(step.predicted), True
        self.free, self.has_zero_column, self.spectrum = free, has_zero_column, spectrum


@cython.no_gc
@cython.cclass
class Box:
    lb = declare(Vec, visibility="readonly")
    ub = declare(Vec, visibility="readonly")

    def __init__(self, lb: Vec, ub: Vec) -> None:
        self.lb, self.ub = lb, ub

    @cython.cfunc
    def clip(self, x: Vec) -> Vec:
        return smaller(larger(x, self.lb), self.ub)

    @cython.ccall
    def contains(self, x: Vec) -> bint:
        for j in range(x.n):  # noqa: SIM110
            if not self.lb.p[j] <= x.p[j] <= self.ub.p[j]:
                return False
        return True

    @cython.cfunc
    def lands(self, x: Vec, origin: Vec) -> bint:
        """Whether the move from `origin` to x arrives at a bound."""
        for j in range(x.n):
            if (x.p[j] == self.lb.p[j] or x.p[j] == self.ub.p[j]) and x.p[j] != origin.p[j]:
                return True
        return False


@cython.cclass
class Backend:
    """The set C, and the linear algebra that suits it and the Jacobian."""

    bounds = declare(Box, visibility="public")  # the user's own, or None
    outer = declare(Box, visibility="public")  # with those of simplices, or None
    has_rows = declare(bint, visibility="public")
    has_sets = declare(bint, visibility="public")  # other than bounds and rows
    is_costly = declare(bint, visibility="public")  # whether a projection is a long solve
    is_matrix = declare(bint, visibility="public")  # then all unknowns share their units

    @cython.cfunc
    def is_box(self) -> bint:
        """Whether C is no more than a box, which may be everything."""
        return not (self.has_rows or self.has_sets)

    @cython.ccall
    def jacobian(self, given: Any, weights: Vec | None, error: float) -> Jacobian | None:
        """A `Mat`, an array, a sparse array or an operator, with row weights, if it is finite.

        `error` is the relative one of its entries.
        """
        raise NotImplementedError

    @cython.ccall
    def square(self, root: Mat) -> Jacobian:
        """The root of a Hessian, in the place of a Jacobian."""
        raise NotImplementedError

    @cython.ccall
    def model(self, x: Vec, residual: Vec, jacobian: Jacobian, scale: Vec) -> Model:
        raise NotImplementedError

    @cython.ccall
    def scale_of(self, jacobian: Jacobian) -> Vec:
        """The column norms, as a scale."""
        return self.fill_scale(jacobian.norms)

    @cython.ccall
    def fill_scale(self, scale: Vec) -> Vec:
        """A scale in which the variables that have none get the units that the rows suggest."""
        raise NotImplementedError

    @cython.ccall
    def even_out(self, scale: Vec) -> Vec:
        """A scale that is uniform on each symmetric block."""
        return scale

    @cython.ccall
    def metric(self, scale: Vec) -> Vec:
        """The scale closest to the given one in which C can be projected onto."""
        return scale

    @cython.ccall
    def sizes(self, x: Vec) -> Vec:
        """The size to which each variable's rounding is proportional."""
        raise NotImplementedError

    @cython.ccall
    def nearest(self, y: Vec, metric: Vec, inside: Vec) -> Vec:
        """The projection of y. `inside` is any point of C."""
        raise NotImplementedError

    @cython.ccall
    def between(self, x: Vec, end: Vec, fraction: float) -> Vec:
        """A point on the segment between two points of C."""
        if fraction == 1:
            return end
        point = plus(x, fraction, minus(end, x))
        return point if self.outer is None else self.outer.clip(point)  # against rounding

    @cython.ccall
    def steps(self, jacobian: Jacobian, staying: Vec | None) -> Steps:
        """A new solver. What is active at the point `staying` is expected to stay so."""
        raise NotImplementedError

    @cython.ccall
    def predict_on_face(self, model: Model, free: Vec | None) -> Prediction:
        """The prediction if the `free` variables move without limit, and the others stay."""
        raise NotImplementedError

    @cython.ccall
    def prediction_of(self, model: Model, step: Step) -> Prediction:
        """The prediction on the face of C on which the last step solver ended."""
        raise NotImplementedError

    @cython.ccall
    def proves(self, model: Model, step: Step, most: float) -> bint:
        """Whether the model predicts no more than this, by a bound that needs no solver."""
        return False

    @cython.cfunc
    def own_model(self, x: Vec, residual: Vec, jacobian: Jacobian) -> Model:
        """The model scaled by its own columns, which owes nothing to the run."""
        return self.model(x, residual, jacobian, self.scale_of(jacobian))

    @cython.cfunc
    def feasible(self, y: Vec, model: Model) -> Vec:
        """A point of C near y, in the model's scale."""
        return self.nearest(y, self.metric(model.scale), model.x)
