"""Where constraints bend away from the data, a stationary point can be a saddle or a maximum.

A symmetric start leads there: the end of an ellipse's long axis, seen from near its centre.
"""

import numpy as np
from scipy.linalg import null_space

from .._common import Array, norm, positive, row_norms, to_dense
from .._oracles.region import Region
from .._problem.penalized import Penalized
from .._problem.problem import Linearization, Point
from .._qp.polyhedron import FEASIBILITY
from .offer import own_model
from .rays import Rays

NEGATIVE = 1e-3  # share of the largest second-order term that is more than its error
DEPENDENT = 1e-7
LENGTHS = (1e-3, 1e-2, 0.1)  # shares of F's terms


def down_from_saddle(
    penalized: Penalized, region: Region, point: Point, linear: Linearization, least: float
) -> Point | None:
    """A point whose penalised cost is lower by `least`, along the constraints that are active."""
    x, multipliers = point.x, penalized.multipliers(point.x)
    term = penalized.curvature(x) if multipliers.any() else None
    if term is None:
        return None
    model = own_model(region, x, linear.residual, linear.jacobian, penalized.error)
    scale = np.ones(x.size) * model.scale
    basis = _tangents(penalized, region, x, scale) / scale[:, None]
    if not basis.size:
        return None
    images, bends = linear.jacobian.dense() @ basis, basis.T @ term @ basis
    values, vectors = np.linalg.eigh(images.T @ images + bends)
    if not values[0] < -NEGATIVE * abs(bends).max():
        return None
    rays = Rays(penalized.problem, region, point, linear, model, least)
    direction = (norm(scale * x) or rays.terms) * (basis @ vectors[:, 0])
    for length in LENGTHS:
        rays.venture(rays.feasible(x + length * direction))
    return rays.best if rays.found_cheaper else None


def _tangents(penalized: Penalized, region: Region, x: Array, scale: Array) -> Array:
    """An orthonormal basis of the scaled directions that keep the active rows and bounds."""
    constraints, polyhedron = penalized.constraints, region.outer
    normals = np.vstack([np.eye(x.size), polyhedron.dense_rows, to_dense(constraints.jacobian(x))])
    sides = np.concatenate([polyhedron.sides_at(x, FEASIBILITY), constraints.sides(x)])
    rows = normals[sides != 0] / scale
    if not len(rows):
        return np.eye(x.size)
    return null_space(rows / positive(row_norms(rows))[:, None], DEPENDENT)
