"""Improving a feasible point of the damped model, over a set that is known through its oracle."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np

from .._common import EPS, Array, Scale, inner, norm
from .._linalg.model import Model
from .conditional_gradient import LinearMap
from .oracles import CLOSE, TOLERANCE, Intersection, add_cuts, separate
from .polyhedron import Polyhedron
from .region import Region
from .semismooth import Goal
from .solver import EMPTY_DAMPING, dense_solver
from .splitting import Quadratic
from .user_sets import HullOracle


class Accuracy(NamedTuple):
    """How well the damped model must be minimised."""

    theta: float  # the step needs 1 - theta² of the predicted reduction over C
    enough: float  # or just this decrease, at which the run would stop by `fatol`
    negligible: float = 0.0  # a solver whose bound on the rest is pessimistic may stop at this


@dataclass
class Search:
    """One damped subproblem, and the best feasible point found for it so far."""

    model: Model
    mu: float
    accuracy: Accuracy
    upper_bound: float  # an upper bound on the decrease over C
    best: Array
    gained: float = 0.0

    def consider(self, point: Array) -> None:
        gained = self.model.decrease(point - self.model.x, self.mu)
        if gained > self.gained:
            self.best, self.gained = point, gained

    @property
    def rounding(self) -> float:
        return 4 * EPS * norm(self.model.residual) ** 2

    @property
    def done(self) -> bool:
        wanted = min((1 - self.accuracy.theta**2) * self.upper_bound, self.accuracy.enough)
        return self.gained >= wanted - self.rounding


class Refiner(Protocol):
    """A way to improve a feasible point of the damped subproblem."""

    def refine(self, search: Search) -> bool:
        """Improve the search's best point. True if it is now as accurate as was asked."""


# --- Refinement by the semismooth Newton method, for any sets and rows.
# It minds neither an ill-conditioned Jacobian nor a strongly curved set.

LEAST_FRACTION = 1e-12  # of the decrease, which theta = 0 stands for
FINER = 1e-5  # a cost that is right to eight digits would fix only four of x
FINEST = 1e-10  # the relative error of an undamped step's residuals, where that comes cheaply


class NewtonRefiner:
    """The solver belongs to the region, so the judge and the result start from its multipliers."""

    def __init__(self, region: Region) -> None:
        self.region = region

    def refine(self, search: Search) -> bool:
        region, model, accuracy = self.region, search.model, search.accuracy
        floor = max(accuracy.negligible, search.rounding)
        finer = max(FINER * floor, search.rounding)
        finest = math.inf if search.mu else (FINEST * norm(model.residual)) ** 2
        goal = Goal(max(accuracy.theta**2, LEAST_FRACTION), floor, finer, finest, accuracy.enough)
        solver, jacobian = region.newton, model.jacobian
        if jacobian.is_matrix_free:
            goal = goal._replace(is_outdated=lambda: not jacobian.is_matrix_free)
        quadratic = Quadratic.of_model(
            model, search.mu, solver.lifted, region.layout, region.scale_of(model.jacobian)
        )
        # A step that was too long for the trust region may be just what is wanted later.
        start = search.best
        purpose = "damped step" if search.mu else "step"
        if (last := solver.last("step")) is not None:
            start = last if model.decrease(last - model.x, search.mu) > search.gained else start
        minimum = solver.minimize(quadratic, start, goal, purpose)
        if goal.is_outdated():  # the operator has been tabulated meanwhile
            return self.refine(search)
        point = region.oracle.restore(minimum.x)
        if point is None:
            return False
        search.consider(point)
        # Restoring may have lost what the solver had gained.
        floor += CLOSE * inner(abs(model.gradient), abs(model.x))
        kept = search.gained >= min((1 - 2 * goal.fraction) * minimum.gain - floor, goal.enough)
        return (minimum.converged and kept) or search.done


# --- Refinement by accelerated projected gradient on the model, for many unknowns.
# It needs only products with J and eps-projections. The step length follows the curvature met along
# the moves, which on a set of low-rank matrices is far below the largest curvature of the model.

ITERATIONS = 300
FEWEST = 20  # before the gain so far says anything about the rest
RELAX = 0.9  # the curvature estimate falls by at most this factor in one iteration
MARGIN = 1.2  # and stays this far above the curvature last met
# A set that is not convex may have no minimum, only a valley that leads to infinity. There a point
# counts as fixed once a step moves it by less than this fraction.
FIXED_POINT = 1e-8
LEAST_FORCING = 1e-8  # reduction of the gradient mapping that theta = 0 stands for


