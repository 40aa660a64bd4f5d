"""The arrays of a batch: checked, broadcast against each other, and read a chunk at a time."""

import math
from typing import Any

import numpy as np

from ..._common import EPS, Array, masked_array, real_array, split_mask
from ..._problem.bounds import bound_pair, check_bounds
from ..._problem.call import or_none
from ..._problem.layout import Layout
from ..data import check_nan_policy
from ..model import covariance_root
from ..single import count_parameters
from ..start import default_start
from .chunk import Chunk
from .model import Abscissae


class BatchData:
    """`shape` is that of the leading axes, which hold `count` fits of m values and n parameters."""

    def __init__(
        self, f: Any, arrays: tuple[Any, ...], nan_policy: Any, check_finite: bool | None
    ) -> None:
        xdata, ydata, p0, sigma, bounds = arrays
        check_nan_policy(nan_policy)
        self.check_finite = check_finite
        self.nan_policy, self._y = nan_policy, _lazy(ydata, "ydata")
        if not self._y.ndim or not self._y.shape[-1]:
            raise ValueError(f"`ydata` must have shape (..., m) with m > 0, got {self._y.shape}.")
        self.m = m = self._y.shape[-1]
        self.xdata, self._gaps = _read_xdata(xdata)
        self._predictors: int | None = None  # the leading axes of an `xdata` for each fit
        self._absent: Array | None = None  # the observations that `xdata` lacks
        self._p0 = None if p0 is None else np.atleast_1d(_lazy(p0, "p0"))
        self.n = n = count_parameters(f) if self._p0 is None else self._p0.shape[-1]
        self._lb, self._ub = (_lazy(side, "bounds") for side in bound_pair(bounds))
        self._sigma = None if sigma is None else _lazy(sigma, "sigma")
        self.correlated = None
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
            self.shape = whole[:-1]
        self.count = math.prod(self.shape)
        if self._lb.ndim <= 1 and self._ub.ndim <= 1:  # shared bounds cannot be one fit's fault
            check_bounds((np.squeeze(self._lb), np.squeeze(self._ub)), Layout((n,)))

    def settle_xdata(self, f: Any, start: Array) -> None:
        """Tell `xdata` for each fit from several predictors, by the shape of the model's value."""
        x = self.xdata
        if not isinstance(x, np.ndarray):
            return
        shape = np.shape(or_none(f, x.copy(), *start)) if x.ndim > 1 else ()
        if len(shape) > 1 and shape == x.shape[-len(shape) :]:
            whole = (*self.shape, self.m)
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

    def chunk(self, first: int, last: int) -> Chunk:
        """The fits from `first` up to `last`, in C order."""
        where = np.unravel_index(np.arange(first, last), self.shape or (1,))

        def read(array: Array, width: int, name: str) -> tuple[Array, Any]:
            shape = (*(self.shape or (1,)), width)
            part = np.broadcast_to(np.asarray(array), shape)[where]
            if np.ma.getmask(array) is not np.ma.nomask:
                part = np.ma.array(part, mask=np.broadcast_to(np.ma.getmask(array), shape)[where])
            values, mask = masked_array(part, name)
            return values, False if mask is None else mask

        y, absent = read(self._y, self.m, "ydata")
        if self.nan_policy == "raise" and np.any(np.isnan(y) > absent):
            raise ValueError("The input contains nan values, in `ydata`.")
        if self.check_finite and np.any(~np.isfinite(y) > absent):
            raise ValueError("`ydata` must not contain infs or NaNs under `check_finite`.")
        absent = np.isnan(y) if self.nan_policy == "omit" else absent
        sigma, unknown = (
            (None, False) if self._sigma is None else read(self._sigma, self.m, "sigma")
        )
        absent = absent | unknown
        if self._absent is not None:
            absent = absent | (read(self._absent, self.m, "xdata")[0] > 0)
        xdata = Abscissae(self.xdata)
        if self._predictors is not None:
            leading = self.xdata.shape[: self._predictors]
            rows = [read(self.xdata[k], self.m, "xdata")[0] for k in np.ndindex(leading)]
            xdata = Abscissae(np.reshape(rows, (*leading, -1, self.m)), True)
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
        )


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
    array, mask = split_mask(value) if hasattr(value, "__array__") else masked_array(value, name)
    if array.dtype.kind not in "biuf":
        array, mask = masked_array(array if mask is None else np.ma.array(array, mask=mask), name)
    return array if mask is None else np.ma.array(array, mask=mask)
