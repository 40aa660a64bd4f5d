"""Rank decisions with rows weighted up to 1e12 apart and columns up to 1e16 apart."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import OptimizeWarning

from scipy_lmip import covariance, curve_fit

from ..helpers import DATA, T, decay, decay_jac, solve


def pinned(n, pins, seed=0):
    """A linear fit whose first rows are to hold exactly, with its solution and covariance."""
    rng = np.random.default_rng(seed)
    matrix, data = rng.standard_normal((3 * n + 2, n)), rng.standard_normal(3 * n + 2)
    base, free = np.linalg.lstsq(matrix[:pins], data[:pins], None)[0], null_space(matrix[:pins])
    inverse = free @ np.linalg.pinv(matrix[pins:] @ free)
    return matrix, data, base + inverse @ (data - matrix @ base)[pins:], inverse @ inverse.T


@pytest.mark.parametrize("jac", ["2-point", "3-point", "dense"])
@pytest.mark.parametrize("weight", [1e6, 1e9, 1e12])
@pytest.mark.parametrize(("n", "pins"), [(2, 1), (6, 3), (50, 2)])
def test_heavy_rows(n, pins, weight, jac):
    matrix, data, expected, spread = pinned(n, pins)
    weights = np.where(np.arange(data.size) < pins, weight, 1.0)
    given = (lambda x: weights[:, None] * matrix) if jac == "dense" else jac
    result = solve(lambda x: weights * (matrix @ x - data), np.ones(n), given)
    assert result.success
    assert_allclose(result.x, expected, atol=2e-4)
    assert_allclose(covariance(result, True), spread, atol=1e-4)


@pytest.mark.parametrize("weight", [1e6, 1e9, 1e12])
def test_heavy_rows_in_a_large_sparse_fit(weight):
    n = 400
    data = np.sin(np.arange(n))
    tie = sparse.csr_array(([weight, -weight], [0, 1], [0, 2]), shape=(1, n))
    matrix = sparse.vstack([sparse.eye_array(n), tie], "csr")
    result = solve(lambda x: matrix @ x - np.r_[data, 0], np.ones(n), lambda x: matrix)
    assert result.success
    assert_allclose(result.x, np.r_[[data[:2].mean()] * 2, data[2:]], atol=1e-4)


@pytest.mark.parametrize("x0", [0.0, 1.0])
def test_heavy_penalty_that_holds_at_the_start(x0):
    result = solve(lambda x: [1e12 * (x[0] - x[1]), x[0] - 2, x[1] - 5], [x0, x0])
    assert result.success
    assert_allclose(result.x, 3.5, rtol=1e-5)


@pytest.mark.parametrize("sigma", [1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize("point", [0, 7])
def test_curve_pinned_at_one_point(point, sigma):
    def through(t, a, k):
        return a * (np.exp(-k * t) - np.exp(-k * T[point])) + DATA[point]

    sigmas = np.where(np.arange(T.size) == point, sigma, 1.0)
    popt, pcov = curve_fit(lambda t, *p: decay(p) + DATA, T, DATA, [2, 1, 0.3], sigmas, True)
    expected = curve_fit(through, T, DATA, [2, 1], absolute_sigma=True, method="lm")
    assert_allclose(popt[:2], expected[0], rtol=2e-4)
    assert_allclose(pcov[:2, :2], expected[1], rtol=2e-3)


@pytest.mark.parametrize("x_scale", [None, 1.0, np.ones(3)])
@pytest.mark.parametrize("jac", [False, True])
def test_columns_far_apart(jac, x_scale):
    units, plain = np.array([1e-8, 1, 1e8]), solve(decay, [1, 1, 1], decay_jac)
    given = (lambda p: decay_jac(p / units) / units) if jac else "2-point"
    result = solve(lambda p: decay(p / units), units, given, x_scale=x_scale)
    assert result.success
    assert_allclose(result.x / units, plain.x, rtol=1e-5)
    assert_allclose(covariance(result) / np.outer(units, units), covariance(plain), rtol=1e-4)


def test_heavy_row_does_not_determine_a_redundant_parameter():
    weights = np.where(T == 0, 1e10, 1.0)
    result = solve(lambda p: weights * decay([p[0] * p[3], p[1], p[2]]), [1, 1, 1, 0.7])
    with pytest.warns(OptimizeWarning, match="do not determine"):
        assert np.isinf(covariance(result).diagonal()).tolist() == [True, False, False, True]
