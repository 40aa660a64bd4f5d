"""One end of a profile-likelihood interval, by solves with a penalty or along the contour."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from ..._api.function import UserFunction
from ..._api.solve import Task
from ..._common import Array, Matrix, inner
from ..._engine import Cause, Counts, Objective, Progress, solve_from, vector
from ..._engine import Run as EngineRun
from ..._methods.constraints import Constraints
from ..._methods.nonlinear import NonlinearMethod
from ..._methods.problem import Extended, Indirect, Point, Problem, Run
from .quantities import Derived, Entries

# --- The fit, solved again with a penalty on the distance of a quantity from a target.
# Whatever value the quantity then takes, no feasible point with that value is cheaper. So each
# solve gives a point of the quantity's profile, under any constraints, and the penalty gives its
# slope.


class Fit(NamedTuple):
    """A feasible point, with the residuals and the Jacobian of the user's problem there."""

    x: Array
    residual: Array
    matrix: Matrix
    success: bool = True

    @property
    def squares(self) -> float:
        return inner(self.residual, self.residual)


class Penalty(NamedTuple):
    """The residual weight * (quantity k - target)."""

    quantities: Entries | Derived
    k: int
    weight: float
    target: float

    def value(self, x: Array) -> float:
        return self.weight * (self.quantities.values(x)[self.k] - self.target)


class WithPenalty(Extended):
    """The user's residuals, followed by that of a penalty. It starts from a point that is known."""

    def __init__(self, own: UserFunction, penalty: Penalty, start: Fit) -> None:
        super().__init__(own, 1)
        self.penalty, self.start = penalty, start
        self.remember(start.x, start.matrix)

    def value(self, x: Array) -> Array:
        return self.extend(x, self.start.residual) if x is self.start.x else super().value(x)

    def added_value(self, x: Array) -> Array:
        return np.array([self.penalty.value(x)])

    def added_jacobian(self, x: Array) -> Matrix:
        return self.penalty.weight * self.penalty.quantities.gradient(x, self.penalty.k)[None]


def solve_with_penalty(task: Task, penalty: Penalty, start: Fit) -> tuple[Fit, bool]:
    """Its end, and whether that is the least cost at an edge of the model's domain.

    All solves of a task share its region, and so their warm starts.
    """
    own, extended = task.run.problem.objective, WithPenalty(task.function, penalty, start)
    constraints = Constraints(task.nonlinear, start.x)
    backend = own.backend if constraints.count else task.backend_for(start.matrix)
    jacobians = Indirect(extended, extended.parts)
    objective = Objective(jacobians, backend, None, own.margins, Counts(), own.max_nfev)
    objective.mode = own.mode
    if constraints.count:
        problem = Problem(extended, objective)
        point = problem.point_with(start.x, extended.value(start.x))
        if point.cost == np.inf or (linear := problem.linearize(point)) is None:
            return start._replace(success=False), False
        run = Run(problem, task.region, task.settings, Progress(None))
        point, _, stop = NonlinearMethod(run, constraints, point, linear, is_warm=True).solve()
        has_ended = constraints.is_met(point.x)
    else:
        fit = solve_from(
            EngineRun(objective, task.run.rules, Progress(None)), vector(start.x), None
        )
        end = extended.drive(fit)
        point, stop, has_ended = Point.of(end.point), end.stop, end.linear is not None
    if not has_ended:
        return start._replace(success=False), False
    x, residual, _ = point
    found = Fit(x, residual[:-1], extended.own_jacobian(x, residual), stop.status > 0)
    return found, stop.cause is Cause.EDGE


# --- One end of a profile-likelihood interval, by Newton's method on the profile.
# Along a quantity, the height is the square root of the rise in the sum of squares, in units of the
# rise that is allowed. It is linear for a linear model (Bates and Watts 1988), and 1 at the end.

CLOSE = 1e-4  # to height 1, or beside the quantity's deviation; a last Newton step squares that
NARROW = 1e-2  # an end nearer than this fraction of the guess is not refined in proportion
STIFFNESS = 5.0  # a penalty's weight, beside the slope of the height
STUCK = 0.1  # a quantity that moves less than this fraction of what was asked is at a constraint
STRIDES = (4.0, 10.0)  # the longest, in distances so far: where the height rises, and where not
# A profile whose rise in an e-fold distance is below this fraction of the rest is level
LEVEL = 1e-3
# One that is level at so many times the quantity's size never ends. The first counts where rounding
# lets no fit go further.
FAR = (100.0, 1e6)
SOLVES = 60
STEEPEST = 1e-3  # fraction of an end's distance; over less, holding the quantity is ill-conditioned


