"""Callables that reuse their output, or overwrite their arguments."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from scipy_lmip import Block, curve_fit

from ..helpers import DATA, T, decay, decay_jac, solve


def careless(function, size):
    buffer = np.empty(size)

    def wrapper(v):
        buffer[:] = np.ravel(function(v))
        v[:] = np.nan
        return buffer

    return wrapper


@pytest.mark.parametrize("loss", ["linear", "huber"])
@pytest.mark.parametrize("n", [5, 40])
def test_operator_products(n, loss):
    matrix = np.random.default_rng(0).standard_normal((60, n))
    data = matrix.sum(axis=1) + 0.1 * np.sin(np.arange(60))
    products = careless(matrix.dot, 60), careless(matrix.T.dot, n)
    ours, expected = (
        solve(lambda x: matrix @ x - data, np.zeros(n), lambda x, j=j: j, (-1, 1), loss=loss)
        for j in (LinearOperator(matrix.shape, *products, dtype=float), matrix)
    )
    assert ours.success and ours.cost == pytest.approx(expected.cost, rel=1e-7)


def test_one_operator_that_is_updated_in_place():
    state = np.empty((30, 3))
    # From SciPy 1.18 on, `aslinearoperator` keeps a copy for `rmatvec`, which would go stale.
    operator = LinearOperator(state.shape, state.dot, state.T.dot, dtype=float)

    def jac(p):
        state[:] = decay_jac(p)
        return operator

    def walled(p):  # this ends in a second attempt, which linearises elsewhere
        return decay(p) if p[1] < 0.8 else np.full(30, np.nan)

    result = solve(walled, [1, 0.3, 1], jac, tr_solver="lsmr", max_nfev=1000)
    assert_allclose(result.jac @ np.eye(3), decay_jac(result.x))
    assert_allclose(result.grad, result.fun @ decay_jac(result.x))


def test_large_jacobian_in_a_ring_of_buffers():
    t, ring = np.linspace(0, 4, 60_000), [np.empty((60_000, 2)) for _ in range(3)]

    def jac(p):
        ring.append(ring.pop(0))
        ring[0][:] = np.column_stack([np.exp(-p[1] * t), -p[0] * t * np.exp(-p[1] * t)])
        return ring[0]

    result = solve(lambda p: p[0] * np.exp(-p[1] * t) - 1 / (1 + t), [3, 3], jac)
    assert result.success and not any(np.shares_memory(result.jac, array) for array in ring)


def test_model_that_overwrites_xdata():
    def model(t, a, k, c):
        t *= -k
        return a * np.exp(t) + c

    given = T.copy()
    assert_allclose(curve_fit(model, given, DATA)[0], solve(decay, [1, 1, 1]).x, rtol=1e-6)
    assert_array_equal(given, T)


@pytest.mark.parametrize("block", [False, True])
def test_constraint_functions(block):
    def hess(x, v):
        factor, x[:], v[:] = 2 * v[0], np.nan, np.nan
        return LinearOperator((2, 2), careless(lambda d: factor * d, 2), dtype=float)

    def jac(x):
        row = 2 * x[None]
        return LinearOperator((1, 2), careless(row.dot, 1), careless(row.T.dot, 2), dtype=float)

    disc = NonlinearConstraint(careless(lambda x: x @ x, 1), 0, 1, jac, hess)
    result = solve(
        lambda x: x - [3, 4], [0.1, 0.1], constraints=Block([0, 1], disc) if block else disc
    )
    assert_allclose(result.x, [0.6, 0.8], atol=1e-6)


@pytest.mark.parametrize("role", ["jac_sparsity", "jac", "constraint", "pattern of a constraint"])
def test_sparse_matrices_keep_the_order_of_their_entries(role):
    matrix = sparse.csr_array(([1.0, 2.0, 3.0], [1, 0, 1], [0, 2, 3]), shape=(2, 2))
    rows = {"fun": lambda x: matrix @ x, "lb": -9, "ub": 9}
    keywords = {
        "jac_sparsity": {"jac_sparsity": matrix},
        "jac": {"jac": lambda x: matrix},
        "constraint": {"constraints": NonlinearConstraint(**rows, jac=lambda x: matrix)},
        "pattern of a constraint": {
            "constraints": Block(
                [0, 1], NonlinearConstraint(**rows, finite_diff_jac_sparsity=matrix)
            )
        },
    }
    assert solve(lambda x: matrix @ x - 1, [0, 0], **keywords[role]).success
    assert matrix.data.tolist() == [1, 2, 3] and matrix.indices.tolist() == [1, 0, 1]


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_copies_of_a_result_are_whole(duplicate):
    operator = LinearOperator((2, 2), lambda v: 2 * v, lambda v: 2 * v, dtype=float)
    result = solve(lambda x: 2 * x - 1, [0, 0], lambda x: operator)
    twin = duplicate(result)
    assert twin.keys() == result.keys() and (twin.x is result.x) == (duplicate is copy.copy)
    assert_array_equal(twin.jac @ np.ones(2), [2, 2])
