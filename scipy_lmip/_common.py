"""Type names and the few helpers that every layer uses."""

import inspect
import math
import reprlib
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import OptimizeWarning

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a 2-D array, a SciPy sparse array or, where stated, a LinearOperator
Scale: TypeAlias = Any  # one positive number for all variables, or an array with one for each

EPS = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)
DENSE_LIMIT = 16 * 2**30  # default of the option `max_dense_bytes`


def inner(u: Array, v: Array) -> float:
    """The dot product, without waking BLAS's threads for a vector of middling length.

    NumPy and SciPy may each bring a BLAS, whose idle threads spin and slow the other's several
    times over. For the same reason, large dense factorisations here go through NumPy.
    """
    return float(u.dot(v) if u.size <= 10_000 or u.size >= 500_000 else np.einsum("i,i", u, v))


def norm(v: Array) -> float:
    """The 2-norm of a real vector, at a third of the overhead of `np.linalg.norm`."""
    return math.sqrt(v.dot(v) if v.size <= 10_000 else inner(v, v))


def warn(message: str, category: type[Warning] = OptimizeWarning) -> None:
    """Warn at the first line outside this package, which is the user's."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def show(value: object) -> str:
    """A short rendering of a user's value for an error message."""
    return reprlib.repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)


def real_array(value: object, name: str) -> Array:
    """A float64 copy of what the user gave as `name`."""
    try:
        array = np.asarray(value)
        if value is not None and array.dtype.kind not in "cSU":
            return np.array(array, dtype=float, order="C")
    except (TypeError, ValueError):
        pass
    raise ValueError(f"`{name}` must hold real numbers, got {show(value)}.")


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


def row_norms(matrix: Matrix) -> Array:
    """The 2-norm of each row of an array or a sparse array."""
    if not isinstance(matrix, np.ndarray):
        return np.sqrt(matrix.multiply(matrix) @ np.ones(matrix.shape[1]))
    return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))


def all_nonzero(values: Array) -> bool:
    """`values.all()` for a vector, at a third of the overhead."""
    return values.nonzero()[0].size == values.size if values.size < 1000 else bool(values.all())


def positive(values: Array) -> Array:
    """`values` with each zero replaced by one, so that it can be divided by."""
    return values if all_nonzero(values) else np.where(values > 0, values, 1.0)


def check_dense_size(shape: tuple[int, int], limit: float, what: str, advice: str) -> None:
    """Refuse a dense float64 array above the limit, before it is allocated."""
    size = 8 * shape[0] * shape[1]
    if size > limit:
        raise MemoryError(
            f"{what} would be a dense {shape[0]} x {shape[1]} array of {size / 2**30:.3g} GiB, "
            f"above the limit of {limit / 2**30:.3g} GiB. {advice}, or raise the limit with "
            "options={'max_dense_bytes': ...}."
        )


class UserCall:
    """A user's function, run under the caller's NumPy error settings.

    The solver silences floating-point warnings in its own arithmetic, but not in the user's.
    """

    def __init__(self, function: Callable[..., Any], errors: dict[str, Any]) -> None:
        self.function = function
        self.errors = errors

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        with np.errstate(**self.errors):
            return self.function(*arguments, **keywords)
