"""A quadratic over an intersection, in the form that the semismooth Newton method takes."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._common import Array, Matrix, Scale, norm, positive, row_norms, scaled, stack_rows, to_dense
from .._linalg import SMALL_SPARSE
from .._linalg.dense import DenseJacobian
from .._linalg.jacobian import Jacobian
from .._linalg.layout import Layout
from .._linalg.model import Model
from ..sets._base import Bounded, Piece
from ..sets._derivatives import Derivative
from .polyhedron import Polyhedron

# --- An intersection as a product of sets that is cut by equalities.
# The unknown is u = (x, slacks). The first layer of sets holds x itself. Each inequality, and each
# set that overlaps that layer, holds a slack which an equality ties to x.


class Lifted:
    """The product of sets, and the equalities rows @ x = (targets, slacks) that cut it."""

    def __init__(self, polyhedron: Polyhedron, layers: Sequence[Sequence[Piece]]) -> None:
        n = self.n = polyhedron.n
        self.polyhedron, places = polyhedron, np.arange(n)
        self.pieces = [
            Piece(slice(0, n) if isinstance(where, slice) else where, oracle)
            for where, oracle in (layers[0] if layers else ())
        ]
        self.own_pieces = len(self.pieces)  # the others lie on slacks
        covered = np.zeros(polyhedron.low.size, dtype=bool)
        for where, _ in self.pieces:
            covered[where] = True
        self.loose = np.flatnonzero(~covered[:n])  # the variables that only bounds hold
        covered[n:] = True
        limited = covered & (np.isfinite(polyhedron.low) | np.isfinite(polyhedron.high))
        for position, (where, oracle) in enumerate(self.pieces):
            bounds = polyhedron.lb[where], polyhedron.ub[where]
            if limited[where].any() and (bounded := oracle.within(*bounds)):
                self.pieces[position] = Piece(where, bounded)
                limited[where] = False
        equal = np.flatnonzero(limited & polyhedron.equal)
        ranged = np.flatnonzero(limited & ~polyhedron.equal)
        self.targets = polyhedron.low[equal]
        self.ranged = slice(n, n + ranged.size)
        self.linear = np.concatenate([equal, ranged])  # constraints of the polyhedron, in order
        self.size, chosen = self.ranged.stop, [self.linear]
        for where, oracle in (piece for layer in layers[1:] for piece in layer):
            chosen.append(places[where])
            self.pieces.append(Piece(slice(self.size, self.size + chosen[-1].size), oracle))
            self.size += chosen[-1].size
        self.rows = _rows_of(polyhedron, np.concatenate(chosen))
        self.boxed = np.concatenate([self.loose, np.arange(n, self.ranged.stop)])
        limits = np.concatenate([self.loose, ranged])
        self.low, self.high = polyhedron.low[limits], polyhedron.high[limits]

    def lift(self, x: Array) -> tuple[Array, Array]:
        """u for a point x, and how far it is from meeting each equality."""
        if not self.rows.shape[0]:
            return x, np.zeros(0)
        values, k = self.rows @ x, self.targets.size
        missed = np.concatenate([values[:k] - self.targets, np.zeros(values.size - k)])
        return np.concatenate([x, values[k:]]), missed

    def multipliers(self, x: Array, normal: Array, of_equalities: Array) -> Array:
        """The polyhedron's multipliers, given the product's outward normal at x."""
        multipliers = np.zeros(self.polyhedron.low.size)
        multipliers[self.loose] = normal[self.loose]
        multipliers[self.linear] = of_equalities[: self.linear.size]
        for where, oracle in self.pieces:
            if isinstance(oracle, Bounded):
                multipliers[where] = oracle.clipped(x[where] + normal[where])
        return multipliers

    def level(self, values: Scale, reduce: Callable[..., Array]) -> Array:
        """Values for x that are uniform on each block of the first layer, by `reduce` over it."""
        level = np.ones(self.n) * values
        for piece in self.pieces[: self.own_pieces] if np.ndim(values) else ():
            piece.fill(level, reduce(piece.by_block(level), axis=1))
        return level

    def metric(self, scale: Array) -> tuple[Array, Array]:
        """A level scale of x extended to the slacks, and the length of each row in it."""
        if not self.rows.shape[0]:
            return scale, np.zeros(0)
        lengths = positive(row_norms(scaled(self.rows, columns=1 / scale)))
        metric = np.concatenate([scale, 1 / lengths[self.targets.size :]])
        for piece in self.pieces[self.own_pieces :]:
            piece.fill(metric, np.exp(np.log(piece.by_block(metric)).mean(axis=1)))
        return metric, lengths

    def linearize(self, w: Array) -> tuple[Array, list[Callable[[], Derivative]]]:
        """The projection of w onto the product, and for each piece what gives its derivative."""
        u, derivatives = np.empty(w.size), []
        if self.boxed.size:
            u[self.boxed] = np.minimum(np.maximum(w[self.boxed], self.low), self.high)
        for where, oracle in self.pieces:
            u[where], derivative = oracle.linearize(w[where])
            derivatives.append(derivative)
        return u, derivatives

    def differentiate(self, free: Array, parts: Sequence[Derivative], d: Array) -> Array:
        """The projection's change along d. `free` marks the variables that no limit clips."""
        change = d * free
        for (where, _), part in zip(self.pieces, parts):
            change[where] = part.apply(d[where])
        return change


