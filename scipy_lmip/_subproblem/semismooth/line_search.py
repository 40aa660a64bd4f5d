"""Lengths of a Newton step on a convex dual, one for each independent part of the problem.

Slopes lead the search. Near the solution the dual's values differ by less than their rounding.
"""

from collections.abc import Callable

import numpy as np

from ..._common import EPS, Array

TRIALS = 12
ENOUGH = 0.3  # a shortened step must use up this share of the slope
SUFFICIENT = 0.1  # one that ends uphill must gain this share of what the first slope promises

# For lengths t: how far each slope has risen, and whether each value has fallen by enough
Probe = Callable[[Array], tuple[Array, Callable[[Array], Array]]]


def step_lengths(probe: Probe, fall: Array) -> Array:
    """Lengths up to 1, given minus the first slopes. The last probe is at those lengths."""
    relevant, fall = fall > 0, np.where(fall > 0, fall, 1.0)

    def measure(t: Array) -> tuple[Array, Array]:
        risen, has_fallen = probe(t)
        ratio = np.maximum(risen / fall, EPS)
        over = (ratio > 1) & relevant
        return ratio, over & ~has_fallen(SUFFICIENT * t * fall) if over.any() else over

    t = np.ones(fall.size)
    ratio, pending = measure(t)
    if not pending.any():
        return t
    # The slope rises like a power of t: the first while no kink is crossed, and then faster.
    # Until a length has proved too short, the first power stands in for one.
    short, short_ratio, long, long_ratio = 0 * t, t, t, ratio
    for trial in range(1, TRIALS + 1):
        share = (np.log(short_ratio) / np.minimum(np.log(short_ratio / long_ratio), -EPS)).clip(
            0.2, 0.8
        )
        blind = long * np.minimum(long_ratio**-0.5, 0.5**trial)
        guess = np.where(short > 0, short ** (1 - share) * long**share, blind)
        t = np.where(pending, short if trial == TRIALS else guess, t)
        ratio, over = measure(t)
        over, under = pending & over, pending & (ratio < ENOUGH)
        if not (pending := over | under).any():
            break
        long, long_ratio = np.where(over, t, long), np.where(over, ratio, long_ratio)
        short, short_ratio = np.where(under, t, short), np.where(under, ratio, short_ratio)
    return t
