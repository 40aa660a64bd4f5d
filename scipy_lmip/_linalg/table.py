"""The matrix of an operator, from one product for each column or row."""

import numpy as np
from scipy import sparse

from .._common import EPS, Matrix, norm
from .._memory import most_entries

DENSE_WORK = 2e11  # likewise for the flops of a dense factorisation
SPARSE_SHARE = 0.2  # a table with fewer nonzeros than this share is kept sparse
SAMPLE = 16  # lines that show how full a table will be


def tabulate(operator: Matrix) -> Matrix | None:
    """An array or a sparse array, or None if it would be too large."""
    m, n = operator.shape
    count, length, product = (n, m, operator.matvec) if n <= m else (m, n, operator.rmatvec)
    unit = np.zeros(count)

    def line(j: int) -> Matrix:
        unit[j] = 1.0
        values = np.array(product(unit))
        unit[j] = 0.0
        values[abs(values) < EPS * norm(values)] = 0.0  # what a fast transform leaves of zeros
        return values

    sample = np.linspace(0, count - 1, SAMPLE).astype(int)
    share = np.mean([np.count_nonzero(line(j)) for j in sample]) / length
    if share > SPARSE_SHARE:
        if m * n > most_entries() or m * n * count > DENSE_WORK:
            return None
        table = np.empty((count, length))
        for j in range(count):
            table[j] = line(j)
        return table.T if n <= m else table
    room = most_entries()
    if share * m * n > room:
        return None
    places, entries = [], []
    for j in range(count):
        values = line(j)
        places.append(np.flatnonzero(values))
        entries.append(values[places[-1]])
        if (room := room - places[-1].size) < 0:
            return None
    starts = np.cumsum([0, *map(len, places)])
    lines = sparse.csr_array(
        (np.concatenate(entries), np.concatenate(places), starts), (count, length)
    )
    return lines.T.tocsr() if n <= m else lines
