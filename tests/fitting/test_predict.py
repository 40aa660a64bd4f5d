"""Bands around a fitted curve, and the comparison of fits."""

import pickle

import astropy.units as u
import lmfit
import numpy as np
import pandas as pd
import pint
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from scipy_lmip import compare, curve_fit, curve_fit_batch, predict
from scipy_lmip import least_squares_constrained as solve

T, NEW, RNG = np.linspace(0, 4, 12), np.array([-1.0, 2.0, 6.0]), np.random.default_rng(3)
SIGMA = np.linspace(0.1, 0.4, 12)
Y = RNG.normal(1 + 0.5 * T, SIGMA)


def line(t, a, b):
    return a + b * t


def decay(t, a, k):
    return a * np.exp(-k * t)


def parabola(t, a, b, c):
    return a + b * t + c * t**2


def regression(sigma, is_absolute, y=Y):
    """The line at `NEW`, its variance, that of a residual, and the quantile."""
    design, rows = np.c_[T**0, T] / np.reshape(sigma, (-1, 1)), np.c_[NEW**0, NEW]
    best, (squares,), *_ = np.linalg.lstsq(design, y / sigma, None)
    scale = 1 if is_absolute else squares / 10
    variances = scale * np.diag(rows @ np.linalg.inv(design.T @ design) @ rows.T)
    return rows @ best, variances, scale, (stats.norm if is_absolute else stats.t(10)).ppf(0.95)


def band(value, variance, quantile):
    return value + np.outer([0, -1, 1], quantile * variance**0.5)


@pytest.mark.parametrize("is_absolute", [False, True])
@pytest.mark.parametrize("sigma", [None, 0.2, SIGMA, np.diag(SIGMA**2)], ids=np.ndim)
def test_closed_form(sigma, is_absolute):
    fit = curve_fit(line, T, Y, [0, 0], sigma, is_absolute)
    value, variances, scale, quantile = regression(
        SIGMA if np.ndim(sigma) else sigma or 1, is_absolute
    )
    assert_allclose(predict(fit, NEW, 0.9), band(value, variances, quantile), 1e-6)
    noise = 0.3**2 * (1 if sigma is None else scale)
    found = predict(fit, NEW, 0.9, observation=True, sigma=0.3)
    assert_allclose(found, band(value, variances + noise, quantile), 1e-6)
    if np.ndim(sigma):
        with pytest.raises(ValueError, match="needs the `sigma` of the new observations"):
            predict(fit, NEW, observation=True)
        assert_allclose(
            predict(fit, T, observation=True), predict(fit, T, observation=True, sigma=SIGMA)
        )
    else:
        expected = band(value, variances + scale * (sigma or 1) ** 2, quantile)
        assert_allclose(predict(fit, NEW, 0.9, observation=True), expected, 1e-6)


def test_lmfit_agrees():
    y = np.random.default_rng(0).normal(decay(T, 3, 0.7), 0.1)
    theirs = lmfit.Model(decay).fit(y, t=T, a=1, k=1)
    half = theirs.eval_uncertainty(sigma=0.95, t=NEW, dscale=1e-4)
    value, _, high = predict(curve_fit(decay, T, y, [1, 1]), NEW)
    assert_allclose(high - value, half, 1e-3)


@pytest.mark.parametrize("kind", ["unknown noise", "absolute", "few counts", "many counts"])
def test_the_band_holds_new_observations(kind):
    rng, held, at = np.random.default_rng(0), [], np.linspace(0, 5, 40)
    height = 8 if kind == "few counts" else 200
    draw = rng.poisson if "counts" in kind else lambda mean: rng.normal(mean, 5)
    given = {"unknown noise": (), "absolute": (5, True)}.get(kind, ("poisson",))
    for _ in range(250):
        fit = curve_fit(decay, T, draw(decay(T, height, 0.3)), [height, 0.3], *given)
        (_, low, high), new = predict(fit, at, observation=True), draw(decay(at, height, 0.3))
        held.append((low <= new) & (new <= high))
    assert 0.93 < np.mean(held) < 0.97


def test_counts_of_a_known_mean_are_poissons():
    fit = curve_fit(
        lambda t, a, b: a * t + 0 * b, [1, 2], [1e9, 2e9], [1e9, 0], "poisson", bounds={"b": (0, 0)}
    )
    _, low, high = predict(fit, [0, 1e-11, 1e-7], observation=True)
    assert_array_equal([low, high], [[0, 0, 81], [0, 0, 120]])


