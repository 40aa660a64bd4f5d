"""Active sets and multipliers under random mixes of bounds, rows and nonlinear constraints."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

from scipy_lmip import Ball, Block, covariance

from ..helpers import solve


def mix(seed):
    """A mildly nonlinear fit, of which the constraints cut the free optimum off."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 9))
    matrix, inside = rng.standard_normal((n + 6, n)), rng.standard_normal(n)
    data = matrix @ (inside + 2 * rng.standard_normal(n))
    bounds = inside - rng.exponential(1, n), inside + rng.exponential(1, n)
    normals = rng.standard_normal((2, n))
    level = normals @ inside
    rows = LinearConstraint(normals, [-np.inf, level[1] - seed % 2], level + [0.3, 0])
    shape, center = rng.uniform(0.3, 2, n), inside + 0.2 * rng.standard_normal(n)
    tilt = rng.standard_normal(n)

    def values(x):
        return np.array([shape @ (x - center) ** 2, tilt @ x + 0.1 * np.sin(x).sum()])

    def gradients(x):
        return np.array([2 * shape * (x - center), tilt + 0.1 * np.cos(x)])

    def fun(x):
        return matrix @ (x + 0.1 * np.sin(x)) - data

    def jac(x):
        return matrix * (1 + 0.1 * np.cos(x))

    at = values(inside)
    limits = [-np.inf, at[1] - seed % 3], at + [rng.uniform(0.3, 2), 0]
    return fun, jac, 2 * rng.standard_normal(n), bounds, rows, (values, *limits, gradients)


def is_at_limit(values, lower, upper):
    return np.minimum(values - lower, upper - values) < 1e-6


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("seed", range(40))
def test_identity_and_active_set(seed, exact):
    fun, jac, x0, bounds, rows, curved = mix(seed)
    x0, seen = np.clip(x0, *bounds), []
    given = [rows, NonlinearConstraint(*curved[: 3 + exact])]
    fit = solve(
        fun, x0, jac if exact else "2-point", bounds, constraints=given, callback=seen.append
    )
    x = fit.x
    assert fit.success and fit.maxcv < 1e-8
    assert_array_equal(seen[-1], x)
    pulls = rows.A.T @ fit.multipliers[0] + curved[3](x).T @ fit.multipliers[1]
    assert abs(fit.grad + fit.bound_multipliers + pulls).max() < 1e-6
    assert_allclose(fit.grad, jac(x).T @ fun(x), atol=1e-4)

    reference = minimize(
        lambda x: fun(x) @ fun(x) / 2,
        x + 0.01,
        method="SLSQP",
        jac=lambda x: jac(x).T @ fun(x),
        bounds=Bounds(*bounds),
        constraints=[rows, NonlinearConstraint(*curved)],
        options={"ftol": 1e-12},
    )
    best = reference.x
    assert fit.cost == pytest.approx(reference.fun, rel=1e-6)
    assert_array_equal(fit.active_mask != 0, is_at_limit(best, *bounds))
    assert_array_equal(fit.active_rows[0], is_at_limit(rows.A @ best, rows.lb, rows.ub))
    assert_array_equal(fit.active_rows[1], is_at_limit(curved[0](best), *curved[1:3]))
    normals = np.vstack([rows.A[rows.lb == rows.ub], curved[3](x)[np.equal(*curved[1:3])]])
    assert abs(normals @ covariance(fit, absolute_sigma=True)).max(initial=0) < 1e-4


def test_multiplier_of_a_variable_at_zero():
    ball = NonlinearConstraint(lambda x: x @ x, 0, 1)
    fit = solve(lambda x: x - [-2, -2, 3], [0.5] * 3, bounds=(0, np.inf), constraints=ball)
    assert_allclose(fit.bound_multipliers, [-2, -2, 0], atol=1e-6)


def test_multipliers_in_the_users_order():
    items = [
        NonlinearConstraint(lambda x: [x[3] ** 2, x[3]], -np.inf, [4, 9]),
        Block([4], Ball()),
        LinearConstraint(
            [[0, 0, 1e6, 0, 0], [0, 2, 0, 0, 0], [1, 1, 1, 1, 1]], [3e6, -9, -99], [9e6, 2, 99]
        ),
    ]
    result = solve(
        lambda x: x - [-1, 5, 0, 6, 3], np.ones(5), bounds=(0, np.inf), constraints=items
    )
    assert_allclose(result.x, [0, 1, 3, 2, 1], atol=1e-7)
    assert_allclose(result.bound_multipliers, [-1, 0, 0, 0, 0], atol=1e-5)
    assert_allclose(result.multipliers[0], [1, 0], rtol=1e-5)
    assert_allclose(result.multipliers[2], [-3e-6, 2, 0], rtol=1e-5)
    assert [a if a is None else list(a) for a in result.active_rows] == [
        [True, False],
        None,
        [True, True, False],
    ]


def test_multipliers_at_a_degenerate_vertex_have_the_right_signs():
    rows = LinearConstraint([[1, 0], [0, 1], [1, 1], [1, -1]], ub=0)
    result = solve(lambda x: x - [1, 3], [-1, -1], constraints=rows)
    assert (result.multipliers[0] >= 0).all() and result.active_rows[0].all()
    assert_allclose(result.grad + rows.A.T @ result.multipliers[0], 0, atol=1e-9)
