"""Difference Jacobians whose steps follow the problem's own units.

A step starts as a fixed fraction of its variable, and a search mends any that does not suit.
"""

from typing import Any

import cython
from cython import Py_ssize_t as Int
from cython import bint, declare, double

if not cython.compiled:
    from numpy import sqrt

    from .matrices import Mat
    from .noise import Domain, is_mere_noise, measure_noise
    from .objective import JacobianSource, Requests
    from .probes import (
        LONGEST,
        SIGNIFICANT,
        TOO_LARGE,
        TOO_SMALL,
        UNEVEN,
        WEAKEST,
        Column,
        Pattern,
        Probes,
        longest_step,
        new_column,
        probes_around,
    )
    from .requests import EXPLORING, Values
    from .vectors import (
        EPS,
        INF,
        Vec,
        common_length,
        copy,
        empty,
        full,
        has_nonzero,
        has_zero,
        minus,
        norm,
        scaled,
        vector,
        weighted_norm,
    )

COARSE = declare(double, 1e-8)  # beyond this precision, forward differences miss the cost by more
COARSEST = declare(double, 1e-3)  # anything rougher is the shape of the function, not its precision
UNRESPONSIVE = declare(double, 1e-3)  # a change this far below the predicted one shows a jump
FAR = declare(double, 0.5)  # after a relative move of this size, F may be of another kind
ROUNDS = declare(Int, 8)  # of one search


