"""The scale D of the variables, which shapes the trust region and nothing else."""

import numpy as np
from scipy.linalg.lapack import dposv

from .._common import Array, Scale, norm, positive
from .._linalg.jacobian import Jacobian
from .._linalg.model import DECOMPOSABLE
from .._region.region import Region
from .parts import Part, find_parts

# The most that a magnitude may raise a scale, for a start near 0 says nothing.
LARGEST_RAISE = 100.0
FADING = 0.8  # the locality goes to this power at each step, for only early steps choose the basin
FADED = 0.05  # a column that shrinks this much faster than F, over a long move, is on a plateau


class Scaling:
    """D is the running maximum of the column norms (Moré 1978), or follows `x_scale`."""

    def __init__(self, x_scale: Array | str | None, region: Region) -> None:
        self.region, layout = region, region.layout
        self._given = 1 / x_scale if isinstance(x_scale, np.ndarray) else None
        self.follows_columns = self._given is None and not layout.is_matrix
        self._relative = x_scale is None
        self._memory: Scale = 1.0
        self._is_sorted = False
        self._models: list[Part] = []  # the other variables are those of fields or scenes
        self._largest: Scale = 0.0
        self._size: Scale = 0.0
        self.locality: Array | None = None
        self._least: Array | None = None
        self._linear: list[int] = []

    @property
    def separate_models(self) -> list[Part]:
        """The small models that are not the whole problem."""
        return [model for model in self._models if not model.is_whole]

    def recall(self, norms: Array, sizes: Array) -> None:
        """Take in the column norms and the |x| of an earlier point."""
        self._largest, self._size = np.maximum(self._largest, norms), np.maximum(self._size, sizes)

    def terms(self, jacobian: Jacobian, x: Array) -> float:
        """The size of F's terms, in the units of the scale."""
        return jacobian.weigh(x if self.locality is None else self.locality * x)

    def hold_back(self, variables: list[int], least: Array) -> None:
        """Until `forget_leaps`, the scale of these variables is at least `least`."""
        if self._least is None:
            self._least = np.zeros(self.region.layout.size)
        self._least[variables] = least

    def set_free(self, variables: list[int]) -> None:
        """Until `forget_leaps`, the magnitudes of these variables do not restrain them."""
        self._linear += variables

    def forget_leaps(self) -> None:
        self._least, self._linear = None, []

    def update(self, jacobian: Jacobian, at: tuple[Array, Array] | None = None) -> Scale:
        """The scale for a new Jacobian, `at` a point x with residual F."""
        if self._given is not None:
            self._largest = max(self._largest, float((jacobian.norms / self._given).max()))
            return self._given * (self._largest or 1.0)
        if not self.follows_columns:  # the entries of a matrix share their units
            self._largest = max(self._largest, jacobian.largest_norm())
            return self._largest or 1.0
        if self.separate_models or not self._is_sorted:  # a zero amplitude may have hidden a tie
            self._models = [part for part in find_parts(jacobian) if part.is_small]
        if not self._is_sorted:
            self._sort_variables(jacobian)
            if at:
                self._restrain_models(jacobian.norms, *at)
        elif self.locality is not None:
            self.locality = self.locality**FADING
        scale = self._largest = np.maximum(self._memory * self._largest, jacobian.norms)
        if not jacobian.is_full:
            scale = self.region.fill_scale(scale)
        scale = scale if self.locality is None else scale * self.locality
        if at and self._relative and self._models:
            self._size = np.maximum(self._size, abs(at[0]))
            plain, scale, d = scale, scale.copy(), _undamped(jacobian, at[1])
            for rows, own, _ in self._models:
                scale[own] = evened(plain[own], self._size[own], norm(at[1][rows]), d[own])
            if self._linear:
                scale[self._linear] = plain[self._linear]
        if self._least is not None:
            scale = np.maximum(scale, self._least)
        return self.region.layout.even_out(scale)

    def _sort_variables(self, jacobian: Jacobian) -> None:
        """Decide, at the start, how each variable's column is to count."""
        self.locality, self._is_sorted = _locality(jacobian), True
        if (n := jacobian.norms.size) > DECOMPOSABLE:
            # Among many variables some recede towards infinity, as distant landmarks do. Their
            # columns fade, and a remembered norm would hold them back for ever.
            self._memory = np.zeros(n)
            for model in self._models:
                self._memory[model.variables] = 1.0

    def _restrain_models(self, norms: Array, x: Array, residual: Array) -> None:
        """The rest of the problem must not lend a small model its radius."""
        whole, models = max(norm(norms * x), norm(residual)), self.separate_models
        for rows, own, _ in models:
            self.locality = np.ones(x.size) if self.locality is None else self.locality
            if size := max(norm(norms[own] * x[own]), norm(residual[rows])):
                self.locality[own] *= max(whole / size / len(models), 1.0)


def evened(scale: Array, sizes: Array, residual: Scale, d: Array | float) -> Array:
    """D, raised until equal relative changes are equally long. A last axis may run over fits.

    Column norms alone let a weakly felt parameter travel many times its own size. Where even the
    undamped step d stays near, that danger is gone, and D is raised ever less: it would make the
    strongest variable the cheapest to move, and drive it into any cusp.
    """
    largest_term = np.maximum((scale * sizes).max(axis=0), residual)
    travel = np.fmin((abs(d) / sizes).max(axis=0), 1.0)
    most = np.maximum(LARGEST_RAISE * travel**2, 1.0)
    return np.where(sizes, np.fmin(largest_term / sizes, most * scale), scale)


def _undamped(jacobian: Jacobian, residual: Array) -> Array:
    """The Gauss-Newton step but for its sign, or infinity if it is not cheap to tell."""
    if jacobian.gram is not None:
        _, back, failed = dposv(jacobian.gram, jacobian.tdot(residual))
        if not failed:
            return back
    return np.full(jacobian.norms.size, np.inf)


def _locality(jacobian: Jacobian) -> Array | None:
    """The factor that makes each column's norm its mean over the rows that it touches.

    F bends according to the change in each residual. By the plain norm, a variable that serves one
    residual could change it far more than a shared one may, and would take over that one's work.
    """
    found = jacobian.column_counts()
    if found is None or np.array_equal(*found):
        return None
    return np.sqrt(positive(found[1]) / positive(found[0]))
