"""Many fits of one model. A model takes the array library, so that JAX can run it too."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np


class Batch(NamedTuple):
    name: str
    model: Callable
    x: np.ndarray
    y: np.ndarray
    p0: np.ndarray
    bounds: tuple

    @property
    def f(self):
        return partial(self.model, np)

    def costs(self, p):
        return 0.5 * np.sum((self.f(self.x, *p.T[:, :, None]) - self.y[: len(p)]) ** 2, axis=1)


def _spot(lib, xy, height, x, y, width, level):
    return height * lib.exp(-((xy[0] - x) ** 2 + (xy[1] - y) ** 2) / (2 * width**2)) + level


def _two_decays(lib, t, a, fast, b, slow):
    return a * lib.exp(-fast * t) + b * lib.exp(-slow * t)


def _peak(lib, x, height, centre, width, level, slope):
    return height * lib.exp(-0.5 * ((x - centre) / width) ** 2) + level + slope * x


def _make(name, model, x, ranges, noise, p0, bounds, count, seed):
    rng = np.random.default_rng(seed)
    y = np.empty((count, x.shape[-1]))
    for part in np.array_split(y, count // 10_000 + 1):
        truth = rng.uniform(*np.transpose(ranges), (len(part), len(ranges)))
        part[:] = model(np, x, *truth.T[:, :, None]) + rng.normal(0, noise, part.shape)
    return Batch(name, model, x, y, np.array(p0, float), bounds)


def spot(count, seed=0):
    ranges = [(100, 300), (2.3, 3.7), (2.3, 3.7), (1, 1.5), (5, 15)]
    grid, free = np.indices((7, 7), float).reshape(2, -1), (-np.inf, np.inf)
    return _make("7 × 7 spot", _spot, grid, ranges, 5, [200, 3, 3, 1.2, 10], free, count, seed)


def two_decays(count, seed=0):
    ranges, t = [(0.15, 0.4), (20, 60), (0.6, 0.85), (0.7, 2)], np.r_[0, np.geomspace(0.005, 1, 15)]
    start, bounds = [0.25, 35, 0.75, 1.2], ([0, 5, 0, 0], [1, 200, 1.5, 5])
    return _make("bounded bi-exponential", _two_decays, t, ranges, 0.01, start, bounds, count, seed)


def peak(count, seed=0):
    ranges = [(2, 6), (-1, 1), (0.7, 1.5), (0, 1), (-0.1, 0.1)]
    x, free = np.linspace(-6, 6, 80), (-np.inf, np.inf)
    return _make("peak of 80 points", _peak, x, ranges, 0.1, [4, 0, 1, 0.5, 0], free, count, seed)
