"""Sparse Cholesky factorisation by dense blocks: first symbolic, and then numeric."""

from functools import cache, partial
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import SuperLU, splu

from .._common import Array, Matrix, Scale
from .._memory import most_entries
from .gram import within_pattern
from .jacobian import Solve

# --- Symbolic Cholesky factorisation: a fill-reducing order, its cost, and its supernodes.
# The work is done on the graph of the groups. A group is a set of variables with the same
# neighbours, such as those of one pose.

# Times are counted in multiply-adds of a sparse product, about a nanosecond each.
CALLS = 20_000  # time of the calls from Python for one supernode
DENSE_SPEED = 20  # flops of dense algebra in one unit of time
STORING = 3  # time to clear an entry of a dense block, and to solve with it
SCATTERING = 4  # time to subtract an entry of a supernode's update from the later columns
LEAST_WORK = 600  # time for each variable that follows from these, even for a diagonal matrix


class Elimination(NamedTuple):
    """An order of the variables. The other fields describe each group, in that order."""

    order: Array
    widths: Array  # its number of variables
    heights: Array  # the number of later variables that its columns of the factor reach
    parents: Array  # the first later group that they reach, or else simply the next

    @property
    def fill(self) -> float:
        """The entries of the factor."""
        return float(self.widths @ (self.heights + (self.widths + 1) / 2))

    @property
    def flops(self) -> float:
        return float(self.widths @ (self.heights + (self.widths + 1) / 2) ** 2)


