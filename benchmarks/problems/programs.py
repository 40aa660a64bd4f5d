"""Fifty of Maros and Mészáros's quadratic programs, as ½‖Ax - b‖² under bounds and linear rows.

`qp/best.csv` lists them with their least known costs. For those whose objective is called `norm`,
the task is the point of least norm in the published polyhedron.
"""

import csv
from typing import NamedTuple

import numpy as np
from scipy import io, sparse
from scipy.optimize import LinearConstraint
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr, splu

from . import Problem, data_path

DENSE = 400  # up to so many unknowns A is given as an array


class Program(NamedTuple):
    """The published objective ½xᵀPx + qᵀx differs from the sum of squares by a constant."""

    name: str
    best: float
    P: object
    q: np.ndarray
    A: object
    b: np.ndarray
    rows: object
    low: np.ndarray
    high: np.ndarray
    lb: np.ndarray
    ub: np.ndarray

    def problem(self):
        """It starts from 0, clipped to the bounds."""
        return Problem(
            self.name,
            lambda x: self.A @ x - self.b,
            np.clip(0.0, self.lb, self.ub),
            lambda x: self.A,
            (self.lb, self.ub),
            [LinearConstraint(self.rows, self.low, self.high)],
        )

    def violation(self, x):
        """The largest, relative to the size of a constraint's terms where those exceed 1."""
        values, terms = np.r_[x, self.rows @ x], np.r_[abs(x), abs(self.rows) @ abs(x)]
        beyond = np.maximum(np.r_[self.lb, self.low] - values, values - np.r_[self.ub, self.high])
        return max(0.0, float((beyond / np.maximum(terms, 1)).max()))

    def excess(self, x):
        """The cost above the best, relatively."""
        return (0.5 * np.sum((self.A @ x - self.b) ** 2) - self.best) / max(self.best, 1e-3)

    def is_solved(self, x):
        return self.violation(x) <= 1e-6 and self.excess(x) <= 1e-6

    def disguised(self, rng):
        """With the variables shuffled, and they and the rows rescaled by up to 256 either way."""
        k, n = self.rows.shape
        units, weights = 2.0 ** rng.integers(-8, 9, n), 2.0 ** rng.integers(-8, 9, k)
        order = rng.permutation(n)
        change = sparse.csr_array((units, (order, np.arange(n))))
        return self._replace(
            P=change.T @ self.P @ change,
            q=change.T @ self.q,
            A=self.A @ change,
            rows=sparse.diags_array(weights) @ self.rows @ change,
            low=weights * self.low,
            high=weights * self.high,
            lb=self.lb[order] / units,
            ub=self.ub[order] / units,
        )

    def by_piqp(self):
        """PIQP's answer, with its default settings."""
        import piqp

        equal, solver = self.low == self.high, piqp.SparseSolver()
        equalities = sparse.csc_matrix(self.rows[equal]), self.low[equal]
        others = sparse.csc_matrix(self.rows[~equal]), self.low[~equal], self.high[~equal]
        solver.setup(sparse.csc_matrix(self.P), self.q, *equalities, *others, self.lb, self.ub)
        solver.solve()
        return solver.result.x.copy()


def listed():
    """The rows of the table of programs."""
    with open(data_path("qp/best.csv")) as table:
        return list(csv.DictReader(table))


def load(row):
    name = row["name"]
    data = io.loadmat(data_path(f"qp/{name}.mat"))
    P, rows = (sparse.csr_array(data[key].astype(float)) for key in "PA")
    q, low, high = (data[key].astype(float).ravel() for key in "qlu")
    low, high, n = np.where(low < -9e19, -np.inf, low), np.where(high > 9e19, np.inf, high), q.size
    if row["objective"] == "norm":
        P, q = sparse.eye_array(n, format="csr"), np.zeros(n)
    A = _squares_of_cvxqp(n) if name.startswith("CVXQP") else _root(P)
    if n <= DENSE:
        A = A.toarray()
        b = np.linalg.lstsq(A.T, -q, rcond=None)[0]
    else:
        units = np.where(P.diagonal() > 0, P.diagonal(), 1) ** -0.5
        b = lsqr(sparse.diags_array(units) @ A.T, -units * q, atol=1e-16, btol=1e-16, conlim=0)[0]
    limits = low[:-n], high[:-n], low[-n:], high[-n:]
    return Program(name, float(row["best_known_cost"]), P, q, A, b, rows[:-n], *limits)


def _squares_of_cvxqp(n):
    i = np.arange(n)
    columns = np.c_[i, (2 * i + 1) % n, (3 * i + 2) % n].ravel()
    return sparse.csr_array((np.sqrt(i + 1.0).repeat(3), (i.repeat(3), columns)), shape=(n, n))


def _root(P):
    """A with AᵀA = P, as sparse as comes easily."""
    n, diagonal, pairs = P.shape[0], P.diagonal(), sparse.triu(P, 1).tocoo()
    rest = 2 * diagonal - abs(P).sum(axis=1)
    if rest.min() >= -1e-12:  # the diagonal dominates: a row for each pair, and one for the rest
        k, size = np.arange(pairs.nnz), np.sqrt(abs(pairs.data))
        places = np.r_[k, k], np.r_[pairs.row, pairs.col]
        paired = sparse.csr_array((np.r_[size, size * np.sign(pairs.data)], places), (k.size, n))
        own = sparse.diags_array(np.sqrt(np.maximum(rest, 0))).tocsr()[np.flatnonzero(rest > 1e-12)]
        return sparse.vstack([paired, own], "csr")
    if n > DENSE and diagonal.min() > 0:  # Cholesky's factor
        lu = splu(sparse.csc_matrix(P), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        root = sparse.diags_array(lu.U.diagonal() ** -0.5) @ lu.U
        return sparse.csr_array(root.tocsc()[:, lu.perm_c])
    labels, blocks = connected_components(sparse.csr_matrix(P))[1], []
    for label in np.unique(labels[diagonal > 0]):
        index = np.flatnonzero(labels == label)
        values, vectors = np.linalg.eigh(P[index][:, index].toarray())
        root = (vectors * np.sqrt(abs(values))).T[values > 1e-13 * values[-1]]
        blocks.append(sparse.csr_array(root) @ sparse.eye_array(n, format="csr")[index])
    return sparse.vstack(blocks, "csr")
