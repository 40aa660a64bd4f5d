"""The same data with units, labels, other orders and masks: the same fit, or a `ValueError`."""

import astropy.units as u
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint

from benchmarks.problems.as_measured import decay, line, shared_decays
from scipy_lmip import Block, curve_fit, curve_fit_batch

pytestmark = pytest.mark.filterwarnings("error")
PINT = pint.UnitRegistry().Quantity
NAMES = ["height", "lifetime", "background"]
RNG, T = np.random.default_rng(0), np.linspace(0, 8, 9)
SIGMA = RNG.uniform(0.02, 0.2, (3, 3, 9))
Y = RNG.normal(decay(T, RNG.uniform(5, 9, (3, 3, 1)), 2, 1), SIGMA)
START, LOW, HIGH = [6.0, 1.5, 0.5], [0.0, 0.5, -1.0], [20.0, 1.9, 3.0]


def model(t, height, lifetime, background):
    return decay(np.asarray(getattr(t, "magnitude", t)), height, lifetime, background)


def by_name(values, form, order):
    if form == "series":
        return pd.Series(values, NAMES).iloc[order]
    if form == "xarray":
        return xr.DataArray(values, {"parameter": NAMES}).isel(parameter=order)
    return values


def labelled(values, draw):
    """As a `DataArray`, in any order of its dimensions and of their labels."""
    dims = ["row", "column", "t"][-values.ndim :]
    array = xr.DataArray(values, {d: 10 + np.arange(n) for d, n in zip(dims, values.shape)})
    orders = {d: draw(st.permutations(range(n))) for d, n in array.sizes.items()}
    return array.isel(orders).transpose(*draw(st.permutations(dims)))


def in_form(x, y, sigma, form, draw):
    """The data, and whether they may be refused."""
    if form in ("astropy", "pint"):
        quantity = u.Quantity if form == "astropy" else PINT
        return quantity(x, "s"), quantity(y, "V"), quantity(1e3 * sigma, "mV"), False
    if form == "celsius":
        return x, PINT(y, "K"), PINT(sigma, "degC"), False
    if form == "magnitudes":
        return x, y * u.ABmag, 1e3 * sigma * u.mmag, False
    if form == "lists":
        volts = [part * u.V if k % 2 == 0 else 1e3 * part * u.mV for k, part in enumerate(y)]
        return x, volts, [1e-3 * part * u.kV for part in sigma], False
    if form == "masks":
        padded = [np.insert(each, 2, 1e3, axis=-1) for each in (x, y, sigma)]
        k = draw(st.integers(0, 2))
        padded[k] = np.ma.masked_equal(padded[k], 1e3)
        return *padded, False
    if form == "series" and y.ndim == 1:
        order, is_x_shuffled = draw(st.permutations(range(x.size))), draw(st.booleans())
        x = pd.Series(x).iloc[order] if is_x_shuffled else pd.Series(x)
        return x, pd.Series(y), pd.Series(sigma).iloc[order], is_x_shuffled
    if form == "xarray":
        dims = ["row", "column", "t"][-y.ndim :]
        y = xr.DataArray(y, {d: 10 + np.arange(n) for d, n in zip(dims, y.shape)})
        is_x_labelled = draw(st.booleans())
        x = labelled(x, draw) if is_x_labelled else x
        return x, y, labelled(sigma, draw), is_x_labelled
    return x, y, sigma, False


FORMS = ["plain", "astropy", "pint", "celsius", "magnitudes", "lists", "masks", "series", "xarray"]


