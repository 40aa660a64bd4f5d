"""Difference probes on other processes and on a Dask cluster."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal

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
