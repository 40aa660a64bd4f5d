"""`curve_fit` with `p0=None`, and the everyday fits as a whole."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint

from benchmarks.problems import everyday
from benchmarks.suites.everyday import compare
from scipy_lmip import curve_fit

from ..helpers import DATA, T

X = np.linspace(400, 700, 100)
Y = 3 * everyday.bell(X, 520, 20) + 0.02 * np.random.default_rng(0).standard_normal(100)


def peak(x, height, centre, width):
    return height * everyday.bell(x, centre, width)


def test_everyday_fits():
    ours, _, lost, calls = compare(list(everyday.fits(everyday.MODELS)))
    assert ours["right"] >= 830 and ours["false"] <= 2 and len(lost) <= 8 and calls <= 1


@pytest.mark.filterwarnings("error")
def test_peak_far_from_the_default_start_is_found_repeatably():
    popt = curve_fit(peak, X, Y)[0]
    assert_allclose(abs(popt), [3, 520, 20], rtol=0.01)
    assert_array_equal(curve_fit(peak, X, Y)[0], popt)


def test_given_start_is_respected():
    with pytest.raises(RuntimeError, match="does not respond"):
        curve_fit(peak, X, Y, [1, 1, 1])


@pytest.mark.parametrize(
    ("model", "y"),
    [(lambda t, a, k, c: a * np.exp(-k * t) + c, DATA), (lambda t, a, b: a + b * t, np.sin(9 * T))],
)
def test_no_search_after_a_good_fit_or_for_a_linear_model(model, y):
    ones = np.ones(model.__code__.co_argcount - 1)
    found, given = (curve_fit(model, T, y, p0, full_output=True) for p0 in (None, ones))
    assert_array_equal(found[0], given[0])
    assert found[2]["nfev"] == given[2]["nfev"]


@pytest.mark.filterwarnings("error")
def test_candidates_that_raise_or_warn_are_dropped_quietly():
    def fussy(x, height, centre, width):
        if width < 0:
            raise KeyError("negative width")
        if height < 0:
            warnings.warn("negative height", stacklevel=1)
        return peak(x, height, centre, width)

    assert_allclose(curve_fit(fussy, X, Y)[0], [3, 520, 20], rtol=0.01)


def test_model_that_is_not_finite_at_the_default_start():
    with np.errstate(all="ignore"):
        popt = curve_fit(lambda x, a, b: a * np.log(b - x), X, 2 * np.log(800 - X))[0]
        assert_allclose(popt, [2, 800])
        with pytest.raises(ValueError, match="not finite"):
            curve_fit(lambda x, a: a * x * np.nan, X, Y)


def test_search_keeps_bounds_and_constraints():
    def guarded(x, height, centre, width):
        seen.append(min(height, centre, width, 30.001 - height - width))
        return peak(x, height, centre, width)

    seen, cap = [], LinearConstraint([1, 0, 1], ub=30)
    popt = curve_fit(guarded, X, Y, bounds=(0, np.inf), constraints=cap)[0]
    assert_allclose(popt, [3, 520, 20], rtol=0.01)
    assert min(seen) >= 0


def test_maxfev_and_the_callback_cover_the_search():
    assert 120 < curve_fit(peak, X, Y, maxfev=400, full_output=True)[2]["nfev"] <= 400

    def stop(x):
        raise StopIteration

    with pytest.raises(RuntimeError, match="StopIteration"):
        curve_fit(peak, X, Y, callback=stop)
