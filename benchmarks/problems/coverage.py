"""Simulated experiments. Each returns a problem, a quantity, and that quantity's true value."""

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from scipy_lmip import Ball, L1Ball, PSDCone, SecondOrderCone, Simplex, Spectrahedron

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


def _linear(rng, design, truth, quantity, x0=None, **limits):
    """Readings of a linear model with unit noise."""
    data, shape = rng.normal(design @ np.ravel(truth), 1.0), np.shape(truth)
    x0 = np.array(truth, float) if x0 is None else x0
    problem = Problem("", lambda x: design @ x.ravel() - data, x0, lambda x: design, **limits)
    return problem, quantity, quantity(np.reshape(truth, shape))


def _thrice(n):
    return np.tile(np.eye(n), (3, 1))


def faint_total(rng, sigmas):
    """The sum of eight amounts, each so many deviations above zero."""
    return _linear(rng, _thrice(8), np.full(8, sigmas / 3**0.5), np.sum, bounds=(0, np.inf))


def lone_peak(rng, _):
    """The height of one peak, beside seven absent ones that overlap it."""
    design = 10 * np.exp(-((np.linspace(-2, 9, 60)[:, None] - np.arange(8)) ** 2) / 2)
    return _linear(rng, design, 3.0 * np.eye(8)[3], lambda x: x[3], bounds=(0, np.inf))


def corner(rng, _):
    """The mean of six efficiencies that are all perfect."""
    return _linear(rng, 5 * _thrice(6), np.ones(6), np.mean, bounds=(0, 1))


def pure_mixture(rng, _):
    """The main fraction of ten, when there is nothing else."""
    design = 10 * _thrice(10)
    return _linear(rng, design, np.eye(10)[0], lambda x: x[0], constraints=[Simplex()])


def convex(rng, _):
    """The bend of a convex curve of ten points, which is straight."""
    rows = [LinearConstraint(np.diff(np.eye(10), 2, axis=0), 0, np.inf)]
    line = np.linspace(0, 3, 10)
    return _linear(rng, _thrice(10), line, lambda x: x[0] + x[9] - x[4] - x[5], constraints=rows)


def on_a_ball(rng, _):
    """A coordinate of a point at the pole of a ball in eight dimensions."""
    return _linear(rng, 2 * _thrice(8), 0.99 * np.eye(8)[0], lambda x: x[0], constraints=[Ball()])


def sparse_vertex(rng, _):
    """The one weight that is not zero, at a vertex of an L1 ball."""
    design, truth = 5 * _thrice(8), np.eye(8)[0]
    return _linear(rng, design, truth, lambda x: x[0], constraints=[L1Ball()])


def apex(rng, _):
    """The load on a friction cone that bears none."""
    design, cone = _thrice(6), [SecondOrderCone()]
    return _linear(rng, design, np.zeros(6), lambda x: x[0], np.eye(6)[0], constraints=cone)


def no_variance(rng, _):
    """The trace of a covariance matrix of order 3 that is zero."""
    truth, cone = np.zeros((3, 3)), [PSDCone(3)]
    return _linear(rng, _thrice(9), truth, np.trace, np.eye(3), constraints=cone)


def products(rng, _):
    """The sum of four values near zero, none of which may be below the square of the next."""
    limit = NonlinearConstraint(lambda x: x - np.roll(x, 1) ** 2, 0, np.inf)
    return _linear(rng, 20 * _thrice(4), np.zeros(4), np.sum, np.full(4, 0.1), constraints=[limit])


def absent_lines(rng, _):
    """The total of five absent lines on a decay, whose rate is fitted too."""
    t = np.linspace(0, 4, 60)
    lines, data = np.exp(-(((t[:, None] - np.linspace(0.5, 3.5, 5)) / 0.15) ** 2)), 3 * np.exp(-t)
    data = rng.normal(data, 0.05)
    problem = Problem("", lambda p: p[0] * np.exp(-p[1] * t) + lines @ p[2:] - data, np.ones(7))
    problem.bounds = (0, np.inf)
    return problem, lambda p: p[2:].sum(), 0.0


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
    "sum of 8 amounts at 0.3 σ": (faint_total, 0.3),
    "a peak beside 7 absent ones": (lone_peak, None),
    "mean at a corner of a box": (corner, None),
    "main fraction of a pure mixture": (pure_mixture, None),
    "bend of a straight convex curve": (convex, None),
    "total of 5 absent lines on a decay": (absent_lines, None),
    "coordinate near the pole of a ball": (on_a_ball, None),
    "weight at a vertex of an L1 ball": (sparse_vertex, None),
    "load at the apex of a cone": (apex, None),
    "trace of a zero PSD matrix": (no_variance, None),
    "sum under 4 nonlinear inequalities": (products, None),
}
