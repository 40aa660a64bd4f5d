"""`success` is true where, and only where, it should be."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from scipy_lmip import Ball

from ..helpers import DATA, METHODS, T, decay, decay_jac, recorded, solve, valley

BEST = least_squares(decay, [1, 1, 1], decay_jac, ftol=1e-15, xtol=1e-15, gtol=1e-15)
WRONG = {
    "negated": lambda p: -decay_jac(p),
    "one sign": lambda p: decay_jac(p) * [1, -1, 1],
    "swapped": lambda p: decay_jac(p)[:, [1, 0, 2]],
    "missing column": lambda p: decay_jac(p) * [1, 0, 1],
    "missing factor": lambda p: decay_jac(p) * np.column_stack([T**0, 1 / (T + 0.1), T**0]),
    "stale": lambda p: decay_jac([1, 0.3, 1]),
    "huge": lambda p: -1e8 * decay_jac(p),
    "tiny": lambda p: -1e-8 * decay_jac(p),
    "zero": lambda p: 0 * decay_jac(p),
}


@pytest.mark.parametrize("keywords", [{}, {"bounds": (0, 9)}, {"constraints": Ball(0, 9)}])
@pytest.mark.parametrize("name", WRONG)
def test_wrong_jacobian(name, keywords):
    fun, points = recorded(decay)
    result = solve(fun, [1, 1, 1], WRONG[name], **keywords)
    assert result.cost <= (0.5 + 1e-15) * decay(points[0]) @ decay(points[0])
    if result.cost > BEST.cost * 1.001:
        assert result.status == -3 and "`jac` is probably wrong" in result.message


@pytest.mark.parametrize("method", METHODS[1:])
def test_wrong_jacobian_under_the_printed_methods(method):
    for name in ("negated", "one sign", "missing column", "stale", "zero"):
        result = solve(decay, [1, 1, 1], WRONG[name], method=method)
        assert not result.success or result.cost < BEST.cost * 1.001, name


def test_slightly_inexact_jacobian_still_succeeds():
    result = solve(decay, [1, 1, 1], lambda p: decay_jac(p) * [1.1, 0.9, 1])
    assert result.success and result.cost == pytest.approx(BEST.cost, rel=1e-7)


@pytest.mark.parametrize("beyond", [np.nan, np.inf, 1e10, 1e200])
@pytest.mark.parametrize("jac", ["2-point", "3-point", decay_jac])
def test_wall(jac, beyond):
    def walled(p):
        return decay(p) if p[1] < 0.8 else np.full(T.size, beyond)

    with warnings.catch_warnings(), np.errstate(all="raise"):
        warnings.simplefilter("error")
        result = solve(walled, [1, 0.3, 1], jac, max_nfev=3000)
    assert result.status == -3 and result.x[1] == pytest.approx(0.8, abs=1e-3)
    assert "bounds" in result.message or "kink" in result.message


def test_nan_on_the_way_only_shortens_the_step():
    with np.errstate(invalid="ignore"):
        result = solve(lambda x: np.log(x) + 5, 10.0)
    assert result.success and result.x == pytest.approx(np.exp(-5))


@pytest.mark.parametrize("jac", ["2-point", "3-point", decay_jac])
@pytest.mark.parametrize("level", [1e-12, 1e-9, 1e-7, 1e-5])
@pytest.mark.parametrize("exact_data", [False, True])
def test_noise_floor_is_a_success(level, jac, exact_data):
    shift = BEST.fun if exact_data else 0.0

    def noisy(p):
        seed = np.frombuffer(p.tobytes(), np.uint32)
        return decay(p) - shift + level * np.random.default_rng(seed).standard_normal(T.size)

    result = solve(noisy, [1, 1, 1], jac)
    assert result.success
    assert_allclose(result.x, BEST.x, atol=max(1e-5, level**0.5))


def test_tolerances_below_the_noise_floor():
    assert solve(decay, [1, 1, 1], ftol=1e-15, xtol=1e-15, gtol=1e-15).success


@pytest.mark.parametrize("method", METHODS)
def test_flat_function_is_no_success(method):
    result = solve(lambda x: np.exp(-((T - x) ** 2)) - DATA, 500.0, method=method)
    assert result.status == -3 and "does not respond" in result.message


def test_start_at_a_minimum_with_a_zero_jacobian():
    assert solve(lambda x: x**2 + 5, 0.0, lambda x: 2 * x).success


@pytest.mark.parametrize("small", [1e-3, 1e-9])
def test_vanishing_column_does_not_hide_the_other_variables(small):
    def fun(x):
        return [x[0] + x[2] ** 2 + 1, x[1] - 3, x[0] + x[1] - 5, x[2] ** 2 + 1]

    result = solve(fun, [1, 1, small])
    assert result.success and result.cost == pytest.approx(2)


def test_symmetric_start_leaves_its_saddle():
    data = np.exp(-0.5 * T) + 2 * np.exp(-3 * T)
    result = solve(lambda p: p[0] * np.exp(-p[1] * T) + p[2] * np.exp(-p[3] * T) - data, np.ones(4))
    assert_allclose(sorted(result.x[1::2]), [0.5, 3], rtol=1e-6)


@pytest.mark.parametrize("combine", [np.add, np.multiply])
def test_redundant_parameters_do_not_drift(combine):
    """The differences' error may pass for a slope now and then, but only within the radius."""
    starts = [1, 1, 1, 0.7] * np.random.default_rng(0).uniform(0.7, 1.3, (20, 4))
    results = [solve(lambda p: decay([combine(p[0], p[3]), p[1], p[2]]), x0) for x0 in starts]
    assert all(fit.success and fit.cost == pytest.approx(BEST.cost, rel=1e-8) for fit in results)
    sizes = [abs(fit.x).max() for fit in results]
    assert np.median(sizes) < 10 and max(sizes) < 100


