"""The search for a difference step that suits each column.

A step is changed, and the column probed again, when the probe is not finite, drowns in rounding,
falls between the stairs of a table, or reaches beyond where the function is linear.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._common import Array, all_nonzero
from .patterns import Evaluate
from .probes import Prober, Probes, Room, turn_away

ATTEMPTS = 8
WEAKEST = 1e-2  # a probe should change F by this share of what the strongest column's does
TOO_SMALL, TOO_LARGE = 10.0, 1e3  # a step is redone when it is off by these factors
GROWTH = 1e4  # of a step whose probe changed nothing
SHRINKAGE = 100.0  # of one that went too far
LARGEST = 0.1  # no step exceeds this share of max(the variable's size, 1)
BENT = 1e-2  # slopes on the two sides that differ by this share show a step that is too long
UNEVEN = 1e-3  # and by this share, a hundred times the usual, they may show noise
SIGNIFICANT = 100.0  # a change this many times the noise is the function's own


class Lessons(NamedTuple):
    """What one search tells the next. A part is None if it holds for no column."""

    floor: Array | None = None  # the least useful step of each weak column
    dead: Array | None = None  # the columns that showed nothing but rounding
    at_rim: Array | None = None  # those of them that are flat only on their lower side
    stairs: Array | None = None  # the step of each column that changes only by stairs, or 0


def is_clear(least: Any, mean: Any, usual: Any) -> Any:
    """Whether probes that change F by so much, beside the `usual` change, need no search."""
    return (least > WEAKEST / TOO_SMALL * usual) & (mean < TOO_LARGE * usual)


def longest_steps(magnitude: Array) -> Array:
    return LARGEST * np.maximum(magnitude, 1.0)


class StepSearch:
    """Probes again until every step suits its column. `steps` ends as those that were taken."""

    def __init__(
        self,
        prober: Prober,
        precision: float,
        noise: Callable[[], float],
        steps: Array,
        room: Room | None,
    ) -> None:
        """`noise()` measures the norm of F's noise, which costs calls."""
        self.prober, self.precision, self.noise = prober, precision, noise
        self.steps, self.room, self._magnitude = steps, room, abs(prober.x)
        self._ceiling = np.maximum(longest_steps(self._magnitude), steps)
        self._flat = self._earlier = np.zeros(steps.size)  # the longest idle step; the last norms
        self._dead = self._stairs = self._turned = self._levelled = np.zeros(steps.size, dtype=bool)

    def run(
        self, explore: Evaluate, probes: Probes, adjustable: Array, plain: Array, known: Lessons
    ) -> tuple[Array, Lessons]:
        """The slopes, given the first `probes` and the `plain` steps."""
        pattern, steps, values = self.prober.pattern, self.steps, probes.slopes
        self._dead = self._dead if known.dead is None else known.dead
        redo, better = np.ones(steps.size, dtype=bool), steps
        for attempt in range(ATTEMPTS):
            if attempt:
                probes = self.prober.slopes(explore, steps, np.flatnonzero(redo), self.room)
                values = np.where(pattern.per_column(redo), probes.slopes, values)
            self.steps, norms = steps, pattern.norms(values)
            if (broken := ~(norms < np.inf)).any():
                self.room, cornered = turn_away(broken, probes.offsets, self.room)
                redo, steps = broken, np.where(cornered, steps / SHRINKAGE, steps)
                self._ceiling = np.where(broken, steps, self._ceiling)
                continue
            terms, felt = self._terms_touched(values, norms)
            self._classify(probes, redo, norms, self.precision * terms)
            turning = self._turn_from_rims(probes)
            if probes.bend is not None:
                self._shorten_where_bent(probes.bend * redo, adjustable, norms, terms)
            useful, limit = self._useful_steps(values, terms, np.where(self._dead, 0.0, felt))
            better = np.minimum(np.maximum(plain, useful), limit)
            better = np.where(adjustable & (better > 0), better, steps)
            too_small = better > np.where(self._magnitude, TOO_SMALL, 2.0) * steps
            too_large = (better * TOO_LARGE < steps) | (limit < steps)
            if not (redo := too_small | (too_large & adjustable) | turning).any():
                break
            steps = np.where(redo, better, steps)
        dead = self._dead | (adjustable & (norms == 0))
        if dead.any():
            values = np.where(pattern.per_column(dead), 0.0, values)
        is_weak = adjustable & ~(dead | self._stairs) & (norms < np.inf) & (better > plain)
        at_rim = dead & (self._turned if known.at_rim is None else self._turned | known.at_rim)
        stairs = self._stairs * self.steps + (0 if known.stairs is None else known.stairs * ~dead)
        parts = is_weak * better, dead, at_rim, stairs
        return values, Lessons(*(part if part.any() else None for part in parts))

    def _classify(self, probes: Probes, redone: Array, norms: Array, rounding: Array) -> None:
        """Tell slopes, which are the same over any step, from rounding and from stairs."""
        steps = self.steps
        change = steps * (norms if probes.bend is None else norms + redone * probes.bend)
        has_fallen = redone & (TOO_SMALL * norms < self._earlier)
        self._dead = (change <= SIGNIFICANT * rounding) & (self._dead | has_fallen)
        self._earlier, self._levelled = norms, self._levelled | has_fallen
        # A slope that a shorter probe should have seen, and did not, is made of stairs.
        self._flat = flat = np.where(norms == 0, np.maximum(self._flat, steps), self._flat)
        self._stairs = (steps > flat) & (norms * flat > SIGNIFICANT * rounding)

    def _turn_from_rims(self, probes: Probes) -> Array:
        """Stairs on one side may be the rim of a plateau. Returns the columns to probe again."""
        is_longest = self.steps >= self._ceiling
        turning = self._stairs & is_longest & ~self._turned & (probes.bend is None)
        if turning.any():
            self.room = turn_away(turning, probes.offsets, self.room)[0]
            self._turned = self._turned | turning
        return turning

    def _shorten_where_bent(
        self, bend: Array, adjustable: Array, norms: Array, terms: Array
    ) -> None:
        """Lower the ceiling where the two slopes differ by more than noise explains."""
        change = bend * self.steps
        uneven = (bend > UNEVEN * norms) & (change > SIGNIFICANT * self.precision * terms)
        if (uneven := uneven & adjustable & ~self._dead).any():
            bent = uneven & (bend > np.where(self._stairs, 1, BENT) * norms)
            bent &= change > SIGNIFICANT * self.noise()
            self._ceiling = np.where(bent, self.steps / SHRINKAGE, self._ceiling)

    def _useful_steps(self, values: Array, terms: Array, felt: Array) -> tuple[Array, Array]:
        """The shortest step that stands clear of rounding, and the longest that is allowed."""
        pattern, steps, ceiling = self.prober.pattern, self.steps, self._ceiling
        visible = np.where(self._magnitude, WEAKEST, 1.0) * np.sqrt(self.precision) * terms / felt
        useful = np.where(felt > 0, np.minimum(visible, GROWTH * steps), GROWTH * steps)
        if self._stairs.any():  # the step must span many, and so change most residuals
            changed = pattern.norms(1.0 * (values != 0)) / pattern.norms(np.ones(values.shape))
            useful = np.where(self._stairs, np.where(changed**2 > 0.5, steps, ceiling), useful)
        # A measured slope gives a variable at zero its units, unless F levels off further out.
        has_units = (felt > 0) & (self._magnitude == 0) & (ceiling >= LARGEST) & ~self._levelled
        return useful, np.where(has_units, np.inf, ceiling)

    def _terms_touched(self, values: Array, norms: Array) -> tuple[Array, Array]:
        """For each column, the size of the terms of the residuals that it touches, and its norm.

        A residual that has no terms has no rounding either, and is left out of both.
        """
        pattern = self.prober.pattern
        terms = abs(self.prober.f) + pattern.matrix(abs(values)) @ self._magnitude
        touched = pattern.norms((values != 0) * pattern.per_row(terms))
        felt = norms if all_nonzero(terms) else pattern.norms(values * pattern.per_row(terms != 0))
        return touched, np.where(felt, felt, norms)
