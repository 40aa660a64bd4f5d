"""The arguments `loss` and `f_scale`, and what error bars need to know of a loss."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._common import Array, UserCall, real_array, show
from .._engine import LOSSES, Loss, vector


def check_loss(loss: Any, f_scale: Any, errors: dict[str, Any]) -> Loss | None:
    """The loss, or None for plain least squares."""
    if callable(loss):
        rho: Any = partial(_checked, UserCall(loss, errors))
    elif loss == "linear":
        return None
    elif loss in LOSSES:
        rho = LOSSES.index(loss)
    else:
        raise ValueError(f"`loss` must be callable or in {['linear', *LOSSES]}, got {show(loss)}.")
    scale = real_array(f_scale, "f_scale")
    if scale.size != 1 or not 0 < abs(scale.item()) < np.inf:
        raise ValueError(f"`f_scale` must be a positive number, got {show(f_scale)}.")
    return Loss(rho, abs(scale.item()))


def _checked(rho: Callable[[Array], Any], z: Array) -> Array:
    values = real_array(rho(z), "loss(z)")
    if values.shape != (3, z.size):
        raise ValueError(f"`loss` must return shape {(3, z.size)}, got {values.shape}.")
    return values


def shares_of_cost(loss: Loss, residual: Array) -> Array:
    return 0.5 * loss.f_scale**2 * loss.derivatives(vector(residual)).array()[:, 0]


def influence(loss: Loss, residual: Array) -> tuple[Array, Array]:
    """The first and the second derivative of the cost by each residual."""
    _, slope, curvature = loss.derivatives(vector(residual)).array().T
    return slope * residual, curvature


def exact_weights(loss: Loss, residual: Array) -> tuple[Array, Array]:
    """The row weights of SciPy's `result.jac`, and the residual that goes with them."""
    weights, weighted = loss.weigh(vector(residual), True)
    return weights.array(), weighted.array()
