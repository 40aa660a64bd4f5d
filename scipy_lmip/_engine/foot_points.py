"""The feet of the observations: their nearest points on a curve, by a local search.

Each observation has a trust-region iteration of its own, and all share the calls of the model. In
each round, differences around its place give a parabola. The search ends when that has its foot
by the probes, so it needs no tolerance, and the model's rounding does not hold it up.
"""

from typing import Any

import cython
from cython import Py_ssize_t as Int
from cython import bint, declare, double

if cython.compiled:
    from cython.cimports.libc.math import exp
else:
    from numpy import exp, sqrt

    from .matrices import Mat, duplicate, zeros
    from .vectors import INF, NAN, Vec, assign, at, combine, copy, fill, full, inner, norm, stretch


# --- One observation's nearest point on a quadratic model of the curve.
# All lengths are in standard deviations. The observation has k predictors, which may be shifted,
# and one miss in y, or two if it is complex.

NEWTON_STEPS = declare(Int, 12)
NEWTON_ENOUGH = declare(double, 1e-4)  # a step of this fraction of the move leaves its square
LEAST_PIVOT = declare(double, 0.1)  # on a straight curve, each is at least 1
RADIUS_CUTS = declare(Int, 30)
NO_DEARER = declare(double, 1 + 1e-9)


@cython.final
@cython.no_gc
@cython.cclass
class Parabola:
    """After a move d, miss a is `misses`[a] + `slopes`[a] d + ½ dᵀ `bends`[a] d."""

    shifts: Vec
    misses: Vec
    slopes: Mat  # a column for each miss
    bends: Mat  # likewise, of k² entries
    move: Vec
    is_least: bint  # whether the move is a minimum, within the radius
    values: Vec  # the misses after the move
    tangents: Mat  # and the slopes
    forces: Vec  # the misses that the last step expected, which weigh the bends
    system: Mat
    step: Vec
    best: Vec

    def __init__(self, k: Int, parts: Int) -> None:
        self.shifts, self.move, self.step = full(k, 0.0), full(k, 0.0), full(k, 0.0)
        self.misses, self.values, self.forces = full(parts, 0.0), full(parts, 0.0), full(parts, 0.0)
        self.slopes, self.tangents = zeros(k, parts), zeros(k, parts)
        self.bends, self.system, self.best = zeros(k * k, parts), zeros(k, k), full(k, 0.0)

    @cython.cfunc
    def minimize(self, radius: float, squares: float, rounding: float) -> bint:
        """Find a move within the radius that does not raise the squared distance `squares`.

        A step below `rounding` counts as none.
        """
        for _ in range(RADIUS_CUTS):
            if self._descend(radius, rounding) <= NO_DEARER * squares:
                return True
            radius = 0.25 * (norm(self.move) if norm(self.move) < radius else radius)
        return False

    @cython.cfunc
    def _descend(self, radius: float, rounding: float) -> float:
        """By Newton's method. Returns the squared distance after the move."""
        move, step = self.move, self.step
        fill(move.p, 0.0, move.n)
        fill(self.forces.p, 0.0, self.forces.n)
        is_clipped, least = False, INF
        self._after_move()
        for _ in range(NEWTON_STEPS):
            self._newton_step()
            combine(move.p, 1.0, move.p, 1.0, step.p, move.n)
            length, was_clipped = norm(move), is_clipped
            is_clipped = length > radius
            if is_clipped:
                stretch(move.p, radius / length, move.p, move.n)
            squares = self._after_move()
            is_settled = not is_clipped and norm(step) <= NEWTON_ENOUGH * length + rounding
            self.is_least = is_settled and squares <= NO_DEARER * least
            if self.is_least:
                return squares
            if squares < least or least == INF:
                least = squares
                assign(self.best.p, move.p, move.n)
            if is_settled or (was_clipped and is_clipped):
                break
        assign(move.p, self.best.p, move.n)  # without a root, the steps swing about the vertex
        return self._after_move()

    @cython.cfunc
    def _after_move(self) -> float:
        """Set `values` and `tangents`, and return the squared distance."""
        k, move, total = self.move.n, self.move.p, 0.0
        for j in range(k):
            total += (self.shifts.p[j] + move[j]) * (self.shifts.p[j] + move[j])
        for a in range(self.misses.n):
            value = self.misses.p[a]
            for j in range(k):
                turned = inner(at(self.bends.column(a), j * k), move, k)
                self.tangents.put(j, a, self.slopes.get(j, a) + turned)
                value += (self.slopes.get(j, a) + 0.5 * turned) * move[j]
            self.values.p[a] = value
            total += value * value
        return total

    @cython.cfunc
    def _newton_step(self) -> None:
        k, system, step, tangents = self.move.n, self.system, self.step.p, self.tangents
        for j in range(k):
            step[j] = -self.shifts.p[j] - self.move.p[j]
            for i in range(k):
                system.put(i, j, i == j)
            for a in range(self.misses.n):
                step[j] -= tangents.get(j, a) * self.values.p[a]
                for i in range(k):
                    bend = self.forces.p[a] * self.bends.get(j * k + i, a)
                    system.p[j * k + i] += tangents.get(i, a) * tangents.get(j, a) + bend
        solve_with_raised_pivots(system, self.step)
        for a in range(self.misses.n):
            self.forces.p[a] = self.values.p[a] + inner(tangents.column(a), step, k)


