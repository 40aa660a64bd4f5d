"""Type names and the few helpers that every layer uses."""

import inspect
import math
import numbers
import reprlib
import threading
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg.blas import ddot
from scipy.optimize import OptimizeWarning
from scipy.sparse.linalg import LinearOperator, aslinearoperator

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a 2-D array, a SciPy sparse array or, where stated, a LinearOperator
Scale: TypeAlias = Any  # one positive number for all variables, or an array with one for each
Product: TypeAlias = Callable[[Array], Array]  # that of some matrix with a vector

EPS = float(np.finfo(float).eps)
FLOAT = np.dtype(float)
TINY = float(np.finfo(float).tiny)
FEW = 40  # up to so many unknowns are the parameters of a model, and are looped over
REAL = (float, int, numbers.Real)  # the last alone is slow to test for
UNMASKABLE = {float, int, np.float64, np.ndarray}
CORRELATED = 0.5  # of neighbouring residuals; ten values of noise rarely reach it


def inner(u: Array, v: Array) -> float:
    """The dot product, without waking BLAS's threads for a vector of middling length.

    NumPy and SciPy may each bring a BLAS, whose idle threads spin and slow the other's several
    times over. For the same reason, large dense factorisations here go through NumPy.
    """
    if 0 < u.size == v.size <= 1000:
        return ddot(u, v)  # a third of the overhead
    return float(u.dot(v) if u.size <= 10_000 or u.size >= 500_000 else np.einsum("i,i", u, v))


def norm(v: Array) -> float:
    """The 2-norm of a real vector, at a third of the overhead of `np.linalg.norm`."""
    return math.sqrt(ddot(v, v) if 0 < v.size <= 1000 else inner(v, v))


def is_systematic(residuals: Array) -> bool:
    """Whether neighbours go together, as they do not in a fit to the noise."""
    return inner(residuals[1:], residuals[:-1]) > CORRELATED * inner(residuals, residuals)


def warn(message: str, category: type[Warning] = OptimizeWarning) -> None:
    """Warn at the innermost line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class Quiet:
    """A `with` block that hides warnings, at a tenth of the cost of `warnings.catch_warnings`.

    The filters belong to the process. So only the main thread is ever quiet, or fits in other
    threads would hide each other's warnings.
    """

    IGNORE = ("ignore", None, Warning, None, 0)

    def __enter__(self) -> None:
        self._filters = cast(list[Any], warnings.filters) if is_main_thread() else []
        self._filters.insert(0, self.IGNORE)

    def __exit__(self, *_: object) -> None:
        if self.IGNORE in self._filters:  # unless the block has reset them
            self._filters.remove(self.IGNORE)


def is_main_thread() -> bool:
    return threading.get_ident() == threading.main_thread().ident


def show(value: object) -> str:
    """A short rendering of a user's value for an error message."""
    return reprlib.repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)


def is_vector(value: object) -> bool:
    """Whether a value is a plain 1-D float64 array, which needs no conversion."""
    return type(value) is np.ndarray and value.ndim == 1 and value.dtype is FLOAT


def mask_of(value: Any) -> Array | None:
    """The mask of an array-like, such as NumPy's or astropy's, if it hides any entry."""
    mask = None if type(value) is np.ndarray else getattr(value, "mask", None)
    # For pandas that name is a method, and for xarray it may be a coordinate.
    if not isinstance(mask, np.ndarray | np.bool_ | bool) or np.asarray(mask).dtype.names:
        return None
    return np.broadcast_to(np.asarray(mask, bool), np.shape(value)) if np.any(mask) else None


def split_mask(value: Any) -> tuple[Array, Array | None]:
    """A value as a plain array, which may share memory, and its mask if any entry is masked."""
    if type(value) is np.ndarray:
        return value, None
    if isinstance(value, (list, tuple)):
        if {*map(type, value)} <= UNMASKABLE:
            return np.asarray(value), None
        parts = list(map(split_mask, value))
        if any(mask is not None for _, mask in parts):
            masks = [np.zeros(part.shape, bool) if mask is None else mask for part, mask in parts]
            return np.stack([part for part, _ in parts]), np.stack(masks)
        return np.asarray([part for part, _ in parts]), None
    array = np.asanyarray(value)  # a netCDF variable or a Dask array shows its mask only now
    mask = mask_of(array)
    return np.asarray(array), mask_of(value) if mask is None else mask


def unmasked(value: Any) -> Array:
    """A value as an array, with NaN for any masked entry. It may share memory."""
    array, mask = split_mask(value)
    return array if mask is None else np.where(mask, np.nan, array)


def masked_array(value: Any, name: str) -> tuple[Array, Array | None]:
    """A float64 copy of what the user gave as `name`, and its mask if any entry is masked.

    Numbers may be given as text or as times. Masked entries and missing times become NaN.
    """
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return np.array(value, dtype=float, order="C"), None
    try:
        given, mask = split_mask(value)
        if value is not None and given.dtype.kind != "c":
            missing = np.isnat(given) if given.dtype.kind in "mM" else False
            missing = missing if mask is None else missing | mask
            if missing is False:
                return np.array(given, dtype=float, order="C"), None
            array = np.full(given.shape, np.nan)
            array[~missing] = given[~missing].astype(float)
            return array, mask
    except (TypeError, ValueError):
        pass
    raise ValueError(f"`{name}` must hold real numbers, got {show(value)}.")


