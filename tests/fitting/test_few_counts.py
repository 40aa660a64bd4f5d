"""Counts whose means reach zero, and counts that a model hardly reaches."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats
from scipy.sparse.linalg import aslinearoperator
from scipy.special import xlogy

from benchmarks.problems.as_measured import line
from scipy_lmip import confidence_interval, covariance, curve_fit, curve_fit_batch, summary

from ..helpers import result_of

pytestmark = pytest.mark.filterwarnings("error")
X = np.linspace(0, 1, 200)


def bell(x, height, centre, width):
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2)


def deviance(means, counts):
    return 2 * np.sum(means - counts + xlogy(counts, counts) - xlogy(counts, means))


def fading(seed):
    return np.random.default_rng(seed).poisson(3 * (X < 0.4))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "keywords",
    [{}, {"method": "trf"}, {"jac": lambda x, a, b: np.c_[x**0, x]}, {"bounds": (-9, 9)}],
)
def test_a_line_ends_at_zero_and_not_below(seed, keywords):
    """There the means are a (1 - x), and they add up to the counts."""
    counts = fading(seed)
    fit, height = result_of(line, X, counts, [1, 0], "poisson", **keywords), 2 * counts.mean()
    assert fit.success and line(X, *fit.x).min() >= 0 and fit.multipliers == []
    assert_allclose(fit.x, [height, -height], rtol=1e-5)
    assert 2 * fit.cost == pytest.approx(deviance(line(X, *fit.x), counts), rel=1e-12)


@pytest.mark.parametrize("shared", [(), ["slope"]])
def test_batches_have_the_deviance_and_no_negative_mean(shared):
    counts = np.array([fading(0), np.random.default_rng(0).poisson(3 - 2 * X), fading(1)])
    fits = curve_fit_batch(line, X, counts, [1, 0], "poisson", shared=shared)
    means = line(X, *fits.x.T[..., None])
    assert fits.success.all() and 0 <= means.min() < 1e-6
    assert_allclose(2 * fits.cost, list(map(deviance, means, counts)), rtol=1e-10)


def test_the_deviance_of_a_peak_with_long_empty_tails():
    counts = np.random.default_rng(0).poisson(bell(X, 30, 0.5, 0.02))
    fit = result_of(bell, X, counts, [20, 0.49, 0.03], "poisson")
    assert 2 * fit.cost == pytest.approx(deviance(bell(X, *fit.x), counts), rel=1e-12)
    assert fit.x[2] == pytest.approx(np.cov(X, fweights=counts, ddof=0) ** 0.5, rel=1e-5)


def test_intervals_stop_where_a_mean_would_turn_negative():
    nothing = result_of(lambda x, a: a + 0 * x, X, 0 * X, [1], "poisson")
    limit = stats.chi2.ppf(0.95, 1) / 2 / X.size
    low, high = confidence_interval(nothing)
    assert nothing.x >= 0 and abs(low) < 1e-9 and limit * 0.999 < high < 1.5 * limit
    assert "succeeded" in str(summary(nothing))
    counts = np.random.default_rng(3).poisson(1 - 0.97 * X)
    fit = result_of(line, X, counts, [1, 0], "poisson")
    assert (
        line(1, *fit.x) > 0.01 and abs(confidence_interval(fit, lambda p: line(1, *p)).low) < 1e-8
    )


@pytest.mark.parametrize("start", [[30, 0.5, 0.01], None])
def test_one_stray_count_widens_a_peak(start):
    counts = np.random.default_rng(0).poisson(bell(X, 50, 0.5, 0.01))
    counts[3] = 1
    width = np.cov(X, fweights=counts, ddof=0) ** 0.5
    assert abs(curve_fit(bell, X, counts, start, "poisson")[0][2]) == pytest.approx(width, 1e-4)


@pytest.mark.parametrize("bounds", [(0, np.inf), (-np.inf, np.inf)])
def test_a_background_of_zero_has_about_the_error_that_its_interval_shows(bounds):
    def model(x, height, background):
        return bell(x, height, 0.5, 0.02) + background

    counts = np.random.default_rng(0).poisson(model(X, 30, 0))
    fit = result_of(model, X, counts, [20, 0.1], "poisson", bounds=bounds)
    batch = curve_fit_batch(model, X, [counts], [20, 0.1], "poisson", bounds=bounds)
    shared = curve_fit_batch(model, X, [counts] * 9, [20, 0.1], "poisson", bounds=bounds, shared=0)
    errors = np.sqrt([covariance(fit)[1, 1], batch.cov[0, 1, 1], shared.cov[4, 1, 1]])
    assert fit.x[1] < 1e-6
    assert_allclose(1.96 * errors, confidence_interval(fit).high[1], rtol=0.4)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
def test_an_absent_line_without_background_has_the_error_of_one_count(form):
    """The likelihood of no counts is exp(-height * area), whose scale is 1 / area."""
    shapes = np.transpose([X < 0.1, X > 0.5]) * 1.0
    counts = np.random.default_rng(0).poisson(shapes @ [0, 4])
    _, pcov = curve_fit(
        lambda x, *heights: shapes @ heights,
        X,
        counts,
        [1, 1],
        "poisson",
        bounds=(0, np.inf),
        jac=lambda *_: form(shapes),
    )
    areas = shapes.sum(axis=0)
    assert_allclose(pcov.diagonal() ** 0.5, [1, counts.sum() ** 0.5] / areas, rtol=1e-4)


def test_a_count_that_no_parameters_explain_is_a_failure():
    def step(x, level):
        return level * (x > 0.5)

    counts = (X > 0.5) + 1.0 * (X == 0)
    with pytest.raises(RuntimeError, match="cannot explain"):
        curve_fit(step, X, counts, [1], "poisson")
    fits = curve_fit_batch(step, X, [counts, X > 0.5], [2], "poisson")
    assert fits.status[0] == -3 and fits.x[1] == pytest.approx(1)


def test_a_nonlinear_limit_on_the_means():
    def swing(x, level, depth, frequency):
        return level + depth * np.cos(frequency * x)

    counts = np.random.default_rng(0).poisson(5 * np.maximum(np.cos(9 * X), 0))
    fit = result_of(swing, X, counts, [2, 1, 9], "poisson")
    other = optimize.minimize(
        lambda p: deviance(np.maximum(swing(X, *p), 1e-300), counts),
        [2, 1, 9],
        constraints={"type": "ineq", "fun": lambda p: swing(X, *p)},
    )
    assert fit.success and swing(X, *fit.x).min() >= 0
    assert other.fun - 0.05 < deviance(swing(X, *fit.x), counts) < other.fun + 1e-6
