"""The three shapes that a user's set can have. No base class is needed."""

from __future__ import annotations

from typing import Protocol, runtime_checkable

from .._common import Array


@runtime_checkable
class Projector(Protocol):
    """A closed set with an exact Euclidean projection. A plain function works too.

    If the set is not convex, the answer is a fixed point of the projected gradient.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy_lmip import Projector
    >>> class Orthant:
    ...     def project(self, y):
    ...         return np.maximum(y, 0)
    >>> isinstance(Orthant(), Projector)
    True
    """

    def project(self, y: Array, /) -> Array:
        """The point of the set nearest to `y`, in the shape of `y`."""


@runtime_checkable
class InexactProjector(Protocol):
    """A closed convex set with a projection that may stop early.

    Examples
    --------
    >>> from scipy_lmip import InexactProjector, Spectrahedron
    >>> isinstance(Spectrahedron(3), InexactProjector)
    True
    """

    def project_inexact(self, y: Array, eps: float, start: Array | None, /) -> Array:
        """A point p of the set with ``<y - p, z - p> <= eps`` for every z in the set.

        `start` is a point of the set to begin from, or None on the first call.
        """


@runtime_checkable
class LinearMinimizer(Protocol):
    """A compact convex set over which a linear function can be minimised.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy_lmip import LinearMinimizer
    >>> class Cube:
    ...     def linear_minimizer(self, c):
    ...         return np.where(c > 0, -1.0, 1.0)
    >>> isinstance(Cube(), LinearMinimizer)
    True
    """

    def linear_minimizer(self, c: Array, /) -> Array:
        """A point z of the set with the least ``<c, z>``, in the shape of `c`."""
