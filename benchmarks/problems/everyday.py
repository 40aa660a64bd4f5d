"""Everyday curve fits: textbook models, noisy data, and the starts and bounds that people give.

A parameter is a magnitude, drawn log-uniformly from its range, or a `Place`, which may have either
sign.
"""

import itertools
import warnings
import zlib
from typing import NamedTuple

import numpy as np
from numpy import cos, exp, geomspace, linspace, log, maximum, pi, sin, sqrt, where
from scipy.optimize import least_squares
from scipy.special import erf, voigt_profile


class Place(NamedTuple):
    low: float
    high: float
    doubt: float  # how far off a rough guess of it is


def bell(x, centre, width):
    return exp(-0.5 * ((x - centre) / width) ** 2)


BASE = Place(-1, 1, 1)
# name: (model, x, the range of each parameter)
MODELS = {
    "decay": (lambda x, a, k, c: a * exp(-k * x) + c, linspace(0, 5, 40), (1, 100), (0.3, 3), BASE),
    "growth": (lambda x, a, k: a * exp(k * x), linspace(0, 30, 31), (1, 100), (0.05, 0.3)),
    "two decays": (
        lambda x, a, s, b, t: a * exp(-x / s) + b * exp(-x / t),
        linspace(0, 60, 120),
        (1, 5),
        (1, 3),
        (1, 5),
        (10, 30),
    ),
    "stretched": (
        lambda x, a, t, b: a * exp(-((x / t) ** b)),
        linspace(0, 20, 41),
        (1, 10),
        (1, 8),
        (0.4, 1.5),
    ),
    "power law": (
        lambda x, a, b, c: a * x**-b + c,
        geomspace(1, 1000, 30),
        (10, 100),
        (0.3, 1.5),
        (0.5, 5),
    ),
    "michaelis": (
        lambda x, v, k: v * x / (k + x),
        np.r_[0, geomspace(1e-6, 1e-3, 11)],
        (1e-8, 1e-7),
        (1e-5, 2e-4),
    ),
    "hill": (
        lambda x, a, b, k, n: b + (a - b) * x**n / (k**n + x**n),
        np.r_[0, geomspace(0.1, 1000, 15)],
        (80, 120),
        (2, 10),
        (1, 100),
        (0.7, 3),
    ),
    "logistic": (
        lambda x, a, k, m: a / (1 + exp(-k * (x - m))),
        linspace(0, 100, 50),
        (1e3, 1e5),
        (0.08, 0.4),
        Place(30, 70, 20),
    ),
    "gompertz": (
        lambda x, a, b, c: a * exp(-b * exp(-c * x)),
        linspace(0, 40, 30),
        (10, 500),
        (2, 10),
        (0.1, 0.4),
    ),
    "gaussian": (
        lambda x, a, m, s, c: a * bell(x, m, s) + c,
        linspace(0, 20, 101),
        (2, 50),
        Place(7, 13, 2),
        (0.6, 2),
        BASE,
    ),
    "two peaks": (
        lambda x, a, m, s, b, n, t: a * bell(x, m, s) + b * bell(x, n, t),
        linspace(400, 700, 151),
        (1, 5),
        Place(480, 520, 15),
        (10, 25),
        (1, 5),
        Place(560, 600, 15),
        (10, 25),
    ),
    "voigt": (
        lambda x, a, m, s, g: a * voigt_profile(x - m, s, g),
        linspace(-10, 10, 121),
        (1, 50),
        Place(-2, 2, 1.5),
        (0.4, 1.5),
        (0.3, 1),
    ),
    "sine": (
        lambda x, a, w, p, c: a * sin(w * x + p) + c,
        linspace(0, 10, 80),
        (1, 5),
        Place(1, 2, 0.15),
        Place(-3, 3, 2),
        BASE,
    ),
    "ring-down": (
        lambda x, a, t, f, p: a * exp(-x / t) * cos(2e6 * pi * f * x + p),
        linspace(0, 4e-6, 120),
        (0.3, 1),
        (1e-6, 5e-6),
        Place(0.8, 1.5, 0.08),
        Place(-3, 3, 1.5),
    ),
    "edge": (
        lambda x, a, m, s, c: a * erf((x - m) / s) + c,
        linspace(0, 10, 60),
        (1, 20),
        Place(3, 7, 1.5),
        (0.3, 1.5),
        BASE,
    ),
    "arrhenius": (
        lambda x, a, e: a * exp(-e / (8.314 * x)),
        linspace(300, 380, 12),
        (1e5, 1e9),
        (3e4, 6e4),
    ),
    "broken line": (
        lambda x, k, y, a, b: y + where(x < k, a, b) * (x - k),
        linspace(1, 15, 15),
        Place(5, 10, 2),
        (10, 20),
        (0.5, 2),
        (4, 9),
    ),
    "threshold": (
        lambda x, a, t, b: a * maximum(x - t, 0) ** b,
        linspace(0, 10, 41),
        (1, 10),
        Place(2, 6, 1.5),
        (0.5, 2),
    ),
    "oral dose": (
        lambda x, d, a, e: d * (exp(-e * x) - exp(-a * x)),
        np.r_[0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 24],
        (5, 50),
        (0.8, 3),
        (0.05, 0.3),
    ),
    "diode": (
        lambda x, i, n: i * np.expm1(x / (0.02585 * n)),
        linspace(0.3, 0.65, 30),
        (1e-12, 1e-9),
        (1.1, 1.9),
    ),
    "root law": (
        lambda x, a, t, c: a * sqrt(x + t) + c,
        linspace(0, 20, 25),
        (1, 10),
        (0.2, 3),
        BASE,
    ),
    "logarithm": (
        lambda x, a, t, c: a * log(x + t) + c,
        linspace(0, 50, 30),
        (1, 10),
        (0.3, 5),
        BASE,
    ),
    "season": (
        lambda x, a, p, b, c: a * sin(2 * pi * x + p) + b * (x - 2000) + c,
        linspace(1995, 2005, 121),
        (1, 4),
        Place(-3, 3, 2),
        (1, 3),
        (300, 400),
    ),
    "weibull": (
        lambda x, t, k: 1 - exp(-((x / t) ** k)),
        linspace(0, 1000, 21),
        (200, 600),
        (0.7, 4),
    ),
}
# No setting was chosen with these in view. Keep it so: they estimate the score on unseen work.
OTHER_MODELS = {
    "lorentzian": (
        lambda x, a, m, g, c: a * g**2 / ((x - m) ** 2 + g**2) + c,
        linspace(2.85e3, 2.89e3, 81),
        (2, 30),
        Place(2.865e3, 2.875e3, 3),
        (1, 4),
        BASE,
    ),
    "recovery": (
        lambda x, a, b, t: abs(a - b * exp(-x / t)),
        geomspace(50, 5000, 12),
        (400, 600),
        (850, 1100),
        (300, 1500),
    ),
    "sips": (
        lambda x, q, k, n: q * (k * x) ** n / (1 + (k * x) ** n),
        linspace(0, 200, 15),
        (10, 200),
        (0.02, 0.2),
        (0.6, 2),
    ),
    "planck": (
        lambda x, a, t: a / x**5 / np.expm1(14388 / (x * t)),
        linspace(0.4, 3, 40),
        (1e2, 1e5),
        (2500, 6000),
    ),
    "richards": (
        lambda x, a, k, m, v: a * (1 + v * exp(-k * (x - m))) ** (-1 / v),
        linspace(0, 24, 49),
        (0.5, 2),
        (0.4, 1.2),
        Place(8, 14, 3),
        (0.4, 3),
    ),
    "retention": (
        lambda x, r, s, a, n: r + (s - r) * (1 + (a * x) ** n) ** (1 / n - 1),
        geomspace(1, 15000, 14),
        (0.03, 0.1),
        (0.35, 0.5),
        (0.005, 0.08),
        (1.3, 2.5),
    ),
    "carreau": (
        lambda x, e, t, n: e * (1 + (t * x) ** 2) ** ((n - 1) / 2),
        geomspace(0.01, 1000, 26),
        (10, 1e4),
        (0.1, 10),
        (0.2, 0.7),
    ),
    "resonance": (
        lambda x, a, w, q: a / sqrt((1 - (x / w) ** 2) ** 2 + (x / (w * q)) ** 2),
        linspace(10, 500, 99),
        (1e-4, 1e-2),
        Place(150, 300, 30),
        (2, 10),
    ),
    "morse": (
        lambda x, d, a, r: d * (1 - exp(-a * (x - r))) ** 2 - d,
        linspace(0.8, 4, 33),
        (1, 8),
        (1.2, 2.2),
        Place(1.1, 1.4, 0.2),
    ),
    "haldane": (
        lambda x, v, k, i: v * x / (k + x + x**2 / i),
        np.r_[0, geomspace(1, 1000, 14)],
        (0.1, 1),
        (5, 30),
        (100, 500),
    ),
    "correlation": (
        lambda x, n, t, s, c: c + 1 / (n * (1 + x / t) * sqrt(1 + x / (s**2 * t))),
        geomspace(1e-6, 1, 60),
        (1, 20),
        (1e-4, 3e-3),
        (1, 3),
        Place(0.98, 1.02, 0.02),
    ),
    "log-normal": (
        lambda x, a, m, s: a / (x * s) * bell(log(x), m, s),
        linspace(1, 150, 60),
        (100, 1e4),
        Place(2.8, 3.8, 0.5),
        (0.2, 0.7),
    ),
}
STARTS = {"near": 0.3, "rough": 1.0, "none": None}  # the spread of a guess; none is `p0=None`
BOUNDS = ("free", "positive", "box")


