"""Constrained fits from eight more trades, stated as their users would."""

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from scipy_lmip import Ball, Block, L1Ball, PSDCone, SecondOrderCone

from ..trade_peers import beside_cvxpy, beside_ipopt, beside_slsqp, differences, equal
from .convex import equal_blocks

INF = np.inf


def index_tracking(seed=0, assets=200, days=500, factors=8):
    """Long-only weights that follow an index, within limits on turnover, sectors and risk."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(0, 0.004, (factors, assets)) + 0.008 * np.eye(factors)[:, :1]
    returns = rng.normal(size=(days, factors)) @ loadings + rng.normal(0, 0.012, (days, assets))
    index, held = rng.dirichlet(np.full(assets, 0.5)), rng.dirichlet(np.ones(assets))
    sectors = 1.0 * (rng.integers(10, size=assets) == np.arange(10)[:, None])
    weights = sectors @ index
    items = [
        equal(np.r_[np.ones(assets), np.zeros(factors)], 1),
        LinearConstraint(np.c_[sectors, np.zeros((10, factors))], weights - 0.03, weights + 0.03),
        equal(np.c_[loadings, -np.eye(factors)]),
        Block(range(assets), L1Ball(held, 0.6)),
        Block(range(assets, assets + factors), Ball(0, 0.95 * np.linalg.norm(loadings @ index))),
    ]
    matrix = 100 * np.c_[returns, np.zeros((days, factors))]  # in per cent
    bounds = tuple(np.repeat([[0, -INF], [0.04, INF]], [assets, factors], axis=1))
    return beside_cvxpy(matrix, 100 * returns @ index, np.r_[held, loadings @ held], items, bounds)


def landing(seed=0, steps=60):
    """A rocket's least-effort descent (m, s), under cones of thrust and of glide slope."""
    rng, h, eye = np.random.default_rng(seed), 60 / steps, np.eye(3)
    # A stage holds the position, the velocity, the most thrust, the thrust, and the glide's reach.
    now, before = np.zeros((2, 7, 11))
    now[:6, :6], now[:6, 7:10] = np.eye(6), -np.r_[h * h / 2 * eye, h * eye]
    now[6, [2, 10]] = np.tan(np.radians(60)), -1
    before[:6, :6] = -np.block([[eye, h * eye], [0 * eye, eye]])
    dynamics = sparse.kron(sparse.eye_array(steps), now, "csr")
    dynamics += sparse.kron(sparse.eye_array(steps, k=-1), before, "csr")
    level = np.tile(-3.71 * np.r_[0, 0, h * h / 2, 0, 0, h, 0], (steps, 1))
    start = np.r_[900, 300, 1500, 30, -20, -62] * rng.uniform(0.95, 1.05, 6)
    level[0] -= before[:, :6] @ start
    low, high = np.full((steps, 11), -INF), np.full((steps, 11), INF)
    high[:, 6], low[-1, :6], high[-1, :6] = 7.5, 0, 0
    items = [equal(dynamics, level.ravel())]
    for k in range(0, 11 * steps, 11):
        items.append(Block(range(k + 6, k + 10), SecondOrderCone()))
        items.append(Block([k + 10, k, k + 1], SecondOrderCone()))
    effort = sparse.kron(sparse.eye_array(steps), np.eye(11)[6:7], "csr")
    bounds = low.ravel(), high.ravel()
    return beside_cvxpy(effort, np.zeros(steps), np.zeros(11 * steps), items, bounds)


def radiotherapy(seed=0, side=48, beams=7, beamlets=30):
    """Beamlet intensities for 60 Gy in a tumour, with a cap on each voxel."""
    rng, axis = np.random.default_rng(seed), np.linspace(-12, 12, side)
    x, y = (v.ravel() for v in np.meshgrid(axis, axis))
    x, y = x[np.hypot(x, y) < 12], y[np.hypot(x, y) < 12]
    columns = []
    for angle in np.linspace(0, 2 * np.pi, beams, endpoint=False) + rng.uniform(0, 1):
        depth, aside = (np.exp(1j * angle) * (x + 1j * y)).view(float).reshape(-1, 2).T
        spread = np.exp(-(((aside[:, None] - np.linspace(-6, 6, beamlets)) / 0.45) ** 2))
        columns.append(np.exp(-0.05 * (depth[:, None] + 12)) * spread * (spread > 1e-3))
    dose, organ = sparse.csr_array(np.hstack(columns)), np.hypot(x, y + 1.5) < 1.5
    tumour = (np.hypot(x, y) < 5) & (np.hypot(x, y + 1.5) > 2.6) & (y > -2)
    smooth = 0.3 * sparse.kron(sparse.eye_array(beams), differences(beamlets), "csr")
    matrix = sparse.vstack([dose[np.flatnonzero(tumour)], smooth], "csr")
    wanted = 60.0 * (np.arange(matrix.shape[0]) < tumour.sum())
    caps = LinearConstraint(dose, ub=np.select([organ, np.hypot(x, y) < 6], [20, 64], 45))
    return beside_cvxpy(matrix, wanted, np.zeros(dose.shape[1]), [caps], (0, INF))


