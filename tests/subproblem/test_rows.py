"""Linear constraints as people write them: sampled, repeated, in wild units, or with no room."""

import numpy as np
import pytest
from numpy.polynomial.polynomial import polyvander2d
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import LinearConstraint, isotonic_regression

from benchmarks import peers
from benchmarks.problems import programs
from scipy_lmip import covariance
from scipy_lmip._subproblem import solver
from scipy_lmip._subproblem.program import Status

from ..helpers import fit_linear, solve

SIZES = [(8, False), (40, False), (200, True), (450, True)]  # unknowns, and whether it is sparse


@pytest.fixture(params=["warm starts", "interior point alone"])
def any_method(request, monkeypatch):
    if request.param == "interior point alone":
        monkeypatch.setattr(solver, "_from_warm_start", lambda *_: iter(()))


def random_rows(rng, k, n, is_sparse):
    rows = rng.standard_normal((k, n))
    kept = (rng.random((k, n)) < 3 / n) | (np.arange(n) == rng.integers(n, size=(k, 1)))
    return rows * kept if is_sparse else rows


def planted(rng, n, is_sparse):
    """J, data, rows with their limits, and the solution, which its multipliers define."""
    k, x = n // 2, rng.standard_normal(n)
    matrix = np.vstack([np.diag(rng.uniform(0.5, 2, n)), random_rows(rng, n, n, is_sparse)])
    rows, kind = random_rows(rng, k, n, is_sparse), np.arange(k) % 3  # equal, active or slack
    low = np.where(kind == 0, rows @ x, -np.inf)
    high = rows @ x + (kind == 2) * rng.uniform(0.1, 1, k)
    gradient = -(rng.uniform(0.1, 1, k) * (kind < 2)) @ rows
    data = matrix @ x - np.linalg.lstsq(matrix.T, gradient, rcond=None)[0]
    data += null_space(matrix.T) @ rng.standard_normal(n)
    return matrix, data, (rows, low, high), x


def with_implied(rng, rows, low, high):
    """Copies in other units, sums of equalities, and sums of inequalities, all shuffled."""
    k, equal = len(rows), low == high
    copies = np.diag(10.0 ** rng.uniform(-6, 6, k))
    pairs = np.eye(k)[rng.integers(k, size=(2, 2 * k))] * rng.uniform(0.1, 1, (2, 2 * k, 1))
    weights = np.vstack([np.eye(k), copies, pairs.sum(axis=0)])
    is_equality = ~(weights[:, ~equal] != 0).any(axis=1)
    order = rng.permutation(len(weights))
    limits = weights @ high
    return (weights @ rows)[order], np.where(is_equality, limits, -np.inf)[order], limits[order]


def fit_under(matrix, data, rows, low, high, is_sparse):
    form, kind = (sparse.csr_array, "sparse") if is_sparse else (np.asarray, "dense")
    item = LinearConstraint(form(rows), low, high)
    return fit_linear(matrix, data, np.zeros(rows.shape[1]), kind, constraints=item)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("n", "is_sparse"), SIZES)
def test_implied_rows_change_nothing(n, is_sparse, seed, any_method):
    rng = np.random.default_rng([n, seed])
    matrix, data, limited, x = planted(rng, n, is_sparse)
    more = with_implied(rng, *limited)
    plain, padded = (fit_under(matrix, data, *each, is_sparse) for each in (limited, more))
    assert plain.success and padded.success and padded.nit <= plain.nit + 2
    assert_allclose([plain.x, padded.x], [x, x], atol=1e-7)
    assert_allclose(covariance(padded), covariance(plain), atol=1e-8)
    assert_allclose(padded.grad + padded.multipliers[0] @ more[0], 0, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("n", "is_sparse"), SIZES)
def test_wild_units_and_an_empty_interior(n, is_sparse, seed, any_method):
    rng = np.random.default_rng([n, seed, 1])
    matrix, data, (rows, low, high), x = planted(rng, n, is_sparse)
    equal = low == high  # each becomes two inequalities
    rows, high = np.vstack([rows, -rows[equal]]), np.r_[high, -high[equal]]
    units, weights = 10.0 ** rng.uniform(-4, 4, n), 10.0 ** rng.uniform(-4, 4, len(rows))
    limited = weights[:, None] * rows * units, -np.inf, weights * high
    fit = fit_under(matrix * units, data, *limited, is_sparse)
    assert fit.success and np.isfinite(fit.multipliers[0]).all()
    assert_allclose(fit.x * units, x, atol=1e-6)


@pytest.mark.parametrize("gap", [1.0, 1e-5])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("n", "is_sparse"), SIZES)
def test_an_empty_set_is_proved(n, is_sparse, seed, gap):
    rng = np.random.default_rng([n, seed, 2])
    matrix, data, (rows, low, high), _ = planted(rng, n, is_sparse)
    mix = rng.random(len(rows)) * (np.arange(len(rows)) < 4)
    limited = np.vstack([rows, mix @ rows]), np.r_[low, mix @ high + gap], np.r_[high, np.inf]
    with pytest.raises(ValueError, match="The feasible set is empty"):
        fit_under(matrix, data, *limited, is_sparse)


