"""The search for a difference step that suits each column.

A step is changed, and the column probed again, when the probe is not finite, drowns in rounding,
falls between the stairs of a table, or reaches beyond where the function is linear.
"""

import cython
from cython import Py_ssize_t as Int
from cython import bint, declare, double

if not cython.compiled:
    from numpy import sqrt

    from .probes import Probes
    from .vectors import INF, Vec, count_nonzero

WEAKEST = declare(double, 1e-2)  # a probe should change F by this share of what the strongest does
TOO_SMALL = declare(double, 10.0)  # a step is redone when it is off by these factors
TOO_LARGE = declare(double, 1e3)
LENGTHENING = declare(double, 1e4)  # of a step whose probe changed nothing
SHORTENING = declare(double, 100.0)  # of one that went too far
LONGEST = declare(double, 0.1)  # no step exceeds this share of max(the variable's size, 1)
BENT = declare(double, 1e-2)  # slopes on the two sides that differ by this share show a long step
UNEVEN = declare(double, 1e-3)  # and by this share, a hundred times the usual, they may show noise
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
    terms: float  # of the residuals that it touches
    felt: float  # its norm on those of them that have terms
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
    def measure(self, probes: Probes, j: Int, row_terms: Vec) -> None:
        """A residual that has no terms has no rounding either, and is left out."""
        pattern, slopes, terms, felt = probes.pattern, probes.column(j), 0.0, 0.0
        first = pattern.start(j, probes.f.n)
        for k in range(probes.length(j)):
            size = row_terms.p[k if pattern.is_dense else pattern.rows[first + k]]
            if slopes[k] and size:
                terms, felt = terms + size * size, felt + slopes[k] * slopes[k]
        self.terms, self.felt = sqrt(terms), sqrt(felt) or probes.norms.p[j]

    @cython.cfunc
    def classify(self, norm: float, bend: float, precision: float) -> None:
        """Tell a slope, which is the same over any step, from rounding and from stairs."""
        rounding = SIGNIFICANT * precision * self.terms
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
        is_visible = bend * self.step > SIGNIFICANT * precision * self.terms
        return bend > UNEVEN * norm and is_visible and self.is_adjustable and not self.is_dead

    @cython.cfunc
    def shorten_if_bent(self, norm: float, bend: float, noise: float) -> None:
        is_bent = bend > (1.0 if self.has_stairs else BENT) * norm
        if is_bent and bend * self.step > SIGNIFICANT * noise:
            self.ceiling = self.step / SHORTENING

    @cython.cfunc
    def revise(self, probes: Probes, j: Int, precision: float) -> bint:
        """Choose the next step. Returns whether the column is to be probed again."""
        step, limit, felt = self.step, self.ceiling, 0.0 if self.is_dead else self.felt
        turns = self.has_stairs and step >= limit and not (self.turned or probes.is_central)
        if turns:
            self.turned = probes.offsets[j]
            self.close(self.turned)
        useful = LENGTHENING * step
        if self.has_stairs:  # the step must span many, and so change most residuals
            changed = count_nonzero(probes.column(j), probes.length(j))
            useful = step if 2 * changed > probes.length(j) else limit
        elif felt > 0:  # the shortest step that stands clear of rounding
            visible = (WEAKEST if self.size else 1.0) * sqrt(precision) * self.terms / felt
            useful = min(visible, useful)
        if felt > 0 and not self.size and limit >= LONGEST and not self.has_levelled:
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
