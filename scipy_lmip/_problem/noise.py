"""How coarsely a function is computed, from a table of differences (after Moré and Wild 2011)."""

import math

import numpy as np

from .._common import Array, norm
from .._subproblem.programs.workspace import Workspace
from .patterns import Evaluate
from .polyhedron import Polyhedron

POINTS = 6
ORDER = 4  # differences of this order cancel the smooth part
SPACINGS = (1e-12, 1e-9, 1e-6, 1e-4)  # relative; the next is tried while rounding hides the move
SINGLE_SPACING = 1e-5  # a variable that is rounded to single precision moves at this one
ROUNDING = 1e-13  # of the values; so little noise needs no second look
SMALL = 0.1  # roughness beyond this share of the movement may be the shape of the function


def measure_noise(evaluate: Evaluate, domain: Polyhedron | None, x: Array, f: Array) -> float:
    """The norm of the noise in the function's values near x. A kink shows on one side only."""
    direction = np.random.default_rng(0).uniform(0.5, 1.0, x.size) * x
    noise = _noise_along(evaluate, domain, x, f, direction)
    if (
        noise > ROUNDING * norm(f)
        and (other := _noise_along(evaluate, domain, x, f, -direction)) < SMALL**2 * noise
    ):
        return other
    return noise


def _noise_along(
    evaluate: Evaluate, domain: Polyhedron | None, x: Array, f: Array, direction: Array
) -> float:
    def tabulate(spacing: float) -> Array | None:
        for sign in (1, -1):
            end = inside(domain, x, sign * POINTS * spacing * direction)
            points = [x + share * (end - x) for share in np.arange(1, POINTS + 1) / (POINTS + 0.1)]
            table = np.vstack([f, evaluate(points, POINTS)])
            if np.isfinite(table).all():
                return table
        return None

    noise = 0.0
    for spacing in SPACINGS:
        if (table := tabulate(spacing)) is None:
            return noise
        noise = _roughness(table, ORDER)
        changed = np.diff(table, axis=0) != 0
        if changed.any() and changed[:, changed.any(axis=0)].mean() > 0.5:
            break
    # The precise variables alone make F move, so rounding of the others shows only further out.
    if spacing < SINGLE_SPACING / 100 and (table := tabulate(SINGLE_SPACING)) is not None:
        wider = _roughness(table, ORDER)
        if wider < min(SMALL * _roughness(table, 1), 2 * _roughness(table, ORDER + 1)):
            return max(noise, wider)
    return noise


def _roughness(table: Array, order: int) -> float:
    """The noise that would explain the differences of this order. Noise gives the same for all."""
    rough = np.diff(table, order, axis=0)
    return norm(rough.ravel()) / math.sqrt(len(rough) * math.comb(2 * order, order))


def inside(domain: Polyhedron | None, x: Array, move: Array) -> Array:
    """A point of the domain near x + move or x - move."""
    if domain is None:
        return x + move
    move = np.where((x + move > domain.ub) | (x + move < domain.lb), -move, move)
    scale = 1 / np.maximum(abs(x), 1e-8 * abs(x).max(initial=0.0) or 1.0)
    solution = Workspace(domain).project(x + move, scale)
    return solution.x if solution.is_feasible else x
