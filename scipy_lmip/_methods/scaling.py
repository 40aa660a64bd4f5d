"""The scale D of the variables."""

import numpy as np

from .._common import Array, Scale, positive
from .._linalg.jacobian import Jacobian
from ..sets._region import Region

MEMORY_RANGE = 1e8  # D may exceed a column's present norm by this factor at most


class Scaling:
    """D is the running maximum of the column norms, unless `x_scale` gives its proportions.

    The entries of a matrix share one scale: they share their units, and projections are Euclidean.
    """

    def __init__(self, x_scale: Array | str | None, region: Region) -> None:
        self.region, layout = region, region.layout
        self._given = 1 / x_scale if isinstance(x_scale, np.ndarray) else None
        self._uniform = bool(layout.order) or len(layout.shape) == 2
        self._largest: Scale = 0.0

    def forget(self) -> None:
        self._largest = 0.0

    def update(self, jacobian: Jacobian) -> Scale:
        if self._given is not None:
            self._largest = max(self._largest, float((jacobian.norms / self._given).max()))
            return self._given * (self._largest or 1.0)
        if self._uniform:
            self._largest = max(self._largest, jacobian.largest_norm())
            return self._largest or 1.0
        norms = jacobian.norms
        largest = np.maximum(self._largest, norms)
        if norms.all():
            scale = self._largest = np.minimum(largest, MEMORY_RANGE * norms)
        else:
            self._largest = np.where(norms > 0, np.minimum(largest, MEMORY_RANGE * norms), largest)
            scale = self._fill(self._largest)
        for block in self.region.layout.blocks:
            scale[block] = scale[block].max()
        return scale

    def _fill(self, scale: Array) -> Array:
        """Give a variable that F has never felt the units that the constraints suggest."""
        known, polyhedron = scale > 0, self.region.polyhedron
        if known.all() or not known.any():
            return positive(scale).copy()
        units = polyhedron.balance if polyhedron and polyhedron.has_rows else np.ones(scale.size)
        return np.where(known, scale, units * np.exp(np.log(scale[known] / units[known]).mean()))
