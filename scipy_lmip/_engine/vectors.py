"""Vectors that cost a few nanoseconds to make, and the loops over them.

Compiled, a pointer is a C pointer. Uncompiled, it is a NumPy view, and each loop is one NumPy call.
Only this file and `matrices.py` know the difference.
"""

from typing import Any

import cython
import numpy as np
from cython import Py_ssize_t as Int
from cython import bint, declare, double, p_double

if cython.compiled:
    from cython.cimports.cpython.buffer import PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
    from cython.cimports.cpython.bytes import PyBytes_AS_STRING, PyBytes_FromStringAndSize
    from cython.cimports.libc.math import sqrt
else:
    from numpy import sqrt

EPS = declare(double, 2.0**-52)
TINY = declare(double, 2.0**-1022)
INF = declare(double, np.inf)
NAN = declare(double, np.nan)
INLINE = declare(Int, 16)  # a vector up to this length needs no memory but its own
LONG = declare(Int, 4096)  # a longer one lives in an array, so that handing it out copies nothing
CORRELATED = declare(double, 0.5)  # of neighbouring residuals; ten values of noise rarely reach it
FLOAT = declare(object, np.dtype(float))
ndarray = declare(object, np.ndarray)
new_array = declare(object, np.empty)
DROPPED: Any = None  # stands for something large that is no longer needed
DRAWN = declare(object, np.random.default_rng(0).random(1024))


@cython.final
@cython.no_gc
@cython.freelist(256)
@cython.cclass
class Vec:
    """n numbers at p. Once it has been handed on, nobody changes them."""

    n: Int
    p: p_double
    twin: Any  # the same numbers as an array, if one has been asked for
    memory: Any
    inline: double[16]

    @cython.ccall
    def array(self) -> Any:
        """Always the same array, for callers tell points apart by identity."""
        if self.twin is None:
            self.twin = self.copied()
        return self.twin

    @cython.cfunc
    def copied(self) -> Any:
        """A new array."""
        array = new_array(self.n)
        assign(address(array), self.p, self.n)
        return array


@cython.cfunc
def is_plain(value: Any, n: Int) -> bint:
    """Whether a value is a contiguous float64 array of shape (n,)."""
    if not (type(value) is ndarray and value.dtype is FLOAT):
        return False
    if cython.compiled:
        view = declare(cython.Py_buffer)
        PyObject_GetBuffer(value, cython.address(view), PyBUF_STRIDES)
        fits: bint = view.ndim == 1 and view.shape[0] == n and (n < 2 or view.strides[0] == 8)
        PyBuffer_Release(cython.address(view))
        return fits
    else:
        return value.shape == (n,) and value.flags.c_contiguous


@cython.cfunc
def address(array: Any) -> p_double:
    """That of a plain array, which the caller keeps alive."""
    if cython.compiled:
        view = declare(cython.Py_buffer)
        PyObject_GetBuffer(array, cython.address(view), PyBUF_STRIDES)
        p = cython.cast(p_double, view.buf)
        PyBuffer_Release(cython.address(view))
        return p
    else:
        return array


@cython.cfunc
@cython.exceptval(check=False)
def at(p: p_double, k: Int) -> p_double:
    if cython.compiled:
        return p + k
    else:
        return p[k:]


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def inner(a: p_double, b: p_double, n: Int) -> float:
    if cython.compiled:
        return short_inner(a, b, n) if n < 8 else long_inner(a, b, n)
    else:
        return a[:n].dot(b[:n])


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def short_inner(a: p_double, b: p_double, n: Int) -> float:
    total = 0.0
    for k in range(n & 7):
        total += a[k] * b[k]
    return total


@cython.cfunc
@cython.exceptval(check=False)
def long_inner(a: p_double, b: p_double, n: Int) -> float:
    sums = declare(double[8])  # independent ones fill the vector units
    for i in range(8):
        sums[i] = 0.0
    for k in range(n >> 3):
        for i in range(8):
            sums[i] += a[8 * k + i] * b[8 * k + i]
    total = ((sums[0] + sums[2]) + (sums[4] + sums[6])) + (
        (sums[1] + sums[3]) + (sums[5] + sums[7])
    )
    return total + short_inner(a + (n & ~7), b + (n & ~7), n)


