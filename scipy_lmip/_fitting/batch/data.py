"""The arrays of a batch: checked, broadcast against each other, and read a chunk at a time."""

import math
from typing import Any

import numpy as np

from ..._calls import or_none
from ..._common import EPS, Array, masked_array, real_array, split_mask
from ..._linalg.layout import Layout
from ..._subproblem.bounds import bound_pair, check_bounds
from ..counts import check_counts
from ..data import check_nan_policy, check_real_sigma, for_each_x, read_numbers
from ..model import covariance_root
from ..names import count_parameters
from ..start import default_start
from ..vectorized import Abscissae
from .chunk import Chunk

MAY_BE_COMPLEX = ("ydata", "sigma")


class BatchData:
    """`shape` is that of the leading axes, which hold `count` fits of m values and n parameters."""

    def __init__(
        self,
        f: Any,
        arrays: tuple[Any, ...],
        nan_policy: Any,
        check_finite: bool | None,
        are_counts: bool,
    ) -> None:
        xdata, ydata, p0, sigma, bounds, sigma_x = arrays
        self.are_counts = are_counts
        self._sigma_x = None if sigma_x is None else _lazy(sigma_x, "sigma_x")
        check_nan_policy(nan_policy)
        self.check_finite = check_finite
        self.nan_policy, self._y = nan_policy, _lazy(ydata, "ydata")
        if not self._y.ndim or not self._y.shape[-1]:
            raise ValueError(f"`ydata` must have shape (..., m) with m > 0, got {self._y.shape}.")
        self.m = m = self._y.shape[-1]
        self.xdata, self._gaps = _read_xdata(xdata)
        self._predictors: int | None = None  # the leading axes of an `xdata` for each fit
        self._is_settled = False  # whether that is known
        self._absent: Array | None = None  # the observations that `xdata` lacks
        self._p0 = None if p0 is None else np.atleast_1d(_lazy(p0, "p0"))
        self.n = n = count_parameters(f) if self._p0 is None else self._p0.shape[-1]
        self._lb, self._ub = (_lazy(side, "bounds") for side in bound_pair(bounds))
        self._sigma = None if sigma is None else _lazy(sigma, "sigma")
        self.correlated, self.dtype = None, complex if self._y.dtype.kind == "c" else float
        if are_counts and self.dtype is complex:
            check_counts(self._y)
        if self.dtype is float:
            check_real_sigma(self._sigma)
        if self._sigma is not None and self._sigma.shape == (m, m) == self._y.shape[-2:]:
            _refuse_ambiguous(self._sigma, self._y.shape)
        elif self._sigma is not None and self._sigma.shape == (m, m):
            self.correlated, self._sigma = real_array(sigma, "sigma"), None
            covariance_root(self.correlated)
        self.shape = self._y.shape[:-1]
        named = [("sigma", self._sigma, m), ("p0", self._p0, n)]
        for name, array, width in [*named, ("bounds", self._lb, n), ("bounds", self._ub, n)]:
            wanted = (*self.shape, width)
            given = () if array is None else array.shape
            try:
                whole = np.broadcast_shapes(wanted, given)
            except ValueError:
                whole = ()
            if whole[-1:] != (width,):
                raise ValueError(f"`{name}` must broadcast against shape {wanted}, got {given}.")
            added = whole[: len(whole) - self._y.ndim]
            if math.prod(added) > 1 < math.prod(self._y.shape[:-1]):
                raise ValueError(
                    f"`{name}` must broadcast to shape {wanted}, got {given}, which would fit each "
                    "data set several times. If that is meant, give `ydata` an axis of length 1."
                )
            self.shape = whole[:-1]
        self.count = math.prod(self.shape)
        if self._lb.ndim <= 1 and self._ub.ndim <= 1:  # shared bounds cannot be one fit's fault
            check_bounds((np.squeeze(self._lb), np.squeeze(self._ub)), Layout((n,)))

    @property
    def shortens(self) -> bool:
        """Whether a single fit would leave its absent observations out of `xdata`."""
        return self.nan_policy == "omit" or self._absent is not None

    def settle_xdata(self, f: Any, start: Array) -> None:
        """Tell `xdata` for each fit from several predictors, by the shape of the model's value."""
        x, self._is_settled = self.xdata, True
        if not isinstance(x, np.ndarray):
            return
        shape, whole = (
            np.shape(or_none(f, x.copy(), *start)) if x.ndim > 1 else (),
            (*self.shape, self.m),
        )
        if x.ndim > 1 and shape != (self.m,) and (not shape or shape != x.shape[-len(shape) :]):
            shape = self._shape_by_one_fit(f, start)
        if len(shape) > 1 and shape == x.shape[-len(shape) :]:
            if or_none(np.broadcast_shapes, shape, whole) != whole:
                raise ValueError(
                    f"An `xdata` for each fit must broadcast against {whole}, got shape {x.shape}."
                )
            self._predictors = x.ndim - len(shape)
        if self.nan_policy == "omit":
            self._gaps = np.isnan(x)
        is_checked = self.check_finite or (self.check_finite is None and self._predictors is None)
        if is_checked and not np.isfinite(x if self._gaps is None else x[~self._gaps]).all():
            raise ValueError("`xdata` must not contain infs or NaNs; see `nan_policy`.")
        if self._gaps is not None and self._gaps.any():
            if x.shape[-1] != self.m:
                raise ValueError(
                    f"`xdata` has masked or NaN entries, so its last axis must have length "
                    f"{self.m}, got shape {x.shape}."
                )
            shared = x.ndim - 1 if self._predictors is None else self._predictors
            self._absent = np.logical_or.reduce(self._gaps, axis=tuple(range(shared)))

    def _shape_by_one_fit(self, f: Any, start: Array) -> tuple[int, ...]:
        """The axes of `xdata` that run over the fits, if the model takes one fit's at a time."""
        x = self.xdata
        for leading in range(x.ndim - 1):
            one = x[(slice(None),) * leading + (0,) * (x.ndim - 1 - leading)]
            if np.shape(or_none(f, one.copy(), *start)) == (self.m,):
                return x.shape[leading:]
        return ()

    def chunk(self, fits: Array) -> Chunk:
        """The fits are numbered in C order."""
        where = np.unravel_index(fits, self.shape or (1,))

        def read(array: Array, width: int, name: str) -> tuple[Array, Any]:
            shape = (*(self.shape or (1,)), width)
            part = np.broadcast_to(np.asarray(array), shape)[where]
            if np.ma.getmask(array) is not np.ma.nomask:
                part = np.ma.array(part, mask=np.broadcast_to(np.ma.getmask(array), shape)[where])
            values, mask = (read_numbers if name in MAY_BE_COMPLEX else masked_array)(part, name)
            return values, False if mask is None else mask

        y, absent = read(self._y, self.m, "ydata")
        if self.nan_policy == "raise" and np.any(np.isnan(y) > absent):
            raise ValueError("The input contains nan values, in `ydata`.")
        if self.check_finite and np.any(~np.isfinite(y) > absent):
            raise ValueError("`ydata` must not contain infs or NaNs under `check_finite`.")
        absent = np.isnan(y) if self.nan_policy == "omit" else absent
        sigma = None
        if self._sigma is not None:
            sigma, unknown = read(self._sigma, self.m, "sigma")
            absent = absent | unknown
        if self._absent is not None:
            absent = absent | (read(self._absent, self.m, "xdata")[0] > 0)
        xdata = Abscissae(self.xdata)
        if self._predictors is not None:
            leading = self.xdata.shape[: self._predictors]
            rows = [read(self.xdata[k], self.m, "xdata")[0] for k in np.ndindex(leading)]
            xdata = Abscissae(np.reshape(rows, (*leading, -1, self.m)), True)
        sigma_x = None
        if self._sigma_x is not None and self._is_settled:
            rows, gaps = zip(*(read(part, self.m, "sigma_x") for part in self._by_predictor()))
            absent = absent | np.any(np.broadcast_arrays(*gaps, np.zeros(y.shape, bool)), axis=0)
            xdata = xdata.for_each(len(y))
            sigma_x = Abscissae(np.reshape(rows, xdata.values.shape), True)
        lb, ub = (read(side, self.n, "bounds")[0] for side in (self._lb, self._ub))
        x0 = (
            default_start(self.n, (lb, ub)) if self._p0 is None else read(self._p0, self.n, "p0")[0]
        )
        return Chunk(
            y,
            np.broadcast_to(absent, y.shape) if np.any(absent) else None,
            sigma,
            x0,
            lb,
            ub,
            xdata,
            sigma_x,
            self.are_counts,
        )

    def _by_predictor(self) -> list[Array]:
        """`sigma_x` for each predictor, in a shape that broadcasts against the data."""
        sigma_x, x, whole = self._sigma_x, self.xdata, (*self.shape, self.m)
        assert sigma_x is not None
        own = (
            x.ndim - 1
            if isinstance(x, np.ndarray) and self._predictors is None
            else self._predictors
        )
        shape = (*x.shape[:own], x.shape[-1]) if own is not None and x.ndim else ()
        for_each_x(np.zeros(()), shape, self.m)
        if not own:
            parts = [sigma_x]
        elif sigma_x.shape[:1] == shape[:1]:
            parts = list(sigma_x)
        else:
            parts = [sigma_x] * shape[0]
        if any(or_none(np.broadcast_shapes, np.shape(part), whole) != whole for part in parts):
            raise ValueError(
                f"`sigma_x` must broadcast against {whole} for each predictor, got {sigma_x.shape}."
            )
        return parts


