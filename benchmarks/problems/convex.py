"""Fits over convex sets, and over sets that are not convex, at the sizes that people have.

Each comes with the solver that a practitioner would pick. Building a peer's data is not timed.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linear_sum_assignment
from scipy.sparse.linalg import LinearOperator

import scipy_lmip as lm

from .. import specialists as peers
from . import Problem


class Case(NamedTuple):
    problem: Problem
    violation: Callable  # the largest, at an x
    peer_name: str
    peer: Callable  # returns its x


def linear(name, matrix, data, x0, constraints=(), **more):
    """The problem of fitting Re(matrix @ x.ravel()) to data."""
    constraints = constraints if isinstance(constraints, list | tuple) else [constraints]
    return Problem(
        name,
        lambda x: (matrix @ x.ravel()).real - data,
        x0,
        lambda x: matrix,
        constraints=list(constraints),
        **more,
    )


def indefinite(x):
    return max(0, -np.linalg.eigvalsh(x).min(), abs(x - x.conj().swapaxes(-1, -2)).max())


def outside_simplices(x, k):
    return max(-x.min(), abs(x.reshape(-1, k).sum(axis=1) - 1).max())


def equal_blocks(item, count, size, first=0):
    starts = range(first, first + count * size, size)
    return [lm.Block(range(start, start + size), item) for start in starts]


def correlation(seed=0, n=200, weighted=False, by_bounds=False):
    """The correlation matrix nearest to a stressed one of five factors."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(n, 5))
    target = loadings @ loadings.T + np.diag(rng.uniform(0.3, 2, n))
    target /= np.sqrt(np.outer(target.diagonal(), target.diagonal()))
    stress = np.triu(0.15 * rng.normal(size=(n, n)), 1)
    target, weights = np.clip(target + stress + stress.T, -1, 1), np.ones((n, n))
    if weighted:
        weights = np.triu(10 ** rng.uniform(-1, 1, (n, n)), 1)
        weights = weights + weights.T + np.eye(n)
    unit = LinearConstraint(sparse.eye_array(n * n, format="csr")[:: n + 1], 1, 1)
    items = [lm.PSDCone(n), Bounds(2 * np.eye(n).ravel() - 1, 1) if by_bounds else unit]
    matrix = sparse.diags_array(weights.ravel()).tocsr()
    return Case(
        linear("correlation", matrix, (weights * target).ravel(), np.eye(n), items),
        lambda x: max(indefinite(x), abs(x.diagonal() - 1).max()),
        "ADMM" if weighted else "dual L-BFGS",
        lambda: (
            peers.weighted_correlation(target, weights) if weighted else peers.correlation(target)
        ),
    )


def completion(seed=0, n=200, robust=False, boxed=False, weighted=False):
    """A fifth of a noisy matrix of rank five, in a nuclear ball."""
    rng = np.random.default_rng(seed)
    truth, matrix, data = _observed(rng, n, 5, 0.2)
    radius, more, knee, top = 0.95 * np.linalg.norm(truth, "nuc"), {}, np.inf, np.inf
    if weighted:
        matrix = sparse.diags_array(10 ** -rng.uniform(-0.7, 1, data.size)).tocsr() @ matrix
        data = matrix @ truth.ravel() + rng.normal(size=data.size)
    if robust:
        data += 20 * rng.normal(size=data.size) * (rng.random(data.size) < 0.05)
        knee = 0.4
        more = {"keywords": {"loss": "huber", "f_scale": knee}}
    if boxed:
        top, radius = 4.0, 0.7 * np.linalg.norm(truth, "nuc")
        data, more = data.clip(-top, top), {"bounds": (-top, top)}
    x0 = np.zeros((n, n))
    problem = linear("completion", matrix, data, x0, lm.NuclearNormBall((n, n), radius), **more)

    def peer():
        if boxed:
            return peers.boxed_completion(matrix, data, n, radius, top)
        return peers.fista(
            lambda x: (matrix.T @ problem.fun(x).clip(-knee, knee)).reshape(n, n),
            lambda x: peers.nuclear(x, radius),
            x0,
            matrix.data.max() ** 2,
            1e-7,
        )

    return Case(
        problem,
        lambda x: max(0, np.linalg.norm(x, "nuc") / radius - 1, abs(x).max() - top),
        "ADMM" if boxed else "FISTA",
        peer,
    )


