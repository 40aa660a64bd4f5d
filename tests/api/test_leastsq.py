"""`leastsq`, beside SciPy's."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint

from scipy_lmip import confidence_interval, leastsq

from ..helpers import DATA, T, decay, decay_jac, recorded

START = [1, 1, 1]


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"Dfun": decay_jac},
        {"Dfun": lambda p: decay_jac(p).T, "col_deriv": 1},
        {"epsfcn": 1e-12, "factor": 0.1, "diag": [1, 2, 3]},
        {"ftol": 0, "xtol": 0},
        {"gtol": 1e-6, "maxfev": -1},
    ],
)
def test_full_output(keywords):
    theirs = scipy.optimize.leastsq(decay, START, full_output=True, ftol=1e-14)
    x, inverse, details, message, ier = leastsq(decay, START, full_output=True, **keywords)
    assert ier in (1, 2, 3, 4) and isinstance(message, str)
    assert_allclose(x, theirs[0], rtol=1e-5)
    assert_allclose(inverse, theirs[1], rtol=1e-4)
    assert_array_equal(details["fvec"], decay(x))
    assert details["fjac"].shape == theirs[2]["fjac"].shape
    assert ("njev" in details) == ("Dfun" in keywords)
    triangle, jacobian = np.triu(details["fjac"].T[:3]), decay_jac(x)[:, details["ipvt"]]
    assert_allclose(triangle.T @ triangle, jacobian.T @ jacobian, rtol=1e-4)
    assert_allclose(triangle.T @ details["qtf"], jacobian.T @ decay(x), atol=1e-5)


def test_args_that_are_no_tuple_and_a_flat_jacobian():
    x, _ = leastsq(lambda p, y: p * T - y, 1, list(2 * T), Dfun=lambda p, y: T)
    assert x.shape == (1,) and x[0] == pytest.approx(2)


def test_factor_sets_the_first_step():
    def first_step(factor):
        fun, points = recorded(lambda p: p - 100)
        leastsq(fun, [1], Dfun=lambda p: [[1]], factor=factor)
        return points[1][0] - 1

    assert first_step(2) == pytest.approx(2 * first_step(1), rel=0.05)


def test_epsfcn_sets_the_difference_step():
    fun, points = recorded(lambda p: p - 3)
    leastsq(fun, [2], epsfcn=1e-6)
    assert points[1][0] == pytest.approx(2 * (1 + 1e-3))


def test_singular_fit_has_no_covariance():
    _, inverse, *_, ier = leastsq(lambda p: p[0] * p[1] * T - DATA, [1, 1], full_output=True)
    assert inverse is None and ier in (1, 2, 3, 4)


@pytest.mark.parametrize(
    "func, x0, keywords, code, words",
    [
        (decay, START, {"maxfev": 2}, 5, "has reached maxfev = 2"),
        (lambda p: T * np.nan, START, {}, 6, "not finite"),
        (decay, [1, np.nan, 1], {}, 6, "`x0` must be finite"),
        (decay, START, {"Dfun": lambda p: decay_jac(p) * np.nan}, 6, "not finite"),
        (lambda p: DATA, START, {}, 8, "does not respond"),
    ],
)
def test_failures_return(func, x0, keywords, code, words, recwarn):
    x, inverse, details, message, ier = leastsq(func, x0, full_output=True, **keywords)
    assert (ier, inverse, len(recwarn)) == (code, None, 0) and words in message
    assert_array_equal(details["fvec"], func(x))
    with pytest.warns(RuntimeWarning, match=words) as caught:
        assert leastsq(func, x0, **keywords)[1] == code
    assert caught[0].filename == __file__


@pytest.mark.parametrize("name, value", [("ftol", -1), ("factor", 0), ("diag", [1, 0, 1])])
def test_improper_settings(name, value):
    with pytest.raises(TypeError, match=f"Improper input parameters: `{name}`"):
        leastsq(decay, START, **{name: value})
    x, *_, ier = leastsq(decay, START, full_output=True, **{name: value})
    assert ier == 0 and x.tolist() == START


def test_constraints_allow_fewer_residuals_than_variables():
    total = LinearConstraint([1, 1], 4, 4)
    x, inverse, *_ = leastsq(lambda p: p[0] - p[1] - 2, [0, 0], full_output=1, constraints=total)
    assert_allclose(x, [3, 1])
    assert_allclose(inverse, [[0.25, -0.25], [-0.25, 0.25]], rtol=1e-6)


def test_result_gives_intervals():
    x, _, details, *_ = leastsq(decay, START, full_output=True, bounds=(0, 9))
    low, high = confidence_interval(details["result"])
    assert (low < x).all() and (x < high).all()


def test_no_variable():
    x, inverse, details, _, ier = leastsq(lambda p: DATA, [], full_output=True)
    assert (x.size, inverse, details["fjac"].shape) == (0, None, (0, DATA.size)) and ier == 4