@settings(max_examples=100)
@given(st.data(), st.sampled_from(FORMS), st.booleans(), st.sampled_from([None, 0.05]))
def test_each_form_gives_the_same_fit_or_is_refused(data, form, is_batch, sigma_x):
    def fit(x, y, sigma, p0, bounds):
        if is_batch:
            fits = curve_fit_batch(model, x, y, p0, sigma, True, bounds, sigma_x=sigma_x)
            return fits.x, fits.cov
        return curve_fit(model, x, y, p0, sigma, True, bounds=bounds, sigma_x=sigma_x)

    def parameters(values):
        kind = data.draw(st.sampled_from(["list", "series", "xarray"]))
        return by_name(values, kind, data.draw(st.permutations(range(3))))

    plain = T, *((Y, SIGMA) if is_batch else (Y[0, 0], SIGMA[0, 0]))
    *changed, may_refuse = in_form(*plain, form, data.draw)
    try:
        found = fit(*changed, parameters(START), (parameters(LOW), parameters(HIGH)))
    except ValueError as error:
        assert may_refuse and "different orders" in str(error)
        return
    for ours, expected in zip(found, fit(*plain, START, (LOW, HIGH))):
        assert_allclose(ours, expected, rtol=1e-3, atol=1e-8)


@pytest.mark.parametrize("fit", [curve_fit, curve_fit_batch])
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"p0": [6 * u.V, 1, 1]}, "`p0` must hold plain numbers"),
        ({"p0": {"lifetime": np.timedelta64(2, "s")}}, "`p0` must hold plain numbers"),
        ({"bounds": {"height": (0, PINT(9, "mV"))}}, "`bounds` must hold plain numbers"),
        ({"sigma": 5 * u.percent}, "`sigma` must have a unit .* none"),
        ({"sigma_x": np.timedelta64(1, "s")}, "`sigma_x` must have a unit"),
        ({"ydata": Y[0, 0] * u.ABmag, "sigma": 5 * u.percent}, "`sigma` must have a unit"),
        ({"ydata": PINT(Y[0, 0], "dBm"), "sigma": PINT(5, "percent")}, "`sigma` must have a unit"),
        ({"ydata": [1 * u.V, *Y[0, 0, 1:]]}, "entry of `ydata`"),
        ({"f": lambda t, a, b, c: decay(t, a, b, c) * u.V}, "value of `f`"),
        ({"p0": pd.Series({"lifetime": 1, "a": 1, "b": 1})}, "`p0` has the labels"),
        ({"bounds": (pd.Series({"height": 0}), 9)}, "`bounds` has the labels"),
        ({"ydata": pd.Series(Y[0, 0], T), "sigma": pd.Series(1.0, T + 1)}, "labels of `ydata`"),
        (
            {
                "ydata": xr.DataArray(Y[0, 0], dims="t"),
                "sigma": xr.DataArray(Y[0], dims=("z", "t")),
            },
            "dimensions of `ydata`",
        ),
    ],
)
def test_what_cannot_be_read_is_refused(fit, keywords, message):
    with pytest.raises(ValueError, match=message):
        fit(**{"f": decay, "xdata": T, "ydata": Y[0, 0], "p0": START, **keywords})


def test_time_spans_are_converted_to_the_ticks_of_their_data():
    days, y = np.arange(9).astype("datetime64[D]"), Y[0, 0]
    found = curve_fit(decay, days, y, START, 0.1, sigma_x=np.timedelta64(6, "h"))
    assert_allclose(found[1], curve_fit(decay, T, y, START, 0.1, sigma_x=0.25)[1], 1e-6)
    spans = (1e3 * y).astype("timedelta64[ms]")
    found = curve_fit(line, T, spans, [1, 1], np.timedelta64(2, "s"), True)
    assert_allclose(found[1], curve_fit(line, T, y, [1, 1], 2e3, True)[1], 1e-4)


def test_labels_that_name_no_parameters_and_a_lagged_series_go_by_position():
    expected, series = curve_fit(line, Y[0, 0, :-1], Y[0, 0, 1:])[0], pd.Series(Y[0, 0])
    start, low = pd.Series({"u": 0, "v": 1}), pd.Series({"v": 0.1, "u": -9})
    found = curve_fit(line, series[:-1], series[1:], start, bounds=(low, 9))[0]
    assert_allclose(found, expected, 1e-5)


def test_a_labelled_covariance_matrix_is_aligned_on_both_axes():
    matrix, order = np.diag(SIGMA[0, 0] ** 2) + 1e-3 * np.outer(T, T), RNG.permutation(9)
    shuffled = pd.DataFrame(matrix, T, T).iloc[order, order]
    popt = curve_fit(decay, T, Y[0, 0], START, matrix)[0]
    assert_allclose(curve_fit(decay, T, pd.Series(Y[0, 0], T), START, shuffled)[0], popt, 1e-6)
    fits = curve_fit_batch(decay, T, pd.DataFrame(Y[0], columns=T), START, shuffled)
    assert_allclose(fits.x[0], popt, 1e-5)


