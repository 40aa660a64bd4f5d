"""SciPy's conjugate gradients, on plain functions."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._common import Array, inner, norm
from .jacobian import Solve

CG_LIMIT = 2000  # iterations of one solve; the outer iteration continues from where it stops
FORCING = 1e-4  # reduction of the residual that an iterative solve must reach


def conjugate_gradients(
    apply: Solve,
    precondition: Solve | None,
    b: Array,
    limit: int,
    tolerance: float = FORCING,
    guess: Array | None = None,
) -> tuple[Array, bool]:
    """Solve a positive definite system; also say whether the tolerance was met.

    It starts from the best multiple of `guess`, which is never a worse start than zero.
    """
    shape, start = (b.size, b.size), np.zeros(b.size)
    operator = LinearOperator(shape, apply, dtype=float)
    inverse = precondition and LinearOperator(shape, precondition, dtype=float)
    enough = tolerance * norm(b)
    if guess is not None and (curvature := inner(guess, image := apply(guess))) > 0:
        length = inner(guess, b) / curvature
        start, b = length * guess, b - length * image
    x, unfinished = cg(operator, b, rtol=0.0, atol=enough, maxiter=limit, M=inverse)
    return (start + x, not unfinished) if np.isfinite(x).all() else (b, False)
