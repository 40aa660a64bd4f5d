"""Random convex mixes of constraints, stated both for us and for CVXPY."""

from types import SimpleNamespace

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import scipy_lmip as lm

from . import Problem


def _items(rng, inside):
    """Constraints that hold at `inside`, each with a function (cvxpy, x) -> list."""
    n = inside.size
    center, rows = inside + rng.normal(0, 0.3, n), rng.standard_normal((3, n))
    radius = np.linalg.norm(inside - center) + rng.uniform(0.05, 0.5)
    reach = abs(inside - center).sum() + rng.uniform(0.05, 0.5)
    lb, ub, level = inside - rng.random(n), inside + rng.random(n), rows @ inside
    ball, l1 = lm.Ball(center, radius), lm.L1Ball(center, reach)

    def in_ball(cp, x):
        return [cp.norm(x - center) <= radius]

    def in_l1(cp, x):
        return [cp.norm1(x - center) <= reach]

    def in_box(cp, x):
        return [x >= lb, x <= ub]

    return [
        (Bounds(lb, ub), in_box),
        (lambda y: np.clip(y, lb, ub), in_box),
        (LinearConstraint(rows, -np.inf, level + 0.1), lambda cp, x: [rows @ x <= level + 0.1]),
        (LinearConstraint(rows[0], level[0], level[0]), lambda cp, x: [rows[0] @ x == level[0]]),
        (ball, in_ball),
        (SimpleNamespace(project_inexact=lambda y, eps, start: ball.project(y)), in_ball),
        (NonlinearConstraint(lambda x: np.sum((x - center) ** 2), -np.inf, radius**2), in_ball),
        (l1, in_l1),
        (SimpleNamespace(linear_minimizer=l1.linear_minimizer), in_l1),
    ]


def _blocks(rng):
    """Sets of a fixed size, each with a point inside it."""
    root = rng.standard_normal((3, 3))
    square = root @ root.T / np.sum(root**2)

    def definite(cp, x):
        matrix = cp.reshape(x, (3, 3), order="C")
        return [matrix == matrix.T, matrix >> 0]

    def nuclear(cp, x):
        return [cp.normNuc(cp.reshape(x, (2, 3), order="C")) <= 1]

    return [
        (lm.Simplex(), rng.dirichlet(np.ones(4)), lambda cp, x: [x >= 0, cp.sum(x) == 1]),
        (lm.SecondOrderCone(), np.array([1, 0.3, -0.4]), lambda cp, x: [cp.norm(x[1:]) <= x[0]]),
        (lm.PSDCone(3), square.ravel(), definite),
        (
            lm.Spectrahedron(3),
            square.ravel(),
            lambda cp, x: [*definite(cp, x), cp.sum(x[::4]) == 1],
        ),
        (lm.NuclearNormBall((2, 3)), rng.uniform(-0.15, 0.15, 6), nuclear),
    ]


def mix(seed):
    """A linear fit under up to two blocks and up to three constraints on everything.

    Returns the problem, and a function that gives CVXPY's least cost.
    """
    rng = np.random.default_rng(seed)
    parts, constraints, models = [rng.standard_normal(rng.integers(2, 8))], [], []
    blocks = _blocks(rng)
    for k in rng.choice(len(blocks), rng.integers(0, 3)):
        item, point, model = blocks[k]
        where = slice(sum(map(len, parts)), sum(map(len, parts)) + point.size)
        parts.append(point)
        constraints.append(lm.Block(where, item))
        models.append((where, model))
    inside = np.concatenate(parts)
    items, n = _items(rng, inside), inside.size
    for k in rng.choice(len(items), rng.integers(0 if constraints else 1, 4), replace=False):
        constraints.append(items[k][0])
        models.append((slice(None), items[k][1]))
    matrix = rng.standard_normal((n + 5, n)) * 10 ** rng.uniform(-1, 1, n)
    data = matrix @ (inside + rng.standard_normal(n)) + rng.standard_normal(n + 5)

    def reference():
        import cvxpy as cp

        x = cp.Variable(n)
        rules = [rule for where, model in models for rule in model(cp, x[where])]
        fit = cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - data) / 2), rules)
        return fit.solve(cp.SCS, eps=1e-10)  # on semidefinite blocks Clarabel stops short of 1e-6

    problem = Problem(
        f"mix {seed}",
        lambda x: matrix @ x - data,
        rng.standard_normal(n),
        lambda x: matrix,
        constraints=constraints,
    )
    return problem, reference
