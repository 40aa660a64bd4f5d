"""Bundle adjustment beside Ceres, pose graphs beside GTSAM, and a global fit beside trf."""

import math
import time
from functools import partial

from .. import peers, specialists
from ..problems import geometry
from ..report import Table, geometric_mean, progress, timed

ROUNDS = 5  # the solvers take turns, so that a slow spell of the machine meets them all
cpu_timed = partial(timed, budget=8, repeats=3, clock=time.process_time)


def _ours(problem, repeats=3):
    """The time of the whole call, and the result."""
    return cpu_timed(partial(peers.ours, problem), repeats=repeats)


def _outcome(problem, result):
    return [result.cost / problem.best - 1, "yes" if result.success else "no"]


def _graphs():
    rows = []
    for name, best in progress(geometry.GRAPHS.items(), lambda item: item[0]):
        graph = geometry.read_graph(name)
        problem = geometry.pose_graph(graph, name, best)
        peer, times = specialists.gtsam(graph), []
        for _ in range(ROUNDS):
            ours, result = _ours(problem, repeats=1)
            times.append((cpu_timed(peer, repeats=1)[0], ours))
        theirs, ours = map(min, zip(*times))
        rows.append([name, *_outcome(problem, result), theirs, ours / theirs])
    mean = geometric_mean(row[-1] for row in rows)
    header = ["file", "our cost / best - 1", "success", "GTSAM, s", "our time / its"]
    return Table("Pose graphs", header, [*rows, ["geometric mean", "", "", "", mean]])


def _ladybug():
    front, whole = geometry.read_scene(in_front=True), geometry.read_scene()
    theirs = min(cpu_timed(specialists.ceres(front), repeats=1)[0] for _ in range(2))
    forms = {
        "without ten points behind a camera": geometry.bundle(front, geometry.LADYBUG_IN_FRONT),
        "whole": geometry.bundle(whole, geometry.LADYBUG),
        "whole, `jac_sparsity` alone": geometry.bundle(whole, geometry.LADYBUG, differences=True),
    }
    rows = []
    for name, problem in progress(forms.items(), lambda item: item[0]):
        seconds, result = _ours(problem)
        rows.append([name, *_outcome(problem, result), seconds, "" if rows else seconds / theirs])
    header = ["Ladybug", "our cost / best - 1", "success", "ours, s", "our time / Ceres's"]
    return Table("Bundle adjustment", header, rows)


def _global_fit():
    problem = geometry.global_fit()
    seconds, result = _ours(problem)
    never = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "target": result.cost * (1 + 1e-6)}
    runs = [cpu_timed(partial(peers.trf, problem, x_scale=s, **never)) for s in (1.0, "jac")]
    arrived = [t for t, found in runs if problem.cost(found.x) <= never["target"]]
    row = [f"{result.x.size:,}", seconds, min(arrived, default=math.inf) / seconds]
    return Table("Global fit", ["unknowns", "ours, s", "trf's time to 1e-6 / ours"], [row])


def geometry_suite():
    """Public pose graphs and a bundle adjustment, and a global fit of 5,000 data sets."""
    yield _graphs()
    yield _ladybug()
    yield _global_fit()
