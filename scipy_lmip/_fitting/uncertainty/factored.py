"""The linearised scatter of a few quantities of a large fit, by solves with a sparse factor."""

import numpy as np
from scipy import sparse

from ..._common import Array, Matrix, inner, positive, to_dense
from ..._linalg import LinearAlgebra
from ..._linalg.indefinite import Analyses
from ..._linalg.refinement import refine
from ..._linalg.saddle import Saddle
from .decomposed import UNRESOLVED

LEAST_RIDGE = 1e-14  # with unit columns; it stands for the curvature that is only rounding
ACCURACY = 1e-10
REFINEMENTS = 20


class Factored:
    """As `Decomposed`. The rank is that which the pattern allows."""

    def __init__(self, jacobian: Matrix, normals: Matrix, error: float) -> None:
        algebra = LinearAlgebra(tr_solver="exact" if sparse.issparse(jacobian) else None)
        wrapped, k = algebra.wrap(jacobian, error), normals.shape[0]
        self.saddle = Saddle(wrapped, normals, positive(wrapped.norms), Analyses())
        self.rank = min(jacobian.shape[0], max(int(np.count_nonzero(wrapped.norms)) - k, 0))
        self._ridge = max(LEAST_RIDGE, (UNRESOLVED * error) ** 2)
        self._added = np.repeat([self._ridge, 0.0], [jacobian.shape[1], k])
        self._solve = self.saddle.factor(self._added, np.ones(self._added.size, dtype=bool))

    def covariance(self, gradients: Matrix) -> tuple[Array, Array]:
        columns, unknown = zip(*(self._column(gradients, k) for k in range(gradients.shape[0])))
        matrix = np.array(columns)
        return 0.5 * (matrix + matrix.T), np.array(unknown)

    def variances(self, gradients: Matrix) -> tuple[Array, Array]:
        found = [self._column(gradients[[k]], 0) for k in range(gradients.shape[0])]
        return np.array([column[0] for column, _ in found]), np.array([each[1] for each in found])

    def _column(self, gradients: Matrix, k: int) -> tuple[Array, bool]:
        """The covariances with quantity k, and whether its variance is mostly owed to the ridge."""
        saddle = self.saddle
        b = np.pad(to_dense(gradients[[k]])[0] * saddle.units, (0, saddle.k))
        if not b.any():
            return np.zeros(gradients.shape[0]), False
        allowed = np.full(b.size, ACCURACY * abs(b).max())

        def product(v: Array) -> Array:
            return saddle.product(v) + self._added * v

        u = refine(product, self._solve, b, self._solve(b), allowed, REFINEMENTS)[: saddle.n]
        variance = inner(b[: saddle.n], u)
        if not variance > ACCURACY * inner(b, b):  # the constraints fix it
            return np.zeros(gradients.shape[0]), False
        return gradients @ (saddle.units * u), self._ridge * inner(u, u) > 0.1 * variance
