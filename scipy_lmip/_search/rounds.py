"""The rounds of the search. Each draws candidates, screens them, and races the best."""

import numpy as np

from .._common import FEW, Array
from .draws import Draws
from .screen import screen
from .structure import Structure

CANDIDATES = 100  # for one term in a round. From the second on, a fruitless round doubles them,
DOUBLINGS = 2  # so many times
WHOLE = 6  # a model of one term gets so many times as many, for all must be right at once
RACERS = (2, 4, 10)  # of those for one term, for all terms, and for a model of one term
HEATS = (4, 8, 40)  # the evaluations of each descent in the stages of a race
SURVIVORS = 4  # one in so many goes on to the second stage
FINALISTS = 3
WAKINGS = 3  # drawn points at which the structure is probed, while a parameter has had no effect
LONG_STRIDE = 3.0  # of those probes, as a multiple of the parameter
GAIN = 1e-3  # a round that lowers the cost by a smaller fraction is fruitless
STUCK = 2  # after so many such rounds, a model of several terms is built up anew


class Search:
    """A round changes parts of the `base`. That is the `best` point, until it has proved a trap.

    `residuals` are those at the best point. Costs that differ by less than `floor` are equal.
    `ends` holds where the descents of the later stages ended, with their costs.
    """

    def __init__(self, draws: Draws, first: Array | None) -> None:
        """`first` is the end of the local fit."""
        landscape = self.landscape = draws.landscape
        self.draws, self.structure = draws, Structure(landscape)
        self.best, self.cost, self.fruitless = draws.start, np.inf, 0
        self.ends: list[tuple[Array, float]] = []
        self.residuals, self.floor, self._is_stuck = np.empty(0), 0.0, False
        self._move_base(draws.start, np.inf)
        if first is not None:
            self._consider(first, landscape.costs(landscape.residuals(first[None]))[0])
        for _ in range(WAKINGS):
            if self.structure.idle.size:
                self._probe_elsewhere()

    def _probe_elsewhere(self) -> None:
        """A parameter may have no effect here, or be linear only up to a kink."""
        drawn = [self.draws.values(j, 1) for j in range(self.best.size)]
        self.structure.probe(self.landscape.feasible(np.transpose(drawn))[0], LONG_STRIDE)

    def try_points(self, points: Array) -> None:
        """Race the best few of some points."""
        points = self.landscape.feasible(points)
        self._race(self.best_of(points, np.arange(self.best.size), FINALISTS))

    def play_round(self) -> None:
        """New values for all nonlinear parameters, then for each term, and for each by itself."""
        if self._is_stuck:
            self._probe_elsewhere()
        free, idle = self.structure.nonlinear, min(max(self.fruitless - 1, 0), DOUBLINGS)
        terms = {tuple(np.intersect1d(term, free)) for term in self.structure.terms}
        parts = [np.array(term) for term in sorted(terms) if len(term) < free.size]
        if parts and self.fruitless >= STUCK and self._is_stuck:
            self._move_base(self.draws.start, np.inf)
        count, is_fresh = CANDIDATES << idle, self.base_cost == np.inf
        blocks = [(free, count, RACERS[1]) if parts else (free, WHOLE * count, RACERS[2] << idle)]
        if not is_fresh:
            blocks += [(part, count, RACERS[0]) for part in parts]
            if free.size > 1 and (self._is_stuck or not parts):
                blocks += [
                    (j[None], count // 2, 1 + min(self.fruitless, DOUBLINGS))
                    for j in self._some(free)
                ]
        starts = [self._candidates(*block) for block in blocks]
        if parts and self.draws.is_guessed and (is_fresh or self._is_stuck):
            near = self.landscape.feasible(self.draws.near_start(free, self._affordable(count)))
            starts.append(self.best_of(near, np.arange(self.best.size), RACERS[1]))
        self._is_stuck = not self._race(np.vstack(starts))
        self.fruitless += self._is_stuck

    def minima_below(self, cost: float) -> Array:
        """The ends of all descents so far that are cheaper, after they have come to rest."""
        near = sorted((end for end in self.ends if end[1] <= cost), key=lambda end: end[1])
        starts = np.reshape([x for x, _ in near], (-1, self.best.size))
        return self.landscape.descents(starts, HEATS[-1])[0]

    def _some(self, parameters: Array) -> Array:
        return np.sort(self.draws.random.permutation(parameters)[:FEW])

    def _affordable(self, count: int) -> int:
        """Half of what is left is for the race."""
        return self.landscape.affordable(count, 2 * (1 + self.structure.linear.size))

    def _candidates(self, block: Array, count: int, kept: int) -> Array:
        """The best few of so many new values for a block of the base."""
        landscape, base = self.landscape, self.draws.base
        points = np.tile(base, (self._affordable(count), 1))
        for j in block:
            points[:, j] = self.draws.values(j, len(points))
        if self.base_cost < np.inf:  # those nearby would only win, and lead back
            points = points[(abs(points - base) > self.draws.lengths).any(axis=1)]
        if landscape.is_tied[block].any():
            points, block = landscape.feasible(points), np.r_[block, landscape.is_tied.nonzero()[0]]
        return self.best_of(points, block, kept)

    def best_of(self, points: Array, block: Array, kept: int) -> Array:
        """Of points that differ in a block, with their best linear parameters.

        Under nonlinear constraints, most of them are among those that miss these the least.
        """
        violation, sizes = (
            self.landscape.violation,
            np.maximum(abs(self.best), abs(self.draws.start)),
        )
        if not len(points):
            return points
        points, costs = screen(self.structure, points, block, np.where(sizes, sizes, 1.0))
        points = points[np.argsort(costs, kind="stable")[: np.count_nonzero(costs < np.inf)]]
        if violation is None or not len(points):
            return points[:kept]
        violations = np.array([*map(violation, points)])
        is_near = violations <= np.sort(violations)[len(points) // SURVIVORS]
        return np.unique(np.vstack([points[: kept // 2], points[is_near][:kept]]), axis=0)

    def _race(self, starts: Array) -> bool:
        """A few steps for all, and more for the best. True if the winner is the new base."""
        descents = self.landscape.descents
        ends, costs = descents(starts, HEATS[0])
        ends, costs = descents(ends[: max(len(ends) // SURVIVORS, FINALISTS)], HEATS[1])
        self.ends += zip(ends[FINALISTS:], costs[FINALISTS:])
        ends, costs = descents(ends[:FINALISTS], HEATS[2])
        self.ends += zip(ends, costs)
        return bool(costs.size) and self._consider(ends[0], costs[0])

    def _consider(self, x: Array, cost: float) -> bool:
        if cost < (1 - GAIN) * self.cost - self.floor:
            self.best, self.cost, self.fruitless = x, cost, 0
            self.residuals = self.landscape.function.at(x[None])[0]
        elif not (1 + GAIN) * self.cost + self.floor < cost < (1 - GAIN) * self.base_cost:
            return False
        self._move_base(x, cost)
        return True

    def _move_base(self, x: Array, cost: float) -> None:
        structure, self.base_cost, self._is_stuck = self.structure, cost, False
        if x is self.best:
            structure.probe(x)
        self.draws.move_to(x, self._some(np.setdiff1d(structure.nonlinear, structure.idle)))
