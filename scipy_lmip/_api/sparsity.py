"""`jac_sparsity="auto"`: the pattern is found by probing `fun`, and checked as the run goes on."""

from typing import Any

import numpy as np
from scipy import sparse

from .._calls import or_none
from .._common import EPS, Array, Matrix, real_array, show
from .._engine import Linear, Point, Stop
from .._memory import most_entries
from .._methods.problem import Context
from .function import UserFunction
from .jacobian import Call
from .probes import group_columns

STEP = 1e-4  # of a probe, and of the move away from a start whose zeros would hide entries
SPARSE_FRACTION = 0.1  # a pattern with more nonzeros than this saves little
CHECK_STEP = 1e-6
AGREEMENT = 1e-4  # a row's slope may differ by this fraction from what the Jacobian says,
ROUNDING = 1e3  # and by so many roundings of its terms
OUTGROWN = Stop(-2, "The Jacobian has entries outside its pattern.")


def is_auto(sparsity: Any) -> bool:
    if isinstance(sparsity, str) and sparsity != "auto":
        raise ValueError(f"`jac_sparsity` must be a matrix, 'auto' or None, got {show(sparsity)}.")
    return isinstance(sparsity, str)


class PatternSearch:
    """`pattern` holds all entries that have been seen. It is None for a dense Jacobian."""

    def __init__(self, fun: Call, context: Context, start: Array) -> None:
        self.fun, self.context, self.start = fun, context, start
        self.random = np.random.default_rng(0)
        layout, domain = context.layout, context.domain
        everywhere = np.full(start.size, np.inf)
        self.lb, self.ub = (domain.lb, domain.ub) if domain else (-everywhere, everywhere)
        # Probes of single variables would break a symmetry, or leave rows that must be kept.
        may_probe = not (layout.is_complex or layout.has_symmetry or (domain and domain.has_rows))
        self.pattern = self._find(start, self._sizes(start)) if may_probe and start.size else None

    def _sizes(self, x: Array) -> Array:
        sizes = np.maximum(abs(x), abs(self.start))
        return np.where(sizes, sizes, 1.0)

    def _steps(self, x: Array, sizes: Array) -> Array:
        """Random ones, so that no two cancel. Two of each stay within the bounds."""
        steps = sizes * self.random.uniform(0.5, 1, x.size) * self.random.choice([-1, 1], x.size)
        is_blocked = (x + 2 * steps > self.ub) | (x + 2 * steps < self.lb)
        inwards = np.where(self.ub - x >= x - self.lb, 1, -1)
        room = np.maximum(self.ub - x, x - self.lb) * self.random.uniform(0.2, 0.4, x.size)
        return np.where(is_blocked, inwards * np.minimum(abs(steps), room), steps)

    def _value(self, x: Array) -> Array | None:
        """With NaN for what is masked, or None if `fun` fails."""
        run = self.context.caller.run
        return or_none(
            lambda: real_array(np.ma.filled(1.0 * run(self.fun.copied, x.copy()), np.nan), "fun")
        )

    def _find(self, x: Array, sizes: Array) -> Matrix | None:
        """Halve blocks of columns, and probe together those that share no row."""
        steps = self._steps(x, STEP * sizes)
        if (f := self._value(x + steps)) is not None and np.isfinite(f).all():
            x = x + steps
        elif (f := self._value(x)) is None:
            return None
        if f.ndim != 1 or not f.size:  # the solver says what is wrong
            return None
        most = min(most_entries(), SPARSE_FRACTION * f.size * x.size)
        pattern = sparse.csr_array(np.ones((f.size, 1), dtype=bool))
        for level in reversed(range((x.size - 1).bit_length())):
            pattern = self._halved(pattern, np.arange(x.size) >> level, (x, f), steps)
            if pattern.nnz > most:
                break
        return pattern if 0 < pattern.nnz <= most else None

    def _halved(
        self, pattern: Matrix, halves: Array, at: tuple[Array, Array], steps: Array
    ) -> Matrix:
        """The pattern of blocks half as wide. Variable j lies in the new block `halves[j]`."""
        (x, f), groups, found = at, group_columns(pattern), []
        rows, blocks = pattern.nonzero()
        ends = np.cumsum(np.bincount(groups[blocks], minlength=groups.max() + 1))
        entries_of = np.split(np.argsort(groups[blocks], kind="stable"), ends)
        probe_of = 2 * groups[halves // 2] + halves % 2
        for probe in np.unique(probe_of):
            moved, own = self._value(x + steps * (probe_of == probe)), entries_of[probe // 2]
            if moved is not None and moved.shape == f.shape:  # otherwise any may have changed
                before, after = f[rows[own]], moved[rows[own]]
                own = own[(before != after) & ~(np.isnan(before) & np.isnan(after))]
            found.append([rows[own], 2 * blocks[own] + probe % 2])
        rows, blocks = (places := np.hstack(found))[:, places[1] <= halves[-1]]
        return sparse.csr_array(
            (np.ones(rows.size, bool), (rows, blocks)), (f.size, halves[-1] + 1)
        )

    def is_outgrown(self, function: UserFunction, point: Point, linear: Linear | None) -> bool:
        """Whether `fun` has shown entries here that the pattern lacked. It then has them."""
        if self.pattern is None or linear is None or linear.given is None:
            return False
        x, is_empty = point.x.array(), np.bincount(self.pattern.indices, None, self.start.size) == 0
        sizes = np.maximum(self._sizes(x), is_empty)  # a tiny variable may have hidden its effect
        if or_none(self._predicts, function, point, linear.given, sizes):
            return False
        before, found = self.pattern, self._find(x, sizes)
        self.pattern = None if found is None else before + found
        return self.pattern is None or self.pattern.nnz > before.nnz

    def _predicts(self, function: UserFunction, point: Point, matrix: Matrix, sizes: Array) -> bool:
        """Whether the Jacobian gives each row's slope in a random direction."""
        x, f = point.x.array(), point.residual.array()
        steps = self._steps(x, CHECK_STEP * sizes)
        once, twice = function.value(x + steps) - f, function.value(x + 2 * steps) - f
        bend, magnitudes = twice - 2 * once, abs(matrix)
        allowed = abs(bend) + AGREEMENT * (magnitudes @ abs(steps))
        allowed += ROUNDING * EPS * (abs(f) + magnitudes @ sizes)
        return bool((abs(once - bend / 2 - matrix @ steps) <= allowed).all())

    def watching(self, function: UserFunction, watch: Any) -> Any:
        """The `watch` of a run, with checks after 1, 2, 4, ... iterations. Or it might crawl."""

        def checking(nit: int, nfev: int, point: Point, linear: Any) -> Stop | None:
            stop = watch and watch(nit, nfev, point, linear)
            is_due = stop is None and nit.bit_count() == 1 and isinstance(linear, Linear)
            return OUTGROWN if is_due and self.is_outgrown(function, point, linear) else stop

        return checking
