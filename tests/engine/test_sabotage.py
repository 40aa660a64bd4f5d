"""A step solver that lies may cost time or end in failure. It never yields a false success."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint

import scipy_lmip as lm
from scipy_lmip._linalg.model import Model
from scipy_lmip._subproblem.refiners import (
    ConditionalRefiner,
    CutRefiner,
    GradientRefiner,
    NewtonRefiner,
)
from scipy_lmip._subproblem.steps import PolyhedralSteps, RefinedSteps, Step, Steps

from ..helpers import METHODS, fit_linear, only, planted


def zero_step(solve):
    return lambda self, model, mu, accuracy: Step.to(model.x, model, mu, True)


def loose_projection(solve):
    def lying(self, model, mu, accuracy):
        return solve(self, model, mu, accuracy._replace(theta=0.999))._replace(converged=True)

    return lying


def dropped_direction(solve):
    def lying(self, model, mu, accuracy):
        kept = np.arange(model.x.size) % 3 != 0
        jacobian = type(model.jacobian)(model.jacobian.matrix * kept)
        blind = Model(model.x, model.residual, jacobian, model.scale)
        return Step.to(solve(self, blind, mu, accuracy).x, model, mu, True)

    return lying


def sets(n):
    """For each step solver a set that it serves, and the projection onto that set."""
    ball, simplex, l1 = lm.Ball(0, 2), lm.Simplex(3), lm.L1Ball(0, 2)
    row = np.ones(n) / np.sqrt(n)
    inexact = SimpleNamespace(project_inexact=lambda y, *_: ball.project(y))
    return {
        "free": (Steps, (), lambda y: y),
        "box": (PolyhedralSteps, Bounds(-1, 1), lambda y: np.clip(y, -1, 1)),
        "simplex": (PolyhedralSteps, simplex, simplex.project),
        "row": (
            PolyhedralSteps,
            LinearConstraint(row, 0, 0),
            lambda y: y - y @ row * row,
        ),
        "ball": (RefinedSteps, ball, ball.project),
        "projector": (RefinedSteps, ball.project, ball.project),
        "inexact": (RefinedSteps, inexact, ball.project),
        "vertices": (RefinedSteps, only("linear_minimizer", l1), l1.project),
        "cones": (
            PolyhedralSteps,
            [ball, Bounds(0, np.inf)],
            lambda y: ball.project(np.maximum(y, 0)),
        ),
        "intersection": (
            RefinedSteps,
            [ball.project, Bounds(0, np.inf)],
            lambda y: ball.project(np.maximum(y, 0)),
        ),
    }


def check(item, project, n, **keywords):
    rng = np.random.default_rng(n)
    y = rng.normal(0, 2, n)
    matrix, data = planted(rng, project(y), y - project(y), m=3 * n, spread=1.5)
    matrix, data = np.vstack([matrix, np.zeros(n)]), np.append(data, 1.0)
    result = fit_linear(matrix, data, np.zeros(n), constraints=item, max_nfev=60, **keywords)
    best = 0.5 * np.sum((matrix @ project(y) - data) ** 2)
    assert not result.success or result.cost <= best * (1 + 1e-6), result.message
    return result


@pytest.mark.parametrize("lie", [zero_step, loose_projection, dropped_direction])
@pytest.mark.parametrize(
    ("name", "n"), [*((name, 6) for name in sets(2)), ("free", 60), ("box", 60), ("ball", 410)]
)
def test_each_step_solver(name, n, lie, monkeypatch):
    solver, item, project = sets(n)[name]
    monkeypatch.setattr(solver, "solve", lie(solver.solve))
    check(item, project, n)


@pytest.mark.parametrize(
    ("refiner", "name", "n"),
    [
        (CutRefiner, "inexact", 6),
        (GradientRefiner, "projector", 410),
        (ConditionalRefiner, "vertices", 6),
        (NewtonRefiner, "ball", 6),
        (NewtonRefiner, "intersection", 410),
    ],
)
def test_refiner_that_claims_to_be_done(refiner, name, n, monkeypatch):
    monkeypatch.setattr(refiner, "refine", lambda self, search: True)
    assert check(*sets(n)[name][1:], n).nit > 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [6, 410])
def test_projector_that_uses_all_of_its_tolerance(n, method):
    ball = lm.Ball(0, 2)

    def project_inexact(y, eps, start):
        """The last answer again, for as long as it passes the test."""
        if start is not None and (y - start) @ (ball.linear_minimizer(start - y) - start) <= eps:
            return start
        return ball.project(y)

    item = SimpleNamespace(project_inexact=project_inexact)
    result = check(item, ball.project, n, method=method, options={"theta": 0.9})
    assert result.success or method != "lmm-ip"
