"""A model and its data, compared without a pass through the interpreter."""

from typing import Any

import cython
import numpy as np
from cython import declare

if not cython.compiled:
    from .deviance import Deviance
    from .vectors import Vec, address, combine, empty, full, multiply, ndarray, vector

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
