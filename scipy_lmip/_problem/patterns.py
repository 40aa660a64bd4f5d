"""How difference probes are laid out: one for each column, or one for each group of columns."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy import sparse

from .._common import Array, Matrix, row_norms
from .._memory import check_dense_size, most_entries

Evaluate = Callable[[Iterable[Array], int], Array]  # the values at so many points, as rows
ADVICE = "Pass `jac_sparsity`, or a `jac` that returns a sparse array or a LinearOperator"
BATCH_ENTRIES = 2e7  # grouped probes are made in batches that hold at most so many numbers
FEW = 40  # up to this many variables, a loop over plain floats costs less than NumPy calls


class DensePattern:
    """Every entry may be nonzero. Values are stored as the transposed Jacobian."""

    def __init__(self, n: int) -> None:
        self.n = n

    def probe(self, evaluate: Evaluate, x: Array, moved: Array, columns: Array, m: int) -> Array:
        """For each of `columns`, the function's m values with that variable at `moved`."""
        n = self.n
        check_dense_size((m, n), "The difference Jacobian", ADVICE)

        def points() -> Iterator[Array]:
            for j in columns.tolist():
                point = x.copy()
                point[j] = moved[j]
                yield point

        found = evaluate(points(), columns.size)
        if columns.size == n:
            return found
        values = np.zeros((n, m), found.dtype)
        values[columns] = found
        return values

    def of_rows(self, rows: Array, m: int) -> "DensePattern":
        """The pattern of some of the m rows."""
        return self

    def per_row(self, values: Array) -> Array:
        """One number for each row, arranged like the stored values."""
        return values

    def per_column(self, values: Array) -> Array:
        """One number for each column, arranged like the stored values."""
        return values[:, None]

    def norms(self, values: Array) -> Array:
        return np.sqrt(values.dot(values.T).diagonal()) if self.n <= 16 else row_norms(values)

    def matrix(self, values: Array) -> Matrix:
        return values.T


class GroupedPattern:
    """Known sparsity: columns that share no row are probed together (Curtis, Powell and Reid)."""

    def __init__(self, structure: Matrix) -> None:
        self.structure = structure = sparse.csr_array(structure)
        self.n = structure.shape[1]
        structure.sort_indices()
        self._rows = np.repeat(np.arange(structure.shape[0]), np.diff(structure.indptr))
        self._columns = structure.indices.astype(np.intp)  # or NumPy converts them at each use
        self._groups = group_columns(structure)
        of_entry = self._groups[self._columns]
        ends = np.cumsum(np.bincount(of_entry, minlength=self._groups.max() + 1))
        self._entries = np.split(np.argsort(of_entry, kind="stable"), ends[:-1])

    def probe(self, evaluate: Evaluate, x: Array, moved: Array, columns: Array, m: int) -> Array:
        self._check_rows(m)
        out = np.zeros(self.structure.nnz, x.dtype)
        chosen = np.full(x.size, -1)
        chosen[columns] = self._groups[columns]
        groups = np.flatnonzero(np.bincount(chosen[columns])).tolist()
        batch = max(1, int(most_entries(BATCH_ENTRIES) // max(m, x.size)))
        for first in range(0, len(groups), batch):
            some = groups[first : first + batch]
            points = (np.where(chosen == group, moved, x) for group in some)
            for value, group in zip(evaluate(points, len(some)), some):
                entries = self._entries[group]
                if columns.size < x.size:
                    entries = entries[chosen[self._columns[entries]] >= 0]
                out[entries] = value[self._rows[entries]]
        return out

    def _check_rows(self, m: int) -> None:
        if m != self.structure.shape[0]:
            raise ValueError(
                f"`jac_sparsity` must have one row for each of the {m} residuals, "
                f"got shape {self.structure.shape}."
            )

    def of_rows(self, rows: Array, m: int) -> "GroupedPattern":
        self._check_rows(m)
        return GroupedPattern(self.structure[rows])

    def per_row(self, values: Array) -> Array:
        return values[self._rows]

    def per_column(self, values: Array) -> Array:
        return values[self._columns]

    def norms(self, values: Array) -> Array:
        return np.sqrt(np.bincount(self._columns, values * values, self.n))

    def matrix(self, values: Array) -> Matrix:
        structure = self.structure
        return sparse.csr_array((values, structure.indices, structure.indptr), structure.shape)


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
