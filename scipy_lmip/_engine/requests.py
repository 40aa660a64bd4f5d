"""What a fit asks of its driver. The engine yields a request, and is sent the reply."""

import enum
from typing import Any

import cython
from cython import Py_ssize_t as Int
from cython import bint, declare, p_double

if not cython.compiled:
    from .vectors import Vec, assign


class CallMode(enum.IntFlag):
    """How the function is called."""

    PLAINLY = 0  # an exception is the user's, and ends the run
    EXPLORING = 1  # only we chose the point: warnings are hidden, and a failure counts as NaN
    ON_BOUND = 2  # a division by zero raises, and the request deals with any exception


PLAINLY = declare(Int, CallMode.PLAINLY.value)
EXPLORING = declare(Int, CallMode.EXPLORING.value)
ON_BOUND = declare(Int, CallMode.ON_BOUND.value)


@cython.no_gc
@cython.cclass
class Request:
    """The residuals at `count` points. The driver hands them in in order, and takes the reply."""

    count: Int
    mode: Int
    only_reads: bint  # then the driver may use a vector of residuals again
    failure: Any  # the class of the last exception, which the driver stores here

    @cython.cfunc
    def point(self, k: Int) -> Vec:
        raise NotImplementedError

    @cython.cfunc
    def write(self, k: Int, out: p_double) -> None:
        """The same, into the driver's own memory."""
        x = self.point(k)
        assign(out, x.p, x.n)

    @cython.cfunc
    def take(self, k: Int, residual: Vec) -> None:
        raise NotImplementedError

    @cython.cfunc
    def reply(self) -> Any:
        """What the engine is sent, or another request that must come first."""
        raise NotImplementedError


@cython.final
@cython.no_gc
@cython.cclass
class Values(Request):
    """The reply is a list of residual vectors."""

    points: list
    values: list

    def __init__(self, points: list, mode: Int) -> None:
        self.points, self.values = points, []
        self.count, self.mode, self.failure = len(points), mode, None
        self.only_reads = False

    @cython.cfunc
    def point(self, k: Int) -> Vec:
        return self.points[k]

    @cython.cfunc
    def take(self, k: Int, residual: Vec) -> None:
        self.values.append(residual)

    @cython.cfunc
    def reply(self) -> Any:
        return self.values


@cython.final
@cython.no_gc
@cython.cclass
class Derivative(Request):
    """The Jacobian that the function itself gives at x, where its value is f. None if it fails."""

    x: Vec
    f: Vec
    matrix: Any

    def __init__(self, x: Vec, f: Vec, mode: Int) -> None:
        self.x, self.f, self.matrix = x, f, None
        self.count, self.mode, self.failure = 1, mode, None

    @cython.cfunc
    def point(self, k: Int) -> Vec:
        return self.x

    @cython.cfunc
    def reply(self) -> Any:
        return self.matrix
