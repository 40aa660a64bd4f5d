"""The normal equations with their independent blocks eliminated: landmarks, or a data set's own.

Write J = [B C], where each row of B touches one small block. Then BᵀB is block diagonal, and the
Schur complement on C's variables is CᵀC - Wᵀ (BᵀB)⁻¹ W, with W = BᵀC. Blocks that fraction their
neighbours are handled together, so that W is dense in the few columns that they touch.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._common import Array, Matrix
from .._memory import most_entries
from .batched import cholesky as batched_cholesky
from .batched import diagonal, forward
from .dense import SHIFTS, shifted_solver
from .gram import GramPlan, plan_gram
from .jacobian import Solve
from .supernodal import DENSE_SPEED

LARGEST_BLOCK = 32
KEPT_FRACTION = 0.5  # elimination must remove at least the rest of the variables
KEPT_ENTRIES = 1e8  # of the Schur complement, which is dense
CHUNK = 384  # rows of W that are formed at a time


class Chunk(NamedTuple):
    """A run of blocks that are eliminated together, and the columns of C that they touch."""

    blocks: slice
    entries: slice  # of C
    columns: Array


class SchurPlan(NamedTuple):
    """Rows are sorted by their block. Those that have none come last."""

    members: Array  # (size, blocks); short blocks are filled up with n
    kept: Array
    block_of_row: Array
    own_entries: Array  # (size, rows): where B's entries are in J's data; nnz stands for a zero
    kept_entries: Array  # likewise for C
    kept_pattern: tuple[Array, Array]
    gram_plan: GramPlan | None  # for CᵀC
    entry_rows: Array  # of C
    entry_places: Array  # in their chunk's W
    chunks: list[Chunk]
    work: float  # of a factorisation, in multiply-adds of a sparse product


def plan_schur(indices: Array, indptr: Array, groups: Array, counts: Array) -> SchurPlan | None:
    """Find the blocks of a CSR pattern. None if few variables can be eliminated.

    `groups` numbers the variables that have the same column pattern, and `counts` are the lengths
    of the columns.
    """
    n, lengths = groups.size, np.diff(indptr)
    block_of = _independent_blocks(indices, indptr, groups, counts)
    kept = np.flatnonzero(block_of < 0)
    if not 0 < kept.size <= KEPT_FRACTION * n or kept.size**2 > most_entries(KEPT_ENTRIES):
        return None
    rows = np.repeat(np.arange(lengths.size), lengths)
    count = block_of.max() + 1
    is_own = block_of[indices] >= 0
    of_row = np.full(lengths.size, count)
    of_row[rows[is_own]] = block_of[indices[is_own]]
    columns = np.searchsorted(kept, indices[~is_own])

    # Number the blocks so that those with like neighbours are together, and sort the rows likewise.
    first = np.full(count + 1, n)
    last = np.zeros(count + 1, int)
    owners = of_row[rows[~is_own]]
    np.minimum.at(first, owners, columns)
    np.maximum.at(last, owners, columns)
    band = max(1, kept.size // 16)
    number = np.append(np.argsort(np.lexsort((first[:-1], last[:-1] // band))), count)
    block_of = np.where(block_of < 0, -1, number[block_of])
    of_row = number[of_row]
    row_order = np.argsort(of_row, kind="stable")
    rows, of_row = np.argsort(row_order)[rows], of_row[row_order]

    own = np.flatnonzero(block_of >= 0)
    own = own[np.argsort(block_of[own], kind="stable")]
    slot = np.zeros(n, dtype=int)
    slot[own] = np.arange(own.size) - np.searchsorted(block_of[own], block_of[own])
    members = np.full((slot.max() + 1, count), n)
    members[slot[own], block_of[own]] = own
    own_entries = np.full((len(members), lengths.size), indices.size)
    own_entries[slot[indices[is_own]], rows[is_own]] = np.flatnonzero(is_own)

    order = np.argsort(rows[~is_own], kind="stable")
    entry_rows, columns = rows[~is_own][order], columns[order]
    pattern = (
        columns.astype(indices.dtype),
        np.searchsorted(entry_rows, np.arange(lengths.size + 1)),
    )
    chunks, places = _chunks(of_row[entry_rows], columns, members.shape, kept.size)
    widths = np.array([chunk.columns.size for chunk in chunks], dtype=float)
    work = (CHUNK * widths.dot(widths) + kept.size**3 / 3) / DENSE_SPEED + 10 * CHUNK * widths.sum()
    kept_entries = np.flatnonzero(~is_own)[order]
    of_c = kept_entries, pattern, plan_gram(*pattern, kept.size), entry_rows, places
    return SchurPlan(members, kept, of_row, own_entries, *of_c, chunks, work)


def _independent_blocks(indices: Array, indptr: Array, groups: Array, counts: Array) -> Array:
    """Each variable's block, or -1. A group is one if its columns are the shortest in its rows."""
    rank = counts * groups.size + groups
    filled = np.flatnonzero(np.diff(indptr))
    least = np.minimum.reduceat(rank[indices], indptr[filled]).repeat(np.diff(indptr)[filled])
    chosen = np.bincount(groups) <= LARGEST_BLOCK
    chosen[groups[indices[rank[indices] != least]]] = False
    return np.where(chosen, np.cumsum(chosen) - 1, -1)[groups]