def _observed(rng, n, rank, share):
    truth = rng.normal(size=(n, rank)) @ rng.normal(size=(rank, n))
    matrix = sparse.eye_array(n * n, format="csr")[np.flatnonzero(rng.random(n * n) < share)]
    return truth, matrix, matrix @ truth.ravel() + 0.3 * rng.normal(size=matrix.shape[0])


def _paulis(qubits, chosen):
    one = [[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]
    one = [sparse.csr_array(np.array(matrix, complex)) for matrix in one]
    rows = [
        reduce(sparse.kron, [one[k >> 2 * i & 3] for i in range(qubits)]).conj().reshape((1, -1))
        for k in chosen
    ]
    rows = sparse.csr_array(sparse.vstack(rows))
    rows.eliminate_zeros()
    return rows


def tomography(seed=0, qubits=6, known=0):
    """A state from 40 % of its Pauli expectations. `known` more of them are given exactly."""
    rng, n, shots = np.random.default_rng(seed), 2**qubits, 1000
    psi = 0.3 * (rng.normal(size=n) + 1j * rng.normal(size=n)) / np.sqrt(n)
    psi[[0, -1]] += 1
    state = (0.95 * np.outer(psi, psi.conj()) / np.vdot(psi, psi) + 0.05 * np.eye(n) / n).ravel()
    chosen = 1 + rng.choice(n * n - 1, int(0.4 * (n * n - 1)), replace=False)
    matrix = _paulis(qubits, chosen)
    data = 2 * rng.binomial(shots, (1 + (matrix @ state).real) / 2) / shots - 1
    weights = np.sqrt(shots / (1 - data**2 + 1 / shots))
    matrix, data = sparse.diags_array(weights).tocsr() @ matrix, weights * data
    rows = _paulis(qubits, np.setdiff1d(np.arange(1, n * n), chosen)[: known + 1])[:known]
    levels, x0, back = (rows @ state).real, np.eye(n, dtype=complex) / n, matrix.conj().T.tocsr()
    items = [lm.Spectrahedron(n), *([LinearConstraint(rows, levels, levels)] if known else [])]
    problem = linear("tomography", matrix, data, x0, items)

    def peer():
        if known:
            return peers.state_with_rows(matrix, data, rows, levels, n)
        return peers.fista(
            lambda x: (back @ problem.fun(x)).reshape(n, n),
            lambda x: peers.spectral(x, peers.simplex),
            x0,
            n * weights.max() ** 2,
        )

    def violation(x):
        missed = abs((rows @ x.ravel()).real - levels).max(initial=0)
        return max(indefinite(x), abs(x.trace() - 1), missed)

    return Case(problem, violation, "CVXPY/SCS" if known else "FISTA", peer)


def sensors(seed=0, n=50):
    """The centred Gram matrix of points, from their noisy short distances."""
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2))
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    i, j = np.nonzero(np.triu(distances < 0.4, 1))
    data = (distances[i, j] * (1 + 0.05 * rng.normal(size=i.size))) ** 2
    entry = sparse.eye_array(n * n, format="csr")
    matrix = entry[i * n + i] + entry[j * n + j] - entry[i * n + j] - entry[j * n + i]
    centred = LinearConstraint(sparse.kron(sparse.eye_array(n), np.ones((1, n))).tocsr(), 0, 0)
    return Case(
        linear("sensors", matrix, data, np.zeros((n, n)), [lm.PSDCone(n), centred]),
        lambda x: max(indefinite(x), abs(x.sum(axis=1)).max()),
        "CVXPY/Clarabel",
        lambda: peers.centred_gram(matrix, data, n),
    )


