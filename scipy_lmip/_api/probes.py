"""Where difference probes go: in groups under `jac_sparsity`, and within `keep_feasible` rows."""

from typing import Any

import numpy as np
from scipy import sparse

from .._common import EPS, Array, Matrix, norm, scaled
from .._engine import Domain, Mat, Requests, Values, Vec, vector
from .._engine.general import box_of
from .._linalg.gram import distinct_rows
from .._memory import check_dense_size
from .._subproblem.dual_active_set import DualActiveSet
from .._subproblem.polyhedron import Polyhedron
from .._subproblem.solver import Workspace

# --- `jac_sparsity`, as the difference probes need it.


class Sparsity:
    """The entries of column j are at `starts[j]` and on, and lie in `rows`.

    The columns of group g, which share no row, are the `members` from `firsts[g]` on.
    """

    def __init__(self, structure: Matrix) -> None:
        self.structure = structure = sparse.csr_array(structure)
        structure.sort_indices()
        columns = structure.copy()
        columns.data = np.arange(structure.nnz)
        columns = columns.tocsc()
        self.starts, self.rows = columns.indptr.astype(np.intp), columns.indices.astype(np.intp)
        self._by_rows = np.empty(structure.nnz, np.intp)
        self._by_rows[columns.data] = np.arange(structure.nnz)
        self.groups = group_columns(structure)
        self.members = np.argsort(self.groups, kind="stable")
        self.firsts = np.r_[0, np.cumsum(np.bincount(self.groups))].astype(np.intp)

    def matrix(self, values: Array) -> Matrix:
        """The CSR array whose entries are these, column by column."""
        structure = self.structure
        parts = values[self._by_rows], structure.indices, structure.indptr
        return sparse.csr_array(parts, structure.shape)


def group_columns(structure: Matrix) -> Array:
    """A group for each column of a sorted CSR pattern, such that no row has two of one group."""
    n = structure.shape[1]
    lengths = np.diff(structure.indptr)
    starts, ends = structure.indptr[:-1][lengths > 0], structure.indptr[1:][lengths > 0]
    span = int((structure.indices[ends - 1] - structure.indices[starts]).max(initial=0)) + 1
    if span <= lengths.max(initial=1):  # a full band: cycling through the columns is optimal
        return np.arange(n) % span
    structure = structure[distinct_rows(structure)]
    columns, m = structure.tocsc(), structure.shape[0]
    rows, limits = columns.indices.tolist(), columns.indptr.tolist()
    taken, groups = [0] * m, []  # for each row, a bit for each group that it already meets
    for j in range(n):
        mine, used = rows[limits[j] : limits[j + 1]], 0
        for i in mine:
            used |= taken[i]
        bit = ~used & (used + 1)
        for i in mine:
            taken[i] |= bit
        groups.append(bit.bit_length() - 1)
    return np.array(groups)


# --- Difference probes that stay inside the rows marked `keep_feasible=True`.

SMALLEST_FRACTION = 1e-2  # of the largest tied variable, by which one near zero is sized
NEW_DIRECTION = 1e-4  # least part of a probe that must lie outside the span of the others
VISIBLE = 1e-3  # fraction of the change that a well-sized probe makes
RESIZES = 5


def domain_of(polyhedron: Polyhedron | None) -> Domain:
    return (
        RowDomain(polyhedron) if polyhedron and polyhedron.has_rows else Domain(box_of(polyhedron))
    )


class RowDomain(Domain):
    """Variables that the rows tie together are probed along feasible directions."""

    def __init__(self, polyhedron: Polyhedron) -> None:
        super().__init__(box_of(polyhedron))
        self.polyhedron, self.has_rows = polyhedron, True
        self._size: Any = 0.0  # largest magnitudes, by which tied probes are sized

    def project(self, y: Vec, x: Vec) -> Vec:
        sizes = abs(x.array())
        scale = 1 / np.maximum(sizes, 1e-8 * sizes.max(initial=0.0) or 1.0)
        solution = Workspace(self.polyhedron).project(y.array(), scale)
        return vector(solution.x) if solution.is_feasible else x

    def narrow(self, x: Vec, steps: Vec, room: tuple[Vec, Vec], is_dense: bool) -> tuple[Any, ...]:
        own, needed = (room[0].array(), room[1].array()), 2 * steps.array()
        (below, above), tied = _room_in_rows(self.polyhedron, x.array(), own, needed, not is_dense)
        below[tied] = above[tied] = 0.0
        return vector(below), vector(above), tied if tied.any() else None

    def add_tied(self, given: Any, at: tuple[Vec, Vec], tied: Array, scheme: Any) -> Requests:
        x, f = at[0].array(), at[1].array()
        self._size = np.maximum(self._size, abs(x))
        block = yield from _tied_columns(self.polyhedron, (x, f), tied, self._size, scheme)
        return given.array() + block.toarray() if isinstance(given, Mat) else given + block


def _values(points: list[Array], mode: int) -> Requests:
    found = yield Values([vector(point) for point in points], mode)
    return np.array([value.array() for value in found])


