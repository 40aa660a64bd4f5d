"""The cost as the iteration sees it: points, their linearisations, and the count of both."""

from collections.abc import Generator
from typing import Any, TypeAlias

import cython
from cython import Py_ssize_t as Int
from cython import bint, declare, double

if cython.compiled:
    from cython.cimports.libc.math import nextafter
else:
    from numpy import nextafter

    from .backend import Backend, Box, Jacobian
    from .loss import Loss
    from .requests import EXPLORING, ON_BOUND, PLAINLY, Derivative, Request
    from .vectors import INF, NAN, Vec, copy, dot, full, largest

Requests: TypeAlias = Generator[
    Any, Any, Any
]  # yields requests, and returns what its docstring says

LARGEST_X = declare(double, 1e300)  # beyond this a difference probe could overflow
MARGIN = declare(double, 1e-10)  # fraction of the way by which a point stays off a singular bound


@cython.final
@cython.no_gc
@cython.freelist(16)
@cython.cclass
class Point:
    """A feasible x with its residuals. The cost is infinite if any of them is not finite."""

    x = declare(Vec, visibility="readonly")
    residual = declare(Vec, visibility="readonly")
    cost = declare(double, visibility="readonly")


@cython.ccall
def point_at(x: Vec, residual: Vec, cost: float) -> Point:
    point: Point = Point.__new__(Point)
    point.x, point.residual, point.cost = x, residual, cost if cost < INF else INF
    return point


@cython.final
@cython.no_gc
@cython.freelist(16)
@cython.cclass
class Linear:
    """The Jacobian at a point: as it was given, and with the loss's row weights in it."""

    given = declare(object, visibility="readonly")
    jacobian = declare(Jacobian, visibility="readonly")
    residual = declare(Vec, visibility="readonly")
    weights = declare(Vec, visibility="readonly")  # or None


@cython.ccall
def linear_of(given: Any, jacobian: Jacobian, residual: Vec, weights: Vec | None) -> Linear:
    linear: Linear = Linear.__new__(Linear)
    linear.given, linear.jacobian = given, jacobian
    linear.residual, linear.weights = residual, weights
    return linear


@cython.cclass
class JacobianSource:
    """A source of Jacobians. This one asks the function, and its subclasses take differences."""

    given_error = declare(double, visibility="public")
    is_trusted: bint

    def __init__(self, error: float, is_trusted: bint = False) -> None:
        """Complex steps are of our own making, and so `is_trusted`."""
        self.given_error, self.is_trusted = error, is_trusted

    @cython.ccall
    def error(self) -> float:
        """The relative error to expect of a column."""
        return self.given_error

    @cython.ccall
    def is_given(self) -> bint:
        """Whether the user computes the Jacobian, so that it may be wrong."""
        return not self.is_trusted

    @cython.ccall
    def can_refine(self) -> bint:
        """Whether `refine` would make later Jacobians more accurate."""
        return False

    @cython.ccall
    def stairs(self) -> Vec | None:
        """A mask of the variables on which F depends by steps, if there are any."""
        return None

    @cython.ccall
    def roughness(self) -> float:
        """The size of the jumps that `allow_for` has accepted."""
        return 0.0

    @cython.ccall
    def probes_far(self) -> bint:
        """Whether a column is zero only if F is flat over a tenth of the variable."""
        return False

    @cython.ccall
    def allow_for(self, jump: float, residual_scale: float) -> bint:
        """Make later differences pass over jumps of this size. False if that is no change."""
        return False

    @cython.ccall
    def curvature(self, x: Vec) -> Any:
        """Σ Fᵢ ∇²Fᵢ as a `Mat`, where it can be had without calling `fun`, or else None."""
        return None

    def jacobian(self, x: Vec, f: Vec, mode: Int) -> Requests:
        """The Jacobian at x, where the value is f, or None."""
        return (yield Derivative(x, f, mode))

    def refine(self, x: Vec, f: Vec) -> Requests:
        """Make later Jacobians more accurate. Whether that was possible."""
        yield from ()
        return False

    def is_noise(self, x: Vec, f: Vec) -> Requests:
        """Whether the value f is nothing but the function's noise."""
        yield from ()
        return False

    def is_continuous(self, x: Vec, f: Vec, given: Any) -> Requests:
        """False if the Jacobian `given` comes from differences across a jump."""
        yield from ()
        return True


