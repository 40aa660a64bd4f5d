"""Curve fits with many local minima, from the rough starts and wide bounds that people give.

A parameter is a `Size`, drawn log-uniformly and guessed to one digit, or a `Place`, which is drawn
uniformly.
"""

import inspect
import time
import warnings
import zlib
from typing import NamedTuple

import numpy as np
from numpy import cos, exp, geomspace, linspace, log10, maximum, pi, sin, sqrt
from scipy.special import expit, j1

from .everyday import Fit


class Size(NamedTuple):
    low: float
    high: float
    limits: tuple[float, float]  # what is physically possible

    def draw(self, rng):
        """The true value, and a guess within a factor of about two."""
        truth = self.low * (self.high / self.low) ** rng.random()
        return truth, float(f"{truth * exp(0.7 * rng.standard_normal()):.0e}")


class Place(NamedTuple):
    low: float
    high: float
    limits: tuple[float, float]
    doubt: float | None = None  # how far off a guess is; without it, one types the middle

    def draw(self, rng):
        truth = rng.uniform(self.low, self.high)
        if self.doubt is None:
            return truth, (self.low + self.high) / 2
        return truth, float(f"{truth + self.doubt * rng.standard_normal():.3g}")


def sum_of(term, count):
    """A model of `count` terms and a level, with the signature that `p0=None` needs."""
    names = list(inspect.signature(term).parameters)[1:]
    size = len(names)

    def model(x, *p):
        return sum(term(x, *p[k : k + size]) for k in range(0, size * count, size)) + p[-1]

    names = ["x", *(f"{name}{k}" for k in range(count) for name in names), "level"]
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    model.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])
    return model


def tone(t, a, f, phase):
    return a * sin(2 * pi * f * t + phase)


def gaussian(x, a, centre, width):
    return a * exp(-0.5 * ((x - centre) / width) ** 2)


def lorentzian(x, a, centre, width):
    return a / (1 + ((x - centre) / width) ** 2)


def decay(t, a, tau):
    return a * exp(-t / tau)


def ramsey(t, a, t2, detuning, phase, level):
    return a * exp(-t / t2) * cos(2 * pi * detuning * t + phase) + level


def orbit(t, k, period, e, omega, phase, gamma):
    """The radial velocity of a star with one planet."""
    mean = 2 * pi * t / period + phase
    anomaly = mean + 0.85 * e * np.sign(sin(mean))
    for _ in range(4):  # Newton's method on Kepler's equation
        anomaly = anomaly - (anomaly - e * sin(anomaly) - mean) / (1 - e * cos(anomaly))
    true = 2 * np.arctan(sqrt((1 + e) / (1 - e)) * np.tan(anomaly / 2))
    return k * (cos(true + omega) + e * cos(omega)) + gamma


def thin_film(wavelength, thickness, a, b, scale):
    """The reflectance of a Cauchy film on silicon, with lengths in nanometres."""
    n = a + b / wavelength**2
    top, bottom = (1 - n) / (1 + n), (n - 3.9) / (n + 3.9)
    cross = 2 * top * bottom * cos(4 * pi * n * thickness / wavelength)
    return scale * (top**2 + bottom**2 + cross) / (1 + (top * bottom) ** 2 + cross)


def impedance(f, r0, r1, q1, n1, r2, q2, n2):
    """A resistor and two depressed arcs. As it is usually written, it does not broadcast."""
    s = 2j * pi * f
    z = r0 + r1 / (1 + r1 * q1 * s**n1) + r2 / (1 + r2 * q2 * s**n2)
    return np.concatenate([z.real, z.imag])


def change_points(x, level, slope, a, first, b, second, c, third):
    bends = a * maximum(x - first, 0) + b * maximum(x - second, 0) + c * maximum(x - third, 0)
    return level + slope * x + bends


def sphere(q, scale, radius, background):
    """The logarithm of the small-angle scattering of equal spheres."""
    u = q * radius
    return log10(scale * (3 * (sin(u) - u * cos(u)) / u**3) ** 2 + background)


