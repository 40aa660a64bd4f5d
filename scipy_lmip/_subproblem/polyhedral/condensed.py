"""Condensing (Bock and Plitt 1984): a large program whose equalities leave few directions free.

Many bounds may then be violated where only a few can be active, which defeats block pivoting. In
a basis of the free directions the program is small enough for the dual active-set method.
"""

import numpy as np

from ..._common import Array
from ..._linalg.dense import qr_triangle
from ..._problem.polyhedron import Polyhedron
from .dual_active_set import DualActiveSet
from .face import Faces

FEW_DIRECTIONS = 40  # each costs a solve
ROUNDED = 1e-9  # a unit normal whose free part is smaller than this has none
FLOOR = 1e-9  # singular value that stands in for zero, beside columns of unit length


def free_directions(polyhedron: Polyhedron) -> int:
    """Their number, unless some equalities are dependent."""
    return polyhedron.n - int(np.count_nonzero(polyhedron.equal))


def condensed_face(faces: Faces, mu: float) -> Array | None:
    """The sides of the solution, or None if none was found."""
    model, polyhedron, equal = faces.model, faces.polyhedron, faces.polyhedron.equal
    face, n, scale = faces.get(mu, equal), polyhedron.n, model.scale
    gradients = scale * np.random.default_rng(0).standard_normal((free_directions(polyhedron), n))
    drawn = [scale * face.solve(gradient, np.zeros(equal.size - n))[0] for gradient in gradients]
    basis = np.linalg.qr(np.transpose(drawn))[0] / scale[:, None]
    limits = np.where(equal, polyhedron.low - polyhedron.values(model.x), 0.0)
    values = polyhedron.values(model.x + face.solve(model.gradient, limits[n:], rough=False)[0])
    limited = np.flatnonzero((np.isfinite(polyhedron.low) | np.isfinite(polyhedron.high)) & ~equal)
    rows = polyhedron.values(basis)[limited]
    rows[abs(rows).max(axis=1) <= ROUNDED * faces.lengths[limited]] = 0.0
    zero = np.zeros(basis.shape[1])
    free = np.full(basis.shape[1], np.inf)
    low, high = (polyhedron.low - values)[limited], (polyhedron.high - values)[limited]
    images = model.jacobian.matrix @ basis
    triangle = qr_triangle(np.vstack([images, np.diag(zero + max(mu**0.5, FLOOR))]))
    small = Polyhedron.box(-free, free).with_rows(rows, low, high)
    solution = DualActiveSet(zero, zero, 1.0, triangle).solve(small)
    if solution is None:
        return None
    sides = -equal.astype(np.int8)
    sides[limited] = solution.sides[zero.size :]
    return sides
