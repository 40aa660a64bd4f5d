"""The search in a batch, where the solutions of some fits are candidates for the others."""

import sys
from dataclasses import replace
from functools import partial

import numpy as np

from ..._common import Array
from ..._workers import Workers
from .chunk import UNSOLVED, Chunk, Job, Solved
from .data import BatchData

FIRST_WAVE, LARGEST_WAVE = 4, 1024  # fits that are searched with the same hints
HINTS = 256  # the most solutions of other fits that a search tries
PROPOSALS = 12  # the most curves whose own values of the shared parameters are tried for all


def search_poor_fits(
    job: Job, data: BatchData, pool: Workers, solved: Solved, verbose: int
) -> None:
    """Those that are still unsolved, in waves that double. No result depends on the `pool`."""
    fields, done = solved.fields, 0
    poor = np.random.default_rng(0).permutation(np.flatnonzero(fields["status"] == UNSOLVED))

    def record(parts: list[Array], i: int, end: Solved) -> None:
        nonlocal done
        solved.absorb(parts[i], end)
        done += parts[i].size
        if verbose:
            last = "\n" if done == poor.size else ""
            print(f"\r{done:,} of {poor.size:,} searches", end=last, file=sys.stderr, flush=True)

    while done < poor.size:
        wave = poor[done : done + min(max(done, FIRST_WAVE), LARGEST_WAVE)]
        job.hints = _some_solutions(fields)
        if pool.are_parallel:
            parts = np.array_split(wave, min(wave.size, 2 * pool.count))
            pool.each(job.solve_each, [*map(data.chunk, parts)], {}, partial(record, parts))
        else:  # one at a time, so that an interrupt loses no fit that has ended
            for part in wave[:, None]:
                record([part], 0, job.solve_each(data.chunk(part)))


def _some_solutions(fields: dict[str, Array]) -> Array:
    good = np.flatnonzero(fields["status"] > 0)
    return fields["x"][good[:: good.size // HINTS + 1]]


def shared_start(job: Job, chunk: Chunk, shared: list[int], apart: Array) -> Array:
    """The start of a shared fit, given each curve's own best minimum, which may be NaN.

    The curves may disagree. So the values of some are held in turn for all, and at the cheapest
    the other parameters are searched again.
    """
    known = np.flatnonzero(np.isfinite(apart).all(axis=1))
    if not known.size:
        raise ValueError(
            "search=True with `shared` starts from the fits of single curves, but none of them "
            "has a solution by itself. Give a closer `p0`, without `search`."
        )
    local = replace(job, single=job.single._replace(search=False), has_start=True)
    starts = np.where(np.isnan(apart), chunk.x0, apart)

    def held_at(values: Array) -> Chunk:
        lb, ub = chunk.lb.copy(), chunk.ub.copy()
        lb[:, shared] = ub[:, shared] = np.clip(values, lb[:, shared], ub[:, shared])
        return chunk._replace(x0=np.clip(starts, lb, ub), lb=lb, ub=ub)

    def total(held: Chunk) -> tuple[int, float]:
        costs = local.solve(held).fields["cost"]
        return int(np.isnan(costs).sum()), float(np.nansum(costs))

    proposals = apart[known[:: known.size // (PROPOSALS + 1) + 1]][:, shared]
    best = min(map(held_at, proposals), key=total)
    solved = (again := replace(job, has_start=True)).solve(best)
    again.hints = _some_solutions(solved.fields)
    found = again.solve_each(best, solved).fields["x"]
    return np.where(np.isnan(found), best.x0, found)
