"""Sparse saddle-point systems: a Jacobian beside many rows that must hold.

Adding heavily weighted rows to JᵀJ rounds its weak directions away. Here each row keeps an unknown
of its own, which is eliminated right after the row's variables. That needs no pivoting, and for a
chain of states it is the Riccati recursion.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse

from .._common import Array, Matrix, scaled
from .elimination import eliminate_groups
from .general import FixedPattern
from .gram import gram_pattern, within_pattern
from .long_rows import long_rows
from .ordering import Ordering
from .pattern import Pattern
from .sparse_cholesky import SparseCholesky
from .sparse_normal import is_affordable

# From (b, g), the u and v with (JᵀJ + damping) u + Rᵀv = b and R u - v = g, for weighted rows R
SaddleSolve: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]


class Saddle:
    """The analysis of one pattern of J above its rows. It serves every face and damping."""

    def __init__(self, stacked: Matrix, m: int) -> None:
        self.pattern = Pattern(stacked)
        self.m = m
        self.n = stacked.shape[1]
        self._lengths = np.diff(stacked.indptr)
        self._long = long_rows(stacked)
        ones = self.pattern.ones()
        self._gram = gram_pattern(ones[np.flatnonzero(~self._long)] if self._long.any() else ones)
        ordering = Ordering(self._gram)
        self.is_affordable = is_affordable(SparseCholesky(self._gram, ordering))
        # A long row of J would fill JᵀJ, so it too gets an unknown.
        self._is_own = self._long | (np.arange(self._long.size) >= m)
        self._own_entries = np.flatnonzero(self._is_own.repeat(self._lengths))
        if self.is_affordable:
            self._analyse(ones[np.flatnonzero(self._is_own)], ordering)

    def _analyse(self, rows: Matrix, ordering: Ordering) -> None:
        """Fix the system's pattern and its order of elimination."""
        gram, count = self._gram.copy(), rows.shape[0]
        # Each entry of the system is labelled with its place in the data that `factor` gathers.
        gram.data, rows.data = 1.0 + np.arange(gram.nnz), 1.0 + gram.nnz + np.arange(rows.nnz)
        corner = sparse.eye_array(count, format="csr")
        halves = [sparse.hstack(pair, "csr") for pair in ([gram, rows.T.tocsr()], [rows, corner])]
        system = sparse.csr_array(sparse.vstack(halves, "csr"))
        turns = np.argsort(self._order_variables(ordering))
        # Hubs come last, and a row that waited for them would be tied to all other rows.
        awaited = np.where(turns < self.n - ordering.hubs, turns, -1)
        last = np.full(count, -1)
        np.maximum.at(last, np.arange(count).repeat(np.diff(rows.indptr)), awaited[rows.indices])
        last[(last < 0) | self._long[self._is_own]] = self.n
        order = np.argsort(np.concatenate([turns, last + 0.5]), kind="stable")
        self._system = FixedPattern(system, order)
        self._sources = self._system.arrange(system).astype(int) - 1
        self._diagonal = np.flatnonzero(
            gram.indices == np.arange(self.n).repeat(np.diff(gram.indptr))
        )

    def _order_variables(self, ordering: Ordering) -> Array:
        order = np.arange(self.n) if ordering.order is None else ordering.order
        if ordering.narrow:
            return order
        body = order[: self.n - ordering.hubs]
        groups = np.unique(self.pattern.groups[body], return_inverse=True)[1]
        found = eliminate_groups(self._gram[body][:, body], groups)
        return np.concatenate([body[found.order], order[body.size :]])

    def factor(
        self, stacked: Matrix, damping: Array, free: Array, units: Array, weights: Array
    ) -> SaddleSolve | None:
        """For R = weights * units * rows, without those of weight 0. None if it is singular.

        `units` make each row about as long as a column of J. `damping` is that of `free`.
        """
        m, n, own = self.m, self.n, self._is_own
        units, squares = np.r_[np.ones(m), units], np.r_[np.ones(m), weights**2]
        # A light copy of each row joins JᵀJ, which may be singular without it.
        joined = np.where(own, ~self._long * squares / (1 + squares), 1.0)
        rest = np.where(self._long, squares, squares * joined)
        light = scaled(stacked, np.sqrt(joined) * units)
        gram = within_pattern(self._gram, (light.T.tocsr() @ light).T.tocsr())
        entries = (stacked.data * units.repeat(self._lengths))[self._own_entries]
        kept = np.flatnonzero(own & (squares > 0))
        inner = self._system.solver(
            np.concatenate([gram, entries])[self._sources],
            np.concatenate([gram[self._diagonal[free]] + damping, -1 / rest[kept]]),
            np.concatenate([free, n + np.flatnonzero(squares[own] > 0)]),
        )
        if inner is None:
            return None
        active, transposed = kept[kept >= m], light.T
        root, sizes = np.sqrt(joined), np.sqrt(squares[active])

        def solve(b: Array, g: Array) -> tuple[Array, Array]:
            targets = np.zeros(own.size)
            targets[active] = g / sizes
            top = b + (transposed @ (root * targets))[free]
            found = inner(np.concatenate([top, targets[kept]]))
            return found[: free.size], found[found.size - active.size :] * sizes / rest[active]

        return solve
