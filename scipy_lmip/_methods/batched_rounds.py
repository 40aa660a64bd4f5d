"""Many fits to their ends: all iterate until they rest, and then all in doubt are judged."""

from typing import NamedTuple

import numpy as np

from .._common import Array
from .._judge.batched import inverse_on_face, is_regular, meets_tolerances
from .._judge.batched_search import BatchedSearch, Doubts
from .._judge.valleys import DESCENTS
from .._linalg.batched import diagonal, total
from .._problem.arguments import Tolerances
from .._problem.batched import BatchProblem
from .._subproblem.programs.batched import Face
from .batched import BatchedMethod, Fits, snap
from .convergence import SLOW_STEPS
from .reach import LEAP

SUSPICIOUS_RATIO = 0.5  # a last gain ratio this far from 1 casts doubt on a given Jacobian
PATIENCE = 2 * SLOW_STEPS  # without second-order corrections, valleys take more steps
UNJUDGED = -9  # the status of a fit that is left to the solver for single ones


class Results(NamedTuple):
    """`inverse` is that of JᵀJ on the free face, where J has the `rank`."""

    x: Array
    cost: Array
    inverse: Array
    rank: Array
    is_regular: Array
    status: Array
    nit: Array
    nfev: Array


class Rounds:
    """Solves the fits of one problem, from feasible starts. `results` fills as they end.

    Left unjudged are the fits in doubt under linear rows, and those that may have a wrong `jac`,
    a model undefined on a bound, or a variable in units that no short probe shows.
    """

    def __init__(
        self, problem: BatchProblem, rows: Array, tolerances: Tolerances, max_nfev: float
    ) -> None:
        self.problem, self.tolerances, self.max_nfev = problem, tolerances, max_nfev
        self.method = BatchedMethod(problem, rows, tolerances)

    def solve(self, x0: Array, low: Array, high: Array, results: Results) -> None:
        """Iterate from the finite (n, b) starts. `low` and `high` limit x, then rows @ x."""
        self.x0, self.results = x0, results
        self.method.is_bounded = bool(np.isfinite(low).any() or np.isfinite(high).any())
        index = np.flatnonzero(np.isfinite(x0).all(axis=0))
        fits = self.method.start(index, x0[:, index], low[:, index], high[:, index])
        # Data far above the model at the start call for leaps, which only a single fit can prove.
        terms = np.sqrt(total((fits.norms * fits.x) ** 2))
        fits = fits.some(
            np.flatnonzero((terms == 0) | (LEAP * terms >= np.sqrt(2 * abs(fits.cost))))
        )
        while (fits := self._until_at_rest(fits.finite())).index.size:
            if len(self.method.rows):
                return
            with self.problem.curves.exploring():
                fits = self._judge(fits)

    def _until_at_rest(self, fits: Fits) -> Fits:
        """Iterate, and record the regular ends. Returns the fits that rest in doubt."""
        resting = [fits.some(np.arange(0))]
        while fits.index.size:
            d, sides, offer = self.method.step(fits, fits.gram)
            status = meets_tolerances(self.tolerances, fits.x, fits.cost, fits.norms, d, offer)
            is_spent = fits.nfev >= self.max_nfev
            rests = (fits.radius == 0) | (fits.slow >= PATIENCE) | (status > 0)
            if (ended := np.flatnonzero(status * ~is_spent)).size:
                parts = status[ended], d[:, ended], sides[:, ended]
                rests[ended] = ~self._finish(fits.some(ended), *parts)
            if is_spent.any():
                self._record(fits.some(np.flatnonzero(is_spent)), 0)
            if (rests := rests & ~is_spent).any():
                resting.append(fits.some(np.flatnonzero(rests)))
            going = np.flatnonzero(~(rests | is_spent) & (status == 0))
            if going.size < status.size:
                fits, d, sides, offer = fits.some(going), d[:, going], sides[:, going], offer[going]
            if going.size:
                self.method.iterate(fits, d, sides, offer)
        return Fits.joined(resting)

    def _finish(self, fits: Fits, status: Array, d: Array, sides: Array) -> Array:
        """Record the fits that are regular, after their last step if that lowers the cost."""
        n, method = len(d), self.method
        x = snap(fits.x + d, sides, fits.low[:n], fits.high[:n])
        sides = sides.copy()
        sides[:n] |= (x == fits.low[:n]) | (x == fits.high[:n])
        inverse = Face(method.stiffened(fits, fits.gram), method.rows, sides).inverse()
        rank = np.nan_to_num(total(total(inverse * fits.gram))).round().clip(0, n)  # of a projector
        state = fits.x, fits.cost, fits.norms
        passed = is_regular(self.tolerances, *state, diagonal(inverse), fits.error)
        if self.problem.curves.has_jacobian:
            passed &= (abs(fits.ratio - 1) < SUSPICIOUS_RATIO) | (status == 3)
        if self.problem.reweighs:
            inverse = Face(method.stiffened(fits, fits.exact), method.rows, sides).inverse()
            passed &= is_regular(self.tolerances, *state, diagonal(inverse), fits.error)
        cost = self.problem.costs(fits.index, x)
        lower = cost <= fits.cost
        passed &= lower | ((x == fits.x) | (sides[:n] == 0)).all(axis=0)  # else it is off its face
        ends = np.where(lower, x, fits.x), np.fmin(cost, fits.cost), inverse, rank, passed
        for array, values in zip(self.results, (*ends, status, fits.nit + lower, fits.nfev + 1)):
            array[..., fits.index[passed]] = values[..., passed]
        return passed

    def _judge(self, fits: Fits) -> Fits:
        """Record the fits near which nothing is cheaper. Returns the others, moved there."""
        method, budget = self.method, self.max_nfev - 1 - fits.nfev

        def descend(some: Array, x: Array, damping: Array) -> tuple[Array, Array]:
            there = method.start(fits.index[some], x, fits.low[:, some], fits.high[:, some])
            for _ in range(DESCENTS):
                hessian = there.gram.copy()
                diagonal(hessian)[:] *= 1 + damping
                method.iterate(there, *method.step(there, hessian))
            return there.x, there.cost

        search = BatchedSearch(
            Doubts(fits.x, fits.cost, fits.gram, fits.gradient, fits.low, fits.high, budget),
            self.tolerances,
            lambda some, x: self.problem.costs(fits.index[some], x),
            descend,
        )
        is_misled = self.problem.curves.has_jacobian and search.contradicts_gradient()
        search.run()
        fits.nfev = fits.nfev + search.calls
        is_unmoved = (fits.norms == 0) & (fits.x == self.x0[:, fits.index]) & (fits.low < fits.high)
        needs_care = is_unmoved.any(axis=0) | is_misled
        needs_care |= search.at_wall & np.isfinite(np.r_[fits.low, fits.high]).any(axis=0)
        ended = np.flatnonzero(~search.found_cheaper & ~needs_care)
        self._record(
            fits.some(ended), np.select([search.is_cut_short, search.at_wall], [0, -3], 2)[ended]
        )
        moved = np.flatnonzero(search.found_cheaper & np.logical_not(is_misled))
        old = fits.some(moved)
        new = method.start(old.index, search.x[:, moved], old.low, old.high)
        new.nit, new.nfev = old.nit + 1, old.nfev + 1
        new.ratio = old.ratio
        return new

    def _record(self, fits: Fits, status: Array | int) -> None:
        """Record ends that are not regular."""
        n = len(fits.x)
        free = (fits.low[:n] < fits.x) & (fits.x < fits.high[:n])
        inverse, rank = inverse_on_face(fits.exact, free)
        ends = fits.x, fits.cost, inverse, rank, False, status, fits.nit, fits.nfev
        for array, values in zip(self.results, ends):
            array[..., fits.index] = values


def empty(n: int, count: int) -> Results:
    zeros = np.zeros(count, dtype=int)
    floats = np.zeros((n, count)), np.zeros(count), np.zeros((n, n, count))
    return Results(*floats, zeros, zeros > 0, zeros + UNJUDGED, zeros.copy(), zeros.copy())
