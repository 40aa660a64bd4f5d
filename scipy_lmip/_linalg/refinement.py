"""Iterative refinement by generalised conjugate residuals (Eisenstat, Elman and Schultz 1983).

Each step minimises the residual over all corrections so far. So a solver that is poor in only a
few directions costs only a few steps.
"""

import numpy as np

from .._common import Array, Product, inner, norm
from .jacobian import Solve

STALLED = 0.9  # refining ends when two steps leave this share of the residual


def refine(product: Product, solve: Solve, b: Array, x: Array, allowed: Array, limit: int) -> Array:
    """Improve the solution x until no residual is above what is `allowed`, in `limit` steps."""
    residual = (b - product(x)) / allowed
    moves: list[tuple[Array, Array]] = []
    sizes = [np.inf, np.inf, norm(residual)]
    while abs(residual).max() > 1 and len(moves) < limit and sizes[-1] <= STALLED * sizes[-3]:
        move = solve(residual * allowed)
        image = product(move) / allowed
        for earlier, its_image in moves:
            share = inner(image, its_image)
            move, image = move - share * earlier, image - share * its_image
        if not 0 < (size := norm(image)) < np.inf:
            break
        moves.append((move / size, image / size))
        length = inner(residual, image) / size**2
        x, residual = x + length * move, residual - length * image
        sizes.append(norm(residual))
    return x
