"""The data of a curve fit, as people pass them, less the observations that do not count."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from .._calls import or_none
from .._common import (
    Array,
    Quiet,
    all_finite,
    is_vector,
    mask_of,
    masked_array,
    show,
    split_mask,
    unmasked,
)
from .units import pure_numbers

SMALLEST = 1e-140  # the squares of the residuals of smaller data underflow before they are fitted


class Data(NamedTuple):
    """`chosen` picks the model's values that belong to `y`, if `x` still holds others."""

    x: Any
    y: Array
    sigma: Array | None
    chosen: Array | None = None
    sigma_x: Array | None = None  # in the shape of `x`

    def copied(self) -> "Data":
        """They share no array with the user, who may overwrite those."""
        x, y, sigma, *others = self
        x = x.copy() if isinstance(x, np.ndarray) else x
        return Data(x, y.copy(), None if sigma is None else sigma.copy(), *others)


def have_squares(y: Array, sigma: Array | None) -> Any:
    """Whether weighted data, along the last axis, are zero or large enough to be squared."""
    with np.errstate(all="ignore"):
        largest = np.fmax.reduce(abs(y if sigma is None else y / sigma), axis=-1)
    return ~((largest > 0) & (largest < SMALLEST))


def has_masks(*values: Any) -> bool:
    """Whether any entry is masked."""
    return any((or_none(split_mask, value) or (None, None))[1] is not None for value in values)


def check_nan_policy(nan_policy: Any) -> None:
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(
            f"nan_policy must be one of {{None, 'raise', 'omit'}}, got {nan_policy!r}."
        )


def clean_data(
    xdata: Any,
    ydata: Any,
    sigma: Any,
    check_finite: bool | None,
    nan_policy: str | None,
    sigma_x: Any = None,
) -> Data:
    """Convert and check the data. Masked observations are left out, and NaN by the policy."""
    check_nan_policy(nan_policy)
    y, y_gaps = (ydata, None) if is_vector(ydata) else read_numbers(ydata, "ydata")
    if not y.size:
        raise ValueError("`ydata` must hold at least one observation, got none.")
    if y.ndim > 1:
        raise ValueError(f"`ydata` must be 1-D, got shape {y.shape}; ravel it, and the model too.")
    x, x_gaps = None, None
    if isinstance(xdata, list | tuple | np.ndarray):
        xdata, x_gaps = x, _ = _read(xdata, "xdata")
    elif hasattr(xdata, "__array__"):
        x, x_gaps = _look_into(xdata, nan_policy)
    sigma, sigma_gaps = (None, None) if sigma is None else read_numbers(sigma, "sigma")
    if sigma_x is not None:
        sigma_x, x_gaps = _read_sigma_x(sigma_x, x, x_gaps, y.size)
    weights = sigma if sigma is not None and sigma.shape in ((), y.shape) else None
    if y.ndim and not abs(y[0]) > SMALLEST and not have_squares(y, weights):
        raise ValueError(
            f"`ydata` must reach {SMALLEST:.0e} somewhere, or its squares underflow, got "
            f"{show(y)}. Change its unit, or give `sigma`."
        )
    finite = nan_policy is None if check_finite is None else check_finite
    _check_values(y, y_gaps, "ydata", finite, nan_policy)
    if x is not None and (nan_policy or x is xdata):
        _check_values(x, x_gaps, "xdata", finite, nan_policy)
    if nan_policy == "omit":  # masked entries are NaN by now
        y_gaps, x_gaps = np.isnan(y), None if x is None else np.isnan(x)
        x_gaps = x_gaps if sigma_x is None else x_gaps | np.isnan(sigma_x)
    elif x_gaps is None and y_gaps is None and sigma_gaps is None:
        return Data(xdata, y, sigma, None, sigma_x)
    gaps = [g if g is not None and g.any() else None for g in (x_gaps, y_gaps, sigma_gaps)]
    data = Data(xdata, y, sigma, None, sigma_x)
    if all(g is None for g in gaps):
        return data
    return _leave_out(data, x, gaps, shorten=nan_policy == "omit" or sigma_x is not None)


