"""The pair that `curve_fit` returns, and parameters by name."""

import copy
import pickle
from functools import partial

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from scipy_lmip import confidence_interval, covariance, curve_fit, curve_fit_batch, predict, summary
from scipy_lmip import least_squares_constrained as solve

T = np.linspace(0, 4, 25)
RNG = np.random.default_rng(0)


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


Y = RNG.normal(decay(T, 2, 1.3, 0.5), 0.03)
POPT, PCOV = scipy.optimize.curve_fit(decay, T, Y, [1, 1, 0])
ROUTES = {
    "direct": {},
    "bounds by name": {"bounds": {"k": (0, None)}},
    "full output": {"full_output": True},
    "search": {"search": True},
    "sparse": {"jac_sparsity": np.ones((25, 3))},
    "lm": {"method": "lm"},
    "trf": {"method": "trf", "max_nfev": 100},
}


@pytest.mark.parametrize("route", ROUTES)
def test_the_tuple_has_names_and_a_result(route):
    fit = curve_fit(decay, T, Y, [1, 1, 0], **ROUTES[route])
    assert isinstance(fit, tuple) and len(fit) == (5 if route == "full output" else 2)
    assert repr(fit) == repr(tuple(fit)) and list(fit.params) == ["a", "k", "c"]
    assert_allclose([*fit.params.values()], POPT, 1e-6)
    assert_allclose([*fit.stderr.values()], PCOV.diagonal() ** 0.5, 1e-4)
    assert fit.result is fit.result and fit.result.success
    assert_allclose(fit.result.x, fit[0], 1e-6)
    assert_allclose(covariance(fit), PCOV, 1e-4)
    assert confidence_interval(fit, "k").low < POPT[1] and "profile" in str(summary(fit))


@pytest.mark.parametrize("route", ["direct", "bounds by name", "lm"])
def test_the_result_outlives_the_arrays_of_the_call(route):
    t, y, sigma = T.copy(), Y.copy(), np.full(25, 0.03)
    fit, other = (curve_fit(decay, t, y, [1, 1, 0], sigma, **ROUTES[route]) for _ in range(2))
    expected = confidence_interval(other)
    t[:] = y[:] = sigma[:] = fit[0][:] = 7
    assert_allclose(confidence_interval(fit), expected, 1e-9)


@pytest.mark.parametrize("route", ROUTES)
def test_the_tuple_pickles_without_its_model(route):
    fit = curve_fit(lambda t, a, k, c: decay(t, a, k, c), T, Y, [1, 1, 0], **ROUTES[route])
    popt, pcov, *_ = again = pickle.loads(pickle.dumps(fit))
    assert_array_equal(popt, fit[0])
    assert again.params == fit.params and again.stderr == fit.stderr
    if route in ("lm", "trf"):
        with pytest.raises(AttributeError, match="read before"):
            _ = again.result
        again = fit.result and pickle.loads(pickle.dumps(fit))
    assert_allclose(covariance(again), pcov, 1e-4)
    assert "linearised" in str(summary(again))
    assert predict(copy.deepcopy(fit), 0.0).value == pytest.approx(popt[0] + popt[2])


MODELS = {
    "*p": lambda t, *p: decay(t, *p),
    "**p": lambda t, **p: decay(t, **p),
    "a, *p": lambda t, a, *p: decay(t, a, *p),
    "a, **p": lambda t, a, **p: decay(t, a, **p),
    "a switch and *p": lambda t, a, log=False, *p: np.nan if log else decay(t, a, *p),
    "keyword-only": lambda t, *, c, k, a, log=False: decay(t, a, k, c),
    "*p and an option": lambda t, *p, **options: decay(t, *p, **options),
    "a bare wrapper": lambda *args, **kwargs: (lambda t, c, k, a: decay(t, a, k, c))(
        *args, **kwargs
    ),
    "partial": partial(lambda t, a, power, k, c: decay(t**power, a, k, c), power=1),
}