def factor_graph(pattern: Matrix) -> SuperLU:
    """The factors, in a minimum-degree order, of some matrix with this symmetric CSR pattern."""
    graph = sparse.csc_matrix((-np.ones(pattern.nnz), pattern.indices, pattern.indptr))
    graph = sparse.csc_matrix(graph + sparse.diags_array(np.diff(graph.indptr) + 1.0))
    return splu(graph, "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=2, options={"SymmetricMode": True})


def eliminate_groups(pattern: Matrix, groups: Array) -> Elimination:
    """Order a symmetric CSR pattern by minimum degree, by factoring the graph of its groups."""
    sizes = np.bincount(groups)
    leads = np.unique(groups, return_index=True)[1]
    factors = factor_graph(pattern[leads][:, leads])
    widths = sizes[np.argsort(factors.perm_c)]
    lower = factors.L
    count = sizes.size
    rows, firsts = lower.indices, lower.indptr[:-1]
    heights = np.add.reduceat(widths[rows], firsts) - widths
    is_diagonal = rows == np.arange(count).repeat(np.diff(lower.indptr))
    parents = np.minimum.reduceat(np.where(is_diagonal, count, rows), firsts)
    parents = np.where(heights > 0, parents, np.arange(1, count + 1))
    return Elimination(np.argsort(factors.perm_c[groups], kind="stable"), widths, heights, parents)


class Supernodes(NamedTuple):
    """An order of the variables, cut into runs whose columns are stored as dense blocks."""

    order: Array
    starts: Array  # the place in `order` at which each run begins, and then the end of the last
    work: float  # the time of a factorisation
    fill: float  # the entries that it stores, with its table of indices


def find_supernodes(elimination: Elimination, most_work: float) -> Supernodes | None:
    """Merge groups with their parents, although that stores zeros (Ashcraft and Grimes 1989).

    A child joins its parent as long as the work on zeros, in the two together, is less than the
    overhead that the child would have by itself. The answer is None if the factorisation would
    take more than `most_work`, or too much memory.
    """
    order, widths, heights, parents = elimination
    if order.size * LEAST_WORK > most_work:
        return None
    heights = heights.astype(float)
    overheads = CALLS + SCATTERING * heights**2 / 2
    # For each group, those that are merged into it, their variables, and their work without zeros
    members = [[group] for group in range(widths.size)]
    width, useful = widths.tolist(), _dense_work(widths, heights).tolist()
    height, tops = heights.tolist(), []
    for child, (parent, overhead) in enumerate(zip(parents[:-1].tolist(), overheads.tolist())):
        joint_width, joint_work = width[child] + width[parent], useful[child] + useful[parent]
        if _dense_work(joint_width, height[parent]) - joint_work < overhead:
            members[child] += members[parent]
            members[parent] = members[child]
            width[parent] = joint_width
            useful[parent] = joint_work
        else:
            tops.append(child)
    tops.append(widths.size - 1)
    turns = np.argsort(np.fromiter(chain.from_iterable(members[top] for top in tops), int))
    merged, below = np.array(width)[tops], heights[tops]
    work = float(np.sum(_dense_work(merged, below) + overheads[tops]))
    fill = float(np.sum(merged * (merged + below) + below**2 / 2))
    if work > most_work or fill > most_entries(fill):
        return None
    order = order[np.argsort(turns.repeat(widths), kind="stable")]
    return Supernodes(order, np.append(0, np.cumsum(merged)), work, fill)


def _dense_work(width: Scale, height: Scale) -> Scale:
    """The time to factor a block of columns, which has `height` rows below its square."""
    entries = width * (width + height)
    return (width * width / 3 * width + entries * height) / DENSE_SPEED + STORING * entries


# --- Sparse Cholesky factorisation by dense blocks, with LAPACK and BLAS.
# All blocks lie in one array. Each supernode has its square diagonal block there, and then the
# block below it, both by columns. It is factored, and then its update is subtracted from the later
# columns through a table of indices, which is made once for the pattern.

# A supernode's first column, the end of its columns, its rows below them, and its two blocks
Block = tuple[int, int, Array, Array, Array]


class Supernodal:
    """Factors positive definite matrices within one pattern, which is sorted and symmetric."""

    def __init__(self, pattern: Matrix, supernodes: Supernodes) -> None:
        order, self._starts = supernodes.order, supernodes.starts
        self._pattern = pattern
        self._place = np.argsort(order)
        widths = np.diff(self._starts)
        owners = self._owners = np.arange(widths.size).repeat(widths)
        self._sources, rows, columns = _lower_triangle(pattern, order)
        self._ends = order[rows], order[columns]
        self._rows, ranks = self._find_rows(rows, np.searchsorted(columns, self._starts).tolist())
        heights = np.array([below.size for below in self._rows])
        self._offsets = np.append(0, np.cumsum(widths * (widths + heights)))
        # Where each column begins, in its supernode's diagonal block and in the block below
        within = np.arange(order.size) - self._starts[owners]
        self._upper = self._offsets[owners] + within * widths[owners]
        self._lower = (self._offsets[:-1] + widths**2)[owners] + within * heights[owners]
        self._diagonal = (self._upper + within)[self._place]
        is_upper = owners[rows] == owners[columns]
        self._places = ranks + np.where(is_upper, self._upper[columns], self._lower[columns])
        self._targets = self._locate_updates()

    def _find_rows(self, rows: Array, cuts: list[int]) -> tuple[list[Array], Array]:
        """Each supernode's rows below its square, and the rank of each entry's row in its block.

        `rows` are those of the matrix's entries, and `cuts` part them by supernode. To its own
        rows a supernode adds those of its children, whose first row is one of its columns.
        """
        starts = self._starts.tolist()
        count = np.arange(self._place.size)
        ranks, rank_of = np.empty_like(rows), np.empty_like(count)
        found = []
        inherited = [[rows[first:last]] for first, last in pairwise(cuts)]
        for node, (start, end) in enumerate(pairwise(starts)):
            reached = np.concatenate(inherited[node])
            reached = reached[reached >= end]
            rank_of[reached] = labels = np.arange(reached.size)  # one of equal rows keeps its label
            below = np.sort(reached[rank_of[reached] == labels])
            found.append(below)
            if below.size:
                inherited[self._owners[below[0]]].append(below)
            rank_of[start:end], rank_of[below] = count[: end - start], count[: below.size]
            ranks[cuts[node] : cuts[node + 1]] = rank_of[inherited[node][0]]
        return found, ranks

    def _locate_updates(self) -> list[Array]:
        """For each supernode, the places in a factor of its update's packed lower triangle.

        The first columns of an update are its parent's own. The others are also updated by the
        parent, whose table has their places.
        """
        starts, below = self._starts, self._rows
        targets = [np.zeros(0, dtype=int)] * len(below)
        triangle = cache(lambda size: ~np.tri(size, k=-1, dtype=bool))
        for node in reversed(range(len(below))):
            if not (rows := below[node]).size:
                continue
            parent = self._owners[rows[0]]
            count = rows.searchsorted(starts[parent + 1])
            own = rows[:count]
            ranks = below[parent].searchsorted(rows[count:])
            table = np.empty((rows.size, rows.size), dtype=int)  # indexed by column, then row
            np.add(self._upper[own, None], own - starts[parent], out=table[:count, :count])
            np.add(self._lower[own, None], ranks, out=table[:count, count:])
            packed_columns = ranks * (2 * below[parent].size - 1 - ranks) // 2
            np.add(packed_columns[:, None], ranks, out=table[count:, count:])
            targets[node] = places = table[triangle(rows.size)]
            inherited = places[places.size - ranks.size * (ranks.size + 1) // 2 :]
            inherited[:] = targets[parent][inherited]
        return targets

    def arrange(self, matrix: Matrix) -> Array:
        """The entries of a symmetric CSR matrix that `solver` needs."""
        return within_pattern(self._pattern, matrix)[self._sources]

    def solver(self, data: Array, diagonal: Array, free: Array | None) -> Solve | None:
        """For the arranged `data` on the indices `free`, with this diagonal. None if indefinite."""
        n, values = self._place.size, np.zeros(self._offsets[-1])
        if free is None:
            values[self._places], values[self._diagonal] = data, diagonal
        else:  # the other variables get the rows of the identity
            is_free = np.zeros(n, dtype=bool)
            is_free[free] = True
            values[self._places] = data * (is_free[self._ends[0]] & is_free[self._ends[1]])
            values[self._diagonal] = 1.0
            values[self._diagonal[free]] = diagonal
        blocks = self._factor(values)
        places = self._place if free is None else self._place[free]
        return None if blocks is None else partial(_solve, blocks, n, places)

    def _factor(self, values: Array) -> list[Block] | None:
        """Overwrite the values with their Cholesky factor."""
        blocks, starts = [], self._starts.tolist()
        nodes = starts, starts[1:], self._offsets.tolist(), self._rows, self._targets
        for start, end, offset, rows, targets in zip(*nodes):
            width = end - start
            middle = offset + width * width
            square = values[offset:middle].reshape(width, width).T
            lower = values[middle : middle + width * rows.size].reshape(width, rows.size).T
            if lapack.dpotrf(square, lower=1, clean=0, overwrite_a=1)[1]:
                return None
            if rows.size:
                blas.dtrsm(1.0, square, lower, side=1, lower=1, trans_a=1, overwrite_b=1)
                update = lapack.dtrttp(blas.dsyrk(-1.0, lower, lower=1), "L")[0]
                np.add.at(values, targets, update)
            blocks.append((start, end, rows, square, lower))
        return blocks


def _lower_triangle(pattern: Matrix, order: Array) -> tuple[Array, Array, Array]:
    """The entries below the diagonal once the pattern is reordered, column by column.

    Gives their places in the pattern's data, and their new rows and columns.
    """
    lengths = np.diff(pattern.indptr)[order]
    shifts = pattern.indptr[order] - (np.cumsum(lengths) - lengths)
    sources = shifts.repeat(lengths) + np.arange(pattern.nnz)
    rows = np.argsort(order)[pattern.indices[sources]]
    columns = np.arange(order.size).repeat(lengths)
    kept = np.flatnonzero(rows > columns)
    return sources[kept], rows[kept], columns[kept]


def _solve(blocks: list[Block], n: int, places: Array, b: Array) -> Array:
    """Substitute forwards and backwards. `b` is a vector, or has one in each column."""
    x = np.zeros((n, *b.shape[1:]))
    substitute = _for_vector if b.ndim == 1 else _for_columns
    x[places] = b
    for start, end, rows, square, lower in blocks:
        substitute(square, own := x[start:end], 0)
        x[rows] -= lower.dot(own)
    for start, end, rows, square, lower in reversed(blocks):
        own = x[start:end]
        own -= lower.T.dot(x[rows])
        substitute(square, own, 1)
    return x[places]


def _for_vector(triangle: Array, x: Array, transposed: int) -> None:
    blas.dtrsv(triangle, x, lower=1, trans=transposed, overwrite_x=1)


def _for_columns(triangle: Array, x: Array, transposed: int) -> None:
    blas.dtrsm(1.0, triangle, x.T, side=1, lower=1, trans_a=1 - transposed, overwrite_b=1)
