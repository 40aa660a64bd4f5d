"""Ordinary fits at which a solver easily ends wrongly, or with the wrong verdict."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from scipy_lmip import curve_fit

from ..helpers import solve


def spherical(h, reach, sill):
    u = h / np.maximum(h, reach)
    return sill * (1.5 * u - 0.5 * u**3)


def test_line_pinned_by_a_tiny_sigma():
    """A sigma of 1e-12 on one point forces the line through it; the rest set the slope."""
    x, y = np.arange(1.0, 6), np.array([25.0, 20, 30, 40, 50])
    popt, _ = curve_fit(lambda x, a, b: a + b * x, x, y, sigma=[1e-12, 1, 1, 1, 1])
    assert_allclose(popt, [20, 5], rtol=1e-5)


def test_error_bars_of_a_pinned_line():
    """With a sigma of 1e-8 on one point the error bars are still finite."""
    x, y = np.arange(1.0, 6), np.array([25.0, 20, 30, 40, 50])
    _, pcov = curve_fit(lambda x, a, b: a + b * x, x, y, sigma=[1e-8, 1, 1, 1, 1])
    assert_allclose(np.sqrt(pcov.diagonal()), np.sqrt(150 / 3 / 30), rtol=1e-3)


def test_dose_response_with_a_zero_dose():
    """A Hill curve with a control at dose 0 and non-negative parameters."""

    def hill(x, top, bottom, half, n):
        return bottom + (top - bottom) * x**n / (half**n + x**n)

    x, truth = np.r_[0, np.geomspace(0.1, 1000, 9)], [100, 5, 1.5, 1.5]
    popt, _ = curve_fit(hill, x, hill(x, *truth), [100, 5, 150, 1], bounds=(0, np.inf))
    assert_allclose(popt, truth, rtol=1e-5)


def test_sine_with_a_non_negative_amplitude():
    """From a poor phase, the fit must not end at amplitude 0, the worst point of the profile."""
    x = np.linspace(0, 2 * np.pi, 20, endpoint=False)
    popt, _ = curve_fit(
        lambda x, a, phase: a * np.sin(x + phase),
        x,
        np.sin(x + 2.5),
        [1, 0],
        bounds=([0, -np.inf], np.inf),
    )
    assert_allclose([popt[0], popt[1] % (2 * np.pi)], [1, 2.5], rtol=1e-5)


def test_v_shape_with_its_minimum_on_the_kink():
    """One parameter and three points, with the global minimum at the kink."""
    popt, _ = curve_fit(lambda x, p: abs(x - p), [1, 2, 3], [1, -0.5, 1], [1.3])
    assert_allclose(popt, [2], rtol=1e-5)


def test_exponential_growth_from_the_default_start():
    """The cost at the default start is astronomical."""
    x = np.linspace(0, 100, 11)
    y = 5 * np.exp(0.03 * x)
    popt, _ = curve_fit(lambda x, a, b: a * np.exp(b * x), x, y)
    assert_allclose(popt, [5, 0.03], rtol=1e-5)


def test_decay_model_on_rising_data():
    """With a*exp(-b*x)+c, running off to infinite a and c is not a success."""
    x = np.linspace(0, 1, 21)
    popt, _ = curve_fit(lambda x, a, b, c: a * np.exp(-b * x) + c, x, 0.2 * np.exp(3.5 * x))
    assert_allclose(popt, [0.2, -3.5, 0], atol=1e-5)


def test_line_over_epoch_seconds():
    """Five readings a second apart, with x near 1e9, lie exactly on a line of slope 1."""
    steps = np.arange(5.0)
    popt, _ = curve_fit(lambda x, a, b: a + b * x, 1e9 + steps, steps, [-1e9, 0])
    assert_allclose(popt, [-1e9, 1], rtol=1e-5)


def test_mgh10_with_a_scalar_x_scale():
    """NIST's MGH10 from its first start, with x_scale=1.0 as lmfit passes it."""
    t = np.arange(50.0, 126, 5)
    y = np.r_[34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744]
    y = np.r_[y, 8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872.0]
    with np.errstate(all="ignore"):
        fit = solve(
            lambda p: p[0] * np.exp(p[1] / (t + p[2])) - y,
            [2, 4e5, 25e3],
            x_scale=1.0,
            max_nfev=5000,
        )
    assert abs(fit.cost - 43.972927585) < 1e-5, (fit.status, fit.cost)


