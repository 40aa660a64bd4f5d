"""A set as data: bounds, linear rows, and for some built-in sets cones."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from .._common import Array, Matrix, Scale, positive, row_norms, scaled, to_dense
from .._linalg.cones import Cone
from .._linalg.layout import Layout
from .._linalg.saddle import DENSE_ORDER
from ..sets._base import Piece

# A row counts as satisfied within this fraction of the size of its terms. The solvers aim at
# ROUNDING, and a point that misses FEASIBILITY is never used.
ROUNDING = 4e-15
FEASIBILITY = 1e-10
BALANCING_PASSES = 20


@dataclass
class Polyhedron:
    """low <= (x, rows @ x) <= high. The limits may be infinite."""

    low: Array
    high: Array
    rows: Matrix
    cones: tuple[Any, ...] = ()  # only its subclass `Conic` has any

    @classmethod
    def box(cls, lb: Array, ub: Array) -> "Polyhedron":
        return cls(lb, ub, np.empty((0, lb.size)))

    @property
    def n(self) -> int:
        return self.rows.shape[1]

    @property
    def has_rows(self) -> bool:
        return self.rows.shape[0] > 0

    @cached_property
    def lb(self) -> Array:
        return self.low[: self.n]

    @cached_property
    def ub(self) -> Array:
        return self.high[: self.n]

    @cached_property
    def equal(self) -> Array:
        return self.low == self.high

    @cached_property
    def in_cones(self) -> Array:
        """Which constraints belong to a cone."""
        chosen = np.zeros(self.low.size, dtype=bool)
        for rows in self.cones:
            chosen[rows.at] = True
        return chosen

    @cached_property
    def count(self) -> int:
        """The number of constraints with a finite limit."""
        return int(np.count_nonzero(np.isfinite(self.low) | np.isfinite(self.high)))

    @cached_property
    def sparse_rows(self) -> Matrix:
        return sparse.csr_array(self.rows)

    @cached_property
    def dense_rows(self) -> Array:
        return to_dense(self.rows)

    @cached_property
    def columns(self) -> Matrix:
        return self.rows.T  # a view, but making a sparse one costs as much as a small product

    @cached_property
    def magnitudes(self) -> Matrix:
        return abs(self.rows)

    def with_rows(self, rows: Matrix, lower: Array, upper: Array) -> Self:
        """This polyhedron, cut by more rows."""
        if rows.shape[1] < self.n:  # they leave out the further variables
            zeros = sparse.csr_array((rows.shape[0], self.n - rows.shape[1]))
            rows = sparse.hstack([sparse.csr_array(rows), zeros], format="csr")
        if not self.has_rows:
            stacked = rows
        elif sparse.issparse(rows) or sparse.issparse(self.rows):
            stacked = sparse.vstack([self.sparse_rows, sparse.csr_array(rows)], format="csr")
        else:
            stacked = np.vstack([self.rows, rows])
        low, high = np.concatenate([self.low, lower]), np.concatenate([self.high, upper])
        return replace(self, low=low, high=high, rows=stacked)

    def equals(self, other: "Polyhedron") -> bool:
        limits = np.array_equal(self.low, other.low) and np.array_equal(self.high, other.high)
        return limits and not (self.has_rows and abs(self.rows - other.rows).max())

    def lift(self, x: Array) -> Array:
        """A point, followed by any further variables of the conic form."""
        return x

    def own_point(self, x: Array) -> Array:
        """The point without them."""
        return x

    def own_part(self, per_constraint: Array, count: int) -> Array:
        """The entries of the first `count` constraints, less the bounds of those variables."""
        return per_constraint[:count]

    def values(self, x: Array) -> Array:
        """What `low` and `high` limit: x, then rows @ x."""
        return np.concatenate([x, self.rows @ x]) if self.has_rows else x

    def sizes(self, size: Array) -> Array:
        """The size of the terms of each constraint, given the size of each variable."""
        return np.concatenate([size, self.magnitudes @ size]) if self.has_rows else size

    def lengths(self, scale: Scale) -> Array:
        """The norm of each constraint's normal in the variables scale * x."""
        inverse = np.ones(self.n) / scale
        return np.concatenate([inverse, positive(row_norms(scaled(self.rows, columns=inverse)))])

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lb), self.ub)

    def snap(self, x: Array, sides: Array) -> Array:
        """x within its bounds, and exactly on those that `sides` marks."""
        sides = sides[: self.n]
        return np.where(sides < 0, self.lb, np.where(sides > 0, self.ub, self.clip(x)))

    def violations(self, x: Array) -> Array:
        """How far each constraint is from being met; negative where there is room."""
        values = self.values(x)
        return np.maximum(self.low - values, values - self.high)

    def signed(self, forces: Array) -> Array:
        """The nearest multipliers that all press against a limit."""
        return forces * np.isfinite(np.where(forces > 0, self.high, self.low))

    def limits(self, forces: Array) -> Array:
        """The limit that each multiplier presses against, or else zero."""
        return np.where(forces > 0, self.high, np.where(forces < 0, self.low, 0.0))

    def work(self, forces: Array, x: Array) -> Array:
        """What each multiplier would gain on the way from x to its limit, beyond rounding."""
        rounding = ROUNDING * self.sizes(abs(x))
        return forces * (self.limits(forces) - self.values(x)) - abs(forces) * rounding

    def contains(self, x: Array, tolerance: float = ROUNDING, size: Array | None = None) -> bool:
        """Whether x meets the bounds exactly, and the rows within `tolerance` of their terms."""
        if not ((x >= self.lb) & (x <= self.ub)).all():
            return False
        if not self.has_rows:
            return True
        allowed = tolerance * self.sizes(abs(x) if size is None else abs(x) + size)
        return bool((self.violations(x) <= allowed).all())

    def sides_at(self, x: Array, tolerance: float, size: Scale = 0.0) -> Array:
        """Which constraints are active at x. An equality counts as at its lower limit."""
        values = self.values(x)
        allowed = tolerance * self.sizes(abs(x) + size)
        lower = (values - self.low <= allowed) | self.equal
        return np.where(lower, -1, self.high - values <= allowed).astype(np.int8)

    @cached_property
    def balance(self) -> Array:
        """A scale of the variables under which the entries of the rows are of like size."""
        logs = self.magnitudes
        if sparse.issparse(logs):
            present, logs = logs.sign(), logs.copy()
            logs.data = np.log(positive(logs.data))
        else:
            present, logs = np.sign(logs), np.log(np.where(logs > 0, logs, 1.0))
        ones, columns, transposed = np.ones(self.n), np.zeros(self.n), present.T
        per_row, per_column = positive(present @ ones), positive(present.sum(axis=0))
        row_sums, column_sums = logs @ ones, logs.sum(axis=0)
        for _ in range(BALANCING_PASSES):
            rows = (row_sums - present @ columns) / per_row
            columns = (column_sums - transposed @ rows) / per_column
        return np.exp(columns)


