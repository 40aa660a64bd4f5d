"""The data of a polyhedron: lb <= x <= ub and lower <= rows @ x <= upper."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from .._common import Array, Matrix, Scale, positive, row_norms, scaled, to_dense

# A row counts as satisfied within this share of the size of its terms. The solvers aim at
# ROUNDING, and a point that misses FEASIBILITY is never used.
ROUNDING = 4e-15
FEASIBILITY = 1e-10
BALANCING_PASSES = 20


@dataclass
class Polyhedron:
    """`low` and `high` hold the n bounds, then the limits of the rows. They may be infinite."""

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
        """A point, followed by any further variables that the set is written with."""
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
