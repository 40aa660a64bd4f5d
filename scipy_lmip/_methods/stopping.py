"""The tests that end a run. None of them depends on the units of x or F."""

import math

import numpy as np

from .._common import EPS, Array, norm
from .._linalg.model import Model
from .._problem.problem import Point
from .._steps.base import Accuracy, Step
from .run import Run, Stop

ROUNDING = 4 * EPS  # a relative change in the cost that rounding can fake
MINOR = 1e-4  # a variable with less than this share of the largest term is judged by that share
SLOWEST_RATE, FASTEST_RATE = 0.9, 1e-2  # assumed range of the contraction of predicted decreases


class Stopping:
    """SciPy's three tests, made relative, and the budgets.

    `ftol` and `xtol` speak of the undamped step: a damped one can be small anywhere.
    """

    def __init__(self, run: Run, start: Point) -> None:
        self.run, self.settings, self.x0 = run, run.settings, start.x
        # A cost that may count as zero
        self.negligible = self.settings.xtol**2 * max(start.cost, run.reference_cost)
        self._sized: Array | None = None
        self._length = self._start_length = 0.0
        # A cost within ftol of its minimum pins the parameters to only sqrt(ftol), so a linear
        # approach to the minimum is followed further.
        self.fine = max(self.settings.ftol**1.5, ROUNDING)

    def accuracy(self, model: Model) -> Accuracy:
        fatol, enough = self.settings.fatol, math.inf
        if fatol and not self.run.problem.loss:
            enough = 0.5 * (model.residual.dot(model.residual) - (0.9 * fatol) ** 2)
        return Accuracy(self.settings.theta_at(self.run.progress.nit), enough)

    def at_point(self, point: Point) -> Stop | None:
        """The tests that need no step."""
        fatol = self.settings.fatol
        if fatol is not None and (size := norm(point.residual)) <= fatol:
            return Stop(5, f"`fatol` is met: the residual norm {size:.2e} is at most {fatol:.2e}.")
        if not point.cost and not point.residual.any():
            return Stop(1, "`gtol` is met: the residuals are zero.")
        if self.run.progress.nit >= self.settings.maxiter:
            return Stop(
                0, f"The limit of maxiter={self.settings.maxiter:.0f} iterations is reached."
            )
        return None

    def out_of_evaluations(self) -> Stop | None:
        if self.run.problem.nfev < self.settings.max_nfev:
            return None
        return Stop(
            0,
            f"The limit of max_nfev={self.settings.max_nfev:.0f} function evaluations is reached. "
            "Raise it, or restart from the returned point.",
        )

    def by_gradient(self, point: Point, model: Model, step: Step) -> Stop | None:
        """F is orthogonal to J's columns, or to every change that C allows."""
        gtol, cost = self.settings.gtol, abs(point.cost)
        if not (gtol and step.predicted <= gtol * cost):
            return None
        cosine = self.cosine(point, model)
        if step.mu or not model.complete:
            # The floor of a narrow valley has a small gradient too, so be far stricter there.
            cosine = cosine if cosine <= gtol**1.5 else math.inf
        elif step.settled:
            cosine = min(cosine, math.sqrt(max(0.0, step.predicted) / cost) if cost else 0.0)
        if cosine > gtol:
            return None
        return Stop(1, f"`gtol` is met: the relative gradient {cosine:.2e} is at most {gtol:.2e}.")

    def cosine(self, point: Point, model: Model) -> float:
        """MINPACK's measure, without the variables that are held by a bound."""
        gradient, polyhedron = model.gradient, self.run.region.polyhedron
        if polyhedron:
            held = np.where(gradient > 0, point.x == polyhedron.lb, point.x == polyhedron.ub)
            gradient = gradient * ~held
        return model.jacobian.largest_slope(gradient) / (math.sqrt(2 * abs(point.cost)) or 1.0)

    def before_trial(self, point: Point, model: Model, step: Step, previous: float) -> Stop | None:
        """`gtol`; or another test, if the step meets it by so much that it is not worth trying.

        `previous` is the decrease that the last step predicted.
        """
        stop = self.by_gradient(point, model, step)
        if stop or self._is_far(point, model, step):
            return stop
        # With differences a further point costs n evaluations, and its last digits are not real.
        cost, dear = abs(point.cost), self.run.problem.function.differences
        flat = bool(dear) and self._is_flat(step, cost, previous, taken=False)
        tight = self.settings.xtol**1.4
        short = self.is_short(point.x, model, step, tight) and self.is_spent(
            model, step, cost, cost
        )
        return self.report(flat, short, step.predicted / (cost or 1.0))

    def after_trial(
        self, point: Point, model: Model, step: Step, actual: float, previous: float
    ) -> Stop | None:
        """`ftol` and `xtol`, for a step from `point` that lowered the cost by `actual`."""
        if self._is_far(point, model, step):
            return None
        cost, change = abs(point.cost), max(step.predicted, abs(actual))
        flat = change <= self.settings.ftol * cost and self._is_flat(step, cost, previous, True)
        short = self.is_short(point.x, model, step) and self.is_spent(
            model, step, cost, cost - actual
        )
        return self.report(flat, short, change / (cost or 1.0))

    def _is_far(self, point: Point, model: Model, step: Step) -> bool:
        """Whether the step cannot speak for `ftol` and `xtol`, or is far from meeting them."""
        if step.mu or not (step.settled and model.complete):
            return True
        large = step.predicted > self.settings.ftol * abs(point.cost)
        return large and not self._may_be_short(point.x, model, step, self.settings.xtol)

    def _may_be_short(self, x: Array, model: Model, step: Step, xtol: float) -> bool:
        if self._sized is not x:
            self._start_length = self._start_length or model.length(self.x0)
            self._sized, self._length = x, model.length(x)
        return step.length <= 2 * xtol * (self._length + xtol * self._start_length)

    def is_spent(self, model: Model, step: Step, cost: float, left: float) -> bool:
        """Whether a step's shortness means anything: it promises little, or little cost is `left`.

        Otherwise a variable has a large offset, or the Jacobian is far too steep.
        """
        tolerance = math.sqrt(max(self.settings.ftol, self.settings.xtol))
        return step.predicted <= tolerance * cost or self.is_zero(model, left)

    def is_zero(self, model: Model, cost: float) -> bool:
        """Whether a cost is nothing beside the first one, or beside the rounding of F's terms.

        Differences across a jump give huge terms, so they get no say in the latter.
        """
        if cost <= self.negligible:
            return True
        rounding = 4 * ROUNDING * model.jacobian.weigh(model.x)
        return not self.run.problem.function.differences and 2 * cost <= rounding**2

    def _is_flat(self, step: Step, cost: float, previous: float, taken: bool) -> bool:
        """Whether the decrease that is left, if steps go on shrinking as they do, is fine."""
        if not step.predicted <= self.settings.ftol * cost or not self.settings.ftol:
            return False
        rate = min(max(step.predicted / previous, FASTEST_RATE), SLOWEST_RATE)
        left = (
            step.predicted * (rate if taken else 1 / FASTEST_RATE**0.5) / (1 - math.sqrt(rate)) ** 2
        )
        return left <= self.fine * cost

    def report(self, flat: bool, short: bool, change: float) -> Stop | None:
        if not (flat or short):
            return None
        ftol, xtol = self.settings.ftol, self.settings.xtol
        by_f = f"the cost changes by a share {change:.2e}, at most {ftol:.2e}"
        by_x = f"no variable changes by more than a share {xtol:.2e}"
        if flat and short:
            return Stop(4, f"`ftol` and `xtol` are met: {by_f}, and {by_x}.")
        return Stop(2, f"`ftol` is met: {by_f}.") if flat else Stop(3, f"`xtol` is met: {by_x}.")

    def is_short(self, x: Array, model: Model, step: Step, xtol: float | None = None) -> bool:
        """Whether the step changes no variable by more than its share `xtol`.

        A variable that tends to zero has no size of its own. It is judged by the largest term of
        F, and in the end by where it started.
        """
        xtol = self.settings.xtol if xtol is None else xtol
        if not (xtol and self._may_be_short(x, model, step, xtol)):
            return False
        weights = model.scale if isinstance(model.scale, float) else model.jacobian.norms
        sizes = (abs(x) + xtol * abs(self.x0)) * weights
        return bool((abs(step.d) * weights <= xtol * np.maximum(sizes, MINOR * sizes.max())).all())
