"""Errors in x: orthogonal distance regression, with the shifts of x eliminated.

For given parameters, each observation has a nearest point on the curve. Its distance from there is
its residual, so the solver sees only the parameters. All these small problems are solved at once,
by Gauss-Newton steps of Barzilai and Borwein's lengths. The last axis runs over the observations.
"""

import copy
from typing import Any, NamedTuple

import numpy as np

from ..._common import EPS, Array, inner, norm, show, stack_rows, unmasked, weigh_rows
from ..._linalg.batched import backward, cholesky, diagonal, forward
from ..._problem.call import or_none
from ..model import CurveModel
from .units import unit_of

STEPS = 60
SETTLED = 1e-14  # share of the squared distances that further steps may still promise
STRAIGHT = 1e-6  # a residual that a step would change by less is taken from the tangent
FROZEN = 1e-5  # a change of the residuals by this share leaves the nearest points where they are
NEAR = 0.1  # and after this one they are still a good start
LENGTHS = (1e-3, 30.0)  # the range of a step's length
SHORTER = 0.3  # the factor on one that fails


class Feet(NamedTuple):
    """Points on the curve, with its tangents there, in units of the standard deviations."""

    shifts: Array  # (predictors, m)
    misses: Array  # (parts, m): the residuals in y there
    slopes: Array  # (parts, predictors, m)
    root: Array  # of the misses' covariance, with the scatter of x in it

    def residuals(self, misses: Array) -> Array:
        """The distances from the tangents, if these are the misses."""
        return forward(self.root, misses - np.einsum("ikm,km->im", self.slopes, self.shifts))

    def step(self) -> tuple[Array, Array]:
        """The move to the nearest points of the tangents, and their squared distances."""
        residuals = self.residuals(self.misses)
        nearest = -np.einsum("ikm,im->km", self.slopes, backward(self.root, residuals))
        return nearest - self.shifts, _squares(residuals)


def _squares(values: Array) -> Array:
    return np.einsum("im,im->m", values, values)


