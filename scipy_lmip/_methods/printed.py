"""The paper's two methods, LMM-IP and G-LMM-IP, step by step as printed."""

import math
from collections import deque

import numpy as np

from .._common import EPS, Array, Scale, norm
from .._engine import DOMAIN_BOUNDARY, Scaling, Stop
from .._linalg.model import Model, build_model
from .problem import Linearization, Outcome, Point, Run

ROUNDING = 4 * EPS  # a relative change in the cost that rounding can fake
IDLE = 5  # iterations in a row that leave the cost unchanged, after which the run is stuck
UNMOVED = 64 * EPS  # a relative move that is only rounding
BACKTRACKS = 200

FIXED_POINT = Stop(
    -3,
    "No further progress at a point that is not stationary: the projected step does not lower "
    "the cost. The printed methods are made for equations with a solution; use method='lmm-ip'.",
)


class LocalMethod:
    """LMM-IP: full steps and no line search."""

    def __init__(self, run: Run, start: Point, linear: Linearization) -> None:
        self.run, self.settings, self.oracle = run, run.settings, run.region.oracle
        self.scaling = Scaling(run.rules, run.problem.objective.backend)
        self.point, self.linear = self.best = start, linear
        self._idle = 0

    def solve(self) -> Outcome:
        stop = None
        while stop is None:
            stop = self.run.by_residuals(self.point) or self.run.out_of_iterations()
            stop = stop or self._iterate(self.run.progress.nit)
        point, linear = (self.point, self.linear) if stop.status > 0 else self.best
        return Outcome(point, linear, stop)

    def _next_point(self, model: Model, k: int) -> Point | Stop:
        x = self._project(model, k)
        if _is_near(x, model.x, 0.0):
            return self.point
        return self.run.out_of_evaluations() or self.run.problem.evaluate(x)

    def _project(self, model: Model, k: int) -> Array:
        """Steps 1 and 2: an eps-projection of the unconstrained Levenberg-Marquardt point."""
        mu = self.settings.mu_at(k, math.sqrt(2 * abs(self.point.cost)))
        d = model.minimizer(mu)
        eps = (self.settings.theta_at(k) * norm(d)) ** 2
        d += model.x
        return self.oracle.project(d, eps)

    def _model(self) -> Model:
        """The model at the present point. It is unscaled unless `x_scale` asks."""
        jacobian, x_scale = self.linear.jacobian, self.settings.x_scale
        scale: Scale = 1.0
        if isinstance(x_scale, str):
            scale = self.scaling.update(self.linear.own.jacobian, None, None).array()
            scale = float(scale[0]) if scale.size == 1 else scale
        elif x_scale is not None:
            scale = 1 / x_scale
        return build_model(self.point.x, self.linear.residual, jacobian, scale)

    def _iterate(self, k: int) -> Stop | None:
        """Take iteration k, and stop if the judge says so."""
        start = self.point
        point = self._next_point(self._model(), k)
        if isinstance(point, Stop):
            return point
        if point is not start:
            linear = self.run.problem.linearize(point) if point.cost < np.inf else None
            if linear is None:
                return DOMAIN_BOUNDARY
            self.point, self.linear = point, linear
            if point.cost <= self.best[0].cost:
                self.best = point, linear
            if stop := self.run.advance(point, linear):
                return stop
        return self._ask_judge(start)

    def _ask_judge(self, start: Point) -> Stop | None:
        """The paper stops only at F = 0. Any other end is the judge's to call."""
        point, run = self.point, self.run
        ftol, xtol, gtol, _ = self.settings.tolerances
        change, cost = abs(start.cost - point.cost), abs(start.cost)
        self._idle = self._idle + 1 if change <= ROUNDING * cost else 0
        if self._idle >= IDLE or _is_near(start.x, point.x, UNMOVED):
            found = run.verdict(point, self.linear, suspect=True)
            if found is point:  # with better differences the method may move again
                self.linear = self.run.problem.linearize(point) or self.linear
                self._idle = 0
                return None
            return found if isinstance(found, Stop) else FIXED_POINT
        # A cost within ftol of its minimum pins the parameters to only sqrt(ftol).
        slow = change <= max(ftol**1.5, gtol**2, ROUNDING) * cost
        if slow or _is_near(start.x, point.x, xtol):
            return run.by_model(point, self.linear)
        return None


class GlobalMethod(LocalMethod):
    """G-LMM-IP: the same direction if it is good, else a projected gradient; then a line search."""

    def __init__(self, run: Run, start: Point, linear: Linearization) -> None:
        super().__init__(run, start, linear)
        self._costs: deque[float] = deque(maxlen=int(run.settings.memory) + 1)

    def _next_point(self, model: Model, k: int) -> Point | Stop:
        settings, x, gradient = self.settings, model.x, model.gradient
        # Step 2. The paper reverses a direction that points uphill, which can leave C.
        end = self._project(model, k)
        slope, length = _slope_and_length(gradient, x, end)
        steepness = norm(gradient)
        descends = -slope > settings.eta1 * length**2
        if not (descends and settings.eta2 * steepness <= length <= settings.eta3 * steepness):
            # Step 3
            end = self.oracle.project_step(x, x - gradient, settings.theta_at(k))
            slope, length = _slope_and_length(gradient, x, end)
        # Step 4: the nonmonotone line search of Grippo, Lampariello and Lucidi
        self._costs.append(self.point.cost)
        alpha, trial = 1.0, end
        for _ in range(BACKTRACKS if slope < 0 else 0):
            if stop := self.run.out_of_evaluations():
                return stop
            point = self.run.problem.evaluate(trial)
            if point.cost <= max(self._costs) + settings.gamma * alpha * slope:
                return point
            alpha *= settings.beta
            trial = self.run.region.between(x, end, alpha)
            if np.array_equal(trial, x):
                break
        return self.point


def _slope_and_length(gradient: Array, x: Array, end: Array) -> tuple[float, float]:
    d = end - x
    return float(gradient.dot(d)), norm(d)


def _is_near(x: Array, other: Array, tolerance: float) -> bool:
    """Whether two points differ by at most a fraction `tolerance` of their size."""
    size, other_size = norm(x), norm(other)
    allowed = tolerance * max(size, other_size)
    return abs(size - other_size) <= allowed and norm(x - other) <= allowed
