"""The usual small call, which the plain loop starts before anything else is set up."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._common import EPS, Array, inner
from .._methods.convergence import Convergence
from .._methods.plain import PlainLoop
from .._problem import arguments as check
from .._problem.arguments import Arguments, Tolerances
from .._problem.bounds import check_bounds
from .._problem.call import Caller
from .._problem.few_columns import Around
from .._problem.layout import Layout
from .._problem.patterns import FEW
from .._problem.plain import ForwardSlopes, PlainFunction
from .._problem.problem import Point


class PlainCall(NamedTuple):
    """A fit of few unknowns by forward differences, that starts inside any bounds."""

    x0: Array
    limits: tuple[Array, Array] | None
    tolerances: Tolerances
    max_nfev: float
    diff_step: float | None

    def loop(self, f: Array, value: Callable[[Array], Array | None], around: Around) -> PlainLoop:
        """The loop at the start, where the residuals are f."""
        x, limits = self.x0, self.limits
        upper = limits[1].tolist() if limits else [np.inf] * x.size
        point = Point(x, f, 0.5 * inner(f, f))
        slopes_at = ForwardSlopes(around, upper, self.diff_step)
        convergence = Convergence(self.tolerances, x.size, point.cost)
        loop = PlainLoop(point, (value, slopes_at), limits, convergence)
        if f.size >= x.size and 0 < point.cost < np.inf:
            loop.slopes = slopes_at(x, f)
        loop.nfev, loop.njev = 1, int(loop.slopes is not None)
        return loop


def read_plain(call: Arguments) -> PlainCall | None:
    """The call, if no argument is unusual. A mistake in one is left for the set-up to name."""
    _, x0, jac, bounds, method, ftol, xtol, gtol, x_scale, loss, f_scale, step, *_ = call
    if not (
        type(jac) is type(loss) is str
        and type(f_scale) is float
        and (jac, loss, method) == ("2-point", "linear", "lmm-ip")
    ):
        return None
    if not (call.tr_solver is call.jac_sparsity is None and call.tr_options in (None, {})):
        return None
    if not (x_scale is None or (type(x_scale) is float and x_scale == 1)) or f_scale != 1:
        return None
    if not all(
        v is None or (isinstance(v, float) and EPS <= v < 1) for v in (ftol, xtol, gtol, step)
    ):
        return None
    x, budget = check.check_start(x0), call.max_nfev
    if not (x.ndim == 1 and 0 < x.size <= FEW and x.dtype.kind == "f" and callable(call.fun)):
        return None
    if not (
        ftol and (gtol or 0) <= ftol and (budget is None or (type(budget) is int and budget > 0))
    ):
        return None
    limits = check_bounds(bounds, Layout(x.shape))
    if limits and not all(map(_is_inside, x.tolist(), limits[0].tolist(), limits[1].tolist())):
        return None
    tolerances = Tolerances(ftol, xtol or 0.0, gtol or 0.0)
    return PlainCall(x, limits, tolerances, budget or check.BUDGET * x.size, step)


def _is_inside(value: float, lower: float, upper: float) -> bool:
    return lower < value < upper


def is_watched(call: Arguments) -> bool:
    """Whether the loop must wait for the set-up, to report its steps or to spread its probes."""
    is_silent = type(call.verbose) is int and not call.verbose
    return not (is_silent and call.callback is None and call.workers is None)


class Head(NamedTuple):
    """The plain loop, which has run, and a `value` of `fun`. Without a loop it is that at x0."""

    value: Any
    loop: PlainLoop | None


def start_plainly(call: Arguments, plain: PlainCall, caller: Caller) -> Head:
    args, kwargs = tuple(call.args), call.kwargs or {}
    fun = partial(_with_arguments, call.fun, args, kwargs) if args or kwargs else call.fun
    function = PlainFunction(fun, caller.run)
    given, f = function.first(plain.x0)
    if f is None or not f.size:
        return Head(given, None)
    loop = plain.loop(f, function.value, function.around)
    del given, f  # they may be large
    loop.follow(plain.max_nfev, may_damp=True)
    return Head(loop.point.residual, loop)


def _with_arguments(fun: Any, args: tuple[Any, ...], kwargs: Any, x: Array) -> Any:
    return fun(x, *args, **kwargs)
