"""A user's vector function and its Jacobian, as functions of the solver's flat vector."""

from typing import Any

import numpy as np
from scipy import sparse

from .._calls import or_none
from .._common import (
    EPS,
    FEW,
    FLOAT,
    Array,
    Matrix,
    all_finite,
    is_vector,
    real_array,
    show,
    split_mask,
    warn,
)
from .._engine import Curve, Differences, Distances, Function, JacobianSource, Mat, Pattern, vector
from .._linalg.layout import Layout
from .._memory import check_dense_size
from .._methods.problem import Context
from .._subproblem.bounds import per_variable
from .._subproblem.polyhedron import Polyhedron
from .._workers import Workers
from .jacobian import Call, GivenJacobian
from .probes import Sparsity, domain_of

SCHEMES = ("2-point", "3-point", "cs")
COMPLEX = np.dtype(complex)
COMPLEX_STEP = 1e-20  # relative; a complex step has no cancellation to balance
MASK_PROBES = (-2.0, -1.0, 9.0)  # relative changes of one parameter
ADVICE = "Pass `jac_sparsity`, or a `jac` that returns a sparse array or a LinearOperator"


class UndefinedStart(ValueError):
    """The residuals or their Jacobian are not finite at the start."""


class Residuals:
    """A `fun` of our own making, which compares the values of a model with data."""

    distances: Distances | None = None  # under errors in x

    def as_curve(self) -> Curve | None:
        """The same for the engine, if it can compare the values with the data by itself."""
        raise NotImplementedError

    def limit_at(self, points: list[Array], held: list[Any], sparsity: Any) -> Any:
        """A constraint that the model must meet, beside those `held`, if some points violate it."""
        return None

    def finish(self, values: Any) -> Any:
        """The residuals for whatever the curve's model has returned."""
        raise NotImplementedError

    def weightless(self) -> Array:
        """The places of the residuals whose weight is zero."""
        raise NotImplementedError


