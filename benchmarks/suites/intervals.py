"""`confidence_interval`: beside lmfit, in simulations, and on measured counts."""

import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
from scipy import optimize, stats

from scipy_lmip import (
    confidence_interval,
    covariance,
    curve_fit,
    curve_fit_batch,
    least_squares_constrained,
)

from .. import peers
from ..problems import as_measured, coverage, everyday, measured, nist
from ..report import Table, progress, timed

NIST = ["Misra1a", "Chwirut2", "Rat42", "Eckerle4", "Kirby2"]
SECONDS = 130  # after which no further experiment of one kind is begun


def _lmfit(problem, start):
    """A function that gives lmfit's 95 % intervals. Its own fit is not timed."""
    import lmfit

    parameters = lmfit.create_params(**{f"b{k}": value for k, value in enumerate(start)})
    solver = lmfit.Minimizer(
        lambda p: problem.fun(np.array([*p.valuesdict().values()])), parameters
    )
    fit = solver.minimize()

    def intervals():
        found = lmfit.conf_interval(solver, fit, sigmas=[0.95])
        return np.array([[ends[0][1], ends[-1][1]] for ends in found.values()]).T

    return intervals


def _beside_lmfit():
    rows = []
    for name in progress(NIST):
        problem = nist.load(name, 2)
        fit = peers.ours(problem)
        (ours, ends) = timed(partial(confidence_interval, fit))
        (theirs, other) = timed(_lmfit(problem, fit.x))
        rows.append([name, float(abs((ends - other) / (other - fit.x)).max()), theirs / ours])
    header = ["NIST fit", "largest difference, as a share of the half-width", "lmfit's time / ours"]
    return Table("Beside lmfit", header, rows)


def _covers(fit, quantity, truth):
    """For each method, whether its interval covers, and its width; then the profile's time."""
    start = time.process_time()
    profile = confidence_interval(fit, quantity)
    seconds = time.process_time() - start
    both = profile, confidence_interval(fit, quantity, method="linear")
    covers = [low - 1e-9 <= truth <= high + 1e-9 for low, high in both]
    return *covers, *(high - low for low, high in both), seconds


def _coverage(runs):
    rows = []
    for name, (make, level) in progress(coverage.EXPERIMENTS.items(), lambda item: item[0]):
        rng, found, start = np.random.default_rng(0), [], time.process_time()
        while len(found) < runs and time.process_time() - start < SECONDS:
            problem, *more = make(rng, level)
            found.append(_covers(peers.ours(problem), *more))
        profile, linear, *widths, seconds = np.transpose(found)
        shares = f"{profile.mean():.1%}", f"{linear.mean():.1%}"
        ratio = float(np.nanmedian(widths[1] / widths[0]))
        rows.append([name, len(found), *shares, ratio, float(1e3 * seconds.mean())])
    header = ["quantity", "runs", "profile covers", "linear covers", "its width / the profile's"]
    return Table("Coverage of 95 % intervals", [*header, "profile, ms"], rows)


def intervals_suite(runs="400"):
    """Profile intervals: beside lmfit on NIST fits, for measured counts, and their coverage."""
    warnings.simplefilter("ignore")
    yield _beside_lmfit()
    fit = peers.ours(measured.photons())
    ends = coverage.bell_fidelity(fit.x), *confidence_interval(fit, coverage.bell_fidelity)
    row = [f"{end:.4f}" for end in ends]
    yield Table("Measured photon pairs", ["fidelity with a Bell state", "low", "high"], [row])
    yield _coverage(int(runs))


def _one_variance():
    residuals, pattern = as_measured.by_hand(*as_measured.shared_decays(5000))
    solve = partial(least_squares_constrained, residuals, np.ones(10_001), jac_sparsity=pattern)
    seconds, fit = timed(solve)
    variance, peaks = partial(covariance, fit, of=lambda x: x[0]), []
    for action in (variance, solve):
        tracemalloc.start()
        action()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    row = [timed(variance)[0] / seconds, peaks[0] / peaks[1]]
    return Table(
        "One variance of 10,001 unknowns", ["time / the fit's", "memory / the fit's"], [row]
    )


def _robust(runs):
    rows, truth = [], np.array([3, 2, 1])
    for loss in progress(["soft_l1", "huber", "cauchy", "arctan"]):
        rng, row = np.random.default_rng(0), [loss]
        for points in (10, 30, 100):
            t, y = zip(*(coverage.with_outliers(rng, points) for _ in range(runs)))
            fits = curve_fit_batch(as_measured.decay, t[0], y, truth, loss=loss, f_scale=0.1)
            half = stats.t.ppf(0.975, points - 3) * np.einsum("kii->ki", fits.cov) ** 0.5
            covers = (abs(fits.x - truth) <= half)[fits.success].mean(axis=0)
            row.append(f"{covers.min():.1%} to {covers.max():.1%}")
        rows.append(row)
    return Table("Coverage with 10 % outliers", ["loss", "10 points", "30", "100"], rows)


def _shared():
    rows = []
    for curves in progress([1000, 10_000], str):
        t, y = as_measured.shared_decays(curves)
        fits = curve_fit_batch(as_measured.decay, t, y, [1, 1, 1], shared=[1])
        calls = (partial(confidence_interval, fits, method=m) for m in ("linear", "profile"))
        rows.append([curves, *(timed(call, repeats=1)[0] for call in calls)])
    return Table("All intervals of a shared fit, s", ["curves", "linear", "profile"], rows)


def _on_bounds():
    """The largest relative difference of our errors from SciPy's, at the same regular minimum."""
    differences = []
    for fit in everyday.fits(everyday.MODELS | everyday.OTHER_MODELS):
        if "/near/" in fit.name and "/free/" not in fit.name:
            (x, ours), (y, theirs) = (f(**fit.call) for f in (curve_fit, optimize.curve_fit))
            errors = np.sqrt([ours.diagonal(), theirs.diagonal()])
            if np.isfinite(errors).all() and (abs(x - y) <= 0.01 * errors[0]).all():
                differences.append(float(abs(errors[0] / errors[1] - 1).max()))
    row = [len(differences), sum(each > 0.01 for each in differences), max(differences)]
    return Table("Errors of bounded fits beside SciPy's", ["fits", "off by 1 %", "worst"], [row])


def _band():
    import lmfit

    case, grid = as_measured.with_errors_in_x("peak", 0), np.linspace(0, 10, 200)
    fit = curve_fit(*case[:4], full_output=True)[2]["result"]
    start = dict(zip(["height", "centre", "width", "background"], case.start))
    other = lmfit.Model(case.model).fit(case.y, x=case.x, **start)
    band = partial(confidence_interval, fit, lambda p: case.model(grid, *p), method="linear")
    ours, (low, high) = timed(band, repeats=100)
    theirs, half = timed(partial(other.eval_uncertainty, sigma=0.95, x=grid), repeats=100)
    row = [float(abs((high - low) / 2 / half - 1).max()), ours / theirs]
    return Table(
        "A linear band on 200 points", ["differs from lmfit's by", "time / lmfit's"], [row]
    )


def error_bars_suite(runs="2000"):
    """Errors of large, robust, shared and bounded fits, and a linear band."""
    warnings.simplefilter("ignore")
    yield from (_one_variance(), _robust(int(runs)), _shared(), _on_bounds(), _band())
