"""The end of an interval that meets no constraint, by Gauss-Newton steps along the contour.

Each step goes to the end that the linearised fit has (Venzon and Moolgavkar 1988). That needs a few
Jacobians and no solve. Unless the steps shrink steadily, the profile must be traced instead.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dposv

from ..._common import Array, inner
from .pull import Fit

SHRINKS = 0.6  # each step is at most this share of the last
SETTLED = 1e-3  # share of the first step; the error of the end is about its square


def end_on_contour(
    fit: Fit,
    root: Array,
    rise: float,
    gradient_at: Callable[[Array], Array],
    fit_at: Callable[[Array], Fit | None],
) -> Array | None:
    """The point at which a quantity is highest, if the sum of squares may gain rise².

    `root` makes the fit's Jacobian orthonormal. `fit_at` gives None outside the feasible set.
    """
    limit, allowed, here = fit.squares + rise**2, math.inf, fit
    while True:
        columns = here.matrix @ root
        gram = columns.T @ columns
        slopes = np.array([here.residual @ columns, gradient_at(here.x) @ root])
        _, solved, failed = dposv(gram, slopes.T)
        back, rising = solved.T
        room, variance = limit - here.squares + inner(slopes[0], back), inner(slopes[1], rising)
        if failed or not (room > 0 and variance > 0):
            return None
        step = math.sqrt(room / variance) * rising - back
        length, x = math.sqrt(inner(step, gram @ step)) / rise, here.x + root @ step
        if length <= SETTLED:
            return x
        if not length < allowed or (moved := fit_at(x)) is None:
            return None
        allowed, here = SHRINKS * length, moved
