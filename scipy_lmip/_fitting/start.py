"""The search for a start, when `p0` is None and the default one does not give a convincing fit."""

import math
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._api.function import UndefinedStart
from .._api.memo import cause_of
from .._common import Array, Quiet, is_main_thread, is_systematic, norm
from .._engine import Cause
from .model import CurveModel

ROUNDS = 4
CANDIDATES = 40  # in each round, for each parameter
SOLVED = 3  # of these, so many are solved from
CLEARLY_LOWER = 0.99  # the answer changes only for a cost below this fraction of the present one
DOUBTFUL_FRACTION = 0.5  # a fit that leaves this fraction of the data's variation is in doubt
# So is one that leaves this fraction, if neighbouring residuals go together.
CORRELATED_FRACTION = 0.05
LINEAR = 1e-5  # relative error within which a model counts as linear, and its minimum as global

Solve = Callable[[CurveModel, Array, float | None], OptimizeResult]


def default_start(n: int, limits: tuple[Array, Array] | None) -> Array:
    """SciPy's: ones; the middle of two bounds; or one unit inside a single bound."""
    if limits is None:
        return np.ones(n)
    lb, ub = limits
    with np.errstate(invalid="ignore"):
        above = np.where(ub < np.inf, (lb + ub) / 2, lb + 1)
        below = np.where(ub < np.inf, ub - 1, 1.0)
    return np.where(lb > -np.inf, above, below)


def is_convincing(model: CurveModel, start: Array | None, result: OptimizeResult) -> bool:
    """Whether a fit, from `start` if that is known, is not worth trying to better."""
    if not result.success:
        return False
    left = norm(result.fun) ** 2 / (norm(model.without_level(model.data)) ** 2 or math.inf)
    doubtful = left > DOUBTFUL_FRACTION or (
        left > CORRELATED_FRACTION and _are_correlated(model, result.fun)
    )
    if not (doubtful or cause_of(result) is Cause.DEGENERATE):
        return True
    if start is None or np.array_equal(start, result.x):
        return False
    change = model.residuals(start) - result.fun
    return norm(change - result.jac @ (start - result.x)) < LINEAR * norm(change)


def _are_correlated(model: CurveModel, residuals: Array) -> bool:
    if np.shape(model.predictors) != (1, residuals.size):
        return False
    return is_systematic(residuals[np.argsort(model.predictors[0])])


