"""What the constraints fix, whatever the data. Only that reduces a covariance.

An inequality that is active in these data may be idle in the next, so it tells nothing about the
scatter. Neither does a set of the user's own.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._common import Array, Matrix
from .._problem.constraints import Constraints
from .._problem.layout import Layout
from .region import Region


class Equalities(NamedTuple):
    """In the solver's flat variables. Results store these fields by name, as plain data."""

    lb: Array  # a variable is fixed where its bounds are equal
    ub: Array
    normals: Matrix  # the gradients of the other equalities, as rows
    order: int = 0  # the symmetries, as in a `Layout`
    blocks: tuple[Array, ...] = ()

    @classmethod
    def none(cls, n: int) -> "Equalities":
        return cls(np.full(n, -np.inf), np.full(n, np.inf), np.empty((0, n)))

    @classmethod
    def of(cls, region: Region, constraints: Constraints | None, x: Array) -> "Equalities":
        """Those of simplices and spectrahedra are among them."""
        polyhedron, n, rows = region.outer, x.size, []
        if polyhedron.has_rows and (equal := np.flatnonzero(polyhedron.equal[n:])).size:
            rows.append(polyhedron.sparse_rows[equal])
        for places in region.traces:
            rows.append(sparse.csr_array((np.ones(places.size), places, [0, places.size]), (1, n)))
        if constraints and constraints.count:
            equal = np.flatnonzero(constraints.lower == constraints.upper)
            rows.append(sparse.csr_array(constraints.jacobian(x)[equal]))
        normals = sparse.csr_array(sparse.vstack(rows)) if rows else np.empty((0, n))
        layout = region.layout
        return cls(polyhedron.lb, polyhedron.ub, normals, layout.order, tuple(layout.blocks))

    @property
    def is_fixed(self) -> Array:
        return self.lb == self.ub

    def layout(self, x: Array) -> Layout:
        """That of the user's x."""
        return Layout(x.shape, x.dtype.kind == "c", self.order, list(self.blocks))
