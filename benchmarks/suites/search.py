"""What is found without being told: the best minimum, linear parameters, and sparsity."""

import statistics
import time
from functools import partial

import numpy as np
import scipy.optimize

from scipy_lmip import curve_fit, curve_fit_batch, least_squares_constrained

from ..problems import everyday, multimodal, structured
from ..report import Table, progress, timed

GENERATIONS = 300  # the cap on differential evolution
SEARCH = partial(curve_fit, search=True)


def evolution(f, xdata, ydata, p0, bounds):
    """Differential evolution from the start, vectorised if the model allows, and polished."""

    def values(points):
        if f is multimodal.impedance:
            return np.array([f(xdata, *p) for p in points.T])
        return f(xdata, *points[..., None])

    def costs(points):
        return np.nan_to_num(((values(points) - ydata) ** 2).sum(axis=1), nan=np.inf)

    lb, ub = bounds
    inside = np.clip(p0, lb + 1e-9 * (ub - lb), ub - 1e-9 * (ub - lb))
    settings = {"vectorized": True, "updating": "deferred", "polish": False, "seed": 0}
    found = scipy.optimize.differential_evolution(
        costs, np.transpose(bounds), maxiter=GENERATIONS, x0=inside, **settings
    )
    return scipy.optimize.curve_fit(f, xdata, ydata, found.x, bounds=bounds, x_scale="jac")


def search_suite(seed=0, repeats=10):
    """Fits with many minima, beside differential evolution. Give a seed for other data."""
    rows, kinds = [], []
    groups = {"tuned on": multimodal.MODELS, "not tuned on": multimodal.OTHER_MODELS}
    forms = {"bounded": {}, "unbounded": {"bounded": False}, "wrong": {"misfit": multimodal.MISFIT}}
    for group, models in groups.items():
        for form in progress(forms):
            fits = list(multimodal.fits(models, int(seed), int(repeats), **forms[form]))
            solvers = [SEARCH, curve_fit, *[evolution] * (form != "unbounded")]
            right, times = np.transpose([[fit.judge(s) for s in solvers] for fit in fits])
            row = [group, form, len(fits), *right.sum(axis=1).astype(int).tolist()]
            rows.append([*row, *[""] * (3 - len(solvers)), statistics.median(times[0])])
            if form == "unbounded":
                rows[-1] += ["", ""]
                continue
            by_kind = times.reshape(3, len(models), -1).sum(axis=2)
            ratios = by_kind[0] / by_kind[2]
            worst = f"{ratios.max():.2g} ({list(models)[ratios.argmax()]})"
            rows[-1] += [times[0].sum() / times[2].sum(), worst]
            if form == "bounded":
                kinds += map(list, zip(models, *(by_kind[[0, 2]] / int(repeats)).tolist()))
    header = ["models", "form", "fits", "right", "local", "evolution", "median, s"]
    yield Table("The best minimum", [*header, "time / evolution's", "worst kind"], rows)
    yield Table("Seconds for a bounded fit", ["kind", "search", "evolution"], kinds)


def _by_hand(t, data, start):
    """Variable projection of `structured.kinetics` on SciPy."""

    def residuals(rates):
        basis = np.c_[np.exp(-np.outer(t, rates)), np.ones(t.size)]
        return (basis @ np.linalg.lstsq(basis, data.T, rcond=None)[0] - data.T).ravel()

    return scipy.optimize.least_squares(residuals, start[:3])


def _calls(fun, x0, sparsity):
    calls = []
    result = least_squares_constrained(
        lambda x: calls.append(None) or fun(x), x0, jac_sparsity=sparsity
    )
    return len(calls), result


def structure_suite(seed=0):
    """Fits without `p0`, a global fit beside variable projection, and patterns that are found."""
    rows, cpu = [], partial(timed, clock=time.process_time)
    for name, models in {"tuned on": everyday.MODELS, "others": everyday.OTHER_MODELS}.items():
        fits = [fit for fit in everyday.fits(models, int(seed), 12) if "/none/" in fit.name]
        solvers = (curve_fit, partial(curve_fit, search=False), scipy.optimize.curve_fit)
        rows.append(
            [name, len(fits), *(sum(f.score(s)[0] == "right" for f in fits) for s in solvers)]
        )
    yield Table("Without a start", ["models", "fits", "right", "search=False", "SciPy"], rows)

    case = structured.kinetics(int(seed))
    ours, fits = cpu(lambda: curve_fit_batch(structured.three_rates, *case, shared=[0, 1, 2]))
    theirs, peer = cpu(lambda: _by_hand(*case))
    row = [ours, theirs, ours / theirs, f"{fits.cost.sum() / peer.cost - 1:.0e}"]
    yield Table("A global fit", ["ours, s", "by hand, s", "ratio", "excess cost"], [row])

    rows = []
    for problem in structured.PATTERNS:
        seconds, (calls, found) = cpu(partial(_calls, *problem(), "auto"))
        pattern = found.jac.copy()
        pattern.data[:] = 1
        given, (fewer, _) = cpu(partial(_calls, *problem(), pattern))
        rows.append([problem.__name__, found.x.size, calls - fewer, calls, seconds / given])
    header = ["pattern", "unknowns", "extra calls", "all calls", "time / that with it given"]
    yield Table("jac_sparsity='auto'", header, rows)
