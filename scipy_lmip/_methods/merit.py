"""The line search under nonlinear constraints, on an exact penalty function (Han 1977)."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from .._common import EPS, Array, Matrix, inner, norm
from .._linalg.model import Model
from .._problem.constraints import Constraints
from .._problem.penalized import Penalized
from .._problem.problem import Linearization, Point
from .._subproblem.steps.linearized import LinearizedSteps, Move
from .run import Run

ARMIJO = 1e-4  # share of the promised decrease that a step must achieve
MEMORY = 2  # a trial is compared with the worst of so many points
SOFT = 0.3  # weight of a violation's square, which counts where the multipliers vanish
LONG = 0.1  # relative length from which a step must also pass the monotonicity test
SHRINK = (0.2, 0.5)  # range of the factor on a rejected share of the step


class Base(NamedTuple):
    """The point that steps leave from, with the residuals and constraints linearised there."""

    point: Point
    linear: Linearization
    model: Model
    values: Array
    matrix: Matrix
    weights: Array  # make each row of `matrix` as long as a column of J
    relative_scale: Array  # in which a shared parameter counts by its relative change


class Sample(NamedTuple):
    """A trial at some share of a step."""

    point: Point
    values: Array
    share: float

    def row_error(self, base: Base) -> Array:
        """What the linearised constraints miss here."""
        return self.values - base.values - base.matrix @ (self.point.x - base.point.x)

    def residual_error(self, base: Base) -> Array:
        change = self.point.residual - base.point.residual
        weights = base.linear.weights
        image = base.model.jacobian.dot(self.point.x - base.point.x)
        return (change if weights is None else weights * change) - image


class LineSearch:
    """The merit is the cost, plus each violation at its price, plus a soft square of them."""

    def __init__(self, run: Run, constraints: Constraints, steps: LinearizedSteps) -> None:
        self.run, self.constraints, self.steps = run, constraints, steps
        zero = self._prices = np.zeros(constraints.count)
        self._recent: deque[tuple[float, Array]] = deque(maxlen=MEMORY)
        # It evaluates both functions, and steps back from a bound on which either is undefined.
        self._both = Penalized(run.problem, constraints, zero, zero)

    def leave_from(self, base: Base) -> None:
        self.base, self._violations = base, abs(self.constraints.gaps(base.values))
        self._recent.append((base.point.cost, self._violations))

    @property
    def infeasibility(self) -> float:
        """At the base, in the units of the residuals."""
        return norm(self.base.weights * self._violations)

    def slope(self, move: Move) -> float:
        """How fast the merit falls at the start of a step, at least."""
        closed = self._violations if move.left is None else self._violations - move.left
        prices = self._prices_for(move) + (SOFT * self.base.weights) ** 2 * self._violations
        return inner(prices, closed) - inner(self.base.model.gradient, move.d)

    def _prices_for(self, move: Move) -> Array:
        """Powell's rule (1978): never below a multiplier, and falling towards it."""
        size = abs(move.multipliers)
        return np.maximum(size, (self._prices + size) / 2)

    def _merit(self, cost: float, violations: Array) -> float:
        soft = SOFT * norm(self.base.weights * violations)
        return cost + inner(self._prices, violations) + 0.5 * soft**2

    def backtrack(
        self, move: Move, share: float, least: float, may_correct: bool
    ) -> tuple[Sample | None, float]:
        """An acceptable point on x + t d + t² c, where c corrects the first trial's errors.

        If no t from `share` down to `least` gives one, None and the t that would come next.
        """
        slope = self.slope(move)
        self._prices = self._prices_for(move)
        model = self.base.model
        merits = [self._merit(*past) for past in self._recent]
        correction = None
        terms = abs(merits[-1]) + norm(model.residual) * model.terms
        ceiling = max(merits) + 10 * EPS * (terms + inner(self._prices, self.constraints.sizes))
        while share >= least and not self.run.problem.exhausted:
            sample = self._sample(move, share, correction)
            merit = self._merit(sample.point.cost, abs(self.constraints.gaps(sample.values)))
            if merit <= ceiling - ARMIJO * share * slope and self._contracts(move, sample):
                return sample, share
            if may_correct and merit < math.inf:
                may_correct, correction = False, self._correct(move, sample)
                if correction is not None:
                    continue
            # The minimiser of the parabola through the merit, its slope and the trial's merit
            factor = 0.5 * share * slope / (merit - merits[-1] + share * slope or 1.0)
            share *= min(factor, SHRINK[1]) if factor > SHRINK[0] else SHRINK[0]
        return None, share

    def _sample(self, move: Move, share: float, correction: Array | None) -> Sample:
        x, region, end = self.base.point.x, self.run.region, move.x
        if correction is not None:
            end = region.between(end, region.outer.clip(end + correction), share)
        point = self._both.problem.evaluate(region.between(x, end, share), x)
        if point.cost == math.inf:
            return Sample(point, self.base.values, share)
        return Sample(self._both.own_point(point), self.constraints.values(point.x), share)

    def _contracts(self, move: Move, sample: Sample) -> bool:
        """Bock's natural monotonicity test: is what is left of the way shorter than the step?

        On a fine mesh the merit can fall by smoothing noise, while a parameter goes astray.
        """
        base, share, scale = self.base, sample.share, self.base.relative_scale
        length = norm(scale * move.d)
        if share * length < LONG * norm(scale * base.point.x):
            return True
        rest = self.steps.correction(move, sample.residual_error(base), sample.row_error(base))
        return rest is None or norm(scale * ((1 - share) * move.d + rest)) <= length

    def _correct(self, move: Move, sample: Sample) -> Array | None:
        """The second-order correction, unless it is longer than the step."""
        errors = sample.residual_error(self.base), sample.row_error(self.base)
        correction = self.steps.correction(move, *(error / sample.share**2 for error in errors))
        if correction is None or not correction.any():
            return None
        length = self.base.model.length
        return correction if sample.share * length(correction) <= length(move.d) else None