def arrival_rate(seed=0, pieces=48, counts=1500):
    """A smooth cubic spline of calls a minute. On each piece it is t p(t)² + (1 - t) q(t)²."""
    rng = np.random.default_rng(seed)
    times = np.sort(rng.uniform(0, pieces, counts))
    rate = 6 * np.maximum(np.sin(times * 14 / pieces), 0) ** 3
    # A piece holds its four coefficients, and the 2 x 2 Gram matrices of p and q.
    piece, t = np.divmod(times, 1)
    places = np.arange(counts).repeat(4), (12 * piece[:, None] + np.arange(4)).astype(int).ravel()
    matrix = sparse.csr_array((np.vander(t, 4, True).ravel(), places), (counts, 12 * pieces))
    squares = np.array([[1.0, 0, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1]])
    times_t, times_one = np.r_[np.zeros((1, 4)), squares], np.r_[squares, np.zeros((1, 4))]
    tie = np.c_[-np.eye(4), times_t, times_one - times_t]
    end, begin = np.zeros((2, 3, 12))
    end[:, :4], begin[:, :3] = [[1, 1, 1, 1], [0, 1, 2, 3], [0, 0, 2, 6]], np.diag([1, 1, 2])
    joints = sparse.kron(sparse.eye_array(pieces - 1, pieces), end, "csr")
    joints -= sparse.kron(sparse.eye_array(pieces - 1, pieces, k=1), begin, "csr")
    items = [equal(sparse.kron(sparse.eye_array(pieces), tie, "csr")), equal(joints)]
    for k in range(pieces):
        items += equal_blocks(PSDCone(2), 2, 4, first=12 * k + 4)
    return beside_cvxpy(matrix, 1.0 * rng.poisson(rate), np.zeros(12 * pieces), items)


def stance(seed=0, frames=50):
    """Four feet's forces (N) that best give a body's wrench, within friction cones."""
    rng, phase = np.random.default_rng(seed), np.linspace(0, 2 * np.pi, frames)
    feet = np.array([[0.3, 0.2], [0.3, -0.2], [-0.3, 0.2], [-0.3, -0.2]]) + rng.normal(
        0, 0.02, (4, 2)
    )
    forces = np.array([[0, 1, 0], [0, 0, 1], [1 / 0.5, 0, 0]])  # from (friction * normal, tangents)
    wrench = np.hstack([np.r_[forces, np.cross([a, b, -0.45], forces.T).T] for a, b in feet])
    wanted = np.outer(np.sin(phase), [230, 0, 0, 0, -40, 25]) + 400 * np.eye(6)[2]
    wanted += np.outer(np.cos(2 * phase), [0, 150, 90, 30, 0, 0])
    eye = sparse.eye_array(frames)
    changes = sparse.kron(differences(frames), np.eye(12), "csr")
    matrix = sparse.vstack([sparse.kron(eye, np.delete(wrench, 2, 0)), 0.2 * changes], "csr")
    data = np.r_[np.delete(wanted, 2, 1).ravel(), np.zeros(changes.shape[0])]
    items = equal_blocks(SecondOrderCone(), 4 * frames, 3)
    items.append(equal(sparse.kron(eye, wrench[2:3], "csr"), wanted[:, 2]))
    return beside_cvxpy(matrix, data, np.zeros(12 * frames), items, (-INF, 110))


