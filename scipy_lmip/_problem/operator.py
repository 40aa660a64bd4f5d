"""A Jacobian that the user gives as a `LinearOperator`, made safe to keep and to multiply by."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._common import Array, Product


class GuardedOperator(LinearOperator):
    """Its products neither overwrite their argument nor reuse their output.

    `current` returns the user's operator. `rows` are those to keep, or None for all.
    """

    def __init__(
        self, current: Callable[[], LinearOperator], rows: Array | None, errors: dict[str, Any]
    ) -> None:
        self.current, self.rows, self.errors = current, rows, errors
        given = current()
        m = given.shape[0] if rows is None else rows.size
        super().__init__(np.result_type(given.dtype, float), (m, given.shape[1]))

    def _matvec(self, d: Array) -> Array:
        image = self._apply(self.current().matvec, d)
        return image if self.rows is None else image[self.rows]

    def _rmatvec(self, r: Array) -> Array:
        given, whole = self.current(), r
        if self.rows is not None:
            whole = np.zeros(given.shape[0], r.dtype)
            whole[self.rows] = r.ravel()
        return self._apply(given.rmatvec, whole)

    def _apply(self, product: Product, v: Array) -> Array:
        with np.errstate(**self.errors):
            image = product(v.flatten())
        return image.astype(np.result_type(image, float))


def as_given(matrix: Any) -> Any:
    """The user's own operator, where it needs no adapting. Any other matrix is left as it is."""
    plain = isinstance(matrix, GuardedOperator) and matrix.rows is None
    return matrix.current() if plain else matrix
