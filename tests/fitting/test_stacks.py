"""What people with stacks of data expect of a batch."""

import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import dask.array as da
import numpy as np
import pytest
import scipy.optimize
from dask.distributed import Client, get_worker
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, OptimizeWarning

import scipy_lmip
from benchmarks.problems import everyday, signals, starts
from scipy_lmip import curve_fit, curve_fit_batch

from .watching import peak_bytes, recorded

T = np.linspace(0, 4, 20)


P0 = [2, 1, 0.2]


def decay(t, amplitude, rate, offset):
    return amplitude * np.exp(-rate * t) + offset


def decays(count):
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, 0.5, 0], [3, 2, 0.5], (count, 3))
    return decay(T, *truth.T[:, :, None]) + rng.normal(0, 0.03, (count, T.size))


def result_of(*arguments, **keywords):
    return curve_fit(*arguments, full_output=True, **keywords)[2]["result"]


def test_covariance_matrix_with_as_many_fits_as_observations():
    """An (m, m) covariance is not silently read as deviations when there are m fits."""
    y, sigma = decays(T.size + 1), 0.03**2 * np.exp(-2 * abs(T[:, None] - T))
    expected = curve_fit_batch(decay, T, y, P0, sigma).x[:-1]
    with pytest.raises(ValueError, match="`sigma` of shape .* is ambiguous"):
        curve_fit_batch(decay, T, y[:-1], P0, sigma)
    assert_allclose(curve_fit_batch(decay, T, y[:-1, None], P0, sigma).x[:, 0], expected)
    same = np.full(sigma.shape, 0.03)
    assert curve_fit_batch(decay, T, y[:-1], P0, same).success.all()


@pytest.mark.parametrize(
    "keywords",
    [{"loss": "cauchy", "f_scale": 5}, {"sigma": 25 * np.eye(60)}],
    ids=["loss", "sigma"],
)
def test_poor_fit_without_a_start_is_searched(keywords):
    """Without p0, a batch searches on from a poor fit, also under a loss or a covariance."""

    def wave(t, amplitude, frequency, offset):
        return amplitude * np.sin(frequency * t) + offset

    rng, t = np.random.default_rng(0), np.linspace(0, 10, 60)
    y = wave(t, 100, rng.uniform(1.5, 3, (8, 1)), 0) + rng.normal(0, 2, (8, t.size))
    single = np.array([result_of(wave, t, row, **keywords).cost for row in y])
    assert (curve_fit_batch(wave, t, y, **keywords).cost <= 1.05 * single).all()


def test_model_that_mixes_fits_only_away_from_the_start():
    """A curve that is divided by its `.max()` gives each fit the answer of a single one."""

    def step(t, height, middle, width):
        rise = 1 / (1 + np.exp(-(t - middle) / width))
        return height * rise / rise.max()

    t = np.linspace(0, 4, 40)
    y = np.array([step(t, 2, middle, 0.2) for middle in np.linspace(1, 3.7, 50)])
    y += np.random.default_rng(0).normal(0, 0.01, y.shape)
    with pytest.warns(OptimizeWarning, match="does not broadcast"):
        fits = curve_fit_batch(step, t, y, [1, 1.5, 0.1])
    with recorded():
        expected = [curve_fit(step, t, row, [1, 1.5, 0.1])[0] for row in y]
    assert_allclose(fits.x, expected, atol=1e-3)


def test_batch_leaves_the_warnings_of_other_threads_alone():
    """A fit in one thread still warns while a batch runs in another."""
    running, finish = threading.Event(), threading.Event()

    def waiting(t, amplitude, rate, offset):
        if np.size(amplitude) == 24:
            running.set()
            finish.wait(5)
        return decay(t, amplitude, rate, offset)

    with recorded() as caught, ThreadPoolExecutor(1) as executor:
        batch = executor.submit(curve_fit_batch, waiting, T, decays(24), P0)
        running.wait(5)
        curve_fit(lambda t, a, b: a * b * t, T, decays(1)[0], [1, 1])
        finish.set()
        batch.result()
    assert any("could not be estimated" in str(each.message) for each in caught)


