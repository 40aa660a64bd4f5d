"""The time that profiles may take. Far out a model can turn slow, as an ODE turns stiff."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

import numpy as np

from ..._common import FEW, Array

FITS = 50  # a slow fit's profiles may take so many times as long as it did
SLOWER = 20.0  # calls that take so many times as long as at the fit warn of far slower ones
NOTICEABLE = 0.05  # seconds; a shorter call is never too slow
PATIENCE = 3  # slow calls in a row, for the machine may have held up one
COSTLY = 2e-4  # seconds; a faster model has no loop of its own that could grow


class Spent(BaseException):
    """One end has had its time. It is no `Exception`, for those count as NaN."""


class SimulationTooLong(Exception):
    """The simulations have had theirs."""


class Budget:
    """`seconds` for the model's calls, and as many for simulations.

    An end is also given up once the model has turned slow. With unlimited `seconds`, that holds
    only for the calls that the tracing `can_spare`.
    """

    def __init__(self, seconds: float = math.inf) -> None:
        self.seconds, self.can_spare = seconds, False
        self._began = self._resumed = perf_counter()
        self._deadline = self._slow = math.inf
        self._last, self._slow_calls, self._simulating = 0.0, 0, seconds
        self._tried: Magnitudes | None = None  # if the model is costly

    def timed(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(x: Array, *arguments: Any, **keywords: Any) -> Any:
            def is_slow_at(y: Array) -> bool:
                start = perf_counter()
                function(y, *arguments, **keywords)
                return perf_counter() - start > self._slow

            if self._tried is not None:
                self._tried.lead_to(x, is_slow_at)
            start, at = perf_counter(), x if self._tried is None else x.copy()
            is_slow = self._slow_calls >= PATIENCE and (self.can_spare or self._deadline < math.inf)
            if is_slow or start > self._deadline:
                raise Spent
            value = function(x, *arguments, **keywords)
            self._last = perf_counter() - start
            self._slow_calls = self._slow_calls + 1 if self._last > self._slow else 0
            self.admit(at, not self._slow_calls)
            return value

        return call

    @property
    def is_costly(self) -> bool:
        """Whether the model may turn slow far from the fit."""
        return self._tried is not None

    @property
    def has_refused(self) -> bool:
        """Whether an edge of the model's domain may be one of our own making."""
        return bool(self._tried and self._tried.too_far)

    def admit(self, x: Array, chosen: Any = True) -> None:
        """The `chosen` variables have not made the model slow at x."""
        if self._tried is not None:
            self._tried.admit(x, chosen)

    def calibrate(self, x: Array, jacobians: int) -> None:
        """After one Jacobian at x, the end of a fit that took so many."""
        self.seconds = max(self.seconds, FITS * jacobians * (perf_counter() - self._began))
        self._slow = max(SLOWER * self._last, NOTICEABLE)
        is_watched = self._last > COSTLY and x.ndim == 1 and x.size <= FEW
        self._tried = Magnitudes(x) if is_watched else None

    @contextmanager
    def one_end(self) -> Iterator[None]:
        """It may take half of what is left. Between the ends, time is no limit."""
        now, self._slow_calls = perf_counter(), 0
        self._deadline = now + (self._began + self.seconds - now) / 2
        try:
            yield
        finally:
            self._deadline, self.can_spare = math.inf, False

    def begin_simulation(self) -> None:
        self._resumed = perf_counter()

    def check_simulation(self) -> None:
        """Its time is not taken from that of the ends."""
        now = perf_counter()
        spent, self._resumed = now - self._resumed, now
        self._began, self._deadline = self._began + spent, self._deadline + spent
        self._simulating -= spent
        if self._simulating < 0:
            raise SimulationTooLong


# --- Leading a model to new orders of magnitude one at a time, for a call cannot be interrupted.

LEAP = 10.0  # beyond the magnitudes at which a variable has been tried
DECADES = 12  # a model that stays fast over so many leaps is let go


class Magnitudes:
    """The least and the largest at which each variable has been tried, from a fit's x on."""

    def __init__(self, origin: Array) -> None:
        self.origin, self.least, self.most = origin, abs(origin), abs(origin)
        self.too_far: set[tuple[Any, float]] = set()  # variables and magnitudes

    def lead_to(self, x: Array, is_slow_at: Callable[[Array], bool]) -> None:
        """Along the line from the fit, which is feasible. Raises if the model turns slow on it."""
        least, most, origin = self.least, self.most, self.origin
        sizes = np.where(x, abs(x), least)
        for _ in range(DECADES):
            nearer = np.clip(sizes, least / LEAP, np.where(most, most * LEAP, np.inf))
            if not (leaps := nearer != sizes).any():
                break
            fractions = (np.sign(x) * nearer - origin)[leaps] / (x - origin)[leaps]
            j, y = (
                np.flatnonzero(leaps)[fractions.argmin()],
                origin + fractions.min() * (x - origin),
            )
            if (j, nearer[j]) in self.too_far or is_slow_at(y):
                self.too_far.add((j, nearer[j]))
                raise TimeoutError("The model is too slow this far from the fit.")
            least[j], most[j] = min(least[j], nearer[j]), max(most[j], nearer[j])

    def admit(self, x: Array, chosen: Any) -> None:
        """The `chosen` variables may go on from their magnitudes at x."""
        sizes = np.where(chosen & (x != 0), abs(x), self.least)
        self.least, self.most = np.minimum(self.least, sizes), np.maximum(self.most, sizes)
