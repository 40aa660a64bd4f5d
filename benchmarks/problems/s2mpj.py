"""Problems of S2MPJ (in the `optiprofiler` package) that have nonlinear constraints."""

import csv
import sys
from importlib import import_module, resources
from unittest import mock

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from . import Problem

PACKAGE = "optiprofiler.problem_libs.s2mpj"


def names(largest=100):
    """Those with at most so many unknowns, and three times as many constraints."""
    with (resources.files(PACKAGE) / "probinfo_python.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["ptype"] == "n"]
    small = (row for row in rows if max(float(row["dim"]), float(row["mcon"]) / 3) <= largest)
    return [row["problem_name"] for row in small if not float(row["isfeasibility"])]


def _residuals(name, source):
    """The objective's groups as residuals, if it is the sum of their squares."""
    with mock.patch.object(sys, "path", [str(resources.files(PACKAGE) / "src"), *sys.path]):
        model = getattr(import_module(f"python_problems.{name}"), name)()
    groups = np.asarray(getattr(model, "objgrps", []), dtype=int)
    kinds = [*getattr(model, "grftype", []), *[None] * (groups.max(initial=0) + 1)]
    if not groups.size or hasattr(model, "H") or {kinds[k] for k in groups} - {"gL2", "gSQUARE"}:
        return None
    scales = [*np.ravel(getattr(model, "gscale", [])), *[None] * len(kinds)]
    scales = np.array([float(scales[k] or 1.0) for k in groups])
    if (scales <= 0).any():
        return None
    model.congrps, model.m, model.grftype = groups, groups.size, [None] * len(kinds)
    weights = np.sqrt(2 * scales)  # a group's value comes divided by its scale

    def fun(x):
        return weights * model.cx(x[:, None]).ravel()

    def jac(x):
        return weights[:, None] * model.cJx(x[:, None])[1].toarray()

    x = source.x0 + 0.01
    return (fun, jac) if np.isclose(fun(x) @ fun(x) / 2, source.fun(x)) else None


def load(name):
    """The problem and its Lagrangian's Hessian, or None if the objective is no sum of squares."""
    source = import_module(PACKAGE).s2mpj_load(name)
    functions = _residuals(name, source)
    if functions is None:
        return None
    items = [
        (source.m_linear_eq, LinearConstraint, source.aeq, source.beq, source.beq),
        (source.m_linear_ub, LinearConstraint, source.aub, -np.inf, source.bub),
        (source.m_nonlinear_eq, NonlinearConstraint, source.ceq, 0, 0, source.jceq),
        (source.m_nonlinear_ub, NonlinearConstraint, source.cub, -np.inf, 0, source.jcub),
    ]
    constraints = [kind(*arguments) for count, kind, *arguments in items if count]

    def hessian(x, weight, multipliers):
        parts = [*source.hceq(x), *source.hcub(x)]
        return weight * source.hess(x) + np.tensordot(multipliers, parts, 1)

    x0, bounds = np.clip(source.x0, source.xl, source.xu), (source.xl, source.xu)
    return Problem(name, functions[0], x0, functions[1], bounds, constraints), hessian
