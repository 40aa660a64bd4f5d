"""`bounds` and `constraints`, translated into a region and its oracles."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from .._calls import UserCall
from .._common import Array, Matrix, show
from .._linalg.layout import Layout
from ..sets._base import BuiltinSet, Oracle
from ..sets._block import Block
from ..sets._matrix import MatrixSet, Spectrahedron
from ..sets._vector import Simplex
from .bounds import check_bounds
from .oracles import (
    EMPTY,
    Intersection,
    Placed,
    PolyhedronOracle,
    Product,
    are_disjoint,
    covered,
    in_layers,
    stack_equal,
)
from .polyhedron import Polyhedron
from .region import Region
from .solver import may_be_dense
from .user_sets import HullOracle, InexactOracle, ProjectorOracle, UserMethod

USER_METHODS = ("project_inexact", "project", "linear_minimizer")  # in order of preference
Rows = tuple[Matrix, Array, Array]


def as_items(constraints: Any) -> list[Any]:
    """`constraints` as a list."""
    if constraints is None or type(constraints) in (tuple, list) and not constraints:
        return []
    if isinstance(constraints, BuiltinSet):
        return [constraints]
    if isinstance(constraints, np.ndarray) and constraints.dtype == object:
        return list(constraints.ravel())
    single = isinstance(constraints, dict | str | np.ndarray) or _is_user_set(constraints)
    return list(constraints) if isinstance(constraints, Iterable) and not single else [constraints]


def _is_user_set(item: Any) -> bool:
    if isinstance(item, Block | BuiltinSet):
        return False
    return callable(item) or any(hasattr(item, method) for method in USER_METHODS)


def _takes_matrices(item: Any) -> bool:
    if isinstance(item, Block):
        return any(map(_takes_matrices, as_items(item.item)))
    return isinstance(item, MatrixSet) or _is_user_set(item)


def find_layout(x0: Array, items: list[Any]) -> Layout:
    """The layout of x0. It may be a matrix, or complex, only when C is a set of matrices."""
    layout = Layout(x0.shape, x0.dtype.kind == "c")
    if layout.is_plain and not items:
        return layout
    matrix_sets = [item for item in items if isinstance(item, MatrixSet)]
    own_set = any(map(_is_user_set, items))
    for item in matrix_sets:
        item._check_fit(layout)
        layout.order = item._shape[0] if item._symmetric else layout.order
    if x0.ndim > 2 or (x0.ndim == 2 and not any(map(_takes_matrices, items))):
        raise ValueError(
            f"`x0` must have at most 1 dimension, or 2 with a set of matrices, "
            f"got shape {x0.shape}."
        )
    if layout.is_complex and own_set and x0.shape == (len(x0),) * 2:
        layout.order = len(x0)
    if layout.is_complex and not layout.order:
        raise ValueError(
            f"`x0` must be real, unless it is a Hermitian matrix in a set of them, got {show(x0)}."
        )
    return layout


def translate(
    limits: tuple[Array, Array] | None, items: list[Any], layout: Layout, errors: dict[str, Any]
) -> Region:
    """The region that the bounds and items describe."""
    if limits is None and not items:
        return Region.everything(layout)
    if limits and not items:
        box = Polyhedron.box(*limits)
        return Region(layout, PolyhedronOracle(box), box, bounds=box, domain=box)
    parts = _Parts(layout, errors, limits)
    for position, item in enumerate(items):
        name = f"constraints[{position}]" if len(items) > 1 else "constraints"
        parts.region.row_ranges.append(None)
        parts.add(item, name, None, position)
    return parts.finish()


class _Parts:
    """The items, sorted by kind as they are read."""

    def __init__(
        self, layout: Layout, errors: dict[str, Any], limits: tuple[Array, Array] | None
    ) -> None:
        self.layout, self.errors, self.limits = layout, errors, limits
        self.region = Region.everything(layout)
        self.rows: list[tuple[Rows, Array]] = []  # with each row's `keep_feasible`
        self.row_count = 0
        self.sets: list[Placed] = []
        self.simplices: list[Placed] = []
        self._layouts: dict[tuple[int, ...], Layout] = {}
        self._places: Array | None = None

    @property
    def places(self) -> Array:
        """The flat position of each entry of x0."""
        if self._places is None:
            self._places = np.arange(self.layout.entries).reshape(self.layout.shape)
        return self._places

    def add(self, item: Any, name: str, indices: Array | None, position: int | None) -> None:
        """Read an item that applies to the entries `indices`, or to all."""
        if isinstance(item, Block):
            inner = self._select(item.indices, indices, name)
            items = as_items(item.item)
            for each in items:
                self.add(each, f"{name}.item", inner, position if len(items) == 1 else None)
        elif isinstance(item, Bounds):
            self._add_bounds(item, name, indices)
        elif isinstance(item, LinearConstraint):
            self._add_rows(item, name, indices, position)
        elif isinstance(item, NonlinearConstraint | dict):
            self.region.nonlinear.append((position, item, name, indices))
        elif type(item) is Simplex and not self.layout.is_complex:
            where = (self.places if indices is None else indices).ravel()
            self.simplices.append(Placed(where, item, self._part_layout(indices)))
        else:
            self._add_set(item, name, indices)

    def _select(self, chosen: Any, within: Array | None, name: str) -> Array:
        """The flat positions that a `Block`'s indices name, within those of an enclosing one."""
        source = self.places if within is None else within
        plain = type(chosen) is range and source.ndim == 1 and chosen.step > 0
        if plain and 0 <= chosen.start < chosen.stop <= source.size:  # as thousands of blocks come
            return source[chosen.start : chosen.stop : chosen.step]
        try:
            if isinstance(chosen, range) and chosen:
                source[[chosen[0], chosen[-1]]]  # refuse a huge range before it is listed
            listed = isinstance(chosen, range) or (isinstance(chosen, tuple) and source.ndim == 1)
            indices = np.atleast_1d(source[list(chosen) if listed else chosen])
        except (IndexError, OverflowError, ValueError) as error:
            raise ValueError(
                f"`{name}.indices` must index an array of shape {source.shape}, "
                f"got {show(chosen)} ({error})."
            ) from None
        if not indices.size or len(set(indices.ravel().tolist())) < indices.size:
            raise ValueError(
                f"`{name}.indices` must name some variables, each once, got {show(chosen)}."
            )
        return indices

    def _part_layout(self, indices: Array | None) -> Layout:
        if indices is None:
            return self.layout
        if indices.shape not in self._layouts:
            self._layouts[indices.shape] = Layout(indices.shape, self.layout.is_complex)
        return self._layouts[indices.shape]

    def _flat(self, indices: Array | None) -> Array | slice:
        """The places in the flat real vector of some entries of x0."""
        if indices is None:
            return slice(None)
        flat = indices.ravel()
        return (2 * flat[:, None] + [0, 1]).ravel() if self.layout.is_complex else flat

    def _add_bounds(self, item: Bounds, name: str, indices: Array | None) -> None:
        limits = check_bounds(item, self._part_layout(indices), name)
        if limits is not None:
            lb, ub = self.limits = self.limits or self._no_limits()
            where = self._flat(indices)
            lb[where] = np.maximum(lb[where], limits[0])
            ub[where] = np.minimum(ub[where], limits[1])

    def _no_limits(self) -> tuple[Array, Array]:
        return np.full(self.layout.size, -np.inf), np.full(self.layout.size, np.inf)

    def _add_rows(
        self, item: LinearConstraint, name: str, indices: Array | None, position: int | None
    ) -> None:
        """Check a `LinearConstraint`, and spread its columns over all variables."""
        rows = sparse.csr_array(item.A, copy=True) if sparse.issparse(item.A) else np.array(item.A)
        n = self._part_layout(indices).entries
        if rows.ndim != 2 or rows.shape[1] != n:
            raise ValueError(f"`{name}.A` must have {n} columns, got shape {rows.shape}.")
        if not isinstance(rows, np.ndarray):
            rows.sum_duplicates()
        entries = rows if isinstance(rows, np.ndarray) else rows.data
        if not np.isfinite(entries).all() or (
            entries.dtype.kind == "c" and not self.layout.is_complex
        ):
            raise ValueError(f"`{name}.A` must be real and finite, got NaN, infinity or complex.")
        k = rows.shape[0]
        lower, upper = (np.broadcast_to(side, k).astype(float) for side in (item.lb, item.ub))
        if np.isnan(lower).any() or np.isnan(upper).any():
            raise ValueError(f"The limits of `{name}` hold NaN; use np.inf for no limit.")
        if np.any((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
            raise ValueError(f"{EMPTY} `{name}` has lb={show(lower)} and ub={show(upper)}.")
        if entries.dtype.kind != "c":
            rows = rows.astype(float, copy=False)
        if indices is not None:
            part = sparse.coo_array(rows)
            where = part.row, indices.ravel()[part.col]
            rows = sparse.csr_array((part.data, where), shape=(k, self.layout.entries))
        if position is not None:
            self.region.row_ranges[position] = slice(self.row_count, self.row_count + k)
        self.rows.append(((rows, lower, upper), np.broadcast_to(item.keep_feasible, k)))
        self.row_count += k

    def _add_set(self, item: Any, name: str, indices: Array | None) -> None:
        layout = self._part_layout(indices)
        if isinstance(item, MatrixSet):
            item._check_fit(layout)
            if item._symmetric and indices is not None:
                self.layout.blocks.append(indices.reshape(item._shape))
            if isinstance(item, Spectrahedron):
                diagonal = (self.places if indices is None else indices).ravel()[:: item.n + 1]
                self.region.traces.append(diagonal * (2 if self.layout.is_complex else 1))
        elif not isinstance(item, BuiltinSet):
            item = self._user_oracle(item, name, layout)
        self.sets.append(Placed(self._flat(indices), item, layout))

    def _user_oracle(self, item: Any, name: str, layout: Layout) -> Oracle:
        """The oracle for a user's set, by the best method that it offers."""
        if isinstance(item, type) or not _is_user_set(item):
            hint = " Call the class to make a set." if isinstance(item, type) else ""
            raise TypeError(
                f"`{name}` must be a Bounds, LinearConstraint, NonlinearConstraint, dict, Block, "
                f"a projection function, or an object with one of {USER_METHODS}, "
                f"got {show(item)}.{hint}"
            )
        inexact, exact, linear = (
            UserMethod(UserCall(getattr(item, method), self.errors), layout, f"{name}.{method}")
            if hasattr(item, method)
            else None
            for method in USER_METHODS
        )
        if inexact:
            return InexactOracle(inexact, exact)
        if linear and not exact:
            return HullOracle(linear)
        return ProjectorOracle(exact or UserMethod(UserCall(item, self.errors), layout, name))

    def finish(self) -> Region:
        """Join the bounds, rows and sets into one region, with an oracle for the whole."""
        region = self.region
        if self.limits:
            region.bounds = region.domain = self._box(*self.limits)
        if self.limits or self.rows or self.simplices:
            box = region.polyhedron = region.bounds or Polyhedron.box(*self._no_limits())
            if self.rows:
                rows, lower, upper = self._stack([rows for rows, _ in self.rows])
                region.polyhedron = box.with_rows(rows, lower, upper)
                kept = np.flatnonzero(np.concatenate([keep for _, keep in self.rows]))
                if kept.size:
                    region.domain = box.with_rows(rows[kept], lower[kept], upper[kept])
            if self.simplices:
                region.polyhedron = self._with_simplices(region.polyhedron)
        n = self.layout.size
        region.layers = [stack_equal(layer) for layer in in_layers(self.sets, n)]
        region.pieces = [piece for layer in region.layers for piece in layer]
        if not region.is_free:
            region.oracle = self._oracle()
        return region

    def _oracle(self) -> Oracle:
        region, sets = self.region, self.sets + self.simplices
        if len(sets) == 1 and region.polyhedron is None and isinstance(sets[0].where, slice):
            return region.pieces[0].oracle
        if sets and self._are_disjoint(sets):
            return Product(region.pieces + stack_equal(self.simplices), region.bounds)
        if not (self.sets and self._is_product_within_bounds()) and region.conic_form:
            return PolyhedronOracle(region.conic_form)
        return Intersection(
            region.pieces, PolyhedronOracle(region.outer), region.newton, self.layout
        )

    def _is_product_within_bounds(self) -> bool:
        """Whether the sets are disjoint, and each has a projection that keeps the bounds."""
        region, box = self.region, self.region.outer
        is_apart = not box.has_rows and len(region.layers) == 1
        return is_apart and all(each.within(box.lb[at], box.ub[at]) for at, each in region.pieces)

    def _box(self, lb: Array, ub: Array) -> Polyhedron:
        if self.layout.has_symmetry:
            partner = self.layout.mirror(np.arange(lb.size))[0]
            lb, ub = np.maximum(lb, lb[partner]), np.minimum(ub, ub[partner])
        if np.any(lb > ub):
            j = int((lb > ub).argmax())
            raise ValueError(f"{EMPTY} At position {j} the bounds are {lb[j]} and {ub[j]}.")
        return Polyhedron.box(lb, ub)

    def _stack(self, blocks: list[Rows]) -> Rows:
        """Blocks of rows as one, in the storage that suits it."""
        matrices, lower, upper = zip(*blocks)
        if any(map(sparse.issparse, matrices)):
            rows = sparse.csr_array(sparse.vstack([sparse.csr_array(a) for a in matrices]))
        else:
            rows = np.vstack(matrices)
        rows = self.layout.restrict(rows)
        if sparse.issparse(rows) and may_be_dense(rows.shape[0], self.layout.size):
            rows = rows.toarray()
        return rows, np.concatenate(lower), np.concatenate(upper)

    def _with_simplices(self, polyhedron: Polyhedron) -> Polyhedron:
        columns = np.concatenate([each.where for each in self.simplices])
        starts = np.cumsum([0, *(each.layout.size for each in self.simplices)])
        totals = np.array([each.item.total for each in self.simplices])
        shape = (totals.size, self.layout.size)
        rows = sparse.csr_array((np.ones(columns.size), columns, starts), shape=shape)
        lb = polyhedron.lb.copy()
        lb[columns] = np.maximum(lb[columns], 0.0)
        low = np.concatenate([self._box(lb, polyhedron.ub).lb, polyhedron.low[lb.size :]])
        raised = Polyhedron(low, polyhedron.high, polyhedron.rows)
        return raised.with_rows(*self._stack([(rows, totals, totals)]))

    def _are_disjoint(self, sets: list[Placed]) -> bool:
        """Whether no rows tie the sets, and no variable is in two of them or also bounded."""
        n, box = self.layout.size, self.region.bounds
        if self.rows or not are_disjoint(sets, n):
            return False
        return (
            box is None or not (np.isfinite(box.lb) | np.isfinite(box.ub))[covered(sets, n)].any()
        )
