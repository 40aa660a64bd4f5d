"""Errors in x: orthogonal distance regression, with the shifts of x eliminated.

For given parameters, each observation has a nearest point on the curve, which the engine finds.
Its distance from there is its residual, so the solver sees only the parameters.
"""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import numpy as np

from .._calls import or_none
from .._common import Array, Quiet, show, stack_rows, unmasked, weigh_rows
from .._engine import Distances, vector
from .labels import refilled
from .model import CurveModel

COUPLING = 1e-2  # so much may a value follow the x of others, as an integrator's error does


class Misses:
    """The residuals of a `pointwise` model at other values of its uncertain predictors."""

    def __init__(self, pointwise: CurveModel, x: Array, uncertain: Array) -> None:
        self.pointwise, self.x, self.uncertain = pointwise, x, uncertain
        self.has_raised = False

    def __call__(self, places: Array, parameters: Any) -> Array:
        x = self.at(places)
        moved = (x != self.x).reshape(-1, x.shape[-1]).any(axis=0)
        return self._where_defined(x, parameters, np.flatnonzero(moved)).ravel()

    def at(self, places: Array) -> Array:
        x = self.x.copy()
        x.reshape(-1, x.shape[-1])[self.uncertain] = places.reshape(self.uncertain.size, -1)
        return x

    def of(self, x: Array, parameters: Any) -> Array:
        misses = self.pointwise.residuals_at(refilled(self.pointwise.xdata, x), parameters)
        return unmasked(misses).reshape(-1, x.shape[-1])

    def _where_defined(self, x: Array, parameters: Any, some: Array) -> Array:
        """With `some` observations moved. They are halved until any that raises stands alone."""
        trial = self.x.copy()
        trial[..., some] = x[..., some]
        try:
            return self.of(trial, parameters)
        except Exception:
            misses, self.has_raised = self.of(self.x, parameters), True  # this one is the user's
        misses[:, some] = np.nan
        for half in np.array_split(some, 2) if some.size > 1 else ():
            misses[:, half] = self._where_defined(x, parameters, half)[:, half]
        return misses


class OrthogonalModel(CurveModel):
    """The distances of the observations from the curve of a `pointwise` model."""

    def __init__(self, pointwise: CurveModel, x: Array, sigma_x: Array) -> None:
        """x holds the numbers of its `xdata`, and `sigma_x` has that shape."""
        if pointwise.root is not None:
            raise ValueError("`sigma_x` needs independent observations, but `sigma` is a matrix.")
        vars(self).update(vars(pointwise))
        self.pointwise, rows = pointwise, sigma_x.reshape(-1, x.shape[-1])
        uncertain = np.nonzero(rows.any(axis=1))[0]
        self._misses = Misses(pointwise, np.ascontiguousarray(x), uncertain)
        self._x, self._sigma = x.reshape(rows.shape)[uncertain], rows[uncertain]
        self._width, self.is_thorough = 0.0, False

    @cached_property
    def distances(self) -> Distances:  # type: ignore[override]
        parts = self.ydata.size // self._x.shape[1]
        is_plain = type(self.xdata) is np.ndarray and self._x.size == self.xdata.size and parts == 1
        curve = self.pointwise.as_curve() if is_plain else None
        data = self._x, self._sigma, parts
        return Distances(self._misses, curve, data, self._width, self.is_thorough)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "distances"}

    @property
    def plain(self) -> CurveModel:
        return self.pointwise.plain

    def thorough(self) -> OrthogonalModel:
        """This model, with a scan for other branches of the curve in each evaluation."""
        other = copy.copy(self)
        other.is_thorough = True
        return other

    def guarded(self) -> CurveModel:
        other = copy.copy(self)
        other.pointwise = self.pointwise.guarded()
        other._misses = Misses(other.pointwise, self._misses.x, self._misses.uncertain)
        return other

    def as_curve(self) -> None:
        return None

    def limit_at(self, points: list[Array], held: list[Any], sparsity: Any) -> Any:
        return self.pointwise.limit_at(points, held, sparsity)

    def complete(self, result: Any) -> dict[str, Any]:
        return {"are_counts": True} if self.pointwise.are_counts else {}

    def prepare(self, parameters: Array) -> None:
        """Suit the probes to the model's rounding, once and for all."""
        if not self._width:
            with np.errstate(all="ignore"), Quiet():
                self._check_pointwise(parameters)
                self.distances.widen_for_noise(vector(parameters))
            self._width = self.distances.width

    def _check_pointwise(self, parameters: Array) -> None:
        coupling = self.distances.coupling(vector(parameters))
        if coupling > COUPLING:
            raise ValueError(
                "`sigma_x` needs each value of `f` to depend on its own x alone, but moving some x "
                "changes the others' values. Compute such things as `x.mean()` or `x[0]` outside "
                "the model."
            )
        if np.isnan(coupling) and np.isfinite(self.pointwise(parameters)).all():
            raise ValueError(
                "`sigma_x` needs a model that is defined between the values of `xdata`, but `f` "
                "raises or returns NaN there."
            )

    def residuals(self, parameters: Array) -> Array:
        return self._feet(parameters).residuals.array().copy()

    def has_nearer_branch(self, parameters: Array) -> bool:
        """At the end of a run. A zero in the start may have hidden that `f` is not pointwise."""
        with np.errstate(all="ignore"), Quiet():
            self._check_pointwise(parameters)
            return self.distances.has_nearer_branch(vector(parameters))

    def is_held_by_order(self, parameters: Array) -> bool:
        """Whether a foot may have stopped at its neighbour, because the model wants x sorted."""
        misses = self._misses
        if not (misses.has_raised and self._feet(parameters).is_rough):
            return False
        return or_none(misses.of, misses.x[..., ::-1].copy(), parameters) is None

    def jacobian(self, parameters: Array) -> Any:
        """A nearest point moves along the curve, which changes no distance at first."""
        feet, m = self._feet(parameters), self._x.shape[1]
        x, roots = self._misses.at(feet.places.array().T), feet.factors()
        given = self.pointwise.jacobian_at(refilled(self.xdata, x), parameters)
        if len(roots) == 1:
            return weigh_rows(given, 1 / roots[0])
        first = weigh_rows(given[:m], 1 / roots[0])
        second = given[m:] - weigh_rows(first, roots[1])
        return stack_rows([first, weigh_rows(second, 1 / roots[2])])

    def _feet(self, parameters: Array) -> Any:
        with np.errstate(all="ignore"), Quiet():  # only we chose these x
            return self.distances.feet_at(vector(parameters))


def check_sigma_x(sigma_x: Array) -> None:
    if not 0 <= sigma_x.min() <= sigma_x.max() < np.inf:
        raise ValueError(f"`sigma_x` must be finite and at least 0, got {show(sigma_x)}.")