class Fit(NamedTuple):
    name: str
    call: dict  # the keyword arguments of `curve_fit`
    truth: np.ndarray  # the parameters that made the data

    def cost(self, p):
        return 0.5 * np.sum((self.call["f"](self.call["xdata"], *p) - self.call["ydata"]) ** 2)

    def polished(self, p):
        """The cost that a careful fit by SciPy reaches from p."""
        f, x, y, (lb, ub) = (self.call[key] for key in ("f", "xdata", "ydata", "bounds"))
        size = where(p != 0, abs(p), abs(self.truth))
        tight = {"ftol": 1e-12, "xtol": 1e-12, "gtol": None, "max_nfev": 200}
        try:
            return least_squares(
                lambda u: f(x, *(u * size)) - y,
                p / size,
                "3-point",
                (lb / size, ub / size),
                **tight,
            ).cost
        except (ValueError, np.linalg.LinAlgError):
            return np.inf

    def score(self, curve_fit):
        """The outcome, and the calls of the model.

        right: within 1 % of the cost that a careful fit reaches from the true parameters.
        false: returned, though a careful restart from there lowers the cost by over 1 %.
        other: returned at another local minimum.  raised: any exception.
        """
        calls = 0

        def counted(x, *p):
            nonlocal calls
            calls += 1
            return self.call["f"](x, *p)

        counted.__wrapped__ = self.call["f"]
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                p = curve_fit(**{**self.call, "f": counted})[0]
            except Exception:
                return "raised", calls
            if self.cost(p) <= 1.01 * self.polished(self.truth):
                return "right", calls
            return ("other" if self.cost(p) <= 1.01 * self.polished(p) else "false"), calls


