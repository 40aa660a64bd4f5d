"""Nonlinear constraints by an augmented Lagrangian, whose terms are extra residuals.

Each round is one run of the default method, so the convex constraints still hold throughout.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._common import Array, norm, positive, row_norms, scaled
from .._problem.nonlinear import Penalized, stack_rows
from .._problem.problem import Linearization, Point, Problem, weigh_rows
from .._linalg.model import build_model
from .._steps import choose_steps
from .._steps.base import Accuracy
from .scaling import Scaling
from .default import DefaultMethod
from .review import WALL
from .run import Outcome, Run, Stop

ROUNDS = 60
FEASIBLE = 1e-9  # violation, relative to the size of a constraint's terms, that counts as none
NEARLY_FEASIBLE = 1e-7  # from here on, Newton's method finishes the job
POLISHED, POLISHES, POLISH_WEIGHT = (
    1e-13,
    3,
    1e3,
)  # its aim, its steps, and its factor on the weights
FIRST_WEIGHT = 3.0  # of a constraint's gradient, relative to the residuals' columns
WANTED_FALL = 0.05  # a violation must fall to this share in a round, or its weight grows
GROWTH = 5.0
HEAVIEST = 1e9  # a weight that has grown by this factor shows a constraint that cannot be met
LOOSE = 1e-4  # tolerance of the rounds that are still far from feasible
ROUND_BUDGET = 50  # evaluations in such a round


class LagrangianMethod:
    """Solves the user's problem, `run.problem`, under the constraints in `penalized`."""

    def __init__(self, run: Run, penalized: Penalized, start: Point, linear: Linearization) -> None:
        self.run, self.penalized, self.own = run, penalized, run.problem
        self.inner = Problem(penalized, self.own.loss, self.own.algebra, self.own.box)
        self.inner.nfev, self.inner.njev = self.own.nfev, self.own.njev
        self.point, self.matrix, self.m = start, linear.matrix, start.residual.size
        self.best: Point | None = None  # the cheapest point that met the constraints
        if self.own.loss:
            self.own.loss.count = self.m
        penalized.remember(start.x, linear.matrix)
        self._start = self._linearized = start.x
        self._multipliers: Array | None = None
        self._measure()
        self._norms = linear.jacobian.norms
        self._extent = max(norm(linear.residual), linear.jacobian.weigh(start.x)) or 1.0
        self._stiffness, self._boost = np.zeros(penalized.lower.size), np.ones(penalized.lower.size)
        penalized.weights = self._weights()
        run.progress.own_point = self._note

    def solve(self) -> Outcome:
        stop = self._rounds()
        point, matrix = self.point, self.matrix
        self.own.nfev, self.own.njev = self.inner.nfev, self.inner.njev
        if stop.status <= 0 and self.best and self.best.x is not point.x:
            if not self._is_feasible(point.x) or self.best.cost < point.cost:
                return Outcome(self.best, self.own.linearize(self.best), stop)
        return Outcome(point, self.own.weigh(point, matrix), stop)

    def _rounds(self) -> Stop:
        penalized, settings = self.penalized, self.run.settings
        before, loose = np.full(penalized.lower.size, np.inf), True
        for _ in range(ROUNDS):
            stop = self._minimize(loose)
            spent = (
                self.inner.nfev >= settings.max_nfev or self.run.progress.nit >= settings.maxiter
            )
            self._measure()
            excess = penalized.excess(self.point.x)
            # The distance to feasibility and to complementarity, in one number for each row
            errors = abs(excess - penalized.shifts) / self.sizes
            met = errors.max() <= NEARLY_FEASIBLE and not loose and self._polish()
            fatol = settings.fatol
            if (
                fatol is not None
                and norm(self.point.residual) <= fatol
                and self._is_feasible(self.point.x)
            ):
                return Stop(5, f"`fatol` is met: the residual norm is at most {fatol:.2e}.")
            if stop.status == -2 or (stop.status == 0 and spent) or met:
                return stop
            slow = (errors > NEARLY_FEASIBLE / 10) & (errors > WANTED_FALL * before.max())
            if np.any(slow & (self._boost > HEAVIEST)):
                break
            self._multipliers = None
            self._boost[slow] *= GROWTH
            estimates, penalized.weights = penalized.weights**2 * excess, self._weights()
            penalized.shifts = estimates / penalized.weights**2
            before, loose = errors, loose and errors.max() > LOOSE
        if stop.status < 0:
            return stop
        return Stop(
            -3,
            "The nonlinear constraints could not be met: they are still violated by "
            f"{penalized.violations(self.point.x).max():.2e}. They may be infeasible, at least "
            "near this point; check them, or start elsewhere.",
        )

    def _minimize(self, loose: bool) -> Stop:
        """One round: minimise the penalised cost from the present point."""
        settings, penalized, x = (
            replace(self.run.settings, fatol=None),
            self.penalized,
            self.point.x,
        )
        if loose:
            settings.max_nfev = min(settings.max_nfev, self.inner.nfev + ROUND_BUDGET)
            settings.ftol = max(settings.ftol, LOOSE)
        start = self.inner.price(x, penalized.extend(x, self.point.residual))
        penalized.remember(x, self.matrix)
        linear = self.inner.weigh(start, penalized.jacobian(x, start.residual))
        if linear is None:
            return WALL
        run = Run(self.inner, self.run.region, settings, self.run.progress)
        point, _, stop = DefaultMethod(run, start, linear).solve()
        self.point = self._own_point(point)
        if point.x is not x or penalized.knows_jacobian(x):
            self._linearize()
        return stop

    def _polish(self) -> bool:
        """Remove the last violation by Newton steps on the active constraints. True if it is gone.

        The penalised cost cannot do this: it changes by the violation squared, which is rounding.
        """
        penalized, region = self.penalized, self.run.region
        self._multipliers = penalized.weights**2 * penalized.excess(self.point.x)
        sides = np.sign(self._multipliers)
        for _ in range(POLISHES):
            x = self.point.x
            gaps = self._gaps(x, sides)
            if (
                abs(gaps) <= POLISHED * self.sizes
            ).all() or self.inner.nfev >= self.run.settings.max_nfev:
                break
            weights = POLISH_WEIGHT * penalized.weights * ((gaps != 0) | (sides != 0))
            matrix = stack_rows(
                [self.matrix, weigh_rows(penalized.constraint_jacobian(x), weights)]
            )
            jacobian = self.own.algebra.wrap(matrix)
            scale = Scaling(None, region).update(self.own.algebra.wrap(self.matrix))
            model = build_model(x, np.r_[np.zeros(self.m), weights * gaps], jacobian, scale)
            step = choose_steps(region, jacobian).solve(model, 1.0, Accuracy(1e-2, np.inf))
            point = self._own_point(self.inner.evaluate(step.x))
            if not norm(self._gaps(step.x, sides) / self.sizes) < norm(gaps / self.sizes):
                break
            self.point = point
        if self.point.x is not self._linearized:
            self._linearize()
        return self._is_feasible(self.point.x)

    def _gaps(self, x: Array, sides: Array) -> Array:
        """How far each row is from the limit that `sides` names, or else from being met."""
        values, lower, upper = (
            self.penalized.constraint_values(x),
            self.penalized.lower,
            self.penalized.upper,
        )
        return values - np.where(
            sides < 0, lower, np.where(sides > 0, upper, np.clip(values, lower, upper))
        )

    def _linearize(self) -> None:
        """Bring the Jacobian of the user's residuals up to date."""
        x = self._linearized = self.point.x
        self.inner.njev += not self.penalized.knows_jacobian(x)
        self.matrix = self.penalized.own_jacobian(x, self.point.residual)

    def _own_point(self, point: Point) -> Point:
        return self.own.price(point.x, point.residual[: self.m])

    def _note(self, point: Point) -> Point:
        """The user's view of an iterate, which is kept if it is the best feasible one."""
        point = self._own_point(point)
        if self._is_feasible(point.x) and (self.best is None or point.cost < self.best.cost):
            self.best = point
        return point

    def _is_feasible(self, x: Array) -> bool:
        return bool((self.penalized.violations(x) <= FEASIBLE * self.sizes).all())

    def _measure(self) -> None:
        """Size each constraint by its terms. Where those vanish, the way travelled gives a size."""
        penalized, x = self.penalized, self.point.x
        reach = abs(x) + 1e-3 * abs(x - self._start)
        sizes = abs(penalized.constraint_jacobian(x)) @ reach + abs(penalized.constraint_values(x))
        if x is self._start:
            self._least = 1e-6 * np.where(sizes > 0, sizes, 0.0)
        self.sizes = np.fmax(np.fmax(sizes, self._least), 1e-300)
        if x is self._start:
            self._note(self.point)

    def _weights(self) -> Array:
        """Weights that make each constraint about as stiff as the residuals, whatever its units."""
        penalized, x = self.penalized, self.point.x
        norms = self._norms
        typical = np.exp(np.log(norms[norms > 0]).mean()) if norms.any() else 1.0
        gradients = penalized.constraint_jacobian(x)
        assert not isinstance(gradients, LinearOperator)
        stiffness = row_norms(scaled(gradients, columns=1 / np.where(norms > 0, norms, typical)))
        # A constraint that is flat at the start is sized by its distance from its limits.
        values = penalized.constraint_values(x)
        distance = np.minimum(abs(values - penalized.lower), abs(values - penalized.upper))
        if not self._stiffness.any():
            stiffness = np.fmax(
                stiffness, 0.1 * np.where(distance < np.inf, distance, 0.0) / self._extent
            )
        self._stiffness = np.fmax(self._stiffness, stiffness)
        return FIRST_WEIGHT * self._boost / positive(self._stiffness)

    def multipliers(self, x: Array) -> tuple[Array, Array]:
        """For each constraint row, its multiplier and its side: -1, 0 or 1."""
        penalized = self.penalized
        values, near = penalized.constraint_values(x), 100 * FEASIBLE * self.sizes
        sides = np.where(values - penalized.lower <= near, -1, penalized.upper - values <= near)
        sides[penalized.lower == penalized.upper] = -1
        estimates = self._multipliers
        if estimates is None:
            estimates = penalized.weights**2 * penalized.excess(x)
        return estimates * (sides != 0), sides
