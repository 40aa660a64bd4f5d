"""The damped model over rows and cones, by block pivoting (the primal-dual active-set method).

Each round solves on one face, then changes every constraint that is violated or whose multiplier
has the wrong sign. So a round costs one factorisation, however many constraints change. From a good
guess it ends in a round or two, but it can cycle. On the cones each round is a step of Newton's
method.
"""

import numpy as np

from .._common import Array, norm
from .polyhedron import Conic, Polyhedron
from .program import ROUGH, Estimate, Face, Program, Solution, Status, Tangent

ROUNDS = 40
ROUNDS_UNDER_ROWS = 12  # by then the interior-point method would have ended
PATIENCE = 2  # rounds allowed that fail to make enough progress
PROGRESS = 0.8  # enough progress: the number of changes falls to this fraction of its least so far
FEW_CHANGES = 1e-4  # so few changes, as a fraction of all constraints, always count as progress
SLOPE_NOISE = 1e-14  # a scaled multiplier below this fraction of the residual has no sign
ROWS_NOISE = 1e-11  # the same where rows add their rounding
CONTRACTION = 0.3  # of the cones' error, which also counts as progress
MET = 1e-13  # a constraint that misses by this fraction of its terms does not enter the face


def pivot(
    program: Program, mu: float, fraction: float, warm: Solution, patience: int = PATIENCE
) -> Solution:
    """Minimise the model, starting from the face of `warm`.

    A feasible point that has `fraction` of the decrease in sight is good enough.
    """
    faces, progress = Faces(program, mu, warm), Progress(program.polyhedron, patience)
    best, most = warm._replace(status=Status.FAILED), -np.inf
    while True:
        found, gained, in_sight = faces.advance()
        is_enough = not faces.changes or (fraction < 1 and gained >= fraction * in_sight > 0)
        if found and is_enough:
            return found
        if found and gained > most:
            best, most = found._replace(status=Status.STOPPED), gained
        if not progress.allows_more(faces.changes, faces.error):
            return best


class Progress:
    """Tells when the rounds have stopped getting nearer."""

    def __init__(self, polyhedron: Polyhedron, patience: int) -> None:
        self.polyhedron, self.patience, self.count = polyhedron, patience, 0
        self.fewest, self.most, self.least_error = np.inf, 0, np.inf

    def allows_more(self, changes: int, error: float) -> bool:
        """After a round that changed so many constraints, and left this error on the cones."""
        has_fallen = changes <= max(PROGRESS * self.fewest, FEW_CHANGES * self.polyhedron.low.size)
        self.patience -= not (has_fallen or error < CONTRACTION * self.least_error)
        self.count, self.least_error = self.count + 1, min(self.least_error, error)
        self.fewest, self.most = min(self.fewest, changes), max(self.most, changes)
        # The changes fall geometrically. Below the root of their peak, most rounds are done.
        is_far = self.polyhedron.has_rows and changes**2 >= self.most
        rounds = ROUNDS_UNDER_ROWS if is_far else ROUNDS
        return changes > 0 and self.patience >= 0 and self.count < rounds