def _room_in_rows(
    domain: Polyhedron, x: Array, room: tuple[Array, Array], needed: Array, shared: bool
) -> tuple[tuple[Array, Array], Array]:
    """How far each variable can go down and up by itself, and which are tied to others.

    A row ties its variables when one of them cannot move `needed` either way. With `shared`, all
    variables of a row may move at once.
    """
    n, entries = x.size, sparse.coo_array(domain.rows)
    present = entries.data != 0
    i, j, a = entries.row[present], entries.col[present], entries.data[present]
    values = domain.rows @ x
    fraction = np.maximum(np.bincount(i, minlength=values.size), 1) if shared else 1
    under = (np.maximum(values - domain.low[n:], 0.0) / fraction)[i]
    over = (np.maximum(domain.high[n:] - values, 0.0) / fraction)[i]
    down, up = np.where(a > 0, under, over) / abs(a), np.where(a > 0, over, under) / abs(a)
    below, above = room[0].copy(), room[1].copy()
    np.minimum.at(below, j, down)
    np.minimum.at(above, j, up)
    movable = domain.lb < domain.ub
    stuck = movable & (np.maximum(below, above) < np.minimum(needed, np.maximum(*room)))
    tight = np.zeros(values.size, dtype=bool)
    tight[i[np.minimum(down, up) < needed[j]]] = stuck.any()
    tied = np.zeros(n, dtype=bool)
    tied[j[tight[i]]] = True
    return (below, above), tied & movable


def _tied_columns(
    domain: Polyhedron, at: tuple[Array, Array], tied: Array, size: Array, scheme: Any
) -> Requests:
    """The Jacobian's `tied` columns, as far as feasible directions reveal them (m x n, sparse).

    Across an equality nothing can be learnt, and nothing is needed: that part is left zero.
    """
    (x, f), (relative, is_central, mode) = at, scheme
    columns = np.flatnonzero(tied)
    check_dense_size(
        (max(x.size, f.size), columns.size),
        "The difference probes along rows with keep_feasible=True",
        "Pass `jac`, or set keep_feasible=False",
    )
    balance = domain.balance[columns]
    common = (size[columns] * balance).max() or 1.0
    steps = np.maximum(abs(x[columns]), SMALLEST_FRACTION * common / balance)
    fraction = relative.array()[columns]
    steps *= fraction
    slopes = np.zeros((columns.size, f.size))
    for _ in range(RESIZES):
        points = [domain.clip(x + move) for move in _spanning_moves(domain, x, columns, steps)]
        if not points:
            break
        moves = (np.array(points) - x)[:, columns]
        middles = [0.5 * (x + point) for point in points]
        changes = (yield from _values(points, mode)) - f
        if is_central:
            changes = 4 * ((yield from _values(middles, mode)) - f) - changes
        if not np.isfinite(changes).all():
            slopes, steps = np.full_like(slopes, np.nan), steps / 100
            continue
        lengths = np.linalg.norm(moves * balance, axis=1, keepdims=True)
        fitted = np.linalg.lstsq(moves * balance / lengths, changes / lengths, rcond=None)[0]
        slopes = fitted * balance[:, None]
        change = np.linalg.norm(changes, axis=1).max()
        expected = fraction.max() * norm(f)
        if change < VISIBLE * expected:
            steps *= min(expected / max(change, EPS * norm(f)), 1e4)
        elif not size[columns].any() and change * VISIBLE > expected > 0:
            steps *= expected / change
        else:
            break
        if steps.max() > max(1.0, size[columns].max()):
            break
    where = np.tile(np.arange(f.size), columns.size), np.repeat(columns, f.size)
    return sparse.csr_array((slopes.ravel(), where), shape=(f.size, x.size))


def _spanning_moves(domain: Polyhedron, x: Array, columns: Array, steps: Array) -> list[Array]:
    """Feasible moves of about `steps` that span every direction in which x can move.

    Take a direction outside the span so far, and project it and its opposite onto the feasible
    moves. If both projections vanish, no feasible move has a part along it.
    """
    n, k = x.size, columns.size
    values = domain.values(x)
    low = np.minimum(domain.low - values, 0.0)
    high = np.maximum(domain.high - values, 0.0)
    low[domain.equal] = high[domain.equal] = 0.0
    rows = scaled(domain.sparse_rows[:, columns], columns=steps)
    near = np.flatnonzero(np.minimum(-low, high)[n:] < np.sqrt(k) * (abs(rows) @ np.ones(k)))
    check_dense_size((near.size, k), "The active rows with keep_feasible=True", "Pass `jac`")
    moves = Polyhedron.box(low[columns] / steps, high[columns] / steps).with_rows(
        rows[near].toarray(), low[n + near], high[n + near]
    )
    unexplored, found = np.eye(k), []  # the projector onto directions not yet settled
    for _ in range(k):
        direction = unexplored[unexplored.diagonal().argmax()]
        direction = best = direction / norm(direction)
        gained = NEW_DIRECTION**2
        for sign in (1, -1):
            solution = DualActiveSet(np.zeros(k), sign * direction, 1.0).solve(moves)
            if solution.is_solved and sign * solution.x.dot(direction) > gained:
                best, gained = solution.x, sign * solution.x.dot(direction)
            if gained > 0.2:
                break
        if best is not direction:
            found.append(np.zeros(n))
            found[-1][columns] = steps * best / max(norm(best), 1.0)
        new = unexplored @ best
        unexplored -= np.outer(new, new / new.dot(new))
    return found
