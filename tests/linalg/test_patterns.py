"""Elimination, Gram matrices by runs and fixed orderings, against dense algebra; and whole fits."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import LinearConstraint, least_squares

from benchmarks import peers
from benchmarks.problems import geometry, workloads
from scipy_lmip._linalg.cholesky import Ordering, Pattern, SparseCholesky
from scipy_lmip._linalg.gram import gram_pattern
from scipy_lmip._linalg.indefinite import FixedPattern
from scipy_lmip._linalg.iterative import FORCING, conjugate_gradients
from scipy_lmip._linalg.normal import NormalMatrix, Strategy
from scipy_lmip._linalg.schur import Schur
from scipy_lmip._linalg.supernodal import Supernodal, eliminate_groups, find_supernodes

from ..helpers import solve


def arrow(rng, tidy):
    """Blocks of own variables that each meet a few shared ones, perhaps in no order at all."""
    sizes, shared = rng.integers(3 if tidy else 1, 4, 150), 12
    own = sparse.block_diag([rng.standard_normal((4, size)) for size in sizes]).toarray()
    seen = np.repeat(rng.random((sizes.size, shared)) < 0.3, 4, axis=0)
    matrix = np.hstack([own, seen * rng.standard_normal(seen.shape)])
    if tidy:
        return sparse.csr_array(matrix)
    matrix = np.vstack([matrix, np.eye(matrix.shape[1])[-3:], np.zeros(matrix.shape[1])])
    matrix = np.hstack([matrix, np.zeros((len(matrix), 2))])
    return sparse.csr_array(rng.permutation(rng.permutation(matrix), axis=1))


def check_solver(rng, factor, matrix):
    n, gram = matrix.shape[1], (matrix.T @ matrix).toarray()
    for free in (None, np.flatnonzero(rng.random(n) < 0.7), np.arange(3)):
        chosen = np.arange(n) if free is None else free
        damping, b = rng.uniform(0.01, 1, chosen.size), rng.standard_normal(chosen.size)
        expected = np.linalg.solve(gram[np.ix_(chosen, chosen)] + np.diag(damping), b)
        assert_allclose(factor(damping, free)(b), expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("tidy", [True, False])
def test_elimination(tidy, seed):
    rng = np.random.default_rng(seed)
    matrix = arrow(rng, tidy)
    plan = Pattern(matrix).schur
    assert plan.kept.size == 12
    check_solver(rng, Schur(plan, matrix).factor, matrix)


def random_graph(rng, count=400, noise=0.01):
    """A planar pose graph with loops between far poses, from exact poses and noisy edges."""
    poses = np.cumsum(rng.normal([1, 0, 0], [0.5, 1, 0.2], (count, 3)), axis=0)
    first = np.r_[np.arange(count - 1), rng.integers(0, count // 2, count // 2)]
    second = np.r_[np.arange(1, count), rng.integers(count // 2, count, count // 2)]
    d = poses[second] - poses[first]
    way = np.exp(-1j * poses[first, 2]) * (d[:, 0] + 1j * d[:, 1])
    measured = np.column_stack([way.real, way.imag, d[:, 2]]) + rng.normal(0, noise, d.shape)
    return geometry.Graph(poses, first, second, measured, np.tile(np.eye(3), (len(d), 1, 1)))


@pytest.mark.parametrize("shuffled", [False, True])
def test_one_ordering_serves_every_jacobian(shuffled):
    rng = np.random.default_rng(0)
    problem = geometry.pose_graph(random_graph(rng), "graph")
    rows = rng.permutation(problem.fun(problem.x0).size) if shuffled else slice(None)
    pattern = Pattern(problem.jac(problem.x0)[rows])
    assert (pattern.gram_plan is None) == shuffled
    ordering = None
    for x in (0 * problem.x0, problem.x0):  # the first Jacobian has many more zeros
        matrix = problem.jac(x)[rows]
        gram = matrix.T.tocsr() @ matrix if shuffled else pattern.gram_plan.gram(matrix)
        ordering = ordering or Ordering(gram, pattern)
        cholesky = SparseCholesky(gram, ordering)
        assert pattern.matches(matrix) and cholesky.ordering.general
        check_solver(rng, cholesky.factor, matrix)


def grid(rng, side, dimensions):
    """Weighted differences between the neighbours of a grid, with the variables in no order."""
    nodes = rng.permutation(side**dimensions).reshape([side] * dimensions)
    first = np.concatenate([np.moveaxis(nodes, axis, 0)[1:].ravel() for axis in range(dimensions)])
    second = np.concatenate(
        [np.moveaxis(nodes, axis, 0)[:-1].ravel() for axis in range(dimensions)]
    )
    places = np.tile(np.arange(first.size), 2), np.r_[first, second]
    return sparse.csr_array((rng.uniform(0.5, 2, 2 * first.size), places))


def apart(rng):
    """Unconnected parts, and variables that no row has."""
    parts = [grid(rng, 15, 2), sparse.csr_array((1, 200)), grid(rng, 5, 3)]
    return sparse.csr_array(sparse.block_diag(parts))


def chain_with_hub(rng):
    """Here the numbers underflow in the trial factorisation, which then misses some fill."""
    chain = grid(rng, 1500, 1)
    return sparse.csr_array(sparse.hstack([chain, np.ones((chain.shape[0], 1))]))


def poses(rng):
    problem = geometry.pose_graph(random_graph(rng), "graph")
    return problem.jac(problem.x0)


def supernodal(matrix):
    pattern = Pattern(matrix)
    gram = gram_pattern(pattern.ones())
    return Supernodal(gram, find_supernodes(eliminate_groups(gram, pattern.groups), np.inf))


@pytest.mark.parametrize(
    "make",
    [
        partial(grid, side=30, dimensions=2),
        partial(grid, side=9, dimensions=3),
        apart,
        chain_with_hub,
        poses,
        partial(arrow, tidy=False),
    ],
)
def test_supernodal_factorisation(make):
    rng = np.random.default_rng(0)
    matrix = make(rng)
    gram, factors = matrix.T.tocsr() @ matrix, supernodal(matrix)
    data, diagonal = factors.arrange(gram), gram.diagonal()

    def factor(damping, free):
        return factors.solver(data, damping + (diagonal if free is None else diagonal[free]), free)

    check_solver(rng, factor, matrix)
    columns = rng.standard_normal((diagonal.size, 3))
    found = factor(np.ones(diagonal.size), None)(columns)
    assert_allclose(gram @ found + found, columns, atol=1e-9)
    assert factor(-diagonal, None) is None  # it is indefinite


def test_a_grid_in_space_leaves_its_band_after_one_factorisation():
    rng = np.random.default_rng(0)
    matrix = grid(rng, 20, 3)
    gram, b = matrix.T.tocsr() @ matrix, rng.standard_normal(matrix.shape[1])
    cholesky = SparseCholesky(gram, Ordering(gram, Pattern(matrix)))
    for is_banded in (True, False, False):
        x = cholesky.factor(np.ones(b.size))(b)
        assert cholesky.ordering.banded == is_banded
        assert_allclose(gram @ x + x, b, atol=1e-9)


@pytest.mark.parametrize(("height", "forms_gram"), [(6, True), (2, False)])
def test_iterates_on_the_gram_matrix_only_if_that_is_smaller(height, forms_gram):
    rng = np.random.default_rng(0)
    matrix = sparse.csr_array(sparse.kron(grid(rng, 10, 3), np.ones((height, 6)), "csr"))
    matrix.data = rng.standard_normal(matrix.nnz)
    strategy, b = Strategy(budget=200), rng.standard_normal(matrix.shape[1])
    normal = NormalMatrix(matrix, strategy)
    x = normal.solver(np.full(b.size, 10.0))(b)
    assert strategy.budget and (normal.known_gram is not None) == forms_gram
    missed = matrix.T @ (matrix @ x) + 10 * x - b
    assert np.linalg.norm(missed) <= 2 * FORCING * np.linalg.norm(b)  # it holds in scaled variables


def test_a_misleading_guess_does_not_spoil_conjugate_gradients():
    diagonal, b = np.linspace(1, 50, 200), np.ones(200)
    for guess in (1e12 * np.cos(np.arange(200)), -b / diagonal, 0 * b):
        x, accurate = conjugate_gradients(lambda v: diagonal * v, None, b, 100, 1e-10, guess)
        assert accurate
        assert_allclose(x, b / diagonal, rtol=1e-7)


def test_a_zero_pivot_is_noticed_when_a_factor_is_used_again():
    ones = sparse.csr_array(np.ones((2, 2)))
    engine = FixedPattern(ones)
    data = engine.arrange(ones)
    assert_allclose(engine.solver(data, np.full(2, 2.0), None)(np.full(2, 3.0)), 1)
    assert engine.solver(data, np.ones(2), None) is None


def test_two_factorisations_of_one_pattern_live_side_by_side():
    problem = geometry.pose_graph(random_graph(np.random.default_rng(0)), "graph")
    matrix = problem.jac(problem.x0)
    gram, b = matrix.T.tocsr() @ matrix, np.ones(problem.x0.size)
    cholesky = SparseCholesky(gram, Ordering(gram, Pattern(matrix)))
    solvers = {level: cholesky.factor(level * b) for level in (1.0, 2.0, 3.0)}
    for level, solver in solvers.items():
        assert_allclose(gram @ solver(b) + level * solver(b), b, atol=1e-7)


def test_pose_graph_from_a_poor_start():
    rng = np.random.default_rng(1)
    problem = geometry.pose_graph(random_graph(rng, noise=0.0), "graph")
    start = problem.x0 + rng.normal(0, 0.1, problem.x0.size)
    result = solve(problem.fun, start, problem.jac)
    assert result.success
    assert_allclose(result.x, problem.x0, atol=1e-7)


@pytest.mark.parametrize("loss", ["huber", "soft_l1"])
def test_robust_pose_graph_from_odometry(loss):
    """Every loop is an outlier at the start, where Newton's weights are far too soft."""
    problem = geometry.pose_graph(geometry.read_graph("manhattan"), "manhattan")
    result = solve(problem.fun, problem.x0, problem.jac, loss=loss, max_nfev=60)
    plain = solve(problem.fun, problem.x0, problem.jac)
    from_plain = solve(problem.fun, plain.x, problem.jac, loss=loss)
    assert result.success and result.cost == pytest.approx(from_plain.cost, rel=1e-6)


