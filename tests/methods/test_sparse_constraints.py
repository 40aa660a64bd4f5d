"""Many sparse nonlinear constraints. The references eliminate them, or are closed forms."""

from functools import partialmethod

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, least_squares, minimize

from scipy_lmip import Ball, Block
from scipy_lmip._methods.lagrangian import LagrangianMethod
from scipy_lmip._methods.nonlinear import NonlinearMethod

from ..helpers import solve


class Growth:
    """Logistic growth by Euler steps. The unknowns are the states, the rate and the capacity."""

    def __init__(self, nodes):
        self.nodes, self.h = nodes, 8 / nodes
        noise = 0.2 * np.random.default_rng(0).standard_normal(nodes + 1)
        self.data = self.path([0.3, 1.2, 5.0]) + noise
        self.x0 = np.r_[self.data, 0.5, 8.0]
        self.seen = sparse.eye_array(nodes + 1, nodes + 3, format="csr")

    def step(self, state, rate, capacity):
        return state + self.h * rate * state * (1 - state / capacity)

    def path(self, p):
        states = [p[0]]
        for _ in range(self.nodes):
            states.append(self.step(states[-1], *p[1:]))
        return np.array(states)

    def defects(self, x):
        return self.step(x[:-3], *x[-2:]) - x[1:-2]

    def slopes(self, x):
        state, (rate, capacity), h = x[:-3], x[-2:], self.h
        diagonals = [1 + h * rate * (1 - 2 * state / capacity), -np.ones(self.nodes)]
        chain = sparse.diags_array(diagonals, offsets=[0, 1], shape=(self.nodes, self.nodes + 1))
        border = h * np.c_[state * (1 - state / capacity), rate * (state / capacity) ** 2]
        return sparse.hstack([chain, sparse.csr_array(border)], "csr")

    def fit(self, *more, rows=None, **keywords):
        rows = rows or NonlinearConstraint(self.defects, 0, 0, self.slopes)
        return solve(
            lambda x: x[:-2] - self.data,
            self.x0,
            lambda x: self.seen,
            constraints=[rows, *more],
            **keywords,
        )

    def single(self, **keywords):
        """The least cost by single shooting."""
        tight = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
        return least_squares(
            lambda p: self.path(p) - self.data, [0.3, 1.2, 5], "cs", **tight, **keywords
        ).cost

    def single_under(self, room):
        """The same, where room(p) >= 0."""
        return (
            minimize(
                lambda p: np.sum((self.path(p) - self.data) ** 2) / 2 / self.nodes,
                [0.3, 1.2, 4.8],
                method="SLSQP",
                constraints={"type": "ineq", "fun": room},
                options={"ftol": 1e-13},
            ).fun
            * self.nodes
        )


def test_iterations_do_not_grow_with_the_mesh():
    models = [Growth(nodes) for nodes in (20, 200, 5000)]
    fits = [model.fit() for model in models]
    for model, fit in zip(models, fits):
        assert fit.success and fit.maxcv < 1e-9 and fit.nit <= 12
        assert fit.cost == pytest.approx(model.single(), rel=1e-9)
        assert abs(fit.grad + model.slopes(fit.x).T @ fit.multipliers[0]).max() < 1e-5


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy"])
def test_robust_loss(loss):
    model = Growth(300)
    model.data[::17] += 3
    fit = model.fit(loss=loss, f_scale=0.3)
    assert fit.success and fit.nit < 30
    assert fit.cost == pytest.approx(model.single(loss=loss, f_scale=0.3), rel=1e-8)


@pytest.mark.parametrize("form", ["pattern", "differences", "dense", "twice", "units"])
def test_forms_of_the_constraints(form):
    model = Growth(150)
    defects, slopes, units = model.defects, model.slopes, np.geomspace(1e-8, 1e8, 150)
    rows = {
        "pattern": NonlinearConstraint(defects, 0, 0, finite_diff_jac_sparsity=slopes(model.x0)),
        "differences": NonlinearConstraint(defects, 0, 0),
        "dense": NonlinearConstraint(defects, 0, 0, lambda x: slopes(x).toarray()),
        "twice": NonlinearConstraint(lambda x: np.r_[defects(x), 3 * defects(x)], 0, 0),
        "units": NonlinearConstraint(
            lambda x: units * defects(x), 0, 0, lambda x: sparse.diags_array(units) @ slopes(x)
        ),
    }
    fit = model.fit(rows=rows[form])
    assert fit.success and fit.nit < 25
    assert fit.cost == pytest.approx(model.single(), rel=1e-8)


