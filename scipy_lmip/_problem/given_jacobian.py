"""A Jacobian that the user computes, checked and made the solver's own."""

import weakref
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._common import EPS, Array, Matrix, unmasked
from .call import Call, Context
from .operator import GuardedOperator

WORTH_SHARING = 100_000  # entries of a Jacobian from which a copy costs noticeable memory


class GivenJacobian:
    """Calls `jac`, and returns an array, a CSR array or an operator that it cannot change later."""

    def __init__(self, call: Call, context: Context, name: str) -> None:
        self.call, self.context, self.name = call, context, name
        self.error = EPS  # the relative error to expect of the entries
        self.sparse_type: Any = None  # the class in which the user gives a sparse Jacobian
        self._last_x: Array | None = None
        self._last_output: weakref.ref[Array] | None = None

    def __call__(self, x: Array, m: int, rows: Array | None) -> Matrix:
        """The Jacobian at x of a function with m values, of which only `rows` count if given."""
        matrix, layout = self._checked(x, m), self.context.layout
        if isinstance(matrix, LinearOperator):
            return self._guarded(matrix, x, m, rows)
        if matrix.dtype.kind == "f":
            self.error = EPS if matrix.dtype.itemsize >= 8 else float(np.finfo(matrix.dtype).eps)
        dtype = complex if layout.is_complex else float
        if isinstance(matrix, np.ndarray):
            matrix = matrix.astype(dtype, copy=self._may_overwrite(matrix))
        else:
            self.sparse_type = sparse.csr_matrix if sparse.isspmatrix(matrix) else sparse.csr_array
            matrix = sparse.csr_array(matrix, dtype=dtype, copy=True)
            matrix.sum_duplicates()
        return matrix if rows is None else matrix[rows]

    def _may_overwrite(self, output: Array) -> bool:
        """Whether `jac` may do so later. Not if it has let go of an earlier output."""
        if output.size <= WORTH_SHARING:
            return True
        if self._last_output is not None and self._last_output() is None:
            return False
        while isinstance(output.base, np.ndarray):
            output = output.base
        self._last_output = weakref.ref(output) if output.base is None else None
        return True

    def _checked(self, x: Array, m: int) -> Matrix:
        """Call `jac`, and check the shape and the type of its answer."""
        layout, name = self.context.layout, self.name
        self._last_x, matrix = x, self.context.caller.run(self.call.bare, x.copy())
        if matrix is None:
            raise ValueError(f"`{name}` must return the Jacobian, got None.")
        if type(matrix) is not np.ndarray or matrix.ndim != 2:
            matrix = as_matrix(matrix)
        expected = (m, layout.entries)
        if matrix.shape != expected:
            hint = " It looks transposed." if matrix.shape == expected[::-1] else ""
            raise ValueError(
                f"`{name}` must return shape {expected}, a row for each value and a column for "
                f"each variable, got {matrix.shape}.{hint}"
            )
        if np.dtype(matrix.dtype).kind == "c" and not layout.is_complex:
            raise ValueError(f"`{name}` must be real for a real `x0`, got {matrix.dtype}.")
        return matrix

    def _guarded(self, operator: LinearOperator, x: Array, m: int, rows: Array | None) -> Matrix:
        def current() -> LinearOperator:
            """`jac` may update one operator in place, so after a call elsewhere, ask again."""
            nonlocal operator
            if self._last_x is not x:
                operator = self._checked(x, m)
            return operator

        return GuardedOperator(current, rows, self.context.caller.errors)


def as_matrix(value: Any) -> Matrix:
    """A user's matrix as an operator, a sparse array or an array, of two dimensions."""
    if not isinstance(value, (np.ndarray, list)):
        if isinstance(value, LinearOperator):
            return value
        if sparse.issparse(value):
            return value if value.ndim == 2 else value.reshape(1, -1)
    array = unmasked(value)
    return array if array.ndim > 1 else array.reshape(1, -1)
