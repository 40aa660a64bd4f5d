"""Tied parameters, beside the fit of a model in which the tie is written out."""

import math
import pickle

import lmfit
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

from scipy_lmip import Ball, confidence_interval, covariance, curve_fit, curve_fit_batch, summary

X, P0 = np.linspace(0, 10, 60), {"a": 15, "m": 3.2, "w": 0.7, "n": 6.8}


def doublet(x, a, m, w, b, n, v):
    return a * np.exp(-0.5 * ((x - m) / w) ** 2) + b * np.exp(-0.5 * ((x - n) / v) ** 2) + 2


TIES = {
    "linear": {"b": lambda a: 0.4 * a, "v": lambda w: w},
    "curved": {"b": lambda a, w, v: 0.4 * a * w / v, "v": lambda w, m, n: w * (n / m) ** 0.1},
    "branching": {"b": lambda a: math.fabs(a) * 0.4, "v": lambda w: w if w > 0.1 else 0.1},
}
Y = np.random.default_rng(1).poisson(doublet(X, 20, 3, 0.6, 8, 7, 0.6), (6, 60)).astype(float)
FREE = [0, 1, 2, 4]


def lifted(kind, p):
    a, m, w, n = p
    v = w * (n / m) ** 0.1 if kind == "curved" else w
    return np.array([a, m, w, 0.4 * a * w / v, n, v])


def written_out(kind, fitter=curve_fit, y=Y[0], **keywords):
    def model(x, a, m, w, n):
        return doublet(x, *lifted(kind, (a, m, w, n)))

    return fitter(model, X, y, [*P0.values()], **keywords)


def propagated(kind, popt, pcov):
    slopes = np.transpose([lifted(kind, popt + 1e-20j * unit).imag * 1e20 for unit in np.eye(4)])
    return slopes @ pcov @ slopes.T


def check(kind, found, expected, tolerance=2e-4):
    cov = propagated(kind, *expected[:2])
    errors = cov.diagonal() ** 0.5
    assert_allclose(found[0] / errors, lifted(kind, expected[0]) / errors, atol=5 * tolerance)
    assert_allclose(
        found[1] / np.outer(errors, errors), cov / np.outer(errors, errors), atol=tolerance
    )


IDLE = {
    "eliminated": {},
    "implied bounds": {"bounds": (0, np.inf)},
    "a bound": {"bounds": {"v": (0.2, 5)}},
    "a row": {"constraints": LinearConstraint([1, 0, 0, 1, 0, 0], ub=100)},
    "a set": {"constraints": Ball(radius=100)},
    "a pattern": {"jac_sparsity": np.ones((60, 6))},
    "a search": {"search": True, "bounds": (0, 50)},
}


@pytest.mark.parametrize("idle", IDLE)
@pytest.mark.parametrize("kind", TIES)
def test_values_and_errors_are_those_of_the_model_written_out(kind, idle):
    fit = curve_fit(doublet, X, Y[0], P0, tie=TIES[kind], **IDLE[idle])
    check(kind, fit, written_out(kind, scipy.optimize.curve_fit, ftol=1e-14))
    assert_allclose(fit[0], lifted(kind, fit[0][FREE]), 1e-8)
    assert_allclose(covariance(pickle.loads(pickle.dumps(fit))), fit[1])
    assert not fit.result.active_mask.any()
    assert len(fit.result.multipliers) == ("constraints" in IDLE[idle])
    report = summary(fit, method="linear")
    assert report.table["note"] == ["", "", "", "tied", "", "tied"]
    assert "56 degrees" in str(report) and "active" not in str(report)


@pytest.mark.parametrize("method", ["profile", "linear"])
@pytest.mark.parametrize("idle", ["eliminated", "a bound"])
@pytest.mark.parametrize("kind", ["linear", "curved"])
def test_intervals(kind, idle, method):
    fit = curve_fit(doublet, X, Y[0], P0, tie=TIES[kind], **IDLE[idle])
    expected = confidence_interval(written_out(kind), lambda p: lifted(kind, p), method=method)
    assert_allclose(confidence_interval(fit, method=method), expected, 1e-4)
    assert_allclose(confidence_interval(fit, "b", method=method), np.array(expected)[:, 3], 1e-4)
    area = confidence_interval(written_out(kind), lambda a, w: 0.4 * a * w, method=method)
    assert_allclose(confidence_interval(fit, lambda b, v: b * v, method=method), area, 1e-4)


