"""Errors in x, where the nearest points are hard to find or do not exist."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import interp1d

from benchmarks.problems import as_measured, hard_in_x
from benchmarks.problems.as_measured import decay, line
from scipy_lmip import covariance, curve_fit, curve_fit_batch
from scipy_lmip._api.memo import recall

from ..helpers import result_of

pytestmark = pytest.mark.filterwarnings("ignore")
CASE = as_measured.with_errors_in_x("decay", 0)


def fit_of(case, model=None, **keywords):
    given = case.x, case.y, case.start, case.sigma, True
    return result_of(model or case.model, *given, sigma_x=case.sigma_x, **keywords)


def errors_of(model, x, y, start, sigma, sigma_x):
    return curve_fit(model, x, y, start, sigma, True, sigma_x=sigma_x)[1].diagonal() ** 0.5


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", hard_in_x.KINDS)
def test_the_cost_is_that_of_the_nearest_points_and_is_least(kind, seed):
    case = kind(np.random.default_rng(seed))
    fit = fit_of(case)
    assert fit.success and 2 * fit.cost == pytest.approx(case.squares(fit.x), rel=1e-4)
    step = np.linalg.pinv(fit.jac * fit.x) @ np.random.default_rng(0).normal(size=case.x.size)
    step *= 0.1 * np.sqrt(fit.cost / case.x.size) * fit.x
    assert min(map(case.squares, [fit.x + step, fit.x - step, case.start])) > 1.9998 * fit.cost


@pytest.mark.parametrize("start", [[0, 1], [0, -1], None])
@pytest.mark.parametrize("seed", range(8))
def test_a_steep_line_is_the_principal_axis_from_either_side(seed, start):
    points = np.random.default_rng(seed).normal(3, [[1], [4]], (2, 6))
    axis = np.linalg.eigh(np.cov(points))[1][:, 1]
    assert curve_fit(line, *points, start, sigma_x=1)[0][1] == pytest.approx(
        axis[1] / axis[0], 1e-2
    )


def test_a_straight_line_takes_few_calls_however_many_points_it_has():
    case, calls = as_measured.with_errors_in_x("line", 0, 2000), []
    fit = fit_of(case, lambda *arguments: calls.append(None) or line(*arguments))
    assert len(calls) < 12 * fit.nfev + 30


def test_no_value_depends_on_what_was_tried_before():
    distances = recall(fit_of(hard_in_x.three_points(np.random.default_rng(0)))).call.fun
    first = distances(np.array([-2.0]))
    for slope in 2e5, -2.000001, 0.0, 7.0:
        distances(np.array([slope]))
    assert_array_equal(distances(np.array([-2.0])), first)


@pytest.mark.parametrize("size", [1, 1e-2])
@pytest.mark.parametrize("rounds", ["x", "y", "both"])
def test_single_precision_changes_no_error(rounds, size):
    def rounded(t, *p):
        value = decay(t.astype(np.float32).astype(float) if rounds != "y" else t, *p)
        return value.astype(np.float32) if rounds != "x" else value

    rng, t = np.random.default_rng(0), np.linspace(1, 8, 30)
    data = rng.normal(t, 0.03 * size), rng.normal(decay(t, 10, 3, 1), 0.01 * size)
    given = *data, [9, 2, 1], 0.01 * size, 0.03 * size
    assert_allclose(errors_of(rounded, *given), errors_of(decay, *given), rtol=0.02)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_only_the_proportions_of_the_deviations_count(factor):
    scaled = CASE._replace(sigma=factor * CASE.sigma, sigma_x=factor * CASE.sigma_x)
    assert_allclose(fit_of(scaled).x, fit_of(CASE).x, rtol=1e-4)


@pytest.mark.parametrize(
    "inner", [lambda x: x - x.mean(), lambda x: x - x[0], lambda x: x / x.max(), np.cumsum]
)
@pytest.mark.parametrize("start", [[1, 1], [1, 0], None])
def test_a_model_that_is_not_pointwise_is_refused(inner, start):
    for fit in curve_fit, curve_fit_batch:
        with pytest.raises(ValueError, match="its own x alone"):
            fit(lambda x, a, b: a + b * inner(x), CASE.x, CASE.y, start, sigma_x=0.1)


def test_a_model_that_exists_only_at_the_data_is_refused():
    table = dict(zip(CASE.x, CASE.x**2))
    with pytest.raises(ValueError, match="defined between"):
        curve_fit(lambda x, a: a * np.array([table[k] for k in x]), *CASE[1:3], [1], sigma_x=0.1)


def test_a_model_that_raises_beyond_its_table_ends_there():
    t = np.linspace(0, 4, 12)
    y = np.random.default_rng(0).normal(line(t, 1, 2), 0.3) + np.r_[-1, np.zeros(10), 1]
    strict, lenient = interp1d(t, t), interp1d(t, t, bounds_error=False)
    fits = [
        result_of(lambda x, a, b, g=g: line(g(x), a, b), t, y, [1, 1], 0.3, sigma_x=0.2)
        for g in (strict, lenient)
    ]
    a, b = fits[0].x
    feet = np.clip((t / 0.2**2 + b * (y - a) / 0.3**2) / (0.2**-2 + (b / 0.3) ** 2), 0, 4)
    squares = np.sum(((feet - t) / 0.2) ** 2 + ((line(feet, a, b) - y) / 0.3) ** 2)
    assert fits[0].success and 2 * fits[0].cost == pytest.approx(squares, 1e-6)
    assert_allclose(fits[0].x, fits[1].x, 1e-5)


def test_feet_that_an_order_of_x_holds_back_are_a_failure():
    def integrated(t, a, b):
        if (np.diff(t) < 0).any():
            raise ValueError("not sorted")
        return line(t, a, b)

    t = np.linspace(0, 4, 8)
    y = line(t, 1, 2) + [0, 0, 3, -3, 0, 0, 0, 0]
    with pytest.raises(RuntimeError, match="nearest points"):
        curve_fit(integrated, t, y, [1, 2], 0.1, sigma_x=1.0, maxfev=1)


@pytest.mark.parametrize("container", [pd.Series, xr.DataArray])
def test_the_model_gets_the_container_that_a_plain_fit_hands_it(container):
    case = CASE._replace(x=container(CASE.x.copy()))
    assert_allclose(fit_of(case, lambda t, *p: decay(t.to_numpy(), *p)).x, fit_of(CASE).x, 1e-6)
    assert_array_equal(case.x, CASE.x)


def test_a_parameter_that_is_a_julian_date():
    case, origin = as_measured.with_errors_in_x("peak", 0), np.array([0, 2459790, 0, 0])
    fits = fit_of(case), fit_of(case._replace(x=case.x + origin[1], start=case.start + origin))
    assert_allclose(fits[1].x - origin, fits[0].x, 1e-4)
    assert_allclose(*(covariance(fit).diagonal() for fit in fits), rtol=1e-2)


def test_a_jacobian_of_complex_values():
    def model(t, a, k):
        return a / (1 + 1j * k * t)

    def jac(t, a, k):
        return np.c_[model(t, 1, k), -1j * t * a * model(t, 1, k) ** 2]

    y = model(np.linspace(0, 8, 40), 3, 0.5) + 0.03 * np.exp(1j * CASE.y**2)
    case = CASE._replace(model=model, y=y, start=[2, 1], sigma=0.03)
    assert_allclose(fit_of(case, jac=jac).jac, fit_of(case).jac, rtol=1e-3, atol=1e-3)


def test_workers_and_shared_fits():
    assert_allclose(fit_of(CASE, workers=map).x, fit_of(CASE).x, 1e-5)
    given = CASE.x, [CASE.y] * 3, CASE.start, CASE.sigma, True
    fits = curve_fit_batch(decay, *given, sigma_x=CASE.sigma_x, shared=[1])
    assert_allclose(fits.x, [fit_of(CASE).x] * 3, 1e-4)
