"""Robust losses: the cost, and the row weights that turn it into a least-squares model."""

from typing import Any

import cython
from cython import Py_ssize_t as Int
from cython import bint, declare, double

if cython.compiled:
    from cython.cimports.libc.math import atan, log1p
else:
    from numpy import arctan as atan
    from numpy import log1p, sqrt

    from .matrices import Mat, matrix, shaped
    from .vectors import EPS, Vec, at, copy, empty, full, inner, magnitudes, scaled

LOSSES = ("soft_l1", "huber", "cauchy", "arctan")
SOFT_L1 = declare(Int, 0)
HUBER = declare(Int, 1)
CAUCHY = declare(Int, 2)
# An outlier keeps this fraction of its reweighted curvature
LEAST_CURVATURE = declare(double, 1e-2)
STIFFENING = declare(double, 10.0)  # factors on that fraction
RELAXING = declare(double, 0.3)
FURTHER = declare(double, 3.0)  # a residual may move this many times as far as it last did
SHORTEST_DISTANCE = declare(double, 1e-6)  # relative; over less, rounding spoils the mean curvature


@cython.final
@cython.cclass
class Loss:
    """The cost ½ Σ s² rho(F² / s²) over the first `count` residuals, and ½ F² over the rest.

    The true curvature of an outlier is zero or negative, which makes a useless model far from the
    solution. So each row gets the loss's mean curvature over the way that it may yet move towards
    zero. For the whole way that is reweighted least squares, whose model lies above the loss; as
    the residuals settle it becomes Newton's method.
    """

    rho = declare(object, visibility="readonly")
    f_scale = declare(double, visibility="readonly")
    count = declare(Int, visibility="public")  # -1 for all
    reach: Vec | None
    least_curvature: float

    def __init__(self, rho: Any, f_scale: float) -> None:
        """`rho` is a place in `LOSSES`, or maps z to an array of shape (3, z.size)."""
        self.rho, self.f_scale, self.count = rho, f_scale, -1
        self.reach, self.least_curvature = None, LEAST_CURVATURE

    @cython.ccall
    def derivatives(self, residual: Vec) -> Mat:
        """The columns are rho, its slope, and the cost's curvature in the residual."""
        m = residual.n if self.count < 0 else min(self.count, residual.n)
        z = empty(m)
        for i in range(m):
            z.p[i] = (residual.p[i] / self.f_scale) * (residual.p[i] / self.f_scale)
        table = matrix(self.rho(z.copied()).T) if callable(self.rho) else built_in_loss(self.rho, z)
        for i in range(m):
            table.put(i, 2, table.get(i, 1) + 2 * table.get(i, 2) * z.p[i])
        return table

    @cython.cfunc
    def cost(self, residual: Vec) -> float:
        table = self.derivatives(residual)
        rest, ones = at(residual.p, table.m), full(table.m, 1.0)
        total = inner(table.p, ones.p, table.m)
        return 0.5 * (self.f_scale * self.f_scale * total + inner(rest, rest, residual.n - table.m))

    @cython.ccall
    def weigh(self, residual: Vec, is_exact: bint) -> tuple:
        """Row weights w and a residual r such that ½‖r + w J d‖² models the cost.

        The exact weights are those of SciPy's `result.jac`.
        """
        table = inwards = self.derivatives(residual)
        sizes, nearer = magnitudes(residual), full(residual.n, 0.0)
        if not is_exact:
            reach = sizes if self.reach is None else self.reach
            for i in range(min(table.m, reach.n)):
                distance = max(reach.p[i], SHORTEST_DISTANCE * sizes.p[i])
                nearer.p[i] = max(sizes.p[i] - distance, 0.0)
            inwards = self.derivatives(nearer)
        weights, weighted = full(residual.n, 1.0), copy(residual)
        for i in range(table.m):
            slope, curvature, least = table.get(i, 1), table.get(i, 2), EPS
            if not is_exact:
                change = slope * sizes.p[i] - inwards.get(i, 1) * nearer.p[i]
                curvature = max(curvature, change / (sizes.p[i] - nearer.p[i]))
                least = max(self.least_curvature * abs(slope), EPS * EPS)
            weights.p[i] = sqrt(max(least, curvature))
            weighted.p[i] *= slope / weights.p[i]
        return weights, weighted

    @cython.ccall
    def learn(self, change: Vec) -> None:
        """Note how far the residuals moved in a step."""
        self.reach = scaled(FURTHER, magnitudes(change))

    @cython.cfunc
    def stiffen(self) -> bint:
        """Move towards reweighted least squares. False if the model is there already."""
        before = self.least_curvature
        self.least_curvature = min(1.0, STIFFENING * before)
        return before < 1

    @cython.cfunc
    def relax(self) -> None:
        """Move back towards Newton's method."""
        self.least_curvature = max(LEAST_CURVATURE, RELAXING * self.least_curvature)


@cython.cfunc
def built_in_loss(kind: Int, squares: Vec) -> Mat:
    """rho and its two derivatives, as columns."""
    table = shaped(empty(3 * squares.n), squares.n, 3)
    for i in range(squares.n):
        z = squares.p[i]
        if kind == SOFT_L1:
            root = sqrt(1 + z)
            value, slope, bend = 2 * z / (root + 1), 1 / root, -0.5 / (root * (1 + z))
        elif kind == HUBER and z > 1:
            root = sqrt(z)
            value, slope, bend = 2 * root - 1, 1 / root, -0.5 / (root * z)
        elif kind == HUBER:
            value, slope, bend = z, 1.0, 0.0
        elif kind == CAUCHY:
            slope = 1 / (1 + z)
            value, bend = log1p(z), -slope * slope
        else:
            slope = 1 / (1 + z * z)
            value, bend = atan(z), -2 * z * slope * slope
        table.put(i, 0, value)
        table.put(i, 1, slope)
        table.put(i, 2, bend)
    return table