class Faces:
    """The face of the next round. `changes` and the cones' `error` are those of the last."""

    def __init__(self, program: Program, mu: float, warm: Solution) -> None:
        self.program, self.mu, polyhedron = program, mu, program.polyhedron
        self.sides = np.where(polyhedron.equal, np.int8(-1), warm.sides)
        self.near = (warm.x - program.model.x, warm.multipliers) if polyhedron.has_rows else None
        self.tangent = Tangent(program, mu, self.near) if polyhedron.cones and self.near else None
        self.changes, self.error = 0, np.inf

    def advance(self) -> tuple[Solution | None, float, float]:
        """Solve on the face, and change it. Returns any feasible point, its gain and the most."""
        program, sides, mu = self.program, self.sides, self.mu
        model, polyhedron = program.model, program.polyhedron
        d, multipliers, entering, is_rough = self._minimize()
        signed, noise = _signed_multipliers(program, d, multipliers * sides, is_rough)
        leaving = (signed < -noise) & ~polyhedron.equal
        self.sides = sides * ~leaving + entering
        self.changes = int(np.count_nonzero(entering) + np.count_nonzero(leaving))
        point = polyhedron.snap(model.x + d, sides)
        if self.tangent:
            point = self._turn_cones(point, (d, multipliers))
        if polyhedron.has_rows and not program.holds(point):
            return None, -np.inf, np.inf
        status = Status.SOLVED if model.jacobian.accurate else Status.STOPPED
        presses = (signed > 0) | polyhedron.equal | polyhedron.in_cones
        found = Solution(point, sides, multipliers * presses, status)
        if not self.changes:
            return found, np.inf, np.inf
        gained = model.decrease(point - model.x, mu)
        on_face = model.decrease(d, mu) if entering.any() else gained
        return found, gained, np.inf if self.tangent else on_face + norm(signed[leaving]) ** 2

    def _turn_cones(self, point: Array, near: Estimate) -> Array:
        """Take their tangent at the new estimate. A final point is put exactly on its apexes."""
        polyhedron, tangent = self.program.polyhedron, Tangent(self.program, self.mu, near)
        self.near, self.tangent, self.error = near, tangent, norm(tangent.errors)
        self.changes += int(np.count_nonzero(~(tangent.errors <= MET)))
        if not self.changes and isinstance(polyhedron, Conic) and tangent.at_apex.any():
            return polyhedron.at_apexes(point, tangent.at_apex)
        return point

    def _minimize(self) -> tuple[Array, Array, Array, bool]:
        """The step, its multipliers, and the sides of the other constraints that it violates."""
        program, sides, polyhedron = self.program, self.sides, self.program.polyhedron
        if self.tangent or sides[polyhedron.n :].any():
            face = Face(program, self.mu, sides != 0, self.tangent)
            estimates = face.estimates(program.limits(sides), program.model.gradient, self.near)
        else:
            estimates = iter([_on_bounds(program, self.mu, sides)])
        for estimate in estimates:  # a better one is asked for only if the face looks right
            entering, is_rough = _violated(program, estimate[0], sides)
            if is_rough:
                break
        return *estimate, entering, is_rough


def _violated(program: Program, d: Array, sides: Array) -> tuple[Array, bool]:
    """The sides of the constraints that enter the face, and whether any is missed by far."""
    polyhedron = program.polyhedron
    values = polyhedron.values(d)
    above = values - program.high
    excess = np.maximum(program.low - values, above) * (sides == 0)
    sizes = polyhedron.sizes(program.size(d)) if polyhedron.has_rows else 0.0
    entering = np.where(above > 0, np.int8(1), np.int8(-1)) * (excess > MET * sizes)
    return entering, bool((excess > ROUGH * sizes).any())


def _signed_multipliers(
    program: Program, d: Array, multipliers: Array, is_rough: bool
) -> tuple[Array, float]:
    """The multipliers in common units, and the size below which their signs are rounding."""
    model, extent = program.model, norm(program.model.residual)
    if not program.polyhedron.has_rows:
        return multipliers / model.scale, SLOPE_NOISE * extent
    noise = ROUGH if is_rough else ROWS_NOISE
    return multipliers / program.weights, noise * (extent + model.length(d))


def _on_bounds(program: Program, mu: float, sides: Array) -> Estimate:
    """The minimiser and the multipliers on a face that holds only bounds."""
    model, n, multipliers = program.model, program.polyhedron.n, np.zeros(sides.size)
    if not sides.any():
        return model.minimizer(mu), multipliers
    free = np.flatnonzero(sides[:n] == 0)
    d = model.face_minimizer(mu, free, program.limits(sides)[:n])
    multipliers[:n] = -model.slope(d, mu)
    multipliers[free] = 0.0
    return d, multipliers
