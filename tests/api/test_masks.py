"""Masked and missing data are left out, also from the degrees of freedom."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import xarray as xr
from numpy.testing import assert_allclose

from scipy_lmip import covariance, curve_fit

from ..helpers import DATA, KINDS, T, decay, decay_jac, solve

GAPS = np.arange(T.size) % 7 == 3
SIGMA = 1 + T
CORRELATED = np.exp(-abs(np.subtract.outer(T, T)))


def model(t, a, k, c):
    return a * np.exp(-k * t) + c


def model_jac(t, a, k, c):
    return np.column_stack([np.exp(-k * t), -a * t * np.exp(-k * t), t**0])


def hidden(values, fill=-999.0, gaps=GAPS):
    return np.ma.array(np.where(gaps, fill, values), mask=gaps)


def check(found, sigma=None):
    expected = scipy.optimize.curve_fit(model, T[~GAPS], DATA[~GAPS], sigma=sigma, ftol=1e-14)
    assert_allclose(found[0], expected[0], rtol=1e-5)
    assert_allclose(found[1], expected[1], rtol=1e-3)


@pytest.mark.parametrize("jac", [None, model_jac])
@pytest.mark.parametrize("fill", [-999.0, np.nan, 0.0])
@pytest.mark.parametrize("name", ["xdata", "ydata", "sigma"])
def test_masked_data(name, fill, jac):
    given = {"xdata": T, "ydata": DATA, "sigma": SIGMA}
    given[name] = hidden(given[name], fill)
    check(curve_fit(model, jac=jac, **given), SIGMA[~GAPS])


def test_masks_with_a_covariance_matrix():
    part = CORRELATED[np.ix_(~GAPS, ~GAPS)]
    check(curve_fit(model, T, hidden(DATA), sigma=CORRELATED), part)
    check(curve_fit(model, T, DATA, sigma=hidden(CORRELATED, gaps=GAPS | GAPS[:, None])), part)


@pytest.mark.parametrize("stack", [tuple, np.ma.stack, np.ma.column_stack])
def test_mask_in_one_of_several_predictors(stack):
    def of_two(x, *p):
        return model(x[0] + x[1] if len(x) == 2 else x.sum(axis=1), *p)

    check(curve_fit(of_two, stack([hidden(T / 2), T / 2]), DATA, [1, 1, 1]))


@pytest.mark.parametrize(
    ("ydata", "policy"), [(hidden(DATA), None), (np.where(GAPS, np.nan, DATA), "omit")]
)
def test_xdata_of_another_length(ydata, policy):
    edges = np.append(T, 9.0)
    check(curve_fit(lambda e, *p: model(e[:-1], *p), edges, ydata, [1, 1, 1], nan_policy=policy))
    with pytest.raises(ValueError, match="`xdata` has masked or NaN entries"):
        curve_fit(model, np.ma.masked_greater(edges, 8), DATA)


@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs", "grouped", *KINDS])
def test_masked_residuals(jac):
    keywords = {"jac": lambda p: KINDS[jac](decay_jac(p))} if jac in KINDS else {"jac": jac}
    keywords = {"jac_sparsity": np.ones((30, 3))} if jac == "grouped" else keywords
    result = solve(lambda p: model(T, *p) - hidden(DATA), [1, 1, 1], **keywords)
    assert result.fun.size == result.jac.shape[0] == np.count_nonzero(~GAPS)
    check((result.x, covariance(result)))


def test_residual_that_becomes_masked_counts_as_nan():
    result = solve(lambda x: np.ma.log(x) + 5, 10.0)
    assert result.success and result.x == pytest.approx(np.exp(-5))


def test_residual_that_loses_its_mask_joins_the_fit():
    calls = []
    result = solve(lambda x: calls.append(x) or np.ma.sqrt(x + np.array([0, -3])) - 2, 1.0)
    both = solve(lambda x: np.sqrt(x + np.array([0, -3])) - 2, 4.0)
    assert result.success and result.fun.size == 2 and result.x == pytest.approx(both.x, 1e-6)
    assert both.nfev < result.nfev < len(calls)


@pytest.mark.parametrize("shift", [1.5, 2.5, 4.0])
def test_observations_outside_the_models_domain_are_regained_or_refused(shift):
    y = np.random.default_rng(0).normal(2 * np.log(T + 1), 0.05)
    try:
        found = curve_fit(lambda t, a, b: a * np.ma.log(t + 1 - b), T, y, [1, shift])
    except ValueError as error:
        assert "masks some observations" in str(error) and shift > 2
    else:
        expected = curve_fit(lambda t, a, b: a * np.log(t + 1 - b), T, y, [1, 0])
        assert_allclose(found[1], expected[1], rtol=1e-3)


@pytest.mark.parametrize("method", ["lm", "trf", "dogbox", "g-lmm-ip"])
def test_masked_observations_are_left_out_under_every_method(method):
    exact = model(T, 3, 1.2, 0.5)
    found = curve_fit(model, T, hidden(exact), [2.5, 1, 0.4], method=method)[0]
    assert_allclose(found, [3, 1.2, 0.5], rtol=1e-5)


def test_masks_that_cannot_be_honoured():
    with pytest.raises(ValueError, match="`x0` must have no masked"):
        solve(decay, np.ma.array([1, 1, 1], mask=[0, 1, 0]))
    with pytest.raises(ValueError, match="all are masked"):
        curve_fit(model, T, np.ma.masked_all(30))
    with pytest.raises(ValueError, match="masked in all"):
        solve(lambda x: np.ma.masked_all(3), 1.0)


DAYS = np.datetime64("2020-01-01") + np.arange(30)
FORMS = {
    "text": (T.astype(str).tolist(), DATA.astype(str)),
    "series": (pd.Series(T, index=T[::-1]), pd.Series(DATA)),
    "nullable": (pd.array(T).to_numpy(), pd.Series(DATA, dtype="Float64")),
    "xarray": (xr.DataArray(T, dims="t"), xr.DataArray(DATA, dims="t")),
    "integers": (np.arange(30, dtype=np.uint8), (100 * DATA).astype(int)),
    "days": (DAYS, DATA),
    "durations": (DAYS - DAYS[0], DATA),
    "tuples": (list(zip(T, T**2)), tuple(DATA)),
    "frame": (pd.DataFrame({"a": T, "b": T**2}), DATA),
}


@pytest.mark.parametrize("name", FORMS)
def test_forms_that_scipy_takes(name):
    def line(x, a, b):
        return a + b * (x if np.ndim(x) == 1 else np.sum(x, axis=1))

    ours, theirs = (fit(line, *FORMS[name]) for fit in (curve_fit, scipy.optimize.curve_fit))
    assert_allclose(ours[0], theirs[0], rtol=1e-5)
    assert_allclose(ours[1], theirs[1], rtol=1e-3)


def test_missing_time_is_nan():
    times = np.where(GAPS, np.datetime64("NaT"), DAYS)
    with pytest.raises(ValueError, match="`xdata` must not contain"):
        curve_fit(lambda t, a: a * t, times, DATA)
    assert curve_fit(lambda t, a: a + 0 * t, times, DATA, nan_policy="omit")[0] == pytest.approx(
        DATA[~GAPS].mean()
    )