def test_shapes_and_places_without_a_value():
    fit = curve_fit(lambda t, a, b: a + b * np.sqrt(t), T, Y)
    assert [np.shape(each) for each in predict(fit, 2)] == [()] * 3
    assert predict(fit, np.ones((2, 3))).low.shape == (2, 3) and predict(fit, []).low.shape == (0,)
    with np.errstate(invalid="ignore"):
        assert_array_equal(np.isnan(predict(fit, NEW)), [[True, False, False]] * 3)
    assert predict(curve_fit(lambda t, level: level, T, Y), NEW).high.shape == (3,)
    plane = curve_fit(lambda x, a, b: a * x[0] + b * x[1], (T**0, T), Y)
    assert_allclose(predict(plane, (NEW**0, NEW)), predict(curve_fit(line, T, Y), NEW), 1e-6)
    table = curve_fit(lambda x, a, b: a + b * x["t"], pd.DataFrame({"t": T}), Y)
    assert_allclose(predict(table, pd.DataFrame({"t": NEW})), predict(plane, (NEW**0, NEW)), 1e-6)


def test_x_and_sigma_are_converted_to_the_units_of_the_data():
    expected = predict(curve_fit(line, T, Y), NEW, observation=True, sigma=0.3)
    fit = curve_fit(line, T * u.km, Y * u.V)
    assert_allclose(
        predict(fit, 1e3 * NEW * u.m, observation=True, sigma=300 * u.mV), expected, 1e-6
    )
    with pytest.raises(ValueError, match="`x` must have a unit that converts"):
        predict(fit, NEW * u.s)
    units = pint.UnitRegistry()
    fit = curve_fit(lambda t, a, b: (a + b * t / units.km) * units.V, T * units.km, Y * units.V)
    for x in (1e3 * NEW * units.m, NEW):
        assert_allclose(predict(fit, x, observation=True, sigma=300 * units.mV), expected, 1e-6)
    days = np.arange("2020-01-01", "2020-01-13", dtype="datetime64[D]")
    fit = curve_fit(lambda t, a, b: a + b * (t - 18262), days, Y)
    assert predict(fit, np.datetime64("2020-01-02T12")).value == pytest.approx(line(1.5, *fit[0]))


def test_each_part_of_complex_data_has_its_band():
    fit = curve_fit(
        lambda t, a, b, c, d: a + b * t + 1j * (c + d * t),
        T,
        Y + 1j * Y[::-1],
        None,
        0.1 + 0.2j,
        True,
    )
    found = np.array(predict(fit, NEW, 0.9, observation=True))
    for part, sigma, y in (found.real, 0.1, Y), (found.imag, 0.2, Y[::-1]):
        value, variances, _, quantile = regression(sigma, True, y)
        assert_allclose(part, band(value, variances + sigma**2, quantile), 1e-6)


def test_ties():
    fit = curve_fit(parabola, T, Y, tie={"c": lambda b: b**2 / 10})
    written_out = curve_fit(lambda t, a, b: parabola(t, a, b, b**2 / 10), T, Y)
    assert_allclose(
        predict(fit, NEW, observation=True), predict(written_out, NEW, observation=True), 1e-5
    )


def test_a_shared_fit_predicts_each_curve():
    ys = np.array([Y, np.nan * Y, Y[::-1]])
    joint = curve_fit_batch(
        lambda t, a, b, dose: a + b * dose * t,
        T,
        ys,
        [0, 0],
        shared="b",
        constants={"dose": [1, 2, -1]},
    )
    whole = curve_fit(
        lambda x, a, c, b: np.where(x[1] > 0, a, c) + b * x[1] * x[0],
        (np.r_[T, T], np.repeat([1, -1], 12)),
        ys[::2].ravel(),
    )
    found = np.array(predict(joint, NEW, observation=True))
    assert found.shape == (3, 3, 3) and np.isnan(found[:, 1]).all()
    for i, dose in (0, 1), (2, -1):
        assert_allclose(
            found[:, i], predict(whole, (NEW, np.full(3, dose)), observation=True), 1e-5
        )


