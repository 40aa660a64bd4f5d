"""A model and its data or counts, compared without a pass through the interpreter."""

from typing import Any

import cython
import numpy as np
from cython import Py_ssize_t as Int
from cython import declare, double, p_double

if cython.compiled:
    from cython.cimports.libc.math import log, log1p
else:
    from numpy import log, log1p, sqrt

    from .vectors import (
        Vec,
        address,
        at,
        combine,
        common_length,
        empty,
        full,
        multiply,
        ndarray,
        vector,
    )


# --- Deviance residuals of counts. Half their sum of squares is minus the Poisson log-likelihood.
# That of an empty bin is √(2 mean), whose slope is infinite at 0. So the solver gets √(2 (mean +
# E)), which only adds a constant to the cost. Below 0 it goes on straight, which adds a steep
# penalty.
# A minimum without negative means is therefore the likelihood's own.

EMPTY_BIN = declare(double, 1e-4)  # E; where counts are rarer than one to a bin, it is lower
VANISHING = declare(double, 1e-5)  # a smaller residual is too rough to be divided by


@cython.final
@cython.no_gc
@cython.cclass
class Deviance:
    """Below the fraction `floor` of its counts, the residual of any bin goes on straight too.

    Arrays of means and of counts have one shape, whose last axis runs over the bins of a curve.
    """

    floor: float

    def __init__(self, floor: float = 0.0) -> None:
        self.floor = floor

    def residuals(self, means: Any, counts: Any) -> Any:
        flat, found = vector(means.ravel()), vector(counts.ravel())
        out, m = empty(common_length(flat, found)), counts.shape[counts.ndim - 1]
        for first in range(0, out.n, m):
            self.fill(at(out.p, first), at(flat.p, first), at(found.p, first), m)
        return out.array().reshape(counts.shape)

    def exact(self, means: Any, counts: Any) -> Any:
        """Without E. They are NaN where a mean is negative."""
        return np.where(counts > 0, self.residuals(means, counts), np.sqrt(2 * means))

    def slopes(self, means: Any, counts: Any) -> Any:
        """Those of the residuals, by the means."""
        flat, found = vector(means.ravel()), vector(counts.ravel())
        slopes = empty(common_length(flat, found))
        m: Int = counts.shape[counts.ndim - 1]
        offset: float = 0.0
        for i in range(flat.n):
            if not i % m:
                offset = self._offset(at(found.p, i), m)
            count: float = found.p[i]
            mean: float = max(flat.p[i], self.floor * count)
            slopes.p[i] = deviance_slope(mean, count) if count else 1 / sqrt(2 * (mean + offset))
        return slopes.array().reshape(counts.shape)

    @cython.cfunc
    def _offset(self, counts: p_double, m: Int) -> float:
        total = 0.0
        for i in range(m):
            total += counts[i]
        return max(self.floor, EMPTY_BIN * min(max(total, 1.0) / m, 1.0))

    @cython.cfunc
    def fill(self, out: p_double, means: p_double, counts: p_double, m: Int) -> None:
        offset = self._offset(counts, m)
        for i in range(m):
            count, mean = counts[i], means[i]
            least = self.floor * count
            if not count:
                out[i] = sqrt(2 * (mean + offset)) if mean >= 0 else straight(mean, offset)
            elif mean < least:
                slope = deviance_slope(least, count)
                out[i] = deviance_residual(least, count) + slope * (mean - least)
            else:
                out[i] = deviance_residual(mean, count)


@cython.cfunc
@cython.exceptval(check=False)
def straight(mean: float, offset: float) -> float:
    return (2 * offset + mean) / sqrt(2 * offset)


@cython.cfunc
@cython.exceptval(check=False)
def deviance_residual(mean: float, count: float) -> float:
    fraction = (mean - count) / count
    logarithm = log1p(fraction) if fraction > -0.5 else log(mean / count)  # each keeps its digits
    size = sqrt(abs(2 * count * (fraction - logarithm)))
    return size if fraction > 0 else -size


@cython.cfunc
@cython.exceptval(check=False)
def deviance_slope(mean: float, count: float) -> float:
    residual = deviance_residual(mean, count)
    return (mean - count) / (mean * residual) if abs(residual) > VANISHING else 1 / sqrt(mean)


# --- The residuals of a curve fit.

float64 = declare(object, np.float64)


@cython.final
@cython.cclass
class Curve:
    """The residuals are weights * (f(xdata, *x) - data), or else those of a `deviance`."""

    f: Any
    xdata: Any
    data: Vec
    weights: Vec | None
    deviance: Deviance | None
    x: Vec | None  # the last point, and the arguments that were made of it
    arguments: list

    def __init__(self, f: Any, xdata: Any, data: Any, weights: Any, deviance: Any = None) -> None:
        self.deviance = deviance
        self.f, self.xdata, self.data, self.x = f, xdata, vector(data), None
        self.weights = None if weights is None else vector(weights)
        if self.weights is not None and self.weights.n != self.data.n:
            self.weights = full(self.data.n, self.weights.p[0])

    @cython.cfunc
    def call(self, run: Any, x: Vec) -> Any:
        """The model may overwrite its copy of `xdata`. It gets NumPy's floats, as from SciPy."""
        last, self.x = self.x, x
        if last is None:
            self.arguments = [self.f, *[None] * (x.n + 1)]
        for j in range(x.n):
            if last is None or x.p[j] != last.p[j] or not x.p[j]:
                self.arguments[j + 2] = float64(x.p[j])
        self.arguments[1] = self.xdata.copy() if isinstance(self.xdata, ndarray) else self.xdata
        arguments, self.arguments[1] = tuple(self.arguments), None
        return run(*arguments)

    @cython.cfunc
    def compare(self, values: Any) -> Vec:
        residual = empty(self.data.n)
        if self.deviance is not None:
            self.deviance.fill(residual.p, address(values), self.data.p, residual.n)
            return residual
        combine(residual.p, 1.0, address(values), -1.0, self.data.p, residual.n)
        if self.weights is not None:
            multiply(residual.p, residual.p, self.weights.p, residual.n)
        return residual
