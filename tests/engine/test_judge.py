"""The judge's verdicts at irregular points, and its independence of the run."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, OptimizeWarning, least_squares

from benchmarks.problems import everyday, signals
from scipy_lmip import curve_fit

from ..helpers import DATA, METHODS, T, decay, decay_jac, recorded, solve

A = np.random.default_rng(0).standard_normal((6, 4))


def test_regular_point_costs_no_call():
    best = solve(decay, [1, 1, 1], decay_jac).x
    for keywords in ({}, {"bounds": (0, 9)}):
        fun, points = recorded(decay)
        assert solve(fun, best, decay_jac, **keywords).success and len(points) == 1


@pytest.mark.parametrize("rate", [0.5, 1.0, 2.0])
@pytest.mark.parametrize("x_scale", [None, 1.0, [1, 1]])
def test_huge_first_cost_makes_nothing_count_as_zero(x_scale, rate):
    t = np.linspace(0, 100, 11)
    with np.errstate(all="ignore"):
        result = solve(
            lambda p: p[0] * np.exp(p[1] * t) - 5 * np.exp(0.03 * t), [1, rate], x_scale=x_scale
        )
    assert not result.success or result.cost < 1e-12


ROOTS = {
    "double": (lambda x: (x - 1) ** 2, 1),
    "triple": (lambda x: (x - 1) ** 3, 1),
    "tenfold at zero": (lambda x: x**10, 1),
    "linear at zero": (lambda x: A @ x, 4),
    "partly at zero": (lambda x: [x[0] - 1, x[1] ** 2, x[2]], 3),
    "hidden constant": (lambda x: np.exp(x) - 1 - x, 2),
    "cancellation": (lambda x: x + 1e6 - 1e6 - 0.3, 2),
    "tangent": (lambda x: [x @ x - 1, x[1] - 1], 2),
    "at infinity": (lambda x: np.exp(-x), 1),
}


@pytest.mark.parametrize("jac", ["2-point", "cs"])
@pytest.mark.parametrize("name", ROOTS)
def test_awkward_roots(name, jac):
    fun, n = ROOTS[name]
    result = solve(fun, np.linspace(2.3, 0.7, n), jac)
    assert result.success and result.cost < 1e-19


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("normal", [[1, 0, 0], [1, -2, 0.5]])
def test_minimum_along_a_kink(normal, given):
    normal, target = np.array(normal, float), np.array([1.0, 0.3, 2])

    def fun(x):
        return np.r_[x - target, 2 + abs(normal @ x)]

    def jac(x):
        return np.vstack([np.eye(3), np.where(normal @ x > 0, 1, -1) * normal])

    result = solve(fun, [3, -2, -4], jac if given else "2-point")
    assert result.success and ("kink" in result.message or not given)
    assert_allclose(result.x, target - normal * (normal @ target) / (normal @ normal), atol=1e-3)


def test_differences_that_straddle_a_kink_give_no_false_success():
    """On the last three seeds, steps that shrink along the kink make it look like a jump."""
    successes = 0
    for seed in [*range(60), 547, 612, 679]:
        rng = np.random.default_rng(seed)
        normal, target, start = rng.normal(size=(3, 2 + seed % 3))
        share = normal @ target / (normal @ normal)

        def fun(x, normal=normal, target=target, share=share):
            return np.r_[x - target, 1 + abs(share) + abs(normal @ x)]

        result, best = solve(fun, 3 * start), 0.5 * np.sum(fun(target - share * normal) ** 2)
        assert not result.success or result.cost <= best * (1 + 1e-6)
        successes += result.success
    assert successes >= 60


def test_messages_say_what_kind_of_minimum():
    def message(fun, x0):
        result = solve(fun, x0)
        assert result.success
        return result.message

    assert "plateau" in message(lambda x: [x[0] - 1, 1 + max(x[1] - 5, 0)], [0.0, 2.0])
    assert "infinity" in message(lambda x: 1 + 1 / x, 1.0)
    assert "singular" in message(lambda p: decay([p[0] * p[3], p[1], p[2]]), [1, 1, 1, 0.7])
    assert "noise" in message(lambda p: decay(p) + 1e-4 * np.sin(1e13 * p.sum() * T), [1, 1, 1])


@pytest.mark.parametrize("sign", [1, -1])
def test_start_on_a_saddle_with_a_zero_jacobian(sign):
    assert solve(lambda x: x[0] * x[1] + sign, [0, 0]).cost < 1e-20


def test_plateau_beside_a_cheaper_point_is_left():
    result = solve(lambda p: p[0] * np.exp(-p[1] * (T + 1)) + p[2] - DATA, [1, 100, 1])
    assert result.cost == pytest.approx(least_squares(decay, [1, 1, 1]).cost, rel=1e-6)


@pytest.mark.parametrize("rate", [22, 26, 30, 34])
@pytest.mark.parametrize("low", [0, 0.1])
@pytest.mark.parametrize("rows", [(), LinearConstraint([1, 1], ub=150)], ids=["box", "row"])
def test_constraints_that_are_far_off_hold_no_variable_on_a_plateau(rate, low, rows):
    def fun(p):
        return p[0] * np.exp(-p[1] * (T + 1)) - 5 * np.exp(-0.7 * (T + 1))

    result = solve(fun, [4, rate], bounds=(low, 100), constraints=rows)
    assert result.success
    assert_allclose(result.x, [5, 0.7], rtol=1e-6)


def test_edge_of_the_domain():
    def model(t, a, k, c):
        return a * np.exp(-k * t) + c if k <= 0.8 else np.full(t.size, np.nan)

    with pytest.warns(OptimizeWarning, match="edge of the model's domain"):
        popt, _, info, _, _ = curve_fit(model, T, DATA, [1, 0.3, 1], full_output=True)
    assert info["result"].status == -3
    assert_allclose(popt, least_squares(decay, [1, 0.3, 1], bounds=(-9, [9, 0.8, 9])).x, rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["ftol", "xtol", "gtol"])
def test_each_tolerance_alone(name, method):
    def run(value):
        tolerances = {**dict.fromkeys(("ftol", "xtol", "gtol")), name: value}
        return solve(decay, [2, 1, 1], decay_jac, method=method, max_nfev=3000, **tolerances)

    loose, tight = run(1e-2), run(1e-10)
    assert loose.status == {"gtol": 1, "ftol": 2, "xtol": 3}[name] and tight.success
    assert loose.nfev < tight.nfev and loose.cost < 1.02 * tight.cost


@pytest.mark.parametrize("fun", [lambda x: 1 / np.log(x), lambda x: 1e-300 * x - 1e10])
def test_fun_never_gets_a_non_finite_x(fun):
    fun, points = recorded(fun)
    with np.errstate(all="ignore"):
        solve(fun, 3.0, max_nfev=3000)
    assert np.isfinite(points).all()


@pytest.mark.parametrize("seed", range(6))
def test_valley_to_infinity_ends_once_the_cost_has_stopped_falling(seed):
    """With k > 0 the curve is convex and the data are not, so the infimum is a straight line."""
    data = 3 - 0.4 * T - 0.03 * T**2 + np.random.default_rng(seed).normal(0, 0.02, T.size)
    result = solve(
        lambda p: p[0] * np.exp(-p[1] * T) + p[2] - data,
        [1, 1, 1],
        bounds=([0, 0, -np.inf], np.inf),
    )
    assert result.success
    assert result.cost == pytest.approx(np.polyfit(T, data, 1, full=True)[1][0] / 2, rel=1e-4)


@pytest.mark.parametrize("row", [1502, 5352, 10634])
def test_steps_that_overshoot_a_kink_do_not_use_up_the_budget(row):
    model = everyday.MODELS["broken line"]
    traces, p0 = signals.traces(model, list(signals.SIGNALS)[1:] * 6000, np.random.default_rng(2))
    (f, x), y = model[:2], traces[row]
    result = solve(lambda p: f(x, *p) - y, p0)
    assert result.success and 2 * result.cost <= np.polyfit(x, y, 1, full=True)[1][0]


@pytest.mark.parametrize("row", [251, 1200, 5352, 6451, 7155, 7578, 10727])
def test_with_a_knot_on_an_observation_the_other_parameters_are_the_best(row):
    model = everyday.MODELS["broken line"]
    traces, p0 = signals.traces(model, list(signals.SIGNALS)[1:] * 6000, np.random.default_rng(2))
    (f, x), y = model[:2], traces[row]
    result = solve(lambda p: f(x, *p) - y, p0)
    basis = np.transpose([f(x, result.x[0], *unit) for unit in np.eye(3)])
    assert result.success and 2 * result.cost <= np.linalg.lstsq(basis, y, None)[1][0] * (1 + 1e-5)
