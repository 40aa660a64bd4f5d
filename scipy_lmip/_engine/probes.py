"""Difference probes, and the search for a step that suits each column."""

from typing import Any

import cython
from cython import Py_ssize_t as Int
from cython import bint, declare, double, p_double

if not cython.compiled:
    from numpy import sqrt

    from .backend import Box
    from .matrices import shaped
    from .requests import Request
    from .vectors import (
        INF,
        Vec,
        add_magnitudes,
        assign,
        at,
        combine,
        common_length,
        count_nonzero,
        empty,
        fill,
        full,
        inner,
        magnitudes,
    )


# --- One round of difference probes: one for each column, or one for each group of columns.


@cython.final
@cython.no_gc
@cython.cclass
class Pattern:
    """Where a Jacobian of n columns may be nonzero. Its entries are stored column by column.

    Under a `sparsity`, columns that share no row are probed together (Curtis, Powell and Reid).
    """

    n: Int
    sparsity = declare(object, visibility="readonly")
    is_dense: bint
    starts: Int[::1]
    rows: Int[::1]
    members: Int[::1]
    firsts: Int[::1]

    def __init__(self, n: Int, sparsity: Any = None) -> None:
        self.n, self.sparsity, self.is_dense = n, sparsity, sparsity is None
        if sparsity is not None:
            self.starts, self.rows = sparsity.starts, sparsity.rows
            self.members, self.firsts = sparsity.members, sparsity.firsts

    @cython.cfunc
    @cython.exceptval(check=False)
    def start(self, j: Int, m: Int) -> Int:
        """The place of a column's first entry."""
        return j * m if self.is_dense else self.starts[j]

    @cython.cfunc
    @cython.exceptval(check=False)
    def groups(self) -> Int:
        return self.n if self.is_dense else self.firsts.shape[0] - 1

    @cython.cfunc
    @cython.exceptval(check=False)
    def first(self, group: Int) -> Int:
        """The place of a group's first member."""
        return group if self.is_dense else self.firsts[group]

    @cython.cfunc
    @cython.exceptval(check=False)
    def member(self, place: Int) -> Int:
        return place if self.is_dense else self.members[place]

    @cython.cfunc
    def matrix(self, values: Vec, m: Int) -> Any:
        return shaped(values, m, self.n) if self.is_dense else self.sparsity.matrix(values.array())


