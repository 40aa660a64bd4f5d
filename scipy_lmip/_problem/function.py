"""A user's vector function and its Jacobian, as functions of the solver's flat vector."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import sparse

from .._common import EPS, FLOAT, Array, Matrix, is_vector, real_array, show, split_mask, warn
from .arguments import per_variable
from .call import Call, Context, or_none
from .differences import Differences
from .given_jacobian import GivenJacobian
from .layout import Layout
from .patterns import DensePattern, GroupedPattern
from .polyhedron import Polyhedron
from .workers import Workers

SCHEMES = ("2-point", "3-point", "cs")
COMPLEX = np.dtype(complex)


class UndefinedStart(ValueError):
    """The residuals or their Jacobian are not finite at the start."""


class SelfProbing:
    """An object whose method is the function, and that can make difference probes faster.

    Its values are new arrays.
    """

    def around(self, x: Array, moved: list[float]) -> Array | None:
        """As `UserFunction.around`, or None if some value needs the usual checks."""
        return None


def own_probes(function: Any) -> Callable[[Array, list[float]], Array | None] | None:
    owner = getattr(function, "__self__", None)
    return owner.around if isinstance(owner, SelfProbing) else None


class UserFunction:
    """Values and Jacobians, checked. `names` are those of the function and its Jacobian."""

    def __init__(
        self, call: Call, context: Context, names: tuple[str, str], is_constraint: bool = False
    ) -> None:
        if not callable(call.function):
            raise TypeError(f"`{names[0]}` must be callable, got {show(call.function)}.")
        self.call, self.context, self.names = call, context, names
        self.is_constraint = is_constraint  # then it may have no values, and none is left out
        self.differences: Differences | None = None
        self._bare, self._caller = call.bare, context.caller
        self._own_probes = own_probes(self._bare)
        self._given: GivenJacobian | None = None
        self._sparse_type: Any = None
        self._coordinates: Matrix = None
        self._workers: Workers | None = None
        self._length: int | None = None  # of the function's value
        self._count = 0  # of the values that count
        self._probe_type: Any = FLOAT
        self._rows: Array | None = None  # the values that count, if some were masked at x0
        self._shape: tuple[int, ...] | None = None  # of a value that needs no further check

    def set_jacobian(
        self, jac: Any, sparsity: Any = None, diff_step: Any = None, workers: Workers | None = None
    ) -> None:
        """Use a callable, or the difference scheme that `jac` names."""
        layout, domain = self.context.layout, self.context.domain
        self._workers = workers if workers and workers.are_parallel else None
        if callable(jac):
            call = Call(jac, layout, self.call.args, self.call.kwargs)
            self._given = GivenJacobian(call, self.context, self.names[1])
            if self._workers:
                warn("`workers` runs difference probes, so it has no effect with a callable `jac`.")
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
        self._probe_type = COMPLEX if jac == "cs" else FLOAT
        if layout.has_symmetry:  # probe one entry of each symmetric pair, and move both
            self._coordinates = basis = layout.coordinates()
            self._independent = own = basis.tocsc().indices[basis.tocsc().indptr[:-1]]
            n = own.size
            structure = None if structure is None else structure @ abs(basis)
            steps = None if steps is None else steps[own]
            if domain is not None:
                kept = np.r_[own, np.arange(layout.size, domain.low.size)]
                domain = Polyhedron(domain.low[kept], domain.high[kept], domain.sparse_rows @ basis)
        pattern = DensePattern(n) if structure is None else GroupedPattern(structure)
        self.differences = Differences(
            self._probe, self._explore, self.around, jac, pattern, domain, steps
        )

    def _structure(self, sparsity: Any) -> Matrix:
        layout = self.context.layout
        given = sparsity.copy() if sparse.issparse(sparsity) else np.atleast_2d(sparsity)
        if given.ndim != 2 or given.shape[1] != layout.entries:
            raise ValueError(
                f"`jac_sparsity` must have shape (m, {layout.entries}), got {given.shape}."
            )
        structure = sparse.csr_array(sparse.csr_array(given != 0), dtype=float)
        self._sparse_type = sparse.csr_matrix if sparse.isspmatrix(given) else sparse.csr_array
        return sparse.kron(structure, np.ones((1, 2)), "csr") if layout.is_complex else structure

    @property
    def error(self) -> float:
        """The relative error to expect of the Jacobian's columns."""
        source = self.differences or self._given
        return source.error if source else EPS

    @property
    def is_plain(self) -> bool:
        """Whether the first value had no mask, and the full precision."""
        return self._rows is None and (not self.differences or self.differences.precision == EPS)

    @property
    def sparse_type(self) -> Any:
        """The class in which the user gave a sparse Jacobian or its pattern, if any."""
        return self._given.sparse_type if self._given else self._sparse_type

    def value(self, x: Array) -> Array:
        return self.accept(self._caller.run(self._bare, x.copy()))

    def accept(self, value: Any) -> Array:
        """What the function has returned, as a new vector."""
        if type(value) is np.ndarray and value.dtype is FLOAT and value.shape == self._shape:
            return value.copy()  # `fun` may reuse its buffer
        if self._length is None and is_vector(value) and value.size:
            self._note_first(None, value.size)
            return value.copy()
        return self._check(value)

    def _probe(self, points: Iterable[Array], count: int) -> Array:
        """The values at some points, which the function may overwrite, as rows."""
        if self._coordinates is not None:
            points = (self._coordinates @ point for point in points)
        shape, call, run, dtype = self._shape, self._bare, self._caller.run, self._probe_type
        values = np.empty((count, self._count), dtype)
        if self._workers:
            errors = {"all": "ignore"} if self._caller.is_exploring else self._caller.errors
            points = self._workers.map(self.call.copied, points, errors)
            call = np.asanyarray
        for j, point in enumerate(points):
            value = run(call, point)
            if not (type(value) is np.ndarray and value.dtype is dtype and value.shape == shape):
                value = self._check(value, dtype)
            values[j] = value
        return values

    def around(self, x: Array, moved: list[float]) -> Array:
        """The values, as rows, with each variable in turn at its place in `moved`."""
        if self._own_probes and self._shape and not self._workers:
            rows = self._caller.run(self._own_probes, x, moved)
            if rows is not None:
                return rows
            self._own_probes = None
        points = [x.copy() for _ in moved]
        for j, point in enumerate(points):
            point[j] = moved[j]
        return self._probe(points, len(points))

    def _explore(self, points: Iterable[Array], count: int) -> Array:
        """The same for points beyond the usual probes. They are NaN where the function raises."""
        values = np.full((count, self._count), np.nan)
        with self._caller.exploring():
            if self._workers:
                found = or_none(self._probe, points, count)
                return values if found is None else found
            for row, point in zip(values, points):
                if (found := or_none(self._probe, [point], 1)) is not None:
                    row[:] = found
        return values

    def _check(self, given: Any, dtype: Any = FLOAT) -> Array:
        """Any value, as a new vector of the entries that count."""
        name = self.names[0]
        value, mask = split_mask(given)
        value = np.atleast_1d(value if mask is None else np.where(mask, np.nan, value))
        if value.ndim != 1:
            raise ValueError(
                f"`{name}` must return a number or a 1-D array, got shape {value.shape}; ravel it."
            )
        if self._length not in (None, value.size):
            raise ValueError(
                f"`{name}` returned {value.size} values after {self._length} at `x0`: "
                "its length must not change."
            )
        if value.dtype.kind == "c" and dtype is FLOAT:
            raise ValueError(
                f"`{name}` must return real values, got {value.dtype}. Return the real and "
                "imaginary parts as separate residuals."
            )
        empty = not (value.size or self.is_constraint)
        if empty or (value.dtype.kind == "O" and any(v is None for v in value)):
            raise ValueError(f"`{name}` must return at least one number, got {show(value)}.")
        if self._length is None:
            self._note_first(mask, value.size)
        if value.dtype.kind == "f" and value.dtype.itemsize < 8 and self.differences:
            precision = float(np.finfo(value.dtype).eps)
            self.differences.assume(max(self.differences.precision, precision))
        if self._rows is not None:
            value = self._without_masked(mask, value, self._rows)
        return real_array(value, f"{name}(x)") if dtype is FLOAT else value

    def _note_first(self, mask: Array | None, length: int) -> None:
        """Residuals that are masked at the start are left out from then on."""
        self._length = self._count = length
        if mask is None or self.is_constraint:
            self._shape = (length,)
            return
        if mask.all():
            raise UndefinedStart(f"`{self.names[0]}` is masked in all its {length} values at `x0`.")
        self._rows = np.flatnonzero(~mask)
        self._count = self._rows.size
        if self.differences:
            self.differences.pattern = self.differences.pattern.of_rows(self._rows, length)

    def _without_masked(self, mask: Array | None, value: Array, rows: Array) -> Array:
        if mask is None or np.delete(~mask, rows).any():
            warn(
                f"`{self.names[0]}` has values that were masked at `x0` and no longer are. They "
                "stay left out; restart from the result to include them."
            )
        return value[rows]

    @property
    def can_refine_differences(self) -> bool:
        return self.differences is not None and self.differences.can_refine_differences

    @property
    def stairs(self) -> Array | None:
        """The variables on which the last differences found F to depend by steps, if any."""
        return self.differences.stairs if self.differences and self._coordinates is None else None

    @property
    def roughness(self) -> float:
        """The size of the jumps that `allow_for` has accepted."""
        return self.differences.roughness if self.differences else 0.0

    @property
    def probes_far(self) -> bool:
        """Whether a column is zero only if F is flat over a tenth of the variable."""
        return self.differences is not None and self.differences.diff_step is None

    def allow_for(self, jump: float, terms: float) -> bool:
        """Make later differences pass over jumps of this size, if that is possible."""
        return self.differences is not None and self.differences.allow_for(jump, terms)

    def distrust_jacobian(self) -> None:
        """Take differences from now on."""
        self.set_jacobian("2-point")

    def is_continuous(self, x: Array, f: Array, matrix: Matrix) -> bool:
        """False if the Jacobian `matrix` comes from differences across a jump."""
        if self.differences is None:
            return True
        reduced = matrix if self._coordinates is None else matrix @ self._coordinates
        return self.differences.is_continuous(self._reduced(x), f, reduced)

    def refine_differences(self, x: Array, f: Array) -> bool:
        """Make later Jacobians more accurate, if that is possible."""
        if self.differences is None:
            return False
        return self.differences.refine_differences(self._reduced(x), f)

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
        assert self._given is not None
        return self.context.layout.restrict(self._given(x, self._length or 0, self._rows))


def _relative_steps(diff_step: Any, layout: Layout) -> Array:
    steps = per_variable(
        diff_step[0] if np.shape(diff_step) == (1,) else diff_step, "diff_step", layout
    )
    if not np.isfinite(steps).all():
        raise ValueError(f"`diff_step` must be finite, got {show(diff_step)}.")
    return abs(steps)
