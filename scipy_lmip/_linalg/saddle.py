"""The saddle-point system of a Jacobian J and some rows A, in balanced units:

    [ JᵀJ + diag(p)     Aᵀ    ] [u]
    [       A        -diag(q) ] [y]

Each row keeps an unknown of its own, for adding it to JᵀJ with a heavy weight would round away the
weak directions. A back end factors the system with small floors under p and q, so the rows may be
dependent and J singular. Refining then takes the floors out again.
"""

from collections.abc import Sequence
from copy import copy
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._common import Array, Matrix, positive, scaled, squared, to_dense
from .._memory import check_dense_size, most_entries
from .border import LONG_ROW, Bordered, by_columns, split_long_rows
from .cones import Turn
from .indefinite import Analyses, Factorize
from .iterative import CG_LIMIT, conjugate_gradients
from .jacobian import Jacobian, Solve

PIVOTING_FLOORS = (1e-13, 1e-14)  # under p and q, for a back end that pivots
FLOORS = (1e-8, 1e-8)  # and for one that does not: their product must stay above rounding
# Under p where J may have full rank, for more would hide its weak directions
FULL_RANK_FLOOR = 1e-12
UNRESOLVED = 100.0  # rows that differ by less than so many times their error count as dependent
DENSE_ORDER = 150  # up to this order of the system, sparse objects cost more than they save
SPARSE_FRACTION = 0.1  # of nonzeros, below which an array is treated as sparse
PASSES, UNEVEN = 5, 1e8  # of equilibration, while the squared columns differ by this factor
FEW_ROWS = 50  # so many are a border around the Jacobian's own factorisation


def is_sparse(jacobian: Jacobian | None, rows: Matrix) -> bool:
    """Whether the system is large and mostly zeros. Without a Jacobian, its block is diagonal."""
    k, n = rows.shape
    if n + k <= DENSE_ORDER:
        return False
    if jacobian is None:
        return _count(rows) < SPARSE_FRACTION * n * k
    block = jacobian.matrix if jacobian.gram is None else jacobian.gram
    if (
        sparse.issparse(block) and _count(block) > SPARSE_FRACTION**2 * n * n
    ):  # JᵀJ may be far fuller
        block = block if (gram := jacobian.sparse_gram(LONG_ROW)) is None else gram
    return jacobian.direct and _count(rows) + _count(block) < SPARSE_FRACTION * n * (n + k)


def _count(matrix: Matrix) -> int:
    return matrix.nnz if sparse.issparse(matrix) else int(np.count_nonzero(matrix))


def _suits_arrays(jacobian: Jacobian, rows: Matrix) -> bool:
    """Whether to write the system out. A few rows, or a wide J, have a cheaper way."""
    k, n = rows.shape
    if n + k <= DENSE_ORDER:
        return True
    is_wide = n > max(DENSE_ORDER, 2 * jacobian.matrix.shape[0])
    if not jacobian.direct or k <= FEW_ROWS or is_wide or (n + k) * n > most_entries(np.inf):
        return False
    return not is_sparse(jacobian, rows)


