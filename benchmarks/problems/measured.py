"""Measured data: sediment mixtures (GIPEHS group, via PySASF) and two-photon counts."""

import csv

import numpy as np

from scipy_lmip import Simplex, Spectrahedron

from . import Problem, data_path


def sediments():
    """For each of the 24 mixtures, its three source fractions."""
    with data_path("arvorezinha_database.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.reader(file))[1:]
    labels = np.array([row[0] for row in rows])
    values = np.array([[float(cell.replace(",", "")) for cell in row[1:]] for row in rows])
    means = np.array([values[labels == source].mean(axis=0) for source in "CEL"])

    def mixture(name, target):
        matrix, x0 = (means / target).T, np.full(3, 1 / 3)
        return Problem(
            name, lambda w: matrix @ w - 1, x0, lambda w: matrix, constraints=[Simplex()]
        )

    return [mixture(*pair) for pair in zip(labels, values) if pair[0].startswith("Target")]


def photons():
    """The density matrix of a photon pair, from 36 coincidence counts."""
    lines = data_path("twin_photons_counts.csv").read_text().replace("i", "j").split()
    table = np.array([[complex(cell) for cell in line.split(",")] for line in lines])
    states = np.array([np.kron(row[4:6], row[6:8]) for row in table])
    shares = 9 * table[:, 3].real / table[:, 3].real.sum()
    return Problem(
        "two photons",
        lambda rho: np.einsum("ki,ij,kj->k", states.conj(), rho, states).real - shares,
        np.eye(4, dtype=complex) / 4,
        constraints=[Spectrahedron(4)],
    )
