"""Points that give one and the same fit, and the one among them that a user expects."""

from collections.abc import Callable, Iterator
from itertools import combinations, product

import numpy as np

from .._common import Array
from .rounds import HEATS, Search

TURN = 2 * np.pi
PHASES = np.linspace(0, 1, 8, endpoint=False)  # fractions of a turn that are tried
FRINGES = 10  # a frequency has more than so many fringes between its aliases
WHOLE_TURN = 0.01  # bounds whose distance is so close to a turn are those of a phase


class Symmetries:
    """Residuals whose difference has squares up to `tolerance` are the same.

    `differ(x, y)` tells if the model has other values between the data, as an alias has. Without
    it, any point but a reordering counts by itself. A frequency repeats after one of the `periods`.
    """

    def __init__(
        self,
        search: Search,
        tolerance: float,
        differ: Callable[[Array, Array], bool] | None,
        periods: list[float],
    ) -> None:
        self.search, self.landscape, self.structure = search, search.landscape, search.structure
        self.tolerance, self.differ, self.periods = tolerance, differ, periods
        self.start = search.draws.start

    def agree(self, x: Array, *others: Array) -> Array:
        """Which of the others have the same residuals."""
        values = self.landscape.residuals(self.landscape.if_feasible(np.array([x, *others])))
        return ((values[1:] - values[0]) ** 2).sum(axis=1) <= self.tolerance

    def are_one(self, x: Array, y: Array, is_isolated: bool) -> bool:
        """Whether two minima are one. x is not isolated if its Jacobian is singular."""
        if not self.agree(x, y)[0]:
            return False
        if self.differ and not self.differ(x, y):
            return True
        phases, is_apart = self._phases(x), abs(x - y) > self.search.draws.lengths
        if self.differ:  # an alias counts only between bounds, or there would be no end to them
            is_open = np.isinf(self.landscape.ub - self.landscape.lb)
            return bool((is_apart & is_open)[np.setdiff1d(self.structure.nonlinear, phases)].any())
        if not is_isolated or is_apart[phases].any():
            return True
        reordered = np.sort(x)[np.argsort(np.argsort(y))]
        return bool(self.agree(x, (x + y) / 2, (reordered + y) / 2).any())

    def nearest_to_start(self, x: Array) -> Array:
        """The same fit, with the start's signs and order of terms, and without aliases."""
        if not self.structure.terms:
            return x
        phases = self._phases(x)
        for j in np.setdiff1d(self.structure.nonlinear, phases):
            for value in self._images(x[j], j):
                if (found := self._with_value(x, j, value, phases)) is not None:
                    x = found
                    break
        x = self._in_order(x)
        for j in phases:
            x = self._turned(x, j)
        return x

    def aliases(self, x: Array) -> Iterator[Array]:
        """The same fit at the next frequency on either side, where bounds allow for that."""
        lb, ub, lengths = self.landscape.lb, self.landscape.ub, self.search.draws.lengths
        chosen = self.structure.nonlinear.tolist() if self.structure.terms else []
        for j, period in product(chosen, self.periods):
            if ub[j] - lb[j] < np.inf and FRINGES * lengths[j] < period:
                below = -x[j] + period * np.floor(2 * x[j] / period)
                values = [v for v in (below, below + period) if lb[j] <= v <= ub[j]]
                found = (self._with_value(x, j, value, self._phases(x)) for value in values)
                yield from (each for each in found if each is not None)

    def _phases(self, x: Array) -> list[int]:
        chosen = self.structure.nonlinear.tolist() if self.structure.terms else []
        return [j for j in chosen if self._is_phase(x, j)]

    def _is_phase(self, x: Array, j: int) -> bool:
        lb, ub = self.landscape.lb[j], self.landscape.ub[j]
        if abs(ub - lb - TURN) < WHOLE_TURN:
            return True
        y = _with(x, j, x[j] + (TURN if x[j] + TURN <= ub else -TURN))
        turn, part = self.agree(x, y, x + (y - x) / 3)
        return bool(turn and not part) and not (self.differ and self.differ(x, y))

    def _images(self, value: float, j: int) -> Iterator[float]:
        """Values that may give the same fit, and are nearer to the start, the nearest first."""
        draws = self.search.draws
        aim = self.start[j] if draws.is_guessed else 0.0
        sign = -1.0 if aim < 0 else 1.0
        images = {sign * abs(value)}
        for period in self.periods:
            images |= {
                sign * abs(v - period * np.round((v - aim) / period)) for v in (value, -value)
            }
        for image in sorted(images, key=lambda v: abs(v - aim)):
            is_nearer = abs(image - aim) < abs(value - aim) and not np.isclose(image, value, atol=0)
            is_allowed = self.landscape.lb[j] <= image <= self.landscape.ub[j]
            if is_allowed and (is_nearer or image == -value != 0):
                yield image

    def _with_value(self, x: Array, j: int, value: float, phases: list[int]) -> Array | None:
        """The same fit with this value, if linear parameters and `phases` can make it so."""
        phases = [k for k in phases if self.structure.mixed[j, k]]
        points = np.tile(_with(x, j, value), (PHASES.size if phases else 1, 1))
        for k in phases:
            points[:, k] = max(self.landscape.lb[k], x[k] - TURN / 2) + TURN * PHASES
        found = self.search.best_of(
            self.landscape.if_feasible(points), np.r_[j, phases].astype(int), 1
        )
        if phases:
            found = self.landscape.descents(found, HEATS[1])[0]
        return found[0] if len(found) and self.agree(x, found[0])[0] else None

    def _turned(self, x: Array, j: int) -> Array:
        """Half a turn of a phase gives its amplitude the start's sign, and whole turns are free."""
        linear, aim = self.structure.linear, self.start[j] if self.search.draws.is_guessed else 0.0
        amplitudes = linear[self.structure.mixed[j, linear]]
        for flips in ((x * self.start)[amplitudes].sum() < 0, False):
            phase = x[j] + flips * TURN / 2
            y = _with(x, j, phase - TURN * np.round((phase - aim) / TURN))
            y[amplitudes] *= -1 if flips else 1
            if (y != x).any() and self.agree(x, y)[0]:
                return y
        return x

    def _in_order(self, x: Array) -> Array:
        """Like terms change places until they lie in the order of their starts."""
        nonlinear, pairs = self.structure.nonlinear, []
        for one, other in combinations(self.structure.terms, 2):
            one, other = np.setdiff1d(one, other), np.setdiff1d(other, one)
            if one.size == other.size:
                pairs.append((one, other, np.isin(one, nonlinear)))
        lengths = self.search.draws.lengths_at(x, nonlinear)
        for _ in self.structure.terms:
            before = x
            for one, other, counts in pairs:
                order = (x[one] - x[other]) * (self.start[one] - self.start[other])
                here, there = np.r_[one, other], np.r_[other, one]
                is_reversed = (order / (lengths[one] * lengths[other]))[counts].sum() < 0
                if is_reversed and self.agree(x, y := _with(x, here, x[there]))[0]:
                    x, lengths[here] = y, lengths[there]
            if x is before:
                break
        return x


def _with(x: Array, places: int | Array, values: float | Array) -> Array:
    y = x.copy()
    y[places] = values
    return y
