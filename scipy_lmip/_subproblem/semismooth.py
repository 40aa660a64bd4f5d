"""A convex quadratic over any intersection of sets and rows, by a semismooth Newton method.

It is the proximal point method, with each of its subproblems solved through the dual (Qi and Sun
2006; Li, Sun and Toh 2018). The dual's gradient takes one projection onto each set, and its Hessian
takes their derivatives.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._common import EPS, TINY, Array, inner, norm
from .dual import Dual, NewtonSystem
from .splitting import Lifted, Quadratic

# --- The proximal point method: when a subproblem is solved, how σ grows, and when to stop.

NEWTON_STEPS = 500
RELATIVE_ERROR = 0.8  # a subproblem is solved once its duality gap is this fraction of its own term
EQUALITY_WEIGHT = 10.0  # of the squared errors in the equalities, in that gap
GROWTH = {0: 30.0, 2: 5.0, 6: 2.5}  # of σ, after a subproblem that took at most so many steps
RESTART_AFTER = 25  # after so many, it is begun again with a tenth of its σ
LARGEST_SIGMA = 1e12
FARTHEST = 1e5  # a projection from this many times the point's size away keeps eleven digits
FIRST_MOVE = 0.3  # a warm start's σ is lowered until its move is at most this fraction of the point
ALIKE = 0.85  # largest sine between two outward normals whose multipliers are taken to be alike
AIM = 1e-13  # relative error in the equalities at which iterating stops
POLISHES = 6  # steps that are spent on the estimate, once the bound is met


class Goal(NamedTuple):
    """When to stop: once the decrease that is left is `fraction` of that so far, plus a floor.

    What is left is known in two ways. A bound is safe but pessimistic, and has the floor `bounded`.
    An estimate is closer, and has the lower floor `estimated`.
    """

    fraction: float = 0.0
    bounded: float = math.inf
    estimated: float = math.inf
    finest: float = math.inf  # the estimate that is aimed at while progress is easy
    enough: float = math.inf  # a decrease that ends the search in any case
    is_outdated: Callable[[], bool] = bool  # whether the quadratic can now be had in a better form


class Minimum(NamedTuple):
    """x lies in the first layer of sets. It is near the others if it is `converged`."""

    x: Array
    outward: Array  # minus the quadratic's gradient
    multipliers: Array  # of the equalities
    normal: Array  # of the product of sets
    sigma: float
    gain: float  # the decrease, allowing for any error in the equalities
    converged: bool


class NewtonSolver:
    """Minimises quadratics over one set. Each starts from the multipliers of an earlier one."""

    def __init__(self, lifted: Lifted) -> None:
        self.lifted, self._system = lifted, NewtonSystem()
        self._known: dict[str, Minimum] = {}

    @property
    def is_warm(self) -> bool:
        return bool(self._known)

    def last(self, purpose: str) -> Array | None:
        """The last minimiser that was found for this purpose."""
        return self._known[purpose].x if purpose in self._known else None

    def closest(self, y: Array, feasible: Array) -> Array:
        """Of a feasible point and the minimisers that are known, the one nearest to y."""
        points = [feasible, *(known.x for known in self._known.values())]
        return min(points, key=lambda point: norm(point - y))

    def minimize(self, quadratic: Quadratic, start: Array, goal: Goal, purpose: str) -> Minimum:
        """The last settled minimum is remembered for each `purpose`."""
        search = _ProximalPoint(Dual(self.lifted, quadratic, self._system), start)
        search.warm_start(list(self._known.values()))
        minimum = search.run(goal)
        if minimum.converged:
            self._known[purpose] = minimum
        return minimum


class _Progress(NamedTuple):
    """How far the present u is from the solution. Lengths are in the metric."""

    miss: float  # of y from the residuals
    infeasible: float
    move: float  # from the centre
    size: float
    rounding: float
    gain: float
    bound: float  # on the decrease that is left
    estimate: float


class _ProximalPoint:
    """One minimisation."""

    def __init__(self, dual: Dual, start: Array) -> None:
        self.dual, self.centre = dual, dual.lifted.lift(start)[0]
        self.y = dual.is_residual * dual.values_at(self.centre)
        self.normal: Array | None = None
        self.sigma = 1.0
        # A diagonal Hessian needs no proximal term, unless there are slacks, which have none.
        self.is_direct = not dual.m and dual.convexity > 0 and self.centre.size == start.size
        if self.is_direct:
            self.sigma = LARGEST_SIGMA

    def warm_start(self, known: list[Minimum]) -> None:
        """Scale the multipliers of the minimum whose outward normal is most like the present."""
        if not known:
            return
        dual, cold = self.dual, self.sigma
        scale = dual.metric[: dual.lifted.n]
        wanted = dual.outward(self.centre, self.y) / scale
        least, size = ALIKE * norm(wanted), dual.length(self.centre)
        for minimum in known:
            outward = minimum.outward / scale
            factor = max(inner(wanted, outward), 0.0) / (inner(outward, outward) or 1.0)
            if (mismatch := norm(wanted - factor * outward)) < least:
                least, self.y[dual.m :] = mismatch, factor * minimum.multipliers
                self.normal = None if self.is_direct else factor * minimum.normal
                self.sigma = max(cold, min(minimum.sigma, FIRST_MOVE * size / (mismatch or TINY)))

    def run(self, goal: Goal) -> Minimum:
        """Take Newton steps on the dual, and move the centre whenever a subproblem is solved."""
        dual, count, polishes, before = self.dual, 0, 0, math.inf
        self._begin()
        for _ in range(NEWTON_STEPS):
            values = dual.values_at(dual.u)
            now = self._measure(values)
            if not math.isfinite(now.bound + now.infeasible):
                return self._minimum(self.centre, 0.0, False)
            allowed = goal.fraction * max(now.gain, 0.0)
            is_enough = now.gain >= goal.enough
            converged = (is_enough or now.bound <= allowed + goal.bounded) and self._is_near(now)
            polishes += converged
            # Further digits are taken for as long as each subproblem costs only its first step.
            wanted = goal.finest if not count else allowed + goal.estimated
            if converged and (is_enough or now.estimate <= wanted or polishes > POLISHES):
                stalled = before / 2 < now.infeasible <= 1e3 * now.rounding
                if stalled or now.infeasible <= max(AIM * now.size, now.rounding / 8):
                    break
                before = now.infeasible
            elif self._is_solved(now):
                sigma = self.sigma
                self._recentre(now, count)
                if now.move <= now.rounding and self.sigma < 2 * sigma:
                    break  # nothing can change any more
                count = 0
                continue
            elif count >= RESTART_AFTER and self.sigma > 1 and not self.is_direct:
                self.sigma, count = self.sigma / 10, 0
                self._begin()
                continue
            if goal.is_outdated() or not dual.advance(values):
                break
            count += 1
        return self._minimum(dual.u, now.gain, converged)

    def _begin(self) -> None:
        self.dual.begin(self.centre, self.sigma, self.y, self.normal)

    def _measure(self, values: Array) -> _Progress:
        """The errors at the present u, and a bound on the decrease that is left.

        u is the exact minimiser once the gradient is changed by e = (u - centre) / σ. So the
        paper's eps is the most that e can gain over the set, within the point's own size.
        """
        dual, m = self.dual, self.dual.m
        (miss, infeasible), d = dual.errors(values), dual.u - dual.origin
        size = dual.length(dual.u)
        rounding = 8 * EPS * dual.length(dual.w)
        move = dual.length(dual.u - self.centre)
        gain = -inner(d, dual.gradient + 0.5 * dual.curvature * d) - inner(dual.y[m:], values[m:])
        gain += 0.5 * inner(dual.offset[:m] - values[:m], dual.offset[:m] + values[:m])
        perturbation = max(move, rounding) / self.sigma  # rounding may hide a move
        eps = max(
            perturbation * (size + dual.reach) - 32 * EPS * inner(abs(dual.normal), abs(dual.u)),
            0.0,
        )
        if dual.convexity:
            eps = min(eps, 0.5 * perturbation**2 / dual.convexity)
        bound = min(0.5 * miss**2 + eps, abs(0.5 * dual.reach**2 - gain))
        estimate = min(0.5 * miss**2 + perturbation * max(move - rounding, 0.0), bound)
        return _Progress(miss, infeasible, move, size, rounding, gain, bound, estimate)

    def _is_near(self, now: _Progress) -> bool:
        """Whether u is feasible enough for its gain to mean something."""
        dual = self.dual
        return now.infeasible <= 0.1 * dual.length(dual.u - dual.origin) + 1e-6 * now.size

    def _is_solved(self, now: _Progress) -> bool:
        """The relative test of Solodov and Svaiter (1999)."""
        gap = now.miss**2 + EQUALITY_WEIGHT * now.infeasible**2 * min(self.dual.stiffness, 1.0)
        return gap <= RELATIVE_ERROR * now.move**2 / self.sigma + (10 * now.rounding) ** 2

    def _recentre(self, now: _Progress, count: int) -> None:
        dual = self.dual
        growth = next((factor for most, factor in GROWTH.items() if count <= most), 1.0)
        room = FARTHEST * (now.size + dual.reach) / (dual.length(dual.w - dual.u) or TINY)
        self.sigma = min(self.sigma * min(growth, max(room, 1.0)), LARGEST_SIGMA)
        self.centre, self.y, self.normal = dual.u, dual.y, dual.normal
        self._begin()

    def _minimum(self, u: Array, gain: float, converged: bool) -> Minimum:
        dual = self.dual
        x, outward = u[: dual.lifted.n], dual.outward(u, dual.y)
        return Minimum(x, outward, dual.y[dual.m :], dual.normal, self.sigma, gain, converged)
