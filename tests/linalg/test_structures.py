"""Each linear solver, reached through the structure that calls for it."""

import tracemalloc
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import LinearConstraint, nnls

from benchmarks import peers
from benchmarks.problems import workloads
from scipy_lmip import Simplex
from scipy_lmip._linalg import normal as sparse_normal

from ..fitting.watching import peak_bytes
from ..helpers import KINDS, fit_linear, solve


def band(n, *values):
    offsets = np.arange(len(values)) - len(values) // 2
    return sparse.diags_array(
        [np.full(n - abs(k), float(v)) for k, v in zip(offsets, values)], offsets=offsets
    )


def structures(n, rng):
    base, ones, order = band(n, -1, 3, -1), np.ones((1, n)), rng.permutation(n)
    side = int(n**0.5)
    grid = sparse.kronsum(band(side, -1, 2.1, -1), band(side, -1, 2.1, -1))
    scattered = sparse.coo_array(
        (rng.standard_normal(4 * n), rng.integers(n, size=(2, 4 * n))), (n, n)
    )
    return {
        "banded": base,
        "shuffled": base.tocsr()[:, order],
        "grid": grid,
        "random": sparse.vstack([scattered, sparse.eye_array(n)]),
        "dense row": sparse.vstack([band(n, -1, 1, 0).tocsr()[1:], sparse.csr_array(ones)]),
        "dense column": sparse.vstack(
            [sparse.hstack([base, sparse.csr_array(ones.T)]), sparse.eye_array(n + 1)]
        ),
        "wide": sparse.hstack([base, sparse.eye_array(n)]),
        "wide with a dense column": sparse.hstack(
            [base, sparse.eye_array(n), sparse.csr_array(ones.T)]
        ),
    }


@pytest.mark.parametrize("tr_solver", [None, "exact"])
@pytest.mark.parametrize("name", structures(4, np.random.default_rng(0)))
def test_sparse_structure_stays_sparse(name, tr_solver):
    rng = np.random.default_rng(0)
    matrix = structures(1500 if (name, tr_solver) == ("random", "exact") else 10_000, rng)[
        name
    ].tocsr()
    n = matrix.shape[1]
    data = matrix @ np.maximum(rng.normal(1, 1, n), 0)
    tracemalloc.start()
    result = fit_linear(matrix, data, np.ones(n), "sparse", bounds=(0, np.inf), tr_solver=tr_solver)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success and np.linalg.norm(result.fun) < 1e-6 * np.linalg.norm(data)
    assert peak < 100e6  # an n x n array takes 800 MB


@pytest.mark.parametrize(("given", "n"), [(True, 100_000), (False, 3000)])
def test_boundary_value_problem_beyond_the_normal_equations(given, n):
    """J's condition number is n². At the larger size, only the augmented system copes with it."""
    matrix, truth = band(n, 1, -2, 1).tocsr(), np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    keywords = {"jac": lambda x: matrix} if given else {"jac_sparsity": matrix}
    result = solve(lambda x: matrix @ (x - truth), np.full(n, 0.5), **keywords)
    assert result.success and result.nfev < 25
    assert_allclose(result.x, truth, atol=1e-6)


@pytest.mark.parametrize(
    ("shape", "kind"),
    [
        *product([(300, 60), (60, 300)], KINDS),
        *product([(100, 700), (700, 450)], ["dense", "sparse"]),
    ],
)
def test_nonnegative_least_squares_with_overlapping_columns(shape, kind):
    rng = np.random.default_rng(1)
    matrix = np.exp(-(np.subtract.outer(*(np.linspace(0, 30, k) for k in shape)) ** 2))
    matrix[matrix < 1e-12] = 0
    data = matrix @ (rng.random(shape[1]) < 0.05) + rng.normal(0, 0.05, shape[0])
    result = fit_linear(matrix, data, np.zeros(shape[1]), kind, bounds=(0, np.inf))
    assert result.success
    assert result.cost <= 0.5 * nnls(matrix, data, maxiter=10**5)[1] ** 2 * (1 + 1e-5)


@pytest.mark.parametrize("n", [10, 60])
@pytest.mark.parametrize("condition", [1e4, 1e7, 1e10])
def test_ill_conditioned_dense_problem(condition, n):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((m, n)))[0] for m in (2 * n, n))
    matrix = left * np.geomspace(1, 1 / condition, n) @ right.T
    result = fit_linear(matrix, matrix @ np.ones(n), np.zeros(n))
    assert result.success
    assert_allclose(result.x, 1, atol=1e-13 * condition + 1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(400, 120), (120, 400)])
def test_rank_deficient_problem(shape, kind):
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((shape[0], 50)) @ rng.standard_normal((50, shape[1]))
    data = rng.standard_normal(shape[0])
    expected = np.linalg.lstsq(matrix, data, 1e-10)[0]
    result = fit_linear(matrix, data, np.zeros(shape[1]), kind)
    assert result.success and np.linalg.norm(result.x) < 2 * np.linalg.norm(expected)
    assert_allclose(result.fun, matrix @ expected - data, atol=1e-5)


@pytest.mark.parametrize("keywords", [{"bounds": (0, 1)}, {"constraints": Simplex()}])
def test_wide_problem_needs_no_square_array(keywords):
    matrix = np.random.default_rng(0).standard_normal((20, 20_000))
    data = matrix[:, :50].mean(axis=1)
    result = fit_linear(
        matrix, data, np.zeros(20_000), options={"max_dense_bytes": 1e8}, **keywords
    )
    assert result.success and result.cost < 1e-15


def test_robust_fit_with_a_free_gauge():
    problem = workloads.bundle(0.06)
    result = peers.ours(problem)
    assert result.success
    assert peers.trf(replace(problem, x0=result.x), max_nfev=5).cost > result.cost * (1 - 1e-7)


def test_rows_in_a_border_share_one_factorisation(monkeypatch):
    """One system of this pattern is solved fastest by iterating, but forty are not."""
    rng, n, runs = np.random.default_rng(0), 600, []
    scattered = sparse.random_array((n, n), density=3 / n, random_state=rng)
    matrix = sparse.vstack([3 * sparse.eye_array(n), scattered], "csr")
    rows, data = rng.standard_normal((40, n)), rng.standard_normal(2 * n)
    iterate = sparse_normal.conjugate_gradients
    monkeypatch.setattr(
        sparse_normal, "conjugate_gradients", lambda *a, **k: runs.append(1) or iterate(*a, **k)
    )
    result = solve(
        lambda x: matrix @ x - data,
        np.zeros(n),
        lambda x: matrix,
        constraints=LinearConstraint(rows, 0, 0),
    )
    system = np.block([[(matrix.T @ matrix).toarray(), rows.T], [rows, np.zeros((40, 40))]])
    expected = np.linalg.solve(system, np.r_[matrix.T @ data, np.zeros(40)])[:n]
    assert_allclose(result.x, expected, atol=1e-6)
    assert result.success and len(runs) < 40


def test_only_one_factor_is_held_at_a_time():
    """On a grid of 100 x 100 a band factor has at most 16 MB, and all else about 10."""
    problem, results = workloads.obstacle(), []
    peak = peak_bytes(lambda: results.append(peers.ours(problem)))
    assert results[0].success and peak < 2 * 16e6
