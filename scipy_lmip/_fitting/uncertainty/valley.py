"""Following the valley that leads away from a point, until the cost has risen to a limit."""

import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._api.solve import Task
from ..._common import EPS, Array, inner, norm, show
from ..._problem.call import or_none
from ..._problem.constraints import Constraints
from ..._region.equalities import Equalities
from .budget import Budget, Spent
from .contour import end_on_contour
from .inverse import Inverse
from .profile_end import CLOSE, End, EndSearch, ProfilePoint
from .pull import Fit, Pull, solve_pulled
from .quantities import Derived, Entries

CHEAPER = 1e-3  # a fall by this share of the allowed rise shows that the fit was no minimum
CONVERGED = 1e-7  # unless it is within this share of the sum of squares
# On a plateau the covariance is huge, and says nothing about where the plateau ends. So a first
# guess is at most this many times the quantity's terms.
LONGEST_GUESS = 10.0
NEAR_ZERO = 1e-3  # a variable below this share of the largest has no size of its own
FLATTER = 2.0  # a profile that goes so many times as far as was guessed may hide a dip
FIXED = 1e-10  # a variance below this share of the rough one is a gradient's error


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
        self.root, self.terms = self.inverse.root, jacobian.weigh(fit.x)
        self.scale = np.ones(fit.x.size) * self.region.scale_of(jacobian)
        self.visited: list[Fit] = []
        self.failures: list[Array] = []  # the points at which unsure ends got stuck
        self.is_lenient = False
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
        if self.terms > NEAR_ZERO * rise:  # then x has a size
            terms = inner(abs(gradient), np.maximum(sizes, NEAR_ZERO * sizes.max()))
            guess = min(guess, LONGEST_GUESS * terms)
        return guess

    def end(self, side: Side, guess: float, first: float = math.inf) -> End:
        """The one that the fit leads to. The `first` stride may be shorter than the guess."""
        origin = ProfilePoint(0.0, 0.0, 0.0, self.fit)
        sizes, guess = (-side.sign * side.value, side.room, guess), min(guess, first)
        self.visited = []
        end = or_none(self._inner_end, side)
        end = end or EndSearch(partial(self._visit, side, self.fit), origin, guess, *sizes).run()
        # At the top of a quantity no pull moves it either, though there may be a way down.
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
        """Fit again from x without a pull, in case the profile has passed over a cheaper point."""
        if start := self.fit_at(x):
            pull = Pull(side.quantities, side.k, 0.0, side.value)
            self._height(solve_pulled(self.task, pull, start)[0], side.rise)

    def _visit(
        self, side: Side, first: Fit, start: ProfilePoint, weight: float, target: float, spare: bool
    ) -> ProfilePoint:
        begin, self.budget.can_spare = start.fit if start.height else first, spare
        pull = Pull(side.quantities, side.k, weight * side.rise, side.value + side.sign * target)
        try:
            fit, is_at_edge = solve_pulled(self.task, pull, begin)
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
        noise = 100 * EPS * self.terms * math.sqrt(least) + CONVERGED * least
        if -excess > CHEAPER * rise**2 + noise:
            x = self.region.layout.view(fit.x)
            error = CheaperPointError(
                f"The fit is not at the least cost: x={show(x)} has the cost {fit.squares / 2:.8g}"
                f", below its {least / 2:.8g}. Fit again from this error's attribute `x`."
            )
            error.x, error.cost = x, fit.squares / 2
            if not (self.is_lenient and -excess < rise**2):
                raise error
            self.cheaper = min(error, self.cheaper or error, key=lambda each: each.cost)
        return math.sqrt(max(excess, 0.0)) / rise
