"""The dual's Newton system (Λ + G Σ V Gᵀ) Δ = b.

Σ holds the proximal step of each variable, and V is the derivative of the projection. With
V = R Rᵀ, a direct solve is made in the smaller of two dimensions: the rows of G, or the columns of
R, which are few on a sparse or low-rank face.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..._common import Array, Backoff, Matrix, scaled
from ..._linalg.conjugate_gradients import conjugate_gradients
from ..._linalg.dense import THREADED, shifted_solver
from ..._linalg.jacobian import Solve
from ..._linalg.sparse_normal import NormalMatrix, Strategy
from ..._memory import most_entries
from ...sets._derivatives import CALL, Derivative, VectorDerivative
from .rows import Rows

FORCING = 1e-2  # reduction of the residual by conjugate gradients
CG_LIMIT = 300
CG_WORTH_TRYING = 10  # a factorisation cheaper than this many iterations is taken at once
SPARSE_BUDGET = 30  # iterations that a sparse factorisation is assumed to cost
DENSE_PRODUCT, SPARSE_PRODUCT = 20.0, 60.0  # time of an entry in a product with a vector, in flops
GRAM_WORK = 2e8  # the most multiply-adds in a sparse Gram matrix

# Λ, Σ, which variables no limit clips, and the derivative of each piece
Terms = tuple[Array, Array, Array, Sequence[Derivative]]


class NewtonSystem:
    """Iterates for as long as factoring would take. Then it factors, and does so for a while."""

    def __init__(self) -> None:
        self._backoff, self._spent = Backoff(), 0

    def solve(self, rows: Rows, terms: Terms, b: Array) -> Array:
        """Solve the system that the `terms` describe."""
        matrix = _Matrix(rows, *terms)
        is_sparse = not (rows.is_dense or rows.is_operator) and all(p.is_sparse for p in terms[3])
        budget = SPARSE_BUDGET if is_sparse else matrix.dense_work() / matrix.product_work()
        if budget > CG_WORTH_TRYING and (budget == math.inf or self._backoff.allows()):
            limit = int(min(budget, CG_LIMIT))
            delta, converged = matrix.iterate(b, None, limit)
            self._spent = 0 if converged else self._spent + limit
            if converged or self._spent < budget - 1:  # an unfinished step still descends
                self._backoff.record(True)
                return delta
            self._backoff.record(False)
        if is_sparse:  # a sparse root lacks a few rank-one terms at most, which iterating makes up
            return matrix.iterate(b, matrix.sparse_solver(), CG_LIMIT)[0]
        return matrix.dense_solver()(b)


class _Matrix:
    """Λ + A Aᵀ, where A = G Σ^½ R. The slacks of single rows are moved into Λ."""

    def __init__(
        self, rows: Rows, diagonal: Array, steps: Array, free: Array, parts: Sequence[Derivative]
    ) -> None:
        lifted = self.lifted = rows.lifted
        if lifted.ranged.stop > lifted.n:
            diagonal[rows.tying(lifted.ranged)] += (steps * free)[lifted.ranged]
            free[lifted.ranged] = False
        self.rows, self.diagonal, self.steps, self.free = rows, diagonal, steps, free
        self.parts = parts

    def product_work(self) -> float:
        """The flops of one iteration."""
        rows = self.rows
        entries = rows.count if rows.is_operator else rows.matrix.size
        own = (DENSE_PRODUCT if rows.is_dense else SPARSE_PRODUCT) * entries
        return 2 * (CALL + own + sum(part.work + CALL for part in self.parts))

    def iterate(self, b: Array, inverse: Solve | None, limit: int) -> tuple[Array, bool]:
        """Conjugate gradients, in variables that give the matrix about a unit diagonal."""
        rows, shares = self.rows, 1.0 * self.free
        for (where, _), part in zip(self.lifted.pieces, self.parts):
            shares[where] = part.diagonal()
        unit = (self.diagonal + rows.weighted_norms(shares * self.steps)) ** -0.5

        def product(v: Array) -> Array:
            y = unit * v
            moved = self.lifted.differentiate(self.free, self.parts, self.steps * rows.tdot(y))
            return unit * (self.diagonal * y + rows.dot(moved))

        precondition = inverse and (lambda v: inverse(v / unit) / unit)
        delta, converged = conjugate_gradients(product, precondition, unit * b, limit, FORCING)
        return unit * delta, converged

    def _loose_part(self) -> Derivative:
        loose = self.lifted.loose
        return VectorDerivative((np.sqrt(self.steps[loose]) * self.free[loose])[None])

    def dense_work(self) -> float:
        """The flops of `dense_solver`; infinite if it cannot be used."""
        rows, lifted, count = self.rows, self.lifted, self.rows.count
        width = sum(part.width for part in self.parts) + np.count_nonzero(self.free[lifted.loose])
        widest = max(width, rows.slacks, 0 if rows.is_dense else lifted.n)
        if rows.is_operator or count * widest > most_entries():
            return math.inf
        least = min(count, width)
        forming = sum(part.columns_work(count) + CALL for part in self.parts)
        return forming + count * width * (least + 100) + least**3 / 2

    def dense_solver(self) -> Solve:
        """Form A as an array, and factor the smaller of its two Gram matrices."""
        rows, lifted, blocks = self.rows, self.lifted, []
        for position, (part, piece) in enumerate(zip(self.parts, lifted.pieces)):
            if position < lifted.own_pieces:
                block = part.columns(rows.columns[position])
            else:
                root = part.columns(np.eye(part.count * part.size))
                block = np.zeros((rows.count, root.shape[1]))
                block[rows.tying(piece.where)] = root
            sizes = np.sqrt(piece.by_block(self.steps)[:, 0])
            blocks.append(block * sizes.repeat(block.shape[1] // part.count))
        if lifted.loose.size:
            blocks.append(self._loose_part().columns(rows.columns[-1]))
        unit = self.diagonal**-0.5
        root = blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=1)
        root *= unit[:, None]
        if not root.size:
            return lambda b: b / self.diagonal
        if len(root) <= max(root.shape[1], THREADED):
            outer = _shifted_solver(root.dot(root.T))
            return lambda b: unit * outer(unit * b)
        inner = _shifted_solver(root.T.dot(root))
        return lambda b: unit * (unit * b - root.dot(inner((unit * b).dot(root))))

    def sparse_solver(self) -> Solve | None:
        """Factor the sparser of A's two Gram matrices. None if that would fill in."""
        rows, lifted = self.rows, self.lifted
        blocks: list[Matrix] = []
        for position, (part, (where, _)) in enumerate(zip(self.parts, lifted.pieces)):
            root = scaled(part.sparse_root(), np.sqrt(self.steps[where]))
            if position < lifted.own_pieces:
                blocks.append(rows.columns[position] @ root)
            else:
                shift = -rows.tying(where).start
                blocks.append(sparse.eye_array(rows.count, root.shape[0], k=shift).tocsr() @ root)
        if lifted.loose.size:
            blocks.append(rows.columns[-1] @ self._loose_part().sparse_root())
        unit = self.diagonal**-0.5
        root = scaled(blocks[0] if len(blocks) == 1 else sparse.hstack(blocks, "csr"), unit)
        if not root.nnz:
            return lambda b: b / self.diagonal
        by_row = np.square(np.diff(root.indptr), dtype=float).sum()
        by_column = np.square(np.bincount(root.indices), dtype=float).sum()
        side = root if by_row < by_column else root.T.tocsr()
        normal = NormalMatrix(side, Strategy(direct=True))
        if not normal.is_affordable(GRAM_WORK):
            return None
        solve = normal.solver(np.ones(side.shape[1]))
        if side is not root:
            return lambda b: unit * solve(unit * b)
        return lambda b: unit * (unit * b - root @ solve(root.T @ (unit * b)))


def _shifted_solver(gram: Array) -> Solve:
    """A solver for I + gram, which it overwrites."""
    diagonal = np.einsum("ii->i", gram)
    diagonal += 1.0
    return shifted_solver(gram, diagonal.copy())