@cython.final
@cython.no_gc
@cython.cclass
class Margins:
    """Bounds on which the model is undefined, as one written for SciPy's 'trf' may be."""

    given: Box
    box: Box  # the bounds, moved inwards wherever `fun` has proved undefined on them
    has_rows: bint

    def __init__(self, given: Box, has_rows: bint) -> None:
        self.given, self.box, self.has_rows = given, given, has_rows

    @cython.cfunc
    def just_inside(self, x: Vec, origin: Vec | None) -> Vec | None:
        """x moved off the bounds that it arrives at from `origin`, or None if there are none."""
        lb, ub, inside = self.given.lb, self.given.ub, x
        if origin is None and self.has_rows:  # no direction is known to keep them
            return None
        for j in range(x.n):
            value = x.p[j]
            if value != lb.p[j] and value != ub.p[j]:
                continue
            if origin is None:
                inwards = min(abs(value) or 1.0, ub.p[j] - lb.p[j]) * (
                    1 if value == lb.p[j] else -1
                )
            else:
                inwards = origin.p[j] - value
            if inwards:
                inside = copy(x) if inside is x else inside
                inside.p[j] = nextafter(value + MARGIN * inwards, value + inwards)
        return None if inside is x else inside

    @cython.cfunc
    def retreat(self, x: Vec, inside: Vec) -> None:
        """From now on, stop at `inside` instead of x."""
        lb, ub = copy(self.box.lb), copy(self.box.ub)
        for j in range(x.n):
            if inside.p[j] > x.p[j]:
                lb.p[j] = inside.p[j]
            elif inside.p[j] < x.p[j]:
                ub.p[j] = inside.p[j]
        self.box = Box(lb, ub)

    @cython.ccall
    def snap(self, x: Vec) -> Vec:
        """x with each variable that is at a margin put on its bound, to tell which are active."""
        if self.box is self.given:
            return x
        x = copy(x)
        for j in range(x.n):
            if x.p[j] == self.box.lb.p[j]:
                x.p[j] = self.given.lb.p[j]
            elif x.p[j] == self.box.ub.p[j]:
                x.p[j] = self.given.ub.p[j]
        return x


@cython.final
@cython.no_gc
@cython.cclass
class Counts:
    """Those of one solve, which may have several objectives."""

    nfev = declare(Int, visibility="public")
    njev = declare(Int, visibility="public")

    def __init__(self) -> None:
        self.nfev = self.njev = 0


