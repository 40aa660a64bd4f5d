"""The arrays of a batch: checked, broadcast against each other, and read a chunk at a time."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._calls import or_none
from ..._common import EPS, Array, masked_array, real_array, show, split_mask, unmasked
from ..._linalg.layout import Layout
from ..._subproblem.bounds import bound_pair, check_bounds
from ..counts import check_counts
from ..data import check_nan_policy, check_real_sigma, for_each_x, read_numbers
from ..labels import Axis, aligned
from ..model import covariance_root
from ..names import Given
from ..priors import Priors
from ..signature import count_parameters
from ..single import CurveProblem
from ..start import default_start
from ..ties import Ties
from ..units import refuse_units
from ..vectorized import Abscissae
from .chunk import Chunk

MAY_BE_COMPLEX = ("ydata", "sigma")


class BatchData:
    """`shape` is that of the leading axes, which hold `count` fits of m values and n parameters.

    `arrays` holds all that may differ from fit to fit, by name. Each has one axis after those of
    the fits, against which it broadcasts. Only `xdata` may have more before them.
    """

    def __init__(
        self, given: Given, lengths: Array | None, nan_policy: Any, check_finite: bool | None
    ) -> None:
        check_nan_policy(nan_policy)
        self.are_counts, self.units, self.nan_policy = given.are_counts, given.units, nan_policy
        self.check_finite, self.is_lazy = check_finite, is_lazy(_inner(given.ydata))
        y = self._unread(given.ydata, "ydata")
        if not y.ndim or not y.shape[-1]:
            raise ValueError(f"`ydata` must have shape (..., m) with m > 0, got {y.shape}.")
        self.m, self.dtype = y.shape[-1], complex if y.dtype.kind == "c" else float
        if given.are_counts and self.dtype is complex:
            check_counts(y)
        arrays = self.arrays = {"ydata": y}
        self._read_sigma(given.sigma)
        self._sigma_x = None if given.sigma_x is None else self._unread(given.sigma_x, "sigma_x")
        self._constants, self._sigmas_x = list[str](), list[str]()  # their keys
        self._prior_places = np.empty(0, int)
        if given.p0 is not None:
            arrays["p0"] = np.atleast_1d(_unread(given.p0, "p0"))
        self.n = count_parameters(given.named) if given.p0 is None else arrays["p0"].shape[-1]
        lb, ub = arrays["lb"], arrays["ub"] = [
            _unread(s, "bounds") for s in bound_pair(given.bounds)
        ]
        self.shape = y.shape[:-1]
        self._broadcast("sigma", arrays.get("sigma"), self.m)
        for name, array in ("p0", arrays.get("p0")), ("bounds", lb), ("bounds", ub):
            self._broadcast(name, array, self.n)
        self._read_xdata(given.xdata, lengths)
        if lb.ndim <= 1 and ub.ndim <= 1:  # shared bounds cannot be one fit's fault
            check_bounds((np.squeeze(lb), np.squeeze(ub)), Layout((self.n,)))

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def _unread(self, value: Any, name: str) -> Array:
        """A Dask array stays one if `ydata` is one."""
        if not (self.is_lazy and is_lazy(array := _inner(value))):
            return _unread(value, name)
        return array.copy().compute_chunk_sizes() if math.isnan(array.size) else array

    def _read_sigma(self, given: Any) -> None:
        self.correlated, shape = None, self.arrays["ydata"].shape
        if given is None:
            return
        sigma = self._unread(given, "sigma")
        if self.dtype is float:
            check_real_sigma(sigma)
        if sigma.shape == (self.m, self.m) != shape[-2:]:
            self.correlated = real_array(given, "sigma")
            covariance_root(self.correlated)
            return
        if sigma.shape == (self.m, self.m):
            _refuse_ambiguous(_unread(sigma, "sigma"), shape)
        self.arrays["sigma"] = sigma

    def _read_xdata(self, x: Any, lengths: Array | None) -> None:
        """A table stays as it is, for the model may name its columns."""
        self._predictors: int | None = None  # the leading axes of an `xdata` for each fit
        self._absent: Array | None = None  # the observations that `xdata` lacks
        self._is_settled, y = False, self.arrays["ydata"]
        self._x: Any = _inner(x)
        if self.is_lazy and is_lazy(self._x) and self._x.shape[-y.ndim :] == y.shape != (self.m,):
            self._hold_for_each_fit(y.ndim)
        elif (isinstance(x, list | tuple) or hasattr(x, "__array__")) and not hasattr(x, "columns"):
            numbers, mask = masked_array(x, "xdata")
            self._x = numbers if mask is None else np.ma.array(numbers, mask=mask)
        else:
            self._x = x
        if lengths is not None:
            self.arrays["lengths"] = lengths[:, None]
            self._hold_for_each_fit(2)

    def _hold_for_each_fit(self, axes: int) -> None:
        """So many last axes of `xdata` run over the fits and their observations."""
        self._predictors, self._is_settled = self._x.ndim - axes, True
        missing = len(self.shape) + 1 - axes
        self.arrays["xdata"] = self._x[(slice(None),) * self._predictors + (None,) * missing]
        self._x = None

    def _broadcast(self, name: str, array: Array | None, width: int) -> None:
        """It may add axes to the batch, as several starts for each data set do."""
        wanted, given = (*self.shape, width), () if array is None else array.shape
        whole, y = or_none(np.broadcast_shapes, wanted, given) or (), self.arrays["ydata"]
        if whole[-1:] != (width,):
            raise ValueError(f"`{name}` must broadcast against shape {wanted}, got {given}.")
        if math.prod(whole[: len(whole) - y.ndim]) > 1 < math.prod(y.shape[:-1]):
            raise ValueError(
                f"`{name}` must broadcast to shape {wanted}, got {given}, which would fit each "
                "data set several times. If that is meant, give `ydata` an axis of length 1."
            )
        self.shape = whole[:-1]

    def _check_one_for_each(self, name: str, shape: tuple[int, ...]) -> None:
        if or_none(np.broadcast_shapes, shape, self.shape) != self.shape:
            raise ValueError(
                f"`{name}` must have one value for each curve, in shape {self.shape}, got {shape}."
            )

    def add_constants(self, constants: Mapping[str, Any], fits: list[Axis]) -> None:
        for name, value in constants.items():
            self._constants.append(key := f"constants[{name!r}]")
            refuse_units(value, key)
            values = unmasked(aligned(value, fits, key, "ydata"))
            self._check_one_for_each(key, values.shape)
            self.arrays[key] = values[..., None].copy()

    def add_priors(self, priors: Priors) -> None:
        self._check_one_for_each("priors", priors.means.shape[:-1])
        self._prior_places, self.arrays["means"], self.arrays["deviations"] = priors

    def impose(self, ties: Ties, problem: CurveProblem, must_stay: bool) -> CurveProblem:
        """The problem of each fit under the ties, which also change the starts and the bounds."""
        arrays = self.arrays
        lb, ub, _ = np.broadcast_arrays(
            *(unmasked(arrays[k]) for k in ("lb", "ub")), np.zeros(self.n)
        )
        p0 = unmasked(arrays["p0"]).astype(float) if "p0" in arrays else None
        problem, p0, (arrays["lb"], arrays["ub"]) = ties.impose(problem, p0, (lb, ub), must_stay)
        arrays.update({} if p0 is None else {"p0": p0})
        return problem

    # Dask's arrays are read only where a block of them is fitted.

    def part(self, place: tuple[slice, ...]) -> BatchData:
        """A block of the fits. It lacks the Dask arrays until it is `filled`."""
        other = self.filled({})
        other.shape, other._absent = tuple(side.stop - side.start for side in place), None
        for name, array in self.arrays.items():
            if is_lazy(array):
                del other.arrays[name]
            elif array.ndim > 1:
                axes = zip(array.shape[-2::-1], place[::-1])
                own: Any = [side if size > 1 else slice(None) for size, side in axes]
                other.arrays[name] = array[(..., *own[::-1], slice(None))]
        return other

    def filled(self, arrays: dict[str, Any]) -> BatchData:
        """With these arrays in place of its own."""
        other = copy.copy(self)
        other.arrays = self.arrays | {name: _unread(each, name) for name, each in arrays.items()}
        other.is_lazy = False
        return other

    def gathered(self) -> BatchData:
        other = self.filled({name: each for name, each in self.arrays.items() if is_lazy(each)})
        other._sigma_x = None if self._sigma_x is None else _unread(self._sigma_x, "sigma_x")
        return other

    def with_stand_ins(self) -> BatchData:
        """With ones in place of each Dask array."""
        lazy = {name: each for name, each in self.arrays.items() if is_lazy(each)}
        return self.filled({name: np.broadcast_to(1.0, each.shape) for name, each in lazy.items()})

    # How the model takes `xdata` shows only when it is called.

    @property
    def shortens(self) -> bool:
        """Whether a single fit would leave its absent observations out of `xdata`."""
        return self.nan_policy == "omit" or self._absent is not None

    def settle_xdata(self, f: Any, arguments: list[Any]) -> None:
        """Tell `xdata` for each fit from several predictors, and find its gaps."""
        if not self._is_settled and isinstance(self._x, np.ndarray) and self._x.ndim > 1:
            self._tell_by_model(f, arguments)
        self._is_settled, x = True, self.arrays.get("xdata", self._x)
        if self._sigma_x is not None:
            parts, self._sigma_x = self._by_predictor(self._sigma_x, x), None
            self._sigmas_x = [f"sigma_x[{k}]" for k in range(len(parts))]
            self.arrays.update(zip(self._sigmas_x, parts))
        if not isinstance(x, np.ndarray):
            return
        x, gaps = split_mask(x)
        gaps = np.isnan(x) if self.nan_policy == "omit" else gaps
        is_checked = self.check_finite or (self.check_finite is None and self._predictors is None)
        if is_checked and not np.isfinite(x if gaps is None else x[~gaps]).all():
            raise ValueError("`xdata` must not contain infs or NaNs; see `nan_policy`.")
        if gaps is not None and gaps.any():
            if x.shape[-1] != self.m:
                raise ValueError(
                    f"`xdata` has masked or NaN entries, so its last axis must have length "
                    f"{self.m}, got shape {x.shape}."
                )
            shared = x.ndim - 1 if self._predictors is None else self._predictors
            self._absent = np.logical_or.reduce(gaps, axis=tuple(range(shared)))

    def _tell_by_model(self, f: Any, arguments: list[Any]) -> None:
        """By the shape of its value."""
        x, whole = np.asarray(self._x), (*self.shape, self.m)
        shape = np.shape(or_none(f, x.copy(), *arguments))
        if shape != (self.m,) and (not shape or shape != x.shape[-len(shape) :]):
            shape = ()
            for leading in reversed(range(x.ndim - 1)):  # it may take one fit's at a time
                one = x[(slice(None),) * leading + (0,) * (x.ndim - 1 - leading)]
                if np.shape(or_none(f, one.copy(), *arguments)) == (self.m,):
                    shape = x.shape[leading:]
        if len(shape) > 1 and shape == x.shape[-len(shape) :]:
            if or_none(np.broadcast_shapes, shape, whole) != whole:
                raise ValueError(
                    f"An `xdata` for each fit must broadcast against {whole}, got shape {x.shape}."
                )
            if len(shape) == x.ndim and isinstance(units := self.units[0], list):
                if any(unit != units[0] for unit in units):
                    raise ValueError(
                        f"The curves of `xdata` must have one unit, got {show([*map(str, units)])}."
                    )
                self.units = units[0], self.units[1]
            self._hold_for_each_fit(len(shape))

    def _by_predictor(self, sigma_x: Array, x: Any) -> list[Array]:
        """In shapes that broadcast against the data."""
        whole, own = (*self.shape, self.m), self._predictors
        own = x.ndim - 1 if isinstance(x, np.ndarray) and own is None else own
        shape = (*x.shape[:own], x.shape[-1]) if own is not None and x.ndim else ()
        for_each_x(np.zeros(()), shape, self.m)
        if not own:
            parts = [sigma_x]
        elif sigma_x.shape[:1] == shape[:1]:
            parts = [sigma_x[k, ...] for k in range(shape[0])]
        else:
            parts = [sigma_x] * shape[0]
        if any(or_none(np.broadcast_shapes, part.shape, whole) != whole for part in parts):
            raise ValueError(
                f"`sigma_x` must broadcast against {whole} for each predictor, got {sigma_x.shape}."
            )
        return parts

    def chunk(self, fits: Array) -> Chunk:
        """The fits are numbered in C order."""
        arrays, where = self.arrays, np.unravel_index(fits, self.shape or (1,))

        def rows(array: Array, width: int) -> Array:
            shape = (*(self.shape or (1,)), width)
            part = np.broadcast_to(np.asarray(array), shape)[where]
            if np.ma.getmask(array) is np.ma.nomask:
                return part
            return np.ma.array(part, mask=np.broadcast_to(np.ma.getmask(array), shape)[where])

        def read(array: Array, width: int, name: str) -> tuple[Array, Any]:
            reader = read_numbers if name in MAY_BE_COMPLEX else masked_array
            values, mask = reader(rows(array, width), name)
            return values, False if mask is None else mask

        y, absent = read(arrays["ydata"], self.m, "ydata")
        if self.nan_policy == "raise" and np.any(np.isnan(y) > absent):
            raise ValueError("The input contains nan values, in `ydata`.")
        if self.check_finite and np.any(~np.isfinite(y) > absent):
            raise ValueError("`ydata` must not contain infs or NaNs under `check_finite`.")
        absent = np.isnan(y) if self.nan_policy == "omit" else absent
        sigma = sigma_x = lengths = priors = None
        if "sigma" in arrays:
            sigma, unknown = read(arrays["sigma"], self.m, "sigma")
            absent = absent | unknown
        if self._absent is not None:
            absent = absent | rows(self._absent, self.m)
        if "lengths" in arrays:
            lengths = rows(arrays["lengths"], 1)[:, 0]
            absent = absent | (np.arange(self.m) >= lengths[:, None])
        constants = tuple(rows(arrays[name], 1)[:, 0] for name in self._constants)
        x = np.asarray(self._x) if isinstance(self._x, np.ndarray) else self._x
        if "xdata" in arrays:
            leading = arrays["xdata"].shape[: self._predictors]
            each = [read(arrays["xdata"][k], self.m, "xdata")[0] for k in np.ndindex(leading)]
            x = np.reshape(each, (*leading, -1, self.m))
        xdata = Abscissae(x, "xdata" in arrays, constants, lengths)
        if parts := [arrays[name] for name in self._sigmas_x]:
            values, gaps = zip(*(read(part, self.m, "sigma_x") for part in parts))
            absent = absent | np.any(np.broadcast_arrays(*gaps, np.zeros(y.shape, bool)), axis=0)
            xdata = xdata.for_each(len(y))
            sigma_x = Abscissae(np.reshape(values, xdata.values.shape), True, (), lengths)
        lb, ub = (read(arrays[side], self.n, "bounds")[0] for side in ("lb", "ub"))
        x0 = (
            read(arrays["p0"], self.n, "p0")[0]
            if "p0" in arrays
            else default_start(self.n, (lb, ub))
        )
        if (places := self._prior_places).size:
            priors = Priors(
                places, *(rows(arrays[k], places.size) for k in ("means", "deviations"))
            )
        absent = np.broadcast_to(absent, y.shape) if np.any(absent) else None
        return Chunk(
            y, absent, sigma, x0, lb, ub, xdata, sigma_x, priors, self.are_counts, self.units
        )


def is_lazy(value: Any) -> bool:
    """Whether it is a Dask array."""
    return hasattr(value, "to_delayed") and hasattr(value, "rechunk")


def _inner(value: Any) -> Any:
    """The array within an xarray."""
    return value.data if hasattr(value, "dims") and hasattr(value, "indexes") else value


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


def _unread(value: Any, name: str) -> Array:
    """A value as an array, not copied if it is one: it may be huge, or a memory map."""
    read = read_numbers if name in MAY_BE_COMPLEX else masked_array
    array, mask = split_mask(value) if hasattr(value, "__array__") else read(value, name)
    if array.dtype.kind not in ("biufc" if name in MAY_BE_COMPLEX else "biuf"):
        array, mask = masked_array(array if mask is None else np.ma.array(array, mask=mask), name)
    return array if mask is None else np.ma.array(array, mask=mask)
