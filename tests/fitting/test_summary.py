"""The report of a fit: its text, its HTML and its plot."""

import pickle
import re

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, least_squares

import scipy_lmip as lm
from benchmarks import peers
from benchmarks.problems import coverage
from benchmarks.problems.as_measured import by_hand, counts, decay, shared_decays, with_errors_in_x
from scipy_lmip import summary
from scipy_lmip._fitting.report.content import rounded

from .. import helpers
from ..helpers import DATA, T, result_of, solve

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("error")


def large():
    residuals, pattern = by_hand(*shared_decays(1500))
    return solve(residuals, np.ones(pattern.shape[1]), jac_sparsity=pattern)


def with_sigma_x(name):
    case = with_errors_in_x(name, 0)
    return result_of(*case[:4], case.sigma, sigma_x=case.sigma_x)


RESULTS = {
    "curve": lambda: result_of(decay, T, DATA),
    "robust": lambda: result_of(decay, T, DATA, loss="cauchy", f_scale=0.02),
    "counts": lambda: result_of(*counts("peak", 0)[:4], "poisson"),
    "errors in x": lambda: with_sigma_x("decay"),
    "two predictors": lambda: with_sigma_x("two predictors"),
    "complex data": lambda: result_of(lambda t, a, k: a / (1 + 1j * k * t), T, DATA / (1 + 1j * T)),
    "masked": lambda: result_of(decay, T, np.ma.masked_greater(DATA, 2.5)),
    "exact": lambda: solve(helpers.valley, [0, 0]),
    "failed": lambda: solve(helpers.decay, [9, 9, 9], max_nfev=2),
    "SciPy's": lambda: least_squares(helpers.decay, [1, 1, 1]),
    "delegated": lambda: solve(helpers.decay, [1, 1, 1], method="lm"),
    "unpickled": lambda: pickle.loads(pickle.dumps(result_of(decay, T, DATA))),
    "matrix": lambda: peers.ours(coverage.fidelity(np.random.default_rng(0), 0.9)[0]),
    "ball": lambda: solve(helpers.decay, [1, 1, 1], constraints=lm.Ball(radius=2)),
    "projector": lambda: solve(helpers.decay, [1, 1, 1], constraints=lambda x: np.minimum(x, 2)),
    "nonlinear": lambda: solve(
        helpers.decay, [1, 1, 1], constraints=NonlinearConstraint(np.prod, 1, 1)
    ),
    "operator": lambda: helpers.fit_linear(np.eye(3)[[0, 1, 2, 0]], T[:4], np.ones(3), "operator"),
    "large": large,
    "batch": lambda: lm.curve_fit_batch(decay, T, [DATA, 2 * DATA, DATA * np.nan], [1, 1, 1]),
    "failed batch": lambda: lm.curve_fit_batch(decay, T, [DATA * np.nan], [1, 1, 1]),
    "shared": lambda: lm.curve_fit_batch(decay, *shared_decays(30), [1, 1, 1], shared="lifetime"),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def row_of(report, name):
    return next(
        re.split(r"\s{2,}", line) for line in str(report).splitlines() if line.startswith(name)
    )


@pytest.mark.parametrize("kind", RESULTS)
def test_every_result_has_a_short_report_and_a_picture(kind):
    result = RESULTS[kind]()
    report = summary(result)
    title, *lines = str(report).splitlines()
    assert 3 < len(lines) < 40 and max(map(len, lines)) <= 100
    assert ("NOT" in title) == (kind == "failed")
    assert title in report._repr_html_()
    assert report.plot().lines


def test_rows_hold_the_value_the_error_and_the_interval():
    fit = result_of(decay, T, DATA, sigma=0.02, absolute_sigma=True)
    errors = lm.covariance(fit, True).diagonal() ** 0.5
    expected = np.transpose([fit.x, errors, *lm.confidence_interval(fit, None, 0.9, True)])
    report = summary(fit, 0.9)
    for name, numbers in zip(["height", "lifetime", "background"], expected):
        assert_allclose(np.float64(row_of(report, name)[1:]), numbers, atol=0.05 * numbers[1])
    assert f"{2 * fit.cost:.4g}, with 27 degrees of freedom" in row_of(report, "chi2")[1]


def test_marks_correlations_and_active_constraints():
    def model(t, a, b, rate, level, tilt):
        return a * b * np.exp(-rate * t) + level + tilt * (t - 50)

    cap = LinearConstraint([0, 0, 1, 0, 0], ub=1)
    with pytest.warns(Warning, match="could not be estimated"):
        fit = result_of(model, T, DATA, bounds={"level": (None, -5)}, constraints=cap)
    report = summary(fit)
    assert row_of(report, "a ")[-1] == "undetermined"
    assert row_of(report, "level")[-1] == "on its upper bound"
    assert row_of(report, "active")[1] == "1 bound; constraints"
    far = summary(result_of(lambda t, level, tilt: level + tilt * t, T + 50, DATA))
    assert row_of(far, "correlated")[1] == "level and tilt (-1.000)"


@pytest.mark.parametrize(
    ("numbers", "texts"),
    [
        ((1.23456, 0.0312), ["1.235", "0.031"]),
        ((1234.5, 99.7), ["1230", "100"]),
        ((-0.0001, 0.5), ["0.00", "0.50"]),
        ((1.7e9 + 5.01234, 0.0021), ["1700000005.0123", "0.0021"]),
        ((6.626e-34, 1.2e-37), ["6.6260e-34", "0.0012e-34"]),
        ((2.0, 0.1, -np.inf, np.inf), ["2.00", "0.10", "-inf", "inf"]),
        ((1 / 3, 0.0), ["0.333333", "0"]),
    ],
)
def test_digits(numbers, texts):
    assert rounded(*numbers) == texts


def test_users_text_stays_text():
    fit = result_of(decay, T, DATA)
    vars(fit)["_notes"]["names"][0] = fit["message"] = "<img src=x>&"
    html = summary(fit)._repr_html_()
    assert "<img" not in html and html.count("&lt;img src=x&gt;&amp;") == 2


@pytest.mark.parametrize("make", [pyplot.subplot, lambda: pyplot.axes((0.1, 0.1, 0.8, 0.8))])
def test_plot_shows_the_data_the_curve_its_band_and_the_residuals(make):
    fit, given = result_of(decay, T, DATA), make()
    assert summary(fit).plot(given) is given
    data, curve = given.lines
    assert_allclose(data.get_ydata(), DATA)
    assert_allclose(curve.get_ydata(), decay(curve.get_xdata(), *fit.x))
    assert_allclose(given.figure.axes[1].lines[1].get_ydata(), -fit.fun)
    corners = given.collections[0].get_paths()[0].vertices
    ends = lm.confidence_interval(fit, lambda p: decay(0, *p), method="linear")
    assert_allclose(np.unique(corners[corners[:, 0] == 0, 1]), ends)


def test_bad_arguments():
    with pytest.raises(TypeError, match="must be what `curve_fit`"):
        summary(lm.curve_fit(decay, T, DATA)[0])
    for max_rows in (-1, 2.5, True):
        with pytest.raises(ValueError, match="`max_rows`"):
            summary(lm.curve_fit(decay, T, DATA), max_rows=max_rows)
    with pytest.raises(ValueError, match="`level`.*95"):
        summary(result_of(decay, T, DATA), 95)
