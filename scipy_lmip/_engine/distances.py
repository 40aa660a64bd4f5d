"""Errors in x: the distances of the observations from a curve, as a function of its parameters.

Each search for the feet begins at the observations, so no value depends on what was tried before.
"""

from typing import Any

import cython
from cython import Py_ssize_t as Int
from cython import bint, declare, double

if cython.compiled:
    from cython.cimports.libc.math import log
else:
    from numpy import log, sqrt

    from .curve import Curve
    from .foot_points import MOST_TURN, STUCK, Feet, copy_row
    from .matrices import Mat, duplicate, matrix, shaped
    from .vectors import (
        INF,
        NAN,
        TINY,
        Vec,
        copy,
        empty,
        has_nonzero,
        is_plain,
        minus,
        plus,
        scaled,
        vector,
    )

# Half the distance between the probes, in deviations of x or, if that is less, in its range. It
# keeps five digits of a slope, and stands far above the rounding of single precision.
PROBE_WIDTH = declare(double, 1e-2)
COUPLING_MOVE = declare(double, 0.1)  # deviations
WIDENINGS = declare(Int, 2)  # by ten each, for a model that is rough at that width
FOOT_ROUNDS = declare(Int, 200)  # the way into a kink or a cusp gains half a digit in each
KEPT_FEET = declare(Int, 3)  # the iteration takes its Jacobian at one of its last trials
# A scan for nearer branches of the curve has samples that lie at this ratio of distances,
SCAN_RATIO = declare(double, 0.6)
FINEST_SHIFT = declare(double, 0.5)  # down to so many deviations
FINEST_FRACTION = declare(double, 1e-2)  # or to this fraction of the range,
FEWEST_SAMPLES = declare(Int, 4)  # on each side
MOST_SAMPLES = declare(Int, 40)
SCANS = declare(Int, 5)
NEARER = declare(double, 1 - 1e-6)  # two searches for one foot agree better than this


