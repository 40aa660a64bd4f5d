"""A quadratic over an intersection of sets, by Douglas-Rachford splitting (ADMM).

Anderson acceleration removes the few slow modes that curved boundaries leave.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._common import TINY, Array, Scale, norm
from .._memory import most_entries

MEMORY = 12  # past iterates that the acceleration combines
MEMORY_ENTRIES = 5e7  # fewer are kept if they would hold more numbers than this
RIDGE = 1e-12  # relative regularisation of the acceleration's least-squares problem
REBALANCE_EVERY = 20
IMBALANCE = 5.0  # the penalty changes when it is off by this factor
PENALTY_RANGE = (1e-10, 1e6)

Proximal = Callable[[float], Callable[[Array], Array]]


class Consensus(NamedTuple):
    """The quadratic's point, each set's point, and how far they are from agreeing."""

    x: Array
    points: Array
    residual: float


class Splitting:
    """Minimise q(x) subject to x lying in every set, in the metric ‖scale * ·‖.

    The state is each set's outward normal, in units of the gradient, and the penalty. Both carry
    over from one problem to the next.
    """

    def __init__(self, projections: Sequence[Callable[[Array], Array]], n: int) -> None:
        self.projections = projections
        self.normals = np.zeros((len(projections), n))
        self.penalty = 1.0

    def iterates(
        self, proximal: Proximal, start: Array, scale: Scale, limit: int
    ) -> Iterator[Consensus]:
        """Yield up to `limit` iterates.

        `proximal(w)(v)` is the minimiser of q(x) + ½ w ‖scale * (x - v)‖².
        """
        count = len(self.projections)
        state = start + self.normals / (self.penalty * scale**2)
        nearest = proximal(count * self.penalty)
        mixer = _Anderson(state.size)
        for iteration in range(1, limit + 1):
            points = np.array([project(y) for project, y in zip(self.projections, state)])
            outward = state - points
            x = nearest((points - outward).mean(axis=0))
            change = (x - points) * scale
            self.normals = outward * (self.penalty * scale**2)
            yield Consensus(x, points, norm(change.ravel()))
            if iteration % REBALANCE_EVERY == 0:
                factor = self._imbalance(state, x, points, scale)
                if not 1 / IMBALANCE < factor < IMBALANCE:
                    self.penalty *= factor
                    state, nearest = points + outward / factor, proximal(count * self.penalty)
                    mixer = _Anderson(state.size)
                    continue
            mixed = mixer.next(((state - start) * scale).ravel(), change.ravel())
            state = start + mixed.reshape(state.shape) / scale

    def _imbalance(self, state: Array, x: Array, points: Array, scale: Scale) -> float:
        """The factor on the penalty that would level the primal and dual residuals."""
        moved = state + x - points
        after = np.array([project(y) for project, y in zip(self.projections, moved)])
        primal = norm(((x - after) * scale).ravel())
        dual = norm(((after - points) * scale).ravel())
        factor = np.clip(np.sqrt((primal + TINY) / (dual + TINY)), 1 / IMBALANCE**2, IMBALANCE**2)
        return float(np.clip(self.penalty * factor, *PENALTY_RANGE) / self.penalty)


class _Anderson:
    """Type-II Anderson acceleration of state -> state + change, undone when it does harm."""

    def __init__(self, size: int) -> None:
        memory = int(min(MEMORY, max(1, most_entries(MEMORY_ENTRIES) // (2 * size))))
        self.moves, self.changes = np.empty((memory, size)), np.empty((memory, size))
        self.count = 0
        self.last: tuple[Array, Array] | None = None

    def next(self, state: Array, change: Array) -> Array:
        plain = state + change
        if self.last is None:
            self.last = plain, change
            return plain
        last_plain, last_change = self.last
        if self.count and not norm(change) <= norm(last_change) * (1 + 1e-9):
            self.count, self.last = 0, None
            return last_plain
        slot = self.count % len(self.moves)
        self.moves[slot], self.changes[slot] = plain - last_plain, change - last_change
        self.count += 1
        self.last = plain, change
        changes = self.changes[: self.count]
        gram = changes @ changes.T
        ridge = RIDGE * (gram.trace() + change.dot(change)) + TINY
        weights = np.linalg.solve(gram + ridge * np.eye(len(gram)), changes @ change)
        return plain - weights @ self.moves[: self.count]