class ProfilePoint(NamedTuple):
    """A point of the profile. `force` is the slope of the squared height."""

    distance: float
    height: float
    force: float
    fit: Fit


class End(NamedTuple):
    """One end of an interval, by its distance from the fitted value."""

    distance: float
    is_sure: bool = True  # False if a solve that decides it did not succeed
    x: Array | None = None  # the point there, if it is known
    height: float = 1.0  # less at a constraint
    force: float = 0.0  # if it is known

    @classmethod
    def at(cls, point: ProfilePoint, distance: float) -> "End":
        return cls(distance, True, point.fit.x, point.height, point.force)

    @property
    def extent(self) -> float:
        """The distance over which the height changes by itself. A curved boundary makes it tiny."""
        local = 2 * self.height / self.force if self.force > 0 else math.inf
        return min(self.distance, max(local, STEEPEST * self.distance))


# From a start, a weight and a target distance, the point that the penalty leads to. The last
# argument says that the profile has proved level, so that the visit may be given up.
Visit = Callable[[ProfilePoint, float, float, bool], ProfilePoint]


class EndSearch:
    """Outwards from a point of a profile, until the height is 1 or a constraint is met.

    `guess` is the first distance to try, `zero` is that at which the quantity is 0, `room` is that
    to its bound, and `extent` that by the covariance.

    Once a point beyond the end is known, `inner` and `outer` bracket the end, and a Newton step
    that leaves the bracket is replaced by bisection.
    """

    def __init__(
        self,
        visit: Visit,
        origin: ProfilePoint,
        guess: float,
        zero: float,
        room: float,
        extent: float,
    ) -> None:
        self.visit, self.guess, self.zero, self.room = visit, guess, zero, room
        self.size = max(abs(zero), extent)
        self.inner = self.last = self.before = origin
        self.outer: ProfilePoint | None = None
        self.held: End | None = None  # the last point at a constraint
        self.is_endless = False  # whether the profile has been level far out
        self.aim, self.slope = guess, 1 / guess  # the next distance, and the height's slope there

    def run(self) -> End:
        for _ in range(SOLVES):
            if end := self._at_bound():
                return end
            self._visit_aim()
            if end := self._at_limit() or self._at_constraint() or self._aim_again():
                return end
        if self.held:
            return self.held
        # Where the limit is all but reached at a curved boundary, the steps shrink slowly.
        if self.last.fit.success and abs(self.step) <= CLOSE * self.last.distance:
            return End(min(self.last.distance + self.step, self.room))
        return End(self.inner.distance, False)

    def _visit_aim(self) -> None:
        """The penalty must overcome the profile's own force, so its target lies beyond the aim."""
        start, weight = self.inner, STIFFNESS * max(self.slope, 1 / self.aim)
        last = self.visit(start, weight, self.aim + self.slope / weight**2, self.is_endless)
        self.before, self.last = self.last, last
        self.asked, self.moved = self.aim - start.distance, last.distance - start.distance
        self.is_stuck = last.height < 1 and self.moved < STUCK * self.asked
        self.step = _newton_step(last, self.is_stuck)
        if last.height > 1:
            self.outer = last
        elif self.moved >= 0:
            self.inner = last
        if self.outer and self.outer.distance <= self.inner.distance:
            self.outer = None  # that solve had missed a cheaper point

    @property
    def _span(self) -> float:
        return max(self.inner.distance, self.guess)

    @property
    def _tolerance(self) -> float:
        """An end may be far smaller than the fitted value, and its own digits are wanted."""
        return CLOSE * max(abs(self.inner.distance - self.zero), CLOSE**2 * self._span)

    def _at_bound(self) -> End | None:
        inner = self.inner
        if inner.distance >= self.room:
            return End.at(inner, self.room)
        if not inner.fit.success and inner.distance >= (1 - CLOSE) * self.room:
            return End(self.room)  # a point within the limit needs no solve to vouch for it
        return None

    def _at_limit(self) -> End | None:
        """The end if the height is 1, or if the last solve shows that no other will do better."""
        last, miss = self.last, abs(self.last.height - 1)
        if self.is_endless and not last.fit.success:
            return End(math.inf)
        if self.held and not (last.fit.success and self.is_stuck):
            return self.held
        if last.fit.success and miss <= CLOSE and abs(self.step) <= 0.1 * last.distance:
            return End.at(last, min(last.distance + self.step, self.room))
        if not (last.fit.success or self.before.fit.success) and miss <= NARROW:
            return End(last.distance, False)
        return None

    def _at_constraint(self) -> End | None:
        """A curved boundary is only approached, so this goes on for as long as it gives digits."""
        inner = self.inner
        if not self.is_stuck:
            return None
        if not self.last.fit.success:
            self.step = STUCK * self.asked
            return End(inner.distance, False) if self.asked <= CLOSE * self._span else None
        is_short = self.step <= CLOSE * max(inner.distance, NARROW * self.guess)
        if self.held or (is_short and self.moved <= self._tolerance):
            self.held = End.at(inner, inner.distance)
        return self.held if self.moved <= CLOSE**2 * self._span else None

    def _aim_again(self) -> End | None:
        """By Newton's step, with safeguards. Gives the end if there is nothing left to aim at."""
        inner, outer, last = self.inner, self.outer, self.last
        aim = last.distance + self.step
        if outer:
            if outer.distance - inner.distance <= min(CLOSE**2 * outer.distance, self._tolerance):
                return End(inner.distance, outer.fit.success)
            is_slow = abs(last.height - 1) > 0.7 * abs(self.before.height - 1)
            if is_slow or not inner.distance < aim < outer.distance:
                aim = _middle(inner.distance, outer.distance)
        elif not self.is_stuck:
            is_level = self.step * LEVEL > last.distance
            if is_level and self.room == math.inf and last.distance > FAR[0] * self.size:
                self.is_endless = True
                if last.distance > FAR[1] * self.size:
                    return End(math.inf)
            aim = min(aim, STRIDES[bool(is_level)] * last.distance)
        self.aim = max(aim, inner.distance + 1e-3 * CLOSE**2 * self._span)
        is_held = self.is_stuck and last.fit.success and self.moved <= self._tolerance
        least = STRIDES[0] * self.slope if is_held else 0.0
        self.slope = max(_slope(last, self.aim, self.step), least)
        return None


