"""The division of a batch into chunks, after a first look at its model."""

from __future__ import annotations

import math
import sys
from functools import partial

import numpy as np

from ..._api.function import UndefinedStart
from ..._common import Array, warn
from ..._workers import Workers
from .chunk import Chunk, Job, Solved
from .data import BatchData
from .model import PROBES, spread_out
from .search import search_poor_fits

CHUNK_FITS = 16_384  # enough for the few slow fits of a chunk not to matter
CHUNK_NUMBERS = 2**22  # and fewer if their data or matrices would hold more numbers than this
SINGLES = 64  # the size of a chunk whose fits are all solved singly
WAVE = 16  # chunks that are handed to `workers` at a time, unless there are more processes


def solve_all(job: Job, data: BatchData, pool: Workers, solved: Solved, verbose: int) -> None:
    """Fill in `solved`."""
    get_to_know_model(job, data, solved.notes)
    if pool.are_parallel and (chunk := _first_usable(data)):
        fits, probes = _feasible_probes(job, chunk)
        model = partial(job.model.functions[0].single, xdata=chunk.xdata.some(fits[:1]), fit=0)
        pool.expect_same(model, probes[:, 0])
    _solve_chunks(job, data, pool, solved, verbose)
    if job.searches:
        search_poor_fits(job, data, pool, solved, verbose)


def _solve_chunks(job: Job, data: BatchData, pool: Workers, solved: Solved, verbose: int) -> None:
    """Only a few chunks are in memory at a time."""
    numbers = max(data.m, (data.n + 1) * (data.n + len(job.single.items) + 1) * 8)
    size = max(1, min(CHUNK_FITS, CHUNK_NUMBERS // numbers)) if job.pooling else SINGLES
    wave = max(WAVE, 2 * pool.count) if pool.are_parallel else 1
    size = max(1, min(size, math.ceil(data.count / min(wave, 2 * pool.count))))
    places = [slice(i, min(i + size, data.count)) for i in range(0, data.count, size)]

    def record(some: list[slice], i: int, end: Solved) -> None:
        solved.absorb(np.arange(some[i].start, some[i].stop), end)
        if verbose:
            done, last = some[i].stop, "\n" if some[i].stop == data.count else ""
            print(f"\r{done:,} of {data.count:,} fits", end=last, file=sys.stderr, flush=True)

    for first in range(0, len(places), wave):
        some = places[first : first + wave]
        chunks = [data.chunk(np.arange(place.start, place.stop)) for place in some]
        if pool.are_parallel:
            pool.each(job.solve, chunks, {}, partial(record, some))
        else:  # in place, so that an interrupt loses no fit that has ended
            views = {name: array[some[0]] for name, array in solved.fields.items()}
            record(some, 0, job.solve(chunks[0], views))


def _first_usable(data: BatchData) -> Chunk | None:
    """Some fits whose data, start and bounds are usable."""
    first, size = 0, SINGLES
    while first < data.count:
        chunk = data.chunk(np.arange(first, min(first + size, data.count)))
        if (usable := np.flatnonzero(chunk.usable())).size:
            return chunk.some(usable)
        first, size = first + size, max(size, min(2 * size, CHUNK_NUMBERS // data.m))
    return None


def get_to_know_model(
    job: Job, data: BatchData, notes: dict[str, str], is_joint: bool = False
) -> bool:
    """Find out how the model takes `xdata`, and whether it broadcasts, at feasible points.

    False if no data set is usable.
    """
    if not settle_xdata(job, data) or (chunk := _first_usable(data)) is None:
        return False
    if not (job.pooling or is_joint or data.shortens):
        return True
    fits, probes = _feasible_probes(job, chunk)
    model, xdata, is_ragged = job.model, chunk.xdata.some(fits), chunk.xdata.lengths is not None
    if job.pooling or is_joint:
        complaints = model.learn(probes, xdata)
        notes.update({} if is_ragged else zip(complaints, complaints))  # a list invites a loop
    if (data.shortens or is_ragged) and not model.is_pointwise(probes[:, 0], xdata):
        job.shortens = data.shortens
        for function in model.functions if is_ragged else ():  # padding would change the values
            function.axes = None
    if is_joint and not job.single.items:  # or its probes might not be feasible
        model.functions[0].learn_to_share(probes, xdata)
    return True


def settle_xdata(job: Job, data: BatchData) -> bool:
    """False if no data set is usable."""
    if (chunk := _first_usable(data.with_stand_ins())) is None:
        return False
    fits, probes = _feasible_probes(job, chunk)
    data.settle_xdata(job.single.f, [*probes[:, 0], *chunk.xdata.constants_of(fits[0])])
    return True


def _feasible_probes(job: Job, chunk: Chunk) -> tuple[Array, Array]:
    """Some fits of a chunk, and for each a point near its start."""
    fits = np.linspace(0, len(chunk.y) - 1, PROBES).astype(int)
    x0, lb, ub = chunk.x0[fits].T, chunk.lb[fits].T, chunk.ub[fits].T
    probes = spread_out(np.clip(x0, lb, ub), lb, ub)
    if job.single.items:
        projected = np.transpose([job.project(*case) for case in zip(probes.T, lb.T, ub.T)])
        if (exists := ~np.isnan(projected[0])).any():
            return fits[exists], projected[:, exists]
    return fits, probes


def say_why_none_started(job: Job, data: BatchData) -> None:
    """If no fit has an answer because the model raises, the caller gets its exception."""
    if chunk := _first_usable(data):
        try:
            job.solve_singly(chunk, 0, guarded=False)
        except UndefinedStart as error:
            warn(f"No fit could start. {error}")
