"""The paper's test problems, written from their formulas, with the figures that it prints."""

import numpy as np
from numpy import cos, exp, sin, sqrt
from scipy import sparse

from scipy_lmip import Spectrahedron

from . import Problem

INF = np.inf
# G-LMM-IP's (iterations, evaluations) with M = 1, then TRESNEI's evaluations
BOX_TABLE = {
    "HS46": (8, 9, 9), "HS53": (1, 2, 3), "HS56": (3, 4, 4), "HS63": (5, 8, 6),
    "HS75": (9, 18, 61), "HS77": (6, 7, 7), "HS79": (4, 5, 5), "HS81": (8, 9, 114),
    "HS87": (48, 49, 55), "HS107": (8, 11, 7), "HS111": (33, 34, 18), "Pb 12": (2, 3, 19),
    "Pb 13": (9, 10, 17), "EIGMAXA": (2, 3, 3), "EIGMAXB": (12, 13, 29), "EIGENA": (3, 4, 48),
}  # fmt: skip
COUNTED = ["HS53", "HS63", "HS75", "HS77", "HS79", "HS81", "HS87", "HS107", "HS111"]
# For each start a: the iterations with exact and with inexact projections, the same for every n
SPECTRAHEDRON_TABLE = {0.0: (2, 4), 0.5: (15, 15), 1.0: (19, 19)}
EXACT_NORMS = [1.00e-1, 1.40e-3, 5.60e-6, 2.24e-8]
INEXACT_NORMS = [6.17e-2, 3.06e-2, 1.50e-2, 7.26e-3, 3.37e-3, 1.43e-3, 4.56e-4, 1.82e-6, 7.34e-9]
SPECTRAHEDRON_OPTIONS = {"memory": 1, "eta1": 1e-2, "eta2": 1e-3, "eta3": 1e6}


def _hs46(x, right=(1, 2)):
    return np.array([x[0] ** 2 * x[3] + sin(x[3] - x[4]), x[1] + x[2] ** 4 * x[3] ** 2]) - right


def _hs53(x):
    return np.array([x[0] + 3 * x[1], x[2] + x[3] - 2 * x[4], x[1] - x[4]])


def _hs56(x):
    return np.r_[x[:3] - 4.2 * sin(x[3:6]) ** 2, x[:3] @ [1, 2, 2] - 7.2 * sin(x[6]) ** 2]


def _hs63(x):
    return np.array([x @ [8, 14, 7] - 56, x @ x - 25])


def _hs75(x):
    a, b = x[2:]
    waves = sin(np.array([[-a, -b], [a, a - b], [b, b - a]]) - 0.25).sum(axis=1)
    return 1000 * waves + np.array([894.8 - x[0], 894.8 - x[1], 1294.8])


def _hs79(x):
    first = x[0] + x[1] ** 2 + x[2] ** 3 - 2 - 3 * sqrt(2)
    return np.array([first, x[1] - x[2] ** 2 + x[3] + 2 - 2 * sqrt(2), x[0] * x[4] - 2])


def _hs81(x):
    return np.array([x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1])


def _hs87(x):
    a, b, c, d, e = 131.078, 1.48577, 0.90798, cos(1.47588), sin(1.47588)
    both, third, fourth = x[2] * x[3] / a, c * x[2] ** 2 / a, c * x[3] ** 2 / a
    return np.array(
        [
            300 - x[0] - both * cos(b - x[5]) + d * third,
            -x[1] - both * cos(b + x[5]) + d * fourth,
            -x[4] - both * sin(b + x[5]) + e * fourth,
            200 - both * sin(b - x[5]) + e * third,
        ]
    )


def _hs107(x):
    """The power balance of three buses with equal lines."""
    c, d = 48.4 / 50.176 * sin(0.25), 48.4 / 50.176 * cos(0.25)
    volts, angles = x[4:7], np.r_[0, x[7:]]
    pairs = np.outer(volts, volts) * (1 - np.eye(3))
    phase = np.subtract.outer(angles, angles)
    active = 2 * c * volts**2 - (pairs * (c * cos(phase) - d * sin(phase))).sum(axis=1)
    reactive = 2 * d * volts**2 - (pairs * (d * cos(phase) + c * sin(phase))).sum(axis=1)
    loads = np.array([0.4 - x[0], 0.4 - x[1], 0.8, 0.2 - x[2], 0.2 - x[3], -0.337])
    return np.r_[active, reactive] + loads


def _hs111(x):
    atoms = [
        [1, 2, 2, 0, 0, 1, 0, 0, 0, 1],
        [0, 0, 0, 1, 2, 1, 1, 0, 0, 0],
        [0, 0, 1, 0, 0, 0, 1, 1, 2, 1],
    ]
    return atoms @ exp(x) - [2, 1, 1]


def _paired(name, value, slope, m=150):
    def jac(x):
        diagonal = sparse.diags_array(slope(x[:m] + x[m:]))
        return sparse.hstack([diagonal, diagonal], "csr")

    return Problem(name, lambda x: value(x[:m] + x[m:]), np.ones(2 * m), jac, (0.0, INF))