@cython.cfunc
@cython.exceptval(check=False)
def combine(out: p_double, s: float, a: p_double, t: float, b: p_double, n: Int) -> cython.void:
    """out = s (a + t b)"""
    if cython.compiled:
        for i in range(n):
            out[i] = s * (a[i] + t * b[i])
    else:
        out[:n] = s * (a[:n] + t * b[:n])


@cython.cfunc
@cython.exceptval(check=False)
def multiply(out: p_double, a: p_double, b: p_double, n: Int) -> cython.void:
    if cython.compiled:
        for i in range(n):
            out[i] = a[i] * b[i]
    else:
        out[:n] = a[:n] * b[:n]


@cython.cfunc
@cython.exceptval(check=False)
def stretch(out: p_double, s: float, a: p_double, n: Int) -> cython.void:
    if cython.compiled:
        for i in range(n):
            out[i] = s * a[i]
    else:
        out[:n] = s * a[:n]


@cython.cfunc
@cython.exceptval(check=False)
def assign(out: p_double, a: p_double, n: Int) -> cython.void:
    stretch(out, 1.0, a, n)


@cython.cfunc
@cython.exceptval(check=False)
def fill(out: p_double, value: float, n: Int) -> cython.void:
    if cython.compiled:
        for i in range(n):
            out[i] = value
    else:
        out[:n] = value


@cython.cfunc
@cython.exceptval(check=False)
def add_magnitudes(out: p_double, s: float, a: p_double, n: Int) -> cython.void:
    """out += s |a|"""
    if cython.compiled:
        for i in range(n):
            out[i] += s * abs(a[i])
    else:
        out[:n] += s * abs(a[:n])


@cython.cfunc
@cython.exceptval(check=False)
def count_nonzero(a: p_double, n: Int) -> Int:
    if cython.compiled:
        count: Int = 0
        for i in range(n):
            count += a[i] != 0
        return count
    else:
        return np.count_nonzero(a[:n])


@cython.cfunc
@cython.exceptval(check=False)
def place_of_largest(a: p_double, n: Int) -> Int:
    """By magnitude."""
    if cython.compiled:
        place: Int = 0
        most = 0.0
        for i in range(n):
            if abs(a[i]) > most:
                place, most = i, abs(a[i])
        return place
    else:
        return int(abs(a[:n]).argmax())


@cython.ccall
def vector(array: Any) -> Vec:
    """A 1-D array as a vector. They share their memory if the array is plain."""
    n: Int = len(array)
    v: Vec = Vec.__new__(Vec)
    v.twin = array if is_plain(array, n) else np.array(array, float).reshape(n)
    v.n, v.p = n, address(v.twin)
    return v


@cython.cfunc
def empty(n: Int) -> Vec:
    if not cython.compiled or n > LONG:
        return vector(new_array(n))
    v: Vec = Vec.__new__(Vec)
    v.n, v.p = n, v.inline
    if n > INLINE:
        v.memory = PyBytes_FromStringAndSize(cython.NULL, 8 * n)
        v.p = cython.cast(p_double, PyBytes_AS_STRING(v.memory))
    return v


@cython.cfunc
def full(n: Int, value: float) -> Vec:
    v = empty(n)
    fill(v.p, value, n)
    return v


@cython.cfunc
def copy(a: Vec) -> Vec:
    return scaled(1.0, a)


@cython.cfunc
def copy_of(p: p_double, n: Int) -> Vec:
    v = empty(n)
    assign(v.p, p, n)
    return v


@cython.cfunc
def padded(a: Vec, n: Int) -> Vec:
    """The first n entries, with zeros for those that are missing."""
    v = empty(n) if n <= a.n else full(n, 0.0)
    assign(v.p, a.p, min(n, a.n))
    return v


@cython.cfunc
def common_length(a: Vec, b: Vec) -> Int:
    if a.n != b.n:
        raise ValueError(f"Expected vectors of one length, got {a.n} and {b.n}.")
    return a.n


