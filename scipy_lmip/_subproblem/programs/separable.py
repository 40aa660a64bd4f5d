"""The damped model over a polyhedron, when both fall into many small blocks of one form.

Each pixel of an image is then its own quadratic program, and all are solved at once.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._common import Array, Matrix
from ..._linalg.batched import diagonal
from ..._memory import most_entries
from ..._problem.polyhedron import FEASIBILITY
from ..solution import Solution, Status
from .batched import Programs, minimize
from .program import Program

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
