"""Starts that are not in general position: round numbers, and exact symmetries."""

import zlib

import numpy as np
from numpy import cos, exp, linspace, sin, where

from .everyday import Fit, Place, bell, fits


def typed(models, seed=0):
    """Like `fits`, from what people type: powers of ten, and 0 for whatever may be 0."""
    for fit in fits(models, seed):
        if "/near/" not in fit.name:
            continue
        ranges = models[fit.name.split("/")[0]][2:]
        low, high = np.array([r[:2] for r in ranges], float).T
        middle = where(low * high <= 0, 0.0, (low + high) / 2)
        power = 10 ** np.round(np.log10(abs(fit.truth)))
        p0 = where([isinstance(r, Place) for r in ranges], middle, power)
        call = {**fit.call, "p0": np.clip(p0, *fit.call["bounds"])}
        yield Fit(fit.name.replace("/near/", "/typed/"), call, fit.truth)


def _radius(xy, u, v, long, short, angle):
    """The squared distance from (u, v), in the axes of a tilted ellipse."""
    du, dv = xy[0] - u, xy[1] - v
    along, across = cos(angle) * du + sin(angle) * dv, cos(angle) * dv - sin(angle) * du
    return (along / long) ** 2 + (across / short) ** 2


PIXELS, T = np.mgrid[:15, :15].reshape(2, -1).astype(float), linspace(0, 10, 80)
ELLIPSE = [(6.5, 7.5), (6.5, 7.5), (2, 3), (1, 1.6), (-1.5, 1.5)]
# name: (model, x, the start, the range of each true parameter)
SYMMETRIC = {
    "round spot": (
        lambda x, a, u, v, s, t, w, c: a * exp(-0.5 * _radius(x, u, v, s, t, w)) + c,
        PIXELS,
        [8, 7, 7, 1.5, 1.5, 0, 0.5],
        [(5, 20), *ELLIPSE, (0, 2)],
    ),
    "round Moffat star": (
        lambda x, a, u, v, s, t, w, b: a * (1 + _radius(x, u, v, s, t, w)) ** -b,
        PIXELS,
        [100, 7, 7, 2, 2, 0.3, 2],
        [(50, 200), *ELLIPSE, (1.5, 3)],
    ),
    "round galaxy": (
        lambda x, a, u, v, s, e, w: a * exp(-((_radius(x, u, v, s, s * (1 - e), w) + 0.1) ** 0.5)),
        PIXELS,
        [1, 7, 7, 2, 0, 0],
        [(0.5, 3), *ELLIPSE[:3], (0.3, 0.6), (-1.5, 1.5)],
    ),
    "equal rates": (
        lambda x, a, k, b, q: a * exp(-k * x) + b * exp(-q * x),
        T,
        [1, 1, 1, 1],
        [(1, 3), (2, 4), (1, 3), (0.1, 0.4)],
    ),
    "equal rates, with a share": (
        lambda x, a, f, k, q: a * (f * exp(-k * x) + (1 - f) * exp(-q * x)),
        T,
        [1, 0.3, 1, 1],
        [(1, 3), (0.3, 0.7), (2, 4), (0.1, 0.4)],
    ),
    "equal rates of a dose": (
        lambda x, d, a, e: d * (exp(-e * x) - exp(-a * x)),
        T,
        [10, 1, 1],
        [(5, 30), (1, 3), (0.1, 0.4)],
    ),
    "coinciding peaks": (
        lambda x, a, m, s, b, n, t: a * bell(x, m, s) + b * bell(x, n, t),
        T,
        [1, 5, 1, 1, 5, 1],
        [(1, 3), (3.5, 4.2), (0.4, 0.8), (1, 3), (5.8, 6.5), (0.4, 0.8)],
    ),
    "doublet without a splitting": (
        lambda x, a, m, d, s: a * (bell(x, m - d, s) + bell(x, m + d, s)),
        T,
        [1, 5, 0, 1],
        [(1, 3), (4.5, 5.5), (0.8, 1.3), (0.4, 0.7)],
    ),
    "equal widths of a core and its wings": (
        lambda x, a, b, m, s, t: a * bell(x, m, s) + b * bell(x, m, t),
        T,
        [1, 1, 5, 1, 1],
        [(2, 4), (1, 2), (4.5, 5.5), (0.2, 0.4), (1.5, 2.5)],
    ),
    "peak of zero height": (
        lambda x, a, m, s, c: a * bell(x, m, s) + c,
        T,
        [0, 5, 1, 0],
        [(1, 30), (4, 6), (0.5, 1.5), (-1, 1)],
    ),
    "wave of zero amplitude and phase": (
        lambda x, a, w, p, c: a * sin(w * x + p) + c,
        T,
        [0, 1.5, 0, 0],
        [(1, 5), (1.4, 1.6), (-2, 2), (-1, 1)],
    ),
    "polariser without contrast": (
        lambda x, a, b, p: a * cos(x - p) ** 2 + b * sin(x - p) ** 2,
        T,
        [1, 1, 0],
        [(2, 5), (0.2, 1), (-1.5, 1.5)],
    ),
}

