"""A secant estimate of the part of the Hessian that Gauss-Newton leaves out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._common import TINY, Array, norm
from .._linalg.dense import DenseJacobian
from .._linalg.hessian_root import hessian_root
from .._linalg.model import Model, build_model
from .._subproblem.steps.base import Step

SECANT_SIZE = 200  # unknowns up to which the dense secant matrix is kept
LARGE_RESIDUAL = 0.2  # a step that gains less than this share of the cost (Fletcher and Xu 1987)
BETTER = 0.5  # the secant model is used while its error is at most this share of Gauss-Newton's
SINGULAR = 1e-13  # eigenvalues of the scaled Hessian below this share of the largest are rounding
MISPREDICTED = 0.1  # error of the gain ratio from which it is worth trying


class Secant:
    """An estimate S of Σ Fᵢ ∇²Fᵢ, the term of the Hessian that Gauss-Newton leaves out.

    It matters only where residuals stay large. The update is Dennis, Gay and Welsch's (1981).
    A `known` first estimate is believed from the start, and is never scaled down.
    """

    def __init__(self, known: Array | None = None) -> None:
        self.matrix = known
        self._known = self._wanted = known is not None

    def update(self, old: Model, new: Model, step: Step, actual: float, cost: float) -> None:
        """Learn from an accepted step, and decide whether the next one should use S."""
        d, self._wanted = step.d, False
        if not self._known and (actual > LARGE_RESIDUAL * cost or d.size > SECANT_SIZE):
            self.matrix = None
            return
        missed = -float(old.gradient.dot(d) + 0.5 * step.image.dot(step.image)) - actual
        if self.matrix is None:
            if abs(missed) < MISPREDICTED * actual or not isinstance(new.jacobian, DenseJacobian):
                return
            self.matrix = np.zeros((d.size, d.size))
        image = self.matrix.dot(d)
        believed = image.dot(d)
        self._wanted = abs(missed - 0.5 * believed) < BETTER * abs(missed)
        if self._known:
            self._wanted = self._wanted or actual < LARGE_RESIDUAL * cost
        wanted = new.gradient - old.jacobian.tdot(new.residual)
        change = new.gradient - old.gradient
        curvature = change.dot(d)
        if not curvature > 0:
            return
        sizing = min(1.0, abs(wanted.dot(d) / believed)) if believed and not self._known else 1.0
        miss, change = wanted - sizing * image, change / curvature
        half = (miss - (0.5 * miss.dot(d)) * change)[:, None] * change
        self.matrix = sizing * self.matrix + (half + half.T)

    def model(self, plain: Model) -> "NewtonModel | None":
        """A model with the Hessian JᵀJ + S, if that is wanted and convex."""
        if not self._wanted or self.matrix is None:
            return None
        jacobian = plain.jacobian.dense()
        scale = np.maximum(plain.scale, np.sqrt(abs(self.matrix.diagonal())))
        hessian = (jacobian.T.dot(jacobian) + self.matrix) / (scale * scale[:, None])
        root = hessian_root(hessian, scale, SINGULAR)
        if root is None:
            return None
        residual = root.inverse.dot(plain.gradient)
        # An estimate that is indefinite, or that promises several times the cost, is wrong.
        if not (self._known or (root.is_convex and norm(residual) < 2 * norm(plain.residual))):
            return None
        model = build_model(plain.x, residual, DenseJacobian(root.matrix), plain.scale)
        return NewtonModel(model, root.inverse, plain)


class NewtonModel(NamedTuple):
    """A model with the Hessian RᵀR, beside the `plain` Gauss-Newton model at the same point."""

    model: Model
    inverse: Array  # R⁻ᵀ
    plain: Model

    def solve(self, solve: Callable[[Model], Step], error: Array | None = None) -> Step:
        """The step, if the Gauss-Newton model's residual is off by `error`.

        An estimated Hessian cannot vouch for convergence, so the step counts as damped.
        """
        model, jacobian = self.model, self.plain.jacobian
        if error is not None:
            model = model.with_residual(model.residual + self.inverse.dot(jacobian.tdot(error)))
        step = solve(model)
        return step._replace(image=jacobian.dot(step.d), mu=step.mu or TINY)