def fits(models, seed=0, repeats=4):
    """Each model from each kind of start under each kind of bounds, `repeats` times."""
    for name, (f, x, *ranges) in models.items():
        rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
        place = np.array([isinstance(r, Place) for r in ranges])
        low, high, doubt = np.array([(*r, 0)[:3] for r in ranges], float).T
        unlimited = np.full(place.size, np.inf)
        bounds = {
            "free": (-unlimited, unlimited),
            "positive": (where(place, -np.inf, 0.0), unlimited),
            "box": (where(place, low - 3 * doubt, 0.0), where(place, high + 3 * doubt, 10 * high)),
        }
        for start, kind, k in itertools.product(STARTS, BOUNDS, range(repeats)):
            share, z = rng.random(place.size), rng.standard_normal(place.size)
            with np.errstate(all="ignore"):
                truth = where(place, low + share * (high - low), low * (high / low) ** share)
            y = f(x, *truth)
            y = y + 0.02 * np.ptp(y) * rng.standard_normal(y.size)
            p0, spread = None, STARTS[start]
            if spread:
                guess = where(place, truth + spread * doubt * z, truth * exp(spread * z))
                p0 = np.clip(guess, *bounds[kind])
            call = {"f": f, "xdata": x, "ydata": y, "p0": p0, "bounds": bounds[kind]}
            yield Fit(f"{name}/{start}/{kind}/{k}", call, truth)


def awkward(fit, rng):
    """The model computed as real programs do. Yields kinds, with wrappers of `curve_fit`."""
    f, p0, y = fit.call["f"], fit.call["p0"], fit.call["ydata"]
    quantum, single = 1e-6 * np.ptp(y), rng.random(p0.size) < 0.5
    offset = 10 ** rng.uniform(4, 9) * fit.truth * (np.arange(p0.size) == rng.integers(p0.size))
    units = 10.0 ** rng.integers(-9, 10, p0.size)
    variants = {
        "float32": (lambda x, *p: f(x, *where(single, np.float32(p), p)), 1.0, 0.0),
        "rounded": (lambda x, *p: np.round(f(x, *p) / quantum) * quantum, 1.0, 0.0),
        "offset": (f, 1.0, offset),
        "from zero": (f, units, -p0 * units),
    }
    for kind, (model, factor, shift) in variants.items():
        yield kind, _in_other_variables(model, factor, shift)


def _in_other_variables(model, factor, shift):
    """A `curve_fit` that hides the model behind the variables factor * p + shift."""

    def wrap(curve_fit):
        def solve(f, xdata, ydata, p0, bounds):
            def hidden(x, *q):
                f(x, *p0)  # counts the call
                return model(x, *((np.array(q) - shift) / factor))

            start, bounds = p0 * factor + shift, [side * factor + shift for side in bounds]
            return [(curve_fit(hidden, xdata, ydata, start, bounds=bounds)[0] - shift) / factor]

        return solve

    return wrap