@pytest.mark.parametrize("form", ["given", "sparsity", "robust", "row"])
def test_global_fit(form):
    problem = geometry.global_fit(sets=60, points=25)
    dense = {"jac": lambda x: problem.jac(x).toarray(), "bounds": problem.bounds}
    keywords = {"jac": problem.jac, "bounds": problem.bounds}
    if form == "sparsity":
        keywords = {"jac_sparsity": problem.jac(problem.x0) != 0, "bounds": problem.bounds}
    if form == "robust":
        dense["loss"] = keywords["loss"] = "soft_l1"
    if form == "row":
        keywords["constraints"] = LinearConstraint(np.eye(problem.x0.size)[0], ub=0.5)
        dense["bounds"] = 0, np.r_[0.5, np.full(problem.x0.size - 1, np.inf)]
    result = solve(problem.fun, problem.x0, **keywords)
    assert result.success
    assert result.cost == pytest.approx(least_squares(problem.fun, problem.x0, **dense).cost, 1e-6)


def test_gauge_freedom_with_a_loss_and_differences():
    problem = workloads.bundle(0.06)
    result = peers.ours(problem)
    again = least_squares(problem.fun, result.x, x_scale="jac", max_nfev=5, **problem.keywords)
    assert result.success and again.cost > result.cost * (1 - 1e-6)


