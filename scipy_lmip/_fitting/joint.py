"""What the result of a batch with shared parameters remembers: the one fit behind it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from .._common import Array

KEY = "_joint"


class Joint(NamedTuple):
    """`places` has the batch's shape of x, and says where each entry is in the one fit, or -1."""

    result: OptimizeResult
    places: Array

    def spread(self, values: Array) -> Array:
        """Values for the one fit's variables, in the batch's shape."""
        return np.where(self.places < 0, np.nan, values[self.places])

    def wrap(self, of: Callable[..., Any] | None) -> Callable[..., Any] | None:
        """A function of the batch's x, as one of the one fit's."""
        return (lambda x: of(self.spread(x))) if callable(of) else of

    @staticmethod
    def entries(x: Array) -> Array:
        return np.nan_to_num(x)

    def __reduce_ex__(self, _: Any) -> tuple[Any, ...]:
        return type(None), ()

    def __deepcopy__(self, _: dict[int, Any]) -> "Joint":
        return self


def joint_of(result: Any) -> Joint | None:
    return getattr(result, "__dict__", {}).get(KEY)
