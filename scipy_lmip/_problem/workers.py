"""The `workers` argument: spreading difference probes over processes or machines."""

import multiprocessing
import numbers
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from .._common import show, warn

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


@contextmanager
def open_workers(workers: Any, idle: bool) -> Iterator[Mapper]:
    """A function like `map`. A pool started here is closed on the way out; the user's never is."""
    if workers is None or (isinstance(workers, numbers.Integral) and workers == 1):
        yield map
        return
    if idle:
        message = "`workers` runs difference probes, so it has no effect with a callable `jac`."
        warn(message)
        yield map
        return
    if isinstance(workers, numbers.Integral):
        if int(workers) > 1 or workers == -1:
            with multiprocessing.Pool(None if workers == -1 else int(workers)) as pool:
                yield pool.map
        else:
            raise ValueError(f"`workers` must be at least 1, or -1 for all cores, got {workers}.")
        return
    spread = workers if callable(workers) else getattr(workers, "map", None)
    if not callable(spread):
        raise TypeError(
            f"`workers` must be an integer, a map-like callable or executor, got {show(workers)}."
        )

    def mapper(function: Callable[[Any], Any], points: Iterable[Any]) -> list[Any]:
        # A Dask client's `map` hands back futures.
        return [v.result() if hasattr(v, "result") else v for v in spread(function, list(points))]

    yield mapper
