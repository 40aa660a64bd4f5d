"""Following the valley that leads away from a point, until the cost has risen to a limit."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds

from ..._api.memo import Equalities
from ..._api.solve import Task
from ..._calls import or_none
from ..._common import EPS, FEW, Array, inner, norm, show
from ..._methods.constraints import Constraints
from .budget import Budget, Spent
from .inverse import Inverse
from .profile_end import (
    CLOSE,
    End,
    EndSearch,
    Fit,
    Penalty,
    ProfilePoint,
    end_on_contour,
    solve_with_penalty,
)
from .quantities import Derived, Entries

CHEAPER = 1e-3  # a fall by this fraction of the allowed rise shows that the fit was no minimum
CONVERGED = 1e-7  # unless it is within this fraction of the sum of squares
# On a plateau the covariance is huge, and says nothing about where the plateau ends. So a first
# guess is at most this many times the quantity's terms.
LONGEST_GUESS = 10.0
NEAR_ZERO = 1e-3  # a variable below this fraction of the largest has no size of its own
FLATTER = 2.0  # a profile that goes so many times as far as was guessed may hide a dip
FIXED = 1e-10  # a variance below this fraction of the rough one is a gradient's error


class CheaperPointError(RuntimeError):
    """The fit was not at the least cost. `x` is a feasible point with a lower one."""

    x: Array
    cost: float


class Side(NamedTuple):
    """Quantity k, downwards or upwards from a value, until the sum of squares has gained rise²."""

    quantities: Entries | Derived
    k: int
    value: float
    sign: int
    rise: float

    @property
    def bound(self) -> float:
        return float((self.quantities.upper if self.sign > 0 else self.quantities.lower)[self.k])

    @property
    def room(self) -> float:
        return self.sign * (self.bound - self.value)

    def distance_at(self, x: Array) -> float:
        return self.sign * (float(self.quantities.values(x)[self.k]) - self.value)


class Valley:
    """That of one fit. `visited` holds the points within the limit that the last search met.

    A cheaper point raises. But a cost that leaves a variable undetermined has many shallow minima,
    and then it `is_lenient`: a point that leaves the fit within its own limit is only kept, as
    `cheaper`. The intervals hold those around that point.
    """

    def __init__(self, task: Task, fit: Fit, budget: Budget) -> None:
        self.task, self.fit, self.region, self.budget = task, fit, task.region, budget
        jacobian = task.algebra.wrap(fit.matrix, task.function.error)
        constraints = Constraints(task.nonlinear, fit.x) if task.nonlinear else None
        self._space = self.region.layout, Equalities.of(self.region, constraints, fit.x)
        self.inverse = self.inverse_at(fit)
        self.root, self.residual_scale = self.inverse.root, jacobian.scaled_norm(fit.x)
        self.scale = np.ones(fit.x.size) * self.region.scale_of(jacobian)
        self.visited: list[Fit] = []
        self.failures: list[Array] = []  # the points at which unsure ends got stuck
        self.is_lenient = False
        self.shown = self.region.layout.view  # a point as the user knows it
        self.cheaper: CheaperPointError | None = None

    def inverse_at(self, fit: Fit) -> Inverse:
        return Inverse(fit.matrix, self.task.function.error, fit[:2], self._space, 0)

    @cached_property
    def probe(self) -> Array:
        """A point of C in general position, about one deviation from the fit."""
        fit, scale = self.fit, self.scale
        noise = norm(fit.residual) / math.sqrt(fit.residual.size) or 1.0
        drawn = fit.x + noise / scale * np.random.default_rng(0).standard_normal(fit.x.size)
        return self.region.nearest(drawn, self.region.metric(scale))

    def fit_at(self, x: Array) -> Fit | None:
        problem = self.task.run.problem
        point = problem.evaluate(x, self.fit.x)
        matrix = or_none(problem.function.jacobian, *point[:2]) if point.cost < np.inf else None
        return None if matrix is None else Fit(point.x, point.residual, matrix)

    def guess(self, gradient: Array, rise: float) -> float:
        """The distance of an end. It is rough if the equalities fix it, or the fit is large."""
        rough, sizes = norm(gradient / self.scale), abs(self.fit.x)
        variance = 0.0 if self.root is None else norm(gradient @ self.root) ** 2
        guess = rise * (variance**0.5 if variance > FIXED * rough**2 else rough)
        if self.residual_scale > NEAR_ZERO * rise:  # then x has a size
            size = inner(abs(gradient), np.maximum(sizes, NEAR_ZERO * sizes.max()))
            guess = min(guess, LONGEST_GUESS * size)
        return guess

    def end(self, side: Side, guess: float, first: float = math.inf) -> End:
        """The one that the fit leads to. The `first` stride may be shorter than the guess."""
        origin = ProfilePoint(0.0, 0.0, 0.0, self.fit)
        sizes, guess = (-side.sign * side.value, side.room, guess), min(guess, first)
        self.visited = []
        end = or_none(self._inner_end, side)
        end = end or EndSearch(partial(self._visit, side, self.fit), origin, guess, *sizes).run()
        # At the top of a quantity no penalty moves it either, though there may be a way down.
        if end.distance < min(CLOSE * guess, side.room) and (aside := self.fit_at(self.probe)):
            other = EndSearch(partial(self._visit, side, aside), origin, guess, *sizes).run()
            end = other if other[:2] > end[:2] else end
        if end.x is not None and end.distance > FLATTER * guess:
            self._let_go(side, end.x)
        self.failures += [] if end.is_sure else [fit.x for fit in self.visited[-1:]]
        return end

    def end_from(self, start: Fit, side: Side, guess: float) -> End:
        """The one that another point within the limit leads to, about `guess` further on."""
        distance = side.distance_at(start.x)
        own = side._replace(value=side.value + side.sign * distance)
        origin = ProfilePoint(0.0, max(self._height(start, side.rise), EPS), 0.0, start)
        sizes = guess, -own.sign * own.value, own.room, guess
        end = EndSearch(partial(self._visit, own, start), origin, *sizes).run()
        is_at_bound = end.distance >= own.room
        return end._replace(distance=side.room if is_at_bound else distance + end.distance)

    def _let_go(self, side: Side, x: Array) -> None:
        """Fit again from x without a penalty, in case the profile has passed a cheaper point."""
        if start := self.fit_at(x):
            penalty = Penalty(side.quantities, side.k, 0.0, side.value)
            self._height(solve_with_penalty(self.task, penalty, start)[0], side.rise)

    def _visit(
        self, side: Side, first: Fit, start: ProfilePoint, weight: float, target: float, spare: bool
    ) -> ProfilePoint:
        begin, self.budget.can_spare = start.fit if start.height else first, spare
        penalty = Penalty(
            side.quantities, side.k, weight * side.rise, side.value + side.sign * target
        )
        try:
            fit, is_at_edge = solve_with_penalty(self.task, penalty, begin)
            fit = fit._replace(success=True) if is_at_edge and not self.budget.has_refused else fit
        except Spent:
            if not spare:
                raise
            fit = begin._replace(success=False)
        distance, height = side.distance_at(fit.x), self._height(fit, side.rise)
        if height < 1:
            self.visited.append(fit)
            self.budget.admit(fit.x, side.quantities.gradient(self.fit.x, side.k) != 0)
        return ProfilePoint(distance, height, 2 * weight**2 * (target - distance), fit)

    def _inner_end(self, side: Side) -> End | None:
        """An end that is well inside the feasible set, where the model is nearly linear."""
        root, region = self.root, self.region
        if root is None or root.shape[1] < self.fit.x.size or region.pieces or self.task.nonlinear:
            return None

        def is_inside(x: Array) -> bool:
            return region.is_free or region.outer.contains(x, 0.0)

        x = end_on_contour(
            self.fit,
            root,
            side.rise,
            lambda x: side.sign * side.quantities.gradient(x, side.k),
            lambda x: self.fit_at(x) if is_inside(x) else None,
        )
        if x is None or not is_inside(x):
            return None
        distance = side.distance_at(x)
        return End(distance, True, x) if distance > 0 else None

    def _height(self, fit: Fit, rise: float) -> float:
        """That of a point of a profile."""
        least, excess = self.fit.squares, fit.squares - self.fit.squares
        noise = 100 * EPS * self.residual_scale * math.sqrt(least) + CONVERGED * least
        if -excess > CHEAPER * rise**2 + noise:
            x = self.shown(fit.x)
            error = CheaperPointError(
                f"The fit is not at the least cost: x={show(x)} has the cost {fit.squares / 2:.8g}"
                f", below its {least / 2:.8g}. Fit again from this error's attribute `x`."
            )
            error.x, error.cost = x, fit.squares / 2
            if not (self.is_lenient and -excess < rise**2):
                raise error
            self.cheaper = min(error, self.cheaper or error, key=lambda each: each.cost)
        return math.sqrt(max(excess, 0.0)) / rise


# --- Edges of the model's domain that are bounds in all but name, as that of a square root is.

AHEAD = 0.1  # an edge is sought within this fraction of the way that a variable has come
HALVINGS = 40


def hidden_bound(valley: Valley) -> Bounds | None:
    """One that a failed solve has run into. It lies at the same value beside the fit itself."""
    origin, problem, box = valley.fit.x, valley.task.run.problem, valley.region.outer
    if origin.size > FEW or not valley.region.layout.is_plain:
        return None

    def is_defined(x: Array, j: int, value: float) -> bool:
        with problem.exploring():
            return problem.evaluate(np.r_[x[:j], value, x[j + 1 :]], x).cost < np.inf

    for x in valley.failures:
        beyond = box.clip(x + AHEAD * (x - origin))
        for j, (inside, outside) in enumerate(zip(x, beyond)):
            if is_defined(x, j, outside):
                continue
            for _ in range(HALVINGS):
                middle = (inside + outside) / 2
                inside, outside = (
                    (middle, outside) if is_defined(x, j, middle) else (inside, middle)
                )
            if is_defined(origin, j, inside) and not is_defined(origin, j, outside):
                limits = np.full((2, x.size), np.inf) * [[-1], [1]]
                limits[int(outside > inside), j] = inside
                return Bounds(*limits)
    return None


# --- Multistart: allowed points from which a quantity may get further than from the fit.
# A profile that is traced from the fit does not pass a pole, nor leave a flat spot. And where the
# data hardly limit a variable, the model may be of another kind at its far values: a step that has
# left the data leaves its height free. So these starts lie towards the ends of each variable.

RETREATS = (
    0.98,
    0.7,
    0.35,
)  # fractions of the way to the linearised end at which a start is sought
PROMISING = 10.0  # a start is followed if its linear model promises so many times the distance
TRIES = 3  # the most that are followed for one end
FAR_OUT = 1e3  # guessed distances
DRAWS = 100
DECADES = 12  # by which a drawn variable may differ from the fit's


class OtherStart(NamedTuple):
    """The quantities at x, and how much further the linear model there would let each go."""

    x: Array
    values: Array
    further: Array
    fit: Fit | None = None
    variable: int = -1  # on whose profile it lies


class Multistart:
    """For some quantities, within the limit `rise`. Only a model's few parameters have any."""

    def __init__(self, valley: Valley, quantities: Entries | Derived, rise: float) -> None:
        self.valley, self.quantities, self.rise, fit = valley, quantities, rise, valley.fit
        self.found: list[OtherStart] = []
        self._traced: dict[tuple[int, int], End] = {}  # by variable and sign
        if valley.root is None or fit.x.size > FEW or valley.task.nonlinear:
            return
        variances, unknown = valley.inverse.variances(np.eye(fit.x.size))
        valley.is_lenient |= bool(unknown.any())
        is_wide = rise**2 * variances > fit.x**2
        for j, row in enumerate(valley.root):
            is_wanted = row.any() and (is_wide[j] or isinstance(quantities, Derived))
            moves = [sign * rise * valley.root @ row / norm(row) for sign in (1, -1) if is_wanted]
            is_bent = [self._along(move) for move in moves]
            if unknown[j] or (is_wide[j] and any(is_bent)):
                self._on_profile_of(j)

    def _along(self, move: Array) -> bool:
        """Seek one on the way to a linearised end. Returns whether F is far from linear there."""
        valley, fit, is_bent = self.valley, self.valley.fit, False
        metric, problem = valley.region.metric(valley.scale), valley.task.run.problem
        for fraction in RETREATS:
            nearest = valley.region.nearest(fit.x + fraction * move, metric)
            x, residual, cost = problem.evaluate(nearest, fit.x)
            straight = fit.residual + fit.matrix @ (x - fit.x)
            is_bent = is_bent or cost == np.inf or norm(residual - straight) > self.rise
            if 2 * cost <= fit.squares + self.rise**2:
                if (values := or_none(self.quantities.values, x)) is not None:
                    self.found.append(OtherStart(x, values, np.zeros(values.size)))
                break
        return is_bent

    def _on_profile_of(self, j: int) -> None:
        valley, x = self.valley, self.valley.fit.x
        box = valley.region.outer
        variables = Entries(valley.task.function.context, box.lb, box.ub)
        guess = valley.guess(variables.gradient(x, j), self.rise)
        first = max(abs(x[j]), CLOSE**2 * guess)  # the model changes over its own magnitude
        for sign in (1, -1) if 0 < guess < np.inf else ():
            self._traced[j, sign] = End(np.inf, False)  # if it is given up
            with suppress(Spent), valley.budget.one_end():
                side = Side(variables, j, float(x[j]), sign, self.rise)
                self._traced[j, sign] = valley.end(side, guess, first)
                self.found += filter(None, (or_none(self._at, fit, j) for fit in valley.visited))

    def _at(self, fit: Fit, variable: int) -> OtherStart:
        valley, quantities = self.valley, self.quantities
        variances, unknown = valley.inverse_at(fit).variances(quantities.gradients(fit.x))
        left = valley.fit.squares + self.rise**2 - fit.squares
        further = np.where(unknown, np.inf, np.sqrt(left * variances))
        return OtherStart(fit.x, quantities.values(fit.x), further, fit, variable)

    def farthest(self, side: Side, guess: float) -> End:
        """The end that the fit leads to, or one beyond it that another start does."""
        end = self._by_valleys(side, guess)
        is_loose = any(each.distance == np.inf for each in self._traced.values())
        is_at_limit = end.is_sure and end.distance >= side.room
        if is_loose and not (is_at_limit or self.valley.budget.is_costly):
            with suppress(Spent):
                start = self._without_effect(side, guess)
                other = start and self.valley.end_from(start, side, FAR_OUT * guess)
                if other and other.distance > (end.distance if end.is_sure else guess):
                    return other
        return end

    def _by_valleys(self, side: Side, guess: float) -> End:
        own = side.k if isinstance(side.quantities, Entries) else None
        is_traced = own is not None and side.rise == self.rise
        end = self._traced.get((side.k, side.sign)) if is_traced else None
        found = [each for each in self.found if each.variable != own]
        end, close = end or self.valley.end(side, guess), CLOSE * guess
        distances = np.array([side.sign * (w.values[side.k] - side.value) for w in found])
        promised = distances + np.array([each.further[side.k] for each in found])
        # From far out on the other side, the way would lead through infinity into another valley.
        promised[distances < -PROMISING * max(end.distance, close)] = 0.0
        tries = TRIES
        for i in np.lexsort((-distances, -promised)).tolist():
            is_promising = tries > 0 and promised[i] > PROMISING * max(end.distance, close)
            is_beyond = distances[i] > end.distance + close
            if end.distance >= side.room or not (is_promising or is_beyond):
                continue
            length = max(end.distance - distances[i], abs(distances[i]) / 2) or guess
            try:
                start = found[i].fit or self.valley.fit_at(found[i].x)
                other = start and self.valley.end_from(start, side, length)
            except Spent:
                return end if distances.max() <= end.distance + close else End(end.distance, False)
            if other and other.distance > end.distance + close:
                end = other
            elif other and other.is_sure and other.distance > end.distance - close:
                tries = 1  # it lies in the same valley
            tries -= 1
        return end

    def _without_effect(self, side: Side, guess: float) -> Fit | None:
        """A point within the limit at which the quantity is far out, for it has no effect there.

        No valley need lead to it. So the other variables are drawn over many orders of magnitude.
        """
        valley, fit = self.valley, self.valley.fit
        gradient, distance = side.quantities.gradient(fit.x, side.k), FAR_OUT * guess
        if not (gradient.any() and distance < side.room):
            return None
        random, shape = np.random.default_rng(0), (DRAWS, fit.x.size)
        factors = random.choice([-1, 1], shape) * 10 ** random.uniform(-DECADES, DECADES, shape)
        is_drawn = (random.random(shape) < 0.5) & (gradient == 0)
        far = fit.x + side.sign * distance * gradient / (gradient @ gradient)
        metric, problem = valley.region.metric(valley.scale), valley.task.run.problem
        drawn = np.where(is_drawn, far * factors, far)
        points = [problem.evaluate(valley.region.nearest(x, metric), fit.x) for x in drawn]
        penalty = Penalty(
            side.quantities, side.k, side.rise / guess, side.value + side.sign * distance
        )
        for point in sorted(points, key=lambda each: each.cost)[:TRIES]:
            # With its usual effect, the quantity would add the square of `FAR_OUT`.
            is_muted = 2 * point.cost < fit.squares + FAR_OUT * side.rise**2
            if is_muted and (start := valley.fit_at(point.x)):
                found = solve_with_penalty(valley.task, penalty, start)[0]
                back = valley.region.nearest(found.x - (far - fit.x), metric)
                effect = norm(problem.evaluate(back, fit.x).residual - found.residual)
                if found.squares < fit.squares + side.rise**2 and effect < PROMISING * side.rise:
                    return found  # with more effect, it may lie beyond a pole
        return None
