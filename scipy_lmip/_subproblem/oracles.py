"""The oracles of C as a whole: a polyhedron, a product of sets, or an intersection."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._calls import or_none
from .._common import EPS, Array, Matrix, Scale, norm, row_norms
from .._linalg.layout import Layout
from ..sets._base import BuiltinSet, Oracle, Piece
from .polyhedron import FEASIBILITY, Polyhedron
from .program import NEAR_ZERO, Solution, Status, at_face
from .semismooth import Goal, Minimum, NewtonSolver
from .solver import DENSE_VARIABLES, Workspace
from .splitting import Quadratic

# --- The oracle of a set in conic form: bounds, linear rows and cones.

ON_ENTRY = 1e-14  # x0 is taken as it is if it misses no row by more than this fraction
EMPTY = "The feasible set is empty: no point meets all of `bounds` and `constraints`."
NOT_FOUND = (
    "No point was found that meets all of `bounds` and `constraints`. The feasible set may be "
    "empty, but that could not be proved. If you know a feasible point, give it as `x0`. If the "
    "sets only touch, state the point of contact by linear rows."
)


class PolyhedronOracle(Oracle):
    """Projects by a quadratic program, warm-started from the last active set."""

    def __init__(self, polyhedron: Polyhedron) -> None:
        self.polyhedron = polyhedron
        self.workspace = Workspace(polyhedron)
        self._inside: Array | None = None

    def _project(self, y: Array, eps: float) -> Array:
        if not self.polyhedron.has_rows:
            return self.polyhedron.clip(y)
        return self.nearest(y, 1.0, eps)

    def nearest(self, y: Array, scale: Scale, eps: float = 0.0) -> Array:
        """An eps-projection in the norm ‖scale * ·‖.

        Rows whose entries span many orders of magnitude can look parallel in that norm. Then the
        projection is made in a norm that balances them, which at least gives a feasible point.
        """
        polyhedron = self.polyhedron
        if self._holds(y):
            self._inside = polyhedron.own_point(y)
            return self._inside
        found = self.workspace.project(y, scale, eps=eps)
        if not (self._accept(found, y) or found.status is Status.INFEASIBLE):
            found = self.workspace.project(
                y, polyhedron.balance[: y.size], at_face(y, 0 * found.sides)
            )
            self._accept(found, y)
        if self._inside is None:
            raise ValueError(EMPTY if found.status is Status.INFEASIBLE else NOT_FOUND)
        return self._inside

    def _holds(self, x: Array) -> bool:
        """Whether x is as feasible as projecting could make it."""
        polyhedron = self.polyhedron
        x = polyhedron.lift(x)
        if polyhedron.contains(x, ON_ENTRY):
            return True
        typical = norm(polyhedron.balance * x) / np.sqrt(x.size) / polyhedron.balance
        return polyhedron.contains(x, 10 * ON_ENTRY, NEAR_ZERO * typical)

    def _accept(self, found: Solution, y: Array) -> bool:
        """Take a feasible point. Coming from afar it has the rounding of y, so project again."""
        if not found.is_feasible:
            return False
        polyhedron, x = self.polyhedron, found.x
        if not self._holds(x):
            balance = polyhedron.balance[: y.size]
            again = self.workspace.project(x, balance, at_face(x, found.sides))
            x, self.workspace.last = again.x if again.is_feasible else x, found
            size = (norm(balance * x) + FEASIBILITY * norm(balance * y)) / polyhedron.balance
            if not polyhedron.contains(polyhedron.lift(x), FEASIBILITY, 1e-3 * size):
                return False
        self._inside = x
        return True


# --- Sets on disjoint blocks of variables, each projected by itself.


class Placed(NamedTuple):
    """A built-in set or an oracle, on x[where], which has this layout."""

    where: Array | slice
    item: Any
    layout: Layout

    def alone(self) -> Piece:
        builtin = isinstance(self.item, BuiltinSet)
        return Piece(self.where, self.item._oracle(self.layout) if builtin else self.item)


def covered(sets: Sequence[Placed], n: int) -> Array:
    """The variables of all the sets, with repeats."""
    return np.concatenate([np.arange(n) if isinstance(at, slice) else at for at, *_ in sets])


def are_disjoint(sets: Sequence[Placed], n: int) -> bool:
    return np.bincount(covered(sets, n)).max() == 1


def in_layers(sets: Sequence[Placed], n: int) -> list[list[Placed]]:
    """Sort sets into few layers, within each of which they are disjoint. Large ones go first."""
    if len(sets) <= 1:
        return [list(sets)] * len(sets)
    if are_disjoint(sets, n):
        return [list(sets)]
    layers: list[list[Placed]] = []
    taken: list[Array] = []
    for each in sorted(sets, key=lambda each: -each.layout.size):
        level = next((k for k, used in enumerate(taken) if not used[each.where].any()), len(taken))
        if level == len(taken):
            layers.append([])
            taken.append(np.zeros(n, dtype=bool))
        layers[level].append(each)
        taken[level][each.where] = True
    return layers


def stack_equal(layer: Sequence[Placed]) -> list[Piece]:
    """The pieces of a layer, with all built-in sets of one kind and size in one."""
    groups: dict[object, list[Placed]] = defaultdict(list)
    for position, each in enumerate(layer):
        kind = each.item._kind() if isinstance(each.item, BuiltinSet) else None
        groups[position if kind is None else (kind, each.layout.size)].append(each)

    def piece(group: list[Placed]) -> Piece:
        if len(group) == 1:
            return group[0].alone()
        oracle = group[0].item._stack([each.item for each in group], group[0].layout)
        return Piece(np.concatenate([each.where for each in group]), oracle)

    return [piece(group) for group in groups.values()]


class Product(Oracle):
    """Disjoint pieces, and a box that cuts none of them."""

    def __init__(self, pieces: Sequence[Piece], box: Polyhedron | None = None) -> None:
        self.pieces, self.box = pieces, box

    def _outside(self, y: Array) -> Array:
        return y.copy() if self.box is None else self.box.clip(y)

    def _project(self, y: Array, eps: float) -> Array:
        p = self._outside(y)
        for where, oracle in self.pieces:
            p[where] = oracle.project(y[where], eps / len(self.pieces))
        self.gap = sum(oracle.gap for _, oracle in self.pieces)
        return p

    def enter(self, x0: Array, theta: float) -> Array:
        p = self._outside(x0)
        for where, oracle in self.pieces:
            p[where] = oracle.enter(x0[where], theta)
        return p


# --- The half-spaces that projections yield.

TOLERANCE = 1e-9  # relative distance from a set within which a point counts as in it
DEEP = 0.1  # an inexact cut is sharpened until its gap is this fraction of its squared depth
SHARPENINGS = 12
LEEWAY = 1e-3  # relative distance over which a cut always allows for its own rounding
SHALLOW = 1e-5  # relative distance from a set below which a projection gives no reliable normal


class Cuts(NamedTuple):
    """Half-spaces rows @ x <= limits that hold on the sets, and what was learnt making them."""

    rows: Matrix
    limits: Array
    depths: Array  # how far the point was from each set that gave a cut, relative to its size
    point: Array  # the point with each piece projected


def separate(
    z: Array, pieces: Sequence[Piece], eps: float, size: float = 0.0, around: Array | None = None
) -> Cuts:
    """Project z onto each piece. An eps-projection p gives the cut <z - p, x - p> <= eps.

    The cuts hold near z, and as far out as the point `around`. `size` is the least extent by
    which a piece's distance is judged.
    """
    point, places = z.copy(), np.arange(z.size)
    columns, normals, limits, depths = [], [], [], []
    for where, oracle in pieces:
        part = z[where]
        p = _sharp_projection(oracle, part, eps, size)
        point[where], normal = p, part - p
        depth, extent = norm(normal), max(norm(p), size, oracle.extent)
        if not np.any(abs(normal) > 4 * EPS * abs(part)):
            continue
        distance, length = depth / (extent or depth), depth
        if distance < SHALLOW:  # this normal is mostly rounding, so get it again from further out
            far = p + normal * (SHALLOW / distance)
            p = _sharp_projection(oracle, far, DEEP * depth * SHALLOW * extent, size)
            normal = far - p
            length = norm(normal)
            if length < 0.01 * SHALLOW * extent:
                continue
        columns.append(places[where])
        normals.append(normal / length)
        # Rounding tilts the normal. Two opposite cuts on a flat set would then leave only a wedge.
        span = abs(z[where] - around[where]) + LEEWAY * abs(p) if around is not None else depth
        tilt = (16 * EPS * (abs(p) + abs(normal)) * span)[normal != 0].sum()
        limits.append((normal.dot(p) + oracle.gap + tilt) / length)
        depths.append(distance)
    if z.size <= DENSE_VARIABLES or not normals:
        rows = np.zeros((len(normals), z.size))
        for row, where, normal in zip(rows, columns, normals):
            row[where] = normal
    else:
        starts = np.cumsum([0, *map(len, normals)])
        entries = np.concatenate(normals), np.concatenate(columns), starts
        rows = sparse.csr_array(entries, shape=(len(normals), z.size))
    return Cuts(rows, np.array(limits), np.array(depths), point)


def _sharp_projection(oracle: Oracle, y: Array, eps: float, size: float) -> Array:
    """An eps-projection, with eps lowered until its cut would exclude y."""
    for _ in range(SHARPENINGS):
        p = oracle.project(y, eps)
        if not oracle.gap:
            break
        depth, extent = norm(y - p), max(norm(p), size, oracle.extent)
        needed = max(DEEP * depth**2, EPS * extent * max(depth, EPS * extent))
        if oracle.gap <= 2 * needed or eps <= needed:
            break
        eps = needed
    return p


def add_cuts(polyhedron: Polyhedron, rows: Matrix, limits: Array, layout: Layout) -> Polyhedron:
    """The polyhedron within the cuts. They act on symmetric matrices only, as the model does."""
    rows = layout.symmetrize_rows(rows)
    return polyhedron.with_rows(rows, np.full(limits.size, -np.inf), limits)


# --- The oracle of sets that overlap each other or a polyhedron.

# Relative distances to each set. Beyond the first a point is polished, for its error shows in the
# cost, and beyond the second it is restored by slower means.
TIGHT, CLOSE = 2e-13, 1e-11
# Fraction of the whole point below which a block or a variable counts as near zero
SMALL_PART = 1e-3
ALTERNATIONS = 1000
PROOFS = 30  # rounds of cuts that may show an intersection to be empty


class Intersection(Oracle):
    """Its points meet the bounds exactly, and the rows and the pieces within their tolerances."""

    def __init__(
        self,
        pieces: Sequence[Piece],
        linear: PolyhedronOracle,
        newton: NewtonSolver,
        layout: Layout,
    ) -> None:
        self.pieces, self.linear, self.newton, self.layout = pieces, linear, newton, layout
        self._inside: Array | None = None

    def enter(self, x0: Array, theta: float) -> Array:
        """The first point. Newton's method projects x0, and slower means are the reserve."""
        start = self.layout.symmetrize(x0)
        if self._contains(start):
            self._inside = x0 if np.array_equal(start, x0) else start
            return self._inside
        self.count += 1
        nearest = self._nearest(start, start, 0.0)
        self._inside = self._polish(nearest.x)
        if self._inside is not None:
            return self._inside
        stalled = self._alternate(self.linear.enter(start, theta))
        self._inside = self._polish(stalled)
        if self._inside is not None:
            return self.project(x0)
        if not all(oracle.is_convex for _, oracle in self.pieces):
            raise ValueError(
                "No point was found that meets all of `bounds` and `constraints`. One of the sets "
                "is not convex, so there may be one: give it as `x0`."
            )
        raise ValueError(EMPTY if self._is_proved_empty(stalled) else NOT_FOUND)

    def _is_proved_empty(self, z: Array) -> bool:
        """Whether the half-spaces that hold the sets, as seen from around z, leave no point."""
        polyhedron = self.linear.polyhedron
        singles = [single for piece in self.pieces for single in piece.split()]
        for _ in range(PROOFS):
            cuts = separate(z, singles, 0.0, SMALL_PART * norm(z))
            polyhedron = add_cuts(polyhedron, cuts.rows, cuts.limits, self.layout)
            found = Workspace(polyhedron).project(z, 1.0)
            if not found.is_feasible:
                break
            z = self.layout.symmetrize(found.x)
        return found.status is Status.INFEASIBLE

    def _contains(self, x: Array, tolerance: float = CLOSE) -> bool:
        polyhedron, size = self.linear.polyhedron, SMALL_PART * norm(x)
        balance = polyhedron.balance if polyhedron.has_rows else np.ones(x.size)
        typical = SMALL_PART * norm(balance * x) / np.sqrt(x.size) / balance
        if not polyhedron.contains(x, 5 * tolerance, typical):
            return False
        for piece in self.pieces:
            blocks = piece.by_block(x)
            missed = blocks - piece.oracle.project(blocks.ravel()).reshape(blocks.shape)
            sizes = np.maximum(row_norms(blocks), max(size, piece.oracle.extent))
            if not np.all(row_norms(missed) <= tolerance * sizes):
                return False
        return True

    def restore(self, z: Array) -> Array | None:
        found = self._polish(z)
        return self._polish(self._alternate(z)) if found is None else found

    def _polish(self, z: Array) -> Array | None:
        """A feasible point by Newton's method, from one that is nearly so."""
        clip, symmetrize = self.linear.polyhedron.clip, self.layout.symmetrize
        if self._contains(x := clip(symmetrize(z)), TIGHT):
            return x
        nearer = self.newton.minimize(Quadratic.distance(z, z), z, Goal(), "restore")
        # Either may be the centre of a sphere, where a user's projector is undefined.
        return next(
            (y for y in (clip(symmetrize(nearer.x)), x) if or_none(self._contains, y)), None
        )

    def _alternate(self, x: Array) -> Array:
        """Project onto each set in turn, which needs neither derivatives nor convexity."""
        for _ in range(ALTERNATIONS):
            before, x = x, x.copy()
            for where, oracle in self.pieces:
                x[where] = oracle.project(x[where])
            x = self.linear.nearest(self.layout.symmetrize(x), 1.0)
            if norm(x - before) <= 0.01 * CLOSE * norm(x):
                break
        return x

    def _nearest(self, y: Array, start: Array, eps: float) -> Minimum:
        # A decrease that is left bounds the squared distance to the projection. The paper's eps is
        # that distance times the extent of the set, which is not known.
        extent = norm(start) + norm(y - start)
        error = max(0.01 * eps / (extent or 1.0), 1e3 * EPS * extent)
        quadratic = Quadratic.distance(y, start)
        return self.newton.minimize(quadratic, start, Goal(bounded=error**2), "projection")

    def _project(self, y: Array, eps: float) -> Array:
        assert self._inside is not None
        y = self.layout.symmetrize(y)
        if self._contains(y):
            return y
        start = self.newton.closest(y, self._inside)
        nearest = self._nearest(y, start, eps)
        restored = self.restore(nearest.x)
        self._inside = self._inside if restored is None else restored
        self.gap = eps if nearest.converged else 0.0  # asking again would not help
        return self._inside

    def multipliers(self, x: Array, y: Array) -> Array:
        """Those of the bounds and rows, in the projection of a point y near the feasible x."""
        nearest = self._nearest(y, x, 0.0)
        return self.newton.lifted.multipliers(nearest.x, nearest.normal, nearest.multipliers)
