"""The verdict on a run that has stopped moving.

The Gauss-Newton model can promise a decrease that never comes for harmless reasons (curvature
that it does not see, noise) or for bad ones (a wrong Jacobian, a wall). They are told apart by
walking out along a ray in tenfold strides and watching how the model's error grows: a hundredfold
for curvature, tenfold for a wrong slope, and not at all for noise or a jump.
"""

from typing import NamedTuple

import numpy as np

from .._common import EPS, Array, norm, positive
from .._linalg.model import Model
from .._problem.problem import Linearization, Point
from .._steps.base import Accuracy, Step, Steps
from .run import Run, Stop
from .stopping import Stopping

STRIDE = 10.0
STRIDES = 18
SIGNIFICANT = 1e-7  # relative decrease of the cost that is worth going on for
PROPORTIONAL = 0.15  # how nearly an error must grow with the stride to count as a wrong slope
WRONG_SLOPE = 1e-3  # a slope error matters above this share of the steepest possible slope
KINK_GAIN = 1e-3  # at a kink, a model that promises less than this share of the cost is content
JUMP = 1e-2  # a change above this share of F's terms, from a move below TINY_MOVE, is not noise
TINY_MOVE = 1e-4
DISPARITY = 1e3  # a variable whose term is this much below the largest may have a vanishing column
PROBE = 1e-2  # relative length of the ray along columns that are zero
PROBE_SIZE = 1e6  # beyond this many unknowns, zero columns are taken on trust

WALL = Stop(
    -3,
    "No further progress at a point that is not stationary: `fun` or its Jacobian is NaN or "
    "infinite, or `fun` jumps, just ahead. Describe the model's domain by `bounds` or "
    "`constraints`, or start elsewhere.",
)
WRONG_JACOBIAN = Stop(
    -3,
    "No further progress at a point that is not stationary: `fun` does not change as the Jacobian "
    "says. `jac` is probably wrong; compare it with jac='3-point'.",
)
NOT_SMOOTH = Stop(
    -3,
    "No further progress at a point that is not stationary: `fun` does not change as its "
    "difference Jacobian says. It probably has a kink here; smooth it, or check `diff_step`.",
)
FLAT = Stop(
    -3,
    "No progress is possible: `fun` does not respond to any variable here, so its Jacobian is "
    "zero. Start closer to the solution, and check that `fun` does not round its argument.",
)
UNSOLVED = Stop(
    -3,
    "No further progress, and stationarity could not be confirmed: the step's subproblem was not "
    "solved. It is probably very ill-conditioned; rescale the variables or the constraints, and "
    "check that each custom projector is the Euclidean projection onto a convex set.",
)
NOISE_FLOOR = Stop(
    2, "`ftol` is met as far as can be told: no step along the model lowers the cost measurably."
)


class _Sample(NamedTuple):
    change: Array  # of the model's residual
    error: Array  # change - J d
    actual: float


