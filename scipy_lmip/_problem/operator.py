"""A Jacobian that the user gives as a `LinearOperator`, made safe to keep and to multiply by."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._common import Array

TRIALS = 2  # products that must leave a large argument alone before it is handed over uncopied
WORTH_SHARING = 100_000  # entries of an array from which copying it takes noticeable time


class ArrayUse:
    """What a callable does with arrays, so that large ones are copied only if they must be."""

    def __init__(self) -> None:
        self._output: weakref.ref[Array] | None = None
        self._unchanged_inputs = 0

    def may_reuse(self, output: Array) -> bool:
        """Whether it may overwrite this output later. Not if it let go of an earlier one."""
        if output.size <= WORTH_SHARING:
            return True
        if self._output is not None and self._output() is None:
            return False
        while isinstance(output.base, np.ndarray):
            output = output.base
        self._output = weakref.ref(output) if output.base is None else None
        return True

    def apply(self, product: Callable[[Array], Array], v: Array) -> Array:
        """The product as an array of our own, with v left as it was."""
        trusted = self._unchanged_inputs >= TRIALS and v.size > WORTH_SHARING
        given = v.ravel() if trusted else v.flatten()
        image = product(given)
        if not trusted and v.size > WORTH_SHARING:
            unchanged = np.array_equal(given, v.ravel()) and self._unchanged_inputs >= 0
            self._unchanged_inputs = self._unchanged_inputs + 1 if unchanged else -1
        copy = self.may_reuse(image) or np.may_share_memory(image, v)
        return image.astype(np.result_type(image, float), copy=copy)


class GuardedOperator(LinearOperator):
    """Its products neither overwrite their argument nor reuse their output.

    `current` returns the user's operator. `rows` are those to keep, or None for all.
    """

    def __init__(
        self,
        current: Callable[[], LinearOperator],
        rows: Array | None,
        errors: dict[str, Any],
        array_use: tuple[ArrayUse, ArrayUse],
    ) -> None:
        self.current, self.rows, self.errors = current, rows, errors
        self._array_use = array_use  # of the two products
        given = current()
        m = given.shape[0] if rows is None else rows.size
        super().__init__(np.result_type(given.dtype, float), (m, given.shape[1]))

    def _matvec(self, d: Array) -> Array:
        with np.errstate(**self.errors):
            image = self._array_use[0].apply(self.current().matvec, d)
        return image if self.rows is None else image[self.rows]

    def _rmatvec(self, r: Array) -> Array:
        given, whole = self.current(), r
        if self.rows is not None:
            whole = np.zeros(given.shape[0], r.dtype)
            whole[self.rows] = r.ravel()
        with np.errstate(**self.errors):
            return self._array_use[1].apply(given.rmatvec, whole)


def as_given(matrix: Any) -> Any:
    """The user's own operator, where it needs no adapting. Any other matrix is left as it is."""
    plain = isinstance(matrix, GuardedOperator) and matrix.rows is None
    return matrix.current() if plain else matrix
