"""Convex sets at real sizes, and random mixes of constraints."""

import inspect
import time
import warnings
from functools import partial

from .. import peers
from ..problems import convex, mixes, trades
from ..report import Table, geometric_mean, progress, timed


def label(entry):
    make, keywords = entry
    given = (key if value is True else f"{key}={value}" for key, value in keywords.items())
    return ", ".join([make.__name__, *(text for text in given if not text.startswith("seed"))])


GROUPS = {
    "main": convex.MAIN,
    "variants": convex.VARIANTS,
    "trades": trades.MAIN,
    "trade-variants": trades.VARIANTS,
}


def constrained_suite(which="main", *names):
    """Fits beside their usual solvers: main, variants, trades or trade-variants.

    Then any names of problems, and a number to be added to the seeds.
    """
    warnings.simplefilter("ignore")
    shift = sum(int(name) for name in names if name.isdigit())
    names = [name for name in names if not name.isdigit()]
    rows, ratios = [], []
    for entry in progress((e for e in GROUPS[which] if not names or e[0].__name__ in names), label):
        make, keywords = entry
        case = make(**{**keywords, "seed": keywords.get("seed", 0) + shift})
        theirs, x = timed(case.peer, clock=time.process_time)
        ours, fit = timed(partial(peers.ours, case.problem), clock=time.process_time)
        gap = case.problem.cost(fit.x) / case.problem.cost(x) - 1
        rows.append([label(entry), case.peer_name, theirs, ours / theirs, gap])
        rows[-1].append(_verdict(case, fit, gap))
        if make is not convex.variation:  # its time is its own projector's
            ratios.append(ours / theirs)
    rows.append(["geometric mean", "", "", geometric_mean(ratios), "", ""])
    header = ["problem", "peer", "its time, s", "our time / its", "our cost / its - 1", "solved"]
    yield Table("Constrained fits", header, rows)


def _verdict(case, fit, gap):
    if not (fit.success and case.violation(fit.x) <= 1e-7):
        return "no"
    if gap <= 1e-6:
        return "yes"
    is_local = "start" in inspect.signature(case.peer).parameters
    stays = is_local and case.problem.cost(case.peer(fit.x)) >= fit.cost * (1 - 1e-6)
    return "another minimum" if stays else "no"


def mixes_suite():
    """200 random convex mixes of sets, blocks, rows and nonlinear constraints, beside CVXPY."""
    warnings.simplefilter("ignore")
    errors, ratios, successes = [], [], 0
    for seed in progress(range(200)):
        problem, reference = mixes.mix(seed)
        (ours, result) = timed(partial(peers.ours, problem), 0.01)
        (theirs, best) = timed(reference, 0.01)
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
