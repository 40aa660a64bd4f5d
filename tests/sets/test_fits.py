"""Random convex problems whose optimum is planted by the optimality conditions."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

import scipy_lmip as lm
from benchmarks import peers
from benchmarks.problems import paper

from ..helpers import KINDS, METHODS, fit_linear, only, planted, recorded, solve

seeds = st.integers(0, 2**32 - 1)


def vector_sets(rng, n):
    """Sets, each with a projection written here or tested elsewhere."""
    center = rng.standard_normal(n)
    ball, l1, cone, simplex = (
        lm.Ball(center, 2),
        lm.L1Ball(center, 2),
        lm.SecondOrderCone(),
        lm.Simplex(3),
    )

    def clip(y):
        return np.clip(y, center - 1, center + 1)

    inexact = SimpleNamespace(project_inexact=lambda y, eps, start: ball.project(y))
    return {
        "box": (Bounds(center - 1, center + 1), clip),
        "function": (clip, clip),
        "object": (only("project", l1), l1.project),
        "inexact": (inexact, ball.project),
        "vertices": (only("linear_minimizer", l1), l1.project),
        "round vertices": (only("linear_minimizer", ball), ball.project),
        **{type(item).__name__: (item, item.project) for item in (ball, l1, cone, simplex)},
    }


def check_planted(rng, item, project, y, kind="dense", spread=10.0, x0=None):
    optimum = project(y)
    matrix, data = planted(rng, optimum, y - optimum, m=2 * y.size, spread=spread)
    fun, points = recorded(lambda x: matrix @ x.ravel() - data)
    jacobian = KINDS[kind](matrix)
    result = solve(
        fun,
        rng.standard_normal(y.shape) if x0 is None else x0,
        lambda x: jacobian,
        constraints=item,
    )
    assert result.success and result.x.shape == y.shape
    for point in points:
        assert_allclose(project(point), point, atol=1e-8)
    best = 0.5 * np.sum((matrix @ optimum.ravel() - data) ** 2)
    assert result.cost == pytest.approx(best, rel=1e-7, abs=1e-12)


@pytest.mark.parametrize("name", vector_sets(np.random.default_rng(0), 2))
@settings(max_examples=12)
@given(seeds, st.integers(2, 12), st.sampled_from(list(KINDS)))
def test_vector_sets(name, seed, n, kind):
    rng = np.random.default_rng(seed)
    check_planted(rng, *vector_sets(rng, n)[name], rng.normal(0, 2, n), kind)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "name", ["box", "function", "inexact", "L1Ball", "SecondOrderCone", "Simplex"]
)
def test_many_unknowns(name, kind):
    rng = np.random.default_rng(0)
    check_planted(rng, *vector_sets(rng, 420)[name], rng.normal(0, 2, 420), kind, spread=2.0)


@pytest.mark.parametrize(
    "make", [lm.Spectrahedron, lm.PSDCone, lambda n: lm.NuclearNormBall((n, n))]
)
@settings(max_examples=6)
@given(seeds, st.sampled_from([2, 4, 6]), st.sampled_from(list(KINDS)), st.booleans())
def test_matrix_sets(make, seed, n, kind, flat):
    rng, item = np.random.default_rng(seed), make(n)
    check_planted(
        rng, item, item.project, rng.standard_normal(n * n if flat else (n, n)), kind, 2.0
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("jac", ["2-point", "3-point", "grouped", *KINDS])
def test_hermitian_unknown(jac, method):
    rng = np.random.default_rng(3)
    matrix = rng.standard_normal((30, 9)) + 1j * rng.standard_normal((30, 9))
    root = rng.standard_normal((3, 3)) + 1j * rng.standard_normal((3, 3))
    truth = root @ root.conj().T / np.sum(abs(root) ** 2)

    def fun(x):
        assert x.shape == (3, 3) and abs(x - x.conj().T).max() < 1e-15
        return (matrix @ (x - truth).ravel()).real

    keywords = {"jac": lambda x: KINDS[jac](matrix)} if jac in KINDS else {"jac": jac}
    keywords = {"jac_sparsity": np.ones((30, 9))} if jac == "grouped" else keywords
    result = solve(
        fun,
        np.eye(3, dtype=complex) / 3,
        method=method,
        constraints=lm.Spectrahedron(3),
        **keywords,
    )
    assert_allclose(result.x, truth, atol=1e-7)
    assert_allclose((result.jac @ truth.ravel()).real, (matrix @ truth.ravel()).real, atol=1e-5)


def test_low_rank_completion():
    for a in (0, 1):
        result = peers.ours(paper.completion(200, a, generic=True), options={"fatol": 1e-7})
        assert result.status == 5 and np.linalg.eigvalsh(result.x)[0] > -1e-13
        assert result.x.trace() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_users_inexact_projection_is_allowed_to_stop_early(method):
    calls = []

    def project_inexact(y, eps, start):
        """Plain conditional gradient on the unit ball."""
        calls.append((eps, start))
        p = np.zeros(y.size) if start is None else start
        for _ in range(10_000):
            d = lm.Ball().linear_minimizer(p - y) - p
            if (y - p) @ d <= eps:
                break
            p = p + min(1, (y - p) @ d / (d @ d)) * d
        return p

    matrix = np.random.default_rng(0).standard_normal((3, 5))
    item, options = SimpleNamespace(project_inexact=project_inexact), {"theta": 0.2, "fatol": 1e-6}
    result = fit_linear(
        matrix,
        matrix @ np.full(5, 0.3),
        np.ones(5),
        constraints=item,
        method=method,
        options=options,
    )
    assert result.status == 5 and result.nproj == len(calls)
    assert calls[0][1] is None and all(np.linalg.norm(start) <= 1 + 1e-12 for _, start in calls[1:])
    assert max(eps for eps, _ in calls) > 1e-4


@pytest.mark.parametrize("theta", [0, 0.9, lambda k: 0.5 / (k + 1)])
@pytest.mark.parametrize(
    ("name", "n"), [("Ball", 6), ("vertices", 6), ("box", 90), ("L1Ball", 410)]
)
def test_any_theta_gives_the_same_answer(name, n, theta):
    rng = np.random.default_rng(0)
    (item, project), y = vector_sets(rng, n)[name], rng.normal(0, 2, n)
    matrix, data = planted(rng, project(y), y - project(y), m=2 * n)
    result = fit_linear(matrix, data, np.zeros(n), constraints=item, options={"theta": theta})
    assert result.success
    assert_allclose(result.x, project(y), atol=1e-4)


def ball_in_orthant(y):
    return lm.Ball().project(np.maximum(y, 0))  # true of any cone and a ball about its apex


@pytest.mark.parametrize("orthant", [Bounds(0, np.inf), lambda y: np.maximum(y, 0)])
@pytest.mark.parametrize("n", [3, 25, 450])
def test_ball_within_the_orthant(n, orthant):
    rng = np.random.default_rng(n)
    check_planted(rng, [lm.Ball(), orthant], ball_in_orthant, rng.normal(0.3, 1, n), spread=2.0)


@pytest.mark.parametrize("method", METHODS)
def test_bounds_hold_exactly_in_an_intersection(method):
    fun, points = recorded(lambda x: x - [0.6, 0.8, 0])
    result = solve(
        fun,
        [3, 3, 3],
        lambda x: np.eye(3),
        (0, np.inf),
        method,
        constraints=lm.Ball(),
        options={"fatol": 1e-7},
    )
    assert (
        result.success and np.min(points) >= 0 and np.linalg.norm(points, axis=1).max() < 1 + 1e-9
    )


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("n", [4, 22])
def test_density_matrix_with_a_linear_condition(n, dtype):
    rng = np.random.default_rng(n)
    y = rng.normal(0, 0.2, (n, n)) + (0.2j * rng.standard_normal((n, n)) if dtype is complex else 0)
    y = y + y.conj().T
    optimum, row = lm.Spectrahedron(n).project(y), rng.standard_normal((n, n))
    target, level = y + 0.1 * (row + row.T), np.sum(row * optimum).real

    def fun(x):
        return (x - target).ravel().view(float)

    jacobian = sparse.kron(sparse.eye_array(n * n), [[1], [-1j]] if dtype is complex else [[1]])
    items = [lm.Spectrahedron(n), LinearConstraint(row.ravel(), level, level)]
    result = solve(fun, np.eye(n, dtype=dtype), lambda x: jacobian, constraints=items)
    assert result.success and result.maxcv < 1e-9
    assert_allclose(result.x, optimum, atol=1e-5)
    assert_allclose(result.multipliers[1], 0.2, rtol=1e-3)


def test_nearest_correlation_matrix():
    target = np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])
    diagonal = Bounds(np.where(np.eye(3), 1, -np.inf), np.where(np.eye(3), 1, np.inf))
    result = solve(lambda x: (x - target).ravel(), np.eye(3), constraints=[lm.PSDCone(3), diagonal])
    assert_allclose(result.x[0], [1, 0.7607, 0.1573], atol=1e-4)  # Higham (2002)


@pytest.mark.parametrize("jac", ["2-point", lambda x: np.eye(12)])
def test_blocks(jac):
    y = np.random.default_rng(0).normal(0, 1, 12)
    blocks = [
        lm.Block([11, 0, 5], lm.Simplex()),
        lm.Block(np.array([[1, 2], [3, 4]]), lm.PSDCone(2)),
        lm.Block(slice(6, 10), [lm.Block([True, True, False, False], lm.Ball(0, 0.1))]),
        lm.Block(range(8, 10), LinearConstraint([1, 1], 0, 0)),
        lm.Block(10, Bounds(5, 6)),
    ]
    expected = y.copy()
    for where, item in (
        ([11, 0, 5], lm.Simplex()),
        (slice(1, 5), lm.PSDCone(2)),
        ([6, 7], lm.Ball(0, 0.1)),
    ):
        expected[where] = item.project(y[where])
    expected[8:11] = *(y[8:10] - y[8:10].mean()), 5
    assert_allclose(
        solve(lambda x: x - y, np.zeros(12), jac, constraints=blocks).x, expected, atol=1e-5
    )


@pytest.mark.parametrize("kind", ["sparse", "operator"])
@pytest.mark.parametrize(("item", "count"), [(lm.Simplex(), 3000), (lm.Ball(), 200)])
def test_many_disjoint_blocks(item, count, kind):
    y = np.random.default_rng(0).normal(0, 1, (count, 3))
    blocks = [lm.Block(slice(3 * k, 3 * k + 3), item) for k in range(count)]
    result = fit_linear(
        sparse.eye_array(y.size), y.ravel(), np.zeros(y.size), kind, constraints=blocks
    )
    assert result.success
    assert_allclose(result.x.reshape(y.shape), [item.project(row) for row in y], atol=1e-6)


@pytest.mark.parametrize("n", [2, 500])
@pytest.mark.parametrize(
    "items",
    [
        lambda n: [Bounds(0, 1), Bounds(2, 3)],
        lambda n: [Bounds(0, 1), LinearConstraint(np.ones(n), ub=-1e-6)],
        lambda n: LinearConstraint(np.zeros(n), 1, 2),
        lambda n: LinearConstraint(np.ones((2, n)), [1, 2], [1, 2]),
        lambda n: [lm.Simplex(), Bounds(0.6, 1)],
        lambda n: [lm.Ball(), lm.Ball(3)],
        lambda n: [lm.Ball(), Bounds(0.8, 1)],
        lambda n: [lm.SecondOrderCone(), lambda y: np.minimum(y, -1e-3)],
    ],
)
def test_empty_set_is_refused_before_fun_is_called(items, n):
    with pytest.raises(ValueError, match="empty"):
        solve(lambda x: 1 / 0, np.zeros(n), constraints=items(n))