def test_refusals():
    fit = curve_fit(line, T, Y)
    for given, keywords, message in [
        (fit, {"sigma": 1}, "needs observation=True"),
        (fit, {"observation": True, "sigma": [1, 2]}, r"broadcast to shape \(3,\)"),
        (fit, {"observation": True, "sigma": -1}, "at least 0"),
        (fit, {"level": 95}, "`level`"),
        (curve_fit(line, T, Y, loss="huber"), {"observation": True}, "robust"),
        (pickle.loads(pickle.dumps(fit)), {}, "unpickled"),
        (solve(lambda x: x - Y, [0.0]), {}, "does not know its model"),
        (curve_fit_batch(line, T, [Y, Y], [0, 0]), {}, "without `shared`"),
    ]:
        with pytest.raises(ValueError, match=message):
            predict(given, NEW, **keywords)
    with pytest.raises(TypeError, match="`fit` must be what `curve_fit`"):
        predict(tuple(fit), NEW)


# --- `compare`


def test_criteria_are_lmfits_if_the_noise_is_unknown():
    fits = [curve_fit(f, T, Y) for f in (line, parabola)]
    comparison = compare(fits[0], pickle.loads(pickle.dumps(fits[1])))
    table = pd.DataFrame(comparison.table).set_index("fit")
    for f, start in (line, {"a": 1, "b": 1}), (parabola, {"a": 1, "b": 1, "c": 1}):
        theirs = lmfit.Model(f).fit(Y, t=T, **start)
        expected = theirs.nvarys, theirs.chisqr, theirs.nfree, theirs.aic, theirs.bic
        assert_allclose(table.loc[f.__name__], expected, 1e-6)
    text = str(comparison)
    assert text.isascii() and f"prefer {table.aic.idxmin()}" in text and "warning" not in text
    assert "<td" in pickle.loads(pickle.dumps(comparison))._repr_html_()


@pytest.mark.parametrize("sigma", [SIGMA, "poisson"], ids=np.ndim)
def test_criteria_differ_as_the_likelihoods_do(sigma):
    y = np.random.default_rng(0).poisson(10 + 5 * T) if np.ndim(sigma) == 0 else Y
    fits = [curve_fit(f, T, y, None, sigma, True) for f in (line, parabola)]
    means = [predict(fit, T).value for fit in fits]
    laws = [
        stats.norm.logpdf(y, m, SIGMA) if np.ndim(sigma) else stats.poisson.logpmf(y, m)
        for m in means
    ]
    table, gain = compare(*fits).table, 2 * np.sum(laws[1] - laws[0])
    assert np.diff(table["aic"]) == pytest.approx(2 - gain)
    assert np.diff(table["bic"]) == pytest.approx(np.log(12) - gain)


def test_ties_and_fixed_parameters_do_not_count():
    tied, fixed = (
        curve_fit(parabola, T, Y, tie={"c": lambda b: b / 9}),
        curve_fit(parabola, T, Y, bounds={"c": (0, 0)}),
    )
    table = compare(tied, fixed, curve_fit(lambda t, a: a * t, T, Y)).table
    assert table["fit"] == ["parabola 1", "parabola 2", "fit 3"]
    assert_array_equal(table["dof"], [10, 10, 11])
    shared = [
        curve_fit_batch(line, T, [Y, Y + 1], [0, 0], shared=names) for names in ("b", ["a", "b"])
    ]
    assert_array_equal(compare(*shared).table["parameters"], [3, 2])


def test_a_curve_through_every_point_tells_nothing_about_unknown_noise():
    with (
        pytest.warns(match="no degrees"),
        pytest.raises(ValueError, match=r"`fits\[1\]` leaves no"),
    ):
        compare(*(curve_fit(f, T[:3], Y[:3]) for f in (line, parabola)))


def test_results_without_data_are_compared_with_a_warning():
    results = solve(lambda p: line(T, *p) - Y, [0, 0]), curve_fit(parabola, T, Y)
    assert "Only the number of observations" in str(compare(*results))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"ydata": Y + 1e-9}, "same data"),
        ({"ydata": np.ma.array(Y, mask=T == 0)}, r"\[11, 12\] observations"),
        ({"sigma": SIGMA}, "same data"),
        ({"sigma_x": 0.1}, "same data"),
        ({"priors": {"a": (0, 1)}}, "same data"),
        ({"absolute_sigma": False}, "same `absolute_sigma`"),
        ({"loss": "huber"}, "no likelihood"),
    ],
)
def test_fits_of_other_data_are_refused(keywords, message):
    given = {"xdata": T, "ydata": Y, "sigma": 0.2, "absolute_sigma": True}
    with pytest.raises(ValueError, match=message):
        compare(curve_fit(line, **given), curve_fit(parabola, **given | keywords))
    with pytest.raises(ValueError, match="two or more"):
        compare(curve_fit(line, **given))
