"""Oracles: what a set becomes for one solve. Warm starts live here, never in the set."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from .._common import EPS, Array, Matrix, norm, show
from .._problem.layout import Layout
from .._qp.conditional_gradient import Hull

FIRST_TOLERANCE = 1e-12  # eps for projecting x0, relative to its squared norm
ACTIVE = 1e-7  # a point this close, relatively, to a set's boundary counts as on it
RETRIES = 30


class Oracle(ABC):
    """Answers one question: an eps-projection of a flat vector onto a closed convex set."""

    count = 0  # projections made
    gap = 0.0  # the eps that the last projection is known to meet

    def project(self, y: Array, eps: float = 0.0) -> Array:
        """A point p of the set with <y - p, z - p> <= eps for all its z. It may be y itself."""
        self.count += 1
        return self._project(y, eps)

    @abstractmethod
    def _project(self, y: Array, eps: float) -> Array: ...

    def enter(self, x0: Array, theta: float) -> Array:
        """The first point: x0 if it is feasible, and otherwise its projection."""
        share = FIRST_TOLERANCE if theta else 0.0
        size = norm(x0)
        p = self.project(x0, share * (size or 1.0) ** 2)
        if not size and self.gap > share * norm(p) ** 2 > 0:  # only the answer shows the units
            p = self.project(x0, share * norm(p) ** 2)
        return p

    def project_step(self, x: Array, y: Array, theta: float) -> Array:
        """A projection p of y with eps = theta² ‖p - x‖², as in Step 3 of G-LMM-IP.

        The tolerance depends on the answer, so it is tightened until the answer meets it.
        """
        reach = norm(y - x)
        eps = (theta * reach) ** 2
        for _ in range(RETRIES):
            p = self.project(y, eps)
            if not self.gap:
                break
            needed = max((theta * norm(p - x)) ** 2, 4 * EPS * reach * norm(p))
            if self.gap <= needed or eps <= needed:
                break
            eps = max(needed / 2, eps * 1e-3)
        return p

    def normals(self, x: Array) -> Matrix | None:
        """Rows that span the directions which the set forbids at x, or None if unknown."""
        return None


class UserMethod:
    """A method of a user's set, on flat vectors, with its answer checked."""

    def __init__(self, method: Callable[..., Any], layout: Layout, name: str) -> None:
        self.method, self.layout, self.name = method, layout, name

    def shaped(self, x: Array) -> Array:
        return self.layout.view(x.copy())

    def __call__(self, y: Array, *more: Any) -> Array:
        layout, answer = self.layout, self.method(self.shaped(y), *more)
        array = np.array(answer, ndmin=1)
        if array.dtype.kind not in ("biufc" if layout.is_complex else "biuf"):
            raise ValueError(f"`{self.name}` must return a point of the set, got {show(answer)}.")
        if array.shape != layout.shape:
            raise ValueError(
                f"`{self.name}` must return the shape {layout.shape} of its argument, "
                f"got shape {array.shape}."
            )
        if not np.isfinite(array).all():
            raise ValueError(
                f"`{self.name}` must return finite values, got NaN or infinity in {show(array)} "
                f"for {show(layout.view(y))}."
            )
        return layout.flatten(array)


class ExactOracle(Oracle):
    """A set with an exact projection, which meets any eps."""

    def __init__(
        self,
        projection: Callable[[Array], Array],
        normals: Callable[[Array], Matrix] | None = None,
    ) -> None:
        self._projection, self._normals = projection, normals

    def _project(self, y: Array, eps: float) -> Array:
        return self._projection(y)

    def normals(self, x: Array) -> Matrix | None:
        return self._normals(x) if self._normals else None


class InexactOracle(Oracle):
    """A user's `project_inexact`, started from its last answer."""

    def __init__(self, method: UserMethod, exact: UserMethod | None) -> None:
        self._method, self._exact = method, exact
        self._last: Array | None = None

    def _project(self, y: Array, eps: float) -> Array:
        if self._exact and not eps:
            self._last = self._exact(y)
        else:
            start = None if self._last is None else self._method.shaped(self._last)
            self._last = self._method(y, float(eps), start)
        self.gap = eps
        return self._last


class HullOracle(Oracle):
    """A set that offers only `linear_minimizer`, projected onto by conditional gradient."""

    def __init__(self, linear_minimizer: Callable[[Array], Array]) -> None:
        self.linear_minimizer = linear_minimizer
        self.hull: Hull | None = None

    def _project(self, y: Array, eps: float) -> Array:
        if self.hull is None:
            first = self.linear_minimizer(-y if y.any() else np.ones(y.size))
            self.hull = Hull(self.linear_minimizer, first)
        p, self.gap = self.hull.minimize(lambda z: z - y, lambda r: r, lambda _, gap: gap <= eps)
        return p


class BuiltinSet(ABC):
    """A set of this package, which makes its own oracle."""

    @abstractmethod
    def _oracle(self, layout: Layout) -> Oracle:
        """A new oracle for an unknown with this layout. Raises ValueError if it does not fit."""
