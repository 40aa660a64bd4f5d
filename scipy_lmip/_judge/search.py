"""The search for a cheaper point, where the linear model cannot be believed.

It tries the model's own step, steepest descent, and then the directions to which the model is
blind. If none of them gains measurably, the point is a minimum.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._common import Array, Matrix, inner
from .._linalg.model import DECOMPOSABLE, Model
from .._problem.problem import Linearization, Point, Problem, stack_rows, weigh_columns
from .._region.region import Region
from .._subproblem.steps.base import Step
from . import verdicts
from .blind import along_blind_directions, is_affine, is_insensitive
from .jacobian_check import contradicts_jacobian
from .offer import NEGLIGIBLE, Offer, find_offer, gradient_step, own_model, solver_step
from .rays import STRIDE, Finding, Rays
from .valleys import leap_along
from .verdicts import Stop

TURNS = 8  # directions that are ruled out in turn, each by one further Jacobian
WORTHWHILE = 1e-2  # a ray that gains less than this share of its promise counts as failed
BEYOND = 1e-4  # relative move that takes a point clear of a kink, and of the differences across it
WALL_VARIABLES = 40  # up to so many are tried one at a time against a wall


class Search:
    """Examines one point with the help of `fun`."""

    def __init__(
        self,
        problem: Problem,
        region: Region,
        point: Point,
        linear: Linearization,
        model: Model,
        measurable: float,
    ) -> None:
        self.problem, self.region = problem, region
        self.point, self.model, self._gradient = point, model, model.gradient
        self.rays = Rays(problem, region, point, linear, model, measurable)
        self._checked, self._stairs = False, problem.function.stairs

    def run(self, offer: Offer) -> Stop | Point:
        """A cheaper point, or the verdict."""
        causes, measurable = [], self.rays.measurable
        for cause in self._causes(offer):
            if cause is verdicts.WRONG_JACOBIAN:
                return cause
            if self.rays.found_cheaper:
                return self.rays.best
            causes.append(cause)
        verdict, best = min(causes, key=verdicts.PRECEDENCE.index), self.rays.best
        # Rays that have failed to explain the point may also have mistaken a gain for noise.
        return best if verdict.status < 0 and self.point.cost - best.cost > measurable else verdict

    def try_step(self, offer: Offer) -> Point | None:
        """A cheaper point, if the model's own step leads to one."""
        if not offer.gain > self.rays.measurable:
            return None
        step = self._feasible_step(self.model, offer)
        return self.rays.best if self._is_worth_trying(step) and self.rays.take(step) else None

    def check_jacobian(self) -> Stop | None:
        """A failure, if the user gave a Jacobian and it is wrong. It is checked once."""
        if self._checked or self.problem.function.differences:
            return None
        self._checked = True
        return verdicts.WRONG_JACOBIAN if contradicts_jacobian(self.rays) else None

    def _is_worth_trying(self, step: Step) -> bool:
        return self.rays.measurable < step.predicted < math.inf

    def _causes(self, offer: Offer) -> Iterator[Stop]:
        """For each kind of ray in turn, why it offers nothing, unless it found a cheaper point."""
        model, rays = self.model, self.rays
        if self._stairs is not None:  # a short step has no effect through these
            yield from self._holding(self._stairs, offer)
        yield self._along_model(model, offer)
        # An insensitive variable is asked to move beyond the model's reach, and spoils the step.
        yield from self._holding(is_insensitive(model), offer)
        if offer.gain > rays.measurable:
            yield self._along(gradient_step(self.region, model, rays.measurable)).cause
        negligible = NEGLIGIBLE * rays.measurable
        if not (offer.step.converged or solver_step(self.region, model, 1.0, negligible).converged):
            yield verdicts.UNSOLVED
        if self.region.is_costly and is_affine(rays):
            yield verdicts.AFFINE
            return
        yield self.check_jacobian() or verdicts.SMOOTH
        yield from along_blind_directions(rays, offer)

    def _holding(self, variables: Array, offer: Offer) -> Iterator[Stop]:
        """The model's step with some of the variables held."""
        if offer.gain > self.rays.measurable and variables.any() and not variables.all():
            held = self._changed(weigh_columns(self.model.jacobian.matrix, ~variables))
            yield self._along_model(held, self._offer(held))

    def _along_model(self, model: Model, offer: Offer) -> Stop:
        """The undamped step, and while that fails, the step conjugate to all that have failed.

        Across a kink the gradient jumps, so the conjugate directions are those along it.
        """
        causes: list[Stop] = []
        for _ in range(TURNS):
            step = self._feasible_step(model, offer)
            cause, rise = self._along(step)
            if cause is verdicts.WALL and rise is not None:
                return self._along_wall(model, rise * step.d)
            # Leaps and turns along a smooth valley cost a factorisation each: the run's own job.
            is_costly = cause is verdicts.SMOOTH and model.x.size > DECOMPOSABLE
            if cause is verdicts.SMOOTH and rise is not None and not (causes or is_costly):
                leap_along(self.rays, step)
            causes.append(cause)
            worthwhile = self.point.cost - self.rays.best.cost > WORTHWHILE * step.predicted
            if rise is None or worthwhile or is_costly:
                return min(causes, key=verdicts.PRECEDENCE.index)
            if causes == [verdicts.KINK] and self.problem.function.differences:
                model = self._from_behind(model, step)
            if (row := self._conjugacy_row(step, rise)) is None:
                return min(causes, key=verdicts.PRECEDENCE.index)
            model = self._changed(stack_rows([model.jacobian.matrix, row[None]]))
            offer = self._offer(model)
        return verdicts.MANY_KINKS if cause is verdicts.KINK else cause

    def _along_wall(self, model: Model, move: Array) -> Stop:
        """Hold the variables that run into a wall by themselves, and step with the others."""
        x, rays = self.point.x, self.rays
        if x.size > WALL_VARIABLES:
            return verdicts.WALL
        free = np.array([bool(rays.sample(rays.feasible(x + part))) for part in np.diag(move)])
        if np.count_nonzero(~free) != 1:  # the wall is oblique, and its direction is not known
            return verdicts.WALL
        held = self._changed(weigh_columns(model.jacobian.matrix, free))
        cause = self._along(self._feasible_step(held, self._offer(held))).cause
        return verdicts.EDGE if cause.status > 0 else cause

    def _along(self, step: Step) -> Finding:
        rays = self.rays
        if not self._is_worth_trying(step) or rays.take(step):
            return Finding(verdicts.SMOOTH)
        wrong = self.check_jacobian()
        if wrong or rays.take_part(step):
            return Finding(wrong or verdicts.SMOOTH)
        return rays.walk(step)

    def _changed(self, matrix: Matrix) -> Model:
        """The model with another Jacobian. Rows that were added have no residual."""
        error, residual = self.problem.function.error, self.model.residual
        jacobian = self.problem.algebra.wrap(matrix, error).unrestricted
        residual = np.pad(residual, (0, matrix.shape[0] - residual.size))
        return own_model(self.region, self.point.x, residual, jacobian, error)

    def _offer(self, model: Model) -> Offer:
        return find_offer(self.region, model, self.problem.function.error, self.rays.measurable)

    def _feasible_step(self, model: Model, offer: Offer) -> Step:
        step = offer.step
        if not offer.feasible:
            clipped = Step.to(self.rays.feasible(step.x), model, 0.0, True)
            step = max(solver_step(self.region, model), clipped, key=lambda s: s.predicted)
        return step

    def _clear_share(self, step: Step) -> float:
        """The share of a step that takes the point clear of a kink."""
        x = self.point.x
        return BEYOND / abs(step.d[x != 0] / x[x != 0]).max(initial=BEYOND)

    def _from_behind(self, model: Model, step: Step) -> Model:
        """Differences that straddle a kink belong to neither side, so take those of one side."""
        rays = self.rays
        behind = rays.sample_far(rays.feasible(self.point.x - self._clear_share(step) * step.d))
        if not (linear := behind and self.problem.linearize(behind.point)):
            return model
        held = model.jacobian.norms == 0
        self._gradient = linear.matrix.T @ (rays.weights * self.model.residual)
        return self._changed(weigh_columns(linear.jacobian.matrix, ~held))

    def _conjugacy_row(self, step: Step, rise: float) -> Array | None:
        """The change of the gradient along a step, weighted so that the step offers nothing."""
        share = max(rise, self._clear_share(step))
        beyond = self.rays.sample_far(self.region.between(self.point.x, step.x, share))
        linear = beyond and self.problem.linearize(beyond.point)
        if not linear:
            return None
        change = linear.matrix.T @ (self.rays.weights * self.model.residual) - self._gradient
        curvature = inner(change, step.d)
        slope = -inner(self._gradient, step.d)
        if not curvature > 0:
            return None
        return change * (slope / curvature * math.sqrt(STRIDE / self.rays.measurable))
