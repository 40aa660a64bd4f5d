"""Fits from real packages, reduced."""

import warnings

import numpy as np
import pytest
import scipy.optimize
from numpy.polynomial import Polynomial, polynomial

from scipy_lmip import curve_fit, least_squares_constrained

pytestmark = pytest.mark.filterwarnings("ignore")


def half_square(residuals):
    return 0.5 * np.sum(residuals**2)


PIXELS = np.mgrid[:15, :15].reshape(2, -1).astype(float)


TRUE_SPOT, ROUND = [10, 7.4, 6.7, 2.5, 1.3, 0.6, 1], [8, 7, 7, 1.5, 1.5, 0, 0.5]


def axes(pixels, u, v, angle):
    du, dv, cos, sin = pixels[0] - u, pixels[1] - v, np.cos(angle), np.sin(angle)
    return cos * du + sin * dv, cos * dv - sin * du


def spot(pixels, height, u, v, long, short, angle, sky):
    a, b = axes(pixels, u, v, angle)
    return sky + height * np.exp(-0.5 * ((a / long) ** 2 + (b / short) ** 2))


def spot_jacobian(p):
    height, u, v, long, short, angle, _ = p
    (a, b), cos, sin = axes(PIXELS, u, v, angle), np.cos(angle), np.sin(angle)
    shape = spot(PIXELS, 1, u, v, long, short, angle, 0)
    da, db = a / long**2, b / short**2
    slopes = [
        da * cos - db * sin,
        da * sin + db * cos,
        a * da / long,
        b * db / short,
        a * db - b * da,
    ]
    return np.column_stack([shape, *(height * shape * s for s in slopes), np.ones(shape.size)])


IMAGE = spot(PIXELS, *TRUE_SPOT) + 0.1 * np.random.default_rng(0).normal(size=225)


def spot_residuals(p):
    return spot(PIXELS, *p) - IMAGE


BEST_SPOT = scipy.optimize.least_squares(spot_residuals, TRUE_SPOT).cost


def test_round_start_by_differences():
    """The angle's column is rounding, which no probe may take for a slope."""
    fitted, _ = curve_fit(spot, PIXELS, IMAGE, ROUND)
    assert half_square(spot_residuals(fitted)) == pytest.approx(BEST_SPOT, rel=1e-6)


def test_round_start_with_exact_jacobian():
    """A column of rounding, scaled to unit length, would send the angle to 1e16."""
    fit = least_squares_constrained(spot_residuals, ROUND, spot_jacobian)
    assert fit.cost == pytest.approx(BEST_SPOT, rel=1e-6), (fit.x[5], fit.message)


def test_a_huge_angle_is_no_root():
    """One huge periodic variable inflates |J||x|, but not F."""
    t = np.linspace(0, 1, 20)
    fit = least_squares_constrained(
        lambda p: p[0] * np.sin(t + p[1]) - 30 * np.sin(t + 0.4),
        [1, 1e15],
        lambda p: np.column_stack([np.sin(t + p[1]), p[0] * np.cos(t + p[1])]),
    )
    # The amplitude alone is linear, and can be improved at once.
    wave = np.sin(t + fit.x[1])
    reachable = half_square(
        wave * (wave @ (30 * np.sin(t + 0.4))) / (wave @ wave) - 30 * np.sin(t + 0.4)
    )
    assert not fit.success or fit.cost <= reachable * (1 + 1e-6), (fit.cost, reachable, fit.message)


WIGGLE = 1 + 0.3 * np.sin(np.linspace(0, 3, 21)) + 0.01 * np.random.default_rng(0).normal(size=21)


POLYNOMIALS = {"kelvin": (np.linspace(300, 320, 21), 7), "years": (np.linspace(2000, 2020, 21), 5)}


def raw_polynomial(name):
    t, n = POLYNOMIALS[name]
    best = half_square(Polynomial.fit(t, WIGGLE, n - 1)(t) - WIGGLE)
    return lambda p: polynomial.polyval(t, p) - WIGGLE, np.ones(n), np.vander(t, n, True), best


@pytest.mark.parametrize("name", POLYNOMIALS)
def test_raw_polynomial(name):
    """Only long probes resolve these columns, and F is linear over them."""
    residuals, start, _, best = raw_polynomial(name)
    fit = least_squares_constrained(residuals, start)
    assert fit.success and fit.cost < 1.5 * best, (fit.cost, best, fit.message)


KELVIN, CUSP_START = np.linspace(105.45, 210.9, 8), [2700, 0.27, 211, 0.28]


def density(p):
    return p[0] / p[1] ** (1 + np.maximum(1 - KELVIN / p[2], 0) ** p[3])


