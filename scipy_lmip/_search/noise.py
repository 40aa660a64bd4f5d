"""Whether residuals look like noise, which is the sign that no better minimum is left."""

import numpy as np
from scipy.special import ndtr

from .._common import Array

SYSTEMATIC = 1e-3  # residuals that noise would give so rarely are taken to hold a signal


def chance_of_noise(residuals: Array) -> Array:
    """How often white noise shows as strong a pattern as each series along the last axis.

    The patterns are neighbours that go together, and one frequency that stands out (Fisher).
    """
    m = residuals.shape[-1]
    with np.errstate(all="ignore"):
        unit = residuals / np.linalg.norm(residuals, axis=-1, keepdims=True)
        together = (unit[..., 1:] * unit[..., :-1]).sum(axis=-1)
        strongest = (abs(np.fft.rfft(unit, 2 * m)) ** 2).max(axis=-1)
    chance = np.minimum(ndtr(-together * np.sqrt(m)), m * np.exp(-strongest))
    return np.where(np.isnan(chance), 1.0, chance)
