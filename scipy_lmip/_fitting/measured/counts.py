"""Counts, by maximum likelihood. The cost of the deviance residuals is minus its logarithm."""

import copy
from typing import Any, NamedTuple

import numpy as np

from ..._common import Array, show, unmasked, weigh_rows
from ..data import Data
from ..model import CurveModel

# Below this mean the residual of an empty bin goes on straight. That keeps its slope finite, and
# makes a negative mean very costly. Where counts are rarer than one to a bin, it is lower.
EMPTY = 1e-4
FLOORS = (0.1, 1e-4, 1e-8)  # shares of the counts below which an easier likelihood does the same


def means_counts(sigma: Any) -> bool:
    """Whether `sigma` says so. Other text must be a number."""
    if not isinstance(sigma, str):
        return False
    if sigma != "poisson" and sigma.strip().isalpha():
        raise ValueError(f"`sigma` must hold numbers or be 'poisson', got {show(sigma)}.")
    return sigma == "poisson"


def check_counts(counts: Array) -> None:
    if counts.dtype.kind == "c" or (counts < 0).any():
        wrong = counts if counts.dtype.kind == "c" else counts[counts < 0]
        raise ValueError(
            f"`ydata` must hold real counts of at least 0 under sigma='poisson', got {show(wrong)}."
            " Put a background into the model, and do not subtract it."
        )


def has_likelihood(means: Array, counts: Array) -> Array:
    """For each bin, whether a fit may start from this mean."""
    return np.where(counts > 0, means > 0, means > -FLOORS[0])


class Deviance(NamedTuple):
    """The residuals for any array of means. Without a `floor`, counts need a positive mean."""

    floor: float = 0.0

    def residuals(self, means: Array, counts: Array) -> Array:
        with np.errstate(all="ignore"):
            if not self.floor and means.min(initial=np.inf) > EMPTY:
                return _exact(means, counts)
            at = self._raised(means, counts)
            residuals = _exact(at, counts)
            if (is_below := means < at).any():
                residuals += np.where(is_below, _slopes(at, counts, residuals) * (means - at), 0.0)
        return residuals

    def slopes(self, means: Array, counts: Array) -> tuple[Array, Array]:
        """Those of the residuals, and the roots of Fisher's information."""
        with np.errstate(all="ignore"):
            at = self._raised(means, counts)
            return _slopes(at, counts, _exact(at, counts)), at**-0.5

    def _raised(self, means: Array, counts: Array) -> Array:
        rarity = np.clip(counts.mean(axis=-1, keepdims=True), 1 / counts.shape[-1], 1.0)
        empty = np.maximum(self.floor, EMPTY * rarity)
        return np.maximum(means, np.where(counts > 0, self.floor * counts, empty))


def _exact(means: Array, counts: Array) -> Array:
    excess = means - counts
    share = excess / counts
    logarithm = np.log1p(share)  # it keeps the digits of a small residual
    if not share.min(initial=0.0) > -0.99:
        logarithm = np.where(share < -0.99, np.log(means / counts), logarithm)
    half = np.where(counts, counts * (share - logarithm), means)
    return np.copysign(np.sqrt(abs(half + half)), excess)


def _slopes(means: Array, counts: Array, residuals: Array) -> Array:
    return np.where(abs(residuals) > 1e-5, (means - counts) / (means * residuals), means**-0.5)


class CountModel(CurveModel):
    """The deviance residuals of a model of mean counts."""

    def __init__(self, f: Any, jac: Any, data: Data, transposed: bool) -> None:
        check_counts(data.y)
        super().__init__(f, jac, data, transposed)
        self.deviance = Deviance()

    def compare(self, values: Any) -> Array:
        return self.deviance.residuals(unmasked(values), self.ydata)

    def jacobian_at(self, xdata: Any, parameters: Array) -> Any:
        slopes = self.deviance.slopes(unmasked(self.values(xdata, parameters)), self.ydata)[0]
        return weigh_rows(super().jacobian_at(xdata, parameters), slopes)

    def notes(self, parameters: Array) -> dict[str, Any]:
        with np.errstate(all="ignore"):
            slopes, roots = self.deviance.slopes(self._means(parameters), self.ydata)
            return {"are_counts": True, "row_weights": roots / slopes}

    @property
    def simpler(self) -> CurveModel:
        data = Data(self.xdata, self.ydata, np.sqrt(self.ydata + 1), self.chosen)
        return CurveModel(self.f, self.jac, data, self.transposed)

    def may_start_at(self, parameters: Array) -> bool:
        return bool(np.all(has_likelihood(self._means(parameters), self.ydata)))

    def easier_forms(self) -> list[CurveModel]:
        forms = [copy.copy(self) for _ in FLOORS]
        for form, floor in zip(forms, FLOORS):
            form.deviance = Deviance(floor)
        return [*forms]

    def _means(self, parameters: Array) -> Array:
        return unmasked(self.values(self.xdata, parameters))
