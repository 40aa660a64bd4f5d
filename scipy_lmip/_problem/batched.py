"""The residuals of many fits of one model, reduced to costs, gradients and Gram matrices.

Parameters have the shape (n, b). A fit's m values exist only within a cache-sized block.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._common import EPS, Array
from .._linalg.batched import diagonal
from .loss import REACH, Loss
from .plain import RELATIVE_STEP
from .step_search import SIGNIFICANT, WEAKEST, is_clear

BLOCK = 2**15  # model values that are computed at a time
LONGEST = 1e-3  # of a lengthened step, relative to the largest size that its variable has had


class Curves(Protocol):
    """A model that is evaluated for many sets of parameters."""

    has_jacobian: bool

    def exploring(self) -> AbstractContextManager[Any]:
        """A block whose points only we chose to visit."""

    def values(self, x: Array, fits: Array) -> Array:
        """Of shape (b, m)."""

    def jacobian(self, x: Array, fits: Array) -> Array:
        """Of shape (n, b, m)."""


class Link(Protocol):
    """Makes residuals of values and data, other than by subtracting them."""

    def residuals(self, values: Array, data: Array, /) -> Array: ...

    def slopes(self, values: Array, data: Array, /) -> tuple[Array, Array]:
        """Those of the residuals, and the roots of Fisher's information."""


class Linearized(NamedTuple):
    """`error` is the Jacobian's, relatively. `exact` is the Gram matrix for the covariance."""

    gram: Array
    gradient: Array
    exact: Array
    error: Array