def volatility_smile(seed=0, expiries=4):
    """Raw SVI slices of total variance, free of calendar and butterfly arbitrage on a grid."""
    rng, strikes, grid = (
        np.random.default_rng(seed),
        np.linspace(-0.6, 0.4, 25),
        np.linspace(-1, 1, 31),
    )
    years = np.linspace(0.25, 0.6, expiries)[:, None]

    def slices(x, k):
        a, b, rho, m, sigma = x.reshape(-1, 5).T[:, :, None]
        root = np.hypot(k - m, sigma)
        return a + b * (rho * (k - m) + root), b * (rho + (k - m) / root), b * sigma**2 / root**3

    def density(x):
        w, slope, bend = slices(x, grid)
        share = (1 - grid * slope / (2 * w)) ** 2 - slope**2 / 4 * (1 / w + 0.25) + bend / 2
        return share.ravel()

    quoted = years * (0.2 - 0.25 * strikes / years**0.4 + 0.3 * strikes**2 / years) ** 2
    quoted *= 1 + rng.normal(0, 0.03, quoted.shape)
    items = [
        NonlinearConstraint(density, 0, INF),
        NonlinearConstraint(lambda x: np.diff(slices(x, grid)[0], axis=0).ravel(), 0, INF),
    ]
    x0 = np.hstack([0.03 * years, 0.1 * years, np.tile([-0.5, 0, 0.2], (expiries, 1))]).ravel()
    bounds = tuple(np.tile([[1e-4, 0, -0.99, -1, 0.02], [1, 2, 0.99, 1, 2]], expiries))
    return beside_slsqp(lambda x: 100 * (slices(x, strikes)[0] - quoted).ravel(), x0, items, bounds)


def flotation(seed=0, cells=40, minerals=4):
    """Measured flows (t/h) and grades of a plant, adjusted until every cell's balances close."""
    import casadi as ca

    rng = np.random.default_rng(seed)
    masses, nodes = [500 * rng.dirichlet(np.ones(minerals + 1))], np.zeros((cells, 2 * cells + 1))
    waiting = [0]
    for cell in range(cells):  # each splits a stream into a concentrate and a tail
        feed, recovery = waiting.pop(0), rng.uniform(0.2, 0.8, minerals + 1)
        nodes[cell, [feed, len(masses), len(masses) + 1]] = 1, -1, -1
        waiting += [len(masses), len(masses) + 1]
        masses += [masses[feed] * recovery, masses[feed] * (1 - recovery)]
    flows = np.sum(masses, axis=1, keepdims=True)
    truth = np.hstack([flows, 100 * np.array(masses)[:, 1:] / flows])
    measured = truth * rng.lognormal(0, 0.06, truth.shape)
    is_seen = np.c_[np.arange(len(truth)) % 3 == 0, np.ones((len(truth), minerals), bool)]
    x = ca.SX.sym("x", truth.size)
    table, seen = ca.reshape(x, *truth.shape), np.flatnonzero(is_seen.T.ravel())
    values = measured.T.ravel()[seen]
    balances = ca.vec(
        ca.sparsify(ca.DM(nodes)) @ (table[:, 1:] * ca.repmat(table[:, 0], 1, minerals))
    )
    totals = sparse.hstack([sparse.csr_array(nodes), sparse.csr_array((cells, truth[:, 1:].size))])
    x0 = np.where(is_seen, measured, 50.0).T.ravel()
    residuals = (x[seen.tolist()] - values) / (0.06 * values)
    return beside_ipopt(x, residuals, x0, [(balances, 0, 0)], [equal(totals.tocsr())], (0, INF))


def reaching(seed=0, frames=60, links=5):
    """A planar arm's smooth motion, whose tip follows a line while its joints avoid two posts."""
    import casadi as ca

    rng, x = np.random.default_rng(seed), ca.SX.sym("x", links * frames)
    angles = ca.DM(np.tril(np.ones((links, links)))) @ ca.reshape(x, links, frames)
    along, up = (ca.DM(np.tri(links) / links) @ f(angles) for f in (ca.cos, ca.sin))
    line = np.linspace([0.85, 0.1], [0.1, 0.8], frames).T
    posts = np.array([[0.42, 0.02], [0.12, 0.35]]) + rng.normal(0, 0.02, (2, 2))
    clear = ca.vertcat(*(ca.vec((along - a) ** 2 + (up - b) ** 2) for a, b in posts))
    tip = ca.vec(ca.vertcat(along[-1, :], up[-1, :]) - line)
    bends, speeds = (sparse.kron(differences(frames, k), np.eye(links), "csc") for k in (2, 1))
    residuals = ca.vertcat(20 * ca.DM(sparse.csc_matrix(bends)) @ x, 0.1 * x)
    rows = [LinearConstraint(speeds.tocsr(), -6 / frames, 6 / frames)]
    x0 = np.tile(np.r_[0.1, np.full(links - 1, 0.3)], frames)
    return beside_ipopt(x, residuals, x0, [(tip, 0, 0), (clear, 0.1**2, INF)], rows, (-2, 2))


CONVEX = [index_tracking, landing, radiotherapy, arrival_rate, stance]
MAIN = [(make, {}) for make in [*CONVEX, volatility_smile, flotation, reaching]]
