"""After a success, an independent solver that is restarted there gains less than 1e-6."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import scipy_lmip as lm

from ..helpers import KINDS, only, solve

LOSSES = {  # rho and its derivative
    "linear": (lambda z: z, lambda z: 1),
    "soft_l1": (lambda z: 2 * np.sqrt(1 + z) - 2, lambda z: (1 + z) ** -0.5),
    "huber": (lambda z: np.where(z < 1, z, 2 * z**0.5 - 1), lambda z: np.maximum(z, 1) ** -0.5),
    "cauchy": (np.log1p, lambda z: 1 / (1 + z)),
    "arctan": (np.arctan, lambda z: 1 / (1 + z * z)),
}
JACOBIANS = [*KINDS, "2-point", "3-point", "cs"]
ORDERS = [2, 6, 7, 14, 15, 21]  # their squares lie on both sides of 32, 40, 200 and 400 unknowns


def sets(order):
    """Each kind of constraint on order² unknowns, with its exact projection."""
    n, ball, l1 = order**2, lm.Ball(0, order / 2), lm.L1Ball(0, order)
    row = np.ones(n) / order
    builtin = [ball, l1, lm.Simplex(order), lm.SecondOrderCone(), lm.PSDCone(order)]
    builtin += [lm.Spectrahedron(order, order), lm.NuclearNormBall((order, order), order)]
    return {
        "free": ((), lambda y: y),
        "box": (Bounds(-0.5, 1), lambda y: np.clip(y, -0.5, 1)),
        "row": (LinearConstraint(row, 1, 1), lambda y: y - (y @ row - 1) * row),
        **{type(item).__name__: (item, item.project) for item in builtin},
        "projector": (l1.project, l1.project),
        "inexact": (SimpleNamespace(project_inexact=lambda y, *_: ball.project(y)), ball.project),
        "vertices": (only("linear_minimizer", l1), l1.project),
        "block": (lm.Block([0, 1], lm.Ball()), lambda y: np.r_[lm.Ball().project(y[:2]), y[2:]]),
        "intersection": ([ball, Bounds(0, np.inf)], lambda y: ball.project(np.maximum(y, 0))),
        "nonlinear": (
            NonlinearConstraint(lambda x: x @ x, 0, n / 4, lambda x: 2 * x),
            ball.project,
        ),
    }


def cases():
    """Every set at every size, with the losses and Jacobians dealt out in turn."""
    losses, rng = itertools.cycle(LOSSES), np.random.default_rng(0)
    for name in sets(2):
        for order, jacobian in zip(ORDERS, rng.permutation(JACOBIANS).tolist()):
            yield name, order, next(losses), jacobian


def projected_gradient(cost, gradient, project, x):
    """The least cost that Nesterov's method with backtracking meets."""
    best, y, length, momentum = cost(x), x, 1.0, 0
    for _ in range(200):
        slope, level = gradient(y), cost(y)
        while True:
            move = project(y - length * slope) - y
            if cost(y + move) <= level * (1 + 1e-14) + slope @ move + move @ move / (2 * length):
                break
            length /= 2
        momentum = 0 if move @ (y + move - x) < 0 else momentum + 1
        x, y = y + move, y + move + momentum / (momentum + 3) * (y + move - x)
        best = min(best, cost(x))
    return best


@pytest.mark.parametrize(("name", "order", "loss", "jacobian"), list(cases()))
def test_restart_gains_nothing(name, order, loss, jacobian):
    rng, n = np.random.default_rng([order, len(name)]), order**2
    item, project = sets(order)[name]
    matrix = rng.standard_normal((3 * n, n)) * 2 ** rng.uniform(-1, 1, n) / order
    truth, (rho, slope) = project(rng.standard_normal(n)), LOSSES[loss]
    data = 2 * matrix @ truth + rng.normal(0, 0.2, 3 * n) + 5 * (rng.random(3 * n) < 0.05)

    def fun(x):
        return matrix @ x + 0.3 * np.tanh(matrix @ x) - data

    def jac(x):
        return (1.3 - 0.3 * np.tanh(matrix @ x) ** 2)[:, None] * matrix

    def cost(x):
        return 0.5 * rho(fun(x) ** 2).sum()

    def gradient(x):
        return (slope(fun(x) ** 2) * fun(x)) @ jac(x)

    given = (lambda x: KINDS[jacobian](jac(x))) if jacobian in KINDS else jacobian
    result = solve(fun, np.zeros(n), given, loss=loss, constraints=item)
    assert result.success and result.cost == pytest.approx(cost(result.x))
    assert projected_gradient(cost, gradient, project, project(result.x)) > result.cost * (1 - 1e-6)
