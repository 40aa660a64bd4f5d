"""Many small positive definite systems at once.

The last axis runs over the systems, so each step of the algebra is one long array operation. Unlike
`numpy.linalg`, a singular system gives NaN in its own answer and leaves the others alone.
"""

import numpy as np

from .._common import Array

SINGULAR = 1e-14  # a pivot below this fraction of its diagonal entry is rounding


def diagonal(matrices: Array) -> Array:
    """A writable view of the diagonals of (n, n, b) matrices."""
    return np.einsum("iib->ib", matrices)


def total(values: Array) -> Array:
    """The sum over the first axis, in an order that does not depend on the number of systems."""
    result = np.zeros(values.shape[1:])
    for value in values:
        result += value
    return result


def multiply(matrices: Array, vectors: Array) -> Array:
    """Symmetric (n, n, b) matrices times (n, b) vectors."""
    return total(matrices * vectors[:, None])


def cholesky(matrices: Array, free: Array | None = None) -> Array:
    """Lower triangular factors. Variables that are not `free` get the row of an identity."""
    if free is None:
        factors = matrices.copy()
    else:
        factors = np.where(free & free[:, None], matrices, 0.0)
        diagonal(factors)[:] += ~free
    least = SINGULAR * diagonal(factors)
    for j in range(len(factors)):
        column = factors[j:, j]
        for k in range(j):
            column -= factors[j:, k] * factors[j, k]
        column /= np.sqrt(np.where(column[0] > least[j], column[0], np.nan))
    return factors


def forward(factors: Array, right: Array) -> Array:
    """L⁻¹ times (n, b) vectors, or (n, k, b) matrices."""
    factors = factors if right.ndim == 2 else factors[:, :, None]
    x = right.copy()
    for j in range(len(x)):
        x[j] /= factors[j, j]
        x[j + 1 :] -= factors[j + 1 :, j] * x[j]
    return x


def backward(factors: Array, right: Array) -> Array:
    """L⁻ᵀ times the same."""
    factors = factors if right.ndim == 2 else factors[:, :, None]
    x = right.copy()
    for j in reversed(range(len(x))):
        x[j] /= factors[j, j]
        x[:j] -= factors[j, :j] * x[j]
    return x


def gram(matrices: Array) -> Array:
    """AᵀA for (n, k, b) matrices."""
    result = np.zeros((matrices.shape[1], *matrices.shape[1:]))
    for row in matrices:
        result += row * row[:, None]
    return result
