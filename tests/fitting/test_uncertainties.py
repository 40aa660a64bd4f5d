"""Multipliers, `covariance` and `curve_fit`."""

import pickle

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning
from scipy.stats import t as student

from scipy_lmip import (
    Ball,
    Block,
    L1Ball,
    PSDCone,
    Simplex,
    Spectrahedron,
    confidence_interval,
    covariance,
    curve_fit,
)

from ..helpers import DATA, KINDS, T, decay, decay_jac, fit_linear, solve

LINE = np.column_stack([np.ones(30), T, T**2])


def model(t, a, k, c):
    return a * np.exp(-k * t) + c


def test_multipliers_in_the_users_order():
    items = [
        NonlinearConstraint(lambda x: [x[3] ** 2, x[3]], -np.inf, [4, 9]),
        Block([4], Ball()),
        LinearConstraint(
            [[0, 0, 1e6, 0, 0], [0, 2, 0, 0, 0], [1, 1, 1, 1, 1]], [3e6, -9, -99], [9e6, 2, 99]
        ),
    ]
    result = solve(
        lambda x: x - [-1, 5, 0, 6, 3], np.ones(5), bounds=(0, np.inf), constraints=items
    )
    assert_allclose(result.x, [0, 1, 3, 2, 1], atol=1e-7)
    assert_allclose(result.bound_multipliers, [-1, 0, 0, 0, 0], atol=1e-5)
    assert_allclose(result.multipliers[0], [1, 0], rtol=1e-5)
    assert_allclose(result.multipliers[2], [-3e-6, 2, 0], rtol=1e-5)
    assert [a if a is None else list(a) for a in result.active_rows] == [
        [True, False],
        None,
        [True, True, False],
    ]


def test_multipliers_at_a_degenerate_vertex_have_the_right_signs():
    rows = LinearConstraint([[1, 0], [0, 1], [1, 1], [1, -1]], ub=0)
    result = solve(lambda x: x - [1, 3], [-1, -1], constraints=rows)
    assert (result.multipliers[0] >= 0).all() and result.active_rows[0].all()
    assert_allclose(result.grad + rows.A.T @ result.multipliers[0], 0, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_unconstrained_covariance(kind):
    result = pickle.loads(pickle.dumps(fit_linear(LINE, DATA, np.zeros(3), kind)))
    assert_allclose(covariance(result, absolute_sigma=True), np.linalg.inv(LINE.T @ LINE))
    assert_allclose(covariance(result), np.polyfit(T, DATA, 2, cov=True)[1][::-1, ::-1])


@pytest.mark.parametrize(
    "keywords",
    [
        {"bounds": ([-9, -9, 0.5], [9, 9, 0.5])},
        {"constraints": LinearConstraint([[0, 0, 1]] * 2, 0.5, 0.5)},
    ],
)
def test_pinned_parameter(keywords):
    found = covariance(fit_linear(LINE, DATA, [0, 0, 0.5], **keywords))
    assert not found[2].any() and not found[:, 2].any()
    assert_allclose(found[:2, :2], np.polyfit(T, DATA - T**2 / 2, 1, cov=True)[1][::-1, ::-1])


@pytest.mark.parametrize(
    ("item", "normals"),
    [
        (Simplex(), [[1, 1, 1]]),
        (NonlinearConstraint(np.linalg.norm, 1, 1), [[1, 0.8, -0.1]]),
        (Bounds(0, 0.9), np.zeros((0, 3))),
        (LinearConstraint([1, 1, 1], ub=1), np.zeros((0, 3))),
        (L1Ball(), np.zeros((0, 3))),
        (Ball(), np.zeros((0, 3))),
        (Ball().project, np.zeros((0, 3))),
        (NonlinearConstraint(np.linalg.norm, 0, 1), np.zeros((0, 3))),
    ],
)
def test_only_equalities_reduce_a_covariance(item, normals):
    result = solve(lambda x: x - [1, 0.8, -0.1], np.ones(3), constraints=item)
    assert_allclose(
        covariance(result, True), np.eye(3) - np.linalg.pinv(normals) @ normals, atol=1e-5
    )


@pytest.mark.parametrize("combine", [np.add, np.multiply, lambda a, b: a])
def test_undetermined_parameters(combine):
    result = solve(lambda p: decay([combine(p[0], p[3]), p[1], p[2]]), [1, 1, 1, 0.7])
    with pytest.warns(OptimizeWarning, match="do not determine"):
        variances = covariance(result).diagonal()
    assert variances[3] == np.inf
    assert_allclose(variances[1:3], covariance(solve(decay, [1, 1, 1])).diagonal()[1:], rtol=1e-4)


def test_covariance_of_matrices():
    fit = solve(lambda x: x.ravel() - [1, 2, 2, 1], np.eye(2), constraints=PSDCone(2))
    mirrored = np.eye(4)[[0, 2, 1, 3]]
    assert_allclose(covariance(fit, True), (np.eye(4) + mirrored) / 2, atol=1e-6)
    start, readings = np.eye(2, dtype=complex) / 2, np.array([[2, 1j], [-1j, 0]])
    fit = solve(lambda x: (x - readings).ravel().view(float), start, constraints=Spectrahedron(2))
    stored = pickle.loads(pickle.dumps(fit))
    assert_allclose(covariance(stored, True).diagonal(), [0.5, 0, *[0.5] * 5, 0], atol=1e-6)
    assert covariance(stored, True, of=lambda x: x[0, 1].imag) == pytest.approx(0.5)
    low, high = confidence_interval(stored, absolute_sigma=True, method="linear")
    assert low.shape == (2, 2) and high[0, 1].imag == pytest.approx(1 + 1.96 * 0.5**0.5, 1e-3)


def test_intervals_cover_under_an_equality():
    rng, truth, matrix = np.random.default_rng(0), np.array([0.5, 0.3, 0.2]), LINE[::5]
    covered = []
    for _ in range(1000):
        data = matrix @ truth + rng.normal(0, 0.1, 6)
        result = fit_linear(matrix, data, truth, constraints=LinearConstraint([1, 1, 1], 1, 1))
        covered.append(
            abs(result.x - truth) <= student.ppf(0.975, 4) * covariance(result).diagonal() ** 0.5
        )
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.02)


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
