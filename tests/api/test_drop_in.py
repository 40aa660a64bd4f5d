"""Each of SciPy's arguments and result fields, against SciPy or a closed form."""

import inspect
import pickle
import sys

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, OptimizeWarning
from scipy.sparse.linalg import LinearOperator

from scipy_lmip import Block, PSDCone, Simplex, covariance, curve_fit

from ..helpers import DATA, KINDS, METHODS, T, decay, decay_jac, recorded, solve, valley

TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
LOSSES = ["linear", "soft_l1", "huber", "cauchy", "arctan"]


def bowl(x):
    return x**2 + 5


def test_arguments_come_in_scipys_order():
    theirs = list(inspect.signature(scipy.optimize.least_squares).parameters)
    assert list(inspect.signature(solve).parameters)[: len(theirs)] == theirs


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs", decay_jac])
def test_result_agrees_with_scipy(jac, loss):
    keywords = {"bounds": (0, [2.4, 9, 9]), "loss": loss, "f_scale": 0.03}
    ours = solve(decay, [1, 1, 1], jac, **keywords)
    theirs = scipy.optimize.least_squares(
        decay, ours.x, decay_jac, method="dogbox", **keywords, **TIGHT
    )
    assert isinstance(ours, OptimizeResult) and ours.success and theirs.keys() <= ours.keys()
    assert_allclose(ours.cost, theirs.cost, rtol=1e-9)
    assert_array_equal(ours.active_mask, theirs.active_mask)
    assert_allclose(
        ours.grad * (ours.active_mask == 0), theirs.grad * (ours.active_mask == 0), atol=1e-5
    )
    for name in ("x", "fun", "jac"):
        assert_allclose(ours[name], theirs[name], atol=2e-3 if name == "jac" else 1e-5)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("x_scale", [None, 1.0, [0.5], "jac"])
def test_minimum_at_which_the_jacobian_vanishes(x_scale, loss):
    result = solve(bowl, 2.0, x_scale=x_scale, loss=loss)
    assert result.success
    assert_allclose(result.x, 0, atol=2e-3 if loss == "arctan" else 1e-4)
    assert_allclose(result.fun, 5, rtol=1e-6)


