"""The verdict on a point. Nothing outside this package makes a positive status."""

from .judge import Judge
from .verdicts import Stop

__all__ = ["Judge", "Stop"]