class UserFunction(Function):
    """Values and Jacobians, checked. `names` are those of the function and its Jacobian.

    The engine takes its Jacobians from `jacobians`. If those are None, it must ask `jacobian`.
    """

    differences: Differences | None = None
    jacobians: JacobianSource | None = None
    _given: GivenJacobian | None = None
    _sparsity: Sparsity | None = None
    _sparse_type: Any = None
    _diff_step: Array | None = None
    _is_fixed: Array | None = None  # under complex steps
    _coordinates: "Coordinates | None" = None
    _length: int | None = None  # of the function's value
    _rows: Array | None = None  # the values that count, if some were masked at x0

    def __init__(
        self, call: Call, context: Context, names: tuple[str, str], is_constraint: bool = False
    ) -> None:
        if not callable(call.function):
            raise TypeError(f"`{names[0]}` must be callable, got {show(call.function)}.")
        super().__init__(context.caller)
        self.call, self.context, self.names = call, context, names
        self.is_constraint = is_constraint  # then it may have no values, and none is left out
        self.direct = bare = call.bare
        if isinstance(bare, Residuals):
            self.curve, self.distances = bare.as_curve(), bare.distances

    def set_jacobian(
        self, jac: Any, sparsity: Any = None, diff_step: Any = None, workers: Workers | None = None
    ) -> None:
        """Use a callable, or the difference scheme that `jac` names."""
        layout, self._workers = self.context.layout, workers
        self.is_parallel = bool(workers and workers.are_parallel)
        if callable(jac):
            call = Call(jac, layout, self.call.args, self.call.kwargs)
            self._given, self.jacobians = (
                GivenJacobian(call, self.context, self.names[1]),
                JacobianSource(EPS),
            )
            if self.is_parallel:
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
        domain = self.context.domain
        if layout.has_symmetry:
            coordinates = self._coordinates = Coordinates(layout)
            structure = None if structure is None else structure @ abs(coordinates.basis)
            steps = None if steps is None else steps[coordinates.places]
            domain = domain and coordinates.restrict(domain)
        self._sparsity, self._diff_step = None if structure is None else Sparsity(structure), steps
        if jac == "cs":
            self.jacobians, self._is_fixed = (
                JacobianSource(EPS, True),
                domain.lb == domain.ub if domain else None,
            )
        else:
            self.take_differences(domain, jac == "3-point")

    def take_differences(self, domain: Polyhedron | None, is_central: bool = False) -> Differences:
        """From now on, and within this domain."""
        steps = None if self._diff_step is None else vector(self._diff_step)
        self.differences = Differences(self._pattern(), domain_of(domain), steps, is_central)
        self.jacobians = None if self._coordinates else self.differences
        return self.differences

    def _pattern(self) -> Pattern:
        n = self._coordinates.places.size if self._coordinates else self.context.layout.size
        return Pattern(n, self._sparsity)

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
    def source(self) -> JacobianSource:
        """That of its Jacobians, in the variables that are probed."""
        source = self.differences or self.jacobians
        assert source is not None
        return source

    @property
    def error(self) -> float:
        """The relative error to expect of the Jacobian's columns."""
        return self.source.error()

    @property
    def sparse_type(self) -> Any:
        """The class in which the user gave a sparse Jacobian or its pattern, if any."""
        return self._given.sparse_type if self._given else self._sparse_type

    def value(self, x: Array) -> Array:
        return self.accept(self.caller.run(self.direct, x.copy()))

    def values(self, points: list[Array], is_exploring: bool, dtype: Any = FLOAT) -> list[Array]:
        """At some probes, which the function may overwrite."""
        if self._workers and self.is_parallel:
            errors = {"all": "ignore"} if is_exploring else self.caller.errors
            found = self._workers.map(self.call.copied, points, errors)
            return [self._check(value, dtype) for value in found]
        return [self._check(self.caller.run(self.direct, point), dtype).copy() for point in points]

    def accept(self, value: Any) -> Array:
        """What the function has returned, as a new vector."""
        if is_vector(value) and self._length is None and value.size:
            self.note_first(None, value.size)
        if is_vector(value) and value.size == self.length:
            return value.copy()  # `fun` may reuse its buffer
        return self._check(value)

    def accept_curve(self, values: Any) -> Array:
        self._note_precision(values)
        return self.accept(self.direct.finish(values))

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
            self.note_first(mask, value.size)
        self._note_precision(value)
        if self._rows is not None:
            value = value[self._rows]
        return real_array(value, f"{name}(x)") if dtype is FLOAT else value

    def _note_precision(self, value: Any) -> None:
        dtype: Any = getattr(value, "dtype", FLOAT)
        if self.differences and dtype in (np.float32, np.float16):
            self.differences.assume(max(self.differences.precision, float(np.finfo(dtype).eps)))

    def note_first(self, mask: Array | None, length: int) -> None:
        """Residuals that are masked at the start are left out of the run."""
        self._length, sparsity = length, self._sparsity
        if sparsity and sparsity.structure.shape[0] != length:
            raise ValueError(
                f"`jac_sparsity` must have one row for each of the {length} residuals, "
                f"got shape {sparsity.structure.shape}."
            )
        if not (sparsity or self._given):
            n = self._coordinates.places.size if self._coordinates else self.context.layout.size
            check_dense_size((length, n), "The difference Jacobian", ADVICE)
        if mask is None or self.is_constraint:
            self.length = self.m = length
            return
        if mask.all():
            raise UndefinedStart(f"`{self.names[0]}` is masked in all its {length} values at `x0`.")
        self._rows = np.flatnonzero(~mask)
        self.m = self._rows.size
        self._sparsity = sparsity and Sparsity(sparsity.structure[self._rows])
        if self.differences:
            self.differences.pattern = self._pattern()

    def has_more_values_at(self, x: Array) -> bool:
        """Whether residuals that were masked at the start are no longer, at the end of a run."""
        if self._rows is None:
            return False
        if self._is_unmasked_at(x):
            return True
        if isinstance(self.direct, Residuals) and x.size <= FEW:
            self._check_mask_is_fixed(x)
        return False

    def _is_unmasked_at(self, x: Array) -> bool:
        mask = split_mask(self.caller.run(self.direct, x.copy()))[1]
        return mask is None or not np.delete(mask, self._rows).all()  # type: ignore[arg-type]

    def _check_mask_is_fixed(self, x: Array) -> None:
        """A curve must not leave out the observations that lie outside its domain."""
        domain = self.context.domain
        for y in np.vstack([x + change * np.diag(x) for change in MASK_PROBES]):
            y = domain.clip(y) if domain else y
            is_allowed = not (domain and domain.has_rows) or domain.contains(y, 0.0)
            if is_allowed and or_none(self._is_unmasked_at, y):
                raise UndefinedStart(
                    f"`f` masks some observations at the end of the fit, {show(x)}, but not at "
                    f"{show(y)}. Start where it has all values, or mask those in `ydata`."
                )

    def jacobian(self, x: Array, f: Array) -> Matrix:
        """The Jacobian at x, where the value is f: an array, a CSR array or an operator."""
        coordinates = self._coordinates
        if self.differences:
            matrix = self._ask(self.differences.jacobian, x, f, 0)
            matrix = matrix.array() if isinstance(matrix, Mat) else matrix
        elif self._given:
            matrix = self._given(x, self._length or 0, self._rows)
            self.source.given_error = self._given.error
            return self.context.layout.restrict(matrix)
        else:
            matrix = self._complex_steps(x[coordinates.places] if coordinates else x)
        return matrix @ coordinates.inverse if coordinates else matrix

    def _complex_steps(self, x: Array) -> Matrix:
        steps = (COMPLEX_STEP if self._diff_step is None else self._diff_step) * abs(x)
        steps = np.maximum(np.where(steps, steps, COMPLEX_STEP), COMPLEX_STEP**5)
        groups = self._sparsity.groups if self._sparsity else np.arange(x.size)
        moves = 1j * steps if self._is_fixed is None else 1j * steps * ~self._is_fixed
        points = [x + moves * (groups == group) for group in range(groups.max() + 1)]
        if self._coordinates:
            points = [self._coordinates.basis @ point for point in points]
        changes = np.array([value.imag for value in self.values(points, False, COMPLEX)])
        if not self._sparsity:
            return changes.T / steps
        columns = np.repeat(np.arange(x.size), np.diff(self._sparsity.starts))
        return self._sparsity.matrix(changes[groups[columns], self._sparsity.rows] / steps[columns])

    def refine_differences(self, x: Array, f: Array) -> bool:
        """Make later Jacobians more accurate, if that is possible."""
        return self._ask(self.source.refine, x, f)

    def is_continuous(self, x: Array, f: Array, matrix: Matrix) -> bool:
        """False if the Jacobian `matrix` comes from differences across a jump."""
        reduced = matrix @ self._coordinates.basis if self._coordinates else matrix
        return self._ask(self.source.is_continuous, x, f, reduced)

    def _ask(self, question: Any, x: Array, f: Array, *more: Any) -> Any:
        """Run a generator of the source, in its own variables."""
        if not self._coordinates:
            return self.drive(question(vector(x), vector(f), *more))
        reduced = _InCoordinates(self, self._coordinates.basis)
        return reduced.drive(question(vector(x[self._coordinates.places]), vector(f), *more))


