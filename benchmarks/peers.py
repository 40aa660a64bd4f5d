"""Every solver behind one call: `solver(problem, **settings)` gives an `OptimizeResult`.

Each result has `x`, `success` and `calls`, the number of times that the residuals were computed.
"""

import functools
import time
import warnings
from dataclasses import replace

import numpy as np
from scipy.optimize import (
    Bounds,
    NonlinearConstraint,
    OptimizeResult,
    least_squares,
    minimize,
)

from scipy_lmip import Ball, least_squares_constrained

CAP = 120  # seconds after which a peer is stopped where it is


def _solver(run):
    """Count the calls of `fun`, silence warnings, and turn a crash into a failure."""

    @functools.wraps(run)
    def solve(problem, **settings):
        calls = 0

        def fun(x):
            nonlocal calls
            calls += 1
            return problem.fun(x)

        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                result = run(replace(problem, fun=fun), **settings)
            except (ValueError, np.linalg.LinAlgError) as error:
                result = OptimizeResult(x=problem.x0, success=False, message=str(error))
        result.calls = calls
        return result

    return solve


@_solver
def ours(problem, **settings):
    keywords = {"constraints": problem.constraints, **problem.keywords, **settings}
    return least_squares_constrained(
        problem.fun, problem.x0, problem.jac, problem.bounds, **keywords
    )


def stopper(target, near):
    """A callback that stops a solver at the cap, or as soon as it has the target cost.

    The times at which it is within 1e-6 of that cost are appended to `near`.
    """
    start = time.perf_counter()

    def callback(intermediate_result):
        seconds = time.perf_counter() - start
        if intermediate_result.cost <= target * (1 + 1e-6):
            near.append(seconds)
        if intermediate_result.cost <= target or seconds > CAP:
            raise StopIteration

    return callback


@_solver
def scipy_method(problem, method, target=None, **settings):
    """trf, dogbox or lm. SciPy refuses fixed variables, so they are taken out for it."""
    keywords, near = {**problem.keywords, **settings}, []
    if target is not None:
        keywords["callback"] = stopper(target, near)
    lb, ub = np.broadcast_arrays(*problem.bounds, problem.x0)[:2]
    free = lb < ub
    if free.all():
        result = least_squares(problem.fun, problem.x0, problem.jac, (lb, ub), method, **keywords)
        return OptimizeResult(result, near=min(near, default=np.inf))

    def whole(part):
        x = problem.x0.copy()
        x[free] = part
        return x

    result = least_squares(
        lambda part: problem.fun(whole(part)),
        problem.x0[free],
        (lambda part: problem.jac(whole(part))[:, free]) if callable(problem.jac) else problem.jac,
        (lb[free], ub[free]),
        method,
        **keywords,
    )
    result.x = whole(result.x)
    return result


trf = functools.partial(scipy_method, method="trf")
dogbox = functools.partial(scipy_method, method="dogbox")
lm = functools.partial(scipy_method, method="lm")


class Cost:
    """The cost, its gradient and its Gauss-Newton Hessian, sharing evaluations at one point."""

    def __init__(self, problem):
        self.problem, self.x, self.matrix = problem, None, None

    def _visit(self, x):
        if self.x is None or not np.array_equal(x, self.x):
            self.x, self.residual, self.matrix = x.copy(), self.problem.fun(x), None

    def _jacobian(self, x):
        self._visit(x)
        if self.matrix is None:
            self.matrix = self.problem.jac(x)
        return self.matrix

    def value(self, x):
        self._visit(x)
        return 0.5 * self.residual @ self.residual

    def gradient(self, x):
        return self._jacobian(x).T @ self.residual

    def hessian(self, x):
        return self._jacobian(x).T @ self._jacobian(x)


def _smooth(item):
    if not isinstance(item, Ball):
        return item
    return NonlinearConstraint(
        lambda x: np.sum((x - item.center) ** 2) / item.radius**2,
        -np.inf,
        1,
        lambda x: 2 * (x - item.center)[None] / item.radius**2,
    )


def _minimize(problem, method, options, callback=None, hessian=False):
    cost, exact = Cost(problem), callable(problem.jac)
    lb, ub = np.broadcast_arrays(*problem.bounds, problem.x0)[:2]
    return minimize(
        cost.value,
        problem.x0,
        method=method,
        jac=cost.gradient if exact else "3-point",
        hess=cost.hessian if hessian and exact else None,
        bounds=Bounds(lb, ub) if np.isfinite([lb, ub]).any() else None,
        constraints=[_smooth(item) for item in problem.constraints],
        callback=callback,
        options=options,
    )


@_solver
def slsqp(problem, ftol=1e-14, maxiter=300):
    return _minimize(problem, "SLSQP", {"ftol": ftol, "maxiter": maxiter})


@_solver
def trust_constr(problem, target=None, hessian=True, maxiter=3000):
    deadline = time.perf_counter() + CAP

    def callback(intermediate_result):
        state = intermediate_result
        reached = target is not None and state.fun <= target and state.constr_violation < 1e-8
        if reached or time.perf_counter() > deadline:
            raise StopIteration

    options = {"maxiter": maxiter, "gtol": 1e-10, "xtol": 1e-12}
    return _minimize(problem, "trust-constr", options, callback, hessian)
