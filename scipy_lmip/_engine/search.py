"""The search for a cheaper point, where the linear model cannot be believed.

It polls the model's own step, steepest descent, and then the null space of J. If none of them gains
measurably, the point is a minimum.
"""

import cython
from cython import Py_ssize_t as Int
from cython import bint, declare, double

if not cython.compiled:
    from numpy import sqrt

    from .backend import FEW, MANY, Backend, Jacobian, Model, Prediction, Step, step_to
    from .differences import product_with
    from .null_space import is_affine, poll_null_space
    from .objective import Linear, Requests
    from .prediction import NEGLIGIBLE, gradient_step, predict_reduction, solver_step
    from .rays import STRIDE, Rays, Sample, graver, leap_along
    from .vectors import (
        INF,
        Vec,
        copy,
        count_nonzero,
        dot,
        empty,
        full,
        has_nonzero,
        has_zero,
        minus,
        norm,
        over,
        padded,
        plus,
        scaled,
        times,
        uniform,
    )
    from .verdicts import (
        AFFINE,
        DOMAIN_BOUNDARY,
        EDGE,
        KINK,
        MANY_KINKS,
        SMOOTH,
        UNSOLVED,
        WRONG_JACOBIAN,
        Stop,
    )

TURNS = declare(Int, 8)  # directions that are ruled out in turn, each by one further Jacobian
# A ray that gains less than this fraction of its promise has failed
WORTHWHILE = declare(double, 1e-2)
BEYOND = declare(double, 1e-4)  # relative move that clears a kink, and the differences across it
CHECK_LENGTH = declare(double, 1e-5)  # of the shorter move that checks `jac`, beside each variable
PROPORTIONAL = declare(double, 0.15)  # how nearly the error of a wrong slope grows with the stride
WRONG_SLOPE = declare(double, 1e-3)  # this cosine of F and the error hides a millionth of the cost


