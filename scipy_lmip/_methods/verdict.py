"""The verdict on a point under nonlinear constraints.

With any multipliers of the right signs, no feasible point costs less than the augmented Lagrangian
says. So a feasible point that minimises that function is a solution, and the multipliers need no
trust: wrong ones can only make the judge refuse.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import null_space

from .._common import EPS, Array, inner, norm, positive, row_norms, to_dense
from .._engine import (
    WRONG_JACOBIAN,
    Evidence,
    OutOfEvaluations,
    Rays,
    Stop,
    contradicts_jacobian,
    out_of_evaluations,
    vector,
)
from .._subproblem.polyhedron import FEASIBILITY
from .._subproblem.region import Region
from .constraints import Constraints, Penalized
from .problem import Linearization, Point, Run

HEAVIER = (1.0, 1e2, 1e4)  # under light weights, a ray can gain by leaving the constraints
# Multipliers that need weights this many times the natural ones cancel each other, as those of
# nearly dependent gradients do. The valley is then too narrow for any ray.
CANCELLING = 1e6


def not_met(violation: float) -> Stop:
    return Stop(
        -3,
        f"The nonlinear constraints could not be met: they are still violated by {violation:.2e}. "
        "They may be infeasible, at least near this point; check them, or start elsewhere.",
    )


def constrained_verdict(
    run: Run,
    constraints: Constraints,
    point: Point,
    linear: Linearization,
    multipliers: Array,
    weights: Array,
    suspect: bool = False,
) -> Stop | Point | None:
    """The end of the run, a point to resume from, or None for no verdict.

    `weights` make each row as long as a column of J.
    """
    if not constraints.is_met(point.x):
        return None
    if stop := run.by_residuals(point):
        return stop
    gaps = constraints.gaps(constraints.values(point.x), np.sign(multipliers))
    rounding = 100 * EPS * inner(abs(multipliers), constraints.sizes)
    least = max(run.settings.tolerances.ftol * abs(point.cost), rounding)
    # The shifts add a constant to the cost, which must not hide a gain.
    boost = max(1.0, norm(multipliers / weights) / (norm(linear.residual) or np.inf))
    if not (abs(inner(multipliers, gaps)) <= least and boost <= CANCELLING):
        return None
    resume = None
    for factor in HEAVIER:
        heavy = boost * factor * weights
        penalized = Penalized(run.problem, constraints, heavy, multipliers / heavy**2 - gaps)
        start, stacked = penalized.start(point, linear.matrix)
        if stacked is None:
            return None
        inner_run = Run(penalized.problem, run.region, run.settings, run.progress)
        found = None if resume else _examine(inner_run, start, stacked, least, suspect)
        if found:
            return found
        found = inner_run.verdict(start, stacked)
        if isinstance(found, Stop):
            return found if found.status > 0 else resume
        resume = point if found is start else penalized.own_point(found)
        if found is start or constraints.is_met(found.x):
            break
    return resume


def _examine(
    run: Run, start: Point, stacked: Linearization, least: float, suspect: bool
) -> Stop | Point | None:
    """What heavier weights would hide: a wrong Jacobian, or a way down from a saddle point."""
    penalized, objective, at = run.problem.function, run.problem.objective, (start.own, stacked.own)
    model = Evidence(objective, run.rules, *at).model()
    rays = Rays(objective, *at, model, least)
    try:
        with run.problem.exploring():
            is_doubted = suspect and objective.jacobians.is_given()
            if is_doubted and penalized.drive(contradicts_jacobian(rays)):
                return WRONG_JACOBIAN
            down = down_from_saddle(penalized, run.region, model, rays)
    except OutOfEvaluations:
        return out_of_evaluations(objective.max_nfev)
    return down and penalized.own_point(down)


# --- Where constraints bend away from the data, a stationary point can be a saddle or a maximum.
# A symmetric start leads there: the end of an ellipse's long axis, seen from near its centre.

NEGATIVE = 1e-3  # fraction of the largest second-order term that is more than its error
DEPENDENT = 1e-7
LENGTHS = (1e-3, 1e-2, 0.1)  # fractions of the residual scale


def down_from_saddle(penalized: Penalized, region: Region, own: Any, rays: Rays) -> Point | None:
    """A point of lower penalised cost, along the constraints that are active."""
    model, x = own.inner, own.inner.x
    multipliers = penalized.multipliers(x)
    term = penalized.curvature(x) if multipliers.any() else None
    if term is None:
        return None
    scale = np.ones(x.size) * model.scale
    basis = _tangents(penalized, region, x, scale) / scale[:, None]
    if not basis.size:
        return None
    images, bends = model.jacobian.dense() @ basis, basis.T @ term @ basis
    values, vectors = np.linalg.eigh(images.T @ images + bends)
    if not values[0] < -NEGATIVE * abs(bends).max():
        return None
    direction = (norm(scale * x) or rays.residual_scale) * (basis @ vectors[:, 0])
    for length in LENGTHS:
        penalized.drive(rays.sample_far(rays.feasible(vector(x + length * direction))))
    return Point.of(rays.best) if rays.found_cheaper() else None


def _tangents(penalized: Penalized, region: Region, x: Array, scale: Array) -> Array:
    """An orthonormal basis of the scaled directions that keep the active rows and bounds."""
    constraints, polyhedron = penalized.constraints, region.outer
    normals = np.vstack([np.eye(x.size), polyhedron.dense_rows, to_dense(constraints.jacobian(x))])
    sides = np.concatenate([polyhedron.sides_at(x, FEASIBILITY), constraints.sides(x)])
    rows = normals[sides != 0] / scale
    if not len(rows):
        return np.eye(x.size)
    return null_space(rows / positive(row_norms(rows))[:, None], DEPENDENT)
