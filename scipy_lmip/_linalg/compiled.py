"""The optional `qdldl` (the extra `fast`): a compiled LDLᵀ that keeps its symbolic analysis."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .._common import Array, Matrix, all_finite
from .jacobian import Solve

# It works entry by entry. With longer columns than this in the factor, SuperLU's dense kernels win.
LONGEST_COLUMNS = 300


def factorizer(pattern: Matrix, column_length: float) -> Callable[[Array], Solve | None] | None:
    """A function from the pattern's data to a solver, if `qdldl` is installed and the faster."""
    if column_length > LONGEST_COLUMNS:
        return None
    try:
        import qdldl
    except ImportError:
        return None
    return _Factorizer(qdldl.Solver, pattern)


class _Factorizer:
    """A factorisation is overwritten by the next, once nothing holds its solver any more."""

    def __init__(self, solver_type: Any, pattern: Matrix) -> None:
        self._solver_type, self._shape = solver_type, pattern.shape
        columns = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        self._upper = np.flatnonzero(pattern.indices <= columns)
        self._pattern = pattern.indices[self._upper], np.searchsorted(self._upper, pattern.indptr)
        self._spare: list[Any] = []

    def __call__(self, data: Array) -> Solve | None:
        upper = sparse.csc_matrix((data[self._upper], *self._pattern), self._shape)
        try:
            if self._spare:
                (factors := self._spare.pop()).update(upper, upper=True)
            else:
                factors = self._solver_type(upper, upper=True)
        except (RuntimeError, ValueError):  # a pivot was exactly zero
            return None

        def solve(b: Array) -> Array:
            return factors.solve(b) if b.ndim == 1 else np.column_stack([*map(factors.solve, b.T)])

        weakref.finalize(solve, self._spare.append, factors)
        return solve if all_finite(solve(np.ones(self._shape[0]))) else None
