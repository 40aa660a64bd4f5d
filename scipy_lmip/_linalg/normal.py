"""Solving with a sparse AᵀA + diag(damping): by factoring, or by iterating while that pays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._common import Array, Matrix, scaled
from .._memory import check_dense_size, most_entries
from .border import by_columns, split_long_rows, woodbury
from .cholesky import Ordering, Pattern, SparseCholesky
from .iterative import CG_LIMIT, conjugate_gradients
from .jacobian import Solve
from .schur import Schur

CG_WORTH_TRYING = 40  # a factorisation cheaper than this many iterations is taken at once
SHORT_ROW = 4  # with rows up to this length, iterating on AᵀA is faster than on A
BORDER_LIMIT = 2e8  # entries of the dense rows that may be held as an array


@dataclass
class Strategy:
    """What one solve has learnt about its sparse systems."""

    direct: bool = False  # factor, whatever the fill: the user said so, or iterating failed
    augmented: bool = False  # the normal equations were too ill-conditioned
    dependent_rows: bool = False  # the m x m system of a wide Jacobian was singular
    budget: int = 0  # iterations within which the last system was solved, if it was
    pattern: Pattern | None = None  # of the last Jacobian
    ordering: Ordering | None = None  # the last that was needed


class NormalMatrix:
    """AᵀA for a sparse A. Its `long` rows are kept out of the product, as a border."""

    def __init__(self, matrix: Matrix, strategy: Strategy) -> None:
        self.matrix, self.strategy = matrix, strategy
        self.short, self.long = split_long_rows(matrix)
        self.has_long_rows = self.long.shape[0] > 0
        self.known_gram: Matrix | None = None
        self.is_accurate = True  # False if the last solve missed its tolerance

    def solver(self, damping: Array, free: Array | None = None) -> Solve:
        """A solver for AᵀA + diag(damping) on the indices `free`. It takes columns too."""
        budget, self.is_accurate = self._iterations_worth_trying(), True
        return self._iterating(damping, free, budget) if budget else self._factor(damping, free)

    @property
    def factors(self) -> bool:
        """Whether a solver would factor, and not iterate."""
        return not self._iterations_worth_trying()

    def _iterations_worth_trying(self) -> int:
        """As many as would take the time of a factorisation, or none if that is short."""
        if self.strategy.direct or (self._schur and self._border_fits):
            return 0
        if self.has_long_rows:
            return 0 if self.is_affordable(np.inf) else CG_LIMIT
        if self.strategy.budget:
            return self.strategy.budget
        budget = int(self._cholesky.products)
        return 0 if budget < CG_WORTH_TRYING else min(budget, CG_LIMIT)

    def _factor(self, damping: Array, free: Array | None) -> Solve:
        schur = self._schur
        if schur:
            solve = by_columns(schur.factor(damping, free))
        else:
            solve = self._cholesky.factor(damping, free)
        if not self.has_long_rows:
            return solve
        check_dense_size(self.long.shape, "The long rows", "Use fewer of them, or tr_solver=None")
        short, long = (part if free is None else part[:, free] for part in (self.short, self.long))
        return by_columns(
            woodbury(solve, lambda v: short.T @ (short @ v) + damping * v, long.toarray())
        )

    def _iterating(self, damping: Array, free: Array | None, budget: int) -> Solve:
        """Conjugate gradients. If they miss the budget, a factorisation takes over for good."""
        product, unit = self._scaled_product(damping, free)
        chosen, strategy = slice(None) if free is None else free, self.strategy
        factored: list[Solve] = []

        def solve(b: Array) -> Array:
            if not factored:
                guess = self._last_solution[chosen] / unit
                x, self.is_accurate = conjugate_gradients(
                    product, None, unit * b, budget, guess=guess
                )
                self._last_solution[chosen] = x = unit * x
                strategy.budget = budget if self.is_accurate else 0
                if self.is_accurate or not self.is_affordable(np.inf):
                    return x
                strategy.direct = self.is_accurate = True
                factored.append(self._factor(damping, free))
            return factored[0](b)

        def solve_columns(b: Array) -> Array:
            """One factorisation serves all columns, where each would need its own iterations."""
            is_long = b.ndim == 2 and budget < CG_WORTH_TRYING * b.shape[1]
            if is_long and not factored and self.is_affordable(np.inf):
                factored.append(self._factor(damping, free))
            return factored[0](b) if factored else by_columns(solve)(b)

        return solve_columns

    def _scaled_product(self, damping: Array, free: Array | None) -> tuple[Solve, Array]:
        """The product in the variables that give a unit diagonal, and their units."""
        if not self.has_long_rows and (self.known_gram is not None or self._has_cheap_gram):
            gram = self.gram if free is None else self.gram[free][:, free]
            unit = (gram.diagonal() + damping) ** -0.5
            gram, damped = scaled(gram, unit, unit), damping * unit**2
            return lambda v: gram @ v + damped * v, unit
        columns = self.matrix if free is None else self.matrix[:, free]
        unit = (np.bincount(columns.indices, columns.data**2, columns.shape[1]) + damping) ** -0.5
        columns, damped = scaled(columns, columns=unit), damping * unit**2
        transposed = columns.T
        return lambda v: transposed @ (columns @ v) + damped * v, unit

    @property
    def gram(self) -> Matrix:
        """The Gram matrix of the short rows."""
        if self.known_gram is None:
            plan = self._pattern.gram_plan
            self.known_gram = plan.gram(self.short) if plan else self.short.T.tocsr() @ self.short
        return self.known_gram

    @property
    def small_gram(self) -> Matrix | None:
        """AᵀA, if it is at hand and has far fewer entries than A."""
        gram = None if self.has_long_rows else self.known_gram
        return gram if gram is not None and 2 * gram.nnz < self.short.nnz else None

    def is_affordable(self, gram_work: float) -> bool:
        """Whether AᵀA can be formed within so many multiply-adds, and then be factored.

        That may cost as much as ten long iterative solves, and must fit in memory.
        """
        if not (self._border_fits and self._gram_work <= most_entries(gram_work)):
            return False
        cholesky = self._cholesky
        return cholesky.products < 10 * CG_LIMIT and cholesky.fill <= most_entries(cholesky.fill)

    @property
    def is_worth_keeping(self) -> bool:
        """Whether a factorisation is worth the memory of keeping it."""
        return bool(self._schur) or not (self.has_long_rows or self._cholesky.ordering.narrow)

    @property
    def is_banded(self) -> bool:
        """Whether the factors are known to stay within a band, whatever the pivots."""
        return not self._schur and self._cholesky.ordering.banded

    @cached_property
    def _last_solution(self) -> Array:
        """It starts the next iterative solve."""
        return np.zeros(self.matrix.shape[1])

    @cached_property
    def _cholesky(self) -> SparseCholesky:
        strategy, pattern = self.strategy, self._pattern
        if not (strategy.ordering and strategy.ordering.pattern is pattern):
            strategy.ordering = Ordering(self.gram, pattern)
        return SparseCholesky(self.gram, strategy.ordering)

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
    def _border_fits(self) -> bool:
        return self.long.shape[0] * self.long.shape[1] <= most_entries(BORDER_LIMIT)

    @cached_property
    def _gram_work(self) -> float:
        return float(np.square(np.diff(self.short.indptr), dtype=float).sum())

    @property
    def _has_cheap_gram(self) -> bool:
        """Whether AᵀA is quick to form, and then faster to iterate on than A and its transpose."""
        if plan := self._pattern.gram_plan:
            return plan.pattern.nnz < 2 * self.short.nnz
        return self._gram_work <= SHORT_ROW * self.short.nnz