def _read_xdata(xdata: Any) -> tuple[Any, Array | None]:
    """`xdata` and its mask. A table stays as it is, for the model may name its columns."""
    is_array = isinstance(xdata, list | tuple) or hasattr(xdata, "__array__")
    return (
        masked_array(xdata, "xdata")
        if is_array and not hasattr(xdata, "columns")
        else (xdata, None)
    )


def _refuse_ambiguous(sigma: Array, shape: tuple[int, ...]) -> None:
    """With as many fits as observations, deviations and a covariance matrix have one shape."""
    if len(sigma) == 1 or not np.allclose(sigma, sigma.T, rtol=1e-10, atol=0):
        return
    values = np.linalg.eigvalsh(sigma)
    if values[0] > len(values) * EPS * values[-1]:
        raise ValueError(
            f"`sigma` of shape {sigma.shape} is ambiguous for `ydata` of shape {shape}, for it is "
            "positive definite. For a covariance matrix pass `ydata[..., None, :]`, and for "
            "standard deviations `sigma[None]`."
        )


def _lazy(value: Any, name: str) -> Array:
    """A value as an array, not copied if it is one: it may be huge, or a memory map."""
    read = read_numbers if name in MAY_BE_COMPLEX else masked_array
    array, mask = split_mask(value) if hasattr(value, "__array__") else read(value, name)
    if array.dtype.kind not in ("biufc" if name in MAY_BE_COMPLEX else "biuf"):
        array, mask = masked_array(array if mask is None else np.ma.array(array, mask=mask), name)
    return array if mask is None else np.ma.array(array, mask=mask)
