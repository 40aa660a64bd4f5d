"""A Jacobian that the user computes, checked and made the solver's own."""

import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._common import EPS, Array, Matrix, Product, split_mask, unmasked
from .._linalg.layout import Layout
from .._methods.problem import Context

WORTH_SHARING = 100_000  # entries of a Jacobian from which a copy costs noticeable memory


@dataclass
class Call:
    """A user's function with its extra arguments. It pickles, so that workers can run it."""

    function: Callable[..., Any]
    layout: Layout
    args: tuple[Any, ...] = ()
    kwargs: Mapping[str, Any] = field(default_factory=dict)

    def __call__(self, x: Array) -> Any:
        return self.function(self.layout.view(x), *self.args, **self.kwargs)

    @property
    def bare(self) -> Callable[[Array], Any]:
        """The function itself where there is nothing to add, which saves a call for each probe."""
        plain = self.layout.is_plain and not (self.args or self.kwargs)
        return self.function if plain else self

    def copied(self, x: Array) -> Array:
        """The value as a new array, for the function may reuse its output buffer."""
        value, mask = split_mask(self(x))
        return (
            np.array(value, ndmin=1) if mask is None else np.ma.array(value, mask=mask, copy=True)
        )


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


# --- A Jacobian that the user gives as a `LinearOperator`, made safe to keep and to multiply by.


class GuardedOperator(LinearOperator):
    """Its products neither overwrite their argument nor reuse their output.

    `current` returns the user's operator. `rows` are those to keep, or None for all.
    """

    def __init__(
        self, current: Callable[[], LinearOperator], rows: Array | None, errors: dict[str, Any]
    ) -> None:
        self.current, self.rows, self.errors = current, rows, errors
        given = current()
        m = given.shape[0] if rows is None else rows.size
        super().__init__(np.result_type(given.dtype, float), (m, given.shape[1]))

    def _matvec(self, d: Array) -> Array:
        image = self._apply(self.current().matvec, d)
        return image if self.rows is None else image[self.rows]

    def _rmatvec(self, r: Array) -> Array:
        given, whole = self.current(), r
        if self.rows is not None:
            whole = np.zeros(given.shape[0], r.dtype)
            whole[self.rows] = r.ravel()
        return self._apply(given.rmatvec, whole)

    def _apply(self, product: Product, v: Array) -> Array:
        with np.errstate(**self.errors):
            image = product(v.flatten())
        return image.astype(np.result_type(image, float))


def as_given(matrix: Any) -> Any:
    """The user's own operator, where it needs no adapting. Any other matrix is left as it is."""
    plain = isinstance(matrix, GuardedOperator) and matrix.rows is None
    return matrix.current() if plain else matrix