class OrthogonalModel(CurveModel):
    """The distances of the observations from the curve of a `pointwise` model."""

    def __init__(self, pointwise: CurveModel, x: Array, sigma_x: Array) -> None:
        """x holds the numbers of its `xdata`, and `sigma_x` has that shape."""
        if pointwise.root is not None:
            raise ValueError("`sigma_x` needs independent observations, but `sigma` is a matrix.")
        vars(self).update(vars(pointwise))
        m = x.shape[-1]
        self.pointwise, self._shape, self._parts = pointwise, x.shape, pointwise.ydata.size // m
        self._x = x.reshape(-1, m).copy()
        self._uncertain = np.flatnonzero(sigma_x.reshape(-1, m).any(axis=1))
        self._sigma, own = sigma_x.reshape(-1, m)[self._uncertain], self._x[self._uncertain]
        # The curve is taken to bend over a hundredth of the data's range, wherever their origin is.
        bend = np.maximum(self._sigma, np.ptp(own, axis=1, keepdims=True) / 100)
        self._offsets = (own + np.sqrt(EPS * bend * np.maximum(abs(own), bend))) - own
        self._known: tuple[Feet, Array] | None = None  # the last that were found, and residuals

    @property
    def simpler(self) -> CurveModel:
        return self.pointwise

    def may_start_at(self, parameters: Array) -> bool:
        return False

    def notes(self, parameters: Array) -> dict[str, Any]:
        return {"are_counts": True} if self.pointwise.notes(parameters) else {}

    def guarded(self) -> CurveModel:
        other = copy.copy(self)
        other.pointwise = self.pointwise.guarded()
        return other

    def residuals(self, parameters: Array) -> Array:
        return self._solve(parameters)[1].flatten()

    def jacobian(self, parameters: Array) -> Any:
        """A nearest point moves along the curve, which changes no distance at first."""
        feet = self._solve(parameters)[0]
        matrix = self.pointwise.jacobian_at(self._shifted(self._moved(feet.shifts)), parameters)
        if self._parts == 1:
            return weigh_rows(matrix, 1 / feet.root[0, 0])
        m = self._shape[-1]
        first = weigh_rows(matrix[:m], 1 / feet.root[0, 0])
        second = matrix[m:] - weigh_rows(first, feet.root[1, 0])
        return stack_rows([first, weigh_rows(second, 1 / feet.root[1, 1])])

    def _solve(self, parameters: Array) -> tuple[Feet, Array]:
        """The nearest points, and the residuals. A difference probe costs one call of the model."""
        shifts, misses = np.zeros(self._sigma.shape), None
        if self._known:
            feet, before = self._known
            there = self._misses(self._moved(feet.shifts), parameters)
            with np.errstate(all="ignore"):
                change = forward(feet.root, there - feet.misses)
                share = norm(change.ravel()) / (norm(before.ravel()) or EPS)
            if share <= FROZEN:
                return feet, before + change
            if share <= NEAR:
                shifts, misses = feet.shifts, there
        if misses is None:  # at the data themselves, the model's exceptions are the user's
            misses = unmasked(self.pointwise.residuals_at(self._shifted(self._x), parameters))
        with np.errstate(all="ignore"):
            found = self._descend(shifts, misses.reshape(self._parts, -1), parameters)
        self._known = found if np.isfinite(found[1]).all() else self._known
        return found

    def _descend(self, shifts: Array, misses: Array, parameters: Array) -> tuple[Feet, Array]:
        feet = self._feet(shifts, misses, parameters)
        squares, lengths = _squares(misses) + _squares(shifts), np.ones(misses.shape[1])
        step, least = feet.step()
        for _ in range(STEPS):
            promised = (squares - least) * (lengths > LENGTHS[0] ** 2)
            if not promised.sum() > SETTLED * squares.sum() + EPS**2 * self._terms:
                break
            trial = feet.shifts + lengths * step
            misses = self._misses(self._moved(trial), parameters)
            gains = (new := _squares(misses) + _squares(trial)) <= squares * (1 + 4 * EPS)
            shifts = np.where(gains, trial, feet.shifts)
            feet = self._feet(shifts, np.where(gains, misses, feet.misses), parameters)
            squares, last = np.fmin(new, squares), step
            step, least = feet.step()
            ratio = _squares(last) / np.einsum("km,km->m", last, last - step)
            guess = np.clip(lengths * np.where(ratio > 0, ratio, 1 / SHORTER), *LENGTHS)
            lengths = np.where(gains, guess, SHORTER * lengths)
        # At a kink, or at the end of the curve, no tangent passes through the nearest point.
        is_off = squares - least > STRAIGHT * squares
        residuals = feet.residuals(feet.misses)
        return feet, residuals * np.where(is_off & (least > 0), np.sqrt(squares / least), 1.0)

    @property
    def _terms(self) -> float:
        """The squared size of the weighted data, to which rounding is proportional."""
        return 100 * inner(self.pointwise.data, self.pointwise.data)

    def _feet(self, shifts: Array, misses: Array, parameters: Array) -> Feet:
        """With tangents by differences, which go backwards where the model ends."""
        x, slopes = self._moved(shifts), np.empty((len(misses), *shifts.shape))
        for k, (row, offset) in enumerate(zip(self._uncertain, self._offsets)):
            slope = np.full(misses.shape, np.nan)
            for signed in (offset, -offset):
                aside = x.copy()
                aside[row] += signed
                found = (self._misses(aside, parameters) - misses) / (aside[row] - x[row])
                slope = np.where(np.isfinite(slope), slope, found)
                if np.isfinite(slope).all():
                    break
            slopes[:, k] = np.where(np.isfinite(slope), slope, 0.0) * self._sigma[k]
        covariance = np.einsum("ikm,jkm->ijm", slopes, slopes)
        diagonal(covariance)[:] += 1
        root = np.sqrt(covariance) if len(misses) == 1 else cholesky(covariance)
        return Feet(shifts, misses, slopes, root)

    def _moved(self, shifts: Array) -> Array:
        x = self._x.copy()
        x[self._uncertain] += self._sigma * shifts
        return x

    def _shifted(self, x: Array) -> Any:
        """As the model takes `xdata`."""
        x, unit = x.reshape(self._shape), unit_of(self.xdata)
        return x if unit is None else type(self.xdata)(x, unit)

    def _misses(self, x: Array, parameters: Array) -> Array:
        """At places that only we chose, where the model may be undefined."""
        with np.errstate(all="ignore"):
            found = or_none(self.pointwise.residuals_at, self._shifted(x), parameters)
        found = np.full(self.ydata.size, np.nan) if found is None else unmasked(found)
        return found.reshape(self._parts, -1)


def check_sigma_x(sigma_x: Array) -> None:
    if not ((sigma_x >= 0) & (sigma_x < np.inf)).all():
        raise ValueError(f"`sigma_x` must be finite and at least 0, got {show(sigma_x)}.")
