"""The profiles of some quantities around one fit, and the intervals that they give."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._api.solve import Task
from ..._common import EPS, Array
from ..._engine import Evidence
from .budget import Budget, Spent
from .profile_end import End
from .pull import Fit
from .quantities import Derived, Entries
from .simulation import Noise, Simulation
from .valley import Side, Valley
from .witnesses import Witnesses

RESOLUTION = 1e-11  # share of the residuals' terms below which no rise can be traced
OVERSHOOT = 1.5  # the second simulation is made at so many times the limit that the first gave
AT_LIMIT = 0.99  # an end with less height lies on a constraint


class Profiles:
    """Traces the profile of each value of `of`, or else of each entry of the flat x."""

    def __init__(self, task: Task, fit: Fit, of: Callable[..., Any] | None, budget: Budget) -> None:
        self.task, self.fit, self.budget, self.valley = task, fit, budget, Valley(task, fit, budget)
        self.reached: list[Array] = []  # the points at the ends
        context, box = task.function.context, task.region.outer
        self.quantities = (
            Entries(context, box.lb, box.ub)
            if of is None
            else Derived(of, context, fit.x, self.valley.probe)
        )

    def intervals(self, chosen: Array | None, noise: Noise, level: float) -> Array:
        """The lower and the upper ends for some of the quantities, or for all."""
        rise, check = noise.quantile(level) * noise.deviation, self.budget.check_simulation
        with self.task.run.problem.exploring():
            self._rise = max(rise, self._least_rise(rise))  # the sum of squares may gain its square
            inverse = self.valley.inverse
            self._simulation = Simulation(self.task, self.fit, inverse, noise, level, check)
            self._simulates = rise == self._rise and self._simulation.is_needed
            self._witnesses = Witnesses(self.valley, self.quantities, self._rise)
            values = self.quantities.values(self.fit.x).tolist()
            places = range(len(values)) if chosen is None else chosen.tolist()
            return np.reshape([self._ends(k, values[k]) for k in places], (-1, 2)).T.copy()

    def _least_rise(self, rise: float) -> float:
        """What rounding allows to be traced. An offset such as a Unix time is no term of F."""
        least, problem = RESOLUTION * (self.valley.terms or 1.0), self.task.run.problem
        if rise >= least:
            return least
        point = problem.price(self.fit.x, self.fit.residual)
        linear = problem.weigh(point, self.fit.matrix)
        if linear is None:
            return least
        evidence = Evidence(problem.objective, self.task.run.rules, point.own, linear.own)
        problem.function.drive(evidence.measure_terms())
        return max(evidence.real * least, 100 * EPS * self.valley.terms)

    def _ends(self, k: int, value: float) -> list[float]:
        """Both ends of the interval of quantity k, whose fitted value is `value`."""
        quantities = self.quantities
        guess = self.valley.guess(quantities.gradient(self.fit.x, k), self._rise)
        if not guess:  # a quantity may be flat at the fit, as a square is at zero
            others = [each.values for each in self._witnesses.found]
            others.append(quantities.values(self.valley.probe))
            guess = max(abs(float(values[k]) - value) for values in others)
        if not guess:
            return [value, value]
        return [self._end(Side(quantities, k, value, sign, self._rise), guess) for sign in (-1, 1)]

    def _end(self, side: Side, guess: float) -> float:
        """NaN unless it is established."""
        try:
            with self.budget.one_end():
                end = self._widened(side, guess) if guess < math.inf else End(0.0, False)
        except Spent:
            return math.nan
        self.reached += [fit.x for fit in self.valley.visited[-1:]] if end.x is None else [end.x]
        if not end.is_sure:
            return math.nan
        return side.bound if end.distance >= side.room else side.value + side.sign * end.distance

    def _widened(self, side: Side, guess: float) -> End:
        """The end at which the rise is the limit that a simulation at that end would give.

        That limit is largest where most constraints meet. So it is simulated at the usual end and
        far beyond, or where the constraints stop the quantity, and is interpolated between them.
        """
        usual = self._witnesses.farthest(side, guess)
        is_open = usual.is_sure and usual.height > AT_LIMIT and 0 < usual.distance < side.room
        if not (self._simulates and is_open) or (first := self._limit_at(side, usual)) == 1:
            return usual

        def end_for(factor: float) -> End:
            wider = side._replace(rise=factor * side.rise)
            return self._witnesses.farthest(wider, factor * usual.distance)

        far = end_for(OVERSHOOT * first)
        if far.is_sure and far.x is not None and far.distance > usual.distance:
            height, second = OVERSHOOT * first * far.height, self._limit_at(side, far)
            if second >= height:
                return far
            first = 1 + (height - 1) * (first - 1) / (first - 1 + height - second)
        end = end_for(first)
        return end if end.distance > usual.distance else usual

    def _limit_at(self, side: Side, end: End) -> float:
        """As a multiple of the usual one."""
        if end.x is None:
            return 1.0
        gradient = side.quantities.gradient(end.x, side.k)
        self.budget.begin_simulation()
        return self._simulation.widening(end.x, gradient, end.extent)