def test_lmfit_agrees():
    start = lmfit.create_params(**P0)
    start.add("v", expr="w * (n / m) ** 0.1")
    start.add("b", expr="0.4 * a * w / v")
    theirs = lmfit.Model(doublet).fit(Y[0], start, x=X).params
    fit = curve_fit(doublet, X, Y[0], P0, tie=TIES["curved"])
    assert fit.params == pytest.approx(theirs.valuesdict(), rel=1e-4)
    assert fit.stderr == pytest.approx({k: p.stderr for k, p in theirs.items()}, rel=1e-3)


@pytest.mark.parametrize(
    "keywords",
    [{"sigma": "poisson"}, {"sigma": 2.0, "sigma_x": 0.05}, {"loss": "soft_l1"}, {"jac": "cs"}],
    ids=str,
)
@pytest.mark.parametrize("kind", ["linear", "curved"])
def test_data_as_measured(kind, keywords):
    fit = curve_fit(doublet, X, Y[0], P0, tie=TIES[kind], **keywords)
    check(kind, fit, written_out(kind, **keywords), 1e-3)


def test_jac_has_a_column_for_each_parameter():
    def jac(x, *p):
        return np.transpose([doublet(x, *(p + 1e-20j * unit)).imag * 1e20 for unit in np.eye(6)])

    for kind in ("linear", "curved"):
        check(kind, curve_fit(doublet, X, Y[0], P0, jac=jac, tie=TIES[kind]), written_out(kind))


@pytest.mark.parametrize("tie", [lambda a: 0.4 * a, lambda a: 0.4 * abs(a)])
def test_a_bound_on_a_tied_parameter_holds_wherever_the_model_is_called(tie):
    def model(x, a, m, w, b, n, v):
        assert b <= 6
        return doublet(x, a, m, w, b, n, v)

    fit = curve_fit(
        model, X, Y[0], P0 | {"a": 30}, tie=TIES["linear"] | {"b": tie}, bounds={"b": (0, 6)}
    )
    expected = written_out("linear", bounds={"a": (0, 15)})
    assert fit.params["b"] == pytest.approx(6, rel=1e-9) and fit.result.active_mask[3] == 1
    check("linear", fit, expected, 1e-3)
    assert confidence_interval(fit, "b").high == 6


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("idle", [{}, {"bounds": {"b": (-1e30, 1e30)}}])
def test_the_unit_of_a_tied_parameter_does_not_matter(scale, idle):
    for tie in (lambda a: scale * 0.4 * a, lambda a: scale * 0.4 * abs(a)):
        fit = curve_fit(
            lambda x, a, m, w, b, n: doublet(x, a, m, w, b / scale, n, w),
            X,
            Y[0],
            P0,
            tie={"b": tie},
            **idle,
        )
        assert fit.stderr["b"] == pytest.approx(
            0.4 * scale * written_out("linear").stderr["a"], rel=1e-4
        )


@pytest.mark.parametrize("origin", [0.0, 2460000.5])
def test_the_slope_of_a_tie_holds_at_any_origin(origin):
    y = origin + np.array([-0.01, 0.01, -0.02, 0.02])
    fit = curve_fit(
        lambda x, a, b: a + 0 * x, X[:4], y, [origin, 0], tie={"b": lambda a: np.exp(a - origin)}
    )
    assert fit.stderr["b"] == pytest.approx(fit.stderr["a"], rel=1e-4)


def test_a_tie_of_undetermined_parameters_may_be_determined():
    with pytest.warns(scipy.optimize.OptimizeWarning, match=r"positions \[0, 1\]"):
        fit = curve_fit(lambda x, a, b, c: c * x, X, Y[0], [1, 1, 1], tie={"c": lambda a, b: a + b})
    assert fit.stderr["c"] == pytest.approx(
        curve_fit(lambda x, c: c * x, X, Y[0]).stderr["c"], rel=1e-5
    )


