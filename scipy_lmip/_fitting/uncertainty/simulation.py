"""The limit of an interval near inequalities, by fits of the linearised model to seeded noise.

The usual limit assumes that no inequality is near. Here the point at an end is taken for the truth,
and each draw is fitted with and without the quantity held (Feldman and Cousins 1998). The limit is
the rise that these exceed as seldom as the level says, but never less than the usual one.

Few draws suffice, for the part z of the noise that moves the quantity is not drawn. The signed root
of the rise is nearly linear in z, so one draw on either side tells how likely z is to pass a limit.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, brentq
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from ..._api.solve import Task
from ..._common import Array, inner, norm
from ..._engine import Backend, Jacobian, Model, SmallBackend, vector
from ..._engine.general import choose_backend
from ..._methods.constraints import Constraints
from ..._subproblem.bounds import check_bounds
from ..._subproblem.region import Region
from ..._subproblem.translate import translate
from .inverse import Inverse
from .profile_end import Fit

NEAR = 3.0  # deviations beyond an interval's end, within which an inequality counts
PROBES = 12  # pairs of points that scatter a deviation wider than that end; they show a near set
FIRST_DRAWS = 8  # they tell whether the usual limit serves
LEAST_DRAWS, MOST_DRAWS = 32, 128  # for another limit. A costly solver stays at the least
PRECISION = 0.2  # more are drawn while the chance of a miss is less sure than this fraction of it
SAME = 1.02  # a limit within this factor of the usual one counts as that
STIFFNESS = 10.0  # of the row that holds the quantity, beside the data
SLACK = 1e-2  # the error allowed in a fit's sum of squares, in units of the noise's variance


class Noise(NamedTuple):
    """The standard deviation of a residual, and the degrees of freedom that it is known with."""

    deviation: float
    degrees: float

    def quantile(self, level: float) -> float:
        """The usual limit of the signed root, in deviations."""
        tail = (1 - level) / 2
        return -float(ndtri(tail) if self.degrees == math.inf else stdtrit(self.degrees, tail))

    def chance_above(self, z: Array) -> Array:
        return ndtr(-z) if self.degrees == math.inf else stdtr(self.degrees, -z)


class Simulation:
    """Around one fit. `check` is called before each draw, and may raise to end the work."""

    def __init__(
        self,
        task: Task,
        fit: Fit,
        inverse: Inverse,
        noise: Noise,
        level: float,
        check: Callable[[], None],
    ) -> None:
        self.task, self.fit, self.inverse, self.noise, self.check = task, fit, inverse, noise, check
        self.quantile, self.miss = noise.quantile(level), 1 - level

    @cached_property
    def is_needed(self) -> bool:
        """Whether an inequality may be near."""
        region, x, root = self._region_at(self.fit.x), self.fit.x, self.inverse.root
        if not region.is_convex:  # a local solve tells little about the least cost of a draw
            return False
        polyhedron, reach = region.outer, (self.quantile + NEAR) * self.noise.deviation
        values = polyhedron.values(x)
        room = np.minimum(values - polyhedron.low, polyhedron.high - values)
        limited = np.flatnonzero((room < np.inf) & ~polyhedron.equal)
        if root is None:
            return bool(limited.size or region.pieces)
        if limited.size:
            rows = np.eye(x.size) if limited[-1] < x.size else _all_rows(polyhedron)
            variances, unknown = self.inverse.variances(rows[limited])
            if (unknown | (room[limited] <= reach * np.sqrt(variances))).any():
                return True
        if not region.pieces:
            return False
        spread = (self.quantile + 1) * self.noise.deviation
        moves = spread * np.random.default_rng(0).standard_normal((PROBES, root.shape[1])) @ root.T
        return bool(self.inverse.variances(np.eye(x.size))[1].any()) or any(
            norm(oracle.project((x + move)[at]) - (x + move)[at]) > SLACK * norm(move[at])
            for move in [*moves, *-moves]
            for at, oracle in region.pieces
        )

    def _region_at(self, x: Array) -> Region:
        """With any nonlinear constraints replaced by their tangents at x."""
        task, layout = self.task, self.task.region.layout
        constraints = Constraints(task.nonlinear, x) if task.nonlinear else None
        if not (constraints and constraints.count):
            return task.region
        rows, values = constraints.jacobian(x), constraints.values(x)
        is_equal = constraints.lower == constraints.upper
        below = np.minimum(constraints.lower - values, 0) * ~is_equal
        above = np.maximum(constraints.upper - values, 0) * ~is_equal
        tangents = LinearConstraint(np.ones((values.size, 1)), rows @ x + below, rows @ x + above)
        tangents.A = layout.user_jacobian(rows)  # its constructor would drop an imaginary part
        bounds, errors = check_bounds(task.call.bounds, layout), task.function.caller.errors
        return translate(bounds, [*task.items, tangents], layout, errors)

    @cached_property
    def _matrix(self) -> Any:
        """J, or a triangle with the same JᵀJ."""
        matrix = self.fit.matrix
        is_tall = isinstance(matrix, np.ndarray) and matrix.shape[0] > matrix.shape[1]
        return np.linalg.qr(matrix, "r") if is_tall else matrix

    @cached_property
    def _draws(self) -> list[Array]:
        """Those made so far, in units of the estimated deviation."""
        return []

    def _draw(self, k: int) -> Array:
        """They come in opposite pairs."""
        if len(self._draws) <= k // 2:
            random, degrees = np.random.default_rng(k // 2), self.noise.degrees
            factor = 1.0 if degrees == math.inf else (degrees / random.chisquare(degrees)) ** 0.5
            self._draws.append(factor * random.standard_normal(self._matrix.shape[0]))
        return self._draws[k // 2] * (-1) ** k

    def widening(self, x: Array, gradient: Array, extent: float) -> float:
        """The limit at x over the usual one. There the profile rises to it over `extent`."""
        backend = choose_backend(self._region_at(x), self.task.algebra, self._matrix)
        jacobian = backend.jacobian(self._matrix, None, self.task.function.error)
        unit = extent / self.quantile
        experiment = _Experiment(
            (backend, jacobian), x, gradient / unit, self.noise.deviation, self.quantile
        )
        most = MOST_DRAWS if isinstance(backend, SmallBackend) else LEAST_DRAWS
        lines: list[list[float]] = []
        count = FIRST_DRAWS
        while True:
            for k in range(len(lines), count):
                self.check()
                lines.append(experiment.lines(self._draw(k)))
            misses = partial(self._misses, np.array(lines))
            if sum(misses(SAME * self.quantile)) <= self.miss:
                return 1.0
            if count >= LEAST_DRAWS:
                limit = self._limit(misses)
                if count >= most or misses(limit)[1] <= PRECISION * self.miss:
                    return limit / self.quantile
            count = max(2 * count, LEAST_DRAWS)

    def _misses(self, lines: Array, limit: float) -> tuple[float, float]:
        """The chance that the signed root passes a limit on either side, and its standard error."""
        roots, slopes = lines[:, 0::2], lines[:, 1::2]
        chances = self.noise.chance_above(self.quantile + (limit - roots) / slopes)
        pairs = chances.reshape(-1, 4).sum(axis=1) / 2
        mean = pairs.sum() / pairs.size
        return mean, norm(pairs - mean) / math.sqrt(pairs.size * (pairs.size - 1))

    def _limit(self, misses: Callable[[float], tuple[float, float]]) -> float:
        """It leaves a standard error to spare, for every fit meets the same draws."""
        high = 2 * self.quantile
        while sum(misses(high)) > self.miss:
            high *= 2
        return brentq(lambda limit: sum(misses(limit)) - self.miss, self.quantile, high, rtol=1e-3)


def _all_rows(polyhedron: Any) -> Any:
    return sparse.vstack([sparse.eye_array(polyhedron.n), polyhedron.sparse_rows], "csr")


class _Experiment:
    """Fits of the linearised model, if x were the truth. Draws are in units of the `noise`.

    `gradient` is that of the quantity, in units of about its deviation. z is tried at ± `quantile`.
    """

    def __init__(
        self,
        solver: tuple[Backend, Jacobian],
        x: Array,
        gradient: Array,
        noise: float,
        quantile: float,
    ) -> None:
        backend, jacobian = solver
        self.x, self.row, self.noise, self.z = x, STIFFNESS * gradient, noise, quantile
        held, origin = jacobian.with_row(vector(noise * self.row)), vector(x)
        self._free, self._held = (
            backend.model(origin, vector(np.zeros(each.m)), each, backend.scale_of(each))
            for each in (jacobian, held)
        )
        self._steps = {  # each has its own warm start
            (model, side): backend.steps(model.jacobian, origin)
            for model in (self._free, self._held)
            for side in (1, -1)
        }
        # z runs along the change in F that moves the quantity most easily within C.
        target = np.zeros(held.m)
        target[-1] = STIFFNESS * quantile
        up, down = (self._fit(self._held, side, side * target)[1] for side in (1, -1))
        axis = jacobian.dot(vector(up - down)).array()
        self.axis = axis / (norm(axis) or 1.0)
        self._along = jacobian.tdot(vector(self.axis / noise)).array()
        self._padded = np.zeros(held.m)

    def _fit(self, model: Model, side: int, draw: Array) -> tuple[float, Array]:
        """The sum of squares that a fit explains, and where it ends."""
        steps, noise = self._steps[model, side], self.noise
        step = steps.solve(
            model.with_residual(vector(-noise * draw)), 0.0, 0.0, math.inf, SLACK / 2 * noise**2
        )
        return 2 * step.predicted / noise**2, step.x.array()

    def lines(self, draw: Array) -> list[float]:
        """For each side of z, the root of the rise at the usual limit, and its slope."""
        found, along = [], inner(draw, self.axis)
        for side in (1, -1):
            shifted = self._padded[:-1] = draw + (side * self.z - along) * self.axis
            free, at_free = self._fit(self._free, side, shifted)
            held, at_held = self._fit(self._held, side, self._padded)
            held -= inner(self.row, at_held - self.x) ** 2  # what the row has yielded
            root, change = math.sqrt(max(free - held, 0.0)), inner(self._along, at_free - at_held)
            slope = abs(change) / root if root > SLACK**0.5 else 1.0
            found += [math.copysign(root, side * change), min(max(slope, SLACK), 1.0)]
        return found
