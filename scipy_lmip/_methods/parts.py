"""The parts of a problem: groups of variables that share no residual with the others.

A part with a few variables is a small model, and is treated as if it stood alone. The rest of the
problem lends it no radius, and hides no rise of its cost.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._common import Array
from .._linalg.jacobian import Jacobian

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
    """Those that a dense Jacobian shows, or else the whole. A single variable makes no part."""
    gram, matrix, is_felt = jacobian.gram, jacobian.matrix, jacobian.norms > 0
    whole = [Part(slice(None), slice(None), is_felt.size)]
    if gram is None or gram.all():
        return whole
    labels = connected_components(gram != 0, directed=False)[1]
    largest = np.bincount(labels, is_felt).argmax()
    labels[~is_felt] = largest  # where they are the most likely to belong
    sizes, parts = np.bincount(labels), []
    if sizes[largest] in (1, labels.size):
        return whole
    for own in (np.flatnonzero(labels == k) for k in np.flatnonzero(sizes > 1)):
        rows = matrix[:, own].any(axis=1)
        if np.count_nonzero(matrix[rows]) > np.count_nonzero(matrix[:, own]):
            return whole  # the other columns are only orthogonal to these
        parts.append(Part(rows, own, own.size))
    return parts
