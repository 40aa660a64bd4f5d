"""Built-in sets of matrices."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigh

from .._common import Array, real_array, show
from .._linalg.layout import Layout
from ._base import BuiltinSet, Oracle
from ._matrix_stacks import NuclearBalls, Semidefinite
from ._spectral import SMALL, EigenvalueOracle, SingularValueOracle
from ._vector import check_size


class MatrixSet(BuiltinSet):
    """A set of matrices. Its methods take a matrix or its flattened entries."""

    _symmetric = True

    @property
    def _shape(self) -> tuple[int, int]:
        raise NotImplementedError

    def project(self, y: ArrayLike) -> Array:
        """The matrix of the set nearest to `y` in the Frobenius norm."""
        return self.project_inexact(y, 0.0)

    def project_inexact(self, y: ArrayLike, eps: float, start: ArrayLike | None = None) -> Array:
        """A matrix p of the set with ``<y - p, z - p> <= eps`` for every z in it.

        The rank of `start`, if given, is the first guess at the rank of p.
        """
        layout, matrix = self._read(y, "y")
        oracle = self._oracle(layout)
        if start is not None:
            guess = self._read(start, "start")[1]
            largest = np.linalg.norm(guess)
            # (trace / Frobenius norm)² is a lower bound on the rank that costs no decomposition.
            oracle.rank = max(1, int(abs(guess.trace() / (largest or 1.0)) ** 2))  # type: ignore[attr-defined]
        return layout.view(oracle.project(layout.flatten(matrix), check_size(eps, "eps")))

    def _kind(self) -> object:
        return (type(self), self._shape) if min(self._shape) <= SMALL else None

    def _read(self, value: ArrayLike, name: str) -> tuple[Layout, Array]:
        array = np.array(value) if np.iscomplexobj(value) else real_array(value, name)
        layout = Layout(array.shape, np.iscomplexobj(array))
        self._check_fit(layout, name)
        matrix = array.reshape(self._shape)
        return layout, 0.5 * (matrix + matrix.conj().T) if self._symmetric else matrix

    def _check_fit(self, layout: Layout, name: str = "x0") -> None:
        rows, columns = self._shape
        if layout.shape not in (self._shape, (rows * columns,)):
            raise ValueError(
                f"{self!r} needs `{name}` (or its block) of shape {self._shape} or "
                f"({rows * columns},), got shape {layout.shape}."
            )


def _check_order(value: Any, name: str) -> None:
    if not isinstance(value, numbers.Integral) or value < 1:
        raise ValueError(f"`{name}` must be a positive integer, got {show(value)}.")


@dataclass(frozen=True)
class Spectrahedron(MatrixSet):
    """Symmetric or Hermitian positive semidefinite matrices with a given trace.

    Parameters
    ----------
    n : int
        The order of the matrices.
    trace : float, default 1
        With 1, these are the density matrices of quantum mechanics.

    Raises
    ------
    ValueError
        If `n` is no positive integer, `trace` is negative, or x does not have n * n entries.

    Examples
    --------
    >>> from scipy_lmip import Spectrahedron
    >>> Spectrahedron(2).project([[1.0, 0.0], [0.0, 0.5]]).diagonal()
    array([0.75, 0.25])
    """

    n: int
    trace: float = 1.0

    def __post_init__(self) -> None:
        _check_order(self.n, "n")
        object.__setattr__(self, "trace", check_size(self.trace, "trace"))

    @property
    def _shape(self) -> tuple[int, int]:
        return self.n, self.n

    def linear_minimizer(self, c: ArrayLike) -> Array:
        """The rank-one matrix of the set with the least inner product with `c`."""
        layout, matrix = self._read(c, "c")
        vector = eigh(matrix, subset_by_index=(0, 0))[1]
        return (self.trace * vector * vector.conj().T).reshape(layout.shape)

    def _oracle(self, layout: Layout) -> Oracle:
        self._check_fit(layout)
        return EigenvalueOracle(self._shape, layout.is_complex, self.trace)

    def _stack(self, items: Sequence[Any], layout: Layout) -> Oracle:
        traces = np.array([[item.trace] for item in items])
        return Semidefinite(len(items), self._shape, layout.is_complex, traces)


@dataclass(frozen=True)
class PSDCone(MatrixSet):
    """Symmetric or Hermitian positive semidefinite matrices.

    Parameters
    ----------
    n : int
        The order of the matrices.

    Raises
    ------
    ValueError
        If `n` is no positive integer, or x does not have n * n entries.

    Examples
    --------
    >>> from scipy_lmip import PSDCone
    >>> PSDCone(2).project([[0.0, 2.0], [2.0, 0.0]]).round(12)
    array([[1., 1.],
           [1., 1.]])
    """

    n: int

    def __post_init__(self) -> None:
        _check_order(self.n, "n")

    @property
    def _shape(self) -> tuple[int, int]:
        return self.n, self.n

    def _oracle(self, layout: Layout) -> Oracle:
        self._check_fit(layout)
        return EigenvalueOracle(self._shape, layout.is_complex, None)

    def _stack(self, items: Sequence[Any], layout: Layout) -> Oracle:
        return Semidefinite(len(items), self._shape, layout.is_complex, None)


@dataclass(frozen=True)
class NuclearNormBall(MatrixSet):
    """Matrices whose singular values sum to at most `radius`.

    Parameters
    ----------
    shape : (int, int)
        The shape of the matrices.
    radius : float, default 1
        The largest sum of the singular values.

    Raises
    ------
    ValueError
        If `shape` is not two positive integers or does not fit x, or `radius` is negative.

    Examples
    --------
    >>> from scipy_lmip import NuclearNormBall
    >>> NuclearNormBall((2, 2), radius=3).project([[3.0, 0.0], [0.0, -2.0]]).diagonal()
    array([ 2., -1.])
    """

    shape: tuple[int, int]
    radius: float = 1.0
    _symmetric = False

    def __post_init__(self) -> None:
        if np.shape(self.shape) != (2,):
            raise ValueError(f"`shape` must be (rows, columns), got {show(self.shape)}.")
        for length in self.shape:
            _check_order(length, "shape")
        object.__setattr__(self, "shape", tuple(map(int, self.shape)))
        object.__setattr__(self, "radius", check_size(self.radius, "radius"))

    @property
    def _shape(self) -> tuple[int, int]:
        return self.shape

    def linear_minimizer(self, c: ArrayLike) -> Array:
        """The rank-one matrix of the set with the least inner product with `c`."""
        layout, matrix = self._read(c, "c")
        left, _, right = np.linalg.svd(matrix, full_matrices=False)
        return (-self.radius * np.outer(left[:, 0], right[0])).reshape(layout.shape)

    def _oracle(self, layout: Layout) -> Oracle:
        self._check_fit(layout)
        return SingularValueOracle(self.shape, layout.is_complex, self.radius)

    def _stack(self, items: Sequence[Any], layout: Layout) -> Oracle:
        radii = np.array([[item.radius] for item in items])
        return NuclearBalls(len(items), self._shape, layout.is_complex, radii)
