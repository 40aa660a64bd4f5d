"""The user's residuals with further ones after them, such as the terms of a penalty."""

import numpy as np

from .._common import Array, Matrix, stack_rows
from .._engine import Function
from .call import Context
from .function import UserFunction


class Extended(Function):
    """A function with `count` added residuals.

    The last Jacobian of the user's own residuals is kept, so that it is not computed twice.
    """

    def __init__(self, residuals: "UserFunction | Extended", count: int) -> None:
        super().__init__(residuals.caller)
        self.residuals, self._count = residuals, count
        self.context: Context = residuals.context
        # All that may have difference Jacobians
        self.parts: list[UserFunction] = [*getattr(residuals, "parts", [residuals])]
        self._known: tuple[Array | None, Matrix] = None, None

    def added_value(self, x: Array) -> Array:
        """The added residuals."""
        raise NotImplementedError

    def added_jacobian(self, x: Array) -> Matrix:
        """Their Jacobian."""
        raise NotImplementedError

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
