"""The decrease that the undamped model offers over C. Finding it costs no call of `fun`.

A step solver that gains nothing proves nothing. Over a box the offer is therefore bounded by
duality, and over any other set the solver's answer is checked against projected gradients.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._common import TINY, Array, inner, norm
from .._linalg.dense import THREADED, DenseJacobian
from .._linalg.jacobian import RANK_FLOOR, Jacobian
from .._linalg.model import Model, SpectralModel, build_model, decompose
from .._problem.polyhedron import Polyhedron
from .._region.region import Region
from .._subproblem.programs.program import Face
from .._subproblem.programs.solver import is_small
from .._subproblem.steps import choose_steps
from .._subproblem.steps.base import Accuracy, Step

RELEASES = 4  # rounds in which bounds whose multipliers have the wrong sign are let go
THETA = 0.1  # a step solver must find 99 % of the decrease
NEGLIGIBLE = 0.1  # but it may miss this share of a measurable decrease
GRADIENT_STEPS = 30
CONCLUSIVE = 1e3  # gradient steps end once their gain is this far above or below what is measurable
# With unit columns, directions whose singular value is below this are too weak to be trusted to
# the model: the curvature that Gauss-Newton leaves out can outweigh them.
WEAK = 1e-5


class Offer(NamedTuple):
    """`gain` bounds the model's decrease, and `step` is the best move that was found."""

    step: Step
    gain: float
    feasible: bool  # False if the step ignores bounds that are not active
    free: Array | None  # the variables that no bound holds; None for all
    felt: Array | None  # those of them that `spectrum` is of, without zero columns; None for all
    blind: bool  # whether any free column is zero
    spectrum: SpectralModel | None  # None if the Jacobian is too large to decompose

    @property
    def least_singular_value(self) -> float | None:
        """With unit columns, on the free face. It is 0 if the solve failed, and None if unknown."""
        if self.blind or not self.step.converged:
            return 0.0
        return self.spectrum.least_singular_value if self.spectrum else None


class FreeOffer(NamedTuple):
    """The offer without any constraint, which no set can exceed."""

    d: Array
    gain: float
    least_singular_value: float  # a lower bound, with unit columns


def free_offer(jacobian: Jacobian, residual: Array) -> FreeOffer | None:
    """The offer by one small Cholesky factorisation, if the Jacobian has one."""
    gram = jacobian.gram
    if gram is None or len(gram) > THREADED:
        return None
    gradient = jacobian.tdot(residual)
    triangle, back, failed = lapack.dposv(gram, gradient)
    if failed:
        return None
    # The trace of the inverse is at least its largest eigenvalue.
    trace = float(gram.diagonal().dot(lapack.dpotri(triangle)[0].diagonal()))
    return FreeOffer(-back, 0.5 * inner(gradient, back), trace**-0.5) if trace > 0 else None


def own_model(region: Region, x: Array, residual: Array, jacobian: Jacobian, error: float) -> Model:
    """The model scaled by its own columns, which owes nothing to the run."""
    return build_model(x, residual, jacobian, region.scale_of(jacobian), error)


def find_offer(region: Region, model: Model, error: float, measurable: float) -> Offer:
    """The offer at the model's point. `error` is the Jacobian's, relatively."""
    if region.is_free:
        return _on_face(model, None, error)
    if region.box:
        return _over_box(region, model, error, measurable)
    step = solver_step(region, model, 0.0, NEGLIGIBLE * measurable)
    if step.predicted <= measurable and not _is_proved(region, model, step, measurable):
        gradient = gradient_step(region, model, measurable)
        if gradient.predicted > step.predicted:
            step = gradient._replace(converged=step.converged)
    pressed = region.workspace.pressed(model, step.x)
    held = region.workspace.polyhedron.own_part(pressed, region.outer.low.size)
    free = np.flatnonzero(~held[: step.x.size]) if held[: step.x.size].any() else None
    felt, blind, spectrum = _examine_face(model, region.outer, held, free, error)
    if blind and spectrum is None and held[step.x.size :].any():
        blind = _is_blind_on_face(region, model, pressed)
    return Offer(step, max(step.predicted, 0.0), True, free, felt, blind, spectrum)


def _is_proved(region: Region, model: Model, step: Step, most: float) -> bool:
    """Whether the model offers no more than this, by a bound that owes nothing to the solver."""
    allowed = most - step.predicted
    if region.is_written and (last := region.workspace.last):
        return region.workspace.proves(last, model, 0.0, step.x, allowed)
    return region.oracle.most_descent(step.x, model.slope(step.d, 0.0)) <= allowed


def _examine_face(
    model: Model, polyhedron: Polyhedron, held: Array, free: Array | None, error: float
) -> tuple[Array | None, bool, SpectralModel | None]:
    """`_examine` a small J above the `held` rows: a direction that they forbid need not be felt."""
    (m, n), matrix = model.jacobian.matrix.shape, model.jacobian.matrix
    active = np.flatnonzero(held[n:])
    if not (active.size and isinstance(model.jacobian, DenseJacobian) and is_small(0, polyhedron)):
        return _examine(model, free, error)
    rows = polyhedron.dense_rows[active] / polyhedron.lengths(model.scale)[n + active, None]
    felt = np.flatnonzero(((model.jacobian.norms > 0) | rows.any(axis=0)) & ~held[:n])
    stacked = np.empty((m + active.size, felt.size))  # the only large copy
    matrix.take(felt, axis=1, out=stacked[:m], mode="clip")  # "raise" would buffer
    stacked[m:] = rows[:, felt]
    residual, scale = np.pad(model.residual, (0, active.size)), (np.ones(n) * model.scale)[felt]
    spectrum = decompose(Model(model.x[felt], residual, DenseJacobian(stacked), scale), None, error)
    return felt, felt.size < (n if free is None else free.size), spectrum


