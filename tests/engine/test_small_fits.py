"""Small fits end alike by every route, within their budget and their memory."""

import tracemalloc

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from scipy_lmip import confidence_interval, curve_fit
from scipy_lmip._engine import IS_COMPILED

from ..helpers import DATA, T, decay, recorded, solve

STARTS = [[2, 1, 0.4], [1, 1, 0], [9, 5, 3], [0.1, 0.1, 0.1]]


def model(t, a, k, c):
    return a * np.exp(-k * t) + c


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-1, 10), (-1, [10, 10, 0.45])])
@pytest.mark.parametrize("x0", STARTS[:2])
def test_both_back_ends_give_the_same_fields(x0, bounds):
    plain = solve(decay, x0, bounds=bounds)
    whole = solve(decay, x0, bounds=bounds, tr_solver="lsmr")
    assert plain.keys() == whole.keys() and plain.success
    for name in ("x", "cost", "fun", "jac", "active_mask", "bound_multipliers", "maxcv"):
        assert_allclose(plain[name], whole[name], rtol=1e-4, atol=1e-5)
        assert np.shape(plain[name]) == np.shape(whole[name])


@pytest.mark.parametrize("x0", STARTS)
def test_watching_changes_nothing(x0):
    seen = []
    watched, plain = solve(decay, x0, callback=seen.append), solve(decay, x0)
    assert_array_equal(watched.x, plain.x)
    assert (watched.nfev, watched.njev, watched.nit) == (plain.nfev, plain.njev, plain.nit)
    assert len(seen) == plain.nit


@pytest.mark.parametrize("odd", [list, tuple, np.ma.array, lambda r: r.astype(object)])
@pytest.mark.parametrize("onset", [0, 2, 4, 9])
def test_a_function_may_change_its_type_at_any_call(odd, onset):
    fun, points = recorded(lambda p: odd(decay(p)) if len(points) > onset else decay(p))
    assert_allclose(solve(fun, STARTS[0]).x, solve(decay, STARTS[0]).x, rtol=1e-6)


@pytest.mark.parametrize("limit", range(1, 6))
def test_the_budget_holds(limit):
    assert solve(decay, STARTS[0], max_nfev=limit).nfev <= limit


def test_a_spent_budget_is_no_failure_where_ftol_is_met():
    whole = solve(decay, STARTS[0])
    short = solve(decay, STARTS[0], max_nfev=whole.nfev - 1)
    assert short.success and short.cost == pytest.approx(whole.cost, rel=1e-8)


def test_a_result_keeps_its_own_data():
    t, y = T.copy(), DATA.copy()
    result = curve_fit(model, t, y, STARTS[0], full_output=True)[2]["result"]
    expected = confidence_interval(result)
    t[:], y[:] = 0, 0
    assert_array_equal(confidence_interval(result), expected)


def test_a_long_fit_needs_little_more_memory_than_scipys():
    t = np.linspace(0, 5, 500_000)
    y = model(t, 3, 1, 0.5) + np.random.default_rng(0).normal(0, 0.1, t.size)
    peaks = []
    for fitter in (curve_fit, scipy.optimize.curve_fit):
        tracemalloc.start()
        fitter(model, t, y, [2, 1.3, 0.2])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[0] <= (1.5 if IS_COMPILED else 1.7) * peaks[1]  # NumPy makes temporaries
