"""`curve_fit(..., search=True)`. The right answer is the local fit from the true parameters."""

import math
import pickle
from functools import partial, wraps

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint

from benchmarks.problems import everyday, multimodal
from scipy_lmip import Ball, Block, confidence_interval, curve_fit, summary

from ..helpers import result_of

T = np.linspace(0, 10, 120)
TRUTH, ROUGH = np.array([2, 2.3, 0.7, 5]), [1, 1.5, 0, 4]
NOISE = np.random.default_rng(0).standard_normal(T.size)


def tone(t, a, f, phase, level):
    return a * np.sin(2 * np.pi * f * t + phase) + level


Y = tone(T, *TRUTH) + 0.3 * NOISE


@pytest.mark.parametrize("bounded", [True, False])
@pytest.mark.parametrize("models", [multimodal.MODELS, multimodal.OTHER_MODELS])
def test_hard_fits(models, bounded):
    fits = list(multimodal.fits(models, 11, 1, bounded))
    assert sum(fit.judge(partial(curve_fit, search=True))[0] for fit in fits) >= len(fits) - 1


def test_everyday_fits_without_a_start():
    fits = [f for f in everyday.fits(everyday.OTHER_MODELS, 11, 2) if "/none/" in f.name]
    assert sum(fit.score(curve_fit)[0] == "right" for fit in fits) >= 0.97 * len(fits)


def test_fit_stays_local_unless_asked_and_the_search_is_seeded():
    local, best = (result_of(tone, T, Y, ROUGH, search=search) for search in (None, True))
    assert local.cost > 10 * best.cost and "other_minima" not in local
    assert_array_equal(result_of(tone, T, Y, ROUGH, search=True).x, best.x)
    assert_array_equal(curve_fit(tone, T, Y, search=False)[0], curve_fit(tone, T, Y, [1] * 4)[0])


def test_local_fit_that_is_the_best_is_returned_as_it_is():
    assert_array_equal(result_of(tone, T, Y, TRUTH, search=True).x, result_of(tone, T, Y, TRUTH).x)


def looped(t, a, f, phase, level):
    return [a * math.sin(2 * math.pi * f * each + phase) + level for each in t]


def fussy(t, a, f, phase, level):
    if np.any(f < 1.6):
        raise ZeroDivisionError
    return tone(t, a, f, phase, level)


def mixing(t, a, f, phase, level):
    wave = np.sin(2 * np.pi * f * t + phase)
    return a * wave + level + 5 * (np.mean(f) - f)


def tone_jac(t, a, f, phase, level):
    angle = 2 * np.pi * f * t + phase
    return np.c_[np.sin(angle), 2 * np.pi * a * t * np.cos(angle), a * np.cos(angle), t**0]


SIGMA = np.where(np.arange(T.size) % 3, 0.3, 30)
SPIKES = np.where(np.arange(T.size) % 11, 0, 40)
CASES = {
    "no bounds": {},
    "no start": {"p0": None},
    "bounds": {"bounds": ([0, 0, -np.pi, -9], [9, 5, np.pi, 9])},
    "a fixed parameter": {"bounds": {"level": (5, 5)}, "p0": [1, 1.5, 0, 5]},
    "sigma": {"ydata": tone(T, *TRUTH) + SIGMA * NOISE, "sigma": SIGMA, "absolute_sigma": True},
    "covariance": {"sigma": 0.09 * 0.5 ** abs(np.subtract.outer(*[np.arange(T.size)] * 2))},
    "counts": {"ydata": np.random.default_rng(0).poisson(tone(T, *TRUTH)), "sigma": "poisson"},
    "errors in x": {"sigma": 0.3, "sigma_x": 0.003},
    "outliers": {"ydata": Y + SPIKES, "loss": "cauchy", "f_scale": 0.5},
    "masks": {"ydata": np.ma.array(Y + SPIKES, mask=SPIKES > 0)},
    "a large offset": {"ydata": Y + 1e7, "p0": [1, 1.5, 0, 1e7], "truth": TRUTH + [0, 0, 0, 1e7]},
    "exact data": {"ydata": tone(T, *TRUTH)},
    "single precision": {"f": lambda t, *p: tone(t, *p).astype(np.float32)},
    "a jacobian": {"jac": tone_jac},
    "a model that loops": {"f": looped},
    "a model that raises": {"f": fussy},
    "a model that mixes points": {"f": mixing},
    "a row": {
        "constraints": LinearConstraint([1, 1, 0, 0], ub=4.2),
        "bounds": (0, 5.9),
        "truth": [1.9, 2.3, 0.7, 5],
    },
    "an equality": {"constraints": LinearConstraint([1, 0, 0, 1], 7, 7)},
    "a set": {"constraints": Block([0, 1], Ball([0, 0], 3))},
    "a curved limit": {"constraints": NonlinearConstraint(lambda p: p[0] * p[1], 0, 4.4)},
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CASES)
def test_search_finds_the_true_minimum_with(name):
    call = {"f": tone, "xdata": T, "ydata": Y, "p0": ROUGH, **CASES[name]}
    truth = call.pop("truth", TRUTH)
    found, right = result_of(**call, search=True), result_of(**{**call, "p0": truth})
    assert found.success and found.cost <= right.cost * (1 + 1e-5) + 1e-15
    assert_allclose(found.x, right.x, rtol=2e-3, atol=2e-3)
    assert found.other_minima == []


