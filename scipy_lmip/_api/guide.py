"""What the search knows beyond the call. That is nothing here, and more for a curve fit."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._common import EPS, Array
from .._search.draws import Range
from .._search.landscape import Residuals
from .solve import Task

TRIES, WIDEST = 100, 3.0  # points around a start without values, up to so many times its size away


class Guide:
    """`differ` and `periods` are those of `Symmetries`, and `ranges` are for the `Draws`."""

    is_guessed = True  # whether the start is the user's
    is_absolute = False  # whether the residuals have unit variance
    loss: Any = None
    is_asked_for = True  # otherwise the search only mends a poor fit
    hints: Array | None = None  # points that may be near the solution
    differ: Any = None

    def is_poor(self, residuals: Array) -> bool:
        return False

    def series(self, residuals: Array) -> Array:
        """The residuals in an order in which neighbours are alike."""
        return residuals

    def ranges(self) -> list[Range]:
        return []

    def periods(self) -> list[float]:
        return []

    def residuals(self, task: Task, first: OptimizeResult | None) -> Residuals | None:
        """The function for many points at a time. None if it has no values near the start."""
        function, random = task.function, np.random.default_rng(0)
        sizes, outer = np.where(task.start, abs(task.start), 1.0), task.region.outer
        for spread in np.linspace(0, WIDEST, TRIES):
            with suppress(Exception):
                x = task.start + spread * sizes * random.standard_normal(sizes.size)
                m = function.value(task.region.enter(outer.clip(x), 0.0)).size
                precision = function.differences.precision if function.differences else EPS
                return Residuals(partial(_looped, function.value, m), m, precision)
        return None


def _looped(function: Callable[[Array], Array], m: int, points: Array) -> Array:
    values = np.full((len(points), m), np.nan)
    for k, x in enumerate(points):
        with suppress(Exception):
            values[k] = function(x)
    return values