def test_root_of_high_order():
    def powell(x):
        return [x[0] + 10 * x[1], x[2] - x[3], (x[1] - 2 * x[2]) ** 2, (x[0] - x[3]) ** 2]

    result = solve(powell, [3, -1, 0, 1])
    assert result.success and abs(result.x).max() < 1e-5


@pytest.mark.parametrize("x0", [0.0, 1e-9, -0.2])
@pytest.mark.parametrize("residual_unit", [1e-9, 1e9])
@pytest.mark.parametrize("units", [[1e-9, 1, 1e9], [1e9, 1e-9, 1e-9], [1e9, 1e9, 1e9]])
def test_units_do_not_matter(units, residual_unit, x0):
    units = np.array(units)
    lb = np.minimum(x0, 0) * units  # a start at 0 is at a vertex; from below, two pass through 0
    start = ([x0] * 3 if x0 >= 0 else [1, x0, x0]) * units
    result = solve(lambda p: residual_unit * decay(p / units), start, bounds=(lb, np.inf))
    assert result.success
    assert_allclose(result.x / units, BEST.x, rtol=1e-5)


@pytest.mark.parametrize("offset", [1e6, 1.7e9])
def test_narrow_peak_at_a_large_offset(offset):
    data = 3 * np.exp(-((T - 2.2) ** 2)) + DATA / 100

    def peak(p, origin):
        return p[0] * np.exp(-((T + origin - p[1]) ** 2)) - data

    expected = least_squares(peak, [1, 1.7], args=(0,)).cost
    result = solve(peak, [1, offset + 1.7], args=(offset,))
    assert result.success and result.cost == pytest.approx(expected, rel=1e-3)


def test_cost_never_rises():
    costs = []
    solve(
        valley,
        [-1.2, 1],
        callback=lambda intermediate_result: costs.append(intermediate_result.cost),
    )
    assert len(costs) > 3 and (np.diff(costs) <= 0).all()