def test_ties_made_in_a_loop():
    tie = {
        new: lambda old=old, r=r, **p: r * p[old]
        for new, old, r in (("b", "a", 0.4), ("v", "w", 1))
    }
    fit = curve_fit(lambda x, **p: doublet(x, **p), X, Y[0], P0 | {"b": 0, "v": 0}, tie=tie)
    with pytest.raises(ValueError, match="`tie` names 'b'"):
        curve_fit(lambda x, **p: doublet(x, **p), X, Y[0], P0, tie=tie)
    assert list(fit.params) == [*P0, "b", "v"]
    assert fit.params == pytest.approx(curve_fit(doublet, X, Y[0], P0, tie=TIES["linear"]).params)


def test_a_callback_and_other_minima_see_tied_values():
    seen = []
    curve_fit(doublet, X, Y[0], P0, tie=TIES["curved"], callback=seen.append)
    curve_fit(
        doublet,
        X,
        Y[0],
        P0,
        tie=TIES["curved"],
        callback=lambda intermediate_result: seen.append(intermediate_result.x),
    )
    assert_allclose(seen, [lifted("curved", x[FREE]) for x in seen])

    x = np.arange(20.0)
    y, tie = np.cos(x) + np.random.default_rng(0).normal(0, 0.05, 20), {"u": lambda w: 2 * w}
    fit = curve_fit(
        lambda x, w, u: np.cos(u * x / 2), x, y, [3, 0], bounds={"w": (0, 6)}, tie=tie, search=True
    )
    (other,) = fit.result.other_minima
    assert_allclose(sorted([fit[0][1], other.x[1]]), [2, 4 * np.pi - 2], atol=0.01)


@pytest.mark.parametrize("idle", ["eliminated", "implied bounds", "a bound"])
@pytest.mark.parametrize("kind", TIES)
@pytest.mark.filterwarnings("ignore:`f` does not broadcast")
def test_batch(kind, idle):
    fits = curve_fit_batch(
        doublet, X, np.vstack([Y[:3], np.nan * X]), P0, tie=TIES[kind], **IDLE[idle]
    )
    for i in range(3):
        check(kind, (fits.x[i], fits.cov[i]), written_out(kind, y=Y[i]), 1e-3)
    assert np.isnan(fits.x[3]).all() and np.isnan(fits.cov[3]).all() and not fits.active_mask.any()


@pytest.mark.parametrize("shared", [["m", "n"], ["w", "m", "n", "v"]])
@pytest.mark.parametrize("kind", ["linear", "curved"])
def test_shared(kind, shared):
    fits = curve_fit_batch(doublet, X, Y, P0, tie=TIES[kind], shared=shared)
    expected = written_out(kind, curve_fit_batch, Y, shared=[k for k in shared if k != "v"])
    for i in range(6):
        check(kind, (fits.x[i], fits.cov[i]), (expected.x[i], expected.cov[i]), 1e-3)
    report = str(summary(fits, method="linear"))
    assert "tied" in report and "active" not in report
    assert f"{360 - (14 if len(shared) == 2 else 9)} degrees" in report


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        (
            {"tie": {"b": lambda v: v, "v": lambda b: b}},
            ValueError,
            "no cycle, got '.', which needs",
        ),
        ({"tie": {"b": lambda b: b}}, ValueError, "no cycle"),
        ({"tie": {"bb": lambda a: a}}, ValueError, "`tie` names 'bb'.*Did you mean 'b'"),
        ({"tie": {"b": lambda aa: aa}}, ValueError, r"`tie\['b'\]` names 'aa'"),
        ({"tie": {"b": lambda **p: p["aa"]}}, ValueError, "asks for 'aa'"),
        ({"tie": {"b": lambda *p: p[0]}}, ValueError, "by name"),
        ({"tie": {"b": "0.4 * a"}}, TypeError, "must be a function"),
        ({"tie": [lambda a: a]}, TypeError, "must be a dict"),
        ({"tie": {"b": lambda a: a * X}}, ValueError, "must return a real number"),
        ({"tie": TIES["linear"], "method": "lm"}, ValueError, "one of our methods"),
    ],
)
def test_refusals(keywords, error, message):
    with pytest.raises(error, match=message):
        curve_fit(doublet, X, Y[0], P0, **keywords)


def test_a_shared_parameter_cannot_follow_one_that_is_not():
    with pytest.raises(ValueError, match=r"`shared` names 'v'.*\['w'\]"):
        curve_fit_batch(doublet, X, Y, P0, tie=TIES["linear"], shared="v")
