"""When the descent proposes to stop. A wrong proposal costs time, never the answer."""

import cython
from cython import Py_ssize_t as Int
from cython import bint, declare, double

if not cython.compiled:
    from .backend import MANY, Backend, Model, Step
    from .prediction import NEGLIGIBLE, largest_cosine
    from .run import Rules
    from .trials import Trial
    from .vectors import EPS, INF, TINY, dot, magnitudes, norm

FASTEST_RATE = declare(double, 1e-3)  # predicted decreases are not assumed to fall faster in a step
# After so many steps in a row that achieve next to nothing, the judge is asked.
SLOW_STEPS = declare(Int, 6)
FEW_SLOW_STEPS = declare(Int, 2)
ROUGH_STEPS = declare(Int, 3)  # and short ones in a row over which F is not linear
# An error that keeps the fraction STAYS over a step that is so many times SHORTER belongs to a
# jump.
STAYS = declare(double, 0.75)
SHORTER = declare(double, 4.0)
SLOW_GAIN = declare(double, 1e-3)  # damped steps that gain less of the cost may zigzag on a kink
# Relative to the residual scale; over such a step a smooth F is linear
SHORT_STEP = declare(double, 1e-4)
SUSPICIOUS = declare(double, 0.02)  # so this relative error of the model casts doubt on J


