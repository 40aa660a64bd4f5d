"""The verdict on a point under nonlinear constraints.

With any multipliers of the right signs, no feasible point costs less than the augmented Lagrangian
says. So a feasible point that minimises that function is a solution, and the multipliers need no
trust: wrong ones can only make the judge refuse.
"""

import numpy as np

from .._common import EPS, Array, inner, norm
from .._problem.constraints import Constraints
from .._problem.penalized import Penalized
from .._problem.problem import Linearization, Point
from .._region.region import Region
from .jacobian_check import contradicts_jacobian
from .judge import Judge
from .offer import own_model
from .rays import OutOfEvaluations, Rays
from .saddle_points import down_from_saddle
from .verdicts import WRONG_JACOBIAN, Stop, out_of_evaluations

HEAVIER = (1.0, 1e2, 1e4)  # under light weights, a ray can gain by leaving the constraints
# Multipliers that need weights this many times the natural ones cancel each other, as those of
# nearly dependent gradients do. The valley is then too narrow for any ray.
CANCELLING = 1e6


def constrained_verdict(
    judge: Judge,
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
    if stop := judge.by_residuals(point):
        return stop
    gaps = constraints.gaps(constraints.values(point.x), np.sign(multipliers))
    rounding = 100 * EPS * inner(abs(multipliers), constraints.sizes)
    least = max(judge.tolerances.ftol * abs(point.cost), rounding)
    # The shifts add a constant to the cost, which must not hide a gain.
    boost = max(1.0, norm(multipliers / weights) / (norm(linear.residual) or np.inf))
    if not (abs(inner(multipliers, gaps)) <= least and boost <= CANCELLING):
        return None
    resume, region = None, judge.region
    for factor in HEAVIER:
        heavy = boost * factor * weights
        penalized = Penalized(judge.problem, constraints, heavy, multipliers / heavy**2 - gaps)
        start, stacked = penalized.start(point, linear.matrix)
        if stacked is None:
            return None
        found = None if resume else _examine(penalized, region, start, stacked, least, suspect)
        if found:
            return found
        found = Judge(penalized.problem, region, judge.tolerances).verdict(start, stacked)
        if isinstance(found, Stop):
            return found if found.status > 0 else resume
        resume = point if found is start else penalized.own_point(found)
        if found is start or constraints.is_met(found.x):
            break
    return resume


def _examine(
    penalized: Penalized,
    region: Region,
    start: Point,
    stacked: Linearization,
    least: float,
    suspect: bool,
) -> Stop | Point | None:
    """What heavier weights would hide: a wrong Jacobian, or a way down from a saddle point."""
    model = own_model(region, start.x, stacked.residual, stacked.jacobian, penalized.error)
    rays = Rays(penalized.problem, region, start, stacked, model, least)
    try:
        with penalized.context.caller.exploring():
            if suspect and not penalized.differences and contradicts_jacobian(rays):
                return WRONG_JACOBIAN
            down = down_from_saddle(penalized, rays)
    except OutOfEvaluations:
        return out_of_evaluations(penalized.problem.max_nfev)
    return down and penalized.own_point(down)
