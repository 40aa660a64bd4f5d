"""Simulated experiments. Each returns a problem, a quantity, and that quantity's true value."""

import numpy as np
from scipy.optimize import LinearConstraint

from scipy_lmip import Simplex, Spectrahedron

from . import Problem
from .as_measured import decay

SPECTRA = np.exp(-(((np.linspace(400, 700, 40)[:, None] - [480, 530, 570]) / 50) ** 2))
NOISE = 0.05
_FREE = SPECTRA @ [[1, 0], [0, 1], [-1, -1]]
SIGMA = NOISE * np.linalg.inv(_FREE.T @ _FREE)[1, 1] ** 0.5  # of the second fraction
BELL = np.array([1, 0, 0, 1]) / np.sqrt(2)


def fraction(rng, sigmas):
    """The second of three fractions, which is so many deviations above zero."""
    truth = np.array([0.4, sigmas * SIGMA, 0.6 - sigmas * SIGMA])
    data = SPECTRA @ truth + rng.normal(0, NOISE, len(SPECTRA))
    x0, simplex = np.full(3, 1 / 3), [Simplex()]
    problem = Problem("", lambda w: SPECTRA @ w - data, x0, lambda w: SPECTRA, constraints=simplex)
    return problem, lambda w: w[1], truth[1]


def rate(rng, true):
    """The rate of a saturation, from eight readings. A fast one is over before the second."""
    t = np.arange(1.0, 9)
    data = 1 - np.exp(-true * t) + rng.normal(0, 0.1, t.size)
    problem = Problem("", lambda p: p[0] * (1 - np.exp(-p[1] * t)) - data, np.ones(2))
    problem.bounds = (0, np.inf)
    return problem, lambda p: p[1], true


def fidelity(rng, purity):
    """The overlap with a Bell state, which is mixed with white noise, from 36 projections."""
    single = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [1, 1j], [1, -1j]])
    single /= np.linalg.norm(single, axis=1, keepdims=True)
    states = np.kron(single, single)
    design = np.einsum("ki,kj->kij", states.conj(), states).reshape(36, 16)
    truth = purity * np.outer(BELL, BELL) + (1 - purity) * np.eye(4) / 4
    data = (design @ truth.ravel()).real + rng.normal(0, 0.01, 36)
    problem = Problem(
        "",
        lambda rho: (design @ rho.ravel()).real - data,
        np.eye(4, dtype=complex) / 4,
        lambda rho: design,
        constraints=[Spectrahedron(4)],
    )
    return problem, bell_fidelity, bell_fidelity(truth)


def bell_fidelity(rho):
    return (BELL @ rho @ BELL).real


def rising(rng, slope):
    """The last of twelve levels that may not fall."""
    truth = slope * np.arange(12.0)
    design, rows = np.tile(np.eye(12), (3, 1)), np.diff(np.eye(12), axis=0)
    data = rng.normal(design @ truth, 1.0)
    problem = Problem("", lambda x: design @ x - data, truth, lambda x: design)
    problem.constraints = [LinearConstraint(rows, 0, np.inf)]
    return problem, lambda x: x[-1] - x[0], truth[-1]


def total(rng, count):
    """The sum of so many amounts that cannot be negative, all of which are absent."""
    design = np.tile(np.eye(count), (8, 1))
    data = rng.normal(0, 1, len(design))
    problem = Problem("", lambda x: design @ x - data, np.ones(count), lambda x: design)
    problem.bounds = (0, np.inf)
    return problem, np.sum, 0.0


def with_outliers(rng, points=100):
    """The times and data of a decay with noise of 0.05. A tenth are outliers, 20 times as wide."""
    t = np.linspace(0, 8, points)
    return t, rng.normal(decay(t, 3, 2, 1), np.where(rng.random(points) < 0.1, 1.0, 0.05))


EXPERIMENTS = {
    "fraction on its bound": (fraction, 0.0),
    "fraction, σ / 2 above it": (fraction, 0.5),
    "fraction, σ above it": (fraction, 1.0),
    "fraction, 6 σ above it": (fraction, 6.0),
    "rate, poorly determined": (rate, 1.5),
    "rate, well determined": (rate, 0.4),
    "fidelity 0.625": (fidelity, 0.5),
    "fidelity 0.925": (fidelity, 0.9),
    "fidelity 0.97": (fidelity, 0.96),
    "fidelity 0.9925": (fidelity, 0.99),
    "fidelity 1": (fidelity, 1.0),
    "rise of 12 equal levels": (rising, 0.0),
    "rise of 12 levels, 0.2 σ apart": (rising, 0.2),
    "rise of 12 levels, 3 σ apart": (rising, 3.0),
    "sum of 2 absent amounts": (total, 2),
    "sum of 3 absent amounts": (total, 3),
    "sum of 8 absent amounts": (total, 8),
}