@cython.final
@cython.no_gc
@cython.cclass
class Convergence:
    """Watches the steps of one descent."""

    rules: Rules
    is_large: bint  # then a kink cannot be judged, and both steps and verdicts are costly
    suspects_jacobian: bint
    slow: Int
    patience: Int
    rough: list  # changes and errors of short steps that failed
    rough_patience: Int
    jump: float  # the size of one that they have met
    negligible_cost: float
    predicted: float  # by the last step
    gained: float
    has_just_resumed: bint
    is_retrying: bint

    def __init__(self, rules: Rules, size: Int, cost: float) -> None:
        """`size` is the number of variables in the largest part, and `cost` that at the start."""
        self.rules, self.is_large = rules, size > MANY
        self.slow, self.patience = 0, FEW_SLOW_STEPS if self.is_large else SLOW_STEPS
        self.rough, self.rough_patience, self.jump = [], ROUGH_STEPS, 0.0
        self.resume(cost)
        self.has_just_resumed = self.is_retrying = False

    @cython.cfunc
    def resume(self, cost: float) -> None:
        """The judge has found a cheaper point. After a false alarm, wait longer for the next."""
        if self.slow >= self.patience and not self.is_large:
            self.patience *= 2
        if len(self.rough) >= self.rough_patience:
            self.rough_patience *= 2
        self.rough.clear()
        self.negligible_cost = self.rules.xtol * self.rules.xtol * cost
        self.suspects_jacobian, self.has_just_resumed = False, True
        self.predicted, self.gained, self.slow = 0.0, INF, 0

    @cython.cfunc
    def retry(self) -> None:
        """The Jacobian has been refined. If the next step fails, the last proposal stands."""
        self.suspects_jacobian, self.is_retrying = False, True

    @cython.cfunc
    def promises_too_little(self, backend: Backend, step: Step, model: Model, cost: float) -> bint:
        """Whether a step promises too little to be tried."""
        rules, cost = self.rules, abs(cost)
        if (
            not step.predicted > rules.fine_gain * cost
            or step.length <= rules.fine_step * model.residual_scale
        ):
            return True
        if is_lost_in_rounding(model, step.predicted):
            return True
        if not (rules.gtol > rules.ftol and step.predicted <= rules.gtol * cost):
            return False
        return largest_cosine(backend, model.jacobian, model.x, model.gradient, cost) <= rules.gtol

    @cython.cfunc
    def is_stalled(self, step: Step, rejected: Trial, model: Model, cost: float) -> bint:
        """Whether to give up on shortening the step, after a trial that failed."""
        # Along the edge of the domain only the judge can find the way.
        is_at_edge = self.has_just_resumed and rejected.point.cost == INF
        is_retrying, self.is_retrying = self.is_retrying, False
        residual_scale, error = model.residual_scale, rejected.size
        if is_retrying or is_at_edge or step.length <= self.rules.xtol * residual_scale:
            return True
        if step.predicted <= NEGLIGIBLE * self.rules.ftol * abs(cost):  # a shorter step's is less
            return True
        # No shorter step mends a kink, noise or a wrong Jacobian.
        is_short = step.length < 10 * SHORT_STEP * (residual_scale + norm(model.residual))
        if not (is_short and error > max(SUSPICIOUS * step.length, 1e3 * EPS * residual_scale)):
            self.rough.clear()
            return False
        # Across a kink the error shrinks with the predicted change. Across a jump it stays, at
        # more than a reversed slope would miss.
        change = step.change
        for size, old in self.rough:
            if size > SHORTER * change and error > STAYS * old and error > 2 * change:
                self.jump = error
        self.rough.append((change, error))
        return len(self.rough) >= self.rough_patience

    @cython.cfunc
    def has_ended(self, step: Step, accepted: Trial, model: Model, cost: float) -> bint:
        """Whether the run has converged or only crawls, after a step from the model's point."""
        residual_scale, ftol = model.residual_scale, self.rules.ftol
        self.has_just_resumed = self.is_retrying = False
        gained, cost = cost - accepted.point.cost, abs(cost)
        self.suspects_jacobian = casts_doubt(step, accepted, model)
        is_damped, last, self.gained = step.mu > TINY, self.gained, gained
        if is_damped and gained <= min(NEGLIGIBLE * ftol * cost, last):
            return True  # far below the tolerance, and still falling
        little = max(ftol, SLOW_GAIN) if is_damped and not self.is_large else ftol
        self.slow = self.slow + 1 if gained <= little * cost else 0
        return (
            self._has_converged(step, cost, residual_scale) and not step.mu
        ) or self.slow >= self.patience

    @cython.cfunc
    def is_last(self, step: Step, trial: Trial, model: Model, cost: float) -> bint:
        """Whether a step is within `ftol`, and no other would follow it."""
        if step.mu or not step.predicted <= self.rules.ftol * cost:
            return False
        return self._leaves_nothing(step, cost) and not casts_doubt(step, trial, model)

    @cython.cfunc
    def _leaves_nothing(self, step: Step, cost: float) -> bint:
        """Whether the next step will promise nothing, if this one is undamped."""
        rate = max(step.predicted / self.predicted, FASTEST_RATE) if self.predicted else 1.0
        return rate * step.predicted <= self.rules.fine_gain * cost

    @cython.cfunc
    def _has_converged(self, step: Step, cost: float, residual_scale: float) -> bint:
        is_last, self.predicted = self._leaves_nothing(step, cost), step.predicted
        # Towards a root that is multiple, or at zero, no relative test is ever met.
        return (
            is_last
            or step.length <= self.rules.xtol * residual_scale
            or cost <= self.negligible_cost
        )


@cython.cfunc
def casts_doubt(step: Step, trial: Trial, model: Model) -> bint:
    """On J: whether the model has missed over a step too short for a smooth F to bend."""
    return (
        trial.relative_error > SUSPICIOUS
        and step.length < SHORT_STEP * (model.residual_scale + norm(model.residual))
        and trial.size > 1e3 * EPS * model.residual_scale
    )


@cython.cfunc
def is_lost_in_rounding(model: Model, gain: float) -> bint:
    """Whether no trial could confirm a gain. A heavy row that is met adds no rounding."""
    if gain > EPS * model.residual_scale * norm(model.residual):
        return False
    scales = model.jacobian.unrestricted().row_scales(magnitudes(model.x))
    return gain <= EPS * dot(magnitudes(model.residual), scales)
