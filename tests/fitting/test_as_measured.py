"""Errors in x, counts, complex values, units and names."""

import astropy.units as u
import numpy as np
import pint
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import LinearConstraint, least_squares, minimize

from benchmarks.problems import as_measured as problems
from benchmarks.problems.as_measured import decay, line
from scipy_lmip import confidence_interval, covariance, curve_fit, curve_fit_batch

from ..helpers import DATA, T, result_of

pytestmark = pytest.mark.filterwarnings("error")
TIGHT = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-13)
PINT = pint.UnitRegistry()


def with_all_shifts(case, bounds=(-np.inf, np.inf)):
    """The parameters and their covariance, from SciPy's fit of them and the true x."""
    n = case.start.size

    def residuals(z):
        shifts = z[n:].reshape(case.x.shape)
        misses = (case.model(case.x + case.sigma_x * shifts, *z[:n]) - case.y) / case.sigma
        return np.concatenate([misses.real, np.imag(misses), z[n:]])

    limits = [
        np.r_[np.broadcast_to(side, n), np.full(case.x.size, s * np.inf)]
        for side, s in zip(bounds, (-1, 1))
    ]
    start = np.clip(np.r_[case.truth, np.zeros(case.x.size)], *limits)
    fit = least_squares(residuals, start, "3-point", limits, **TIGHT)
    return fit.x[:n], np.linalg.inv(fit.jac.T @ fit.jac)[:n, :n]


def orthogonal(case, **keywords):
    return curve_fit(*case[:4], case.sigma, True, sigma_x=case.sigma_x, **keywords)


@pytest.mark.parametrize("method", [None, "lm", "trf"])
@pytest.mark.parametrize("jac", [None, lambda x, a, b: np.column_stack([x**0, x])])
def test_pearsons_line_with_yorks_weights(method, jac):
    data = problems.PEARSON_X, problems.PEARSON_Y, None, problems.YORK_Y, True
    popt, pcov = curve_fit(line, *data, sigma_x=problems.YORK_X, method=method, jac=jac, **TIGHT)
    assert_allclose(popt, [5.47991, -0.480533], rtol=2e-6)
    assert_allclose(pcov.diagonal() ** 0.5, [0.29497, 0.057985], rtol=2e-5)


@pytest.mark.parametrize("name", problems.SHAPES)
def test_errors_in_x_agree_with_a_fit_of_every_shift(name):
    case = problems.with_errors_in_x(name, 1)
    case.sigma_x[..., ::5] = 0
    (popt, pcov), (x, cov) = orthogonal(case), with_all_shifts(case)
    assert_allclose(popt, x, rtol=1e-4)
    assert_allclose(pcov.diagonal(), cov.diagonal(), rtol=1e-2)


def test_errors_in_x_with_bounds_complex_data_and_gaps():
    case = problems.with_errors_in_x("decay", 0)._replace(start=np.ones(3))
    bounds = 0, [20, 1.8, 5]
    assert_allclose(orthogonal(case, bounds=bounds)[0], with_all_shifts(case, bounds)[0], 1e-4)
    circuit = case._replace(model=lambda x, a, k, c: a / (1 + 1j * k * x) + c, sigma=0.1)
    circuit = circuit._replace(
        y=circuit.model(np.linspace(0, 8, 40), *case.truth) + 0.1j * np.sin(case.y)
    )
    assert_allclose(orthogonal(circuit)[0], with_all_shifts(circuit)[0], 1e-4)
    assert_allclose(orthogonal(circuit)[1], with_all_shifts(circuit)[1], 1e-2)
    shorter = case._replace(**{k: getattr(case, k)[1:] for k in ("x", "y", "sigma", "sigma_x")})
    case.y[0] = np.nan
    assert_allclose(orthogonal(case, nan_policy="omit")[0], orthogonal(shorter)[0], 1e-7)


def test_an_exact_x_gives_the_ordinary_fit():
    assert_allclose(curve_fit(decay, T, DATA, sigma_x=0)[1], curve_fit(decay, T, DATA)[1])


def test_interval_with_errors_in_x_is_the_same_for_the_swapped_line():
    x, y, sx, sy = problems.PEARSON_X, problems.PEARSON_Y, problems.YORK_X, problems.YORK_Y
    slope = confidence_interval(result_of(line, x, y, None, sy, sigma_x=sx), lambda p: p[1])
    other = confidence_interval(result_of(line, y, x, None, sx, sigma_x=sy), lambda p: 1 / p[1])
    assert_allclose(slope, other, rtol=1e-4)


def log_likelihood(case, p):
    return stats.poisson.logpmf(case.y, case.model(case.x, *p)).sum()


