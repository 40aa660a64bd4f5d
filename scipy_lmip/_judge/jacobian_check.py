"""Whether the Jacobian that the user gave is wrong by enough to hide a decrease."""

import numpy as np

from .._common import inner, norm
from .rays import STRIDE, Rays

LENGTH = 1e-5  # of the shorter move, as a share of each variable's size
PROPORTIONAL = 0.15  # how nearly an error must grow with the stride to count as a wrong slope
WRONG_SLOPE = 1e-3  # a cosine this large between F and the error hides a millionth of the cost


def contradicts_jacobian(rays: Rays) -> bool:
    """Compare it with `fun` at two short lengths along one seeded random direction."""
    x, model, region = rays.point.x, rays.model, rays.region
    sizes = np.fmin(np.where(x, abs(x), np.inf), norm(model.residual) / model.jacobian.norms)
    sizes = np.maximum(sizes, LENGTH * abs(x))  # near a root, stay clear of rounding
    move = np.where(sizes < np.inf, sizes, 1.0) * np.random.default_rng(0).uniform(0.5, 1, x.size)
    if box := region.polyhedron:
        move *= np.where(box.ub - x >= x - box.lb, 1, -1)
    end = rays.feasible(x + STRIDE * LENGTH * move)
    near, far = rays.sample(region.between(x, end, 1 / STRIDE)), rays.sample(end)
    if near is None or far is None:
        return False
    responding = near.change != 0  # rounding may have kept the others from moving
    near_error, error = near.error * responding, far.error * responding
    proportional = norm(error - STRIDE * near_error) < PROPORTIONAL * norm(error)
    linear = norm(far.change - STRIDE * near.change) < PROPORTIONAL * norm(far.change)
    steepest = norm(model.residual) * max(norm(far.change), norm(far.change - error))
    if not (proportional and linear and abs(inner(model.residual, error)) > WRONG_SLOPE * steepest):
        return False
    # Across a kink the error is proportional too, but the Jacobian beyond it is right.
    beyond = rays.problem.linearize(far.point)
    if beyond is None:
        return True
    return norm(far.change - rays.weights * (beyond.matrix @ (end - x))) > norm(error) / 2
