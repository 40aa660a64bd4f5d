"""`jac_sparsity="auto"`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from benchmarks.problems import structured
from scipy_lmip import curve_fit

from ..helpers import METHODS, recorded, solve

N = 120
TARGET = np.linspace(0.1, 3, N)


@pytest.mark.parametrize("problem", structured.PATTERNS)
def test_large_patterns_take_few_calls(problem):
    def counted(x):
        calls.append(None)
        return fun(x)

    calls, (fun, x0) = [], problem()
    result = solve(counted, x0, jac_sparsity="auto")
    assert result.success and len(calls) < 300
    move = 1e-6 * np.random.default_rng(0).standard_normal(x0.size)
    assert_allclose(result.jac @ move, fun(result.x + move) - result.fun, atol=1e-9)


def test_pattern_is_exact():
    matrix = sparse.random_array((150, N), density=0.03, format="csr", random_state=0)
    result = solve(lambda x: matrix @ np.sin(x) - 0.1, np.zeros(N), jac_sparsity="auto", max_nfev=1)
    assert_allclose(result.jac.toarray(), matrix.toarray(), atol=1e-6)
    assert result.jac.nnz == matrix.nnz


def idle_branch(x):
    return np.r_[x - TARGET, np.where(x > 1.5, 3 * (x - 1.5) * np.roll(x, 17), 0)]


def one_idle_entry(x):
    return np.r_[x - TARGET, np.where(x[-1] > 2.9, 0.01 * x[5] * (x[-1] - 2.9), 0) + x[9] - 1]


def products(x):
    return np.r_[x - TARGET, np.prod([np.roll(x, k) for k in range(7)], axis=0) / 1000 - 1]


@pytest.mark.parametrize("fun", [idle_branch, one_idle_entry, products])
@pytest.mark.parametrize("jac", ["2-point", "3-point"])
def test_entries_that_the_start_hides_give_the_dense_minimum(fun, jac):
    found, dense = (solve(fun, np.zeros(N), jac, jac_sparsity=s) for s in ("auto", None))
    assert found.success and sparse.issparse(found.jac)
    assert_allclose(found.x, dense.x, atol=1e-5)


def test_idle_branch_under_a_nonlinear_constraint():
    limit = NonlinearConstraint(lambda x: x[0] ** 2 + x[1] ** 2, 1, 1)
    found, dense = (
        solve(one_idle_entry, np.full(N, 0.5), jac_sparsity=s, constraints=limit)
        for s in ("auto", None)
    )
    assert_allclose(found.x, dense.x, atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_each_method(method):
    result = solve(lambda x: x**3 - TARGET**3, TARGET + 0.01, jac_sparsity="auto", method=method)
    assert_allclose(result.x, TARGET, rtol=1e-5)


def test_probes_stay_within_the_bounds():
    fun, points = recorded(idle_branch)
    assert solve(fun, np.zeros(N), bounds=(0, 2), jac_sparsity="auto").success
    assert np.min(points) >= 0 and np.max(points) <= 2


def test_masked_residuals():
    mask = np.arange(2 * N) % 7 == 3
    result = solve(
        lambda x: np.ma.array(np.r_[x, x] - 2, mask=mask), np.ones(N), jac_sparsity="auto"
    )
    assert sparse.issparse(result.jac)
    assert_allclose(result.x, 2)


def test_dense_function_goes_on_dense_within_the_memory_limit():
    def fun(x):
        return np.cumsum(x) - TARGET

    result = solve(fun, np.zeros(N), jac_sparsity="auto")
    assert isinstance(result.jac, np.ndarray)
    assert_allclose(np.cumsum(result.x), TARGET)
    with pytest.raises(MemoryError, match="max_dense_bytes"):
        solve(fun, np.zeros(N), jac_sparsity="auto", options={"max_dense_bytes": 1e4})


def test_rows_that_must_be_kept_leave_it_dense():
    fun, points = recorded(lambda x: x - 1)
    row = LinearConstraint(np.ones(N), ub=0, keep_feasible=True)
    assert solve(fun, np.zeros(N), jac_sparsity="auto", constraints=row).success
    assert np.sum(points, axis=1).max() < 1e-12


def test_curve_fit():
    popt, pcov = curve_fit(
        lambda t, *p: np.repeat(p, 2), None, TARGET, np.ones(N // 2), jac_sparsity="auto"
    )
    assert_allclose(popt, TARGET.reshape(-1, 2).mean(axis=1))


@pytest.mark.parametrize("keywords", [{"jac_sparsity": "find"}, {"method": "trf"}])
def test_refusals(keywords):
    with pytest.raises(ValueError, match="jac_sparsity"):
        solve(idle_branch, np.zeros(N), **{"jac_sparsity": "auto", **keywords})
