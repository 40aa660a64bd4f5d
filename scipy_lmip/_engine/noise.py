"""How coarsely a function is computed, from a table of differences (after Moré and Wild 2011)."""

from typing import Any

import cython
from cython import Py_ssize_t as Int
from cython import bint, declare, double

if not cython.compiled:
    from numpy import sqrt

    from .backend import Box
    from .objective import Requests
    from .requests import EXPLORING, Values
    from .vectors import (
        INF,
        Vec,
        copy,
        count_nonzero,
        dot,
        full,
        magnitudes,
        minus,
        norm,
        plus,
        scaled,
        times,
        uniform,
    )

TABLE = declare(Int, 6)  # points beside x
ORDER = declare(Int, 4)  # differences of this order cancel the smooth part
SPACINGS = (1e-12, 1e-9, 1e-6, 1e-4)  # relative; the next is tried while rounding hides the move
SINGLE_SPACING = declare(double, 1e-5)  # a variable that is rounded to float32 moves at this one
MERE_ROUNDING = declare(double, 1e-13)  # of the values; so little noise needs no second look
UNEQUAL = declare(double, 3.0)  # two samples of one noise seldom differ by this factor
# If one rounded coefficient makes the noise of all residuals, the table holds two samples of it.
# A third then exceeds them by this factor about once in a thousand times.
UNLUCKY = declare(double, 30.0)
# Roughness beyond this fraction of the movement may be F's shape
SMALL_FRACTION = declare(double, 0.1)


@cython.cclass
class Domain:
    """Where difference probes must stay. This one is a box, or everything."""

    box = declare(Box, visibility="public")  # or None
    has_rows = declare(bint, visibility="public")

    def __init__(self, box: Box | None) -> None:
        self.box, self.has_rows = box, False

    @cython.ccall
    def inside(self, x: Vec, move: Vec) -> Vec:
        """A point of the domain near x + move, or near x - move where there is no room."""
        y = plus(x, 1.0, move)
        return y if self.box is None else self.project(reflected(y, x, self.box), x)

    @cython.ccall
    def project(self, y: Vec, x: Vec) -> Vec:
        return self.box.clip(y)

    def narrow(self, x: Vec, steps: Vec, room: Any, is_dense: bint) -> tuple:
        """Under rows: the room below and above each variable, and a mask of any that are tied."""
        raise NotImplementedError

    def add_tied(self, given: Any, at: Any, tied: Any, scheme: Any) -> Requests:
        """The Jacobian `given`, with its tied columns filled in."""
        raise NotImplementedError


@cython.cfunc
def reflected(y: Vec, x: Vec, box: Box) -> Vec:
    """y, with each variable that is outside the box on the other side of x."""
    y = copy(y)
    for j in range(y.n):
        if not box.lb.p[j] <= y.p[j] <= box.ub.p[j]:
            y.p[j] = 2 * x.p[j] - y.p[j]
    return y


def measure_noise(domain: Domain, x: Vec, f: Vec) -> Requests:
    """The norm of the noise in the function's values near x. A kink shows on one side only."""
    direction = times(x, uniform(0.5, 1.0, x.n, 0))
    noise: float = yield from noise_along(domain, x, f, direction)
    if noise > MERE_ROUNDING * norm(f):
        other: float = yield from noise_along(domain, x, f, scaled(-1.0, direction))
        if other < SMALL_FRACTION * SMALL_FRACTION * noise:
            return other
    return noise


def noise_along(domain: Domain, x: Vec, f: Vec, direction: Vec) -> Requests:
    noise = 0.0
    spacing: float
    for spacing in SPACINGS:
        table = yield from tabulate(domain, x, f, scaled(spacing, direction))
        if table is None:
            return noise
        noise = roughness_of(table, ORDER)
        if moves_at_each_point(table):
            break
    # The precise variables alone make F move, so rounding of the others shows only further out.
    if spacing < SINGLE_SPACING / 100:
        table = yield from tabulate(domain, x, f, scaled(SINGLE_SPACING, direction))
        if table is not None and shows_noise(table):
            return max(noise, roughness_of(table, ORDER))
    return noise


def is_mere_noise(domain: Domain, x: Vec, f: Vec, spacing: float) -> Requests:
    """Whether f is no larger than the noise that shows at this relative spacing."""
    table = yield from tabulate(domain, x, f, times(x, uniform(spacing / 2, spacing, x.n, 0)))
    return (
        table is not None and shows_noise(table) and norm(f) <= UNLUCKY * roughness_of(table, ORDER)
    )


@cython.cfunc
def shows_noise(table: list) -> bint:
    """Whether a table has noise on a smooth trend, and not the shape of the function.

    Noise is the same in the next order, and all along the table. A cusp at x marks only its start.
    """
    roughness = roughness_of(table, ORDER)
    if not roughness < min(
        SMALL_FRACTION * roughness_of(table, 1), 2 * roughness_of(table, ORDER + 1)
    ):
        return False
    return roughness < UNEQUAL * roughness_of(table[1:], ORDER)


def tabulate(domain: Domain, x: Vec, f: Vec, stride: Vec) -> Requests:
    """F at x and at equal strides to either side, or None if it is finite on neither."""
    for sign in (1.0, -1.0):
        way, points = minus(domain.inside(x, scaled(sign * TABLE, stride)), x), []
        for k in range(1, TABLE + 1):
            points.append(plus(x, k / (TABLE + 0.1), way))
        table = [f, *(yield Values(points, EXPLORING))]
        if roughness_of(table, 1) < INF:
            return table
    return None


@cython.cfunc
def differenced(table: list) -> list:
    rows = []
    for k in range(1, len(table)):
        rows.append(minus(table[k], table[k - 1]))
    return rows


@cython.cfunc
def moves_at_each_point(table: list) -> bint:
    """Whether the residuals that change at all mostly do so from each point to the next."""
    row: Vec = table[0]
    travel, changes = full(row.n, 0.0), 0
    for row in differenced(table):
        travel, changes = plus(travel, 1.0, magnitudes(row)), changes + count_nonzero(row.p, row.n)
    return 2 * changes > TABLE * count_nonzero(travel.p, travel.n)


@cython.cfunc
def roughness_of(table: list, order: Int) -> float:
    """The noise that would explain the differences of this order. Noise gives the same for all."""
    gain, total = 1.0, 0.0
    for k in range(1, order + 1):
        table, gain = differenced(table), gain * (4 * k - 2) / k
    row: Vec
    for row in table:
        total += dot(row, row)
    return sqrt(total / (len(table) * gain))
