"""Robust losses: the cost, and the row weights that turn it into a least-squares model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._common import EPS, Array, UserCall, real_array, show

Derivatives = tuple[Array, Array, Array]
LEAST_CAUTION = 1e-2  # an outlier keeps at least this share of its reweighted curvature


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
    solution. The model keeps at least `caution` times the curvature of reweighted least squares:
    at 1 it lies above the loss, and towards 0 it converges like Newton's method.
    """

    def __init__(self, rho: Callable[[Array], Any], f_scale: float) -> None:
        self.rho, self.f_scale = rho, f_scale
        self.count: int | None = None
        self.caution = 1.0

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
        return 0.5 * float(self.f_scale**2 * rho.sum() + rest.dot(rest))

    def weigh(self, residual: Array, exact: bool = False) -> tuple[Array, Array]:
        """Row weights w and a residual r such that ½‖r + w J d‖² models the cost.

        With `exact`, the weights are those of SciPy's `result.jac`.
        """
        z, (_, slope, bend) = self._derivatives(residual)
        least = EPS if exact else np.maximum(self.caution * abs(slope), EPS**2)
        weights, weighted = np.ones(residual.size), residual.copy()
        weights[: z.size] = np.sqrt(np.fmax(slope + 2 * bend * z, least))
        weighted[: z.size] *= slope / weights[: z.size]
        return weights, weighted

    def learn(self, ratio: float) -> None:
        """Trust the true curvature more after a step that beat the model, less after a poor one."""
        if ratio > 1.1:
            self.caution = max(self.caution / 3, LEAST_CAUTION)
        elif ratio < 0.5:
            self.caution = min(self.caution * 3, 1.0)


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
