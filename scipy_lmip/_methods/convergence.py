"""When the default method proposes to stop. A wrong proposal costs time, never the answer."""

import math

from .._common import EPS, TINY, norm
from .._judge.offer import NEGLIGIBLE, largest_cosine
from .._linalg.model import DECOMPOSABLE, Model
from .._problem.arguments import Tolerances
from .._region.region import Region
from .._subproblem.steps.base import Step
from .trial import Trial

FASTEST_RATE = 1e-3  # predicted decreases are not assumed to fall faster than this in a step
SLOW_STEPS = 6  # steps in a row that achieve next to nothing, after which the judge is asked
FEW_SLOW_STEPS = 2
ROUGH_STEPS = 3  # and short ones in a row over which F is not linear
# An error that keeps the share STAYS over a step that is so many times SHORTER belongs to a jump.
STAYS, SHORTER = 0.75, 4.0
# Damped steps that gain less than this share of the cost may be zigzagging on a kink.
SLOW_GAIN = 1e-3
SHORT_STEP = 1e-4  # relative to F's terms; over such a step a smooth F is linear
SUSPICIOUS = 0.02  # so this relative error of the model casts doubt on the Jacobian


class Convergence:
    """Watches the steps of one run."""

    def __init__(self, tolerances: Tolerances, size: int, cost: float) -> None:
        """`size` is the number of variables in the largest part, and `cost` that at the start."""
        self.tolerances = tolerances
        self.ftol, self.xtol, self.gtol, _ = tolerances
        # A cost within ftol of its minimum pins the parameters to only sqrt(ftol), so a linear
        # approach to the minimum is followed further.
        self.fine = max(self.ftol**1.5, self.gtol**2, 4 * EPS)
        self._finest_step = max(self.xtol**1.5, EPS)
        # With many unknowns a kink cannot be judged, and both steps and verdicts are costly.
        self._is_large = size > DECOMPOSABLE
        self._patience = FEW_SLOW_STEPS if self._is_large else SLOW_STEPS
        self._slow = 0
        self._rough: list[tuple[float, float]] = []  # changes and errors of short steps that failed
        self.jump = 0.0  # the size of one that they have met
        self._rough_patience = ROUGH_STEPS
        self.resume(cost)
        self._just_resumed = self._retrying = False

    def resume(self, cost: float) -> None:
        """The judge has found a cheaper point. After a false alarm, wait longer for the next."""
        self._patience *= 2 if self._slow >= self._patience and not self._is_large else 1
        self._rough_patience *= 2 if len(self._rough) >= self._rough_patience else 1
        self._rough.clear()
        self._negligible_cost = self.xtol**2 * cost
        self.suspects_jacobian, self._just_resumed = False, True
        self._predicted, self._gained, self._slow = 0.0, math.inf, 0

    def retry(self) -> None:
        """The Jacobian has been refined. If the next step fails, the last proposal stands."""
        self.suspects_jacobian, self._retrying = False, True

    def promises_too_little(self, region: Region, step: Step, model: Model, cost: float) -> bool:
        """Whether a step promises too little to be tried."""
        cost = abs(cost)
        if self.promises_nothing(step.predicted, cost, step.length, model.terms):
            return True
        loose = self.gtol > self.ftol and step.predicted <= self.gtol * cost
        return (
            loose
            and largest_cosine(region, model.jacobian, model.x, model.gradient, cost) <= self.gtol
        )

    def promises_nothing(self, predicted: float, cost: float, length: float, terms: float) -> bool:
        """The same, given the step's length beside the size of F's `terms`."""
        rounding = EPS * terms * (2 * cost) ** 0.5  # no trial could confirm a smaller gain
        return (
            not predicted > max(self.fine * cost, rounding) or length <= self._finest_step * terms
        )

    def has_converged(self, predicted: float, cost: float, length: float, terms: float) -> bool:
        """Whether the next step will promise nothing, after this undamped one was accepted."""
        rate = max(predicted / self._predicted, FASTEST_RATE) if self._predicted else 1.0
        self._predicted = predicted
        # Towards a root that is multiple, or at zero, no relative test is ever met.
        vanished = cost <= self._negligible_cost
        return rate * predicted <= self.fine * cost or length <= self.xtol * terms or vanished

    def is_stalled(self, step: Step, rejected: Trial, model: Model, cost: float) -> bool:
        """Whether to give up on shortening the step, after a trial that failed."""
        # Along the edge of the domain only the judge can find the way.
        at_edge = self._just_resumed and rejected.point.cost == math.inf
        retrying, self._retrying = self._retrying, False
        terms = model.terms
        if retrying or at_edge or step.length <= self.xtol * terms:
            return True
        if step.predicted <= NEGLIGIBLE * self.ftol * abs(cost):  # and a shorter step's is less
            return True
        # No shorter step mends a kink, noise or a wrong Jacobian.
        error = norm(rejected.error) if rejected.point.cost < math.inf else 0.0
        is_short = step.length < 10 * SHORT_STEP * (terms + norm(model.residual))
        if not (is_short and error > max(SUSPICIOUS * step.length, 1e3 * EPS * terms)):
            self._rough.clear()
            return False
        # Across a kink the error shrinks with the predicted change. Across a jump it stays.
        change = norm(step.image)
        stays = any(size > SHORTER * change and error > STAYS * old for size, old in self._rough)
        if stays and error > 2 * change:  # which is the most that a reversed slope would miss
            self.jump = error
        self._rough.append((change, error))
        return len(self._rough) >= self._rough_patience

    def has_ended(self, step: Step, accepted: Trial, model: Model, cost: float) -> bool:
        """Whether the run has converged or only crawls, after a step from the model's point."""
        terms = model.terms
        self._just_resumed = self._retrying = False
        gained, cost = cost - accepted.point.cost, abs(cost)
        self.suspects_jacobian = (
            accepted.relative_error > SUSPICIOUS
            and step.length < SHORT_STEP * (terms + norm(model.residual))
            and norm(accepted.error) > 1e3 * EPS * terms
        )
        is_damped, last, self._gained = step.mu > TINY, self._gained, gained
        if is_damped and gained <= min(NEGLIGIBLE * self.ftol * cost, last):
            return True  # far below the tolerance, and still falling
        little = max(self.ftol, SLOW_GAIN) if is_damped and not self._is_large else self.ftol
        self._slow = self._slow + 1 if gained <= little * cost else 0
        converged = self.has_converged(step.predicted, cost, step.length, terms)
        return (converged and not step.mu) or self._slow >= self._patience
