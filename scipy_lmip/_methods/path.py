"""Whether a damped step runs straight in the variables, or in their logarithms.

The model cannot tell, for both paths leave in the same direction. But where an amplitude makes up
for an exponent, only the second one stays in the valley.
"""

from typing import Any

import numpy as np

from .._common import TINY, Array
from .._problem.polyhedron import Polyhedron
from .._problem.problem import Point
from .._subproblem.steps.base import Step

APART = 0.1  # below this relative move of every variable the two paths hardly differ
LONGEST = 3.0  # a variable that moves further, beside its size, is just passing zero
CREEPING = 0.5  # a step that promises more of the cost is in no valley, and may choose the basin
STRAIGHTER = 0.5  # the other path takes over if it leaves this share of the model's error


def _has_logarithm(x: Array, d: Array) -> Array:
    return abs(d) < LONGEST * abs(x)


def geometric(x: Array, d: Array) -> Array:
    """The end of the move d, taken in the logarithms. A last axis may run over fits."""
    return np.where(_has_logarithm(x, d), x * np.exp(d / x), x + d)


def are_apart(x: Array, d: Array) -> Any:
    """Whether the two paths end at visibly different points, for one fit or many."""
    return ((abs(d) > APART * abs(x)) & _has_logarithm(x, d)).any(axis=0)


class Path:
    """Remembers the path that served last."""

    def __init__(self, box: Polyhedron | None, has_choice: bool) -> None:
        self.box, self.has_choice = box, has_choice
        self.is_geometric = self.has_turned = False

    def end(self, x: Array, step: Step) -> Array:
        """Where a step from x leads. An undamped one is straight, and so converges fast."""
        if not (self.is_geometric and step.mu > TINY):
            return step.x
        y = geometric(x, step.d)
        return y if self.box is None or self.box.contains(y) else step.x

    def may_turn(self, point: Point, step: Step) -> bool:
        """Whether a step runs far along a valley, so that the other path may be the better."""
        creeps = step.mu > TINY and step.predicted < CREEPING * point.cost
        return self.has_choice and creeps and are_apart(point.x, step.d)

    def turn(self) -> None:
        self.is_geometric, self.has_turned = not self.is_geometric, True