PHASE = Place(-pi, pi, (-pi, pi))
LEVEL = Place(-1, 1, (-10, 10))
HEIGHT = Size(1, 4, (0, 50))
NIGHTS = np.sort(np.random.default_rng(0).uniform(0, 400, 70))
# name: (model, x, the noise as a share of the curve's deviation, each parameter)
MODELS = {
    "tone": (
        sum_of(tone, 1),
        linspace(0, 10, 200),
        0.3,
        *(HEIGHT, Place(1, 4, (0, 10), 0.2), PHASE, LEVEL),
    ),
    "three tones": (
        sum_of(tone, 3),
        linspace(0, 10, 300),
        0.15,
        *(p for f in (0.5, 2, 3.5) for p in (HEIGHT, Place(f, f + 1.3, (0, 15), 0.15), PHASE)),
        LEVEL,
    ),
    "ramsey": (
        ramsey,
        linspace(0, 40e-6, 161),
        0.2,
        Size(0.3, 0.5, (0, 1)),
        Size(8e-6, 40e-6, (1e-7, 1e-3)),
        Size(2e5, 8e5, (0, 2e6)),
        PHASE,
        Place(0.45, 0.55, (0, 1)),
    ),
    "three peaks": (
        sum_of(gaussian, 3),
        linspace(400, 700, 200),
        0.04,
        *(
            p
            for m in (500, 530, 560)
            for p in (HEIGHT, Place(m - 8, m + 8, (400, 700), 15), Size(6, 15, (1, 100)))
        ),
        LEVEL,
    ),
    "eight peaks": (
        sum_of(lorentzian, 8),
        linspace(0, 100, 400),
        0.04,
        *(
            p
            for m in range(15, 95, 10)
            for p in (HEIGHT, Place(m - 3, m + 3, (0, 100), 3), Size(1, 3, (0.2, 20)))
        ),
        LEVEL,
    ),
    "three decays": (
        sum_of(decay, 3),
        geomspace(0.01, 300, 150),
        0.01,
        *(p for t in (0.2, 2, 20) for p in (HEIGHT, Size(t, 3 * t, (1e-3, 1e4)))),
        LEVEL,
    ),
    "orbit": (
        orbit,
        NIGHTS,
        0.15,
        Size(20, 100, (0, 1000)),
        Size(5, 60, (2, 400)),
        Place(0.05, 0.6, (0, 0.9)),
        PHASE,
        PHASE,
        Place(-20, 20, (-500, 500)),
    ),
    "thin film": (
        thin_film,
        linspace(400, 900, 250),
        0.05,
        Size(800, 4000, (10, 10000)),
        Place(1.4, 1.7, (1.2, 2.5)),
        Size(3e3, 1e4, (0, 5e4)),
        Place(0.9, 1.1, (0.5, 1.5)),
    ),
    "impedance": (
        impedance,
        geomspace(1e-2, 1e6, 60),
        0.01,
        Size(5, 30, (0, 1e3)),
        *(Size(50, 300, (0, 1e5)), Size(1e-6, 1e-5, (1e-10, 1)), Place(0.75, 0.95, (0.3, 1))),
        *(Size(200, 1000, (0, 1e5)), Size(1e-4, 1e-3, (1e-10, 1)), Place(0.7, 0.9, (0.3, 1))),
    ),
    "change points": (
        change_points,
        linspace(0, 100, 120),
        0.05,
        Place(0, 20, (-200, 200)),
        Place(-0.5, 0.5, (-20, 20)),
        *(Place(1, 2, (-20, 20), 1), Place(15, 35, (0, 100), 12)),
        *(Place(-4, -2, (-20, 20), 2), Place(42, 58, (0, 100), 12)),
        *(Place(1, 3, (-20, 20), 1), Place(65, 85, (0, 100), 12)),
    ),
    "sphere": (
        sphere,
        linspace(0.005, 0.25, 200),
        0.04,
        Size(10, 1000, (1e-3, 1e6)),
        Size(60, 250, (5, 1000)),
        Size(1e-4, 1e-3, (1e-7, 10)),
    ),
}


def double_slit(x, a, centre, fringe, envelope, level):
    return a * (np.sinc((x - centre) / envelope) * cos(pi * (x - centre) / fringe)) ** 2 + level


def mode(t, a, f, damping, phase):
    return a * exp(-damping * t) * cos(2 * pi * f * t + phase)


def hyperfine(f, level, a, centre, zeeman, split, width):
    """Two triplets of dips."""
    lines = (centre + side * zeeman + k * split for side in (-1, 1) for k in (-1, 0, 1))
    return level - a * sum(lorentzian(f, 1, line, width) for line in lines)


def rabi(f, a, centre, coupling, duration):
    rate = np.hypot(coupling, f - centre)
    return a * (coupling / rate * sin(pi * rate * duration)) ** 2


def shell(k, a, distance, disorder):
    """One term of an X-ray absorption fine structure."""
    return a * exp(-2 * disorder * k**2) * sin(2 * k * distance - 0.8 * k)


def transits(t, level, depth, period, epoch, width):
    return level - depth * exp(-((period / pi * sin(pi * (t - epoch) / period) / width) ** 4))


def etalon(f, a, spacing, finesse, phase, level):
    return a / (1 + finesse * sin(pi * f / spacing + phase) ** 2) + level


def echo(t, a, delay):
    return a * exp(-(((t - delay) / 0.8) ** 2)) * cos(2 * pi * 1.5 * (t - delay))


def binary_star(u, ratio, separation, diameter, scale):
    """The squared visibility of a disc with a faint companion."""
    disc, turn = 2 * j1(pi * diameter * u) / (pi * diameter * u), 2 * pi * separation * u
    return scale * (disc**2 + ratio**2 + 2 * ratio * disc * cos(turn)) / (1 + ratio) ** 2


