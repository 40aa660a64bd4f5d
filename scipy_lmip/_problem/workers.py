"""The `workers` argument: spreading calls over processes or machines."""

import numbers
import os
import pickle
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from typing import Any, Self

import numpy as np

from .._common import show

CHUNKS = 4  # for each process of a pool
Receive = Callable[[int, Any], None]  # takes the position of an item, and its value


class Workers:
    """Maps a function like `map`, and raises its exceptions as they were raised.

    A pool that it starts is closed at the end of the `with` block. The user's never is.
    """

    def __init__(self, workers: Any) -> None:
        self._pool: ProcessPoolExecutor | None = None
        self._spread: Any = None
        self.count = 1  # of processes or threads
        if workers is None:
            pass
        elif isinstance(workers, numbers.Integral):
            if workers != -1 and int(workers) < 1:
                raise ValueError(
                    f"`workers` must be at least 1, or -1 for all cores, got {workers}."
                )
            self.count = os.cpu_count() or 1 if workers == -1 else int(workers)
            self._spread = None if workers == 1 else self._on_own_pool
        else:
            self._spread = workers if callable(workers) else getattr(workers, "map", None)
            if not callable(self._spread):
                raise TypeError(
                    "`workers` must be an integer, a map-like callable or executor, "
                    f"got {show(workers)}."
                )
            self.count = _count_workers(getattr(workers, "__self__", workers))
        self.are_parallel = self._spread is not None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, *_: object) -> None:
        if self._pool:
            if kind is not None and issubclass(kind, KeyboardInterrupt):  # do not wait for them
                for process in list(getattr(self._pool, "_processes", {}).values()):
                    process.terminate()
            self._pool.shutdown(cancel_futures=True)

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
                    value.raise_here(partial(_run, function, errors, item))
                receive(i, value)
        except BaseException:
            for outcome in outcomes if isinstance(outcomes, list) else ():
                getattr(outcome, "cancel", bool)()
            getattr(outcomes, "close", bool)()
            raise

    def _on_own_pool(self, function: Callable[[Any], Any], items: list[Any]) -> Iterator[Any]:
        """Map over a pool of processes, which is started at the first call."""
        if self._pool is None:
            try:
                pickle.dumps(function)
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                error.add_note(
                    "With an integer `workers`, the function and its arguments must pickle."
                )
                raise
            self._pool = ProcessPoolExecutor(self.count)
        try:
            chunk = max(1, len(items) // (CHUNKS * self.count))
            yield from self._pool.map(function, items, chunksize=chunk)
        except BrokenProcessPool as error:
            error.add_note(
                "A process of `workers` died: the function crashed, or ran out of memory."
            )
            raise


def _count_workers(executor: Any) -> int:
    """The workers of an executor, a pool or a Dask client, or else the cores of this machine."""
    client = getattr(executor, "_client", executor)
    if hasattr(client, "nthreads"):
        return sum(client.nthreads().values()) or 1
    count = getattr(executor, "_max_workers", None) or getattr(executor, "_processes", None)
    return count if isinstance(count, int) else os.cpu_count() or 1


def _run(function: Callable[[Any], Any], errors: Any, item: Any) -> Any:
    try:
        with np.errstate(**errors):
            return function(item)
    except BaseException as error:
        return _Raised(error, traceback.format_exc())


class _Raised:
    """An exception on its way back from a worker. It always unpickles, unlike some of them."""

    def __init__(self, error: BaseException | None, trace: str, remote: bool = False) -> None:
        self.error, self.trace, self.remote = error, trace, remote

    def __reduce__(self) -> tuple[Any, ...]:
        error = self.error
        for form in (error, _Parts(error)):
            try:
                packed = pickle.dumps(form)
                copy = pickle.loads(packed)
                if type(copy) is type(error) and str(copy) == str(error):
                    return _unpack, (packed, self.trace)
            except Exception:
                continue
        return _Raised, (None, self.trace, True)

    def raise_here(self, repeat: Callable[[], Any]) -> None:
        """Raise it. One that could not travel is raised by making the same call here."""
        raised = self if self.error is not None else repeat()
        if not isinstance(raised, _Raised) or raised.error is None:
            raise RuntimeError(f"A worker raised an exception that does not pickle:\n{self.trace}")
        if raised.remote:
            raise raised.error from RuntimeError(f"on a worker:\n{self.trace}")
        raise raised.error


def _unpack(packed: bytes, trace: str) -> _Raised:
    try:
        return _Raised(pickle.loads(packed), trace, True)
    except Exception:  # its class is unknown here
        return _Raised(None, trace, True)


class _Parts:
    """Pickles an exception without its `__init__`, whose arguments may not be its `args`."""

    def __init__(self, error: Any) -> None:
        self.error = error

    def __reduce__(self) -> tuple[Any, ...]:
        return _assemble, (type(self.error), self.error.args, vars(self.error))


def _assemble(kind: type[BaseException], args: tuple[Any, ...], state: Any) -> BaseException:
    error = kind.__new__(kind, *args)
    vars(error).update(state)
    return error
