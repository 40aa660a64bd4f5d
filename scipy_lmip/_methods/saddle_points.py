"""Where constraints bend away from the data, a stationary point can be a saddle or a maximum.

A symmetric start leads there: the end of an ellipse's long axis, seen from near its centre.
"""

from typing import Any

import numpy as np
from scipy.linalg import null_space

from .._common import Array, norm, positive, row_norms, to_dense
from .._engine import Rays, vector
from .._problem.penalized import Penalized
from .._problem.polyhedron import FEASIBILITY
from .._problem.problem import Point
from .._region.region import Region

NEGATIVE = 1e-3  # share of the largest second-order term that is more than its error
DEPENDENT = 1e-7
LENGTHS = (1e-3, 1e-2, 0.1)  # shares of F's terms


def down_from_saddle(penalized: Penalized, region: Region, own: Any, rays: Rays) -> Point | None:
    """A point of lower penalised cost, along the constraints that are active."""
    model, x = own.inner, own.inner.x
    multipliers = penalized.multipliers(x)
    term = penalized.curvature(x) if multipliers.any() else None
    if term is None:
        return None
    scale = np.ones(x.size) * model.scale
    basis = _tangents(penalized, region, x, scale) / scale[:, None]
    if not basis.size:
        return None
    images, bends = model.jacobian.dense() @ basis, basis.T @ term @ basis
    values, vectors = np.linalg.eigh(images.T @ images + bends)
    if not values[0] < -NEGATIVE * abs(bends).max():
        return None
    direction = (norm(scale * x) or rays.terms) * (basis @ vectors[:, 0])
    for length in LENGTHS:
        penalized.drive(rays.sample_far(rays.feasible(vector(x + length * direction))))
    return Point.of(rays.best) if rays.found_cheaper() else None


def _tangents(penalized: Penalized, region: Region, x: Array, scale: Array) -> Array:
    """An orthonormal basis of the scaled directions that keep the active rows and bounds."""
    constraints, polyhedron = penalized.constraints, region.outer
    normals = np.vstack([np.eye(x.size), polyhedron.dense_rows, to_dense(constraints.jacobian(x))])
    sides = np.concatenate([polyhedron.sides_at(x, FEASIBILITY), constraints.sides(x)])
    rows = normals[sides != 0] / scale
    if not len(rows):
        return np.eye(x.size)
    return null_space(rows / positive(row_norms(rows))[:, None], DEPENDENT)
