"""Minimising the damped model over C. The solver is chosen once, before the first iteration."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._common import Array, Backoff, inner, norm
from .._linalg.jacobian import Jacobian
from .._linalg.model import Model, SpectralModel
from .oracles import Intersection
from .program import Solution, at_face
from .refiners import (
    Accuracy,
    ConditionalRefiner,
    CutRefiner,
    GradientRefiner,
    NewtonRefiner,
    Refiner,
    Search,
)
from .region import Region
from .solver import Goal, is_small
from .user_sets import HullOracle


class Step(NamedTuple):
    """A move from the model's point to the feasible point x."""

    x: Array
    d: Array
    image: Array  # J d
    length: float  # ‖D d‖
    predicted: float  # decrease of the undamped model
    mu: float
    converged: bool  # False if the solver gave up before it met the accuracy

    @classmethod
    def to(cls, x: Array, model: Model, mu: float, converged: bool) -> Step:
        d = x - model.x
        image = model.jacobian.dot(d)
        predicted = -inner(model.residual, image) - 0.5 * inner(image, image)
        return cls(x, d, image, model.length(d), predicted, mu, converged)


class Steps:
    """Without constraints, the step is Levenberg and Marquardt's."""

    cheap = True  # whether solving again for another mu costs little beside an iteration
    has_rows = False

    def expect_to_stay(self, x: Array) -> None:
        """Take the hint that the constraints which are active at x will stay so."""

    def solve(self, model: Model, mu: float, accuracy: Accuracy) -> Step:
        x = model.x + model.minimizer(mu)
        return Step.to(x, model, mu, model.jacobian.accurate)


def choose_steps(region: Region, jacobian: Jacobian) -> Steps:
    """The step solver that suits the set and the Jacobian."""
    if region.is_free:
        return Steps()
    if region.uses_conic_form:
        return PolyhedralSteps(region)
    return RefinedSteps(region, _refiners(region, is_small(jacobian.matrix.shape[0], region.outer)))


def _refiners(region: Region, small: bool) -> list[Refiner]:
    """Newton's method, unless a set's projections are far cheaper than their derivatives.

    On a small problem cuts are the reserve. They go first where it is badly scaled.
    """
    oracle = region.oracle
    sets = [piece.oracle for piece in region.pieces]
    if isinstance(oracle, HullOracle):
        return [ConditionalRefiner(oracle), *([CutRefiner(region, "last")] if small else [])]
    overlap = isinstance(oracle, Intersection)
    newton = NewtonRefiner(region)
    if not (overlap or all(each.is_exact for each in sets)):  # these let a projection stop early
        gradient = GradientRefiner(region)
        chain: list[Refiner] = [CutRefiner(region, "first"), gradient, CutRefiner(region, "last")]
        return [FromProjectedStep(region, each) for each in (chain if small else [gradient])]
    if small:
        return [CutRefiner(region, "if uneven"), newton, CutRefiner(region, "last")]
    trial = max(each.gradient_steps for each in sets)
    if overlap or not trial or region.has_needed_newton:
        return [newton]
    return [FromProjectedStep(region, GradientRefiner(region, trial)), newton]


# --- Steps over a set in conic form: a box, or rows and cones.


class PolyhedralSteps(Steps):
    """Solves the model's quadratic program, starting from the solution of the last one."""

    def __init__(self, region: Region) -> None:
        self.region, self.polyhedron = region, region.workspace.polyhedron
        self.has_rows = self.polyhedron.has_rows
        self.cheap = not (self.has_rows and region.is_costly)
        self._warm: Solution | None = None

    def expect_to_stay(self, x: Array) -> None:
        self._warm = self.region.expect_face(x)

    def solve(self, model: Model, mu: float, accuracy: Accuracy) -> Step:
        if isinstance(model, SpectralModel):
            y = model.x + model.minimizer(mu)
            if self.polyhedron.contains(self.polyhedron.lift(y)):
                return Step.to(self.polyhedron.own_point(y), model, mu, True)
        self.region.subproblems += 1
        goal = Goal(1 - accuracy.theta**2, accuracy.negligible)
        found = self.region.workspace.minimize(model, mu, goal, self._warm or self._guess(model))
        if not found.is_feasible:
            return Step.to(model.x, model, mu, False)
        self._warm = found
        return Step.to(found.x, model, mu, found.is_solved)

    def _guess(self, model: Model) -> Solution:
        polyhedron, x, gradient = self.polyhedron, model.x, model.gradient
        if polyhedron.has_rows:  # the face on which x0 entered, or else the equalities
            entry = self.region.last_projection
            return entry._replace(x=x) if entry else at_face(x, -polyhedron.equal.astype(np.int8))
        upper = (x == polyhedron.ub) & (gradient < 0)
        return at_face(x, upper.astype(np.int8) - ((x == polyhedron.lb) & (gradient > 0)))


# --- Steps over a set known through its oracle: the paper's projected step, refined as needed.

HELPFUL = 0.1  # fraction of the unconstrained decrease that makes a projected step worth its solve


class FromProjectedStep:
    """The paper's step, which is the projected Levenberg-Marquardt point, and then a refiner."""

    def __init__(self, region: Region, refiner: Refiner) -> None:
        self.oracle, self.refiner = region.oracle, refiner
        self._backoff = Backoff()  # where the set binds, this step is far off and costs a solve

    def refine(self, search: Search) -> bool:
        if self._backoff.allows():
            is_accurate = self._project_free_step(search)
            self._backoff.record(search.gained > HELPFUL * search.upper_bound)
            if search.done:
                return is_accurate
        return self.refiner.refine(search)

    def _project_free_step(self, search: Search) -> bool:
        """No point of C gains more than the free step does. False if that step is not accurate."""
        model = search.model
        d = model.minimizer(search.mu)
        search.upper_bound = min(search.upper_bound, model.decrease(d, search.mu))
        eps = (search.accuracy.theta * norm(d)) ** 2
        search.consider(self.oracle.project(model.x + d, eps))
        return model.jacobian.accurate


class RefinedSteps(Steps):
    """Over a convex set the `refiners` take turns. Over any other, only gradient steps are safe."""

    cheap = False

    def __init__(self, region: Region, refiners: list[Refiner]) -> None:
        self.region, self.refiners = region, refiners
        self._gradient_steps = FromProjectedStep(region, GradientRefiner(region))

    def solve(self, model: Model, mu: float, accuracy: Accuracy) -> Step:
        whole_cost = 0.5 * norm(model.residual) ** 2
        search = Search(model, mu, accuracy, whole_cost, model.x)
        converged = self._take_turns(search)
        if not self.region.is_convex:  # the projections may have shown that only just now
            search.upper_bound = whole_cost  # a bound from cuts is then no bound
            converged = self._gradient_steps.refine(search)
        return Step.to(search.best, model, mu, converged)

    def _take_turns(self, search: Search) -> bool:
        """Until one refiner succeeds, which then goes first the next time."""
        for place, refiner in enumerate(self.refiners):
            if self.region.is_convex and refiner.refine(search):
                self.refiners.insert(0, self.refiners.pop(place))
                return True
        return False