@cython.final
@cython.no_gc
@cython.cclass
class Search:
    """Examines one point with the help of `fun`."""

    rays: Rays
    backend: Backend
    gradient: Vec  # on this side of any kink
    stairs: Vec | None
    has_checked: bint  # the user's Jacobian

    def __init__(self, rays: Rays) -> None:
        self.rays, self.backend, self.gradient = rays, rays.backend, rays.model.gradient
        self.stairs = rays.objective.jacobians.stairs()
        self.has_checked = not rays.objective.jacobians.is_given()

    def run(self, prediction: Prediction) -> Requests:
        """A cheaper point, or the verdict."""
        rays, measurable = self.rays, self.rays.measurable
        yield from self._poll(prediction)
        if rays.cause is WRONG_JACOBIAN:
            return rays.cause
        # Rays that have failed to explain the point may also have mistaken a gain for noise.
        has_gained = rays.point.cost - rays.best.cost > measurable
        is_better = rays.found_cheaper() or (rays.cause.status < 0 and has_gained)
        return rays.best if is_better else rays.cause

    def try_step(self, prediction: Prediction) -> Requests:
        """A cheaper point if the model's own step leads to one, and else the point itself."""
        rays = self.rays
        if prediction.gain > rays.measurable:
            step = self._feasible_step(rays.model, prediction)
            if self._is_worth_trying(step) and (yield from rays.take(step)):
                return rays.best
        return rays.point

    def has_wrong_jacobian(self) -> Requests:
        """Whether the user gave one that is wrong. It is checked once."""
        if self.has_checked:
            return False
        self.has_checked = True
        return (yield from contradicts_jacobian(self.rays))

    def _poll(self, prediction: Prediction) -> Requests:
        """Try each kind of ray in turn, until one settles the search."""
        rays, model, backend = self.rays, self.rays.model, self.backend
        if prediction.gain > rays.measurable:
            # A short step has no effect through stairs.
            if self.stairs is not None and rays.settles((yield from self._holding(self.stairs))):
                return
            if rays.settles((yield from self._along_model(model, prediction))):
                return
        if prediction.gain > rays.measurable:  # the first rays may have shown noise
            steepest = gradient_step(backend, model, rays.measurable)
            if rays.settles((yield from self._along(steepest))):
                return
        if rays.cause is KINK and model.x.n <= FEW and (yield from self._holding_each()):
            return
        slack = NEGLIGIBLE * rays.measurable
        if not (prediction.step.converged or solver_step(backend, model, 1.0, slack).converged):
            rays.settles(UNSOLVED)
        if backend.is_costly and (yield from is_affine(rays)):
            rays.settles(AFFINE)
        elif not rays.settles(WRONG_JACOBIAN if (yield from self.has_wrong_jacobian()) else SMOOTH):
            yield from poll_null_space(rays, prediction)

    def _holding(self, held: Vec) -> Requests:
        """What the model's step shows with the masked variables held."""
        if not (has_nonzero(held) and has_zero(held)):
            return SMOOTH
        model = self._with(self.rays.model.jacobian.with_columns(minus(full(held.n, 1.0), held)))
        return (yield from self._along_model(model, self._predict(model)))

    def _holding_each(self) -> Requests:
        """Whether a step gains with one variable held.

        If a kink belongs to that variable, as a knot's does, its column may belong to neither side
        and spoil every step, while the others are sound.
        """
        rays, n = self.rays, self.rays.model.x.n
        for j in range(n):
            kept = full(n, 1.0)
            kept.p[j] = 0.0
            model = self._with(rays.model.jacobian.with_columns(kept))
            step = self._feasible_step(model, self._predict(model))
            if self._is_worth_trying(step) and (yield from rays.take(step)):
                return True
        return rays.found_cheaper()

    def _along_model(self, model: Model, prediction: Prediction) -> Requests:
        """The undamped step, and while that fails, the step conjugate to all that have failed.

        Across a kink the gradient jumps, so the conjugate directions are those along it.
        """
        rays = self.rays
        gravest: Stop = SMOOTH
        for turn in range(TURNS):
            step = self._feasible_step(model, prediction)
            cause: Stop = yield from self._along(step)
            gravest, rise = graver(gravest, cause), rays.rise
            if cause is DOMAIN_BOUNDARY and rise >= 0:
                return (yield from self._along_boundary(model, scaled(rise, step.d)))
            # Leaps and turns along a smooth valley cost a factorisation each: the run's own job.
            if rise < 0 or (cause is SMOOTH and model.x.n > MANY):
                return gravest
            if cause is SMOOTH and not turn:
                yield from leap_along(rays, step)
            if rays.point.cost - rays.best.cost > WORTHWHILE * step.predicted:
                return gravest
            if cause is KINK and not turn and not rays.objective.jacobians.is_given():
                model = yield from self._from_behind(model, step)
            row = yield from self._conjugacy_row(step, rise)
            if row is None:
                return gravest
            model = self._with(model.jacobian.with_row(row))
            prediction = self._predict(model)
        return MANY_KINKS if cause is KINK else cause

    def _along_boundary(self, model: Model, move: Vec) -> Requests:
        """Hold the variables that leave the domain by themselves, and step with the others."""
        x, rays, free = self.rays.point.x, self.rays, empty(move.n)
        if x.n > FEW:
            return DOMAIN_BOUNDARY
        for j in range(x.n):
            y = copy(x)
            y.p[j] += move.p[j]
            sample = yield from rays.sample(rays.feasible(y))
            free.p[j] = sample is not None
        if count_nonzero(free.p, x.n) != x.n - 1:  # the boundary is oblique
            return DOMAIN_BOUNDARY
        held = self._with(model.jacobian.with_columns(free))
        cause: Stop = yield from self._along(self._feasible_step(held, self._predict(held)))
        return EDGE if cause.status > 0 else cause

    def _along(self, step: Step) -> Requests:
        """Why a step gains nothing, unless it leads to a cheaper point."""
        rays = self.rays
        rays.rise = -1.0
        if not self._is_worth_trying(step) or (yield from rays.take(step)):
            return SMOOTH
        if (yield from self.has_wrong_jacobian()):
            return WRONG_JACOBIAN
        return SMOOTH if (yield from rays.take_part(step)) else (yield from rays.walk(step))

    @cython.cfunc
    def _is_worth_trying(self, step: Step) -> bint:
        return self.rays.measurable < step.predicted < INF

    @cython.cfunc
    def _with(self, jacobian: Jacobian) -> Model:
        """The model with another Jacobian. Rows that were added have no residual."""
        own = self.rays.model
        return self.backend.own_model(own.x, padded(own.residual, jacobian.m), jacobian)

    @cython.cfunc
    def _predict(self, model: Model) -> Prediction:
        return predict_reduction(self.backend, model, self.rays.measurable)

    @cython.cfunc
    def _feasible_step(self, model: Model, prediction: Prediction) -> Step:
        if prediction.is_feasible:
            return prediction.step
        clipped = step_to(model, self.rays.feasible(prediction.step.x), 0.0, True)
        step = solver_step(self.backend, model, 0.0, 0.0)
        return clipped if clipped.predicted > step.predicted else step

    @cython.cfunc
    def _clear_fraction(self, step: Step) -> float:
        """The fraction of a step that takes the point clear of a kink."""
        x = self.rays.point.x
        furthest: float = BEYOND
        for j in range(x.n):
            if x.p[j]:
                furthest = max(furthest, abs(step.d.p[j] / x.p[j]))
        return BEYOND / furthest

    def _linearize_at(self, y: Vec) -> Requests:
        sample: Sample | None = yield from self.rays.sample_far(y)
        return None if sample is None else (yield from self.rays.objective.linearize(sample.point))

    @cython.cfunc
    def _gradient_by(self, linear: Linear) -> Vec:
        """That of the point's cost, by the Jacobian of another point."""
        weighted = times(self.rays.model.residual, self.rays.weights)
        return linear.jacobian.tdot(
            weighted if linear.weights is None else over(weighted, linear.weights)
        )

    def _from_behind(self, model: Model, step: Step) -> Requests:
        """Differences that straddle a kink belong to neither side, so take those of one side."""
        behind = self.rays.along(step.d, -self._clear_fraction(step))
        linear: Linear | None = yield from self._linearize_at(behind)
        if linear is None:
            return model
        self.gradient, kept = self._gradient_by(linear), empty(behind.n)
        for j in range(kept.n):
            kept.p[j] = model.jacobian.norms.p[j] != 0
        return self._with(linear.jacobian.with_columns(kept))

    def _conjugacy_row(self, step: Step, rise: float) -> Requests:
        """The change of the gradient along a step, weighted so that the step gains nothing."""
        beyond = self.rays.part_of(step, max(rise, self._clear_fraction(step)))
        linear = yield from self._linearize_at(beyond)
        if linear is None:
            return None
        change = minus(self._gradient_by(linear), self.gradient)
        curvature, slope = dot(change, step.d), -dot(self.gradient, step.d)
        if not curvature > 0:
            return None
        return scaled(slope / curvature * sqrt(STRIDE / self.rays.measurable), change)


