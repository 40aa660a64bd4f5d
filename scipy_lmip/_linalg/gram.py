"""JᵀJ by small dense products, for a Jacobian whose rows come in runs that share their columns.

Each run is one residual block of the user's: an edge, an observation, a pixel. Unlike SciPy's
product, the result keeps its zeros, and so has the same pattern every time.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._common import Array, Matrix
from .._memory import most_entries

SHAPES = 12  # the most shapes of runs; each costs a few array operations
IN_CACHE = 30_000  # entries that are worked on at a time


def entry_keys(matrix: Matrix) -> Array:
    """The place of each entry of a square CSR matrix, if it were dense."""
    n = matrix.shape[0]
    return np.arange(0, n * n, n).repeat(np.diff(matrix.indptr)) + matrix.indices


def within_pattern(pattern: Matrix, matrix: Matrix) -> Array:
    """The entries of a square CSR matrix at their places in a sorted pattern that covers it."""
    if np.array_equal(matrix.indices, pattern.indices):
        return matrix.data
    data = np.zeros(pattern.nnz)  # SciPy's product drops zeros
    data[np.searchsorted(entry_keys(pattern), entry_keys(matrix))] = matrix.data
    return data


class GramPlan(NamedTuple):
    """Where the runs of a Jacobian are, and where their products go in JᵀJ."""

    runs: list[tuple[Array | None, tuple[int, int]]]  # entries of J, and each run's shape
    places: Array  # of the products' entries in the pattern
    pattern: Matrix  # with sorted rows and a full diagonal

    def gram(self, matrix: Matrix) -> Matrix:
        pattern = self.pattern
        data = np.zeros(self.pattern.nnz)
        start = 0
        for entries, (height, width) in self.runs:
            blocks = matrix.data if entries is None else matrix.data[entries]
            blocks = blocks.reshape(-1, height, width)
            for first in range(0, len(blocks), step := 1 + IN_CACHE // (width * (width + height))):
                some = blocks[first : first + step]
                products = (some.swapaxes(1, 2) @ some.copy()).ravel()  # the copy avoids `syrk`
                np.add.at(data, self.places[start : start + products.size], products)
                start += products.size
        return sparse.csr_array((data, pattern.indices, pattern.indptr), pattern.shape)


def plan_gram(indices: Array, indptr: Array, n: int) -> GramPlan | None:
    """Find the runs in a CSR pattern. None if they are too short, or of too many shapes."""
    lengths = np.diff(indptr)
    if not lengths.size or not lengths.all():
        return None
    leads = indices[indptr[:-1]]
    if 2 * np.count_nonzero(np.diff(leads)) >= lengths.size:
        return None
    marks = np.random.default_rng(0).random(n)
    signatures = np.add.reduceat(marks[indices], indptr[:-1])
    starts = np.flatnonzero(np.diff(signatures, prepend=-1.0) != 0)
    heights = np.diff(starts, append=lengths.size)
    widths = lengths[starts]
    shapes, kinds = np.unique(heights * (n + 1) + widths, return_inverse=True)
    entries = np.square(widths, dtype=float).sum()
    if 2 * starts.size > lengths.size or shapes.size > SHAPES or entries > most_entries():
        return None
    runs, all_columns = [], []
    for kind, (height, width) in enumerate(zip(*np.divmod(shapes, n + 1))):
        first = indptr[starts[kinds == kind], None]
        own = None if shapes.size == 1 else (first + np.arange(height * width)).ravel()
        columns = indices[first + np.arange(width)].astype(np.int64)
        given = (indices if own is None else indices[own]).reshape(-1, height, width)
        if (given != columns[:, None]).any():  # the same columns, but in another order
            return None
        runs.append((own, (int(height), int(width))))
        all_columns.append(columns)
    ends = np.append(0, np.cumsum(widths))
    members = indices[np.repeat(indptr[starts] - ends[:-1], widths) + np.arange(ends[-1])]
    pattern = gram_pattern(sparse.csr_array((np.ones(ends[-1]), members, ends), (starts.size, n)))
    keys = entry_keys(pattern)
    return GramPlan(runs, np.concatenate([_locate(keys, own, n) for own in all_columns]), pattern)


def _locate(keys: Array, columns: Array, n: int) -> Array:
    """The place among the `keys` of each pair of columns in each run.

    A column that always follows its neighbour does so in the pattern too, and needs no search.
    """
    is_lead = np.append(True, (np.diff(columns) != 1).any(axis=0))
    leads, lead_of = np.flatnonzero(is_lead), np.cumsum(is_lead) - 1
    found = np.searchsorted(keys, n * columns[:, :, None] + columns[:, None, leads])
    return (found[:, :, lead_of] + (np.arange(is_lead.size) - leads[lead_of])).ravel()


def distinct_rows(pattern: Matrix) -> Array:
    """The first of each set of rows of a CSR array that have the same columns, by a 64-bit hash."""
    marks = np.random.default_rng(0).bit_generator.random_raw(pattern.shape[1])
    sums = np.append(np.uint64(0), np.cumsum(marks[pattern.indices]))
    return np.sort(np.unique(np.diff(sums[pattern.indptr]), return_index=True)[1])


def gram_pattern(ones: Matrix) -> Matrix:
    """The pattern of JᵀJ, with sorted rows and a full diagonal."""
    pattern = ones.T.tocsr() @ ones + sparse.eye_array(ones.shape[1], format="csr")
    return pattern.T.tocsr()  # it is symmetric, and transposing sorts it
