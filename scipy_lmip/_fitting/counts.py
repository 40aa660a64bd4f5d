"""Counts, by maximum likelihood. The cost of the deviance residuals is minus its logarithm."""

from __future__ import annotations

import copy
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from .._api.memo import notes_of
from .._common import Array, Matrix, inner, positive, scaled, show, some_rows, unmasked, weigh_rows
from .._engine import Curve, Deviance
from .data import Data
from .model import CurveModel

MARGIN = 1e-7  # a mean that was negative is held above this fraction of its size then
FLOORS = (0.1, 1e-4, 1e-8)  # fractions of the counts below which an easier likelihood does the same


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


def fisher_weights(means: Array, counts: Array, jacobian: Matrix) -> Array:
    """The row weights that turn JᵀJ into Fisher's information. A first axis may run over fits.

    That of an empty bin is 1 / mean, without limit. But the data cannot tell a parameter from one
    that explains one count more. So the bin's mean counts as at least its part of that count.
    """
    with np.errstate(all="ignore"):
        slopes = Deviance().slopes(means, counts)
        least = np.where(counts > 0, 0.0, _part_of_a_count(jacobian, 1 / slopes))
        means = np.maximum(means, least)
        return np.where(means > 0, means**-0.5 / slopes, 0.0)


def _part_of_a_count(jacobian: Matrix, row_weights: Array) -> Array:
    """For each row of the weighted J, the largest fraction that it has of any column's sum."""
    if isinstance(jacobian, LinearOperator):
        units = (np.eye(jacobian.shape[1], 1, -j) for j in range(jacobian.shape[1]))
        return reduce(np.maximum, (_part_of_a_count(jacobian @ u, row_weights) for u in units))
    if sparse.issparse(jacobian):
        sizes = abs(scaled(jacobian, row_weights))
        return scaled(sizes, columns=1 / positive(sizes.sum(axis=0))).max(axis=1).toarray().ravel()
    sizes = abs(jacobian * row_weights[..., None])
    return np.fmax.reduce(sizes / sizes.sum(axis=-2, keepdims=True), axis=-1, initial=0.0)


class CountModel(CurveModel):
    """The deviance residuals of a model of mean counts."""

    are_counts = True

    def __init__(self, f: Any, jac: Any, data: Data, transposed: bool) -> None:
        check_counts(data.y)
        super().__init__(f, jac, data, transposed)
        self.floor = 0.0

    def as_curve(self) -> Curve | None:
        is_plain = self.chosen is None and self.ydata.ndim
        return (
            Curve(self.f, self.xdata, self.ydata, None, Deviance(self.floor)) if is_plain else None
        )

    def compare(self, values: Any) -> Array:
        with np.errstate(all="ignore"):
            return Deviance(self.floor).residuals(self._as_means(values), self.counts)

    def jacobian_at(self, xdata: Any, parameters: Array) -> Any:
        means = self._as_means(self.values(xdata, parameters))
        with np.errstate(all="ignore"):
            slopes = Deviance(self.floor).slopes(means, self.counts)
        return weigh_rows(super().jacobian_at(xdata, parameters), slopes)

    def information(self, parameters: Array, jacobian: Matrix) -> Array:
        return fisher_weights(self.means(parameters), self.counts, jacobian)

    def complete(self, result: Any) -> dict[str, Any]:
        """The solver's residuals of empty bins hold a constant, which the result's do not."""
        if "f_scale" in notes_of(result):
            return {"are_counts": True}
        with np.errstate(all="ignore"):
            means = np.maximum(self.means(result["x"]), 0.0)
            result["fun"] = exact = Deviance().exact(means, self.counts)
        result["cost"] = np.float64(0.5 * inner(exact, exact))
        return {"are_counts": True, "row_weights": fisher_weights(means, self.counts, result.jac)}

    @property
    def counts(self) -> Array:
        return self.ydata.reshape(-1)

    @property
    def plain(self) -> CurveModel:
        data = Data(self.xdata, self.ydata, np.sqrt(self.ydata + 1), self.chosen)
        return CurveModel(self.f, self.jac, data, self.transposed)

    def may_start_at(self, parameters: Array) -> bool:
        return bool(has_likelihood(self.means(parameters), self.counts).all())

    def easier_forms(self) -> list[CountModel]:
        """Those that lead from a fit of the `plain` model to a point where this one may start."""
        forms = [copy.copy(self) for _ in FLOORS]
        for form, floor in zip(forms, FLOORS):
            form.floor = floor
        return forms

    def limit_at(self, points: list[Array], held: list[Any], sparsity: Any) -> Any:
        """A constraint on the means that are negative at some points, unless they are `held`."""
        lowest = np.minimum.reduce([self.means(x) for x in points], dtype=float)
        for limit in held:
            if isinstance(known := getattr(limit, "fun", None), MeansOf):
                lowest[known.bins] = 0.0
        if not (bins := (lowest < 0).nonzero()[0]).size:
            return None
        means = MeansOf(self, bins)
        jac = means.jacobian if callable(self.jac) else "2-point"
        pattern = None if sparsity is None else sparse.csr_array(sparsity)[bins]
        least = -MARGIN * lowest[bins]
        return NonlinearConstraint(means, least, np.inf, jac, finite_diff_jac_sparsity=pattern)

    def means(self, parameters: Array) -> Array:
        return self._as_means(self.values(self.xdata, parameters))

    def _as_means(self, values: Any) -> Array:
        means, m = unmasked(values), self.ydata.size
        if means.shape not in ((), (1,), (m,)) or means.dtype.kind == "c":
            raise ValueError(
                f"The model must have {m} real values, got {means.dtype} of shape {means.shape}."
            )
        return means if means.shape == (m,) else np.broadcast_to(means, m)


class MeansOf:
    """Those of some bins, as a function of the parameters."""

    def __init__(self, model: CountModel, bins: Array) -> None:
        self.model, self.bins = model, bins

    def __call__(self, parameters: Array) -> Array:
        return self.model.means(parameters)[self.bins]

    def jacobian(self, parameters: Array) -> Any:
        given = CurveModel.jacobian_at(self.model, self.model.xdata, parameters)
        return some_rows(given, self.bins)
