"""IPOPT, through CasADi. Each function returns one that solves, so that set-up is not timed."""

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, OptimizeResult

from .peers import CAP, Cost


def from_symbols(cost, x, problem, rows=None, derivatives=None, **options):
    """On CasADi expressions. `rows` are triples of an expression and its limits."""
    import casadi

    linear = [item for item in problem.constraints if isinstance(item, LinearConstraint)]
    parts = [(casadi.DM(sparse.csc_matrix(c.A)) @ x, c.lb, c.ub) for c in linear]
    parts += rows or []
    settings = {"print_level": 0, "sb": "yes", "max_wall_time": CAP, **options}
    if not rows:
        settings.update(jac_c_constant="yes", jac_d_constant="yes")
    model = {"x": x, "f": cost, "g": casadi.vertcat(*(part[0] for part in parts))}
    extra = derivatives or {}
    solver = casadi.nlpsol(
        "peer", "ipopt", model, {"ipopt": settings, "print_time": False, **extra}
    )
    lbg, ubg = (
        np.concatenate([[], *(np.broadcast_to(part[k], part[0].shape[0]) for part in parts)])
        for k in (1, 2)
    )

    def solve(start=problem.x0):
        answer = solver(x0=start, lbx=problem.bounds[0], ubx=problem.bounds[1], lbg=lbg, ubg=ubg)
        stats = solver.stats()
        found = np.array(answer["x"]).ravel()
        return OptimizeResult(x=found, success=stats["success"], calls=stats["n_call_nlp_f"])

    return solve


def _function(function, sizes, layout):
    """A NumPy function of some vectors, which returns the entries of `layout`, for CasADi."""
    import casadi

    class Function(casadi.Callback):
        def get_n_in(self):
            return len(sizes)

        def get_sparsity_in(self, k):
            return casadi.Sparsity.dense(sizes[k])

        def get_sparsity_out(self, _):
            return layout

        def has_eval_buffer(self):
            return True

        def eval_buffer(self, arguments, results):
            np.frombuffer(results[0])[:] = function(*(np.frombuffer(a).copy() for a in arguments))
            return 0

    made = Function()
    made.construct("callback", {})
    return made


def from_arrays(problem, hessian=None, **options):
    """On the problem's own NumPy functions, with dense derivatives.

    `hessian(x, weight, multipliers)` is that of the weighted cost and the nonlinear constraints.
    Without it, the Hessian is Gauss-Newton's.
    """
    import casadi

    n, cost, dense = problem.x0.size, Cost(problem), casadi.Sparsity.dense
    linear = [item for item in problem.constraints if isinstance(item, LinearConstraint)]
    curved = [item for item in problem.constraints if not isinstance(item, LinearConstraint)]
    counts = [item.fun(problem.x0).size for item in curved]
    first = sum(c.A.shape[0] for c in linear)

    def triangle(x, weight, forces):
        whole = hessian(x, weight, forces[first:]) if hessian else weight * cost.hessian(x)
        return whole[np.tril_indices(n)]

    def slopes(x):
        return np.vstack([*(item.A for item in linear), *(c.jac(x) for c in curved)]).T.ravel()

    total = first + sum(counts)
    parts = [
        _function(cost.value, [n], dense(1)),
        _function(cost.gradient, [n], dense(n)),
        _function(triangle, [n, 1, total], casadi.Sparsity.upper(n)),
        _function(slopes, [n], dense(total, n)),
        *(_function(item.fun, [n], dense(count)) for item, count in zip(curved, counts)),
    ]
    x, none, weight = casadi.MX.sym("x", n), casadi.MX.sym("p", 0), casadi.MX.sym("weight")
    forces = casadi.MX.sym("forces", total)
    rows = [(part(x), item.lb, item.ub) for part, item in zip(parts[4:], curved)]
    derivatives = {
        "grad_f": casadi.Function("gradient", [x, none], [parts[0](x), parts[1](x)]),
        "hess_lag": casadi.Function(
            "hessian", [x, none, weight, forces], [parts[2](x, weight, forces)]
        ),
        "no_nlp_grad": True,
        "calc_lam_p": False,
    }
    if curved:
        values = casadi.vertcat(*(item.A @ x for item in linear), *(row[0] for row in rows))
        derivatives["jac_g"] = casadi.Function("slopes", [x, none], [values, parts[3](x)])
    solve = from_symbols(parts[0](x), x, problem, rows, derivatives, **options)
    solve.parts = parts  # CasADi does not keep its callbacks alive
    return solve
