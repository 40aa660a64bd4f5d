"""Everyday curve fits, beside SciPy's `curve_fit`."""

import math
import statistics
import warnings
from collections import Counter
from functools import partial

import scipy.optimize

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


def _times(fit):
    """SciPy's least time and ours. They take turns, so that a slow spell hits both alike."""
    calls = [partial(module.curve_fit, **fit.call) for module in (scipy.optimize, scipy_lmip)]
    rounds = [[timed(call, 0.02, 3)[0] for call in calls] for _ in range(3)]
    return tuple(map(min, zip(*rounds)))


def single_speed_suite():
    """The time of `curve_fit` on the everyday fits from near starts that both solvers get right."""
    rows, solvers = [], (scipy_lmip.curve_fit, scipy.optimize.curve_fit)
    for name, models in {
        "tuned on": everyday.MODELS,
        "not tuned on": everyday.OTHER_MODELS,
    }.items():
        near = [fit for fit in everyday.fits(models) if "/near/" in fit.name]
        right = [fit for fit in near if all(fit.score(solver)[0] == "right" for solver in solvers)]
        for kind in progress(["free", "bounded"]):
            with warnings.catch_warnings(action="ignore"):
                times = [_times(fit) for fit in right if ("/free/" in fit.name) == (kind == "free")]
            theirs, ours = map(geometric_mean, zip(*times))
            micro, worst = (round(1e6 * ours), round(1e6 * theirs)), min(a / b for a, b in times)
            rows.append([name, kind, len(times), *micro, theirs / ours, worst])
    header = ["models", "fits", "count", "ours, µs", "SciPy, µs", "its time / ours", "worst"]
    yield Table("Single fits", header, rows)
