"""Convex sets at real sizes, and random mixes of constraints."""

import time
import warnings
from functools import partial

from .. import peers
from ..problems import convex, mixes
from ..report import Table, geometric_mean, progress, timed


def label(entry):
    make, keywords = entry
    given = (key if value is True else f"{key}={value}" for key, value in keywords.items())
    return ", ".join([make.__name__, *(text for text in given if not text.startswith("seed"))])


def constrained_suite(which="main", *names):
    """Sets at real sizes, each beside its usual solver: `main` or `variants`, then any names."""
    warnings.simplefilter("ignore")
    entries = {"main": convex.MAIN, "variants": convex.VARIANTS}[which]
    rows, ratios = [], []
    for entry in progress((e for e in entries if not names or e[0].__name__ in names), label):
        problem, violation, peer_name, peer = entry[0](**entry[1])
        theirs, x = timed(peer, clock=time.process_time)
        ours, result = timed(partial(peers.ours, problem), clock=time.process_time)
        gap, missed = problem.cost(result.x) / problem.cost(x) - 1, float(violation(result.x))
        right = result.success and gap <= 1e-6 and missed <= 1e-7
        rows.append([label(entry), peer_name, theirs, ours / theirs, gap, "yes" if right else "no"])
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