class Saddle:
    """x = `units` * u, and `rows` is A with unit rows: those of the given ones times `weights`."""

    def __init__(
        self,
        jacobian: Jacobian,
        rows: Matrix,
        scale: Array,
        analyses: Analyses,
        error: float = 0.0,
        alike: Sequence[Array] = (),
    ) -> None:
        """`scale` guesses the variables' inverse units. The rows have the relative `error`.

        Each line of the arrays `alike` numbers rows that must share one weight.
        """
        self.jacobian, self.analyses, self.error = jacobian.cheapest, analyses, error
        self.k, self.n = rows.shape
        self.is_dense = _suits_arrays(self.jacobian, rows)
        rows = to_dense(rows) if self.is_dense else sparse.csr_array(rows)
        self.units, self.weights = _equilibrate(jacobian.norms, rows, 1 / scale, alike)
        self.rows = scaled(rows, self.weights, self.units)
        self.columns = self.rows.T
        self._factorize: Factorize | None = None
        self._last: tuple[Array, Array, Solve] | None = None
        self._shared: dict[str, Any] = {}  # what J alone decides, for turned copies too

    def turned(self, turn: Turn) -> "Saddle":
        """The system with the rows of cones in other bases."""
        if not turn.bases:
            return self
        other = copy(self)
        other.rows, other._factorize, other._last = turn.rows(self.rows, self.n), None, None
        other.columns = other.rows.T
        return other

    def curve(self, u: Array) -> Array:
        """JᵀJ u."""
        return self.units * self.jacobian.normal_dot(self.units * u)

    def product(self, v: Array) -> Array:
        """With the system in which p and q are zero."""
        u = v[: self.n]
        return np.concatenate([self.curve(u) + self.columns @ v[self.n :], self.rows @ u])

    def factor(self, added: Array, kept: Array, stiffness: float = 1.0) -> Solve:
        """A rough solver, given p followed by -q. The unknowns that are not `kept` stay zero.

        `stiffness` is the typical size of the first diagonal block, if damping has raised it.
        """
        if self._last and all(map(np.array_equal, self._last[:2], (added, kept))):
            return self._last[2]
        self._last = None  # free the old factor first
        if self._factorize is None or self.jacobian.cheapest is not self.jacobian:
            self.jacobian = self.jacobian.cheapest  # an operator may have been written out
            self._factorize = self._back_end()
        factorize = self._factorize
        least_q = max(self.floors[1], (UNRESOLVED * self.error) ** 2) / stiffness
        floors = np.repeat([self.floors[0], -least_q], [self.n, self.k])
        is_nonzero = self.jacobian.norms > 0
        if self.jacobian.matrix.shape[0] >= np.count_nonzero(is_nonzero & kept[: self.n]):
            floors[: self.n][is_nonzero] = min(self.floors[0], FULL_RANK_FLOOR)
        while (inner := factorize(added + floors, kept)) is None and floors[0] < 1:
            floors *= 1e3  # a pivot has cancelled exactly
        places = np.flatnonzero(kept)

        def solve(b: Array) -> Array:
            x = np.zeros(b.size)
            if places.size:
                x[places] = inner(b[places]) if inner else np.nan
            return x

        self._last = added, kept, inner if inner and kept.all() else solve
        return self._last[2]

    def _back_end(self) -> Factorize:
        jacobian, self.floors = self.jacobian, FLOORS
        if self.is_dense:
            self.floors = PIVOTING_FLOORS
            return self._dense()
        if self.k and not jacobian.direct:
            return self._iterative()
        if self.k <= self._most_in_border():
            return partial(_factor_bordered, jacobian, self.rows, self.units)
        factorize = self._sparse(jacobian.matrix)
        assert self.analyses.last is not None
        self.floors = PIVOTING_FLOORS if self.analyses.last.pivots else FLOORS
        return factorize

    def _most_in_border(self) -> float:
        """Each row costs a solve. Long columns of JᵀJ make a factorisation worth more of them."""
        matrix = self.jacobian.matrix
        length = matrix.nnz / matrix.shape[0] if sparse.issparse(matrix) else 0
        return max(FEW_ROWS, min(4 * length, most_entries() / self.n))

    def _dense(self) -> Factorize:
        if "dense" not in self._shared:
            gram = self.jacobian.gram
            if gram is None:
                matrix = self.jacobian.matrix
                matrix = matrix if sparse.issparse(matrix) else self.jacobian.dense()
                gram = to_dense(matrix.T @ matrix)
            self._shared["dense"] = scaled(gram, self.units, self.units)
        return partial(factor_dense, self._shared["dense"], self.rows)

    def _sparse(self, matrix: Matrix, name: str = "sparse") -> Factorize:
        """For J = `matrix`. A long row of it would fill JᵀJ, so it too gets an unknown."""
        if name not in self._shared:
            short, long = split_long_rows(scaled(sparse.csr_array(matrix), columns=self.units))
            self._shared[name] = (short.T.tocsr() @ short).tocoo(), long
        gram, long = self._shared[name]
        n, extra = self.n, long.shape[0]
        rows = sparse.vstack([self.rows, long], "coo") if extra else self.rows.tocoo()
        every = np.arange(n + rows.shape[0], dtype=gram.row.dtype)
        i = np.concatenate([gram.row, n + rows.row, rows.col, every])
        j = np.concatenate([gram.col, rows.col, n + rows.row, every])
        data = np.concatenate([gram.data, rows.data, rows.data, -1.0 * (every >= n + self.k)])
        factorize = self.analyses.load(sparse.csr_array((data, (i, j))))
        if not extra:
            return factorize

        def extended(added: Array, kept: Array) -> Solve | None:
            all_kept = np.concatenate([kept, np.ones(extra, dtype=bool)])
            inner = factorize(np.pad(added, (0, extra)), all_kept)
            return inner and (lambda b: inner(np.pad(b, (0, extra)))[: b.size])

        return extended

    def _iterative(self) -> Factorize:
        """Conjugate gradients. The preconditioner has the rows, and the diagonal of JᵀJ.

        It makes the rows hold from the start (Gould, Hribar and Nocedal 2001).
        """
        factorize = self._sparse(sparse.diags_array(self.jacobian.norms), "diagonal")

        def iterate(added: Array, kept: Array) -> Solve | None:
            whole, precondition = np.zeros(kept.size), factorize(added, kept)

            def product(v: Array) -> Array:
                whole[kept] = v
                return (self.product(whole) + added * whole)[kept]

            def solve(b: Array) -> Array:
                assert precondition is not None
                start = precondition(b)
                missed = b - product(start)
                return start + conjugate_gradients(product, precondition, missed, CG_LIMIT)[0]

            return precondition and solve

        return iterate


