"""Batches with shared parameters, beside the same fits written by hand."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint

import scipy_lmip as lm
from benchmarks.problems.as_measured import decay, shared_decays

from ..helpers import result_of

pytestmark = pytest.mark.filterwarnings("error")
T, DATA = shared_decays(6)
PLACES = np.array([[1 + 2 * k, 0, 2 + 2 * k] for k in range(6)])  # in the fit by hand


def joined(t, *x):
    return decay(t.reshape(6, -1), *np.array(x)[PLACES.T, None]).ravel()


def jacobian(t, height, lifetime, background):
    shape = np.exp(-t / lifetime)
    return np.stack([shape, height * shape * t / lifetime**2, shape**0], axis=-1)


def shared(data=DATA, p0=(1, 1, 1), **keywords):
    return lm.curve_fit_batch(decay, T, data, p0, **{"shared": ["lifetime"], **keywords})


COUNTS = np.random.default_rng(0).poisson(10 * DATA)
ROWS = np.eye(13)[PLACES[:, 0]] + np.eye(13)[PLACES[:, 2]]
CASES = {
    "plain": (DATA, {}, {}),
    "no start": (DATA, {"p0": None, "shared": 1}, {}),
    "jacobian": (DATA, {"jac": jacobian}, {}),
    "weights": (DATA, {"sigma": 1 + T}, {"sigma": np.tile(1 + T, 6)}),
    "absolute": (DATA, *[{"sigma": 0.1, "absolute_sigma": True}] * 2),
    "robust": (DATA, *[{"loss": "soft_l1", "f_scale": 0.02}] * 2),
    "bounds": (DATA, *[{"bounds": (0.5, 9)}] * 2),
    "counts": (COUNTS, *[{"sigma": "poisson"}] * 2),
    "errors in x": (DATA, *[{"sigma": 0.02, "sigma_x": 0.05}] * 2),
    "complex": (DATA + 0.01j * np.sin(T), {}, {}),
    "masked": (np.ma.masked_greater(DATA, 2), {}, {}),
    "rows": (
        DATA,
        {"constraints": LinearConstraint([1, 0, 1], ub=2)},
        {"constraints": LinearConstraint(ROWS, ub=2)},
    ),
    "ball": (
        DATA,
        {"constraints": lm.Block([0, 2], lm.Ball(radius=1.6))},
        {"constraints": [lm.Block(own, lm.Ball(radius=1.6)) for own in PLACES[:, [0, 2]]]},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_equals_the_fit_by_hand(name):
    data, keywords, by_hand = CASES[name]
    fits = shared(data, **keywords)
    x, cov, info, *_ = lm.curve_fit(
        joined, np.tile(T, 6), data.ravel(), np.ones(13), full_output=True, **by_hand
    )
    assert fits.success.all()
    assert fits.cost.sum() == pytest.approx(info["result"].cost, rel=1e-7)
    assert_allclose(fits.x, x[PLACES], rtol=1e-3)
    assert_allclose(fits.cov, cov[PLACES[:, :, None], PLACES[:, None]], 1e-2, 1e-4 * cov.max())


def test_intervals_and_covariances_across_fits():
    fits, whole = shared(), result_of(joined, np.tile(T, 6), DATA.ravel(), np.ones(13))
    assert_allclose(
        lm.confidence_interval(fits), np.array(lm.confidence_interval(whole))[:, PLACES], 1e-4
    )
    found = lm.covariance(fits, of=lambda x: x[0, 0] - x[1, 0])
    assert_allclose(found, lm.covariance(whole, of=lambda x: x[1] - x[3]), rtol=1e-4)


def test_shapes_are_kept_and_a_bad_data_set_is_left_out():
    data = DATA.copy()
    data[1, 3] = np.nan
    fits, others = shared(data.reshape(2, 3, -1)), shared(np.delete(DATA, 1, 0))
    assert fits.cov.shape == (2, 3, 3, 3) and fits.status[0, 1] == -1
    assert_allclose(fits.x[fits.success], others.x)
    assert_array_equal(pickle.loads(pickle.dumps(fits)).x, fits.x)


def test_all_parameters_shared():
    fits = shared(shared=[0, 1, 2])
    x, cov = lm.curve_fit(decay, np.tile(T, 6), DATA.ravel())
    assert_allclose(fits.x[3], x, rtol=1e-4)
    assert_allclose(fits.cov[3], cov, rtol=1e-3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"shared": "tau"}, "`shared` names 'tau'"),
        ({"shared": [3]}, "indices below 3, got 3"),
        ({"workers": 2}, "`workers` must be None"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises(ValueError, match=message):
        shared(**keywords)


def test_a_batch_that_shares_nothing_has_no_intervals():
    with pytest.raises(ValueError, match="without `shared`"):
        lm.confidence_interval(shared(shared=()))
