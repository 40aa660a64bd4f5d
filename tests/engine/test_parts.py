"""Variables that share no residual with the rest of a problem."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from scipy_lmip import least_squares_constrained
from scipy_lmip._linalg.dense import DenseJacobian
from scipy_lmip._linalg.jacobian import find_parts
from scipy_lmip._linalg.model import Model, SpectralModel


def variables_of_parts(matrix):
    return [
        np.flatnonzero(variables).tolist() for _, variables in find_parts(DenseJacobian(matrix))
    ]


def test_blocks_are_parts_and_a_dead_column_joins_the_largest():
    matrix = block_diag(np.ones((3, 2)), [[1.0]], np.zeros((0, 1)), np.ones((4, 3)))
    assert variables_of_parts(matrix) == [[0, 1], [3, 4, 5, 6]]


def test_columns_that_are_only_orthogonal_are_no_parts():
    t = np.arange(-3.0, 4.0)
    assert variables_of_parts(np.vander(t, 4)) == []


def test_a_tie_that_the_start_hides_does_not_hold_the_fit_back():
    """The second part is solved at the start, and any move of the first disturbs it."""

    def fun(x):
        first = x[0] + x[1] - 3, x[0] - 2 * x[1] + 1.5
        return np.r_[first, x[2] + x[3] - x[0] ** 2 - 2, x[2] - 2 * x[3] + 1, x[4:]]

    result = least_squares_constrained(fun, np.r_[0, 0, 1, 1, np.zeros(40)])
    assert result.success and result.nfev < 10
    assert_allclose(result.x[:4], [1.5, 1.5, 2.5, 1.75], rtol=1e-7)


def test_parts_whose_root_is_zero():
    matrix = block_diag(*[np.array([[1.0, 1.0], [1.0, 2.0]])] * 25)
    result = least_squares_constrained(
        lambda x: (matrix @ x) ** 3 + matrix @ x, np.r_[1.0, 1.0, np.zeros(48)]
    )
    assert result.success
    assert_allclose(result.x, 0, atol=1e-9)


@pytest.mark.parametrize("n", [6, 60])
@pytest.mark.parametrize("seed", range(4))
def test_a_part_that_rests_at_zero_rejects_no_step(seed, n):
    """Rounding moves it, by much beside its own size. The other part is singular."""
    rng = np.random.default_rng(seed)
    singular = rng.standard_normal((n, 2)) @ rng.standard_normal((2, n - 3))
    matrix = block_diag(singular, rng.standard_normal((3, 3)))
    x0, order = np.r_[np.ones(n - 3), np.zeros(3)], rng.permutation(n)
    matrix, data = matrix[:, order], matrix @ (1.5 * x0)
    result = least_squares_constrained(lambda x: matrix @ x - data, x0[order], lambda x: matrix)
    assert result.success and result.nfev < 10
    assert_allclose(result.fun, 0, atol=1e-9)


@pytest.mark.parametrize("start, tie", [(0, 0), (1, 0), (0, 1)])
@pytest.mark.parametrize("seed", range(4))
def test_a_part_with_its_minimum_at_zero_does_not_hold_a_peak_back(seed, start, tie):
    """That part's residual stays large. The start hides the `tie`, which moves its minimum."""
    rng, t = np.random.default_rng(seed), np.linspace(-2, 2, 25)
    basis = np.linalg.qr(rng.standard_normal((8, 4)))[0]

    def fun(x):
        peak = x[0] * np.exp(-(((t - x[1]) / x[2]) ** 2)) - 3 * np.exp(-(((t - 0.2) / 0.6) ** 2))
        line = basis[:, :3] @ (np.cumsum(x[3:6]) + tie * x[1] ** 2) + basis[:, 3]
        return np.r_[peak, line, x[6:] - 1]

    result = least_squares_constrained(fun, np.r_[1, 0, 1.5, [start] * 3, np.zeros(50)])
    assert result.success and result.nfev < 25
    assert_allclose(result.x[:6], [3, 0.2, 0.6, -0.04 * tie, 0, 0], atol=1e-5)


@pytest.mark.parametrize("share", [2.0, 0.5, 1e-3])
def test_factors_and_spectrum_choose_the_same_damping(share):
    rng = np.random.default_rng(0)
    jacobian = DenseJacobian(rng.standard_normal((30, 8)) * np.logspace(0, -3, 8))
    at = np.zeros(8), rng.standard_normal(30), jacobian, np.ones(8)
    radius = share * np.linalg.norm(np.linalg.lstsq(jacobian.matrix, at[1], rcond=None)[0])
    model = Model(*at)
    mu = model.damping_for(radius, True)
    assert mu == pytest.approx(SpectralModel(*at, 1e-15).damping_for(radius, False), rel=1e-6)
    assert model.length(model.minimizer(mu)) == pytest.approx(radius / max(share, 1), rel=0.02)