def _factor_bordered(
    jacobian: Jacobian, rows: Matrix, units: Array, added: Array, kept: Array
) -> Solve:
    """By the Jacobian's own factorisation, which may be a band, an elimination or supernodes."""
    n = units.size
    free, active = np.flatnonzero(kept[:n]), np.flatnonzero(kept[n:])
    units, q = units[free], -added[n + active]
    if not free.size:
        return lambda b: -b / q
    factor = jacobian.factor(added[free] / units**2, free if free.size < n else None)
    solve = factor.solve if factor.takes_columns else by_columns(factor.solve)

    def inner(b: Array) -> Array:
        return (solve((b.T / units).T).T / units).T

    if not active.size:
        return inner
    check_dense_size((active.size, n), "The active constraints", "Use fewer of them")
    system = Bordered(inner, rows[active].toarray()[:, free], -np.diag(q))
    return lambda b: np.concatenate(system.solve(b[: free.size], b[free.size :])[:2])


def _equilibrate(
    norms: Array, rows: Matrix, units: Array, alike: Sequence[Array]
) -> tuple[Array, Array]:
    """Better units of the variables, by Ruiz's method (2001), and the rows' weights."""
    squares = squared(rows)

    def lengths(units: Array) -> Array:
        sums = squares @ units**2
        for blocks in alike:
            sums[blocks] = sums[blocks].mean(axis=1, keepdims=True)
        return positive(sums)

    columns = squares.T
    for _ in range(PASSES):
        sizes = positive((norms * units) ** 4 + units**2 * (columns @ (1 / lengths(units))))
        units = units / sizes**0.25
        if sizes.max() < UNEVEN * sizes.min():
            break
    return units, lengths(units) ** -0.5


# --- A dense saddle-point system, by LU with pivoting. Only its stiffest rows keep their unknowns.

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
        weighted, y = weights * b[size:][~is_stiff], np.empty(active.size)
        right = np.concatenate([b[:size] + weighted @ soft, b[size:][is_stiff]])
        x = lapack.dgetrs(*factors, right)[0]
        y[is_stiff] = x[size:]
        y[~is_stiff] = weights * (soft @ x[:size]) - weighted
        return np.concatenate([x[:size], y])

    return None if failed else solve
