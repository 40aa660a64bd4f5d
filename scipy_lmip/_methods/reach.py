"""A variable leaps far beyond its own size only if F proves linear in it.

At a symmetric start a column is rounding, or nearly so: the angle of a round spot has no effect.
Scaled to unit length, it would send its variable to 1e16. The column of an amplitude that starts
at 1 and belongs at 1e12 looks the same, and only `fun` can tell the two apart.
"""

import numpy as np

from .._common import EPS, Array, norm
from .._linalg.model import Model
from .._problem.problem import Linearization, Point
from .._problem.step_search import SIGNIFICANT
from .run import Run

# Moves are in units of a variable's size, which is taken to be at least 1.
LEAP = 1e4  # a move beyond this needs proof
ACROSS = 10.0  # and so does this one through zero, where a rate turns a decay into an overflow
PROOF = 30.0  # the move that gives it, if F shows so little: several periods of an angle
LINEAR = 0.8  # the share by which F may miss its predicted change, for the column may be rough
SINGLY = 8  # up to so many variables get a probe of their own


def sizes_of(x: Array) -> Array:
    return np.maximum(abs(x), 1.0)


class Reach:
    """Remembers the variables that have given their proof."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self._proved: set[int] = set()

    def unproved(self, at: tuple[Point, Linearization], model: Model, d: Array) -> list[int]:
        """The variables that the step d would send too far."""
        if not norm(d) > ACROSS:
            return []
        allowed = np.where(d * model.x < 0, ACROSS, LEAP) * sizes_of(model.x)
        leaping = np.flatnonzero(abs(d) > allowed).tolist()
        leaping = [j for j in leaping if j not in self._proved]
        for group in [[j] for j in leaping] if len(leaping) <= SINGLY else [leaping]:
            if self._is_linear(at, model, d, group):
                self._proved.update(group)
        return [j for j in leaping if j not in self._proved]

    def _is_linear(
        self, at: tuple[Point, Linearization], model: Model, d: Array, group: list[int]
    ) -> bool:
        (point, linear), problem, region = at, self.run.problem, self.run.region
        if problem.exhausted:
            return False
        y = point.x.copy()
        rounding = EPS * (norm(model.residual) + model.jacobian.weigh(y))
        visible, sizes = SIGNIFICANT * rounding / model.jacobian.norms[group], sizes_of(y[group])
        y[group] += np.copysign(np.clip(visible, PROOF * sizes, LEAP * sizes), d[group])
        y = region.nearest(y, region.metric(model.scale))
        with problem.function.context.caller.exploring():
            there = problem.evaluate(y, point.x)
        predicted, change = linear.matrix @ (there.x - point.x), there.residual - point.residual
        return norm(change - predicted) < LINEAR * max(norm(predicted), norm(change)) < np.inf
