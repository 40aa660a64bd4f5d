"""Robust losses: the cost, and the row weights that turn it into a least-squares model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._common import EPS, Array, UserCall, inner, real_array, show

Derivatives = tuple[Array, Array, Array]
LEAST_CURVATURE = 1e-2  # an outlier keeps at least this share of its reweighted curvature
STIFFENING, RELAXING = 10.0, 0.3  # factors on that share
REACH = 3.0  # a residual may move this many times as far as it last did
SHORTEST_DISTANCE = 1e-6  # relative; over less, rounding spoils the mean curvature


def _soft_l1(z: Array) -> Derivatives:
    root = np.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / (root * (1 + z))


def _huber(z: Array) -> Derivatives:
    root, outlier = np.sqrt(np.maximum(z, 1.0)), z > 1
    return np.where(outlier, 2 * root - 1, z), 1 / root, np.where(outlier, -0.5 / root**3, 0.0)


def _cauchy(z: Array) -> Derivatives:
    slope = 1 / (1 + z)
    return np.log1p(z), slope, -slope * slope


def _arctan(z: Array) -> Derivatives:
    slope = 1 / (1 + z * z)
    return np.arctan(z), slope, -2 * z * slope * slope


LOSSES = {"soft_l1": _soft_l1, "huber": _huber, "cauchy": _cauchy, "arctan": _arctan}


class Loss:
    """The cost ½ Σ s² rho(F² / s²) over the first `count` residuals, and ½ F² over the rest.

    The true curvature of an outlier is zero or negative, which makes a useless model far from the
    solution. So each row gets the loss's mean curvature over the way that it may yet move towards
    zero. For the whole way that is reweighted least squares, whose model lies above the loss; as
    the residuals settle it becomes Newton's method.
    """

    def __init__(self, rho: Callable[[Array], Any], f_scale: float) -> None:
        self.rho, self.f_scale = rho, f_scale
        self.count: int | None = None
        self._reach: Array | float = np.inf
        self._least_curvature = LEAST_CURVATURE

    def _derivatives(self, residual: Array) -> tuple[Array, Derivatives]:
        z = (residual[: self.count] / self.f_scale) ** 2
        values = self.rho(z.copy())
        if isinstance(self.rho, UserCall):
            values = real_array(values, "loss(z)")
            if values.shape != (3, z.size):
                raise ValueError(f"`loss` must return shape {(3, z.size)}, got {values.shape}.")
        return z, values

    def cost(self, residual: Array) -> float:
        z, (rho, _, _) = self._derivatives(residual)
        rest = residual[z.size :]
        return 0.5 * float(self.f_scale**2 * rho.sum() + inner(rest, rest))

    def shares(self, residual: Array) -> Array:
        """Each residual's part of the cost."""
        return 0.5 * self.f_scale**2 * self._derivatives(residual)[1][0]

    def influence(self, residual: Array) -> tuple[Array, Array]:
        """The first and the second derivative of the cost by each residual."""
        z, (_, slope, bend) = self._derivatives(residual)
        return slope * residual, slope + 2 * bend * z

    def weigh(
        self, residual: Array, exact: bool = False, reach: Array | None = None
    ) -> tuple[Array, Array]:
        """Row weights w and a residual r such that ½‖r + w J d‖² models the cost.

        `exact` gives the weights of SciPy's `result.jac`. `reach` says how far each residual
        may yet move, in place of what was learnt.
        """
        z, (_, slope, bend) = self._derivatives(residual)
        curvature, least = slope + 2 * bend * z, np.array(EPS)
        if not exact:
            size = abs(residual[: z.size])
            distance = np.minimum(
                np.maximum(self._reach if reach is None else reach, SHORTEST_DISTANCE * size), size
            )
            pull = self._derivatives(size - distance)[1][1] * (size - distance)
            curvature = np.fmax(curvature, (slope * size - pull) / distance)
            least = np.maximum(self._least_curvature * abs(slope), EPS**2)
        weights, weighted = np.ones(residual.size), residual.copy()
        weights[: z.size] = np.sqrt(np.fmax(curvature, least))
        weighted[: z.size] *= slope / weights[: z.size]
        return weights, weighted

    def learn(self, change: Array) -> None:
        """Note how far the residuals moved in a step."""
        self._reach = REACH * abs(change[: self.count])

    def stiffen(self) -> bool:
        """Move towards reweighted least squares, after a step that the loss did not bear out.

        False if the model is there already.
        """
        before = self._least_curvature
        self._least_curvature = min(1.0, STIFFENING * before)
        return before < 1

    def relax(self) -> None:
        """Move back towards Newton's method, after a step that did as well as was predicted."""
        self._least_curvature = max(LEAST_CURVATURE, RELAXING * self._least_curvature)


def check_loss(loss: Any, f_scale: Any, errors: dict[str, Any]) -> Loss | None:
    """The loss, or None for plain least squares."""
    if callable(loss):
        rho: Callable[[Array], Any] = UserCall(loss, errors)
    elif loss in LOSSES:
        rho = LOSSES[loss]
    elif loss == "linear":
        return None
    else:
        raise ValueError(f"`loss` must be callable or in {['linear', *LOSSES]}, got {show(loss)}.")
    scale = real_array(f_scale, "f_scale")
    if scale.size != 1 or not 0 < abs(scale.item()) < np.inf:
        raise ValueError(f"`f_scale` must be a positive number, got {show(f_scale)}.")
    return Loss(rho, abs(scale.item()))