def test_complex_data():
    def spiral(t, a, f, damping):
        return a * np.exp((2j * np.pi * f - damping) * t)

    y = spiral(T, 2, 2.3, 0.2) + 0.1 * (NOISE + 1j * NOISE[::-1])
    right = curve_fit(spiral, T, y, [2, 2.3, 0.2])[0]
    assert_allclose(curve_fit(spiral, T, y, [1, 1, 1], search=True)[0], right, rtol=1e-5)


def test_every_point_is_feasible():
    def watched(t, *p):
        a, f, phase, _ = np.broadcast_arrays(*p)
        excess.append(np.max([a + f - 4.2, -a, -f, abs(phase) - 3]))
        return tone(t, *p)

    excess, bounds = [], ([0, 0, -3, -9], [np.inf, np.inf, 3, 9])
    curve_fit(
        watched, T, Y, ROUGH, bounds=bounds, search=True, constraints=CASES["a row"]["constraints"]
    )
    assert max(excess) < 1e-4


def test_like_terms_keep_the_order_and_the_signs_of_the_start():
    model, x = multimodal.sum_of(multimodal.gaussian, 3), np.linspace(0, 100, 120)
    truth = np.array([1, 20, 2, 3, 50, 3, 2, 80, 2, 0.5])
    start = [1, 40, 1, 1, 42, 1, 1, 44, 1, 0]
    result = result_of(model, x, model(x, *truth) + 0.02 * NOISE, start, search=True)
    assert_allclose(result.x, truth, rtol=0.05)
    assert result.other_minima == []


def test_alias_is_another_minimum_and_the_summary_shows_it():
    bounds = ([0, 0, -np.pi, -9], [9, 11, np.pi, 9])
    result = result_of(tone, T, Y, ROUGH, bounds=bounds, search=True)
    (alias,) = pickle.loads(pickle.dumps(result)).other_minima
    assert result.x[1] == pytest.approx(2.3, abs=0.01)
    assert alias.x[1] == pytest.approx(1 / T[1] - result.x[1])
    assert alias.cost == pytest.approx(result.cost)
    text = str(summary(result))
    assert "ANOTHER minimum" in text and f"f = {alias.x[1]:.4g}" in text


@pytest.mark.parametrize(("rise", "count"), [(3.0, 1), (4.7, 0)])
def test_other_minimum_is_listed_only_within_the_limit(rise, count):
    """Two equal bumps, and a chi-square that differs by `rise` between them."""
    x = np.linspace(0, 100, 201)
    first, second = everyday.bell(x, 30, 2), everyday.bell(x, 70, 2)
    y = first + (1 - rise / (2 * first @ first)) * second
    result = result_of(
        lambda x, centre: everyday.bell(x, centre, 2), x, y, [69], 1.0, True, search=True
    )
    assert result.x == pytest.approx(30, abs=1e-3)
    assert [round(other.x[0]) for other in result.other_minima] == [70] * count


def test_summary_suggests_the_search_only_where_it_may_help():
    def text(y, start, **keywords):
        return str(summary(result_of(tone, T, y, start, **keywords), method="linear"))

    assert "search=True" in text(Y, ROUGH)
    assert "search=True" not in text(Y, TRUTH)
    assert "search=True" not in text(Y + np.sin(T), ROUGH, search=True)


def test_intervals_are_those_of_the_local_fit_there():
    found, right = result_of(tone, T, Y, ROUGH, search=True), result_of(tone, T, Y, TRUTH)
    assert_allclose(confidence_interval(found), confidence_interval(right), rtol=1e-4)


def test_model_that_always_raises_gives_its_own_exception():
    with pytest.raises(KeyError, match="mine"):
        curve_fit(lambda t, a, b: {}["mine"], T, Y, [1, 1], search=True)


@pytest.mark.parametrize(
    ("keywords", "error"), [({"search": "yes"}, TypeError), ({"method": "trf"}, ValueError)]
)
def test_bad_search(keywords, error):
    with pytest.raises(error, match="search"):
        curve_fit(tone, T, Y, ROUGH, **{"search": True, **keywords})


def test_series_as_xdata_is_searched_with_arrays():
    def counted(t, *p):
        kinds.append(type(t))
        return tone(t, *p)

    kinds = []
    found = curve_fit(counted, pd.Series(T), Y, ROUGH, search=True)[0]
    assert_allclose(found, curve_fit(tone, T, Y, TRUTH)[0], rtol=1e-5)
    assert len(kinds) < 1000


def test_poor_fit_of_many_points_is_mended_on_a_sample():
    def counted(t, *p):
        sizes.append(np.broadcast(t, *p).size)
        return tone(t, *p)

    sizes, t = [], np.linspace(0, 10, 50_000)
    y = tone(t, *TRUTH) + np.random.default_rng(0).standard_normal(t.size)
    assert_allclose(
        curve_fit(wraps(tone)(counted), t, y)[0], curve_fit(tone, t, y, TRUTH)[0], rtol=1e-5
    )
    assert sum(sizes) < 1000 * t.size


def test_draws_stay_within_some_decades_of_a_guess():
    """Far beyond it, an integrator may never return."""

    def watched(t, a, f, phase, level):
        highest.append(np.max(np.abs(f)))
        return tone(t, a, f, phase, level)

    highest = []
    curve_fit(watched, T, Y, ROUGH, search=True)
    assert max(highest) < 1e4


def test_model_that_returns_its_residuals():
    found = curve_fit(lambda t, *p: tone(t, *p) - Y, T, 0, ROUGH, search=True)[0]
    assert_allclose(found, curve_fit(tone, T, Y, TRUTH)[0], rtol=1e-5)
