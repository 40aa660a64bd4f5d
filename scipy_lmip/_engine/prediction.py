"""The reduction that the undamped model predicts over C. Finding it costs no call of `fun`.

A step solver that gains nothing proves nothing. Over a box the reduction is therefore bounded by
duality, and over any other set the solver's answer is checked against projected gradients.
"""

import cython
from cython import Py_ssize_t as Int
from cython import bint, declare, double

if not cython.compiled:
    from numpy import sqrt

    from .backend import Backend, Jacobian, Model, Prediction, Step, step_to
    from .vectors import (
        INF,
        TINY,
        Vec,
        copy,
        dot,
        empty,
        has_zero,
        minus,
        over,
        plus,
        weighted_norm,
    )


# Rounds in which bounds whose multipliers have the wrong sign are let go
RELEASES = declare(Int, 4)
THETA = declare(double, 0.1)  # a step solver must find 99 % of the decrease
NEGLIGIBLE = declare(double, 0.1)  # but it may miss this fraction of a measurable decrease
GRADIENT_STEPS = declare(Int, 30)
CONCLUSIVE = declare(double, 1e3)  # they end once their gain is this far from what is measurable


@cython.cfunc
def predict_reduction(backend: Backend, model: Model, measurable: float) -> Prediction:
    if backend.is_box():
        if backend.outer is None:
            return backend.predict_on_face(model, None)
        return predict_over_box(backend, model, measurable)
    step = solver_step(backend, model, 0.0, NEGLIGIBLE * measurable)
    if step.predicted <= measurable and not backend.proves(model, step, measurable):
        gradient = gradient_step(backend, model, measurable)
        if gradient.predicted > step.predicted:
            gradient.converged, step = step.converged, gradient
    prediction = backend.prediction_of(model, step)
    prediction.gain = max(step.predicted, 0.0)
    return prediction


@cython.cfunc
def least_singular_value(prediction: Prediction) -> float:
    """With unit columns, on the free face. It is 0 if the solve failed, and -1 if unknown."""
    if prediction.has_zero_column or not prediction.step.converged:
        return 0.0
    return -1.0 if prediction.spectrum is None else prediction.spectrum.least


@cython.cfunc
def solver_step(backend: Backend, model: Model, mu: float, slack: float) -> Step:
    """The step of a new solver, which owes nothing to the run."""
    return backend.steps(model.jacobian, model.x).solve(model, mu, THETA, INF, slack)


@cython.cfunc
def predict_over_box(backend: Backend, model: Model, measurable: float) -> Prediction:
    """Hold the variables that the gradient presses against a bound, and free all others.

    If the multipliers then have the right signs, no point of the box gains more than the face
    does, plus what each held variable gains on the rest of its way to the bound.
    """
    box, x, gradient, norms = backend.outer, model.x, model.gradient, model.jacobian.norms
    room, free = empty(x.n), empty(x.n)
    rest: float = 0.0
    for j in range(x.n):
        room.p[j] = x.p[j] - box.lb.p[j] if gradient.p[j] > 0 else box.ub.p[j] - x.p[j]
        is_pressed = abs(gradient.p[j]) > norms.p[j] * norms.p[j] * room.p[j]
        free.p[j] = not (is_pressed or box.lb.p[j] == box.ub.p[j])
    for _ in range(RELEASES):
        prediction, rest = backend.predict_on_face(model, free if has_zero(free) else None), 0.0
        if prediction.free is None:
            break
        multipliers, free = (
            plus(gradient, 1.0, model.jacobian.normal_dot(prediction.step.d)),
            copy(free),
        )
        for j in range(x.n):
            if free.p[j] or box.lb.p[j] == box.ub.p[j]:
                continue
            if multipliers.p[j] * gradient.p[j] < 0:
                free.p[j], rest = 1.0, INF
            else:
                rest += abs(multipliers.p[j]) * room.p[j]
        if prediction.gain > measurable or rest < INF:
            break
    prediction.gain += rest
    prediction.is_feasible = not rest and box.contains(prediction.step.x)
    return prediction


@cython.cfunc
def gradient_step(backend: Backend, model: Model, measurable: float) -> Step:
    """Projected gradient on the model, by exact projections and Barzilai and Borwein's lengths."""
    metric, jacobian = backend.metric(model.scale), model.jacobian
    best, gained, slope, length = model.x, 0.0, model.gradient, 1.0
    for count in range(GRADIENT_STEPS):
        point = backend.nearest(
            plus(best, -length, over(over(slope, metric), metric)), metric, best
        )
        move = minus(point, best)
        image = jacobian.dot(move)
        fall, curvature = -dot(slope, move), dot(image, image)
        if fall > 0.5 * curvature:
            best, gained = point, gained + fall - 0.5 * curvature
            slope = plus(model.gradient, 1.0, jacobian.normal_dot(minus(best, model.x)))
        # The first length is a guess, and may be far too short.
        is_idle: bint = not fall > measurable / CONCLUSIVE / (1.0 if count else CONCLUSIVE)
        if is_idle or gained > CONCLUSIVE * measurable:
            break
        length = min(weighted_norm(move, metric) ** 2 / (curvature or TINY), CONCLUSIVE * length)
    return step_to(model, best, 0.0, True)


@cython.cfunc
def largest_cosine(
    backend: Backend, jacobian: Jacobian, x: Vec, gradient: Vec, cost: float
) -> float:
    """The cosine between F and the columns of the variables that no bound holds, as in MINPACK."""
    box = backend.outer
    most: float = 0.0
    for j in range(x.n):
        slope = gradient.p[j]
        if slope and (box is None or x.p[j] != (box.lb.p[j] if slope > 0 else box.ub.p[j])):
            most = max(most, abs(slope) / (jacobian.norms.p[j] or 1.0))
    return most / (sqrt(2 * abs(cost)) or 1.0)
