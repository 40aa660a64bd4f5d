"""The `workers` argument: spreading calls over processes or machines."""

import numbers
import os
import pickle
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ._calls import or_none
from ._common import Array, Quiet, show, warn

AGREEMENT = 1e-6  # of two processes, which may differ in their threads and so in rounding
ASSUMED_WORKERS = 16
Receive = Callable[[int, Any], None]  # takes the position of an item, and its value


class Workers:
    """Maps a function like `map`, and raises its exceptions as they were raised."""

    def __init__(self, workers: Any) -> None:
        self._spread: Any = None
        self.count = 1  # of processes or threads
        if isinstance(workers, numbers.Integral):
            import joblib  # only now, for that takes a tenth of a second

            if workers != -1 and int(workers) < 1:
                raise ValueError(
                    f"`workers` must be at least 1, or -1 for all cores, got {workers}."
                )
            self.count = joblib.cpu_count() if workers == -1 else int(workers)
            self._spread = None if self.count == 1 else self._on_processes
        elif workers is not None:
            self._spread = workers if callable(workers) else getattr(workers, "map", None)
            if not callable(self._spread):
                raise TypeError(
                    "`workers` must be an integer, a map-like callable or executor, "
                    f"got {show(workers)}."
                )
            self.count = _count_workers(getattr(workers, "__self__", workers))
        self.are_parallel = self._spread is not None

    def expect_same(self, function: Callable[[Array], Array], item: Array) -> None:
        """Our processes import the user's modules afresh, and so may compute something else."""
        if self._spread != self._on_processes or (here := or_none(function, item.copy())) is None:
            return
        here, there = np.array(here), np.array(self.map(function, [item], {"all": "ignore"})[0])
        allowed = AGREEMENT * np.nan_to_num(abs(here)).max(initial=0.0)
        if here.shape != there.shape or (abs(here - there) > allowed).any():
            self._run_here(
                "gives other values in a new process, as it does if a global of its module has "
                "been changed. Pass that as an argument."
            )

    def _run_here(self, reason: str) -> None:
        warn(f"`workers` has no effect, for the function {reason}")
        self._spread = map

    def map(self, function: Callable[[Any], Any], items: Iterable[Any], errors: Any) -> list[Any]:
        """The function's value for each item, computed under NumPy's error settings `errors`."""
        values: list[Any] = []
        self.each(function, list(items), errors, lambda _, value: values.append(value))
        return values

    def each(
        self, function: Callable[[Any], Any], items: list[Any], errors: Any, receive: Receive
    ) -> None:
        """Hand on each value as it arrives. Work that is no longer waited for is cancelled."""
        outcomes = self._spread(partial(_run, function, errors), items)
        try:
            for i, (item, value) in enumerate(zip(items, outcomes, strict=True)):
                value = value.result() if hasattr(type(value), "result") else value  # Dask's future
                if isinstance(value, _Raised):
                    with np.errstate(**errors):
                        value.raise_here(partial(function, item))
                receive(i, value)
        except BaseException:
            for outcome in outcomes if isinstance(outcomes, list) else ():
                getattr(outcome, "cancel", bool)()
            with Quiet():  # joblib warns of the tasks that it drops
                getattr(outcomes, "close", bool)()
            raise

    def _on_processes(self, function: Callable[[Any], Any], items: list[Any]) -> Iterator[Any]:
        from joblib import Parallel, delayed

        parallel = Parallel(self.count, backend="loky", return_as="generator", max_nbytes=None)
        try:
            yield from parallel(map(delayed(function), items))
        except pickle.PicklingError:
            self._run_here(
                "or something that it uses does not pickle, as a lock or a pool of threads does "
                "not. Define it in a module."
            )
            yield from map(function, items)


def _count_workers(executor: Any) -> int:
    """Only a Dask client tells. Any other executor gets work for a large machine at least."""
    if hasattr(executor, "nthreads"):
        return sum(executor.nthreads().values()) or 1
    return max(os.cpu_count() or 1, ASSUMED_WORKERS)


def _run(function: Callable[[Any], Any], errors: Any, item: Any) -> Any:
    try:
        with np.errstate(**errors):
            return function(item)
    except BaseException as error:
        with suppress(Exception):
            if str(pickle.loads(packed := pickle.dumps(error))) == str(error):
                return _Raised(traceback.format_exc(), packed)
        return _Raised(traceback.format_exc(), None)


class _Raised(NamedTuple):
    """An exception on its way back. One that does not unpickle would break or hang an executor."""

    trace: str
    packed: bytes | None

    def raise_here(self, repeat: Callable[[], Any]) -> NoReturn:
        """One that could not travel is raised by making the same call here."""
        remote = RuntimeError(f"A worker raised an exception:\n{self.trace}")
        if self.packed is not None:
            raise pickle.loads(self.packed) from remote
        repeat()
        raise remote
