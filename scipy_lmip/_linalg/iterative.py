"""Jacobians that are solved with by products alone: operators, and `tr_solver='lsmr'`."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsmr

from .._common import Array, Matrix, Scale, norm, positive
from .conjugate_gradients import CG_LIMIT, FORCING, conjugate_gradients
from .jacobian import RANK_FLOOR, VANISHING, Factor, Jacobian, Solve

NORM_PROBES = 6  # products that estimate all column norms, each to about 30 %
NORM_SCATTER = 8  # estimates within this factor of the median are indistinguishable from it


class OperatorJacobian(Jacobian):
    """J as a `LinearOperator`. Column norms are estimated from a few seeded random products.

    Once it has been multiplied by as often as writing it out would take, `tabulate` is asked for
    its matrix, with that matrix's solver. Both then take over, unless the answer is None.
    """

    direct = False

    def __init__(
        self, operator: Matrix, tabulate: Callable[[Matrix], Jacobian | None] | None = None
    ) -> None:
        self.matrix, self._tabulate = operator, tabulate
        self._table: Jacobian | None = None
        self._products = 0
        rng = np.random.default_rng(0)
        squares = np.zeros(operator.shape[1])
        for _ in range(NORM_PROBES):
            squares += self.tdot(rng.random(operator.shape[0]) - 0.5) ** 2
        norms = np.sqrt(squares * (12 / NORM_PROBES))  # the probes' variance is 1 / 12
        typical = np.median(norms[:: max(1, norms.size // 1000)])
        ordinary = (norms < NORM_SCATTER * typical) & (norms * NORM_SCATTER**2 > typical)
        self.norms = np.where(ordinary, typical, norms)

    def dot(self, d: Array) -> Array:
        self._products += 1
        return self._table.dot(d) if self._table else self.matrix.matvec(d)

    def tdot(self, r: Array) -> Array:
        self._products += 1
        return self._table.tdot(r) if self._table else self.matrix.rmatvec(r)

    @property
    def _iterations_left(self) -> int:
        """Until tabulating is the cheaper way."""
        left = (min(self.matrix.shape) - self._products) // 2
        return min(left, CG_LIMIT) if self._tabulate else CG_LIMIT

    def table(self) -> Jacobian | None:
        """The tabulated Jacobian, if it is there, or is due and fits."""
        if self._tabulate and self._iterations_left <= 0:
            self._table, self._tabulate = self._tabulate(self.matrix), None
        return self._table

    @property
    def is_matrix_free(self) -> bool:
        return self.table() is None

    @property
    def cheapest(self) -> Jacobian:
        return self.table() or self

    def row_terms(self, sizes: Array) -> Array:
        m = self.matrix.shape[0]
        return np.full(m, self.weigh(sizes) / np.sqrt(m))  # the rows cannot be told apart

    def dense(self) -> Array:
        return np.column_stack([self.dot(unit) for unit in np.eye(self.matrix.shape[1])])

    def widened(self, n: int) -> Jacobian:
        m, own = self.matrix.shape
        products = lambda d: self.dot(d[:own]), lambda r: np.pad(self.tdot(r), (0, n - own))
        return OperatorJacobian(LinearOperator((m, n), *products, dtype=float))

    def factor(self, damping: Scale, free: Array | None = None) -> Factor:
        @cache
        def factored() -> Factor:
            assert self._table is not None
            return self._table.factor(damping, free)

        if table := self.table():
            self.accurate = table.accurate
            return factored()
        iterate = _gradient_solver(self, damping, free)

        def solve(b: Array) -> Array:
            while not (table := self.table()):
                limit = self._iterations_left
                d = iterate(b, limit)
                if self.accurate or limit == CG_LIMIT:
                    return d
                self._products = min(self.matrix.shape)
            d, self.accurate = factored().solve(b), table.accurate
            return d

        return Factor(solve)


class LsmrJacobian(Jacobian):
    """Any Jacobian, solved with by LSMR under the user's `tr_options`."""

    direct = False

    def __init__(self, inner: Jacobian, options: dict[str, Any]) -> None:
        self.inner, self.matrix, self.norms = inner, inner.matrix, inner.norms
        self.options = dict(options)
        self.floor = RANK_FLOOR if self.options.pop("regularize", True) else 0.0

    def dot(self, d: Array) -> Array:
        return self.inner.dot(d)

    def tdot(self, r: Array) -> Array:
        return self.inner.tdot(r)

    @property
    def unrestricted(self) -> Jacobian:
        return self.inner

    def dense(self) -> Array:
        return self.inner.dense()

    def widened(self, n: int) -> Jacobian:
        return self.inner.widened(n)

    def factor(self, damping: Scale, free: Array | None = None) -> Factor:
        solve = _gradient_solver(self, damping, free)
        dot, tdot = _restricted(self, free)
        squares = positive(self.norms if free is None else self.norms[free]) ** 2
        unit = (squares + damping) ** -0.5
        root = np.sqrt(np.maximum(damping, self.floor * squares)) * unit
        m, n = self.matrix.shape[0], unit.size
        stacked = LinearOperator(
            (m + n, n),
            matvec=lambda v: np.concatenate([dot(unit * v), root * v]),
            rmatvec=lambda r: unit * tdot(r[:m]) + root * r[m:],
            dtype=float,
        )

        def fit(r: Array) -> Array:
            # LSMR compares Aᵀr with r; the forcing term is relative to the first Aᵀr.
            tolerance = FORCING**2 * norm(unit * tdot(r)) / max(norm(r), VANISHING)
            defaults = {"atol": tolerance, "btol": tolerance, "conlim": 0, "maxiter": CG_LIMIT}
            v, reason = lsmr(stacked, np.r_[r, np.zeros(n)], **{**defaults, **self.options})[:2]
            self.accurate = reason != 7 or "maxiter" in self.options
            return unit * v

        return Factor(solve, fit)


def _restricted(jacobian: Jacobian, free: Array | None) -> tuple[Solve, Solve]:
    """Products with J[:, free] and with its transpose."""
    if free is None:
        return jacobian.dot, jacobian.tdot
    full = np.zeros(jacobian.matrix.shape[1])

    def dot(v: Array) -> Array:
        full[free] = v
        return jacobian.dot(full)

    return dot, lambda r: jacobian.tdot(r)[free]


def _gradient_solver(
    jacobian: Jacobian, damping: Scale, free: Array | None
) -> Callable[..., Array]:
    """Conjugate gradients on the damped normal equations."""
    dot, tdot = _restricted(jacobian, free)
    squares = positive(jacobian.norms if free is None else jacobian.norms[free]) ** 2
    damping = np.maximum(damping, RANK_FLOOR * squares)
    unit = (squares + damping) ** -0.5

    def apply(v: Array) -> Array:
        v = unit * v
        product = damping * v
        product += tdot(dot(v))
        product *= unit
        return product

    def solve(b: Array, limit: int = CG_LIMIT) -> Array:
        v, jacobian.accurate = conjugate_gradients(apply, None, unit * b, limit)
        return unit * v

    return solve
