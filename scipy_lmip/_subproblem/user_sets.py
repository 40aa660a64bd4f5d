"""The oracles of a user's own sets."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._common import Array, inner, norm, show, unmasked
from .._linalg.layout import Layout
from ..sets._base import Linearized, Oracle
from ..sets._derivatives import Tabulated
from .conditional_gradient import IDENTITY, Hull

GRADIENT_STEPS = 300  # cost about one Newton solve, whose derivatives are by differences
PROBES = 3  # random points whose projections are compared before a run starts
# Relative error of a projector that is no sign yet that its set is not convex
PROJECTOR_ERROR = 1e-4


class UserMethod:
    """A method of a user's set, on flat vectors, with its answer checked."""

    def __init__(self, method: Callable[..., Any], layout: Layout, name: str) -> None:
        self.method, self.layout, self.name = method, layout, name

    def shaped(self, x: Array) -> Array:
        return self.layout.view(x.copy())

    def __call__(self, y: Array, *more: Any) -> Array:
        layout, answer = self.layout, self.method(self.shaped(y), *more)
        array = np.array(unmasked(answer), ndmin=1)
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


class ProjectorOracle(Oracle):
    """A user's `project`, which is watched for signs that its set is not convex."""

    is_known, gradient_steps = False, GRADIENT_STEPS

    def __init__(self, method: UserMethod) -> None:
        self._method = method
        self._last: tuple[Array, Array, float] | None = None  # a point, its normal, and its size

    def _project(self, y: Array, eps: float) -> Array:
        point = self._method(y)
        if self.is_convex:
            self._watch(point, y - point)
        return point

    def _watch(self, point: Array, normal: Array) -> None:
        """No point of a convex set lies beyond the tangent plane at another."""
        size = norm(point)
        if self._last:
            other, outward, extent = self._last
            chord = point - other
            beyond = max(inner(outward, chord), -inner(normal, chord))
            if beyond > 0:
                lengths = norm(chord) + norm(normal) + norm(outward)
                self.is_convex = beyond <= PROJECTOR_ERROR * lengths * (
                    max(size, extent) + PROJECTOR_ERROR * lengths
                )
        self._last = point, normal, size

    def examine(self, x: Array) -> None:
        """Test the convexity before anything relies on it."""
        random = np.random.default_rng(0)
        size = (norm(x) or 1.0) / np.sqrt(x.size)
        symmetrize = self._method.layout.symmetrize
        before = self.project(x)
        for _ in range(PROBES):
            point = self.project(x + size * symmetrize(random.standard_normal(x.size)))
            self.project(0.4 * before + 0.6 * point)
            before = point


class InexactOracle(Oracle):
    """A user's `project_inexact`, started from its last answer."""

    is_known = is_exact = False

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

    is_known = is_exact = False

    def __init__(self, linear_minimizer: Callable[[Array], Array]) -> None:
        self.linear_minimizer = linear_minimizer
        self.hull: Hull | None = None

    def _project(self, y: Array, eps: float) -> Array:
        if self.hull is None:
            first = self.linear_minimizer(-y if y.any() else np.ones(y.size))
            self.hull = Hull(self.linear_minimizer, first)
            self.extent = norm(first)
        p, self.gap = self.hull.minimize(IDENTITY, y, np.zeros(y.size), lambda _, gap: gap <= eps)
        return p

    def most_descent(self, x: Array, gradient: Array) -> float:
        return inner(gradient, x - self.linear_minimizer(gradient))

    def linearize(self, y: Array) -> Linearized:
        point = self.project(y)
        assert self.hull is not None
        face = Tabulated(self.hull.face())
        return point, lambda: face
