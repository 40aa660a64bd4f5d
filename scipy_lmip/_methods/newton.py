"""Steps with the Hessian JᵀJ + S: in full for a small dense J, and else among the last moves."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._common import TINY, Array, norm
from .._linalg.dense import DenseJacobian
from .._linalg.hessian_root import hessian_root
from .._linalg.model import Model, build_model
from .._subproblem.steps.base import Step
from .secant import SECANT_SIZE, Secant

SINGULAR = 1e-13  # eigenvalues of the scaled Hessian below this share of the largest are rounding
DEPENDENT = 1e-8  # the same among moves, which may be nearly parallel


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


def is_in_full(plain: Model, secant: Secant) -> bool:
    """Whether the Hessian is small enough to be written out."""
    is_dense = isinstance(plain.jacobian, DenseJacobian)
    return secant.is_given or (is_dense and plain.x.size <= SECANT_SIZE)


def newton_model(plain: Model, secant: Secant) -> NewtonModel | None:
    """The full model, where S is a matrix that helps. Negative curvature counts by its size."""
    if secant.matrix is None or not (secant.is_useful and is_in_full(plain, secant)):
        return None
    jacobian = plain.jacobian.dense()
    scale = np.maximum(plain.scale, np.sqrt(abs(secant.matrix.diagonal())))
    hessian = (jacobian.T.dot(jacobian) + secant.matrix) / (scale * scale[:, None])
    if (root := hessian_root(hessian, scale, SINGULAR)) is None:
        return None
    residual = root.inverse.dot(plain.gradient)
    if not (secant.is_given or norm(residual) < 2 * norm(plain.residual)):
        return None  # it promises several times the cost
    model = build_model(plain.x, residual, DenseJacobian(root.matrix), plain.scale)
    return NewtonModel(model, root.inverse, plain)


def among_moves(model: Model, step: Step, secant: Secant) -> Array | None:
    """The minimiser in the span of a step and the last moves. It needs no further solve."""
    others = [move * (step.d != 0) for move in secant.moves]  # what a bound holds must stay
    moves = np.array([step.d, *others])
    images = np.array([step.image, *map(model.jacobian.dot, others)])
    weighted = moves * model.scale
    usual = images @ images.T + step.mu * weighted @ weighted.T
    hessian = usual + moves @ np.transpose([*map(secant.dot, moves)])
    scale = np.sqrt(usual.diagonal())
    root = hessian_root(hessian / (scale * scale[:, None]), scale, DEPENDENT)
    return root and -(root.inverse @ (moves @ model.gradient)) @ root.inverse @ moves
