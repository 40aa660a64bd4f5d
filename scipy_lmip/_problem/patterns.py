"""How difference probes are laid out: one for each column, or one for each group of columns."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy import sparse

from .._common import Array, Matrix, check_dense_size, row_norms

Evaluate = Callable[[Iterable[Array]], Iterable[Array]]


class DensePattern:
    """Every entry may be nonzero. Values are stored as the transposed Jacobian."""

    def __init__(self, n: int, limit: float) -> None:
        self.n, self.limit = n, limit

    def empty(self, m: int) -> Array:
        advice = "Pass `jac_sparsity`, or a `jac` that returns a sparse array or a LinearOperator"
        check_dense_size((m, self.n), self.limit, "The difference Jacobian", advice)
        return np.zeros((self.n, m))

    def probe(self, evaluate: Evaluate, x: Array, moved: Array, columns: Array, out: Array) -> None:
        """Store, for each of `columns`, the function's value with that variable at `moved`."""
        indices = columns.tolist()

        def points() -> Iterator[Array]:
            for j in indices:
                point = x.copy()
                point[j] = moved[j]
                yield point

        for value, j in zip(evaluate(points()), indices, strict=True):
            out[j] = value

    def per_row(self, values: Array) -> Array:
        """One number for each row, arranged like the stored values."""
        return values

    def per_column(self, values: Array) -> Array:
        """One number for each column, arranged like the stored values."""
        return values[:, None]

    def norms(self, values: Array) -> Array:
        return row_norms(values)

    def matrix(self, values: Array) -> Matrix:
        return values.T


class GroupedPattern:
    """Known sparsity: columns that share no row are probed together (Curtis, Powell and Reid)."""

    def __init__(self, structure: Matrix) -> None:
        self.structure = structure = sparse.csr_array(structure)
        structure.sort_indices()
        self._rows = np.repeat(np.arange(structure.shape[0]), np.diff(structure.indptr))
        self._groups = group_columns(structure)
        of_entry = self._groups[structure.indices]
        ends = np.cumsum(np.bincount(of_entry, minlength=self._groups.max() + 1))
        self._entries = np.split(np.argsort(of_entry, kind="stable"), ends[:-1])

    def empty(self, m: int) -> Array:
        if m != self.structure.shape[0]:
            raise ValueError(
                f"`jac_sparsity` must have one row for each of the {m} residuals, "
                f"got shape {self.structure.shape}."
            )
        return np.zeros(self.structure.nnz)

    def probe(self, evaluate: Evaluate, x: Array, moved: Array, columns: Array, out: Array) -> None:
        chosen = np.full(x.size, -1)
        chosen[columns] = self._groups[columns]
        groups = np.flatnonzero(np.bincount(chosen[columns])).tolist()
        points = (np.where(chosen == group, moved, x) for group in groups)
        for value, group in zip(evaluate(points), groups, strict=True):
            entries = self._entries[group]
            if columns.size < x.size:
                entries = entries[chosen[self.structure.indices[entries]] >= 0]
            out[entries] = value[self._rows[entries]]

    def per_row(self, values: Array) -> Array:
        return values[self._rows]

    def per_column(self, values: Array) -> Array:
        return values[self.structure.indices]

    def norms(self, values: Array) -> Array:
        return np.sqrt(np.bincount(self.structure.indices, values**2, self.structure.shape[1]))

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
