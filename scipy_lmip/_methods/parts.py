"""The parts of a problem: groups of variables that share no residual with the others.

A part with a few variables is a small model, and is treated as if it stood alone. The rest of the
problem lends it no radius, and hides no rise of its cost.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import issparse
from scipy.sparse.csgraph import connected_components

from .._common import Array
from .._linalg.jacobian import Jacobian
from .damping import CHEAP_SIZE

FEW = 40  # up to this many unknowns are a model's parameters, whose magnitudes mean something


class Part(NamedTuple):
    """Some residuals, and the `size` variables that only they feel."""

    rows: Array | slice
    variables: Array | slice
    size: int

    @property
    def is_whole(self) -> bool:
        return isinstance(self.rows, slice)

    @property
    def is_small(self) -> bool:
        return self.size <= FEW


def find_parts(jacobian: Jacobian) -> list[Part]:
    """Those that are cheap to find, or else the whole. A single variable makes no part."""
    gram, matrix, is_felt = jacobian.gram, jacobian.matrix, jacobian.norms > 0
    whole = [Part(slice(None), slice(None), is_felt.size)]
    if is_sparse := issparse(matrix) and matrix.nnz <= CHEAP_SIZE:
        gram = jacobian.sparse_gram(FEW)
    if gram is None or (not is_sparse and gram.all()):
        return whole
    labels = connected_components(gram != 0, directed=False)[1]
    largest = np.bincount(labels, is_felt).argmax()
    labels[~is_felt] = largest  # where they are the most likely to belong
    sizes = np.bincount(labels)
    chosen = np.flatnonzero(sizes > 1)
    # Each part costs some calls in every step, which would outweigh a sparse factorisation.
    if sizes[largest] in (1, labels.size) or (is_sparse and chosen.size > FEW):
        return whole
    (rows, columns), of_row = matrix.nonzero(), np.full(matrix.shape[0], -1)
    of_row[rows] = labels[columns]
    if (of_row[rows] != labels[columns]).any():
        return whole  # the columns are only orthogonal
    return [Part(of_row == k, np.flatnonzero(labels == k), int(sizes[k])) for k in chosen]
