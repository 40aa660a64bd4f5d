"""A user's vector function and its Jacobian, as functions of the solver's flat vector."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._common import DENSE_LIMIT, EPS, Array, Matrix, real_array, show
from .._qp.polyhedron import Polyhedron
from .arguments import per_variable
from .differences import Differences
from .layout import Layout
from .patterns import DensePattern, GroupedPattern
from .workers import Mapper

SCHEMES = ("2-point", "3-point", "cs")
WORTH_SHARING = 100_000  # entries of a Jacobian from which copying it takes noticeable time
FLOAT, COMPLEX = np.dtype(float), np.dtype(complex)


@dataclass
class Context:
    """What every function of one solve shares."""

    layout: Layout
    errors: dict[str, Any]  # the caller's NumPy error settings
    domain: Polyhedron | None = None  # where difference probes must stay
    dense_limit: float = DENSE_LIMIT

    def raising_on_division(self) -> AbstractContextManager[None]:
        """While this lasts, a division by zero that would warn raises instead."""
        return _Raising(self)


class _Raising(AbstractContextManager[None]):
    def __init__(self, context: Context) -> None:
        self.context, self.errors = context, context.errors

    def __enter__(self) -> None:
        if self.errors["divide"] == "warn":
            self.context.errors = {**self.errors, "divide": "raise"}

    def __exit__(self, *_: object) -> None:
        self.context.errors = self.errors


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
        return np.array(self(x), ndmin=1)


class UserFunction:
    """Values and Jacobians, checked. `names` are those of the function and its Jacobian."""

    def __init__(self, call: Call, context: Context, names: tuple[str, str]) -> None:
        if not callable(call.function):
            raise TypeError(f"`{names[0]}` must be callable, got {show(call.function)}.")
        self.call, self.context, self.names = call, context, names
        self.differences: Differences | None = None
        self.precision = EPS
        self.sparse_type: Any = None  # the class in which the user gives a sparse Jacobian
        self._jacobian: Call | None = None
        self._buffer: Array | None = None
        self._coordinates: Matrix = None
        self._mapper: Mapper = map
        self._shape: tuple[int, ...] | None = None

    def set_jacobian(
        self, jac: Any, sparsity: Any = None, diff_step: Any = None, mapper: Mapper = map
    ) -> None:
        """Use a callable, or the difference scheme that `jac` names."""
        layout, domain = self.context.layout, self.context.domain
        if callable(jac):
            self._jacobian = Call(jac, layout, self.call.args, self.call.kwargs)
            return
        if not isinstance(jac, str) or jac not in SCHEMES:
            raise ValueError(
                f"`{self.names[1]}` must be callable or in {SCHEMES}, got {show(jac)}."
            )
        if jac == "cs" and layout.is_complex:
            raise ValueError(f"{self.names[1]}='cs' needs a real `x0`; use '3-point' instead.")
        structure = None if sparsity is None else self._structure(sparsity)
        steps = None if diff_step is None else _relative_steps(diff_step, layout)
        n = layout.size
        if layout.has_symmetry:  # probe one entry of each symmetric pair, and move both
            self._coordinates = basis = layout.coordinates()
            self._independent = own = basis.tocsc().indices[basis.tocsc().indptr[:-1]]
            n = own.size
            structure = None if structure is None else structure @ abs(basis)
            steps = None if steps is None else steps[own]
            if domain is not None:
                kept = np.r_[own, np.arange(layout.size, domain.low.size)]
                domain = Polyhedron(domain.low[kept], domain.high[kept], domain.sparse_rows @ basis)
        limit = self.context.dense_limit
        pattern = DensePattern(n, limit) if structure is None else GroupedPattern(structure)
        self._mapper = mapper
        self.differences = Differences(self._probe, jac, pattern, domain, steps)

    def _structure(self, sparsity: Any) -> Matrix:
        layout = self.context.layout
        given = sparsity if sparse.issparse(sparsity) else np.atleast_2d(sparsity)
        if given.ndim != 2 or given.shape[1] != layout.entries:
            raise ValueError(
                f"`jac_sparsity` must have shape (m, {layout.entries}), got {given.shape}."
            )
        structure = sparse.csr_array(sparse.csr_array(given != 0), dtype=float)
        self.sparse_type = sparse.csr_matrix if sparse.isspmatrix(given) else sparse.csr_array
        return sparse.kron(structure, np.ones((1, 2)), "csr") if layout.is_complex else structure

    @property
    def error(self) -> float:
        """The relative error to expect of the Jacobian's columns."""
        return self.differences.error if self.differences else self.precision

    def value(self, x: Array) -> Array:
        with np.errstate(**self.context.errors):
            value = np.array(
                self.call.bare(x.copy()), ndmin=1
            )  # a copy: `fun` may reuse its buffer
        return value if value.dtype is FLOAT and value.shape == self._shape else self._check(value)

    def _probe(self, points: Iterable[Array], count: int) -> Array:
        """The values at some points, which the function may overwrite, as rows."""
        if self._coordinates is not None:
            points = (self._coordinates @ point for point in points)
        shape, call = self._shape or (), self.call.bare
        dtype = COMPLEX if self.differences and self.differences.scheme == "cs" else FLOAT
        values = np.empty((count, *shape), dtype)
        with np.errstate(**self.context.errors):
            serial = self._mapper is map  # `map` itself would swallow a StopIteration from `fun`
            found = points if serial else self._mapper(self.call.copied, points)
            for j, value in zip(range(count), found, strict=True):
                value = call(value) if serial else value
                if not (
                    type(value) is np.ndarray and value.dtype is dtype and value.shape == shape
                ):
                    value = np.array(value, ndmin=1)
                    self._check(value.real if dtype is COMPLEX else value)
                values[j] = value
        return values

    def _check(self, value: Array) -> Array:
        name = self.names[0]
        if value.ndim != 1:
            raise ValueError(
                f"`{name}` must return a number or a 1-D array, got shape {value.shape}; ravel it."
            )
        if self._shape not in (None, value.shape):
            raise ValueError(
                f"`{name}` returned {value.size} values after {self._shape} at `x0`: "
                "its length must not change."
            )
        if value.dtype.kind == "c":
            raise ValueError(
                f"`{name}` must return real values, got {value.dtype}. Return the real and "
                "imaginary parts as separate residuals."
            )
        if not value.size or (value.dtype.kind == "O" and any(v is None for v in value)):
            raise ValueError(f"`{name}` must return at least one number, got {show(value)}.")
        self._shape = value.shape
        if value.dtype.kind == "f" and value.dtype.itemsize < 8 and self.differences:
            precision = float(np.finfo(value.dtype).eps)
            self.differences.assume(max(self.differences.precision, precision))
        return real_array(value, f"{name}(x)")

    @property
    def can_sharpen(self) -> bool:
        return self.differences is not None and self.differences.can_sharpen

    def is_continuous(self, x: Array, f: Array, matrix: Matrix) -> bool:
        """False if the Jacobian `matrix` comes from differences across a jump."""
        if self.differences is None:
            return True
        reduced = matrix if self._coordinates is None else matrix @ self._coordinates
        return self.differences.is_continuous(self._reduced(x), f, reduced)

    def sharpen(self, x: Array, f: Array) -> bool:
        """Make later Jacobians more accurate, if that is possible."""
        if self.differences is None:
            return False
        return self.differences.sharpen(self._reduced(x), f)

    def curvature(self, x: Array) -> Array | None:
        """Σ Fᵢ ∇²Fᵢ, where it can be had without calling `fun`. Here it cannot."""
        return None

    def _reduced(self, x: Array) -> Array:
        return x if self._coordinates is None else x[self._independent]

    def jacobian(self, x: Array, f: Array) -> Matrix:
        """The Jacobian at x, where the value is f: an array, a CSR array or an operator."""
        if self.differences is not None:
            matrix = self.differences.jacobian(self._reduced(x), f)
            if self._coordinates is None:
                return matrix
            inverse = self._coordinates / abs(self._coordinates).sum(axis=0)
            return matrix @ sparse.csr_array(inverse.T)
        assert self._jacobian is not None
        with np.errstate(**self.context.errors):
            matrix = self._jacobian(x.copy())
        return self.context.layout.restrict(self._check_jacobian(matrix, f.size))

    def _check_jacobian(self, matrix: Any, m: int) -> Matrix:
        layout, name = self.context.layout, self.names[1]
        if matrix is None:
            raise ValueError(f"`{name}` must return the Jacobian, got None.")
        if not (sparse.issparse(matrix) or isinstance(matrix, LinearOperator)):
            matrix = np.atleast_2d(np.asarray(matrix))
        expected = (m, layout.entries)
        if matrix.shape != expected:
            hint = " It looks transposed." if matrix.shape == expected[::-1] else ""
            raise ValueError(
                f"`{name}` must return shape {expected}, a row for each value and a column for "
                f"each variable, got {matrix.shape}.{hint}"
            )
        if np.dtype(matrix.dtype).kind == "c" and not layout.is_complex:
            raise ValueError(f"`{name}` must be real for a real `x0`, got {matrix.dtype}.")
        if isinstance(matrix, LinearOperator):
            return matrix
        if matrix.dtype.kind == "f":
            self.precision = max(EPS, float(np.finfo(matrix.dtype).eps))
        dtype = complex if layout.is_complex else float
        if not sparse.issparse(matrix):
            return matrix.astype(dtype, copy=self._reuses_buffer(matrix))
        self.sparse_type = sparse.csr_matrix if sparse.isspmatrix(matrix) else sparse.csr_array
        matrix = sparse.csr_array(matrix, dtype=dtype, copy=True)
        matrix.sum_duplicates()
        return matrix

    def _reuses_buffer(self, matrix: Array) -> bool:
        """Whether `jac` may overwrite this array later. A large one is worth the finding out."""
        previous, self._buffer = self._buffer, matrix if matrix.size > WORTH_SHARING else None
        return previous is None or np.may_share_memory(previous, matrix)


def _relative_steps(diff_step: Any, layout: Layout) -> Array:
    steps = per_variable(
        diff_step[0] if np.shape(diff_step) == (1,) else diff_step, "diff_step", layout
    )
    if not np.isfinite(steps).all():
        raise ValueError(f"`diff_step` must be finite, got {show(diff_step)}.")
    return abs(steps)
