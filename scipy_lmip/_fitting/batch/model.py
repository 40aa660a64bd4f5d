"""A user's `curve_fit` model, called for many sets of parameters at once."""

import copy
import itertools
from functools import partial
from typing import Any

import numpy as np

from ..._calls import or_none
from ..._common import Array, Quiet
from ..vectorized import Abscissae, Vectorized, agree

RAISED = "raised"  # the kind of note about an exception
PROBES = 3  # sets of parameters on which one call is compared with single ones
SPREAD = 0.05  # relative distance between them


def describe(name: str, error: BaseException) -> str:
    return f"`{name}` raised {error!r:.200} for some fits. It was taken to be undefined there."


class BatchModel:
    """The model and its Jacobian. It pickles if they do, for `workers`."""

    def __init__(self, f: Any, jac: Any, m: int, n: int, dtype: type = float) -> None:
        self.functions = [Vectorized(f, "f", (m,), dtype)]
        self.functions += [Vectorized(jac, "jac", (m, n), dtype)] if callable(jac) else []
        self.errors: dict[str, Any] = dict(np.geterr())  # the caller's
        self._sizes = m, n

    def learn(self, x: Array, xdata: Abscissae) -> list[str]:
        """Test the broadcasting at some (n, b) points. Returns what the user should be told."""
        # With as many probes as values or parameters, a wrong axis could go unnoticed.
        count = next(k for k in itertools.count(max(PROBES, x.shape[1])) if k not in self._sizes)
        chosen = np.arange(count) % x.shape[1]
        with Quiet(), np.errstate(all="ignore"):
            for function in self.functions:
                function.learn(x[:, chosen], xdata.some(chosen))
        return [function.complaint for function in self.functions if function.axes is None]

    def mixes_fits_at(self, x: Array, xdata: Abscissae) -> "tuple[BatchModel, list[str]] | None":
        """A looped model with its complaints, if this one fails at the extremes of (n, b) points.

        One that is divided by its `.max()` mixes the fits, but only where their maxima differ.
        """
        if not x.size or all(function.axes is None for function in self.functions):
            return None
        extreme, other = np.unique([x.argmin(axis=1), x.argmax(axis=1)]), copy.copy(self)
        other.functions = list(map(copy.copy, other.functions))
        complaints = or_none(other.learn, x[:, extreme], xdata.some(extreme)) or []
        is_worse = len(complaints) > sum(function.axes is None for function in self.functions)
        return (other, complaints) if is_worse else None

    def is_pointwise(self, x: Array, xdata: Abscissae) -> bool:
        """Whether leaving out observations, at either end or between, changes no other value."""
        m, own = xdata.length_of(0) or self._sizes[0], xdata.of(0)
        if np.shape(own)[-1:] != (m,) or m < 2:
            return False
        own = np.nan_to_num(own) if isinstance(own, np.ndarray) else own
        call = partial(or_none, self.functions[0].call, [*x, *xdata.constants_of(0)])
        with np.errstate(all="ignore"):
            whole = call(own)
            for kept in (slice(1, None), slice(-1), np.arange(m) != m // 2):
                part = call(np.asarray(own)[..., kept])
                shapes = np.shape(whole), np.shape(part)
                if shapes != ((m,), (m - 1,)) or not agree(part, whole[kept]):
                    return False
        return True


def spread_out(x: Array, lb: Array, ub: Array) -> Array:
    """Distinct points near the (n, b) points x, within the bounds."""
    moves = SPREAD * np.random.default_rng(0).uniform(0.1, 1, x.shape) * np.where(x, abs(x), 1.0)
    up, down = np.minimum(moves, (ub - x) / 2), np.minimum(moves, (x - lb) / 2)
    return x + np.where(ub - x >= x - lb, up, -down)
