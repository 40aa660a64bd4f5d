"""The problems that the benchmarks and the tests share."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

SOURCES = {
    "nist": "NIST's StRD nonlinear regression files (itl.nist.gov/div898/strd/nls)",
    "arvorezinha_database.csv": "data/arvorezinha_database.csv of github.com/tiagoburiol/PySASF",
    "twin_photons_counts.csv": "examples/counts.csv of github.com/marcsgil/QuantumMeasurements.jl",
    "geometry": "the files that docs/benchmarks.md lists",
    "cutest.csv": "a table of name, kind, start_cost and best_known_cost for problems of S2MPJ",
    "qp": "the Maros-Mészáros programs that docs/benchmarks.md lists",
}


class MissingData(Exception):
    """A data file is not in the folder that LMIP_DATA names."""


def data_path(name):
    path = Path(os.environ.get("LMIP_DATA", "")) / name
    if "LMIP_DATA" not in os.environ or not path.exists():
        raise MissingData(
            f"set LMIP_DATA to a folder that holds {name}: {SOURCES[name.split('/')[0]]}"
        )
    return path


@dataclass
class Problem:
    """A least-squares problem. `keywords` are further arguments of `least_squares`."""

    name: str
    fun: Callable
    x0: np.ndarray
    jac: Callable | str = "2-point"
    bounds: tuple = (-np.inf, np.inf)
    constraints: list = field(default_factory=list)
    keywords: dict = field(default_factory=dict)
    best: float | None = None  # the least known cost

    def violation(self, x):
        """The largest, of the bounds and of linear and nonlinear constraints."""
        limited = [(x, *self.bounds)]
        limited += [
            (c.A @ x if hasattr(c, "A") else c.fun(x), c.lb, c.ub) for c in self.constraints
        ]
        return float(np.max([np.max([lb - v, v - ub], initial=0.0) for v, lb, ub in limited]))

    def cost(self, x):
        with np.errstate(all="ignore"):
            squares = np.asarray(self.fun(np.array(x))) ** 2
        if self.keywords.get("loss") == "soft_l1":
            squares = 2 * (np.sqrt(1 + squares) - 1)
        if self.keywords.get("loss") == "huber":
            knee = self.keywords["f_scale"]
            squares = np.where(squares < knee**2, squares, knee * (2 * np.sqrt(squares) - knee))
        return float(np.nan_to_num(0.5 * squares.sum(), nan=np.inf))