@pytest.mark.parametrize("n", [150, 250, 3000])
def test_large_curved_residuals_converge_at_any_size(n):
    """Gauss-Newton alone converges at the rates `bend`, up to 0.95, towards x = 0."""
    bend = np.linspace(0.5, 0.95, n)
    result = solve(
        lambda x: np.r_[x + 1, bend * x**2 + x - 1],
        np.full(n, 0.3),
        lambda x: sparse.vstack([sparse.eye_array(n), sparse.diags_array(2 * bend * x + 1)]),
    )
    assert result.success and result.cost < n * (1 + 1e-8) and result.njev < 30


@pytest.mark.parametrize("name", ["intel", "manhattan", "parking-garage"])
def test_public_pose_graphs(name):
    problem = geometry.pose_graph(geometry.read_graph(name), name)
    result = peers.ours(problem)
    assert result.success and result.cost == pytest.approx(geometry.GRAPHS[name], rel=1e-5)


def test_ladybug():
    result = peers.ours(geometry.bundle(geometry.read_scene()))
    assert result.success and result.cost == pytest.approx(geometry.LADYBUG, rel=1e-5)


@pytest.mark.parametrize("hubs", [2, 150])
def test_grid_with_variables_that_many_rows_share(hubs):
    rng = np.random.default_rng(0)
    edges = grid(rng, 35, 2)
    seen = sparse.random_array((edges.shape[0], hubs), density=min(0.3, 5 / hubs), random_state=rng)
    matrix = sparse.hstack([edges, seen], "csr")
    gram, pattern = matrix.T.tocsr() @ matrix, Pattern(matrix).of_gram()
    engine = FixedPattern(pattern)
    data, diagonal = engine.arrange(gram), gram.diagonal()

    def factor(damping, free):
        return engine.solver(data, damping + (diagonal if free is None else diagonal[free]), free)

    check_solver(rng, factor, matrix)
    check_solver(rng, SparseCholesky(gram, Ordering(gram, Pattern(matrix))).factor, matrix)