WAVES, ANGLES = np.geomspace(0.01, 100, 60), linspace(0, 2 * np.pi, 72)
OTHER_SYMMETRIC = {
    "two binding sites": (
        lambda x, a, k, b, q: a * x / (k + x) + b * x / (q + x),
        WAVES,
        [1, 1, 1, 1],
        [(1, 3), (0.05, 0.2), (1, 3), (5, 20)],
    ),
    "two relaxations": (
        lambda x, a, s, b, t, c: a / (1 + (x * s) ** 2) + b / (1 + (x * t) ** 2) + c,
        WAVES,
        [1, 1, 1, 1, 0],
        [(1, 3), (0.05, 0.2), (1, 3), (3, 10), (0, 1)],
    ),
    "three equal rates": (
        lambda x, a, k, b, q, c, r: a * exp(-k * x) + b * exp(-q * x) + c * exp(-r * x),
        WAVES,
        [1, 1, 1, 1, 1, 1],
        [(1, 3), (8, 15), (1, 3), (0.7, 1.3), (1, 3), (0.04, 0.1)],
    ),
    "coinciding edges": (
        lambda x, a, m, b, n, s: a * np.tanh((x - m) / s) + b * np.tanh((x - n) / s),
        T,
        [1, 5, 1, 5, 1],
        [(1, 2), (3, 4), (1, 2), (6, 7), (0.3, 0.7)],
    ),
    "coinciding Lorentzians": (
        lambda x, a, m, b, n, g: a / (1 + ((x - m) / g) ** 2) + b / (1 + ((x - n) / g) ** 2),
        T,
        [1, 5, 1, 5, 1],
        [(1, 3), (3.8, 4.4), (1, 3), (5.6, 6.2), (0.3, 0.6)],
    ),
    "beat of equal frequencies": (
        lambda x, a, v, b, w: a * sin(v * x) + b * sin(w * x),
        T,
        [1, 3, 1, 3],
        [(1, 2), (2.7, 2.85), (1, 2), (3.15, 3.3)],
    ),
    "ring-down of zero amplitude": (
        lambda x, a, k, w, p: a * exp(-k * x) * cos(w * x + p),
        T,
        [0, 0.3, 3, 0],
        [(1, 5), (0.2, 0.5), (2.8, 3.2), (-1.5, 1.5)],
    ),
    "circular orbit": (
        lambda x, a, e, w: a * (1 - e**2) / (1 + e * cos(x - w)),
        ANGLES,
        [1, 0, 0],
        [(0.7, 2), (0.1, 0.6), (-3, 3)],
    ),
    "isotropic stiffness": (
        lambda x, a, b, w: 1 / np.hypot(cos(x - w) / a, sin(x - w) / b),
        ANGLES,
        [1, 1, 0],
        [(1.5, 3), (0.5, 1), (-1.5, 1.5)],
    ),
    "peak without skew or tail": (
        lambda x, a, m, s, g, b, t: (
            a * bell(x, m, s) * (1 + np.tanh(g * (x - m))) + b * bell(x, m, t)
        ),
        T,
        [1, 5, 1, 0, 0, 3],
        [(2, 4), (4.5, 5.5), (0.6, 1), (0.5, 2), (0.5, 1), (2.5, 4)],
    ),
    "round spot by its covariance": (
        lambda x, a, u, v, s, t, w: a / (1 + _radius(x, u, v, s**0.5, t**0.5, np.radians(w))),
        PIXELS,
        [5, 7, 7, 3, 3, 0],
        [(5, 20), *ELLIPSE[:2], (5, 9), (1, 2.5), (-80, 80)],
    ),
    "broken power law without a break": (
        lambda x, a, b, p, q: a / ((x / b) ** p + (x / b) ** q),
        WAVES,
        [1, 1, 0.5, 0.5],
        [(1, 3), (0.5, 3), (-0.6, -0.2), (0.6, 1.2)],
    ),
}


def symmetric(seed=0, repeats=20, models=SYMMETRIC):
    """Fits that start where some parameters can be swapped, or have no effect."""
    for name, (f, x, p0, ranges) in models.items():
        rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
        for k in range(repeats):
            truth = rng.uniform(*np.transpose(ranges))
            y = f(x, *truth)
            y = y + 0.01 * np.ptp(y) * rng.standard_normal(y.size)
            free = np.full(truth.size, -np.inf), np.full(truth.size, np.inf)
            call = {"f": f, "xdata": x, "ydata": y, "p0": np.array(p0, float), "bounds": free}
            yield Fit(f"{name}/{k}", call, truth)
