"""Constrained fits from many trades, stated as their users would. Building one is not timed."""

from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import lsqr

from scipy_lmip import Ball, Block, L1Ball, PSDCone, SecondOrderCone

from .cases import beside_cvxpy, beside_ipopt, beside_slsqp, differences, equal
from .convex import equal_blocks

INF = np.inf
OFFSETS = [0.34, 0, 0.4, 0, 0.4, 0, 0.126]  # of a seven-jointed arm
TWISTS = np.pi / 2 * np.array([-1, 1, 1, -1, -1, 1, 0])


def _frames(angles):
    frames, frame = [], np.eye(4)
    for angle, d, u, v in zip(angles, OFFSETS, np.cos(TWISTS), np.sin(TWISTS)):
        c, s = np.cos(angle), np.sin(angle)
        frame = frame @ [[c, -s * u, s * v, 0], [s, c * u, -c * v, 0], [0, v, u, d], [0, 0, 0, 1]]
        frames.append(frame)
    return np.array(frames)


def inertia(seed=0, samples=400):
    """An arm's pseudo-inertia matrices (kg, m) and friction, from its joint torques."""
    rng, h = np.random.default_rng(seed), 1e-3
    size, phase = rng.uniform(0.1, 0.5, (7, 4)), rng.uniform(0, 7, (7, 4))

    def path(t):
        return (size * np.sin(np.arange(1, 5) * 0.63 * t + phase)).sum(axis=1)

    def each(matrix):
        return np.c_[np.kron(np.eye(7), np.ravel(matrix)), np.zeros((7, 14))]

    rows = []
    for t in np.linspace(0, 10, samples):
        q, speed = path(t), (path(t + h) - path(t - h)) / (2 * h)
        pull = (_frames(path(t + h)) - 2 * _frames(q) + _frames(path(t - h))) / h**2
        pull[:, 2, 3] += 9.81
        slopes = np.array([_frames(q + h * e) - _frames(q - h * e) for e in np.eye(7)]) / (2 * h)
        inertial = np.einsum("ijra,jrb->ijab", slopes, pull).reshape(7, -1)
        rows.append(np.c_[inertial, np.diag(speed), np.diag(np.sign(speed))])
    design, mass = np.vstack(rows), np.array([4, 4, 3, 2.7, 1.7, 1.8, 0.3])
    points = rng.uniform(-1, 1, (7, 20, 3)) * [0.05, 0.15, 0.05]
    points = np.concatenate([points, np.ones((7, 20, 1))], 2)
    moments = np.einsum("j,jka,jkb->jab", mass / 20, points, points)
    truth = np.r_[moments.ravel(), rng.uniform(0, 1, 14)]
    drawn = np.r_[np.ravel([m * np.diag([1e-3, 5e-3, 1e-3, 1]) for m in mass]), np.zeros(14)]
    items = equal_blocks(PSDCone(4), 7, 16) + [
        equal(each(np.diag([0, 0, 0, 1])).sum(axis=0), mass.sum()),
        LinearConstraint(each(np.diag([-(0.08**-2), -(0.22**-2), -(0.08**-2), 1])), 0),  # the hull
    ]
    torque = design @ truth + rng.normal(0, 0.3, len(design))
    matrix, data = np.r_[design, 0.1 * np.eye(126)], np.r_[torque, 0.1 * drawn]
    return beside_cvxpy(matrix, data, drawn, items, (np.r_[np.full(112, -INF), np.zeros(14)], INF))


