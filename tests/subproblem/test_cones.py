"""Cones, balls and small semidefinite blocks that rows tie together."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import scipy_lmip as lm
from benchmarks import peers
from benchmarks.problems import convex, trades
from scipy_lmip._linalg.cones import second_order, semidefinite
from scipy_lmip._subproblem import solver
from scipy_lmip._subproblem.interior_point import Scaling

from ..helpers import fit_linear, planted, solve

CONES = [second_order(2), second_order(5), semidefinite(3, False), semidefinite(3, True)]
SETS = {
    "cone": (lm.SecondOrderCone(), 4),
    "ball": (lm.Ball(0.5, 1), 3),
    "l1": (lm.L1Ball(0.1, 1), 5),
    "definite": (lm.PSDCone(3), 9),
    "state": (lm.Spectrahedron(2), 4),
}


@pytest.fixture(params=["warm starts", "interior point alone"])
def any_method(request, monkeypatch):
    if request.param == "interior point alone":
        monkeypatch.setattr(solver, "_from_warm_start", lambda *_: iter(()))


@pytest.mark.parametrize("cone", CONES)
def test_algebra(cone):
    points = np.random.default_rng(0).normal(size=(6, cone.size))
    points[0], points[1] = 0.0, cone.identity
    values, basis = cone.decompose(points)
    assert_allclose(basis @ basis.swapaxes(1, 2) - np.eye(cone.size), 0, atol=1e-14)
    assert_allclose(cone.compose(values, basis), points, atol=1e-14)
    assert_allclose(cone.compose(values**2, basis), cone.multiply(points, points), atol=1e-13)
    assert_allclose(cone.eigenvalues(points), values, atol=1e-14)


@pytest.mark.parametrize("cone", CONES)
def test_scaling_takes_the_multiplier_to_the_slack(cone):
    roots = np.random.default_rng(1).normal(size=(2, 6, cone.size))
    slack, z = (cone.multiply(root, root) + 0.1 * cone.identity for root in roots)
    scaling = Scaling(cone, slack, z)
    assert_allclose(scaling.times(scaling.times(z)), slack, atol=1e-11)


def tied_blocks(rng, name, count):
    """A solution on the sets' boundaries, an outward normal there, and the constraints."""
    item, size = SETS[name]
    y = rng.normal(0, 1.5, (count, size))
    if name in ("definite", "state"):
        squares = y.reshape(count, item.n, item.n)
        y = (squares + squares.swapaxes(1, 2)).reshape(y.shape)
    x = np.concatenate([item.project(block) for block in y])
    rows = rng.normal(size=(count // 2 + 1, x.size)) * (rng.random(x.size) < 0.7)
    if name in ("definite", "state"):
        squares = rows.reshape(len(rows), count, item.n, item.n)
        rows = (squares + squares.swapaxes(2, 3)).reshape(rows.shape)
    items = [*convex.equal_blocks(item, count, size), LinearConstraint(rows, rows @ x, rows @ x)]
    return x, y.ravel() - x, rows, items


@pytest.mark.parametrize("count", [2, 24])
@pytest.mark.parametrize("name", SETS)
def test_planted_solution_with_its_multipliers(name, count, any_method):
    rng = np.random.default_rng([count, len(name)])
    x, normal, rows, items = tied_blocks(rng, name, count)
    forces = rng.normal(size=len(rows))
    matrix, data = planted(rng, x, normal + forces @ rows, m=2 * x.size)
    fit = fit_linear(matrix, data, np.zeros(x.size), constraints=items)
    assert fit.success and fit.nit <= 3 and fit.maxcv < 1e-11
    assert_allclose(fit.x, x, atol=1e-7)
    if (name, count) != ("l1", 2):  # at that vertex they are not unique
        assert_allclose(fit.multipliers[-1], forces, atol=1e-5)
    if name == "cone":
        assert np.array_equal(fit.x == 0, x == 0)
    if name == "l1":
        assert np.array_equal(fit.x == 0.1, x == 0.1)


def test_hermitian_matrix_with_a_row(any_method):
    rng = np.random.default_rng(0)
    target = rng.normal(size=(3, 3)) + 1j * rng.normal(size=(3, 3))
    target += target.conj().T
    unit_trace = LinearConstraint(np.eye(3).ravel(), 1, 1)

    def fun(x):
        return (x - target).ravel().view(float)

    fit = solve(fun, np.eye(3, dtype=complex), constraints=[lm.PSDCone(3), unit_trace])
    assert fit.success
    assert_allclose(fit.x, lm.Spectrahedron(3).project(target), atol=1e-7)


@pytest.mark.parametrize("kind", ["dense", "sparse", "operator"])
def test_any_kind_of_jacobian(kind):
    rng = np.random.default_rng(3)
    x, normal, _, items = tied_blocks(rng, "l1", 40)
    matrix, data = planted(rng, x, normal, m=2 * x.size)
    fit = fit_linear(matrix, data, np.zeros(x.size), kind, constraints=items)
    assert fit.success
    assert_allclose(fit.x, x, atol=1e-5)


@pytest.mark.parametrize("gap", [1.0, 1e-3])
@pytest.mark.parametrize(
    ("item", "n", "row", "least"),
    [
        (lm.Ball(0, 1), 4, np.full(4, 0.5), 1),
        (lm.SecondOrderCone(), 3, [-1, 0.6, 0], 0),
        (lm.PSDCone(2), 4, [-1, 0.3, 0.3, -1], 0),
        (lm.L1Ball(0, 1), 3, [1, 1, -1], 1),
    ],
)
def test_an_empty_intersection_is_proved(item, n, row, least, gap):
    beyond = LinearConstraint(row, least + gap, np.inf)
    with pytest.raises(ValueError, match="The feasible set is empty"):
        solve(lambda x: x - 1, np.zeros(n), constraints=[item, beyond])


def test_a_cone_without_an_interior():
    """The bound leaves only the apex."""
    fixed = Bounds([0, -np.inf, -np.inf, -np.inf], [0, np.inf, np.inf, np.inf])
    items = [lm.Block([0, 1, 2], lm.SecondOrderCone()), fixed, LinearConstraint([0, 1, 0, 1], ub=1)]
    fit = solve(lambda x: x - 2, np.ones(4), constraints=items)
    assert fit.success
    assert_allclose(fit.x, [0, 0, 0, 1], atol=1e-7)


@pytest.mark.parametrize("name", ["cone", "ball", "l1", "definite"])
def test_nonlinear_constraints_need_few_steps(name):
    rng = np.random.default_rng(5)
    x, normal, _, items = tied_blocks(rng, name, 6)
    shell = NonlinearConstraint(lambda v: v @ v, x @ x, x @ x, lambda v: 2 * v[None])
    matrix, data = planted(rng, x, normal + 0.6 * x, m=2 * x.size)
    fit = fit_linear(matrix, data, x + 0.1, constraints=[*items, shell])
    assert fit.success and fit.nit <= 15
    assert_allclose(fit.x, x, atol=1e-6)
    assert_allclose(fit.multipliers[-1], 0.3, atol=1e-5)


@pytest.mark.parametrize(
    ("make", "keywords", "best"),  # Clarabel's costs
    [
        (trades.inertia, {"samples": 40}, 10.299311),
        (trades.passivity, {"pairs": 4, "checks": 30}, 0.0070776371),
        (trades.beam_pattern, {"elements": 16, "angles": 60}, 4.8913597),
        (trades.production_frontier, {"firms": 30}, 4.4994659),
        (trades.landing, {"steps": 20}, 267.75379),
        (trades.index_tracking, {"assets": 60, "days": 150}, 1.7105174),
        (trades.arrival_rate, {"pieces": 14, "counts": 300}, 236.84334),
    ],
)
def test_trades(make, keywords, best):
    case = make(**keywords)
    fit = peers.ours(case.problem)
    assert fit.success and fit.nit <= 3 and case.violation(fit.x) <= 1e-9
    assert fit.cost == pytest.approx(best, rel=1e-6)


def test_a_linear_fit_takes_few_solves():
    n, rng = 300, np.random.default_rng(0)
    eye = sparse.eye_array(n, format="csr")
    rising = LinearConstraint(eye[1:] - eye[:-1], 0)
    fit = fit_linear(
        eye[::3], 100 * rng.normal(size=n // 3), np.zeros(n), "sparse", constraints=rising
    )
    assert fit.success and fit.nit == 1 and fit.nfev <= 5
