"""Profile-likelihood intervals, against closed forms and SciPy's solvers."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from scipy.optimize import (
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
    brentq,
    least_squares,
)

import scipy_lmip as lm
from benchmarks import peers
from benchmarks.problems import coverage
from scipy_lmip import confidence_interval as interval
from scipy_lmip._fitting.uncertainty import valley

from ..helpers import DATA, KINDS, T, decay, fit_linear, only, solve

Z = stats.norm.ppf(0.975)


def linear_problem(m=25, n=4, spread=1.0):
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((m, n)) * spread ** np.linspace(-1, 1, n)
    return matrix, rng.standard_normal(m)


def student(matrix, data, rows, level=0.95):
    """The interval of rows @ x in a linear model."""
    root, dof = np.linalg.pinv(matrix), len(data) - matrix.shape[1]
    noise = np.linalg.norm(matrix @ root @ data - data) / np.sqrt(dof)
    half = stats.t.ppf((1 + level) / 2, dof) * noise * np.linalg.norm(rows @ root, axis=1)
    return rows @ root @ data - half, rows @ root @ data + half


@pytest.mark.parametrize("level", [0.5, 0.95, 0.9999])
@pytest.mark.parametrize("kind", KINDS)
def test_linear_models_give_students_intervals(kind, level):
    matrix, data = linear_problem(spread=1e3)
    fit, rows = fit_linear(matrix, data, np.ones(4), kind), np.arange(8.0).reshape(2, 4)
    assert_allclose(interval(fit, level=level), student(matrix, data, np.eye(4), level), rtol=1e-6)
    found = interval(fit, lambda x: rows @ x, level)
    assert_allclose([found.low, found.high], student(matrix, data, rows, level), rtol=1e-6)


def test_equalities_give_back_their_degrees_of_freedom():
    matrix, data = linear_problem(m=7)
    basis = np.array([[1.0, 0], [-1, 0], [0, 1], [0, 0]])
    fixed = ([-np.inf] * 3 + [0], [np.inf] * 3 + [0])
    for tie in (
        LinearConstraint([1, 1, 0, 0], 0, 0),
        NonlinearConstraint(lambda x: x[0] + x[1], 0, 0),
    ):
        fit = fit_linear(matrix, data, np.zeros(4), bounds=fixed, constraints=tie)
        assert_allclose(interval(fit), student(matrix @ basis, data, basis), rtol=1e-6)
        assert_allclose(interval(fit, lambda x: x[0] + x[1]), 0, atol=1e-9)


def test_large_sparse_problem():
    rng, sets = np.random.default_rng(0), 400
    blocks = sparse.block_diag(list(rng.standard_normal((sets, 4, 2))))
    matrix = sparse.hstack([rng.standard_normal((4 * sets, 1)), blocks], "csr")
    data = rng.standard_normal(4 * sets)
    fit = fit_linear(matrix, data, np.zeros(1 + 2 * sets), "sparse")
    expected = student(matrix.toarray(), data, np.eye(2, 1 + 2 * sets))
    assert_allclose(interval(fit, lambda x: x[:2]), expected, rtol=1e-5)


@pytest.mark.parametrize("method", ["lmm-ip", "trf", "lm"])
def test_nonlinear_model_against_a_plain_profile(method):
    fit = solve(decay, [1, 1, 1], method=method)
    limit = 2 * fit.cost * (1 + stats.t.ppf(0.975, 27) ** 2 / 27)

    def excess(rate):
        return 2 * least_squares(lambda p: decay([p[0], rate, p[1]]), [1, 1]).cost - limit

    expected = brentq(excess, 1, fit.x[1]), brentq(excess, fit.x[1], 2)
    assert_allclose(np.array(interval(fit))[:, 1], expected, rtol=1e-7)
    half_life = interval(fit, lambda p: np.log(2) / p[1])
    assert_allclose(half_life, np.log(2) / np.array(expected[::-1]), rtol=1e-7)
    assert np.ndim(half_life.low) == 0


def test_ratio_gives_fiellers_interval():
    fit = solve(lambda x: x - [3, 5], [0, 1])
    expected = np.sort(np.roots([25 - Z**2, -30, 9 - Z**2]))
    assert_allclose(interval(fit, lambda x: x[0] / x[1], absolute_sigma=True), expected, rtol=1e-6)


def test_curve_fit_and_a_band():
    grid, sigma = np.linspace(0, 4, 6).reshape(2, 3), np.linspace(1, 2, T.size)
    *_, info, _, _ = lm.curve_fit(lambda t, a, b: a + b * t, T, DATA, sigma=sigma, full_output=True)
    band = interval(info["result"], lambda p: p[0] + p[1] * grid)
    rows = np.c_[np.ones(6), grid.ravel()]
    expected = student(np.c_[1 / sigma, T / sigma], DATA / sigma, rows)
    assert_allclose(band, np.reshape(expected, (2, 2, 3)), rtol=1e-6)


POSITIVE = {
    "bounds": {"bounds": (0, np.inf)},
    "rows": {"constraints": LinearConstraint(np.eye(2), lb=0)},
    "nonlinear": {"constraints": NonlinearConstraint(np.sinh, 0, np.inf)},
    "projector": {"constraints": lambda y: np.maximum(y, 0)},
}


@pytest.mark.parametrize("reading", [-30, -1, 0, 0.5, 5])
@pytest.mark.parametrize("name", POSITIVE)
def test_ends_on_a_constraint(name, reading):
    fit = solve(lambda x: x - [reading, 7], [1, 1], **POSITIVE[name])
    high = reading + np.hypot(Z, min(reading, 0))
    expected = [[max(reading - Z, 0), 7 - Z], [high, 7 + Z]]
    assert_allclose(interval(fit, absolute_sigma=True), expected, rtol=1e-6, atol=1e-8)
    total = interval(fit, lambda x: 2 * x[0] + 1, absolute_sigma=True)
    assert_allclose(total, 2 * np.array(expected)[:, 0] + 1, rtol=1e-6)


BALL = lm.Ball()
DISCS = {
    "ball": BALL,
    "projector": BALL.project,
    "linear_minimizer": only("linear_minimizer", BALL),
    "nonlinear": NonlinearConstraint(lambda x: x @ x, 0, 1),
    "intersection": [BALL, LinearConstraint([1, 1], -5, 5)],
}


@pytest.mark.parametrize("name", DISCS)
def test_on_a_curved_boundary(name):
    """The points that fit well enough are the lens between two discs."""
    fit = solve(lambda x: 5 * (x - [1.2, 0]), [0, 0.1], constraints=DISCS[name])
    radius = np.hypot(0.2, Z / 5)
    top = np.sqrt(1 - ((1 + 1.2**2 - radius**2) / 2.4) ** 2)
    expected = [[1.2 - radius, -top], [1, top]]
    assert_allclose(interval(fit, absolute_sigma=True), expected, atol=2e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "circle", [lambda y: y / np.hypot(*y), NonlinearConstraint(lambda x: x @ x, 1, 1)]
)
def test_set_that_is_not_convex(circle):
    fit = solve(lambda x: 5 * (x - [0.9, 0]), [0, 1], constraints=circle)
    cosine = (1 + 0.81 - 0.01 - Z**2 / 25) / 1.8
    sine = np.sqrt(1 - cosine**2)
    assert_allclose(interval(fit, absolute_sigma=True), [[cosine, -sine], [1, sine]], atol=1e-5)


def test_density_matrix():
    """The Bloch vector of a qubit is measured five times, and ends inside the unit ball."""
    paulis = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    data = [0.1, 0.2, 0.3] + 0.05 * np.random.default_rng(0).standard_normal((5, 3))
    fit = solve(
        lambda rho: (np.einsum("kij,ji->k", paulis, rho).real - data).ravel(),
        np.eye(2, dtype=complex) / 2,
        constraints=lm.Spectrahedron(2),
    )
    low, high = student(np.tile(np.eye(3), (5, 1)), data.ravel(), np.eye(3))
    expected = np.array([[low[2], high[2]], [low[0], high[0]], [-high[1], -low[1]]]).T / 2
    entries = np.array(interval(fit))
    assert_allclose(entries[:, 0, 0], 0.5 + expected[:, 0], atol=1e-6)
    assert_allclose(entries[:, 0, 1], expected[:, 1] + 1j * expected[:, 2], atol=1e-6)
    up = np.array([1, 0j])
    assert_allclose(interval(fit, lambda rho: up.conj() @ rho @ up), entries[:, 0, 0], atol=1e-6)


def test_quantities_that_the_data_do_not_limit():
    fit = solve(
        lambda p: p[0] + p[1] - DATA, [1, 1, 1], bounds=([-np.inf] * 2 + [-3], [np.inf] * 2 + [4e9])
    )
    assert_array_equal(interval(fit), [[-np.inf, -np.inf, -3], [np.inf, np.inf, 4e9]])
    expected = student(np.ones((T.size, 1)), DATA, np.eye(1))
    assert_allclose(interval(fit, lambda p: p[0] + p[1]), np.ravel(expected), rtol=1e-6)


def test_rate_that_may_be_infinite():
    t, y = np.arange(1.0, 7), np.array([0.93, 1.05, 0.96, 1.02, 1.04, 0.97])
    fit = solve(lambda p: p[0] * (1 - np.exp(-p[1] * t)) - y, [1, 1])
    low, high = interval(fit)
    assert high[1] == np.inf and 1 < low[1] < fit.x[1] and high[0] < 1.1


def test_valley_to_infinity():
    """Data that barely saturate allow a straight line, with any large maximum."""
    x, y = np.arange(1.0, 7), np.array([1.1, 1.9, 3.1, 3.7, 4.9, 5.6])
    fit = solve(lambda p: p[0] * x / (p[1] + x) - y, [10, 10], bounds=(0, np.inf))
    low, high = interval(fit)
    assert_array_equal(high, np.inf)
    assert (low > 0).all() and (low < fit.x).all()


def test_quantity_that_is_flat_at_the_fit():
    fit = solve(lambda x: x, [0.0, 0.0])
    found = interval(fit, lambda x: [x @ x, 3], absolute_sigma=True)
    assert_allclose(found, [[0, 3], [Z**2, 3]], atol=1e-6)


def test_exact_data():
    fit = solve(lambda p: p[0] + p[1] * T - (1 + 2 * T), [0, 0])
    assert_allclose(interval(fit), [[1, 2], [1, 2]], atol=1e-9)


def test_edge_of_the_domain():
    fit = solve(lambda p: np.sqrt(p) - 0.5, [1.0])
    assert_allclose(interval(fit, absolute_sigma=True), [[0], [(0.5 + Z) ** 2]], atol=1e-6)
    fit = solve(lambda p: np.where(p > 0, p - 0.5, np.nan), [1.0])
    assert_allclose(interval(fit, absolute_sigma=True), [[0], [0.5 + Z]], atol=1e-6)


def test_an_end_that_cannot_be_confirmed_is_nan():
    fit = solve(lambda p: p, [0.1], lambda p: [[1.0 if p[0] < 1 else np.nan]])
    with pytest.warns(OptimizeWarning, match="could not be established"):
        low, high = interval(fit, absolute_sigma=True)
    assert low == pytest.approx(-Z) and np.isnan(high)


def test_a_cheaper_point_is_reported():
    def fun(x):
        return np.array([x[0] ** 2 - 1, 0.3 * (x[0] - 1)])

    fit = solve(fun, [-1.0])
    with pytest.raises(RuntimeError, match="not at the least cost") as caught:
        interval(fit, absolute_sigma=True)
    assert fun(caught.value.x) @ fun(caught.value.x) / 2 < fit.cost
    assert solve(fun, caught.value.x).x == pytest.approx(1)


def test_refusals():
    data, upper = DATA.copy(), np.array([9.0])
    fit = solve(lambda p: p - data, [0.0], bounds=(0, upper))
    with pytest.raises(ValueError, match="`level`.*95"):
        interval(fit, level=95)
    with pytest.raises(TypeError, match="`of`"):
        interval(fit, 0.95)
    with pytest.raises(ValueError, match="`of` must be finite"):
        interval(fit, lambda p: np.nan)
    with pytest.raises(ValueError, match="`of` must return real"):
        interval(fit, lambda p: 1j * p)
    with pytest.raises(TypeError, match="must be what `curve_fit`"):
        interval(fit.x)
    with pytest.raises(ValueError, match="robust"):
        interval(solve(decay, [1, 1, 1], loss="huber"))
    with pytest.raises(ValueError, match="must be a success"):
        interval(solve(decay, [1, 1, 1], max_nfev=2))
    with pytest.raises(ValueError, match="degrees of freedom"):
        interval(solve(lambda x: x - 1, [0.0]))
    upper[0] = 8
    with pytest.raises(ValueError, match="`bounds` or `constraints` have changed"):
        interval(fit)
    data[3] += 0.01
    with pytest.raises(ValueError, match="data have changed"):
        interval(fit)


@pytest.mark.parametrize("kind", ["dense", "operator"])
def test_copies_remember_and_pickles_forget(kind):
    fit = fit_linear(*linear_problem(), np.zeros(4), kind)
    fields, expected = copy.deepcopy(dict(fit)), interval(fit)
    assert_array_equal(fit.x, fields["x"])
    fit.x[:] = 0
    for twin in (copy.copy(fit), copy.deepcopy(fit)):
        assert_array_equal(interval(twin), expected)
    stored = pickle.dumps(fit)
    assert b"scipy_lmip" not in stored or kind == "operator"
    loaded = pickle.loads(stored)
    assert type(loaded) is OptimizeResult and loaded.keys() == fields.keys()
    with pytest.raises(ValueError, match="unpickled"):
        interval(loaded)


def test_fit_on_a_plateau():
    """The best rate is infinite, and the covariance says nothing about the lower end."""
    t, y = np.arange(1.0, 7), np.array([1.08, 0.95, 1.03, 0.97, 1.01, 0.96])
    fit = solve(lambda p: p[0] * (1 - np.exp(-p[1] * t)) - y, [1, 30])
    low, high = interval(fit, absolute_sigma=True, level=0.1)

    def excess(rate):
        squares = np.linalg.lstsq(1 - np.exp(-rate * t[:, None]), y, rcond=None)[1][0]
        return squares - 2 * fit.cost - stats.norm.ppf(0.55) ** 2

    assert high[1] == np.inf and low[1] == pytest.approx(brentq(excess, 1, 9), rel=1e-6)


@pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize("name", ["fraction, σ / 2 above it", "rate, poorly determined"])
def test_coverage(name):
    (make, level), rng = coverage.EXPERIMENTS[name], np.random.default_rng(0)
    hits = []
    for problem, quantity, truth in (make(rng, level) for _ in range(100)):
        low, high = interval(peers.ours(problem), quantity)
        hits.append(low <= truth <= high)
    assert stats.binomtest(int(sum(hits)), len(hits), 0.95, "less").pvalue > 0.01


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0.3, 9)])
@pytest.mark.parametrize("of", [None, np.prod])
def test_steps_along_the_contour_end_where_the_profile_does(monkeypatch, of, bounds):
    noisy = np.random.default_rng(0).normal(DATA, 0.2)
    fit = solve(lambda p: decay(p) + DATA - noisy, [1, 1, 1], bounds=bounds)
    quick = interval(fit, of)
    monkeypatch.setattr(valley, "end_on_contour", lambda *_: None)
    assert_allclose(quick, interval(fit, of), rtol=1e-5)
