"""A fit beside the solver that its trade would use. Both sides get the same derivatives.

Each function returns a `Case`. The peers of local solvers take another start.
"""

import numpy as np
from scipy import optimize, sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import scipy_lmip as lm

from .. import ipopt
from . import Problem
from .convex import Case, linear

FREE = (-np.inf, np.inf)


def equal(rows, level=0.0):
    return LinearConstraint(rows, level, level)


def differences(n, order=1):
    return sparse.csr_array(np.diff(np.eye(n), order, axis=0))


def _missed(item, x):
    """An item's violation. That of a linear row is relative to its terms, where those exceed 1."""
    if isinstance(item, lm.Block):
        part = x[np.asarray(item.indices)]
        return abs(part - item.item.project(part)).max()
    if isinstance(item, LinearConstraint):
        values, sizes = item.A @ x, np.maximum(1, abs(item.A) @ abs(x))
    else:
        values, sizes = item.fun(x), 1
    return np.max(np.maximum(item.lb - values, values - item.ub) / sizes)


def _case(problem, peer_name, peer):
    def violation(x):
        lb, ub = problem.bounds
        return max(0, *(lb - x), *(x - ub), *(_missed(item, x) for item in problem.constraints))

    return Case(problem, violation, peer_name, peer)


def _rules(cp, x, item):
    if isinstance(item, lm.Block):
        part, kind = x[np.asarray(item.indices)], item.item
        if isinstance(kind, lm.SecondOrderCone):
            return [cp.SOC(part[0], part[1:])]
        if isinstance(kind, lm.PSDCone):
            return [part == cp.vec(cp.Variable((kind.n, kind.n), PSD=True), "C")]
        return [cp.norm(part - kind.center, 1 if isinstance(kind, lm.L1Ball) else 2) <= kind.radius]
    rows, same = sparse.csr_array(item.A), item.lb == item.ub
    low, high = np.isfinite(item.lb) & ~same, np.isfinite(item.ub) & ~same
    rules = [rows[same] @ x == item.lb[same]] if same.any() else []
    rules += [rows[low] @ x >= item.lb[low]] if low.any() else []
    return rules + ([rows[high] @ x <= item.ub[high]] if high.any() else [])


def beside_cvxpy(matrix, data, x0, items, bounds=FREE):
    """A linear fit. CVXPY's time includes its compiling."""

    def peer():
        import cvxpy as cp

        x, box = cp.Variable(x0.size), LinearConstraint(sparse.eye_array(x0.size), *bounds)
        rules = [rule for item in [box, *items] for rule in _rules(cp, x, item)]
        cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - data)), rules).solve("CLARABEL")
        return x.value

    return _case(linear("", matrix, data, x0, items, bounds=bounds), "CVXPY/Clarabel", peer)


def beside_slsqp(fun, x0, items, bounds=FREE):
    """Neither side gets derivatives."""
    unit = np.sum(fun(x0) ** 2)

    def peer(start=x0):
        return optimize.minimize(
            lambda x: np.sum(fun(x) ** 2) / unit,
            start,
            method="SLSQP",
            bounds=optimize.Bounds(*bounds),
            constraints=items,
            options={"ftol": 1e-13, "maxiter": 2000},
        ).x

    return _case(Problem("", fun, x0, bounds=bounds, constraints=items), "SLSQP", peer)


def beside_ipopt(x, residuals, x0, curved=(), rows=(), bounds=FREE):
    """On CasADi's symbols. `curved` holds (expression, low, high). IPOPT also gets its Hessian."""
    import casadi

    from .nonlinear import jacobian_of, values_of

    items = [NonlinearConstraint(values_of(x, c), *ends, jacobian_of(x, c)) for c, *ends in curved]
    fun, jac = values_of(x, residuals), jacobian_of(x, residuals)
    problem = Problem("", fun, x0, jac, bounds, [*rows, *items])
    settings = {"tol": 1e-9, "bound_relax_factor": 0}
    solve = ipopt.from_symbols(casadi.sumsqr(residuals) / 2, x, problem, list(curved), **settings)
    return _case(problem, "IPOPT", lambda start=x0: solve(start).x)
