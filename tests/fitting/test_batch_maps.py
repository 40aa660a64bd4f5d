"""Curves of unequal length, constants, and the maps that a batch returns."""

import pickle
import warnings

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.optimize import LinearConstraint

from scipy_lmip import confidence_interval, curve_fit, curve_fit_batch, predict

RNG, DOSES = np.random.default_rng(4), [1.0, 2.0, 5.0, 3.0]
TS = [np.sort(RNG.uniform(0, 4, m)) for m in (14, 7, 14, 9)]


def decay(t, a, k):
    return a * np.exp(-k * t)


def dosed(t, dose, gain, k):
    return decay(t, dose * gain, k)


def integrated(t, dose, gain, k):
    return solve_ivp(
        lambda _, c: -k * c, (0, t[-1]), [dose * gain], t_eval=t, rtol=1e-10, atol=1e-12
    ).y[0]


def centred(t, dose, gain, k):
    return dosed(t - t.mean(axis=-1, keepdims=True) + 2, dose, gain, k)


YS = [RNG.normal(dosed(t, dose, 20, 0.4), 0.5) for t, dose in zip(TS, DOSES)]
SIGMAS = [RNG.uniform(0.3, 0.7, t.size) for t in TS]


def slopes(t, dose, gain, k):
    return np.stack(
        np.broadcast_arrays(dosed(t, dose, 1, k), -t * dosed(t, dose, gain, k)), axis=-1
    )


CASES = {
    "plain": (dosed, {}),
    "an ODE": (integrated, {}),
    "not pointwise": (centred, {}),
    "sigma": (dosed, {"sigma": SIGMAS}),
    "one sigma each": (dosed, {"sigma": [0.1, 0.2, 0.3, 0.4], "absolute_sigma": True}),
    "counts": (dosed, {"sigma": "poisson"}),
    "sigma_x": (dosed, {"sigma": 0.5, "sigma_x": [s / 10 for s in SIGMAS]}),
    "jac": (dosed, {"jac": slopes}),
    "one by one": (dosed, {"x_scale": 1.0}),
    "search": (dosed, {"search": True}),
    "workers": (dosed, {"workers": map}),
}


@pytest.mark.parametrize("case", CASES)
def test_each_curve_is_fitted_as_by_itself(case):
    f, keywords = CASES[case]
    with warnings.catch_warnings(action="error"):
        fits = curve_fit_batch(f, TS, YS, [10, 1], constants={"dose": DOSES}, **keywords)
    assert list(fits.params) == ["gain", "k"]
    for i, dose in enumerate(DOSES):
        own = {
            k: v[i] if isinstance(v, list) else v
            for k, v in keywords.items()
            if k not in ("jac", "workers")
        }
        popt, pcov = curve_fit(
            lambda t, *p, dose=dose: f(t, dose, *p), TS[i], YS[i], [10, 1], **own
        )
        assert_allclose(fits.x[i], popt, 1e-5)
        assert_allclose(fits.cov[i], pcov, 1e-3)


@pytest.mark.parametrize("shared", [["k"], ["gain", "k"]])
@pytest.mark.parametrize("f", [dosed, integrated, centred])
def test_shared(f, shared):
    def residuals(p):
        gains = np.broadcast_to(p[1:], 4)
        parts = zip(TS, DOSES, gains, YS, SIGMAS)
        return np.concatenate([(f(t, d, gain, p[0]) - y) / s for t, d, gain, y, s in parts])

    best = scipy.optimize.least_squares(
        residuals, [0.4] + [20] * (4 if shared == ["k"] else 1), xtol=1e-12
    )
    errors = np.linalg.inv(best.jac.T @ best.jac).diagonal() ** 0.5
    fits = curve_fit_batch(
        f, TS, YS, {"gain": 10}, SIGMAS, True, constants={"dose": DOSES}, shared=shared
    )
    assert_allclose(fits.params["gain"], np.broadcast_to(best.x[1:], 4), 1e-5)
    assert_allclose(fits.stderr["k"], errors[0], 1e-4)
    if f is dosed:
        low, high = confidence_interval(fits, "k", 0.6827)
        assert_allclose((high - low) / 2, errors[0], 1e-2)


