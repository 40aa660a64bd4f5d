"""Small problems with known answers, and ways to disguise a set or a Jacobian."""

from types import SimpleNamespace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from scipy_lmip import curve_fit
from scipy_lmip import least_squares_constrained as solve

METHODS = ["lmm-ip", "g-lmm-ip", "lmm-ip-local"]
KINDS = {"dense": np.asarray, "sparse": sparse.csr_array, "operator": aslinearoperator}
T = np.linspace(0, 4, 30)
DATA = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.02 * np.random.default_rng(0).standard_normal(30)


def decay(p):
    return p[0] * np.exp(-p[1] * T) + p[2] - DATA


def decay_jac(p):
    return np.column_stack([np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T), np.ones(T.size)])


def valley(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def planted(rng, optimum, normal, m=None, spread=1.0):
    """(A, b) whose least-squares gradient at `optimum` is minus the outward `normal` there.

    That makes `optimum` the solution over any convex set with this normal.
    """
    n = optimum.size
    matrix = rng.standard_normal((m or n + 3, n)) * spread ** rng.uniform(-1, 1, n)
    return matrix, matrix @ optimum.ravel() + np.linalg.lstsq(matrix.T, normal.ravel(), None)[0]


def fit_linear(matrix, data, x0, kind="dense", **keywords):
    jacobian = KINDS[kind](matrix)
    return solve(lambda x: matrix @ x.ravel() - data, x0, lambda x: jacobian, **keywords)


def only(method, source):
    """The set `source`, offering just one of its methods."""
    return SimpleNamespace(**{method: getattr(source, method)})


def recorded(fun):
    """`fun`, and the list of the points at which it gets called."""
    points = []

    def wrapper(x):
        points.append(x.copy())
        return fun(x)

    return wrapper, points


def result_of(*arguments, **keywords):
    """The solver's result behind a call of `curve_fit`."""
    return curve_fit(*arguments, full_output=True, **keywords)[2]["result"]