# No setting was chosen with these in view. Keep it so: they estimate the score on unseen work.
OTHER_MODELS = {
    "chirp": (
        lambda t, a, f, rate, phase: a * sin(2 * pi * (f + rate * t / 2) * t + phase),
        linspace(0, 5, 300),
        0.2,
        *(HEIGHT, Place(1, 3, (0, 6), 0.3), Size(0.3, 1, (0, 2)), PHASE),
    ),
    "double slit": (
        double_slit,
        linspace(-20, 20, 300),
        0.1,
        *(HEIGHT, Place(-3, 3, (-20, 20), 1.5), Size(1.2, 3, (0.5, 20)), Size(8, 16, (1, 100))),
        LEVEL,
    ),
    "two modes": (
        sum_of(mode, 2),
        linspace(0, 0.2, 400),
        0.1,
        *(
            p
            for f in (60, 170)
            for p in (HEIGHT, Place(f, f + 80, (0, 600), 15), Size(5, 25, (0, 300)), PHASE)
        ),
        LEVEL,
    ),
    "hyperfine": (
        hyperfine,
        linspace(2830, 2910, 320),
        0.15,
        *(Place(0.99, 1.01, (0.5, 1.5)), Size(0.005, 0.02, (0, 0.5))),
        *(Place(2866, 2874, (2830, 2910), 2), Size(8, 25, (0, 40))),
        *(Size(2, 3.2, (0.5, 6)), Size(0.3, 0.6, (0.05, 5))),
    ),
    "rabi": (
        rabi,
        linspace(-10, 10, 201),
        0.1,
        *(Size(0.7, 1, (0, 2)), Place(-2, 2, (-10, 10), 1), Size(1, 3, (0.1, 10))),
        Size(0.7, 2, (0.05, 4)),
    ),
    "three shells": (
        sum_of(shell, 3),
        linspace(3, 15, 240),
        0.05,
        *(
            p
            for r in (2, 3, 4)
            for p in (HEIGHT, Place(r - 0.2, r + 0.3, (1, 6), 0.2), Size(2e-3, 6e-3, (0, 0.05)))
        ),
        LEVEL,
    ),
    "transits": (
        transits,
        linspace(0, 27, 500),
        0.25,
        *(Place(0.999, 1.001, (0.9, 1.1)), Size(0.005, 0.02, (0, 0.2))),
        *(Place(3, 7, (1, 13), 0.5), Place(0.5, 2.5, (0, 13), 0.5), Size(0.12, 0.25, (0.03, 1))),
    ),
    "etalon": (
        etalon,
        linspace(0, 60, 300),
        0.1,
        *(HEIGHT, Size(4, 12, (1, 60)), Size(5, 30, (0, 500)), Place(0, pi, (0, pi)), LEVEL),
    ),
    "three echoes": (
        sum_of(echo, 3),
        linspace(0, 20, 400),
        0.1,
        *(p for d in (4, 8, 13) for p in (HEIGHT, Place(d, d + 3, (0, 20), 0.7))),
        LEVEL,
    ),
    "four steps": (
        sum_of(lambda x, a, place, width: a * expit((x - place) / width), 4),
        linspace(0, 100, 250),
        0.04,
        *(
            p
            for m in (15, 35, 55, 75)
            for p in (Place(-4, 4, (-20, 20), 2), Place(m, m + 10, (0, 100), 12))
            + (Size(0.5, 2, (0.1, 20)),)
        ),
        LEVEL,
    ),
    "binary star": (
        binary_star,
        np.sort(np.random.default_rng(1).uniform(0.02, 0.5, 120)),
        0.05,
        *(Size(0.05, 0.4, (0, 1)), Size(10, 40, (1, 100)), Size(0.8, 2, (0.1, 5))),
        Place(0.95, 1.05, (0.5, 1.5)),
    ),
}
MISFIT = 0.03  # of the curve's deviation, for a model that is slightly wrong


class HardFit(Fit):
    def judge(self, curve_fit):
        """Whether it ends within the bounds and 0.1 % of the reference cost, and its CPU time."""
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            start = time.process_time()
            try:
                p = curve_fit(**self.call)[0]
            except Exception:
                return False, time.process_time() - start
            seconds = time.process_time() - start
            is_inside = np.array_equal(p, np.clip(p, *self.call["bounds"]))
            return is_inside and self.cost(p) <= 1.001 * self.polished(self.truth), seconds


def fits(models, seed=0, repeats=4, bounded=True, misfit=0.0):
    """With a `misfit`, the data also hold a drift and a saturation that the model lacks."""
    for name, (f, x, noise, *parameters) in models.items():
        rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
        limits = np.array([p.limits for p in parameters], float).T
        bounds = limits if bounded else np.full(limits.shape, np.inf) * [[-1], [1]]
        for k in range(repeats):
            truth, guess = np.array([p.draw(rng) for p in parameters]).T
            y = f(x, *truth)
            spread, unit = y.std(), (y - y.mean()) / y.std()
            lacking = sqrt(2) * sin(linspace(0, 9, y.size)) + unit**2 / (unit**2).std()
            y = y + spread * (noise * rng.standard_normal(y.size) + misfit * lacking)
            p0 = np.clip(guess, *limits)
            call = {"f": f, "xdata": x, "ydata": y, "p0": p0, "bounds": tuple(bounds)}
            yield HardFit(f"{name}/{k}", call, truth)
