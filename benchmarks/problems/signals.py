"""The everyday models on data as instruments give them: clear, weak, or only background."""

import numpy as np

SIGNALS = {"clear": (1, 0.03), "weak": (1, 0.4), "empty": (0, 0.03)}  # its share, and the noise


def traces(model, kinds, rng):
    """A row of data for each of the `kinds` of signal, and the one start that a user gives."""
    f, x, *ranges = model
    low, high = np.array([r[:2] for r in ranges], float).T
    p0 = (low + high) / 2
    truth = p0 + (high - low) * rng.uniform(-0.25, 0.25, (len(kinds), p0.size))
    y = f(x, *truth.T[..., None])
    share, noise = np.array([SIGNALS[kind] for kind in kinds]).T[..., None]
    noise = noise * np.ptp(y, axis=1, keepdims=True) * rng.standard_normal(y.shape)
    return share * y + (1 - share) * y.mean(axis=1, keepdims=True) + noise, p0


def image(model, pixels, rng):
    """`traces` of which a tenth are weak, and a tenth hold only background."""
    return traces(model, rng.choice(list(SIGNALS), pixels, p=[0.8, 0.1, 0.1]), rng)
