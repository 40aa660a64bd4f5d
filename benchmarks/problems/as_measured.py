"""Data with errors in x, counts, and curves that share a parameter."""

import zlib
from typing import Any, NamedTuple

import numpy as np
from numpy import exp
from scipy import sparse

# Pearson (1901), with the weights of York (1966)
PEARSON_X = np.array([0.0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4])
PEARSON_Y = np.array([5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5])
YORK_X = np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1]) ** -0.5
YORK_Y = np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500]) ** -0.5


def line(x, start, slope):
    return start + slope * x


def decay(t, height, lifetime, background):
    return height * exp(-t / lifetime) + background


def peak(x, height, centre, width, background):
    return height * exp(-0.5 * ((x - centre) / width) ** 2) + background


# name: (model, the range of x, the true parameters)
SHAPES = {
    "line": (line, (0, 10), [2, 0.7]),
    "decay": (decay, (0, 8), [10, 2, 1]),
    "peak": (peak, (0, 10), [8, 5, 1.2, 1]),
    "saturation": (lambda x, top, half: top * x / (half + x), (1, 20), [5, 3]),
    "power": (lambda x, a, b: a * x**b, (2, 12), [1.5, 1.7]),
    "logistic": (lambda x, a, m, w: a / (1 + exp((m - x) / w)), (0, 10), [6, 5, 0.8]),
    "wave": (lambda x, a, w, p, c: a * np.sin(w * x + p) + c, (0, 6), [2, 1.1, 0.5, 3]),
    "two predictors": (lambda x, a, b, c: a * x[0] ** b * exp(-c * x[1]), (2, 8), [3, 1.3, 0.2]),
}
COUNTED = ["decay", "peak", "saturation", "logistic"]


class Case(NamedTuple):
    model: Any
    x: np.ndarray
    y: np.ndarray
    start: np.ndarray
    truth: np.ndarray
    sigma: Any = "poisson"
    sigma_x: Any = None


def _set_up(name, seed, points, doubt):
    model, (low, high), truth = SHAPES[name]
    rng, x = (
        np.random.default_rng([seed, zlib.crc32(name.encode())]),
        np.linspace(low, high, points),
    )
    x = np.array([x, rng.permutation(x)]) if name == "two predictors" else x
    return rng, model, x, np.array(truth, float), truth * exp(rng.normal(0, doubt, len(truth)))


def with_errors_in_x(name, seed, points=40, doubt=0.1):
    """The errors are 1 to 3 % of either range. The start is off by a factor of e^(± doubt)."""
    rng, model, x, truth, start = _set_up(name, seed, points, doubt)
    y = model(x, *truth)
    sigma, sigma_x = (np.ptp(v) * rng.uniform(0.01, 0.03, v.shape) for v in (y, x))
    return Case(model, rng.normal(x, sigma_x), rng.normal(y, sigma), start, truth, sigma, sigma_x)


def counts(name, seed, points=40, doubt=0.1):
    """A few counts in each bin."""
    rng, model, x, truth, start = _set_up(name, seed, points, doubt)
    return Case(model, x, rng.poisson(model(x, *truth)).astype(float), start, truth)


def shared_decays(curves, seed=0):
    """The times and the data of decays with one lifetime."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 8, 20)
    own = rng.uniform(1, 2, (curves, 1)), rng.uniform(0, 1, (curves, 1))
    return t, rng.normal(decay(t, own[0], 2.0, own[1]), 0.02)


def by_hand(t, data):
    """Those decays as one problem: its residuals and their pattern. The lifetime comes first."""

    def residuals(x):
        own = x[1:].reshape(-1, 2)
        return (decay(t, own[:, :1], x[0], own[:, 1:]) - data).ravel()

    own_columns = sparse.kron(sparse.eye_array(len(data)), np.ones((t.size, 2)))
    return residuals, sparse.hstack([sparse.csr_array(np.ones((data.size, 1))), own_columns])
