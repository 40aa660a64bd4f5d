"""The damped model over rows and cones, by block pivoting (the primal-dual active-set method).

Each round solves on one face, then changes every constraint that is violated or pulls the wrong
way. So a round costs one factorisation, however many constraints change. From a good guess it ends
in a round or two, but it can cycle. On the cones each round is a step of Newton's method.
"""

from collections.abc import Iterator

import numpy as np

from ..._common import Array, norm
from ..._linalg.model import Model
from ..._problem.conic import Conic
from ..solution import Solution, Status
from .program import ROUGH, Estimate, Face, Program, Tangent

ROUNDS = 40
ROUNDS_UNDER_ROWS = 12  # by then the interior-point method would have ended
PATIENCE = 2  # rounds allowed that fail to make enough progress
PROGRESS = 0.8  # enough progress: the number of changes falls to this share of its least so far
FEW_CHANGES = 1e-4  # so few changes, as a share of all constraints, always count as progress
SLOPE_NOISE = 1e-14  # a scaled multiplier below this share of the residual has no sign
ROWS_NOISE = 1e-11  # the same where rows add their rounding
CONTRACTION = 0.3  # of the cones' error, which also counts as progress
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
    fewest, least, near = np.inf, np.inf, (warm.x - model.x, warm.multipliers)
    tangent = Tangent(program, mu, near) if polyhedron.cones else None
    most_changes = 0
    for count in range(1, ROUNDS + 1):
        d, multipliers, entering, is_rough = _minimize_on_face(program, mu, sides, near, tangent)
        pull, noise = _pulls(program, d, multipliers * sides, is_rough)
        leaving = (pull < -noise) & ~polyhedron.equal
        changes = int(np.count_nonzero(entering) + np.count_nonzero(leaving))
        point, error = polyhedron.snap(model.x + d, sides), np.inf
        if tangent:
            tangent = Tangent(program, mu, near := (d, multipliers))
            changes += int(np.count_nonzero(~(tangent.errors <= MET)))
            error = norm(tangent.errors)
            if not changes and isinstance(polyhedron, Conic) and tangent.at_apex.any():
                point = polyhedron.at_apexes(point, tangent.at_apex)
        if not polyhedron.has_rows or program.holds(point):
            status = Status.SOLVED if model.jacobian.accurate else Status.STOPPED
            presses = (pull > 0) | polyhedron.equal | polyhedron.in_cones
            solution = Solution(point, sides, multipliers * presses, status)
            if not changes:
                return solution
            gained = model.decrease(point - model.x, mu)
            if gained > most:
                best, most = solution._replace(status=Status.STOPPED), gained
            on_face = model.decrease(d, mu) if entering.any() else gained
            in_sight = np.inf if tangent else on_face + norm(pull[leaving]) ** 2
            if share < 1 and gained >= share * in_sight > 0:
                return solution
        has_contracted = error < CONTRACTION * least
        patience -= (
            changes > max(PROGRESS * fewest, FEW_CHANGES * sides.size) and not has_contracted
        )
        fewest, least = min(fewest, changes), min(least, error)
        # The changes fall geometrically. Below the root of their peak, most rounds are done.
        most_changes = max(most_changes, changes)
        is_late = polyhedron.has_rows and count >= ROUNDS_UNDER_ROWS and changes**2 >= most_changes
        if patience < 0 or is_late or not changes:
            break
        sides = sides * ~leaving + entering
    return best


def _minimize_on_face(
    program: Program, mu: float, sides: Array, near: Estimate, tangent: Tangent | None
) -> tuple[Array, Array, Array, bool]:
    """The step, its multipliers, and the sides of the other constraints that it violates."""
    model, polyhedron, low, high = program.model, program.polyhedron, program.low, program.high
    limits = np.where(sides < 0, low, np.where(sides > 0, high, program.apexes))
    if tangent or sides[(n := polyhedron.n) :].any():
        estimates = Face(program, mu, sides != 0, tangent).estimates(limits, model.gradient, near)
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
