"""Fits modelled on public reports."""

import numpy as np
import pint
import pytest
from numpy.random import default_rng
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.integrate import solve_ivp

from scipy_lmip import (
    covariance,
    curve_fit,
    least_squares_constrained,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::RuntimeWarning", "ignore::scipy.optimize.OptimizeWarning"
)


def squares(model, x, y, parameters):
    return np.sum((model(x, *parameters) - y) ** 2)


def least(fun, start):
    """The least sum of squares near a start that is known to be good, by SciPy."""
    return 2 * optimize.least_squares(fun, start, method="lm", x_scale="jac").cost


@pytest.mark.filterwarnings("ignore:The unit of the quantity is stripped")
@pytest.mark.parametrize("gap", [False, True])
def test_parabola_over_pint_times(gap):
    """The model converts its pint times to seconds, also when a missing reading is omitted."""
    seconds = np.arange(10.0)
    y = np.where(gap & (seconds == 3), np.nan, 10 + seconds**2)

    def model(t, a, b, c):
        return a + b * t.m_as("s") + c * t.m_as("s") ** 2

    found, _ = curve_fit(model, pint.Quantity(1000 * seconds, "ms"), y, nan_policy="omit")
    assert_allclose(found, [10, 0, 1], atol=1e-6)


@pytest.mark.parametrize("seed", [1, 2, 9])
def test_cubic_with_errors_in_x(seed):
    """Each of 100 abscissae gets an unknown offset, and the coefficients start at one."""
    rng, exact = default_rng(seed), np.linspace(-5, 5, 100)

    def cubic(x, p):
        return p[0] + p[1] * x + p[2] * x**3

    x = exact + rng.normal(0, 0.3, 100)
    y = cubic(exact, [-2.3, 7, -4]) + rng.normal(0, 2, 100)

    def fun(p):
        return np.r_[(cubic(x + p[3:], p) - y) / 2, p[3:] / 0.3]

    own = sparse.eye_array(100)
    pattern = sparse.block_array([[sparse.csr_array(np.ones((100, 3))), own], [None, own]])
    fit = least_squares_constrained(fun, np.r_[1, 1, 1, np.zeros(100)], jac_sparsity=pattern)
    assert 2 * fit.cost <= 1.02 * least(fun, np.r_[-2.3, 7, -4, np.zeros(100)])


@pytest.mark.parametrize("seed", [0, 1, 13])
def test_predator_and_prey_at_default_tolerances(seed):
    """The integrator's default tolerance makes the model rough; the start is within 10 %."""
    rng, t, truth = default_rng(seed), np.linspace(0, 15, 30), np.array([1.1, 0.4, 0.4, 0.1])

    def model(t, a, b, c, d):
        def change(_, u):
            return [a * u[0] - b * u[0] * u[1], d * u[0] * u[1] - c * u[1]]

        return solve_ivp(change, (0, 15), [10, 5], t_eval=t).y.ravel()

    y = model(t, *truth) + rng.normal(0, 0.3, 60)
    found, _ = curve_fit(model, t, y, truth * rng.uniform(0.9, 1.1, 4), maxfev=120)
    assert squares(model, t, y, found) <= squares(model, t, y, truth)


def test_shift_by_whole_samples():
    """A shift is truncated to an integer; a poor fit must not be called a zero residual."""
    template = np.exp(-0.5 * ((np.arange(300) - 150) / 12) ** 2)
    y = 2 * np.roll(template, 10) + default_rng(0).normal(0, 0.02, 300)
    fit = least_squares_constrained(lambda p: p[1] * np.roll(template, int(p[0])) - y, [1, 1])
    assert "residuals are zero" not in fit.message
    if fit.success:
        assert abs(fit.x[0] - 10.5) < 1 + 5 * np.sqrt(covariance(fit)[0, 0])