def test_curves_as_people_hold_them():
    expected = curve_fit_batch(decay, TS, YS, [10, 1], SIGMAS).x
    series = [pd.Series(y, t) for t, y in zip(TS, YS)]
    backwards = [pd.Series(s, t)[::-1] for t, s in zip(TS, SIGMAS)]
    volts = [YS[0] * u.V, *(1e3 * y * u.mV for y in YS[1:])]
    longer = [[np.r_[each, 1.0] for each in arrays] for arrays in (TS, YS, SIGMAS)]
    masked = [np.ma.array(y, mask=np.arange(y.size) == y.size - 1) for y in longer[1]]
    for t, y, sigma, policy in [
        (
            [t.tolist() for t in TS],
            tuple(y.tolist() for y in YS),
            [s.tolist() for s in SIGMAS],
            None,
        ),
        ([s.index for s in series], series, backwards, None),
        (TS, volts, [1e3 * s * u.mV for s in SIGMAS], None),
        (longer[0], masked, longer[2], None),
        (longer[0], [y.filled(np.nan) for y in masked], longer[2], "omit"),
    ]:
        assert_allclose(
            curve_fit_batch(decay, t, y, [10, 1], sigma, nan_policy=policy).x, expected, 1e-7
        )
    for t in ([(t, 0 * t) for t in TS], [np.array([t, 0 * t]) for t in TS]):
        fits = curve_fit_batch(lambda x, a, k: decay(x[0] + x[1], a, k), t, YS, [10, 1], SIGMAS)
        assert_allclose(fits.x, expected, 1e-7)


def test_each_curve_may_have_its_own_unit_of_x():
    expected = curve_fit_batch(decay, TS, YS, [10, 1], shared="k")
    fits = curve_fit_batch(
        decay, [TS[0] * u.s, *(1e3 * t * u.ms for t in TS[1:])], YS, [10, 1], shared="k"
    )
    assert_allclose(predict(fits, 500 * u.ms), predict(expected, 0.5), 1e-6)
    fits = curve_fit_batch(decay, [t * u.s for t in TS[::2]], YS[::2], [10, 1], shared="k")
    assert_allclose(predict(fits, 500 * u.ms), predict(fits, 0.5))
    with pytest.raises(ValueError, match="curves of `xdata` must have one unit"):
        curve_fit_batch(decay, [TS[0] * u.s, 1e3 * TS[2] * u.ms], YS[::2], [10, 1])


def test_a_curve_that_is_empty_or_lacks_its_constant_spoils_no_other():
    for shared in ((), "k"):
        fits = curve_fit_batch(
            dosed,
            [[], *TS],
            [[], *YS],
            [10, 1],
            constants={"dose": [1, np.nan, *DOSES[1:]]},
            shared=shared,
        )
        assert_array_equal(fits.success, [False, False, True, True, True])


def test_constants_of_any_kind_and_place():
    t, y = TS[0], np.array([decay(TS[0], 2 * size, 0.5) for size in (1, 3)])
    for f, values in [
        (lambda t, a, k, *, size: decay(t, a * size, k), [1, 3]),
        (lambda t, a, k, **c: decay(t, a * c["size"], k), [1, 3]),
        (lambda t, size, *p: decay(t, p[0] * size, p[1]), [1, 3]),
        (lambda t, a, k, size=9: decay(t, a * np.array([1, 3])[size], k), [0, 1]),
        (lambda t, a, k, size: decay(t, a * np.where(size == "big", 3, 1), k), ["small", "big"]),
    ]:
        assert_allclose(
            curve_fit_batch(f, t, y, [1, 1], constants={"size": values}).x, [[2, 0.5]] * 2, 1e-7
        )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"constants": {"doze": DOSES}}, "`constants` names 'doze'.*Did you mean 'dose'"),
        (
            {"constants": {"dose": DOSES[1:]}},
            r"one value for each curve, in shape \(4,\), got \(3,\)",
        ),
        ({"constants": {"dose": DOSES * u.mg}}, "plain numbers"),
        ({"p0": {"dose": 1}}, "`p0` names 'dose'"),
        ({"shared": "dose"}, "`shared` names 'dose'"),
        ({"xdata": TS[0]}, "an entry for each of the 4 curves"),
        ({"xdata": TS[::-1]}, r"`xdata\[0\]` must have shape \(14,\), as its curve, got \(9,\)"),
        ({"sigma": SIGMAS[::-1]}, r"`sigma\[0\]` must have shape"),
    ],
)
def test_refusals(keywords, message):
    given = {"xdata": TS, "ydata": YS, "p0": [10, 1], "constants": {"dose": DOSES}}
    with pytest.raises(ValueError, match=message):
        curve_fit_batch(dosed, **given | keywords)