def density_jacobian(p):
    below = p[2] > KELVIN
    gap = np.where(below, 1 - KELVIN / p[2], 1)
    power, value = below * gap ** p[3], density(p)
    inner = -value * np.log(p[1]) * power
    return np.column_stack(
        [
            value / p[0],
            -value * (1 + power) / p[1],
            inner * p[3] * KELVIN / (gap * p[2] ** 2),
            inner * np.log(gap),
        ]
    )


def density_residuals(p):
    return density(p) - density([2726, 0.272, 210.9, 0.283])


def test_cusp_at_the_last_datum():
    """Damped steps must not creep along the cusp. SciPy needs about 10 calls."""
    fit = least_squares_constrained(density_residuals, CUSP_START, density_jacobian)
    assert fit.success and fit.cost < 1e-6 and fit.nfev < 30, (fit.cost, fit.nfev)


LAGS, NOISE = np.linspace(4, 40, 10), 14 + 3 * np.random.default_rng(1).normal(size=10)


def stretched(lag, reach, sill, shape):
    return sill * (1 - np.exp(-((lag / (reach / 3 ** (1 / shape))) ** shape)))


def test_curve_fit_returns_a_fit_at_a_jump():
    """A run that ends beside a jump has a fit to return, as SciPy does."""
    top = [40, NOISE.max(), 2]
    theirs, _ = scipy.optimize.curve_fit(stretched, LAGS, NOISE, top, bounds=(0, top))
    fitted, _ = curve_fit(stretched, LAGS, NOISE, top, bounds=(0, top))
    assert half_square(stretched(LAGS, *fitted) - NOISE) <= half_square(
        stretched(LAGS, *theirs) - NOISE
    )


def test_the_cheaper_attempt_is_returned():
    """No point that was seen is cheaper than the result."""
    t = np.linspace(0, 10, 200)
    t = t[(t < 5.1) | (t > 6.1)]
    y = np.exp(-0.5 * ((t - 4.6) / 0.2) ** 2) + 0.2 * np.random.default_rng(8).normal(size=t.size)
    seen = []

    def residuals(p):
        values = p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) - y
        seen.append(half_square(values))
        return values

    def jacobian(p):
        z = (t - p[1]) / p[2]
        bell = np.exp(-0.5 * z * z)
        return np.column_stack([bell, p[0] * bell * z / p[2], p[0] * bell * z * z / p[2]])

    limits = [-np.inf, -np.inf, 1e-38], np.inf
    fit = least_squares_constrained(residuals, [2.5, 5.5, 0.2], jacobian, limits, max_nfev=100)
    assert fit.cost <= min(seen) * (1 + 1e-6)


def flat_variogram(solver):
    lags, calls = np.linspace(8, 40, 5), []

    def residuals(p):
        calls.append(p)
        z = np.minimum(lags / max(p[0], 1e-300), 1)
        return p[2] + p[1] * (1.5 * z - 0.5 * z**3) - [19, 15, 18, 16, 17]

    return solver(residuals, [40, 19, 18], bounds=(0, [40, 19, 18])), len(calls)


def test_calls_on_a_plateau():
    """A sill on its bound hides the range, which is no cause for much work."""
    (fit, calls), (_, theirs) = map(
        flat_variogram, (least_squares_constrained, scipy.optimize.least_squares)
    )
    assert fit.cost == pytest.approx(5) and calls <= 2 * theirs, (calls, theirs)


TIMES = np.linspace(0, 4, 30)


DECAY = 3 * np.exp(-TIMES) + 0.02 * np.random.default_rng(0).normal(size=30)


def with_distant_peak(p):
    """A decay, and a peak of variance p[2] that lies outside this window of the data."""
    return p[0] * np.exp(-p[1] * TIMES) + np.exp(-((TIMES - 200) ** 2) / (2 * p[2])) - DECAY


def guarded(p):
    """Refuse a value that is not finite with a RuntimeError."""
    if not np.isfinite(values := with_distant_peak(p)).all():
        raise RuntimeError("The model is not finite.")
    return values


def test_a_far_probe_may_raise():
    """Any exception at a point that only the judge visits counts as NaN."""
    best = scipy.optimize.least_squares(guarded, [2, 1.2, 0.4]).cost
    assert least_squares_constrained(guarded, [2, 1.2, 0.4]).cost == pytest.approx(best)


def test_a_far_probe_shows_no_warning():
    """No warning shows from a point that only the judge visits."""
    for solver in (scipy.optimize.least_squares, least_squares_constrained):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert solver(with_distant_peak, [2, 1.2, 0.4]).success
        assert not caught, (solver.__name__, str(caught[0].message))


def test_no_free_parameter():
    """lmfit's 2-D confidence map fixes every parameter. SciPy 1.18 evaluates once and returns."""
    fit = least_squares_constrained(lambda p: np.array([3.0, 4.0]), [])
    assert fit.cost == 12.5
