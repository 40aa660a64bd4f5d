"""The damped model over a polyhedron, by block pivoting (the primal-dual active-set method).

Each round solves on one face, then changes every constraint that is violated or pulls the wrong
way. So a round costs one factorisation, however many constraints change. It usually ends in a few
rounds, but it can cycle, and callers keep a slower method in reserve.
"""

from collections.abc import Iterator

import numpy as np

from .._common import Array, norm, scaled
from .._linalg.model import Model
from .polyhedron import FEASIBILITY, ROUNDING, Polyhedron, Solution

ROUNDS = 40
PATIENCE = 2  # rounds allowed that fail to make enough progress
PROGRESS = 0.8  # enough progress: the number of changes falls to this share of its least so far
STRAGGLERS = 1e-4  # so few changes, as a share of all constraints, always count as progress
NEAR_ZERO = 1e-2  # share of the typical variable below which one counts as near zero
SLOPE_NOISE = 1e-14  # a scaled multiplier below this share of the residual has no sign
ROWS_NOISE = 1e-9  # the same where heavily weighted rows add their rounding
# Range of the weight of an active row. A chain of k rows needs k² to converge, and the rounding in
# the multipliers grows with it.
PENALTY = (1e5, 1e9)
HEAVIEST = 1e12  # for chains so long that they need more
MULTIPLIER_UPDATES = 30
SETTLED = 1e-4  # they end once the rows hold and the last moved the step by less than this share
ROWS_FLOOR = 1e-10  # damping that keeps a face's matrix nonsingular under that weight

Estimates = Iterator[tuple[Array, Array]]


def pivot(
    model: Model, mu: float, polyhedron: Polyhedron, sides: Array, share: float
) -> Solution | None:
    """Minimise the model, starting from the face `sides`.

    A feasible point that has `share` of the decrease in sight is good enough. The result is not
    `settled` if the rounds ran out, and None if no feasible point was met.
    """
    x, n, has_rows = model.x, polyhedron.n, polyhedron.has_rows
    values = polyhedron.values(x)
    low, high = polyhedron.low - values, polyhedron.high - values
    lengths = polyhedron.lengths(model.scale) if has_rows else 1 / model.scale
    extent = norm(model.residual)
    sides = np.where(polyhedron.equal, np.int8(-1), sides)
    best, most = None, -np.inf
    fewest, patience = np.inf, PATIENCE
    for _ in range(ROUNDS):
        limits = np.where(sides < 0, low, np.where(sides > 0, high, 0.0))
        if sides[n:].any():
            estimates = _on_rows(model, mu, polyhedron, sides, limits, lengths)
        else:
            estimates = _on_bounds(model, mu, sides, limits[:n])
        for d, multipliers in estimates:  # a better one is asked for only if the face looks right
            values = polyhedron.values(d)
            size = reference_size(model, d) if has_rows else None
            slack = 0.0 if size is None else ROUNDING * polyhedron.sizes(size)
            below, above = values < low - slack, values > high + slack
            entering = (below | above) & (sides == 0)
            pull = multipliers * sides * lengths
            noise = ROWS_NOISE * (extent + model.length(d)) if has_rows else SLOPE_NOISE * extent
            leaving = (pull < -noise) & ~polyhedron.equal
            if entering.any():
                break
        changes = int(np.count_nonzero(entering) + np.count_nonzero(leaving))
        point = polyhedron.snap(x + d, sides)
        if not has_rows or polyhedron.contains(point, FEASIBILITY, size):
            solution = Solution(point, sides, multipliers, model.jacobian.accurate)
            if not changes:
                return solution
            gained = model.decrease(point - x, mu)
            if gained > most:
                best, most = solution._replace(settled=False), gained
            on_face = model.decrease(d, mu) if entering.any() else gained
            if share < 1 and gained >= share * (on_face + norm(pull[leaving]) ** 2) > 0:
                return solution
        patience -= changes > max(PROGRESS * fewest, STRAGGLERS * sides.size)
        fewest = min(fewest, changes)
        if patience < 0 or not changes:
            break
        sides = np.where(entering, above.astype(np.int8) - below, sides * ~leaving)
    return best


def reference_size(model: Model, d: Array) -> Array:
    """The size by which each variable's rounding is judged. Near zero it comes from the others."""
    typical = (model.length(model.x) + norm(model.residual)) / np.sqrt(d.size)
    return abs(model.x) + abs(d) + NEAR_ZERO * typical / model.scale


def _on_bounds(model: Model, mu: float, sides: Array, pinned: Array) -> Estimates:
    """The minimiser and the multipliers on a face that holds only bounds."""
    multipliers = np.zeros(sides.size)
    if not sides.any():
        yield model.minimizer(mu), multipliers
        return
    free = np.flatnonzero(sides[: pinned.size] == 0)
    d = model.face_minimizer(mu, free, pinned)
    multipliers[: d.size] = -model.slope(d, mu)
    multipliers[free] = 0.0
    yield d, multipliers


def _on_rows(
    model: Model, mu: float, polyhedron: Polyhedron, sides: Array, limits: Array, lengths: Array
) -> Estimates:
    """The same on a face with rows, by the method of multipliers, which allows dependent rows."""
    n = polyhedron.n
    free, active = np.flatnonzero(sides[:n] == 0), np.flatnonzero(sides[n:])
    moving = free if free.size < n else slice(None)
    penalty = max(np.clip(1e3 * active.size**2, *PENALTY), min(active.size**2, HEAVIEST))
    weights = np.sqrt(penalty * (1 + mu)) / lengths[n + active]
    rows = scaled(polyhedron.sparse_rows[active], weights)
    targets = weights * limits[n + active]
    d, forces = limits[:n].copy(), np.zeros(active.size)
    gaps, slope = rows @ d - targets, model.slope(d, mu)

    def multipliers() -> Array:
        found = np.zeros(sides.size)
        found[:n] = -(slope + rows.T @ forces)
        found[free] = 0.0
        found[n + active] = weights * forces
        return found

    if free.size:
        damping = max(mu, ROWS_FLOOR) / lengths[free] ** 2
        part = (free, rows[:, free]) if free.size < n else (None, rows)
        solve, fit = model.jacobian.factor(damping, *part)
        allowed = ROUNDING * weights * polyhedron.sizes(reference_size(model, d))[n + active]
        pinned_residual, pinned_gaps = model.residual + model.jacobian.dot(d), gaps
        sizes, rough = [np.inf, np.inf], True
        for count in range(MULTIPLIER_UPDATES):
            if fit:
                move = d[moving] + fit(np.concatenate([pinned_residual, forces + pinned_gaps]))
            else:
                move = solve((slope + rows.T @ (forces + gaps))[moving])
            d[moving] -= move
            gaps, slope = rows @ d - targets, model.slope(d, mu)
            forces += gaps
            sizes.append(norm(move / lengths[:n][moving]))
            settled = sizes[-1] <= SETTLED * model.length(d)
            if (settled and (abs(gaps) <= allowed).all()) or sizes[-1] >= 0.8 * sizes[-3]:
                break
            if rough and (settled or count or fit):
                rough = False
                yield d, multipliers()
    yield d, multipliers()
