"""Leading eigenpairs of a large Hermitian matrix, by a warm-started block Krylov iteration.

ARPACK works on one vector, so it can miss copies of a repeated eigenvalue, cannot start from
last time's eigenvectors, and reads the matrix once for each product. A block does all three well.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._common import Array

SPARE = 6  # probes beyond the rank, which all see the level of the bulk
BREAKDOWN = 1e-13  # a new direction this small, relative to the matrix, is rounding


class RitzPairs(NamedTuple):
    """Approximate eigenpairs, largest first, with the norm of each pair's residual."""

    values: Array
    vectors: Array
    errors: Array


def refine_eigenpairs(
    apply: Callable[[Array], Array], start: Array, budget: int
) -> Iterator[RitzPairs]:
    """Yield better and better pairs, as many as `start` has columns.

    Ends after about `budget` products, or when the pairs are exact.
    """
    count = start.shape[1]
    basis = np.linalg.qr(start)[0]
    images = apply(basis)
    newest = images
    while True:
        size = np.linalg.norm(images, axis=0).max()
        block = _new_directions(basis, newest, BREAKDOWN * size)
        if block.shape[1]:
            newest = apply(block)
            basis, images = np.hstack([basis, block]), np.hstack([images, newest])
        values, rotation = np.linalg.eigh(basis.conj().T @ images)
        values, rotation = values[::-1][:count], rotation[:, ::-1][:, :count]
        vectors = basis @ rotation
        errors = np.linalg.norm(images @ rotation - vectors * values, axis=0)
        yield RitzPairs(values, vectors, errors)
        if not block.shape[1] or basis.shape[1] >= budget:
            return


def _new_directions(basis: Array, block: Array, negligible: float) -> Array:
    """An orthonormal basis of the part of `block` outside `basis`."""
    block = block - basis @ (basis.conj().T @ block)
    left, values, _ = np.linalg.svd(block, full_matrices=False)
    left = left[:, values > negligible]
    return np.linalg.qr(left - basis @ (basis.conj().T @ left))[0]


def split_off_bulk(
    apply: Callable[[Array], Array], probes: Array
) -> tuple[Array, Array, float] | None:
    """Write the matrix as level * I plus a part of lower rank than the number of `probes`.

    The probes are random and orthonormal. Returns that part's eigenvectors, the matrix's
    eigenvalues on them, and the level; or None.
    """
    images = apply(probes)
    seen = np.linalg.eigvalsh(probes.T @ images)
    spreads = seen[SPARE - 1 :] - seen[: 1 - SPARE]
    if spreads.min() > BREAKDOWN * abs(images).max() * len(probes) ** 0.5:
        return None
    level = float(seen[spreads.argmin() + SPARE // 2])
    left, values, _ = np.linalg.svd(images - level * probes, full_matrices=False)
    basis = left[:, values > BREAKDOWN * max(values[0], abs(level))]
    if basis.shape[1] + SPARE > probes.shape[1]:
        return None
    values, rotation = np.linalg.eigh(basis.conj().T @ apply(basis))
    return basis @ rotation, values, level
