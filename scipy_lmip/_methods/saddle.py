"""Leaving a saddle point.

A symmetric start (equal rates in a sum of exponentials, a flat molecule) stays symmetric under
Gauss-Newton steps, and ends where the cost can fall only by breaking the symmetry. J is singular
there, and the way down is a direction of negative curvature near its null space.
"""

import numpy as np
from scipy.linalg import null_space

from .._common import Array, norm, positive, row_norms
from .._linalg.dense import DenseJacobian, qr_triangle, singular_triplets
from .._linalg.model import Model
from .._problem.problem import Point
from .._qp.polyhedron import FEASIBILITY
from .review import SIGNIFICANT
from .run import Run

LARGEST = 200  # unknowns up to which saddles are looked for
SINGULAR = 1e-5  # singular values below this, with unit columns, span the null space
KRYLOV_STEPS = 6  # each costs one Jacobian
NEUTRAL = 1e-2  # preconditioned curvature below this is error of measurement
PROBE = 1e-4  # length of the move that measures curvature, relative to the size of F's terms
SHARES = (0.1, 1e-2, 1e-4, 1e-6)  # of the cost, that the moves tried should gain


def leave_saddle(run: Run, point: Point, model: Model) -> Point | None:
    """A point that costs less than the stationary `point`, if curvature shows one."""
    region, problem, x = run.region, run.problem, point.x
    if region.pieces or problem.loss or x.size > LARGEST or model.is_regular(SINGULAR):
        return None
    if not point.cost or not isinstance(model.jacobian, DenseJacobian):
        return None
    significant = max(SIGNIFICANT, run.settings.ftol) * point.cost
    values, directions = _free_directions(run, model)
    if not (values < SINGULAR).any():
        return None
    size = model.jacobian.weigh(x) + norm(point.residual)
    # ‖F‖ / size is the order of the curvature that Gauss-Newton leaves out.
    directions /= np.sqrt(values**2 + norm(point.residual) / size)[:, None]
    found = _negative_curvature(run, point, model, directions, values < SINGULAR, PROBE * size)
    for share in SHARES if found is not None else ():
        move = np.sqrt(2 * share * point.cost) * found
        if model.jacobian.weigh(move) <= size and problem.nfev < run.settings.max_nfev:
            trial = problem.evaluate(region.oracle.project(x + move))
            if point.cost - trial.cost > max(significant, 0.1 * share * point.cost):
                return trial
    return None


def _free_directions(run: Run, model: Model) -> tuple[Array, Array]:
    """The singular values and vectors (rows) of J on the face of the active constraints."""
    x, polyhedron, norms = model.x, run.region.polyhedron, model.jacobian.norms
    norms = np.where(norms > 0, norms, model.scale)
    basis = np.eye(x.size)
    if polyhedron:
        active = polyhedron.sides_at(x, FEASIBILITY) != 0
        basis = basis[:, ~active[: x.size]]
        rows = (polyhedron.dense_rows[active[x.size :]] / norms) @ basis
        if rows.size:
            basis = basis @ null_space(rows / positive(row_norms(rows))[:, None])
    if not basis.size:
        return np.empty(0), basis.T
    matrix = (model.jacobian.dense() / norms) @ basis
    m, k = matrix.shape
    square = qr_triangle(matrix) if m >= k else np.vstack([matrix, np.zeros((k - m, k))])
    _, values, right = singular_triplets(square)
    return values, right @ basis.T / norms


def _negative_curvature(
    run: Run, point: Point, model: Model, directions: Array, null: Array, length: float
) -> Array | None:
    """A combination of `directions` along which the cost has curvature -1, if Lanczos finds one."""
    problem, jacobian, polyhedron = run.problem, model.jacobian, run.region.polyhedron
    basis = images = np.empty((0, len(directions)))
    v = np.random.default_rng(0).standard_normal(len(directions)) * null
    v /= norm(v)
    for _ in range(KRYLOV_STEPS):
        v = v - (basis @ v) @ basis
        if norm(v) < NEUTRAL or problem.nfev >= run.settings.max_nfev:
            break
        v /= norm(v)
        move = v @ directions
        share = length / model.length(move)
        y = point.x + share * move
        if polyhedron and not polyhedron.contains(y, FEASIBILITY):
            break
        near = problem.evaluate(run.region.oracle.project(y))
        linear = problem.linearize(near) if near.cost < np.inf else None
        if linear is None:
            break
        bend = (linear.jacobian.tdot(point.residual) - model.gradient) / share
        basis, v = np.vstack([basis, v]), directions @ (jacobian.normal_dot(move) + bend)
        images = np.vstack([images, v])
        values, vectors = np.linalg.eigh(0.5 * (basis @ images.T + images @ basis.T))
        if values[0] < -NEUTRAL:
            return vectors[:, 0] @ basis @ directions / np.sqrt(-values[0])
    return None