INTERRUPTED = """
import os, signal, time
import numpy as np
from scipy_lmip import curve_fit_batch

def slow(t, slope):
    if np.size(slope) > 20:
        os.write(1, b"x")
        time.sleep(20)
    return slope * t

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    t = np.arange(5.0)
    curve_fit_batch(slow, t, np.tile(2 * t, (8000, 1)), [1], workers=2)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
def test_interrupt_stops_a_batch_with_workers(tmp_path):
    """Ctrl-C ends a batch on two processes at once, and starts no further chunk."""
    (script := tmp_path / "batch.py").write_text(INTERRUPTED)
    root = os.path.dirname(os.path.dirname(scipy_lmip.__file__))
    with subprocess.Popen(
        [sys.executable, script],
        env={**os.environ, "PYTHONPATH": root},
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as child:
        try:
            assert child.stdout.read(2) == b"xx"
            time.sleep(0.2)
            os.killpg(child.pid, signal.SIGINT)
            with suppress(subprocess.TimeoutExpired):
                child.wait(4)
            has_stopped = child.poll() is not None
        finally:
            if child.poll() is None:
                os.killpg(child.pid, signal.SIGKILL)
    assert has_stopped


def test_one_fit_whose_bounds_contradict_the_constraints():
    """Bounds that leave one fit no feasible point give it status -1, and stop no other."""
    upper = np.full((10, 3), 9.0)
    upper[4] = 0.1
    total = LinearConstraint([1, 0, 1], lb=1)

    def finite(t, *p):
        seen.append(np.isfinite(p).all())
        return decay(t, *p)

    seen = []
    fits = curve_fit_batch(finite, T, decays(10), P0, bounds=(0, upper), constraints=total)
    assert all(seen)
    assert fits.status[4] == -1 and fits.success.sum() == 9


def test_batch_takes_check_finite():
    """`curve_fit_batch` takes `check_finite`, one of the arguments of `curve_fit`."""
    y = decays(3)
    y[0, 0] = np.inf
    assert curve_fit_batch(decay, T, y, P0, check_finite=False).success.tolist() == [0, 1, 1]
    with pytest.raises(ValueError, match="`ydata` must not contain"):
        curve_fit_batch(decay, T, y, P0, check_finite=True)


def test_batch_names_a_shared_start_at_which_the_model_is_undefined():
    """If no fit can start because the model is not finite at p0, the caller is told why."""

    def logarithm(t, slope, offset):
        return slope * np.log(t) + offset

    with pytest.warns(OptimizeWarning, match="No fit could start"), np.errstate(all="ignore"):
        assert (curve_fit_batch(logarithm, T, decays(3), [1, 1]).status == -1).all()


@pytest.mark.parametrize("keywords", [{}, {"x_scale": "jac"}, {"workers": map}])
def test_xdata_for_each_fit(keywords):
    y, t = decays(5), np.ma.array(T + 0.1 * np.arange(5)[:, None])
    t[1, 3], t[4, 0] = np.ma.masked, np.nan
    fits = curve_fit_batch(decay, t, y, P0, **keywords)
    expected = [curve_fit(decay, *pair, P0)[0] for pair in zip(t[:4], y)]
    assert_allclose(fits.x[:4], expected, atol=1e-4)
    assert fits.status[4] == -1


def test_predictors_as_many_as_fits_stay_shared():
    def plane(x, a, b):
        return a * x[0] + b * x[1]

    x, truth = np.array([T, T**2]), np.array([[1.0, 2], [3, 4]])
    assert_allclose(curve_fit_batch(plane, x, truth @ x, [1, 1]).x, truth)
    own = np.stack([x, 2 * x], axis=1)  # predictor, fit, observation
    assert_allclose(curve_fit_batch(plane, own, truth @ x, [1, 1]).x, truth / [[1], [2]])


def test_large_executor_gets_work_for_all_its_workers():
    """An executor with 32 workers is handed at least 32 tasks at a time for 50,000 fits."""
    handed = []

    class Counting(ThreadPoolExecutor):
        def map(self, function, items):
            handed.append(len(items := list(items)))
            return map(function, items)

    with Counting(32) as executor:
        curve_fit_batch(lambda t, a, c: a * t + c, T, decays(50_000), [1, 1], workers=executor)
    assert max(handed) >= 32


def test_as_many_observations_as_parameters_are_vectorised():
    """Two echoes and two parameters are fitted together, not with calls for each pixel."""
    calls = []

    def echo(t, amplitude, rate):
        calls.append(None)
        return amplitude * np.exp(-rate * t)

    t, rates = np.array([1.0, 3.0]), np.linspace(0.2, 1, 300)[:, None]
    fits = curve_fit_batch(echo, t, 2 * np.exp(-rates * t), [1, 1], 0.1, absolute_sigma=True)
    assert fits.success.all() and len(calls) < len(rates)


def test_lazy_array_is_read_once():
    """Each block of a Dask array is computed once."""
    reads = []

    def read(block):
        reads.append(len(block))
        return block

    y = decays(24)
    curve_fit_batch(decay, T, da.from_array(y, chunks=(6, T.size)).map_blocks(read, meta=y), P0)
    assert sum(reads) == len(y)


def test_column_of_ydata_is_refused_before_it_broadcasts():
    """A `ydata` of shape (m, 1) gets its ValueError without an m x m array being made."""
    t = np.linspace(0, 4, 3000)

    def refused():
        with pytest.raises(ValueError):
            curve_fit(decay, t, decay(t, *P0)[:, None], P0)

    assert peak_bytes(refused) < 100 * t.nbytes


def test_every_worker_of_a_dask_cluster_gets_work(tmp_path):
    def marked(t, amplitude, rate, offset):
        with suppress(ValueError):  # outside a worker
            (tmp_path / str(get_worker().name)).touch()
        return amplitude * np.exp(-rate * t) + offset

    local = {"processes": False, "dashboard_address": None}
    with Client(n_workers=3, threads_per_worker=1, **local) as client:
        fits = curve_fit_batch(marked, T, decays(600), P0, workers=client)
    assert len(list(tmp_path.iterdir())) == 3
    assert_allclose(fits.x, curve_fit_batch(decay, T, decays(600), P0).x)


def test_the_fits_that_have_ended_outlive_an_interrupt():
    y, is_armed = decays(50), []
    y[-1] = 1 + 0.1 * T  # a line takes a decay many steps

    def interrupted(t, amplitude, rate, offset):
        if np.size(amplitude) == 1 and is_armed and np.all(amplitude < -5):
            raise KeyboardInterrupt
        is_armed.extend([True] * (np.size(amplitude) == 50))
        return decay(t, amplitude, rate, offset)

    with pytest.raises(KeyboardInterrupt) as caught, np.errstate(all="ignore"):
        curve_fit_batch(interrupted, T, y, [-1, 1, 2])
    partial = caught.value.result
    assert partial.status[-1] == -2 and np.isnan(partial.x[-1]).all() and partial.success.any()
    ended = partial.success
    with np.errstate(all="ignore"):
        assert_allclose(partial.x[ended], curve_fit_batch(decay, T, y, [-1, 1, 2]).x[ended])


def test_the_models_warnings_and_exceptions_reach_the_user():
    def fussy(t, amplitude, rate, offset):
        warnings.warn("from the model", UserWarning, stacklevel=1)
        if np.any(amplitude > 50):
            raise OverflowError("too bright")
        return decay(t, amplitude, rate, offset)

    p0 = np.array([P0, P0, [99, 1, 0]])
    with recorded() as caught:
        assert curve_fit_batch(fussy, T, decays(3), p0).success.tolist() == [1, 1, 0]
    messages = {str(each.message) for each in caught}
    assert "from the model" in messages and any("too bright" in text for text in messages)


def test_the_model_is_called_within_the_constraints():
    misses = []

    def watched(t, amplitude, rate, offset):
        misses.extend(np.ravel((amplitude + offset - 2) / (abs(amplitude) + abs(offset))))
        return decay(t, amplitude, rate, offset)

    def jacobian(t, amplitude, rate, offset):
        shape = np.exp(-rate * t)
        return np.stack(np.broadcast_arrays(shape, -amplitude * t * shape, 1), axis=-1)

    total = LinearConstraint([1, 0, 1], 2, 2)
    curve_fit_batch(watched, T, decays(9), [5, 1, 5], jac=jacobian, constraints=total)
    assert_allclose(misses, 0, atol=1e-14)


@pytest.mark.parametrize("name", ["decay", "gaussian", "broken line", "hill", "root law"])
def test_weak_and_empty_pixels_are_judged_together(name):
    f, x, *_ = model = everyday.MODELS[name]
    y, p0 = signals.traces(model, ["weak", "empty"] * 15, np.random.default_rng(1))
    alone = []

    def counted(x, *p):
        alone.append(np.ndim(p[0]) == 0)
        return f(x, *p)

    with np.errstate(all="ignore"):
        fits = curve_fit_batch(counted, x, y, p0, max_nfev=250)
        assert sum(alone) < 20 and fits.success.mean() > 0.7 and fits.nfev.max() <= 250
        for data, found, cost in zip(
            y[fits.success], fits.x[fits.success], fits.cost[fits.success]
        ):
            again = scipy.optimize.least_squares(lambda p, y=data: f(x, *p) - y, found, max_nfev=30)
            assert again.cost > 0.99 * cost


def test_round_spots():
    fits = [fit for fit in starts.symmetric(repeats=10) if fit.name.startswith("round spot")]
    call = {**fits[0].call, "ydata": [fit.call["ydata"] for fit in fits]}
    best = np.array([fit.polished(fit.truth) for fit in fits])
    assert_allclose(curve_fit_batch(**call).cost, best, rtol=1e-6)
