"""A batch in chunks: on workers, from lazy arrays, and when it is interrupted."""

import os
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import dask.array as da
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster, get_worker
from numpy.testing import assert_allclose, assert_array_equal

import scipy_lmip
from scipy_lmip import curve_fit, curve_fit_batch
from scipy_lmip._fitting.batch import apart as batch

from ..helpers import T
from .watching import recorded

RNG = np.random.default_rng(0)
TRUTH = RNG.uniform([1, 0.5, -0.3], [3, 2, 0.7], (40, 3))
P0 = [2, 1, 0.2]


def model(t, a, k, c):
    return a * np.exp(-k * t) + c


CLEAN = model(T, *TRUTH.T[:, :, None])
Y = CLEAN + RNG.normal(0, 0.05, CLEAN.shape)
SERIAL = curve_fit_batch(model, T, Y, P0)


def same(fits):
    for name, values in SERIAL.items():
        assert_array_equal(fits[name], values)


@pytest.mark.parametrize("size", [1, 7])
def test_chunks_change_nothing(size, monkeypatch, capsys):
    monkeypatch.setattr(batch, "CHUNK_FITS", size)
    same(curve_fit_batch(model, T, Y, P0, verbose=1))
    assert capsys.readouterr().err.endswith("\r40 of 40 fits\n")


def test_workers():
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with (
        ThreadPoolExecutor(2) as threads,
        LocalCluster(dashboard_address="127.0.0.1:0", **settings) as cluster,
        Client(cluster) as client,
    ):
        same(curve_fit_batch(model, T, Y, P0, workers=2))
        for workers in (threads, client):
            same(
                curve_fit_batch(
                    lambda t, a, k, c: a * np.exp(-k * t) + c, T, Y, P0, workers=workers
                )
            )


def test_memory_map_is_read_a_chunk_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(batch, "CHUNK_FITS", 100)
    t = np.linspace(0, 1, 1000)
    stack = np.lib.format.open_memmap(tmp_path / "stack.npy", "w+", np.float32, (1000, 80, 100))
    stack[:] = (t + np.sin(99 * t))[:, None, None]
    tracemalloc.start()
    fits = curve_fit_batch(lambda t, a: a * t, t, np.moveaxis(stack, 0, -1), [1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fits.success.all() and fits.x.shape == (80, 100, 1) and peak < stack.nbytes / 4


TIMES = np.linspace(0, 4, 20)


def decays(count):
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, 0.5, 0], [3, 2, 0.5], (count, 3))
    return model(TIMES, *truth.T[:, :, None]) + rng.normal(0, 0.03, (count, TIMES.size))


def test_batch_leaves_the_warnings_of_other_threads_alone():
    """A fit in one thread still warns while a batch runs in another."""
    running, finish = threading.Event(), threading.Event()

    def waiting(t, amplitude, rate, offset):
        if np.size(amplitude) == 24:
            running.set()
            finish.wait(5)
        return model(t, amplitude, rate, offset)

    with recorded() as caught, ThreadPoolExecutor(1) as executor:
        batch = executor.submit(curve_fit_batch, waiting, TIMES, decays(24), P0)
        running.wait(5)
        curve_fit(lambda t, a, b: a * b * t, TIMES, decays(1)[0], [1, 1])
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


def test_large_executor_gets_work_for_all_its_workers():
    """An executor with 32 workers is handed at least 32 tasks at a time for 50,000 fits."""
    handed = []

    class Counting(ThreadPoolExecutor):
        def map(self, function, items):
            handed.append(len(items := list(items)))
            return map(function, items)

    with Counting(32) as executor:
        curve_fit_batch(lambda t, a, c: a * t + c, TIMES, decays(50_000), [1, 1], workers=executor)
    assert max(handed) >= 32


def test_lazy_array_is_read_once():
    """Each block of a Dask array is computed once."""
    reads = []

    def read(block):
        reads.append(len(block))
        return block

    y = decays(24)
    curve_fit_batch(
        model, TIMES, da.from_array(y, chunks=(6, TIMES.size)).map_blocks(read, meta=y), P0
    )
    assert sum(reads) == len(y)


def test_every_worker_of_a_dask_cluster_gets_work(tmp_path):
    def marked(t, amplitude, rate, offset):
        with suppress(ValueError):  # outside a worker
            (tmp_path / str(get_worker().name)).touch()
        return amplitude * np.exp(-rate * t) + offset

    local = {"processes": False, "dashboard_address": None}
    with Client(n_workers=3, threads_per_worker=1, **local) as client:
        fits = curve_fit_batch(marked, TIMES, decays(600), P0, workers=client)
    assert len(list(tmp_path.iterdir())) == 3
    assert_allclose(fits.x, curve_fit_batch(model, TIMES, decays(600), P0).x)


def test_the_fits_that_have_ended_outlive_an_interrupt():
    y, is_armed = decays(50), []
    y[-1] = 1 + 0.1 * TIMES  # a line takes a model many steps

    def interrupted(t, amplitude, rate, offset):
        if np.size(amplitude) == 1 and is_armed and np.all(amplitude < -5):
            raise KeyboardInterrupt
        is_armed.extend([True] * (np.size(amplitude) == 50))
        return model(t, amplitude, rate, offset)

    with pytest.raises(KeyboardInterrupt) as caught, np.errstate(all="ignore"):
        curve_fit_batch(interrupted, TIMES, y, [-1, 1, 2])
    partial = caught.value.result
    assert partial.status[-1] == -2 and np.isnan(partial.x[-1]).all() and partial.success.any()
    ended = partial.success
    with np.errstate(all="ignore"):
        assert_allclose(partial.x[ended], curve_fit_batch(model, TIMES, y, [-1, 1, 2]).x[ended])