def test_pivoting_that_has_nearly_ended_is_not_given_up(monkeypatch):
    """On noisy data each round halves the changes, so a long chain needs many rounds."""
    monkeypatch.setattr(solver, "_by_interior_point", None)
    n = 100_000
    t, one = np.linspace(0, 1, n), sparse.eye_array(n, format="csr")
    data, rising = t + np.random.default_rng(0).normal(0, 0.1, n), one[1:] - one[:-1]
    result = solve(lambda x: x - data, t, lambda x: one, constraints=LinearConstraint(rising, 0))
    assert result.success
    assert_allclose(result.x, isotonic_regression(data).x, atol=1e-8)


def test_a_failure_is_not_called_an_empty_set(monkeypatch):
    def failing(program, mu, goal):
        return solver.at_face(program.model.x, np.zeros(program.low.size, np.int8), Status.FAILED)

    monkeypatch.setattr(solver, "_from_warm_start", lambda *_: iter(()))
    monkeypatch.setattr(solver, "_by_interior_point", failing)
    matrix, data, limited, _ = planted(np.random.default_rng(0), 450, True)
    with pytest.raises(ValueError, match="could not be proved"):
        fit_under(matrix, data, *limited, True)


@pytest.mark.parametrize("degree, samples", [(4, 20), (6, 50)])
@pytest.mark.parametrize("seed", range(4))
def test_boundary_conditions_sampled_on_a_grid(seed, degree, samples):
    rng, edge, degrees = np.random.default_rng(seed), np.linspace(0, 1, samples), [degree] * 2
    x, y = rng.random((2, 200))
    basis, z = polyvander2d(x, y, degrees), np.sin(1.5 * x) * (1 + y) + rng.normal(0, 0.01, 200)
    slope = np.kron(np.diag(np.arange(1.0, degree + 1), 1), np.eye(degree + 1))
    left, right = (polyvander2d(0 * edge + side, edge, degrees) for side in (0, 1))
    rows = np.r_[left, right @ slope]
    best = np.linalg.lstsq(basis @ null_space(rows), z, rcond=None)[1][0] / 2
    item = LinearConstraint(rows, 0, 0)
    fit = solve(lambda p: basis @ p - z, np.zeros(basis.shape[1]), constraints=item)
    assert fit.success and fit.cost == pytest.approx(best, rel=1e-7)
    assert abs(rows @ fit.x).max() < 1e-9 and fit.nit <= 20


@pytest.mark.parametrize("k", [3, 80])
def test_rows_do_not_hide_the_weak_directions_of_a_sparse_jacobian(k):
    n, rng = 2000, np.random.default_rng(0)
    eye, x = sparse.eye_array(n, format="csr"), np.sin(np.linspace(0, 40, n))
    bends = eye[2:] - 2 * eye[1:-1] + eye[:-2]
    matrix = sparse.csr_array(sparse.vstack([bends, eye[:2], 0 * eye[:1]]))
    places = np.arange(k).repeat(4), rng.integers(n // 10, size=4 * k)
    rows = sparse.csr_array((rng.standard_normal(4 * k), places), shape=(k, n))
    data = matrix @ x
    data[-1] = np.linalg.norm(data)
    item = LinearConstraint(rows, rows @ x, rows @ x)
    fit = fit_linear(matrix, data, np.zeros(n), "sparse", constraints=item)
    assert fit.success and fit.cost == pytest.approx(0.5 * data[-1] ** 2, rel=1e-8)


@pytest.mark.parametrize("is_disguised", [False, True])
@pytest.mark.parametrize(
    "name", ["DTOC3", "LISWET1", "QBORE3D", "QFFFFF80", "QPCBLEND", "QSC205", "STADAT1", "YAO"]
)
def test_maros_meszaros(name, is_disguised):
    program = programs.load(next(row for row in programs.listed() if row["name"] == name))
    program = program.disguised(np.random.default_rng(5)) if is_disguised else program
    fit = peers.ours(program.problem())
    assert fit.success and program.is_solved(fit.x)
    assert np.isfinite(fit.multipliers[0]).all()


def test_distant_minimum_of_a_linear_fit_takes_one_step():
    """One call of `fun` shows that no damping is needed, which spares the search for it."""
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((30, 8)) * 0.01 + 1
    best = np.r_[50.0, -50.0, np.zeros(6)]
    fit = solve(
        lambda x: matrix @ (x - best),
        np.full(8, 0.1),
        lambda x: matrix,
        constraints=LinearConstraint(np.eye(8)[2:] + 1, 0, np.inf),
    )
    assert fit.success and fit.nit <= 2
    assert_allclose(fit.x, best, atol=1e-8)