class _Motion(NamedTuple):
    """The last iterate, the move that led to it, and Nesterov's weight."""

    x: Array
    velocity: Array | None = None
    momentum: float = 1.0

    @property
    def following(self) -> float:
        return 0.5 + math.sqrt(0.25 + self.momentum**2)

    def look_ahead(self) -> Array:
        """The extrapolated point. It overwrites the velocity."""
        if self.velocity is None or self.momentum == 1:
            return self.x
        ahead = np.multiply(self.velocity, (self.momentum - 1) / self.following, out=self.velocity)
        return np.add(ahead, self.x, out=ahead)


class GradientRefiner:
    """Stops when the gradient mapping has fallen by the factor theta.

    If its answer is accepted, it goes on from there with the momentum that it had.
    """

    def __init__(self, region: Region, iterations: int | None = None) -> None:
        """With a limit on `iterations`, another refiner takes over from there."""
        self.region, self.iterations = region, iterations or ITERATIONS
        self.is_last = not iterations
        self._curvature = 1.0
        self._motion: _Motion | None = None

    def refine(self, search: Search) -> bool:
        model, mu, oracle = search.model, search.mu, self.region.oracle
        jacobian, theta = model.jacobian, search.accuracy.theta
        metric = self.region.level(model.scale)
        damping = mu * (model.scale / metric) ** 2
        motion = (
            self._motion if self._motion and self._motion.x is model.x else _Motion(search.best)
        )
        self._motion = None
        at_start = jacobian.dot(model.x) - model.residual
        moved = norm(search.best - model.x) or norm(model.gradient / metric**2)
        first, size = 0.0, norm(model.x)
        resolution = 8 * EPS if self.region.is_convex else FIXED_POINT
        # On a large matrix fresh memory costs more than arithmetic, so two buffers are reused.
        y, ahead = np.empty(model.x.size), None
        for count in range(1, self.iterations + 1):
            ahead = motion.look_ahead() if ahead is None else ahead
            length = 1 / (self._curvature + mu)
            y[:] = ahead - length * damping * (ahead - model.x) if mu else ahead
            jacobian.descend(y, jacobian.dot(ahead) - at_start, length / metric**2)
            eps = (theta * moved) ** 2
            point = oracle.project(y, eps)
            y = np.empty(y.size) if np.may_share_memory(point, y) else y
            move = np.subtract(point, ahead, out=y)
            moved, weighted = norm(move), _length(move, metric)
            # The paper's tolerance is a fraction of the move, which only the answer shows.
            if min(oracle.gap, eps) > max(2 * theta * moved, EPS**0.5 * size) ** 2:
                continue
            met = (norm(jacobian.dot(move)) / weighted) ** 2 if weighted else 0.0
            if met > self._curvature * MARGIN:
                self._curvature = max(met * MARGIN, 2 * self._curvature)
                continue
            self._curvature = max(met * MARGIN, self._curvature * RELAX)
            velocity = np.subtract(point, motion.x, out=motion.velocity)
            # O'Donoghue and Candès: restart when the momentum points uphill.
            uphill = inner(move if isinstance(metric, float) else metric**2 * move, velocity) < 0
            motion = _Motion(point, velocity, 1.0 if uphill else motion.following)
            _record(search, point, jacobian.dot(point) - at_start)
            first = first or weighted / length
            converged = weighted / length <= max(theta, LEAST_FORCING) * first
            # The gain grows no faster than the square of the count.
            most_gain = search.gained * (self.iterations / count) ** 2
            cannot_gain = (
                self.is_last and count >= FEWEST and most_gain <= search.accuracy.negligible
            )
            if moved <= resolution * size:
                return True
            if search.done or (converged and search.gained > 0) or cannot_gain:
                self._motion = motion
                return True
            ahead = None
        self._motion = motion
        return False


def _record(search: Search, point: Array, residual: Array) -> None:
    """`search.consider`, given the model's residual at the point."""
    model = search.model
    gained = 0.5 * inner(model.residual - residual, model.residual + residual)
    if search.mu:
        gained -= 0.5 * search.mu * model.length(point - model.x) ** 2
    if gained > search.gained:
        search.best, search.gained = point, gained


def _length(d: Array, metric: Scale) -> float:
    return metric * norm(d) if isinstance(metric, float) else norm(metric * d)


# --- Refinement by cuts, for up to a few hundred unknowns.
# Each projection gives a half-space that contains C. Minimising the model within the half-spaces
# bounds the predicted reduction, and projecting that minimiser gives the next cut. The quadratic
# programs are solved in the model's own metric, so bad scaling does not slow this down.

ROUNDS = 12  # over so many rounds the gap must fall to the fraction PROGRESS
PROGRESS = 0.1  # slower progress means a curved set, for which Newton's method is the better tool
UNEVEN = 1e3  # ratio of column norms within a set, beyond which Euclidean projections serve badly
FAR = 1e3  # a cut made from this far away, relatively, has too much rounding to keep
RESTORE_EVERY = 1.5  # growth of the round number between restorations in an intersection


