"""The optional `qdldl` (the extra `fast`): a compiled LDLᵀ that keeps its symbolic analysis."""

import weakref
from typing import Any

import numpy as np
from scipy import sparse

from .._common import Array, Matrix, all_finite
from .border import by_columns
from .jacobian import Solve

TIMES = (0.5, 10.0)  # for a flop and for an entry of the factor, in the units of `ordering`


def is_installed() -> bool:
    """Whether the extra `fast` can be used."""
    try:
        import qdldl  # noqa: F401
    except ImportError:
        return False
    return True


class Factorizer:
    """Turns the data of one pattern into a solver, or into None if the matrix is singular.

    A factorisation is overwritten by the next, once nothing holds its solver any more.
    """

    def __init__(self, pattern: Matrix) -> None:
        import qdldl

        self._solver_type, self._shape = qdldl.Solver, pattern.shape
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

        solve = by_columns(factors.solve)
        weakref.finalize(solve, self._spare.append, factors)
        return solve if all_finite(solve(np.ones(self._shape[0]))) else None