class StartSearch:
    """Screens seeded candidates, and solves from the best few. `nfev` counts all that it does."""

    def __init__(
        self,
        model: CurveModel,
        solve: Solve,
        start: Array,
        limits: tuple[Array, Array] | None,
        project: Callable[[Array], Array],
    ) -> None:
        self.model = model.guarded()
        self.solve = solve
        self.start = start
        self.project = project
        self.limits = limits or (np.full(start.size, -np.inf), np.full(start.size, np.inf))
        self.random = np.random.default_rng(0)

    def run(self, first: OptimizeResult | None, max_nfev: float | None) -> OptimizeResult | None:
        """The best fit, which may be `first`, with its counts raised to those of the search."""
        best, budget = first, max_nfev or math.inf
        counts = {name: first[name] if first else 0 for name in ("nfev", "njev", "nit")}
        with Quiet(), np.errstate(all="ignore"):
            for _ in range(ROUNDS):
                count = int(min(CANDIDATES * self.start.size, (budget - counts["nfev"]) / 2))
                counts["nfev"] += count
                for start in self._screen(self._candidates(count, best)):
                    left = budget - counts["nfev"]
                    if left < 1 or (found := self._fit(start, max_nfev and left)) is None:
                        continue
                    counts = {name: total + found[name] for name, total in counts.items()}
                    if found.status == -2:
                        return found
                    if _is_better(found, best):
                        best = found
                        if is_convincing(self.model, None, best):
                            best.update(counts)
                            return best
        if best:
            best.update(counts)
        return best

    def _fit(self, start: Array, max_nfev: float | None) -> OptimizeResult | None:
        try:
            return self.solve(self.model, start, max_nfev)
        except (CurveModel.Failed, UndefinedStart):
            return None

    def _candidates(self, count: int, best: OptimizeResult | None) -> Array:
        """New points, of which half keep some parameters of the best fit so far."""
        fresh = np.column_stack([self._values(j, count) for j in range(self.start.size)])
        if best is not None:
            kept = self.random.random(fresh.shape) < 0.5
            kept[::2] = False
            kept[kept.all(axis=1)] = False
            fresh = np.where(kept, best.x, fresh)
        return fresh

    def _values(self, j: int, count: int) -> Array:
        """Values for one parameter, in each of the roles that parameters play."""
        random = self.random
        size = 4 * count
        lb, ub = (side[j] for side in self.limits)

        def decades(low: float, high: float) -> Array:
            return 10 ** random.uniform(low, high, size)

        y = self.model.ydata.ravel()
        roles = [
            np.full(size, self.start[j]),
            decades(-0.7, 0.7),  # an exponent or a phase
            decades(-9, 9),  # anything
            np.ptp(y) * decades(-0.5, 0.5),  # an amplitude
            random.choice(y, size),  # a level
        ]
        if len(x := self.model.predictors):
            x = x[random.integers(len(x), size=size)] if len(x) > 1 else x
            span = np.ptp(x, axis=1)
            place = x[np.arange(size) % len(x), random.integers(x.shape[1], size=size)]
            roles += [place, place, span * decades(-2, 0), decades(-0.5, 2) / span]  # widths, rates
        values = np.array(roles)[random.integers(len(roles), size=size), np.arange(size)]
        values *= np.where(random.random(size) < 0.15, -1, 1)
        if ub - lb < np.inf:
            fractions = np.where(random.random(size) < 0.5, random.random(size), decades(-3, 0))
            values = np.where(random.random(size) < 0.5, values, lb + fractions * (ub - lb))
        inside = values[(values > lb) & (values < ub)]
        return np.resize(inside, count) if inside.size else np.full(count, self.start[j])

    def _screen(self, candidates: Array) -> list[Array]:
        """The best few, by their shape and by their cost in turn.

        Amplitudes and levels are the easiest to fit, so a curve's shape is judged without them.
        """
        model, scores = self.model, []
        signal = model.without_level(model.data)
        for candidate in candidates:
            caught = []
            try:
                candidate[:] = self.project(candidate)
                with _recording() as caught, np.errstate(all="raise", under="ignore"):
                    residuals = np.ravel(model.residuals(candidate))
            except (CurveModel.Failed, FloatingPointError):
                residuals = np.array([np.nan])
            if caught or not np.isfinite(residuals).all():
                scores.append((np.inf, np.inf))
                continue
            curve = model.without_level(residuals + model.data)
            varies = norm(curve) > LINEAR * norm(residuals)
            scores.append(
                (-abs(curve.dot(signal)) / norm(curve) if varies else 0.0, norm(residuals))
            )
        order = np.argsort(np.reshape(scores, (-1, 2)), axis=0, kind="stable").ravel().tolist()
        chosen = [k for k in dict.fromkeys(order) if scores[k][1] < np.inf]
        return [candidates[k] for k in chosen[:SOLVED]]


def _recording() -> AbstractContextManager[Any]:
    """Gives a list of the block's warnings. In several threads, that would spoil the filters."""
    return (
        warnings.catch_warnings(record=True, action="always")
        if is_main_thread()
        else nullcontext([])
    )


def _is_better(found: OptimizeResult, best: OptimizeResult | None) -> bool:
    if not found.success or best is None:
        return bool(found.success)
    return bool(found.cost < best.cost * (CLEARLY_LOWER if best.success else 1 / CLEARLY_LOWER))
