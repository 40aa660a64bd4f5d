"""Weak and empty data, one fit at a time and as whole images, and single fits of many points."""

import itertools
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
import scipy.optimize

import scipy_lmip

from ..problems import everyday, signals
from ..report import Table, geometric_mean, progress, timed

GROUPS = {"tuned on": everyday.MODELS, "not tuned on": everyday.OTHER_MODELS}
MODULES = scipy_lmip, scipy.optimize
TRACES = 12  # for each model and kind
PIXELS, LOOPED = 10_000, 1_000  # SciPy's loop is timed on some of the pixels


def _fit(module, f, x, y, p0):
    """The CPU time, the calls of the model, and the cost, which is NaN if the fit raises."""
    calls = 0

    def counted(x, *p):
        nonlocal calls
        calls += 1
        return f(x, *p)

    start = time.process_time()
    try:
        found = module.curve_fit(counted, x, y, p0)[0]
    except RuntimeError:
        return time.process_time() - start, calls, np.nan
    return time.process_time() - start, calls, 0.5 * np.sum((f(x, *found) - y) ** 2)


def _traces(model, kind, rng):
    """For each trace and solver, what `_fit` gives."""
    rows, p0 = signals.traces(model, [kind] * TRACES, rng)
    return np.array([[_fit(module, *model[:2], y, p0) for module in MODULES] for y in rows])


def traces_suite(seed=0):
    """Single fits of weak and of empty data. Give a seed for other data."""
    rng, rows = np.random.default_rng(int(seed)), []
    cases = [(group, kind) for group in GROUPS for kind in ("weak", "empty")]
    for group, kind in progress(cases):
        with warnings.catch_warnings(action="ignore"):
            by_model = np.array([_traces(model, kind, rng) for model in GROUPS[group].values()])
        ours, theirs = by_model[:, :, 0], by_model[:, :, 1]
        totals = ours[..., :2].sum(axis=(0, 1)) / theirs[..., :2].sum(axis=(0, 1))
        worst = (ours[..., :2].sum(axis=1) / theirs[..., :2].sum(axis=1)).max(axis=0)
        mine, other = ours[..., 2], theirs[..., 2]
        counts = np.isnan(mine), np.isnan(other), mine > 1.01 * other, mine < 0.99 * other
        ratios = totals[0], worst[0], totals[1], worst[1]
        rows.append([group, kind, mine.size, *map(float, ratios), *map(np.count_nonzero, counts)])
    header = ["models", "data", "fits", "time / SciPy's", "worst model", "calls / SciPy's"]
    header += ["worst model", "we raise", "SciPy raises", "dearer by 1 %", "cheaper by 1 %"]
    yield Table("Traces", header, rows)


def _image(model, is_clean, rng):
    """Our speed over a loop, the share of pixels as cheap as its, and each one's failures."""
    if is_clean:
        data, p0 = signals.traces(model, ["clear"] * PIXELS, rng)
    else:
        data, p0 = signals.image(model, PIXELS, rng)
    f, x = model[:2]
    start = time.process_time()
    costs = []
    for y in data[:LOOPED]:
        try:
            costs.append(0.5 * np.sum((f(x, *scipy.optimize.curve_fit(f, x, y, p0)[0]) - y) ** 2))
        except RuntimeError:
            costs.append(np.inf)
    theirs = (time.process_time() - start) * PIXELS / LOOPED
    ours, fits = timed(partial(scipy_lmip.curve_fit_batch, f, x, data, p0), 1, 1, time.process_time)
    as_good = np.mean(fits.cost[:LOOPED] <= 1.01 * np.array(costs))
    return theirs / ours, as_good, np.mean(~fits.success), np.mean(np.isinf(costs))


def image_suite(seed=0):
    """Clean batches, and those with weak and empty pixels. Give a seed for other data."""
    rng, rows = np.random.default_rng(int(seed)), []
    for kind, (group, models) in itertools.product(("mixed", "clean"), GROUPS.items()):
        with warnings.catch_warnings(action="ignore"):
            speed, as_good, ours, theirs = np.transpose(
                [_image(models[m], kind == "clean", rng) for m in progress(models)]
            )
        names = list(models)
        speeds = geometric_mean(speed), f"{speed.min():.2g}, {names[speed.argmin()]}"
        shares = f"{as_good.mean():.1%}", f"{as_good.min():.1%}, {names[as_good.argmin()]}"
        rows.append([kind, group, *speeds, *shares, f"{ours.mean():.1%}", f"{theirs.mean():.1%}"])
    header = [
        "pixels",
        "models",
        "SciPy's loop / our time",
        "worst",
        "within 1 % of its cost",
        "worst",
    ]
    yield Table("Images", [*header, "we fail", "it raises"], rows)


def _agree(model, rng):
    """For each weak or empty pixel, whether it ends in a batch as it does alone."""
    f, x = model[:2]
    data, p0 = signals.traces(model, ["weak", "empty"] * 50, rng)
    fits = scipy_lmip.curve_fit_batch(f, x, data, p0)
    alone = [scipy_lmip.least_squares_constrained(lambda p, y=y: f(x, *p) - y, p0) for y in data]
    status, cost = np.transpose([(fit.status, fit.cost) for fit in alone])
    return (fits.status == status) & (abs(fits.cost - cost) <= 1e-4 * cost)


def agreement_suite(seed=0):
    """Weak and empty pixels of a batch, against their single fits. Give a seed for other data."""
    rng, rows = np.random.default_rng(int(seed)), []
    for group, models in GROUPS.items():
        with warnings.catch_warnings(action="ignore"):
            same = np.array([_agree(models[name], rng) for name in progress(models)])
        rows.append([group, same.size, f"{same.mean():.2%}", f"{same.mean(axis=1).min():.0%}"])
    yield Table("Batches against single fits", ["models", "fits", "end alike", "worst model"], rows)


def _long_fit(model, points):
    """A clean fit of this many points, from a start that is off by 5 %."""
    f, x, *ranges = model
    x, truth = np.linspace(x[0], x[-1], points), np.array([0.4 * r[0] + 0.6 * r[1] for r in ranges])
    y = f(x, *truth)
    y = y + 0.02 * np.ptp(y) * np.random.default_rng(0).standard_normal(points)
    doubt = np.array(
        [r.doubt if isinstance(r, everyday.Place) else t for r, t in zip(ranges, truth)]
    )
    return [partial(module.curve_fit, f, x, y, truth + 0.05 * doubt) for module in MODULES]


def _peak_megabytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def long_fit_suite():
    """The speed of free fits of 100,000 points, and the memory of one of 5 million."""
    rows = []
    with warnings.catch_warnings(action="ignore"):
        for group, models in GROUPS.items():
            fits = (_long_fit(models[name], 100_000) for name in progress(models))
            times = np.array([[timed(call, 0.5, 3)[0] for call in calls] for calls in fits])
            speed = times[:, 1] / times[:, 0]
            rows.append([group, geometric_mean(speed), float(speed.min())])
    yield Table("100,000 points", ["models", "SciPy's time / ours", "worst"], rows)
    peaks = map(_peak_megabytes, _long_fit(everyday.MODELS["decay"], 5_000_000))
    yield Table("A decay of 5 million points: peak MB", ["ours", "SciPy"], [list(peaks)])
