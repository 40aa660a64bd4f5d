"""What the result of a batch with shared parameters remembers: the one fit behind it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from .._api.memo import notes_of
from .._common import Array
from .uncertainty.eliminated import Curves

KEY = "_joint"  # of an attribute of the result, which holds the fields of a `Joint` by name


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

    @property
    def curves(self) -> Curves:
        """Those that were not left out."""
        return Curves(**notes_of(self.result)["curves"])


def refuse_batch(result: Any) -> None:
    """The fits of a batch without shared parameters remember nothing."""
    is_batch = isinstance(result, OptimizeResult) and "cov" in result and "fun" not in result
    if is_batch and not joint_of(result):
        raise ValueError(
            "`result` must be that of one fit, but comes from `curve_fit_batch` without `shared`, "
            "or was unpickled from an earlier release. Read its field `cov`, or fit one data set "
            "with `curve_fit`."
        )


def joint_of(result: Any) -> Joint | None:
    stored = getattr(result, "__dict__", {}).get(KEY)
    return Joint(**stored) if stored else None