def _chunks(
    blocks: Array, columns: Array, shape: tuple[int, ...], kept: int
) -> tuple[list[Chunk], Array]:
    """Runs of blocks, and the place of each entry of C in the first row of its block's W."""
    size, count = shape
    chunks = []
    places = np.zeros(blocks.size, dtype=int)
    for start in range(0, count, step := max(1, CHUNK // size)):
        stop = min(start + step, count)
        entries = slice(*np.searchsorted(blocks, [start, stop]))
        used = np.bincount(columns[entries], minlength=kept) > 0
        own = np.flatnonzero(used)
        places[entries] = (blocks[entries] - start) * own.size + (used.cumsum() - 1)[
            columns[entries]
        ]
        chunks.append(Chunk(slice(start, stop), entries, own))
    return chunks, places


class Schur:
    """The parts of one Jacobian, which serve every damping and free set."""

    def __init__(self, plan: SchurPlan, matrix: Matrix) -> None:
        self.plan, self.n = plan, matrix.shape[1]
        self.own = np.append(matrix.data, 0.0)[plan.own_entries]
        shape = matrix.shape[0], plan.kept.size
        self.rest = sparse.csr_array((matrix.data[plan.kept_entries], *plan.kept_pattern), shape)
        by_runs, rest = plan.gram_plan, self.rest
        self.rest_gram = (by_runs.gram(rest) if by_runs else rest.T.tocsr() @ rest).toarray()
        size, count = plan.members.shape
        self.own_gram = np.empty((size, size, count))
        for i in range(size):
            for j in range(i + 1):
                self.own_gram[i, j] = self.own_gram[j, i] = self._by_block(
                    self.own[i] * self.own[j]
                )

    def _by_block(self, per_row: Array) -> Array:
        count = self.plan.members.shape[1]
        return np.bincount(self.plan.block_of_row, per_row, count)[:count]

    def factor(self, damping: Array, free: Array | None) -> Solve:
        """A solver for JᵀJ + diag(damping) on the indices `free`."""
        plan, chosen = self.plan, slice(self.n) if free is None else free
        is_free, added = np.zeros(self.n + 1, dtype=bool), np.zeros(self.n + 1)
        is_free[chosen], added[chosen] = True, damping
        root = self._inverse_roots(added[plan.members], is_free[plan.members])
        inverse = np.einsum("kib,kjb->ijb", root, root)
        moving = np.flatnonzero(is_free[plan.kept])
        complement = self._complement(root)
        complement = complement if free is None else complement[np.ix_(moving, moving)]
        np.einsum("ii->i", complement)[:] += added[plan.kept[moving]]
        reduced = shifted_solver(complement, self.rest_gram.diagonal()[moving])

        def solve(b: Array) -> Array:
            whole, shared = np.zeros(self.n + 1), np.zeros(plan.kept.size)
            whole[chosen] = b
            own = np.einsum("ijb,jb->ib", inverse, whole[plan.members])
            image = np.einsum("ir,ir->r", self.own, own.take(plan.block_of_row, 1, mode="clip"))
            shared[moving] = reduced((whole[plan.kept] - self.rest.T @ image)[moving])
            image = self.rest @ shared
            coupled = np.array([self._by_block(column * image) for column in self.own])
            whole[plan.members] = own - np.einsum("ijb,jb->ib", inverse, coupled)
            whole[plan.kept] = shared
            return whole[chosen]

        return solve

    def _inverse_roots(self, damping: Array, free: Array) -> Array:
        """L⁻¹ for each block's Cholesky factor L, with zeros for the variables that are held."""
        blocks = self.own_gram.copy()
        diagonal(blocks)[:] += damping
        for shift in SHIFTS[1:]:
            factors = batched_cholesky(blocks, free)
            if not (failed := np.isnan(factors[-1, -1])).any():
                break
            diagonal(blocks)[:] *= 1 + shift * failed
        return forward(factors, np.eye(len(free))[:, :, None] * free)

    def _complement(self, root: Array) -> Array:
        """CᵀC - Wᵀ (BᵀB)⁻¹ W, chunk by chunk. `root` holds the inverse roots of the blocks."""
        plan, complement = self.plan, self.rest_gram.copy(order="C")
        whitened = np.einsum("ijr,jr->ir", root.take(plan.block_of_row, 2, mode="clip"), self.own)
        for blocks, entries, columns in plan.chunks:
            terms = whitened.take(plan.entry_rows[entries], axis=1) * self.rest.data[entries]
            length = (blocks.stop - blocks.start) * columns.size
            if length:
                parts = [np.bincount(plan.entry_places[entries], part, length) for part in terms]
                coupling = np.concatenate(parts).reshape(-1, columns.size)
                # On flat indices `at` is several times as fast as indexing by rows and columns.
                places = (plan.kept.size * columns[:, None] + columns).ravel()
                np.subtract.at(complement.ravel(), places, coupling.T.dot(coupling).ravel())
        return complement
