"""The Hock-Schittkowski problems (1981) whose objective is a sum of squares.

The formulas use only arithmetic and `np.sin`, so they take complex steps and CasADi symbols.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from . import Problem

INF, ROOT2 = np.inf, 2**0.5


@dataclass
class Constrained(Problem):
    formulas: tuple = ()  # the residuals, equalities and inequalities, each as f(*x) -> list

    def is_solved(self, x):
        """Feasible to 1e-6, with the published objective to 1e-5 (relative) or 1e-8."""
        return self.violation(x) <= 1e-6 and 2 * self.cost(x) <= 2 * self.best * (1 + 1e-5) + 1e-8


def _with_jacobian(formula):
    def fun(x):
        return np.array(formula(*x))

    return fun, lambda x: np.array([fun(x + 1e-30j * e).imag for e in np.eye(x.size)]).T * 1e30


def _problem(number, residuals, x0, best, bounds=(-INF, INF), eq=None, ge=None, rows=None):
    """`eq` must be zero and `ge` non-negative. `rows` are a `LinearConstraint`'s arguments."""
    constraints = [LinearConstraint(*rows)] if rows else []
    for formula, upper in ((eq, 0), (ge, INF)):
        if formula:
            fun, jac = _with_jacobian(formula)
            constraints.append(NonlinearConstraint(fun, 0, upper, jac))
    fun, jac = _with_jacobian(residuals)
    x0 = np.clip(np.array(x0, float), *bounds)
    formulas = residuals, eq, ge
    return Constrained(f"HS{number}", fun, x0, jac, bounds, constraints, {}, best / 2, formulas)


def _valley(a, b):
    return [10 * (b - a**2), 1 - a]


def _hs46(a, b, c, d, e):
    return [a - b, c - 1, (d - 1) ** 2, (e - 1) ** 3]


def _hs46_sides(a, b, c, d, e, right=(1, 2)):
    return [a**2 * d + np.sin(d - e) - right[0], b + c**4 * d**2 - right[1]]


def _hs51(a, b, c, d, e):
    return [a - b, b + c - 2, d - 1, e - 1]


def _hs79_sides(a, b, c, d, e):
    return [a + b**2 + c**3 - 2 - 3 * ROOT2, b - c**2 + d + 2 - 2 * ROOT2, a * e - 2]


