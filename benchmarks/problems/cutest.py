"""The CUTEst problems of cutest.csv, through S2MPJ (in the `optiprofiler` package)."""

import csv
from dataclasses import dataclass

import numpy as np
from scipy.optimize import LinearConstraint

from . import Problem, data_path


@dataclass
class Listed(Problem):
    start: float = 0.0  # the cost at the clipped start

    def is_feasible(self, x):
        lb, ub = self.bounds
        rows_hold = all(
            np.all(np.minimum(*c.residual(x)) >= -1e-8 * (1 + abs(c.A) @ abs(x)))
            for c in self.constraints
        )
        return bool(np.all((lb <= x) & (x <= ub))) and rows_hold

    def is_solved(self, x):
        allowed = self.best * (1 + 1e-4) + 1e-10 * min(1.0, self.start)
        return self.is_feasible(x) and self.cost(x) <= allowed


def listed():
    """The rows of the table, as dicts."""
    with data_path("cutest.csv").open() as file:
        return list(csv.DictReader(file))


def load(row):
    """'box': F is every equality. 'linear': F is the nonlinear ones, and the rows constrain."""
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    source = s2mpj_load(row["name"])
    rows, right, constraints = source.aeq, source.beq, []
    if row["kind"] == "linear":
        if right.size:
            constraints.append(LinearConstraint(rows, right, right))
        if source.bub.size:
            constraints.append(LinearConstraint(source.aub, -np.inf, source.bub))
        rows, right = rows[:0], right[:0]

    def fun(x):
        return np.concatenate([rows @ x - right, source.ceq(x)])

    def jac(x):
        return np.vstack([rows, source.jceq(x).reshape(-1, x.size)])

    return Listed(
        row["name"],
        fun,
        np.clip(source.x0, source.xl, source.xu),
        jac,
        (source.xl, source.xu),
        constraints,
        {"max_nfev": 300},
        float(row["best_known_cost"]),
        float(row["start_cost"]),
    )
