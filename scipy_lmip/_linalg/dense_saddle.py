"""A dense saddle-point system, by LU with pivoting. Only its stiffest rows keep their unknowns."""

import numpy as np
from scipy.linalg import lapack

from .._common import Array
from .jacobian import Solve

SOFT = 1e-3  # a row with a larger q loses no digits that matter by joining JᵀJ
LEAST_SOFT = 1e-8  # the floor under q for stiff rows that must join it, for they are too many


def factor_dense(gram: Array, rows: Array, added: Array, kept: Array) -> Solve | None:
    """A solver for the unknowns that are `kept`, given p followed by -q. None if it is singular."""
    n = len(gram)
    free, active = np.flatnonzero(kept[:n]), np.flatnonzero(kept[n:])
    size, q = free.size, -added[n + active]
    if not size:
        return lambda b: -b / q
    if not kept.all():
        gram, rows = gram[free][:, free], rows[active][:, free]
    is_stiff = q < SOFT
    is_stiff[np.argsort(q)[2 * n :]] = False
    stiff, soft = rows[is_stiff], rows[~is_stiff]
    weights = 1 / np.maximum(q[~is_stiff], LEAST_SOFT)
    system = np.zeros((size + len(stiff),) * 2)
    system[:size, :size] = gram + soft.T @ (weights[:, None] * soft)
    system[size:, :size], system[:size, size:] = stiff, stiff.T
    system.reshape(-1)[:: len(system) + 1] += np.concatenate([added[free], -q[is_stiff]])
    *factors, failed = lapack.dgetrf(system.T, overwrite_a=1)

    def solve(b: Array) -> Array:
        pulls, y = weights * b[size:][~is_stiff], np.empty(active.size)
        right = np.concatenate([b[:size] + pulls @ soft, b[size:][is_stiff]])
        x = lapack.dgetrs(*factors, right)[0]
        y[is_stiff] = x[size:]
        y[~is_stiff] = weights * (soft @ x[:size]) - pulls
        return np.concatenate([x[:size], y])

    return None if failed else solve
