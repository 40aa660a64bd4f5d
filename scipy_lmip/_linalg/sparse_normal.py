"""Solving with a sparse AᵀA + diag(damping) without letting it fill in."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._common import EPS, Array, Matrix, scaled, to_dense
from .._memory import check_dense_size, most_entries
from .conjugate_gradients import conjugate_gradients
from .jacobian import Solve
from .long_rows import split_long_rows
from .pattern import Pattern
from .schur import Schur
from .sparse_cholesky import SparseCholesky
from .woodbury import woodbury

CG_LIMIT = 2000  # iterations of one solve; the outer iteration continues from where it stops
CG_WORTH_TRYING = 40  # a factorisation cheaper than this many iterations is taken at once
FEW_ROWS = 50  # so many long or constraint rows are put in a border around an elimination
SHORT_ROW = 4  # with rows up to this length, iterating on AᵀA is faster than on A
BORDER_LIMIT = 2e8  # entries of the dense rows that may be held as an array
CLEAR_SAVING = 4  # Woodbury's formula is less stable, so it must be this many times cheaper


@dataclass
class Strategy:
    """What one solve has learnt about its sparse systems."""

    direct: bool = False  # factor, whatever the fill: the user said so, or iterating failed
    resolution: float = EPS  # the relative error of the Jacobian
    augmented: bool = False  # the normal equations were too ill-conditioned
    dependent_rows: bool = False  # the m x m system of a wide Jacobian was singular
    budget: int = 0  # iterations within which the last system was solved, if it was
    rows_apart: int = 0  # up to so many constraint rows are kept out of the factorisation
    pattern: Pattern | None = None  # of the last Jacobian
    factored: bool = True  # the last system was factored, not iterated on
    accurate: bool = True  # the last solve met its tolerance


class NormalMatrix:
    """AᵀA for a sparse A over a dense `border`, with all dense rows kept out of the product."""

    def __init__(self, matrix: Matrix, strategy: Strategy, border: Array | None = None) -> None:
        self.strategy = strategy
        self.short, self.long = split_long_rows(matrix)
        if border is not None:
            self.long = np.vstack([self.long.toarray(), border])
        self.has_long_rows = self.long.shape[0] > 0

    @cached_property
    def gram(self) -> Matrix:
        """The Gram matrix of the short rows."""
        plan = self._pattern.gram_plan
        return plan.gram(self.short) if plan else self.short.T.tocsr() @ self.short

    @property
    def small_gram(self) -> Matrix | None:
        """AᵀA, if it is at hand and has far fewer entries than A."""
        at_hand = "gram" in vars(self) and not self.has_long_rows
        return self.gram if at_hand and 2 * self.gram.nnz < self.short.nnz else None

    @cached_property
    def _cholesky(self) -> SparseCholesky:
        return SparseCholesky(self.gram, self._pattern.ordering(self.gram))

    @cached_property
    def _pattern(self) -> Pattern:
        strategy = self.strategy
        if not (strategy.pattern and strategy.pattern.matches(self.short)):
            strategy.pattern = Pattern(self.short)
        return strategy.pattern

    @cached_property
    def _schur(self) -> Schur | None:
        """Elimination, if the pattern allows it and it is cheaper than a long iterative solve."""
        plan = self._pattern.schur if self.short.nnz else None
        return Schur(plan, self.short) if plan and plan.work < CG_LIMIT * self.short.nnz else None

    @property
    def is_worth_keeping(self) -> bool:
        """Whether a factorisation is worth the memory of keeping it."""
        return bool(self._schur) or not (self.has_long_rows or self._cholesky.ordering.narrow)

    @property
    def is_banded(self) -> bool:
        """Whether the factors are known to stay within a band, whatever the pivots."""
        return not self._schur and self._cholesky.ordering.banded

    @cached_property
    def _gram_work(self) -> float:
        return float(np.square(np.diff(self.short.indptr), dtype=float).sum())

    @property
    def _has_cheap_gram(self) -> bool:
        """Whether AᵀA is quick to form, and then faster to iterate on than A and its transpose."""
        if plan := self._pattern.gram_plan:
            return plan.pattern.nnz < 2 * self.short.nnz
        return self._gram_work <= SHORT_ROW * self.short.nnz

    def is_affordable(self, gram_work: float) -> bool:
        """Whether AᵀA can be formed within so many multiply-adds, and then be factored."""
        fits = self.long.shape[0] * self.long.shape[1] <= most_entries(BORDER_LIMIT)
        return fits and self._gram_work <= most_entries(gram_work) and is_affordable(self._cholesky)

    def solver(self, damping: Array, free: Array | None = None, rows: Matrix = None) -> Solve:
        """A solver for AᵀA + diag(damping) + rowsᵀ rows on the indices `free`."""
        long = self.long if free is None or not self.has_long_rows else self.long[:, free]
        border = long.shape[0] + (0 if rows is None else rows.shape[0])
        if (
            border <= FEW_ROWS
            and border * damping.size <= most_entries(BORDER_LIMIT)
            and self._schur
        ):
            return self._by_schur(self._schur, damping, free, [long] + [rows] * (rows is not None))
        if rows is None and not self.has_long_rows:
            if self.strategy.budget and not self.strategy.direct and not self._has_cheap_gram:
                return self._without_gram(damping, free)
            return _choose(self._cholesky, damping, free, self.strategy)
        if (
            rows is not None
            and not self.has_long_rows
            and rows.shape[0] <= self.strategy.rows_apart
        ):
            return self._with_rows_apart(damping, free, rows)
        base = self.gram if free is None else self.gram[free][:, free]
        base = base + sparse.diags_array(damping)
        if rows is not None:
            short_rows, long_rows = split_long_rows(rows)
            base = base + short_rows.T.tocsr() @ short_rows
            long = sparse.vstack([long, long_rows]).tocsr() if self.has_long_rows else long_rows
        if long.shape[0] * long.shape[1] > most_entries(BORDER_LIMIT) and not self.strategy.direct:
            self.strategy.factored = False
            diagonal = base.diagonal() + np.bincount(long.indices, long.data**2, long.shape[1])
            return lambda b: _iterate(
                lambda v: base @ v + long.T @ (long @ v), diagonal, b, CG_LIMIT, self.strategy
            )
        check_dense_size(long.shape, "The long rows", "Use fewer dense rows, or tr_solver=None")
        strategy = self.strategy if rows is None else Strategy(direct=True)
        cholesky = SparseCholesky(base.tocsr())
        if rows is not None and not self.has_long_rows and cholesky.products > CG_WORTH_TRYING:
            self.strategy.rows_apart = self._rows_worth_keeping_apart(cholesky.work)
            if rows.shape[0] <= self.strategy.rows_apart:
                return self._with_rows_apart(damping, free, rows)
        return _bordered_solver(cholesky, to_dense(long), strategy)

    def _by_schur(
        self, schur: Schur, damping: Array, free: Array | None, rows: list[Matrix]
    ) -> Solve:
        self.strategy.accurate = self.strategy.factored = True
        solve = schur.factor(damping, free)
        if not any(block.shape[0] for block in rows):
            return solve
        columns = self.short if free is None else self.short[:, free]
        return woodbury(
            lambda b: solve(b) if b.ndim == 1 else np.column_stack([*map(solve, b.T)]),
            lambda v: columns.T @ (columns @ v) + damping * v,
            np.vstack([to_dense(block) for block in rows if block.shape[0]]),
        )

    def _rows_worth_keeping_apart(self, merged_work: float) -> int:
        """Rows can tie independent blocks into one that fills in. A few cost less as a border."""
        n, own = self.short.shape[1], self._cholesky
        count = (merged_work / CLEAR_SAVING - own.work) / (2 * own.fill + 10 * n)
        return int(min(count, np.sqrt(merged_work / n), most_entries(BORDER_LIMIT) / n))

    def _with_rows_apart(self, damping: Array, free: Array | None, rows: Matrix) -> Solve:
        chosen = slice(None) if free is None else free
        whole = np.zeros(self.short.shape[1])

        def product(v: Array) -> Array:
            whole[chosen] = v
            return (self.gram @ whole)[chosen] + damping * v

        return woodbury(self._cholesky.factor(damping, free), product, to_dense(rows))

    def _without_gram(self, damping: Array, free: Array | None) -> Solve:
        """Iterate with products by A itself, where iterating has worked and AᵀA is large."""
        columns = self.short if free is None else self.short[:, free]
        diagonal = np.bincount(columns.indices, columns.data**2, columns.shape[1]) + damping
        unit, strategy = diagonal**-0.5, self.strategy
        columns = scaled(columns, columns=unit)
        damped = damping / diagonal
        transposed = columns.T

        def solve(b: Array) -> Array:
            if strategy.budget:
                x, strategy.accurate = conjugate_gradients(
                    lambda v: transposed @ (columns @ v) + damped * v,
                    None,
                    unit * b,
                    strategy.budget,
                )
                if strategy.accurate:
                    return unit * x
                strategy.budget = 0
                strategy.direct = is_affordable(self._cholesky)
            return _choose(self._cholesky, damping, free, strategy)(b)

        return solve


def _bordered_solver(cholesky: SparseCholesky, border: Array, strategy: Strategy) -> Solve:
    """A solver for base + borderᵀ border, with a sparse base and a few dense rows."""
    base = cholesky.matrix
    zero = np.zeros(base.shape[0])
    if not len(border):
        return _choose(cholesky, zero, None, strategy)
    if not strategy.direct and not is_affordable(cholesky):
        strategy.factored = False
        diagonal = base.diagonal() + np.einsum("ij,ij->j", border, border)
        return lambda b: _iterate(
            lambda v: base @ v + (border @ v) @ border, diagonal, b, CG_LIMIT, strategy
        )
    return woodbury(cholesky.factor(zero), base.dot, border)


def _iterate(apply: Solve, diagonal: Array, b: Array, limit: int, strategy: Strategy) -> Array:
    """Conjugate gradients in variables scaled to a unit diagonal, so that units do not matter."""
    unit = diagonal**-0.5
    x, strategy.accurate = conjugate_gradients(
        lambda v: unit * apply(unit * v), None, unit * b, limit
    )
    return unit * x


def is_affordable(cholesky: SparseCholesky) -> bool:
    """Whether factoring costs no more than ten long iterative solves, and fits in memory."""
    return cholesky.products < 10 * CG_LIMIT and cholesky.fill <= most_entries(cholesky.fill)


def _choose(
    cholesky: SparseCholesky, damping: Array, free: Array | None, strategy: Strategy
) -> Solve:
    """Factor if that is cheap. Otherwise iterate for as long as factoring would have taken."""
    budget = int(cholesky.products)
    strategy.accurate = True
    strategy.factored = strategy.direct or budget < CG_WORTH_TRYING
    if strategy.factored:
        return cholesky.factor(damping, free)
    chosen = slice(None) if free is None else free
    matrix = cholesky.matrix if free is None else cholesky.matrix[free][:, free]
    diagonal = matrix.diagonal() + damping
    unit, damped = diagonal**-0.5, damping / diagonal
    matrix = scaled(matrix, unit, unit)
    factored: list[Solve] = []

    def solve(b: Array) -> Array:
        if not factored:
            limit, last = min(budget, CG_LIMIT), cholesky.last_solution
            x, strategy.accurate = conjugate_gradients(
                lambda v: matrix @ v + damped * v, None, unit * b, limit, guess=last[chosen] / unit
            )
            last[chosen] = x = unit * x
            strategy.budget = limit if strategy.accurate else 0
            if strategy.accurate or not is_affordable(cholesky):
                return x
            strategy.direct = strategy.accurate = True
            factored.append(cholesky.factor(damping, free))
        return factored[0](b)

    return solve
