"""The objective, with as much of its Hessian as possible moved into a diagonal."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..._common import Array, Matrix, Scale, norm, stack_rows
from ..._linalg.dense import DenseJacobian
from ..._linalg.jacobian import Jacobian
from ..._linalg.model import Model
from ..._problem.layout import Layout
from .lifted import Lifted

DIAGONAL = 1e-10  # JᵀJ counts as diagonal if a product with it is matched to this share


class Quadratic(NamedTuple):
    """q(origin + d) = gradient·d + ½ Σ curvature d² + ½‖residual + rows d‖² - ½‖residual‖².

    `curvature` and `scale` are uniform on each block of the first layer. In the variables
    scale * x the Hessian's diagonal is of order one. q does not fall below -½ `reach`².
    """

    origin: Array
    gradient: Array
    curvature: Array
    rows: list[Matrix]
    residual: Array
    scale: Array
    reach: float

    @classmethod
    def distance(cls, y: Array, origin: Array) -> "Quadratic":
        """Half the squared distance from y."""
        ones = np.ones(y.size)
        return cls(origin, origin - y, ones, [], np.zeros(0), ones, norm(origin - y))

    @classmethod
    def of_model(
        cls, model: Model, mu: float, lifted: Lifted, layout: Layout, norms: Scale
    ) -> "Quadratic":
        """The damped model. `norms` are those of the columns, none of them zero."""
        jacobian, n = model.jacobian.cheapest, model.x.size
        diagonal = np.ones(n) * (mu * model.scale**2)
        rows, residual, gradient = [], np.zeros(0), model.gradient
        squares = _diagonal_hessian(model, layout)
        if squares is not None:
            diagonal += squares
        curvature = lifted.level(diagonal, np.min)
        rest = np.where(diagonal > (1 + DIAGONAL) * curvature, diagonal - curvature, 0.0)
        if squares is None and isinstance(jacobian, DenseJacobian) and jacobian.gram is not None:
            rows = [jacobian.triangle(rest)]
            residual = np.zeros(n)
            rest = np.zeros(n)
        elif squares is None:
            rows = [_counted(jacobian)]
            residual = model.residual
            gradient = np.zeros(n)
        if (kept := np.flatnonzero(rest)).size:
            entries = np.sqrt(rest[kept]), kept, np.arange(kept.size + 1)
            rows.append(sparse.csr_array(entries, shape=(kept.size, n)))
            residual = np.concatenate([residual, np.zeros(kept.size)])
        scale = np.sqrt(lifted.level(norms**2 + mu * model.scale**2, np.mean))
        return cls(model.x, gradient, curvature, rows, residual, scale, norm(model.residual))


def _counted(jacobian: Jacobian) -> Matrix:
    """The matrix. An operator's products go through the Jacobian, which may tabulate it."""
    if not isinstance(jacobian.matrix, LinearOperator):
        return jacobian.matrix
    return LinearOperator(jacobian.matrix.shape, jacobian.dot, jacobian.tdot, dtype=float)


def _diagonal_hessian(model: Model, layout: Layout) -> Array | None:
    """The diagonal of JᵀJ, if on symmetric vectors it acts as no more than that."""
    first, second = (
        layout.symmetrize(v) / model.scale
        for v in np.random.default_rng(0).uniform(1, 2, (2, model.x.size))
    )
    used = first != 0  # all but the imaginary parts of a Hermitian matrix's diagonal
    squares = model.jacobian.normal_dot(first) / np.where(used, first, 1.0)
    if squares.min() < 0:
        return None
    product = model.jacobian.normal_dot(second)
    if not np.all(abs(product - squares * second) <= DIAGONAL * abs(squares) / model.scale):
        return None
    return np.where(used, squares, squares.max())


def stacked(blocks: list[Matrix], small: bool) -> Matrix:
    """Blocks of rows as one matrix, in the storage that wastes least."""
    if any(isinstance(block, LinearOperator) for block in blocks):
        return blocks[0] if len(blocks) == 1 else stack_rows(blocks)
    dense = sum(block.size for block in blocks if isinstance(block, np.ndarray))
    if small or 4 * dense >= sum(block.shape[0] for block in blocks) * blocks[0].shape[1]:
        arrays = [block if isinstance(block, np.ndarray) else block.toarray() for block in blocks]
        return arrays[0] if len(arrays) == 1 else np.vstack(arrays)
    parts = [sparse.csr_array(block) for block in blocks]
    return parts[0] if len(parts) == 1 else sparse.vstack(parts, "csr")
