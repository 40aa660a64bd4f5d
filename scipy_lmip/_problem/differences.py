"""Difference Jacobians whose steps follow the problem's own units.

A step starts as a fixed share of its variable, and a `StepSearch` mends any that does not suit.
"""

from functools import partial
from typing import Any

import numpy as np

from .._common import EPS, Array, Matrix, all_finite, all_nonzero, norm
from .._memory import check_dense_size
from .feasible_probes import room_in_rows, tied_columns
from .few_columns import Around, FewColumns, are_sound
from .long_steps import LongSlopes, is_straight, long_slopes
from .noise import inside, measure_noise
from .patterns import ADVICE, FEW, DensePattern, Evaluate, GroupedPattern
from .polyhedron import Polyhedron
from .probes import Prober, Probes, Room, turn_away
from .step_search import TOO_SMALL, Lessons, StepSearch, is_clear, longest_steps

COMPLEX_STEP = 1e-20  # relative; a complex step has no cancellation to balance
COARSE = 1e-8  # beyond this precision, forward differences cannot bring the cost within 1e-8
COARSEST = 1e-3  # anything rougher is the shape of the function, not its precision
UNRESPONSIVE = 1e-3  # a change this far below the predicted one shows that the slope was a jump
FAR = 0.5  # after a relative move of this size, F may be of another kind


