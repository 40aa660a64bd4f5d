"""Fits under thousands of sparse nonlinear constraints, as CasADi expressions.

Both sides get the same exact first derivatives from them, and IPOPT also gets its Hessian.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.optimize import NonlinearConstraint

from . import Problem

INF = np.inf


def values_of(x, expression):
    function = ca.Function("values", [x], [ca.densify(expression)])
    return lambda point: function(point).full().ravel()


def jacobian_of(x, expression):
    matrix = ca.jacobian(expression, x)
    entries, pattern = values_of(x, ca.vertcat(*matrix.nonzeros())), matrix.sparsity()
    places = np.array(pattern.row()), np.array(pattern.colind())
    return lambda point: sparse.csc_array((entries(point), *places), matrix.shape).tocsr()


@dataclass
class Symbolic:
    """Minimise ½‖residuals‖² over x, with limits[0] <= rows <= limits[1]."""

    x: ca.SX
    residuals: ca.SX
    rows: ca.SX
    x0: np.ndarray
    bounds: tuple = (-INF, INF)
    limits: tuple = (0.0, 0.0)

    def problem(self, name):
        x = self.x
        rows = NonlinearConstraint(values_of(x, self.rows), *self.limits, jacobian_of(x, self.rows))
        fun, jac = values_of(x, self.residuals), jacobian_of(x, self.residuals)
        return Problem(name, fun, self.x0, jac, self.bounds, [rows])


def _runge_kutta(slope, state, h):
    a = slope(state)
    b = slope(state + h / 2 * a)
    c = slope(state + h / 2 * b)
    return state + h / 6 * (a + 2 * b + 2 * c + slope(state + h * c))


def _fitzhugh(s, p):
    return p[2] * (s[0] - s[0] ** 3 / 3 + s[1]), -(s[0] - p[0] + p[1] * s[1]) / p[2]


def _lorenz(s, p):
    return p[0] * (s[1] - s[0]), s[0] * (p[1] - s[2]) - s[1], s[0] * s[1] - p[2] * s[2]


def _predators(s, p):
    return s[0] * (p[0] - p[1] * s[1]), s[1] * (p[1] * s[0] - p[2])


def _oscillator(s, p):
    return s[1], p[0] * (1 - p[1] * s[0] ** 2) * s[1] - p[2] * s[0]


# The slopes, true and guessed parameters, first state, duration, noise and observed states
ODES = {
    "fitzhugh": (_fitzhugh, [0.2, 0.2, 3], [0.5, 0.5, 2], [-1, 1], 20, 0.2, 1),
    "lorenz": (_lorenz, [10, 28, 8 / 3], [7, 20, 2], [-8, 7, 27], 10, 1.0, 3),
    "predators": (_predators, [1.1, 0.4, 0.6], [0.5, 0.2, 1.5], [4, 1], 30, 0.3, 2),
    "oscillator": (_oscillator, [1.5, 1, 1], [0.5, 0.5, 2], [2, 0], 25, 0.1, 1),
}


def _vector(table, *rest):
    return np.concatenate([table.T.ravel(), *rest])


def shooting(seed=0, nodes=250, model="fitzhugh", capped=False, disturbed=False):
    """ODE parameters by multiple shooting.

    `capped` bounds the first state a little inside its true range. `disturbed` adds an unknown
    disturbance to each step, as moving-horizon estimation does.
    """
    rng = np.random.default_rng(seed)
    slopes, true, guess, first, duration, sigma, seen = ODES[model]
    s, p = ca.SX.sym("s", len(first)), ca.SX.sym("p", 3)
    end = _runge_kutta(lambda z: ca.vertcat(*slopes(z, p)), s, duration / nodes)
    step = ca.Function("step", [s, p], [end])
    path = np.c_[first, step.mapaccum(nodes)(first, true).full()]
    data = path[:seen] + sigma * rng.normal(size=(seen, nodes + 1))
    states, noise = ca.SX.sym("states", *path.shape), ca.SX.sym("noise", len(first), nodes)
    start, low, high = 0 * path, np.full(path.shape, -INF), np.full(path.shape, INF)
    start[:seen] = data
    if capped:
        margin = 0.02 * np.ptp(path[0])
        low[0], high[0] = path[0].min() + margin, path[0].max() - margin
    more = noise.numel() * disturbed
    return Symbolic(
        ca.vertcat(ca.vec(states), p, ca.vec(noise)[:more]),
        ca.vertcat(ca.vec(states[:seen, :] - data), 30 * ca.vec(noise)[:more]) / sigma,
        ca.vec(step.map(nodes)(states[:, :-1], p) - states[:, 1:] + disturbed * noise),
        _vector(np.clip(start, low, high), guess, np.zeros(more)),
        (_vector(low, [0, 0, 0.1], [-INF] * more), _vector(high, [INF] * (3 + more))),
    )


def _times(q):
    """The matrix that multiplies by the quaternion q from the left."""
    a, b, c, d = q
    return np.array([[a, -b, -c, -d], [b, a, -d, c], [c, d, a, -b], [d, -c, b, a]])


def _unit(v):
    return v / np.linalg.norm(v)


def rotations(seed=0, nodes=750):
    """Unit quaternions from odometry and loop closures, started from the chained odometry."""
    rng = np.random.default_rng(seed)
    true = [_unit(v) for v in rng.normal(size=(nodes, 4))]
    edges = [(i, i + 1) for i in range(nodes - 1)]
    edges += [(i, i + int(rng.integers(2, 30))) for i in rng.integers(0, nodes - 30, nodes)]
    turns = [_times(true[j]) @ (true[i] * [1, -1, -1, -1]) for i, j in edges]
    turns = [_times(_unit(turn + 0.03 * rng.normal(size=4))) for turn in turns]
    q, start = ca.SX.sym("q", 4, nodes), [true[0]]
    for turn in turns[: nodes - 1]:
        start.append(turn @ start[-1])
    misses = [ca.DM(turn) @ q[:, int(i)] - q[:, int(j)] for turn, (i, j) in zip(turns, edges)]
    residuals = ca.vertcat(q[:, 0] - true[0], *misses) / 0.03
    return Symbolic(ca.vec(q), residuals, ca.sum1(q * q).T - 1, np.concatenate(start))


def power_flow(seed=0, buses=2000):
    """AC state estimation from a flat start, with exact zero injections at 30 % of the buses."""
    rng = np.random.default_rng(seed)
    lines = [(int(rng.integers(max(0, i - 10), i)), i) for i in range(1, buses)]
    ends = rng.integers(0, buses - 20, buses // 2)
    lines += [(int(i), int(i + rng.integers(1, 20))) for i in ends]
    impedances = 10 ** rng.uniform(-2.5, -0.7, len(lines))
    impedances = impedances * (rng.uniform(0.1, 0.4, len(lines)) + 1j)
    v, angle = ca.SX.sym("v", buses), ca.SX.sym("angle", buses)
    injections, flows, admittance = [0] * buses, [], np.zeros((buses, buses), complex)
    for line, y in zip(lines, 1 / impedances):
        for i, j in (line[::-1], line):
            along = v[i] ** 2 - v[i] * v[j] * ca.cos(angle[i] - angle[j])
            across = v[i] * v[j] * ca.sin(angle[i] - angle[j])
            flow = ca.vertcat(y.real * along - y.imag * across, -y.imag * along - y.real * across)
            injections[i] += flow
            admittance[i, [i, j]] += y, -y
        flows.append(flow)
    idle = np.r_[False, rng.random(buses - 1) < 0.3]
    current = ~idle * (0.3 * rng.normal(size=buses) + 0.1j * rng.normal(size=buses))
    current[~idle] -= current[~idle].mean()
    true = np.r_[1, 1 + np.linalg.solve(admittance[1:, 1:], current[1:])]
    x, busy = ca.vertcat(v, angle), (injections[i] / 0.01 for i in np.flatnonzero(~idle))
    measured = ca.vertcat(v / 0.004, ca.vertcat(*flows) / 0.008, *busy)
    data = ca.Function("measured", [x], [measured])(np.r_[abs(true), np.angle(true)]).full().ravel()
    rows = ca.vertcat(angle[0], *(injections[i] for i in np.flatnonzero(idle)))
    residuals = measured - data - rng.normal(size=data.size)
    return Symbolic(x, residuals, rows, np.r_[np.ones(buses), np.zeros(buses)])


def ellipse(seed=0, points=1000):
    """Errors in both coordinates: each corrected point lies on one unknown ellipse."""
    rng = np.random.default_rng(seed)
    t = rng.uniform(0, 4.5, points)
    data = np.array([1 + 3 * np.cos(t), np.sin(t) + 0.8 * np.cos(t)])
    data += 0.15 * rng.normal(size=data.shape)
    xy, p = ca.SX.sym("xy", 2, points), ca.SX.sym("p", 5)
    u, w = xy[0, :] - p[0], xy[1, :] - p[1]
    rows = ((p[2] * u) ** 2 + (p[3] * u + p[4] * w) ** 2 - 1).T
    x0 = np.r_[data.T.ravel(), data.mean(axis=1), 0.5, 0, 0.5]
    return Symbolic(ca.vertcat(ca.vec(xy), p), ca.vec(xy - data) / 0.15, rows, x0)


def track(seed=0, nodes=200):
    """A smooth path through noisy positions, under a speed limit and around an obstacle."""
    rng = np.random.default_rng(seed)
    t = np.linspace(0, 6, nodes)
    true = np.array([t + 0.5 * np.sin(3 * t), np.sin(t)])
    data = true + 0.05 * rng.normal(size=true.shape)
    xy = ca.SX.sym("xy", 2, nodes)
    moves, limit = xy[:, 1:] - xy[:, :-1], np.quantile(np.hypot(*np.diff(true)), 0.8)
    bends = 10 * (moves[:, 1:] - moves[:, :-1])
    clearance = (xy[0, :] - 1.2) ** 2 + (xy[1, :] - 1.4) ** 2
    rows = ca.vertcat(1 - ca.sum1(moves**2).T / limit**2, clearance.T - 0.25)
    residuals = ca.vertcat(ca.vec(xy - data), ca.vec(bends)) / 0.05
    return Symbolic(ca.vec(xy), residuals, rows, data.T.ravel(), limits=(0.0, INF))


MAIN = [
    (shooting, {"nodes": 250}),
    (shooting, {"nodes": 2500}),
    (rotations, {"nodes": 750}),
    (power_flow, {"buses": 2000}),
]
VARIANTS = [
    *((shooting, {"seed": 1, "nodes": 1000, "model": model}) for model in ODES),
    *((shooting, {"seed": 2, "nodes": 1000, "model": model, "capped": True}) for model in ODES),
    (shooting, {"seed": 3, "nodes": 1000, "disturbed": True}),
    (shooting, {"seed": 3, "nodes": 1000, "disturbed": True, "capped": True}),
    (rotations, {"seed": 1, "nodes": 2000}),
    (power_flow, {"seed": 1, "buses": 500}),
    (ellipse, {}),
    (track, {"nodes": 200}),
]
