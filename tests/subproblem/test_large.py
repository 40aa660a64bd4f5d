"""Sets at sizes beyond dense algebra, against closed forms, planted optima and other solvers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, nnls
from scipy.sparse.linalg import LinearOperator

import scipy_lmip as lm
from benchmarks import peers
from benchmarks.problems import convex, workloads

from ..fitting.watching import peak_bytes
from ..helpers import KINDS, fit_linear, only, planted, recorded, solve


@pytest.mark.parametrize(
    ("make", "keywords"),
    [
        (convex.correlation, {"n": 70}),
        (convex.correlation, {"n": 25, "weighted": True}),
        (convex.correlation, {"n": 30, "by_bounds": True}),
        (convex.completion, {"n": 80, "robust": True}),
        (convex.completion, {"n": 70, "weighted": True}),
        (convex.completion, {"n": 40, "boxed": True}),
        (convex.tomography, {"qubits": 4}),
        (convex.lasso, {"m": 150, "n": 1000}),
        (convex.lasso, {"m": 150, "n": 1000, "free": 5}),
        (convex.deconvolution, {"n": 450}),
        (convex.deconvolution, {"n": 700, "flux": True}),
        (convex.matching, {"n": 14}),
        (convex.tensors, {"voxels": 60}),
    ],
)
def test_reaches_the_usual_solver(make, keywords):
    problem, violation, _, peer = make(1, **keywords)
    result = peers.ours(problem)
    assert result.success and violation(result.x) <= 1e-9
    assert result.cost <= problem.cost(peer()) * (1 + 1e-6)


@pytest.mark.parametrize(("n", "kind"), [(450, "operator"), (700, "operator"), (700, "sparse")])
def test_ill_conditioned_bounded_fit(n, kind):
    rng = np.random.default_rng(n)
    left, _, right = np.linalg.svd(rng.standard_normal((n + 50, n)), False)
    matrix, y = left * np.geomspace(1, 1e-5, n) @ right, rng.standard_normal(n)
    data = matrix @ y.clip(-1, 1) + np.linalg.lstsq(matrix.T, 1e-6 * (y - y.clip(-1, 1)), None)[0]
    result = fit_linear(matrix, data, np.zeros(n), kind, bounds=(-1, 1))
    assert result.success
    assert result.cost == pytest.approx(0.5 * np.sum((matrix @ y.clip(-1, 1) - data) ** 2), 1e-7)


@pytest.mark.parametrize("limit", [16 * 2**30, 4e4])
def test_operator_is_tabulated_only_within_the_limit(limit):
    rng, n, calls = np.random.default_rng(0), 600, []
    matrix = convex._blur(n, 2)[1]
    data = matrix @ (rng.random(n) < 0.05) + 1e-3 * rng.standard_normal(n)
    operator = LinearOperator((n, n), lambda v: calls.append(v.copy()) or matrix @ v, matrix.dot)
    result = solve(
        lambda x: matrix @ x - data,
        np.zeros(n),
        lambda x: operator,
        (0, np.inf),
        options={"max_dense_bytes": limit},
    )
    assert result.success and isinstance(result.jac, LinearOperator)
    assert result.cost == pytest.approx(0.5 * nnls(matrix.toarray(), data)[1] ** 2, rel=1e-7)
    columns = sum(np.count_nonzero(v) == 1 for v in calls)
    assert n <= columns < 1.5 * n if limit > 1e6 else columns < n / 4


def test_jacobian_that_changes_in_one_entry_is_not_reused():
    n = 300
    result = solve(
        lambda x: np.r_[x[:-1] - 1, x[-1] ** 3 - 8],
        np.ones(n),
        lambda x: sparse.diags_array(np.r_[np.ones(n - 1), 3 * x[-1] ** 2]),
    )
    assert result.success and result.nfev < 12
    assert_allclose(result.x[-1], 2)


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize(
    ("make", "size"),
    [
        (lambda r: lm.SecondOrderCone(), 3),
        (lambda r: lm.Ball(r, r), 4),
        (lambda r: lm.L1Ball(0, r), 4),
        (lambda r: lm.Simplex(r), 5),
        (lambda r: lm.PSDCone(2), 4),
        (lambda r: lm.Spectrahedron(3, r), 9),
        (lambda r: lm.NuclearNormBall((2, 3), r), 6),
    ],
)
def test_many_equal_blocks(make, size, coupled):
    rng, count = np.random.default_rng(size), 200
    items, y = [make(r) for r in rng.uniform(0.5, 2, count)], rng.standard_normal((count, size))
    best = np.array([item.project(row) for item, row in zip(items, y)])
    parts = [planted(rng, x, row - x, 2 * size, 3.0) for x, row in zip(best, y)]
    matrix = sparse.block_diag([part[0] for part in parts], "csr")
    data = np.concatenate([part[1] for part in parts])
    if coupled:
        links = sparse.eye_array(y.size, k=size) - sparse.eye_array(y.size)
        matrix, data = sparse.vstack([matrix, links]), np.r_[data, links @ best.ravel()]
    blocks = [lm.Block(range(k * size, (k + 1) * size), item) for k, item in enumerate(items)]
    result = fit_linear(matrix, data, np.zeros(y.size), "sparse", constraints=blocks)
    assert result.success and result.nproj < 400
    assert_allclose(result.x, best.ravel(), atol=1e-4)


def test_rows_that_tie_separate_blocks():
    rng, n = np.random.default_rng(0), 30
    y, design = rng.normal(0, 0.2, (n, n)), rng.standard_normal((2 * n, n))
    best = np.array([lm.Simplex().project(row) for row in y])
    data = design @ best + np.linalg.lstsq(design.T, y - best, None)[0]
    result = fit_linear(
        sparse.kron(design, sparse.eye_array(n)),
        data.ravel(),
        np.eye(n).ravel(),
        "sparse",
        constraints=convex.equal_blocks(lm.Simplex(), n, n),
    )
    assert result.success
    assert_allclose(result.x, best.ravel(), atol=1e-7)


def test_chain_of_overlapping_balls():
    n = 600
    blocks = [lm.Block([k, k + 1], lm.Ball()) for k in range(n - 1)]
    result = fit_linear(sparse.eye_array(n), np.ones(n), np.zeros(n), "sparse", constraints=blocks)
    assert result.success and result.maxcv < 1e-9
    assert_allclose(result.x, 0.5**0.5, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_semidefinite_matrix_with_rows_and_bounds(kind):
    rng, n = np.random.default_rng(0), 24
    y = rng.standard_normal((n, n))
    best = lm.PSDCone(n).project(y := y + y.T)
    top, rows = abs(best).max(), np.kron(np.eye(n), np.ones(n))[:5]
    forces, pressed = np.array([1, -2, 3, 0.5, 1]), 2.0 * (best == top)
    normal = (y - best + pressed).ravel() + forces @ rows
    matrix, data = planted(rng, best, normal, 2 * n * n, 2.0)
    levels = rows @ best.ravel()
    items = [lm.PSDCone(n), LinearConstraint(rows, levels, levels), Bounds(-top, top)]
    fun, points = recorded(lambda x: matrix @ x.ravel() - data)
    result = solve(fun, np.zeros((n, n)), lambda x: KINDS[kind](matrix), constraints=items)
    assert result.success
    assert_allclose(result.x, best, atol=1e-5)
    assert_allclose(result.multipliers[1], forces, atol=1e-3)
    assert_allclose(result.bound_multipliers, pressed, atol=1e-3)
    for x in points:
        assert abs(x).max() <= top and convex.indefinite(x) < 1e-8
        assert_allclose(rows @ x.ravel(), levels, atol=1e-8)


def test_cone_without_an_interior():
    problem, violation, *_ = convex.sensors(0, 25)
    centred = peers.ours(problem)
    problem.constraints.pop()  # distances do not depend on the centre
    assert centred.success and violation(centred.x) < 1e-8
    assert centred.cost == pytest.approx(peers.ours(problem).cost, rel=1e-6)


class Cube:
    def linear_minimizer(self, c):
        return np.where(c > 0, -1.0, 1.0)


@pytest.mark.parametrize("n", [2, 60, 450])
@pytest.mark.parametrize("start", [0.0, 4.0])
def test_linear_minimizer_in_an_intersection(n, start):
    y = 3 * np.cos(np.arange(n)) * (np.arange(n) < 40)
    keywords = {"bounds": (-0.5, 5), "constraints": Cube()}
    result = fit_linear(sparse.eye_array(n), y, np.full(n, start), "sparse", **keywords)
    assert result.success
    assert_allclose(result.x, y.clip(-0.5, 1), atol=1e-5)


def test_round_linear_minimizer_with_a_row():
    y, items = (
        np.arange(6.0),
        [only("linear_minimizer", lm.Ball()), LinearConstraint([1] * 6, 0, 0)],
    )
    result = fit_linear(np.eye(6), y, np.zeros(6), constraints=items)
    assert result.success
    assert_allclose(result.x, lm.Ball().project(y - y.mean()), atol=1e-4)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("count", "size"), [(1, 600), (50, 6)])
def test_l1_ball_within_bounds(count, size, seed):
    rng, shape = np.random.default_rng(seed), (count, size)
    center = rng.normal(0, 0.1, shape) * (seed % 2)
    lb = rng.choice([-np.inf, -0.3, 0.0, 0.02], shape, p=[0.3, 0.3, 0.35, 0.05])
    ub, y = np.where(rng.random(shape) < 0.5, 0.4, np.inf), rng.standard_normal(shape)
    # Shrinking by any level and clipping gives the projection onto the ball through that point.
    shrunk = center + np.sign(y - center) * np.maximum(abs(y - center) - 0.8, 0)
    best = shrunk.clip(lb, ub)
    balls = map(lm.L1Ball, center, abs(best - center).sum(axis=1))
    blocks = [lm.Block(range(k * size, (k + 1) * size), ball) for k, ball in enumerate(balls)]
    matrix, data = planted(rng, best, y - best, 2 * y.size, 5.0)
    bounds, x0 = (lb.ravel(), ub.ravel()), np.full(y.size, 0.1)
    result = fit_linear(matrix, data, x0, bounds=bounds, constraints=blocks)
    assert result.success and result.nproj < 1000
    assert_allclose(result.x, best.ravel(), atol=1e-5)
    if count == 1:  # the level is then unique, and so are the multipliers off the ball's edges
        signs = np.sign(best - center).ravel()
        expected = (y - best).ravel() - 0.8 * signs
        assert_allclose(result.bound_multipliers[signs != 0], expected[signs != 0], atol=1e-3)


@pytest.mark.parametrize(
    ("make", "factor", "vectors"),
    [(workloads.monotone, 0.2, 145), (workloads.banded_operator, 0.05, 39)],
)
def test_memory_is_a_fixed_number_of_vectors(make, factor, vectors):
    problem = make(factor)
    assert peak_bytes(lambda: peers.ours(problem)) < vectors * problem.x0.nbytes


def test_judge_copies_a_dense_jacobian_only_once():
    problem = workloads.dense_linear(4)
    assert peak_bytes(lambda: peers.ours(problem)) < 2.6 * problem.jac(problem.x0).nbytes
