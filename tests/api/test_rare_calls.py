"""Unusual calls that SciPy takes."""

import contextvars
import sys
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from scipy_lmip import curve_fit, curve_fit_batch, leastsq

from ..helpers import DATA, T, decay, solve

pytestmark = pytest.mark.filterwarnings("error")
LINE = np.polyfit(T, DATA, 1)


def line(t, slope, level):
    return slope * t + level


@pytest.mark.parametrize("shape", [(-1,), (1, -1), (-1, 1)])
def test_the_jacobian_of_one_parameter_in_any_shape(shape):
    popt, _, info, *_ = curve_fit(
        lambda t, a: a * t, T, DATA, [1], jac=lambda t, a: t.reshape(shape), full_output=True
    )
    assert popt == pytest.approx(T @ DATA / (T @ T)) and info["njev"] >= 1


@pytest.mark.parametrize(
    "settings",
    [
        dict.fromkeys(["ftol", "xtol", "gtol"], 1e-17),
        dict.fromkeys(["ftol", "xtol", "gtol"], 0),
        {"maxfev": -5},
        {"xtol": np.array(1e-9), "maxfev": np.array(50), "epsfcn": np.array(1e-12)},
    ],
)
def test_minpacks_settings(settings):
    assert_allclose(curve_fit(line, T, DATA, [1, 1], **settings)[0], LINE, 1e-6)
    found, _ = leastsq(lambda p: line(T, *p) - DATA, [1, 1], factor=np.array(5.0), **settings)
    assert_allclose(found, LINE, 1e-6)


def test_scalars_are_numpys_and_constraints_may_come_in_an_array():
    cap = {"type": "ineq", "fun": lambda p, top: top - p[0], "args": [1]}
    fit = solve(lambda p: p - 2, [0.0], constraints=np.array([cap]))
    assert fit.cost.round(6) == 0.5 and fit.optimality.round(6) == 0


def test_functions_share_the_callers_context():
    count, seen = contextvars.ContextVar("count", default=0), []

    def counting(function):
        return lambda *arguments: count.set(count.get() + 1) and function(*arguments)

    calls, before = [], np.geterr()
    fun = counting(lambda p: calls.append(p) or decay(p))
    solve(fun, [1, 1, 1], bounds=(0, 2), callback=lambda x: seen.append((count.get(), len(calls))))
    assert count.get() == len(calls) and all(a == b for a, b in seen) and np.geterr() == before
    curve_fit(counting(line), T, DATA, [1, 1])
    assert count.get() > len(calls)


def test_the_search_for_a_start_sees_warnings_that_python_has_shown():
    def tone(t, height, frequency):
        if abs(frequency) > 10:
            warnings.warn("too fast", stacklevel=1)
        return height * np.sin(frequency * t)

    t = np.linspace(0, 4, 15)
    with warnings.catch_warnings(record=True, action="default"):
        tone(t, 1, 99)
        assert abs(curve_fit(tone, t, tone(t, 2, 6))[0]) == pytest.approx([2, 6])


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_annotations_that_only_a_type_checker_can_read():
    def model(t: Times, slope: Rate, level, log: Flag = False):  # noqa: F821
        return line(t, slope, level)

    def callback(intermediate_result: Report):  # noqa: F821
        costs.append(intermediate_result.cost)

    costs = []
    assert_allclose(curve_fit(model, T, DATA, callback=callback)[0], LINE, 1e-6)
    assert_allclose(curve_fit_batch(model, T, DATA, {"slope": 1}).x, LINE, 1e-6)
    assert costs
