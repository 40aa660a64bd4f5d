"""A report's rows, its table, and the pictures of batches."""

import pickle

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

from scipy_lmip import confidence_interval, curve_fit, curve_fit_batch, summary

matplotlib.use("Agg")
T, RNG = np.linspace(0, 4, 60), np.random.default_rng(6)


def decay(t, a, k):
    return a * np.exp(-k * t)


def steps(t, *levels):
    return np.repeat(np.hstack(levels), 2, axis=-1)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    ("max_rows", "left_out"),
    [({}, 10), ({"max_rows": 0}, 30), ({"max_rows": 29}, 1), ({"max_rows": None}, 0)],
)
def test_rows_are_left_out_of_the_text_and_not_of_the_table(max_rows, left_out):
    y, p0 = RNG.normal(size=(3, 60)), {f"level{k}": 0 for k in range(30)}
    fit, fits = curve_fit(steps, T, y[0], p0), curve_fit_batch(steps, T, y, p0)
    for result in (fit, fits):
        report = summary(result, **max_rows)
        assert str(report).count("\nlevel") == 30 - left_out
        assert (f"and {left_out} more" in str(report)) == (left_out > 0)
        assert pickle.loads(pickle.dumps(report)).table["parameter"] == list(p0)
    table = pd.DataFrame(summary(fit, **max_rows).table)
    expected = fit[0], [*fit.stderr.values()], *confidence_interval(fit, method="linear")
    assert_allclose(table[["value", "error", "low", "high"]].T, expected)
    assert_allclose(summary(fits).table["value"], np.median(fits.x, axis=0))


def test_the_table_has_profiles_and_notes():
    fit = curve_fit(decay, T, RNG.normal(decay(T, 2, 1), 0.1), bounds={"k": (1.2, None)})
    for max_rows in (1, 2):
        table = summary(fit, max_rows=max_rows).table
        assert_allclose([table["low"], table["high"]], confidence_interval(fit))
        assert table["note"] == ["", "on its lower bound"]


@pytest.mark.parametrize("part", [1, 1 + 1j])
def test_a_shared_fit_plots_its_curves(part):
    ts = [T[::k] for k in (2, 3, 4)]
    ys = [part * RNG.normal(decay(t, a, 1), 0.05) for t, a in zip(ts, (1, np.nan, 3))]
    fits = curve_fit_batch(lambda t, a, k: part * decay(t, a, k), ts, ys, [1, 1], shared="k")
    ax, parts = summary(fits).plot(), 1 + (part != 1)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["0", "2"]
    curves = [line for line in ax.lines if line.get_label().startswith("fit")]
    dots = ax.figure.axes[1].lines[1:]
    assert len(curves) == len(dots) == len(ax.collections) == 2 * parts
    assert_allclose(curves[-1].get_ydata(), decay(curves[-1].get_xdata(), *fits.x[2]))
    assert_allclose(dots[-1].get_ydata(), ys[2].real - decay(ts[2], *fits.x[2]), atol=1e-12)


def test_of_many_curves_some_are_plotted_under_their_labels():
    table = pd.DataFrame(RNG.normal(decay(T, np.c_[1:31], 1)), [f"$\\run{k}$" for k in range(30)])
    ax = summary(curve_fit_batch(decay, T, table, [1, 1], shared="k")).plot()
    ax.figure.canvas.draw()  # the labels are no valid mathematics
    assert ax.get_legend().get_title().get_text() == "10 of 30 curves"
    assert ax.get_legend().get_texts()[-1].get_text() == "$\\run29$"


@pytest.mark.parametrize("shared", [(), "a"])
@pytest.mark.parametrize("is_labelled", [False, True])
def test_an_image_plots_its_maps(is_labelled, shared):
    image = RNG.normal(decay(T, 2, RNG.uniform(1, 2, (3, 4, 1))), 0.05)
    image[0, 0] = np.nan
    given = xr.DataArray(image, {"$\\y$": [1, 2, 3], "x": [8, 6, 4, 2], "t": T})
    fits = curve_fit_batch(decay, T, given if is_labelled else image, [1, 1], shared=shared)
    figure = pyplot.figure()
    ax = figure.add_axes((0.1, 0.1, 0.8, 0.8))
    assert summary(fits).plot(ax) is ax
    figure.canvas.draw()
    maps = {each.get_title(): each for each in figure.axes if each.get_title()}
    assert list(maps) == (["k"] if shared else ["a", "k"])
    (drawn,) = maps["k"].images or maps["k"].collections
    assert_array_equal(drawn.get_array().filled(np.nan), fits.x[..., 1])
    assert (ax.get_xlabel(), ax.get_xlim()) == (("x", (1, 9)) if is_labelled else ("", (-0.5, 3.5)))