@pytest.mark.filterwarnings("ignore:.*outside")
@pytest.mark.parametrize("kind", ["states", "row", "ball"])
def test_beside_active_convex_constraints(kind):
    model = Growth(400)
    if kind == "states":
        fit = model.fit(bounds=(-np.inf, np.r_[np.full(401, 4.8), 9, 9]))
        best = model.single_under(lambda p: 4.8 - model.path(p)[-1])
        assert np.flatnonzero(fit.active_mask).tolist() == [400]
    elif kind == "row":
        fit = model.fit(LinearConstraint(np.r_[np.ones(401), 0, 0] / 401, ub=3.4))
        best = model.single_under(lambda p: 3.4 - model.path(p).mean())
        assert fit.multipliers[1] > 0
    else:
        fit = model.fit(Block([401, 402], Ball(0, 5.0)))
        best = model.single_under(lambda p: 25 - p[1:] @ p[1:])
    assert fit.success and fit.maxcv < 1e-9 and (fit.nit < 25 or kind == "ball")
    assert fit.cost == pytest.approx(best, rel=1e-7)


def test_bounds_that_no_path_can_meet():
    model = Growth(100)
    lower, upper = np.r_[np.full(101, -9.0), 0.1, 1], np.r_[np.full(101, 9.0), 3, 9]
    lower[50], upper[[0, 100]] = 4, 2  # growth is monotone
    model.x0 = np.clip(model.x0, lower, upper)
    fit = model.fit(bounds=(lower, upper))
    assert fit.status == -3 and fit.maxcv > 1e-3 and "could not be met" in fit.message