class Differences:
    """Difference Jacobians of one function, inside `domain` (bounds, and rows to be kept)."""

    def __init__(
        self,
        evaluate: Evaluate,
        explore: Evaluate,
        around: Around,
        scheme: str,
        pattern: DensePattern | GroupedPattern,
        domain: Polyhedron | None,
        diff_step: Array | None,
    ) -> None:
        """`explore` is `evaluate` for the probes that adapt the steps. It never raises."""
        self.evaluate, self.explore = evaluate, explore
        self.scheme, self.pattern = scheme, pattern
        self.domain, self.diff_step = domain, diff_step
        self._columns = np.flatnonzero(domain.lb < domain.ub) if domain else np.arange(pattern.n)
        self.assume(EPS)
        in_box = not (domain and (domain.has_rows or self._columns.size < pattern.n))
        few = isinstance(pattern, DensePattern) and pattern.n <= FEW
        self._few = FewColumns(around, pattern.n, domain) if few and in_box else None
        self.can_refine_differences = scheme != "cs"
        self._known = Lessons()
        self._refined_at: Array | None = None
        self._may_be_linear = False  # whether long steps are yet to be tried
        self._long: LongSlopes | None = None  # the last Jacobian, if it was taken by those
        self._size: Any = 0.0  # largest magnitudes, by which tied probes are sized
        self._steps = np.zeros(0)  # of the last Jacobian
        self._noise: float | None = None  # the norm of F's noise, once it has been measured
        self.roughness = 0.0  # the size of the jumps that the steps pass over
        self._fresh_noise = False  # whether the precision has yet to be compared with it

    def assume(self, precision: float) -> None:
        """Set the relative rounding error of the function's terms, and the step to match."""
        self.precision = precision
        if precision > COARSE and self.scheme == "2-point" and self.diff_step is None:
            self.scheme = "3-point"
        self.relative: float = precision ** (1 / 3 if self.scheme == "3-point" else 1 / 2)

    @property
    def error(self) -> float:
        """The relative error to expect of a column."""
        if self._long:
            return self._long.error
        error = EPS if self.scheme == "cs" else self.precision / self.relative
        return error if self._known.floor is None else TOO_SMALL * error

    @property
    def stairs(self) -> Array | None:
        """The columns that change only over a longer step, if any."""
        return None if self._known.stairs is None else self._known.stairs > 0

    def refine_differences(self, x: Array, f: Array) -> bool:
        """Switch to central differences, which also show any noise. False if they are in use."""
        if not self.can_refine_differences:
            return False
        self.can_refine_differences, self.scheme, self._refined_at = False, "3-point", x
        self.assume(self.precision)
        if self.stairs is not None:
            self._noise_at(x, f)
            self._known = Lessons()
        self._may_be_linear = isinstance(self.pattern, DensePattern)
        return True

    def allow_for(self, jump: float, terms: float) -> bool:
        """Lengthen the steps to pass over jumps of this size. False if that is no change."""
        if self.scheme == "cs" or not TOO_SMALL * self.precision * terms < jump <= COARSEST * terms:
            return False
        self.roughness = self._noise = jump
        self.can_refine_differences, self.scheme, self._known = False, "3-point", Lessons()
        self.assume(jump / terms)
        if self.diff_step is not None:
            self.diff_step = np.maximum(self.diff_step, self.relative)
        return True

    def is_continuous(self, x: Array, f: Array, matrix: Matrix) -> bool:
        """Whether F responds as `matrix` says on each side that no probe looked at by itself."""
        for side in {"2-point": (-1,), "3-point": (-1, 1), "cs": ()}[self.scheme]:
            y = inside(self.domain, x, side * self._steps)
            there = self.explore([y.copy()], 1)[0]
            if there.any() and norm(there - f) < UNRESPONSIVE * norm(matrix @ (y - x)):
                return False
        return True

    def jacobian(self, x: Array, f: Array) -> Matrix:
        """The Jacobian at x, where the value is f.

        Each column is probed with the step that served last time. Only if some probe changed F too
        little or too much are the steps adapted. Variables that rows with `keep_feasible=True` tie
        together are probed last, along feasible directions.
        """
        if self._known.stairs is not None and self._refined_at is not None:
            # Stairs may have been a steep edge that has since flattened, so they are sought anew.
            self.can_refine_differences |= bool((abs(x - self._refined_at) > FAR * abs(x)).any())
        if (probes := self._probe_few(x, f)) is not None:
            self._steps, slopes = probes.offsets, probes.slopes
            squares = slopes.dot(slopes.T).diagonal()
            if are_sound(probes, x, f, squares, self.precision) and not self._is_due:
                return slopes.T
            if self._is_given(abs(x)).all() and all_finite(squares) and probes.bend is None:
                return slopes.T
        self._steps = self._first_steps(abs(x))
        if self.scheme == "cs":
            return self._complex_steps(x, f, self._steps)
        room, tied, columns, domain = None, None, self._columns, self.domain
        if domain:
            room = x - domain.lb, domain.ub - x
            if domain.has_rows:
                shared = isinstance(self.pattern, GroupedPattern)
                room, tied = room_in_rows(domain, x, room, 2 * self._steps, shared)
                columns = columns[~tied[columns]]
        prober = Prober(self.pattern, domain, x, f, self.scheme == "3-point")
        values = self._slopes(prober, columns, room, probes)
        if self._fresh_noise:
            terms = max(norm(f), (self.pattern.norms(values) * abs(x)).max())
            if self._adopt_noise(terms):
                return self.jacobian(x, f)
        matrix = self.pattern.matrix(values)
        if domain and tied is not None and tied.any():
            relative = self.relative if self.diff_step is None else self.diff_step
            central = self.scheme == "3-point"
            self._size = np.maximum(self._size, abs(x))
            block = tied_columns(self.evaluate, domain, (x, f), tied, relative, self._size, central)
            return matrix + block.toarray() if values.ndim == 2 else matrix + block
        return matrix

    def _slopes(
        self, prober: Prober, columns: Array, room: Room | None, probes: Probes | None
    ) -> Array:
        """The slopes of `columns`. Any `probes` that are given have been found unsound."""
        known, are_all = self._known, columns.size == prober.x.size
        if self._long and are_all:
            self._long = long_slopes(prober, self.explore, room, self._long.norms, self.precision)
            if self._long:
                return self._long.values
        if known.at_rim is not None:
            room = turn_away(known.at_rim, self._steps, room)[0]
        if probes is None:
            is_near = known.dead is None and known.stairs is None
            evaluate = self.evaluate if is_near else self.explore
            probes = prober.slopes(evaluate, self._steps, columns, room)
            if is_near and are_all and self._need_no_search(prober, probes):
                return probes.slopes
        values = self._search(prober, columns, room, probes)
        may_be_linear, self._may_be_linear, self._long = self._may_be_linear, False, None
        if may_be_linear and are_all:
            norms = self.pattern.norms(values)
            if all_nonzero(norms) and is_straight(prober, probes, norms, self.precision):
                self._long = long_slopes(prober, self.explore, room, norms, self.precision)
        return self._long.values if self._long else values

    def _need_no_search(self, prober: Prober, probes: Probes) -> bool:
        x, f = prober.x, prober.f
        if probes.bend is not None or (self._known.floor is None and not all_nonzero(x)):
            return False
        norms = self.pattern.norms(probes.slopes)
        changes = abs(norms * probes.offsets)
        usual = self.relative * max(norm(f), abs(norms * x).max())
        return is_clear(changes.min(), changes.mean(), usual) and not self._is_due

    def _search(self, prober: Prober, columns: Array, room: Room | None, probes: Probes) -> Array:
        magnitude, stairs = abs(prober.x), self.stairs
        adjustable = np.zeros(magnitude.size, dtype=bool)
        adjustable[columns] = True
        if columns.size < magnitude.size:  # the slopes of the others are not valid
            valid = self.pattern.per_column(adjustable)
            probes = probes._replace(slopes=np.where(valid, probes.slopes, 0.0))
        adjustable &= ~self._is_given(magnitude) & (True if stairs is None else ~stairs)
        noise = partial(self._noise_at, prober.x, prober.f)
        search = StepSearch(prober, self.precision, noise, self._steps, room)
        plain = self._plain_steps(magnitude)
        values, self._known = search.run(self.explore, probes, adjustable, plain, self._known)
        self._steps = search.steps
        return values

    def _probe_few(self, x: Array, f: Array) -> Probes | None:
        """The probes of the usual small fit, with little overhead. None for any other."""
        floor, dead, _, stairs = self._known
        if not self._few or self._long or self.scheme == "cs" or not (dead is stairs is None):
            return None
        if not self._steps.size:
            check_dense_size((f.size, x.size), "The difference Jacobian", ADVICE)
        shares = [self.relative] * x.size if self.diff_step is None else self.diff_step.tolist()
        return self._few.probe(x, f, shares, floor, self.scheme == "3-point")

    @property
    def _is_due(self) -> bool:
        """Whether even sound probes must be looked into."""
        return self._fresh_noise or self._may_be_linear

    def _first_steps(self, magnitude: Array) -> Array:
        steps = self._plain_steps(magnitude)
        floor, dead, _, stairs = self._known
        for least in (floor, stairs):
            steps = steps if least is None else np.maximum(steps, least)
        if dead is not None:
            steps = np.where(dead & ~self._is_given(magnitude), longest_steps(magnitude), steps)
        return steps if all_nonzero(steps) else np.where(steps > 0, steps, self.relative)

    def _plain_steps(self, magnitude: Array) -> Array:
        if self.diff_step is None:
            return self.relative * magnitude
        return np.where(self._is_given(magnitude), self.diff_step, self.relative) * magnitude

    def _is_given(self, magnitude: Array) -> Array:
        """The user's step stands wherever it moves the variable."""
        return (
            magnitude + (0.0 if self.diff_step is None else self.diff_step) * magnitude > magnitude
        )

    def _complex_steps(self, x: Array, f: Array, steps: Array) -> Matrix:
        if self.diff_step is None:
            steps = steps * (COMPLEX_STEP / self.relative)
        steps, pattern = np.maximum(steps, COMPLEX_STEP**5), self.pattern
        values = pattern.probe(self.evaluate, x + 0j, x + 1j * steps, self._columns, f.size)
        return pattern.matrix(values.imag / pattern.per_column(steps))

    def _noise_at(self, x: Array, f: Array) -> float:
        """The norm of F's noise, which is measured once. A given step has said how coarse F is."""
        if self._noise is None and self.diff_step is None:
            self._noise = measure_noise(self.explore, self.domain, x, f)
            self._fresh_noise = True
        return self._noise or 0.0

    def _adopt_noise(self, terms: float) -> bool:
        """Adopt the measured noise if it is above the assumed precision, and say so.

        Slopes made of noise inflate `terms`, so this may take a few rounds.
        """
        precision = (self._noise or 0.0) / terms if terms else 0.0
        self._fresh_noise = TOO_SMALL * self.precision < precision <= COARSEST
        if self._fresh_noise:
            self.assume(precision)
            self._known = Lessons()
        return self._fresh_noise
