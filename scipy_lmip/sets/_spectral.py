"""Oracles for sets that constrain a matrix's eigenvalues or singular values.

This is the paper's rank-p projection: keep the p leading pairs, project their values, and test
the result with one more pair. p doubles until the test holds.
"""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.linalg import LinAlgError, get_lapack_funcs

from .._common import EPS, Array, Backoff
from .._linalg.eigen import SPARE, RitzPairs, refine_eigenpairs, split_off_bulk
from ._base import Form, Linearized, Oracle
from ._matrix_stacks import (
    MatrixStack,
    NuclearBalls,
    Semidefinite,
    eigenpairs,
    hermitian_part,
    singular_triplets,
)
from ._vector import project_simplex, shrink

SMALL = 64  # up to this order a full decomposition is always the cheapest
RANK_FRACTION = 16  # a rank above order / RANK_SHARE is cheaper by a full decomposition
KRYLOV_FRACTION = 4  # as is a Krylov space, or a set of probes, above order / KRYLOV_SHARE
KRYLOV_STEPS = 40
GRADIENT_STEPS = 30  # cost about one Newton solve; more as rank-p projections get cheaper
GUARD = 4  # extra random vectors, which find what the warm start misses
# The next eigenvalue counts as found when its error is this fraction of its margin
RITZ_ERROR = 0.05
PROBES = 32  # the fewest with which a flat bulk of eigenvalues is looked for
ROUNDING = 1e-13  # relative size of what rounding leaves in a spectrum
TILE = 256  # order of the blocks in which a large matrix is compared with its transpose


