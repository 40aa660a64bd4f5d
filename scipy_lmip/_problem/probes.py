"""One round of difference probes, with steps that are given."""

from typing import NamedTuple

import numpy as np

from .._common import Array, all_nonzero
from .patterns import DensePattern, Evaluate, GroupedPattern
from .polyhedron import Polyhedron

Room = tuple[Array, Array]  # how far each variable may move down, and up


class Probes(NamedTuple):
    """The outcome of probing each column once, or twice for central differences."""

    offsets: Array  # signed steps; of two, the one that failed if any did
    slopes: Array
    bend: Array | None  # how much the two slopes of each column differ


class Prober(NamedTuple):
    """Probes around the point x, where the value is f."""

    pattern: DensePattern | GroupedPattern
    domain: Polyhedron | None
    x: Array
    f: Array
    is_central: bool

    def slopes(self, evaluate: Evaluate, steps: Array, columns: Array, room: Room | None) -> Probes:
        """Only the slopes of `columns` are valid."""
        if not self.is_central:
            return Probes(*self._secants(evaluate, _fit_in(steps, room, 1), columns), None)
        centred = True if room is None else (room[0] >= steps) & (room[1] >= steps)
        offsets = np.where(centred, steps, _fit_in(steps, room, 2))
        near, first = self._secants(evaluate, offsets, columns)
        far, second = self._secants(evaluate, np.where(centred, -offsets, 2 * offsets), columns)
        apart = (far != near) & (near != 0)
        weight = self.pattern.per_column(np.where(apart, near / (far - near), -1.0))
        failed = np.where(np.isfinite(self.pattern.norms(first)), far, near)
        return Probes(failed, first - weight * (second - first), self.pattern.norms(second - first))

    def _secants(self, evaluate: Evaluate, offsets: Array, columns: Array) -> tuple[Array, Array]:
        """The offsets that rounding leaves, and the slopes over them."""
        pattern, domain, x, f, _ = self
        moved = x + offsets if domain is None else domain.clip(x + offsets)
        offsets = moved - x
        values = pattern.probe(evaluate, x, moved, columns, f.size)
        values -= pattern.per_row(f)
        values /= pattern.per_column(
            offsets if all_nonzero(offsets) else np.where(offsets, offsets, np.inf)
        )
        return offsets, values


def _fit_in(steps: Array, room: Room | None, count: int) -> Array:
    """Signed steps of which `count` fit: forwards, else backwards, else shortened."""
    if room is None:
        return steps
    below, above = room[0] / count, room[1] / count
    forwards = (above >= steps) | (above >= below)
    return np.where(forwards, np.minimum(steps, above), -np.minimum(steps, below))


def turn_away(chosen: Array, offsets: Array, room: Room | None) -> tuple[Room, Array]:
    """Close the side of the offset for the `chosen` variables. Also, those that have no other."""
    below, above = room or (np.full(offsets.size, np.inf),) * 2
    cornered = chosen & (np.where(offsets > 0, below, above) <= 0)
    close = chosen & ~cornered
    below = np.where(close & (offsets < 0), 0, below)
    above = np.where(close & (offsets > 0), 0, above)
    return (below, above), cornered
