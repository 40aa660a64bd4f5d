"""Gaussian priors, beside closed forms and beside minimisers of the posterior written out."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import LinearConstraint
from scipy.special import ndtri

from scipy_lmip import confidence_interval, covariance, curve_fit, curve_fit_batch, summary

T, RNG = np.linspace(0, 4, 20), np.random.default_rng(2)
LINE, ABSOLUTE = RNG.normal(1 + 0.5 * T, 0.3, (5, 20)), {"sigma": 0.3, "absolute_sigma": True}
PRIOR = {"b": (0.3, 0.05)}


def line(t, a, b):
    return a + b * t


def decay(t, a, k):
    return a * np.exp(-k * t)


def posterior(design, y, rows, means, deviations):
    matrix = np.vstack([design / 0.3, np.array(rows) / np.c_[deviations]])
    cov = np.linalg.inv(matrix.T @ matrix)
    return cov @ matrix.T @ np.r_[y / 0.3, np.divide(means, deviations)], cov


DESIGN = np.c_[T**0, T]
ROUTES = {
    "plain": {},
    "jac": {"jac": lambda t, a, b: DESIGN},
    "sparse jac": {"jac": lambda t, a, b: sparse.csr_array(DESIGN)},
    "pattern": {"jac_sparsity": np.ones((20, 2))},
    "row": {"constraints": LinearConstraint([1, 1], ub=10)},
    "search": {"search": True},
    "trf": {"method": "trf"},
    "matrix": {"sigma": 0.09 * np.eye(20)},
}


@pytest.mark.parametrize("route", ROUTES)
def test_closed_form(route):
    fit = curve_fit(line, T, LINE[0], [0, 0], priors=PRIOR, **ABSOLUTE | ROUTES[route])
    mean, cov = posterior(DESIGN, LINE[0], [[0, 1]], [0.3], [0.05])
    assert_allclose(fit[0], mean, 1e-6)
    assert_allclose(fit[1], cov, 1e-5)
    half = ndtri(0.975) * cov.diagonal() ** 0.5
    assert_allclose(confidence_interval(fit), [mean - half, mean + half], 1e-5)
    report = str(summary(fit))
    assert "19 degrees" in report and f"adds {((mean[1] - 0.3) / 0.05) ** 2:.2f}" in report


def test_a_prior_makes_up_for_a_missing_observation():
    y = np.ma.array(LINE[0], mask=np.arange(20) != 3)
    fit = curve_fit(line, T, y, [0, 0], priors=PRIOR, **ABSOLUTE)
    assert_allclose(fit[0], [y[3] - 0.3 * T[3], 0.3], 1e-6)
    assert_allclose(
        curve_fit_batch(line, T, y[None], [0, 0], priors=PRIOR, **ABSOLUTE).x[0], fit[0], 1e-6
    )


def test_a_prior_on_a_tied_parameter():
    fit = curve_fit(
        lambda t, a, b, end: a + b * t,
        T,
        LINE[0],
        tie={"end": lambda a, b: a + 4 * b},
        priors={"end": (2.5, 0.1)},
        **ABSOLUTE,
    )
    mean, cov = posterior(DESIGN, LINE[0], [[1, 4]], [2.5], [0.1])
    assert_allclose(fit[0][:2], mean, 1e-6)
    assert fit.stderr["end"] == pytest.approx(np.sqrt([1, 4] @ cov @ [1, 4]), rel=1e-5)


@pytest.mark.parametrize("p0", [[5, 1], [-1, 1], None])
def test_counts(p0):
    counts = np.random.default_rng(0).poisson(decay(T, 12, 1.0))

    def cost(p):
        means = decay(T, *p)
        return np.sum(means - counts * np.log(means)) + 0.5 * ((p[1] - 0.7) / 0.1) ** 2

    best = scipy.optimize.minimize(
        cost, [10, 1], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13}
    )
    fit = curve_fit(decay, T, counts, p0, "poisson", priors={"k": (0.7, 0.1)})
    fits = curve_fit_batch(decay, T, [counts] * 2, p0, "poisson", priors={"k": (0.7, 0.1)})
    means = decay(T, *best.x)
    slopes = np.c_[means / best.x[0], -T * means]
    cov = np.linalg.inv(slopes.T / means @ slopes + np.diag([0, 100]))
    for x, found in (fit, (fits.x[1], fits.cov[1])):
        assert_allclose(x, best.x, 1e-4)
        assert_allclose(found, cov, 1e-3)
    assert fits.cost[1] == pytest.approx(fit.result.cost)
    high = confidence_interval(fit, "k").high
    rise = scipy.optimize.minimize_scalar(lambda a: cost([a, high]), (8, 16)).fun - best.fun
    assert rise == pytest.approx(ndtri(0.975) ** 2 / 2, rel=1e-3)


def test_errors_in_x():
    y = np.random.default_rng(0).normal(decay(T, 3, 0.8), 0.1)

    def residuals(z):
        return np.r_[(decay(T + z[2:], *z[:2]) - y) / 0.1, z[2:] / 0.05, (z[1] - 0.7) / 0.03]

    whole = scipy.optimize.least_squares(residuals, np.r_[3, 1, 0 * T], ftol=1e-14, xtol=1e-14)
    fit = curve_fit(decay, T, y, [1, 1], 0.1, True, sigma_x=0.05, priors={"k": (0.7, 0.03)})
    assert_allclose(fit[0], whole.x[:2], 1e-5)
    assert_allclose(fit[1], np.linalg.inv(whole.jac.T @ whole.jac)[:2, :2], 1e-3)


def test_complex_data():
    y = LINE[0] + 1j * LINE[1]
    fit = curve_fit(lambda t, a, b: line(t, a, b) * (1 + 1j), T, y, priors=PRIOR, **ABSOLUTE)
    mean, cov = posterior(np.vstack([DESIGN] * 2), LINE[:2].ravel(), [[0, 1]], [0.3], [0.05])
    assert_allclose(fit[0], mean, 1e-6)
    assert_allclose(fit[1], cov, 1e-5)


@pytest.mark.parametrize("search", [True, None])
def test_the_search_weighs_the_prior(search):
    """The data cannot tell a tone from its alias."""
    t = np.arange(30.0)
    y, alias = np.random.default_rng(0).normal(np.cos(0.9 * t), 0.1), 2 * np.pi - 0.9
    fit = curve_fit(
        lambda t, a, w: a * np.cos(w * t),
        t,
        y,
        search and [1, 2],
        0.1,
        True,
        bounds=(0, 7),
        priors={"w": (5, 0.5)},
        search=search,
    )
    assert fit.params["w"] == pytest.approx(alias, abs=0.01) and not fit.result.other_minima


@pytest.mark.parametrize("route", ["plain", "jac", "pattern"])
def test_each_fit_of_a_batch_has_its_own(route):
    means = np.array([0.1, 0.2, 0.3, 0.4, np.nan])
    keywords = (
        {"jac": lambda t, a, b: DESIGN + 0 * np.expand_dims(a, -1)}
        if route == "jac"
        else ROUTES[route]
    )
    fits = curve_fit_batch(
        line, T, LINE, [0, 0], priors={"b": (means, 0.05)}, **ABSOLUTE | keywords
    )
    for i in range(4):
        mean, cov = posterior(DESIGN, LINE[i], [[0, 1]], [means[i]], [0.05])
        assert_allclose(fits.x[i], mean, 1e-6)
        assert_allclose(fits.cov[i], cov, 1e-5)
    assert fits.status[4] == -1


@pytest.mark.parametrize("count", [3, 45])
def test_the_prior_of_a_shared_parameter_counts_once(count):
    y = np.random.default_rng(0).normal(1 + 0.5 * T, 0.3, (count, 20))
    joint = curve_fit_batch(
        line, T, y, [0, 0], shared="b", priors={"b": (0.3, 0.02), "a": (1, 0.1)}, **ABSOLUTE
    )
    design = np.c_[np.tile(T, count), np.kron(np.eye(count), np.ones((20, 1)))]
    mean, cov = posterior(
        design, y.ravel(), np.eye(count + 1), [0.3] + [1] * count, [0.02] + [0.1] * count
    )
    assert_allclose(joint.params["a"], mean[1:], 1e-6)
    assert_allclose(joint.stderr["b"], cov[0, 0] ** 0.5, 1e-5)
    assert_allclose(covariance(joint, of="a"), cov[1:, 1:], 1e-4)
    half = ndtri(0.975) * cov.diagonal()[1:] ** 0.5
    assert_allclose(confidence_interval(joint, "a").high, mean[1:] + half, 1e-5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"absolute_sigma": False}, "need absolute errors"),
        ({"loss": "huber"}, "need loss='linear'"),
        ({"priors": {"bb": (0, 1)}}, "`priors` names 'bb'"),
        *(
            ({"priors": {"b": pair}}, r"`priors\['b'\]` must")
            for pair in (1.0, (1, 0), (1, -1), (np.nan, 1), (1, 2, 3), ("a", 1), ([1, 2], 1))
        ),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(ValueError, match=message):
        curve_fit(line, T, LINE[0], **ABSOLUTE | {"priors": PRIOR} | keywords)


def test_refusals_in_a_batch():
    with pytest.raises(ValueError, match="the same mean and deviation"):
        curve_fit_batch(
            line, T, LINE, [0, 0], shared="b", priors={"b": (np.arange(5), 1)}, **ABSOLUTE
        )
    with pytest.raises(ValueError, match=r"one value for each curve, in shape \(5,\), got \(4,\)"):
        curve_fit_batch(line, T, LINE, [0, 0], priors={"b": (np.arange(4), 1)}, **ABSOLUTE)
