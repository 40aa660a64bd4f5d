"""Bounds on which the user's model is undefined, as one written for SciPy's 'trf' may be."""

import numpy as np

from .._common import Array
from .polyhedron import Polyhedron

MARGIN = 1e-10  # share of the way, or of the variable, by which a point stays off such a bound


class Margins:
    """`box` holds the bounds, moved inwards wherever `fun` has proved undefined on them."""

    def __init__(self, polyhedron: Polyhedron) -> None:
        self.given = self.box = polyhedron

    def keep_off(self, x: Array) -> Array:
        return x if self.box is self.given else self.box.clip(x)

    def just_inside(self, x: Array, origin: Array | None) -> Array | None:
        """x moved off the bounds that it arrives at from `origin`, or None if there are none."""
        lb, ub = self.given.lb, self.given.ub
        on_bound = (x == lb) | (x == ub)
        if not on_bound.nonzero()[0].size:
            return None
        if origin is not None:
            inwards = origin - x
        elif self.given.has_rows:  # no direction is known to keep them
            return None
        else:
            inwards = np.minimum(np.where(x, abs(x), 1.0), ub - lb) * np.where(x == lb, 1, -1)
        moved = on_bound & (inwards != 0)
        if not moved.any():
            return None
        return np.where(moved, np.nextafter(x + MARGIN * inwards, x + inwards), x)

    def retreat(self, x: Array, inside: Array) -> None:
        """From now on, stop at `inside` instead of x."""
        lb, ub = self.box.lb, self.box.ub
        self.box = Polyhedron.box(
            np.where(inside > x, inside, lb), np.where(inside < x, inside, ub)
        )

    def snap(self, x: Array) -> Array:
        """x with each variable that is at a margin put on its bound, to tell which are active."""
        if self.box is self.given:
            return x
        return np.where(
            x == self.box.lb, self.given.lb, np.where(x == self.box.ub, self.given.ub, x)
        )