def _is_blind_on_face(region: Region, model: Model, held: Array) -> bool:
    """Whether variables that F does not feel can move along the face, by one inverse iteration."""
    n, program = model.x.size, region.workspace.program(model)
    pull = np.zeros(program.polyhedron.n)
    pull[:n] = np.random.default_rng(0).standard_normal(n) * (model.jacobian.norms == 0)
    face, limits = Face(program, 0.0, held), np.zeros(held.size - pull.size)
    d = face.solve(pull * program.model.scale, limits, rough=False)[0][:n]
    length = model.length(d)
    return length > norm(pull) and not norm(model.jacobian.dot(d)) ** 2 > RANK_FLOOR * length**2


def solver_step(region: Region, model: Model, mu: float = 0.0, negligible: float = 0.0) -> Step:
    """The step of a new solver, which has no warm start and no cuts."""
    steps = choose_steps(region, model.jacobian)
    steps.expect_to_stay(model.x)
    return steps.solve(model, mu, Accuracy(THETA, math.inf, negligible))


def _examine(
    model: Model, free: Array | None, error: float
) -> tuple[Array | None, bool, SpectralModel | None]:
    """The free variables that F feels, whether there are others, and the spectrum of the former."""
    felt, blind, jacobian = free, False, model.jacobian
    if not jacobian.is_full:
        felt = np.flatnonzero(jacobian.norms) if free is None else free[jacobian.norms[free] > 0]
        blind = felt.size < (model.x if free is None else free).size
    return felt, blind, decompose(model, felt, error)


def _on_face(model: Model, free: Array | None, error: float) -> Offer:
    """The offer if the `free` variables move without limit, and the others stay."""
    felt, blind, spectrum = _examine(model, free, error)
    d, gram = np.zeros(model.x.size), model.jacobian.gram
    if spectrum is None and gram is not None:  # a column orthogonal to all others is its own axis
        chosen = np.arange(d.size) if felt is None else felt
        is_alone = np.count_nonzero(gram, axis=0)[chosen] == 1
        if spectrum := decompose(model, chosen[~is_alone], error):
            felt, alone = chosen[~is_alone], chosen[is_alone]
            d[alone] = -model.gradient[alone] / gram[alone, alone]
    if felt is None:
        d = (spectrum or model).minimizer(0.0)
    elif spectrum:
        d[felt] = spectrum.minimizer(0.0)
    else:
        d = model.face_minimizer(0.0, felt, d)
    # The image is taken before x + d is rounded, which would drown what heavy rows leave to gain.
    image = model.jacobian.dot(d)
    gain = -inner(model.residual, image) - 0.5 * inner(image, image)
    step = Step(model.x + d, d, image, model.length(d), gain, 0.0, model.jacobian.accurate)
    return Offer(step, abs(gain), True, free, felt, blind, spectrum)


def _over_box(region: Region, model: Model, error: float, measurable: float) -> Offer:
    """Hold the variables that the gradient presses against a bound, and free all others.

    If the multipliers then have the right signs, no point of the box offers more than the face
    does, plus what each held variable gains on the rest of its way to the bound.
    """
    box, x, gradient = region.box, model.x, model.gradient
    assert box is not None
    room = np.where(gradient > 0, x - box.lb, box.ub - x)
    held = (abs(gradient) > model.jacobian.norms**2 * room) | box.equal
    for _ in range(RELEASES):
        if not held.any():
            offer = _on_face(model, None, error)
            return offer._replace(feasible=box.contains(offer.step.x))
        offer = _on_face(model, np.flatnonzero(~held), error)
        multipliers = model.slope(offer.step.d, 0.0)
        wrong = held & (multipliers * gradient < 0) & ~box.equal
        if offer.gain > measurable or not wrong.any():
            break
        held &= ~wrong
    rest = math.inf if wrong.any() else inner(abs(multipliers[held]), room[held])
    return offer._replace(gain=offer.gain + rest, feasible=not rest and box.contains(offer.step.x))


def gradient_step(region: Region, model: Model, measurable: float) -> Step:
    """Projected gradient on the model, by exact projections and Barzilai and Borwein's lengths."""
    metric, jacobian = region.metric(model.scale), model.jacobian
    best, gained, slope, length = model.x, 0.0, model.gradient, 1.0
    for count in range(GRADIENT_STEPS):
        point = region.nearest(best - length * slope / metric**2, metric)
        move = point - best
        fall = -inner(slope, move)
        curvature = norm(jacobian.dot(move)) ** 2
        if fall > 0.5 * curvature:
            best, gained = point, gained + fall - 0.5 * curvature
            slope = model.slope(best - model.x, 0.0)
        # The first length is a guess, and may be far too short.
        if (
            not fall > measurable / CONCLUSIVE ** (1 if count else 2)
            or gained > CONCLUSIVE * measurable
        ):
            break
        length = min(norm(metric * move) ** 2 / (curvature or TINY), CONCLUSIVE * length)
    return Step.to(best, model, 0.0, True)


def largest_cosine(
    region: Region, jacobian: Jacobian, x: Array, gradient: Array, cost: float
) -> float:
    """The cosine between F and the columns of the variables that no bound holds, as in MINPACK."""
    if polyhedron := region.polyhedron:
        gradient = gradient * ~np.where(gradient > 0, x == polyhedron.lb, x == polyhedron.ub)
    return jacobian.largest_slope(gradient) / (math.sqrt(2 * abs(cost)) or 1.0)