@cython.final
@cython.no_gc
@cython.cclass
class Probes(Request):
    """Probes around x, where the value is f, of the columns aimed at since the last round."""

    pattern: Pattern
    box: Box | None
    x: Vec
    f: Vec
    is_central: bint
    table: Vec  # holds what the pointers below show: a number for each column
    is_aimed: p_double
    near: p_double  # where each variable is moved to
    far: p_double  # and where next, for central differences
    groups: p_double  # those that this round probes
    values: Vec  # the slopes
    norms: Vec  # of each column of them
    bends: p_double  # how much its two slopes differ
    offsets: p_double  # its signed step; of two, the one that failed if any did

    @cython.cfunc
    def aim(self, j: Int, step: float, below: float, above: float) -> None:
        """The variable may move so far down and up. It goes up if there is room."""
        count = 2.0 if self.is_central else 1.0
        if self.is_central and below >= step and above >= step:
            offset, other = step, -step
        elif above >= count * step or above >= below:
            offset = min(step, above / count)
            other = 2 * offset
        else:
            offset = -min(step, below / count)
            other = 2 * offset
        self.is_aimed[j] = 1.0
        self.near[j], self.far[j] = self._moved(j, offset), self._moved(j, other)

    @cython.cfunc
    @cython.exceptval(check=False)
    def _moved(self, j: Int, offset: float) -> float:
        value = self.x.p[j] + offset
        return value if self.box is None else min(max(value, self.box.lb.p[j]), self.box.ub.p[j])

    @cython.cfunc
    def round(self, mode: Int) -> Request:
        pattern = self.pattern
        count: Int = 0
        for group in range(pattern.groups()):
            for place in range(pattern.first(group), pattern.first(group + 1)):
                if self.is_aimed[pattern.member(place)]:
                    self.groups[count] = group
                    count += 1
                    break
        self.count, self.mode, self.failure = (2 if self.is_central else 1) * count, mode, None
        return self

    @cython.cfunc
    @cython.exceptval(check=False)
    def _is_second(self, k: Int) -> bint:
        return self.is_central and 2 * k >= self.count

    @cython.cfunc
    @cython.exceptval(check=False)
    def _group(self, k: Int) -> Int:
        return cython.cast(Int, self.groups[k - self.count // 2 if self._is_second(k) else k])

    @cython.cfunc
    def point(self, k: Int) -> Vec:
        point = empty(self.x.n)
        self.write(k, point.p)
        return point

    @cython.cfunc
    def write(self, k: Int, out: p_double) -> None:
        pattern, group = self.pattern, self._group(k)
        moved: p_double = self.far if self._is_second(k) else self.near
        assign(out, self.x.p, self.x.n)
        for place in range(pattern.first(group), pattern.first(group + 1)):
            j = pattern.member(place)
            if self.is_aimed[j]:
                out[j] = moved[j]

    @cython.cfunc
    def take(self, k: Int, residual: Vec) -> None:
        pattern, group = self.pattern, self._group(k)
        common_length(residual, self.f)
        for place in range(pattern.first(group), pattern.first(group + 1)):
            j = pattern.member(place)
            if not self.is_aimed[j]:
                continue
            own, length = self.column(j), self.length(j)
            if self._is_second(k):
                self._take_second(j, residual.p)
            else:
                self.offsets[j] = self.near[j] - self.x.p[j]
                self._secant(j, residual.p, self.offsets[j], own)
            self.norms.p[j] = sqrt(inner(own, own, length))

    @cython.cfunc
    def _take_second(self, j: Int, residual: p_double) -> None:
        """Extrapolate the two secants to a step of zero."""
        own, change = self.column(j), empty(self.length(j))
        near, far = self.offsets[j], self.far[j] - self.x.p[j]
        self._secant(j, residual, far, change.p)
        combine(change.p, 1.0, change.p, -1.0, own, change.n)
        self.bends[j] = sqrt(inner(change.p, change.p, change.n))
        if self.norms.p[j] < INF:
            self.offsets[j] = far
        combine(
            own, 1.0, own, near / (near - far) if near and near != far else 1.0, change.p, change.n
        )

    @cython.cfunc
    def _secant(self, j: Int, residual: p_double, offset: float, out: p_double) -> None:
        pattern, f, factor = self.pattern, self.f, 1 / offset if offset else 0.0
        if pattern.is_dense:
            combine(out, factor, residual, -1.0, f.p, f.n)
            return
        for k in range(self.length(j)):
            i = pattern.rows[pattern.starts[j] + k]
            out[k] = factor * (residual[i] - f.p[i])

    @cython.cfunc
    def reply(self) -> Any:
        fill(self.is_aimed, 0.0, self.x.n)
        return None

    @cython.cfunc
    @cython.exceptval(check=False)
    def column(self, j: Int) -> p_double:
        return at(self.values.p, self.pattern.start(j, self.f.n))

    @cython.cfunc
    @cython.exceptval(check=False)
    def length(self, j: Int) -> Int:
        return self.pattern.start(j + 1, self.f.n) - self.pattern.start(j, self.f.n)

    @cython.cfunc
    def clear(self, j: Int) -> None:
        fill(self.column(j), 0.0, self.length(j))
        self.norms.p[j] = 0.0

    @cython.cfunc
    def largest_term(self) -> float:
        """Of F, by these slopes."""
        most: float = sqrt(inner(self.f.p, self.f.p, self.f.n))
        for j in range(self.x.n):
            most = max(most, abs(self.norms.p[j] * self.x.p[j]))
        return most

    @cython.cfunc
    def row_scales(self) -> Vec:
        """The size of the terms of each residual."""
        pattern, m, scales = self.pattern, self.f.n, magnitudes(self.f)
        for j in range(self.x.n):
            size = abs(self.x.p[j])
            if pattern.is_dense:
                add_magnitudes(scales.p, size, self.column(j), m)
                continue
            for place in range(pattern.start(j, m), pattern.start(j + 1, m)):
                scales.p[pattern.rows[place]] += size * abs(self.values.p[place])
        return scales


@cython.cfunc
def probes_around(pattern: Pattern, box: Box | None, x: Vec, f: Vec, is_central: bint) -> Probes:
    probes: Probes = Probes.__new__(Probes)
    n, probes.only_reads = x.n, True
    probes.pattern, probes.box, probes.x, probes.f = pattern, box, x, f
    probes.is_central, probes.norms, probes.table = is_central, full(n, 0.0), full(6 * n, 0.0)
    p = probes.table.p
    probes.is_aimed, probes.near, probes.far = p, at(p, n), at(p, 2 * n)
    probes.groups, probes.bends, probes.offsets = at(p, 3 * n), at(p, 4 * n), at(p, 5 * n)
    probes.values = empty(pattern.start(n, f.n))
    return probes


# --- The search for a difference step that suits each column.
# A step is changed, and the column probed again, when the probe is not finite, drowns in rounding,
# falls between the stairs of a table, or reaches beyond where the function is linear.

# A probe should change F by this fraction of what the strongest does
WEAKEST = declare(double, 1e-2)
TOO_SMALL = declare(double, 10.0)  # a step is redone when it is off by these factors
TOO_LARGE = declare(double, 1e3)
LENGTHENING = declare(double, 1e4)  # of a step whose probe changed nothing
SHORTENING = declare(double, 100.0)  # of one that went too far
LONGEST = declare(double, 0.1)  # no step exceeds this fraction of max(the variable's size, 1)
# Slopes on the two sides that differ by this fraction show a long step
BENT = declare(double, 1e-2)
# And by this fraction, a hundred times the usual, they may show noise
UNEVEN = declare(double, 1e-3)
SIGNIFICANT = declare(double, 100.0)  # a change this many times the noise is the function's own


@cython.cfunc
def longest_step(size: float) -> float:
    return LONGEST * max(size, 1.0)


@cython.final
@cython.no_gc
@cython.freelist(64)
@cython.cclass
class Column:
    """What the probes have shown of one variable."""

    # From one Jacobian to the next
    floor: float  # the least useful step, if the column is weak
    stair: float  # the step that passes over its stairs, if it has any
    is_dead: bint  # it showed nothing but rounding
    rim: float  # the side on which a dead column's plateau ends, if it is known
    # During one search
    size: float  # of the variable
    step: float
    plain: float  # the step that its size alone suggests
    better: float  # the step that the last probe suggests
    ceiling: float
    flat: float  # the longest step that changed nothing
    earlier: float  # its norm by the last step
    below: float  # the room for probes
    above: float
    residual_scale: float  # of the residuals that it touches
    active_norm: float  # its norm on those of them that have terms
    is_adjustable: bint
    is_fresh: bint  # it was probed in the last round
    has_stairs: bint
    has_levelled: bint
    turned: float  # the side that was closed to it, for stairs there may be the rim of a plateau

    @cython.cfunc
    def begin(self, size: float, step: float, plain: float, is_adjustable: bint) -> None:
        self.size, self.step, self.better, self.plain = size, step, step, plain
        self.ceiling, self.flat, self.earlier = max(longest_step(size), step), 0.0, 0.0
        self.is_adjustable, self.is_fresh = is_adjustable and not self.stair, True
        self.has_stairs, self.has_levelled, self.turned = False, False, 0.0

    @cython.cfunc
    def close(self, side: float) -> bint:
        """Probe on the other side from now on. False if there is no room there."""
        if not (self.below if side > 0 else self.above) > 0:
            return False
        if side > 0:
            self.above = 0.0
        else:
            self.below = 0.0
        return True

    @cython.cfunc
    def step_back(self, offset: float) -> None:
        """After a probe that was not finite."""
        if not self.close(offset):
            self.step /= SHORTENING
        self.ceiling = self.step

    @cython.cfunc
    def measure(self, probes: Probes, j: Int, row_scales: Vec) -> None:
        """A residual that has no terms has no rounding either, and is left out."""
        pattern, slopes, squares, active_norm = probes.pattern, probes.column(j), 0.0, 0.0
        first = pattern.start(j, probes.f.n)
        for k in range(probes.length(j)):
            size = row_scales.p[k if pattern.is_dense else pattern.rows[first + k]]
            if slopes[k] and size:
                squares, active_norm = (
                    squares + size * size,
                    active_norm + slopes[k] * slopes[k],
                )
        self.residual_scale, self.active_norm = (
            sqrt(squares),
            sqrt(active_norm) or probes.norms.p[j],
        )

    @cython.cfunc
    def classify(self, norm: float, bend: float, precision: float) -> None:
        """Tell a slope, which is the same over any step, from rounding and from stairs."""
        rounding = SIGNIFICANT * precision * self.residual_scale
        has_fallen = self.is_fresh and TOO_SMALL * norm < self.earlier
        self.is_dead = self.step * (norm + bend) <= rounding and (self.is_dead or has_fallen)
        self.earlier, self.has_levelled = norm, self.has_levelled or has_fallen
        if not norm:
            self.flat = max(self.flat, self.step)
        # A slope that a shorter probe should have seen, and did not, is made of stairs.
        self.has_stairs = self.step > self.flat and norm * self.flat > rounding

    @cython.cfunc
    def is_uneven(self, norm: float, bend: float, precision: float) -> bint:
        """Whether its two slopes differ by more than rounding explains."""
        is_visible = bend * self.step > SIGNIFICANT * precision * self.residual_scale
        return bend > UNEVEN * norm and is_visible and self.is_adjustable and not self.is_dead

    @cython.cfunc
    def shorten_if_bent(self, norm: float, bend: float, noise: float) -> None:
        is_bent = bend > (1.0 if self.has_stairs else BENT) * norm
        if is_bent and bend * self.step > SIGNIFICANT * noise:
            self.ceiling = self.step / SHORTENING

    @cython.cfunc
    def revise(self, probes: Probes, j: Int, precision: float) -> bint:
        """Choose the next step. Returns whether the column is to be probed again."""
        step, limit, active_norm = (
            self.step,
            self.ceiling,
            0.0 if self.is_dead else self.active_norm,
        )
        turns = self.has_stairs and step >= limit and not (self.turned or probes.is_central)
        if turns:
            self.turned = probes.offsets[j]
            self.close(self.turned)
        useful = LENGTHENING * step
        if self.has_stairs:  # the step must span many, and so change most residuals
            changed = count_nonzero(probes.column(j), probes.length(j))
            useful = step if 2 * changed > probes.length(j) else limit
        elif active_norm > 0:  # the shortest step that stands clear of rounding
            visible = (
                (WEAKEST if self.size else 1.0)
                * sqrt(precision)
                * self.residual_scale
                / active_norm
            )
            useful = min(visible, useful)
        if active_norm > 0 and not self.size and limit >= LONGEST and not self.has_levelled:
            limit = INF  # a measured slope gives a variable at zero its units
        better = min(max(self.plain, useful), limit)
        self.better = better if self.is_adjustable and better > 0 else step
        is_too_small = self.better > (TOO_SMALL if self.size else 2.0) * step
        is_too_large = self.is_adjustable and (self.better * TOO_LARGE < step or limit < step)
        return is_too_small or is_too_large or turns

    @cython.cfunc
    def conclude(self, norm: float) -> None:
        """Keep what the next Jacobian should know."""
        self.is_dead = self.is_dead or (self.is_adjustable and not norm)
        is_weak = self.is_adjustable and norm < INF and self.better > self.plain
        self.floor = self.better if is_weak and not (self.is_dead or self.has_stairs) else 0.0
        self.rim = (self.turned or self.rim) if self.is_dead else 0.0
        self.stair = (self.step if self.has_stairs else 0.0) + (0.0 if self.is_dead else self.stair)


@cython.cfunc
def new_column() -> Column:
    column: Column = Column.__new__(Column)
    column.floor = column.stair = column.rim = 0.0
    column.is_dead = False
    return column
