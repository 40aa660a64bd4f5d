"""The profiles of some quantities around one fit, and the intervals that they give."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._api.solve import Task
from ..._common import EPS, Array, inner, norm, show, warn
from .freedom import find_freedom
from .profile_end import CLOSE, ProfilePoint, find_end
from .pull import Fit, Pull, solve_pulled
from .quantities import Derived, Entries

CHEAPER = 1e-3  # a fall by this share of the allowed rise shows that the fit was no minimum
CONVERGED = 1e-7  # unless it is within this share of the sum of squares
# On a plateau the covariance is huge, and says nothing about where the plateau ends. So a first
# guess is at most this many times the quantity's terms.
LONGEST_GUESS = 10.0
NEAR_ZERO = 1e-3  # a variable below this share of the largest has no size of its own
RESOLUTION = 1e-11  # share of the residuals' terms below which no rise can be traced


class CheaperPointError(RuntimeError):
    """The fit was not at the least cost. `x` is a feasible point with a lower one."""

    x: Array


class Profiles:
    """Traces the profile of each quantity. `degrees` is the fit's degrees of freedom."""

    def __init__(self, task: Task, fit: Fit, of: Callable[..., Any] | None) -> None:
        self.task, self.fit, self.region = task, fit, task.run.region
        jacobian = task.run.problem.algebra.wrap(fit.matrix, task.function.error)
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

    @cached_property
    def _fit_at_probe(self) -> Fit | None:
        problem = self.task.run.problem
        point = problem.evaluate(self._probe, self.fit.x)
        linear = problem.linearize(point) if point.cost < np.inf else None
        return linear and Fit(point.x, point.residual, linear.matrix)

    def intervals(self, rise: float) -> tuple[Any, Any]:
        """The lowest and highest values, if the sum of squares may gain rise²."""
        self._rise = max(rise, RESOLUTION * (self._terms or 1.0))
        quantities = self.quantities
        values = quantities.values(self.fit.x).tolist()
        ends = np.reshape([self._ends(k, value) for k, value in enumerate(values)], (-1, 2))
        if self._doubtful:
            warn(
                f"The intervals at positions {show(sorted(self._doubtful))} may be too narrow: a "
                "fit near an end did not succeed, as happens at the edge of the model's domain."
            )
        return quantities.shaped(ends[:, 0].copy()), quantities.shaped(ends[:, 1].copy())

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
        guess = guess or abs(float(quantities.values(self._probe)[k]) - value)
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
        sizes = guess, max(abs(value), guess), room
        end = find_end(partial(visit, self.fit), origin, *sizes)
        # At the top of a quantity no pull moves it either, though there may be a way down.
        if end.distance < min(CLOSE * guess, room) and self._fit_at_probe:
            end = max(end, find_end(partial(visit, self._fit_at_probe), origin, *sizes))
        if not end.is_sure:
            self._doubtful.add(k)
        return bound if end.distance >= room else value + sign * end.distance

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