def friction(seed=0, contacts=1000):
    """Forces in friction cones that explain the wrenches on a chain of bodies."""
    rng, bodies, n = np.random.default_rng(seed), contacts // 4, 3 * contacts
    grasp = np.zeros((bodies, 6, contacts, 3))
    for contact in range(contacts):
        frame = np.linalg.qr(rng.normal(size=(3, 3)))[0] * [1, 0.5, 0.5]
        wrench = np.vstack([frame, np.cross(0.1 * rng.normal(size=3), frame.T).T])
        grasp[contact // 4, :, contact] = wrench
        if contact and contact % 4 == 0:
            grasp[contact // 4 - 1, :, contact] = -wrench
    blocks = [sparse.csr_array(grasp.reshape(-1, n)), 1e-2 * sparse.eye_array(n)]
    matrix = sparse.vstack(blocks).tocsr()
    data = np.r_[(rng.normal(size=(bodies, 6)) * [10, 10, 10, 1, 1, 1]).ravel(), np.zeros(n)]
    cones = equal_blocks(lm.SecondOrderCone(), contacts, 3)
    return Case(
        linear("friction", matrix, data, np.zeros(n), cones),
        lambda x: max(0, (np.hypot(x[1::3], x[2::3]) - x[::3]).max()),
        "CVXPY/Clarabel",
        lambda: peers.cones(matrix, data),
    )


def lasso(seed=0, m=500, n=5000, units=False, free=0):
    """Correlated columns, perhaps in units over three decades. The last `free` have no penalty."""
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(m, n))
    for j in range(1, n):
        matrix[:, j] = 0.95 * matrix[:, j - 1] + np.sqrt(1 - 0.95**2) * matrix[:, j]
    if units:
        matrix *= 10 ** rng.uniform(-1.5, 1.5, n)
    truth, held = np.zeros(n), slice(n - free)
    truth[rng.choice(n, 30, replace=False)] = rng.normal(size=30)
    data = matrix @ truth + 0.5 * rng.normal(size=m)
    ball = lm.L1Ball(radius=(0.5 if units else 0.95) * abs(truth[held]).sum())
    return Case(
        linear("lasso", matrix, data, np.zeros(n), lm.Block(held, ball) if free else ball),
        lambda x: max(0, abs(x[held]).sum() / ball.radius - 1),
        "LARS",
        lambda: peers.lasso(matrix, data, ball.radius, free),
    )


def _blur(n, width):
    """A Gaussian blur, as an operator and as a sparse array."""
    offsets = range(-4 * width, 4 * width + 1)
    kernel = np.exp(-0.5 * (np.array(offsets) / width) ** 2)
    kernel /= kernel.sum()

    def product(v):
        return np.convolve(np.ravel(v), kernel, "same")

    matrix = sparse.diags_array(list(kernel), offsets=offsets, shape=(n, n)).tocsr()
    return LinearOperator((n, n), product, product, dtype=float), matrix


def deconvolution(seed=0, n=2000, width=8, flux=False):
    """Non-negative spikes under a blur that is an operator. `flux` also fixes their sum."""
    rng, (operator, matrix), truth = np.random.default_rng(seed), _blur(n, width), np.zeros(n)
    truth[rng.choice(n, n // 40, replace=False)] = rng.uniform(1, 10, n // 40)
    data, total = matrix @ truth + 1e-3 * rng.normal(size=n), truth.sum()
    item = lm.Simplex(total) if flux else Bounds(0, np.inf)
    return Case(
        linear("deconvolution", operator, data, np.zeros(n), item),
        lambda x: max(0, -x.min(), flux * abs(x.sum() / total - 1)),
        "SciPy's nnls",
        lambda: peers.nnls(matrix, data, total, 1e3 * flux),
    )


def unmixing(seed=0, pixels=2500, k=6):
    """Fractions of smooth and similar spectra, with a simplex for each pixel."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, 100)[:, None, None]
    depths, places = rng.uniform(0, 0.2, (k, 4)), rng.random((k, 4))
    spectra = 0.5 + 0.2 * t[:, 0] - (depths * np.exp(-(((t - places) / 0.15) ** 2))).sum(axis=2)
    data = rng.dirichlet(np.full(k, 0.3), pixels) @ spectra.T
    data += 0.01 * rng.normal(size=data.shape)
    matrix = sparse.kron(sparse.eye_array(pixels), spectra).tocsr()
    problem = Problem(
        "unmixing",
        lambda x: (x.reshape(-1, k) @ spectra.T - data).ravel(),
        np.full(pixels * k, 1 / k),
        lambda x: matrix,
        constraints=equal_blocks(lm.Simplex(), pixels, k),
    )
    return Case(
        problem, lambda x: outside_simplices(x, k), "DAQP", lambda: peers.pixels(spectra, data)
    )


def markov(seed=0, n=50):
    """A stochastic matrix from noisy shares in short panels."""
    rng = np.random.default_rng(seed)
    truth = 0.7 * np.eye(n) + 0.3 * rng.dirichlet(np.full(n, 0.1), n)
    starts = rng.dirichlet(np.ones(n), 15)
    before = np.array([s @ np.linalg.matrix_power(truth, t) for s in starts for t in range(20)])
    after = np.array([rng.multinomial(20000, p / p.sum()) for p in before @ truth]) / 20000
    matrix = sparse.kron(before, sparse.eye_array(n)).tocsr()
    problem = Problem(
        "markov",
        lambda x: (before @ x.reshape(n, n) - after).ravel(),
        np.eye(n).ravel(),
        lambda x: matrix,
        constraints=equal_blocks(lm.Simplex(), n, n),
    )
    return Case(
        problem,
        lambda x: outside_simplices(x, n),
        "CVXPY/Clarabel",
        lambda: peers.stochastic(before, after),
    )


class Birkhoff:
    """The doubly stochastic matrices, flattened."""

    def linear_minimizer(self, c):
        vertex = np.zeros((round(c.size**0.5),) * 2)
        vertex[linear_sum_assignment(c.reshape(vertex.shape))] = 1
        return vertex.ravel()


def matching(seed=0, n=30):
    """Relaxed graph matching, over a set that is known by its linear minimiser."""
    rng = np.random.default_rng(seed)
    first = 1.0 * np.triu(rng.random((n, n)) < 0.3, 1)
    first, noise = first + first.T, np.triu(0.2 * rng.normal(size=(n, n)), 1)
    order, eye = rng.permutation(n), sparse.eye_array(n)
    second = (first + noise + noise.T)[order][:, order]
    matrix = (sparse.kron(first, eye) - sparse.kron(eye, second)).tocsr()
    return Case(
        linear("matching", matrix, 0.0, np.full(n * n, 1 / n), Birkhoff()),
        lambda x: max(outside_simplices(x, n), outside_simplices(x.reshape(n, n).T, n)),
        "FISTA with Dykstra",
        lambda: peers.matching(first, second, matrix),
    )


class VariationBall:
    """A bound on the total variation, projected onto by FISTA on the dual, up to the eps test."""

    def __init__(self, n, radius):
        self.dual, self.radius = np.zeros(n - 1), radius

    def project_inexact(self, y, eps, start):
        if abs(np.diff(y)).sum() <= self.radius:
            return y

        def primal(w):
            return y + np.diff(np.concatenate([[0], w, [0]]))

        steps = peers.accelerated(
            lambda w: -np.diff(primal(w)),
            lambda a: a - peers.l1(4 * a, self.radius) / 4,
            self.dual,
            4,
        )
        for count, (self.dual, _) in zip(range(2000), steps):
            if count % 10 == 0:
                p = primal(self.dual)
                p = y.mean() + (p - y.mean()) * min(1, self.radius / abs(np.diff(p)).sum())
                if self.radius * abs(np.cumsum(y - p)).max() - (y - p) @ p <= eps:
                    break
        return p


def variation(seed=0, n=1000, width=8):
    """Steps under a blur, within a set whose projection is itself an iteration."""
    rng, matrix, jumps = np.random.default_rng(seed), _blur(n, width)[1], np.zeros(n)
    jumps[rng.choice(n, 12, replace=False)] = rng.normal(size=12)
    data = matrix @ np.cumsum(jumps) + 0.05 * rng.normal(size=n)
    radius = 0.9 * abs(jumps[1:]).sum()
    return Case(
        linear("variation", matrix, data, np.zeros(n), VariationBall(n, radius)),
        lambda x: max(0, abs(np.diff(x)).sum() / radius - 1),
        "CVXPY/Clarabel",
        lambda: peers.total_variation(matrix, data, radius),
    )


def tensors(seed=0, voxels=500):
    """Diffusion tensors: a nonlinear model over many small semidefinite blocks."""
    rng = np.random.default_rng(seed)
    directions = rng.normal(size=(24, 3))
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    design = (directions[:, :, None] * directions[:, None]).reshape(-1, 9)
    roots = rng.normal(size=(voxels, 3, 3)) * [0.7, 0.3, 0.05]
    data = np.exp(-(roots @ roots.swapaxes(1, 2)).reshape(-1, 9) @ design.T)
    data += 0.05 * rng.normal(size=data.shape)

    def jac(x):
        blocks = -np.exp(-x.reshape(-1, 9) @ design.T)[:, :, None] * design
        return sparse.bsr_array((blocks, np.arange(voxels), np.arange(voxels + 1))).tocsr()

    problem = Problem(
        "tensors",
        lambda x: (np.exp(-x.reshape(-1, 9) @ design.T) - data).ravel(),
        np.tile(0.5 * np.eye(3).ravel(), voxels),
        jac,
        constraints=equal_blocks(lm.PSDCone(3), voxels, 9),
    )
    return Case(
        problem,
        lambda x: indefinite(x.reshape(-1, 3, 3)),
        "SciPy's lm on Cholesky factors",
        lambda: peers.tensors(design, data),
    )


def not_convex(seed=0, kind="sphere", n=50):
    """A projector onto the unit sphere, sparse vectors, or low-rank or orthogonal matrices."""
    rng = np.random.default_rng(seed)
    if kind == "sphere":  # the fit without the constraint lies inside
        matrix, x0 = rng.normal(size=(4 * n, n)) * np.geomspace(1, 0.1, n), np.ones(n) / n**0.5

        def project(v):
            return v / np.linalg.norm(v)

        data = matrix @ (0.6 * project(rng.normal(size=n))) + 0.05 * rng.normal(size=4 * n)
    elif kind == "sparse":
        matrix, x0, k = rng.normal(size=(n // 3, n)), np.zeros(n), max(2, n // 30)
        data = matrix[:, :k] @ (rng.choice([-1, 1], k) * rng.uniform(1, 2, k))
        data += 0.05 * rng.normal(size=data.size)

        def project(v):
            return v * (abs(v) >= np.sort(abs(v))[-k])

    elif kind == "rank":
        (_, matrix, data), x0 = _observed(rng, n, 3, 0.4 if n > 20 else 0.7), np.zeros((n, n))

        def project(v):
            left, values, right = np.linalg.svd(v)
            return (left[:, :3] * values[:3]) @ right[:3]

    else:
        points, x0 = rng.normal(size=(3 * n, n)) * np.geomspace(1, 0.2, n), np.eye(n)
        turned = points @ np.linalg.qr(rng.normal(size=(n, n)))[0]
        data = (turned + 0.2 * rng.normal(size=turned.shape)).ravel()
        matrix = sparse.kron(points, sparse.eye_array(n)).tocsr()

        def project(v):
            left, _, right = np.linalg.svd(v)
            return left @ right

    return Case(
        linear(kind, matrix, data, x0, project),
        lambda x: abs(project(x) - x).max(),
        "projected gradient",
        lambda: peers.projected_gradient(matrix, data, project, x0),
    )


MAIN = [
    (correlation, {}),
    (completion, {}),
    (completion, {"n": 100, "robust": True}),
    (tomography, {}),
    (sensors, {}),
    (friction, {}),
    (lasso, {}),
    (deconvolution, {}),
    (unmixing, {}),
    (markov, {}),
    (matching, {}),
    (not_convex, {}),
    (not_convex, {"kind": "rank", "n": 15}),
    (variation, {}),
]
VARIANTS = [
    (correlation, {"seed": 3, "n": 300}),
    (correlation, {"seed": 3, "n": 100, "weighted": True}),
    (correlation, {"seed": 3, "n": 120, "by_bounds": True}),
    (completion, {"seed": 3, "n": 150, "weighted": True}),
    (completion, {"seed": 3, "n": 100, "boxed": True}),
    (tomography, {"seed": 3, "qubits": 5}),
    (tomography, {"seed": 3, "qubits": 5, "known": 20}),
    (sensors, {"seed": 3, "n": 70}),
    (friction, {"seed": 3, "contacts": 3000}),
    (lasso, {"seed": 3, "m": 300, "n": 3000, "units": True}),
    (lasso, {"seed": 3, "m": 800, "n": 4000, "free": 10}),
    (deconvolution, {"seed": 3, "n": 1500, "width": 5, "flux": True}),
    (unmixing, {"seed": 3, "pixels": 5000, "k": 8}),
    (markov, {"seed": 3, "n": 70}),
    (matching, {"seed": 3, "n": 40}),
    (tensors, {}),
    (not_convex, {"seed": 3, "n": 300}),
    (not_convex, {"seed": 3, "kind": "rank", "n": 40}),
    (not_convex, {"seed": 3, "kind": "sparse", "n": 150}),
    (not_convex, {"seed": 3, "kind": "orthogonal", "n": 12}),
]
