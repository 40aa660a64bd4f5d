"""Problems whose structure is not told: sparse Jacobians, and a global fit of kinetics."""

import numpy as np
from scipy.spatial.transform import Rotation


def banded(n=10_000):
    """Broyden's tridiagonal function, with a start. So are the next two."""

    def fun(x):
        return (3 - 2 * x) * x - np.r_[0, x[:-1]] - 2 * np.r_[x[1:], 0] + 1

    return fun, -np.ones(n)


def grid(n=10_000):
    """Bratu's equation on a square."""
    side = round(n**0.5)

    def fun(x):
        u = np.pad(x.reshape(side, side), 1)
        around = u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2]
        return 4 * x - around.ravel() - 3 * np.exp(x) / (side + 1) ** 2

    return fun, np.zeros(side * side)


def bundle(n=10_000, cameras=40, views=4):
    """Cameras with a pose and a focal length, and points that a few of them see."""
    rng, points = np.random.default_rng(0), (n - 7 * cameras) // 3
    poses = np.c_[rng.normal(0, 0.1, (cameras, 3)), rng.normal([0, 0, 8], 1, (cameras, 3))]
    truth = np.r_[np.c_[poses, np.full(cameras, 5.0)].ravel(), rng.normal(0, 1, 3 * points)]
    seeing = np.argsort(rng.random((points, cameras)))[:, :views].ravel()

    def image(x):
        camera = x[: 7 * cameras].reshape(-1, 7)[seeing]
        place = x[7 * cameras :].reshape(-1, 3).repeat(views, axis=0)
        place = Rotation.from_rotvec(camera[:, :3]).apply(place) + camera[:, 3:6]
        return (camera[:, 6:] * place[:, :2] / place[:, 2:]).ravel()

    seen = image(truth) + rng.normal(0, 1e-3, 2 * seeing.size)
    return lambda x: image(x) - seen, truth + rng.normal(0, 0.01, truth.size)


PATTERNS = (banded, grid, bundle)


def three_rates(t, fast, middle, slow, a, b, c, level):
    return a * np.exp(-fast * t) + b * np.exp(-middle * t) + c * np.exp(-slow * t) + level


def kinetics(seed=0, curves=100, points=900):
    """The times, the curves and a start of `three_rates`, whose rates are shared."""
    rng, t = np.random.default_rng(seed), np.geomspace(0.01, 300, points)
    data = three_rates(t, 3, 0.3, 0.02, *rng.standard_normal((4, curves, 1)))
    return t, data + 0.02 * rng.standard_normal(data.shape), [1, 0.1, 0.01, 1, 1, 1, 0]
