"""The back end for any Jacobian and any set. It hands the work to `_linalg` and `_subproblem`.

This file is not compiled, for its time is spent in those.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.linalg import lapack

from .._common import (
    FEW,
    Array,
    Scale,
    all_nonzero,
    inner,
    norm,
    positive,
    stack_rows,
    weigh_columns,
    weigh_rows,
)
from .._linalg import LinearAlgebra
from .._linalg import jacobian as jacobians
from .._linalg import model as models
from .._linalg.dense import THREADED, DenseJacobian
from .._linalg.jacobian import find_parts
from .._subproblem import steps as solvers
from .._subproblem.oracles import PolyhedronOracle
from .._subproblem.polyhedron import Polyhedron
from .._subproblem.program import Face
from .._subproblem.refiners import Accuracy
from .._subproblem.region import Region
from .._subproblem.solver import is_small
from . import (
    Backend,
    Box,
    FreeStep,
    Jacobian,
    Mat,
    Model,
    Prediction,
    Rows,
    SmallBackend,
    Spectrum,
    Step,
    Steps,
    Vec,
    as_parts,
    free_step,
    matrix,
    project_from_outside,
    step_of,
    vector,
)

MOST_ROWS = 200  # for the small back end, each of whose changes of face passes over all


def box_of(polyhedron: Polyhedron | None) -> Box | None:
    return Box(vector(polyhedron.lb), vector(polyhedron.ub)) if polyhedron else None


def _as_vector(scale: Scale) -> Vec:
    return vector(np.atleast_1d(scale))


def choose_backend(region: Region, algebra: LinearAlgebra, given: Any) -> Backend:
    """The one that suits the set, and this first Jacobian."""
    if isinstance(given, Mat | np.ndarray) and algebra.tr_solver != "lsmr" and suits_small(region):
        outer = box_of(region.polyhedron)
        bounds = outer if region.bounds is region.polyhedron else box_of(region.bounds)
        return SmallBackend(bounds, outer, rows_of(region.polyhedron))
    return GeneralBackend(region, algebra)


def enter(region: Region, x0: Array, theta: float) -> Array:
    """The first point: x0 if it is feasible, and otherwise its projection.

    Rows move a model's few parameters in proportion to their sizes. By the plain distance, the
    smallest would bear the whole move.
    """
    polyhedron = region.polyhedron
    if x0.size > FEW or region.pieces or not (polyhedron and polyhedron.has_rows):
        return region.enter(x0, theta)
    start = polyhedron.clip(x0)
    sizes = abs(start)
    if not all_nonzero(sizes):  # a variable at zero is sized by the others, in the rows' units
        typical = norm(sizes * polyhedron.balance) / np.sqrt(sizes.size) or 1.0
        sizes = np.where(sizes, sizes, typical / polyhedron.balance)
    if suits_small(region):
        case: Any = box_of(polyhedron), rows_of(polyhedron), vector(start), vector(1 / sizes)
        if (found := project_from_outside(*case)) is not None:
            return found.array()
    if isinstance(region.oracle, PolyhedronOracle):
        with suppress(ValueError):  # whether the set is empty is for the plain distance to say
            return region.oracle.nearest(x0, 1 / sizes)
        region.oracle.workspace.last = None
    return region.enter(x0, theta)


def suits_small(region: Region) -> bool:
    layout, polyhedron = region.layout, region.polyhedron
    has_few_rows = polyhedron is None or polyhedron.rows.shape[0] <= MOST_ROWS
    return layout.size <= FEW and layout.is_plain and has_few_rows and not region.pieces


def rows_of(polyhedron: Polyhedron | None) -> Rows | None:
    if not (polyhedron and polyhedron.has_rows):
        return None
    lower, upper = (vector(side[polyhedron.n :]) for side in (polyhedron.low, polyhedron.high))
    return Rows(matrix(polyhedron.dense_rows), lower, upper, polyhedron)


class GeneralJacobian(Jacobian):
    def __init__(self, inner: jacobians.Jacobian, algebra: LinearAlgebra, error: float) -> None:
        self.inner, self.algebra, self.error = inner, algebra, error
        self.m, self.norms = inner.matrix.shape[0], vector(inner.norms)
        self.is_dense, self.is_direct = isinstance(inner, DenseJacobian), inner.direct
        self._parts: list | None = None

    def dot(self, d: Vec) -> Vec:
        return vector(self.inner.dot(d.array()))

    def tdot(self, r: Vec) -> Vec:
        return vector(self.inner.tdot(r.array()))

    def normal_dot(self, d: Vec) -> Vec:
        return vector(self.inner.normal_dot(d.array()))

    def scaled_norm(self, x: Vec) -> float:
        return np.float64(self.inner.scaled_norm(x.array()))

    def largest_norm(self) -> float:
        return self.inner.largest_norm()

    def is_full(self) -> bool:
        return self.inner.is_full

    def row_scales(self, sizes: Vec) -> Vec:
        return vector(self.inner.row_scales(sizes.array()))

    def gram(self) -> Mat:
        dense = self.inner.dense()
        return matrix(dense.T.dot(dense).T)

    def free_step(self, residual: Vec) -> FreeStep | None:
        gram = self.inner.gram
        if gram is None or len(gram) > THREADED:
            return None
        gradient = self.inner.tdot(residual.array())
        triangle, back, failed = lapack.dposv(gram, gradient)
        # The trace of the inverse is at least its largest eigenvalue.
        trace = 0.0 if failed else gram.diagonal().dot(lapack.dpotri(triangle)[0].diagonal())
        gain = 0.5 * inner(gradient, back)
        return free_step(vector(back), gain, trace**-0.5) if trace > 0 else None

    def locality(self) -> Vec | None:
        found = self.inner.column_counts()
        if found is None or np.array_equal(*found):
            return None
        return vector(np.sqrt(positive(found[1]) / positive(found[0])))

    def parts(self) -> list:
        if self._parts is None:
            self._parts = as_parts(find_parts(self.inner))
        return self._parts

    def holds_on(self, earlier: Any, columns: Vec) -> Vec | None:
        mask = columns.array().copy()
        chosen = np.flatnonzero(mask)
        mask[chosen] = self.inner.holds_on(earlier.inner, chosen)
        return vector(mask)

    def unrestricted(self) -> Jacobian:
        inner = self.inner.unrestricted
        return self if inner is self.inner else GeneralJacobian(inner, self.algebra, self.error)

    def with_columns(self, kept: Vec) -> Jacobian:
        return self._changed(weigh_columns(self.inner.matrix, kept.array()))

    def with_row(self, row: Vec) -> Jacobian:
        return self._changed(stack_rows([self.inner.matrix, row.array()[None]]))

    def _changed(self, entries: Any) -> Jacobian:
        inner = self.algebra.wrap(entries, self.error).unrestricted
        return GeneralJacobian(inner, self.algebra, self.error)


class GeneralModel(Model):
    def __init__(self, inner: models.Model, jacobian: Jacobian) -> None:
        self.inner, self.jacobian, self.residual_scale = (
            inner,
            jacobian,
            np.float64(inner.residual_scale),
        )
        self.x, self.residual = vector(inner.x), vector(inner.residual)
        self.scale, self.gradient = _as_vector(inner.scale), vector(inner.gradient)

    def with_residual(self, residual: Vec) -> Model:
        return GeneralModel(self.inner.with_residual(residual.array()), self.jacobian)

    def minimizer(self, mu: float) -> Vec:
        return vector(self.inner.minimizer(mu))

    def damping_for(self, radius: float, may_factor: bool) -> float:
        mu = self.inner.damping_for(radius, may_factor)
        return -1.0 if mu is None else mu

    def rank(self, tolerance: float) -> int:
        return self.inner.rank(tolerance)


class GeneralSteps(Steps):
    def __init__(self, inner: solvers.Steps) -> None:
        self.inner, self.is_cheap, self.has_rows = inner, inner.cheap, inner.has_rows

    def solve(self, model: Any, mu: float, theta: float, enough: float, slack: float) -> Step:
        step = self.inner.solve(model.inner, mu, Accuracy(theta, enough, slack))
        x, d, image = vector(step.x), vector(step.d), vector(step.image)
        return step_of(model, x, d, image, step.mu, step.converged)


class GeneralSpectrum(Spectrum):
    def __init__(self, inner: models.SpectralModel, chosen: Array | None, whole: Model) -> None:
        self.inner, self.chosen = inner, slice(None) if chosen is None else chosen
        self.least, self.scale = inner.least_singular_value, whole.scale
        self.columns = vector(mask := np.zeros(whole.x.array().size))
        mask[self.chosen] = 1.0

    def strong(self, tolerance: float) -> Mat:
        found = self.inner.strong(tolerance)
        rows = np.zeros((len(found), self.columns.array().size))
        rows[:, self.chosen] = found
        return matrix(rows.T)


class GeneralBackend(Backend):
    def __init__(self, region: Region, algebra: LinearAlgebra) -> None:
        self.region, self.algebra = region, algebra
        self.bounds, self.outer = box_of(region.bounds), box_of(region.polyhedron)
        self.has_rows = bool(region.polyhedron and region.polyhedron.has_rows)
        self.has_sets, self.is_costly = bool(region.pieces), region.is_costly
        self.is_matrix = region.layout.is_matrix

    def _scale(self, scale: Vec) -> Scale:
        array = scale.array()
        return float(array[0]) if array.size < self.region.layout.size else array

    def jacobian(self, given: Any, weights: Vec | None, error: float) -> Jacobian | None:
        entries = given.array() if isinstance(given, Mat) else given
        entries = entries if weights is None else weigh_rows(entries, weights.array())
        inner = self.algebra.wrap(entries, error)
        return GeneralJacobian(inner, self.algebra, error) if inner.is_finite else None

    def square(self, root: Mat) -> Jacobian:
        return GeneralJacobian(DenseJacobian(root.array()), self.algebra, 0.0)

    def model(self, x: Vec, residual: Vec, jacobian: Any, scale: Vec) -> Model:
        at = x.array(), residual.array()
        inner = models.build_model(*at, jacobian.inner, self._scale(scale), jacobian.error)
        return GeneralModel(inner, jacobian)

    def scale_of(self, jacobian: Any) -> Vec:
        return _as_vector(self.region.scale_of(jacobian.inner))

    def fill_scale(self, scale: Vec) -> Vec:
        return vector(self.region.fill_scale(scale.array()))

    def even_out(self, scale: Vec) -> Vec:
        layout = self.region.layout
        return vector(layout.even_out(scale.array().copy())) if layout.blocks else scale

    def metric(self, scale: Vec) -> Vec:
        return _as_vector(self.region.metric(self._scale(scale)))

    def sizes(self, x: Vec) -> Vec:
        return vector(self.region.sizes(x.array()))

    def nearest(self, y: Vec, metric: Vec, inside: Vec) -> Vec:
        return vector(self.region.nearest(y.array(), self._scale(metric)))

    def between(self, x: Vec, end: Vec, fraction: float) -> Vec:
        return vector(self.region.between(x.array(), end.array(), fraction))

    def steps(self, jacobian: Any, staying: Vec | None) -> Steps:
        inner = solvers.choose_steps(self.region, jacobian.inner)
        if staying is not None:
            inner.expect_to_stay(staying.array())
        return GeneralSteps(inner)

    def predict_on_face(self, model: Any, free: Vec | None) -> Prediction:
        own, error = model.inner, model.jacobian.error
        places = None if free is None else np.flatnonzero(free.array())
        columns, has_zero_column, spectrum = _examine(own, places, error)
        d, gram = np.zeros(own.x.size), own.jacobian.gram
        if spectrum is None and gram is not None:  # a column orthogonal to all others is an axis
            chosen = np.arange(d.size) if columns is None else columns
            is_alone = np.count_nonzero(gram, axis=0)[chosen] == 1
            if spectrum := models.decompose(own, chosen[~is_alone], error):
                columns, alone = chosen[~is_alone], chosen[is_alone]
                d[alone] = -own.gradient[alone] / gram[alone, alone]
        if columns is None:
            d = (spectrum or own).minimizer(0.0)
        elif spectrum:
            d[columns] = spectrum.minimizer(0.0)
        else:
            d = own.face_minimizer(0.0, columns, d)
        # The image is taken before x + d is rounded, which would drown the gain of light rows.
        end, image = vector(own.x + d), vector(own.jacobian.dot(d))
        step = step_of(model, end, vector(d), image, 0.0, own.jacobian.accurate)
        return Prediction(
            step,
            free,
            has_zero_column,
            GeneralSpectrum(spectrum, columns, model) if spectrum else None,
        )

    def prediction_of(self, model: Any, step: Step) -> Prediction:
        region, own, x = self.region, model.inner, step.x.array()
        pressed = region.workspace.pressed(own, x)
        held = region.workspace.polyhedron.own_part(pressed, region.outer.low.size)
        columns, has_zero_column, spectrum = _examine_face(
            own, region.outer, held, model.jacobian.error
        )
        if has_zero_column and spectrum is None and held[x.size :].any():
            has_zero_column = _frees_zero_column(region, own, pressed)
        free = vector(~held[: x.size]) if held[: x.size].any() else None
        return Prediction(
            step,
            free,
            has_zero_column,
            GeneralSpectrum(spectrum, columns, model) if spectrum else None,
        )

    def proves(self, model: Any, step: Step, most: float) -> bool:
        region, own, x, allowed = self.region, model.inner, step.x.array(), most - step.predicted
        if region.uses_conic_form and (last := region.workspace.last):
            return region.workspace.proves(last, own, 0.0, x, allowed)
        return region.oracle.most_descent(x, own.slope(x - own.x, 0.0)) <= allowed


Examined = tuple[Array | None, bool, models.SpectralModel | None]


def _examine(model: models.Model, free: Array | None, error: float) -> Examined:
    """The free variables with nonzero columns, whether there are others, and their spectrum."""
    columns, has_zero_column, jacobian = free, False, model.jacobian
    if not jacobian.is_full:
        columns = np.flatnonzero(jacobian.norms) if free is None else free[jacobian.norms[free] > 0]
        has_zero_column = columns.size < (model.x if free is None else free).size
    return columns, has_zero_column, models.decompose(model, columns, error)


def _examine_face(model: models.Model, rows: Polyhedron, held: Array, error: float) -> Examined:
    """`_examine` a small J above the `held` rows: a direction that they forbid may be weak."""
    (m, n), entries = model.jacobian.matrix.shape, model.jacobian.matrix
    active, free = np.flatnonzero(held[n:]), np.flatnonzero(~held[:n])
    if not (active.size and isinstance(model.jacobian, DenseJacobian) and is_small(0, rows)):
        return _examine(model, free if free.size < n else None, error)
    normals = rows.dense_rows[active] / rows.lengths(model.scale)[n + active, None]
    columns = np.flatnonzero(((model.jacobian.norms > 0) | normals.any(axis=0)) & ~held[:n])
    stacked = np.empty((m + active.size, columns.size))  # the only large copy
    entries.take(columns, axis=1, out=stacked[:m], mode="clip")  # "raise" would buffer
    stacked[m:] = normals[:, columns]
    residual, scale = np.pad(model.residual, (0, active.size)), (np.ones(n) * model.scale)[columns]
    above = models.Model(model.x[columns], residual, DenseJacobian(stacked), scale)
    return columns, columns.size < free.size, models.decompose(above, None, error)


def _frees_zero_column(region: Region, model: models.Model, held: Array) -> bool:
    """Whether variables with zero columns can move along the face, by one inverse iteration."""
    n, program = model.x.size, region.workspace.program(model)
    gradient = np.zeros(program.polyhedron.n)
    gradient[:n] = np.random.default_rng(0).standard_normal(n) * (model.jacobian.norms == 0)
    face, limits = Face(program, 0.0, held), np.zeros(held.size - gradient.size)
    d = face.solve(gradient * program.model.scale, limits, rough=False)[0][:n]
    length, change = model.length(d), norm(model.jacobian.dot(d))
    return length > norm(gradient) and not change**2 > jacobians.RANK_FLOOR * length**2
