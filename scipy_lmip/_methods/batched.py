"""The trust-region iteration for many small fits at once. The last axis runs over the fits.

Each fit has its own radius. The rules for it, the scale and the bounds are the default method's.
"""

from dataclasses import dataclass, fields

import numpy as np

from .._common import Array
from .._linalg.batched import backward, cholesky, diagonal, forward, multiply, total
from .._problem.arguments import Tolerances
from .._problem.batched import BatchProblem, difference_offsets
from .._subproblem.programs.batched import Face, Programs, constrained_values, minimize
from .approach import NEAR_MINIMUM, TO_BOUNDARY, shares_of_room
from .convergence import SLOW_GAIN, SLOW_STEPS
from .damping import FIRST_RADIUS, GOOD, GROWTH, POOR, shrunk
from .default import ACCEPTABLE
from .path import are_apart, geometric
from .reach import LEAP, sizes_of
from .scaling import FADED, evened

RADIUS_ITERATIONS = 4
LEAST_DAMPING = 1e-13  # for a singular model
HELD_BACK = 3  # steps in a row that stop short of a bound, after which it counts as active
LINEAR = 1e-2  # and so it does after one whose gain ratio is this close to 1


@dataclass
class Fits:
    """The state of the fits that are still running. A radius of 0 marks one that has stalled."""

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
    is_geometric: Array  # the path of its damped steps
    slow: Array  # steps in a row that have gained next to nothing
    nit: Array
    nfev: Array

    def some(self, chosen: Array) -> "Fits":
        return Fits(*(getattr(self, field.name).take(chosen, axis=-1) for field in fields(self)))

    def finite(self) -> "Fits":
        is_finite = np.isfinite(self.cost + total(self.norms))
        return self if is_finite.all() else self.some(np.flatnonzero(is_finite))

    @staticmethod
    def joined(parts: list["Fits"]) -> "Fits":
        names = [field.name for field in fields(Fits)]
        return Fits(*(np.concatenate([getattr(p, name) for p in parts], -1) for name in names))

    @property
    def norms(self) -> Array:
        return np.sqrt(diagonal(self.gram))