def _eigmax(name, matrix):
    """A unit eigenvector q and its eigenvalue d, all in [-1, 1]."""
    n = matrix.shape[0]

    def jac(x):
        blocks = [[None, 2 * x[None, 1:]], [x[1:, None], x[0] * sparse.eye_array(n) - matrix]]
        return sparse.block_array(
            [[b if b is None else sparse.coo_array(b) for b in row] for row in blocks], format="csr"
        )

    def fun(x):
        return np.r_[x[1:] @ x[1:] - 1, x[0] * x[1:] - matrix @ x[1:]]

    return Problem(name, fun, np.r_[1, np.full(n, n**-0.5)], jac, (-1.0, 1.0))


def _eigena(n=50):
    """QᵀDQ = diag(1, ..., n) and QᵀQ = I, with non-negative unknowns."""
    i, j = np.triu_indices(n)
    rows, k = np.repeat(np.arange(i.size), n), np.tile(np.arange(n), i.size)
    left, right = k * n + np.repeat(i, n), k * n + np.repeat(j, n)

    def fun(x):
        d, q = x[:n], x[n:].reshape(n, n)
        return np.r_[
            (q.T * d @ q - np.diag(np.arange(1.0, n + 1)))[i, j], (q.T @ q - np.eye(n))[i, j]
        ]

    def jac(x):
        d, a, b = x[k], x[n + left], x[n + right]
        where = (
            np.r_[rows, rows, rows, rows + i.size, rows + i.size],
            np.r_[k, n + left, n + right, n + left, n + right],
        )
        matrix = sparse.csr_array((np.r_[a * b, d * b, d * a, b, a], where))
        matrix.eliminate_zeros()
        return matrix

    return Problem("EIGENA", fun, np.r_[np.ones(n), np.eye(n).ravel()], jac, (0.0, INF))


def box_problems():
    """The 16 systems. HS46 and HS56 start from 2 and 1, as their standard starts solve F = 0."""
    hs107_box = [0, 0, -INF, -INF, *[0.90909] * 3, -INF, -INF], [INF] * 4 + [1.0909] * 3 + [INF] * 2
    hs87_box = [0, 0, 340, 340, -1000, 0], [400, 1000, 420, 420, 1000, 0.5236]
    hs81_limit, free = np.array([2.3, 2.3, 3.2, 3.2, 3.2]), (-INF, INF)
    small = [
        ("HS46", _hs46, [2] * 5, free),
        ("HS53", _hs53, [2] * 5, (-10, 10)),
        ("HS56", _hs56, [1] * 7, free),
        ("HS63", _hs63, [2] * 3, (0, INF)),
        ("HS75", _hs75, [0] * 4, ([0, 0, -0.48, -0.48], [1200, 1200, 0.48, 0.48])),
        ("HS77", lambda x: _hs46(x, (2 * sqrt(2), 8 + sqrt(2))), [2] * 5, free),
        ("HS79", _hs79, [2] * 5, free),
        ("HS81", _hs81, [-2, 2, 2, -1, -1], (-hs81_limit, hs81_limit)),
        ("HS87", _hs87, [390, 1000, 419.5, 340.5, 198.175, 0.5], hs87_box),
        ("HS107", _hs107, [0.8, 0.8, 0.2, 0.2, 1.0454, 1.0454, 1.0454, 0, 0], hs107_box),
        ("HS111", _hs111, [-2.3] * 10, (-100, 100)),
    ]
    i = np.arange(1.0, 151)
    tridiagonal = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(100, 100))
    return [
        *(Problem(name, fun, np.array(x0, float), "cs", box) for name, fun, x0, box in small),
        _paired("Pb 12", lambda s: sqrt(i) * (s - i), lambda s: sqrt(i)),
        _paired("Pb 13", lambda s: s**2 - i, lambda s: 2 * s),
        _eigmax("EIGMAXA", sparse.diags_array(np.arange(1.0, 101))),
        _eigmax("EIGMAXB", tridiagonal),
        _eigena(),
    ]


def completion(n, a, generic=False):
    """m = n / 5 entries of a rank-4 density matrix, from the start (1 - a) I / n + a e₁e₁ᵀ.

    The diagonal instance fits the paper's tables; the generic one is what its text describes.
    """
    m, rng = n // 5, np.random.default_rng(n)
    if generic:
        q = np.linalg.qr(rng.standard_normal((n, 4)))[0]
        truth = np.triu(q @ q.T / 4).ravel()
        places = np.argsort(-truth)[:m]
        values = truth[places]
    else:
        places = np.r_[np.arange(1, 5) * (n + 1), 5 * n + 6 + np.arange(m - 4)]
        values = np.r_[[0.25] * 4, np.zeros(m - 4)]
    selection = sparse.csr_array((np.ones(m), places, np.arange(m + 1)), (m, n * n))
    x0 = np.zeros((n, n))
    x0.flat[:: n + 1] = (1 - a) / n
    x0[0, 0] += a
    name = f"{'generic' if generic else 'diagonal'}, n = {n}, a = {a}"
    return Problem(
        name,
        lambda x: x.ravel()[places] - values,
        x0,
        lambda x: selection,
        constraints=[Spectrahedron(n)],
    )
