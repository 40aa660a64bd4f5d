"""The length of a Newton step on a convex dual."""

from collections.abc import Callable

import numpy as np

from ..._common import EPS

TRIALS = 12
ENOUGH = 0.3  # a shortened step must use up this share of the slope
SUFFICIENT = 0.1  # one that ends uphill must gain this share of what the first slope promises

# For a length t: how far the slope has risen, and whether the value has fallen by so much
Probe = Callable[[float], tuple[float, Callable[[float], bool]]]


def step_length(probe: Probe, fall: float) -> float:
    """At most 1, given minus the first slope. The last probe is at that length.

    Slopes lead the search, for near the solution the values differ by less than their rounding.
    """

    def measure(t: float) -> tuple[float, bool]:
        risen, has_fallen = probe(t)
        ratio = max(risen / fall, EPS)
        return ratio, ratio > 1 and not has_fallen(SUFFICIENT * t * fall)

    t, (ratio, is_too_long) = 1.0, measure(1.0)
    if not is_too_long:
        return t
    # The slope rises like a power of t: the first while no kink is crossed, and then faster.
    short, short_ratio, long, long_ratio = 0.0, 1.0, t, ratio
    for trial in range(1, TRIALS + 1):
        if trial == TRIALS:
            t = short
        elif short:
            share = np.log(short_ratio) / min(np.log(short_ratio / long_ratio), -EPS)
            share = min(max(share, 0.2), 0.8)
            t = short ** (1 - share) * long**share
        else:
            t = long * min(long_ratio**-0.5, 0.5**trial)
        ratio, is_too_long = measure(t)
        if is_too_long:
            long, long_ratio = t, ratio
        elif ratio < ENOUGH:
            short, short_ratio = t, ratio
        else:
            break
    return t
