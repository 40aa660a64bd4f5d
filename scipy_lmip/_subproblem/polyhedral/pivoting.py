"""The damped model over a polyhedron, by block pivoting (the primal-dual active-set method).

Each round solves on one face, then changes every constraint that is violated or pulls the wrong
way. So a round costs one factorisation, however many constraints change. From a good guess it ends
in a round or two, but it can cycle.
"""

from collections.abc import Iterator

import numpy as np

from ..._common import Array, norm
from ..._linalg.model import Model
from ..solution import Solution, Status
from .program import ROUGH, Estimate, Program

ROUNDS = 40
PATIENCE = 2  # rounds allowed that fail to make enough progress
PROGRESS = 0.8  # enough progress: the number of changes falls to this share of its least so far
FEW_CHANGES = 1e-4  # so few changes, as a share of all constraints, always count as progress
SLOPE_NOISE = 1e-14  # a scaled multiplier below this share of the residual has no sign
ROWS_NOISE = 1e-11  # the same where rows add their rounding
MET = 1e-13  # a constraint that misses by this share of its terms does not enter the face


def pivot(
    program: Program, mu: float, share: float, warm: Solution, patience: int = PATIENCE
) -> Solution:
    """Minimise the model, starting from the face of `warm`.

    A feasible point that has `share` of the decrease in sight is good enough.
    """
    model, polyhedron = program.model, program.polyhedron
    sides = np.where(polyhedron.equal, np.int8(-1), warm.sides)
    best, most = warm._replace(status=Status.FAILED), -np.inf
    fewest = np.inf
    for _ in range(ROUNDS):
        d, multipliers, entering, is_rough = _minimize_on_face(program, mu, sides, warm)
        pull, noise = _pulls(program, d, multipliers * sides, is_rough)
        leaving = (pull < -noise) & ~polyhedron.equal
        changes = int(np.count_nonzero(entering) + np.count_nonzero(leaving))
        point = polyhedron.snap(model.x + d, sides)
        if not polyhedron.has_rows or program.holds(point):
            status = Status.SOLVED if model.jacobian.accurate else Status.STOPPED
            solution = Solution(point, sides, multipliers * ((pull > 0) | polyhedron.equal), status)
            if not changes:
                return solution
            gained = model.decrease(point - model.x, mu)
            if gained > most:
                best, most = solution._replace(status=Status.STOPPED), gained
            on_face = model.decrease(d, mu) if entering.any() else gained
            if share < 1 and gained >= share * (on_face + norm(pull[leaving]) ** 2) > 0:
                return solution
        patience -= changes > max(PROGRESS * fewest, FEW_CHANGES * sides.size)
        fewest = min(fewest, changes)
        if patience < 0 or not changes:
            break
        sides = sides * ~leaving + entering
    return best


def _minimize_on_face(
    program: Program, mu: float, sides: Array, warm: Solution
) -> tuple[Array, Array, Array, bool]:
    """The step, its multipliers, and the sides of the other constraints that it violates."""
    model, polyhedron, low, high = program.model, program.polyhedron, program.low, program.high
    limits, n = np.where(sides < 0, low, np.where(sides > 0, high, 0.0)), polyhedron.n
    if sides[n:].any():
        near = warm.x - model.x, warm.multipliers
        estimates = program.face(mu, sides != 0).estimates(limits, model.gradient, near)
    else:
        estimates = _on_bounds(model, mu, sides, limits[:n])
    for estimate in estimates:  # a better one is asked for only if the face looks right
        d, multipliers = estimate
        values = polyhedron.values(d)
        excess = np.maximum(low - values, values - high) * (sides == 0)
        sizes = polyhedron.sizes(program.size(d)) if polyhedron.has_rows else 0.0
        entering = np.where(values > high, np.int8(1), np.int8(-1)) * (excess > MET * sizes)
        if is_rough := bool((excess > ROUGH * sizes).any()):
            break
    return d, multipliers, entering, is_rough


def _pulls(program: Program, d: Array, multipliers: Array, is_rough: bool) -> tuple[Array, float]:
    """The multipliers in common units, and the size below which their signs are rounding."""
    model, extent = program.model, norm(program.model.residual)
    if not program.polyhedron.has_rows:
        return multipliers / model.scale, SLOPE_NOISE * extent
    noise = ROUGH if is_rough else ROWS_NOISE
    return multipliers / program.weights, noise * (extent + model.length(d))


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
