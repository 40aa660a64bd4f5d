"""Difference Jacobians."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import LinearConstraint

from scipy_lmip._api.probes import group_columns

from ..helpers import DATA, T, decay, decay_jac, recorded, solve

SCHEMES = ["2-point", "3-point", "cs"]
BEST = solve(decay, [1, 1, 1], decay_jac)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("x", [[1, 1, 1], [1, 0, 0], [1, 1e-9, 1e-14]])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_accuracy_in_any_units(scheme, x, unit):
    result = solve(lambda p: decay(p / unit), np.multiply(x, unit), scheme, max_nfev=1)
    assert_allclose(result.jac * unit, decay_jac(x), atol=1e-5 if 1e-9 not in x else 1e-2)


@pytest.mark.parametrize("scheme", SCHEMES[:2])
@pytest.mark.parametrize("width", [1e-9, 1e-13])
def test_box_thinner_than_a_step(scheme, width):
    fun, points = recorded(decay)
    result = solve(fun, [1, 1, 1], scheme, ([0, 1, 0], [9, 1 + width, 9]))
    assert result.success and all(1 <= p[1] <= 1 + width for p in points)
    assert result.cost == pytest.approx(
        solve(lambda p: decay([p[0], 1, p[1]]), [1, 1]).cost, rel=1e-6
    )


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("sparsity", [None, np.ones((30, 3))])
@pytest.mark.parametrize("scheme", SCHEMES[:2])
def test_nan_on_one_side(scheme, sparsity, side):
    def fun(p):
        return decay(p) * (np.nan if side * (p[1] - 1) > 0 else 1)

    jacobian = solve(fun, [1, 1, 1], scheme, jac_sparsity=sparsity, max_nfev=1).jac
    assert_allclose(jacobian @ np.eye(3), decay_jac([1, 1, 1]), atol=1e-6)


@pytest.mark.parametrize("scheme", SCHEMES[:2])
@pytest.mark.parametrize("x0", [[1, 1, 1], [0.7, 2.1, 0], [3.3, 0.9, 0.123]])
@pytest.mark.parametrize(
    "fun",
    [
        lambda p: decay(np.float32(p).astype(float)),
        lambda p: np.float32(decay(p) + DATA) - DATA,
        lambda p: decay([p[0], float(np.float32(p[1])), p[2]]),
        lambda p: np.round(decay(p), 6),
        lambda p: decay(p) + 1e9 - 1e9,
    ],
)
def test_coarse_arithmetic_inside_the_model(fun, x0, scheme):
    result = solve(fun, x0, scheme)
    assert result.success
    assert_allclose(result.x, BEST.x, rtol=1e-3)


@pytest.mark.parametrize("sparsity", [None, np.ones((30, 3))])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("x0", [[4, 0, 0], [1, 1, 2]])
def test_probes_keep_an_equality(x0, scheme, sparsity):
    fun, points = recorded(decay)
    keywords = {"bounds": (0, np.inf), "constraints": LinearConstraint([1, 1, 1], 4, 4, True)}
    result = solve(fun, x0, scheme, jac_sparsity=sparsity, **keywords)
    assert np.real(points).min() >= 0
    assert_allclose(np.real(points).sum(axis=1), 4, rtol=1e-14)
    assert_allclose(result.x, solve(decay, x0, decay_jac, **keywords).x, rtol=1e-5)


def test_probes_from_the_apex_of_a_narrow_cone():
    cone = LinearConstraint(
        [[1.1, -1, 0], [-1, 1.1, 0], [0, 1.1, -1], [0, -1, 1.1], [1, 0, 0]], 0, np.inf, True
    )
    fun, points = recorded(lambda x: x - [1, 1.05, 1])
    assert_allclose(solve(fun, np.zeros(3), constraints=cone).x, [1, 1.05, 1])
    assert (cone.A @ np.transpose(points)).min() > -1e-15


def test_groups_share_no_row():
    pattern = sparse.csr_array(sparse.random(200, 150, 0.02, random_state=0) != 0, dtype=float)
    groups = group_columns(pattern)
    assert (pattern @ np.eye(groups.max() + 1)[groups]).max() == 1 and groups.max() < 20


@pytest.mark.parametrize("scheme", SCHEMES)
def test_sparsity_saves_calls(scheme):
    fun, points = recorded(lambda x: x[1:] * x[:-1] - T[1:])
    pattern = np.eye(29, 30) + np.eye(29, 30, 1)
    result = solve(fun, np.full(30, 2.0), scheme, jac_sparsity=pattern, max_nfev=1)
    assert len(points) == (5 if scheme == "3-point" else 3)
    assert_allclose(result.jac.toarray(), 2 * pattern, atol=1e-6)
