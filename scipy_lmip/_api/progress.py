"""`verbose` and `callback`: what the user sees of each iteration."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._common import Array, norm, show
from .._engine import Linear, Point, Stop
from .._problem.call import Caller, parameters_of
from .._problem.layout import Layout

# SciPy's columns, which packages parse
TITLES = ("Iteration", "Total nfev", "Cost", "Cost reduction", "Step norm", "Optimality")
Optimality = Callable[[Array, Array], float]  # at x, given the gradient


def check_watching(verbose: Any, callback: Any) -> bool:
    """Whether the user wants to see anything."""
    if verbose not in (0, 1, 2):
        raise ValueError(f"`verbose` must be 0, 1 or 2, got {show(verbose)}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be callable or None, got {show(callback)}.")
    return bool(verbose) or callback is not None


class Watcher:
    """Prints the iterations, and calls the callback. It sees the start as iteration 0."""

    def __init__(
        self, verbose: int, callback: Any, layout: Layout, caller: Caller, optimality: Optimality
    ) -> None:
        self.verbose, self.layout, self.optimality = verbose, layout, optimality
        self.callback, self.caller = callback, caller
        self.wants_result = callback is not None and _takes_result(callback)
        self._first_cost = self._optimality = 0.0

    def __call__(self, nit: int, nfev: int, point: Point, gradient: Any) -> Stop | None:
        """`gradient` is an array or a `Linear`, or None if it is as before."""
        self._first_cost = self._first_cost if nit else point.cost
        if self.verbose == 2:
            self._print(nit, nfev, point, gradient)
        if not nit or self.callback is None:
            return None
        x = self.layout.view(point.x.array().copy())
        try:
            if self.wants_result:
                state = {"fun": point.residual.array().copy(), "nit": nit, "nfev": nfev}
                result = OptimizeResult(x=x, cost=np.float64(point.cost), **state)
                self.caller.run(partial(self.callback, intermediate_result=result))
            else:
                self.caller.run(self.callback, x)
        except StopIteration:
            return Stop(-2, "The callback raised `StopIteration`.")
        return None

    def _print(self, nit: int, nfev: int, point: Point, gradient: Any) -> None:
        if isinstance(gradient, Linear):
            gradient = gradient.jacobian.tdot(gradient.residual).array()
        x, changes = point.x.array(), ["", ""]
        if gradient is not None:
            self._optimality = self.optimality(x, gradient)
        if nit:
            changes = [f"{self._cost - point.cost:.2e}", f"{norm(x - self._x):.2e}"]
        else:
            _print_row(TITLES)
        _print_row([nit, nfev, f"{point.cost:.4e}", *changes, f"{self._optimality:.2e}"])
        self._x: Array = x
        self._cost: float = point.cost

    def end(self, result: OptimizeResult) -> None:
        if self.verbose:
            print(result.message)
            print(
                f"Function evaluations {result.nfev}, initial cost {self._first_cost:.4e}, final "
                f"cost {result.cost:.4e}, first-order optimality {result.optimality:.2e}."
            )


def _print_row(cells: Any) -> None:
    print("".join(f"{cell:^15}" for cell in cells))


def _takes_result(callback: Callable[..., Any]) -> bool:
    try:
        return [each.name for each in parameters_of(callback)] == ["intermediate_result"]
    except (TypeError, ValueError):  # some built-ins have no signature
        return False
