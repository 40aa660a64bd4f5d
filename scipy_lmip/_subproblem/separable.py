"""The damped model over a polyhedron, when both fall into many small blocks of one form.

Each pixel of an image is then its own quadratic program, and all are solved at once.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._common import Array, Matrix
from .._linalg.batched import backward, cholesky, diagonal, forward, gram, multiply, total
from .._memory import most_entries
from .polyhedron import FEASIBILITY
from .program import Program, Solution, Status

LARGEST_BLOCK = 16  # the work grows like the fourth power of a block's size


def minimize_blocks(program: Program, mu: float, warm: Solution) -> Solution:
    """It fails if the problem has no such form, or if some block is singular."""
    model, polyhedron = program.model, program.polyhedron
    failed = warm._replace(status=Status.FAILED)
    n, rows = polyhedron.n, polyhedron.sparse_rows
    least_size = max(rows.shape) // math.gcd(*rows.shape)  # the number of blocks divides both
    if np.diff(rows.indptr).max(initial=least_size) > LARGEST_BLOCK:
        return failed
    gram = model.jacobian.sparse_gram(LARGEST_BLOCK)
    blocks = None if gram is None else _find_blocks(gram, rows)
    if blocks is None or n * len(blocks[0]) > most_entries():
        return failed
    variables, own_rows = blocks
    normals = _gather(rows, own_rows, variables)
    if not (normals == normals[:, :, :1]).all():
        return failed
    hessian = _gather(gram, variables, variables)
    diagonal(hessian)[:] += np.broadcast_to(mu * model.scale**2, n)[variables]
    places = np.concatenate([variables, n + own_rows])
    low, high = program.low[places], program.high[places]
    # The method starts at x, so only constraints that are active there can be in its first face.
    start = polyhedron.sides_at(model.x, FEASIBILITY)
    start = np.where((start == warm.sides) | polyhedron.equal, start, 0)[places]
    programs = Programs(hessian, model.gradient[variables], low, high, normals[:, :, 0])
    d, sides = np.empty(n), np.zeros(warm.sides.size, dtype=np.int8)
    d[variables], sides[places] = minimize(programs, start)
    x = polyhedron.snap(model.x + d, sides)
    if not program.holds(x):
        return failed
    return Solution(x, sides, np.zeros(sides.size))


def _find_blocks(gram: Matrix, rows: Matrix) -> tuple[Array, Array] | None:
    """The variables and the rows of each block, as columns. None unless their counts agree."""
    if not np.diff(rows.indptr).all():
        return None
    count, labels = connected_components(sparse.csr_matrix(abs(gram) + abs(rows).T @ abs(rows)))
    found = []
    for own in (labels, labels[rows.indices[rows.indptr[:-1]]]):
        sizes = np.bincount(own, minlength=count)
        if not sizes.min() == sizes.max() <= LARGEST_BLOCK:
            return None
        found.append(np.argsort(own, kind="stable").reshape(count, sizes[0]).T)
    return found[0], found[1]


def _gather(matrix: Matrix, rows: Array, columns: Array) -> Array:
    """The blocks of a sparse matrix, with the last axis running over them."""
    row_place, column_place = (np.argsort(places.ravel()) for places in (rows, columns))
    count, entries = columns.shape[1], matrix.tocoo()
    i, block = np.divmod(row_place[entries.row], count)
    j = column_place[entries.col] // count
    blocks = np.zeros((len(rows), len(columns), count))
    nonzero = entries.data != 0
    np.add.at(blocks, (i[nonzero], j[nonzero], block[nonzero]), entries.data[nonzero])
    return blocks


# --- Many small quadratic programs at once, by the primal active-set method.
# Each minimises gᵀd + ½ dᵀH d within its own bounds and under rows that all share (Nocedal and
# Wright, section 16.5). The last axis runs over the programs, and those that are solved drop out.

RIDGE = 1e-13  # keeps working rows independent where bounds have made them redundant
NO_SIGN = 1e-11  # a multiplier below this fraction of the gradient's terms is rounding
PARALLEL = 1e-12  # a step that moves a row by less than this fraction of its terms runs along it


class Programs(NamedTuple):
    """`low` and `high` limit the n entries of d, and then those of rows @ d."""

    hessian: Array
    gradient: Array
    low: Array
    high: Array
    rows: Array  # (k, n)

    def some(self, chosen: Array) -> Programs:
        hessian, gradient, low, high = (part.take(chosen, axis=-1) for part in self[:4])
        return Programs(hessian, gradient, low, high, self.rows)


def constrained_values(rows: Array, x: Array) -> Array:
    """x, then rows @ x."""
    return np.concatenate([x, total(rows.T[:, :, None] * x[:, None])]) if len(rows) else x


class Face:
    """The Hessians, factored on the constraints for which `sides` is not 0."""

    def __init__(self, hessian: Array, rows: Array, sides: Array) -> None:
        n = len(hessian)
        self.free, self.working = sides[:n] == 0, sides[n:] != 0
        self.factor = cholesky(hessian, None if self.free.all() else self.free)
        self.normals = None
        if self.working.any():
            self.normals = forward(
                self.factor, rows.T[:, :, None] * self.free[:, None] * self.working
            )
            schur = gram(self.normals)
            self.working = self.working & (diagonal(schur) != 0)
            diagonal(schur)[:] *= 1 + RIDGE
            self.schur = cholesky(schur, self.working)

    def step(self, slope: Array, gaps: Array) -> tuple[Array, Array]:
        """The minimiser on the face, which closes the rows' `gaps`, and the rows' multipliers."""
        rhs = forward(self.factor, np.where(self.free, slope, 0.0))
        multipliers = np.zeros(gaps.shape)
        if self.normals is not None:
            miss = np.where(self.working, -gaps - total(self.normals * rhs[:, None]), 0.0)
            multipliers = backward(self.schur, forward(self.schur, miss))
            rhs += total(self.normals.swapaxes(0, 1) * multipliers[:, None])
        return -backward(self.factor, rhs), multipliers


def minimize(programs: Programs, sides: Array) -> tuple[Array, Array]:
    """The solutions and their faces, from d = 0 on the faces `sides`. An unsolved one is NaN."""
    n, count = programs.gradient.shape
    solutions, faces = np.full((n, count), np.nan), sides.copy()
    places = np.arange(count)
    d = np.zeros((n, count))
    sides = sides.copy()
    for _ in range(3 * len(sides) + 3):
        d, changed = _advance(programs, d, sides)
        done = np.flatnonzero(~changed)
        solutions[:, places[done]], faces[:, places[done]] = d[:, done], sides[:, done]
        left = np.flatnonzero(changed)
        if not left.size:
            break
        programs = programs.some(left)
        places = places[left]
        d = d[:, left]
        sides = sides[:, left]
    return solutions, faces


def _advance(programs: Programs, d: Array, sides: Array) -> tuple[Array, Array]:
    """Move towards each face's minimiser, and change one entry of `sides` if that is called for."""
    hessian, gradient, low, high, rows = programs
    n, each = len(d), np.arange(d.shape[1])
    values = constrained_values(rows, d)
    gaps = np.where(sides[n:] < 0, low[n:], high[n:]) - values[n:]
    slope = gradient + multiply(hessian, d) if d.any() else gradient
    move, multipliers = Face(hessian, rows, sides).step(slope, gaps)

    rates = constrained_values(rows, move)
    moving = (sides == 0) & (abs(rates) > PARALLEL * constrained_values(abs(rows), abs(move)))
    fractions = np.where(moving, (np.where(rates > 0, high, low) - values) / rates, np.inf)
    first = fractions.argmin(axis=0)
    fraction = np.clip(fractions[first, each], 0.0, 1.0)
    d, blocked = d + fraction * move, fraction < 1
    held = sides.any(axis=0) & ~blocked
    sides[first[blocked], each[blocked]] = np.sign(rates[first, each][blocked])
    if not held.any():
        return d, blocked

    # A constraint is let go if its multiplier has the wrong sign. Unit columns put them on a par.
    norms = np.sqrt(diagonal(hessian))
    slope = gradient + multiply(hessian, d)
    norms = np.where(norms > 0, norms, 1.0)
    forces = -(slope + total(rows[:, :, None] * multipliers[:, None])) / norms
    lengths = total(abs(rows.T[:, :, None]) / norms[:, None])
    signed = np.where(low < high, np.concatenate([forces, multipliers * lengths]) * sides, 0.0)
    worst = signed.argmin(axis=0)
    released = held & (signed[worst, each] < -NO_SIGN * total(abs(gradient) / norms))
    sides[worst[released], each[released]] = 0
    return d, blocked | released
