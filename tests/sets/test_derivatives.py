"""Stacks of blocks: projections against single sets, and derivatives against differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import scipy_lmip as lm
from scipy_lmip._linalg.layout import Layout
from scipy_lmip._subproblem.user_sets import HullOracle

SETS = {
    "simplex": (lambda r: lm.Simplex(r), (5,)),
    "ball": (lambda r: lm.Ball(r / 3, r), (5,)),
    "l1": (lambda r: lm.L1Ball(np.arange(5) / 9, r), (5,)),
    "cone": (lambda r: lm.SecondOrderCone(), (3,)),
    "long cone": (lambda r: lm.SecondOrderCone(), (50,)),
    "psd": (lambda r: lm.PSDCone(4), (4, 4)),
    "states": (lambda r: lm.Spectrahedron(4, r), (4, 4)),
    "tall": (lambda r: lm.NuclearNormBall((4, 3), r), (4, 3)),
    "wide": (lambda r: lm.NuclearNormBall((2, 5), r), (2, 5)),
}
CASES = [(name, False) for name in SETS] + [("psd", True), ("states", True), ("tall", True)]


@pytest.mark.parametrize("count", [1, 12])
@pytest.mark.parametrize(("name", "is_complex"), CASES)
def test_stack(name, is_complex, count):
    rng, (make, shape) = np.random.default_rng(count), SETS[name]
    items, layout = [make(r) for r in rng.uniform(0.5, 3, count)], Layout(shape, is_complex)
    oracle = items[0]._stack(items, layout)
    y = rng.standard_normal((count, layout.size)) * 10 ** rng.uniform(-1.5, 0.5, (count, 1))
    point, derivative = oracle.linearize(y.ravel())
    singly = [layout.flatten(item.project(layout.view(row))) for item, row in zip(items, y)]
    assert_allclose(point, np.ravel(singly), atol=1e-13)
    assert_allclose(oracle.block(count - 1).project(y[-1]), singly[-1], atol=1e-13)

    eye, part, h = np.eye(y.size), derivative(), 1e-7
    slopes = [oracle.project(y.ravel() + h * e) - oracle.project(y.ravel() - h * e) for e in eye]
    expected = np.array(slopes) / (2 * h)
    assert_allclose([part.apply(e) for e in eye], expected, atol=1e-6)
    roots = [part.reduce(eye), part.columns(eye), part.columns(sparse.csr_array(eye))]
    for root in roots + ([part.sparse_root().toarray()] if layout.size <= 40 else []):
        assert_allclose(root @ root.T, expected, atol=1e-6)


@pytest.mark.parametrize("name", SETS)
def test_zero_and_ties_have_a_finite_derivative(name):
    make, shape = SETS[name]
    for radius, value in ((0.0, 0.0), (0.0, 1.0), (1.0, 0.0), (1.0, 1.0)):
        y = np.full(np.prod(shape), value)
        root = make(radius)._oracle(Layout(shape)).linearize(y)[1]().columns(np.eye(y.size))
        assert np.linalg.eigvalsh(root @ root.T).max() <= 1 + 1e-12


def test_face_of_a_hull_is_the_derivative_on_a_polytope():
    item, y = lm.L1Ball(0, 3), np.random.default_rng(0).normal(0, 1, 20)
    point, derivative = HullOracle(item.linear_minimizer).linearize(y)
    signs, root = np.sign(item.project(y)), derivative().columns(np.eye(20))
    assert_allclose(point, item.project(y), atol=1e-13)
    expected = np.diag(abs(signs)) - np.outer(signs, signs) / abs(signs).sum()
    assert_allclose(root @ root.T, expected, atol=1e-12)
