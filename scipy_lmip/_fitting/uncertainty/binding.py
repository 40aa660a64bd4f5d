"""How many inequalities bind at a fit, or nearly do. Where many bind, intervals cover too seldom.

Each one that binds takes from noise half of what one free parameter would explain. That loss is
measured, by fitting the linear model to noise, so it needs no knowledge of the set.
"""

import numpy as np
from scipy.optimize import NonlinearConstraint, OptimizeResult

from ..._api.memo import recall
from ..._api.solve import Task
from ..._common import norm
from ..._linalg.jacobian import Jacobian
from ..._linalg.model import build_model
from ..._problem.constraints import Constraints
from ..._subproblem.steps import choose_steps
from ..._subproblem.steps.base import Accuracy
from .freedom import Freedom
from .pull import Fit

MANY = 2.3  # a 95 % interval of a sum over three such parameters covers less than 90 %
DIRECTIONS = 6  # of the noise, each taken both ways


def binding_inequalities(result: OptimizeResult) -> bool:
    """Whether any is active. Where the problem is not known, every active constraint may be one."""
    memo, mask = recall(result), np.ravel(result["active_mask"]) != 0
    normals = result.get("active_normals", np.empty((0, 0))).shape[0]
    if not (mask.any() or normals) or memo is None:
        return bool(mask.any() or normals)
    equal = memo.polyhedron.equal if memo.polyhedron else np.zeros(mask.size, dtype=bool)
    for item, active in zip(memo.items, result["active_rows"]):
        item = getattr(item, "item", item)
        if isinstance(item, NonlinearConstraint):
            normals -= (
                np.count_nonzero(active & np.equal(item.lb, item.ub)) if active is not None else 0
            )
        elif isinstance(item, dict) and active is not None and item["type"] == "eq":
            normals -= active.size
    return bool((mask & ~equal[: mask.size]).any() or normals > equal[mask.size :].sum())


def many_bind(task: Task, fit: Fit, jacobian: Jacobian, freedom: Freedom, noise: float) -> bool:
    """`noise` is the standard deviation of a residual."""
    region, constraints, count = task.run.region, Constraints(task.nonlinear, fit.x), 0.0
    if constraints.count:
        count += np.count_nonzero(
            constraints.sides(fit.x) * (constraints.lower < constraints.upper)
        )
    rank = fit.residual.size - freedom.degrees
    if region.is_free or rank <= MANY or not noise:
        return count > MANY
    random, model = np.random.default_rng(0), None
    if freedom.root is None:  # the explained part of the noise then scatters too
        draws = noise * random.standard_normal((DIRECTIONS, fit.residual.size))
        count -= 6 * np.sqrt(2 * rank / DIRECTIONS)
    else:
        axes = np.linalg.qr(random.standard_normal((rank, min(rank, DIRECTIONS))))[0]
        moves = noise * np.sqrt(rank) * freedom.root @ axes
        draws = np.array([jacobian.dot(move) for move in moves.T])
    for draw in [*draws, *-draws]:
        if model is None:
            model = build_model(
                fit.x, draw, jacobian, region.scale_of(jacobian), task.function.error
            )
        steps, accuracy = (
            choose_steps(region, jacobian),
            Accuracy(0.1, np.inf, (0.01 * norm(draw)) ** 2),
        )
        steps.expect_to_stay(fit.x)
        step = steps.solve(model.with_residual(draw), 0.0, accuracy)
        count += (rank - 2 * step.predicted / noise**2) / len(draws)
    return count > MANY
