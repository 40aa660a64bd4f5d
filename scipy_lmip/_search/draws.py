"""New values for a parameter: from its bounds, its start, the best point, and the data's scales."""

from typing import Any, NamedTuple

import numpy as np

from .._common import Array
from .landscape import Landscape
from .structure import steps_within


class Range(NamedTuple):
    """Uniform, or uniform in the logarithm. Of the latter the sign is open."""

    low: float
    high: float
    is_logarithmic: bool = False
    weight: float = 1.0

    def holds(self, value: float) -> bool:
        return self.low <= (abs(value) if self.is_logarithmic else value) <= self.high


COMMON = (Range(0.2, 5.0, True), Range(-np.pi, np.pi))  # an exponent or a fraction, and a phase
# Only without a guess, for at such values an integrator may never return
ANYTHING = Range(1e-9, 1e9, True)
OTHER_SIGN = 0.1  # the fraction of magnitudes that get the sign which the start has not
# The fractions of draws from the bounds if both are finite, around the start, around the base,
# and from the ranges
WEIGHTS = (4.0, 1.0, 0.7, 0.7)
LIKELY = 5.0  # a range that holds the start or a value of the base is so much likelier
DOUBTS = Range(0.1, 2.0, True)  # the deviation of the logarithm around a start
LOBES = Range(0.5, 50.0, True)  # moves from the base, in lengths over which the residuals bend
STRAIGHT = 1e3  # a length above so many times the parameter is none, as between two kinks
UNKNOWN_LENGTH = 0.05  # this fraction of the parameter then serves
FINE = 1e-4  # the relative step that measures those lengths
PLACES = 2.0  # the weight of places, which unlike widths and rates lie in no other range
# The more decades two bounds span, the more likely the parameter is a magnitude. Each ratio of the
# bounds has the fraction of draws by logarithms that holds beyond it.
LOGARITHMIC = ((1e3, 1.0), (20.0, 0.75), (0.0, 0.0))
FROM_ZERO = (1e3, 0.3)  # the same for a bound of 0, with the ratio that those draws span


def ranges_of_data(predictors: Array, observations: Array) -> list[Range]:
    """Those of an amplitude and a level; and of a place, a width and a rate along each x."""
    span = float(np.ptp(observations))
    ranges = [Range(span / 3, 3 * span, True), Range(observations.min(), observations.max())]
    for x in map(np.unique, predictors):
        if x.size > 1:
            span, gaps = x[-1] - x[0], np.diff(x)
            finest, usual = np.quantile(gaps, [0.1, 0.5])
            ranges += [Range(x[0], x[-1], weight=PLACES), Range(finest, span, True)]
            ranges += [Range(0.3 / span, np.pi / finest, True), Range(0.0, 0.5 / usual)]
    return [each for each in ranges if each.low < each.high]


class Draws:
    """`start` is the user's guess if `is_guessed`, and otherwise says nothing of the sizes."""

    def __init__(
        self, landscape: Landscape, start: Array, is_guessed: bool, ranges: list[Range]
    ) -> None:
        self.landscape, self.start, self.is_guessed = landscape, start, is_guessed
        self.ranges = [*COMMON, *ranges] if is_guessed else [*COMMON, *ranges, ANYTHING]
        self.random = np.random.default_rng(0)
        self.base, self._typical, self._chosen = start, np.empty(0), np.empty(0)
        self.lengths = self._first_lengths = UNKNOWN_LENGTH * np.where(start, abs(start), 1.0)

    def move_to(self, base: Array, chosen: Array) -> None:
        """The `chosen` parameters have an effect there, so their values hint at those of others."""
        self.base, self.lengths, self._typical = base, self.lengths_at(base, chosen), base[chosen]
        self._chosen = chosen
        if base is self.start:
            self._first_lengths, self._typical = self.lengths, np.empty(0)

    def lengths_at(self, x: Array, chosen: Array) -> Array:
        """How far the residuals stay straight: a peak's width, or one fringe of a frequency."""
        landscape, sizes = self.landscape, np.where(x, abs(x), 1.0)
        steps = steps_within(x, FINE * sizes, landscape.lb, landscape.ub)[chosen]
        moves = steps[:, None] * (np.arange(x.size) == chosen[:, None])
        points = landscape.if_feasible(np.vstack([x, x + moves, x + 2 * moves]))
        here, once, twice = np.split(landscape.residuals(points), [1, 1 + chosen.size])
        first, second = (np.linalg.norm(d, axis=1) for d in (once - here, twice - 2 * once + here))
        lengths = np.full(x.size, np.nan)
        lengths[chosen] = abs(steps) * first / second
        is_known = (lengths > 0) & (lengths < STRAIGHT * sizes)
        return np.where(is_known, lengths, UNKNOWN_LENGTH * sizes)

    def near_start(self, block: Array, count: int) -> Array:
        """Points around the start, for a guess is often only just too rough."""
        points = np.tile(self.start, (count, 1))
        noise = self.random.standard_normal((count, block.size))
        points[:, block] += self._first_lengths[block] * noise
        return points

    def values(self, j: int, count: int) -> Array:
        lb, ub, random = self.landscape.lb[j], self.landscape.ub[j], self.random
        start, base = self.start[j], self.base[j]
        has_size = self.is_guessed and start != 0
        weights = np.array(WEIGHTS) * [ub - lb < np.inf, has_size, has_size or j in self._chosen, 1]
        counts = random.multinomial(2 * count, weights / weights.sum())
        factors = np.exp(self._from(DOUBTS, counts[1]) * random.standard_normal(counts[1]))
        moves = random.choice([-1.0, 1.0], counts[2]) * self._from(LOBES, counts[2])
        within, typical = self._within(lb, ub, counts[0]), [start] if has_size else self._typical
        by_role = self._from_ranges(typical, has_size and start < 0, counts[3])
        values = np.concatenate([within, start * factors, base + self.lengths[j] * moves, by_role])
        inside = random.permutation(values[(values >= lb) & (values <= ub)])
        return np.resize(inside, count) if inside.size else np.full(count, base)

    def _from(self, where: Range, count: int) -> Array:
        fractions = self.random.random(count)
        if where.is_logarithmic:
            return where.low * (where.high / where.low) ** fractions
        return where.low + fractions * (where.high - where.low)

    def _within(self, lb: float, ub: float, count: int) -> Array:
        if ub <= 0 and lb < ub:
            return -self._within(-ub, -lb, count)
        if lb < 0 or not count or lb == ub:
            return self._from(Range(lb, ub), count)
        fraction = next(f for ratio, f in LOGARITHMIC if ub > ratio * lb) if lb else FROM_ZERO[1]
        decades = self._from(Range(lb or ub / FROM_ZERO[0], ub, True), int(fraction * count))
        return np.concatenate([decades, self._from(Range(lb, ub), count - decades.size)])

    def _from_ranges(self, typical: Any, is_negative: bool, count: int) -> Array:
        is_likely = [any(map(each.holds, typical)) for each in self.ranges]
        weights = np.where(is_likely, LIKELY, 1.0) * [each.weight for each in self.ranges]
        parts = []
        for each, own in zip(self.ranges, self.random.multinomial(count, weights / weights.sum())):
            values = self._from(each, own)
            if each.is_logarithmic:
                values *= np.where((self.random.random(own) < OTHER_SIGN) == is_negative, 1, -1)
            parts.append(values)
        return np.concatenate(parts)