@cython.final
@cython.cclass
class Objective:
    jacobians = declare(JacobianSource, visibility="public")
    backend = declare(Backend, visibility="public")
    loss = declare(Loss, visibility="readonly")  # or None
    margins = declare(Margins, visibility="readonly")  # or None
    counts = declare(Counts, visibility="readonly")
    max_nfev = declare(double, visibility="public")
    mode = declare(Int, visibility="public")
    choose = declare(object, visibility="public")

    def __init__(
        self,
        jacobians: JacobianSource,
        backend: Any,
        loss: Loss | None,
        margins: Margins | None,
        counts: Counts,
        max_nfev: float,
    ) -> None:
        """`backend` may be a function that chooses one, given the first Jacobian."""
        self.backend, self.choose = (None, backend) if callable(backend) else (backend, None)
        self.jacobians, self.loss, self.margins = jacobians, loss, margins
        self.counts, self.max_nfev, self.mode = counts, max_nfev, PLAINLY

    @cython.ccall
    def is_exhausted(self) -> bint:
        return self.counts.nfev >= self.max_nfev

    @cython.cfunc
    def explore(self) -> Int:
        """From here on only we choose the points. Returns the manner to go back to."""
        before, self.mode = self.mode, EXPLORING
        return before

    @cython.ccall
    def at(self, x: Vec, origin: Vec | None) -> Request:
        """Asks for the `Point` at x, which is reached from the feasible `origin`, if from any."""
        request: Evaluation = Evaluation.__new__(Evaluation)
        request.objective, request.mode, request.failure = self, self.mode, None
        request.only_reads = False
        request.count, request.inside = 1 if dot(x, x) < INF or is_moderate(x) else 0, None
        self.counts.nfev += request.count
        if self.margins is not None and request.count:
            if self.margins.box is not self.margins.given:
                x = self.margins.box.clip(x)
            request.inside = self.margins.just_inside(x, origin)
            if request.inside is not None:
                request.mode = ON_BOUND + self.mode
        request.x = request.asked = x
        return request

    @cython.ccall
    def point_with(self, x: Vec, residual: Vec) -> Point:
        cost = 0.5 * dot(residual, residual)
        if self.loss is not None and cost < INF:
            cost = self.loss.cost(residual)
        return point_at(x, residual, cost)

    def linearize(self, point: Point) -> Requests:
        """The `Linear` at a point, or None if the Jacobian is not finite there."""
        self.counts.njev += 1
        if self.margins is None or not self.jacobians.is_given():
            given = yield from self.jacobians.jacobian(point.x, point.residual, self.mode)
            return self.weigh(point, given)
        inside = self.margins.just_inside(point.x, None)
        mode = self.mode + (0 if inside is None else ON_BOUND)
        linear = self.weigh(
            point, (yield from self.jacobians.jacobian(point.x, point.residual, mode))
        )
        if linear is not None or inside is None:
            return linear
        self.counts.njev += 1  # it is singular on a bound, so take it just inside
        return self.weigh(
            point, (yield from self.jacobians.jacobian(inside, point.residual, self.mode))
        )

    @cython.ccall
    def weigh(self, point: Point, given: Any) -> Linear | None:
        """The same, with a Jacobian that is already known."""
        if given is None:
            return None
        if self.backend is None:
            self.backend, self.choose = self.choose(given), None
        weights: Vec | None = None
        residual: Vec = point.residual
        if self.loss is not None:
            weights, residual = self.loss.weigh(residual, False)
        jacobian = self.backend.jacobian(given, weights, self.jacobians.error())
        return None if jacobian is None else linear_of(given, jacobian, residual, weights)


@cython.cfunc
def is_moderate(x: Vec) -> bint:
    return dot(x, full(x.n, 0.0)) == 0 and largest(x) < LARGEST_X


@cython.final
@cython.no_gc
@cython.cclass
class Evaluation(Request):
    """If `fun` is undefined exactly on a bound that x arrives at, the point moves just inside."""

    objective: Objective
    x: Vec
    inside: Vec | None
    asked: Vec  # one of the two
    residual: Vec

    @cython.cfunc
    def point(self, k: Int) -> Vec:
        return self.asked

    @cython.cfunc
    def take(self, k: Int, residual: Vec) -> None:
        self.residual = residual

    @cython.cfunc
    def reply(self) -> Any:
        objective, inside = self.objective, self.inside
        if not self.count:
            return point_at(self.x, full(1, NAN), INF)
        point = objective.point_with(self.asked, self.residual)
        if inside is None:
            return point
        divides = self.failure is FloatingPointError
        if self.asked is inside:
            if divides and self.mode >= ON_BOUND:  # it does so off the bound too, which is no cause
                self.inside = None
                return self._again(self.x, objective.mode)
            if self.failure is not None and self.mode == ON_BOUND:
                return self._again(inside, PLAINLY)  # an exception that recurs is the user's
            objective.counts.nfev += not objective.is_exhausted()
            if point.cost < INF:
                objective.margins.retreat(self.x, inside)
            return point
        if self.failure is None and (point.cost < INF or objective.is_exhausted()):
            return point
        return self._again(inside, self.mode if divides else objective.mode)

    @cython.cfunc
    def _again(self, x: Vec, mode: Int) -> Request:
        self.asked, self.mode, self.failure = x, mode, None
        return self
