"""The profiles of some quantities around one fit, and the intervals that they give."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._api.solve import Task
from ..._common import EPS, FEW, Array, inner, norm, show
from ..._engine import Evidence
from ..._problem.call import or_none
from .binding import many_bind
from .contour import end_on_contour
from .freedom import find_freedom
from .profile_end import CLOSE, End, ProfilePoint, find_end
from .pull import Fit, Pull, solve_pulled
from .quantities import Derived, Entries
from .scatter import Report

CHEAPER = 1e-3  # a fall by this share of the allowed rise shows that the fit was no minimum
CONVERGED = 1e-7  # unless it is within this share of the sum of squares
# On a plateau the covariance is huge, and says nothing about where the plateau ends. So a first
# guess is at most this many times the quantity's terms.
LONGEST_GUESS = 10.0
NEAR_ZERO = 1e-3  # a variable below this share of the largest has no size of its own
RETREATS = (0.98, 0.7, 0.35)  # shares of the way to the linearised end at which a witness is sought
RESOLUTION = 1e-11  # share of the residuals' terms below which no rise can be traced


class CheaperPointError(RuntimeError):
    """The fit was not at the least cost. `x` is a feasible point with a lower one."""

    x: Array


class Profiles:
    """Traces the profile of each quantity. `degrees` is the fit's degrees of freedom."""

    def __init__(self, task: Task, fit: Fit, of: Callable[..., Any] | None) -> None:
        self.task, self.fit, self.region = task, fit, task.run.region
        jacobian = self._jacobian = task.algebra.wrap(fit.matrix, task.function.error)
        self._freedom = find_freedom(task, fit, jacobian)
        self._terms = jacobian.weigh(fit.x)
        self.degrees, context, box = self._freedom.degrees, task.function.context, self.region.outer
        self.quantities = (
            Entries(context, box.lb, box.ub)
            if of is None
            else Derived(of, context, fit.x, self._probe)
        )
        self._doubtful: set[int] = set()

    @cached_property
    def _probe(self) -> Array:
        """A point of C in general position, about one deviation from the fit."""
        fit, scale = self.fit, self._freedom.scale
        noise = norm(fit.residual) / math.sqrt(fit.residual.size) or 1.0
        drawn = fit.x + noise / scale * np.random.default_rng(0).standard_normal(fit.x.size)
        return self.region.nearest(drawn, self.region.metric(scale))

    def _fit_at(self, x: Array) -> Fit | None:
        problem = self.task.run.problem
        point = problem.evaluate(x, self.fit.x)
        matrix = or_none(problem.function.jacobian, *point[:2]) if point.cost < np.inf else None
        return None if matrix is None else Fit(point.x, point.residual, matrix)

    @cached_property
    def _witnesses(self) -> list[tuple[Array, Array]]:
        """Points that the data allow, towards the ends of each variable, with the quantities there.

        A profile that is traced from the fit does not pass a pole, nor leave a flat spot.
        """
        root, fit, region, found = self._freedom.root, self.fit, self.region, []
        if (
            root is None
            or fit.x.size > FEW
            or self.task.nonlinear
            or isinstance(self.quantities, Entries)
        ):
            return []
        metric, limit = region.metric(self._freedom.scale), fit.squares + self._rise**2
        for move in (
            sign * root @ row / norm(row) for row in root if row.any() for sign in (1, -1)
        ):
            for share in RETREATS:
                x = region.nearest(fit.x + share * self._rise * move, metric)
                if 2 * self.task.run.problem.evaluate(x, fit.x).cost <= limit:
                    found.append((x, or_none(self.quantities.values, x)))
                    break
        return [(x, values) for x, values in found if values is not None]

    def intervals(self, rise: float, noise: float, report: Report) -> tuple[Any, Any]:
        """The lowest and highest values, if the sum of squares may gain rise².

        `noise` is the standard deviation of a residual.
        """
        self._rise, quantities = max(rise, self._least_rise(rise)), self.quantities
        values = quantities.values(self.fit.x).tolist()
        ends = np.reshape([self._ends(k, value) for k, value in enumerate(values)], (-1, 2))
        if self._doubtful:
            report(
                f"The intervals at positions {show(sorted(self._doubtful))} may be too narrow: a "
                "fit near an end did not succeed, as happens at the edge of the model's domain."
            )
        if rise == self._rise and many_bind(
            self.task, self.fit, self._jacobian, self._freedom, noise
        ):
            report(
                "Many inequalities bind at once, or nearly do. The intervals may then cover the "
                "true values far less often than `level` says; check them by simulation."
            )
        return quantities.shaped(ends[:, 0].copy()), quantities.shaped(ends[:, 1].copy())

    def _least_rise(self, rise: float) -> float:
        """What rounding allows to be traced. An offset such as a Unix time is no term of F."""
        least, problem = RESOLUTION * (self._terms or 1.0), self.task.run.problem
        if rise >= least:
            return least
        point = problem.price(self.fit.x, self.fit.residual)
        linear = problem.weigh(point, self.fit.matrix)
        if linear is None:
            return least
        evidence = Evidence(problem.objective, self.task.run.rules, point.own, linear.own)
        problem.function.drive(evidence.measure_terms())
        return max(evidence.real * least, 100 * EPS * self._terms)

    def _ends(self, k: int, value: float) -> tuple[float, float]:
        """Both ends of the interval of quantity k, whose fitted value is `value`."""
        quantities = self.quantities
        gradient = quantities.gradient(self.fit.x, k)
        sizes = abs(self.fit.x)
        guess = self._rise * self._freedom.deviation(gradient)
        if self._terms > NEAR_ZERO * self._rise:  # then x has a size
            terms = inner(abs(gradient), np.maximum(sizes, NEAR_ZERO * sizes.max()))
            guess = min(guess, LONGEST_GUESS * terms)
        # A quantity may be flat at the fit, as a square is at zero.
        if not guess:
            others = [quantities.values(self._probe), *(values for _, values in self._witnesses)]
            guess = max(abs(float(values[k]) - value) for values in others)
        if not 0 < guess < math.inf:
            return value, value
        return (
            self._end(k, value, guess, -1, float(quantities.lower[k])),
            self._end(k, value, guess, 1, float(quantities.upper[k])),
        )

    def _end(self, k: int, value: float, guess: float, sign: int, bound: float) -> float:
        """The lower end if `sign` is -1, and the upper end if it is 1."""

        def visit(first: Fit, start: ProfilePoint, weight: float, target: float) -> ProfilePoint:
            pull = Pull(self.quantities, k, weight * self._rise, value + sign * target)
            fit = solve_pulled(self.task, pull, start.fit if start.height else first)
            distance = sign * (float(self.quantities.values(fit.x)[k]) - value)
            return ProfilePoint(
                distance, self._height(fit), 2 * weight**2 * (target - distance), fit
            )

        room = sign * (bound - value)
        origin = ProfilePoint(0.0, 0.0, 0.0, self.fit)
        sizes = guess, -sign * value, room
        end = or_none(self._inner_end, k, value, sign)
        end = end or find_end(partial(visit, self.fit), origin, *sizes)
        # At the top of a quantity no pull moves it either, though there may be a way down.
        if end.distance < min(CLOSE * guess, room) and (aside := self._fit_at(self._probe)):
            end = max(end, find_end(partial(visit, aside), origin, *sizes))
        distances = [(sign * (float(values[k]) - value), x) for x, values in self._witnesses]
        distance, x = max([(0.0, self.fit.x), *distances], key=lambda pair: np.nan_to_num(pair[0]))
        if distance > end.distance + CLOSE * guess and (beyond := self._fit_at(x)):
            origin = ProfilePoint(distance, max(self._height(beyond), EPS), 0.0, beyond)
            end = find_end(partial(visit, beyond), origin, 1.5 * distance, *sizes[1:])
        if not end.is_sure:
            self._doubtful.add(k)
        return bound if end.distance >= room else value + sign * end.distance

    def _inner_end(self, k: int, value: float, sign: int) -> End | None:
        """An end that is well inside the feasible set, where the model is nearly linear."""
        root, region, quantities = self._freedom.root, self.region, self.quantities
        if root is None or root.shape[1] < self.fit.x.size or region.pieces or self.task.nonlinear:
            return None

        def is_inside(x: Array) -> bool:
            return region.is_free or region.outer.contains(x, 0.0)

        x = end_on_contour(
            self.fit,
            root,
            self._rise,
            lambda x: sign * quantities.gradient(x, k),
            lambda x: self._fit_at(x) if is_inside(x) else None,
        )
        if x is None or not is_inside(x):
            return None
        distance = sign * (float(quantities.values(x)[k]) - value)
        return End(distance) if distance > 0 else None

    def _height(self, fit: Fit) -> float:
        """The height of a point of a profile. Raises if the point is cheaper than the fit."""
        least, excess = self.fit.squares, fit.squares - self.fit.squares
        noise = 100 * EPS * self._terms * math.sqrt(least) + CONVERGED * least
        if -excess > CHEAPER * self._rise**2 + noise:
            x = self.region.layout.view(fit.x)
            error = CheaperPointError(
                f"The fit is not at the least cost: x={show(x)} has the cost {fit.squares / 2:.8g}"
                f", below its {least / 2:.8g}. Fit again from this error's attribute `x`."
            )
            error.x = x
            raise error
        return math.sqrt(max(excess, 0.0)) / self._rise
