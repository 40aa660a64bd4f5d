"""What multipliers prove, whichever solver they came from. It takes only products to check."""

import numpy as np

from ..._common import Array, inner, norm
from ..._linalg.jacobian import RANK_FLOOR
from ..._linalg.model import Model
from ..._problem.polyhedron import FEASIBILITY, Polyhedron
from .program import Face, Program

REMOTE = 1e6  # a set counts as empty if any point of it would be this many times too far out


def is_minimum(
    model: Model, mu: float, polyhedron: Polyhedron, at: tuple[Array, Array], allowed: float
) -> bool:
    """Whether multipliers prove that the model gains no more than is `allowed` beyond a point.

    `at` holds that feasible point and them. The duality gap is their work on the way to their
    limits, and the gain from the slope that they leave. Wrong ones can only make it larger.
    """
    x, forces = at[0], polyhedron.signed(at[1])
    slope = model.gradient if x is model.x else model.slope(x - model.x, mu)
    left = slope + forces[: x.size] + polyhedron.columns @ forces[x.size :]
    allowed -= float(np.maximum(polyhedron.work(forces, x), 0.0).sum())
    square, least = 0.5 * norm(left / model.scale) ** 2, mu + RANK_FLOOR
    if square <= allowed * least or not (square <= allowed * (1 + mu) and model.jacobian.direct):
        return square <= allowed * least
    # Between these two bounds the curvature along that slope decides.
    return 0.5 * inner(left, model.jacobian.factor(least * model.scale**2).solve(left)) <= allowed


def purified(program: Program, mu: float, forces: Array) -> Array:
    """Multipliers that diverge, less their part that balances the model's slope."""
    n, sizes = program.polyhedron.n, abs(forces / program.weights)
    held = sizes > sizes.max() / REMOTE
    for rows in program.polyhedron.cones:  # `signed` puts those of cones right afterwards
        held[rows.at] = False
    y = forces[n:] * (held | program.polyhedron.in_cones)[n:]
    change = Face(program, mu, held).solve(program.polyhedron.columns @ y, 0 * y)[1]
    return np.concatenate([forces[:n], y + change])


def proves_empty(program: Program, forces: Array, d: Array) -> bool:
    """Whether the rows, added up with these multipliers, contradict the bounds (Farkas's lemma).

    d is the step that came nearest to meeting them.
    """
    polyhedron, n = program.polyhedron, d.size
    y = polyhedron.signed(forces)[n:]
    forces = np.concatenate([-(polyhedron.columns @ y), y])
    limits = polyhedron.limits(forces) - polyhedron.values(program.model.x)
    is_limited = np.isfinite(limits)
    margin = -inner(forces[is_limited], limits[is_limited])
    if not margin > 0:
        return False
    size = program.size(d)
    rounding = FEASIBILITY * inner(abs(y), polyhedron.sizes(size)[n:])
    return margin > rounding + REMOTE * inner(abs(forces[:n]), size * ~is_limited[:n])
