"""`covariance`, robust errors and linear intervals."""

import pickle
from contextlib import suppress

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning
from scipy.stats import t as student

from benchmarks.problems import coverage
from benchmarks.problems.as_measured import by_hand, decay, line, shared_decays
from scipy_lmip import (
    Ball,
    L1Ball,
    PSDCone,
    Simplex,
    Spectrahedron,
    confidence_interval,
    covariance,
    curve_fit,
    curve_fit_batch,
    least_squares_constrained,
)

from ..helpers import DATA, KINDS, T, fit_linear, result_of, solve
from .watching import peak_bytes, recorded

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


LINE = np.column_stack([np.ones(30), T, T**2])


@pytest.mark.parametrize("kind", KINDS)
def test_unconstrained_covariance(kind):
    result = pickle.loads(pickle.dumps(fit_linear(LINE, DATA, np.zeros(3), kind)))
    assert_allclose(covariance(result, absolute_sigma=True), np.linalg.inv(LINE.T @ LINE))
    assert_allclose(covariance(result), np.polyfit(T, DATA, 2, cov=True)[1][::-1, ::-1])


@pytest.mark.parametrize(
    "keywords",
    [
        {"bounds": ([-9, -9, 0.5], [9, 9, 0.5])},
        {"constraints": LinearConstraint([[0, 0, 1]] * 2, 0.5, 0.5)},
    ],
)
def test_pinned_parameter(keywords):
    found = covariance(fit_linear(LINE, DATA, [0, 0, 0.5], **keywords))
    assert not found[2].any() and not found[:, 2].any()
    assert_allclose(found[:2, :2], np.polyfit(T, DATA - T**2 / 2, 1, cov=True)[1][::-1, ::-1])


@pytest.mark.parametrize(
    ("item", "normals"),
    [
        (Simplex(), [[1, 1, 1]]),
        (NonlinearConstraint(np.linalg.norm, 1, 1), [[1, 0.8, -0.1]]),
        (Bounds(0, 0.9), np.zeros((0, 3))),
        (LinearConstraint([1, 1, 1], ub=1), np.zeros((0, 3))),
        (L1Ball(), np.zeros((0, 3))),
        (Ball(), np.zeros((0, 3))),
        (Ball().project, np.zeros((0, 3))),
        (NonlinearConstraint(np.linalg.norm, 0, 1), np.zeros((0, 3))),
    ],
)
def test_only_equalities_reduce_a_covariance(item, normals):
    result = solve(lambda x: x - [1, 0.8, -0.1], np.ones(3), constraints=item)
    assert_allclose(
        covariance(result, True), np.eye(3) - np.linalg.pinv(normals) @ normals, atol=1e-5
    )


@pytest.mark.parametrize("combine", [np.add, np.multiply, lambda a, b: a])
def test_undetermined_parameters(combine):
    result = solve(lambda p: decay(T, combine(p[0], p[3]), p[1], p[2]) - DATA, [1, 1, 1, 0.7])
    with pytest.warns(OptimizeWarning, match="do not determine"):
        variances = covariance(result).diagonal()
    assert variances[3] == np.inf
    assert_allclose(
        variances[1:3], covariance(result_of(decay, T, DATA, [1, 1, 1])).diagonal()[1:], rtol=1e-4
    )


def test_covariance_of_matrices():
    fit = solve(lambda x: x.ravel() - [1, 2, 2, 1], np.eye(2), constraints=PSDCone(2))
    mirrored = np.eye(4)[[0, 2, 1, 3]]
    assert_allclose(covariance(fit, True), (np.eye(4) + mirrored) / 2, atol=1e-6)
    start, readings = np.eye(2, dtype=complex) / 2, np.array([[2, 1j], [-1j, 0]])
    fit = solve(lambda x: (x - readings).ravel().view(float), start, constraints=Spectrahedron(2))
    stored = pickle.loads(pickle.dumps(fit))
    assert_allclose(covariance(stored, True).diagonal(), [0.5, 0, *[0.5] * 5, 0], atol=1e-6)
    assert covariance(stored, True, of=lambda x: x[0, 1].imag) == pytest.approx(0.5)
    low, high = confidence_interval(stored, absolute_sigma=True, method="linear")
    assert low.shape == (2, 2) and high[0, 1].imag == pytest.approx(1 + 1.96 * 0.5**0.5, 1e-3)


def test_intervals_cover_under_an_equality():
    rng, truth, matrix = np.random.default_rng(0), np.array([0.5, 0.3, 0.2]), LINE[::5]
    covered = []
    for _ in range(1000):
        data = matrix @ truth + rng.normal(0, 0.1, 6)
        result = fit_linear(matrix, data, truth, constraints=LinearConstraint([1, 1, 1], 1, 1))
        covered.append(
            abs(result.x - truth) <= student.ppf(0.975, 4) * covariance(result).diagonal() ** 0.5
        )
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.02)


TIMES = np.linspace(0, 4, 20)


def decays_with_one_rate(sets):
    """The model, the data and the pattern of decays that share their rate."""
    rng = np.random.default_rng(0)
    data = rng.uniform(1, 2, (sets, 1)) * np.exp(-1.3 * TIMES) + rng.normal(
        0.5, 0.02, (sets, TIMES.size)
    )

    def model(x):
        own = np.reshape(x[1:], (sets, 2))
        return (own[:, :1] * np.exp(-x[0] * TIMES) + own[:, 1:]).ravel()

    own_columns = sparse.kron(sparse.eye_array(sets), np.ones((TIMES.size, 2)))
    shared = sparse.csr_array(np.ones((data.size, 1)))
    return model, data.ravel(), sparse.hstack([shared, own_columns])


def test_undetermined_parameters_of_scipys_method():
    """Two factors that only appear as a product get infinite variances after method='trf' too."""
    y = 2 * np.exp(-TIMES) + np.random.default_rng(0).normal(0, 0.03, TIMES.size)
    fit = least_squares_constrained(
        lambda p: p[0] * p[1] * np.exp(-p[2] * TIMES) - y, [1, 3, 1], method="trf"
    )
    with recorded():
        assert np.isinf(covariance(fit).diagonal()[:2]).all()


def test_covariance_of_a_sparse_fit_needs_memory_like_its_answer():
    """The covariance of a global fit is found without dense copies of the tall Jacobian."""
    model, data, pattern = decays_with_one_rate(200)
    n = pattern.shape[1]
    fit = least_squares_constrained(lambda x: model(x) - data, np.ones(n), jac_sparsity=pattern)
    assert peak_bytes(lambda: covariance(fit)) < 15 * 8 * n**2


def test_covariance_obeys_the_limit_that_its_refusal_names():
    """`covariance` follows the `max_dense_bytes` with which the fit was made."""
    model, data, pattern = decays_with_one_rate(150)
    limit, x0 = 1e6, np.ones(pattern.shape[1])
    fit = least_squares_constrained(
        lambda x: model(x) - data, x0, jac_sparsity=pattern, options={"max_dense_bytes": limit}
    )
    with suppress(MemoryError):
        assert peak_bytes(lambda: covariance(fit)) < 15 * limit