def passivity(seed=0, ports=3, pairs=8, checks=80):
    """Residues of an admittance with known poles (rad/ns), whose real part must be semidefinite."""
    rng, k = np.random.default_rng(seed), ports**2
    poles = np.geomspace(0.5, 30, pairs) * (1j - rng.uniform(0.02, 0.1, pairs))

    def basis(w):
        u, v = 1 / (1j * w[:, None] - poles), 1 / (1j * w[:, None] - poles.conj())
        return np.c_[u + v, 1j * (u - v), np.ones(w.size)]

    upper = list(combinations_with_replacement(range(ports), 2))
    full = np.array([[tuple(sorted(ij)) == at for at in upper] for ij in np.ndindex(ports, ports)])
    modes = 0.05 * rng.normal(size=(pairs, ports)) * abs(poles[:, None]) ** 0.5
    truth = np.zeros((2 * pairs + 1, len(upper)))
    truth[:pairs] = np.transpose([modes[:, i] * modes[:, j] for i, j in upper])
    sampled = basis(np.geomspace(0.1, 40, 300))
    matrix = sparse.kron(np.r_[sampled.real, sampled.imag], np.eye(len(upper)), "csr")
    data, n = matrix @ truth.ravel() + rng.normal(0, 2e-3, matrix.shape[0]), truth.size
    real = sparse.kron(basis(np.geomspace(0.05, 60, checks)).real, full, "csr")
    items = equal_blocks(PSDCone(ports), checks, k, first=n)
    items.append(equal(sparse.hstack([real, -sparse.eye_array(k * checks)], "csr")))
    matrix = sparse.hstack([matrix, sparse.csr_array((data.size, k * checks))], "csr")
    return beside_cvxpy(matrix, data, np.zeros(matrix.shape[1]), items)


def knockout_flux(seed=0, metabolites=1000, reactions=1800):
    """The steady fluxes (mmol/g/h) nearest to the wild type's, after knocking out 30 reactions."""
    rng, network = np.random.default_rng(seed), sparse.lil_array((metabolites, reactions))
    for j in range(reactions - 150):
        near = rng.integers(metabolites) + rng.choice(25, rng.integers(2, 5), False)
        ends = 20 + near % (metabolites - 20)
        network[ends, j] = rng.choice([1, 1, 1, 2], ends.size) * (-1.0) ** np.arange(ends.size)
        if rng.random() < 0.4:  # a pair of cofactors, whose sum is conserved
            network[2 * rng.integers(10) + np.arange(2), j] = rng.permutation([-1, 1])
    exchanged = rng.choice(np.arange(20, metabolites), 150, False)
    network[exchanged, np.arange(reactions - 150, reactions)] = -1
    network, wish = network.tocsr(), rng.lognormal(-1, 2, reactions).clip(0, 100)
    wild = wish - lsqr(network, network @ wish, atol=1e-12, btol=1e-12)[0]
    low = np.where((wild > 0) & (rng.random(reactions) < 0.8), 0.0, -1000.0)
    high, out = np.full(reactions, 1000.0), rng.choice(reactions, 30, False)
    low[out] = high[out] = 0
    identity = sparse.eye_array(reactions, format="csr")
    return beside_cvxpy(identity, wild, wild.clip(low, high), [equal(network)], (low, high))


def linear_mpc(seed=0, masses=6, horizon=100):
    """A chain of masses brought to rest, with limits on positions, forces and their rates."""
    rng, n = np.random.default_rng(seed), 2 * masses
    flow = np.zeros((n + 3, n + 3))
    flow[:masses, masses:n], flow[masses:n, n:] = np.eye(masses), np.eye(masses)[:, :6:2]
    flow[masses:n, :masses] = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    step = expm(0.25 * flow)[:n]  # a stage is a state and the force that led to it
    now, before = np.c_[np.eye(n), -step[:, n:]], np.c_[-step[:, :n], np.zeros((n, 3))]
    dynamics = sparse.kron(sparse.eye_array(horizon), now, "csr")
    dynamics += sparse.kron(sparse.eye_array(horizon, k=-1), before, "csr")
    start = np.r_[step[:, :masses] @ rng.uniform(-2, 2, masses), np.zeros(n * (horizon - 1))]
    rates = LinearConstraint(sparse.kron(differences(horizon), np.eye(n + 3)[n:], "csr"), -0.2, 0.2)
    limit = np.tile(np.repeat([3.0, INF, 0.5], [masses, masses, 3]), horizon)
    weights = sparse.diags_array(np.tile(np.repeat([1.0, 0.3], [n, 3]), horizon)).tocsr()
    zeros = np.zeros(limit.size)
    return beside_cvxpy(weights, zeros, zeros, [equal(dynamics, start), rates], (-limit, limit))


