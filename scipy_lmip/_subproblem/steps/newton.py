"""Refinement by the semismooth Newton method, for any sets and rows.

It minds neither an ill-conditioned Jacobian nor a strongly curved set.
"""

import math

from ..._common import inner, norm
from ..._region.intersection import CLOSE
from ..._region.region import Region
from ..semismooth import Goal, Quadratic
from .base import Search

LEAST_SHARE = 1e-12  # of the decrease, which theta = 0 stands for
FINER = 1e-5  # a cost that is right to eight digits would fix only four of x
FINEST = 1e-10  # the relative error of an undamped step's residuals, where that comes cheaply


class NewtonRefiner:
    """The solver belongs to the region, so the judge and the result start from its multipliers."""

    def __init__(self, region: Region) -> None:
        self.region = region

    def refine(self, search: Search) -> bool:
        region, model, accuracy = self.region, search.model, search.accuracy
        floor = max(accuracy.negligible, search.rounding)
        finer = max(FINER * floor, search.rounding)
        finest = math.inf if search.mu else (FINEST * norm(model.residual)) ** 2
        goal = Goal(max(accuracy.theta**2, LEAST_SHARE), floor, finer, finest, accuracy.enough)
        solver, jacobian = region.newton, model.jacobian
        if jacobian.is_matrix_free:
            goal = goal._replace(is_outdated=lambda: not jacobian.is_matrix_free)
        quadratic = Quadratic.of_model(
            model, search.mu, solver.lifted, region.layout, region.scale_of(model.jacobian)
        )
        # A step that was too long for the trust region may be just what is wanted later.
        start = search.best
        purpose = "damped step" if search.mu else "step"
        if (last := solver.last("step")) is not None:
            start = last if model.decrease(last - model.x, search.mu) > search.gained else start
        minimum = solver.minimize(quadratic, start, goal, purpose)
        if goal.is_outdated():  # the operator has been tabulated meanwhile
            return self.refine(search)
        point = region.oracle.restore(minimum.x)
        if point is None:
            return False
        search.consider(point)
        # Restoring may have lost what the solver had gained.
        floor += CLOSE * inner(abs(model.gradient), abs(model.x))
        kept = search.gained >= min((1 - 2 * goal.share) * minimum.gain - floor, goal.enough)
        return (minimum.converged and kept) or search.done
