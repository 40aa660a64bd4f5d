"""Nonlinear constraints, beside IPOPT."""

import time
import warnings
from functools import partial

import numpy as np

from .. import ipopt, peers
from ..measure import within_limits
from ..problems import hock_schittkowski, s2mpj
from ..report import Table, geometric_mean, progress, timed
from .constraints import label

cpu_timed = partial(timed, clock=time.process_time)


def nonlinear_suite(which="main"):
    """Thousands of sparse nonlinear constraints, beside IPOPT: `main` or `variants`."""
    import casadi

    from ..problems import nonlinear

    warnings.simplefilter("ignore")
    rows = []
    for entry in progress({"main": nonlinear.MAIN, "variants": nonlinear.VARIANTS}[which], label):
        model = entry[0](**entry[1])
        problem, cost = model.problem(label(entry)), casadi.sumsqr(model.residuals) / 2
        limited, settings = [(model.rows, *model.limits)], {"tol": 1e-9, "bound_relax_factor": 0}
        theirs, peer = cpu_timed(ipopt.from_symbols(cost, model.x, problem, limited, **settings))
        ours, fit = cpu_timed(partial(peers.ours, problem))
        gap = problem.cost(fit.x) / problem.cost(peer.x) - 1
        is_sound = fit.success and problem.violation(fit.x) <= 1e-7
        rows.append(
            [problem.name, theirs, ours / theirs, fit.nit, gap, "yes" if is_sound else "no"]
        )
    rows.append(["geometric mean", "", geometric_mean(row[2] for row in rows), "", "", ""])
    header = ["problem", "IPOPT, s", "our time / its", "our iterations", "our cost / its - 1"]
    yield Table("Sparse nonlinear constraints", [*header, "feasible success"], rows)


def _scores(title, names, calls):
    """A table from each solver's calls of `fun` on the problems that it solved."""
    ours = calls["lmm-ip"]
    rows = [
        [
            solver,
            f"{len(own)} of {len(names)}",
            geometric_mean(own[name] / ours[name] for name in own.keys() & ours.keys()),
            ", ".join(name for name in names if name not in own),
        ]
        for solver, own in calls.items()
    ]
    return Table(title, ["solver", "solved", "evaluations / ours", "missed"], rows)


def _ipopt(problem):
    """With exact second derivatives, from CasADi's symbols."""
    import casadi

    x = casadi.SX.sym("x", problem.x0.size)
    residuals, *sides = (f and casadi.vertcat(*f(*casadi.vertsplit(x))) for f in problem.formulas)
    rows = [(side, 0, upper) for side, upper in zip(sides, (0, np.inf)) if side is not None]
    return ipopt.from_symbols(casadi.sumsqr(residuals) / 2, x, problem, rows, tol=1e-10)()


def hock_schittkowski_suite():
    """30 Hock-Schittkowski problems with their published optima."""
    warnings.simplefilter("ignore")
    solvers = {
        "lmm-ip": peers.ours,
        "SLSQP": peers.slsqp,
        "trust-constr": partial(peers.trust_constr, hessian=False),
        "IPOPT": _ipopt,
    }
    calls = {name: {} for name in solvers}
    problems = hock_schittkowski.problems()
    for problem in progress(problems):
        for name, solver in solvers.items():
            result = solver(problem)
            if problem.is_solved(result.x):
                calls[name][problem.name] = result.calls
    yield _scores("Hock-Schittkowski", [problem.name for problem in problems], calls)


def _end(solve):
    result = solve()
    return result.x, result.calls


def s2mpj_suite():
    """S2MPJ's other small sums of squares under nonlinear constraints, with IPOPT and SLSQP."""
    warnings.simplefilter("ignore")
    used = {problem.name for problem in hock_schittkowski.problems()}
    names, calls = [], {"lmm-ip": {}, "SLSQP": {}, "IPOPT": {}}
    for name in progress(name for name in s2mpj.names() if name not in used):
        if (found := s2mpj.load(name)) is None:
            continue
        problem, hessian = found
        peer = ipopt.from_arrays(problem, hessian, tol=1e-10, bound_relax_factor=0)
        solvers = partial(peers.ours, problem), partial(peers.slsqp, problem), peer
        results = {k: within_limits(partial(_end, solve), 60) for k, solve in zip(calls, solvers)}
        ends = {k: result[0] for k, result in results.items() if result}
        costs = {k: problem.cost(x) for k, x in ends.items() if problem.violation(x) <= 1e-6}
        names.append(name)
        for solver, cost in costs.items():
            if cost <= np.nanmin([*costs.values()]) * (1 + 1e-5) + 1e-8:
                calls[solver][name] = results[solver][1]
    yield _scores("S2MPJ", names, calls)
