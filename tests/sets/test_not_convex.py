"""Sets that are not convex: `fun` is called on the set, and a fixed point is reached."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, brentq

from benchmarks.problems import convex
from scipy_lmip import Block

from ..helpers import fit_linear, recorded, solve


def sphere(y):
    return y / np.linalg.norm(y)


def nearest_on_sphere(matrix, data):
    """The global minimiser, from the secular equation."""
    values, vectors = np.linalg.eigh(matrix.T @ matrix)
    weights = data @ matrix @ vectors
    shift = brentq(lambda s: np.sum((weights / (values + s)) ** 2) - 1, 1e-12 - values[0], 1e6)
    return vectors @ (weights / (values + shift))


@pytest.mark.parametrize("n", [2, 10, 50, 450])
@pytest.mark.parametrize("length", [0.3, 3.0])
def test_sphere(n, length):
    rng = np.random.default_rng(n)
    matrix = rng.standard_normal((3 * n, n)) * np.geomspace(1, 0.3, n)
    data = matrix @ (length * sphere(rng.standard_normal(n)))
    best = nearest_on_sphere(matrix, data)
    result = fit_linear(matrix, data, best + 0.5 * sphere(np.ones(n)), constraints=sphere)
    assert result.success
    assert result.cost == pytest.approx(0.5 * np.sum((matrix @ best - data) ** 2), rel=1e-7)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(
    ("kind", "n"), [("sparse", 90), ("sparse", 600), ("rank", 15), ("orthogonal", 4), ("sphere", 8)]
)
def test_fixed_point_of_the_projected_gradient(kind, n, seed):
    problem, violation, _, peer = convex.not_convex(seed, kind, n)
    (fun, points), (project,), matrix = recorded(problem.fun), problem.constraints, problem.jac(0)
    result = solve(fun, problem.x0, problem.jac, constraints=project)
    assert result.success and max(map(violation, points)) < 1e-10
    step = result.grad / convex.peers.squared_norm(matrix)
    assert_allclose(project(result.x - step), result.x, atol=1e-5)
    if kind != "orthogonal":  # these have two components, and either may be reached
        assert result.cost <= problem.cost(peer()) * (1 + 1e-6)


def test_valley_that_leads_to_infinity_ends():
    problem, violation, *_ = convex.not_convex(0, "rank", 15)
    result = solve(problem.fun, problem.x0, problem.jac, constraints=problem.constraints)
    assert result.success and result.nit < 1000 and violation(result.x) < 1e-9
    moved = problem.constraints[0](result.x - result.grad) - result.x
    assert np.linalg.norm(moved) < 1e-6 * np.linalg.norm(result.x)


def test_hole_that_only_the_run_meets():
    def outside(y):
        offset = y - [30, 0]
        return y if offset @ offset >= 1 else [30, 0] + sphere(offset)

    fun, points = recorded(lambda x: (x - [30.2, 0.1]) * [1, 1.2])
    result = solve(fun, [0.1, 0.1], lambda x: np.diag([1, 1.2]), constraints=outside)
    best = nearest_on_sphere(np.diag([1, 1.2]), np.array([0.2, 0.12]))
    assert result.success and min(np.linalg.norm(x - [30, 0]) for x in points) > 1 - 1e-12
    assert_allclose(result.x - [30, 0], best, atol=1e-4)


@pytest.mark.parametrize("n", [3, 30])
def test_sphere_within_bounds_or_a_plane(n):
    y = 0.5 * sphere(np.cos(np.arange(n) * 2.0))
    for other, inside in [
        (Bounds(0, np.inf), np.maximum(y, 0)),
        (LinearConstraint(np.ones(n), 0, 0), y - y.mean()),
    ]:
        result = fit_linear(np.eye(n), y, 1 + np.arange(n), constraints=[sphere, other])
        assert result.success and result.maxcv < 1e-9
        assert_allclose(result.x, sphere(inside), atol=1e-5)


def test_unit_vector_in_a_nonlinear_model():
    t, axis = np.random.default_rng(0).standard_normal((40, 3)), sphere(np.array([1.0, 2, -2]))
    data = 3 * np.exp(-((t @ axis) ** 2))
    result = solve(
        lambda p: p[3] * np.exp(-((t @ p[:3]) ** 2)) - data,
        [1, 1, -1, 1],
        constraints=Block(slice(3), sphere),
    )
    assert result.success
    assert_allclose(result.x, [*axis, 3], atol=1e-7)


def test_no_common_point_is_not_called_empty():
    with pytest.raises(ValueError, match="not convex"):
        solve(lambda x: x, [2.5, 2], bounds=(2, 3), constraints=sphere)
