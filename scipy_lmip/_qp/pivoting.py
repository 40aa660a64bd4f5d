"""The damped model over a polyhedron, by block pivoting (the primal-dual active-set method).

Each round solves on one face, then changes every constraint that is violated or pulls the wrong
way. So a round costs one factorisation, however many constraints change. It usually ends in a few
rounds, but it can cycle, and callers keep a slower method in reserve.
"""

import numpy as np

from .._common import Array, norm, scaled
from .._linalg.model import Model
from .polyhedron import FEASIBILITY, ROUNDING, Polyhedron, Solution

ROUNDS = 30
PATIENCE = 2  # rounds allowed that fail to make enough progress
PROGRESS = 0.8  # enough progress: the number of changes falls to this share of its least so far
SLOPE_NOISE = 1e-14  # a scaled multiplier below this share of the residual has no sign
PENALTY = 1e9  # weight of an active row; each multiplier update gains up to this factor
MULTIPLIER_UPDATES = 12
ROWS_FLOOR = 1e-10  # damping that keeps a face's matrix nonsingular under that weight


def pivot(
    model: Model, mu: float, polyhedron: Polyhedron, sides: Array, share: float
) -> Solution | None:
    """Minimise the model, starting from the face `sides`.

    A feasible point that has `share` of the decrease in sight is good enough. The result is not
    `settled` if the rounds ran out, and None if no feasible point was met.
    """
    x, n = model.x, polyhedron.n
    values = polyhedron.values(x)
    low, high = polyhedron.low - values, polyhedron.high - values
    lengths = polyhedron.lengths(model.scale) if polyhedron.has_rows else 1 / model.scale
    noise = SLOPE_NOISE * norm(model.residual)
    sides = np.where(polyhedron.equal, np.int8(-1), sides)
    best, most = None, -np.inf
    fewest, patience = np.inf, PATIENCE
    for _ in range(ROUNDS):
        limits = np.where(sides < 0, low, np.where(sides > 0, high, 0.0))
        if sides[n:].any():
            d, multipliers = _on_rows(model, mu, polyhedron, sides, limits, lengths)
        else:
            d, multipliers = _on_bounds(model, mu, sides, limits[:n])
        values = polyhedron.values(d)
        slack = ROUNDING * polyhedron.sizes(abs(x) + abs(d)) if polyhedron.has_rows else 0.0
        below, above = values < low - slack, values > high + slack
        entering = (below | above) & (sides == 0)
        pull = multipliers * sides * lengths
        leaving = (pull < -noise) & ~polyhedron.equal
        changes = np.count_nonzero(entering) + np.count_nonzero(leaving)
        point = polyhedron.snap(x + d, sides)
        if not polyhedron.has_rows or polyhedron.contains(point, FEASIBILITY, abs(x) + abs(d)):
            if not changes:
                return Solution(point, sides, multipliers, model.jacobian.accurate)
            gained = model.decrease(point - x, mu)
            if gained > most:
                best, most = Solution(point, sides, multipliers, False), gained
            if share < 1 and gained > 0:
                in_sight = model.decrease(d, mu) + norm(pull[leaving]) ** 2
                if gained >= share * in_sight:
                    return Solution(point, sides, multipliers, model.jacobian.accurate)
        patience -= changes > PROGRESS * fewest
        fewest = min(fewest, changes)
        if patience < 0 or not changes:
            break
        sides = np.where(entering, above.astype(np.int8) - below, sides * ~leaving)
    return best


def _on_bounds(model: Model, mu: float, sides: Array, pinned: Array) -> tuple[Array, Array]:
    """The minimiser and the multipliers on a face that holds only bounds."""
    multipliers = np.zeros(sides.size)
    if not sides.any():
        return model.minimizer(mu), multipliers
    free = np.flatnonzero(sides[: pinned.size] == 0)
    d = model.face_minimizer(mu, free, pinned)
    multipliers[: d.size] = -model.slope(d, mu)
    multipliers[free] = 0.0
    return d, multipliers


def _on_rows(
    model: Model, mu: float, polyhedron: Polyhedron, sides: Array, limits: Array, lengths: Array
) -> tuple[Array, Array]:
    """The same on a face with rows, by the method of multipliers, which allows dependent rows."""
    n = polyhedron.n
    free, active = np.flatnonzero(sides[:n] == 0), np.flatnonzero(sides[n:])
    weights = np.sqrt(PENALTY * (1 + mu)) / lengths[n + active]
    rows = scaled(polyhedron.sparse_rows[active], weights)
    targets = weights * limits[n + active]
    d, estimates = limits[:n].copy(), np.zeros(active.size)
    if free.size:
        damping = max(mu, ROWS_FLOOR) / lengths[free] ** 2
        solve = model.jacobian.factor(damping, free, rows[:, free]).solve
        gaps, previous = rows @ d - targets, np.inf
        for _ in range(MULTIPLIER_UPDATES):
            move = solve((model.slope(d, mu) + rows.T @ (estimates + gaps))[free])
            d[free] -= move
            gaps = rows @ d - targets
            estimates += gaps
            size = norm(move / lengths[free])
            if size <= ROUNDING * model.length(d) or size > 0.9 * previous:
                break
            previous = size
    multipliers = np.zeros(sides.size)
    multipliers[:n] = -(model.slope(d, mu) + rows.T @ estimates)
    multipliers[free] = 0.0
    multipliers[n + active] = weights * estimates
    return d, multipliers
