"""The tests that end most fits: the cost has converged, where the model can be believed."""

import math
from collections.abc import Callable
from typing import Any

from scipy.linalg import lapack
from scipy.linalg.blas import ddot

from .._common import EPS, Array
from .._problem.arguments import Tolerances
from .._problem.plain import Slopes
from .._problem.problem import Point
from . import verdicts
from .offer import WEAK
from .verdicts import Stop

# The offer is off by the square of the Jacobian's error over its least singular value. Up to this
# ratio of the two, that stays below a millionth of the cost.
TRUSTED_ERROR = 1e-3
# A difference probe that changes F by more than this share of itself may have gone beyond where
# F is linear, as it does when a variable has a large offset.
LONG_PROBE = 1e-2


def is_believed(least: Any, error: Any, terms: Any, size: Any) -> Any:
    """Whether J is regular and accurate, for one fit or many. F has this `size` and these `terms`.

    `least` is J's least singular value with unit columns, and `error` is its relative error.
    """
    return (least > WEAK) & (error < TRUSTED_ERROR * least) & (error * terms <= LONG_PROBE * size)


def by_cost(
    tolerances: Tolerances, share: float, cosine: Callable[[], float], is_short: Callable[[], bool]
) -> Stop | None:
    """`gtol` or `ftol`, if one is met where the undamped step offers this share of the cost."""
    ftol, xtol, gtol, _ = tolerances
    if gtol and share <= gtol and (found := min(math.sqrt(share), cosine())) <= gtol:
        return verdicts.by_gtol(found, gtol)
    if not (ftol and share <= ftol):
        return None
    return (
        verdicts.by_ftol_and_xtol(share, ftol, xtol)
        if is_short()
        else verdicts.by_ftol(share, ftol)
    )


def at_regular_point(
    tolerances: Tolerances,
    point: Point,
    d: list[float],
    model: tuple[Slopes, Array, Array, float, float],
) -> Stop | None:
    """Success, or None if the point needs the whole judge. d is the undamped step.

    `model` holds the slopes, their Cholesky factor and gradient, the offer, and F's terms.
    """
    (slopes, triangle, gradient, offer, terms), size = model, math.sqrt(2 * point.cost)
    # The trace of the inverse is at least its largest eigenvalue.
    trace = ddot(slopes.squares, lapack.dpotri(triangle)[0].diagonal())
    if not (trace > 0 and is_believed(trace**-0.5, max(slopes.error, EPS**0.5), terms, size)):
        return None
    return by_cost(
        tolerances,
        abs(offer) / point.cost,
        lambda: max(g * g / s for g, s in zip(gradient.tolist(), slopes.squares)) ** 0.5 / size,
        lambda: all(abs(m) <= tolerances.xtol * abs(v) for m, v in zip(d, point.x.tolist())),
    )