class CutRefiner:
    """Keeps the cuts that were active last time: they stay valid for the whole solve.

    It gives up on slow progress, unless its `turn` is the last.
    """

    def __init__(self, region: Region, turn: Literal["first", "if uneven", "last"]) -> None:
        self.turn = turn
        self.region, self.base = region, region.outer
        self._rows, self._limits = np.empty((0, self.base.n)), np.empty(0)
        self._sides = np.zeros(self.base.low.size, dtype=np.int8)

    def refine(self, search: Search) -> bool:
        if self.turn == "if uneven" and not self._is_badly_scaled(search.model):
            return False
        for extra in (0.0, EMPTY_DAMPING):
            converged = self._cut(search, search.mu + extra)
            if converged is not None:
                return converged
            self._keep(self.base, np.empty(0, dtype=bool), self._sides[: self.base.low.size])
        return False

    def _is_badly_scaled(self, model: Model) -> bool:
        norms = model.jacobian.norms
        return bool(np.any((norms > 0) & (self.region.level(norms) > UNEVEN * norms)))

    def _cut(self, search: Search, mu: float) -> bool | None:
        """Whether the search is settled, or None if a quadratic program failed."""
        model, oracle, layout = search.model, self.region.oracle, self.region.layout
        solver = dense_solver(model, mu, self.base)
        polyhedron = add_cuts(self.base, self._rows, self._limits, layout)
        lasting = np.ones(self._limits.size, dtype=bool)
        noise = 16 * EPS * abs(model.gradient).dot(abs(model.x))
        guess: Array | None = self._sides
        gaps: list[float] = []
        last, due, converged = None, 0.0, False
        for count in range(ROUNDS * (10 + self.base.n)):
            solution = solver.solve(polyhedron, guess)
            if not solution.is_solved:
                return None
            z = layout.symmetrize(solution.x)
            sides = solution.sides
            guess = None
            search.upper_bound = min(search.upper_bound, model.decrease(z - model.x, mu) - noise)
            if converged := search.done:
                break
            eps = (search.accuracy.theta * norm(z - model.x)) ** 2
            cuts = separate(z, self.region.singles, eps, around=model.x)
            stuck = not cuts.limits.size or (last is not None and np.array_equal(z, last))
            point: Array | None = cuts.point
            if isinstance(oracle, Intersection):
                point = None
                if stuck or count >= due:
                    point = oracle.restore(z)
                    due = RESTORE_EVERY * (count + 1)
            if point is not None:
                search.consider(point)
            inside = stuck and point is not None and cuts.depths.max(initial=0.0) <= TOLERANCE
            converged = search.done or inside
            if converged or stuck:
                break
            gaps.append(search.upper_bound - search.gained)
            if self.turn != "last" and count >= ROUNDS and gaps[-1] > PROGRESS * gaps[-ROUNDS]:
                break
            polyhedron = add_cuts(polyhedron, cuts.rows, cuts.limits, layout)
            last = z
            lasting = np.r_[lasting, cuts.depths < FAR]
        self._keep(polyhedron, lasting, sides)
        return converged

    def _keep(self, polyhedron: Polyhedron, lasting: Array, sides: Array) -> None:
        first = self.base.low.size
        active = sides[first:] != 0
        kept = first + np.flatnonzero(lasting[: active.size] & active)
        self._rows, self._limits = polyhedron.dense_rows[kept - self.base.n], polyhedron.high[kept]
        self._sides = np.concatenate([sides[:first], sides[kept]])


# --- Refinement over a set known by its linear minimiser: conditional gradient on the model itself.


class ConditionalRefiner:
    """The conditional-gradient gap bounds the reduction that is still to be had."""

    def __init__(self, oracle: HullOracle) -> None:
        self.oracle = oracle

    def refine(self, search: Search) -> bool:
        model, hull = search.model, self.oracle.hull
        assert hull is not None
        m, root = model.residual.size, np.sqrt(search.mu) * model.scale
        start = 0.5 * model.residual.dot(model.residual)
        fraction = search.accuracy.theta**2

        matrix = LinearMap(model.jacobian.dot, model.jacobian.tdot)
        residual = model.residual
        if search.mu:
            residual = np.concatenate([residual, np.zeros(model.x.size)])
            matrix = LinearMap(
                lambda d: np.concatenate([model.jacobian.dot(d), root * d]),
                lambda r: model.jacobian.tdot(r[:m]) + root * r[m:],
            )

        def enough(value: float, gap: float) -> bool:
            gained = start - value
            return min(gap, value) <= fraction * gained or gained >= search.accuracy.enough

        self.oracle.count += 1
        point, _ = hull.minimize(matrix, model.x, residual, enough)
        search.consider(point)
        return hull.finished
