"""`curve_fit` beside SciPy's."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint

from scipy_lmip import Ball, curve_fit

from ..helpers import DATA, T, decay_jac


def model(t, a, k, c):
    return a * np.exp(-k * t) + c


@pytest.mark.parametrize("jac", [None, lambda t, *p: decay_jac(p)])
@pytest.mark.parametrize("sigma", [None, 0.1, 1 + T, np.exp(-abs(np.subtract.outer(T, T)))])
@pytest.mark.parametrize("absolute", [False, True])
def test_curve_fit_agrees_with_scipy(absolute, sigma, jac):
    ours = curve_fit(model, T, DATA, None, sigma, absolute, jac=jac)
    theirs = scipy.optimize.curve_fit(model, T, DATA, None, sigma, absolute, ftol=1e-14, xtol=1e-14)
    assert_allclose(ours[0], theirs[0], rtol=1e-6)
    assert_allclose(ours[1], theirs[1], rtol=1e-4)


def test_curve_fit_with_constraints():
    popt, pcov, info, _, ier = curve_fit(
        model, T, DATA, constraints=LinearConstraint([1, 0, 1], 2.9, 2.9), full_output=True
    )
    expected = scipy.optimize.curve_fit(lambda t, a, k: model(t, a, k, 2.9 - a), T, DATA)
    assert_allclose(popt[:2], expected[0], rtol=1e-5)
    assert_allclose(pcov[:2, :2], expected[1], rtol=1e-3)
    assert ier in range(1, 5) and info["result"].active_rows[0].all()
    assert np.isfinite(curve_fit(model, T, DATA, constraints=Ball().project)[1]).all()
    assert curve_fit(model, T, DATA, method="dogbox", constraints=Bounds(0, 2))[0][0] == 2


def test_curve_fit_omits_nan_and_reports_failure():
    holes = np.where(np.arange(30) % 7, DATA, np.nan)
    kept = ~np.isnan(holes)
    expected = curve_fit(model, T[kept], DATA[kept], sigma=1 + T[kept])[0]
    assert_array_equal(curve_fit(model, T, holes, sigma=1 + T, nan_policy="omit")[0], expected)
    with pytest.raises(ValueError, match="contains nan"):
        curve_fit(model, T, holes, nan_policy="raise")
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        curve_fit(model, T, DATA, maxfev=2)
