"""Difference probes of a few variables in a box, on plain floats.

At this size a NumPy call costs more than a loop. The steps are those that `Differences` would take.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg.blas import ddot

from .._common import Array, norm
from .polyhedron import Polyhedron
from .probes import Probes
from .step_search import UNEVEN, is_clear

# The function's values, as rows, with each variable of x in turn at its place in the list
Around = Callable[[Array, list[float]], Any]


class FewColumns:
    """Probes each variable, and tells whether the steps need a search."""

    def __init__(self, around: Around, n: int, box: Polyhedron | None) -> None:
        self.around, self._zeros = around, [0.0] * n
        self._lb = box.lb.tolist() if box else [-math.inf] * n
        self._ub = box.ub.tolist() if box else [math.inf] * n

    def probe(
        self, x: Array, f: Array, shares: list[float], floor: Array | None, is_central: bool
    ) -> Probes | None:
        """None unless the steps, which are `shares` of the variables, all move them and fit."""
        values, floors = x.tolist(), self._zeros if floor is None else floor.tolist()
        ahead, offsets = [], []
        for value, share, least, upper in zip(values, shares, floors, self._ub):
            step = share * abs(value)
            moved = value + (step if step > least else least)
            if not value < moved < upper:
                return None
            ahead.append(moved)
            offsets.append(moved - value)
        if is_central:
            behind = [value - offset for value, offset in zip(values, offsets)]
            if not all(map(float.__lt__, self._lb, behind)):
                return None
        steps, slopes = np.array(offsets), self.around(x, ahead)
        slopes -= f
        slopes /= steps[:, None]
        if not is_central:
            return Probes(steps, slopes, None)
        second = self.around(x, behind)
        second -= f
        second /= (np.array(behind) - x)[:, None]
        second -= slopes
        bend = np.sqrt(np.einsum("ij,ij->i", second, second))
        if not math.isfinite(ddot(bend, bend)):  # the search must know which side failed
            steps = np.where(np.isfinite(slopes).all(axis=1), -steps, steps)
        slopes += 0.5 * second
        return Probes(steps, slopes, bend)


def are_sound(probes: Probes, x: Array, f: Array, squares: Array, precision: float) -> bool:
    """Whether every probe changed F by enough, and not by too much. `squares` are the columns'."""
    largest_term, least, total = norm(f), math.inf, 0.0
    norms = list(map(math.sqrt, squares.tolist()))
    for size, value, offset in zip(norms, x.tolist(), probes.offsets.tolist()):
        change, term = abs(size * offset), abs(size * value)
        total += change
        if change < least:
            least = change
        if term > largest_term:
            largest_term = term
    usual = precision**0.5 * largest_term
    if probes.bend is None:
        return is_clear(least, total / len(norms), usual)
    if not (is_clear(least, 0.0, usual) and total < math.inf):  # central steps are longer
        return False
    return all(bend <= UNEVEN * size for bend, size in zip(probes.bend.tolist(), norms))
