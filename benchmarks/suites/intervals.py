"""`confidence_interval`: beside lmfit, in simulations, and on measured counts."""

import tracemalloc
import warnings
from functools import partial

import numpy as np

from scipy_lmip import confidence_interval, covariance, curve_fit, least_squares_constrained

from .. import peers
from ..problems import as_measured, coverage, measured, nist
from ..report import Table, progress, timed

NIST = ["Misra1a", "Chwirut2", "Rat42", "Eckerle4", "Kirby2"]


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
    """Whether the profile's interval covers and whether it warns, and so for the linear one."""
    found = []
    for method in ["profile", "linear"][: 1 if fit.active_normals is None else 2]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            low, high = confidence_interval(fit, quantity, method=method)
        found += [low - 1e-9 <= truth <= high + 1e-9, bool(caught)]
    return found


def _coverage(runs):
    rows = []
    for name, (make, level) in progress(coverage.EXPERIMENTS.items(), lambda item: item[0]):
        count = runs // (1 if make in (coverage.fraction, coverage.rate) else 4)
        rng = np.random.default_rng(0)
        cases = (make(rng, level) for _ in range(count))
        shares = np.mean([_covers(peers.ours(case[0]), *case[1:]) for case in cases], axis=0)
        rows.append([name, count, *(f"{s:.1%}" for s in shares), *[""] * (4 - shares.size)])
    header = ["quantity", "runs", "profile covers", "warns", "linear covers", "warns"]
    return Table("Coverage of 95 % intervals", header, rows)


def intervals_suite(runs="2000"):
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
    rows = []
    for loss in progress(["soft_l1", "huber", "cauchy", "arctan"]):
        rng, row = np.random.default_rng(0), [loss]
        for points in (30, 100):
            fit = partial(curve_fit, as_measured.decay, p0=[3, 2, 1], loss=loss, f_scale=0.1)
            x, pcov = zip(*(fit(*coverage.with_outliers(rng, points)) for _ in range(runs)))
            ratios = np.median(np.einsum("kii->ki", pcov), axis=0) ** 0.5 / np.std(x, axis=0)
            row.append(f"{ratios.min():.2f} to {ratios.max():.2f}")
        rows.append(row)
    return Table(
        "Median error / true scatter, with 10 % outliers", ["loss", "30 points", "100"], rows
    )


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


def error_bars_suite(runs="500"):
    """The covariance of a large fit, errors under a robust loss, and a linear band."""
    yield from (_one_variance(), _robust(int(runs)), _band())