@pytest.mark.parametrize("name", problems.COUNTED)
def test_counts_have_the_greatest_likelihood_and_its_intervals(name):
    case = problems.counts(name, 2)
    fit = result_of(*case[:4], "poisson")

    def greatest(place, start):
        found = minimize(
            lambda p: -log_likelihood(case, place(p)), start, method="Nelder-Mead", tol=1e-7
        )
        return -found.fun

    best = log_likelihood(case, fit.x)
    assert (case.y == 0).any() and best > greatest(lambda p: p, case.truth) - 1e-7
    for end in confidence_interval(fit, lambda p: p[0]):
        rise = 2 * (best - greatest(lambda p, end=end: [end, *p], fit.x[1:]))
        assert rise == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-3)


@pytest.mark.parametrize("start", [None, [1.0], [0.0], [-5.0]])
def test_a_constant_rate_is_the_mean_with_its_absolute_error(start):
    y = np.array([0, 3, 1, 0, 2, 5, 1, 0])
    popt, pcov, info, *_ = curve_fit(lambda x, a: a, y, y, start, "poisson", full_output=True)
    assert_allclose(
        [popt[0], pcov[0, 0], covariance(info["result"])[0, 0]], [1.5, 1.5 / 8, 1.5 / 8], 1e-4
    )


def test_a_start_at_which_the_model_is_negative():
    case = problems.counts("peak", 0)
    found = curve_fit(*case[:3], [8, 5, 1, -3], "poisson")[0]
    assert_allclose(found, curve_fit(*case[:4], "poisson")[0], rtol=1e-3)


def test_counts_that_allow_a_straight_line_do_not_limit_a_lifetime():
    low, high = confidence_interval(result_of(*problems.counts("decay", 64)[:4], "poisson"))
    assert low[1] == pytest.approx(2.8276, rel=1e-3) and high[1] == -low[2] == np.inf


def test_no_counts_at_all_give_an_upper_limit():
    fit = result_of(lambda x, a: a + 0 * x, T, np.zeros(T.size), [1], "poisson", bounds=(0, 9))
    low, high = confidence_interval(fit)
    assert_allclose(
        [fit.x, low, high], [[0], [0], [stats.chi2.ppf(0.95, 1) / 2 / T.size]], atol=2e-5
    )


def test_counts_in_a_batch_are_the_single_fits_and_unbiased():
    cases = [problems.counts("decay", seed) for seed in range(400)]
    starts = np.tile([10.0, 2, 1], (400, 1))
    starts[1, 2] = -2
    data = np.array([case.y for case in cases])
    fits = curve_fit_batch(decay, cases[0].x, data, starts, "poisson")
    assert fits.success.all() and np.median(fits.x[:, 1]) == pytest.approx(2, abs=0.1)
    for k in range(4):
        popt, pcov = curve_fit(decay, cases[k].x, data[k], starts[0], "poisson")
        assert_allclose(fits.x[k], popt, rtol=2e-3)
        assert_allclose(fits.cov[k], pcov, rtol=1e-2)


def test_counts_with_a_jacobian_and_a_constraint():
    case = problems.counts("line", 0)
    through = LinearConstraint([1, 10], 8, 8)
    tied = curve_fit(lambda x, b: 8 + b * (x - 10), case.x, case.y, [0.5], "poisson")
    for jac in (None, lambda x, a, b: np.column_stack([x**0, x])):
        popt, pcov = curve_fit(*case[:4], "poisson", jac=jac, constraints=through)
        assert_allclose([popt[1], pcov[1, 1]], [tied[0][0], tied[1][0, 0]], rtol=1e-4)


def circuit(w, resistance, time):
    return resistance / (1 + 1j * w * time)


def parts(z):
    return np.concatenate([z.real, z.imag])


IMPEDANCE = circuit(T, 3, 0.7) + np.random.default_rng(0).normal(0, 0.02, (T.size, 2)) @ [1, 1j]


@pytest.mark.parametrize("method", [None, "lm"])
@pytest.mark.parametrize("sigma", [None, 1 + T, 1 + T + 2j, np.diag(1 + T)])
def test_complex_data_count_twice(sigma, method):
    both = None if sigma is None else parts(sigma if np.iscomplexobj(sigma) else sigma * (1 + 1j))
    both = np.tile(np.sqrt(1 + T), 2) if np.ndim(sigma) == 2 else both
    stacked = curve_fit(lambda w, a, b: parts(circuit(w, a, b)), T, parts(IMPEDANCE), None, both)
    for found, expected in zip(
        curve_fit(circuit, T, IMPEDANCE, None, sigma, method=method), stacked
    ):
        assert_allclose(found, expected, rtol=1e-4)


