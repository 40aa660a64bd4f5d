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


def refuse_batch(result: Any) -> None:
    """The fits of a batch without shared parameters remember nothing."""
    if isinstance(result, OptimizeResult) and "cov" in result and "fun" not in result:
        raise ValueError(
            "`result` must be that of one fit, but comes from `curve_fit_batch` without `shared`, "
            "or was unpickled. Read its field `cov`, or fit one data set with `curve_fit`."
        )


def joint_of(result: Any) -> Joint | None:
    return getattr(result, "__dict__", {}).get(KEY)
