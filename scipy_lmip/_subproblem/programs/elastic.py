"""A program whose last rows may stay violated at a price, so that it always has a solution."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..._common import Array
from ..._linalg import LinearAlgebra
from ..._linalg.indefinite import Analyses
from ..._linalg.model import Model
from ..solution import Solution
from .program import Program, saddle_of
from .solver import Goal, solve


def solve_elastic(program: Program, mu: float, weights: Array, warm: Solution) -> Solution:
    """Each violated row gets a variable for what it still misses, with its weight as a residual.

    That variable lies between zero and the present violation, so no row gets worse.
    """
    model, polyhedron, k = program.model, program.polyhedron, weights.size
    gaps = -np.clip(0.0, program.low[-k:], program.high[-k:])
    loose, n = np.flatnonzero(gaps), polyhedron.n
    gaps, weights, count = gaps[loose], weights[loose], polyhedron.rows.shape[0]

    def inserted(per_constraint: Array, values: Array) -> Array:
        return np.insert(per_constraint, n, values)

    places = count - k + loose, np.arange(loose.size)
    giving = sparse.csr_array((-np.ones(loose.size), places), (count, loose.size))
    relaxed = replace(
        polyhedron,
        low=inserted(polyhedron.low, np.minimum(gaps, 0.0)),
        high=inserted(polyhedron.high, np.maximum(gaps, 0.0)),
        rows=sparse.hstack([polyhedron.sparse_rows, giving], format="csr"),
        cones=tuple(rows.shifted(loose.size) for rows in polyhedron.cones),
    )
    blocks = [sparse.csr_array(model.jacobian.matrix), sparse.diags_array(weights)]
    wider = Model(
        np.concatenate([model.x, gaps]),
        np.concatenate([model.residual, weights * gaps]),
        LinearAlgebra().wrap(sparse.csr_array(sparse.block_diag(blocks))),
        np.concatenate([model.scale, weights]),
    )
    elastic = Program(
        wider, relaxed, lambda m: saddle_of(m, relaxed, m.scale, Analyses()), program.tolerance
    )
    start = Solution(wider.x, inserted(warm.sides, 0 * gaps), inserted(warm.multipliers, 0 * gaps))
    x, sides, multipliers, status = solve(elastic, mu, Goal(), start)
    added = slice(n, n + loose.size)
    return Solution(x[:n], np.delete(sides, added), np.delete(multipliers, added), status)
