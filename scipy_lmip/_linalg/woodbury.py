"""Solving with a matrix plus a few dense rows, by Woodbury's formula."""

import numpy as np
from scipy.linalg import lapack, lu_factor, lu_solve

from .._common import Array, norm
from .jacobian import Solve

CANCELLATION = 1e6  # refine when the terms of a solution are this many times its size
BORDER_REFINEMENTS = 2  # Woodbury's formula cancels when the sparse part is nearly singular


def woodbury(inner: Solve, product: Solve, border: Array) -> Solve:
    """A solver for B + borderᵀ border, given a solver for B and the product with it."""
    reach = inner(border.T)
    small = border @ reach + np.eye(len(border))
    triangle, failed = lapack.dpotrf(small)
    lu = lu_factor(small, check_finite=False) if failed else None

    def once(b: Array) -> tuple[Array, float]:
        plain = inner(b)
        seen = border @ plain
        weights = lu_solve(lu, seen, check_finite=False) if lu else lapack.dpotrs(triangle, seen)[0]
        return plain - reach.dot(weights), norm(plain)

    def solve(b: Array) -> Array:
        x, size = once(b)
        for _ in range(BORDER_REFINEMENTS if size > CANCELLATION * norm(x) else 0):
            x += once(b - product(x) - (border @ x) @ border)[0]
        return x

    return solve
