"""Error bars and intervals hold the truth as often as they say."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks import peers
from benchmarks.problems import coverage, everyday
from benchmarks.problems.as_measured import decay, line
from scipy_lmip import confidence_interval, covariance, curve_fit, curve_fit_batch

from ..helpers import result_of, solve

pytestmark = pytest.mark.filterwarnings("ignore")


def errors(cov):
    return np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))


@pytest.mark.parametrize(
    ("make", "level", "runs"),
    [
        (coverage.total, 8, 100),
        (coverage.corner, None, 100),
        (coverage.fraction, 0.5, 100),
        (coverage.absent_lines, None, 100),
        (coverage.pure_mixture, None, 40),
        (coverage.products, None, 20),
        (coverage.apex, None, 6),
        (coverage.fidelity, 1.0, 2),
    ],
)
def test_intervals_cover_where_inequalities_meet(make, level, runs):
    rng, misses = np.random.default_rng(1), {"profile": 0, "linear": 0}
    for problem, quantity, truth in (make(rng, level) for _ in range(runs)):
        fit = peers.ours(problem)
        for method in misses:
            low, high = confidence_interval(fit, quantity, method=method)
            misses[method] += not low - 1e-9 <= truth <= high + 1e-9
    assert max(misses.values()) <= stats.binom.ppf(0.99, runs, 0.05)


@pytest.mark.parametrize(("share", "covers"), [(0.9, True), (1.25, False)])
def test_the_simulated_limit_is_that_of_the_chi_bar_distribution(share, covers):
    """With n absent amounts, the rise is a binomial mixture of χ² with up to n degrees."""
    counts = np.arange(1, 9)

    def excess(rise):
        return stats.binom.pmf(counts, 8, 0.5) @ stats.chi2.sf(rise, counts) - 0.05

    readings = np.full(8, (share * scipy.optimize.brentq(excess, 1, 50) / 8) ** 0.5)
    fit = solve(lambda x: x - readings, np.ones(8), bounds=(0, np.inf))
    assert (confidence_interval(fit, np.sum, absolute_sigma=True).low < 1e-9) == covers


def test_one_near_bound_changes_no_other_interval():
    fit = solve(lambda x: x - [-0.3, 5], [1, 1], bounds=([0, -np.inf], np.inf))
    low, high = confidence_interval(fit, absolute_sigma=True)
    assert_allclose([low[1], high[1]], stats.norm.interval(0.95, 5), rtol=1e-6)


@pytest.mark.parametrize("name", ["decay", "gaussian", "growth", "logistic"])
def test_pcov_on_a_bound_is_scipys(name):
    fit = next(fit for fit in everyday.fits({name: everyday.MODELS[name]}) if "/near/" in fit.name)
    free, cap = curve_fit(**fit.call)[0], np.full(fit.truth.size, np.inf)
    cap[0] = free[0] - 0.03 * abs(free[0])
    call = {**fit.call, "bounds": (-np.inf, cap), "p0": np.minimum(free, cap - 1e-6)}
    popt, pcov = curve_fit(**call)
    assert popt[0] == cap[0]
    assert_allclose(errors(pcov), errors(scipy.optimize.curve_fit(**call)[1]), rtol=1e-2)
    batch = curve_fit_batch(**{**call, "ydata": call["ydata"][None]})
    assert_allclose(batch.cov[0], pcov, rtol=1e-4)


@pytest.mark.parametrize("points", [10, 30])
@pytest.mark.parametrize("loss", ["cauchy", "huber"])
def test_robust_errors_of_few_points_cover(loss, points):
    rng, t, truth = np.random.default_rng(2), np.linspace(0, 4, points), np.array([3, 1.2, 1])
    shape = 1000, points
    y = rng.normal(decay(t, *truth), np.where(rng.random(shape) < 0.1, 0.5, 0.05))
    fits = curve_fit_batch(decay, t, y, truth, 0.05, loss=loss)
    covers = abs(fits.x - truth) <= stats.t.ppf(0.975, points - 3) * errors(fits.cov)
    assert covers.mean(axis=0).min() > 0.92
    alone = [curve_fit(decay, t, row, truth, 0.05, loss=loss)[1] for row in y[:20]]
    assert_allclose(errors(fits.cov[:20]), errors(np.array(alone)), rtol=1e-2)


def test_observations_of_zero_weight_are_no_degrees_of_freedom():
    t, sigma = np.arange(8.0), np.where(np.arange(8) % 3 == 1, np.inf, 0.1)
    y, kept = np.random.default_rng(0).normal(1 + 2 * t, 0.1), sigma < 1
    right = result_of(line, t[kept], y[kept], [1, 1], 0.1)
    fits = result_of(line, t, y, [1, 1], sigma), solve(lambda p: (line(t, *p) - y) / sigma, [1, 1])
    for fit in fits:
        assert_allclose(covariance(fit), covariance(right), rtol=1e-5)
        assert_allclose(confidence_interval(fit), confidence_interval(right), rtol=1e-5)
    assert_allclose(curve_fit(line, t, y, [1, 1], sigma)[1], covariance(right), rtol=1e-5)
    for shared in (), [1]:
        batch = curve_fit_batch(line, t, y[None], [1, 1], sigma, shared=shared)
        assert_allclose(batch.cov[0], covariance(right), rtol=1e-5)
    moved = [curve_fit(line, t[k], y[k], [1, 1], sigma[k], sigma_x=0.05)[1] for k in (kept, ...)]
    assert_allclose(*moved, rtol=1e-3)


def test_a_determined_parameter_keeps_its_error():
    t = np.arange(8.0)
    y = np.random.default_rng(0).normal(1 + 2 * t, 0.1)
    pcov = curve_fit(lambda t, a, b, c: a + b + c * t, t, y)[1]
    assert np.isinf(pcov[:2]).all()
    assert pcov[2, 2] == pytest.approx(np.polyfit(t, y, 1, cov=True)[1][0, 0], rel=1e-5)
