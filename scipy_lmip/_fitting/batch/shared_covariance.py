"""Each fit's block of the joint covariance, by eliminating its own parameters."""

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from ..._common import Array, Matrix, positive, row_norms, scaled, warn
from ..uncertainty.scatter import loss_of, noise_variance, plain_jacobian

UNRESOLVED = 1e-13  # with unit columns, a smaller eigenvalue of JᵀJ is rounding
INVOLVED = 1e-8  # least squared part of an undetermined direction that leaves a variable unknown
STIFFNESS = 1e8  # of an active constraint beside the data; it leaves eight digits to either


def blocks_of_covariance(
    result: OptimizeResult, fit_of: Array, places: Array, shared: list[int], is_absolute: bool
) -> Array:
    """Of shape (fits, n, n). Residual r belongs to the fit `fit_of[r]`."""
    (count, n), normals = places.shape, result.active_normals
    if normals is None:
        warn("`cov` is NaN: it is not defined for a set of matrices or a custom set.")
        return np.full((count, n, n), np.nan)
    jacobian = sparse.csr_array(plain_jacobian(result, loss_of(result)))
    is_free = result.active_mask == 0
    units = is_free / positive(row_norms(jacobian.T))
    grams, least = _grams(scaled(jacobian, columns=units), fit_of, places), UNRESOLVED
    held = 0
    if normals.shape[0]:
        normals = scaled(sparse.csr_array(normals), columns=units)
        normals = scaled(normals, 1 / positive(row_norms(normals)))
        stiff = _grams(normals, _owners(normals, places), places)
        grams, least = grams + STIFFNESS * stiff, UNRESOLVED * STIFFNESS / 100
        held = _eliminate(stiff, is_free[places], shared, UNRESOLVED)[2]
    with np.errstate(all="ignore"):
        blocks, unknown, rank = _eliminate(grams, is_free[places], shared, least)
        factor = noise_variance(result, rank - held, is_absolute)
        blocks *= units[places][:, :, None] * units[places][:, None]
        varies = is_free[places]
        unknown = varies if factor == np.inf else unknown
        blocks *= factor if factor < np.inf else 1.0
    is_unknown = unknown[:, :, None] & varies[:, None]
    blocks[is_unknown | is_unknown.swapaxes(1, 2)] = np.inf
    return blocks


def _owners(rows: Matrix, places: Array) -> Array:
    """The fit that each row belongs to. One on shared variables alone goes to any."""
    owner = np.zeros(places.max() + 1, dtype=int)
    owner[places] = np.arange(len(places))[:, None]
    entries, last = rows.tocoo(), np.zeros(rows.shape[0], dtype=int)
    np.maximum.at(last, entries.row, entries.col * (entries.data != 0))  # the shared come first
    return owner[last]


def _grams(rows: Matrix, fit_of: Array, places: Array) -> Array:
    """Each fit's part of the Gram matrix, by its own parameters."""
    (count, n), entries = places.shape, rows.tocoo()
    position = np.zeros(places.max() + 1, dtype=int)
    position[places] = np.arange(n)
    table = np.zeros((n, rows.shape[0]))
    np.add.at(table, (position[entries.col], entries.row), entries.data)
    grams = np.empty((count, n, n))
    for i, j in zip(*np.triu_indices(n)):
        grams[:, i, j] = grams[:, j, i] = np.bincount(fit_of, table[i] * table[j], count)
    return grams


def _eliminate(
    grams: Array, free: Array, shared: list[int], least: float
) -> tuple[Array, Array, int]:
    """The blocks of the pseudo-inverse, which free parameters are undetermined, and the rank."""
    is_shared = np.isin(np.arange(grams.shape[1]), shared)
    own, own_null, own_rank = _inverse(grams * ~is_shared * ~is_shared[:, None], least)
    response = np.eye(is_shared.size)[:, shared] - own @ grams[:, :, shared]  # to the shared ones
    complement = (response.swapaxes(1, 2) @ grams @ response).sum(axis=0)
    common, common_null, common_rank = _inverse(complement, least)
    blocks, null = (response @ part @ response.swapaxes(1, 2) for part in (common, common_null))
    unseen = np.einsum("bii->bi", own_null) * ~is_shared + np.einsum("bii->bi", null)
    return own + blocks, free & (unseen > INVOLVED), own_rank + common_rank


def _inverse(matrices: Array, least: float) -> tuple[Array, Array, int]:
    """The pseudo-inverses, the projectors onto the null spaces, and the sum of the ranks."""
    values, vectors = np.linalg.eigh(matrices)
    is_seen = values > least
    weights = np.where(is_seen, 1 / np.where(is_seen, values, 1.0), 0.0), ~is_seen
    inverse, null = ((vectors * w[..., None, :]) @ vectors.swapaxes(-1, -2) for w in weights)
    return inverse, null, int(is_seen.sum())