@cython.cfunc
def scaled(s: float, a: Vec) -> Vec:
    v = empty(a.n)
    stretch(v.p, s, a.p, a.n)
    return v


@cython.cfunc
def plus(a: Vec, t: float, b: Vec) -> Vec:
    """a + t b"""
    v = empty(common_length(a, b))
    combine(v.p, 1.0, a.p, t, b.p, v.n)
    return v


@cython.cfunc
def minus(a: Vec, b: Vec) -> Vec:
    return plus(a, -1.0, b)


@cython.cfunc
def times(a: Vec, factors: Vec | None) -> Vec:
    """Entry by entry. One factor serves all, and None stands for ones."""
    if factors is None:
        return a
    if factors.n == 1:
        return scaled(factors.p[0], a)
    v = empty(common_length(a, factors))
    multiply(v.p, a.p, factors.p, v.n)
    return v


@cython.cfunc
def over(a: Vec, divisors: Vec) -> Vec:
    """Entry by entry. One divisor serves all."""
    if divisors.n == 1:
        return scaled(1 / divisors.p[0], a)
    v = empty(common_length(a, divisors))
    if cython.compiled:
        for i in range(v.n):
            v.p[i] = a.p[i] / divisors.p[i]
    else:
        v.p[:] = a.p / divisors.p
    return v


@cython.cfunc
def magnitudes(a: Vec) -> Vec:
    v = full(a.n, 0.0)
    add_magnitudes(v.p, 1.0, a.p, a.n)
    return v


@cython.cfunc
def smaller(a: Vec, b: Vec) -> Vec:
    v = empty(common_length(a, b))
    if cython.compiled:
        for i in range(v.n):
            v.p[i] = min(a.p[i], b.p[i])
    else:
        v.p[:] = np.minimum(a.p, b.p)
    return v


@cython.cfunc
def larger(a: Vec, b: Vec) -> Vec:
    v = empty(common_length(a, b))
    if cython.compiled:
        for i in range(v.n):
            v.p[i] = max(a.p[i], b.p[i])
    else:
        v.p[:] = np.maximum(a.p, b.p)
    return v


@cython.cfunc
def entry(scale: Vec, j: Int) -> float:
    """That of a scale, which may be one number for all variables."""
    return scale.p[0 if scale.n == 1 else j]


@cython.cfunc
def dot(a: Vec, b: Vec) -> float:
    return inner(a.p, b.p, common_length(a, b))


@cython.cfunc
def norm(a: Vec) -> float:
    return sqrt(inner(a.p, a.p, a.n))


@cython.cfunc
def weighted_norm(a: Vec, factors: Vec) -> float:
    if factors.n == 1:
        return abs(factors.p[0]) * norm(a)
    if not cython.compiled:
        return norm(times(a, factors))
    total = 0.0
    for i in range(common_length(a, factors)):
        total += (a.p[i] * factors.p[i]) * (a.p[i] * factors.p[i])
    return sqrt(total)


@cython.cfunc
def largest(a: Vec) -> float:
    """The largest magnitude."""
    return abs(a.p[place_of_largest(a.p, a.n)]) if a.n else 0.0


@cython.cfunc
def has_nonzero(a: Vec) -> bint:
    return count_nonzero(a.p, a.n) > 0


@cython.cfunc
def has_zero(a: Vec) -> bint:
    return count_nonzero(a.p, a.n) < a.n


@cython.cfunc
def is_systematic(residual: Vec) -> bint:
    """Whether neighbours go together, as they do not in a fit to the noise."""
    together = inner(residual.p, at(residual.p, 1), residual.n - 1)
    return together > CORRELATED * dot(residual, residual)


@cython.cfunc
def uniform(low: float, high: float, n: Int, skipped: Int) -> Vec:
    """Seeded draws, after the first `skipped` of them."""
    drawn = DRAWN if skipped + n <= len(DRAWN) else np.random.default_rng(0).random(skipped + n)
    v = full(n, low)
    combine(v.p, 1.0, v.p, high - low, at(address(drawn), skipped), n)
    return v
