"""The user's residuals with further ones after them, such as the terms of a penalty."""

from abc import ABC, abstractmethod

import numpy as np

from .._common import Array, Matrix
from .problem import Function, stack_rows


class Extended(ABC):
    """A function with `count` added residuals.

    The last Jacobian of the user's own residuals is kept, so that it is not computed twice.
    """

    def __init__(self, residuals: Function, count: int) -> None:
        self.residuals, self.context, self._count = residuals, residuals.context, count
        self.functions = [residuals]  # all that may have difference Jacobians
        self._known: tuple[Array | None, Matrix] = None, None

    @abstractmethod
    def added_value(self, x: Array) -> Array:
        """The added residuals."""

    @abstractmethod
    def added_jacobian(self, x: Array) -> Matrix:
        """Their Jacobian."""

    @property
    def error(self) -> float:
        return max(function.error for function in self.functions)

    @property
    def differences(self) -> bool:
        return all(function.differences for function in self.functions)

    @property
    def can_refine_differences(self) -> bool:
        return any(function.can_refine_differences for function in self.functions)

    @property
    def stairs(self) -> Array | None:
        return self.residuals.stairs

    @property
    def roughness(self) -> float:
        return self.residuals.roughness

    @property
    def probes_far(self) -> bool:
        return all(function.probes_far for function in self.functions)

    def allow_for(self, jump: float, terms: float) -> bool:
        return False  # the jump may be that of an added residual

    def extend(self, x: Array, own: Array) -> Array:
        """All residuals at x, given the user's own."""
        return np.concatenate([own, self.added_value(x)])

    def own_part(self, f: Array) -> Array:
        return f[: -self._count]

    def value(self, x: Array) -> Array:
        return self.extend(x, self.residuals.value(x))

    def remember(self, x: Array, own_jacobian: Matrix) -> None:
        self._known = x, own_jacobian

    def own_jacobian(self, x: Array, f: Array) -> Matrix:
        """The Jacobian of the user's residuals, where `f` are all residuals at x."""
        if x is not self._known[0]:
            self.remember(x, self.residuals.jacobian(x, self.own_part(f)))
        return self._known[1]

    def jacobian(self, x: Array, f: Array) -> Matrix:
        added = self.added_jacobian(x)
        return stack_rows([self.own_jacobian(x, f), added])

    def curvature(self, x: Array) -> Array | None:
        return None

    def refine_differences(self, x: Array, f: Array) -> bool:
        changed = self.residuals.refine_differences(x, self.own_part(f))
        if changed:
            self._known = None, None
        return changed

    def is_continuous(self, x: Array, f: Array, matrix: Matrix) -> bool:
        return self.residuals.is_continuous(x, self.own_part(f), self.own_jacobian(x, f))
