"""`least_squares_constrained(..., search=True)`: budgets, watching, and problems without data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import NonlinearConstraint

from scipy_lmip import Spectrahedron

from ..helpers import solve
from .test_curves import ROUGH, TRUTH, T, Y, tone


def misses(p):
    return tone(T, *p) - Y


def test_tone_with_arguments():
    result = solve(lambda p, y: tone(T, *p) - y, ROUGH, args=(Y,), search=True)
    assert result.cost == pytest.approx(solve(misses, TRUTH).cost)


def test_freudenstein_and_roth_leave_their_local_minimum():
    def fun(x):
        return [
            x[0] - 13 + ((5 - x[1]) * x[1] - 2) * x[1],
            x[0] - 29 + ((x[1] + 1) * x[1] - 14) * x[1],
        ]

    assert solve(fun, [11, -1]).cost > 24
    assert_allclose(solve(fun, [11, -1], search=True).x, [5, 4])


def test_other_roots_are_listed():
    result = solve(lambda x: (x - 1) * (x + 2), [1.5], search=True)
    assert_allclose([result.x, *(other.x for other in result.other_minima)], [[1], [-2]])


def test_start_that_is_not_finite():
    with np.errstate(invalid="ignore"):
        assert_allclose(solve(lambda x: np.sqrt(x - 2) - 3, [1.0], search=True).x, 11)


def test_linear_function_on_two_pieces_of_a_curve():
    hyperbola = NonlinearConstraint(lambda x: x[0] * x[1], 1, 1)
    result = solve(lambda x: x + [2, 0.5], [1, 1], constraints=hyperbola, search=True)
    assert_allclose(result.x, [-2, -0.5], rtol=1e-6)


def test_matrix_unknown():
    target = np.diag([0.7, 0.3])
    result = solve(
        lambda x: (x - target).ravel(), np.eye(2) / 2, constraints=Spectrahedron(2), search=True
    )
    assert_allclose(result.x, target, atol=1e-6)


def test_many_unknowns():
    def fun(x):
        return np.r_[(x[0] ** 2 - 4), 0.3 * (x[0] + 2), x[1:] - 1]

    def jac(x):
        return sparse.block_diag([[[2 * x[0]], [0.3]], sparse.eye_array(x.size - 1)], "csr")

    result = solve(fun, np.full(45, 2.0), jac, search=True)
    assert_allclose(result.x, [-2, *[1] * 44], rtol=1e-6)


@pytest.mark.parametrize("max_nfev", [1, 5, 30, 100, 300, 1000])
def test_max_nfev_holds_and_the_end_is_never_dearer(max_nfev):
    local, found = (solve(misses, ROUGH, max_nfev=max_nfev, search=s) for s in (False, True))
    assert found.nfev <= max_nfev and found.cost <= local.cost
    assert "max_nfev" in found.message


def test_callback_sees_the_best_so_far_and_may_stop():
    def watch(intermediate_result):
        costs.append(intermediate_result.cost)
        if costs[-1] < 20:
            raise StopIteration

    costs = []
    result = solve(misses, ROUGH, callback=watch, search=True)
    assert costs == sorted(costs, reverse=True)
    assert (result.status, result.cost) == (-2, costs[-1])


def test_exception_of_the_callback_is_passed_on():
    with pytest.raises(ZeroDivisionError):
        solve(misses, ROUGH, callback=lambda x: 1 / 0, search=True)


def test_verbose_shows_the_rounds_and_changes_nothing(capsys):
    quiet = solve(misses, ROUGH, search=True)
    assert not capsys.readouterr().out
    assert solve(misses, ROUGH, search=True, verbose=1).nfev == quiet.nfev
    assert "Search round 2" in capsys.readouterr().out


def test_neither_turns_of_a_phase_nor_a_surface_of_roots_are_other_minima():
    assert (
        solve(misses, ROUGH, bounds=([-9, 0, -99, 0], [9, 5, 99, 9]), search=True).other_minima
        == []
    )
    assert solve(lambda x: x @ x - 1, [1, 2, 3], search=True).other_minima == []