def _newton_step(point: ProfilePoint, is_stuck: bool) -> float:
    """To height 1. At a constraint, the squared height is extended instead, which goes further."""
    _, height, force, _ = point
    if not force > 0:
        return math.inf
    return (1 - height) * (1 + height if is_stuck or not height else 2 * height) / force


def _slope(point: ProfilePoint, aim: float, step: float) -> float:
    """The slope of the height that is expected at the aim."""
    span = max(abs(step), abs(aim - point.distance))
    return abs(1 - point.height) / span if span else 1 / aim


def _middle(near: float, far: float) -> float:
    """A point between two distances: their mean, or their geometric mean if far apart."""
    return (near + far) / 2 if far < 10 * near else math.sqrt(max(near, far / 100) * far)


# --- The end of an interval that meets no constraint, by Gauss-Newton steps along the contour.
# Each step goes to the end that the linearised fit has (Venzon and Moolgavkar 1988). That needs a
# few Jacobians and no solve. Unless the steps shrink steadily, the profile must be traced instead.

SHRINKS = 0.6  # each step is at most this fraction of the last
SETTLED = 1e-3  # fraction of the first step; the error of the end is about its square


def end_on_contour(
    fit: Fit,
    root: Array,
    rise: float,
    gradient_at: Callable[[Array], Array],
    fit_at: Callable[[Array], Fit | None],
) -> Array | None:
    """The point at which a quantity is highest, if the sum of squares may gain rise².

    `root` makes the fit's Jacobian orthonormal. `fit_at` gives None outside the feasible set.
    """
    limit, allowed, here = fit.squares + rise**2, math.inf, fit
    while True:
        columns = here.matrix @ root
        gram = columns.T @ columns
        jacobians = np.array([here.residual @ columns, gradient_at(here.x) @ root])
        _, solved, failed = dposv(gram, jacobians.T)
        back, rising = solved.T
        room, variance = (
            limit - here.squares + inner(jacobians[0], back),
            inner(jacobians[1], rising),
        )
        if failed or not (room > 0 and variance > 0):
            return None
        step = math.sqrt(room / variance) * rising - back
        length, x = math.sqrt(inner(step, gram @ step)) / rise, here.x + root @ step
        if length <= SETTLED:
            return x
        if not length < allowed or (moved := fit_at(x)) is None:
            return None
        allowed, here = SHRINKS * length, moved