# --- The conic form of a convex set: a polyhedron, some of whose rows are held in cones.


class ConeRows(NamedTuple):
    """The constraints `at`, less the `apex`, lie in the cone block by block."""

    cone: Cone
    at: slice
    apex: Array

    def shifted(self, places: int) -> "ConeRows":
        return self._replace(at=slice(self.at.start + places, self.at.stop + places))

    def blocks(self, per_constraint: Array) -> Array:
        """A view of these constraints' entries, with a row for each block."""
        return per_constraint[self.at].reshape(self.apex.shape)


class Distances(NamedTuple):
    """Further variables, which stand for |x[places] - centers|."""

    places: Array
    centers: Array


@dataclass
class Conic(Polyhedron):
    """The rows of the cones have no limits of their own. `distances` follow the other variables."""

    cones: tuple[ConeRows, ...] = ()
    layout: Layout = field(kw_only=True)
    distances: Distances = field(kw_only=True)

    def lift(self, x: Array) -> Array:
        places, centers = self.distances
        return np.concatenate([x, abs(x[places] - centers)]) if places.size else x

    def own_point(self, x: Array) -> Array:
        (places, centers), n = self.distances, self.layout.size
        x = x[:n].copy()
        if places.size:  # as at a bound, a distance of zero is exact
            gaps = abs(x[places] - centers)
            is_zero = gaps <= ROUNDING * (abs(centers) + gaps.sum())
            x[places[is_zero]] = centers[is_zero]
        return np.minimum(np.maximum(self.layout.symmetrize(x), self.lb[:n]), self.ub[:n])

    def at_apexes(self, x: Array, chosen: Array) -> Array:
        """x with some whole blocks of rows exactly at their apexes."""
        n = self.n
        exact = self.columns @ (chosen * self.limits(np.zeros(chosen.size)))[n:]
        return self.clip(np.where(self.magnitudes.T @ chosen[n:] > 0, exact, x))

    def own_part(self, per_constraint: Array, count: int) -> Array:
        n = self.layout.size
        return np.concatenate([per_constraint[:n], per_constraint[self.n : self.n + count - n]])

    def sizes(self, size: Array) -> Array:
        sizes = super().sizes(size)
        for rows in self.cones:
            blocks = rows.blocks(sizes)
            blocks[:] = (blocks + abs(rows.apex)).max(axis=1, keepdims=True)
        return sizes

    def violations(self, x: Array) -> Array:
        violations, values = super().violations(x), self.values(x)
        for rows in self.cones:
            least = rows.cone.eigenvalues(rows.blocks(values) - rows.apex)[:, :1]
            rows.blocks(violations)[:] = -least
        return violations

    def signed(self, forces: Array) -> Array:
        signed = super().signed(forces)
        for rows in self.cones:
            rows.blocks(signed)[:] = -rows.cone.project(-rows.blocks(forces))
        return signed

    def limits(self, forces: Array) -> Array:
        limits = super().limits(forces)
        for rows in self.cones:
            rows.blocks(limits)[:] = rows.apex
        return limits

    def work(self, forces: Array, x: Array) -> Array:
        work = super().work(forces, x)
        for rows in self.cones:  # only the sum over a block has a sign
            blocks = rows.blocks(work)
            blocks[:] = blocks.mean(axis=1, keepdims=True)
        return work