def production_frontier(seed=0, firms=100, inputs=3):
    """Concave regression: each firm has a value and slopes, under Afriat's inequalities."""
    rng = np.random.default_rng(seed)
    used = rng.uniform(10, 100, (firms, inputs))
    made = (used ** (0.8 / inputs)).prod(axis=1) + rng.normal(0, 1.5, firms)
    i, j = np.nonzero(1 - np.eye(firms))
    columns = np.c_[i, j, firms + inputs * i[:, None] + np.arange(inputs)]
    entries = np.c_[np.ones(i.size), -np.ones(i.size), used[j] - used[i]]
    places = np.arange(i.size).repeat(2 + inputs), columns.ravel()
    rows = LinearConstraint(sparse.csr_array((entries.ravel(), places)), 0)
    n, low = firms * (1 + inputs), np.repeat([-INF, 0], [firms, firms * inputs])
    values = sparse.eye_array(firms, n, format="csr")
    return beside_cvxpy(values, made, np.zeros(n), [rows], (low, INF))


def beam_pattern(seed=0, elements=32, angles=150):
    """Array weights for a flat-topped beam, with every side lobe below -40 dB."""
    place = np.arange(elements) / 2 + np.random.default_rng(seed).normal(0, 0.03, elements)

    def response(degrees):
        e = np.exp(2j * np.pi * np.outer(np.sin(np.radians(degrees)), place - place.mean()))
        return np.stack([np.c_[e.real, -e.imag], np.c_[e.imag, e.real]], 1)

    side, n = np.linspace(17, 90, angles // 2), 2 * elements
    lobes = np.concatenate([np.zeros((angles, 1, n)), response(np.r_[-side, side])], 1)
    tie = [sparse.csr_array(-lobes.reshape(-1, n)), sparse.eye_array(3 * angles)]
    items = equal_blocks(SecondOrderCone(), angles, 3, first=n)
    items.append(equal(sparse.hstack(tie, "csr"), np.tile([0.01, 0, 0], angles)))
    matrix = np.c_[response(np.linspace(-12, 12, 60)).reshape(-1, n), np.zeros((120, 3 * angles))]
    return beside_cvxpy(matrix, np.tile([1.0, 0], 60), np.zeros(n + 3 * angles), items)


def iir_filter(seed=0, sections=5):
    """A cascade of biquads fitted to a delayed low-pass, with poles in the stability triangle."""
    w = np.r_[np.linspace(0, 0.4, 100), np.linspace(0.46, 1, 130)] * np.pi
    z, wanted = np.exp(-1j * np.outer(np.arange(3), w)), np.exp(-9j * w) * (w < 0.43 * np.pi)

    def fun(x):
        c = x.reshape(-1, 5)
        error = (c[:, :3] @ z / (1 + c[:, 3:] @ z[1:])).prod(axis=0) - wanted
        return np.r_[error.real, error.imag]

    radius, ones, poles = 0.9, np.ones(sections), np.linspace(0.05, 0.38, sections) * np.pi
    zeros = np.linspace(0.5, 0.95, sections) * np.pi
    zeros += np.random.default_rng(seed).normal(0, 0.02, sections)
    b, a = np.c_[ones, -2 * np.cos(zeros), ones], np.c_[-1.4 * np.cos(poles), 0.49 * ones]
    x0 = np.c_[b * ((1 + a.sum(axis=1)) / b.sum(axis=1))[:, None], a].ravel()
    sides = [[0, 0, 0, radius, -1], [0, 0, 0, -radius, -1], [0, 0, 0, 0, 1]]
    return beside_slsqp(fun, x0, [LinearConstraint(np.kron(np.eye(sections), sides), ub=radius**2)])


def curve_resolution(seed=0, times=60, channels=80):
    """Spectra and concentrations of three species: non-negative, summing to one, and unimodal."""
    import casadi as ca

    rng, t, w = np.random.default_rng(seed), np.linspace(0, 12, times), np.linspace(0, 1, channels)
    shares = np.c_[np.exp(-0.8 * t), 1.6 * (np.exp(-0.3 * t) - np.exp(-0.8 * t))]
    shares = np.c_[shares, 1 - shares.sum(axis=1)]
    spectra = np.exp(-(((w - np.c_[[0.3, 0.5, 0.65]]) / 0.12) ** 2))
    data, top = shares @ spectra + rng.normal(0, 0.01, (times, channels)), shares.argmax(axis=0)

    def padded(rows):
        return sparse.hstack([rows, sparse.csr_array((rows.shape[0], 3 * channels))], "csr")

    x = ca.SX.sym("x", 3 * (times + channels))
    model = ca.reshape(x[: 3 * times], times, 3) @ ca.reshape(x[3 * times :], channels, 3).T
    signs = [sparse.diags_array(np.where(np.arange(times - 1) < k, 1.0, -1)) for k in top]
    rows = [
        equal(padded(sparse.hstack([sparse.eye_array(times)] * 3)), 1),
        LinearConstraint(padded(sparse.block_diag([s @ differences(times) for s in signs])), 0),
    ]
    x0 = np.r_[np.full(3 * times, 1 / 3), data[top].clip(0).ravel()]
    return beside_ipopt(x, ca.vec(model - data), x0, rows=rows, bounds=(0, INF))


def overtaking(seed=0, horizon=100):
    """Predictive control of a car that keeps its lane and speed, around three parked ones."""
    import casadi as ca

    rng, x = np.random.default_rng(seed), ca.SX.sym("x", 6 * horizon)
    stages = ca.reshape(x, 6, horizon)
    along, across, _, speed, pedal, steering = ca.vertsplit(stages)

    def slope(state):
        heading, v = state[2, :], state[3, :]
        turning = v * ca.tan(steering) / 2.7
        return ca.vertcat(v * ca.cos(heading), v * ca.sin(heading), turning, pedal)

    before = ca.horzcat(ca.DM([0, 0, 0, 10]), stages[:4, :-1])
    dynamics = ca.vec(stages[:4, :] - before - 0.1 * slope(before + 0.05 * slope(before)))
    cars = np.c_[[30, 65, 100] + rng.normal(0, 3, 3), rng.uniform(-0.8, -0.2, 3)]
    clear = ca.vertcat(*(((along - a) / 6) ** 2 + ((across - b) / 2.2) ** 2 for a, b in cars))
    grip = pedal**2 + (speed**2 * ca.tan(steering) / 2.7) ** 2
    curved = [(dynamics, 0, 0), (ca.vec(clear), 1, INF), (ca.vec(grip), -INF, 16)]
    residuals = ca.vec(ca.vertcat(across, speed - 14, 0.5 * pedal, 10 * steering))
    rate = LinearConstraint(sparse.kron(differences(horizon), np.eye(6)[5:], "csr"), -0.04, 0.04)
    bounds = np.tile([[-INF, -1, -1, 0, -5, -0.5], [INF, 4.5, 1, 20, 2.5, 0.5]], horizon)
    x0 = (np.outer(np.arange(1, horizon + 1), np.eye(6)[0]) + 10 * np.eye(6)[3]).ravel()
    return beside_ipopt(x, residuals, x0, curved, [rate], tuple(bounds))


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


CONVEX = [inertia, passivity, knockout_flux, linear_mpc, production_frontier, beam_pattern]
CONVEX += [index_tracking, landing, radiotherapy, arrival_rate, stance]
MAIN = [
    (make, {})
    for make in [*CONVEX, iir_filter, curve_resolution, volatility_smile, flotation, reaching]
]
MAIN.append((overtaking, {"seed": 1}))
VARIANTS = [
    (inertia, {"seed": 3, "samples": 150}),
    (passivity, {"seed": 3, "ports": 4, "pairs": 6, "checks": 50}),
    (knockout_flux, {"seed": 3, "metabolites": 2000, "reactions": 3600}),
    (linear_mpc, {"seed": 3, "masses": 8, "horizon": 60}),
    (production_frontier, {"seed": 3, "firms": 150, "inputs": 2}),
    (beam_pattern, {"seed": 3, "elements": 48, "angles": 240}),
    (iir_filter, {"seed": 3, "sections": 4}),
    (curve_resolution, {"seed": 3, "times": 40, "channels": 120}),
    (overtaking, {"seed": 3, "horizon": 70}),
]