@cython.final
@cython.cclass
class Differences(JacobianSource):
    """Those of one function. Each column is first probed with the step that served last time."""

    pattern = declare(Pattern, visibility="public")
    domain: Domain
    diff_step: Vec | None
    is_central: bint
    # The relative rounding error of the residual scale
    precision = declare(double, visibility="readonly")
    relative: float  # the step that matches it
    columns: list | None  # what searches have shown, if there have been any
    has_floors: bint
    has_dead_or_stairs: bint  # dead columns or stairs
    steps: Vec  # of the last Jacobian
    below: Vec  # and its room for probes
    above: Vec
    may_refine: bint
    refined_at: Vec | None
    may_be_linear: bint  # whether long steps are yet to be tried
    long_norms: Vec | None  # of the last Jacobian, if it was taken by those
    long_error: float
    noise: float  # the norm of F's noise once it has been measured, and -1 before
    is_noise_fresh: bint  # whether the precision has yet to be compared with it
    jump: float

    def __init__(
        self, pattern: Pattern, domain: Domain, diff_step: Vec | None, is_central: bint
    ) -> None:
        self.pattern, self.domain, self.diff_step = pattern, domain, diff_step
        self.is_central, self.may_refine, self.refined_at = is_central, True, None
        self.may_be_linear, self.long_norms = False, None
        self.noise, self.is_noise_fresh, self.jump = -1.0, False, 0.0
        self.steps, self.below, self.above = empty(pattern.n), empty(pattern.n), empty(pattern.n)
        self._forget()
        self.assume(EPS)

    @cython.cfunc
    def _forget(self) -> None:
        self.columns, self.has_floors, self.has_dead_or_stairs = None, False, False

    @cython.ccall
    def assume(self, precision: float) -> None:
        self.precision = precision
        self.is_central = self.is_central or (precision > COARSE and self.diff_step is None)
        self.relative = precision ** (1.0 / 3.0) if self.is_central else sqrt(precision)

    @cython.ccall
    def error(self) -> float:
        if self.long_norms is not None:
            return self.long_error
        return (TOO_SMALL if self.has_floors else 1.0) * self.precision / self.relative

    @cython.ccall
    def is_given(self) -> bint:
        return False

    @cython.ccall
    def can_refine(self) -> bint:
        return self.may_refine

    @cython.ccall
    def stairs(self) -> Vec | None:
        if not self.has_dead_or_stairs:
            return None
        mask = empty(self.pattern.n)
        for j in range(mask.n):
            mask.p[j] = self._column(j).stair > 0
        return mask if has_nonzero(mask) else None

    @cython.ccall
    def roughness(self) -> float:
        return self.jump

    @cython.ccall
    def probes_far(self) -> bint:
        return self.diff_step is None

    @cython.ccall
    def allow_for(self, jump: float, residual_scale: float) -> bint:
        if not TOO_SMALL * self.precision * residual_scale < jump <= COARSEST * residual_scale:
            return False
        self.jump = self.noise = jump
        self.may_refine, self.is_central = False, True
        self._forget()
        self.assume(jump / residual_scale)
        if self.diff_step is not None:
            self.diff_step = vector(self.diff_step.array().clip(self.relative))
        return True

    def refine(self, x: Vec, f: Vec) -> Requests:
        """Switch to central differences, which also show any noise."""
        if not self.may_refine:
            return False
        self.may_refine, self.is_central, self.refined_at = False, True, x
        self.assume(self.precision)
        if self.stairs() is not None:
            yield from self._measure_noise(x, f)
            self._forget()
        self.may_be_linear = self.pattern.is_dense
        return True

    def is_noise(self, x: Vec, f: Vec) -> Requests:
        return (yield from is_mere_noise(self.domain, x, f, sqrt(self.precision)))

    def is_continuous(self, x: Vec, f: Vec, given: Any) -> Requests:
        """F must respond as the Jacobian says on each side that no probe looked at by itself."""
        for side in [-1.0, 1.0] if self.is_central else [-1.0]:
            y = self.domain.inside(x, scaled(side, self.steps))
            there: Vec = (yield Values([y], EXPLORING))[0]
            predicted = norm(product_with(given, minus(y, x)))
            if has_nonzero(there) and norm(minus(there, f)) < UNRESPONSIVE * predicted:
                return False
        return True

    def jacobian(self, x: Vec, f: Vec, mode: Int) -> Requests:
        """Variables that rows with `keep_feasible=True` tie together are probed last."""
        self._prepare(x)
        tied = None
        if self.domain.has_rows:
            room, is_dense = (copy(self.below), copy(self.above)), self.pattern.is_dense
            below, above, tied = self.domain.narrow(x, copy(self.steps), room, is_dense)
            self.below, self.above = copy(below), copy(above)
        if self.long_norms is not None:
            probes: Probes = yield from self._by_long_steps(x, f, self.long_norms)
        if self.long_norms is None:
            probes = self._aimed(x, f)
            yield probes.round(EXPLORING if self.has_dead_or_stairs else mode)
            if not self._is_sound(probes):
                probes = yield from self._mend(probes)
                if self.is_noise_fresh and self._adopts_noise(probes.largest_term()):
                    return (yield from self.jacobian(x, f, mode))
        given = self.pattern.matrix(probes.values, f.n)
        if tied is None:
            return given
        fractions = full(x.n, self.relative) if self.diff_step is None else self.diff_step
        return (
            yield from self.domain.add_tied(given, (x, f), tied, (fractions, self.is_central, mode))
        )

    @cython.cfunc
    def _column(self, j: Int) -> Column:
        return self.columns[j]  # type: ignore[index]

    @cython.cfunc
    @cython.exceptval(check=False)
    def _is_step_given(self, j: Int, size: float) -> bint:
        """The user's step stands wherever it moves the variable."""
        return self.diff_step is not None and size + self.diff_step.p[j] * size > size

    @cython.cfunc
    @cython.exceptval(check=False)
    def _plain_step(self, j: Int, size: float) -> float:
        if self.diff_step is not None and self._is_step_given(j, size):
            return self.diff_step.p[j] * size
        return self.relative * size

    @cython.cfunc
    def _prepare(self, x: Vec) -> None:
        """Choose the first steps, and find the room for them."""
        box, n = self.domain.box, common_length(x, self.steps)
        for j in range(n):
            self.below.p[j] = INF if box is None else x.p[j] - box.lb.p[j]
            self.above.p[j] = INF if box is None else box.ub.p[j] - x.p[j]
            size = abs(x.p[j])
            step = self._plain_step(j, size)
            if self.columns is not None:
                column = self._column(j)
                step = max(step, column.floor, column.stair)
                if column.is_dead and not self._is_step_given(j, size):
                    step = longest_step(size)
            self.steps.p[j] = step or self.relative
        if self.refined_at is not None and self.stairs() is not None:
            for j in range(n):  # they may have been a steep edge that has since flattened
                if abs(x.p[j] - self.refined_at.p[j]) > FAR * abs(x.p[j]):
                    self.may_refine = True

    @cython.cfunc
    @cython.exceptval(check=False)
    def _can_move(self, j: Int) -> bint:
        return self.below.p[j] > 0 or self.above.p[j] > 0

    @cython.cfunc
    def _aimed(self, x: Vec, f: Vec) -> Probes:
        probes = probes_around(self.pattern, self.domain.box, x, f, self.is_central)
        for j in range(x.n):
            if not self._can_move(j):
                probes.clear(j)
                continue
            rim = self._column(j).rim if self.has_dead_or_stairs else 0.0
            if rim > 0 and self.below.p[j] > 0:
                self.above.p[j] = 0.0
            elif rim < 0 and self.above.p[j] > 0:
                self.below.p[j] = 0.0
            probes.aim(j, self.steps.p[j], self.below.p[j], self.above.p[j])
        return probes

    @cython.cfunc
    def _is_sound(self, probes: Probes) -> bint:
        """Whether every probe changed F by enough, and not by too much."""
        if self.has_dead_or_stairs or self.is_noise_fresh or self.may_be_linear:
            return False
        usual = sqrt(self.precision) * probes.largest_term()
        total: float = 0.0
        for j in range(probes.x.n):
            if not self._can_move(j):
                continue
            size = abs(probes.x.p[j])
            change: float = abs(probes.norms.p[j] * probes.offsets[j])
            if not (change < INF and probes.bends[j] <= UNEVEN * probes.norms.p[j]):
                return False
            if self._is_step_given(j, size):
                continue
            if not change > WEAKEST / TOO_SMALL * usual:
                return False
            if not size and (self.columns is None or not self._column(j).floor):
                return False
            total += change
        return self.is_central or total <= TOO_LARGE * usual * probes.x.n

    def _mend(self, probes: Probes) -> Requests:
        """Probe again until every step suits its column. Returns the last probes."""
        x = probes.x
        self._begin_search(x)
        for count in range(ROUNDS):
            if count:
                yield probes.round(EXPLORING)
            if self._steps_back(probes):
                continue
            if self._classify(probes):
                yield from self._measure_noise(x, probes.f)
            if not self._revise(probes, count + 1 < ROUNDS):
                break
        self._end_search(probes)
        may_be_linear, self.may_be_linear = self.may_be_linear, False
        if may_be_linear and not has_zero(probes.norms) and self._is_straight(probes, probes.norms):
            longer: Probes = yield from self._by_long_steps(x, probes.f, probes.norms)
            if self.long_norms is not None:
                return longer
        return probes

    @cython.cfunc
    def _begin_search(self, x: Vec) -> None:
        if self.columns is None:
            self.columns = []
            for _ in range(x.n):
                self.columns.append(new_column())
        for j in range(x.n):
            column, size = self._column(j), abs(x.p[j])
            is_adjustable = self._can_move(j) and not self._is_step_given(j, size)
            column.begin(size, self.steps.p[j], self._plain_step(j, size), is_adjustable)
            column.below, column.above = self.below.p[j], self.above.p[j]

    @cython.cfunc
    def _steps_back(self, probes: Probes) -> bint:
        """Aim again at the columns that are not finite, if there are any."""
        if norm(probes.norms) < INF:
            return False
        for j in range(probes.x.n):
            column = self._column(j)
            column.is_fresh = not probes.norms.p[j] < INF
            if column.is_fresh:
                column.step_back(probes.offsets[j])
                probes.aim(j, column.step, column.below, column.above)
        return True

    @cython.cfunc
    def _classify(self, probes: Probes) -> bint:
        """Returns whether the noise must be known before the steps are revised."""
        scales, is_uneven = probes.row_scales(), False
        for j in range(probes.x.n):
            column, size = self._column(j), probes.norms.p[j]
            bend = probes.bends[j] if column.is_fresh else 0.0
            column.measure(probes, j, scales)
            column.classify(size, bend, self.precision)
            is_uneven = is_uneven or column.is_uneven(size, bend, self.precision)
        return is_uneven and self.noise < 0

    @cython.cfunc
    def _revise(self, probes: Probes, may_aim: bint) -> bint:
        """Aim again at the columns that want another step, if there are any."""
        again = False
        for j in range(probes.x.n):
            column, size, bend = self._column(j), probes.norms.p[j], probes.bends[j]
            if column.is_fresh and column.is_uneven(size, bend, self.precision):
                column.shorten_if_bent(size, bend, max(self.noise, 0.0))
            column.is_fresh = column.revise(probes, j, self.precision) and may_aim
            if column.is_fresh:
                column.step, again = column.better, True
                probes.aim(j, column.step, column.below, column.above)
        return again

    @cython.cfunc
    def _end_search(self, probes: Probes) -> None:
        self.has_floors = self.has_dead_or_stairs = False
        for j in range(probes.x.n):
            column = self._column(j)
            column.conclude(probes.norms.p[j])
            if column.is_dead:
                probes.clear(j)
            self.steps.p[j], self.below.p[j], self.above.p[j] = (
                column.step,
                column.below,
                column.above,
            )
            self.has_floors = self.has_floors or column.floor > 0
            self.has_dead_or_stairs = self.has_dead_or_stairs or column.is_dead or column.stair > 0

    def _by_long_steps(self, x: Vec, f: Vec, norms: Vec) -> Requests:
        """Probes as long as the residual scale, which serve if they leave `long_norms` set.

        For a function that is linear in each variable they have nearly all digits, and so resolve
        such columns as the raw powers of a year.
        """
        residual_scale = max(norm(f), weighted_norm(x, norms))
        least: float = INF
        probes = probes_around(self.pattern, self.domain.box, x, f, True)
        for j in range(x.n):
            probes.aim(j, LONGEST * residual_scale / norms.p[j], self.below.p[j], self.above.p[j])
        yield probes.round(EXPLORING)
        for j in range(x.n):
            least = min(least, abs(probes.norms.p[j] * probes.offsets[j]))
        self.long_norms = probes.norms if least and self._is_straight(probes, norms) else None
        self.long_error = self.precision * residual_scale / least
        return probes

    @cython.cfunc
    def _is_straight(self, probes: Probes, norms: Vec) -> bint:
        """Whether the slopes on the two sides of each variable differ by rounding alone."""
        rounding = self.precision * max(norm(probes.f), weighted_norm(probes.x, norms))
        for j in range(norms.n):  # noqa: SIM110
            if not abs(probes.bends[j] * probes.offsets[j]) <= SIGNIFICANT * rounding:
                return False
        return True

    def _measure_noise(self, x: Vec, f: Vec) -> Requests:
        """Once. A given step has said how coarse F is."""
        if self.noise < 0 and self.diff_step is None:
            self.noise = yield from measure_noise(self.domain, x, f)
            self.is_noise_fresh = True

    @cython.cfunc
    def _adopts_noise(self, residual_scale: float) -> bint:
        """Adopt the measured noise if it is above the assumed precision, and say so.

        Slopes made of noise inflate `residual_scale`, so this may take a few rounds.
        """
        precision = self.noise / residual_scale if residual_scale else 0.0
        self.is_noise_fresh = TOO_SMALL * self.precision < precision <= COARSEST
        if self.is_noise_fresh:
            self.assume(precision)
            self._forget()
        return self.is_noise_fresh


@cython.cfunc
def product_with(given: Any, d: Vec) -> Vec:
    """That of a Jacobian as it was given."""
    if isinstance(given, Mat):
        entries: Mat = given
        return entries.dot(d)
    return vector(given @ d.array())
