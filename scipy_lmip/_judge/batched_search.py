"""The search for a cheaper point, for many fits in boxes at once. The last axis runs over them.

It asks what `Search` asks of one fit: the model's steps, the steps along a kink, the variables that
have little effect, and the valleys. Each probe is one call for all fits that are still in doubt.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._common import Array
from .._linalg.batched import backward, cholesky, diagonal, forward, multiply, total
from .._problem.arguments import Tolerances
from .blind import INSENSITIVE, INWARDS, OUTWARDS, WEAK_LENGTHS
from .jacobian_check import LENGTH, WRONG_SLOPE
from .judge import ROUNDING
from .rays import NEAR, STRIDE
from .valleys import DESCENTS, LEAPS, NARROW, SHORTER, SHORTEST_LEAP

DAMPINGS = (1e-12, 1e-6, 1e-2, 1e2)  # with unit columns: from Gauss-Newton to steepest descent
SHARES = (1.0, 0.1, 1e-3)  # of each step
WORTHWHILE = 1e-3  # after a gain of this share of the cost, the iteration does better than we

Costs = Callable[[Array, Array], Array]  # of some fits, at these points
Descend = Callable[[Array, Array, Array], tuple[Array, Array]]  # after a few steps so damped


class Doubts(NamedTuple):
    """The fits that have come to rest where their models cannot be believed."""

    x: Array
    cost: Array
    gram: Array
    gradient: Array
    lb: Array
    ub: Array
    budget: Array  # the evaluations that are left


class BatchedSearch:
    """`x` and `cost` end as the cheapest that were met, after `calls` evaluations."""

    def __init__(self, at: Doubts, tolerances: Tolerances, costs: Costs, descend: Descend) -> None:
        self.at, self._costs, self._descend = at, costs, descend
        self.x, self.cost = at.x.copy(), at.cost.copy()
        self.calls = np.zeros(at.cost.size, dtype=int)
        self.is_cut_short = np.zeros(at.cost.size, dtype=bool)  # by the budget
        self.norms, self.size = np.sqrt(diagonal(at.gram)), np.sqrt(2 * abs(at.cost))
        self.terms = self.size + np.sqrt(total((self.norms * at.x) ** 2))
        share = max(tolerances.ftol, tolerances.gtol**2)
        self.measurable = np.maximum(share * abs(at.cost), ROUNDING * self.size * self.terms)
        self.free = np.where(at.gradient > 0, at.x > at.lb, at.x < at.ub) & (self.norms > 0)
        self.at_wall = np.zeros(at.cost.size, dtype=bool)  # F is not finite just ahead

    @property
    def found_cheaper(self) -> Array:
        return self.at.cost - self.cost > self.measurable

    @property
    def _is_open(self) -> Array:
        return ~(self.at.cost - self.cost > WORTHWHILE * abs(self.at.cost))

    def run(self) -> None:
        for damping in DAMPINGS:
            self._along(self._step(self.free, damping), self._is_open)
        # A kink or a wall mostly lies across one variable, and an insensitive one spoils the step.
        for held in np.eye(len(self.x), dtype=bool):
            step = self._step(self.free & ~held[:, None], DAMPINGS[1])
            self._along(step, self._is_open & self.free[held][0])
        self._scale_insensitive()
        self._follow_valleys()

    def contradicts_gradient(self) -> Array:
        """Whether the cost's own slope along some variable is not the one that J gives."""
        at, wrong = self.at, np.zeros(self.size.size, dtype=bool)
        for j, norms in enumerate(self.norms):
            y = at.x.copy()
            length = LENGTH * np.fmin(self.size / norms, np.where(y[j], abs(y[j]), 1.0))
            y[j] += np.where(at.ub[j] - y[j] >= y[j] - at.lb[j], length, -length)
            move = self._clip(y)[j] - at.x[j]
            error = self._sample(y, move != 0) - at.cost - move * at.gradient[j]
            allowed = (
                WRONG_SLOPE * self.size * norms * abs(move) + ROUNDING * self.size * self.terms
            )
            wrong |= (move != 0) & ~self.is_cut_short & (abs(error) > allowed)
        return wrong

    def _step(self, free: Array, damping: float, gradient: Array | None = None) -> Array:
        hessian = self.at.gram.copy()
        diagonal(hessian)[:] *= 1 + damping
        factor = cholesky(hessian, free)
        gradient = self.at.gradient if gradient is None else gradient
        return -backward(factor, forward(factor, gradient * free))

    def _along(self, d: Array, chosen: Array) -> None:
        """Try ever shorter shares of the steps, until one gains or promises too little."""
        at = self.at
        for share in SHARES:
            move = self._clip(at.x + share * d) - at.x
            promised = -total(move * (at.gradient + 0.5 * multiply(at.gram, move)))
            chosen = chosen & (promised > self.measurable)
            costs = self._sample(at.x + move, chosen)
            self.at_wall |= chosen & np.isnan(costs) & (abs(move) <= NEAR * abs(at.x)).all(axis=0)
            chosen = chosen & ~(at.cost - costs > self.measurable)

    def _scale_insensitive(self) -> None:
        """Scale each variable that has little effect up and down, until the cost rises."""
        at = self.at
        insensitive = (self.norms * abs(at.x) <= INSENSITIVE * self.size) & (at.lb < at.ub)
        for j in np.flatnonzero(insensitive.any(axis=1)).tolist():
            for lengths in (OUTWARDS[1:], INWARDS[1:]):
                chosen = insensitive[j] & self._is_open
                for length in lengths:
                    y = at.x.copy()
                    y[j] += length * np.where(y[j], y[j], 1.0)
                    chosen = chosen & (self._clip(y)[j] != at.x[j])
                    chosen = chosen & (self._sample(y, chosen) <= at.cost + self.measurable)

    def _follow_valleys(self) -> None:
        """Leave along the weakest direction and descend again, further each time that it pays.

        The first move is short, and leads off a saddle. The leaps are straight in the logarithms.
        """
        at, drawn = self.at, np.random.default_rng(0).uniform(0.5, 1.0, (len(self.x), 1))
        weak = self._step(self.free, DAMPINGS[0], drawn * self.norms)  # inverse iteration
        weak *= np.where(total(weak * at.gradient) > 0, -1, 1)
        weak /= np.sqrt(total((self.norms * weak) ** 2))
        slope = np.sqrt(abs(total(weak * multiply(at.gram, weak))))
        chosen = self._is_open & (slope < NARROW)
        # The damping holds the place along the valley, and nothing else.
        damping = np.clip((STRIDE * slope) ** 2, DAMPINGS[0], DAMPINGS[2])
        self._sample_floor(at.x + WEAK_LENGTHS[1] * self.terms * weak, chosen, damping)
        rates, factor = np.where(at.x, weak / at.x, 0.0), np.full(slope.size, STRIDE)
        for _ in range(LEAPS):
            base, before = self.x.copy(), self.cost.copy()
            self._sample_floor(base * factor ** (rates / abs(rates).max(axis=0)), chosen, damping)
            gained = before - self.cost > self.measurable
            if not (chosen := chosen & (gained | (factor > SHORTEST_LEAP))).any():
                return
            travelled = np.nan_to_num(np.log(self.x / base), posinf=0, neginf=0)
            rates = np.where(gained, travelled, rates)
            damping = np.maximum(np.where(gained, damping / factor, damping), DAMPINGS[0])
            factor = np.where(gained, factor, factor**SHORTER)

    def _clip(self, y: Array) -> Array:
        return np.minimum(np.maximum(y, self.at.lb), self.at.ub)

    def _sample(self, y: Array, chosen: Array) -> Array:
        """The costs of the `chosen` fits at y. They are infinite for the others."""
        costs, fits = np.full(chosen.size, np.inf), self._paid_for(y, chosen, 1)
        if fits.size:
            y = self._clip(y)[:, fits]
            costs[fits] = self._costs(fits, y)
            self._keep(fits, y, costs[fits])
        return costs

    def _sample_floor(self, y: Array, chosen: Array, damping: Array) -> None:
        if (fits := self._paid_for(y, chosen, 1 + DESCENTS)).size:
            self._keep(fits, *self._descend(fits, self._clip(y)[:, fits], damping[fits]))

    def _paid_for(self, y: Array, chosen: Array, calls: int) -> Array:
        """The `chosen` fits whose y is finite and whose budget allows the calls, which count."""
        chosen = chosen & np.isfinite(y).all(axis=0)
        self.is_cut_short |= chosen & (self.calls + calls > self.at.budget)
        fits = np.flatnonzero(chosen & ~self.is_cut_short)
        self.calls[fits] += calls
        return fits

    def _keep(self, fits: Array, y: Array, costs: Array) -> None:
        cheaper = costs < self.cost[fits] - self.measurable[fits]
        self.x[:, fits[cheaper]], self.cost[fits[cheaper]] = y[:, cheaper], costs[cheaper]
