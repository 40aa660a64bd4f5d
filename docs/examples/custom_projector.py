"""A custom projector: 200 concentrations that can only fall, recovered from blurred readings."""

import numpy as np
from scipy.optimize import isotonic_regression

from scipy_lmip import least_squares_constrained

rng = np.random.default_rng(4)
depth = np.linspace(0, 1, 200)
truth = np.select([depth < 0.3, depth < 0.7], [3.0, 1.0], 0.0)
blur = np.exp(-((np.subtract.outer(depth, depth) / 0.02) ** 2)) / 7
readings = np.log1p(blur @ truth) + rng.normal(0, 0.01, depth.size)


def falling_and_positive(y):
    """The nearest vector that never rises and is nowhere negative."""
    return np.maximum(isotonic_regression(y, increasing=False).x, 0)


fit = least_squares_constrained(
    lambda c: np.log1p(blur @ c) - readings,
    np.ones(depth.size),
    jac=lambda c: blur / (1 + blur @ c)[:, None],
    constraints=falling_and_positive,
)
print(fit.message)
print(f"{fit.nit} iterations, {fit.nproj} projections, mean error {abs(fit.x - truth).mean():.3f}")
