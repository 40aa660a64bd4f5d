"""Inputs as people pass them, and their mistakes."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from scipy_lmip import Ball, Block, PSDCone, Simplex, Spectrahedron

from ..helpers import METHODS, decay, decay_jac, solve

CLEAN = solve(decay, np.ones(3), bounds=(np.zeros(3), np.full(3, 2.0)))


def frozen(values):
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "form", [list, tuple, np.array, np.float32, pd.Series, frozen, lambda v: np.repeat(v, 2)[::2]]
)
def test_array_likes(form):
    result = solve(decay, form([1, 1, 1]), bounds=(form([0, 0, 0]), form([2, 2, 2])))
    assert_array_equal(result.x, CLEAN.x)


@pytest.mark.parametrize("form", [list, tuple, pd.Series, frozen, lambda v: v.astype(object)])
def test_residual_forms(form):
    assert_array_equal(solve(lambda p: form(decay(p)), [1, 1, 1], bounds=(0, 2)).x, CLEAN.x)


FORMATS = [
    getattr(sparse, f"{f}_{k}")
    for f in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
    for k in ("array", "matrix")
]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "form", [*FORMATS, pd.DataFrame, np.asmatrix, np.asfortranarray, np.ndarray.tolist]
)
def test_matrix_forms(form):
    cap = LinearConstraint(form(np.array([[1, 0, 0]])), ub=2)
    assert_allclose(
        solve(decay, [1, 1, 1], lambda p: form(decay_jac(p)), constraints=cap).x, CLEAN.x, rtol=1e-6
    )
    result = solve(decay, [1, 1, 1], bounds=(0, 2), jac_sparsity=form(np.ones((30, 3), int)))
    assert_allclose(result.x, CLEAN.x, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("given", [False, True])
def test_functions_that_reuse_or_overwrite_arrays(given, method):
    def careless(function, buffer):
        def wrapper(x):
            buffer[:] = function(x)
            x[:] = np.nan
            return buffer

        return wrapper

    ball = Ball(0, 5).project
    expected = solve(
        decay, [1, 1, 1], decay_jac if given else "3-point", method=method, constraints=ball
    )
    jac = careless(decay_jac, np.empty((30, 3))) if given else "3-point"
    keywords = {
        "constraints": careless(ball, np.empty(3)),
        "callback": careless(np.sum, np.empty(1)),
    }
    result = solve(careless(decay, np.empty(30)), [1, 1, 1], jac, method=method, **keywords)
    assert_array_equal(result.x, expected.x)


def test_users_arrays_are_left_alone():
    x0, lb, rows = np.full(3, 0.5), np.zeros(3), np.ones((1, 3))
    items = [Bounds(0.1, 3), LinearConstraint(rows, ub=4), Block([0, 1], Simplex(3))]
    result = solve(decay, x0, bounds=(lb, np.inf), constraints=items)
    assert (x0 == 0.5).all() and not lb.any() and (rows == 1).all()
    assert not np.shares_memory(solve(decay, x0, max_nfev=1).x, x0) and result.success


MISTAKES = [
    ({"bounds": [(0, 1), (0, 1), (0, 1)]}, ValueError, "pairs of `minimize`"),
    ({"x0": [1, 1], "bounds": [(0, None), (0, None)]}, ValueError, "pairs of `minimize`"),
    ({"x0": [1, 1], "bounds": [(0, 5), (0, 2)]}, ValueError, "pairs of `minimize`"),
    ({"bounds": LinearConstraint([1, 1, 1], 0, 1)}, TypeError, "`constraints=`"),
    ({"bounds": [Simplex()]}, ValueError, "`constraints=`"),
    ({"bounds": (0, [1, 2])}, ValueError, r"`bounds` .* shape \(3,\) .* \(2,\)"),
    ({"bounds": (np.nan, 1)}, ValueError, "`bounds` holds NaN"),
    ({"jac": lambda p: decay_jac(p).T}, ValueError, "transposed"),
    ({"jac": lambda p: decay_jac(p) * np.nan}, ValueError, "Jacobian .* not finite"),
    ({"jac": lambda p: None}, ValueError, "`jac` .* None"),
    ({"jac": "4-point"}, ValueError, "`jac` .* '4-point'"),
    ({"fun": lambda p: decay(p)[: 30 if p[0] == 1 else 20]}, ValueError, "length must not change"),
    ({"fun": lambda p: decay(p) + 0j}, ValueError, "`fun` must return real"),
    ({"fun": lambda p: None}, ValueError, "`fun` .*None"),
    ({"fun": lambda p: [np.nan]}, ValueError, "not finite in the initial point"),
    ({"fun": 3}, TypeError, "`fun` must be callable"),
    ({"x0": [1, np.nan, 1]}, ValueError, "`x0` must be finite, got nan at position 1"),
    ({"x0": [], "constraints": Simplex()}, ValueError, "`x0`"),
    ({"x0": "abc"}, ValueError, "`x0` must hold real numbers"),
    ({"x0": np.eye(3), "constraints": Simplex()}, ValueError, "`x0` must have at most 1 dim"),
    ({"x0": np.eye(3), "constraints": PSDCone(2)}, ValueError, r"\(2, 2\)"),
    ({"constraints": LinearConstraint([1, np.nan, 1], 0, 1)}, ValueError, "NaN"),
    ({"constraints": LinearConstraint([1, 1, 1], np.nan, 1)}, ValueError, "NaN"),
    (
        {"constraints": [Ball(), LinearConstraint([1, 1], 0, 1)]},
        ValueError,
        r"constraints\[1\].A.* 3 col",
    ),
    ({"constraints": NonlinearConstraint(lambda x: x, [0, 0], 1)}, ValueError, "limits of"),
    ({"constraints": lambda y: y[:2]}, ValueError, r"shape \(3,\) .* \(2,\)"),
    ({"constraints": lambda y: y * np.nan}, ValueError, "NaN"),
    ({"constraints": lambda y: None}, ValueError, "None"),
    ({"constraints": Simplex}, TypeError, "Call the class"),
    ({"constraints": "simplex"}, TypeError, "`constraints` must be"),
    ({"constraints": Ball([0, 0])}, ValueError, "`center`"),
    ({"constraints": Block([0, 7], Ball())}, ValueError, "indices"),
    ({"constraints": Block([0, 0], Ball())}, ValueError, "each once"),
    ({"options": {"mu": abs}}, TypeError, "unknown key 'mu'.* fatol, maxiter, theta"),
    ({"options": {"theta": 1}}, ValueError, r"theta.* \[0, 1\), got 1"),
    ({"options": {"theta": lambda k: -1}}, ValueError, "theta"),
    ({"method": "newton"}, ValueError, "`method`"),
    ({"workers": 0}, ValueError, "`workers`"),
    ({"loss": "huber", "f_scale": 0}, ValueError, "`f_scale`"),
    ({"max_nfev": 0}, ValueError, "`max_nfev`"),
]


@pytest.mark.parametrize(("keywords", "error", "message"), MISTAKES)
def test_mistakes_are_named(keywords, error, message):
    with pytest.raises(error, match=message):
        solve(**{"fun": decay, "x0": [1, 1, 1], **keywords})


@pytest.mark.parametrize(
    "error", [ValueError, np.linalg.LinAlgError, StopIteration, KeyboardInterrupt]
)
@pytest.mark.parametrize("where", ["fun", "jac", "constraints"])
@pytest.mark.parametrize("call", [1, 2, 3])
def test_users_exceptions_pass_through(call, where, error):
    functions, mine, calls = {"fun": decay, "constraints": Ball(0, 2).project}, error("mine"), []
    original = functions.get(where, decay_jac)

    def failing(x):
        calls.append(x)
        if len(calls) == call:
            raise mine
        return original(x)

    with pytest.raises(error) as caught:
        solve(x0=[1, 1, 1], **{**functions, where: failing})
    assert caught.value is mine


def test_oversized_array_is_refused_before_allocation():
    with pytest.raises(MemoryError, match="jac_sparsity.*max_dense_bytes"):
        solve(lambda x: x - 1, np.zeros(100_000))
    with pytest.raises(MemoryError):
        solve(decay, [1, 1, 1], options={"max_dense_bytes": 100})


def test_global_state_is_left_alone_and_applies_to_the_user():
    np.random.seed(0)
    state, seen = np.random.get_state()[1].copy(), []
    target = np.diag(np.arange(100.0) < 3).ravel() / 2

    def fun(x):
        seen.append(np.geterr())
        return x.ravel() - target

    with np.errstate(divide="raise", over="print"):
        before = np.geterr()
        solve(fun, np.eye(100), lambda x: sparse.eye_array(10_000), constraints=Spectrahedron(100))
        assert np.geterr() == before and all(settings == before for settings in seen)
    assert_array_equal(np.random.get_state()[1], state)


def test_threads_share_a_set_and_repeat_exactly():
    shared = [Ball(0, 2.5), LinearConstraint([1, 1, 1], ub=3.7)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: solve(decay, [1, 1, 1], constraints=shared).x, range(8)))
    assert_array_equal(results, [solve(decay, [1, 1, 1], constraints=shared).x] * 8)


def test_solves_nest():
    def profile(rate):
        return solve(lambda p: decay([p[0], rate[0], p[1]]), [1, 1], "cs").fun

    assert solve(profile, 1.0).x == pytest.approx(solve(decay, [1, 1, 1]).x[1], rel=1e-5)
