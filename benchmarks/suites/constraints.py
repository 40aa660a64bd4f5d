"""Convex sets at real sizes, and mixed and nonlinear constraints."""

import time
import warnings
from functools import partial

import numpy as np

from .. import peers
from ..problems import convex, hock_schittkowski, mixes
from ..report import Table, geometric_mean, progress, timed


def _label(entry):
    make, keywords = entry
    given = (key if value is True else f"{key}={value}" for key, value in keywords.items())
    return ", ".join([make.__name__, *(text for text in given if not text.startswith("seed"))])


def constrained_suite(which="main", *names):
    """Sets at real sizes, each beside its usual solver: `main` or `variants`, then any names."""
    warnings.simplefilter("ignore")
    entries = {"main": convex.MAIN, "variants": convex.VARIANTS}[which]
    rows, ratios = [], []
    for entry in progress((e for e in entries if not names or e[0].__name__ in names), _label):
        problem, violation, peer_name, peer = entry[0](**entry[1])
        theirs, x = timed(peer, clock=time.process_time)
        ours, result = timed(partial(peers.ours, problem), clock=time.process_time)
        gap, missed = problem.cost(result.x) / problem.cost(x) - 1, float(violation(result.x))
        right = result.success and gap <= 1e-6 and missed <= 1e-7
        rows.append(
            [_label(entry), peer_name, theirs, ours / theirs, gap, "yes" if right else "no"]
        )
        if entry[0] is not convex.variation:  # its time is its own projector's
            ratios.append(ours / theirs)
    rows.append(["geometric mean", "", "", geometric_mean(ratios), "", ""])
    header = ["problem", "peer", "its time, s", "our time / its", "our cost / its - 1", "solved"]
    yield Table("Constrained fits", header, rows)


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
