"""Difference probes on other processes and on a Dask cluster."""

import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass

import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal

from scipy_lmip import curve_fit, curve_fit_batch

from ..helpers import DATA, T, decay, solve

SERIAL = solve(decay, [1, 1, 1])


def check(workers, fun=decay):
    result = solve(fun, [1, 1, 1], workers=workers)
    assert_array_equal(result.x, SERIAL.x)
    assert (result.nfev, result.njev) == (SERIAL.nfev, SERIAL.njev)


def test_pools_and_maps():
    batches = []

    def mapper(function, points):
        batches.append(len(points))
        return map(function, points)

    with ThreadPoolExecutor(2) as executor:
        for workers in (1, 2, executor, executor.map, mapper):
            check(workers)
    assert batches == [3] * SERIAL.njev


def test_dask_cluster():
    t, data = T, DATA

    def model(p):  # a closure, which travels by value
        return p[0] * np.exp(-p[1] * t) + p[2] - data

    def failing(p):
        if p[2] != 1:
            raise ZeroDivisionError("on a worker")
        return model(p)

    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with (
        LocalCluster(dashboard_address="127.0.0.1:0", **settings) as cluster,
        Client(cluster) as client,
    ):
        for workers in (client.get_executor(), client, client.map):
            check(workers, model)
            with pytest.raises(ZeroDivisionError, match="on a worker"):
                solve(failing, [1, 1, 1], workers=workers)


class TwoArguments(Exception):
    def __init__(self, step, why):
        super().__init__(f"{step}: {why}")
        self.step = step


@dataclass(frozen=True)
class Frozen(Exception):
    step: int


class HoldsALock(Exception):
    def __init__(self, step):
        self.step, self.lock = step, threading.Lock()


def failing(p, kind, *arguments):
    if p[2] != 1:
        raise kind(*arguments)
    return decay(p)


@pytest.mark.parametrize("workers", [None, 2, "threads"])
@pytest.mark.parametrize(
    "args", [(TwoArguments, 3, "diverged"), (Frozen, 3), (HoldsALock, 3), (StopIteration, 3)]
)
def test_any_exception_arrives_as_itself(args, workers):
    with ThreadPoolExecutor(1) as threads, pytest.raises(args[0]) as caught:
        solve(failing, [1, 1, 1], args=args, workers=threads if workers == "threads" else workers)
    assert getattr(caught.value, "step", 3) == 3


def dying(p):
    if p[2] != 1:
        os._exit(1)
    return decay(p)


def test_process_that_dies():
    with pytest.raises(BrokenProcessPool):
        solve(dying, [1, 1, 1], workers=2)


def test_a_lambda_runs_on_processes():
    with warnings.catch_warnings(action="error"):
        check(2, lambda p: decay(p))


def test_a_function_that_holds_threads_runs_here_and_says_so():
    with ThreadPoolExecutor(1) as threads, pytest.warns(Warning, match="does not pickle"):
        check(2, lambda p: threads.submit(decay, p).result())


SETTINGS = {"slope": 1.0}


def configured(t, a):
    return SETTINGS["slope"] * a * t


def test_a_global_that_the_processes_do_not_see_is_noticed(monkeypatch):
    monkeypatch.setitem(SETTINGS, "slope", 2.0)
    with pytest.warns(Warning, match="other values in a new process"):
        assert curve_fit(configured, T, 6 * T, [1], workers=2)[0] == pytest.approx(3)
    with pytest.warns(Warning, match="other values in a new process"):
        assert curve_fit_batch(configured, T, [6 * T] * 4, [1], workers=2).x == pytest.approx(3)


def test_an_exception_that_only_a_worker_raises():
    caller = os.getpid()
    with pytest.raises(KeyError):
        solve(lambda p: {caller: decay(p)}[os.getpid()], [1, 1, 1], workers=2)


def dividing(p):
    return decay(p) + np.exp(-1 / np.float64(p[2] == 1))


def test_workers_keep_the_callers_error_settings():
    with ThreadPoolExecutor(1) as threads, np.errstate(divide="raise"):
        for workers in (2, threads):
            with pytest.raises(FloatingPointError):
                solve(dividing, [1, 1, 1], workers=workers, max_nfev=1)
