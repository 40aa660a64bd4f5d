"""Differences of a function that is linear in each variable, by steps as long as its terms.

They have nearly all digits, and so resolve such columns as the raw powers of a year.
"""

from typing import NamedTuple

from .._common import Array, all_nonzero, norm
from .patterns import Evaluate
from .probes import Prober, Probes, Room
from .step_search import LARGEST, SIGNIFICANT


class LongSlopes(NamedTuple):
    values: Array
    norms: Array
    error: float  # relative, of the worst column


def is_straight(prober: Prober, probes: Probes, norms: Array, precision: float) -> bool:
    """Whether the slopes on the two sides of each variable differ by rounding alone."""
    assert probes.bend is not None
    rounding = precision * _terms(prober, norms)
    return bool(abs(probes.bend * probes.offsets).max() <= SIGNIFICANT * rounding)


def long_slopes(
    prober: Prober, explore: Evaluate, room: Room | None, norms: Array, precision: float
) -> LongSlopes | None:
    """The slopes, given about their `norms`. None if the function is not linear that far."""
    terms = _terms(prober, norms)
    probes = prober.slopes(explore, LARGEST * terms / norms, norms.nonzero()[0], room)
    if not is_straight(prober, probes, norms, precision):
        return None
    norms = prober.pattern.norms(probes.slopes)
    changes = abs(norms * probes.offsets)
    if not all_nonzero(changes):
        return None
    return LongSlopes(probes.slopes, norms, precision * terms / changes.min())


def _terms(prober: Prober, norms: Array) -> float:
    return max(norm(prober.f), norm(norms * prober.x))
