"""The damped model, or a distance, over a polyhedron: which solver runs, and in what order."""

import numpy as np
from scipy import sparse

from ..._common import EPS, Array, Scale, norm, positive, row_norms
from ..._linalg.dense import DenseJacobian, solve_triangles
from ..._linalg.model import Model
from ..._linalg.sparse import SparseJacobian
from ..._linalg.sparse_normal import Strategy
from ..._memory import most_entries
from ..._problem.polyhedron import FEASIBILITY, Polyhedron, Solution
from .dual_active_set import DualActiveSet
from .face import Faces, reference_size
from .interior_point import InteriorPoint
from .pivoting import pivot
from .projected_cg import projected_cg
from .separable import minimize_blocks

DENSE_VARIABLES = 400  # the dual active-set method costs n² for each constraint that changes
DENSE_ENTRIES = 2e7  # largest Jacobian or block of rows that is made dense for it
CHEAP_VARIABLES = 40  # below this an exact solution costs less than a further call of `fun`
CROSSOVER_GAPS = (1e-4, 1e-7, 1e-10)  # relative duality gaps at which the face is tried
EXTRA_DAMPING = (0.0, 1e-10, 1e-6)  # tried in turn when rounding defeats the dense method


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
    # An empty column has no norm to measure rank deficiency by, so it gets damping of its own.
    damping = np.where(jacobian.norms > 0, mu, max(mu, EXTRA_DAMPING[1])) * scale**2
    # Steps keep the equalities, so curvature across them is free, and may make up a missing rank.
    rows = None
    if (equal := np.flatnonzero(polyhedron.equal[scale.size :])).size:
        rows = polyhedron.dense_rows[equal]
        rows = rows * (jacobian.norms / scale).max() / positive(row_norms(rows / scale))[:, None]
    triangle = jacobian.triangle(damping, rows=rows)
    return DualActiveSet(model.x, solve_triangles(triangle, -model.gradient), scale, triangle)


def minimize_model(
    model: Model, mu: float, polyhedron: Polyhedron, guess: Array, share: float
) -> Solution | None:
    """A point of the polyhedron with at least `share` of the decrease that the model offers."""
    small = is_small(model.residual.size, polyhedron)
    if polyhedron.n <= CHEAP_VARIABLES:
        share = 1.0
    best, faces = None, Faces(model, polyhedron)
    if model.jacobian.is_matrix_free and not polyhedron.has_rows:
        iterated = projected_cg(model, mu, polyhedron, share)
        if iterated.converged or model.jacobian.is_matrix_free:
            return iterated
        guess = iterated.sides
    if (
        not small
        and polyhedron.has_rows
        and (best := minimize_blocks(model, mu, polyhedron, guess))
    ):
        return best
    if not (small and polyhedron.has_rows):
        best = pivot(faces, mu, guess, share)
        if best and (best.converged or not model.jacobian.accurate):
            return best
    if small:
        for extra in EXTRA_DAMPING:
            if solution := dense_solver(model, mu + extra, polyhedron).solve(polyhedron, guess):
                return solution._replace(converged=extra < EXTRA_DAMPING[-1])
    elif not polyhedron.has_rows and (blocks := minimize_blocks(model, mu, polyhedron, guess)):
        return blocks
    return by_interior_point(faces, mu, share) or best


def project(
    y: Array, polyhedron: Polyhedron, scale: Scale, guess: Array, eps: float = 0.0
) -> Solution | None:
    """An eps-projection of y in the norm ‖scale * ·‖, or None if no feasible point was found."""
    n = y.size
    if not polyhedron.has_rows:
        x = polyhedron.clip(y)
        return Solution(x, np.sign(y - x).astype(np.int8), scale**2 * (y - x))
    few = polyhedron.count <= DENSE_VARIABLES and polyhedron.count * n <= most_entries(
        DENSE_ENTRIES
    )
    if few or is_small(0, polyhedron):
        return DualActiveSet(y, np.zeros(n), scale).solve(polyhedron, guess)
    scale = np.ones(n) * scale
    identity = SparseJacobian(sparse.diags_array(scale, format="csr"), Strategy(direct=True))
    start = polyhedron.clip(y)
    faces = Faces(Model(start, scale * (start - y), identity, scale), polyhedron)
    best = pivot(faces, 0.0, guess, 1.0)
    return best if best and best.converged else by_interior_point(faces, 0.0, 1.0, eps) or best


def by_interior_point(faces: Faces, mu: float, share: float, eps: float = 0.0) -> Solution | None:
    """Follow the central path until its face solves the problem, or its gap is below `eps`."""
    model, polyhedron = faces.model, faces.polyhedron
    x, best = model.x, None
    gaps = list(CROSSOVER_GAPS)
    noise = 16 * EPS * norm(model.residual) ** 2
    for iterate in InteriorPoint(faces, mu).iterates():
        point = polyhedron.clip(x + iterate.d)
        gained = model.decrease(iterate.d, mu)
        if polyhedron.contains(point, FEASIBILITY, reference_size(model, iterate.d)):
            converged = iterate.gap <= max(max(1 - share, gaps[0]) * gained, noise, eps)
            best = Solution(point, iterate.sides, iterate.multipliers, converged)
            if iterate.gap <= eps / 2 and iterate.infeasibility <= FEASIBILITY:
                return best
        if iterate.gap <= max(gaps[0] * abs(gained), noise) and iterate.infeasibility <= gaps[0]:
            if exact := pivot(faces, mu, iterate.sides, share):
                # On a degenerate face pivoting cannot find its multipliers; the gap vouches for it.
                offered = gained + iterate.gap
                wanted = min(share, 1 - CROSSOVER_GAPS[-1]) * offered - 2 * noise
                if exact.converged:
                    return exact
                if model.decrease(exact.x - x, mu) >= wanted:
                    return Solution(exact.x, iterate.sides, iterate.multipliers)
            gaps.pop(0)
            if not gaps:
                break
    return best
