"""CUTEst: problems solved, evaluations, and false successes."""

import logging
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import peers
from ..problems import cutest
from ..report import Table, geometric_mean, progress

SOLVERS = {
    "box": {"lmm-ip": peers.ours, "trf": peers.trf, "dogbox": peers.dogbox},
    "linear": {"lmm-ip": peers.ours, "SLSQP": peers.slsqp},
}


class Run(NamedTuple):
    solved: bool
    calls: int
    false_success: bool


def _runs(row):
    """Every solver on one problem. A success is false if another, restarted there, does better."""
    logging.disable(logging.WARNING)
    problem, solvers, runs = cutest.load(row), SOLVERS[row["kind"]], {}
    for name, solver in solvers.items():
        result = solver(problem)
        cost, improved = problem.cost(result.x), False
        margin = max(1e-3 * cost, 1e-10 * problem.start)
        if result.success and cost > margin:
            restart = replace(problem, x0=np.clip(result.x, *problem.bounds))
            ends = (other(restart).x for other in solvers.values() if other is not solver)
            improved = any(problem.is_feasible(x) and problem.cost(x) < cost - margin for x in ends)
        runs[name] = Run(problem.is_solved(result.x), result.calls, improved)
    return runs


def _plot(results, path):
    """Dolan and Moré's performance profiles of the evaluation counts."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    factors = np.geomspace(1, 64, 400)
    for axis, (kind, table) in zip(axes, results.items()):
        calls = np.array(
            [[r.calls if r.solved else np.inf for r in row.values()] for row in table.values()]
        )
        fewest = np.minimum(calls.min(axis=1), 1e9)
        for name, own in zip(SOLVERS[kind], calls.T):
            axis.semilogx(factors, (own / fewest <= factors[:, None]).mean(axis=1), label=name)
        axis.set(
            title=f"{kind} ({len(table)} problems)", xlabel="evaluations / fewest of any solver"
        )
        axis.set_xticks(2 ** np.arange(7), 2 ** np.arange(7))
        axis.minorticks_off()
        axis.legend(loc="lower right")
    axes[0].set(ylabel="share of problems solved", ylim=(0, 1.02))
    figure.savefig(path, dpi=100)


def cutest_suite(plot=None):
    """The problems of cutest.csv. Give a file name to save the performance profile."""
    listed, results, rows = cutest.listed(), {kind: {} for kind in SOLVERS}, []
    with ProcessPoolExecutor() as pool:
        for row, runs in zip(progress(listed, lambda row: row["name"]), pool.map(_runs, listed)):
            results[row["kind"]][row["name"]] = runs
    for kind, table in results.items():
        for name in SOLVERS[kind]:
            pairs = [(runs[name], runs["lmm-ip"]) for runs in table.values()]
            ratio = geometric_mean(a.calls / b.calls for a, b in pairs if a.solved and b.solved)
            missed = [problem for problem, runs in table.items() if not runs[name].solved]
            false = [problem for problem, runs in table.items() if runs[name].false_success]
            named = [
                ", ".join(names) or "none" if name == "lmm-ip" else len(names)
                for names in (missed, false)
            ]
            rows.append([kind, name, f"{len(table) - len(missed)} of {len(table)}", ratio, *named])
    if plot:
        _plot(results, plot)
    header = ["kind", "solver", "solved", "evaluations / ours", "missed", "false successes"]
    yield Table("CUTEst", header, rows)