# --- The conic form of a polyhedron together with built-in sets.


def conic_form_of(polyhedron: Polyhedron, pieces: Sequence[Piece], layout: Layout) -> Conic | None:
    """Their intersection, or None if some set is known only by its projections, or is large."""
    places = [piece.by_block(np.arange(layout.size)) for piece in pieces]
    forms = [piece.oracle.form(at.shape[1]) for piece, at in zip(pieces, places)]
    if not all(forms):
        return None
    own = polyhedron.n
    n = own + sum(at.size for at, form in zip(places, forms) if form and form.center is not None)
    free = np.full(n - own, np.inf)
    low = [polyhedron.lb, -free, polyhedron.low[own:]]
    high = [polyhedron.ub, free, polyhedron.high[own:]]
    entries, cones, measured, centers = [_entries(polyhedron.rows)], [], [], []
    first, spare = polyhedron.rows.shape[0], own
    for at, form in zip(places, filter(None, forms)):
        if form.center is not None:
            measured += at.ravel().tolist()
            centers += form.center.ravel().tolist()
            added = spare + np.arange(at.size).reshape(at.shape)
            at, spare = np.hstack([at, added]), spare + added.size
        for matrix, lower, upper, cone in form.rows:
            (i, j, values), shape = _entries(matrix), (len(at), matrix.shape[0])
            rows = first + shape[1] * np.arange(len(at))[:, None] + i
            entries.append((rows.ravel(), at[:, j].ravel(), np.tile(values, len(at))))
            lower, end = lower + np.zeros(shape), first + shape[0] * shape[1]
            if cone:
                cones.append(ConeRows(cone, slice(n + first, n + end), lower))
            low.append(np.full(lower.size, -np.inf) if cone else lower.ravel())
            high.append((upper + np.zeros(shape)).ravel())
            first = end
    i, j, values = map(np.concatenate, zip(*entries))
    matrix = _assemble(*_symmetrized(i, j, values, layout), (first, n))
    limits = np.concatenate(low), np.concatenate(high)
    distances = Distances(np.array(measured, dtype=int), np.array(centers))
    return Conic(*limits, matrix, tuple(cones), layout=layout, distances=distances)


def _entries(matrix: Matrix) -> tuple[Array, Array, Array]:
    if sparse.issparse(matrix):
        matrix = matrix.tocoo()
        return matrix.row, matrix.col, matrix.data
    i, j = matrix.nonzero()
    return i, j, matrix[i, j]


def _symmetrized(i: Array, j: Array, values: Array, layout: Layout) -> tuple[Array, Array, Array]:
    """Rows that see only the symmetric part of a matrix, as F does."""
    if not layout.has_symmetry:
        return i, j, values
    partner, sign, is_own = j.copy(), np.ones(j.size), j < layout.size
    partner[is_own], sign[is_own] = layout.mirror(j[is_own])
    return np.tile(i, 2), np.concatenate([j, partner]), np.concatenate([values, sign * values]) / 2


def _assemble(i: Array, j: Array, values: Array, shape: tuple[int, int]) -> Matrix:
    if sum(shape) > DENSE_ORDER:
        return sparse.csr_array((values, (i, j)), shape)
    matrix = np.zeros(shape)
    np.add.at(matrix, (i, j), values)
    return matrix