@cython.final
@cython.cclass
class Distances:
    """`general(places, parameters)` gives the weighted misses in y, for a flat array of x.

    If there is a `curve`, its model is called directly for as long as that gives plain vectors.
    A search that `is_thorough` also scans for other branches of the curve.
    """

    general: Any
    curve: Curve | None
    shape: Any  # in which that model takes x
    given: Mat
    sigma: Mat
    ranges: Vec
    parts: Int
    width = declare(double, visibility="readonly")
    widest: Mat
    is_thorough: bint
    known: list  # the last parameters, with their feet
    unshifted: tuple  # likewise, with the misses at the data

    def __init__(
        self, general: Any, curve: Curve | None, data: tuple, width: float, is_thorough: bint
    ) -> None:
        """`data` holds x and its deviations, of shape (k, m), and the misses of an observation."""
        x, sigma, self.parts = data
        self.general, self.curve, self.is_thorough = general, curve, is_thorough
        self.shape = None if curve is None or curve.xdata.ndim == 1 else curve.xdata.shape
        self.given, self.sigma, self.ranges = matrix(x.T), matrix(sigma.T), empty(len(x))
        for j in range(self.ranges.n):
            low, high = INF, -INF
            for i in range(self.given.m):
                low, high = min(low, self.given.get(i, j)), max(high, self.given.get(i, j))
            self.ranges.p[j] = high - low or INF
        self.unshifted = None, None
        self._set_width(width or PROBE_WIDTH)

    @cython.cfunc
    def _set_width(self, width: float) -> None:
        self.width, self.known, self.widest = width, [], duplicate(self.sigma)
        for j in range(self.ranges.n):
            for i in range(self.given.m):
                self.widest.put(i, j, width * min(self.sigma.get(i, j), self.ranges.p[j]))

    @cython.cfunc
    def misses(self, places: Mat, parameters: tuple) -> Mat:
        m, curve = self.given.m, self.curve
        if curve is not None:
            x = places.entries.copied()
            try:
                value = curve.f(x if self.shape is None else x.reshape(self.shape), *parameters)
            except Exception:
                value = None
            if is_plain(value, m):
                return shaped(curve.compare(value), m, 1)
            self.curve = None
        found = vector(self.general(places.entries.copied(), parameters))
        if found.n != m * self.parts:
            raise ValueError(f"The model must have {m} values, got {found.n // self.parts}.")
        return shaped(found, m, self.parts)

    @cython.cfunc
    def _at_data(self, parameters: tuple) -> Mat:
        last, misses = self.unshifted
        if last != parameters:
            misses = self.misses(self.given, parameters)
            self.unshifted = parameters, misses
        return misses

    def coupling(self, x: Vec) -> float:
        """How much moving half of the observations changes the others' misses, beside their own.

        It is NaN if most of the changes are.
        """
        given, parameters, own, others = self.given, tuple(x.array()), 0.0, 0.0
        here = self._at_data(parameters)
        defined: Int = 0
        for half in range(2):
            places = duplicate(given)
            for i in range(given.m):
                for j in range(given.n if half_of(i) == half else 0):
                    places.put(i, j, given.get(i, j) + COUPLING_MOVE * self.sigma.get(i, j))
            change = minus(self.misses(places, parameters).entries, here.entries)
            for place in range(change.n):
                square = change.p[place] * change.p[place]
                if square < INF and half_of(place % given.m) == half:
                    own, defined = own + square, defined + 1
                elif square < INF:
                    others += square
        return NAN if 2 * defined < here.entries.n else sqrt(others / (own or TINY))

    def widen_for_noise(self, x: Vec) -> None:
        """Where the curve looks straighter between wider probes, what bent it was rounding."""
        parameters = tuple(x.array())
        count, total = self._roughness(parameters)
        for _ in range(WIDENINGS):
            if 4 * count <= self.given.m:
                return
            before, width = (count, total), self.width
            self._set_width(10 * width)
            count, total = self._roughness(parameters)
            if not (2 * count < before[0] or 2 * total < before[1]):
                self._set_width(width)
                return

    @cython.cfunc
    def _roughness(self, parameters: tuple) -> tuple:
        """The observations at which the curve turns visibly or does not change, and all turns."""
        feet = self._feet_from(self.given)
        feet.take(self._at_data(parameters))
        around, total = self._around(feet, parameters), 0.0
        count: Int = 0
        for i in range(self.given.m):
            angle = feet.fit_parabola(i, around)
            count += angle > 0.1 * MOST_TURN or not has_nonzero(feet.parabola.slopes.entries)
            total += angle if angle < 1 else 0.0
        return count, total

    @cython.cfunc
    def _feet_from(self, starts: Mat) -> Feet:
        """Probes that were widened for noise must not be narrowed again for it."""
        feet = Feet(self.given, self.sigma, self.widest, starts, self.parts)
        feet.most_turn = MOST_TURN * self.width / PROBE_WIDTH
        return feet

    @cython.ccall
    def feet_at(self, x: Vec) -> Feet:
        for other, feet in self.known:
            if not has_nonzero(minus(x, other)):
                return feet
        feet = self._find(tuple(x.array()))
        self.known = [(copy(x), feet), *self.known[: KEPT_FEET - 1]]
        return feet

    @cython.ccall
    def beside(self, origin: Vec, x: Vec) -> Vec:
        """The residuals at a difference probe. A foot that slides along the curve changes no
        distance at first, so the feet stay, unless the curve may carry one along.
        """
        feet, parameters = self.feet_at(origin), tuple(x.array())
        if feet.is_rough:
            return self._find(parameters).residuals
        change = minus(self.misses(feet.places, parameters).entries, feet.misses.entries)
        return plus(feet.residuals, 1.0, feet.whitened(change))

    @cython.cfunc
    def _find(self, parameters: tuple) -> Feet:
        feet = self._search(self.given, parameters)
        if self.is_thorough:
            self._improve(feet, parameters)
        return feet

    def has_nearer_branch(self, x: Vec) -> bint:
        """Whether a thorough search would give another value at x."""
        feet, self.known = self.feet_at(x), []
        is_nearer = self._improve(feet, tuple(x.array()))
        self.known = [] if is_nearer else [(copy(x), feet)]
        return is_nearer

    @cython.cfunc
    def _search(self, starts: Mat, parameters: tuple) -> Feet:
        """An observation whose start is NaN is left out."""
        feet = self._feet_from(starts)
        for i in range(starts.m):
            if starts.get(i, 0) != starts.get(i, 0):
                feet.states.p[i] = STUCK
                copy_row(feet.places, self.given, i)
                copy_row(feet.trials, self.given, i)
        for count in range(FOOT_ROUNDS):
            is_new = count or starts is not self.given
            misses = self.misses(feet.trials, parameters) if is_new else self._at_data(parameters)
            if not feet.take(misses):
                break
            feet.aim(self._around(feet, parameters))
        feet.finish()
        return feet

    @cython.cfunc
    def _around(self, feet: Feet, parameters: tuple) -> list:
        around = []
        for places in feet.probes():
            around.append(self.misses(places, parameters))
        return around

    @cython.cfunc
    def _improve(self, feet: Feet, parameters: tuple) -> bint:
        """Search again wherever a scan comes nearer. Returns whether any foot has changed."""
        for count in range(SCANS):
            starts = self._scan(feet, parameters)
            if starts is None or not feet.adopt(self._search(starts, parameters), NEARER):
                return count > 0
        return True

    @cython.cfunc
    def _scan(self, feet: Feet, parameters: tuple) -> Mat | None:
        """Starts beyond the chords that pass nearer than the feet, along each predictor."""
        given, reach, starts = self.given, empty(self.given.m), duplicate(self.given)
        for i in range(given.m):
            reach.p[i] = feet.distance(i) if feet.distance(i) < INF else 0.0
            starts.put(i, 0, NAN)
        least, at_data, has_any = scaled(NEARER, reach), self._at_data(parameters), False
        for line in range(2 * given.n):
            j, inner_misses, inner_fraction = line // 2, at_data, 0.0
            for level in range(self._samples(reach, j) - 1, -1, -1):
                fraction, places = (-1.0 if line % 2 else 1.0) * SCAN_RATIO**level, duplicate(given)
                for i in range(given.m):
                    places.put(i, j, given.get(i, j) + fraction * reach.p[i] * self.sigma.get(i, j))
                misses = self.misses(places, parameters)
                for i in range(given.m):
                    near, far = inner_fraction * reach.p[i], fraction * reach.p[i]
                    own = feet.shift(feet.places, i, j)
                    if (own - near) * (own - far) <= 0:  # this chord only cuts the foot's corner
                        distance = from_chord(far, far, misses, misses, i)
                    else:
                        distance = from_chord(near, far, inner_misses, misses, i)
                    if self.sigma.get(i, j) and distance < least.p[i]:
                        least.p[i], has_any = distance, True
                        copy_row(starts, places, i)
                inner_misses, inner_fraction = misses, fraction
        return starts if has_any else None

    @cython.cfunc
    def _samples(self, reach: Vec, j: Int) -> Int:
        span = 1.0
        for i in range(reach.n):
            by_range = self.sigma.get(i, j) / (FINEST_FRACTION * self.ranges.p[j])
            span = max(span, reach.p[i] * max(1 / FINEST_SHIFT, by_range))
        count = min(1 + log(span) / -log(SCAN_RATIO), MOST_SAMPLES)
        return max(cython.cast(Int, count), FEWEST_SAMPLES)


@cython.cfunc
@cython.exceptval(check=False)
def half_of(i: Int) -> Int:
    """0 or 1, by the golden ratio, so with no period that the data could share."""
    return cython.cast(Int, 1.2360679775 * i) % 2


@cython.cfunc
def from_chord(near: float, far: float, first: Mat, second: Mat, i: Int) -> float:
    """The distance of observation i from the chord between two shifts, with these misses.

    If the first is undefined, only the second counts.
    """
    length, along, squares = (near - far) * (near - far), far * (far - near), 0.0
    for a in range(second.n):
        change = second.get(i, a) - first.get(i, a)
        length, along = length + change * change, along + second.get(i, a) * change
    back = min(along / length, 1.0) if along > 0 and length < INF else 0.0
    for a in range(second.n):
        miss = second.get(i, a) + (back * (first.get(i, a) - second.get(i, a)) if back else 0.0)
        squares += miss * miss
    shift = far + back * (near - far)
    return sqrt(squares + shift * shift)
