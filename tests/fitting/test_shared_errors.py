"""Covariances and intervals of a fit with shared parameters, at the cost of its curves."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

from benchmarks.problems.as_measured import decay
from scipy_lmip import confidence_interval, covariance, curve_fit_batch, summary

from ..helpers import solve

pytestmark = pytest.mark.filterwarnings("error")
T = np.linspace(0, 4, 12)


def decays(count, level=1.0):
    rng = np.random.default_rng(0)
    return rng.normal(decay(T, rng.uniform(2, 5, (count, 1)), 1.1, level), 0.05)


def by_hand(y, **keywords):
    """The same fit as one dense problem, and the place of each curve's parameters in it."""
    places = np.c_[1 + np.arange(len(y)), np.zeros(len(y), int), 1 + len(y) + np.arange(len(y))]

    def residuals(x):
        return (decay(T, *x[places].T[..., None]) - y).ravel()

    return solve(residuals, np.ones(places.max() + 1), **keywords), places


@pytest.mark.parametrize("method", ["profile", "linear"])
@pytest.mark.parametrize(("level", "bounds"), [(1.0, (-np.inf, np.inf)), (0.1, (0, np.inf))])
def test_intervals_curve_by_curve_are_those_of_the_whole(method, level, bounds):
    y = decays(22, level)
    fits = curve_fit_batch(decay, T, y, [1, 1, 1], bounds=bounds, shared=[1])
    whole, places = by_hand(y, bounds=bounds)
    right = np.array(confidence_interval(whole, lambda x: x[places[:2]], method=method))
    width = right[1] - right[0]
    found = np.array(confidence_interval(fits, method=method))[:, :2]
    assert_allclose(found / width, right.clip(*bounds) / width, atol=0.01)
    starts = np.array(confidence_interval(fits, lambda x: x[:, 0] + x[:, 2], method=method))
    right = confidence_interval(whole, lambda x: x[places[5, [0, 2]]].sum(), method=method)
    assert_allclose(starts[:, 5], right, atol=0.01 * (right.high - right.low))


def test_a_row_that_ties_the_curves():
    y, row = decays(21), LinearConstraint([0, 1, 1], 2.05, 2.05)
    fits = curve_fit_batch(decay, T, y, [1, 1, 1], constraints=row, shared=[1])
    low, high = confidence_interval(fits, lambda x: x[:2, 2])
    rate = confidence_interval(fits, lambda x: x[0, 1])
    assert_allclose([low, high], [[2.05 - rate.high] * 2, [2.05 - rate.low] * 2], atol=1e-4)


@pytest.mark.parametrize("loss", ["linear", "cauchy"])
def test_covariances_are_those_of_the_whole(loss):
    y = decays(4)
    fits = curve_fit_batch(decay, T, y, [1, 1, 1], shared=[1], loss=loss, f_scale=0.1)
    whole, places = by_hand(y, loss=loss, f_scale=0.1)
    right = covariance(whole)[np.ix_(places.ravel(), places.ravel())]
    assert_allclose(covariance(fits), right, rtol=1e-3, atol=1e-9)
    assert_allclose(fits.cov[1], right[3:6, 3:6], rtol=1e-3)


def test_a_curve_that_was_left_out_has_no_errors():
    y = decays(30)
    y[1, 3] = np.nan
    fits = curve_fit_batch(decay, T, y, [1, 1, 1], shared=[1])
    assert np.isnan(covariance(fits).diagonal()).nonzero()[0].tolist() == [3, 4, 5]
    for method in ("profile", "linear"):
        low = confidence_interval(fits, lambda x: x[:3, 0], method=method).low
        assert np.isnan(low).tolist() == [False, True, False]


def test_a_stored_fit_keeps_its_errors():
    fits = curve_fit_batch(decay, T, decays(4), [1, 1, 1], 0.2, absolute_sigma=True, shared=[1])
    stored = pickle.loads(pickle.dumps(fits))
    assert_allclose(covariance(stored)[:3, :3], fits.cov[0])
    assert str(summary(stored)) == str(summary(fits, method="linear"))
    assert str(summary(stored, absolute_sigma=False)) != str(summary(stored))


def test_memory_is_in_proportion_to_the_curves():
    peaks = []
    for count in (500, 2000):
        limit = {"max_dense_bytes": 1e7}
        fits = curve_fit_batch(decay, T, decays(count), [1, 1, 1], shared=[1], options=limit)
        tracemalloc.start()
        confidence_interval(fits, method="linear")
        confidence_interval(fits, lambda x: x[:, 0] * x[:, 1], method="linear")
        with pytest.raises(MemoryError, match="max_dense_bytes"):
            covariance(fits)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 5 * peaks[0]
