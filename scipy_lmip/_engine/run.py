"""What every part of one fit works with, and what the fit ends with."""

from typing import Any

import cython
from cython import Py_ssize_t as Int
from cython import bint, declare, double

if not cython.compiled:
    from .objective import Linear, Objective, Point
    from .vectors import EPS, Vec, norm, vector
    from .verdicts import EXACT_ROOT, Stop, by_fatol, by_maxiter


@cython.final
@cython.cclass
class Rules:
    """The user's settings. `ftol`, `xtol` or `gtol` is 0 if its test is off, and `fatol` is -1."""

    ftol: float
    xtol: float
    gtol: float
    fatol: float
    # A cost within ftol of its minimum pins the parameters to only sqrt(ftol), so a linear approach
    # to the minimum is followed to these.
    fine_gain = declare(double, visibility="readonly")
    fine_step = declare(double, visibility="readonly")
    maxiter: float
    first_radius: float
    x_scale: Vec | None
    is_scale_relative: bint  # whether the magnitudes of the variables may enter the scale
    theta: Any
    shows_jacobian: bint  # otherwise the end may keep the one from before a negligible step

    def __init__(self, settings: Any, shows_jacobian: bint = True) -> None:
        self.shows_jacobian = shows_jacobian
        self.ftol, self.xtol, self.gtol, fatol = settings.tolerances
        self.fatol = -1.0 if fatol is None else fatol
        self.fine_gain = max(self.ftol**1.5, self.gtol * self.gtol, 4 * EPS)
        self.fine_step = max(self.xtol**1.5, EPS)
        self.maxiter, self.first_radius = settings.maxiter, settings.first_radius
        given = settings.x_scale
        self.is_scale_relative = given is None
        self.x_scale = None if given is None or isinstance(given, str) else vector(given)
        self.theta = settings.theta_at if callable(settings.theta) else settings.theta

    @cython.cfunc
    def theta_at(self, k: Int) -> float:
        return self.theta(k) if callable(self.theta) else self.theta

    @cython.ccall
    def by_residuals(self, point: Point) -> Stop | None:
        """Success, if the residuals are small enough by themselves."""
        if self.fatol >= 0 and norm(point.residual) <= self.fatol:
            return by_fatol(norm(point.residual), self.fatol)
        return None if point.cost or norm(point.residual) else EXACT_ROOT

    @cython.ccall
    def by_iterations(self, nit: Int) -> Stop | None:
        return None if nit < self.maxiter else by_maxiter(self.maxiter)


@cython.final
@cython.cclass
class Progress:
    """Counts iterations, and shows each to `watch(nit, nfev, point, linear)`, which may stop."""

    nit = declare(Int, visibility="public")
    watch = declare(object, visibility="public")
    incumbent: Point | None  # the end of an earlier attempt

    def __init__(self, watch: Any) -> None:
        self.nit, self.watch, self.incumbent = 0, watch, None

    @cython.ccall
    def begin(self, point: Point, linear: Any) -> None:
        if self.watch is not None:
            self.watch(0, 1, point, linear)

    @cython.ccall
    def advance(self, point: Point, linear: Any, nfev: Int) -> Stop | None:
        """Record an iteration that ended at `point`. The user sees the best point so far."""
        self.nit += 1
        if self.watch is None:
            return None
        if self.incumbent is not None and self.incumbent.cost < point.cost:
            return self.watch(self.nit, nfev, self.incumbent, None)
        return self.watch(self.nit, nfev, point, linear)


@cython.final
@cython.cclass
class Run:
    objective = declare(Objective, visibility="readonly")
    rules = declare(Rules, visibility="readonly")
    progress = declare(Progress, visibility="readonly")
    cheapest: Point | None  # of the trials whose steps were not taken

    def __init__(self, objective: Objective, rules: Rules, progress: Progress) -> None:
        self.objective, self.rules, self.progress, self.cheapest = objective, rules, progress, None

    @cython.cfunc
    def advance(self, point: Point, linear: Linear) -> Stop | None:
        return self.progress.advance(point, linear, self.objective.counts.nfev)

    @cython.cfunc
    def pass_over(self, point: Point) -> None:
        if self.cheapest is None or point.cost < self.cheapest.cost:
            self.cheapest = point


@cython.final
@cython.no_gc
@cython.cclass
class End:
    """The best point of a run. `linear` is None only if it could not start."""

    point = declare(Point, visibility="readonly")
    linear = declare(Linear, visibility="readonly")
    stop = declare(Stop, visibility="readonly")

    def __init__(self, point: Point, linear: Linear | None, stop: Stop) -> None:
        self.point, self.linear, self.stop = point, linear, stop
