"""(JᵀJ)⁻¹ on the directions that the equalities leave free, by the method that suits its size."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..._common import Array, Matrix
from ..._memory import check_dense_size, most_entries
from ..._problem.layout import Layout
from ..._region.equalities import Equalities
from .decomposed import Decomposed, decompose
from .eliminated import Curves, Eliminated
from .factored import Factored

LARGEST = 600  # unknowns up to which a decomposition costs no more than a few solves
DRAWS = 256  # of noise; they give a leverage, and its distance from 1, to about an eighth
ADVICE = "Give `covariance` the quantities that you need as `of`"


class Inverse:
    """Quantities are given by their gradients, as rows. With each result comes a mask of those
    that the data do not determine.

    `at` holds the flat x and the residuals, and J has the relative `error`. About `count`
    quantities will be asked for. `curves` describes a fit with shared parameters.
    """

    def __init__(
        self,
        jacobian: Matrix,
        error: float,
        at: tuple[Array, Array],
        space: tuple[Layout, Equalities],
        count: int,
        curves: Curves | None = None,
    ) -> None:
        (layout, equalities), x = space, at[0]
        normals, is_fixed = equalities.normals, equalities.is_fixed
        self._basis: Matrix | None = None  # sparse columns that span the free variables
        self.solver: Decomposed | Eliminated | Factored
        if curves:
            if layout.has_symmetry:
                normals = sparse.vstack([sparse.csr_array(normals), layout.antisymmetric()], "csr")
            self.solver = Eliminated(jacobian, normals, is_fixed, curves)
            return
        if layout.has_symmetry or is_fixed.any():
            basis = layout.coordinates()
            basis = self._basis = basis[:, np.flatnonzero(abs(basis).T @ is_fixed == 0)]
            is_operator = isinstance(jacobian, LinearOperator)
            jacobian = jacobian @ (aslinearoperator(basis) if is_operator else basis)
            normals, x = normals @ basis, basis.T @ x
        (m, n), k = jacobian.shape, normals.shape[0]
        rows = max(n, k, 0 if sparse.issparse(jacobian) else m)
        is_large = n > max(LARGEST, 2 * count) or rows * n > most_entries(math.inf)
        if is_large and count < layout.size:
            jacobian = sparse.csr_array(jacobian) if sparse.issparse(jacobian) else jacobian
            self.solver = Factored(jacobian, normals, error)
            return
        check_dense_size((rows, n), "The covariance's work", ADVICE)
        jacobian = jacobian @ np.eye(n) if isinstance(jacobian, LinearOperator) else jacobian
        self.solver = decompose(jacobian, normals, (x, at[1]), error)

    @property
    def rank(self) -> int:
        return self.solver.rank

    @property
    def root(self) -> Array | None:
        """For residuals of unit variance, x scatters like this times unit noise, if it is small."""
        if not isinstance(self.solver, Decomposed):
            return None
        return self.solver.root if self._basis is None else self._basis @ self.solver.root

    def covariance(self, gradients: Matrix | None) -> tuple[Array, Array]:
        """That of some quantities, or else of the flat x."""
        return self.solver.covariance(self._basis if gradients is None else self._own(gradients))

    def variances(self, gradients: Matrix) -> tuple[Array, Array]:
        return self.solver.variances(self._own(gradients))

    def times(self, v: Array) -> Array:
        if self._basis is None:
            return self.solver.times(v)
        return self._basis @ self.solver.times(self._basis.T @ v)

    def leverages(self, jacobian: Matrix) -> Array:
        """The share of each residual's noise that the fit absorbs.

        Where each would cost a solve, they are estimated by fitting seeded noise.
        """
        if not isinstance(self.solver, Factored):
            if isinstance(jacobian, LinearOperator):
                jacobian = jacobian @ np.eye(jacobian.shape[1])
            rows = sparse.csr_array(jacobian) if sparse.issparse(jacobian) else jacobian
            return self.variances(rows)[0]
        random, (absorbed, left) = np.random.default_rng(0), np.zeros((2, jacobian.shape[0]))
        for _ in range(DRAWS):
            noise = random.choice([-1.0, 1.0], left.size)
            fitted = jacobian @ self.times(jacobian.T @ noise)
            absorbed, left = absorbed + fitted**2, left + (noise - fitted) ** 2
        return absorbed / (absorbed + left)

    def _own(self, gradients: Matrix) -> Matrix:
        return gradients if self._basis is None else gradients @ self._basis
