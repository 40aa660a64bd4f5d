"""`confidence_interval`: beside lmfit, in simulations, and on measured counts."""

import warnings
from functools import partial

import numpy as np
from scipy import stats

from scipy_lmip import confidence_interval, covariance

from .. import peers
from ..problems import coverage, measured, nist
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
    """Whether the profile's interval does, and whether that from the covariance does."""
    low, high = confidence_interval(fit, quantity)
    if fit.active_normals is None:
        return low - 1e-9 <= truth <= high + 1e-9, np.nan
    half = stats.t.ppf(0.975, fit.fun.size - 2) * quantity(np.sqrt(covariance(fit).diagonal()))
    return low <= truth <= high, abs(quantity(fit.x) - truth) <= half


def _coverage(runs):
    rows = []
    for name, (make, level) in progress(coverage.EXPERIMENTS.items(), lambda item: item[0]):
        rng, count = np.random.default_rng(0), runs // (4 if make is coverage.fidelity else 1)
        cases = (make(rng, level) for _ in range(count))
        shares = np.mean([_covers(peers.ours(case[0]), *case[1:]) for case in cases], axis=0)
        rows.append([name, count, *("" if np.isnan(s) else f"{s:.1%}" for s in shares)])
    return Table("Coverage of 95 % intervals", ["quantity", "runs", "profile", "covariance"], rows)


def intervals_suite(runs="2000"):
    """Profile intervals: beside lmfit on NIST fits, for measured counts, and their coverage."""
    warnings.simplefilter("ignore")
    yield _beside_lmfit()
    fit = peers.ours(measured.photons())
    ends = coverage.bell_fidelity(fit.x), *confidence_interval(fit, coverage.bell_fidelity)
    row = [f"{end:.4f}" for end in ends]
    yield Table("Measured photon pairs", ["fidelity with a Bell state", "low", "high"], [row])
    yield _coverage(int(runs))
