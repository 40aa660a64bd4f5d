"""Nonlinear constraints."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

from benchmarks import peers
from benchmarks.problems import hock_schittkowski
from scipy_lmip import Ball, Block, Simplex

from ..helpers import KINDS, decay, fit_linear, recorded, solve

TARGET = np.array([3.0, 4.0])
CIRCLES = {
    "equality": NonlinearConstraint(lambda x: x @ x, 1, 1),
    "inequality": NonlinearConstraint(lambda x: x @ x, -np.inf, 1, lambda x: 2 * x),
    "hessian": NonlinearConstraint(lambda x: x @ x, 0, 1, "cs", lambda x, v: 2 * v[0] * np.eye(2)),
    "dict": {"type": "ineq", "fun": lambda x, r: r - x @ x, "args": (1,)},
    "dict with jac": {"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x},
    "tiny units": NonlinearConstraint(lambda x: 1e-9 * x @ x, 1e-9, 1e-9),
    "huge units": NonlinearConstraint(lambda x: 1e9 * x @ x, 0, 1e9),
}


@pytest.mark.parametrize("x0", [[0, 0], [-5, 1]])
@pytest.mark.parametrize("name", CIRCLES)
def test_nearest_point_of_a_circle(name, x0):
    result = solve(lambda x: x - TARGET, x0, constraints=CIRCLES[name])
    assert result.success
    assert_allclose(result.x, [0.6, 0.8], atol=1e-5)
    assert result.cost == pytest.approx(8) and result.fun.shape == (2,)
    assert_allclose(result.jac, np.eye(2), atol=1e-6)
    assert result.optimality < 1e-4


@pytest.mark.parametrize("kind", KINDS)
def test_with_convex_constraints_and_each_jacobian(kind):
    n = 300
    sphere = NonlinearConstraint(lambda x: x @ x, 1, 1, lambda x: 2 * x)
    data = np.random.default_rng(0).standard_normal(n)
    result = fit_linear(np.eye(n), data, np.ones(n), kind, bounds=(0, np.inf), constraints=sphere)
    assert result.success and result.maxcv < 1e-9
    best = 0.5 * (data @ data + 1) - np.linalg.norm(np.maximum(data, 0))
    assert result.cost == pytest.approx(best, rel=1e-6)


def test_convex_constraints_hold_throughout():
    fun, points = recorded(lambda x: x - [1, 0, 0])
    ring = NonlinearConstraint(lambda x: x @ x, 0, 0.5)
    result = solve(fun, [1, 1, 1], lambda x: np.eye(3), constraints=[Simplex(), ring])
    assert_allclose(result.x, [2 / 3, 1 / 6, 1 / 6], atol=1e-6)
    assert np.min(points) >= 0
    assert_allclose(np.sum(points, axis=1), 1, rtol=1e-12)


def test_in_a_block():
    for circle in (CIRCLES["equality"], CIRCLES["inequality"], CIRCLES["hessian"]):
        result = solve(lambda x: x - [4, 7, 3], [1, 1, 1], constraints=Block([2, 0], circle))
        assert_allclose(result.x, [0.8, 7, 0.6], atol=1e-6)


def test_loss_applies_to_the_users_residuals_only():
    keywords = {"loss": "cauchy", "f_scale": 0.1}
    expected = solve(decay, [1, 1, 1], constraints=Ball(0, 2.5), **keywords)
    result = solve(
        decay, [1, 1, 1], constraints=NonlinearConstraint(np.linalg.norm, 0, 2.5), **keywords
    )
    assert result.success and result.maxcv < 1e-9
    assert result.cost == pytest.approx(expected.cost, rel=1e-7)


@pytest.mark.parametrize(
    "items",
    [
        NonlinearConstraint(lambda x: x @ x, -np.inf, -1),
        [CIRCLES["equality"], LinearConstraint([1, 0], lb=2)],
        NonlinearConstraint(lambda x: [x[0] * x[1], x[0] * x[1]], [1, 2], [1, 2]),
    ],
)
def test_constraints_that_cannot_be_met(items):
    result = solve(lambda x: x - TARGET, [1, 1], constraints=items)
    assert result.status == -3 and result.maxcv > 0.1 and "could not be met" in result.message


def test_data_and_start_far_from_the_constraint():
    result = solve(lambda x: x - 1e5 * TARGET, [-1e4, 3e4], constraints=CIRCLES["equality"])
    assert result.success and result.maxcv < 1e-9
    assert_allclose(result.x, [0.6, 0.8], atol=1e-2)


def test_early_stop_returns_the_best_feasible_point():
    result = solve(lambda x: x - TARGET, [0.1, 0.1], constraints=CIRCLES["inequality"], max_nfev=3)
    assert result.status == 0 and result.maxcv == 0 and result.nfev == 3


def test_refusals():
    with pytest.raises(ValueError, match="keep_feasible"):
        solve(decay, [1, 1, 1], constraints=NonlinearConstraint(sum, 0, 1, keep_feasible=True))
    with pytest.raises(ValueError, match="'lmm-ip'"):
        solve(decay, [1, 1, 1], constraints=NonlinearConstraint(sum, 0, 1), method="g-lmm-ip")
    with pytest.raises(ValueError, match="'eq' or 'ineq'"):
        solve(decay, [1, 1, 1], constraints={"type": "le", "fun": sum})


# HS2 has a second local minimum, nearer to its start.
@pytest.mark.parametrize(
    "problem",
    [p for p in hock_schittkowski.problems() if p.name != "HS2"],
    ids=lambda p: p.name,
)
def test_published_optima(problem):
    result = peers.ours(problem)
    assert result.success and problem.is_solved(result.x)


@pytest.mark.parametrize("exact", [True, False])
def test_gradients_that_are_dependent_only_where_the_constraints_hold(exact):
    """Both products of an orthogonal matrix with its transpose are required to be I."""
    target = np.random.default_rng(0).standard_normal((3, 3))

    def products(x):
        q = x.reshape(3, 3)
        return np.r_[(q.T @ q - np.eye(3)).ravel(), (q @ q.T - np.eye(3)).ravel()]

    orthogonal = NonlinearConstraint(products, 0, 0, "cs" if exact else "2-point")
    result = solve(lambda x: x - target.ravel(), target.ravel(), constraints=orthogonal)
    left, _, right = np.linalg.svd(target)
    assert result.success
    assert result.cost == pytest.approx(np.sum((left @ right - target) ** 2) / 2, rel=1e-7)


def test_apex_of_a_cone_is_not_taken_for_a_minimum():
    cone = NonlinearConstraint(lambda x: x[0] ** 2 + 9 * x[1] ** 2 - x[2] ** 2, 0, 0)
    bounds = ([-np.inf, -np.inf, 0], np.inf)
    for x0 in np.random.default_rng(0).uniform(0, [5, 5, 200], (6, 3)):
        result = solve(lambda x: x[:2] - [1, 2], x0, bounds=bounds, constraints=cone)
        assert result.success and result.cost < 1e-12


def test_start_opposite_the_solution():
    result = solve(lambda x: x - TARGET, [-0.6, -0.8], constraints=CIRCLES["equality"])
    assert_allclose(result.x, [0.6, 0.8], atol=1e-7)


@pytest.mark.parametrize("m", [1, 2])
def test_symmetric_start_does_not_end_at_a_maximum(m):
    """From a point on the long axis, the end of that axis is stationary."""
    ellipse = NonlinearConstraint(lambda x: x[0] ** 2 / 4 + x[1] ** 2, 1, 1)
    result = solve(lambda x: (x - [0.3, 0])[:m], [3, 0], constraints=ellipse)
    assert result.success
    assert result.x[0] == pytest.approx([0.3, 0.4][m - 1], abs=1e-6)


def test_gradient_that_vanishes_wherever_the_constraint_holds():
    squared = NonlinearConstraint(lambda x: (x @ x - 1) ** 2, 0, 0)
    result = solve(lambda x: x - TARGET, [1, 0], constraints=squared)
    assert result.success and result.cost == pytest.approx(8, rel=1e-4)


def test_wrong_jacobian_of_a_constraint():
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1, lambda x: [2 * x[0], x[1]])
    result = solve(lambda x: x - TARGET, [1, 0], constraints=circle)
    assert result.status == -3 and "probably wrong" in result.message


def test_wide_problem_whose_constraint_is_in_the_span_of_its_rows():
    rng = np.random.default_rng(0)
    matrix, data = rng.standard_normal((100, 500)), rng.standard_normal(100)
    ball = NonlinearConstraint(lambda x: x @ x, 0, 0.05, lambda x: 2 * x)
    result = fit_linear(matrix, data, np.zeros(500), constraints=ball)
    ridge = matrix.T @ matrix + 2 * result.multipliers[0] * np.eye(500)
    assert result.success and result.nfev < 100 and result.x @ result.x == pytest.approx(0.05)
    assert_allclose(result.x, np.linalg.solve(ridge, matrix.T @ data), atol=1e-7)


@pytest.mark.parametrize("seed", range(10))
def test_unobserved_variable_whose_column_vanishes(seed):
    """Its units fade with the column, and must not loosen what counts as feasible."""
    problem = next(p for p in hock_schittkowski.problems() if p.name == "HS27")
    problem.x0 = np.random.default_rng(seed).uniform(-2, 2, 3) * [1, 1, 10.0**-seed]
    result = peers.ours(problem)
    assert result.success and result.maxcv < 1e-8 and problem.is_solved(result.x)


def test_a_feasible_start_is_never_traded_for_a_dearer_minimum():
    """Left to itself, the soft start lands in a poorer trough of this curve."""
    curve = NonlinearConstraint(lambda x: x[1] - np.sin(3 * x[0]) - x[0] ** 2, 0, 0)
    result = solve(lambda x: x - [1, -3], [0, 0], constraints=curve)
    t = np.linspace(-3, 3, 60_001)
    best = np.min((t - 1) ** 2 + (np.sin(3 * t) + t**2 + 3) ** 2) / 2
    assert result.success and result.cost == pytest.approx(best, rel=1e-6)