@pytest.mark.parametrize("kind", MODELS)
def test_a_dict_names_the_parameters(kind):
    p0, bounds = {"a": 1, "k": 1, "c": 0}, {"k": (0, 10)}
    assert curve_fit(MODELS[kind], T, Y, p0, bounds=bounds).params == pytest.approx(
        dict(zip("akc", POPT))
    )
    fits = curve_fit_batch(MODELS[kind], T, [Y, 2 * Y], p0, bounds=bounds)
    assert_allclose(fits.params["c"], [POPT[2], 2 * POPT[2]], 1e-6)


def test_jac_gets_the_names_in_its_own_way():
    def jac(t, *p):
        return np.transpose([np.exp(-p[1] * t), -p[0] * t * np.exp(-p[1] * t), t**0])

    for method in (None, "lm"):
        fit = curve_fit(MODELS["**p"], T, Y, {"a": 1, "k": 1, "c": 0}, jac=jac, method=method)
        assert_allclose(fit[0], POPT, 1e-6)


def test_any_text_is_a_name():
    fit = curve_fit(MODELS["*p"], T, Y, {"p[9]": 1, "rate, 1/s": 1, "<b>": 0})
    assert list(fit.params) == ["p[9]", "rate, 1/s", "<b>"]
    assert "<b></td>" not in summary(fit)._repr_html_()
    assert list(curve_fit(MODELS["*p"], T, Y, [1, 1, 0]).params) == ["p[0]", "p[1]", "p[2]"]


@pytest.mark.parametrize("method", ["profile", "linear"])
def test_of_by_name(method):
    fit = curve_fit(decay, T, Y, [1, 1, 1], bounds={"c": (0.52, None)})
    interval = partial(confidence_interval, fit, method=method)
    assert_allclose(interval("c"), np.array(interval())[:, 2], 1e-9)
    assert interval("c").low == 0.52 and np.ndim(interval("c").low) == 0
    expected = interval(lambda p: p[0] / p[1])
    for of in (lambda k, a: a / k, lambda **p: p["a"] / p["k"], lambda a, k, unit=1: unit * a / k):
        assert_allclose(interval(of), expected, 1e-7)
    assert_allclose(interval(lambda k: k[0] / k[1]), expected)  # one argument gets the vector
    assert_allclose(interval(lambda *, k: 1 / k), interval(lambda p: 1 / p[1]))
    assert covariance(fit, of="k") == pytest.approx(fit[1][1, 1])


@pytest.mark.parametrize("method", ["profile", "linear"])
def test_of_by_name_in_a_shared_fit(method):
    curves = np.vstack([RNG.normal(decay(T, np.c_[1:4], 1.3, 0.5), 0.03), np.nan * T])
    joint = curve_fit_batch(decay, T, curves, [1, 1, 0], shared=["k", "c"])
    interval = partial(confidence_interval, joint, method=method)
    whole = np.array(interval())
    for k, name in enumerate("akc"):
        assert_allclose(interval(name), whole[..., k], 1e-6)
    assert_allclose(interval(lambda a, k: a / k), interval(lambda x: x[:, 0] / x[:, 1]), 1e-6)
    assert_allclose(interval(lambda c, k: c / k), interval(lambda x: x[:, 2] / x[:, 1]), 1e-6)


def test_wrong_names():
    fit = curve_fit(decay, T, Y, [1, 1, 0])
    for of in ("kk", lambda a, kk: a):
        with pytest.raises(ValueError, match="`of` names 'kk'.*Did you mean 'k'"):
            confidence_interval(fit, of)
    with pytest.raises(ValueError, match="only the results of `curve_fit`"):
        confidence_interval(solve(lambda x: x - [1, 2], [0.0]), "x")
    with pytest.raises(ValueError, match="`bounds` names 'b'"):
        curve_fit(MODELS["**p"], T, Y, {"a": 1, "k": 1, "c": 0}, bounds={"b": (0, 1)})
