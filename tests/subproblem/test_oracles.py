"""Each oracle's answer is in its set, meets the eps inequality, and is near the projection."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog

import scipy_lmip as lm
from scipy_lmip._linalg.layout import Layout
from scipy_lmip._subproblem.translate import translate
from scipy_lmip.sets import _spectral

from ..helpers import only

seeds = st.integers(0, 2**32 - 1)
tolerances = st.sampled_from([0, 1e-8, 1e-4, 1e-2, 1])


def oracle_of(items, shape, start=None, is_complex=False):
    layout = Layout(shape, is_complex)
    oracle = translate(None, items, layout, {}).oracle
    oracle.enter(np.zeros(layout.size) if start is None else start, 0.1)
    return oracle


def check(oracle, y, eps, support, violation, slack=1e-9):
    """`support(c)` is the largest <c, z> over the set, found without the oracle."""
    p, exact = oracle.project(y, eps).copy(), oracle.project(y, 0.0)
    for point, allowed in ((p, eps), (exact, 0)):
        assert violation(point) <= slack
        assert support(y - point) - (y - point) @ point <= allowed + slack
    assert np.linalg.norm(p - exact) <= np.sqrt(eps) + np.sqrt(slack)


VECTOR_SETS = [
    (lm.Simplex(2), lambda c: 2 * c.max(), lambda p: max(-p.min(), abs(p.sum() - 2))),
    (lm.Ball(1, 2), lambda c: c.sum() + 2 * np.linalg.norm(c), lambda p: np.linalg.norm(p - 1) - 2),
    (lm.L1Ball(1, 2), lambda c: c.sum() + 2 * abs(c).max(), lambda p: abs(p - 1).sum() - 2),
]


@settings(max_examples=60)
@given(seeds, tolerances, st.sampled_from(VECTOR_SETS), st.booleans())
def test_vector_sets(seed, eps, case, by_conditional_gradient):
    rng, (item, support, violation) = np.random.default_rng(seed), case
    n = int(rng.integers(1, 12))
    oracle = oracle_of([only("linear_minimizer", item) if by_conditional_gradient else item], (n,))
    check(oracle, rng.normal(0.5, 2, n), eps, support, violation, 1e-7)


@given(seeds)
def test_second_order_cone(seed):
    y = np.random.default_rng(seed).normal(0, 1, 3) * [2, 1, 1]
    p = lm.SecondOrderCone().project(y)
    for point in (p, p - y):  # Moreau's decomposition, for a self-dual cone
        assert np.linalg.norm(point[1:]) <= point[0] + 1e-14
    assert abs(p @ (y - p)) < 1e-14


@settings(max_examples=25)
@given(seeds, tolerances, st.sampled_from([5, 30, 450]), st.booleans())
def test_polyhedra(seed, eps, n, cube_as_projector):
    rng = np.random.default_rng(seed)
    rows = sparse.random(n, n, min(0.6, 3 / n), random_state=rng, data_rvs=rng.standard_normal)
    upper = rng.random(n) / 3
    cube = (lambda y: np.clip(y, -1, 1)) if cube_as_projector and n < 100 else Bounds(-1, 1)

    def support(c):
        size = abs(c).max() or 1
        return -size * linprog(-c / size, rows, upper, bounds=(-1, 1)).fun

    def violation(p):
        return max(abs(p).max() - 1, (rows @ p - upper).max())

    oracle = oracle_of([cube, LinearConstraint(rows, -np.inf, upper)], (n,))
    check(oracle, rng.normal(0, 1, n), eps, support, violation, 1e-7)


def spiked(rng, n, is_complex):
    """A few leading eigenvalues, often repeated, over a bulk that may be flat."""
    matrix = rng.standard_normal((n, n)) + (1j * rng.standard_normal((n, n)) if is_complex else 0)
    vectors = np.linalg.qr(matrix)[0]
    values = rng.normal(rng.choice([-0.2, 0]), rng.choice([0, 1e-3, 0.05]), n)
    k = rng.integers(1, 7)
    values[:k] = rng.choice([0.1, 0.3, 0.3, 0.8], k)
    matrix = vectors * values @ vectors.conj().T
    return (matrix + matrix.conj().T) / 2


@settings(max_examples=60)
@given(seeds, tolerances, st.sampled_from([3, 140]), st.booleans())
def test_spectrahedron(seed, eps, n, is_complex):
    y = spiked(np.random.default_rng(seed), max(n, 7), is_complex)[:n, :n].copy()

    def spectrum(v):
        return np.linalg.eigvalsh(v.view(y.dtype).reshape(n, n))

    def violation(p):
        return max(-spectrum(p)[0], abs(spectrum(p).sum() - 1))

    oracle = lm.Spectrahedron(n)._oracle(Layout((n, n), is_complex))
    check(oracle, y.ravel().view(float), eps, lambda c: spectrum(c)[-1], violation)


@settings(max_examples=25)
@given(seeds, tolerances, st.booleans())
def test_semidefinite_cone(seed, eps, is_complex):
    y = spiked(np.random.default_rng(seed), 140, is_complex)
    values, vectors = np.linalg.eigh(y)
    expected = vectors * np.maximum(values, 0) @ vectors.conj().T
    assert_allclose(lm.PSDCone(140).project_inexact(y, eps), expected, atol=1e-10)


@settings(max_examples=40)
@given(
    seeds, tolerances, st.sampled_from([(3, 5), (140, 100), (100, 140)]), st.sampled_from([0.5, 50])
)
def test_nuclear_norm_ball(seed, eps, shape, radius):
    y = spiked(np.random.default_rng(seed), 140, False)[: shape[0], : shape[1]].ravel()

    def values(v):
        return np.linalg.svd(v.reshape(shape), compute_uv=False)

    oracle = lm.NuclearNormBall(shape, radius)._oracle(Layout(shape))
    check(oracle, y, eps, lambda c: radius * values(c)[0], lambda p: values(p).sum() - radius)


def test_loose_tolerance_gives_a_low_rank():
    y = np.diag(np.r_[0.9, 0.3, 0.2, np.zeros(197)])
    ranks = [
        np.linalg.matrix_rank(lm.Spectrahedron(200).project_inexact(y, e), 1e-9) for e in (1, 0)
    ]
    assert ranks == [1, 3]


def test_failing_eigensolver_falls_back(monkeypatch):
    def fail(*arguments):
        raise np.linalg.LinAlgError

    y = spiked(np.random.default_rng(0), 140, False)
    expected = lm.Spectrahedron(140).project(y)
    for name in ("refine_eigenpairs", "split_off_bulk"):
        monkeypatch.setattr(_spectral, name, fail)
    monkeypatch.setattr(np.linalg, "eigh", fail)
    assert_allclose(lm.Spectrahedron(140).project_inexact(y, 1e-3), expected, atol=1e-10)


def test_feasible_start_needs_no_decomposition():
    root = np.random.default_rng(0).standard_normal((100, 3))
    for x0 in (np.eye(100) / 100, root @ root.T / np.sum(root**2)):
        oracle = lm.Spectrahedron(100)._oracle(Layout((100, 100)))
        assert np.array_equal(oracle.enter(x0.ravel(), 0.1), x0.ravel()) and oracle.count == 0


def test_conditional_gradient_stops_early():
    calls, y = [], np.random.default_rng(0).normal(0, 0.05, 100)
    for eps in (0.1, 1e-12):
        seen = []

        def vertex(c, seen=seen):
            seen.append(c)
            return lm.Simplex().linear_minimizer(c)

        item = type("Vertices", (), {"linear_minimizer": staticmethod(vertex)})()
        translate(None, [item], Layout((100,)), {}).oracle.project(y, eps)
        calls.append(len(seen))
    assert 2 * calls[0] < calls[1] < 100  # and it is finite on a polytope


def test_builtin_sets_follow_the_protocols():
    for item in (
        lm.Simplex(),
        lm.Ball(),
        lm.L1Ball(),
        lm.Spectrahedron(2),
        lm.NuclearNormBall((2, 2)),
    ):
        assert isinstance(item, lm.Projector) and isinstance(item, lm.LinearMinimizer)
        c = np.array([1.0, -2, -2, 0.5])
        assert_allclose(
            item.linear_minimizer(c), item.project(-1e7 * c * [1, 1.001, 1, 1]), atol=1e-3
        )


@pytest.mark.parametrize(
    "make",
    [
        lambda: lm.Simplex(-1),
        lambda: lm.Ball(np.nan),
        lambda: lm.L1Ball(0, "a"),
        lambda: lm.PSDCone(2.5),
        lambda: lm.NuclearNormBall(3),
    ],
)
def test_bad_parameters(make):
    with pytest.raises(ValueError, match="must .* got"):
        make()
