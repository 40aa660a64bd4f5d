"""The model with a second-order term S, on one face, by projected conjugate gradients.

The face's own Gauss-Newton solve is the preconditioner, so each iteration costs one solve and one
product with S.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..._common import Array, Product, inner
from ..._linalg.model import Model
from .program import Estimate

ITERATIONS = 20
FORCING = 1e-3  # the share of the step's curvature that they may leave to be gained
FLATTEST = 0.03  # of the Gauss-Newton curvature; a step along a flatter direction is cut short


class NewtonStep(NamedTuple):
    """A step on the face, with the multipliers of the face's rows."""

    d: Array
    multipliers: Array
    bend: float  # dᵀS d


def newton_on_face(
    model: Model,
    mu: float,
    terms: tuple[Product, Product],
    solve: Callable[[Array], Estimate],
    solve_mu: float,
    plain: Array,
) -> NewtonStep | None:
    """The minimiser, or None if the curvature is negative from the start.

    `solve` maps a gradient to a move within the face, under the damping `solve_mu`. `plain` is the
    Gauss-Newton step under that damping. `terms` are S, and the curvature of the face itself.
    """
    product, of_face = terms

    def usual_curvature(v: Array) -> float:
        return inner(v, model.jacobian.normal_dot(v) + of_face(v))

    # Start from the part of that step which only meets the constraints: the rest may be far off.
    d = plain - solve(model.gradient)[0]
    is_slight = model.length(d) ** 2 <= FORCING * model.length(plain) ** 2
    bend_gradient = 0 * d if is_slight else product(d)
    direction = 0 * d
    size = 1.0
    gained = 0.0
    for count in range(ITERATIONS + 1):
        slope, before = model.slope(d, mu) + bend_gradient + of_face(d - plain), size
        descent, multipliers = solve(slope)
        size = usual_curvature(descent) + solve_mu * model.length(descent) ** 2
        if not size > FORCING * gained or count == ITERATIONS:
            break
        direction = descent + (size / before) * direction
        image = product(direction)
        usual = usual_curvature(direction)
        curvature = usual + inner(direction, image) + mu * model.length(direction) ** 2
        if not curvature > 0:
            if not count:
                return None
            break
        length = size / max(curvature, FLATTEST * usual)
        d, bend_gradient = d + length * direction, bend_gradient + length * image
        gained += length * size
        if curvature < FLATTEST * usual:
            break
    return NewtonStep(d, multipliers, inner(d, bend_gradient))