def test_tiny_solution_beside_a_bound():
    result = solve(lambda x: (x - 1e-12) ** 2, 1.1e-12, gtol=1e-15, bounds=(0, np.inf))
    assert result.success
    assert_allclose(result.x, 1e-12, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_infeasible_start_is_projected_with_a_warning(method):
    fun, points = recorded(lambda x: x - 3.5)
    with pytest.warns(OptimizeWarning, match="`x0` is outside `bounds`"):
        result = solve(fun, 2.0, bounds=(3, 4), method=method)
    assert points[0] == 3 and result.x == pytest.approx(3.5)


@pytest.mark.filterwarnings("error")
def test_start_outside_by_rounding_or_outside_constraints_is_silent():
    assert solve(lambda x: x, 0.3, bounds=(0.1 + 0.2, 1)).x == 0.1 + 0.2
    assert solve(lambda x: x, 0.0, constraints=Bounds(1, 2)).x == 1


@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs"])
def test_fixed_variable_is_never_perturbed(jac):
    fun, points = recorded(decay)
    result = solve(fun, [1, 1.3, 1], jac, ([0, 1.3, 0], [9, 1.3, 9]))
    assert all(point[1] == 1.3 for point in points)
    expected = np.linalg.lstsq(decay_jac([1, 1.3, 0])[:, ::2], DATA, None)[0]
    assert_allclose(result.x[::2], expected, rtol=1e-7)


def test_scalar_bounds_object_broadcasts():
    assert_array_equal(solve(lambda x: x - [-1, 4], [1, 1], bounds=Bounds(0, 3)).x, [0, 3])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("tr_solver", [None, "exact", "lsmr"])
def test_each_solver_with_each_jacobian(kind, tr_solver):
    def jac(p):
        return KINDS[kind](decay_jac(p))

    if (kind, tr_solver) == ("operator", "exact"):
        with pytest.raises(ValueError, match="LinearOperator"):
            solve(decay, [1, 1, 1], jac, tr_solver=tr_solver)
        return
    result = solve(decay, [1, 1, 1], jac, tr_solver=tr_solver)
    assert_allclose(result.x, scipy.optimize.least_squares(decay, [1, 1, 1], **TIGHT).x, rtol=1e-6)
    assert type(result.jac) is type(jac(result.x))


def test_tr_options_reach_lsmr():
    keywords = {"tr_solver": "lsmr", "max_nfev": 5}
    full = solve(decay, [1, 1, 1], **keywords)
    assert solve(decay, [1, 1, 1], tr_options={"maxiter": 1}, **keywords).cost > 2 * full.cost
    with pytest.raises(TypeError, match="`tr_options` has the unknown key 'tol'"):
        solve(decay, [1, 1, 1], tr_options={"tol": 1}, **keywords)
    with pytest.warns(OptimizeWarning, match="no effect"):
        solve(decay, [1, 1, 1], tr_options={"atol": 1e-3})


def test_x_scale_shapes_the_step():
    result = solve(lambda x: x[0] + x[1] - 10, [0, 0], x_scale=[1, 3])
    assert_allclose(result.x, [1, 9], rtol=1e-6)  # the least norm of x / x_scale


def test_diff_step_is_relative():
    fun, points = recorded(valley)
    solve(fun, [2.0, -4.0], diff_step=[1e-3, 1e-2], max_nfev=1)
    assert_allclose(abs(np.array(points[1:]) - [2, -4]), np.diag([2e-3, 4e-2]))


@pytest.mark.parametrize("method", METHODS)
def test_counts_and_budgets(method):
    fun, points = recorded(decay)
    result = solve(fun, [1, 1, 1], decay_jac, method=method, max_nfev=4)
    assert (result.status, result.success, result.nfev, len(points)) == (0, False, 4, 4)
    assert result.cost == pytest.approx(min(0.5 * decay(x) @ decay(x) for x in points))
    assert solve(decay, [1, 1, 1], method=method, options={"maxiter": 2}).nit == 2
    result = solve(decay, [1, 1, 1], method=method, options={"fatol": 0.5})
    assert result.status == 5 and 0.15 < np.linalg.norm(result.fun) <= 0.5


@pytest.mark.parametrize("method", METHODS)
def test_callbacks(method):
    seen, states = [], []
    result = solve(decay, [1, 1, 1], method=method, callback=seen.append)
    assert len(seen) == result.nit
    assert_array_equal(seen[-1], result.x)

    def stop(intermediate_result):
        states.append(intermediate_result)
        raise StopIteration

    result = solve(decay, [1, 1, 1], method=method, callback=stop)
    assert (result.status, result.success, states[0].nit) == (-2, False, 1)
    assert states[0].cost == result.cost


def test_verbose(capsys):
    lines = []
    for verbose in range(3):
        result = solve(decay, [1, 1, 1], verbose=verbose)
        lines.append(capsys.readouterr().out.splitlines())
    assert [len(text) for text in lines] == [0, 2, result.nit + 4]
    assert lines[1][0] == result.message


@pytest.mark.parametrize("method", ["TRF", "dogbox", "lm"])
def test_scipys_methods_are_handed_over(method):
    ours = solve(decay, [1, 1, 1], method=method)
    assert_array_equal(
        ours.x, scipy.optimize.least_squares(decay, [1, 1, 1], method=method.lower()).x
    )
    with pytest.raises(ValueError, match="'lmm-ip'"):
        solve(decay, [1, 1, 1], method=method, constraints=Simplex())


def test_scipys_methods_take_bounds_among_the_constraints():
    result = solve(lambda x: x - [-1, 4], [1, 1], method="dogbox", constraints=Bounds(0, 3))
    assert_array_equal(result.x, [0, 3])


def test_optimality_is_the_projected_gradient():
    result = solve(decay, [0.2, 0.3, 0.5], constraints=Simplex(), max_nfev=1)
    assert_allclose(
        result.optimality, abs(result.x - Simplex().project(result.x - result.grad)).max()
    )


def test_result_pickles():
    def operator(p):
        return LinearOperator((30, 3), lambda v: decay_jac(p) @ v, lambda r: decay_jac(p).T @ r)

    for jac in ("2-point", lambda p: sparse.csr_matrix(decay_jac(p)), operator):
        result = solve(decay, [1, 1, 1], jac, constraints=LinearConstraint([1, 1, 1], ub=4))
        copy = pickle.loads(pickle.dumps(result))
        assert copy.keys() == result.keys() and copy.cost == result.cost


@pytest.mark.parametrize("shift", [0.0, 1.0])
def test_function_that_is_singular_on_its_bound(shift):
    def fun(x):
        with np.errstate(divide="ignore", invalid="ignore"):
            return x * np.log(x) / np.log(x) + shift - 0.5

    result = solve(fun, 0.0 if not shift else 0.5, bounds=(0, 0.9))
    assert result.success
    assert_allclose(result.x, max(0.5 - shift, 0), atol=1e-8)


def model(t, a, k, c):
    return a * np.exp(-k * t) + c


WARNINGS = [
    lambda: solve(decay, [1, 1, 1], bounds=(2, 3)),
    lambda: solve(decay, [1, 1, 1], ftol=1e-20),
    lambda: solve(decay, [1, 1, 1], decay_jac, workers=2),
    lambda: solve(decay, [1, 1, 1], tr_options={"atol": 1}),
    lambda: curve_fit(model, T, DATA, [1, 1, 1], bounds=(2, 3)),
    lambda: curve_fit(lambda t, a, b: (a + b) * t, T, DATA),
    lambda: covariance(solve(decay, [1, 1, 1], max_nfev=1)),
]


@pytest.mark.parametrize("call", WARNINGS)
def test_warnings_point_at_the_callers_line(call):
    with pytest.warns(Warning) as caught:
        call()
    assert {(w.filename, w.lineno) for w in caught} == {(__file__, call.__code__.co_firstlineno)}


def test_scipys_methods_under_a_debugger():
    def trace(frame, event, argument):
        frame.f_locals  # noqa: B018 (reading them is what a debugger does)
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        result = solve(decay, [1, 1, 1], method="trf")
    finally:
        sys.settrace(before)
    assert result.success


def test_phrases_for_an_exhausted_budget():
    for phrase in ("calls to function has reached maxfev = 2", "maximum number of function eval"):
        with pytest.raises(RuntimeError, match=phrase):
            curve_fit(model, T, DATA, [50, -1, 0], maxfev=2)


@pytest.mark.parametrize("epsfcn", [1e-30, 0, None, 1e-16])
def test_epsfcn_below_machine_precision(epsfcn):
    assert_array_equal(curve_fit(model, T, DATA, epsfcn=epsfcn)[1], curve_fit(model, T, DATA)[1])


def test_constraint_dicts_with_extra_keys_or_no_rows():
    disc = {"type": "ineq", "fun": lambda x: 1 - x @ x, "name": "disc"}
    empty = {"type": "eq", "fun": lambda x: x[2:]}
    result = solve(lambda x: x - [3, 4], [0.1, 0.1], constraints=[empty, disc])
    assert_allclose(result.x, [0.6, 0.8], atol=1e-6)
    assert [m.size for m in result.multipliers] == [0, 1]
    alone = solve(
        lambda x: x - [3, 4], [0.1, 0.1], constraints=Block([0], {**empty, "fun": lambda x: []})
    )
    assert alone.success and alone.multipliers[0].size == 0
    assert_allclose(alone.x, [3, 4])


def test_matrix_unknown_with_its_set_in_a_block():
    target = np.diag([-1.0, 2, -3])
    result = solve(
        lambda x: (x - target).ravel(), np.eye(3), constraints=Block(np.s_[:2, :2], PSDCone(2))
    )
    assert_allclose(result.x, np.diag([0, 2, -3]), atol=1e-6)