def real_array(value: object, name: str) -> Array:
    """A float64 copy of what the user gave as `name`, of which no entry may be masked."""
    array, mask = masked_array(value, name)
    if mask is not None:
        raise ValueError(f"`{name}` must have no masked entries, got {show(value)}.")
    return array


def stacked(values: list[Any], argument: str) -> Array:
    """What the user gave as `argument`, broadcast, along a new last axis."""
    arrays = [real_array(value, argument) for value in values]
    try:
        return np.stack(np.broadcast_arrays(*arrays), axis=-1)
    except ValueError:
        shapes = [array.shape for array in arrays]
        raise ValueError(
            f"The values of `{argument}` must broadcast, got shapes {shapes}."
        ) from None


def to_dense(matrix: Matrix) -> Array:
    """A dense or sparse matrix as an array."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def scaled(matrix: Matrix, rows: Array | None = None, columns: Array | None = None) -> Matrix:
    """diag(rows) @ matrix @ diag(columns), for an array or a sparse array."""
    if not sparse.issparse(matrix):
        matrix = matrix if rows is None else matrix * rows[:, None]
        return matrix if columns is None else matrix * columns
    matrix = matrix.tocsr()
    data = matrix.data if rows is None else matrix.data * np.repeat(rows, np.diff(matrix.indptr))
    data = data if columns is None else data * columns[matrix.indices]
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def weigh_rows(matrix: Matrix, weights: Array) -> Matrix:
    """diag(weights) @ matrix, for any kind of Jacobian."""
    if isinstance(matrix, LinearOperator):
        return aslinearoperator(sparse.diags_array(weights)) @ matrix
    return scaled(matrix, weights)


def some_rows(matrix: Matrix, rows: Array) -> Matrix:
    """matrix[rows], for any kind of Jacobian."""
    chosen = sparse.eye_array(matrix.shape[0], format="csr")[rows]
    return (aslinearoperator(chosen) if isinstance(matrix, LinearOperator) else chosen) @ matrix


def weigh_columns(matrix: Matrix, weights: Array) -> Matrix:
    """matrix @ diag(weights), for any kind of Jacobian."""
    if isinstance(matrix, LinearOperator):
        return matrix @ aslinearoperator(sparse.diags_array(weights, dtype=float))
    return scaled(matrix, columns=weights)


def stack_rows(blocks: list[Matrix]) -> Matrix:
    """Blocks of rows as one matrix: an operator if any block is, and sparse if the first is."""
    if any(isinstance(block, LinearOperator) for block in blocks):
        parts = [aslinearoperator(block) for block in blocks]
        ends = np.cumsum([part.shape[0] for part in parts])
        return LinearOperator(
            (ends[-1], parts[0].shape[1]),
            matvec=lambda d: np.concatenate([part.matvec(d) for part in parts]),
            rmatvec=lambda y: sum(part.rmatvec(v) for part, v in zip(parts, np.split(y, ends))),
            dtype=float,
        )
    dense = sum(block.shape[0] for block in blocks if not sparse.issparse(block))
    if not sparse.issparse(blocks[0]) and 2 * dense >= sum(block.shape[0] for block in blocks):
        return np.vstack([to_dense(block) for block in blocks])
    return sparse.csr_array(sparse.vstack([sparse.csr_array(block) for block in blocks]))


def squared(matrix: Matrix) -> Matrix:
    """The square of each entry of an array, or of a sparse array without duplicates."""
    if isinstance(matrix, np.ndarray):
        return matrix * matrix
    matrix = matrix.tocsr()
    return sparse.csr_array((matrix.data**2, matrix.indices, matrix.indptr), shape=matrix.shape)


def row_norms(matrix: Matrix) -> Array:
    """The 2-norm of each row of an array or a sparse array."""
    if not isinstance(matrix, np.ndarray):
        return np.sqrt(squared(matrix) @ np.ones(matrix.shape[1]))
    return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))


def summed(products: list[Product]) -> Product:
    """The product with the sum of some square matrices, of which there may be none."""
    return lambda v: sum((product(v) for product in products), np.zeros(v.size))


def all_nonzero(values: Array) -> bool:
    """`values.all()` for a vector, at a third of the overhead."""
    return values.nonzero()[0].size == values.size if values.size < 1000 else bool(values.all())


def all_finite(values: Array) -> bool:
    """`np.isfinite(values).all()` for a real array. Its sum of squares mostly shows that faster."""
    quick = values.ndim == 1 and 0 < values.size <= 1000 and ddot(values, values) < math.inf
    return quick or bool(np.isfinite(values).all())


def positive(values: Array) -> Array:
    """`values` with each zero replaced by one, so that it can be divided by."""
    return values if all_nonzero(values) else np.where(values > 0, values, 1.0)


class Backoff:
    """Skips a shortcut for twice as long each time that it fails."""

    def __init__(self) -> None:
        self._pause = self._left = 0

    def allows(self) -> bool:
        self._left -= 1
        return self._left < 0

    def record(self, worked: bool) -> None:
        self._left = self._pause = 0 if worked else 2 * self._pause + 1
