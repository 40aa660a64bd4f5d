"""The degrees of freedom of a fit, and its covariance as if no inequality were active."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._api.solve import Task
from ..._common import Array, Matrix, norm
from ..._linalg.jacobian import Jacobian
from ..._memory import most_entries
from ..._problem.constraints import Constraints
from .decomposed import decompose
from .pull import Fit
from .scatter import LARGEST

FIXED = 1e-10  # a variance below this share of the rough one is a gradient's error


class Freedom(NamedTuple):
    """x scatters like `root` times the residuals' noise. It is None if the problem is too large."""

    degrees: int
    root: Array | None
    scale: Array

    def deviation(self, gradient: Array) -> float:
        """The standard deviation of a quantity with this gradient.

        One that the equalities fix, or whose variance is unknown, gets a rough estimate.
        """
        rough = norm(gradient / self.scale)
        if self.root is None:
            return rough
        variance = norm(gradient @ self.root) ** 2
        return variance**0.5 if variance > FIXED * rough**2 else rough


def find_freedom(task: Task, fit: Fit, jacobian: Jacobian) -> Freedom:
    region, (m, n) = task.run.region, jacobian.matrix.shape
    normals = _equalities(task, fit.x)
    scale = np.ones(n) * region.scale_of(jacobian)
    if n > LARGEST or max(m, normals.shape[0]) * n > most_entries():
        return Freedom(m - (region.layout.coordinates().shape[1] - normals.shape[0]), None, scale)
    at, error = (fit.x, fit.residual), task.function.error
    found = decompose(jacobian.dense(), normals, at, error)
    return Freedom(m - found.rank, found.root, scale)


def _equalities(task: Task, x: Array) -> Matrix:
    """The gradients of all equalities, those of simplices and spectrahedra included."""
    region, polyhedron, n = task.run.region, task.run.region.outer, x.size
    blocks = [sparse.csr_array((0, n))]
    if polyhedron.equal.any():
        every = sparse.vstack([sparse.eye_array(n, format="csr"), polyhedron.sparse_rows], "csr")
        blocks.append(every[np.flatnonzero(polyhedron.equal)])
    for places in region.traces:
        blocks.append(sparse.csr_array((np.ones(places.size), places, [0, places.size]), (1, n)))
    constraints = Constraints(task.nonlinear, x)
    if constraints.count:
        equal = np.flatnonzero(constraints.lower == constraints.upper)
        blocks.append(sparse.csr_array(constraints.jacobian(x)[equal]))
    return sparse.vstack(blocks, "csr") if len(blocks) > 1 else np.empty((0, n))
