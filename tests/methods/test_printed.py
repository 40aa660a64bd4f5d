"""The paper's methods: its steps, its rates and its tables."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import peers
from benchmarks.problems import paper
from scipy_lmip import Ball, L1Ball, SecondOrderCone, Simplex

from ..helpers import KINDS, METHODS, fit_linear, only, recorded, solve, valley

BOX = {problem.name: problem for problem in paper.box_problems()}


def norms_of(problem, **settings):
    norms = []

    def callback(intermediate_result):
        norms.append(np.linalg.norm(intermediate_result.fun))

    peers.ours(problem, callback=callback, **settings)
    return np.array(norms)


def test_local_method_takes_the_printed_step():
    matrix, data = np.array([[2.0, 1], [1, 3]]), np.array([-1.0, 4])
    x, options = np.array([0.1, 0.2]), {"maxiter": 1}
    f = matrix @ x - data
    expected = np.maximum(
        x - np.linalg.solve(matrix.T @ matrix + f @ f * np.eye(2), matrix.T @ f), 0
    )
    result = fit_linear(matrix, data, x, bounds=(0, np.inf), method="lmm-ip-local", options=options)
    assert_allclose(result.x, expected)


def test_step_2_counterexample_stays_feasible():
    matrix = np.array([[3.0, 3, 3], [3, 1, 0]])
    fun, points = recorded(lambda x: matrix @ x - [0.3, 0])
    solve(fun, [0, 0.1, 0], lambda x: matrix, (0, np.inf), "g-lmm-ip")
    assert len(points) > 2 and np.min(points) >= 0


class Sloppy:
    """The orthant, projected onto as badly as eps allows for its part within `radius` of 0."""

    def project_inexact(self, y, eps, start):
        exact = np.maximum(y, 0)
        if start is None or (y < 0).any():
            return exact
        return exact + np.sqrt(eps / y.size)  # moves by sqrt(eps), the most that the theory allows


@pytest.mark.parametrize("method", METHODS[1:])
def test_rates_without_full_rank_or_isolated_solutions(method):
    def ratios(theta):
        def fun(x):
            return np.array([1, 2]) * (x @ x - 3)

        problem = paper.Problem(
            "sphere", fun, np.array([1.02, 1, 1.01]), "cs", constraints=[Sloppy()]
        )
        norms = norms_of(
            problem, method=method, options={"theta": theta, "fatol": 1e-11}, xtol=None
        )
        return norms[1:] / norms[:-1]

    assert_allclose(ratios(0.3)[-5:], 0.3, rtol=0.02)
    falling = ratios(lambda k: 0.3 ** (k + 1))
    assert (np.diff(falling[1:]) < 0).all() and falling[-1] < 0.01


def test_exact_method_gives_the_papers_norms():
    options = {**paper.SPECTRAHEDRON_OPTIONS, "fatol": 1e-7}
    norms = norms_of(paper.completion(1000, 0), method="g-lmm-ip", options=options)
    assert_allclose(norms, paper.EXACT_NORMS, rtol=0.02)


@pytest.mark.parametrize("name", ["HS63", "HS77", "HS79", "EIGMAXA"])
def test_box_table_with_the_damping_that_fits_it(name):
    mus = []

    def mu(k, size):
        mus.append(min(mus[-1], size**2) if k else 0.5e-8 * size**2)
        return mus[-1]

    options = {"mu": mu, "eta1": 0, "eta2": 0, "fatol": 1e-6}
    result = peers.ours(BOX[name], method="g-lmm-ip", options=options)
    assert (result.nit, result.nfev) == paper.BOX_TABLE[name][:2]


def test_default_method_solves_the_box_problems():
    results = {name: peers.ours(problem, options={"fatol": 1e-6}) for name, problem in BOX.items()}
    assert all(np.linalg.norm(result.fun) <= 1e-6 for result in results.values())
    assert sum(results[name].nfev for name in paper.COUNTED) <= 60


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize(
    "item", [Simplex(), Ball(), L1Ball(), SecondOrderCone(), only("linear_minimizer", Simplex())]
)
def test_every_set_and_jacobian(item, method, kind):
    rng = np.random.default_rng(1)
    matrix = rng.standard_normal((6, 40))
    data = matrix @ np.r_[0.5, np.full(39, 0.5 / 39)]
    options = {"theta": 0.3, "fatol": 1e-8}
    result = fit_linear(
        matrix, data, np.zeros(40), kind, constraints=item, method=method, options=options
    )
    assert result.status == 5 and result.nproj >= result.nit


def test_fixed_point_that_is_not_stationary():
    t = np.arange(20.0, 31.0)
    keywords = {"bounds": (-np.inf, [1, np.inf]), "method": "lmm-ip-local", "max_nfev": 5000}
    result = solve(
        lambda p: p[0] - 6 + (p[1] - 0.5) * t, [1, 0.5], **keywords, options={"mu": lambda k, f: 0}
    )
    assert result.status == -3 and "'lmm-ip'" in result.message


@pytest.mark.parametrize(
    "option",
    [{"memory": 0}, {"eta1": 1e3}, {"eta2": 0}, {"eta3": 0.02}, {"gamma": 0.9}, {"beta": 0.1}],
)
def test_each_option_changes_the_path(option):
    def path(**options):
        fun, points = recorded(valley)
        solve(fun, [-1.2, 1], "cs", method="g-lmm-ip", options=options)
        return np.array(points)

    assert not np.array_equal(path(), path(**option))
