"""Bounds are approached, not jumped on.

People write `bounds=(0, inf)` to say "positive", and their models are singular or blind at 0. So a
step covers only part of the way to a bound, unless F has proved linear over such a distance.
"""

import math

import numpy as np

from .._common import Array, norm
from .._linalg.model import Model
from .._problem.polyhedron import Polyhedron
from .._subproblem.steps.base import Step

TO_BOUNDARY = 0.7  # the share of the way to a bound that a step may cover
LINEAR = 0.15  # F counts as linear while the model's error is below this share of its change
CLOSE = 0.1  # variables are close to their bounds once this share of their way is left
NEAR_MINIMUM = 1e-3  # a step that promises less than this share of the cost may switch a term off


def shares_of_room(x: Array, d: Array, lb: Array, ub: Array) -> Array:
    """The share of its way to a bound that each variable covers. A last axis may run over fits."""
    return d / (np.where(d > 0, ub, lb) - x)


class Approach:
    """Decides how much of each step to take."""

    def __init__(self, bounds: Polyhedron | None, x0: Array) -> None:
        self.bounds, self.x0 = bounds, x0
        self._curvature = math.inf  # the model's last error, over the squared length of that step
        self._landing_rejected = False

    def share(self, model: Model, step: Step) -> float:
        """The share of the step that the evidence so far allows."""
        box = self.bounds
        if box is None:
            return 1.0
        shares = shares_of_room(model.x, step.d, box.lb, box.ub)
        furthest = float(np.fmax.reduce(shares))
        if not furthest > TO_BOUNDARY or self._may_land(model, step, shares > TO_BOUNDARY):
            return 1.0
        return TO_BOUNDARY / furthest

    def share_for(self, x: Array, d: Array, chosen: Array) -> float:
        """The share of d that keeps the `chosen` variables off all bounds that are not yet close.

        This is for steps under nonlinear constraints, where a linear F is no evidence.
        """
        if self.bounds is None or not chosen.any():
            return 1.0
        ahead = np.where(d > 0, self.bounds.ub, self.bounds.lb)
        is_far = chosen & (abs(ahead - x) > CLOSE * abs(ahead - self.x0))
        return TO_BOUNDARY / float(np.max(d[is_far] / (ahead - x)[is_far], initial=TO_BOUNDARY))

    def _may_land(self, model: Model, step: Step, arriving: Array) -> bool:
        if self._landing_rejected and not self._is_near_minimum(model, step):
            return False
        error = self._curvature * step.length**2
        weigh = model.jacobian.weigh
        if error > LINEAR * norm(step.image):
            return False
        # A linear F says nothing about variables whose own effect is below the model's error.
        effect = weigh(step.d * arriving)
        return error <= effect or effect <= CLOSE * weigh((step.x - self.x0) * arriving)

    def _is_near_minimum(self, model: Model, step: Step) -> bool:
        return step.predicted <= NEAR_MINIMUM * 0.5 * norm(model.residual) ** 2

    def learn(self, step: Step, error: float) -> None:
        """Note the norm of the model's error over a step."""
        self._curvature = error / step.length**2 if step.length**2 else math.inf

    def rejects_landing(self, model: Model, step: Step) -> bool:
        """Whether to take back a step after which F no longer feels some variable.

        An amplitude on its bound hides the phase that could have made it useful. So a landing that
        does this must wait until the other variables have settled.
        """
        lands = self.bounds is not None and self.bounds.lands(step.x, step.d)
        if not lands or self._is_near_minimum(model, step):
            return False
        self._landing_rejected = True
        return True