T, RATES = np.linspace(0, 4, 20), np.array([[0.2, 0.5, 0.8], [1.1, 1.4, np.nan]])
IMAGE = xr.DataArray(
    np.random.default_rng(0).normal(decay(T, 2, RATES[..., None]), 0.01),
    {
        "y": [10, 20],
        "x": [0.1, 0.2, 0.3],
        "t": T,
        "area": (("y", "x"), np.ones((2, 3))),
        "frame": ("t", T),
    },
    ("y", "x", "t"),
    attrs={"units": "V"},
)


@pytest.mark.parametrize("shared", [(), "a"])
def test_maps_keep_the_labels_of_an_xarray(shared):
    fits = curve_fit_batch(decay, IMAGE.t, IMAGE, [1, 1], bounds={"k": (0.3, 1.3)}, shared=shared)
    for batch in (fits, pickle.loads(pickle.dumps(fits))):
        expected = IMAGE.isel(t=0, drop=True).drop_attrs().copy(data=fits.x[..., 1]).rename("k")
        xr.testing.assert_identical(batch.params["k"], expected)
        xr.testing.assert_identical(
            batch.stderr["k"], expected.copy(data=fits.cov[..., 1, 1] ** 0.5)
        )
        assert_array_equal(batch.active_mask.sel(parameter="k"), [[-1, 0, 0], [0, 1, 0]])
    assert set(xr.Dataset(fits.params)) == {"a", "k"} and type(fits.x) is np.ndarray
    assert "active_mask" in repr(fits) and "params" in dir(fits)


def test_maps_serve_as_starts_and_constants_in_any_order():
    first = curve_fit_batch(decay, T, IMAGE, [1, 1]).params
    turned = {name: values.T.sortby("x", ascending=False) for name, values in first.items()}
    again = curve_fit_batch(decay, T, IMAGE, {"k": turned["k"]}, constants={"a": turned["a"]})
    xr.testing.assert_allclose(again.params["k"], first["k"])


def test_maps_of_a_table_keep_its_index():
    table = pd.DataFrame(IMAGE[0].values, ["one", "two", "three"])
    rates = curve_fit_batch(decay, T, table, [1, 1]).params["k"]
    assert rates["two"] == pytest.approx(0.5, abs=0.01) and rates.name == "k"


@pytest.mark.parametrize(
    ("f", "keywords"),
    [
        (decay, {}),
        (decay, {"constraints": LinearConstraint([1, 1], ub=2.9)}),
        (decay, {"x_scale": 1.0}),
        (lambda t, a, k: decay(t, a, k) + np.where(k > 0.3, 0, np.nan), {}),
    ],
)
def test_active_mask_is_that_of_single_fits(f, keywords):
    y, given = (
        IMAGE.values.reshape(6, -1)[:5],
        {"p0": [1, 1], "bounds": (0.3, [9, 1.3]), **keywords},
    )
    expected = [curve_fit(f, T, each, **given).result.active_mask for each in y]
    assert np.any(expected)
    assert_array_equal(curve_fit_batch(f, T, y, **given).active_mask, expected)
