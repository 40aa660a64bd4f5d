"""What a solver of a subproblem is asked for, and what it answers."""

import enum
from typing import NamedTuple

import numpy as np

from .._common import Array


class Status(enum.Enum):
    SOLVED = enum.auto()  # as accurately as was asked
    STOPPED = enum.auto()  # early, at a feasible point
    INFEASIBLE = enum.auto()  # the multipliers prove that the set is empty
    FAILED = enum.auto()  # there is neither a feasible point nor such a proof


class Solution(NamedTuple):
    """A point, with one entry of `sides` and `multipliers` for each constraint of a polyhedron.

    Bounds come first, then rows. A side is -1 (at the lower limit), 1 (upper) or 0 (neither).
    """

    x: Array
    sides: Array
    multipliers: Array
    status: Status = Status.SOLVED

    @property
    def is_solved(self) -> bool:
        return self.status is Status.SOLVED

    @property
    def is_feasible(self) -> bool:
        return self.status in (Status.SOLVED, Status.STOPPED)


def at_face(x: Array, sides: Array, status: Status = Status.STOPPED) -> Solution:
    """A warm start that knows no multipliers."""
    return Solution(x, sides, np.zeros(sides.size), status)
