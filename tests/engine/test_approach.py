"""Bounds are approached, and a doubtful end gets a second attempt."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from ..helpers import DATA, T, decay, recorded, solve


@pytest.mark.parametrize("phase", np.linspace(1.8, 4.4, 6))
def test_amplitude_does_not_hide_its_phase(phase):
    t = np.linspace(0, 6, 25)
    result = solve(
        lambda p: p[0] * np.sin(t + p[1]) - np.sin(t + phase), [1, 0], bounds=([0, -np.inf], np.inf)
    )
    assert result.success and result.cost < 1e-20


def test_active_bound_is_met_exactly():
    result = solve(lambda p: decay([p[0], p[1], 1 + p[2]]), [1, 1, 1], bounds=(0, np.inf))
    assert result.x[2] == 0 and result.active_mask.tolist() == [0, 0, -1]


def test_absent_term_ends_on_its_bound():
    result = solve(lambda p: decay([2, 1, 1]) + p[0] * np.exp(-p[1] * T), [1, 1], bounds=(0, 3))
    assert result.success and result.x[0] == 0


def test_linear_problem_lands_at_once():
    n = 5000
    target = np.sin(1 + np.arange(n))
    result = solve(lambda x: x - target, np.ones(n), lambda x: sparse.eye_array(n), (0, np.inf))
    assert result.nit == 1
    assert_array_equal(result.x == 0, target <= 0)


def raising(p):
    return [p[0] + 1 + 0 / float(p[0]), p[1] - 2]


def warning(p):
    return [p[0] + 1 + np.exp(-1 / p[0]) * 1e-9, p[1] - 2]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("x0", [0.0, 0.5])
@pytest.mark.parametrize("fun", [raising, warning, lambda p: [p[0] + 1 + 0 * math.log(p[0]), 0]])
def test_model_that_is_undefined_on_its_active_bound(fun, x0):
    result = solve(fun, [x0, 1], bounds=(0, np.inf))
    assert result.success and 0 < result.x[0] < 1e-8 and result.active_mask[0] == -1


def test_model_that_always_divides_by_zero_still_lands():
    with pytest.warns(RuntimeWarning):
        result = solve(lambda p: p + 1 + np.exp(-1 / np.zeros(1)), 1.0, bounds=(0, np.inf))
    assert result.x == 0


def test_jacobian_that_raises_on_the_bound():
    result = solve(lambda x: x + 1, 1.0, lambda x: [[float(x[0]) / float(x[0])]], (0, np.inf))
    assert result.success and result.x == 0


def test_exception_that_recurs_inside_is_the_users():
    def fun(x):
        if x[0] < 1e-3:
            raise KeyError("mine")
        return x + 1

    with pytest.raises(KeyError, match="mine"):
        solve(fun, 1.0, bounds=(0, np.inf))


def walled(p):
    return decay(p) if p[1] < 0.8 else np.full(DATA.size, np.nan)


@pytest.mark.parametrize("max_nfev", [90, 130, 1000])
def test_second_attempt_shares_the_budget_and_the_callback(max_nfev):
    costs = []
    fun, points = recorded(walled)
    both = solve(
        fun,
        [1, 0.3, 1],
        max_nfev=max_nfev,
        callback=lambda intermediate_result: costs.append(intermediate_result.cost),
    )
    assert both.nfev <= max_nfev and len(costs) == both.nit and (np.diff(costs) <= 0).all()
    assert both.cost == costs[-1]
    starts = sum(np.array_equal(point, [1, 0.3, 1]) for point in points)
    assert starts == 2 or max_nfev < 1000


def test_gauge_freedom_is_no_reason_to_try_again():
    fun, points = recorded(lambda p: decay([p[0] * p[3], p[1], p[2]]))
    result = solve(fun, [1, 1, 1, 0.7])
    assert_allclose(result.x[1], 1.3, atol=0.05)
    assert sum(np.allclose(point, [1, 1, 1, 0.7]) for point in points) == 5  # F and one Jacobian
