"""Everyday curve fits, beside SciPy's `curve_fit`."""

import math
import statistics
import warnings
from collections import Counter
from functools import partial

import numpy as np
import scipy.optimize
from scipy.optimize import LinearConstraint, minimize

import scipy_lmip

from ..problems import everyday, rough, starts
from ..report import Table, geometric_mean, progress, timed

OUTCOMES = ["right", "other", "false", "raised"]


def compare(fits):
    """Each solver's outcomes, the fits that only SciPy gets right, and our calls over SciPy's."""
    pairs = [(fit.score(scipy_lmip.curve_fit), fit.score(scipy.optimize.curve_fit)) for fit in fits]
    ours, theirs = (Counter(outcome for outcome, _ in side) for side in zip(*pairs))
    lost = [fit.name for fit, (a, b) in zip(fits, pairs) if b[0] == "right" != a[0]]
    calls = geometric_mean(a[1] / b[1] for a, b in pairs if a[0] == b[0] == "right")
    return ours, theirs, lost, calls


def everyday_suite(seed=0):
    """Textbook models from many kinds of start. Give a seed for other data."""
    seed, rows = int(seed), []
    groups = {
        "tuned on": everyday.fits(everyday.MODELS, seed),
        "not tuned on": everyday.fits(everyday.OTHER_MODELS, seed),
        "typed starts": starts.typed(everyday.MODELS, seed),
        "typed starts, not tuned on": starts.typed(everyday.OTHER_MODELS, seed),
        "symmetric starts": starts.symmetric(seed),
        "other symmetric starts": starts.symmetric(seed, models=starts.OTHER_SYMMETRIC),
    }
    for name, group in progress(groups.items(), lambda item: item[0]):
        fits = list(group)
        ours, theirs, lost, calls = compare(fits)
        rows.append([name, "lmm-ip", len(fits), *map(ours.__getitem__, OUTCOMES), len(lost), calls])
        rows.append([name, "SciPy", len(fits), *map(theirs.__getitem__, OUTCOMES), "", 1])
    header = ["models", "solver", "fits", *OUTCOMES, "lost to SciPy", "model calls / SciPy's"]
    yield Table("Everyday fits", header, rows)


def _over_true_cost(fit, curve_fit):
    try:
        with warnings.catch_warnings(action="ignore"):
            return fit.cost(curve_fit(**fit.call)[0]) / fit.cost(fit.truth)
    except RuntimeError:
        return math.inf


def rough_suite(seed=0):
    """Integrators, tables and indices. Give a seed for other data."""
    rows, fits = [], list(rough.rough(int(seed)))
    for name in progress(rough.ROUGH):
        own = [fit for fit in fits if fit.name.startswith(name)]
        for module in (scipy_lmip, scipy.optimize):
            ratios = [_over_true_cost(fit, module.curve_fit) for fit in own]
            rows.append([name, module.__name__, statistics.median(ratios), max(ratios)])
    yield Table("Rough models: cost over the truth's", ["model", "solver", "median", "worst"], rows)


def _least_times(*calls):
    """They take turns, so that a slow spell hits all alike."""
    rounds = [[timed(call, 0.02, 5)[0] for call in calls] for _ in range(3)]
    return tuple(map(min, zip(*rounds)))


def _times(call, peer):
    """The peer's least time, ours, and that of our calls of the model alone."""
    f, x, points = call["f"], call["xdata"], []
    scipy_lmip.curve_fit(**{**call, "f": lambda x, *p: points.append(p) or f(x, *p)})
    ours = partial(scipy_lmip.curve_fit, **call)
    return _least_times(peer, ours, lambda: [f(x, *p) for p in points])


def _under_a_row(fit):
    """The fit under a row that its free minimum misses by 5 %, and SLSQP on it, if both agree.

    SLSQP gets variables and a cost of order one, and the tolerance that this accuracy takes.
    """
    size, start = abs(fit.truth), fit.call["p0"]
    free = scipy_lmip.curve_fit(**fit.call)[0]
    row, limit = np.sign(free) / size, 0.95 * abs(free / size).sum()
    call = {**fit.call, "constraints": LinearConstraint(row, ub=limit)}
    try:
        least, unit = fit.cost(scipy_lmip.curve_fit(**call)[0]), fit.cost(start)
    except RuntimeError:
        return None
    scaled = LinearConstraint(row * size, ub=limit)
    for ftol in (1e-6, 1e-8, 1e-10, 1e-12):
        settings = {"method": "SLSQP", "constraints": scaled, "options": {"ftol": ftol}}
        peer = partial(minimize, lambda u: fit.cost(u * size) / unit, start / size, **settings)
        if abs(peer().fun * unit - least) <= 1e-6 * least:
            return call, peer
    return None


def single_speed_suite(seed=0):
    """The time of `curve_fit` on the everyday fits from near starts that both solvers get right."""
    rows, solvers = [], (scipy_lmip.curve_fit, scipy.optimize.curve_fit)
    groups = {"tuned on": everyday.MODELS, "not tuned on": everyday.OTHER_MODELS}
    for name, models in groups.items():
        near = [fit for fit in everyday.fits(models, int(seed)) if "/near/" in fit.name]
        right = [fit for fit in near if all(fit.score(solver)[0] == "right" for solver in solvers)]
        free = [fit for fit in right if "/free/" in fit.name]
        bounded = [fit for fit in right if "/free/" not in fit.name]
        with warnings.catch_warnings(action="ignore"):
            cases = {
                kind: [(fit.call, partial(solvers[1], **fit.call)) for fit in fits]
                for kind, fits in (("free", free), ("bounded", bounded))
            }
            cases["one row, beside SLSQP"] = list(filter(None, map(_under_a_row, free)))
            for kind in progress(cases):
                times = [_times(*case) for case in cases[kind]]
                theirs, ours, model = map(geometric_mean, zip(*times))
                micro, worst = (
                    (round(1e6 * ours), round(1e6 * theirs)),
                    min(a / b for a, b, _ in times),
                )
                rows.append(
                    [name, kind, len(times), *micro, theirs / ours, worst, f"{model / ours:.0%}"]
                )
    header = ["models", "fits", "count", "ours, µs", "peer, µs", "its time / ours", "worst"]
    yield Table("Single fits", [*header, "ours in the model"], rows)
