"""What `confidence_interval` returns. Pickles name this module, so it keeps its path."""

from typing import Any, NamedTuple


class Interval(NamedTuple):
    """The lowest and the highest value that the data allow."""

    low: Any
    high: Any