class BatchProblem(NamedTuple):
    """Row i of `data` and `weights` belongs to fit i. A zero weight leaves an observation out."""

    curves: Curves
    data: Array
    weights: Array | None
    whitening: Array | None  # multiplies each row of residuals from the right
    loss: Loss | None
    link: Link | None = None

    @property
    def reweighs(self) -> bool:
        """Whether the steps and the covariance have different Gram matrices."""
        return bool(self.loss) or self.link is not None

    def evaluate(
        self, fits: Array, x: Array, offsets: Array, limit: Array, moved: Array
    ) -> tuple[Array, Linearized]:
        """The costs at x, and the linearisations wherever the cost is below `limit`.

        `offsets` are the difference steps, and `moved` is the norm of the last change in F.
        """
        (n, count), m = x.shape, self.data.shape[1]
        costs = np.empty(count)
        products = np.zeros((count, n + 1, n + 1))
        exact = np.zeros((count, n, n)) if self.reweighs else products[:, :n, :n]
        for block in self._blocks(fits):
            values, residuals, costs[block] = self._at(fits[block], x[:, block])
            if not (kept := costs[block] < limit[block]).all():
                block, values, residuals = block[kept], values[kept], residuals[kept]
            if not block.size:
                continue
            table = np.empty((n + 1, block.size, m))
            self._columns(fits[block], x[:, block], offsets[:, block], values, table[:n])
            table[:n], table[n] = self._weigh(table[:n], fits[block]), residuals
            if self.link is not None:
                slopes, roots = map(np.nan_to_num, self.link.slopes(values, self.data[fits[block]]))
                exact[block] = _products(table[:n] * roots)
                table[:n] *= slopes
            if self.loss:
                exact[block] = _products(table[:n])
                reach = np.repeat(REACH * moved[block] / np.sqrt(m), m)
                weights, weighted = self.loss.weigh(residuals.ravel(), reach=reach)
                table[:n] *= weights.reshape(-1, m)
                table[n] = weighted.reshape(-1, m)
            products[block] = _products(table)
        return costs, self._in_own_units(products, exact, x, offsets, costs)

    def costs(self, fits: Array, x: Array) -> Array:
        return np.concatenate(
            [self._at(fits[block], x[:, block])[2] for block in self._blocks(fits)]
        )

    def residuals(self, fits: Array, x: Array) -> Iterator[tuple[Array, Array]]:
        """Some of the fits at a time, by their places in `fits`, with their residuals."""
        return ((block, self._at(fits[block], x[:, block])[1]) for block in self._blocks(fits))

    def unexplained(self, fits: Array, x: Array) -> Array:
        """The share of each data set's variation that the residuals still hold."""
        shares = np.empty(fits.size)
        for block, residuals in self.residuals(fits, x):
            data = self.data[fits[block]]
            data = self._weigh(data if self.link is None else 2 * np.sqrt(data), fits[block])
            level = self._weigh(np.ones(data.shape), fits[block])
            data -= level * ((level * data).sum(axis=1) / (level**2).sum(axis=1))[:, None]
            shares[block] = (residuals**2).sum(axis=1) / (data**2).sum(axis=1)
        return shares

    def _blocks(self, fits: Array) -> list[Array]:
        size = max(1, BLOCK // self.data.shape[1])
        return [np.arange(i, min(i + size, fits.size)) for i in range(0, fits.size, size)]

    def _at(self, fits: Array, x: Array) -> tuple[Array, Array, Array]:
        """The model's values, the residuals and the costs."""
        values = self.curves.values(x, fits)
        data = self.data[fits]
        residuals = self._weigh(
            values - data if self.link is None else self.link.residuals(values, data), fits
        )
        return values, residuals, self._costs(residuals)

    def _weigh(self, values: Array, fits: Array) -> Array:
        """In place, where that is possible."""
        if self.weights is not None:
            weights = self.weights[fits]
            values *= weights
            if not weights.all():  # the model may be NaN where it is not needed
                values[..., weights == 0] = 0.0
        return (
            values if self.whitening is None else (values[..., None, :] @ self.whitening)[..., 0, :]
        )

    def _costs(self, residuals: Array) -> Array:
        if self.loss:
            return self.loss.shares(residuals.ravel()).reshape(residuals.shape).sum(axis=1)
        return 0.5 * np.einsum("bm,bm->b", residuals, residuals)

    def _columns(self, fits: Array, x: Array, offsets: Array, values: Array, out: Array) -> None:
        """The Jacobian's columns, or the changes in the model that the `offsets` make."""
        if self.curves.has_jacobian:
            out[:] = self.curves.jacobian(x, fits)
            return
        for j, offset in enumerate(offsets):
            probe = x.copy()
            probe[j] += offset
            np.subtract(self.curves.values(probe, fits), values, out=out[j])

    def _in_own_units(
        self, products: Array, exact: Array, x: Array, offsets: Array, costs: Array
    ) -> Linearized:
        """Divide the products of differences by their steps, and put the fits on the last axis."""
        n = len(x)
        products, exact = (np.ascontiguousarray(np.moveaxis(p, 0, -1)) for p in (products, exact))
        gram = products[:n, :n]
        gradient = products[n, :n]
        error = np.full(costs.size, EPS)
        if not self.curves.has_jacobian:
            changes = np.sqrt(diagonal(gram))
            factors = np.where(offsets, 1 / offsets, 0.0)
            own = abs(changes * factors * x).max(axis=0)  # the data are in no difference
            terms = np.maximum(own, np.sqrt(2 * costs))
            # As in a single fit, a probe counts as sound unless it is far too short.
            least = np.where(offsets, changes, np.inf).min(axis=0)
            sound = is_clear(least, 0.0, RELATIVE_STEP * terms)
            factors *= ~(changes <= SIGNIFICANT * EPS * own)  # a column of rounding is zero
            error = np.where(sound, RELATIVE_STEP, np.inf)
            gram, exact = (p * factors * factors[:, None] for p in (gram, exact))
            gradient = gradient * factors
        return Linearized(gram, gradient, exact, error)


def _products(table: Array) -> Array:
    """The inner products of the (k, b, m) rows, as (b, k, k)."""
    products = np.empty((table.shape[1], len(table), len(table)))
    for j, row in enumerate(table):
        products[:, j, j:] = products[:, j:, j] = np.einsum("bm,kbm->bk", row, table[j:])
    return products


def difference_offsets(x: Array, sizes: Array, norms: Array | None, lb: Array, ub: Array) -> Array:
    """Signed steps within the bounds. The last column `norms` lengthen those of weak columns."""
    steps = RELATIVE_STEP * abs(x)
    if norms is not None:
        visible = WEAKEST * RELATIVE_STEP * abs(norms * x).max(axis=0) / norms
        steps = np.fmax(steps, np.minimum(visible, LONGEST * np.where(sizes, sizes, 1.0)))
    steps = np.where(steps > 0, steps, RELATIVE_STEP)
    forwards = (ub - x >= steps) | (ub - x >= x - lb)
    return np.clip(x + np.where(forwards, steps, -steps), lb, ub) - x
