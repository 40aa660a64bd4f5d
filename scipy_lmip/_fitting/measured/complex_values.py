"""Complex observations, as twice as many real ones: the real parts, and then the imaginary."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from ..._common import Array, masked_array, show, split_mask, unmasked
from .units import pure_numbers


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
