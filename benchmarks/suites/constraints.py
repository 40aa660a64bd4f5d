"""Mixed and nonlinear constraints."""

import warnings
from functools import partial

import numpy as np

from .. import peers
from ..problems import hock_schittkowski, mixes
from ..report import Table, geometric_mean, progress, timed


def mixes_suite():
    """200 random convex mixes of sets, blocks, rows and nonlinear constraints, beside CVXPY."""
    warnings.simplefilter("ignore")
    errors, ratios, successes = [], [], 0
    for seed in progress(range(200)):
        problem, reference = mixes.mix(seed)
        (ours, result), (theirs, best) = (
            timed(partial(peers.ours, problem), 0.01),
            timed(reference, 0.01),
        )
        errors.append(abs(result.cost / best - 1))
        ratios.append(theirs / ours)
        successes += result.success
    row = [
        len(errors),
        successes,
        sum(e <= 1e-6 for e in errors),
        float(max(errors)),
        geometric_mean(ratios),
    ]
    header = [
        "mixes",
        "successes",
        "within 1e-6",
        "largest relative difference",
        "CVXPY's time / ours",
    ]
    yield Table("Convex mixes", header, [row])


def _ipopt(problem):
    """With exact second derivatives, from CasADi's symbols."""
    import casadi

    x = casadi.SX.sym("x", problem.x0.size)
    residuals, *sides = (f and casadi.vertcat(*f(*casadi.vertsplit(x))) for f in problem.formulas)
    rows = [(side, 0, upper) for side, upper in zip(sides, (0, np.inf)) if side is not None]
    return peers.ipopt(casadi.sumsqr(residuals) / 2, x, problem, rows, tol=1e-10)()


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
    rows = [
        [
            name,
            f"{len(own)} of {len(problems)}",
            float(np.median(list(own.values()))),
            geometric_mean(
                own[p] / calls["lmm-ip"][p] for p in own.keys() & calls["lmm-ip"].keys()
            ),
            ", ".join(p.name for p in problems if p.name not in own),
        ]
        for name, own in calls.items()
    ]
    header = ["solver", "solved", "median evaluations", "evaluations / ours", "missed"]
    yield Table("Hock-Schittkowski", header, rows)
