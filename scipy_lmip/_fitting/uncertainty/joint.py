"""What the result of a batch with shared parameters remembers: the one fit behind it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from ..._api.memo import notes_of
from ..._common import Array, Matrix, positive, row_norms, scaled, to_dense

KEY = "_joint"  # of an attribute of the result, which holds the fields of a `Joint` by name

INVOLVED = 1e-4  # least part of an undetermined unit direction that makes a quantity undetermined


class Joint(NamedTuple):
    """`places` has the batch's shape of x, and says where each entry is in the one fit, or -1."""

    result: OptimizeResult
    places: Array

    def spread(self, values: Array) -> Array:
        """Values for the one fit's variables, in the batch's shape."""
        return np.where(self.places < 0, np.nan, values[self.places])

    def wrap(self, of: Callable[..., Any] | None) -> Callable[..., Any] | None:
        """A function of the batch's x, as one of the one fit's."""
        return (lambda x: of(self.spread(x))) if callable(of) else of

    @property
    def curves(self) -> Curves:
        """Those that were not left out."""
        return Curves(**notes_of(self.result)["curves"])


def refuse_batch(result: Any, argument: str = "result") -> None:
    """The fits of a batch without shared parameters remember nothing."""
    is_batch = isinstance(result, OptimizeResult) and "cov" in result and "fun" not in result
    if is_batch and not joint_of(result):
        raise ValueError(
            f"`{argument}` must be that of one fit, but comes from `curve_fit_batch` without "
            "`shared`, or was unpickled from an earlier release. Read its field `cov`, or fit one "
            "data set with `curve_fit`."
        )


def joint_of(result: Any) -> Joint | None:
    stored = getattr(result, "__dict__", {}).get(KEY)
    return Joint(**stored) if stored else None


# --- The scatter of a fit with shared parameters, by eliminating each curve's own.
# Time and memory are in proportion to the curves.

UNRESOLVED = 1e-13  # with unit columns, a smaller eigenvalue of JᵀJ is rounding
STIFFNESS = 1e8  # of an equality beside the data; it leaves eight digits to either


class Curves(NamedTuple):
    """Parameter j of curve i is variable `places[i, j]`. Residual r belongs to `owners[r]`."""

    places: Array
    owners: Array
    shared: list[int]


class Eliminated:
    """As `Decomposed`. Each curve's parameters scatter like its own root times unit noise, whose
    last entries all curves have in common.
    """

    def __init__(self, jacobian: Matrix, normals: Matrix, is_fixed: Array, curves: Curves) -> None:
        places, owners, shared = self._curves = curves
        jacobian = sparse.csr_array(jacobian)
        units = self._units = ~is_fixed / positive(row_norms(jacobian.T))
        grams, least, held = _grams(scaled(jacobian, columns=units), owners, places), UNRESOLVED, 0
        if normals.shape[0]:
            normals = scaled(sparse.csr_array(normals), columns=units)
            normals = scaled(normals, 1 / positive(row_norms(normals)))
            stiff = _grams(normals, _owners(normals, places), places)
            grams, least = grams + STIFFNESS * stiff, UNRESOLVED * STIFFNESS / 100
            held = _eliminate(stiff, shared, UNRESOLVED)[3]
        roots, self._nulls, complements, rank = _eliminate(grams, shared, least)
        self.rank, self._roots = rank - held, roots * units[places][:, :, None]
        # What each curve's data say about the shared parameters: its part of their JᵀJ
        self.information = complements / np.outer(*[positive(units[: len(shared)])] * 2)

    def blocks(self) -> tuple[Array, Array]:
        """Each curve's covariance, and which of its parameters the data do not determine."""
        unknown = (self._nulls**2).sum(axis=2) > INVOLVED**2
        is_free = self._units[self._curves.places] > 0
        return self._roots @ self._roots.swapaxes(1, 2), unknown & is_free

    @cached_property
    def _root(self) -> Matrix:
        return self._joined(self._roots)

    def _joined(self, parts: Array) -> Matrix:
        """The curves' roots as one sparse matrix, with a row for each variable."""
        places, (count, n, width) = self._curves.places, parts.shape
        variables, first = np.unique(places, return_index=True)
        own = (first // n)[:, None] * n + np.arange(n)
        common = np.broadcast_to(count * n + np.arange(width - n), (variables.size, width - n))
        entries, columns = parts.reshape(-1, width)[first], np.hstack([own, common])
        starts, shape = np.arange(0, entries.size + 1, width), (variables.size, common[0, -1] + 1)
        return sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape)

    def covariance(self, gradients: Matrix | None) -> tuple[Array, Array]:
        rows = sparse.eye_array(self._units.size) if gradients is None else gradients
        root, s = sparse.csr_array(rows) @ self._root, len(self._curves.shared)
        own, common = root[:, :-s], to_dense(root[:, -s:])
        matrix, entries = common @ common.T, sparse.coo_array(own @ own.T)
        matrix[entries.row, entries.col] += entries.data
        return matrix, self._are_unknown(rows)

    def variances(self, gradients: Matrix) -> tuple[Array, Array]:
        root = sparse.csr_array(gradients) @ self._root
        return row_norms(root) ** 2, self._are_unknown(gradients)

    def times(self, v: Array) -> Array:
        return self._root @ (v @ self._root)

    def _are_unknown(self, gradients: Matrix) -> Array:
        rows = scaled(sparse.csr_array(gradients), columns=self._units)
        return row_norms(rows @ self._joined(self._nulls)) > INVOLVED * row_norms(rows)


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
    m = rows.shape[0]
    table = np.bincount(m * position[entries.col] + entries.row, entries.data, n * m).reshape(n, m)
    grams, runs = np.empty((count, n, n)), np.flatnonzero(np.diff(fit_of, prepend=-1))
    for i, j in zip(*np.triu_indices(n)):
        sums = np.add.reduceat(table[i] * table[j], runs)
        grams[:, i, j] = grams[:, j, i] = np.bincount(fit_of[runs], sums, count)
    return grams


def _eliminate(grams: Array, shared: list[int], least: float) -> tuple[Array, Array, Array, int]:
    """Each curve's root, its undetermined directions, its Schur complement; and the whole rank."""
    is_own = ~np.isin(np.arange(grams.shape[1]), shared)
    own, own_null, own_rank = _inverse_root(grams * is_own * is_own[:, None], least)
    own, own_null = own * is_own[:, None], own_null * is_own[:, None]
    response = np.eye(is_own.size)[:, shared] - own @ own.swapaxes(1, 2) @ grams[:, :, shared]
    complements = response.swapaxes(1, 2) @ grams @ response
    common, common_null, common_rank = _inverse_root(complements.sum(axis=0), least)
    roots = np.concatenate([own, response @ common], axis=2)
    nulls = np.concatenate([own_null, response @ common_null], axis=2)
    return roots, nulls, complements, own_rank + common_rank


def _inverse_root(matrices: Array, least: float) -> tuple[Array, Array, int]:
    """Roots of the pseudo-inverses, bases of the null spaces, and the sum of the ranks."""
    values, vectors = np.linalg.eigh(matrices)
    is_seen = (values > least)[..., None, :]
    root = vectors * is_seen / np.sqrt(np.where(is_seen, values[..., None, :], 1.0))
    return root, vectors * ~is_seen, int(is_seen.sum())
