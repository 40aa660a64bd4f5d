"""SciPy's conjugate gradients, on plain functions."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._common import Array
from .jacobian import Solve

FORCING = 1e-4  # reduction of the residual that an iterative solve must reach


def conjugate_gradients(
    apply: Solve, precondition: Solve | None, b: Array, limit: int, tolerance: float = FORCING
) -> tuple[Array, bool]:
    """Solve a positive definite system; also say whether the tolerance was met."""
    shape = (b.size, b.size)
    operator = LinearOperator(shape, apply, dtype=float)
    inverse = precondition and LinearOperator(shape, precondition, dtype=float)
    x, unfinished = cg(operator, b, rtol=tolerance, maxiter=limit, M=inverse)
    return (x, not unfinished) if np.isfinite(x).all() else (b, False)
