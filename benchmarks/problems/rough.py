"""Models that are smooth only from afar: integrators, interpolation, tables and indices."""

import zlib

import numpy as np
from scipy.integrate import solve_ivp

from .everyday import Fit, bell

GRID = np.linspace(-10, 10, 401)
LINE = bell(GRID, 0, 1) + 0.5 * bell(GRID, 2, 0.7)


def _predators(t, a, b, c, d):
    def change(_, u):
        return [a * u[0] - b * u[0] * u[1], d * u[0] * u[1] - c * u[1]]

    if max(abs(a), abs(b), abs(c), abs(d)) > 20 or min(b, d) < 0:  # it would take for ever
        return np.full(2 * t.size, np.nan)
    return solve_ivp(change, (0, t[-1]), [10, 5], t_eval=t).y.ravel()


def _epidemic(t, infection, recovery):
    def change(_, u):
        return [-infection * u[0] * u[1], (infection * u[0] - recovery) * u[1]]

    if not 0 < min(infection, recovery) <= max(infection, recovery) < 50:
        return np.full(t.size, np.nan)
    return solve_ivp(change, (0, t[-1]), [0.99, 0.01], t_eval=t).y[1]


def _nearest(x, height, shift, width):
    return height * LINE[np.clip(np.round(20 * (x - shift) / width) + 200, 0, 400).astype(int)]


X = np.linspace(-4, 6, 60)
# name: (model, x, the true parameters)
ROUGH = {
    "predators, integrated": (_predators, np.linspace(0, 15, 30), [1.1, 0.4, 0.4, 0.1]),
    "epidemic, integrated": (_epidemic, np.linspace(0, 60, 40), [0.5, 0.12]),
    "interpolated line": (
        lambda x, a, m, s: a * np.interp((x - m) / s, GRID[::10], LINE[::10]),
        X,
        [3, 0.8, 1.2],
    ),
    "nearest entry of a table": (_nearest, X, [3, 0.8, 1.2]),
    "shift by whole samples": (
        lambda x, a, k: a * np.roll(LINE, int(k))[100:300],
        GRID[100:300],
        [2, 40.5],
    ),
    "three printed digits": (
        lambda x, a, k, c: np.round(a * np.exp(-k * x) + c, 2),
        np.linspace(0, 5, 40),
        [5, 0.8, 1],
    ),
}


def rough(seed=0, repeats=6):
    """Each model from starts that are off by up to a fifth."""
    for name, (f, x, truth) in ROUGH.items():
        rng, truth = (
            np.random.default_rng([seed, zlib.crc32(name.encode())]),
            np.array(truth, float),
        )
        for k in range(repeats):
            y = f(x, *truth)
            y = y + 0.02 * np.ptp(y) * rng.standard_normal(y.size)
            free = np.full(truth.size, -np.inf), np.full(truth.size, np.inf)
            p0 = truth * rng.uniform(0.8, 1.2, truth.size)
            yield Fit(
                f"{name}/{k}", {"f": f, "xdata": x, "ydata": y, "p0": p0, "bounds": free}, truth
            )
