"""The damped model over a polyhedron, by block pivoting (the primal-dual active-set method).

Each round solves on one face, then changes every constraint that is violated or pulls the wrong
way. So a round costs one factorisation, however many constraints change. It usually ends in a few
rounds, but it can cycle, and callers keep a slower method in reserve.
"""

from collections.abc import Iterator

import numpy as np

from ..._common import Array, norm
from ..._linalg.model import Model
from ..._problem.polyhedron import FEASIBILITY, ROUNDING, Solution
from .face import Estimate, Faces, reference_size

ROUNDS = 40
PATIENCE = 2  # rounds allowed that fail to make enough progress
PROGRESS = 0.8  # enough progress: the number of changes falls to this share of its least so far
FEW_CHANGES = 1e-4  # so few changes, as a share of all constraints, always count as progress
SLOPE_NOISE = 1e-14  # a scaled multiplier below this share of the residual has no sign
ROWS_NOISE = 1e-9  # the same where heavily weighted rows add their rounding


def pivot(
    faces: Faces,
    mu: float,
    sides: Array,
    share: float,
    rounds: int = ROUNDS,
    tolerance: float = FEASIBILITY,
) -> Solution | None:
    """Minimise the model, starting from the face `sides`.

    A feasible point that has `share` of the decrease in sight is good enough. The result is not
    `converged` if the rounds ran out, and None if no point met the rows within `tolerance`.
    """
    model, polyhedron = faces.model, faces.polyhedron
    x, n, has_rows = model.x, polyhedron.n, polyhedron.has_rows
    lengths = faces.lengths if has_rows else 1 / model.scale
    values = polyhedron.values(x)
    low, high = polyhedron.low - values, polyhedron.high - values
    extent = norm(model.residual)
    sides = np.where(polyhedron.equal, np.int8(-1), sides)
    best, most = None, -np.inf
    fewest, patience = np.inf, PATIENCE
    for _ in range(rounds):
        limits = np.where(sides < 0, low, np.where(sides > 0, high, 0.0))
        if sides[n:].any():
            estimates = faces.get(mu, sides).estimates(limits)
        else:
            estimates = _on_bounds(model, mu, sides, limits[:n])
        for d, multipliers in estimates:  # a better one is asked for only if the face looks right
            values = polyhedron.values(d)
            size = reference_size(model, d) if has_rows else None
            slack = 0.0 if size is None else ROUNDING * polyhedron.sizes(size)
            below, above = values < low - slack, values > high + slack
            entering = (below | above) & (sides == 0)
            pull = multipliers * sides * lengths
            noise = ROWS_NOISE * (extent + model.length(d)) if has_rows else SLOPE_NOISE * extent
            leaving = (pull < -noise) & ~polyhedron.equal
            if entering.any():
                break
        changes = int(np.count_nonzero(entering) + np.count_nonzero(leaving))
        point = polyhedron.snap(x + d, sides)
        if not has_rows or polyhedron.contains(point, tolerance, size):
            solution = Solution(point, sides, multipliers, model.jacobian.accurate)
            if not changes:
                return solution
            gained = model.decrease(point - x, mu)
            if gained > most:
                best, most = solution._replace(converged=False), gained
            on_face = model.decrease(d, mu) if entering.any() else gained
            if share < 1 and gained >= share * (on_face + norm(pull[leaving]) ** 2) > 0:
                return solution
        patience -= changes > max(PROGRESS * fewest, FEW_CHANGES * sides.size)
        fewest = min(fewest, changes)
        if patience < 0 or not changes:
            break
        sides = np.where(entering, above.astype(np.int8) - below, sides * ~leaving)
    return best


def _on_bounds(model: Model, mu: float, sides: Array, pinned: Array) -> Iterator[Estimate]:
    """The minimiser and the multipliers on a face that holds only bounds."""
    multipliers = np.zeros(sides.size)
    if not sides.any():
        yield model.minimizer(mu), multipliers
        return
    free = np.flatnonzero(sides[: pinned.size] == 0)
    d = model.face_minimizer(mu, free, pinned)
    multipliers[: d.size] = -model.slope(d, mu)
    multipliers[free] = 0.0
    yield d, multipliers
