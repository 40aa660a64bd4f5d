"""Generated workloads. `factor` multiplies the size that the name of each describes."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint
from scipy.sparse.linalg import LinearOperator

from scipy_lmip import Block, Simplex

from . import Problem


def _correlated(rng, m, n):
    """Columns with correlation 0.9 between neighbours, as from overlapping spectra."""
    lags = abs(np.subtract.outer(np.arange(n), np.arange(n)))
    return rng.standard_normal((m, n)) @ np.linalg.cholesky(0.9**lags).T / np.sqrt(n)


def _saturating(name, matrix, truth, noise, x0, **more):
    """Readings of z + tanh(z), with z = matrix @ x."""
    data = matrix @ truth + np.tanh(matrix @ truth) + noise

    def fun(x):
        z = matrix @ x
        return z + np.tanh(z) - data

    return Problem(
        name, fun, x0, lambda x: (2 - np.tanh(matrix @ x) ** 2)[:, None] * matrix, **more
    )


def dense_bounded(factor=1):
    rng, m, n = np.random.default_rng(1), int(8000 * factor), 300
    matrix, truth = _correlated(rng, m, n), rng.normal(0, 1.2, n)
    noise = rng.normal(0, 0.05, m)
    return _saturating("dense, bounded", matrix, truth, noise, np.zeros(n), bounds=(-1.0, 1.0))


def dense_linear(factor=1):
    rng, m, n = np.random.default_rng(2), int(2000 * factor), 300
    matrix, truth, x0 = _correlated(rng, m, n), rng.normal(0, 0.8, n), np.zeros(n)
    rows = [
        LinearConstraint(rng.standard_normal((20, n)), 0, 0),
        LinearConstraint(rng.standard_normal((150, n)), -np.inf, rng.uniform(1, 5, 150)),
    ]
    more = {"bounds": (-1.0, 1.0), "constraints": rows}
    return _saturating("dense, linear rows", matrix, truth, rng.normal(0, 0.05, m), x0, **more)


def wide_box(factor=1):
    rng, m, n = np.random.default_rng(3), 200, int(20_000 * factor)
    matrix = rng.standard_normal((m, n)) / np.sqrt(n)
    truth = (matrix[:20].sum(axis=0) > 0) * 0.3  # far enough out that many bounds are needed
    x0 = np.full(n, 0.02)
    return _saturating("wide, box", matrix, truth, 0.0, x0, bounds=(0.0, 1.0))


def wide_simplex(factor=1):
    rng, m, n = np.random.default_rng(4), 200, int(20_000 * factor)
    truth = np.zeros(n)
    truth[rng.choice(n, 500, replace=False)] = rng.dirichlet(np.ones(500))
    matrix, x0 = rng.standard_normal((m, n)), np.full(n, 1 / n)
    return _saturating("wide, simplex", matrix, truth, 0.0, x0, constraints=[Simplex()])


def _differences(n):
    return sparse.diags_array([-np.ones(n - 1), np.ones(n - 1)], offsets=[0, 1], shape=(n - 1, n))


def _grid_differences(line):
    """The differences `line` along both axes of a square grid."""
    eye = sparse.eye_array(line.shape[1])
    return sparse.csr_array(sparse.vstack([sparse.kron(line, eye), sparse.kron(eye, line)]))


def field(factor=1):
    """A non-negative field from scattered nonlinear readings, with a smoothness prior."""
    rng, side = np.random.default_rng(5), round(100 * factor**0.5)
    count = side * side // 4
    where = rng.uniform(0, side - 1, (2, count))
    (i, j), (s, t) = where.astype(int), where % 1
    corners = np.concatenate([(i + a) * side + j + b for a in (0, 1) for b in (0, 1)])
    weights = np.concatenate([u * v for u in (1 - s, s) for v in (1 - t, t)])
    sensors = sparse.csr_array((weights, (np.tile(np.arange(count), 4), corners)), (count, side**2))
    prior = 0.5 * _grid_differences(_differences(side))
    truth = np.maximum(2 * np.sin(where[0] * 9 / side) * np.cos(where[1] * 7 / side), 0)
    data = np.log1p(truth) + rng.normal(0, 0.05, count)
    return Problem(
        "field",
        lambda x: np.concatenate([np.log1p(sensors @ x) - data, prior @ x]),
        np.ones(side**2),
        lambda x: sparse.vstack(
            [sparse.diags_array(1 / (1 + sensors @ x)) @ sensors, prior], "csr"
        ),
        (0.0, np.inf),
    )


def obstacle(factor=1):
    """A membrane, fixed at the edge of a square, over two bumps."""
    side = round(100 * factor**0.5)
    slopes = (side + 1) * _grid_differences(sparse.csr_array(_differences(side + 2))[:, 1:-1])
    u, v = np.meshgrid(*[np.arange(1, side + 1) / (side + 1)] * 2)
    bumps = np.maximum(
        0.3 - 6 * ((u - 0.35) ** 2 + (v - 0.4) ** 2), 0.2 - 8 * ((u - 0.7) ** 2 + (v - 0.7) ** 2)
    )

    def jac(x):
        g = slopes @ x
        return sparse.diags_array((1 + 0.5 * g**2) * (1 + g**2) ** -1.25) @ slopes

    def fun(x):
        g = slopes @ x
        return g * (1 + g**2) ** -0.25

    return Problem(
        "obstacle", fun, np.maximum(bumps.ravel(), 0) + 0.01, jac, (bumps.ravel(), np.inf)
    )


def monotone(factor=1):
    rng, n = np.random.default_rng(6), int(100_000 * factor)
    t = np.linspace(0, 1, n)
    truth = t + 0.3 * np.tanh(20 * (t - 0.5)) + 0.1 * np.sin(15 * t)
    data = truth + 0.2 * truth**3 + rng.normal(0, 0.1, n)
    rows = [
        LinearConstraint(sparse.csr_array(_differences(n)), 0, np.inf),
        LinearConstraint(sparse.csr_array(np.ones((1, n))), n / 2, n / 2),
    ]
    problem = Problem(
        "monotone",
        lambda x: x + 0.2 * x**3 - data,
        t,
        lambda x: sparse.diags_array(1 + 0.6 * x**2, format="csr"),
        constraints=rows,
    )
    return problem


def bundle(factor=1):
    """Cameras (rotation, position) that each see some of the points; 3 % of readings are wild."""
    rng, cameras, views = np.random.default_rng(7), 100, 5
    points = int(30_000 * factor) // 3 - 2 * cameras
    point = np.repeat(np.arange(points), views)
    nearby = rng.permuted(np.tile(np.arange(20), (points, 1)), axis=1)[:, :views]
    camera = ((rng.integers(cameras, size=(points, 1)) + nearby) % cameras).ravel()
    poses = np.hstack([rng.normal(0, 0.3, (cameras, 3)), rng.normal([0, 0, 8], 1, (cameras, 3))])
    truth = np.concatenate([poses.ravel(), rng.uniform(-2, 2, 3 * points)])

    def image(x):
        pose, p = x[: 6 * cameras].reshape(-1, 6)[camera], x[6 * cameras :].reshape(-1, 3)[point]
        w = pose[:, :3]
        turn = np.cross(w, p)  # a rotation in Cayley's parameters
        p = p + (turn + 0.5 * np.cross(w, turn)) / (1 + 0.25 * (w * w).sum(axis=1))[:, None]
        p += pose[:, 3:]
        return (500 * p[:, :2] / p[:, 2:]).ravel()

    m = 2 * point.size
    data = image(truth) + rng.normal(0, 0.5, m) + rng.normal(0, 20, m) * (rng.random(m) < 0.03)
    columns = np.hstack(
        [6 * camera[:, None] + range(6), 6 * cameras + 3 * point[:, None] + range(3)]
    )
    entries = np.ones(9 * m), np.repeat(columns, 2, axis=0).ravel(), np.arange(0, 9 * m + 1, 9)
    keywords = {"jac_sparsity": sparse.csr_array(entries, (m, truth.size)), "loss": "soft_l1"}
    x0 = truth + rng.normal(0, 0.02, truth.size)
    return Problem("bundle adjustment", lambda x: image(x) - data, x0, keywords=keywords)


def _broyden(x):
    f = (3 - 2 * x) * x + 1
    f[1:] -= x[:-1]
    f[:-1] -= 2 * x[1:]
    return f


def banded(factor=1):
    """Broyden's tridiagonal system, with a bound that holds about a third of the unknowns."""
    n = int(1_000_000 * factor)
    ub = np.random.default_rng(8).uniform(-0.8, -0.5, n)

    def jac(x):
        bands = [np.full(n - 1, -1.0), 3 - 4 * x, np.full(n - 1, -2.0)]
        return sparse.diags_array(bands, offsets=[-1, 0, 1], format="csr")

    return Problem("banded", _broyden, np.full(n, -1.0), jac, (-2.0, ub))


def banded_operator(factor=1):
    def jac(x):
        diagonal = 3 - 4 * x

        def product(v, below, above):
            v = v.ravel()
            out = diagonal * v
            out[1:] -= below * v[:-1]
            out[:-1] -= above * v[1:]
            return out

        shape = (x.size, x.size)
        return LinearOperator(
            shape, lambda v: product(v, 1, 2), lambda v: product(v, 2, 1), dtype=float
        )

    return replace(banded(factor), name="banded, as an operator", jac=jac)


def many_simplices(factor=1):
    """Four abundances in each of 2,000 pixels, from six bands."""
    rng, pixels = np.random.default_rng(9), int(2000 * factor)
    mixing = sparse.csr_array(sparse.kron(sparse.eye_array(pixels), rng.random((6, 4))))
    data = mixing @ rng.dirichlet(np.full(4, 0.4), pixels).ravel() + rng.normal(0, 0.05, 6 * pixels)
    blocks = [Block(slice(4 * k, 4 * k + 4), Simplex()) for k in range(pixels)]
    x0 = np.full(4 * pixels, 0.25)
    return Problem(
        "many simplices", lambda x: mixing @ x - data, x0, lambda x: mixing, constraints=blocks
    )