def _read_sigma_x(sigma_x: Any, x: Any, x_gaps: Array | None, m: int) -> tuple[Array, Array | None]:
    """The deviations, and the gaps of `xdata` together with theirs."""
    shape = np.shape(x)
    if isinstance(sigma_x, list | tuple) and len(shape) == 2 and len(sigma_x) == shape[0]:
        sigma_x = [np.ma.resize(part, m) if np.size(part) == 1 else part for part in sigma_x]
    values, mask = masked_array(sigma_x, "sigma_x")
    if mask is not None:
        x_gaps = for_each_x(mask, shape, m) | (False if x_gaps is None else x_gaps)
    return for_each_x(values, shape, m), x_gaps


def _read(value: Any, name: str) -> tuple[Array, Array | None]:
    """`masked_array`, without a copy of a plain vector. Nothing here writes to the data."""
    return (value, None) if is_vector(value) else masked_array(value, name)


def _look_into(xdata: Any, nan_policy: str | None) -> tuple[Any, Array | None]:
    """The numbers and the mask of a container that the model gets as it is, if it has numbers."""
    try:
        with Quiet():  # a container with units warns that they are dropped
            return masked_array(xdata, "xdata")
    except Exception:
        if nan_policy or mask_of(xdata) is not None:
            raise
        return None, None


def _check_values(
    array: Array, masked: Array | None, name: str, finite: bool, nan_policy: str | None
) -> None:
    values = array if masked is None else array[~masked]
    if finite and not (
        np.isfinite(values).all() if values.dtype.kind == "c" else all_finite(values)
    ):
        raise ValueError(f"`{name}` must not contain infs or NaNs; see `nan_policy`.")
    if nan_policy == "raise" and np.isnan(values).any():
        raise ValueError(f"The input contains nan values, in `{name}`.")


def _leave_out(data: Data, x: Any, gaps: list[Any], shorten: bool) -> Data:
    """The model gets all of `xdata`, unless that has gaps of its own or is to be `shorten`ed."""
    (xdata, y, sigma, _, sigma_x), (x_gaps, y_gaps, sigma_gaps) = data, gaps
    if y.ndim != 1:
        raise ValueError(f"`ydata` must be 1-D to have entries left out, got shape {y.shape}.")
    m = y.size
    kept = np.ones(y.size, dtype=bool) if y_gaps is None else ~y_gaps
    shape = () if x is None else x.shape
    axis = -1 if shape[-1:] == (m,) else 0 if shape[:1] == (m,) else None
    if x_gaps is not None:
        if axis is None:
            raise ValueError(
                f"`xdata` has masked or NaN entries, so it must have one for each of the {m} "
                f"observations along its last or first axis, got shape {shape}."
            )
        kept &= ~np.moveaxis(x_gaps, axis, -1).reshape(-1, m).any(axis=0)
    if sigma is not None and sigma.shape in ((m,), (m, m)):
        if sigma_gaps is not None:
            kept &= ~(sigma_gaps if sigma.ndim == 1 else sigma_gaps.diagonal())
        sigma = sigma[np.ix_(*[kept] * sigma.ndim)]
    if sigma is not None and sigma_gaps is not None and np.isnan(sigma).any():
        raise ValueError(f"`sigma` is masked or NaN where it is needed, got {show(sigma)}.")
    if not kept.any():
        raise ValueError("`ydata` must hold at least one observation, but all are masked or NaN.")
    if axis is not None and (shorten or x_gaps is not None):
        sigma_x = None if sigma_x is None else sigma_x[..., kept]
        return Data(_shortened(xdata, x, kept, axis), y[kept], sigma, None, sigma_x)
    return Data(xdata, y[kept], sigma, kept)


