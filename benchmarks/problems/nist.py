"""NIST's 27 StRD nonlinear regression problems, and variations on them."""

import re
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy import arctan, cos, exp, pi, sin
from scipy.optimize import LinearConstraint

from scipy_lmip import Ball

from . import Problem, data_path


def _saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _gauss(b, x):
    peaks = b[2] * exp(-(((x - b[3]) / b[4]) ** 2)) + b[5] * exp(-(((x - b[6]) / b[7]) ** 2))
    return b[0] * exp(-b[1] * x) + peaks


def _lanczos(b, x):
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


def _cubic_ratio(b, x):
    return (b[0] + x * (b[1] + x * (b[2] + x * b[3]))) / (1 + x * (b[4] + x * (b[5] + x * b[6])))


def _enso(b, x):
    year, first, second = 2 * pi * x / 12, 2 * pi * x / b[3], 2 * pi * x / b[6]
    cycles = b[4] * cos(first) + b[5] * sin(first) + b[7] * cos(second) + b[8] * sin(second)
    return b[0] + b[1] * cos(year) + b[2] * sin(year) + cycles


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _cubic_ratio,
    "Kirby2": lambda b, x: (b[0] + x * (b[1] + x * b[2])) / (1 + x * (b[3] + x * b[4])),
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _cubic_ratio,
}


@dataclass
class Regression(Problem):
    certified: np.ndarray = None
    deviations: np.ndarray = None

    def is_solved(self, x):
        """Whether every parameter is right to 4 digits."""
        errors = x[: self.certified.size] - self.certified
        return bool(np.all(abs(errors) <= 1e-4 * abs(self.certified)))


@cache
def load(name, start):
    """The problem from its first (1) or second (2) start."""
    text = (data_path("nist") / f"{name}.dat").read_text()
    table = np.array([row.split() for row in re.findall(r"^\s*b\d+ =(.*)$", text, re.M)], float)
    data = np.loadtxt(text[text.rindex("Data:") :].splitlines()[1:]).T.copy()
    y, x = (np.log(data[0]), data[1:]) if name == "Nelson" else data
    model = MODELS[name]
    return Regression(
        f"{name}/{start}",
        lambda b: model(b, x) - y,
        table[:, start - 1],
        certified=table[:, 2],
        deviations=table[:, 3],
    )


def runs():
    return [load(name, start) for name in MODELS for start in (1, 2)]


def moved(problem, rng):
    """The problem with its start moved at random by up to 2 %."""
    return replace(problem, x0=problem.x0 * rng.uniform(0.98, 1.02, problem.x0.size))


def rescaled(problem, rng):
    """The problem in other units: powers of ten from 1e-9 to 1e9."""
    units, factor = 10.0 ** rng.integers(-9, 10, problem.x0.size), 10.0 ** rng.integers(-9, 10)
    return replace(
        problem,
        fun=lambda b: factor * problem.fun(b / units),
        x0=problem.x0 * units,
        certified=problem.certified * units,
    )


def held_back(problem, kind):
    """The problem with its start inside, and its free optimum outside, a box, rows or a ball."""
    x0, optimum = problem.x0, problem.certified
    edge = x0 + 0.8 * (optimum - x0)
    if kind == "ball":
        return replace(problem, constraints=[Ball(x0, np.linalg.norm(edge - x0))])
    if kind == "box":
        held = np.arange(x0.size) % 2 == 0
        lb = np.where(held & (optimum < x0), edge, -np.inf)
        return replace(problem, bounds=(lb, np.where(held & (optimum > x0), edge, np.inf)))
    towards = np.sign(optimum - x0) / abs(optimum)
    rows = np.array([towards, towards * (np.arange(x0.size) < 2)])
    return replace(problem, constraints=[LinearConstraint(rows, -np.inf, rows @ edge)])


def padded(problem, n, start=0.0, end=1.0):
    """With further unknowns, up to n in all, each of which only has to go from `start` to `end`."""
    k = problem.x0.size
    x0 = np.pad(problem.x0, (0, n - k), constant_values=start)
    return replace(problem, fun=lambda x: np.r_[problem.fun(x[:k]), x[k:] - end], x0=x0)