@pytest.mark.parametrize("hess", [False, True])
@pytest.mark.parametrize("lower", [0, 1])
def test_unit_vectors_with_large_multipliers(lower, hess):
    """Plain Gauss-Newton diverges here: the curvature is up to nine times its own."""
    rng, count, calls = np.random.default_rng(0), 500, []
    targets = rng.standard_normal((count, 3))
    targets *= (10 ** rng.uniform(-0.7, 1, count) / np.linalg.norm(targets, axis=1))[:, None]
    lengths, places = np.linalg.norm(targets, axis=1), np.arange(3 * count + 1)
    rows = NonlinearConstraint(
        lambda x: np.sum(x.reshape(-1, 3) ** 2, axis=1),
        lower,
        1,
        lambda x: sparse.csr_array((2 * x, places[:-1], places[::3])),
    )
    if hess:
        rows.hess = lambda x, v: calls.append(x) or sparse.diags_array(2 * v.repeat(3))
    eye = sparse.eye_array(3 * count)
    fit = solve(lambda x: x - targets.ravel(), np.ones(3 * count), lambda x: eye, constraints=rows)
    kept = np.clip(lengths, lower, 1)
    assert fit.success and fit.nfev < 40 and bool(calls) == hess
    assert_allclose(fit.x.reshape(-1, 3), targets * (kept / lengths)[:, None], atol=1e-5)
    assert_allclose(fit.multipliers[0], (lengths / kept - 1) / 2, atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_parameter_does_not_jump_onto_a_bound_that_hides_another(seed):
    """Van der Pol's damping p0 (1 - p1 s²) forgets p1 at p0 = 0, where a whole step would land."""
    nodes, h, true = 500, 0.05, [1.5, 1.0, 1.0]

    def slope(s, p):
        return np.array([s[1], p[0] * (1 - p[1] * s[0] ** 2) * s[1] - p[2] * s[0]])

    def step(s, p):
        return s + h * slope(s + h / 2 * slope(s, p), p)

    def defects(x):
        states = x[:-3].reshape(-1, 2).T
        return (step(states[:, :-1], x[-3:]) - states[:, 1:]).T.ravel()

    path = [np.array([2.0, 0.0])]
    for _ in range(nodes):
        path.append(step(path[-1], true))
    data = np.array(path)[:, 0] + np.random.default_rng(seed).normal(0, 0.1, nodes + 1)
    chain = sparse.diags_array([1.0, 1.0], offsets=[0, 1], shape=(nodes, nodes + 1))
    pattern = sparse.hstack([sparse.kron(chain, np.ones((2, 2))), np.ones((2 * nodes, 3))])
    seen = sparse.eye_array(pattern.shape[1], format="csr")[:-3:2]
    cap = np.tile([1.94, np.inf], nodes + 1)
    result = solve(
        lambda x: seen @ x - data,
        np.r_[np.clip(np.c_[data, 0 * data].ravel(), -cap, cap), 0.5, 0.5, 2],
        lambda x: seen,
        bounds=(np.r_[-cap, 0, 0, 0.1], np.r_[cap, [np.inf] * 3]),
        constraints=NonlinearConstraint(defects, 0, 0, "cs", finite_diff_jac_sparsity=pattern),
    )
    assert result.success
    assert_allclose(result.x[-3:], true, rtol=0.2)


def test_linearised_constraints_that_cannot_be_met(monkeypatch):
    """The path starts through a disc, where going round it seems to need more than the bounds."""
    monkeypatch.setattr(LagrangianMethod, "take_round", None)
    without_soft_start = partialmethod(NonlinearMethod.__init__, is_warm=True)
    monkeypatch.setattr(NonlinearMethod, "__init__", without_soft_start)
    along = np.linspace(-0.9, 0.9, 41)
    outside = NonlinearConstraint(lambda x: along**2 + x**2, 1, np.inf)
    result = solve(
        lambda x: np.r_[np.diff(x), x], np.full(41, 0.05), bounds=(-2, 2), constraints=outside
    )
    assert result.success and result.nit < 15
    assert_allclose(result.x[1:40], np.sqrt(1 - along[1:40] ** 2), atol=1e-7)


def test_constraints_that_are_repeated_and_outnumber_the_unknowns():
    angles = np.linspace(0, 1, 30)

    def spheres(x):
        return np.r_[np.full(5, x @ x - 1), (1 + angles) * (x @ x - 1) + angles * (x[0] - x[1])]

    target = np.array([1.0, 3, 2])
    result = solve(lambda x: x - target, np.ones(3), constraints=NonlinearConstraint(spheres, 0, 0))
    assert result.success
    assert_allclose(result.x, np.full(3, 3**-0.5), atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_unmeasured_flows_are_not_switched_off(seed):
    """Each cell splits a stream in two. At zero flow any grades balance, so that is a trap."""
    rng, cells, minerals = np.random.default_rng(seed), 60, 4
    masses = [500 * rng.dirichlet(np.ones(minerals + 1))]
    for cell in range(cells):
        recovery = rng.uniform(0.2, 0.8, minerals + 1)
        masses += [masses[cell] * recovery, masses[cell] * (1 - recovery)]
    streams, flows = len(masses), np.sum(masses, axis=1)
    truth = np.r_[flows, (np.array(masses).T[1:] / flows).ravel()]
    measured = truth * rng.lognormal(0, 0.06, truth.size)
    is_seen = np.r_[np.arange(streams) % 3 == 0, np.ones(minerals * streams, bool)]
    weights = sparse.diags_array(1 / measured, format="csr")[np.flatnonzero(is_seen)]
    every = sparse.eye_array(streams, format="csr")
    nodes = every[:cells] - every[1::2] - every[2::2]
    stacked = sparse.block_diag([nodes] * minerals, "csr")

    def balances(x):
        return stacked @ (np.tile(x[:streams], minerals) * x[streams:])

    def slopes(x):
        by_flow = sparse.diags_array(x[streams:]) @ sparse.vstack([every] * minerals)
        by_grade = sparse.diags_array(np.tile(x[:streams], minerals))
        return stacked @ sparse.hstack([by_flow, by_grade], "csr")

    totals = sparse.hstack([nodes, sparse.csr_array((cells, minerals * streams))], "csr")
    result = solve(
        lambda x: weights @ x - 1,
        np.where(is_seen, measured, 50.0),
        lambda x: weights,
        bounds=(0, np.inf),
        constraints=[LinearConstraint(totals, 0, 0), NonlinearConstraint(balances, 0, 0, slopes)],
    )
    assert result.success and result.cost < 0.5 * np.sum((weights @ truth - 1) ** 2)
