"""Refinement by splitting: for large intersections, and wherever the other refiners are slow.

It alternates exact damped solves with projections, so it minds neither an ill-conditioned
Jacobian nor a strongly curved set.
"""

from collections.abc import Callable

import numpy as np

from .._common import EPS, Array, Scale, norm
from .._oracles.intersection import Intersection
from .._oracles.region import Region
from .._problem.layout import Layout
from .._qp.splitting import Splitting
from .base import Search

ITERATIONS = 1500
LEAST_FORCING = 1e-8  # reduction of the residual that theta = 0 stands for
FLOOR = 1e3 * EPS  # relative residual below which rounding decides


class SplittingRefiner:
    """Stops when the sets and the model agree to a share theta of the move that they agree on."""

    def __init__(self, region: Region) -> None:
        self.region = region
        self._splitting = Splitting([region.oracle.project], 0)

    def refine(self, search: Search) -> bool:
        model, oracle, splitting = search.model, self.region.oracle, self._splitting
        metric, layout = self.region.level(model.scale), self.region.layout
        if isinstance(oracle, Intersection):
            splitting.projections = oracle.projections(metric)
        if not splitting.normals.size:
            splitting.normals = np.zeros((len(splitting.projections), model.x.size))
        floor = FLOOR * (norm(metric * model.x) + norm(model.residual))
        forcing = max(search.accuracy.theta**2, LEAST_FORCING)
        goal = None

        def feasible(x: Array, points: Array) -> Array | None:
            return oracle.restore(x) if isinstance(oracle, Intersection) else points[0]

        for state in splitting.iterates(
            _proximal(search, metric, layout), search.best, metric, ITERATIONS
        ):
            goal = forcing * state.residual if goal is None else goal
            if state.residual > max(goal, floor):
                continue
            if (point := feasible(state.x, state.points)) is not None:
                search.consider(point)
            # The Lagrangian estimates the decrease on offer to second order in the residual.
            estimate = model.decrease(state.x - model.x, search.mu)
            estimate -= float((splitting.normals * (state.x - state.points)).sum())
            close = abs(estimate - search.gained) <= forcing * search.gained
            if search.done or close or (state.residual <= floor and point is not None):
                return True
            goal = state.residual / 10
        if (point := feasible(state.x, state.points)) is not None:
            search.consider(point)
        return search.done


def _proximal(
    search: Search, metric: Scale, layout: Layout
) -> Callable[[float], Callable[[Array], Array]]:
    model = search.model

    def for_weight(weight: float) -> Callable[[Array], Array]:
        pull = weight * metric**2
        solve = model.jacobian.factor(search.mu * model.scale**2 + pull).solve
        if model.jacobian.direct:
            return lambda v: (
                model.x + solve(pull * (layout.symmetrize(v) - model.x) - model.gradient)
            )
        d = search.best - model.x

        def corrected(v: Array) -> Array:
            """An iterative solve is accurate relative to its right side, so solve for a change."""
            d[:] += solve(pull * (layout.symmetrize(v) - model.x - d) - model.slope(d, search.mu))
            return model.x + d

        return corrected

    return for_weight
