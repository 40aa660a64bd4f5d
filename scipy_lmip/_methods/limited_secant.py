"""The secant term for many unknowns: L-BFGS, with the model's own solve as its first matrix.

That solve maps each gradient to a step. So its product with a change of the gradient is the change
of the step, and the two-loop recursion (Nocedal and Wright, algorithm 7.4) needs no new solve.
"""

from collections import deque
from typing import NamedTuple

from .._common import Array, inner
from .._linalg.model import Model
from .._subproblem.steps.base import Step

MEMORY = 6
LINEAR = 0.02  # convergence is linear once a step promises this share of what the last one did
LARGE_RESIDUAL = 0.05  # and less than this share of the cost


class _Pair(NamedTuple):
    """One update of L-BFGS. `curvature` is the product of the move and the gradient's change."""

    move: Array
    gradient_change: Array
    step_change: Array
    curvature: float


class LimitedSecant:
    """Watches the steps from successive points."""

    def __init__(self) -> None:
        self._pairs: deque[_Pair] = deque(maxlen=MEMORY)
        self._last: tuple[Array, Array, Step] | None = None

    def improve(self, model: Model, step: Step, cost: float) -> Array | None:
        """A move that allows for the curvature met so far, if the steps converge only linearly."""
        last, self._last = self._last, None
        if step.predicted < LARGE_RESIDUAL * cost:
            self._last = model.x, model.gradient, step._replace(x=model.x, image=model.x)
        if not (last and self._last and step.mu == last[2].mu and model.x is not last[0]):
            self._pairs.clear()
            return None
        if not self._pairs and step.predicted < LINEAR * last[2].predicted:
            return None
        move, change = model.x - last[0], model.gradient - last[1]
        if (curvature := inner(move, change)) > 0:
            self._pairs.append(_Pair(move, change, step.d - last[2].d, curvature))
        return self._two_loops(model.gradient, step.d) if self._pairs else None

    def _two_loops(self, gradient: Array, d: Array) -> Array:
        weights = []
        for pair in reversed(self._pairs):
            weights.append(inner(pair.move, gradient) / pair.curvature)
            gradient = gradient - weights[-1] * pair.gradient_change
            d = d - weights[-1] * pair.step_change
        for pair, weight in zip(self._pairs, reversed(weights)):
            d = d - (weight + inner(pair.gradient_change, d) / pair.curvature) * pair.move
        return d