def problems():
    p, narrow = _problem, ([-0.5, -INF], [0.5, 1])
    chain = [[1, 3, 0, 0, 0], [0, 0, 1, 1, -2], [0, 1, 0, 0, -1]]
    # fmt: off
    return [
        p(1, _valley, [-2, 1], 0, ([-INF, -1.5], INF)),
        p(2, _valley, [-2, 1], 0.0504261879, ([-INF, 1.5], INF)),
        p(6, lambda a, b: [1 - a], [-1.2, 1], 0, eq=lambda a, b: [10 * (b - a**2)]),
        p(13, lambda a, b: [a - 2, b], [-2, -2], 1, (0, INF), ge=lambda a, b: [(1 - a) ** 3 - b]),
        p(14, lambda a, b: [a - 2, b - 1], [2, 2], 9 - 2.875 * 7**0.5,
          ge=lambda a, b: [1 - a**2 / 4 - b**2], rows=([1, -2], -1, -1)),
        p(15, _valley, [-2, 1], 306.5, (-INF, [0.5, INF]), ge=lambda a, b: [a * b - 1, a + b**2]),
        p(16, _valley, [-2, 1], 0.25, narrow, ge=lambda a, b: [a + b**2, a**2 + b]),
        p(17, _valley, [-2, 1], 1, narrow, ge=lambda a, b: [b**2 - a, a**2 - b]),
        p(18, lambda a, b: [a / 10, b], [2, 2], 5, ([2, 0], 50),
          ge=lambda a, b: [a * b - 25, a**2 + b**2 - 25]),
        p(20, _valley, [-2, 1], 81.5 - 25 * 3**0.5, ([-0.5, -INF], [0.5, INF]),
          ge=lambda a, b: [a + b**2, a**2 + b, a**2 + b**2 - 1]),
        p(22, lambda a, b: [a - 2, b - 1], [2, 2], 1,
          ge=lambda a, b: [b - a**2], rows=([1, 1], -INF, 2)),
        p(23, lambda a, b: [a, b], [3, 1], 2, (-50, 50), rows=([1, 1], 1, INF),
          ge=lambda a, b: [a**2 + b**2 - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a]),
        p(26, lambda a, b, c: [a - b, (b - c) ** 2], [-2.6, 2, 2], 0,
          eq=lambda a, b, c: [(1 + b**2) * a + c**4 - 3]),
        p(27, lambda a, b, c: [(a - 1) / 10, b - a**2], [2, 2, 2], 0.04,
          eq=lambda a, b, c: [a + c**2 + 1]),
        p(28, lambda a, b, c: [a + b, b + c], [-4, 1, 1], 0, rows=([1, 2, 3], 1, 1)),
        p(30, lambda a, b, c: [a, b, c], [1, 1, 1], 1, ([1, -10, -10], 10),
          ge=lambda a, b, c: [a**2 + b**2 - 1]),
        p(31, lambda a, b, c: [3 * a, b, 3 * c], [1, 1, 1], 6, ([-10, 1, -10], [10, 10, 1]),
          ge=lambda a, b, c: [a * b - 1]),
        p(32, lambda a, b, c: [a + 3 * b + c, 2 * (a - b)], [0.1, 0.7, 0.2], 1, (0, INF),
          ge=lambda a, b, c: [6 * b + 4 * c - a**3 - 3], rows=([1, 1, 1], 1, 1)),
        p(42, lambda a, b, c, d: [a - 1, b - 2, c - 3, d - 4], [1] * 4, 28 - 10 * ROOT2,
          eq=lambda a, b, c, d: [c**2 + d**2 - 2], rows=([1, 0, 0, 0], 2, 2)),
        p(46, _hs46, [ROOT2 / 2, 1.75, 0.5, 2, 2], 0, eq=_hs46_sides),
        p(48, lambda a, b, c, d, e: [a - 1, b - c, d - e], [3, 5, -3, 2, -2], 0,
          rows=([[1, 1, 1, 1, 1], [0, 0, 1, -2, -2]], [5, -3], [5, -3])),
        p(49, _hs46, [10, 7, 2, -3, 0.8], 0,
          rows=([[1, 1, 1, 4, 0], [0, 0, 1, 0, 5]], [7, 6], [7, 6])),
        p(50, lambda a, b, c, d, e: [a - b, b - c, (c - d) ** 2, d - e], [35, -31, 11, 5, -5], 0,
          rows=([[1, 2, 3, 0, 0], [0, 1, 2, 3, 0], [0, 0, 1, 2, 3]], 6, 6)),
        p(51, _hs51, [2.5, 0.5, 2, -1, 0.5], 0, rows=(chain, [4, 0, 0], [4, 0, 0])),
        p(52, lambda a, *rest: _hs51(4 * a, *rest), [2] * 5, 1859 / 349, rows=(chain, 0, 0)),
        p(53, _hs51, [2] * 5, 176 / 43, (-10, 10), rows=(chain, 0, 0)),
        p(60, lambda a, b, c: [a - 1, a - b, (b - c) ** 2], [2] * 3, 0.03256820025, (-10, 10),
          eq=lambda a, b, c: [a * (1 + b**2) + c**4 - 4 - 3 * ROOT2]),
        p(65, lambda a, b, c: [a - b, (a + b - 10) / 3, c - 5], [-5, 5, 0], 0.9535288567,
          ([-4.5, -4.5, -5], [4.5, 4.5, 5]), ge=lambda a, b, c: [48 - a**2 - b**2 - c**2]),
        p(77, lambda *x: [x[0] - 1, *_hs46(*x)], [2] * 5, 0.24150513,
          eq=lambda *x: _hs46_sides(*x, right=(2 * ROOT2, 8 + ROOT2))),
        p(79, lambda a, b, c, d, e: [a - 1, a - b, b - c, (c - d) ** 2, (d - e) ** 2], [2] * 5,
          0.0787768209, eq=_hs79_sides),
    ]
    # fmt: on
