"""A Jacobian that the user gives as a `LinearOperator`, made safe to keep and to multiply by."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._common import Array


class GuardedOperator(LinearOperator):
    """Copies what goes in and what comes out, for a product may overwrite or reuse either.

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
        with np.errstate(**self.errors):
            image = self.current().matvec(d.flatten())
        return np.array(
            image if self.rows is None else image[self.rows], np.result_type(image, float)
        )

    def _rmatvec(self, r: Array) -> Array:
        given = self.current()
        if self.rows is None:
            whole = r.flatten()
        else:
            whole = np.zeros(given.shape[0], r.dtype)
            whole[self.rows] = r.ravel()
        with np.errstate(**self.errors):
            image = given.rmatvec(whole)
        return np.array(image, np.result_type(image, float))


def as_given(matrix: Any) -> Any:
    """The user's own operator, where it needs no adapting. Any other matrix is returned as it is."""
    plain = isinstance(matrix, GuardedOperator) and matrix.rows is None
    return matrix.current() if plain else matrix
