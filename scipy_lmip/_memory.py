"""The option `max_dense_bytes`. It holds for a whole solve, in every layer that makes an array."""

from contextvars import ContextVar
from typing import Any

DEFAULT_LIMIT = 16 * 2**30
MODEST = 5e7  # the most entries of an array that only serves to be faster: 400 MB
LIMIT: ContextVar[float] = ContextVar("max_dense_bytes", default=DEFAULT_LIMIT)


class MemoryLimit:
    """A `with` block in which this thread keeps to the limit that the options give."""

    def __init__(self, options: dict[str, Any]) -> None:
        self.limit = options.get("max_dense_bytes", DEFAULT_LIMIT)

    def __enter__(self) -> None:
        self._token = LIMIT.set(self.limit)

    def __exit__(self, *_: object) -> None:
        LIMIT.reset(self._token)


def most_entries(wanted: float = MODEST) -> float:
    """`wanted`, or the most numbers that one array may hold if those are fewer."""
    return min(wanted, LIMIT.get() / 8)


def check_dense_size(shape: tuple[int, int], what: str, advice: str) -> None:
    """Refuse a dense float64 array above the limit, before it is allocated."""
    size, limit = 8 * shape[0] * shape[1], LIMIT.get()
    if size > limit:
        raise MemoryError(
            f"{what} would be a dense {shape[0]} x {shape[1]} array of {size / 2**30:.3g} GiB, "
            f"above the limit of {limit / 2**30:.3g} GiB. {advice}, or raise the limit with "
            "options={'max_dense_bytes': ...}."
        )
