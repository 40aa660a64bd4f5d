"""A built-in set, and the oracle that it becomes for one solve. Warm starts live in the oracle."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._common import EPS, Array, Matrix, norm
from .._linalg.cones import Cone
from .._linalg.layout import Layout
from ._derivatives import Derivative, Differenced

FIRST_TOLERANCE = 1e-12  # eps for projecting x0, relative to its squared norm
ACTIVE = 1e-7  # a point this close, relatively, to a set's boundary counts as on it
RETRIES = 30
LARGEST_CONE = 140  # its basis is dense, so beyond this size projections are the cheaper way

# An exact projection, and a function that gives its derivative
Linearized = tuple[Array, Callable[[], Derivative]]


class Rows(NamedTuple):
    """low <= matrix @ block <= high for each block. With a `cone`, `low` is its apex."""

    matrix: Matrix
    low: Any
    high: Any = np.inf
    cone: Cone | None = None


class Form(NamedTuple):
    """A set as rows. With a `center` they also act on one further variable for each entry.

    That variable stands for the entry's distance from the centre.
    """

    rows: list[Rows]
    center: Array | None = None


class Oracle(ABC):
    """Answers one question: an eps-projection of a flat vector onto a closed set."""

    count = 0  # projections made
    gap = 0.0  # the eps that the last projection is known to meet
    blocks = 1  # equal, independent parts of the vector, one after another
    extent = 0.0  # the size of the numbers that its points are made from, if larger than they
    is_convex = True  # as far as is known
    is_exact = True  # False if an exact projection is an expensive iteration
    is_known = True  # False for a user's set, of which only the answers are known
    _linearized_at: Array | None = None
    gradient_steps = 0  # that are worth trying on a large set, before Newton's method

    def project(self, y: Array, eps: float = 0.0) -> Array:
        """A point p of the set with <y - p, z - p> <= eps for all its z. It may be y itself."""
        self.count += 1
        return self._project(y, eps)

    @abstractmethod
    def _project(self, y: Array, eps: float) -> Array: ...

    def linearize(self, y: Array) -> Linearized:
        """The exact projection of y. Its derivative is by differences, unless the set knows it."""
        point, before = self.project(y), self._linearized_at

        def derivative() -> Derivative:
            self._linearized_at = y
            return Differenced(
                self.project, y, point, np.inf if before is None else norm(y - before)
            )

        return point, derivative

    def most_descent(self, x: Array, gradient: Array) -> float:
        """The largest <gradient, x - z> over the set, if that is cheap to tell."""
        return np.inf

    def examine(self, x: Array) -> None:  # noqa: B027
        """Learn whether the set is convex around x, if that is not known."""

    def form(self, size: int) -> Form | None:
        """The set for an interior-point method, if it has such a form. Blocks have this size."""
        return None

    def within(self, lb: Array, ub: Array) -> "Bounded | None":
        """This set within bounds, if that has a projection of its own."""
        return None

    def block(self, k: int) -> "Oracle":
        """The oracle of one of the blocks."""
        return self

    def restore(self, z: Array) -> Array | None:
        """A point of the set near z, which lies in its first layer. None if none was found."""
        return z

    def enter(self, x0: Array, theta: float) -> Array:
        """The first point: x0 if it is feasible, and otherwise its projection."""
        fraction = FIRST_TOLERANCE if theta else 0.0
        size = norm(x0)
        p = self.project(x0, fraction * (size or 1.0) ** 2)
        if not size and self.gap > fraction * norm(p) ** 2 > 0:  # only the answer shows the units
            p = self.project(x0, fraction * norm(p) ** 2)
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


class Bounded(Oracle):
    """A set within bounds."""

    @abstractmethod
    def clipped(self, y: Array) -> Array:
        """The part of y's distance from its projection that is due to the bounds."""


class ExactOracle(Oracle):
    """A set with an exact projection, which meets any eps."""

    def __init__(self, projection: Callable[[Array], Array]) -> None:
        self._projection = projection

    def _project(self, y: Array, eps: float) -> Array:
        return self._projection(y)


class Piece(NamedTuple):
    """A set that applies to x[where]."""

    where: Array | slice
    oracle: Oracle

    def by_block(self, values: Array) -> Array:
        """The piece's entries of a vector, with a row for each block."""
        return values[self.where].reshape(self.oracle.blocks, -1)

    def split(self) -> list["Piece"]:
        """A piece for each block."""
        if self.oracle.blocks == 1:
            return [self]
        places = np.reshape(self.where, (self.oracle.blocks, -1))  # type: ignore[arg-type]
        return [Piece(where, self.oracle.block(k)) for k, where in enumerate(places)]

    def fill(self, values: Array, per_block: Array) -> None:
        """Give all entries of each block one value, in place."""
        size = values[self.where].size // self.oracle.blocks
        values[self.where] = np.repeat(per_block, size)


class BuiltinSet(ABC):
    """A set of this package, which makes its own oracle."""

    def _oracle(self, layout: Layout) -> Oracle:
        """A new oracle for an unknown with this layout. Raises ValueError if it does not fit."""
        return self._stack([self], layout)

    def _kind(self) -> object:
        """Sets of one kind can be stacked. None if this one is better off alone."""
        return type(self)

    @abstractmethod
    def _stack(self, items: Sequence[Any], layout: Layout) -> Oracle:
        """One oracle for several sets of this kind, each on a block with this layout."""