def _shortened(xdata: Any, x: Array, kept: Array, axis: int) -> Any:
    """The `kept` observations of `xdata`, in its own type if that can be indexed."""
    plain = np.compress(kept, x, axis)
    if xdata is x:
        return plain
    try:
        own = getattr(xdata, "iloc", xdata)[(slice(None),) * (axis % x.ndim) + (kept,)]
    except (TypeError, IndexError, KeyError, ValueError):
        return plain
    return own if np.shape(own) == plain.shape else plain


def for_each_x(sigma_x: Array, shape: tuple[int, ...], m: int) -> Array:
    """One deviation for each entry of an `xdata` of this shape. k numbers are for k predictors."""
    if shape[-1:] != (m,) or len(shape) > 2:
        raise ValueError(
            f"`sigma_x` needs an `xdata` of numbers, of shape ({m},) or (k, {m}), got {shape}."
        )
    per_predictor = len(shape) == 2 and sigma_x.shape == shape[:1]
    try:
        return np.broadcast_to(sigma_x[:, None] if per_predictor else sigma_x, shape)
    except ValueError:
        raise ValueError(
            f"`sigma_x` must broadcast against `xdata` of shape {shape}, got {sigma_x.shape}."
        ) from None


# --- Complex observations, as twice as many real ones: the real parts, and then the imaginary.


def read_numbers(value: Any, name: str) -> tuple[Array, Array | None]:
    """`masked_array`, for numbers that may be complex."""
    try:
        return masked_array(value, name)
    except ValueError as error:
        try:
            given, mask = split_mask(value)
        except (TypeError, ValueError):
            raise error from None
        if given.dtype.kind != "c":
            raise
    return np.array(given if mask is None else np.where(mask, np.nan, given), complex), mask


def split(values: Array, axis: int = -1) -> Array:
    return np.concatenate([values.real, values.imag], axis)


def split_sigma(sigma: Array) -> Array:
    """Deviations along the last axis. A real one holds for each part; a complex one has both."""
    return split(sigma) if sigma.dtype.kind == "c" else np.concatenate([sigma, sigma], -1)


def split_rows(y: Array, absent: Any, sigma: Any) -> tuple[Array, Array | None, Array | None]:
    """Rows of observations as real numbers, with their mask and deviations, which may be None."""
    if y.dtype.kind != "c":
        return y, absent, sigma
    absent = None if absent is None else np.tile(absent, 2)
    return split(y), absent, None if sigma is None else split_sigma(sigma)


def split_weights(sigma: Array | None, m: int) -> Array | None:
    """The `sigma` of m complex observations. A covariance matrix holds for each part."""
    if sigma is None:
        return None
    if sigma.size == 1 or sigma.shape == (m,):
        return split_sigma(np.broadcast_to(sigma.ravel(), m))
    if sigma.shape == (m, m) and sigma.dtype.kind != "c":
        return block_diag(sigma, sigma)
    raise ValueError(
        f"`sigma` of complex data must have shape () or ({m},), or be a real {m, m} covariance "
        f"matrix, got {sigma.dtype} of shape {sigma.shape}."
    )


def check_real_sigma(sigma: Array | None) -> None:
    if sigma is not None and sigma.dtype.kind == "c":
        raise ValueError(
            f"`sigma` must hold real numbers unless `ydata` is complex, got {show(sigma)}."
        )


class Parts:
    """A model of `count` complex values, as one of real values."""

    def __init__(self, f: Any, jac: Any, count: int, transposed: bool) -> None:
        self.f, self.jac, self.count, self.transposed = f, jac, count, transposed

    def values(self, *arguments: Any) -> Array:
        values = unmasked(pure_numbers(self.f(*arguments)))
        if values.shape not in ((), (1,), (self.count,)):
            raise ValueError(f"The model must have {self.count} values, got shape {values.shape}.")
        return split(np.broadcast_to(values, self.count))

    def jacobian(self, *arguments: Any) -> Any:
        matrix = self.jac(*arguments)
        if sparse.issparse(matrix):
            matrix = matrix.T if self.transposed else matrix
            return sparse.vstack([matrix.real, matrix.imag], "csr")
        matrix = unmasked(matrix)
        return split(matrix.T if self.transposed else matrix, axis=0)
