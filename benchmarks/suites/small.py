"""Small fits: NIST's problems and the measured data."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import LinearConstraint, least_squares

from scipy_lmip import Ball, covariance, least_squares_constrained

from .. import peers
from ..problems import measured, nist
from ..report import Table, geometric_mean, progress, timed

SOLVERS = {"lmm-ip": peers.ours, "trf": peers.trf, "dogbox": peers.dogbox, "lm": peers.lm}


def _speed(runs):
    ratios = {"trf": [], "lm": []}
    for problem in progress(runs):
        times = {}
        for _ in range(3):  # interleaved, so that a slow spell of the machine hits all alike
            for method in ("lmm-ip", *ratios):
                solve = least_squares_constrained if method == "lmm-ip" else least_squares
                seconds, result = timed(partial(solve, problem.fun, problem.x0, method=method), 0.1)
                if problem.is_solved(result.x):
                    times[method] = min(seconds, times.get(method, np.inf))
        for method in ratios.keys() & times.keys() if "lmm-ip" in times else ():
            ratios[method].append(times[method] / times["lmm-ip"])
    rows = [
        [m, len(r), geometric_mean(r), sum(x < 1 for x in r), min(r)] for m, r in ratios.items()
    ]
    header = ["peer", "runs that both solve", "its time / ours", "runs that we lose", "worst ratio"]
    return Table("NIST: speed", header, rows)


def nist_suite():
    """NIST's 54 runs: accuracy, other starts, other units, standard deviations and speed."""
    rng, runs = np.random.default_rng(0), nist.runs()
    groups = {
        "as published": runs,
        "starts moved by up to 2 %": [nist.moved(problem, rng) for problem in runs * 20],
        "random units, 1e-9 to 1e9": [nist.rescaled(problem, rng) for problem in runs],
    }
    groups["`x_scale` of all ones"] = [
        replace(p, keywords={"x_scale": np.ones(p.x0.size)}) for p in runs
    ]
    rows = [
        [name, len(group), *(sum(p.is_solved(s(p).x) for p in group) for s in SOLVERS.values())]
        for name, group in progress(groups.items(), lambda item: item[0])
    ]
    yield Table("NIST: runs with every parameter right to 4 digits", ["runs", "of", *SOLVERS], rows)
    yield _padded(runs)
    errors = {
        p.name: abs(covariance(peers.ours(p)).diagonal() ** 0.5 / p.deviations - 1).max()
        for p in runs
        if not p.name.startswith("Lanczos1")
    }
    worst = max(errors, key=errors.get)
    rows = [[len(errors), float(-np.log10(errors[worst])), worst]]
    yield Table("NIST: standard deviations", ["runs", "fewest correct digits", "in"], rows)
    with np.errstate(all="ignore"):
        yield _speed(runs)


def _padded(runs):
    ways, rows = [(0, 1), (1, 0), (1, 1), (0, 100)], []
    for n in progress((12, 41, 401), str):
        groups = [[nist.padded(problem, n, *way) for problem in runs] for way in ways]
        rows.append([n, *(sum(p.is_solved(peers.ours(p).x) for p in group) for group in groups)])
    header = ["unknowns", *(f"from {start} to {end}" for start, end in ways)]
    return Table("NIST: runs that are right beside trivial unknowns", header, rows)


def _best_peer_cost(problem):
    """The least feasible cost of trf and of SLSQP, which gets variables and a cost of order one."""
    size, item = abs(problem.certified), (problem.constraints or [None])[0]
    found = [peers.slsqp(problem).x]
    if isinstance(item, Ball):
        return problem.cost(item.project(np.nan_to_num(found[0])))
    start = problem.cost(problem.x0) ** 0.5
    scaled = replace(
        problem,
        fun=lambda u: problem.fun(u * size) / start,
        x0=problem.x0 / size,
        bounds=tuple(side / size for side in problem.bounds),
        constraints=[LinearConstraint(item.A * size, item.lb, item.ub)] if item else [],
    )
    found.append(peers.slsqp(scaled).x * size)
    found = (
        [x for x in found if (item.residual(x)[1] > -1e-9).all()]
        if item
        else [*found, peers.trf(problem).x]
    )
    return min(map(problem.cost, found), default=np.inf)


def held_back_runs(runs):
    """For each kind of constraint, whether we reach the peers' cost on each run."""
    outcomes = {}
    for kind in ("box", "rows", "ball"):
        for problem in (nist.held_back(run, kind) for run in runs):
            forms, allowed = {kind: problem}, _best_peer_cost(problem) * (1 + 1e-4)
            if kind != "rows":
                clip = partial(np.clip, a_min=problem.bounds[0], a_max=problem.bounds[1])
                projector = clip if kind == "box" else problem.constraints[0].project
                hidden = replace(problem, bounds=(-np.inf, np.inf), constraints=[projector])
                forms[f"{kind}, as a projector"] = hidden
            for name, form in forms.items():
                outcomes.setdefault(name, []).append(problem.cost(peers.ours(form).x) <= allowed)
    return outcomes


def active_suite():
    """NIST's models held away from their optima, and the measured data."""
    runs = nist.runs()
    rows = [
        [
            name,
            sum(row),
            len(row),
            ", ".join(p.name for p, ok in zip(runs, row) if not ok) or "none",
        ]
        for name, row in held_back_runs(runs).items()
    ]
    title = "Active constraints: runs within 1e-4 of the best of SLSQP and trf, or lower"
    yield Table(title, ["constraint", "reached", "of", "missed"], rows)
    as_rows = {"bounds": (0, np.inf), "constraints": [LinearConstraint(np.ones(3), 1, 1)]}
    gap = max(
        abs(peers.ours(p).x - peers.slsqp(replace(p, **as_rows)).x).max()
        for p in measured.sediments()
    )
    size = np.linalg.norm(peers.ours(measured.photons()).fun)
    rows = [
        ["24 sediment mixtures: largest difference from SLSQP's weights", float(gap)],
        ["two-photon state: residual norm", f"{size:.7f}"],
    ]
    yield Table("Measured data", ["fit", "value"], rows)
