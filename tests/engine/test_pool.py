"""A batch is many single fits: it has their safeguards, their verdicts and their covariances."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint

from benchmarks.problems import everyday, signals
from scipy_lmip import PSDCone, curve_fit, curve_fit_batch

from ..helpers import solve

pytestmark = pytest.mark.filterwarnings("ignore")
T = np.linspace(0, 3, 24)
RNG = np.random.default_rng(5)


def rise(t, top, rate, level):
    return top * (1 - np.exp(-rate * t)) + level


Y = RNG.normal(rise(T, RNG.uniform(2, 4, (12, 1)), 1.4, 0.6), 0.02)
START = [1, 1, 0]
EXACT = curve_fit_batch(rise, T, Y, START)
ERRORS = np.sqrt(EXACT.cov.diagonal(axis1=1, axis2=2))


@pytest.mark.parametrize("name", ["decay", "gaussian", "broken line", "michaelis"])
@pytest.mark.parametrize("limits", [(-np.inf, np.inf), (0, np.inf)])
def test_weak_and_empty_pixels_end_as_they_do_alone(name, limits):
    f, x, *_ = model = everyday.MODELS[name]
    data, p0 = signals.traces(model, ["weak", "empty"] * 4, np.random.default_rng(2))
    fits = curve_fit_batch(f, x, data, p0, bounds=limits)
    alone = [solve(lambda p, y=y: f(x, *p) - y, p0, bounds=limits) for y in data]
    assert_array_equal(fits.status, [fit.status for fit in alone])
    assert_allclose(fits.cost, [fit.cost for fit in alone], rtol=1e-4)
    for y, cov in zip(data[fits.success], fits.cov[fits.success]):
        assert_allclose(cov, curve_fit(f, x, y, p0, bounds=limits)[1], rtol=1e-6)


@pytest.mark.parametrize(
    "coarse",
    [
        lambda t, *p: np.float32(rise(t, *p)),
        lambda t, top, rate, level: top * (1 - np.float32(np.exp(-rate * t))) + level,
        lambda t, *p: np.round(rise(t, *p), 5),
    ],
)
def test_coarse_models_succeed_at_the_minimum(coarse):
    fits = curve_fit_batch(coarse, T, Y, START)
    assert fits.success.all() and (abs(fits.x - EXACT.x) < 0.1 * ERRORS).all()


@pytest.mark.parametrize("origin", [6e4, 2.46e6])
def test_a_place_far_from_the_origin(origin):
    def flare(t, height, time, width):
        return height / np.cosh((t - time) / width)

    hours = np.linspace(0, 0.2, 60)
    y = np.random.default_rng(0).normal(flare(hours, 1, 0.09, 0.01), 0.02, (4, 60))
    near = curve_fit_batch(flare, hours, y, [0.8, 0.095, 0.012])
    far = curve_fit_batch(flare, origin + hours, y, [0.8, origin + 0.095, 0.012])
    errors = np.sqrt(near.cov.diagonal(axis1=1, axis2=2))
    assert far.success.all() and (abs(far.x - [0, origin, 0] - near.x) < 0.1 * errors).all()
    assert_allclose(np.sqrt(far.cov.diagonal(axis1=1, axis2=2)), errors, rtol=0.03)


@pytest.mark.parametrize("bad", [-2, np.nan, np.inf])
def test_a_bad_count_costs_only_its_pixel(bad):
    counts = np.random.default_rng(0).poisson(8 * Y[:4]).astype(float)
    right = curve_fit_batch(rise, T, counts, [20, 1, 4], "poisson")
    counts[1, 7] = bad
    fits = curve_fit_batch(rise, T, counts, [20, 1, 4], "poisson")
    assert fits.status[1] == -1
    assert_array_equal(np.delete(fits.x, 1, 0), np.delete(right.x, 1, 0))


def test_a_pixel_whose_squares_underflow_is_no_success():
    fits = curve_fit_batch(rise, T, [Y[0], 1e-170 * Y[0]], [START, [1e-170, 1, 0]])
    assert fits.status.tolist() == [EXACT.status[0], -1]


def test_a_wrong_jacobian_ends_as_it_does_alone():
    def slopes(t, top, rate, level):
        shape = np.exp(-rate * t)
        return np.stack(np.broadcast_arrays(1 - shape, top * t * t * shape, 1), axis=-1)

    idle = LinearConstraint([1, 1, 1], ub=90)
    fits = curve_fit_batch(rise, T, Y[:3], START, jac=slopes, constraints=idle)
    alone = [
        solve(lambda p, y=y: rise(T, *p) - y, START, lambda p: slopes(T, *p), constraints=idle)
        for y in Y[:3]
    ]
    assert_array_equal(fits.status, [fit.status for fit in alone])
    errors = abs(fits.x - EXACT.x[:3]) / ERRORS[:3]
    assert -3 in fits.status and errors[fits.status == -3].max() < 0.01


@pytest.mark.parametrize("shared", [(), "rate"])
def test_a_looped_model_gets_each_curves_own_x(shared):
    def stepwise(t, top, rate):
        return (
            top
            * np.cumprod(np.exp(-rate * np.array([b - a for a, b in zip([0, *t], t)])))[: len(t)]
        )

    t = np.array([T[1:7], T[3:15:2], T[::4]])
    fits = curve_fit_batch(stepwise, t, 3 * np.exp(-0.8 * t), [1, 1], shared=shared)
    assert_allclose(fits.x, [[3, 0.8]] * 3, rtol=1e-6)


@pytest.mark.parametrize("place", [0, -1, 5])
def test_omitted_observations_leave_xdata_too(place):
    def centred(t, *p):
        return rise(t - t.mean(), *p)

    y = Y[:3].copy()
    y[1, place] = np.nan
    fits = curve_fit_batch(centred, T, y, START, nan_policy="omit")
    alone = [curve_fit(centred, T, row, START, nan_policy="omit")[0] for row in y]
    assert_allclose(fits.x, alone, rtol=1e-6)


def test_a_shared_fit_finds_out_that_its_model_mixes_curves():
    def normalised(t, height, rate, level):
        return height * np.exp(rate * t) / np.exp(rate * t).max() + level

    rates = [-1, -0.4, 0.6, 1]
    y = [normalised(T, 3, rate, 0.5) for rate in rates]
    fits = curve_fit_batch(normalised, T, y, [2, -0.3, 0], shared="level")
    assert_allclose(fits.x[:, 1], rates, atol=1e-5)


def test_curves_over_a_set_of_matrices():
    def form(t, a, b, c, d):
        return a + (b + c) * t + d * t * t

    y, start = form(T, 1, -0.3, -0.3, 2), [1, 0, 0, 1]
    for found in (
        curve_fit(form, T, y, start, constraints=PSDCone(2))[0],
        curve_fit_batch(form, T, y, start, constraints=PSDCone(2)).x,
    ):
        assert_allclose(found, [1, -0.3, -0.3, 2], atol=1e-6)
