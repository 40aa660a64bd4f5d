"""Second derivatives of F that come free, from the change of the Jacobian over the last step."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._common import TINY, Array, norm
from .._linalg.dense import DenseJacobian
from .._linalg.jacobian import Jacobian
from .._linalg.model import Model, build_model
from .._steps.base import Step

SECANT_SIZE = 200  # unknowns up to which the dense secant matrix is kept
LARGE_RESIDUAL = 0.2  # a step that gains less than this share of the cost (Fletcher and Xu 1987)
BETTER = 0.5  # the secant model is used while its error is at most this share of Gauss-Newton's
SINGULAR = 1e-13  # eigenvalues of the scaled Hessian below this share of the largest are rounding
MISPREDICTED = 0.1  # error of the gain ratio from which it is worth trying


class Bend:
    """Predicts the error of the linear model, as in Schnabel and Frank's tensor method (1984).

    It is exact for a quadratic F, apart from what the last step `d` says nothing about.
    """

    def __init__(self, old: Jacobian, last: Step, error: float) -> None:
        """`error` is the model's error over the last step, relative to the change in F."""
        self.old, self.last, self._rate = old, last, error / (last.length or math.inf)
        self.along: Array = last.d

    def error(self, model: Model, step: Step, negligible: float) -> Array | None:
        """The error along a step, unless it is a `negligible` share of the change in F."""
        last = self.last
        if self._rate * step.length < negligible and not step.mu:
            return None
        self.along = last.d * (model.scale / (model.length(last.d) or math.inf)) ** 2
        share, second = self.along.dot(step.d), model.jacobian.dot(last.d) - last.image
        error = share * (step.image - self.old.dot(step.d) - (0.5 * share) * second)
        return error if norm(error) > negligible * norm(step.image) else None

    def feedback(self, step: Step, corrected: Step) -> float:
        """The factor on the error that allows for the correction's own effect on it."""
        share = self.along.dot(step.d)
        growth = self.along.dot(corrected.d) / share - 1 if share else 0.0
        return (2 / (1 + math.sqrt(max(1 - 4 * growth, 0.0)))) ** 2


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
        if not np.isfinite(hessian).all():
            return None
        values, vectors = np.linalg.eigh(hessian)
        floor = SINGULAR * values[-1]
        if not floor > 0 or (values[0] < -floor and not self._known):
            return None
        root = np.sqrt(np.maximum(abs(values), floor))
        inverse = (vectors / root).T / scale
        if not norm(inverse.dot(plain.gradient)) < 2 * norm(plain.residual) and not self._known:
            return None
        return NewtonModel.build(plain, (vectors * root).T * scale, inverse)


class NewtonModel(NamedTuple):
    """A model with the Hessian RᵀR, written as least squares so that any step solver takes it."""

    model: Model
    inverse: Array  # R⁻ᵀ
    plain: Model

    @classmethod
    def build(cls, plain: Model, root: Array, inverse: Array) -> "NewtonModel":
        model = build_model(plain.x, inverse.dot(plain.gradient), DenseJacobian(root), plain.scale)
        return cls(model, inverse, plain)

    def solve(self, solve: Callable[[Model], Step], error: Array | None = None) -> Step:
        """The step, if the Gauss-Newton model's residual is off by `error`.

        An estimated Hessian cannot vouch for convergence, so the step counts as damped.
        """
        model, jacobian = self.model, self.plain.jacobian
        if error is not None:
            model = model.with_residual(model.residual + self.inverse.dot(jacobian.tdot(error)))
        step = solve(model)
        return step._replace(image=jacobian.dot(step.d), mu=step.mu or TINY)
