"""A Dask array is fitted block by block, where its blocks are computed."""

import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.distributed import Client, LocalCluster, get_worker
from numpy.testing import assert_allclose, assert_array_equal

from scipy_lmip import curve_fit_batch

T, RNG = np.linspace(0, 4, 10), np.random.default_rng(5)


def decay(t, a, k):
    return a * np.exp(-k * t)


Y = RNG.normal(decay(T, 2, RNG.uniform(0.5, 1.5, (10, 4, 1))), 0.02)
Y[:3] = np.nan  # whole blocks
EACH = RNG.uniform(0.9, 1.1, Y.shape)
CASES = {
    "plain": {},
    "masked": {"ydata": np.ma.masked_greater(Y, 1.9)},
    "sigma": {"sigma": EACH},
    "sigma for each time": {"sigma": EACH[0, 0]},
    "matrix": {"sigma": np.eye(10) + 0.1},
    "starts and bounds": {"p0": EACH[..., :2], "bounds": {"k": (0, EACH[:, :1, 0])}},
    "x for each": {"xdata": T * EACH},
    "x for each column": {"xdata": T * EACH[0]},
    "predictors": {"f": lambda x, a, k: decay(x[0] + x[1], a, k), "xdata": [T, 0 * T]},
    "predictors for each": {
        "f": lambda x, a, k: decay(x[0] + x[1], a, k),
        "xdata": np.array([T * EACH, EACH / 9]),
    },
    "sigma_x": {"sigma": 0.02, "sigma_x": EACH / 100},
    "constants": {"p0": [1], "constants": {"a": 2 * EACH[..., 0]}},
    "priors": {"absolute_sigma": True, "priors": {"k": (EACH[..., 0], 0.1)}},
    "tie": {"tie": {"a": lambda k: 2 * k**0.1}},
    "several starts": {"ydata": Y[..., None, :], "p0": [[1, 1], [3, 2]]},
    "workers": {"workers": map},
    "shared": {"shared": "a"},
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("chunks", [(3, 3, -1), (-1, -1, 2)], ids=["tiles", "frames"])
def test_the_result_is_that_of_the_array_in_memory(case, chunks):
    given = {"f": decay, "xdata": T, "ydata": Y, "p0": [1, 1], **CASES[case]}
    expected, lazy = curve_fit_batch(**given), {}
    for name, value in given.items():
        if name == "ydata":
            lazy[name] = da.from_array(value, (*chunks[:2], *[1] * (value.ndim - 3), chunks[2]))
        elif np.shape(value)[-3:] == Y.shape if isinstance(value, np.ndarray) else False:
            lazy[name] = da.from_array(value, 4)
    for arrays in (lazy, {"ydata": lazy["ydata"]})[: len(lazy)]:
        found = curve_fit_batch(**given | arrays)
        assert expected.success.any() and found.keys() == expected.keys()
        for name in expected:
            assert_allclose(found[name], expected[name], 1e-9)


def test_a_chunked_xarray_gives_maps_and_progress(capsys):
    image = xr.DataArray(Y, {"y": np.arange(10) / 2}, ("y", "x", "t"))
    found = curve_fit_batch(decay, T, image.chunk(y=5), [1, 1], image.chunk(x=1) * 0 + 1, verbose=1)
    xr.testing.assert_allclose(
        found.params["k"], curve_fit_batch(decay, T, image, [1, 1]).params["k"]
    )
    assert "block 2 of 2: 20 fits" in capsys.readouterr().err


def test_blocks_of_unknown_size_and_errors():
    rows = da.from_array(Y[:, 0], (3, -1))
    assert curve_fit_batch(decay, T, rows[da.isfinite(rows[:, 0])], [1, 1]).success.sum() == 7
    with pytest.raises(ZeroDivisionError):
        curve_fit_batch(lambda t, a, k: 1 // 0, T, rows, [1, 1])
    with pytest.warns(match="does not broadcast"):
        curve_fit_batch(lambda t, a, k: decay(t, float(a), k), T, rows, [1, 1])
    with pytest.warns(match="No fit could start"):
        curve_fit_batch(lambda t, a, k: np.nan * a * t, T, rows, [1, 1])


def test_data_larger_than_the_memory_of_a_cluster(tmp_path):
    t, blocks, rows, limit = np.linspace(0, 1, 50_000), 64, 40, 500e6

    def block(block_id):
        get_worker()  # it raises in the client
        y = np.full((rows, t.size), np.nan)  # such curves cost memory, and no time
        y[0] = block_id[0] * t
        return y

    y = da.map_blocks(block, chunks=((rows,) * blocks, t.size), meta=np.empty((0, 0)))
    assert y.nbytes > 2 * limit
    settings = {"memory_limit": limit, "local_directory": tmp_path, "dashboard_address": None}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **settings) as cluster,
        Client(cluster),
    ):
        tracemalloc.start()
        fits = curve_fit_batch(lambda t, slope: slope * t, t, y, [1.0])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert_allclose(fits.params["slope"][::rows], np.arange(blocks), atol=1e-9)
    assert_array_equal(fits.success, np.arange(blocks * rows) % rows == 0)
    assert peak < y.nbytes / 5
