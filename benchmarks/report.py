"""Timing, progress, and Markdown tables."""

import sys
import time
from typing import NamedTuple

import numpy as np


class Table(NamedTuple):
    title: str
    header: list
    rows: list

    def __str__(self):
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        body = ("| " + " | ".join(map(_cell, line)) + " |" for line in lines)
        return "\n".join([f"### {self.title}", "", *body, ""])


def _cell(value):
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def progress(items, name=lambda item: getattr(item, "name", item)):
    """Yield the items, telling standard error how far along we are."""
    items = list(items)
    for count, item in enumerate(items, 1):
        print(f"[{count}/{len(items)}] {name(item)}", file=sys.stderr, flush=True)
        yield item


def timed(function, budget=3.0, repeats=5, clock=time.perf_counter):
    """The least time of up to `repeats` calls that fit in `budget` seconds, and the last result."""
    times = []
    while len(times) < repeats and sum(times) < budget:
        result = None  # or it would count in the peak memory of the next call
        start = clock()
        result = function()
        times.append(clock() - start)
    return min(times), result


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))
