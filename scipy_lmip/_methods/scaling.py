"""The scale D of the variables."""

import numpy as np

from .._common import Array, Scale, all_nonzero, norm, positive
from .._linalg.jacobian import Jacobian
from .._oracles.region import Region

MEMORY_RANGE = 1e8  # D may exceed a column's present norm by this factor at most
FEW = 40  # up to this many unknowns are a model's parameters, whose magnitudes mean something
RESTRAINT = 100.0  # the most that a magnitude may raise a scale, for a start near 0 says nothing


class Scaling:
    """D is the running maximum of the column norms, unless `x_scale` gives its proportions.

    Column norms alone let a weakly felt parameter travel many times its own size, out of the
    model's reach. So in a small fit D is raised until equal relative changes are equally long.
    The entries of a matrix share one scale: they share their units, and projections are Euclidean.
    """

    def __init__(self, x_scale: Array | str | None, region: Region) -> None:
        self.region, layout = region, region.layout
        self._given = 1 / x_scale if isinstance(x_scale, np.ndarray) else None
        self._uniform = bool(layout.order) or len(layout.shape) == 2
        self._restrained = x_scale is None and layout.size <= FEW
        self._largest: Scale = 0.0
        self._size: Scale = 0.0

    def forget(self) -> None:
        """Start again from the plain column norms."""
        self._largest = self._size = 0.0

    def update(self, jacobian: Jacobian, at: tuple[Array, Array] | None = None) -> Scale:
        """The scale for a new Jacobian, `at` a point x with residual F."""
        if self._given is not None:
            self._largest = max(self._largest, float((jacobian.norms / self._given).max()))
            return self._given * (self._largest or 1.0)
        if self._uniform:
            self._largest = max(self._largest, jacobian.largest_norm())
            return self._largest or 1.0
        norms = jacobian.norms
        largest = np.maximum(self._largest, norms)
        scale = self._largest = np.minimum(largest, MEMORY_RANGE * norms)
        if not jacobian.is_full:
            self._largest = np.where(norms > 0, scale, largest)
            scale = self._fill(self._largest)
        if at and self._restrained:
            scale = self._restrain(scale, *at)
        return self.region.layout.even_out(scale)

    def blame(self, d: Array) -> bool:
        """After a step that went wildly wrong, hold back the variables that it moved wildly.

        A column that nearly vanishes, as that of x² near 0, would otherwise spoil every step.
        """
        if not self._restrained or isinstance(self._largest, float):
            return False
        wild = abs(d) > RESTRAINT * self._size
        if wild.all() or not wild.any():
            return False
        self._largest = np.where(wild, RESTRAINT * self._largest, self._largest)
        return True

    def _restrain(self, scale: Array, x: Array, residual: Array) -> Array:
        size = self._size = np.maximum(self._size, abs(x))
        largest_term = max(norm(residual), *(scale * size).tolist())
        raised = np.fmin(largest_term / size, RESTRAINT * scale)
        return raised if all_nonzero(size) else np.where(size, raised, scale)

    def _fill(self, scale: Array) -> Array:
        """Give a variable that F has never felt the units that the constraints suggest."""
        known, polyhedron = scale > 0, self.region.polyhedron
        if known.all() or not known.any():
            return positive(scale).copy()
        units = polyhedron.balance if polyhedron and polyhedron.has_rows else np.ones(scale.size)
        return np.where(known, scale, units * np.exp(np.log(scale[known] / units[known]).mean()))