@cython.cfunc
def solve_with_raised_pivots(system: Mat, b: Vec) -> None:
    """Gauss's elimination in place. A symmetric system is made positive definite on the way."""
    for j in range(b.n):
        system.put(j, j, max(system.get(j, j), LEAST_PIVOT))
        for i in range(j + 1, b.n):
            factor = system.get(j, i) / system.get(j, j)
            combine(system.column(i), 1.0, system.column(i), -factor, system.column(j), b.n)
            b.p[i] -= factor * b.p[j]
    for j in range(b.n - 1, -1, -1):
        later = inner(at(system.column(j), j + 1), at(b.p, j + 1), b.n - j - 1)
        b.p[j] = (b.p[j] - later) / system.get(j, j)


# --- The search of all observations.

# The states of a search. One that is STUCK has come to a kink, or to the end of the curve.
SEARCHING = declare(double, 0.0)
WAITING = declare(double, 1.0)
ARRIVING = declare(double, 2.0)
FOUND = declare(double, 3.0)
STUCK = declare(double, 4.0)
MOST_TURN = declare(double, 1e-2)  # radians, of the curve between the probes
NARROWER = declare(double, 0.1)  # the factor on their width where it turns more
NARROWEST_START = declare(double, 1e-8)  # of the first width; the observation is on a kink then
# Widths; so far, the parabola is about as good as between them
BESIDE_PROBES = declare(double, 3.0)
WIDTH_OF_MOVE = declare(double, 1e-2)  # it grows again to this fraction of an accepted move
LAST_ARC = declare(double, 1e-14)  # a shorter way along the curve, beside the distance, is none
SMOOTH_REJECTIONS = declare(Int, 6)  # a search with more has met something that is no parabola
# A curve whose slope grows like x to this negative power, or faster, may have a pole at x = 0
SINGULAR_POWER = declare(double, 0.25)


