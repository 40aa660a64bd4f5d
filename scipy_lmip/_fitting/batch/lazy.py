"""A batch whose data are a Dask array: each block is fitted where it is computed."""

from __future__ import annotations

import copy
import itertools
import math
import sys
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._workers import Workers
from .apart import settle_xdata, solve_all
from .chunk import Job, Solved, empty_fields
from .data import BatchData, is_lazy


def solve_by_blocks(job: Job, data: BatchData, workers: Any, solved: Solved, verbose: int) -> None:
    """Fill in `solved`. Workers that are no Dask client get one block after another from here."""
    import dask  # the user has done so already

    settle_xdata(job, data)
    chunks, blocks = _blocks(data)
    edges = [[*itertools.pairwise([0, *itertools.accumulate(sizes)])] for sizes in chunks]
    client = getattr(workers, "__self__", workers)
    is_dask = client is None or hasattr(client, "nthreads")
    places, tasks = [], list[Any]()
    for index in np.ndindex(*map(len, chunks)):
        place = tuple(slice(*edges[axis][k]) for axis, k in enumerate(index))
        if not (part := data.part(place)).count:
            continue
        arrays = {name: each[(..., *index, 0)].item() for name, each in blocks.items()}
        report = f"block {len(tasks) + 1:,} of {math.prod(map(len, chunks)):,}" * verbose
        solve = partial(_solve_block, job, part, None if is_dask else workers, report)
        places.append(place)
        tasks.append(
            dask.delayed(solve, name="curve_fit_batch")(arrays) if is_dask else (solve, arrays)
        )
    if is_dask:
        ends: Any = dask.compute(*tasks, scheduler=client)
    else:
        ends = (solve(*dask.compute(arrays)) for solve, arrays in tasks)
    numbers = np.arange(data.count).reshape(data.shape)
    for place, end in zip(places, ends):
        solved.absorb(np.ravel(numbers[place]), end)


def _blocks(data: BatchData) -> tuple[Any, dict[str, Any]]:
    """The sizes of the blocks along the axes of the fits, and the blocks of each Dask array.

    A block holds whole curves, and is no larger than those of `ydata` were.
    """
    from dask.array import broadcast_to

    whole = (*data.shape, data.m)
    y = broadcast_to(data.arrays["ydata"], whole)
    if y.numblocks[-1] > 1:
        limit = max(math.prod(y.chunksize), data.m) * y.dtype.itemsize
        y = y.rechunk((*["auto"] * len(data.shape), -1), block_size_limit=limit)
    blocks = {}
    for name, array in data.arrays.items():
        if is_lazy(array):
            predictors = array.shape[: max(array.ndim - y.ndim, 0)]
            array = y if name == "ydata" else broadcast_to(array, predictors + whole)
            blocks[name] = array.rechunk((*predictors, *y.chunks)).to_delayed(optimize_graph=False)
    return y.chunks[:-1], blocks


def _solve_block(
    job: Job, part: BatchData, workers: Any, report: str, arrays: dict[str, Any]
) -> Solved:
    """Blocks may run in threads, so each learns about a model of its own."""
    model = copy.copy(job.model)
    model.functions = [*map(copy.copy, model.functions)]
    part, solved = part.filled(arrays), Solved(empty_fields(part.count, part.n), {}, {})
    solve_all(replace(job, model=model), part, Workers(workers), solved, 0)
    if report:
        print(f"{report}: {part.count:,} fits", file=sys.stderr, flush=True)
    return solved