class Review:
    """Examines one point. Its methods return a verdict, or a better point to go on from."""

    def __init__(self, run: Run, stopping: Stopping, point: Point, linear: Linearization) -> None:
        self.run, self.stopping, self.point, self.linear = run, stopping, point, linear
        self.cost = abs(point.cost)
        self.significant = max(SIGNIFICANT, run.settings.ftol) * self.cost
        self.terms = norm(linear.residual) + linear.jacobian.weigh(point.x)
        self.responded = False

    def obvious(self, model: Model, full: Step) -> Stop | None:
        """Success, if the undamped step `full` promises nothing."""
        tolerance = max(self.run.settings.xtol**1.25, 4 * EPS)
        tiny = norm(self.linear.residual) <= tolerance * self.terms
        if tiny and self.stopping.is_zero(model, self.cost):
            return Stop(3, "`xtol` is met: the residuals are zero, beside the size of their terms.")
        if not (full.settled and model.complete):
            return None
        flat = full.predicted <= self.run.settings.ftol * self.cost
        short = not full.mu and self.stopping.is_spent(model, full, self.cost, self.cost)
        short = short and self.stopping.is_short(self.point.x, model, full)
        return self.stopping.report(flat, short, max(full.predicted, 0.0) / (self.cost or 1.0))

    def along_model(self, steps: Steps, model: Model, full: Step, reach: float) -> Stop | Point:
        """Walk along the undamped step and steepest-descent ones, from a length of `reach`."""
        accuracy = Accuracy(self.run.settings.theta_at(0), np.inf)
        steepest = steps.solve(model, 1.0, accuracy)
        rays, trouble = [full, steepest], None
        if relative := self._relative_model(model):
            rays.append(steps.solve(relative, 1.0, accuracy))
        for step in rays:
            if step.predicted > self.significant:
                share = min(STRIDE * reach / step.length, self.significant / step.predicted / 10)
                found = self._walk(step, share)
                if isinstance(found, Point):
                    return found
                trouble = trouble or found
        if trouble is NOT_SMOOTH and full.predicted <= KINK_GAIN * self.cost:
            trouble = None
        return trouble or (NOISE_FLOOR if full.settled or steepest.settled else UNSOLVED)

    def _relative_model(self, model: Model) -> Model | None:
        """The model scaled by the variables' sizes, if a vanishing column may rule the others."""
        if isinstance(model.scale, float) or not model.length(model.x) > 0:
            return None
        sizes = np.maximum(abs(model.x), abs(self.stopping.x0))
        terms = np.where(sizes > 0, (model.scale * sizes).max() / sizes, 0.0)
        if not (terms > DISPARITY * model.scale).any():
            return None
        scale = np.clip(terms, model.scale, model.scale / EPS**0.5)
        return Model(
            model.x, model.residual, model.jacobian, self.run.region.layout.even_out(scale)
        )

    def along_step(self, model: Model, step: Step) -> Stop | Point | None:
        """Check the Jacobian on the way back along a step that did not go as it said."""
        back = Step.to(self.point.x - step.d, model, 0.0, True)
        found = self._walk(back._replace(x=self._feasible(back.x)), STRIDE**-2)
        return None if found is WALL else found

    def along_zero_columns(self, model: Model) -> Stop | Point | None:
        """Check that F really does not move with the variables whose columns are zero.

        Differences have looked already, so for them only a Jacobian that is all zero is checked.
        """
        blank = not self.linear.jacobian.largest_norm()
        if self.run.problem.function.differences and not blank:
            return None
        x, box = self.point.x, self.run.region.polyhedron
        if x.size > PROBE_SIZE:
            return None
        zero = self.linear.jacobian.norms == 0
        sizes = np.maximum(np.maximum(abs(x), abs(self.stopping.x0)), float(blank))
        sizes = PROBE * positive(sizes) * np.random.default_rng(0).uniform(0.5, 1, x.size)
        if box:
            zero &= box.lb < box.ub
            sizes *= np.where(box.ub - x >= x - box.lb, 1, -1)
        if not zero.any():
            return None
        step = Step.to(self._feasible(x + zero * sizes), model, 0.0, True)
        if norm(step.d) <= PROBE * norm(zero * sizes):  # the constraints leave no room
            return None
        found = self._walk(step, STRIDE**-2)
        if blank and not self.responded:
            return found if isinstance(found, Stop) else FLAT
        return None if found is WALL or found is NOT_SMOOTH else found

    def _feasible(self, y: Array) -> Array:
        region = self.run.region
        return region.oracle.project_step(self.point.x, region.layout.symmetrize(y), 0.1)

    def _walk(self, step: Step, share: float) -> Stop | Point | None:
        """Evaluate at growing shares of a step, until something is learnt. None is harmless."""
        problem, start, weights = self.run.problem, self.point, self.linear.weights
        strides = min(STRIDES, max(2, int(np.ceil(-np.log10(max(share, STRIDE**-STRIDES))))))
        last = None
        for t in STRIDE ** np.arange(-strides, 1.0):
            x = between(start.x, step.x, t, self.run)
            if np.array_equal(x, start.x):
                continue
            if stop := self.stopping.out_of_evaluations():
                return stop
            trial = problem.evaluate(x)
            if trial.cost == np.inf:
                return None if last and -last.actual > self.significant / 100 else WALL
            change = (trial.residual - start.residual) * (1.0 if weights is None else weights)
            image = self.linear.jacobian.dot(x - start.x)
            # A hinge, max(0, ·), that switches on or off is no fault of the Jacobian.
            error = (change - image) * ((trial.residual == 0) == (start.residual == 0))
            sample = _Sample(change, error, start.cost - trial.cost)
            self.responded = self.responded or bool(change.any())
            if last:
                if trouble := self._trouble(last, sample, t * step.length):
                    return trouble
                if sample.actual > self.significant:
                    return trial
                curved = norm(sample.error) > 3 * STRIDE * norm(last.error) > 0
                if curved and -sample.actual > max(self.significant, t * step.predicted):
                    return None
            last = sample
        unmoved = last and not last.change.any() and norm(last.error) > JUMP * self.terms
        return self._mismatch() if unmoved else None

    def _trouble(self, near: _Sample, far: _Sample, length: float) -> Stop | None:
        error, change = norm(far.error), norm(far.change)
        proportional = (
            norm(far.error - STRIDE * near.error) < PROPORTIONAL * error
            and norm(far.change - STRIDE * near.change) < PROPORTIONAL * change
        )
        residual = self.linear.residual
        slope_error = abs(residual.dot(far.error))
        steepest = norm(residual) * max(change, norm(far.change - far.error))
        if proportional and slope_error > max(WRONG_SLOPE * steepest, 1e-4 * self.significant):
            return self._mismatch()
        level = 2 * norm(near.error) > error > JUMP * self.terms
        return WALL if level and length < TINY_MOVE * self.terms else None

    def _mismatch(self) -> Stop:
        return NOT_SMOOTH if self.run.problem.function.differences else WRONG_JACOBIAN


def between(x: Array, end: Array, share: float, run: Run) -> Array:
    """A point on the segment between two points of C. Rounding must not cross a bound."""
    if share == 1:
        return end
    point = x + share * (end - x)
    return run.region.polyhedron.clip(point) if run.region.polyhedron else point