@cython.final
@cython.no_gc
@cython.cclass
class Feet:
    """Row i of each matrix belongs to observation i. Places are values of x, and not shifts, for
    those could not resolve a foot that lies far nearer to zero than its observation.
    """

    given: Mat
    sigma: Mat
    widest: Mat  # of the probes
    widths: Mat
    most_turn: float
    places = declare(Mat, visibility="readonly")
    trials: Mat
    misses: Mat  # the weighted residuals in y at the places
    slopes: Mat  # k for each miss in turn, at the end of the last move
    squares: Vec  # of the distances of the places
    radius: Vec
    lengths: Vec  # of the last moves
    states: Vec
    rejections: Vec
    parabola: Parabola
    # What `finish` finds
    residuals = declare(Vec, visibility="readonly")
    roots: Mat  # the lower triangle of Cholesky's factor of the misses' covariance, x's included
    # Whether a foot may be held by a kink or an end
    is_rough = declare(bint, visibility="readonly")

    def __init__(self, given: Mat, sigma: Mat, widest: Mat, starts: Mat, parts: Int) -> None:
        m, k = given.m, given.n
        self.given, self.sigma, self.widest, self.widths = given, sigma, widest, duplicate(widest)
        self.places, self.trials = duplicate(starts), duplicate(starts)
        self.misses, self.slopes = zeros(m, parts), zeros(m, k * parts)
        self.squares, self.radius, self.lengths = full(m, INF), full(m, INF), full(m, 0.0)
        self.states, self.rejections = full(m, SEARCHING), full(m, 0.0)
        self.parabola, self.most_turn = Parabola(k, parts), MOST_TURN

    @cython.cfunc
    @cython.exceptval(check=False)
    def shift(self, places: Mat, i: Int, j: Int) -> float:
        sigma = self.sigma.get(i, j)
        return (places.get(i, j) - self.given.get(i, j)) / sigma if sigma else 0.0

    @cython.cfunc
    def take(self, misses: Mat) -> bint:
        """Accept or reject the trials, which have these misses. Returns whether any goes on."""
        goes_on = False
        for i in range(misses.m):
            if self.states.p[i] >= FOUND:
                continue
            squares, is_last = 0.0, self.states.p[i] == ARRIVING
            for j in range(self.given.n):
                squares += self.shift(self.trials, i, j) * self.shift(self.trials, i, j)
            for a in range(misses.n):
                squares += misses.get(i, a) * misses.get(i, a)
            if self.states.p[i] == WAITING:
                self.states.p[i] = SEARCHING
            elif squares < (INF if is_last else self.squares.p[i]):
                self._accept(i, misses)
                self.squares.p[i], self.states.p[i] = squares, FOUND if is_last else SEARCHING
            else:
                self.radius.p[i] = 0.25 * self.lengths.p[i] or self.radius.p[i]
                self.rejections.p[i] += 1
                self.states.p[i] = SEARCHING if self.squares.p[i] < INF else STUCK
                copy_row(self.trials, self.places, i)
            goes_on = goes_on or self.states.p[i] == SEARCHING
        return goes_on

    @cython.cfunc
    def _accept(self, i: Int, misses: Mat) -> None:
        self.radius.p[i] = max(self.radius.p[i], 3 * self.lengths.p[i])
        for j in range(self.given.n):
            old, new = self.places.get(i, j), self.trials.get(i, j)
            width: float = max(self.widths.get(i, j), WIDTH_OF_MOVE * abs(new - old))
            if 0 < new * old < 0.01 * old * old:  # on the way to a pole
                width = min(width, WIDTH_OF_MOVE * abs(new))
            self.widths.put(i, j, min(width, self.widest.get(i, j)))
        copy_row(self.places, self.trials, i)
        copy_row(self.misses, misses, i)

    @cython.cfunc
    def probes(self) -> list:
        """The places moved up and down in each predictor, and then up in each pair of them."""
        probes: list = []
        for j in range(self.given.n):
            probes += [self._aside(self.places, j, 1.0), self._aside(self.places, j, -1.0)]
        for j in range(self.given.n):
            for other in range(j):
                probes.append(self._aside(probes[2 * j], other, 1.0))
        return probes

    @cython.cfunc
    def _aside(self, places: Mat, j: Int, sign: float) -> Mat:
        moved = duplicate(places)
        for i in range(moved.m):
            if self.states.p[i] == SEARCHING:
                moved.put(i, j, moved.get(i, j) + sign * self._width(i, j))
        return moved

    @cython.cfunc
    @cython.exceptval(check=False)
    def _width(self, i: Int, j: Int) -> float:
        """As the floating-point numbers allow it."""
        size = abs(self.places.get(i, j))
        return (size + self.widths.get(i, j)) - size

    @cython.cfunc
    def aim(self, around: list) -> None:
        """Choose the next trials, given the misses at the `probes`."""
        parabola = self.parabola
        for i in range(self.given.m):
            if self.states.p[i] != SEARCHING:
                continue
            is_smooth = self.fit_parabola(i, around) <= self.most_turn
            if not (is_smooth or self.lengths.p[i]) and self._narrows(i):
                continue
            distance, steepness = sqrt(self.squares.p[i]), 1 + norm(parabola.slopes.entries)
            radius = min(self.radius.p[i], 2 * distance)
            least = LAST_ARC * distance / steepness
            if not (radius >= least and parabola.minimize(radius, self.squares.p[i], least)):
                self.states.p[i] = STUCK
                continue
            is_near, has_moved, is_wide = is_smooth and parabola.is_least, False, False
            for j in range(self.given.n):
                sigma, width = self.sigma.get(i, j), self.widths.get(i, j)
                self.trials.put(i, j, self._moved(i, j))
                has_moved = has_moved or self.trials.get(i, j) != self.places.get(i, j)
                is_near = is_near and sigma * abs(parabola.move.p[j]) <= BESIDE_PROBES * width
                is_wide = is_wide or width > least * sigma
                self.widths.put(i, j, width if is_smooth else NARROWER * width)
            for place in range(self.slopes.n):
                self.slopes.put(i, place, parabola.tangents.p[place])
            self.lengths.p[i] = norm(parabola.move)
            if is_near:
                self.states.p[i] = ARRIVING
            elif not (has_moved if is_smooth else is_wide):
                self.states.p[i] = STUCK
                copy_row(self.trials, self.places, i)

    @cython.cfunc
    def _narrows(self, i: Int) -> bint:
        """The first move waits for probes that resolve the curve, or it might cross a pole."""
        may_narrow = False
        for j in range(self.given.n):
            if self.widths.get(i, j) > NARROWEST_START * self.widest.get(i, j):
                self.widths.put(i, j, NARROWER * self.widths.get(i, j))
                may_narrow = True
        self.states.p[i] = WAITING if may_narrow else SEARCHING
        return may_narrow

    @cython.cfunc
    def fit_parabola(self, i: Int, around: list) -> float:
        """Returns the angle by which the curve turns between the probes."""
        parabola, k = self.parabola, self.given.n
        angle: float = 0.0
        pair: Int = 2 * k
        up: Mat
        down: Mat
        both: Mat
        beside: Mat
        for j in range(k):
            parabola.shifts.p[j] = self.shift(self.places, i, j)
            up, down, width = around[2 * j], around[2 * j + 1], self._width(i, j)
            per_width = self.sigma.get(i, j) / width if width else 0.0
            for a in range(self.misses.n):
                middle = parabola.misses.p[a] = self.misses.get(i, a)
                above, below = up.get(i, a) - middle, middle - down.get(i, a)
                if not abs(above - below) < INF:  # the curve ends on one side, or on both
                    above = above if abs(above) < INF else below if abs(below) < INF else 0.0
                    below, angle = above, INF
                slope, bend = 0.5 * (above + below) * per_width, (above - below) * per_width
                parabola.slopes.put(j, a, slope)
                parabola.bends.put(j * k + j, a, bend * per_width)
                angle = max(angle, 0.5 * abs(bend) / sqrt(1 + slope * slope))
            for other in range(j):
                both, beside, area = around[pair], around[2 * other], self._width(i, other)
                area = per_width * self.sigma.get(i, other) / area if area else 0.0
                pair += 1
                for a in range(self.misses.n):
                    twist = both.get(i, a) - up.get(i, a) - beside.get(i, a) + self.misses.get(i, a)
                    twist = twist * area if abs(twist) < INF else 0.0
                    parabola.bends.put(j * k + other, a, twist)
                    parabola.bends.put(other * k + j, a, twist)
        return angle

    @cython.cfunc
    def _moved(self, i: Int, j: Int) -> float:
        """A long move towards a pole at zero, as that of a logarithm, is made in the logarithm."""
        parabola, sigma, place = self.parabola, self.sigma.get(i, j), self.places.get(i, j)
        move, slope = sigma * parabola.move.p[j], parabola.slopes.get(j, 0)
        if not move * place < -0.5 * place * place:
            return place + move
        bend = parabola.bends.get(j * self.given.n + j, 0)
        is_singular = -bend * slope * place > SINGULAR_POWER * sigma * slope * slope
        return place * exp(move / place) if is_singular else place + move

    @cython.cfunc
    def finish(self) -> None:
        """The residuals are the distances from the tangents, which forgive an inexact foot."""
        m, k, parts = self.given.m, self.given.n, self.misses.n
        self.roots, self.is_rough = zeros(m, 2 * parts - 1), False
        gaps = duplicate(self.misses)
        for i in range(m):
            is_stuck = self.states.p[i] == STUCK
            self.is_rough = self.is_rough or is_stuck or self.rejections.p[i] > SMOOTH_REJECTIONS
            if self.states.p[i] < FOUND or self.squares.p[i] == INF:
                gaps.put(i, 0, NAN)
            elif is_stuck:
                self._face_observation(i, gaps)
            first, mixed, second = 1.0, 0.0, 1.0
            for j in range(k):
                one, other = self.slopes.get(i, j), self.slopes.get(i, (parts - 1) * k + j)
                first, mixed, second = (
                    first + one * one,
                    mixed + one * other,
                    second + other * other,
                )
                for a in range(parts):
                    gaps.p[a * m + i] -= self.slopes.get(i, a * k + j) * self.shift(
                        self.places, i, j
                    )
            self.roots.put(i, 0, sqrt(first))
            if parts == 2:
                self.roots.put(i, 1, mixed / sqrt(first))
                self.roots.put(i, 2, sqrt(max(second - mixed * mixed / first, 1.0)))
        self.residuals = self.whitened(gaps.entries)

    @cython.cfunc
    def _face_observation(self, i: Int, gaps: Mat) -> None:
        """No tangent passes through a kink, so take the plane at right angles to the distance."""
        k, total = self.given.n, 0.0
        for a in range(gaps.n):
            total += gaps.get(i, a) * gaps.get(i, a)
        for a in range(gaps.n if total else 0):
            for j in range(k):
                self.slopes.put(
                    i, a * k + j, -gaps.get(i, a) * self.shift(self.places, i, j) / total
                )

    @cython.cfunc
    def whitened(self, misses: Vec) -> Vec:
        """Changes of the misses, as changes of the residuals."""
        out, m, roots = copy(misses), self.given.m, self.roots
        for i in range(m):
            out.p[i] /= roots.get(i, 0)
            if roots.n > 1:
                out.p[m + i] = (out.p[m + i] - roots.get(i, 1) * out.p[i]) / roots.get(i, 2)
        return out

    def factors(self) -> Any:
        """The columns of `roots`."""
        return self.roots.array().T

    @cython.cfunc
    @cython.exceptval(check=False)
    def distance(self, i: Int) -> float:
        total = 0.0
        for a in range(self.misses.n):
            residual = self.residuals.p[a * self.given.m + i]
            total += residual * residual
        return sqrt(total)

    @cython.cfunc
    def adopt(self, other: "Feet", fraction: float) -> bint:
        """Take over any other feet that are within this fraction of the distance, and say so."""
        has_any = False
        for i in range(self.given.m):
            if other.distance(i) < fraction * self.distance(i):
                copy_row(self.places, other.places, i)
                copy_row(self.misses, other.misses, i)
                copy_row(self.slopes, other.slopes, i)
                self.squares.p[i], self.states.p[i] = other.squares.p[i], other.states.p[i]
                self.rejections.p[i], has_any = other.rejections.p[i], True
        self.finish()
        return has_any


@cython.cfunc
@cython.exceptval(check=False)
def copy_row(out: Mat, source: Mat, i: Int) -> cython.void:
    for j in range(out.n):
        out.put(i, j, source.get(i, j))
