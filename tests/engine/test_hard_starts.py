"""Starts and data at which noise, shape and rounding are easily mistaken for each other."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint

from scipy_lmip import Ball, curve_fit

from ..helpers import DATA, T, decay, solve

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("origin", [(3e5, 4e6), (-7e6, 2e4)])
def test_a_small_circle_on_map_coordinates(origin, seed):
    rng, angles = np.random.default_rng(seed), np.linspace(0.3, 1.6, 15)
    points = rng.normal(0.7 * np.c_[np.cos(angles), np.sin(angles)], 0.003)

    def distances(p, points):
        return np.linalg.norm(points - p[:2], axis=1) - p[2]

    right = scipy.optimize.least_squares(distances, [0, 0, 0.7], "3-point", args=[points]).x
    shift = np.array([*origin, 0])
    fit = solve(distances, shift + [0.2, 0.3, 0.4], args=[points + origin])
    assert fit.success
    assert_allclose(fit.x - shift, right, atol=3e-4)


@pytest.mark.parametrize("seed", range(6))
def test_a_start_beside_a_singularity_is_not_taken_for_noise(seed):
    x = 300 + np.sort(np.random.default_rng(seed).uniform(0, 40, 14))
    y, edge = 2 * (x - 295) ** 0.6 + 0.05 * np.cos(7 * x), x[0] - 1e-3
    case = lambda p: p[0] * (x - p[2]) ** p[1] - y, [1, 0.3, edge], "3-point", (0, [9, 9, edge])
    fit, right = solve(*case), scipy.optimize.least_squares(*case, x_scale="jac")
    assert fit.success and fit.cost <= right.cost * (1 + 1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_a_start_that_fits_to_rounding_stays(seed):
    """A linear solve inside `fun` absorbs the weights, and hides F's large terms from J."""
    start = np.r_[np.random.default_rng(seed).uniform(1, 9, 2), 0.03, 0.2]
    y = (start[:2] * np.exp(-T[:, None] * start[2:])).sum(axis=1)

    def unexplained(p):
        basis = p[:2] * np.exp(-T[:, None] * p[2:])
        return basis @ np.linalg.lstsq(basis, y, None)[0] - y

    fit = solve(unexplained, start, max_nfev=5)
    assert fit.success
    assert_array_equal(fit.x, start)


@pytest.mark.parametrize("seed", range(6))
def test_exact_data_with_a_corner_on_a_sample(seed):
    rng, x = np.random.default_rng(seed), np.arange(9.0)
    truth = np.r_[4, rng.uniform(1, 5, 3) * [1, -1, 1]]

    def bent(x, corner, height, before, after):
        return height + (x - corner) * np.where(x < corner, before, after)

    found = curve_fit(bent, x, bent(x, *truth), truth * rng.uniform(0.97, 1.03, 4))[0]
    assert_allclose(found, truth, rtol=1e-6)


def test_data_whose_squares_underflow_are_refused():
    with pytest.raises(ValueError, match="`ydata` must reach .* underflow"):
        curve_fit(lambda t, a: a * t, T, 1e-170 * T, [3e-170])
    sigma = np.full(T.size, 1e-150)
    found = curve_fit(lambda t, a: 1e-150 * a * t, T, 2e-150 * T, [3], sigma)[0]
    assert found == pytest.approx([2])


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_an_infeasible_start_is_projected_whatever_its_units(size):
    units, seen = np.array([1, size, 1]), []
    row = LinearConstraint(np.array([1, 1, 0]) / units, ub=3)
    solve(lambda p: seen.append(p / units) or decay(p / units), [3, 3, 1] * units, constraints=row)
    assert_allclose(seen[0], [1.5, 1.5, 1])


def test_a_wrong_jacobian_that_differences_cannot_replace_is_an_error():
    def model(t, a, k, c):
        return a * np.exp(-k * t) + c

    def wrong(t, a, k, c):
        return np.c_[np.exp(-k * t), 0.6 - t * np.exp(-k * t), np.ones(t.size)]

    call = {"f": model, "xdata": T, "ydata": DATA, "p0": [1, 0.4, 0], "jac": wrong}
    found = curve_fit(**call, constraints=LinearConstraint([1, 1, 1], ub=70))[0]
    assert_allclose(found, solve(decay, [2, 1, 0]).x, rtol=1e-5)
    with pytest.raises(RuntimeError, match="`jac` is probably wrong"):
        curve_fit(**call, constraints=Ball(0, 70))


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"constraints": LinearConstraint([1, 1, 0], ub=3)},
        {"constraints": {"type": "eq", "fun": lambda p: p[0] * p[1] - 3}},
    ],
)
def test_the_progress_table_has_scipys_columns(keywords, capsys):
    solve(decay, [1, 1, 0], verbose=2, **keywords)
    head, *rows = (line.split() for line in capsys.readouterr().out.splitlines()[:-2])
    scipy.optimize.least_squares(decay, [1, 1, 0], verbose=2)
    assert head == capsys.readouterr().out.splitlines()[0].split()
    assert [len(row) for row in rows] == [4] + [6] * (len(rows) - 1)
    assert float(rows[-1][-1]) < 1e-4 * float(rows[0][-1])
