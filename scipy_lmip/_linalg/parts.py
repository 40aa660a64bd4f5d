"""The parts of a problem: groups of variables that share no residual with the others."""

import numpy as np
from scipy.sparse import issparse
from scipy.sparse.csgraph import connected_components

from .._common import FEW, Array
from .jacobian import Jacobian

SEARCHED = 2e5  # entries of a sparse Jacobian up to which its parts are looked for


def find_parts(jacobian: Jacobian) -> list[tuple[Array, Array]]:
    """Masks of the rows and the variables of each part that is cheap to find.

    A single variable makes no part, and neither does the whole.
    """
    gram, matrix, is_felt = jacobian.gram, jacobian.matrix, jacobian.norms > 0
    if is_sparse := issparse(matrix) and matrix.nnz <= SEARCHED:
        gram = jacobian.sparse_gram(FEW)
    if gram is None or (not is_sparse and gram.all()):
        return []
    labels = connected_components(gram != 0, directed=False)[1]
    largest = np.bincount(labels, is_felt).argmax()
    labels[~is_felt] = largest  # where they are the most likely to belong
    sizes = np.bincount(labels)
    chosen = np.flatnonzero(sizes > 1)
    # Each part costs some passes in every step, which would outweigh a sparse factorisation.
    if sizes[largest] in (1, labels.size) or (is_sparse and chosen.size > FEW):
        return []
    (rows, columns), of_row = matrix.nonzero(), np.full(matrix.shape[0], -1)
    of_row[rows] = labels[columns]
    if (of_row[rows] != labels[columns]).any():
        return []  # the columns are only orthogonal
    return [(of_row == k, labels == k) for k in chosen]
