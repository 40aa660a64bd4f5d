"""Solving by products alone: conjugate gradients, refinement, operators and `tr_solver='lsmr'`."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, lsmr

from .._common import EPS, Array, Matrix, Product, Scale, inner, norm, positive
from .._memory import most_entries
from .jacobian import RANK_FLOOR, VANISHING, Factor, Jacobian, Solve

# --- SciPy's conjugate gradients, on plain functions.

CG_LIMIT = 2000  # iterations of one solve; the outer iteration continues from where it stops
FORCING = 1e-4  # reduction of the residual that an iterative solve must reach


def conjugate_gradients(
    apply: Solve,
    precondition: Solve | None,
    b: Array,
    limit: int,
    tolerance: float = FORCING,
    guess: Array | None = None,
) -> tuple[Array, bool]:
    """Solve a positive definite system; also say whether the tolerance was met.

    It starts from the best multiple of `guess`, which is never a worse start than zero.
    """
    shape, start = (b.size, b.size), np.zeros(b.size)
    operator = LinearOperator(shape, apply, dtype=float)
    inverse = precondition and LinearOperator(shape, precondition, dtype=float)
    enough = tolerance * norm(b)
    if guess is not None and (curvature := inner(guess, image := apply(guess))) > 0:
        length = inner(guess, b) / curvature
        start, b = length * guess, b - length * image
    x, unfinished = cg(operator, b, rtol=0.0, atol=enough, maxiter=limit, M=inverse)
    return (start + x, not unfinished) if np.isfinite(x).all() else (b, False)


# --- Iterative refinement by generalised conjugate residuals (Eisenstat, Elman and Schultz 1983).
# Each step minimises the residual over all corrections so far. So a solver that is poor in only a
# few directions costs only a few steps.

STALLED = 0.9  # refining ends when two steps leave this fraction of the residual


def refine(product: Product, solve: Solve, b: Array, x: Array, allowed: Array, limit: int) -> Array:
    """Improve the solution x until no residual is above what is `allowed`, in `limit` steps."""
    residual = (b - product(x)) / allowed
    moves: list[tuple[Array, Array]] = []
    sizes = [np.inf, np.inf, norm(residual)]
    while abs(residual).max() > 1 and len(moves) < limit and sizes[-1] <= STALLED * sizes[-3]:
        move = solve(residual * allowed)
        image = product(move) / allowed
        for earlier, its_image in moves:
            fraction = inner(image, its_image)
            move, image = move - fraction * earlier, image - fraction * its_image
        if not 0 < (size := norm(image)) < np.inf:
            break
        moves.append((move / size, image / size))
        length = inner(residual, image) / size**2
        x, residual = x + length * move, residual - length * image
        sizes.append(norm(residual))
    return x


# --- Jacobians that are solved with by products alone: operators, and `tr_solver='lsmr'`.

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

    def row_scales(self, sizes: Array) -> Array:
        m = self.matrix.shape[0]
        return np.full(m, self.scaled_norm(sizes) / np.sqrt(m))  # the rows cannot be told apart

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


# --- The matrix of an operator, from one product for each column or row.

DENSE_WORK = 2e11  # likewise for the flops of a dense factorisation
SPARSE_FRACTION = 0.2  # a table with fewer nonzeros than this fraction is kept sparse
SAMPLE = 16  # lines that show how full a table will be


def tabulate(operator: Matrix) -> Matrix | None:
    """An array or a sparse array, or None if it would be too large."""
    m, n = operator.shape
    count, length, product = (n, m, operator.matvec) if n <= m else (m, n, operator.rmatvec)
    unit = np.zeros(count)

    def line(j: int) -> Matrix:
        unit[j] = 1.0
        values = np.array(product(unit))
        unit[j] = 0.0
        values[abs(values) < EPS * norm(values)] = 0.0  # what a fast transform leaves of zeros
        return values

    sample = np.linspace(0, count - 1, SAMPLE).astype(int)
    fraction = np.mean([np.count_nonzero(line(j)) for j in sample]) / length
    if fraction > SPARSE_FRACTION:
        if m * n > most_entries() or m * n * count > DENSE_WORK:
            return None
        table = np.empty((count, length))
        for j in range(count):
            table[j] = line(j)
        return table.T if n <= m else table
    room = most_entries()
    if fraction * m * n > room:
        return None
    places, entries = [], []
    for j in range(count):
        values = line(j)
        places.append(np.flatnonzero(values))
        entries.append(values[places[-1]])
        if (room := room - places[-1].size) < 0:
            return None
    starts = np.cumsum([0, *map(len, places)])
    lines = sparse.csr_array(
        (np.concatenate(entries), np.concatenate(places), starts), (count, length)
    )
    return lines.T.tocsr() if n <= m else lines
