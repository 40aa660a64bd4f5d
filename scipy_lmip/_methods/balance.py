"""Common units for the variables, the residuals and the linearised constraints."""

import numpy as np
from scipy import sparse

from .._common import Array, Matrix, norm, positive, squared
from .._linalg.jacobian import Jacobian
from .run import Run

SHARED = 5  # a variable in this many times the usual number of rows is a parameter of them all
FIRST_PASSES = 5  # later points start from the last units, and take one


def count_rows(rows: Matrix) -> tuple[Array, Array]:
    """The number of rows that each variable is in, and whether that makes it a shared parameter."""
    if sparse.issparse(rows):
        counts = np.bincount(rows.indices, minlength=rows.shape[1])
    else:
        counts = np.count_nonzero(rows, axis=0)
    return counts, counts >= SHARED * max(counts.mean(), 1)


class Balance:
    """`weights` make each row as long as a column of J, and `scale` is D for both together.

    A variable that the residuals do not feel, as an unobserved state, has its units from the rows.
    `is_shared` marks the variables that are in many rows, as the parameters of an ODE are.
    """

    def __init__(self, run: Run) -> None:
        given = run.settings.x_scale
        self.region = run.region
        self._given = 1 / given if isinstance(given, np.ndarray) else None
        self._felt: Array = np.zeros(run.region.layout.size)
        self._size = self._felt
        self._units: Array | None = None

    def update(self, x: Array, jacobian: Jacobian, rows: Matrix) -> None:
        """Equilibrate the rows and the columns in turn, for the Jacobians at x."""
        felt = self._felt = np.maximum(self._felt, jacobian.norms)
        squares, is_felt = squared(rows), felt > 0
        columns = squares.T
        typical = np.exp(np.log(felt[is_felt]).mean()) if felt.any() else 1.0
        units = np.full(felt.size, typical) if self._units is None else self._units
        for _ in range(FIRST_PASSES if self._units is None and not is_felt.all() else 1):
            lengths = positive(squares @ np.where(is_felt, felt, units) ** -2.0)
            pulls = np.sqrt(columns @ (1 / lengths))
            units = np.where(pulls > 0, pulls, units)
        if self._units is not None:  # a column may vanish, but its variable keeps its units
            units = np.maximum(units, self._units)
        self._units, self.weights = units, lengths**-0.5
        scale = np.where(is_felt, np.hypot(felt, pulls), units)
        if self._given is not None:
            scale = self._given * (scale / self._given).max()
        elif self.region.layout.is_matrix:  # the entries of a matrix share their units
            scale = np.full(scale.size, scale.max())
        self.scale: Array = self.region.layout.even_out(scale)
        self.relative_scale = self._restrain_shared(self.scale, x, rows)

    def _restrain_shared(self, scale: Array, x: Array, rows: Matrix) -> Array:
        """D, raised until a parameter's relative change is as long as that of all variables.

        On a fine mesh it hardly shows in each row, but its effect adds up along the chain.
        """
        counts, self.is_shared = count_rows(rows)
        self._size = np.maximum(self._size, abs(x))
        raised = np.clip(norm(scale * x) / self._size, scale, counts * scale)
        return np.where(self.is_shared & (self._size > 0), raised, scale)
