"""The paper's tables, with our counts beside its own."""

import numpy as np

from .. import peers
from ..measure import in_fresh_process
from ..problems import paper
from ..report import Table, progress, timed


def _counts(result):
    return f"{result.nit}, {result.nfev}" if result.status == 5 else "fails"


def _table_damping():
    """The damping that reproduces part of the paper's box table."""
    last = np.inf

    def mu(k, size):
        nonlocal last
        last = min(last, size**2) if k else 0.5e-8 * size**2
        return last

    return {"mu": mu, "eta1": 0, "eta2": 0}


def box_suite():
    """The paper's 16 box problems, to a residual norm of 1e-6."""
    rows, totals = [], np.zeros(3, dtype=int)
    for problem in progress(paper.box_problems()):
        default, printed, adjusted = (
            peers.ours(
                problem,
                method=method,
                options={"fatol": 1e-6, "maxiter": 300, **options},
                max_nfev=10_000,
            )
            for method, options in [
                ("lmm-ip", {}),
                ("g-lmm-ip", {}),
                ("g-lmm-ip", _table_damping()),
            ]
        )
        iterations, evaluations, tresnei = paper.BOX_TABLE[problem.name]
        counts = map(_counts, (default, printed, adjusted))
        rows.append([problem.name, *counts, f"{iterations}, {evaluations}", tresnei])
        if problem.name in paper.COUNTED:
            totals += default.nfev, evaluations, tresnei
    rows.append(["evaluations on HS53 and HS63 to HS111", totals[0], "", "", *totals[1:]])
    header = [
        "problem",
        "lmm-ip",
        "g-lmm-ip",
        "g-lmm-ip, table's damping",
        "paper",
        "TRESNEI (evaluations)",
    ]
    yield Table("Box problems: iterations, evaluations", header, rows)


def _solve(problem, method, fatol, theta=None, **keywords):
    options = paper.SPECTRAHEDRON_OPTIONS if method == "g-lmm-ip" else {}
    options = {**options, "fatol": fatol, "theta": theta}
    return peers.ours(problem, method=method, options=options, **keywords)


def _norms(theta):
    norms = []

    def callback(intermediate_result):
        norms.append(f"{np.linalg.norm(intermediate_result.fun):.2e}")

    _solve(paper.completion(1000, 0.0), "g-lmm-ip", 1e-7, theta, callback=callback)
    return ", ".join(norms)


def _diagonal_run(n, a, method, theta):
    problem = paper.completion(n, a)
    seconds, result = timed(lambda: _solve(problem, method, 1e-2, theta))
    return seconds, result.nit if result.status == 5 else "fails"


def _eigh_seconds(n):
    matrix = np.random.default_rng(0).standard_normal((n, n))
    return timed(lambda: np.linalg.eigh(matrix), 10)[0]


def spectrahedron_suite():
    """The paper's spectrahedron tables on the diagonal instance, n = 1000 to 5000."""
    printed = (
        ", ".join(f"{v:.2e}" for v in row) for row in (paper.EXACT_NORMS, paper.INEXACT_NORMS)
    )
    rows = [[theta, _norms(theta), text] for theta, text in zip((0.0, 0.9), printed)]
    yield Table("G-LMM-IP from I / n, n = 1000: residual norms", ["theta", "ours", "paper"], rows)
    rows, speed = [], []
    variants = [("g-lmm-ip", 0.0), ("g-lmm-ip", 0.9), ("lmm-ip", None)]
    for n in progress(range(1000, 5001, 1000)):
        for a, counts in paper.SPECTRAHEDRON_TABLE.items():
            runs = [in_fresh_process(_diagonal_run, n, a, *variant) for variant in variants]
            cells = [f"{nit} ({seconds:.2g} s)" for (seconds, nit), _ in runs]
            rows.append([n, a, cells[0], counts[0], cells[1], counts[1], cells[2]])
        full = 19 * _eigh_seconds(n)
        ratios = [full / seconds for (seconds, _), _ in runs[1:]]
        speed.append([n, full, *ratios, max(peak for _, peak in runs)])
    header = ["n", "a", "exact", "paper", "theta = 0.9", "paper", "lmm-ip"]
    yield Table("Diagonal instance to 1e-2: iterations (time)", header, rows)
    header = ["n", "19 eigh calls, s", "times g-lmm-ip (theta = 0.9)", "times lmm-ip", "peak GB"]
    yield Table("Diagonal instance from the vertex: speed", header, speed)


def _scs(problem):
    """SCS on the feasibility problem, which is its faster form. It does not use the start."""
    import cvxpy as cp

    matrix = cp.Variable(problem.x0.shape, PSD=True)
    observed = problem.jac(None) @ cp.vec(matrix, order="C") == -problem.fun(0 * problem.x0)
    program = cp.Problem(cp.Minimize(0), [observed, cp.trace(matrix) == 1])
    program.solve(cp.SCS, eps=1e-7, time_limit_secs=peers.CAP)
    return matrix.value


def generic_suite():
    """Completion of a random rank-4 density matrix to 1e-7, beside CVXPY with SCS."""
    rows = []
    for n in progress([400, 1000]):
        centre = paper.completion(n, 0.0, generic=True)
        theirs, found = timed(lambda p=centre: _scs(p))
        reached = np.linalg.norm(centre.fun(found))
        for start, a in (("centre", 0.0), ("vertex", 1.0)):
            problem = paper.completion(n, a, generic=True)
            seconds, result = timed(lambda p=problem: _solve(p, "lmm-ip", 1e-7))
            ratio = f"{'' if reached <= 1e-7 else '> '}{theirs / seconds:.1f}"
            rows.append(
                [n, start, result.status == 5, result.nproj, seconds, theirs, float(reached), ratio]
            )
    header = ["n", "start", "solved", "projections", "ours, s", "SCS, s", "its residual", "ratio"]
    yield Table("Generic instance", header, rows)
