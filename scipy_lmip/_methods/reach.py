"""A variable leaps far beyond its own size only if F proves linear in it.

At a symmetric start a column is rounding, or nearly so: the angle of a round spot has no effect.
Scaled to unit length, it would send its variable to 1e16. The column of an amplitude that starts
at 1 and belongs at 1e12 looks the same, and only `fun` can tell the two apart.

While an amplitude is far too small, so are the columns of the variables that shape its term, and
their steps are too long by the same factor. So where the data dwarf the start's model, any move
beyond a variable's size counts as a leap.
"""

import numpy as np

from .._common import EPS, Array, norm
from .._linalg.dense import DenseJacobian
from .._linalg.model import Model
from .._problem.problem import Linearization, Point
from .._problem.step_search import SIGNIFICANT
from .run import Run

# Moves are in units of a variable's size, which is taken to be at least 1.
LEAP = 1e4  # a move beyond this needs proof
ACROSS = 10.0  # and so does this one through zero, where a rate turns a decay into an overflow
PROOF = 30.0  # the move that gives it, if F shows so little: several periods of an angle
LINEAR = 0.8  # the share by which F may miss its predicted change, for the column may be rough
DWARFED = 10.0  # residuals this far above F's terms dwarf the model
ALIKE = 0.7  # with this cosine, a column explains half of the cost
SINGLY = 8  # up to so many variables get a probe of their own


def sizes_of(x: Array) -> Array:
    return np.maximum(abs(x), 1.0)


def _lacks_amplitude(model: Model) -> bool:
    """Whether the data dwarf the model, although one column has about their shape."""
    size = norm(model.residual)
    is_dwarfed = 0 < DWARFED * model.terms < size
    return is_dwarfed and model.jacobian.largest_slope(model.gradient) > ALIKE * size


class Reach:
    """Remembers the variables that have given their proof."""

    def __init__(self, run: Run, may_hasten: bool) -> None:
        """Unless short steps were asked for, a run `may_hasten` its start's amplitudes."""
        self.run, self._may_hasten = run, may_hasten
        self._proved: set[int] = set()

    def examine(
        self, at: tuple[Point, Linearization], model: Model, d: Array
    ) -> tuple[list[int], list[int]]:
        """The amplitudes that are to grow at once, and the variables that d would send too far."""
        x, may_hasten, self._may_hasten = model.x, self._may_hasten, False
        is_dense = isinstance(model.jacobian, DenseJacobian)
        if hastens := may_hasten and is_dense and _lacks_amplitude(model):
            d = model.minimizer(0.0)
            allowed, asked = np.ones(x.size), abs(d)
        elif norm(d) > ACROSS and norm(d / sizes_of(x)) > ACROSS:
            allowed, asked = np.where(d * x < 0, ACROSS, LEAP), np.zeros(x.size)
        else:
            return [], []
        leaping = (abs(d) > allowed * sizes_of(x)).nonzero()[0].tolist()
        leaping = [j for j in leaping if j not in self._proved]
        for group in [[j] for j in leaping] if len(leaping) <= SINGLY else [leaping]:
            if self._is_linear(at, self._probe(model, d, asked, group)):
                self._proved.update(group)
        wild = [j for j in leaping if j not in self._proved]
        return [j for j in leaping if hastens and j not in wild], wild

    def _probe(self, model: Model, d: Array, asked: Array, group: list[int]) -> Array:
        """A point in the direction of d, at least as far as is `asked` unless that is a leap."""
        region, y, sizes = self.run.region, model.x.copy(), sizes_of(model.x[group])
        if region.is_costly:  # the step itself needs no projection
            return region.between(y, y + d, min(1.0, *(LEAP * sizes / abs(d[group]))))
        rounding = EPS * (norm(model.residual) + model.terms)
        visible = SIGNIFICANT * rounding / model.jacobian.norms[group]
        length = np.clip(np.maximum(visible, asked[group]), PROOF * sizes, LEAP * sizes)
        y[group] += np.copysign(length, d[group])
        return region.nearest(y, region.metric(model.scale))

    def _is_linear(self, at: tuple[Point, Linearization], y: Array) -> bool:
        (point, linear), problem = at, self.run.problem
        if problem.exhausted:
            return False
        with problem.function.context.caller.exploring():
            there = problem.evaluate(y, point.x)
        predicted, change = linear.matrix @ (there.x - point.x), there.residual - point.residual
        return norm(change - predicted) < LINEAR * max(norm(predicted), norm(change)) < np.inf
