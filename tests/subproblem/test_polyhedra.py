"""Hard polyhedra, small and large."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import LinearConstraint, isotonic_regression

from ..helpers import KINDS, METHODS, fit_linear, planted, recorded, solve


def nasty(rng, n):
    """A point, rows through or near it, and a normal to their polyhedron there."""
    point, k = rng.standard_normal(n) * rng.integers(2), int(rng.integers(1, 4 * n))
    rows = rng.standard_normal((k, n))
    extra = [
        rows[0],
        -2 * rows[-1],
        rows[0] + rows[-1],
        0 * rows[0],
        rows[0] + 1e-7 * rng.standard_normal(n),
    ]
    rows = np.vstack([rows, *extra])
    k = len(rows)
    active, equal = rng.random(k) < 0.6, rng.random(k) < 0.1
    normal = (rng.random(k) * active * (rng.random(k) < 0.6)) @ rows
    rows *= 10.0 ** rng.integers(-9, 10, (k, 1))
    upper = rows @ point + ~active * abs(rows).sum(axis=1)
    return point, rows, np.where(active & equal, upper, -np.inf), upper, normal


@settings(max_examples=150)
@given(
    st.integers(0, 2**32 - 1), st.integers(1, 8), st.booleans(), st.sampled_from(["given", "kept"])
)
def test_degenerate_and_badly_scaled_rows(seed, n, rescale, jacobian):
    rng = np.random.default_rng(seed)
    point, rows, lower, upper, normal = nasty(rng, n)
    matrix, data = planted(rng, point, normal)
    best = 0.5 * np.sum((matrix @ point - data) ** 2)
    units = 10.0 ** (rng.integers(-9, 10, n) * rescale)
    fun, points = recorded(lambda x: matrix @ (x / units) - data)
    item = LinearConstraint(rows / units, lower, upper, keep_feasible=jacobian == "kept")
    jac = (lambda x: matrix / units) if jacobian == "given" else "2-point"
    result = solve(fun, rng.standard_normal(n) * units, jac, constraints=item)
    assert result.success
    assert result.cost == pytest.approx(best, rel=1e-6, abs=1e-9)
    for x in np.array(points) / units:
        assert np.all(
            np.maximum(rows @ x - upper, lower - rows @ x) <= 1e-9 * abs(rows) @ (1 + abs(x))
        )


@pytest.mark.parametrize("method", METHODS)
def test_single_feasible_point(method):
    corner = LinearConstraint([[1, 0], [0, 1], [-1, -1]], [1, 2, -3], np.inf)
    result = solve(lambda x: x**2, [5, 5], constraints=corner, method=method)
    assert result.success
    assert_allclose(result.x, [1, 2])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs"])
def test_all_variables_fixed(jac, method):
    result = solve(lambda x: x**2, [1, 2], jac, ([1, 2], [1, 2]), method)
    assert result.success and result.nfev == 1
    assert_array_equal(result.x, [1, 2])


def test_far_more_rows_than_unknowns():
    angles = np.linspace(0, 2 * np.pi, 20_000, endpoint=False)
    polygon = LinearConstraint(np.column_stack([np.cos(angles), np.sin(angles)]), ub=1)
    assert_allclose(
        solve(lambda x: x - [3, 4], [0, 0], constraints=polygon).x, [0.6, 0.8], atol=2e-4
    )


@pytest.mark.parametrize(
    ("n", "kind"), [(50, "dense"), (500, "dense"), (500, "operator"), (20_000, "sparse")]
)
def test_monotone_fit_with_a_sum(n, kind):
    y = np.linspace(0, 1, n) + np.random.default_rng(0).normal(0, 0.2, n)
    items = [
        LinearConstraint(sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n), lb=0),
        LinearConstraint(np.ones(n), n, n),
    ]
    matrix = np.eye(n) if kind == "dense" else sparse.eye_array(n)
    result = fit_linear(matrix, y, np.zeros(n), kind, constraints=items)
    assert result.success
    assert_allclose(result.x, isotonic_regression(y).x + 1 - y.mean(), atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_large_sparse_polyhedron(kind, seed):
    rng, n = np.random.default_rng(seed), 450
    point, k = np.maximum(rng.standard_normal(n), 0), [100, 300, 600, 1200][seed]
    rows = sparse.random(k, n, 4 / n, random_state=rng, data_rvs=rng.standard_normal).tocsr()
    active = rng.random(k) < 0.4
    normal = rows.T @ (active * rng.random(k)) - (point == 0) * rng.random(n)
    matrix = sparse.diags_array([rng.uniform(1, 2, n), np.ones(n - 1)], offsets=[0, 1]).toarray()
    data = matrix @ point + np.linalg.solve(matrix.T, normal)
    upper = rows @ point + ~active
    item = LinearConstraint(rows, np.where(active & (np.arange(k) % 9 == 0), upper, -np.inf), upper)
    result = fit_linear(matrix, data, np.ones(n), kind, bounds=(0, np.inf), constraints=item)
    assert result.success and result.maxcv < 1e-9
    assert result.cost == pytest.approx(0.5 * np.sum((matrix @ point - data) ** 2), rel=1e-7)


@pytest.mark.parametrize("faintness", [1e-13, 1e-16, 1e-30])
@pytest.mark.parametrize("seed", range(5))
def test_rows_hold_a_variable_that_the_residuals_hardly_feel(seed, faintness):
    rng = np.random.default_rng(seed)
    matrix, data, rows = rng.normal(size=(10, 6)), rng.normal(size=10), rng.normal(size=(2, 6))
    matrix[:, 0] *= faintness
    result = fit_linear(matrix, data, np.zeros(6), constraints=LinearConstraint(rows, 0, 0))
    basis = np.linalg.svd(rows)[2][2:].T
    assert result.success and result.maxcv < 1e-9
    assert result.cost == pytest.approx(np.linalg.lstsq(matrix @ basis, data, None)[1][0] / 2)
