"""One observation's nearest point on a quadratic model of the curve.

All lengths are in standard deviations. The observation has k predictors, which may be shifted, and
one miss in y, or two if it is complex.
"""

import cython
from cython import Py_ssize_t as Int
from cython import bint, declare, double

if not cython.compiled:
    from .matrices import Mat, zeros
    from .vectors import INF, Vec, assign, at, combine, fill, full, inner, norm, stretch

NEWTON_STEPS = declare(Int, 12)
NEWTON_ENOUGH = declare(double, 1e-4)  # a step of this share of the move leaves its square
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
