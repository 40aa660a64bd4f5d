"""The damped model on a face of a polyhedron that has active rows.

The rows are weighted heavily, and the method of multipliers removes what is left of their gaps.
So they may be dependent.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..._common import Array, Matrix, norm, scaled
from ..._linalg.jacobian import RANK_FLOOR
from ..._linalg.model import Model
from ..._linalg.saddle import Saddle, SaddleSolve
from ..._problem.polyhedron import ROUNDING, Polyhedron

NEAR_ZERO = 1e-2  # share of the typical variable below which one counts as near zero
# Range of the weight of an active row. A chain of k rows needs k² to converge, and the rounding in
# the multipliers grows with it.
PENALTY = (1e5, 1e9)
HEAVIEST = 1e12  # for chains so long that they need more, and where the weight costs no accuracy
MULTIPLIER_UPDATES = 30
# Those updates end once the rows hold and the last moved the step by less than this share.
LAST_UPDATE = 1e-4
ROWS_FLOOR = 1e-10  # damping that keeps a face's matrix nonsingular under that weight

Estimate = tuple[Array, Array]  # a step, and the multiplier of each constraint


def reference_size(model: Model, d: Array) -> Array:
    """The size by which each variable's rounding is judged. Near zero it comes from the others."""
    typical = (model.length(model.x) + norm(model.residual)) / np.sqrt(d.size)
    return abs(model.x) + abs(d) + NEAR_ZERO * typical / model.scale


class Faces:
    """The faces of one polyhedron under one model. The last one that was factored is kept.

    `saddle` is the analysis of the sparse matrix `stacked`, which is J above the rows.
    """

    def __init__(
        self,
        model: Model,
        polyhedron: Polyhedron,
        saddle: Saddle | None = None,
        stacked: Matrix = None,
    ) -> None:
        self.model, self.polyhedron, self.saddle, self.stacked = model, polyhedron, saddle, stacked
        self._last: Face | None = None

    @cached_property
    def lengths(self) -> Array:
        """The norm of each constraint's normal, in the model's scale."""
        return self.polyhedron.lengths(self.model.scale)

    def get(self, mu: float, sides: Array) -> "Face":
        last = self._last
        if not (last and last.mu == mu and np.array_equal(last.held, sides != 0)):
            last = self._last = None  # free the old factor first
            last = self._last = Face(self, mu, sides != 0)
        return last

    def factor_saddle(self, damping: Array, free: Array, weights: Array) -> SaddleSolve | None:
        """With a weight for each row's unit normal. None if there is no such factorisation."""
        if self.saddle is None:
            return None
        units = 1 / self.lengths[self.polyhedron.n :]
        return self.saddle.factor(self.stacked, damping, free, units, weights)


class Face:
    """The model, factored on the face where the constraints that are `held` are equalities."""

    def __init__(self, faces: Faces, mu: float, held: Array) -> None:
        self.model, self.polyhedron, self.mu, self.held = faces.model, faces.polyhedron, mu, held
        n, lengths = self.polyhedron.n, faces.lengths
        free, active = self.free, self.active = np.flatnonzero(~held[:n]), np.flatnonzero(held[n:])
        self._moving = free if free.size < n else slice(None)
        self._scale = 1 / lengths[free]
        root = np.sqrt(HEAVIEST * (1 + mu))
        damping = max(mu, RANK_FLOOR) * self._scale**2
        self._saddle = faces.factor_saddle(damping, free, root * held[n:]) if free.size else None
        if not self._saddle:
            penalty = max(np.clip(1e3 * active.size**2, *PENALTY), min(active.size**2, HEAVIEST))
            root = np.sqrt(penalty * (1 + mu))
        self._weights = root / lengths[n + active]
        rows = self.polyhedron.rows
        if not (isinstance(rows, np.ndarray) and self.model.jacobian.gram is not None):
            rows = self.polyhedron.sparse_rows
        self._rows = scaled(rows if held[n:].all() else rows[active], self._weights)
        self._columns = self._rows.T
        if free.size and not self._saddle:
            part = (free, self._rows[:, free]) if free.size < n else (None, self._rows)
            self._factor = self.model.jacobian.factor(max(mu, ROWS_FLOOR) * self._scale**2, *part)

    def solve(self, gradient: Array, limits: Array, rough: bool = True) -> Estimate:
        """The minimiser for another gradient, with the rows' multipliers. No held variable moves.

        `limits` are those of the rows. A `rough` answer has about five digits.
        """
        d, multipliers = np.zeros(gradient.size), np.zeros(limits.size)
        if not (rough and self._saddle):
            *_, (d, multipliers) = self.estimates(np.concatenate([d, limits]), gradient)
            return d, multipliers[d.size :]
        targets = self._weights * limits[self.active]
        d[self._moving], forces = self._saddle(-gradient[self._moving], targets)
        multipliers[self.active] = self._weights * forces
        return d, multipliers

    def estimates(self, limits: Array, gradient: Array | None = None) -> Iterator[Estimate]:
        """A rough minimiser and then an accurate one, with the held constraints at their `limits`.

        These are relative to the model's point. A `gradient` takes the place of the model's.
        """
        model, mu, rows = self.model, self.mu, self._rows
        n, moving = self.polyhedron.n, self._moving
        model = model if gradient is None else model.with_gradient(gradient)
        targets = self._weights * limits[n + self.active]
        d = limits[:n] * self.held[:n]
        forces = np.zeros(self.active.size)
        gaps = rows @ d - targets
        slope = model.slope(d, mu) if d.any() else model.gradient
        fit = self.free.size and not self._saddle and gradient is None and self._factor.fit
        pinned_residual = fit and model.residual + model.jacobian.dot(d)
        pinned_gaps = gaps
        allowed = self.polyhedron.sizes(reference_size(model, d))[n + self.active]
        allowed *= ROUNDING * self._weights
        sizes, rough = [np.inf, np.inf], True
        for count in range(MULTIPLIER_UPDATES if self.free.size else 0):
            if self._saddle:
                move, excess = self._saddle((slope + self._columns @ forces)[moving], gaps)
            elif fit:
                move = d[moving] + fit(np.concatenate([pinned_residual, forces + pinned_gaps]))
            else:
                move = self._factor.solve((slope + self._columns @ (forces + gaps))[moving])
            d[moving] -= move
            gaps, slope = rows @ d - targets, model.slope(d, mu)
            forces += -excess if self._saddle else gaps
            sizes.append(norm(self._scale * move))
            converged = sizes[-1] <= LAST_UPDATE * model.length(d)
            if (converged and (abs(gaps) <= allowed).all()) or sizes[-1] >= 0.8 * sizes[-3]:
                break
            if rough and (converged or count or fit):
                rough = False
                yield d, self._multipliers(slope, forces)
        yield d, self._multipliers(slope, forces)

    def _multipliers(self, slope: Array, forces: Array) -> Array:
        found, n = np.zeros(self.held.size), self.polyhedron.n
        found[:n] = -(slope + self._columns @ forces)
        found[self.free] = 0.0
        found[n + self.active] = self._weights * forces
        return found
