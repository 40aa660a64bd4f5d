"""Seven situations from public bug reports. Each cost was found by MINPACK, SLSQP or a formula."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint

from ..helpers import solve


def scatter(count):
    k = np.arange(1, count + 1)
    return np.sin(k * (0.7 * k + 1.3))


def check(result, cost, rel=1e-6):
    assert result.success
    assert result.cost == pytest.approx(cost, rel=rel)


def test_picofarads_beside_a_bound():
    seconds = np.linspace(1e-7, 2e-5, 30)
    volts = 3 * np.exp(-seconds / 4.7e-6) + scatter(30) / 100

    def discharge(p):
        return p[0] * np.exp(-seconds / (1e6 * p[1])) - volts

    check(solve(discharge, [2.5, 3e-12], bounds=(0, np.inf)), 0.000822040788331)


def test_float32_hidden_in_the_model():
    t = np.linspace(0, 4, 40, dtype=np.float32)
    data = 0.5 + 2.4 * np.exp(-1.3 * np.float64(t)) + 0.03 * scatter(40)

    def model(p):
        q = np.float32(p)
        return np.float64(q[0] * np.exp(-q[1] * t) + q[2]) - data

    check(solve(model, np.ones(3)), 0.00952377013388, rel=1e-4)


def test_forward_probe_is_nan():
    t = np.linspace(1, 6, 26)
    data = 1.8 * (t - 0.4) ** 1.5 + scatter(26) / 20
    with np.errstate(invalid="ignore"):
        check(solve(lambda p: p[0] * (t - p[1]) ** 1.5 - data, [1, 1]), 0.0176904767639)


def test_clipping_the_step_would_stall():
    t = np.arange(20.0, 31.0)
    result = solve(lambda p: p[0] - 6 + (p[1] - 0.5) * t, [1, 0.5], bounds=(-np.inf, [1, np.inf]))
    check(result, 12.5 * (t.size - t.sum() ** 2 / (t @ t)))


def test_model_that_raises_outside_its_constraint():
    t = np.linspace(0, 6, 25)

    def curves(k):
        return ([[1], [2]] * np.exp(-np.outer(k, t))).ravel()

    def guarded(k):
        assert k.sum() <= 1 + 1e-12
        return curves(k) - curves([0.8, 0.45]) - scatter(50) / 100

    cap = LinearConstraint([1, 1], ub=1, keep_feasible=True)
    check(solve(guarded, [0.2, 0.2], constraints=cap), 0.102180216918)


def test_sixty_nearly_parallel_rows_all_active_at_the_start():
    t, grid, powers = np.linspace(-1, 1, 30), np.linspace(-1, 1, 60), np.arange(6)
    data = np.tanh(6 * t) + scatter(30) / 20
    rising = LinearConstraint(powers * grid[:, None] ** np.maximum(powers - 1, 0), lb=0)
    result = solve(lambda c: t[:, None] ** powers @ c - data, np.zeros(6), constraints=rising)
    check(result, 0.434463489804)
    assert (rising.A @ result.x).min() > -1e-12


def test_stiff_sparse_smoother():
    t, knots = np.linspace(0, 1, 400), np.linspace(0, 1, 60)
    tents = np.column_stack([np.interp(t, knots, unit) for unit in np.eye(60)])
    matrix = sparse.csr_matrix(np.vstack([tents, np.diff(1e4 * np.eye(60), n=2, axis=0)]))
    data = np.pad(np.sin(5 * t) + 2 * t + scatter(400) / 20, (0, 58))
    result = solve(lambda c: matrix @ c - data, np.ones(60), lambda c: matrix, max_nfev=100)
    check(result, 35.3242025149)
