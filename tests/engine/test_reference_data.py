"""Certified values and measured data."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import nnls

from benchmarks import peers
from benchmarks.problems import measured, nist, trades
from benchmarks.suites.small import held_back_runs
from scipy_lmip import covariance, least_squares_constrained


@pytest.mark.parametrize("start", [1, 2])
@pytest.mark.parametrize("name", nist.MODELS)
def test_nist_parameters_and_deviations(name, start):
    problem = nist.load(name, start)
    result = peers.ours(problem)
    assert result.success and problem.is_solved(result.x)
    if name != "Lanczos1":  # its residuals are rounding
        assert_allclose(np.sqrt(covariance(result).diagonal()), problem.deviations, rtol=1e-3)


def test_nist_from_other_starts():
    rng = np.random.default_rng(0)
    problems = [nist.moved(problem, rng) for problem in nist.runs() * 8]
    assert np.mean([p.is_solved(peers.ours(p).x) for p in problems]) >= 0.98


def test_nist_in_other_units():
    """One column of MGH17/1 starts as rounding, which now and then leads to another basin."""
    rng, runs = np.random.default_rng(0), nist.runs()
    runs = runs * 2 + [problem for problem in runs if problem.name == "MGH17/1"] * 18
    problems = [nist.rescaled(problem, rng) for problem in runs]
    missed = [p.name for p in problems if not p.is_solved(peers.ours(p).x)]
    assert set(missed) <= {"MGH17/1"} and len(missed) <= 4


def test_nist_held_away_from_its_optimum():
    runs = nist.runs()[1::2]
    assert np.mean([ok for row in held_back_runs(runs).values() for ok in row]) >= 0.96


def test_sediment_mixtures_agree_with_nnls():
    weights = []
    for problem in measured.sediments():
        matrix = problem.jac(problem.x0)
        expected = nnls(np.vstack([matrix, np.full(3, 1e4)]), np.r_[np.ones(7), 1e4])[0]
        weights.append(peers.ours(replace(problem, jac="2-point")).x)
        assert_allclose(weights[-1], expected, atol=1e-6)
    assert_allclose(np.mean(weights, axis=0), [0.059, 0.277, 0.665], atol=1e-3)


def test_two_photon_state():
    result = peers.ours(measured.photons())
    assert result.success
    assert np.linalg.norm(result.fun) == pytest.approx(0.0351523, abs=5e-8)
    assert_allclose(result.x, result.x.conj().T, atol=1e-15)
    assert np.linalg.eigvalsh(result.x).min() > -1e-14
    assert result.x.trace() == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize("n, start, end", [(41, 0, 1), (41, 1, 0), (41, 0, 100), (401, 0, 1)])
@pytest.mark.parametrize("name", ["Bennett5", "ENSO", "Gauss3", "MGH09", "MGH10", "MGH17"])
def test_trivial_unknowns_do_not_change_the_answer(name, n, start, end):
    for problem in (nist.load(name, 1), nist.load(name, 2)):
        result = peers.ours(nist.padded(problem, n, start, end))
        assert result.success  # on MGH09, a cost within `ftol` leaves an error of 1.6e-4
        assert_allclose(result.x[: problem.certified.size], problem.certified, rtol=2e-4)


@pytest.mark.parametrize("name, start", [("MGH17", 1), ("MGH09", 2), ("ENSO", 1)])
@pytest.mark.parametrize("form", ["exact", "sparse"])
def test_trivial_unknowns_with_other_jacobians(name, start, form):
    problem = nist.load(name, start)
    own = np.ones((problem.fun(problem.x0).size, problem.x0.size))
    pattern = sparse.block_diag([own, sparse.eye_array(401 - problem.x0.size)])
    given = {"jac": "cs"} if form == "exact" else {"jac_sparsity": pattern}
    padded = nist.padded(problem, 401)
    with np.errstate(all="ignore"):
        result = least_squares_constrained(padded.fun, padded.x0, **given)
    assert result.success
    assert result.cost == pytest.approx(problem.cost(problem.certified), rel=1e-8)


def test_large_residuals_at_a_singular_minimum():
    """Only the secant term has curvature there, and it is partly negative. SLSQP gives the cost."""
    result = peers.ours(trades.iir_filter(sections=4).problem)
    assert result.success and result.nit < 150
    assert result.cost == pytest.approx(0.2893745, rel=1e-5)