def test_x_scale_hides_no_column():
    """Two independent equations in very different units, with x_scale=1.0."""
    fit = solve(lambda p: [1e16 * p[0], p[1] - 5], [0.0, 1.0], x_scale=1.0)
    assert fit.success and abs(fit.x[1] - 5) < 1e-6, (fit.status, fit.x)


def test_step_onto_a_plateau_at_a_bound():
    """A variogram's range must not jump to its bound 0, where its column vanishes."""
    h = 12.643 * np.arange(1, 11)
    y = np.array([10.3, 20.3, 17.6, 18.1, 19.6, 17.0, 17.1, 18.4, 13.4, 16.9])
    top = [h.max(), y.max()]
    p, _ = curve_fit(spherical, h, y, top, bounds=(0, top))
    assert abs(p[0] - 27.2) < 0.3, (p, 0.5 * np.sum((spherical(h, *p) - y) ** 2))


def test_minimum_on_a_plateau():
    """Any range below 2.5 is a global minimum, and so a success."""
    h = np.array([2.504, 7.67, 12.946, 18.068, 23.725, 30.257])
    y = np.array([13.859, 12.231, 12.563, 10.865, 10.754, 16.862])
    top = [h.max(), y.max()]
    p, _ = curve_fit(spherical, h, y, top, bounds=(0, top))
    assert np.allclose(spherical(h, *p), y.mean(), rtol=1e-6)


def test_infimum_at_infinity():
    """The best length is infinite. Once the cost has stopped falling, the run ends."""
    h, y = np.arange(1.0, 12, 2), np.array([0.2, 0.5, 0.6, 0.8, 0.8, 0.9])

    def model(h, length):
        return 2 - np.exp(-h / length)

    p, _ = curve_fit(model, h, y, [6.0], bounds=(0, np.inf), loss="soft_l1")
    assert np.allclose(model(h, *p), 1, atol=1e-3)


def test_fun_raises_on_a_bound():
    """Models written for 'trf' divide by a parameter that is bounded by 0."""
    t = np.linspace(0.1, 5, 20)
    p, _ = curve_fit(
        lambda t, a, tau: a * np.exp(-t * (1 / float(tau))),
        t,
        2 * np.exp(-t / 0.7),
        [1.0, 10.0],
        bounds=(0, np.inf),
    )
    assert np.allclose(p, [2, 0.7])


def test_partly_float32_model():
    """The abscissae are float32 and the residuals float64."""
    t = np.linspace(0, 20, 401)
    y = 10.88 * np.exp(-((t - 9.2) ** 2) / 2.42) + 0.3 * np.random.default_rng(0).normal(size=401)

    single = t.astype(np.float32)

    def fun(p, t=single):
        area, centre, width = map(float, p)
        return (
            area / (np.sqrt(2 * np.pi) * width) * np.exp(-((t - centre) ** 2) / (2 * width**2)) - y
        )

    best = least_squares(fun, [5, 10, 2.0], args=(t,)).cost
    fit = solve(fun, [5, 10, 2.0])
    assert fit.cost < 1.001 * best, (fit.status, fit.cost, best)


def test_steps_far_below_the_tolerance_end_a_crawl():
    """On the way to an infimum, at most a few steps may gain less than a tenth of `ftol`."""
    costs = []

    def note(intermediate_result):
        costs.append(intermediate_result.cost)

    result = solve(lambda x: 1 + 1 / x, 1.0, callback=note)
    assert result.success and result.cost < 0.5 * (1 + 1e-7)
    assert np.count_nonzero(-np.diff(costs) < 1e-9 * result.cost) <= 2
