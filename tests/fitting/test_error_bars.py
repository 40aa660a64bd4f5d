"""`covariance(of=)`, robust errors and linear intervals."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.optimize import LinearConstraint, OptimizeWarning

from benchmarks.problems import coverage
from benchmarks.problems.as_measured import by_hand, decay, line, shared_decays
from scipy_lmip import confidence_interval, covariance, curve_fit, curve_fit_batch
from scipy_lmip._fitting.uncertainty import valley

from ..helpers import DATA, KINDS, T, fit_linear, result_of, solve

pytestmark = pytest.mark.filterwarnings("error")
LOSSES = ["soft_l1", "huber", "cauchy", "arctan"]


def global_fit(curves, **keywords):
    residuals, pattern = by_hand(*shared_decays(curves))
    return solve(residuals, np.ones(pattern.shape[1]), jac_sparsity=pattern, **keywords)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [5, 700])
def test_quantities_agree_with_the_whole_matrix(kind, n):
    rng = np.random.default_rng(0)
    matrix = np.vstack([np.eye(n), np.eye(n) + 0.5 * np.eye(n, k=1)]) * rng.uniform(1, 3, n)
    total = LinearConstraint(np.ones(n), 1, 1)
    fit = fit_linear(
        matrix, rng.normal(size=2 * n), np.zeros(n), kind, bounds=(-0.3, 9), constraints=total
    )
    rows = rng.normal(size=(3, n))
    found = covariance(fit, of=lambda x: rows @ x)
    assert_allclose(found, rows @ covariance(fit) @ rows.T, rtol=1e-5)
    assert_allclose(covariance(fit, of=np.sum), [[0]], atol=1e-9)


def test_a_few_quantities_of_a_large_robust_fit_allow_for_leverage():
    rng, t = np.random.default_rng(0), np.array([0, 1, 2, 3, 4, 12])
    matrix = sparse.kron(sparse.eye_array(350), np.c_[np.ones(6), t], "csr")
    y = rng.normal(size=2100) + np.tile([0, 0, 0, 0, 0, 10], 350)
    fit = solve(lambda p: matrix @ p - y, np.zeros(700), lambda p: matrix, loss="soft_l1")
    whole = covariance(fit).diagonal()[1:41:2]
    ratios = covariance(fit, of=lambda x: x[1:41:2]).diagonal() / whole
    assert np.median(ratios) == pytest.approx(1, abs=0.15) and ratios.min() > 0.6


def test_one_variance_of_a_large_fit_and_a_refusal_of_all():
    fit, small = global_fit(1000, options={"max_dense_bytes": 1e7}), global_fit(250)
    with pytest.raises(MemoryError, match="`of`"):
        covariance(fit)
    variance = covariance(fit, of=lambda x: x[0])
    assert variance.shape == (1, 1)
    assert 4 * variance[0, 0] == pytest.approx(covariance(small)[0, 0], rel=0.1)


@pytest.mark.parametrize("n", [4, 800])
def test_an_undetermined_quantity_is_infinite_and_its_neighbours_are_not(n):
    matrix = np.vstack([np.eye(n)] * 2)
    matrix[:, 1] = matrix[:, 0]
    fit = fit_linear(matrix, np.random.default_rng(0).normal(size=2 * n), np.zeros(n), "sparse")
    with pytest.warns(OptimizeWarning, match="do not determine"):
        found = covariance(fit, True, of=lambda x: [x[0], x[0] + x[1], x[2]]).diagonal()
    assert_allclose(found, [np.inf, 0.5, 0.5], rtol=1e-6)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("absolute", [False, True])
def test_robust_errors_match_the_scatter(loss, absolute):
    rng = np.random.default_rng(1)
    t, y = coverage.with_outliers(rng)
    data = [y] + [coverage.with_outliers(rng)[1] for _ in range(400)]
    given = {"p0": [3, 2, 1], "sigma": 0.05, "absolute_sigma": absolute, "loss": loss, "f_scale": 2}
    fits = curve_fit_batch(decay, t, data, **given)
    errors = np.median(np.einsum("kii->ki", fits.cov), axis=0) ** 0.5
    assert_allclose(errors, fits.x.std(axis=0), rtol=0.25)
    assert_allclose(fits.cov[0], curve_fit(decay, t, y, **given)[1], rtol=1e-2)


@pytest.mark.parametrize("loss, tolerance", [("soft_l1", 1e-3), ("huber", 0.05)])
def test_robust_errors_survive_pickling_and_scipys_methods(loss, tolerance):
    """Under Huber's loss, SciPy's `jac` weighs an outlier by the rounding of a zero curvature."""
    t, y = coverage.with_outliers(np.random.default_rng(0))
    ours, theirs = (
        solve(lambda p: decay(t, *p) - y, [3, 2, 1], method=method, loss=loss, f_scale=0.1)
        for method in ("lmm-ip", "trf")
    )
    assert_allclose(covariance(pickle.loads(pickle.dumps(ours))), covariance(ours), rtol=1e-12)
    assert_allclose(covariance(theirs), covariance(ours), rtol=tolerance)


def test_linear_band_is_students():
    fit, grid = result_of(line, T, DATA), np.linspace(-1, 6, 200)
    low, high = confidence_interval(fit, lambda p: line(grid, *p), 0.9, method="linear")
    leverage = 1 / T.size + (grid - T.mean()) ** 2 / np.sum((T - T.mean()) ** 2)
    half = stats.t.ppf(0.95, T.size - 2) * np.sqrt(2 * fit.cost / (T.size - 2) * leverage)
    assert_allclose([low, high], line(grid, *fit.x) + [[-1], [1]] * half, 0, 1e-7)


def test_linear_intervals_of_an_unpickled_result():
    fit = result_of(decay, T, DATA, [1, 1, 1])
    stored = pickle.loads(pickle.dumps(fit))
    ends = [confidence_interval(each, np.prod, method="linear") for each in (fit, stored)]
    assert_allclose(*ends, rtol=1e-7)
    with pytest.raises(ValueError, match="`method` must be 'profile' or 'linear', got 'wald'"):
        confidence_interval(fit, method="wald")


def test_linear_interval_at_a_bound_holds_the_free_one_and_at_an_equality_is_the_profile():
    free = np.array(confidence_interval(result_of(line, T, DATA), method="linear"))
    low, high = confidence_interval(result_of(line, T, DATA, bounds=(0, 9)), method="linear")
    assert low[1] == 0 and low[0] <= free[0, 0] and high[0] >= free[1, 0]
    fit = result_of(line, T, DATA, constraints=LinearConstraint([1, 1], 1, 1))
    assert_allclose(confidence_interval(fit, method="linear"), confidence_interval(fit), rtol=1e-6)


@pytest.mark.parametrize("function", [covariance, confidence_interval])
def test_absolute_sigma_follows_the_fit(function):
    fit = result_of(line, T, DATA, sigma=0.1, absolute_sigma=True)
    assert_allclose(function(fit), function(fit, absolute_sigma=True))
    assert not np.allclose(function(fit), function(fit, absolute_sigma=False))
    stored, keywords = pickle.loads(pickle.dumps(fit)), {"method": "linear"}
    keywords = keywords if function is confidence_interval else {}
    assert_allclose(function(stored, **keywords), function(fit), rtol=1e-5)


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0.3, 9)])
@pytest.mark.parametrize("of", [None, np.prod])
def test_steps_along_the_contour_end_where_the_profile_does(monkeypatch, of, bounds):
    noisy = np.random.default_rng(0).normal(DATA, 0.2)
    fit = result_of(decay, T, noisy, [1, 1, 1], bounds=bounds)
    quick = confidence_interval(fit, of)
    monkeypatch.setattr(valley, "end_on_contour", lambda *_: None)
    assert_allclose(quick, confidence_interval(fit, of), rtol=1e-5)
