"""The cost of candidates, each with the linear parameters that suit it best."""

import numpy as np

from .._common import Array
from .landscape import Landscape
from .structure import Structure, steps_within

BLOCK = 2**17  # entries of the bases that are held at a time
RIDGE = 1e-12  # beside unit columns, for they may be dependent
REWEIGHTINGS = 2  # under a robust loss


def screen(structure: Structure, points: Array, block: Array, sizes: Array) -> tuple[Array, Array]:
    """The feasible points with their best linear parameters, and their costs.

    The points differ only in `block`, so the columns of other terms are computed once. `sizes` are
    typical of the parameters.
    """
    landscape, linear = structure.landscape, structure.linear
    count = max(BLOCK // (landscape.m * (linear.size + 1)), 1)
    blocks = [slice(first, first + count) for first in range(0, len(points), count)]
    if not linear.size:
        return points, np.concatenate(
            [landscape.costs(landscape.residuals(points[b])) for b in blocks]
        )

    points, origin = points.copy(), np.clip(0.0, landscape.lb, landscape.ub)
    points[:, linear] = origin[linear]
    steps = steps_within(origin, sizes, landscape.lb, landscape.ub)[linear]
    moves = steps[:, None] * (np.arange(origin.size) == linear[:, None])
    is_moving = structure.mixed[np.ix_(linear, block)].any(axis=1)
    first = landscape.residuals(np.vstack([points[[0, len(points) // 2, -1]], points[0] + moves]))
    shared = first[-linear.size :] - first[0]
    is_moving |= ~np.isfinite(shared).all(axis=1)
    has_one_offset = (first[:3] == first[0]).all()
    limits = [(side - origin)[linear] / steps for side in (landscape.lb, landscape.ub)]
    costs = np.empty(len(points))
    for b in blocks:
        offsets = first[:1] if has_one_offset else landscape.residuals(points[b])
        bases = np.empty((len(points[b]), linear.size + 1, landscape.m))
        bases[:, :-1], bases[:, -1] = shared, offsets
        for k in np.flatnonzero(is_moving):
            bases[:, k] = landscape.residuals(points[b] + moves[k]) - offsets
        amounts, costs[b] = _best_amounts(landscape, bases, np.sort(limits, axis=0))
        points[b, linear] += amounts * steps
    return np.clip(points, landscape.lb, landscape.ub), costs


def _best_amounts(landscape: Landscape, bases: Array, limits: Array) -> tuple[Array, Array]:
    """Of each basis' rows but the last, which is the offset. Any beyond its limits is clipped."""
    weighted, amounts = bases, np.ones(bases.shape[:2])
    for left in range(REWEIGHTINGS if landscape.loss else 0, -1, -1):
        grams = weighted @ bases.swapaxes(1, 2)
        solution = unit_solve(grams[:, :-1, :-1], -grams[:, :-1, -1:])
        amounts[:, :-1] = np.clip(solution[..., 0], *limits)
        residuals = (amounts[:, None] @ bases)[:, 0]
        weighted = bases * landscape.weights(residuals)[:, None] if left else bases
    return amounts[:, :-1], landscape.costs(residuals)


def unit_solve(grams: Array, right: Array) -> Array:
    """Solve a stack of normal equations. They may be singular, or not finite."""
    grams = np.where(np.isfinite(grams).all(axis=(1, 2), keepdims=True), grams, 0.0)
    norms = np.sqrt(np.einsum("bii->bi", grams))[..., None]
    units = np.where(norms > 0, 1 / norms, 0.0)
    normal = grams * units * units.swapaxes(1, 2) + RIDGE * np.eye(grams.shape[1])
    return units * (np.linalg.inv(normal) @ (units * right))
