"""The point of a polyhedron nearest to a target, in the metric ‖R ·‖, by a dense dual method.

This is Goldfarb and Idnani's method (1983). It starts from the target and brings in violated
constraints one by one, so duplicate, dependent and degenerate rows do it no harm, and it can go on
after rows are added. `scipy.optimize.nnls` solves the same problem, but only from cold.
"""

import numpy as np
from scipy.linalg import blas, qr, qr_delete

from .._common import Array, Scale, norm
from .polyhedron import FEASIBILITY, ROUNDING, Polyhedron
from .program import Solution, Status

DEPENDENT = 1e-13  # a unit normal this close to the span of the active ones lies in that span
WARM_DEPENDENT = 1e-7  # a guessed normal this close is left for the main loop to judge
AMPLIFIED = 1e3  # a violation within the tolerance is worth a move of so many times its size
WARM_ROUNDS = 8  # times that a guess is thinned of negative multipliers before it is given up
TARGET_NOISE = 1e-2  # fraction of the distance to the target that counts towards a row's size


class DualActiveSet:
    """Minimise ‖R (x - origin - target)‖ over a polyhedron.

    R is `triangle`, or diag(scale) if that is None. `scale` also ranks violated constraints.
    The active unit normals, in the coordinates R x, are kept factored as basis @ upper.
    """

    def __init__(
        self, origin: Array, target: Array, scale: Scale, triangle: Array | None = None
    ) -> None:
        self.origin, self.target, self.triangle = origin, target, triangle
        self.scale = np.ones(origin.size) * scale
        self.d = target.copy()
        self.basis, self.upper = np.empty((origin.size, 0), order="F"), np.empty((0, 0), order="F")
        self.active = np.empty(0, dtype=int)
        self.factors = np.empty(0)  # side / length: turns each active row into its unit normal
        self.weights = np.empty(0)  # multipliers of the unit normals

    def solve(self, polyhedron: Polyhedron, guess: Array | None = None) -> Solution:
        """The solution. It fails if the constraints are inconsistent, or rounding makes them so.

        A later call continues from here; its polyhedron may have more rows at the end.
        """
        self.polyhedron = polyhedron
        values = polyhedron.values(self.origin)
        self.low, self.high = polyhedron.low - values, polyhedron.high - values
        if guess is not None:
            self._warm_start(guess)
        lengths = polyhedron.lengths(self.scale)
        ignored = np.zeros(lengths.size, dtype=bool)
        refined = False
        for _ in range(50 + 10 * (self.origin.size + min(lengths.size, 10 * self.origin.size))):
            values = polyhedron.values(self.d)
            excess = np.maximum(self.low - values, values - self.high)
            sizes = self._sizes(lengths)
            excess[self.active] = 0.0
            excess[(excess <= ROUNDING * sizes) | ignored] = 0.0
            worst = int((excess / lengths).argmax())
            if not excess[worst] > 0:
                if refined:
                    return self._solution()
                self._refine()
                refined = True
                continue
            refined = False
            side = 1 if values[worst] > self.high[worst] else -1
            is_slight = excess[worst] <= FEASIBILITY * sizes[worst]
            farthest = AMPLIFIED * excess[worst] / lengths[worst] if is_slight else 0.0
            if not self._bring_in(worst, side, excess[worst], farthest):
                self._refine()
                value = side * polyhedron.values(self.d)[worst]
                limit = self.high[worst] if side > 0 else -self.low[worst]
                if not value - limit <= FEASIBILITY * sizes[worst]:
                    break
                ignored[worst] = True
        return self._solution()._replace(status=Status.FAILED)

    def _sizes(self, lengths: Array) -> Array:
        """The size of each constraint's terms. Near a vertex at 0 only the target gives one."""
        reach = min(norm(self.scale * self.target), norm(self._forward(self.target)))
        sizes = self.polyhedron.sizes(abs(self.origin) + abs(self.d))
        return sizes + TARGET_NOISE * reach * lengths

    def _forward(self, d: Array) -> Array:
        return self.scale * d if self.triangle is None else self.triangle.dot(d)

    def _back(self, z: Array) -> Array:
        """R⁻¹ z."""
        return z / self.scale if self.triangle is None else blas.dtrsv(self.triangle, z)

    def _normals(self, indices: Array) -> Array:
        """R⁻ᵀ times the gradients of some constraints, as columns."""
        n = self.origin.size
        gradients = np.zeros((indices.size, n))
        bounds = indices < n
        gradients[bounds, indices[bounds]] = 1.0
        gradients[~bounds] = self.polyhedron.dense_rows[indices[~bounds] - n]
        if self.triangle is None:
            return (gradients / self.scale).T
        return np.array([blas.dtrsv(self.triangle, row, trans=1) for row in gradients]).T

    def _bring_in(self, index: int, side: int, excess: float, farthest: float) -> bool:
        """Move until a violated constraint holds, letting go of those that get in the way.

        A violation that may be left as it is has a limit, `farthest`, on the length of that move.
        """
        normal = self._normals(np.array([index]))[:, 0]
        length = norm(normal)
        if not length > 0:
            return False
        normal *= side / length
        gap, weight = excess / length, 0.0
        while True:  # each pass but the last drops an active constraint
            inside = normal.dot(self.basis)
            outside = normal - self.basis.dot(inside)
            again = outside.dot(self.basis)
            outside -= self.basis.dot(again)
            inside += again
            height = norm(outside)
            rates = blas.dtrsv(self.upper, inside) if inside.size else inside
            noise = DEPENDENT * max(1.0, abs(rates).max(initial=0.0))
            full = gap / height**2 if height > noise else np.inf
            back = self._back(outside)
            # Rounding makes a dependent row look independent, and a long way off.
            if farthest and not weight and not full * norm(self.scale * back) < farthest:
                return False
            blocking = np.flatnonzero((rates > noise) & ~self.polyhedron.equal[self.active])
            ratios = self.weights[blocking] / rates[blocking]
            partial = max(ratios.min(), 0.0) if blocking.size else np.inf
            move = min(full, partial)
            if not move < np.inf:
                return False
            if full < np.inf:
                self.d -= move * back
                gap -= move * height**2
            self.weights -= move * rates
            weight += move
            if full <= partial:
                self._append(index, side / length, weight, outside / height, inside, height)
                return True
            self._drop(int(blocking[ratios.argmin()]))

    def _append(
        self, index: int, factor: float, weight: float, unit: Array, inside: Array, height: float
    ) -> None:
        k = inside.size
        upper = np.zeros((k + 1, k + 1), order="F")
        upper[:k, :k], upper[:k, k], upper[k, k] = self.upper, inside, height
        self.upper, self.basis = upper, np.concatenate([self.basis.T, unit[None]]).T
        self.active = np.concatenate([self.active, [index]])
        self.factors = np.concatenate([self.factors, [factor]])
        self.weights = np.concatenate([self.weights, [weight]])

    def _drop(self, position: int) -> None:
        k = self.active.size - 1
        if position < k:
            self.basis, self.upper = qr_delete(
                self.basis, self.upper, position, which="col", check_finite=False
            )
        self.basis = self.basis[:, :k]
        self.upper = np.asfortranarray(self.upper[:k, :k])
        kept = np.arange(k + 1) != position
        self.active, self.factors = self.active[kept], self.factors[kept]
        self.weights = self.weights[kept]

    def _correction(self, d: Array) -> Array:
        """Coordinates, in the basis, of the move from d to where the active constraints hold."""
        limits = np.where(self.factors > 0, self.high[self.active], self.low[self.active])
        gaps = (self.polyhedron.values(d)[self.active] - limits) * self.factors
        return blas.dtrsv(self.upper, gaps, trans=1)

    def _refine(self) -> None:
        """Remove the rounding that the active constraints have gathered."""
        for _ in range(2 if self.active.size else 0):
            self.d -= self._back(self.basis.dot(self._correction(self.d)))

    def _warm_start(self, guess: Array) -> None:
        """Start from the guessed constraints that are independent and push the right way."""
        equal = self.polyhedron.equal
        sides = np.where(equal, -1, guess)
        indices = np.flatnonzero(sides)
        if not indices.size:
            return
        normals = self._normals(indices)
        lengths = np.linalg.norm(normals, axis=0)
        factors = sides[indices] / np.where(lengths > 0, lengths, np.inf)
        normals = normals * factors
        for _ in range(WARM_ROUNDS):
            basis, upper = np.linalg.qr(normals)
            if np.count_nonzero(abs(upper.diagonal()) > WARM_DEPENDENT) < indices.size:
                upper, order = qr(normals, mode="r", pivoting=True, check_finite=False)
                kept = order[: np.count_nonzero(abs(upper.diagonal()) > WARM_DEPENDENT)]
            else:
                self.basis, self.upper = np.asfortranarray(basis), np.asfortranarray(upper)
                self.active, self.factors = indices, factors
                move = self._correction(self.target)
                self.weights = blas.dtrsv(self.upper, move)
                kept = np.flatnonzero((self.weights >= 0) | equal[indices])
                if kept.size == indices.size:
                    self.d = self.target - self._back(self.basis.dot(move))
                    return self._refine()
            if not kept.size:
                break
            indices, factors, normals = indices[kept], factors[kept], normals[:, kept]
        while self.active.size:
            self._drop(self.active.size - 1)

    def _solution(self) -> Solution:
        sides, multipliers = np.zeros(self.low.size, dtype=np.int8), np.zeros(self.low.size)
        sides[self.active] = np.sign(self.factors)
        multipliers[self.active] = self.weights * self.factors
        x = self.polyhedron.snap(self.origin + self.d, sides)
        allowed = FEASIBILITY * self._sizes(self.polyhedron.lengths(self.scale))
        holds = (self.polyhedron.violations(x) <= allowed).all()
        return Solution(x, sides, multipliers, Status.SOLVED if holds else Status.FAILED)
