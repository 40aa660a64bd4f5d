"""`search=True`: the local fit, then rounds of the search, and a whole fit from what they find."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator
from scipy.special import ndtri, stdtrit

from .._calls import Caller
from .._common import Array, Quiet, norm, positive, show
from .._engine import UNFINISHED, Cause, point_at, vector
from .._engine.general import suits_small
from .._memory import MemoryLimit
from .._search.draws import Draws
from .._search.landscape import Landscape, Residuals, softened
from .._search.noise import chance_of_noise
from .._search.rounds import HEATS, Search
from .._search.symmetry import Symmetries
from .._workers import Workers
from .arguments import Arguments, check_options
from .guide import Guide
from .memo import attach, cause_of, note
from .solve import FROM_CALLBACK, Task, solve

WORK = ("nfev", "njev", "nit")
PATIENCE = (2, 7)  # fruitless rounds that end the search, with residuals like noise and without
# The same for a search that was not asked for, and only has to mend a poor fit
MENDING = (1, 4)
LIKE_NOISE = 0.02  # the least chance of residuals that count as such
TELLING = 20  # and their least degrees of freedom
LEVEL = 0.95
NEAR = 4.0  # ends within so many times the limit may yet come within it
MOST_OTHERS = 10
SAME = 0.1  # of the variance; residuals whose difference has smaller squares are the same
# So are those that differ by this fraction of their terms. And by this one they count as zero.
RESOLUTION, ROUNDING = 1e-6, 1e-9
SAME_COST = 1e-7  # the fraction by which two runs into one minimum may differ
CUT_SHORT = " `max_nfev` has cut the search short."
Fit = Callable[[Arguments], OptimizeResult]


def check_search(search: Any, method: str) -> None:
    if not (search is None or isinstance(search, bool | np.bool_)):
        raise TypeError(f"`search` must be True, False or None, got {show(search)}.")
    if search and method != "lmm-ip":
        raise ValueError(f"search=True needs method='lmm-ip', got {method!r}.")


def local_fit(fit: Callable[[], OptimizeResult]) -> OptimizeResult | Exception:
    """The exception, if the function raises. Another start may do better."""
    try:
        return fit()
    except Exception as error:
        if FROM_CALLBACK in getattr(error, "__notes__", ()):
            raise
        return error


def searched(
    problem: tuple[Arguments, list[Any], Any], fit: Fit, first: Any, guide: Guide
) -> OptimizeResult:
    """The best fit, given the outcome of the local one. Its counts are those of all the work.

    Candidates are ranked on the `problem`, which may be a simpler one than `fit` solves.
    """
    call, items, options = problem
    local = None if isinstance(first, Exception) else first
    if local is not None and (local.status == -2 or local.nfev >= (call.max_nfev or math.inf)):
        local.other_minima = []
        return local
    options = check_options(call.method, options)
    with np.errstate(all="ignore"), Quiet(), Caller() as caller, MemoryLimit(options):
        task = Task(call._replace(workers=None), items, options, caller, Workers(None))
        residuals = guide.residuals(task, local) if task.start.size else None
        best = Contest(task, fit, guide, residuals, local).run() if residuals else local
    if best is None:
        raise first
    best.setdefault("other_minima", [])
    note(best, was_searched=guide.is_asked_for)
    if task.watcher and task.watcher.verbose:
        print(f"The search ends at the cost {best.cost:.4e}. {best.message}")
    return best


class Contest:
    """One search. `best` is the best whole fit so far, and `fits` holds all of them."""

    def __init__(
        self, task: Task, fit: Fit, guide: Guide, residuals: Residuals, local: OptimizeResult | None
    ) -> None:
        self.task, self.fit, self.guide, self.local = task, fit, guide, local
        self.best, self.fits = local, [] if local is None else [local]
        self.work = {name: (local and local[name]) or 0 for name in WORK}
        self.quiet_call = task.call._replace(verbose=0, callback=None)
        landscape = self.landscape = Landscape(residuals, task.region, task.loss)
        if task.nonlinear:
            landscape.violation = self._violation
        domain = task.region.domain
        if task.nonlinear or not suits_small(task.region) or (domain and domain.has_rows):
            landscape.descend = self._descend
        self._share_budget()
        draws = Draws(landscape, task.start, guide.is_guessed, guide.ranges())
        self.search = Search(draws, None if local is None else self._flat(local))
        self._first_norm = norm(landscape.residuals(task.start[None])[0])
        self._set_best(local)

    def _set_best(self, best: OptimizeResult | None) -> None:
        """With the size of the terms of its residuals, to which their rounding is proportional."""
        self.best, self.terms = best, 0.0
        if best is not None:
            x, jac = best.x.ravel(), best.jac
            terms = jac @ x if isinstance(jac, LinearOperator) else abs(jac) @ abs(x)
            self.terms = float(np.fmin(np.linalg.norm(terms), self._first_norm))
        self.search.floor = (ROUNDING * self.terms) ** 2

    def run(self) -> OptimizeResult | None:
        search, hints, rounds = self.search, self.guide.hints, 0
        if self.local is None:
            self._follow(partial(search.try_points, self.task.start[None]))
        is_mended = hints is not None and self._follow(partial(search.try_points, hints))
        is_mended = is_mended and not self._is_poor()
        is_stopped = False
        while not (is_mended or is_stopped) and self._wants_more():
            if not self.landscape.affordable(1, sum(HEATS)):
                break
            self._follow(search.play_round)
            rounds += 1
            is_stopped = self._show(rounds)
        if self.best is None:
            return None
        others = [] if is_stopped else self._conclude()
        best = self.best
        best.update({name: n for name, n in self.work.items() if best[name] is not None})
        best.update(nfev=self._nfev(), other_minima=others)
        if is_stopped:
            self._overrule(-2, "The callback raised `StopIteration`.", Cause.OTHER)
        elif not best.status and self.local is not None and self.local.status:
            self._overrule(0, UNFINISHED.message, Cause.UNFINISHED)
        best.message += CUT_SHORT * self.landscape.is_cut_short
        return best

    def _follow(self, play: Callable[[], None]) -> bool:
        """Play, and fit from the best point if that is new. True if it is."""
        before = self.search.best
        play()
        if self.search.best is not before:
            self._fit_from(self._symmetries().nearest_to_start(self.search.best))
        return self.search.best is not before

    def _overrule(self, status: int, message: str, cause: Cause) -> None:
        assert self.best is not None
        self.best.update(status=status, success=False, message=message)
        attach(self.best, cause=cause)

    def _flat(self, result: OptimizeResult) -> Array:
        return self.task.region.layout.flatten(result.x).copy()

    def _nfev(self) -> int:
        return self.work["nfev"] + self.landscape.nfev

    def _left(self) -> float:
        return (self.task.call.max_nfev or math.inf) - self._nfev()

    def _share_budget(self) -> None:
        """The rounds leave enough for a whole fit."""
        left = self._left()
        self.landscape.most_nfev = self.landscape.nfev + left - min(left / 4, HEATS[-1])

    def _is_poor(self) -> bool:
        return bool(self.search.cost == np.inf or self.guide.is_poor(self.search.residuals))

    def _wants_more(self) -> bool:
        """Residuals that look like noise leave little hope of a better minimum."""
        search, guide, landscape = self.search, self.guide, self.landscape
        if not search.structure.nonlinear.size:
            return False
        is_poor = self._is_poor()
        if not guide.is_asked_for:
            return search.fruitless < MENDING[is_poor]
        is_done = search.cost <= search.floor
        if not (is_done or is_poor) and self._degrees(self.landscape.m) >= TELLING:
            series = guide.series(softened(landscape.loss, search.residuals))
            is_done = bool(chance_of_noise(series) > LIKE_NOISE)
        return search.fruitless < PATIENCE[not is_done]

    def _fit_from(self, x: Array) -> OptimizeResult | None:
        """A whole fit, which may become the best."""
        left = self._left()
        if left < 1:
            return None
        x0, max_nfev = self.task.region.layout.view(x.copy()), left if left < math.inf else None
        try:
            found = self.fit(self.quiet_call._replace(x0=x0, max_nfev=max_nfev))
        except Exception:  # only we chose this start
            return None
        self.work = {name: total + (found[name] or 0) for name, total in self.work.items()}
        self._share_budget()
        self.fits.append(found)
        if self._is_better(found, self.best):
            self._set_best(found)
        return found

    def _is_better(self, found: OptimizeResult, best: OptimizeResult | None) -> bool:
        """A success gives way to a failure only if that is a fit, and cheaper beyond doubt."""
        if best is None or not (self._is_a_fit(found) and self._is_a_fit(best)):
            return best is None or self._is_a_fit(found)
        if best.success == found.success:
            margin = max(SAME_COST * abs(best.cost), self.search.floor)
            return bool(found.cost < best.cost - margin)
        limit = self._limit(min(found.cost, best.cost), found.fun.size)
        if self.guide.is_asked_for and self.local is not None and found.cost > self.local.cost:
            return False
        return bool(found.cost < best.cost + (limit if found.success else -limit))

    def _is_a_fit(self, result: OptimizeResult) -> bool:
        """Its cost says nothing if it may miss a constraint, or cannot explain a count."""
        is_feasible = not (self.task.nonlinear and result.maxcv)
        may_count = result.status == 0 or cause_of(result).leaves_a_fit(has_moved=True)
        return bool(result.success or (is_feasible and may_count))

    def _degrees(self, m: int) -> int:
        return max(m - int(self.search.structure.is_free.sum()), 1)

    def _limit(self, cost: float, m: int) -> float:
        """The rise that ends an interval, of the cost of m residuals."""
        tail, degrees = (1 + LEVEL) / 2, self._degrees(m)
        if self.guide.is_absolute:
            return ndtri(tail) ** 2 / 2
        return max(stdtrit(degrees, tail) ** 2 * abs(cost) / degrees, self.search.floor)

    def _symmetries(self) -> Symmetries:
        variance = 2 * self.search.cost / self._degrees(self.landscape.m)
        tolerance = max(SAME * variance, (RESOLUTION * self.terms) ** 2)
        return Symmetries(self.search, tolerance, self.guide.differ, self.guide.periods())

    def _conclude(self) -> list[OptimizeResult]:
        """Fit from each distinct end that is near the best. Returns the other minima."""
        assert self.best is not None
        search, symmetries = self.search, self._symmetries()
        is_isolated = _has_full_rank(self.best)
        aliases = [*symmetries.aliases(self._flat(self.best))]
        known = [self._flat(self.best)] if self.best.success else []

        def is_new(x: Array) -> bool:
            if any(symmetries.are_one(each, x, is_isolated) for each in known):
                return False
            known.append(x)
            return True

        ends = search.minima_below(search.cost + NEAR * self._limit(search.cost, self.landscape.m))
        for x in [*aliases, *ends]:
            if len(known) <= MOST_OTHERS and is_new(x):
                is_twin = symmetries.agree(x, *known[:-1]).any()
                self._fit_from(x if is_twin else symmetries.nearest_to_start(x))
        best, known = self.best, [self._flat(self.best)]
        highest = best.cost + self._limit(best.cost, best.fun.size)
        near = [fit for fit in self.fits if fit.success and fit.cost <= highest]
        near.sort(key=lambda fit: fit.cost)
        others = [fit for fit in near if fit is not best and is_new(self._flat(fit))]
        return [OptimizeResult(x=fit.x, cost=fit.cost) for fit in others[:MOST_OTHERS]]

    def _show(self, rounds: int) -> bool:
        """True if the callback stops the search."""
        watcher, best = self.task.watcher, self.best
        if watcher is None or best is None:
            return False
        if watcher.verbose:
            print(f"Search round {rounds}: {self._nfev()} evaluations, best cost {best.cost:.4e}.")
        point = point_at(vector(self._flat(best)), vector(best.fun), best.cost)
        return watcher.call_back(self.work["nit"], self._nfev(), point) is not None

    def _descend(self, x: Array, max_nfev: int) -> tuple[Array, float, int]:
        """Under nonlinear constraints only a run that has ended tells anything."""
        task = self.task
        if task.nonlinear:
            max_nfev = max(int(min(task.settings.max_nfev, self.landscape.room / 4)), 1)
        call = self.quiet_call._replace(x0=task.region.layout.view(x.copy()), max_nfev=max_nfev)
        try:
            solved = solve(call, task.items, task.options)
        except Exception:
            return x, np.inf, 1
        point, is_void = solved.end.point, task.nonlinear and solved.end.stop.status <= 0
        return point.x.array(), np.inf if is_void else point.cost, solved.objective.counts.nfev

    def _violation(self, x: Array) -> float:
        try:
            values = [(part.function.value(x), part) for part in self.task.nonlinear]
        except Exception:
            return np.inf
        total = sum(np.linalg.norm(v - np.clip(v, part.lower, part.upper)) for v, part in values)
        return float(total) if total < np.inf else np.inf


def _has_full_rank(result: OptimizeResult) -> bool:
    """In the variables that are not on a bound."""
    if cause_of(result) is Cause.DEGENERATE or not isinstance(result.jac, np.ndarray):
        return cause_of(result) is not Cause.DEGENERATE
    columns = result.jac[:, np.ravel(result.active_mask) == 0]
    columns = columns / positive(np.linalg.norm(columns, axis=0))
    return not columns.size or np.linalg.matrix_rank(columns, RESOLUTION) == columns.shape[1]
