"""The residuals and slopes of a small fit, for the plain loop. None means that care is needed."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._common import EPS, FLOAT, Array, inner
from .few_columns import Around
from .function import own_probes
from .step_search import TOO_SMALL, WEAKEST, is_clear

RELATIVE_STEP = EPS**0.5
LONGEST = 1e3  # a weak column's step, beside the plain one; a longer one needs a search


class Slopes(NamedTuple):
    """The Jacobian's columns as `rows`, each still multiplied by its step, and their products."""

    rows: Array
    steps: list[float]
    gram: Array
    squares: list[float]  # its diagonal
    error: float  # relative

    def matrix(self) -> Array:
        """J. The rows are overwritten."""
        if self.steps.count(1.0) < len(self.steps):
            np.divide(self.rows, np.array(self.steps)[:, None], out=self.rows)
        return self.rows.T


Linearize = Callable[[Array, Array], Slopes | None]  # at x, where the value is f


def slopes_of(matrix: Any, error: float) -> Slopes | None:
    if type(matrix) is not np.ndarray:
        return None
    gram = matrix.T.dot(matrix)
    return Slopes(matrix.T, [1.0] * len(gram), gram, gram.diagonal().tolist(), error)


class ForwardSlopes:
    """Forward differences. Each Jacobian lengthens the next one's steps for its weak columns."""

    def __init__(self, around: Around, upper: list[float], share: float | None) -> None:
        """`share` is the relative step, if the user gave one."""
        self.around, self.upper, self.share = around, upper, share
        self._floors = [0.0] * len(upper)

    def __call__(self, x: Array, f: Array) -> Slopes | None:
        values, share, error = x.tolist(), self.share or RELATIVE_STEP, RELATIVE_STEP
        ahead, steps = [], []
        for value, floor, upper in zip(values, self._floors, self.upper):
            step = share * abs(value) or RELATIVE_STEP
            if floor > step:
                step, error = min(floor, LONGEST * step), TOO_SMALL * RELATIVE_STEP
            if not value < (moved := value + step) < upper:
                return None
            ahead.append(moved)
            steps.append(moved - value)
        if (rows := self.around(x, ahead)) is None:
            return None
        rows -= f
        gram = rows.dot(rows.T)
        squares = gram.diagonal().tolist()
        changes = list(map(math.sqrt, squares))
        terms = [abs(change * value / step) for change, value, step in zip(changes, values, steps)]
        usual = RELATIVE_STEP * max(math.sqrt(inner(f, f)), *terms)
        least, mean = min(changes), sum(changes) / len(changes)
        if not is_clear(least, mean * RELATIVE_STEP / share, usual):
            return None
        if self.share is None and (least < WEAKEST * usual or error > RELATIVE_STEP):
            self._floors = [WEAKEST * usual * h / change for h, change in zip(steps, changes)]
        return Slopes(rows, steps, gram, squares, error)


class PlainFunction:
    """The user's function, for as long as it returns float vectors of one length."""

    def __init__(self, fun: Any, run: Callable[..., Any]) -> None:
        """`run(function, x)` makes each call."""
        self.fun, self.run = fun, run
        self._own_probes = own_probes(fun)
        self._shape: tuple[int, ...] = ()

    def first(self, x: Array) -> tuple[Any, Array | None]:
        """What `fun` returns at the start, and that as a new vector."""
        given = self.run(self.fun, x.copy())
        self._shape = (len(given),) if type(given) in (list, tuple) else getattr(given, "shape", ())
        return given, self._checked(given) if len(self._shape) == 1 else None

    def value(self, x: Array) -> Array | None:
        return self._checked(self.run(self.fun, x.copy()))

    def _checked(self, given: Any) -> Array | None:
        if type(given) in (list, tuple) and {*map(type, given)} <= {float, np.float64}:
            given = np.array(given)
        if not (type(given) is np.ndarray and given.dtype is FLOAT and given.shape == self._shape):
            return None
        return given if self._own_probes else given.copy()  # `fun` may reuse its buffer

    def around(self, x: Array, moved: list[float]) -> Array | None:
        if self._own_probes and (rows := self.run(self._own_probes, x, moved)) is not None:
            return rows
        fun, run, shape = self.fun, self.run, self._shape
        rows = np.empty((len(moved), *shape))
        for j, place in enumerate(moved):
            point = x.copy()
            point[j] = place
            value = run(fun, point)
            is_plain = type(value) is np.ndarray and value.dtype is FLOAT and value.shape == shape
            if not is_plain and (value := self._checked(value)) is None:
                return None
            rows[j] = value
        return rows
