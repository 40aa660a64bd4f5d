"""A quadratic with any Hessian, written as least squares so that every step solver takes it."""

from typing import NamedTuple

import numpy as np

from .._common import Array, Scale, all_finite
from .dense import eigenpairs


class HessianRoot(NamedTuple):
    """With H = RᵀR, gᵀd + ½ dᵀH d is ½‖R d + R⁻ᵀg‖² less a constant."""

    matrix: Array  # R
    inverse: Array  # R⁻ᵀ


def hessian_root(scaled_hessian: Array, scale: Scale, singular: float) -> HessianRoot | None:
    """The root of H, given D⁻¹ H D⁻¹ and D. None if H is not finite, or nowhere positive.

    Eigenvalues count by their magnitudes, and are raised to the share `singular` of the largest.
    """
    if not all_finite(scaled_hessian.ravel()):
        return None
    values, vectors, failed = eigenpairs(scaled_hessian)
    floor = singular * values[-1]
    if failed or not floor > 0:
        return None
    root = np.sqrt(np.maximum(abs(values), floor))
    return HessianRoot((vectors * root).T * scale, (vectors / root).T / scale)