class SpectralOracle(Oracle):
    """The part that all such sets share. `size` is the trace or radius, or None for a cone."""

    STACK: type[MatrixStack]  # what gives the derivative

    def __init__(self, shape: tuple[int, int], is_complex: bool, size: float | None) -> None:
        self.shape, self.size = shape, size
        self.dtype = complex if is_complex else float
        self.order = min(shape)
        self.rank = 1
        self.gradient_steps = GRADIENT_STEPS + self.order // 2
        self._vectors = np.empty((self.order, 0), dtype=self.dtype)
        self._random = np.random.default_rng(0)
        self._krylov = Backoff()
        self._stack = self.STACK(1, shape, is_complex, None if size is None else np.array([[size]]))

    def form(self, size: int) -> Form | None:
        return self._stack.form(size)

    def linearize(self, y: Array) -> Linearized:
        self.count, self.gap = self.count + 1, 0.0
        return self._stack.linearize(y)

    def _project(self, y: Array, eps: float) -> Array:
        """Try the rank-p projection, then a cheap exact one, and last a full decomposition."""
        matrix = y.view(self.dtype).reshape(self.shape)
        projected = None
        self.gap = 0.0
        large, shortcut = self.order > SMALL, True
        iterate = large and self._krylov.allows()
        while projected is None and iterate and self.rank * RANK_FRACTION <= self.order:
            rank = self.rank
            projected = self._low_rank(matrix, eps)
            iterate = self.rank > rank
            if projected is None and shortcut and 2 * self.rank >= PROBES:
                projected, shortcut = self._structured(matrix), False
        if projected is None and shortcut and large:
            projected = self._structured(matrix)
        if projected is None:
            projected = self._full(matrix)
        return np.ascontiguousarray(projected).reshape(-1).view(float)

    def _low_rank(self, matrix: Array, eps: float) -> Array | None:
        """The rank-p projection if it passes the test. Otherwise double p, or give up."""
        p = self.rank
        known = self._vectors[:, : p + 1]
        fresh = self._random.standard_normal((self.order, p + 1 + GUARD - known.shape[1]))
        start = np.hstack([known, fresh])
        budget = min(self.order // KRYLOV_FRACTION, KRYLOV_STEPS * start.shape[1])
        with suppress(LinAlgError):  # then the full decomposition takes over
            for pairs in refine_eigenpairs(self._operator(matrix), start, budget):
                self._vectors = pairs.vectors
                values = self._spectrum(pairs.values)
                kept = self._clamp(values[:p])
                rounding = ROUNDING * abs(values).max()
                # A cone is unbounded, so its gap is either zero or infinite.
                allowed = rounding if self.size is None else max(eps, rounding * self.size)
                least, most, converged = self._gaps(pairs, values[:p] - kept, kept, allowed)
                if self.size is None:  # no trace condition holds its vectors to account
                    converged = (
                        converged and pairs.errors[:p][kept > 0].max(initial=0.0) <= 10 * allowed
                    )
                if most <= allowed and converged:
                    self.gap = max(most, 0.0) if self.size is not None else 0.0
                    self._krylov.record(True)
                    return self._assemble(matrix, pairs.vectors[:, :p], values[:p], kept)
                if (
                    least > allowed
                    and pairs.errors[:p].max() <= abs(pairs.values).max() * RITZ_ERROR
                ):
                    self.rank *= 2
                    return None
        self._krylov.record(False)
        return None

    def _gaps(
        self, pairs: RitzPairs, removed: Array, kept: Array, allowed: float
    ) -> tuple[float, float, bool]:
        """Bounds on max <Y - Z, W - Z> over the set, and whether the upper one can be trusted."""
        p, size = kept.size, self.size or 1.0
        paired = float(removed @ kept) / size if self.size else 0.0
        inside, outside = float(self._operator_values(removed).max()), float(pairs.values[p])
        # The top eigenvalue of a 2 x 2 block matrix with these bounds on its blocks
        high = outside + pairs.errors[p]
        coupling = float(np.linalg.norm(pairs.errors[:p]))
        top = 0.5 * (inside + high) + np.hypot(0.5 * (inside - high), coupling)
        least, most = size * (self._spectrum(np.array([max(inside, outside), top])) - paired)
        margin = self._operator_values(np.array(paired + allowed / size)) - outside
        converged = pairs.errors[p] <= max(RITZ_ERROR * margin, ROUNDING * abs(pairs.values).max())
        return least, most, bool(converged)

    def _structured(self, matrix: Array) -> Array | None:
        """The exact projection, if the matrix has a structure that makes it cheap."""
        return None

    def _remember(self, vectors: Array) -> None:
        """Keep the rank and leading vectors that a full decomposition found."""
        self.rank = max(vectors.shape[1], 1)
        self._vectors = vectors[:, : self.order // RANK_FRACTION].copy()

    def _spectrum(self, values: Array) -> Array:
        """The constrained values, given the eigenvalues of the operator."""
        return values

    def _operator_values(self, values: Array) -> Array:
        """The inverse of `_spectrum`."""
        return values

    @abstractmethod
    def _operator(self, matrix: Array) -> Callable[[Array], Array]: ...

    @abstractmethod
    def _clamp(self, values: Array) -> Array: ...

    @abstractmethod
    def _assemble(self, matrix: Array, vectors: Array, values: Array, kept: Array) -> Array: ...

    @abstractmethod
    def _full(self, matrix: Array) -> Array: ...


class EigenvalueOracle(SpectralOracle):
    """Positive semidefinite matrices, of a given trace or of any."""

    STACK = Semidefinite

    def __init__(self, shape: tuple[int, int], is_complex: bool, size: float | None) -> None:
        super().__init__(shape, is_complex, size)
        self._bulk = Backoff()
        self._needed = PROBES
        self._probes = np.empty((self.order, 0))

    def enter(self, x0: Array, theta: float) -> Array:
        matrix = x0.view(self.dtype).reshape(self.shape)
        if not _is_hermitian(matrix):
            x0 = np.ascontiguousarray(0.5 * (matrix + matrix.conj().T)).reshape(-1).view(float)
            matrix = x0.view(self.dtype).reshape(self.shape)
        trace = matrix.trace().real
        fits = self.size is None or abs(trace - self.size) <= ROUNDING * self.size
        return x0 if fits and _is_semidefinite(matrix, trace) else super().enter(x0, theta)

    def _operator(self, matrix: Array) -> Callable[[Array], Array]:
        # Rows times a matrix in C order is the product that BLAS streams fastest.
        return lambda block: (block.conj().T @ matrix).conj().T

    def _clamp(self, values: Array) -> Array:
        return np.maximum(values, 0.0) if self.size is None else project_simplex(values, self.size)

    def _assemble(self, matrix: Array, vectors: Array, values: Array, kept: Array) -> Array:
        used = kept != 0
        left = vectors[:, used] * np.sqrt(abs(kept[used]))
        right = np.sign(kept[used])
        if self.dtype is complex:
            product = (left * right) @ left.conj().T
            return 0.5 * (product + product.conj().T)
        if self.order <= SMALL or left.shape[1] * KRYLOV_FRACTION > self.order:
            return left @ left.T
        if left.shape[1] == 1:  # NumPy does not hand a rank-one product to BLAS
            left = np.hstack([left, 0 * left])
        return (left * right) @ left.T  # as a general product, it avoids a slow mirroring

    def _structured(self, matrix: Array) -> Array | None:
        """A multiple of I plus a matrix of low rank, as iterates from I / n or a vertex stay.

        Its projection may have full rank, which no rank-p projection can reach.
        """
        if not self._bulk.allows():
            return None
        count = min(self._needed, self.order // KRYLOV_FRACTION)
        found = None
        while found is None and count * KRYLOV_FRACTION <= self.order:
            if self._probes.shape[1] < count:
                self._probes = np.linalg.qr(self._random.standard_normal((self.order, count)))[0]
            with suppress(LinAlgError):
                found = split_off_bulk(self._operator(matrix), self._probes[:, :count])
            count = max(min(2 * count, self.order // KRYLOV_FRACTION), count + 1)
        self._bulk.record(found is not None)
        if found is None:
            return None
        vectors, values, level = found
        self._needed = values.size + 2 * SPARE
        kept = self._clamp(np.r_[values, np.full(self.order - values.size, level)])
        kept, level = kept[: values.size], kept[-1]
        self._remember(vectors[:, np.flatnonzero(kept)[::-1]])
        self.rank = self.order  # from now on this shortcut goes first
        projected = self._assemble(matrix, vectors, values, kept - level)
        projected.flat[:: self.order + 1] += level
        return projected

    def _full(self, matrix: Array) -> Array:
        values, vectors = (part[0] for part in eigenpairs(hermitian_part(matrix[None])))
        kept = self._clamp(values)
        used = np.flatnonzero(kept)[::-1]
        self._remember(vectors[:, used])
        return self._assemble(matrix, vectors[:, used], values[used], kept[used])


class SingularValueOracle(SpectralOracle):
    """Matrices whose singular values sum to at most a radius."""

    STACK = NuclearBalls

    def _tall(self, matrix: Array) -> Array:
        return matrix if self.shape[0] >= self.shape[1] else matrix.conj().T

    def _operator(self, matrix: Array) -> Callable[[Array], Array]:
        tall = self._tall(matrix)
        return lambda block: ((tall @ block).conj().T @ tall).conj().T

    def _spectrum(self, values: Array) -> Array:
        return np.sqrt(np.maximum(values, 0.0))

    def _operator_values(self, values: Array) -> Array:
        return values**2

    def _clamp(self, values: Array) -> Array:
        return shrink(values, self.size or 0.0)

    def _assemble(self, matrix: Array, vectors: Array, values: Array, kept: Array) -> Array:
        used = kept > 0
        left = self._tall(matrix) @ (vectors[:, used] * (kept[used] / values[used]))
        return self._tall(left @ vectors[:, used].conj().T)

    def _full(self, matrix: Array) -> Array:
        left, values, right = (part[0] for part in singular_triplets(self._tall(matrix)[None]))
        kept = self._clamp(values)
        used = kept > EPS * values[0]
        self._remember(right[used].conj().T)
        if kept is values:
            return matrix
        return self._tall((left[:, used] * kept[used]) @ right[used])


def _is_hermitian(matrix: Array) -> bool:
    starts = range(0, len(matrix), TILE)
    return all(
        np.array_equal(
            matrix[i : i + TILE, j : j + TILE], matrix[j : j + TILE, i : i + TILE].T.conj()
        )
        for i in starts
        for j in starts
        if j >= i
    )


def _is_semidefinite(matrix: Array, trace: float) -> bool:
    """By Gershgorin's discs if they suffice, and otherwise by a Cholesky factorisation."""
    diagonal = matrix.diagonal().real
    if all(
        (abs(matrix[i : i + TILE]).sum(axis=1) <= 2 * diagonal[i : i + TILE]).all()
        for i in range(0, len(matrix), TILE)
    ):
        return True
    shifted = matrix.copy()
    shifted.flat[:: len(matrix) + 1] += ROUNDING * trace
    return not get_lapack_funcs("potrf", (shifted,))(shifted.T, overwrite_a=True, clean=False)[1]
