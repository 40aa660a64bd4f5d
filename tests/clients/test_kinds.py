"""The kinds of fault that real packages met, on other problems than the ones that showed them."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeWarning

from benchmarks.problems import everyday, rough, starts
from scipy_lmip import confidence_interval, curve_fit

from ..helpers import DATA, T, decay, decay_jac, recorded, solve
from .test_reduced import ROUND, spot_jacobian, spot_residuals


@pytest.mark.parametrize("fit", [*starts.symmetric(7, repeats=2)], ids=lambda fit: fit.name)
def test_symmetric_starts(fit):
    assert fit.score(curve_fit)[0] == "right"


@pytest.mark.parametrize("seed, k", [(1, 12), (3, 2), (4, 11)])
def test_peaks_that_gain_only_by_parting_and_narrowing(seed, k):
    fit = next(fit for fit in starts.symmetric(seed) if fit.name == f"coinciding peaks/{k}")
    assert fit.score(curve_fit)[0] == "right"


def test_second_attempt_breaks_the_symmetry_of_its_start():
    """The first attempt keeps both peaks together, and ends with them as a dipole."""
    models = {"coinciding Lorentzians": starts.OTHER_SYMMETRIC["coinciding Lorentzians"]}
    outcomes = [fit.score(curve_fit)[0] for fit in starts.symmetric(0, models=models)]
    assert outcomes.count("right") >= 17 and "false" not in outcomes


@pytest.mark.parametrize("size", 10.0 ** np.arange(2, 13, 2))
@pytest.mark.parametrize("half", [0.06, 3, 200])
def test_an_amplitude_that_is_far_too_small_grows_first(size, half):
    x = half * np.linspace(0.1, 5, 20)
    found, _ = curve_fit(lambda x, a, k: a * x / (k + x), x, size * x / (half + x), [1, 1])
    assert_allclose(found, [size, half], rtol=1e-6)


def test_a_valley_that_is_straight_in_the_logarithms():
    """The prefactor falls through ten decades, and straight steps run out of evaluations."""
    x = np.linspace(300, 400, 20)
    y = 1e5 * np.exp(-4e3 / x)
    fit = solve(lambda p: p[0] * np.exp(-p[1] / x) - y, [1e15, 1.3e4], bounds=(0, np.inf))
    assert_allclose(fit.x, [1e5, 4e3], rtol=1e-6)
    assert fit.success


def test_a_long_step_along_a_valley_may_meet_an_exception():
    x, refused = np.linspace(300, 400, 20), []

    def strict(p):
        if p[0] < 1e12 and not refused:
            refused.append(p)
            raise OverflowError
        return p[0] * np.exp(-p[1] / x) - 1e5 * np.exp(-4e3 / x)

    assert_allclose(solve(strict, [1e15, 1.3e4], bounds=(0, np.inf)).x, [1e5, 4e3], rtol=1e-6)
    assert refused


def test_typed_starts():
    outcomes = [fit.score(curve_fit)[0] for fit in starts.typed(everyday.MODELS)]
    assert outcomes.count("right") >= 280 and "false" not in outcomes


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize("fit", [*rough.rough(7, repeats=2)], ids=lambda fit: fit.name)
def test_rough_models(fit):
    assert fit.cost(curve_fit(**fit.call)[0]) < 1.2 * fit.cost(fit.truth)


@pytest.mark.parametrize("jac", ["2-point", "3-point", spot_jacobian])
@pytest.mark.parametrize("oblong", [0, 1e-14, 1e-9])
def test_an_idle_angle_stays_in_its_range(jac, oblong):
    fun, points = recorded(spot_residuals)
    assert solve(fun, ROUND + oblong * np.eye(7)[3], jac).cost < 1.04
    assert abs(np.array(points)[:, 5]).max() < 1e5


@pytest.mark.parametrize("size", [1e6, 1e12, 1e20])
@pytest.mark.parametrize("start", [0, 1])
def test_a_linear_variable_may_leap(size, start):
    matrix = np.column_stack([T / size, np.ones(T.size)])
    fit = solve(lambda p: matrix @ p - (3 * T + 2), [start, 1], lambda p: matrix)
    assert_allclose(fit.x, [3 * size, 2], rtol=1e-7)


@pytest.mark.parametrize("size", [1e9, 1e12, 1e15])
def test_huge_data_from_a_start_of_ones(size):
    fit = solve(lambda p: decay(p) + DATA - size * DATA, [1, 1, 1])
    assert_allclose(fit.x / [size, 1, size], solve(decay, [1, 1, 1]).x, rtol=1e-4)


def test_a_peak_on_unix_time_is_no_root():
    t = 1.7e9 + np.linspace(0, 0.02, 50)
    y = 2 * everyday.bell(t, 1.7e9 + 0.01, 2e-3) + 0.01 * np.random.default_rng(0).normal(size=50)

    def fun(p):
        return p[0] * everyday.bell(t, p[1], p[2]) - y

    fit = solve(fun, [1.5, 1.7e9 + 0.011, 3e-3])
    assert fit.cost <= 0.5 * np.sum(fun([2, 1.7e9 + 0.01, 2e-3]) ** 2)
    assert "residuals are zero" not in fit.message


def test_the_dip_at_the_rim_of_a_plateau_is_found():
    lags, y = np.arange(1.0, 7), np.array([0.97, 1.0, 1.02, 0.99, 1.01, 1.0])
    fit = solve(lambda p: p[1] * np.minimum(lags / p[0], 1) - y, [0.7, 1])
    assert_allclose(fit.x, [y[1:].mean() / y[0], y[1:].mean()], rtol=1e-6)


def test_a_wrong_jacobian_still_gives_the_best_point():
    def jacobian(t, *p):
        return decay_jac(p) * [1, -1, 1]

    with pytest.warns(OptimizeWarning, match="`jac` is probably wrong"):
        found = curve_fit(lambda t, *p: decay(p) + DATA, T, DATA, [1, 1, 1], jac=jacobian)[0]
    assert_allclose(found, solve(decay, [1, 1, 1]).x, rtol=1e-5)


def test_a_weak_rate_is_not_thrown_through_zero():
    """lmfit raises at the first overflow, which would end the fit."""
    t = np.array([1.0, 2, 3, 5, 7, 10])

    def strict(p):
        with np.errstate(over="raise"):
            return p[0] * (1 - np.exp(-p[1] * t)) - 214 * (1 - np.exp(-0.55 * t))

    assert_allclose(solve(strict, [1, 1]).x, [214, 0.55], rtol=1e-6)


class Refusal(Exception):
    pass


def test_an_interval_takes_any_exception_for_nan():
    def fussy(p):
        if abs(p[0]) > 0.5:
            warnings.warn("far out", stacklevel=1)
            raise Refusal
        return p[0] * T / 100 - (DATA - DATA @ T / (T @ T) * T)

    with warnings.catch_warnings(action="error"):
        ends = confidence_interval(solve(fussy, [0.1]))
    assert np.ravel(ends) == pytest.approx([-0.5, 0.5], abs=1e-4)


def with_an_idle_variable(action):
    def fun(p):
        if p[3] > 5:
            action()
        return decay(p)

    return solve(fun, [1, 1, 1, 1])


def test_an_interrupt_at_a_far_probe_gets_through():
    def interrupt():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        with_an_idle_variable(interrupt)


def test_far_probes_leave_the_warning_filters_as_they_were():
    def fit(_):
        return with_an_idle_variable(lambda: warnings.warn("far", stacklevel=1)).success

    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(4) as threads:
        warnings.simplefilter("always")
        filters = list(warnings.filters)
        assert fit(0) and not caught
        others = threads.map(fit, range(40))
        assert all(map(fit, range(10))) and all(others)
        assert warnings.filters == filters


def test_an_edge_that_flattens_is_no_longer_taken_for_stairs():
    fits = everyday.fits({"retention": everyday.OTHER_MODELS["retention"]})
    fit = next(fit for fit in fits if fit.name == "retention/rough/free/3")

    def nudged(p0, **call):
        return curve_fit(p0=p0 * (1 + 1e-9 * rng.standard_normal(4)), **call)

    rng = np.random.default_rng(0)  # on so steep an edge, rounding chooses the basin
    assert {"right"} <= {fit.score(nudged)[0] for _ in range(50)} <= {"right", "other"}


def test_a_valley_may_end_in_exceptions_but_a_function_that_gives_up_is_heard():
    x, calls = np.linspace(300, 400, 20), []

    def walled(p, patience):
        calls.append(p)
        if p[0] < 1e12 or len(calls) > patience:
            raise OverflowError
        return p[0] * np.exp(-p[1] / x) - 1e5 * np.exp(-4e3 / x)

    fit = solve(walled, [1e15, 1.3e4], bounds=(0, np.inf), args=[np.inf], max_nfev=60)
    assert not fit.success and fit.x[0] < 1.1e12
    patience = len(calls) // 2
    calls.clear()
    with pytest.raises(OverflowError):
        solve(walled, [1e15, 1.3e4], bounds=(0, np.inf), args=[patience])


def test_bounds_do_not_make_a_minimum_of_a_plateau():
    x = np.linspace(0.4, 3, 40)
    planck = everyday.OTHER_MODELS["planck"][0]
    found = curve_fit(planck, x, planck(x, 260, 4100), [100, 160], bounds=(0, [1e6, 6e4]))[0]
    assert_allclose(found, [260, 4100], rtol=1e-6)
