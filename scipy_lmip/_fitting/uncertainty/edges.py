"""Edges of the model's domain that are bounds in all but name, as that of a square root is."""

import numpy as np
from scipy.optimize import Bounds

from ..._common import FEW, Array
from .valley import Valley

AHEAD = 0.1  # an edge is sought within this share of the way that a variable has come
HALVINGS = 40


def hidden_bound(valley: Valley) -> Bounds | None:
    """One that a failed solve has run into. It lies at the same value beside the fit itself."""
    origin, problem, box = valley.fit.x, valley.task.run.problem, valley.region.outer
    if origin.size > FEW or not valley.region.layout.is_plain:
        return None

    def is_defined(x: Array, j: int, value: float) -> bool:
        with problem.exploring():
            return problem.evaluate(np.r_[x[:j], value, x[j + 1 :]], x).cost < np.inf

    for x in valley.failures:
        beyond = box.clip(x + AHEAD * (x - origin))
        for j, (inside, outside) in enumerate(zip(x, beyond)):
            if is_defined(x, j, outside):
                continue
            for _ in range(HALVINGS):
                middle = (inside + outside) / 2
                inside, outside = (
                    (middle, outside) if is_defined(x, j, middle) else (inside, middle)
                )
            if is_defined(origin, j, inside) and not is_defined(origin, j, outside):
                limits = np.full((2, x.size), np.inf) * [[-1], [1]]
                limits[int(outside > inside), j] = inside
                return Bounds(*limits)
    return None
