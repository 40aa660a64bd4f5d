"""A built-in set, and the oracle that it becomes for one solve. Warm starts live in the oracle."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from .._common import EPS, Array, Matrix, norm
from .._problem.layout import Layout

FIRST_TOLERANCE = 1e-12  # eps for projecting x0, relative to its squared norm
ACTIVE = 1e-7  # a point this close, relatively, to a set's boundary counts as on it
RETRIES = 30


class Oracle(ABC):
    """Answers one question: an eps-projection of a flat vector onto a closed convex set."""

    count = 0  # projections made
    gap = 0.0  # the eps that the last projection is known to meet

    def project(self, y: Array, eps: float = 0.0) -> Array:
        """A point p of the set with <y - p, z - p> <= eps for all its z. It may be y itself."""
        self.count += 1
        return self._project(y, eps)

    @abstractmethod
    def _project(self, y: Array, eps: float) -> Array: ...

    def enter(self, x0: Array, theta: float) -> Array:
        """The first point: x0 if it is feasible, and otherwise its projection."""
        share = FIRST_TOLERANCE if theta else 0.0
        size = norm(x0)
        p = self.project(x0, share * (size or 1.0) ** 2)
        if not size and self.gap > share * norm(p) ** 2 > 0:  # only the answer shows the units
            p = self.project(x0, share * norm(p) ** 2)
        return p

    def project_step(self, x: Array, y: Array, theta: float) -> Array:
        """A projection p of y with eps = theta² ‖p - x‖², as in Step 3 of G-LMM-IP.

        The tolerance depends on the answer, so it is tightened until the answer meets it.
        """
        reach = norm(y - x)
        eps = (theta * reach) ** 2
        for _ in range(RETRIES):
            p = self.project(y, eps)
            if not self.gap:
                break
            needed = max((theta * norm(p - x)) ** 2, 4 * EPS * reach * norm(p))
            if self.gap <= needed or eps <= needed:
                break
            eps = max(needed / 2, eps * 1e-3)
        return p

    def normals(self, x: Array) -> Matrix | None:
        """Rows that span the directions which the set forbids at x, or None if unknown."""
        return None


class ExactOracle(Oracle):
    """A set with an exact projection, which meets any eps."""

    def __init__(
        self,
        projection: Callable[[Array], Array],
        normals: Callable[[Array], Matrix] | None = None,
    ) -> None:
        self._projection, self._normals = projection, normals

    def _project(self, y: Array, eps: float) -> Array:
        return self._projection(y)

    def normals(self, x: Array) -> Matrix | None:
        return self._normals(x) if self._normals else None


class BuiltinSet(ABC):
    """A set of this package, which makes its own oracle."""

    @abstractmethod
    def _oracle(self, layout: Layout) -> Oracle:
        """A new oracle for an unknown with this layout. Raises ValueError if it does not fit."""
