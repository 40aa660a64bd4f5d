"""The search in batches, and shared fits whose linear parameters are eliminated."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.problems.everyday import bell
from benchmarks.problems.structured import kinetics, three_rates
from scipy_lmip import curve_fit_batch, summary

from .test_curves import ROUGH, T, tone

RNG = np.random.default_rng(0)
TRUTHS = np.c_[np.full(24, 2.0), np.r_[[1.5] * 8, RNG.uniform(2, 2.2, 16)], np.zeros(24), [5] * 24]
CURVES = tone(T, *TRUTHS.T[..., None]) + 0.3 * RNG.standard_normal((24, T.size))


@pytest.fixture(scope="module")
def searched():
    return curve_fit_batch(tone, T, CURVES.reshape(3, 8, -1), ROUGH, search=True)


def test_only_poor_fits_are_searched_and_most_need_only_the_others_solutions(searched):
    right, local = (curve_fit_batch(tone, T, CURVES, start) for start in (TRUTHS, ROUGH))
    assert_allclose(searched.x.reshape(24, 4), right.x, atol=1e-4)
    assert_allclose(searched.cov.reshape(24, 4, 4), right.cov, atol=1e-6)
    assert_array_equal(searched.nfev[0], local.nfev[:8])
    assert set(searched.other_minima) == {(i, j) for i in (1, 2) for j in range(8)}
    assert np.median(searched.nfev[1:]) < searched.nfev.max() / 5
    assert "16 poor fits" in str(summary(pickle.loads(pickle.dumps(searched))))


def test_workers_change_nothing(searched):
    with ThreadPoolExecutor(2) as pool:
        spread = curve_fit_batch(
            tone, T, CURVES.reshape(3, 8, -1), ROUGH, search=True, workers=pool
        )
    assert_array_equal(spread.x, searched.x)


def test_shared_frequency():
    truths = np.c_[[2, 1, 3, 0.05], [2.3] * 4, [0, 1, -2, 0], [5] * 4]
    y = tone(T, *truths.T[..., None]) + 0.3 * np.random.default_rng(1).standard_normal((4, T.size))
    right = curve_fit_batch(tone, T, y, truths, shared="f")
    found = curve_fit_batch(tone, T, y, ROUGH, shared="f", search=True)
    assert found.cost.sum() == pytest.approx(right.cost.sum())


TIMES, DATA, START = kinetics(0, 6, 80)
FREE = np.full(7, np.inf)
KINDS = {
    "plain": {},
    "weights": {"sigma": np.random.default_rng(0).uniform(1, 3, DATA.shape)},
    "masks": {"ydata": np.ma.array(DATA, mask=np.random.default_rng(0).random(DATA.shape) < 0.1)},
    "an x for each": {"xdata": TIMES * np.linspace(1, 1.01, 6)[:, None]},
    "a fixed level": {"bounds": {"level": (0, 0)}, "ydata": DATA - DATA[:, -1:]},
    "an active bound": {"bounds": {"level": (0, None)}},
    "complex": {"f": lambda t, *p: (1 + 2j) * three_rates(t, *p), "ydata": (1 + 2j) * DATA},
    "linear only near the start": {
        "f": lambda t, *p: three_rates(t, *p[:6], np.where(p[6] < -0.5, 2 * p[6] + 0.5, p[6]))
    },
}


@pytest.mark.parametrize("kind", KINDS)
def test_elimination_gives_the_fit_and_the_errors_of_the_whole_problem(kind):
    """A callback sees the whole fit's iterations, so nothing is eliminated under one."""
    call = {"f": three_rates, "xdata": TIMES, "ydata": DATA, "p0": START, **KINDS[kind]}
    found, whole = (
        curve_fit_batch(**call, shared=[0, 1, 2], callback=watch) for watch in (None, lambda x: 0)
    )
    assert found.success.all()
    errors = np.sqrt(np.einsum("bii->bi", whole.cov))
    assert (abs(found.x - whole.x) <= 1e-2 * errors).all()
    assert_allclose(np.sqrt(np.einsum("bii->bi", found.cov)), errors, rtol=1e-3)


def test_curves_with_one_x_have_one_basis():
    def counted(t, *p):
        sizes.append(np.broadcast(*p).size)
        return three_rates(t, *p)

    sizes, (t, data, start) = [], kinetics(0, 200, 50)
    assert curve_fit_batch(counted, t, data, start, shared=[0, 1, 2]).success.all()
    assert sizes.count(200) <= 3 * (len(start) + 1)  # the whole fit alone takes eight Jacobians


def test_max_nfev_covers_the_elimination():
    fits = curve_fit_batch(three_rates, TIMES, DATA, START, shared=[0, 1, 2], max_nfev=4)
    assert fits.nfev.max() <= 4


def test_elimination_loses_no_rough_start_of_two_peaks():
    def peaks(x, first, second, a, b, level):
        return a * bell(x, first, 1) + b * bell(x, second, 1.5) + level

    rng, x = np.random.default_rng(0), np.linspace(0, 20, 60)
    y = rng.normal(peaks(x, 7, 11, *rng.uniform(1, 3, (3, 4, 1))), 0.05)
    for centres in rng.normal([7, 11], 2.5, (12, 2)):
        found, whole = (
            curve_fit_batch(peaks, x, y, [*centres, 1, 1, 1], shared=[0, 1], callback=watch)
            for watch in (None, lambda x: 0)
        )
        assert found.cost.sum() <= 1.001 * whole.cost.sum()
