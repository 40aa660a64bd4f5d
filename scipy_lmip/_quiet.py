"""Hiding the warnings of one thread. `warnings.catch_warnings` would hide those of all."""

import threading
import warnings
from contextlib import suppress
from typing import Any, Self, cast


class Quiet:
    """Within a `with` block, this thread's warnings are counted and not shown, while it `is_on`.

    It acts as the pattern of an "ignore" filter, which matches only in its own thread.
    """

    pattern = "(?!)"  # for those who pass the filters on to other processes: it matches nothing

    def __enter__(self) -> Self:
        self.count, self._thread, self.is_on = 0, threading.get_ident(), True
        self._filters = cast(list[Any], warnings.filters)
        self._filter = ("ignore", self, Warning, None, 0)
        self._filters.insert(0, self._filter)
        return self

    def __exit__(self, *_: object) -> None:
        self._thread = 0  # another thread may have copied the filters meanwhile
        with suppress(ValueError):  # or have reset them
            self._filters.remove(self._filter)

    def match(self, message: str) -> bool:
        is_own = self.is_on and threading.get_ident() == self._thread
        self.count += is_own
        return is_own
