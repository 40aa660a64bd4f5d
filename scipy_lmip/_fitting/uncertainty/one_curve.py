"""The profiles of one curve's parameters in a fit with shared ones, at the cost of that curve.

The other curves enter only through the shared parameters. Where they are many, they pin those so
closely that their cost is a quadratic in them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._api.memo import Memo
from ..._common import Array
from ..._problem.arguments import NO_BOUNDS, Arguments
from ..joint import Joint
from .eliminated import UNRESOLVED, Eliminated
from .scatter import Scatter


class OneCurve:
    """Makes each curve's problem, with the others as a few more residuals."""

    def __init__(self, joint: Joint, memo: Memo) -> None:
        self.curves, self.memo, result = joint.curves, memo, joint.result
        scatter = Scatter(result, True, 0, str)
        assert isinstance(scatter.inverse.solver, Eliminated)
        information, (places, owners, shared) = scatter.inverse.solver.information, self.curves
        columns = (result.jac @ np.eye(result.x.size, len(shared))).T
        gradients = np.transpose(
            [np.bincount(owners, c * result.fun, len(places)) for c in columns]
        )
        self._hessians = information.sum(axis=0) - information
        self._gradients = gradients.sum(axis=0) - gradients

    def problem(self, i: int) -> tuple[Arguments, list[Any]]:
        """Its start is the curve's part of the whole fit."""
        (single, curve), shared = self.memo.alone(i), self.curves.shared
        start, model = self.memo.x[self.curves.places[i]], curve.model(single.transposed)
        root, offset = _as_residuals(self._hessians[i], self._gradients[i])

        def residuals(p: Array) -> Array:
            return np.concatenate([model(p), root @ (p[shared] - start[shared]) + offset])

        box, own = self.memo.polyhedron, self.curves.places[i]
        bounds = (box.lb[own], box.ub[own]) if box else NO_BOUNDS
        return Arguments(residuals, start, bounds=bounds), single.items

    def within(self, i: int, of: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """A function of the whole fit's variables, as one of this curve's parameters."""
        x, own = self.memo.x.copy(), self.curves.places[i]

        def function(p: Array) -> Array:
            x[own] = p
            return of(x)

        return function


def _as_residuals(hessian: Array, gradient: Array) -> tuple[Array, Array]:
    """R and c, with which ½‖R d + c‖² has this Hessian and gradient."""
    sizes = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(hessian / sizes / sizes[:, None])
    roots, axes = np.sqrt(values[values > UNRESOLVED]), vectors.T[values > UNRESOLVED]
    return roots[:, None] * axes * sizes, axes @ (gradient / sizes) / roots
