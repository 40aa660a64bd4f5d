"""A quadratic over rows and cones: a warm start if it works, and else the interior-point method."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._common import EPS, norm, positive, row_norms
from ..._linalg.dense import DenseJacobian, solve_triangles
from ..._linalg.model import Model
from ..._linalg.saddle import is_sparse
from ..._memory import most_entries
from ..._problem.polyhedron import Polyhedron
from ..solution import Solution, Status, at_face
from .certificates import proves_empty, purified
from .dual_active_set import DualActiveSet
from .interior_point import InteriorPoint
from .pivoting import pivot
from .program import Program
from .separable import minimize_blocks

DENSE_VARIABLES = 400  # the dual active-set method costs n² for each constraint that changes
DENSE_ENTRIES = 2e7  # largest Jacobian or block of rows that is made dense for it
CHEAP_VARIABLES = 40  # below this an exact solution costs less than a further call of `fun`
EMPTY_DAMPING = 1e-10  # of a zero column, which has no norm to measure rank deficiency by
CROSSOVER = 1e-5  # relative error of an iterate at which its face is first tried
FINER = 1e-2  # and the factor on that error before it is tried again
# The errors at which an iterate itself will do: at once, and when no more progress is made
CONVERGED, ACCEPTABLE = 1e-11, 1e-9
DIVERGING = 1e6  # multipliers this far above the slope may be on their way to a proof of emptiness
PATIENCE = 30  # iterations that may pass without halving the error


class Goal(NamedTuple):
    """A solve may end with this `share` of the decrease, or with a `negligible` rest."""

    share: float = 1.0
    negligible: float = 0.0


def solve(program: Program, mu: float, goal: Goal, warm: Solution) -> Solution:
    """Minimise the damped model. `warm` is a guess of the solution, or at least of its face."""
    if program.polyhedron.n <= CHEAP_VARIABLES:
        goal = goal._replace(share=1.0)
    best = warm._replace(status=Status.FAILED)
    for found in _from_warm_start(program, mu, goal, warm):
        if found.is_solved or (found.is_feasible and not program.model.jacobian.accurate):
            return found
        best = found if found.is_feasible else best
    found = _by_interior_point(program, mu, goal)
    return found if found.is_feasible or not best.is_feasible else best


def _from_warm_start(program: Program, mu: float, goal: Goal, warm: Solution) -> Iterator[Solution]:
    """The active-set methods that suit the program's form, which are fast if they work at all."""
    model, polyhedron = program.model, program.polyhedron
    small = is_small(model.residual.size, polyhedron)
    if polyhedron.cones:
        yield pivot(program, mu, goal.share, warm)
    elif not polyhedron.has_rows:
        yield pivot(program, mu, goal.share, warm)
        yield _by_dual_method(program, mu, warm) if small else minimize_blocks(program, mu, warm)
    elif small and not is_sparse(model.jacobian, polyhedron.rows):
        yield _by_dual_method(program, mu, warm)
    else:
        yield minimize_blocks(program, mu, warm)
        yield pivot(program, mu, goal.share, warm)


def _by_dual_method(program: Program, mu: float, warm: Solution) -> Solution:
    model, polyhedron = program.model, program.polyhedron
    found = dense_solver(model, mu, polyhedron).solve(polyhedron, warm.sides)
    # It measures a row's tolerance in the model's scale, which a tiny column would inflate.
    is_sound = found.is_solved and (polyhedron.contains(found.x) or program.holds(found.x))
    return found if is_sound else found._replace(status=Status.FAILED)


def _by_interior_point(program: Program, mu: float, goal: Goal) -> Solution:
    """Follow the central path, until the face that it points to solves the program exactly."""
    model, polyhedron = program.model, program.polyhedron
    noise = max(goal.negligible, 16 * EPS * norm(model.residual) ** 2)
    best = at_face(model.x, np.zeros(polyhedron.low.size, np.int8), Status.FAILED)
    due, suspect, least, idle = CROSSOVER, DIVERGING, np.inf, 0
    for iterate in InteriorPoint(program, mu).iterates():
        if iterate.growth > suspect:
            suspect, proof = iterate.growth / FINER, purified(program, mu, iterate.multipliers)
            if proves_empty(program, proof, iterate.d):
                return best._replace(multipliers=proof, status=Status.INFEASIBLE)
        gain = abs(model.decrease(iterate.d, mu)) + noise / CONVERGED
        error = max(iterate.gap / (gain or 1.0), iterate.infeasibility, iterate.imbalance)
        least, idle = (error, 0) if error < least / 2 else (least, idle + 1)
        if error <= CROSSOVER and not idle:
            point = polyhedron.clip(model.x + iterate.d)
            status = Status.SOLVED if error <= ACCEPTABLE else Status.STOPPED
            found = Solution(point, iterate.sides, iterate.multipliers, status)
            if error <= due:
                due, exact = FINER * error, pivot(program, mu, 1.0, found, patience=0)
                if exact.is_solved:
                    return exact
            best = found if program.holds(point) else best
        if (best.is_solved and (error <= CONVERGED or idle > 1)) or idle > PATIENCE:
            break
    return best


def is_small(m: int, polyhedron: Polyhedron) -> bool:
    """Whether dense methods suit a model with m residuals on this polyhedron."""
    k, n = polyhedron.rows.shape
    return n <= DENSE_VARIABLES and max(m, k, n) * n <= most_entries(DENSE_ENTRIES)


def dense_solver(model: Model, mu: float, polyhedron: Polyhedron) -> DualActiveSet:
    """The dual active-set method, set up for a small model."""
    jacobian = model.jacobian
    if not isinstance(jacobian, DenseJacobian):
        jacobian = DenseJacobian(jacobian.dense())
    scale = np.ones(model.x.size) * model.scale
    damping = np.where(jacobian.norms > 0, mu, max(mu, EMPTY_DAMPING)) * scale**2
    # Steps keep the equalities, so curvature across them is free, and may make up a missing rank.
    rows = None
    if (equal := np.flatnonzero(polyhedron.equal[scale.size :])).size:
        rows = polyhedron.dense_rows[equal]
        rows = rows * (jacobian.norms / scale).max() / positive(row_norms(rows / scale))[:, None]
    triangle = jacobian.triangle(damping, rows=rows)
    return DualActiveSet(model.x, solve_triangles(triangle, -model.gradient), scale, triangle)
