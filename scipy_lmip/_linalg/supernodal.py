"""Sparse Cholesky factorisation by dense blocks, with LAPACK and BLAS.

All blocks lie in one array. Each supernode has its square diagonal block there, and then the block
below it, both by columns. It is factored, and then its update is subtracted from the later
columns through a table of indices, which is made once for the pattern.
"""

from functools import cache, partial
from itertools import pairwise

import numpy as np
from scipy.linalg import blas, lapack

from .._common import Array, Matrix
from .elimination import Supernodes
from .gram import within_pattern
from .jacobian import Solve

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
