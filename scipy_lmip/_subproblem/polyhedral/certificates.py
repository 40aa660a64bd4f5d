"""What multipliers prove, whichever solver they came from. It takes only products to check."""

import numpy as np

from ..._common import Array, inner, norm
from ..._linalg.model import Model
from ..._problem.polyhedron import FEASIBILITY, ROUNDING, Polyhedron
from .program import Program

REMOTE = 1e6  # a set counts as empty if any point of it would be this many times too far out


def duality_gap(
    model: Model, mu: float, polyhedron: Polyhedron, x: Array, forces: Array, least: float
) -> float:
    """The most that the model can gain beyond the feasible point x, by the multipliers `forces`.

    It is what they leave of the slope, if the curvature is no less than `least`, and their work on
    the way to their limits. Wrong multipliers can only make it larger.
    """
    n, used = x.size, forces.nonzero()[0]
    limits = np.where(forces[used] > 0, polyhedron.high[used], polyhedron.low[used])
    room = np.sign(forces[used]) * (limits - polyhedron.values(x)[used])
    room = np.maximum(room - ROUNDING * polyhedron.sizes(abs(x))[used], 0.0)
    slope = model.gradient if x is model.x else model.slope(x - model.x, mu)
    left = (slope + forces[:n] + polyhedron.columns @ forces[n:]) / model.scale
    return inner(abs(forces[used]), room) + 0.5 * norm(left) ** 2 / (least + mu)


def purified(program: Program, mu: float, forces: Array) -> Array:
    """Multipliers that diverge, less their part that balances the model's slope."""
    n, sizes = program.polyhedron.n, abs(forces / program.weights)
    held = sizes > sizes.max() / REMOTE
    y = forces[n:] * held[n:]
    change = program.face(mu, held).solve(program.polyhedron.columns @ y, 0 * y)[1]
    return np.concatenate([forces[:n], y + change])


def proves_empty(program: Program, forces: Array, d: Array) -> bool:
    """Whether the rows, added up with these multipliers, contradict the bounds (Farkas's lemma).

    d is the step that came nearest to meeting them.
    """
    polyhedron, n = program.polyhedron, d.size
    y = forces[n:] * np.isfinite(np.where(forces[n:] > 0, program.high[n:], program.low[n:]))
    forces = np.concatenate([-(polyhedron.columns @ y), y])
    limits = np.where(forces > 0, program.high, program.low)
    is_limited = np.isfinite(limits)
    margin = -inner(forces[is_limited], limits[is_limited])
    if not margin > 0:
        return False
    size = program.size(d)
    rounding = FEASIBILITY * inner(abs(y), polyhedron.sizes(size)[n:])
    return margin > rounding + REMOTE * inner(abs(forces[:n]), size * ~is_limited[:n])