def test_complex_data_with_a_jacobian_and_in_a_batch():
    def jac(w, resistance, time):
        shape = circuit(w, 1, time)
        return np.stack([shape, -1j * w * resistance * shape**2], axis=-1)

    popt, pcov = curve_fit(circuit, T, IMPEDANCE)
    assert_allclose(curve_fit(circuit, T, IMPEDANCE, jac=jac)[1], pcov, rtol=1e-4)
    for given in (None, jac):
        fits = curve_fit_batch(circuit, T, [IMPEDANCE, 2 * IMPEDANCE], [1, 1], jac=given)
        assert_allclose(fits.x, [popt, popt * [2, 1]], rtol=1e-5)
        assert_allclose(fits.cov[0], pcov, rtol=1e-3)


@pytest.mark.parametrize("quantity", [u.Quantity, PINT.Quantity])
@pytest.mark.parametrize("method", [None, "trf"])
def test_units_are_converted_to_those_of_the_data(quantity, method):
    def model(t, height, lifetime, level):
        seconds = np.asarray(getattr(t, "magnitude", t))
        return quantity(1e3 * decay(seconds, height, lifetime, level), "mV")

    t, y, sigma = quantity(T, "s"), quantity(DATA, "V"), quantity(20.0, "mV")
    for plain, given in [(None, None), (0.01, quantity(10.0, "ms"))]:
        expected = curve_fit(decay, T, DATA, [1, 1, 1], 0.02, True, sigma_x=plain)
        found = curve_fit(model, t, y, [1, 1, 1], sigma, True, sigma_x=given, method=method)
        assert_allclose(found[1], expected[1], rtol=1e-3)
    fits = curve_fit_batch(model, T, quantity(DATA[None], "V"), [1, 1, 1], sigma, True)
    assert_allclose(fits.cov[0], curve_fit(decay, T, DATA, None, 0.02, True)[1], rtol=1e-3)
    for wrong, name in [({"sigma": t}, "`sigma`"), ({"sigma_x": y}, "`sigma_x`")]:
        with pytest.raises(ValueError, match=f"{name} must have a unit that converts"):
            curve_fit(model, t, y, [1, 1, 1], **wrong)
    with pytest.raises(ValueError, match="value of `f` must have a unit"):
        curve_fit(model, t, quantity(DATA, "kg"), [1, 1, 1])


def test_a_deviation_in_kelvin_beside_celsius_has_no_offset():
    y, sigma = PINT.Quantity(DATA, "degC"), PINT.Quantity(20.0, "mK")
    found = curve_fit(line, T, y, None, sigma, True)[1]
    assert_allclose(found, curve_fit(line, T, DATA, None, 0.02, True)[1], rtol=1e-6)


@pytest.mark.parametrize("method", [None, "trf"])
def test_dicts_by_name(method):
    by_name = {"p0": {"lifetime": 0.4, "height": 2}, "bounds": {"lifetime": (None, 0.5)}}
    expected = curve_fit(decay, T, DATA, [2, 0.4, 1], bounds=(-np.inf, [np.inf, 0.5, np.inf]))[0]
    assert_allclose(curve_fit(decay, T, DATA, **by_name, method=method)[0], expected, rtol=1e-5)
    by_name["bounds"] = {"lifetime": (0, [0.5, 0.6])}
    assert_allclose(curve_fit_batch(decay, T, [DATA, DATA], **by_name).x[:, 1], [0.5, 0.6])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"p0": {"lifetim": 1}}, "'lifetim'.*'height', 'lifetime', 'background'.*mean 'lifetime'"),
        ({"bounds": {"tau": (0, 1)}}, "`bounds` names 'tau'"),
        ({"bounds": {"height": 1}}, r"must be \(low, high\), got 1"),
        ({"sigma": "poison"}, "'poisson', got 'poison'"),
        ({"sigma": "poisson", "ydata": DATA - 1}, "counts of at least 0"),
        ({"sigma": "poisson", "ydata": IMPEDANCE}, "real counts"),
        ({"sigma": 1j}, "unless `ydata` is complex"),
        ({"sigma_x": 1, "jac": "cs"}, "jac='cs' suits neither"),
        ({"sigma_x": -1}, "`sigma_x` must be finite and at least 0"),
        ({"sigma_x": [1, 2]}, "`sigma_x` must broadcast"),
        ({"sigma_x": 1, "sigma": np.eye(T.size)}, "independent observations"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises(ValueError, match=message):
        curve_fit(**{"f": decay, "xdata": T, "ydata": DATA, **keywords})