def _rows_of(polyhedron: Polyhedron, chosen: Array) -> Matrix:
    """The normals of some constraints, of which the first n are the bounds."""
    n = polyhedron.n
    if (n + polyhedron.rows.shape[0] + chosen.size) * n <= SMALL_SPARSE:
        return np.vstack([np.eye(n), to_dense(polyhedron.rows)])[chosen]
    if not chosen.size:
        return np.empty((0, n))
    if chosen.min() >= n:
        return polyhedron.rows[chosen - n]
    return sparse.vstack([sparse.eye_array(n, format="csr"), polyhedron.sparse_rows], "csr")[chosen]


# --- The objective, with as much of its Hessian as possible moved into a diagonal.

DIAGONAL = 1e-10  # JᵀJ counts as diagonal if a product with it is matched to this fraction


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


# --- The matrix G of the dual: the rows of the quadratic, and then the equalities.

PROBES = 4  # products that estimate the norms of an operator's rows
SCATTER = 30  # estimates within this factor of their median are indistinguishable from it


class Rows:
    """G acts on u = (x, slacks) as `matrix` @ x, less the slacks in its last rows."""

    def __init__(self, lifted: Lifted, matrix: Matrix) -> None:
        self.lifted, self.matrix, self._transposed = lifted, matrix, matrix.T
        self.count, self.slacks = matrix.shape[0], lifted.size - lifted.n
        self.is_operator = isinstance(matrix, LinearOperator)
        self.is_dense = isinstance(matrix, np.ndarray)

    def dot(self, u: Array) -> Array:
        """G u."""
        image = self.matrix @ u[: self.lifted.n]
        if self.slacks:
            image[-self.slacks :] -= u[self.lifted.n :]
        return image

    def tdot(self, y: Array) -> Array:
        """Gᵀy."""
        back = self._transposed @ y
        return np.concatenate([back, -y[-self.slacks :]]) if self.slacks else back

    def tying(self, slacks: Array | slice) -> slice:
        """The rows that tie these slacks to x."""
        assert isinstance(slacks, slice)
        shift = self.count - self.lifted.size
        return slice(slacks.start + shift, slacks.stop + shift)

    @cached_property
    def columns(self) -> list[Matrix]:
        """The columns of each piece that lies on x, and then those of the loose variables."""
        lifted = self.lifted
        places = [where for where, _ in lifted.pieces[: lifted.own_pieces]] + [lifted.loose]
        return [self.matrix if isinstance(at, slice) else self.matrix[:, at] for at in places]

    @cached_property
    def _squares(self) -> Matrix:
        return self.matrix**2 if self.is_dense else self.matrix.power(2)

    def weighted_norms(self, weights: Array) -> Array:
        """The diagonal of G diag(weights) Gᵀ. For an operator it only tells kinds of rows apart."""
        own = weights[: self.lifted.n]
        if self.is_operator:
            probes = np.random.default_rng(0).standard_normal((PROBES, own.size)) * np.sqrt(own)
            norms = np.mean([self.matrix.matvec(probe) ** 2 for probe in probes], axis=0)
            typical = np.median(norms)
            norms[(norms < SCATTER * typical) & (SCATTER * norms > typical)] = typical
        else:
            norms = self._squares @ own
        if self.slacks:
            norms[-self.slacks :] += weights[self.lifted.n :]
        return norms
