"""One end of a profile-likelihood interval, by Newton's method on the profile.

Along a quantity, the height is the square root of the rise in the sum of squares, in units of the
rise that is allowed. It is linear for a linear model (Bates and Watts 1988), and 1 at the end.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..._common import Array
from .pull import Fit

CLOSE = 1e-4  # to height 1, or beside the quantity's deviation; a last Newton step squares that
NARROW = 1e-2  # an end nearer than this share of the guess is not refined in proportion
STIFFNESS = 5.0  # a pull's weight, beside the slope of the height
STUCK = 0.1  # a quantity that moves less than this share of what was asked is at a constraint
STRIDES = (4.0, 10.0)  # the longest, in distances so far: where the height rises, and where not
LEVEL = 1e-3  # a profile whose rise in an e-fold distance is below this share of the rest is level
# One that is level at so many times the quantity's size never ends. The first counts where rounding
# lets no fit go further.
FAR = (100.0, 1e6)
SOLVES = 60
STEEPEST = 1e-3  # share of an end's distance; over less, holding the quantity is ill-conditioned


class ProfilePoint(NamedTuple):
    """A point of the profile. `force` is the slope of the squared height."""

    distance: float
    height: float
    force: float
    fit: Fit


class End(NamedTuple):
    """One end of an interval, by its distance from the fitted value."""

    distance: float
    is_sure: bool = True  # False if a solve that decides it did not succeed
    x: Array | None = None  # the point there, if it is known
    height: float = 1.0  # less at a constraint
    force: float = 0.0  # if it is known

    @classmethod
    def at(cls, point: ProfilePoint, distance: float) -> "End":
        return cls(distance, True, point.fit.x, point.height, point.force)

    @property
    def extent(self) -> float:
        """The distance over which the height changes by itself. A curved boundary makes it tiny."""
        local = 2 * self.height / self.force if self.force > 0 else math.inf
        return min(self.distance, max(local, STEEPEST * self.distance))


# From a start, a weight and a target distance, the station that the pull leads to. The last
# argument says that the profile has proved level, so that the visit may be given up.
Visit = Callable[[ProfilePoint, float, float, bool], ProfilePoint]


def find_end(
    visit: Visit, origin: ProfilePoint, guess: float, zero: float, room: float, extent: float
) -> End:
    """Search outwards from the fit, until the height is 1 or a constraint is met.

    `guess` is the first distance to try, `zero` is that at which the quantity is 0, `room` is that
    to its bound, and `extent` that by the covariance.

    Once a point beyond the end is known, `inner` and `outer` bracket the end, and a Newton step
    that leaves the bracket is replaced by bisection.
    """
    inner, outer, last, is_endless = origin, None, origin, False
    held: End | None = None  # at a constraint
    aim, slope, size = guess, 1 / guess, max(abs(zero), extent)
    for _ in range(SOLVES):
        if inner.distance >= room:
            return End.at(inner, room)
        if not inner.fit.success and inner.distance >= (1 - CLOSE) * room:
            return End(room)  # a point within the limit needs no solve to vouch for it
        # The pull must overcome the profile's own force, so its target lies beyond the aim.
        weight = STIFFNESS * max(slope, 1 / aim)
        before = last
        last = visit(inner, weight, aim + slope / weight**2, is_endless)
        asked, moved = aim - inner.distance, last.distance - inner.distance
        is_stuck = last.height < 1 and moved < STUCK * asked
        if last.height > 1:
            outer = last
        elif moved >= 0:
            inner = last
        if outer and outer.distance <= inner.distance:  # that solve had missed a cheaper point
            outer = None
        step = _newton_step(last, is_stuck)
        is_sure = last.fit.success
        if is_endless and not is_sure:
            return End(math.inf)
        if held and not (is_sure and is_stuck):
            return held
        # An end may be far smaller than the fitted value, and its own digits are wanted.
        digits = CLOSE * max(abs(inner.distance - zero), CLOSE**2 * max(inner.distance, guess))
        if is_sure and abs(last.height - 1) <= CLOSE and abs(step) <= 0.1 * last.distance:
            return End.at(last, min(last.distance + step, room))
        if not (is_sure or before.fit.success) and abs(last.height - 1) <= NARROW:
            return End(last.distance, False)
        is_near = step <= CLOSE * max(inner.distance, NARROW * guess) and moved <= digits
        if is_stuck and is_sure and (is_near or held):
            # A curved boundary is only approached, so pull on for as long as that gives digits.
            held = End.at(inner, inner.distance)
            if moved <= CLOSE**2 * max(inner.distance, guess):
                return held
        elif is_stuck and not is_sure:
            if asked <= CLOSE * max(inner.distance, guess):
                return End(inner.distance, False)
            step = STUCK * asked
        aim = last.distance + step
        if outer:
            width = outer.distance - inner.distance
            if width <= min(CLOSE**2 * outer.distance, digits):
                return End(inner.distance, outer.fit.success)
            is_slow = abs(last.height - 1) > 0.7 * abs(before.height - 1)
            if is_slow or not inner.distance < aim < outer.distance:
                aim = _middle(inner.distance, outer.distance)
        elif not is_stuck:
            is_level = step * LEVEL > last.distance
            is_endless |= is_level and last.distance > FAR[0] * size and room == math.inf
            if is_endless and is_level and last.distance > FAR[1] * size:
                return End(math.inf)
            aim = min(aim, STRIDES[bool(is_level)] * last.distance)
        aim = max(aim, inner.distance + 1e-3 * CLOSE**2 * max(inner.distance, guess))
        is_held = is_stuck and is_sure and moved <= digits
        slope = max(_slope(last, aim, step), STRIDES[0] * slope if is_held else 0.0)
    # Where the limit is all but reached at a curved boundary, the steps shrink slowly.
    is_close = last.fit.success and abs(step) <= CLOSE * last.distance
    return held or End(min(last.distance + step, room) if is_close else inner.distance, is_close)


def _newton_step(point: ProfilePoint, is_stuck: bool) -> float:
    """To height 1. At a constraint, the squared height is extended instead, which goes further."""
    _, height, force, _ = point
    if not force > 0:
        return math.inf
    return (1 - height) * (1 + height if is_stuck or not height else 2 * height) / force


def _slope(point: ProfilePoint, aim: float, step: float) -> float:
    """The slope of the height that is expected at the aim."""
    span = max(abs(step), abs(aim - point.distance))
    return abs(1 - point.height) / span if span else 1 / aim


def _middle(near: float, far: float) -> float:
    """A point between two distances: their mean, or their geometric mean if far apart."""
    return (near + far) / 2 if far < 10 * near else math.sqrt(max(near, far / 100) * far)
