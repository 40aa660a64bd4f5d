"""A constraint on one fit's parameters, as constraints on the variables of a shared fit."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from ..._common import Array
from ..._problem.call import or_none
from ..._problem.given_jacobian import as_matrix
from ..._problem.nonlinear import from_dict
from ..._region.translate import as_items
from ...sets._block import Block


def for_each_fit(item: Any, places: Array, start: Array) -> list[Any]:
    """Parameter j of fit i is variable `places[i, j]`. A limit on shared ones is stated once."""
    if isinstance(item, Block):
        indices = list(item.indices) if isinstance(item.indices, tuple | range) else item.indices
        own = np.unique(places[:, indices], axis=0)
        own = own[:, None] if own.ndim == 1 else own
        return [each for inner in as_items(item.item) for each in for_each_fit(inner, own, start)]
    count, n = len(places), places[0].size
    chosen = sparse.eye_array(start.size, format="csr")[places.ravel()]
    if isinstance(item, LinearConstraint) and item.A.shape[1] == n:
        rows = sparse.kron(sparse.eye_array(count), sparse.csr_array(item.A), "csr") @ chosen
        limits = (
            np.tile(np.broadcast_to(side, item.A.shape[0]), count) for side in (item.lb, item.ub)
        )
        return [LinearConstraint(rows, *limits, np.tile(item.keep_feasible, count))]
    places = np.unique(places, axis=0)
    if isinstance(item, NonlinearConstraint | dict):
        item = from_dict(item, "constraints") if isinstance(item, dict) else item
        if joined := or_none(_joined, item, places, start):  # the solver says what is wrong
            return [joined]
    return [Block(own, item) for own in places]


def _joined(item: NonlinearConstraint, places: Array, start: Array) -> NonlinearConstraint:
    """One constraint for all fits, so that they share its difference probes."""
    count, n, size = len(places), places[0].size, np.size(item.fun(start[places[0]]))
    chosen = sparse.eye_array(start.size, format="csr")[places.ravel()]

    def fun(x: Array) -> Array:
        return np.concatenate([np.atleast_1d(item.fun(own)) * 1.0 for own in x[places]])

    def jac(x: Array) -> Any:
        return _diagonal([item.jac(own) for own in x[places]], n) @ chosen

    def hess(x: Array, weights: Array) -> Any:
        pairs = zip(x[places], weights.reshape(count, size))
        return chosen.T @ _diagonal([item.hess(*pair) for pair in pairs], n) @ chosen

    pattern, step = item.finite_diff_jac_sparsity, item.finite_diff_rel_step
    pattern = sparse.csr_array(np.ones((size, n)) if pattern is None else as_matrix(pattern))
    if np.ndim(step):
        step, given = np.full(start.size, np.max(step)), step
        step[places.reshape(count, n)] = given
    return NonlinearConstraint(
        fun,
        *(np.tile(np.broadcast_to(side, size), count) for side in (item.lb, item.ub)),
        jac if callable(item.jac) else item.jac,
        hess if callable(item.hess) else item.hess,
        np.any(item.keep_feasible),
        step,
        sparse.kron(sparse.eye_array(count), pattern, "csr") @ chosen,
    )


def _diagonal(blocks: list[Any], n: int) -> Any:
    return sparse.block_diag([sparse.coo_array(as_matrix(b) @ np.eye(n)) for b in blocks], "csr")
