"""Points that the data allow, from which a quantity may get further than from the fit.

A profile that is traced from the fit does not pass a pole, nor leave a flat spot. And where the
data hardly limit a variable, the model may be of another kind at its far values: a step that has
left the data leaves its height free. So the witnesses lie towards the ends of each variable.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._common import FEW, Array, norm
from ..._problem.call import or_none
from .budget import Spent
from .profile_end import CLOSE, End
from .pull import Fit, Pull, solve_pulled
from .quantities import Derived, Entries
from .valley import Side, Valley

RETREATS = (0.98, 0.7, 0.35)  # shares of the way to the linearised end at which a witness is sought
PROMISING = 10.0  # a witness is followed if its linear model promises so many times the distance
TRIES = 3  # the most that are followed for one end
FAR_OUT = 1e3  # guessed distances
DRAWS = 100
DECADES = 12  # by which a drawn variable may differ from the fit's


class Witness(NamedTuple):
    """The quantities at x, and how much further the linear model there would let each go."""

    x: Array
    values: Array
    further: Array
    fit: Fit | None = None
    variable: int = -1  # on whose profile it lies


class Witnesses:
    """For some quantities, within the limit `rise`. Only a model's few parameters have any."""

    def __init__(self, valley: Valley, quantities: Entries | Derived, rise: float) -> None:
        self.valley, self.quantities, self.rise, fit = valley, quantities, rise, valley.fit
        self.found: list[Witness] = []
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
        for share in RETREATS:
            nearest = valley.region.nearest(fit.x + share * move, metric)
            x, residual, cost = problem.evaluate(nearest, fit.x)
            straight = fit.residual + fit.matrix @ (x - fit.x)
            is_bent = is_bent or cost == np.inf or norm(residual - straight) > self.rise
            if 2 * cost <= fit.squares + self.rise**2:
                if (values := or_none(self.quantities.values, x)) is not None:
                    self.found.append(Witness(x, values, np.zeros(values.size)))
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

    def _at(self, fit: Fit, variable: int) -> Witness:
        valley, quantities = self.valley, self.quantities
        variances, unknown = valley.inverse_at(fit).variances(quantities.gradients(fit.x))
        left = valley.fit.squares + self.rise**2 - fit.squares
        further = np.where(unknown, np.inf, np.sqrt(left * variances))
        return Witness(fit.x, quantities.values(fit.x), further, fit, variable)

    def farthest(self, side: Side, guess: float) -> End:
        """The end that the fit leads to, or one beyond it that a witness does."""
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
        pull = Pull(side.quantities, side.k, side.rise / guess, side.value + side.sign * distance)
        for point in sorted(points, key=lambda each: each.cost)[:TRIES]:
            # With its usual effect, the quantity would add the square of `FAR_OUT`.
            is_muted = 2 * point.cost < fit.squares + FAR_OUT * side.rise**2
            if is_muted and (start := valley.fit_at(point.x)):
                found = solve_pulled(valley.task, pull, start)[0]
                back = valley.region.nearest(found.x - (far - fit.x), metric)
                effect = norm(problem.evaluate(back, fit.x).residual - found.residual)
                if found.squares < fit.squares + side.rise**2 and effect < PROMISING * side.rise:
                    return found  # with more effect, it may lie beyond a pole
        return None