def test_maps_of_starts_bounds_and_x_go_by_their_dimensions():
    data = xr.DataArray(Y, dims=("row", "column", "t"))
    held = xr.DataArray(np.linspace(1, 3, 9).reshape(3, 3), dims=("column", "row"))
    x = (xr.DataArray(T, dims="t") * held).transpose("column", "t", "row")
    fits = curve_fit_batch(decay, x, data, {"height": held}, bounds={"background": (held, held)})
    turned = held.values.T
    plain = {"p0": {"height": turned}, "bounds": {"background": (turned, turned)}}
    assert_allclose(fits.x, curve_fit_batch(decay, T * turned[..., None], Y, **plain).x)
    with pytest.raises(ValueError, match="Transpose `ydata`"):
        curve_fit_batch(decay, xr.DataArray(T[:3], dims="row"), data[..., :3])


def test_a_table_of_deviations_that_is_turned_is_refused():
    table = pd.DataFrame(Y.reshape(9, 9), index=list("abcdefghi"))
    for sigma in abs(table.T), table.mean(axis=1):
        with pytest.raises(ValueError, match="labels of `ydata`"):
            curve_fit_batch(decay, T, table, START, sigma)


def test_a_batch_hands_the_model_x_with_its_unit():
    angles, y = PINT(20 * T, "deg"), 2 * np.sin(np.radians(20 * T))
    assert curve_fit_batch(lambda x, a: a * np.sin(x), angles, [y, y]).x == pytest.approx(2)


def test_starts_multiply_a_batch_only_along_an_axis_that_the_data_have():
    with pytest.raises(ValueError, match=r"`p0` .* several times"):
        curve_fit_batch(decay, T, Y[0], {"height": Y[0, :, :1]})
    starts = [START, [9, 3, 2]]
    assert curve_fit_batch(decay, T, Y[0, :, None], starts).x.shape == (3, 2, 3)
    assert curve_fit_batch(decay, T, Y[0, 0], starts).x.shape == (2, 3)


@pytest.mark.parametrize("p0", [None, {"height": 5}])
def test_an_argument_whose_default_is_no_number_is_no_parameter(p0):
    def switched(t, height, kind="decay", lifetime=1.0, background=0, log=False, table=None):
        assert (kind, log, table) == ("decay", False, None)
        return decay(t, height, lifetime, background)

    expected = curve_fit(decay, T, Y[0, 0], START)[0]
    assert_allclose(curve_fit(switched, T, Y[0, 0], p0)[0], expected, 1e-5)
    assert_allclose(curve_fit_batch(switched, T, Y[0], p0).x[0], expected, 1e-5)


@pytest.mark.parametrize("form", ["plain", "dict", "block", "derivatives"])
def test_a_nonlinear_constraint_on_shared_curves_takes_calls_in_proportion(form):
    def product(p):
        calls.append(None)
        return p[0] * p[1]

    derivatives = (lambda p: [p[1], p[0], 0]), lambda p, v: v[0] * np.pad(1 - np.eye(2), (0, 1))
    item = {
        "plain": NonlinearConstraint(product, -np.inf, 3.5),
        "dict": {"type": "ineq", "fun": lambda p, top: top - product(p), "args": (3.5,)},
        "block": Block([0, 1], NonlinearConstraint(product, -np.inf, 3.5)),
        "derivatives": NonlinearConstraint(product, -np.inf, 3.5, *derivatives),
    }[form]
    per_curve = []
    for count in 5, 50:
        calls = []
        fits = curve_fit_batch(decay, *shared_decays(count), [1, 1, 1], shared=1, constraints=item)
        assert fits.success.all() and (fits.x[:, 0] * fits.x[:, 1]).max() == pytest.approx(3.5)
        per_curve.append(len(calls) / count)
    assert per_curve[1] < 3 * per_curve[0]