class Coordinates:
    """The independent entries of symmetric matrices. A probe of one moves its mirror image too."""

    def __init__(self, layout: Layout) -> None:
        self.size, self.basis = layout.size, layout.coordinates()
        columns = self.basis.tocsc()
        self.places = columns.indices[columns.indptr[:-1]]
        self.inverse = sparse.csr_array((self.basis / abs(self.basis).sum(axis=0)).T)

    def restrict(self, domain: Polyhedron) -> Polyhedron:
        kept = np.r_[self.places, np.arange(self.size, domain.low.size)]
        return Polyhedron(domain.low[kept], domain.high[kept], domain.sparse_rows @ self.basis)


class _InCoordinates(Function):
    def __init__(self, whole: UserFunction, basis: Matrix) -> None:
        super().__init__(whole.caller)
        self.whole, self.basis, self.is_parallel, self.m = whole, basis, whole.is_parallel, whole.m

    def value(self, x: Array) -> Array:
        return self.whole.value(self.basis @ x)

    def values(self, points: list[Array], is_exploring: bool) -> list[Array]:
        return self.whole.values([self.basis @ point for point in points], is_exploring)


def _relative_steps(diff_step: Any, layout: Layout) -> Array:
    is_wrapped = not isinstance(diff_step, float) and np.shape(diff_step) == (1,)
    steps = per_variable(diff_step[0] if is_wrapped else diff_step, "diff_step", layout)
    if not all_finite(steps):
        raise ValueError(f"`diff_step` must be finite, got {show(diff_step)}.")
    return abs(steps)
