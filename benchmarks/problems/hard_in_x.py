"""Errors in x where the nearest points are hard to find, and an independent search for those."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from .as_measured import decay, line, peak

SAMPLES = 4001


class Hard(NamedTuple):
    """`branches(*p)` lists the curve's pieces: each a map from t to (x, y), with a grid of t."""

    model: Any
    x: np.ndarray
    y: np.ndarray
    start: Any
    sigma: Any
    sigma_x: Any
    branches: Any

    def squares(self, p):
        """The sum of the squared distances, by a dense search along each piece."""
        least = np.full(self.x.size, np.inf)
        observations = list(zip(*np.broadcast_arrays(self.x, self.y, self.sigma_x, self.sigma)))
        for curve, grid in self.branches(*p):
            places = np.array(curve(grid))
            for i, (x, y, sx, sy) in enumerate(observations):
                least[i] = min(least[i], _least(curve, grid, places, (x, y), (sx, sy)))
        return least.sum()


def _least(curve, grid, places, point, sigma):
    def squares(at):
        return ((at[0] - point[0]) / sigma[0]) ** 2 + ((at[1] - point[1]) / sigma[1]) ** 2

    def around(k):
        ends = grid[max(k - 1, 0)] - grid[k], grid[min(k + 1, grid.size - 1)] - grid[k]
        near = minimize_scalar(
            lambda t: squares(curve(grid[k] + t)), bounds=ends, options={"xatol": 0}
        )
        return min(near.fun, values[k])

    values = squares(places)
    padded = np.r_[np.inf, values, np.inf]
    dips = np.flatnonzero((values <= padded[:-2]) & (values <= padded[2:]))
    return min(map(around, dips[np.argsort(values[dips])[:4]]))


def _graph(model, low, high):
    return lambda *p: [(lambda t: (t, model(t, *p)), np.linspace(low, high, SAMPLES))]


def _drawn(rng, model, t, truth, sigma, sigma_x, fitted=None):
    x, y = rng.normal(t, sigma_x), rng.normal(model(t, *truth), sigma)
    branches = _graph(model, t[0] - 10 * sigma_x, t[-1] + 10 * sigma_x)
    return Hard(fitted or model, x, y, truth, sigma, sigma_x, branches)


def three_points(rng):
    def model(x, slope):
        return slope * x + 100

    x, y, sx, sy = [[30, 36, 53], [83, 129, 86], [9, 13, 26], [4, 6, 23]] * rng.normal(
        1, 0.1, (4, 3)
    )
    return Hard(model, x, y, [rng.choice([-0.04, -2.3])], sy, sx, _graph(model, -300, 300))


def diode(rng):
    """The smallest currents are far below their errors."""

    def model(current, ideality, saturation, resistance):
        return 0.026 * ideality * np.log(current / saturation + 1) + resistance * current

    def branches(ideality, saturation, resistance):
        def curve(junction):
            current = saturation * np.expm1(junction / (0.026 * ideality))
            return current, junction + resistance * current

        return [(curve, np.linspace(-0.1, 1.9, SAMPLES))]

    truth = [1.64, 1.4e-20 * 10 ** rng.uniform(-1, 1), 7]
    true = np.r_[np.geomspace(1e-19, 1e-10, 6), 8e-6, np.linspace(2.5e-4, 8e-3, 20)]
    sx = 0.005 * true + np.select([true < 1e-6, true < 1e-3], [5e-8, 5e-6], 5e-5)
    volts = model(true, *truth)
    sy = 5e-4 + 1e-3 * volts
    return Hard(model, abs(rng.normal(true, sx)), rng.normal(volts, sy), truth, sy, sx, branches)


def hyperbola(rng):
    """Some observations lie on the wrong side of the pole."""

    def branches(a, b):
        grid = np.linspace(-12, 12, SAMPLES)
        return [(lambda t, s=s: (b + s * np.exp(t), s * a * np.exp(-t)), grid) for s in (-1, 1)]

    true = 0.01 + 0.05 * np.arange(40)
    x, y = true + rng.uniform(-0.05, 0.05, 40), 1 / (true - 1) + rng.uniform(-0.25, 0.25, 40)
    return Hard(lambda x, a, b: a / (x - b), x, y, [1, 1], 1.0, 1.0, branches)


def twelve_decades(rng):
    def branches(a, b):
        return [(lambda t: (np.exp(t), line(t, a, b)), np.linspace(-22, 8, SAMPLES))]

    t = np.logspace(-9, 3, 30)
    x, y = rng.normal(t, 0.01 * t), rng.normal(line(np.log(t), 2, 1.5), 0.002)
    return Hard(lambda x, a, b: a + b * np.log(x), x, y, [2, 1.5], 0.002, 0.01 * t, branches)


def single_precision(rng):
    def rounded(x, *p):
        return decay(x.astype(np.float32), *np.float32(p))

    size = 10 ** rng.uniform(-1.5, 0)
    return _drawn(rng, decay, np.linspace(0, 4, 25), [5, 1, 1], 0.02 * size, 0.1 * size, rounded)


def narrow_peak(rng):
    return _drawn(rng, peak, np.linspace(0, 10, 60), [8, 5, 0.4, 1], 0.1, 0.25)


def broken_line(rng):
    def model(x, level, slope, place):
        return level + slope * abs(x - place)

    return _drawn(rng, model, np.linspace(0, 10, 30), [1, 2, 4.2], 0.4, 0.3)


def julian_dates(rng):
    def model(t, *p):
        return peak(t - 2459790, *p)

    return _drawn(rng, model, 2459790 + np.linspace(0, 1, 40), [8, 0.5, 0.12, 1], 0.2, 0.01)


KINDS = [three_points, diode, hyperbola, twelve_decades]
KINDS += [single_precision, narrow_peak, broken_line, julian_dates]