def contradicts_jacobian(rays: Rays) -> Requests:
    """Whether the user's Jacobian is wrong by enough to hide a decrease.

    It is compared with `fun` at two short lengths along one seeded random direction.
    """
    x, model, box = rays.point.x, rays.model, rays.backend.outer
    move, size = uniform(0.5, 1.0, x.n, 0), norm(model.residual)
    for j in range(x.n):
        length: float = min(abs(x.p[j]) or INF, size / model.jacobian.norms.p[j])
        length = max(length, CHECK_LENGTH * abs(x.p[j]))  # near a root, stay clear of rounding
        goes_up = box is None or box.ub.p[j] - x.p[j] >= x.p[j] - box.lb.p[j]
        move.p[j] *= (length if length < INF else 1.0) * (1.0 if goes_up else -1.0)
    end = rays.along(move, STRIDE * CHECK_LENGTH)
    near: Sample | None = yield from rays.sample(rays.backend.between(x, end, 1 / STRIDE))
    far: Sample | None = yield from rays.sample(end)
    if near is None or far is None:
        return False
    responding = empty(near.change.n)  # rounding may have kept the others from moving
    for i in range(responding.n):
        responding.p[i] = near.change.p[i] != 0
    error = times(far.error, responding)
    if not (
        norm(plus(error, -STRIDE, times(near.error, responding))) < PROPORTIONAL * norm(error)
        and norm(plus(far.change, -STRIDE, near.change)) < PROPORTIONAL * norm(far.change)
    ):
        return False
    steepest = size * max(norm(far.change), norm(minus(far.change, error)))
    if not abs(dot(model.residual, error)) > WRONG_SLOPE * steepest:
        return False
    # Across a kink the error is proportional too, but the Jacobian beyond it is right.
    beyond: Linear | None = yield from rays.objective.linearize(far.point)
    if beyond is None:
        return True
    predicted = times(product_with(beyond.given, minus(end, x)), rays.weights)
    return norm(minus(far.change, predicted)) > norm(error) / 2
