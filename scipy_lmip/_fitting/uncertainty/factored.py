"""The linearised scatter of a few quantities of a large fit, by solves with a sparse factor."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ..._common import Array, Matrix, inner, positive, to_dense
from ..._linalg import LinearAlgebra
from ..._linalg.indefinite import Analyses
from ..._linalg.jacobian import Solve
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

    @cached_property
    def _solve(self) -> Solve:
        return self.saddle.factor(self._added, np.ones(self._added.size, dtype=bool))

    def covariance(self, gradients: Matrix | None) -> tuple[Array, Array]:
        assert gradients is not None  # for all variables, a decomposition is faster
        columns, unknown = zip(*(self._column(gradients, k) for k in range(gradients.shape[0])))
        matrix = np.array(columns)
        return 0.5 * (matrix + matrix.T), np.array(unknown)

    def variances(self, gradients: Matrix) -> tuple[Array, Array]:
        found = [self._column(gradients[[k]], 0) for k in range(gradients.shape[0])]
        return np.array([column[0] for column, _ in found]), np.array([each[1] for each in found])

    def times(self, v: Array) -> Array:
        return self.saddle.units * self._solved(v * self.saddle.units)

    def _solved(self, b: Array) -> Array:
        """In the units of the saddle-point system."""
        if not b.any():
            return b
        saddle, b = self.saddle, np.pad(b, (0, self.saddle.k))
        allowed = np.full(b.size, ACCURACY * abs(b).max())

        def product(v: Array) -> Array:
            return saddle.product(v) + self._added * v

        return refine(product, self._solve, b, self._solve(b), allowed, REFINEMENTS)[: saddle.n]

    def _column(self, gradients: Matrix, k: int) -> tuple[Array, bool]:
        """The covariances with quantity k, and whether its variance is mostly owed to the ridge."""
        b = to_dense(gradients[[k]])[0] * self.saddle.units
        variance = inner(b, u := self._solved(b))
        if not variance > ACCURACY * inner(b, b):  # the constraints fix it
            return np.zeros(gradients.shape[0]), False
        return gradients @ (self.saddle.units * u), self._ridge * inner(u, u) > 0.1 * variance
