"""The trust-region iteration for many small fits at once. The last axis runs over the fits.

Each fit has its own radius and its own end, and then leaves the arrays. None of the safeguards of
the default method is here: a fit that would need one ends with status 0, to be solved by itself.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from .._common import Array
from .._judge.batched import is_regular, meets_tolerances
from .._linalg.batched import backward, cholesky, diagonal, forward, multiply, total
from .._problem.arguments import Tolerances
from .._problem.batched import BatchProblem, difference_offsets
from .._qp.batched import Face, Programs, constrained_values, minimize
from .approach import NEAR_MINIMUM, TO_BOUNDARY
from .damping import FIRST_RADIUS, GOOD, GROWTH, POOR, SHRINK
from .default import ACCEPTABLE
from .scaling import FADED, LARGEST_RAISE

MOST_TRIALS = 100  # a fit that needs more is better served by the default method's safeguards
RADIUS_ITERATIONS = 4
LEAST_DAMPING = 1e-10  # for a singular model
HELD_BACK = 3  # steps in a row that stop short of a bound, after which it counts as active
LINEAR = 1e-2  # and so it does after one whose gain ratio is this close to 1
SUSPICIOUS_RATIO = 0.5  # a last gain ratio this far from 1 casts doubt on a given Jacobian


class Results(NamedTuple):
    """`inverse` is that of JᵀJ on the free face, whose dimension is `rank`."""

    x: Array
    cost: Array
    inverse: Array
    rank: Array
    status: Array
    nit: Array
    nfev: Array


@dataclass
class _Fits:
    """The state of the fits that are still running."""

    index: Array
    low: Array  # limits of x, then of rows @ x
    high: Array
    sides: Array  # which of them are active
    x: Array
    cost: Array
    gram: Array
    gradient: Array
    exact: Array
    error: Array
    largest: Array  # running maxima of the column norms
    sizes: Array  # and of |x|
    radius: Array
    held_back: Array
    ratio: Array  # of the last accepted step
    nit: Array

    def some(self, chosen: Array) -> "_Fits":
        return _Fits(*(getattr(self, field.name).take(chosen, axis=-1) for field in fields(self)))

    @property
    def norms(self) -> Array:
        return np.sqrt(diagonal(self.gram))


class BatchedMethod:
    """Solves the fits of one problem, from feasible starts."""

    def __init__(
        self, problem: BatchProblem, rows: Array, tolerances: Tolerances, max_nfev: float
    ) -> None:
        self.problem, self.rows, self.tolerances = problem, rows, tolerances
        self.max_nfev = int(min(max_nfev, MOST_TRIALS))

    def solve(self, x: Array, low: Array, high: Array) -> Results:
        """Iterate from the (n, b) starts x. `low` and `high` limit x, and then rows @ x."""
        (n, count), fits = x.shape, self._start(x, low, high)
        self.is_bounded = bool(np.isfinite(low).any() or np.isfinite(high).any())
        counts = (np.zeros(count, dtype=int) for _ in range(4))
        results = Results(x.copy(), np.zeros(count), np.zeros((n, n, count)), *counts)
        for nfev in range(1, self.max_nfev):
            d, sides, offer = self._step(fits, fits.gram)
            status = meets_tolerances(self.tolerances, fits.x, fits.cost, fits.norms, d, offer)
            if (ended := np.flatnonzero(status)).size:
                parts = status[ended], d[:, ended], sides[:, ended]
                self._finish(fits.some(ended), *parts, nfev, results)
            can_go_on = np.isfinite(fits.cost + total(fits.norms)) & (fits.radius > 0)
            going = np.flatnonzero((status == 0) & can_go_on)
            if not going.size:
                break
            if going.size < status.size:
                fits = fits.some(going)
                d = d[:, going]
                sides = sides[:, going]
                offer = offer[going]
            self._iterate(fits, d, sides, offer)
        return results

    def _start(self, x: Array, low: Array, high: Array) -> _Fits:
        n, count = x.shape
        index, unlimited = np.arange(count), np.full(count, np.inf)
        offsets = difference_offsets(x, abs(x), None, low[:n], high[:n])
        cost, linear = self.problem.evaluate(index, x, offsets, unlimited, unlimited)
        norms = np.sqrt(diagonal(linear.gram))
        radius = FIRST_RADIUS * np.sqrt(np.maximum(total((norms * x) ** 2), 2 * cost))
        sides = -(low == high).astype(np.int8)
        zeros = np.zeros(count, dtype=int)
        state = norms, abs(x), radius, zeros, np.ones(count), zeros.copy()
        return _Fits(index, low, high, sides, x.copy(), cost, *linear, *state)

    def _step(self, fits: _Fits, hessian: Array) -> tuple[Array, Array, Array]:
        """The minimisers of the models over C, their faces, and the decreases that they promise."""
        if self.is_bounded:
            values = constrained_values(self.rows, fits.x)
            low, high = fits.low - values, fits.high - values
            programs = Programs(self._stiffened(fits, hessian), fits.gradient, low, high, self.rows)
            d, sides = minimize(programs, fits.sides)
        else:
            factor = cholesky(hessian)
            d = -backward(factor, forward(factor, fits.gradient))
            sides = fits.sides
        return d, sides, _predicted(fits, d)

    def _stiffened(self, fits: _Fits, hessian: Array) -> Array:
        """Steps keep the equalities, so curvature across them is free, and may make up a rank."""
        n = len(hessian)
        for row in self.rows[fits.low[n:, 0] == fits.high[n:, 0]]:
            weight = 1 / total(row[row != 0, None] ** 2 / diagonal(fits.gram)[row != 0])
            hessian = hessian + np.outer(row, row)[:, :, None] * weight
        return hessian

    def _iterate(self, fits: _Fits, d: Array, sides: Array, predicted: Array) -> None:
        """Damp the steps that are too long, try them all, and accept or reject each."""
        scale, n = _scale(fits), len(d)
        long = np.flatnonzero(~(total((scale * d) ** 2) <= (1.1 * fits.radius) ** 2))
        if long.size:
            some, sides = fits.some(long), sides.copy()
            kept = some.sides * (sides[:, long] == some.sides)
            hessian = _damped(some, scale[:, long], self.rows, kept)
            d[:, long], sides[:, long], predicted[long] = self._step(some, hessian)
        lb, ub, x = fits.low[:n], fits.high[:n], fits.x + d
        if self.is_bounded:
            share = self._approach(fits, d, predicted)
            d = d * share
            predicted = _predicted(fits, d)
            sides = sides * ((share == 1) | (sides == fits.sides))
            x = _snap(fits.x + d, sides, lb, ub)
        length = np.sqrt(total((scale * d) ** 2))
        failed = ~(predicted > 0)
        x[:, failed] = fits.x[:, failed]  # the model never gets NaN

        offsets = difference_offsets(x, fits.sizes, fits.norms, lb, ub)
        limit = np.where(failed, -np.inf, fits.cost - ACCEPTABLE * predicted)
        cost, linear = self.problem.evaluate(fits.index, x, offsets, limit, np.sqrt(2 * predicted))
        norms = np.sqrt(diagonal(linear.gram))
        faded = (norms < FADED * np.sqrt(cost / fits.cost) * fits.norms) & (abs(d) >= abs(fits.x))
        accepted = (cost < limit) & np.isfinite(total(norms)) & ~faded.any(axis=0)
        ratio = (fits.cost - cost) / predicted
        ratio = np.where(accepted | (ratio <= ACCEPTABLE), ratio, -np.inf)
        _resize(fits, d, length, predicted, ratio)
        fits.radius[failed | (length <= self.tolerances.xtol**1.5 * total(scale * abs(x)))] = 0.0

        new = {"x": x, "cost": cost, "sides": sides, "ratio": ratio, **linear._asdict()}
        new.update(largest=np.maximum(fits.largest, norms), sizes=np.maximum(fits.sizes, abs(x)))
        everyone = accepted.all()
        for name, value in new.items():
            setattr(
                fits, name, value if everyone else np.where(accepted, value, getattr(fits, name))
            )
        fits.nit += accepted

    def _approach(self, fits: _Fits, d: Array, predicted: Array) -> Array:
        """The share of each step to take. It stops short of a bound not known to be active."""
        n = len(d)
        share_of_room = np.fmax.reduce(
            d / (np.where(d > 0, fits.high[:n], fits.low[:n]) - fits.x), axis=0
        )
        linear = (fits.held_back > 0) & (abs(fits.ratio - 1) < LINEAR)
        lands = linear | (fits.held_back >= HELD_BACK) | (predicted <= NEAR_MINIMUM * fits.cost)
        near = share_of_room > TO_BOUNDARY
        fits.held_back = np.where(near, fits.held_back + 1, 0)
        return np.where(near & ~lands, TO_BOUNDARY / np.minimum(share_of_room, 1.0), 1.0)

    def _finish(
        self, fits: _Fits, status: Array, d: Array, sides: Array, nfev: int, results: Results
    ) -> None:
        """Record the fits that the judge passes, after their last step if that lowers the cost."""
        n, at = len(d), fits.index
        x = _snap(fits.x + d, sides, fits.low[:n], fits.high[:n])
        sides = sides.copy()
        sides[:n] |= (x == fits.low[:n]) | (x == fits.high[:n])
        inverse = Face(self._stiffened(fits, fits.gram), self.rows, sides).inverse()
        rank = np.nan_to_num(total(total(inverse * fits.gram))).round().clip(0, n)  # of a projector
        state = fits.x, fits.cost, fits.norms, diagonal(inverse), fits.error
        passed = is_regular(self.tolerances, *state)
        if self.problem.curves.has_jacobian:
            passed &= (abs(fits.ratio - 1) < SUSPICIOUS_RATIO) | (status == 3)
        if self.problem.loss:
            inverse = Face(self._stiffened(fits, fits.exact), self.rows, sides).inverse()
            passed &= is_regular(self.tolerances, *state[:3], diagonal(inverse), fits.error)
        cost = self.problem.costs(at, x)
        lower = cost <= fits.cost
        passed &= lower | ((x == fits.x) | (sides[:n] == 0)).all(axis=0)  # else it is off its face
        results.x[:, at] = np.where(lower, x, fits.x)
        results.cost[at] = np.fmin(cost, fits.cost)
        results.inverse[..., at] = inverse
        results.status[at] = status * passed
        results.rank[at] = rank
        results.nit[at], results.nfev[at] = fits.nit + lower, nfev + 1


def _predicted(fits: _Fits, d: Array) -> Array:
    return -total(d * (fits.gradient + 0.5 * multiply(fits.gram, d)))


def _snap(x: Array, sides: Array, lb: Array, ub: Array) -> Array:
    sides = sides[: len(x)]
    return np.where(sides < 0, lb, np.where(sides > 0, ub, np.minimum(np.maximum(x, lb), ub)))


def _scale(fits: _Fits) -> Array:
    """D, by the rule of `Scaling`."""
    scale = np.where(fits.largest > 0, fits.largest, 1.0)
    largest_term = np.maximum((fits.largest * fits.sizes).max(axis=0), np.sqrt(2 * fits.cost))
    return np.where(fits.sizes, np.minimum(largest_term / fits.sizes, LARGEST_RAISE * scale), scale)


def _damped(fits: _Fits, scale: Array, rows: Array, sides: Array) -> Array:
    """JᵀJ + mu D², with the mu that makes the step on the face `sides` as long as the radius."""
    mu, squares = np.full(fits.cost.size, LEAST_DAMPING), scale**2
    gaps = np.zeros((len(rows), mu.size))
    for count in range(RADIUS_ITERATIONS + 1):
        hessian = fits.gram.copy()
        diagonal(hessian)[:] += mu * squares
        if count < RADIUS_ITERATIONS:
            # Newton's method on 1 / length, which is concave and nearly linear in mu (Moré 1978)
            face = Face(hessian, rows, sides)
            d = face.step(fits.gradient, gaps)[0]
            square = total(squares * d * d)
            change = -total(squares * d * face.step(squares * d, gaps)[0])
            mu = np.fmax(mu, mu + (np.sqrt(square) / fits.radius - 1) * square / change)
    return hessian


def _resize(fits: _Fits, d: Array, length: Array, predicted: Array, ratio: Array) -> None:
    """The rule of `TrustRegion.update`."""
    slope = -total(d * fits.gradient)
    share = np.fmin(np.fmax(0.5 * slope / (slope - ratio * predicted), SHRINK[0]), SHRINK[1])
    grown = np.where(ratio > GOOD, np.maximum(fits.radius, GROWTH * length), fits.radius)
    fits.radius = np.where(ratio < POOR, share * np.fmin(length, fits.radius), grown)