class BatchedMethod:
    """The steps of the fits of one problem."""

    def __init__(self, problem: BatchProblem, rows: Array, tolerances: Tolerances) -> None:
        self.problem, self.rows, self.tolerances = problem, rows, tolerances
        self.is_bounded = True

    def start(self, index: Array, x: Array, low: Array, high: Array) -> Fits:
        """The fits `index` at the feasible (n, b) points x."""
        n, count = x.shape
        unlimited = np.full(count, np.inf)
        offsets = difference_offsets(x, abs(x), None, low[:n], high[:n])
        cost, linear = self.problem.evaluate(index, x, offsets, unlimited, unlimited)
        norms = np.sqrt(diagonal(linear.gram))
        radius = FIRST_RADIUS * np.sqrt(np.maximum(total((norms * x) ** 2), 2 * cost))
        sides = -(low == high).astype(np.int8)
        zeros = np.zeros(count, dtype=int)
        state = norms, abs(x), radius, zeros, np.ones(count), zeros > 0, zeros, zeros, zeros + 1
        return Fits(index, low, high, sides, x.copy(), cost, *linear, *state)

    def step(self, fits: Fits, hessian: Array) -> tuple[Array, Array, Array]:
        """The minimisers of the models over C, their faces, and the decreases that they promise."""
        if self.is_bounded:
            values = constrained_values(self.rows, fits.x)
            low, high = fits.low - values, fits.high - values
            programs = Programs(self.stiffened(fits, hessian), fits.gradient, low, high, self.rows)
            d, sides = minimize(programs, fits.sides)
        else:
            factor = cholesky(hessian)
            d = -backward(factor, forward(factor, fits.gradient))
            sides = fits.sides
        return d, sides, _predicted(fits, d)

    def stiffened(self, fits: Fits, hessian: Array) -> Array:
        """Steps keep the equalities, so curvature across them is free, and may make up a rank."""
        n = len(hessian)
        for row in self.rows[fits.low[n:, 0] == fits.high[n:, 0]]:
            weight = 1 / total(row[row != 0, None] ** 2 / diagonal(fits.gram)[row != 0])
            hessian = hessian + np.outer(row, row)[:, :, None] * weight
        return hessian

    def iterate(self, fits: Fits, d: Array, sides: Array, predicted: Array) -> None:
        """Damp the steps that are too long, try them all, and accept or reject each."""
        scale, n = _scale(fits, d), len(d)
        long = np.flatnonzero(~(total((scale * d) ** 2) <= (1.1 * fits.radius) ** 2))
        if long.size:
            some, sides = fits.some(long), sides.copy()
            kept = some.sides * (sides[:, long] == some.sides)
            hessian = _damped(some, scale[:, long], self.rows, kept)
            d[:, long], sides[:, long], predicted[long] = self.step(some, hessian)
        lb, ub, x = fits.low[:n], fits.high[:n], fits.x + d
        if self.is_bounded:
            share = self._approach(fits, d, predicted)
            d = d * share
            predicted = _predicted(fits, d)
            sides = sides * ((share == 1) | (sides == fits.sides))
            x = snap(fits.x + d, sides, lb, ub)
        length = np.sqrt(total((scale * d) ** 2))
        has_choice = np.zeros(length.size, dtype=bool)
        has_choice[long] = not len(self.rows)
        if (bent := has_choice & fits.is_geometric).any():
            y = geometric(fits.x, d)
            x = np.where(bent & ((lb < y) & (y < ub) | (x == fits.x)).all(axis=0), y, x)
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
        less = shrunk(np.fmin(length, fits.radius), -total(d * fits.gradient), ratio * predicted)
        more = np.maximum(fits.radius, (ratio > GOOD) * GROWTH * length)
        fits.radius = np.where(ratio < POOR, less, more)
        turns = has_choice & ~(ratio > POOR) & are_apart(fits.x, d)
        fits.is_geometric = fits.is_geometric ^ turns
        gain = (fits.cost - cost) / abs(fits.cost)
        weight = np.where(gain <= self.tolerances.ftol, SLOW_STEPS, 1)
        fits.slow = np.where(accepted, (fits.slow + weight) * (gain <= SLOW_GAIN), fits.slow)
        fits.radius[failed | (length <= self.tolerances.xtol * total(fits.norms * abs(x)))] = 0.0

        new = {"x": x, "cost": cost, "sides": sides, "ratio": ratio, **linear._asdict()}
        new.update(largest=np.maximum(fits.largest, norms), sizes=np.maximum(fits.sizes, abs(x)))
        everyone = accepted.all()
        for name, value in new.items():
            setattr(
                fits, name, value if everyone else np.where(accepted, value, getattr(fits, name))
            )
        fits.nit, fits.nfev = fits.nit + accepted, fits.nfev + 1

    def _approach(self, fits: Fits, d: Array, predicted: Array) -> Array:
        """The share of each step to take. It stops short of a bound not known to be active."""
        n = len(d)
        share_of_room = np.fmax.reduce(shares_of_room(fits.x, d, fits.low[:n], fits.high[:n]))
        linear = (fits.held_back > 0) & (abs(fits.ratio - 1) < LINEAR)
        lands = linear | (fits.held_back >= HELD_BACK) | (predicted <= NEAR_MINIMUM * fits.cost)
        near = share_of_room > TO_BOUNDARY
        fits.held_back = np.where(near, fits.held_back + 1, 0)
        return np.where(near & ~lands, TO_BOUNDARY / np.minimum(share_of_room, 1.0), 1.0)


def _predicted(fits: Fits, d: Array) -> Array:
    return -total(d * (fits.gradient + 0.5 * multiply(fits.gram, d)))


def snap(x: Array, sides: Array, lb: Array, ub: Array) -> Array:
    sides = sides[: len(x)]
    return np.where(sides < 0, lb, np.where(sides > 0, ub, np.minimum(np.maximum(x, lb), ub)))


def _scale(fits: Fits, d: Array) -> Array:
    """D, given the undamped steps. No variable leaps, for here none can prove F linear in it."""
    scale = np.where(fits.largest > 0, fits.largest, 1.0)
    scale = evened(scale, fits.sizes, np.sqrt(2 * abs(fits.cost)), d)
    return np.maximum(scale, fits.radius / (LEAP * sizes_of(fits.x)))


def _damped(fits: Fits, scale: Array, rows: Array, sides: Array) -> Array:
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
