"""`jac_sparsity`, as the difference probes need it."""

import numpy as np
from scipy import sparse

from .._common import Array, Matrix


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
    m, n = structure.shape
    lengths = np.diff(structure.indptr)
    starts, ends = structure.indptr[:-1][lengths > 0], structure.indptr[1:][lengths > 0]
    span = int((structure.indices[ends - 1] - structure.indices[starts]).max(initial=0)) + 1
    if span <= lengths.max(initial=1):  # a full band: cycling through the columns is optimal
        return np.arange(n) % span
    columns = structure.tocsc()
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
