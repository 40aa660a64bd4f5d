"""The judge's test of a regular point, for many fits at once. It calls no failure."""

import numpy as np

from .._common import Array
from .._linalg.batched import diagonal, total
from .._problem.arguments import Tolerances
from .judge import ROUNDING
from .regular import is_believed

UNRESOLVED = 1e-13  # with unit columns, a smaller eigenvalue of JᵀJ is rounding
INVOLVED = (
    1e-8  # least squared part of an undetermined direction that makes a variable undetermined
)


def inverse_on_face(gram: Array, free: Array) -> tuple[Array, Array]:
    """Inverses of JᵀJ on the `free` variables, infinite for undetermined ones, and the ranks."""
    norms = np.sqrt(diagonal(gram))
    units = np.where(free & (norms > 0), 1 / norms, 0.0)
    values, vectors = np.linalg.eigh(np.nan_to_num(gram * units * units[:, None]).T)
    resolved = values > UNRESOLVED
    roots = vectors * np.where(resolved, values**-0.5, 0.0)[:, None]
    inverse = np.einsum("bik,bjk->ijb", roots, roots) * units * units[:, None]
    unknown = free & (np.einsum("bik,bk->ib", vectors**2, ~resolved) > INVOLVED)
    inverse[(unknown & free[:, None]) | (free & unknown[:, None])] = np.inf
    return inverse, resolved.sum(axis=1)


def meets_tolerances(
    tolerances: Tolerances, x: Array, cost: Array, norms: Array, d: Array, offer: Array
) -> Array:
    """The status that each fit has if it is regular, or 0. `d` is its undamped step over C."""
    ftol, xtol, gtol, _ = tolerances
    terms = np.sqrt(total((norms * x) ** 2))
    short = (abs(d) * norms <= np.maximum(xtol * abs(x) * norms, xtol**1.5 * terms)).all(axis=0)
    root = np.sqrt(2 * cost) <= max(xtol**1.5, ROUNDING) * terms
    status = np.where(short & (root | (offer <= xtol * cost)), 3, 0)
    status = np.where(offer <= ftol * cost, np.where(short, 4, 2), status)
    return np.where(offer <= gtol**2 * cost, 1, status)


def is_regular(
    tolerances: Tolerances, x: Array, cost: Array, norms: Array, variances: Array, error: Array
) -> Array:
    """Whether the model can be believed. `variances` is the diagonal of (JᵀJ)⁻¹ on the face."""
    # With unit columns, the trace of the inverse is at least its largest eigenvalue.
    least = total(variances * norms**2) ** -0.5
    size, terms = np.sqrt(2 * cost), np.sqrt(total((norms * x) ** 2))
    root = size <= max(tolerances.xtol**1.5, ROUNDING) * terms
    return is_believed(least, error, terms * ~root, size)
