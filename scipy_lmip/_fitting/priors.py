"""`priors`: what is known of a parameter, as one more observation after the data."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from .._api.function import Residuals
from .._calls import or_none
from .._common import Array, Matrix, inner, real_array, show, some_rows, stack_rows, stacked
from .labels import Axis, aligned
from .model import CurveModel
from .signature import check_names
from .units import refuse_units


class Priors(NamedTuple):
    """Those of the parameters at `places`, along the last axis. Other axes run over fits."""

    places: Array
    means: Array
    deviations: Array

    def some(self, fits: Any) -> Priors:
        return Priors(self.places, self.means[fits], self.deviations[fits])

    def are_usable(self) -> Any:
        is_sound = np.isfinite(self.means) & np.isfinite(self.deviations) & (self.deviations > 0)
        return is_sound.all(axis=-1)

    def after(self, residuals: Array, x: Array) -> Array:
        """Those of the data, and then their own at x. Both have the same leading axes."""
        own = (x[..., self.places] - self.means) / self.deviations
        join: Any = np.ma.concatenate if np.ma.isMaskedArray(residuals) else np.concatenate
        return join([np.atleast_1d(residuals), own], -1)

    def below(self, jacobian: Matrix) -> Matrix:
        """That of one fit's data, and then their own rows."""
        count, n = self.places.size, jacobian.shape[1]
        rows = sparse.csr_array((1 / self.deviations, (np.arange(count), self.places)), (count, n))
        return stack_rows([jacobian, rows])

    def complete(self, model: CurveModel, result: OptimizeResult) -> dict[str, Any]:
        """As the model's own method, which gets the rows of the data."""
        count = self.places.size
        if not model.are_counts:
            return {**model.complete(result), "priors": count}
        of_data, rows = OptimizeResult(result), np.arange(result.fun.size - count)
        of_data.update(fun=result.fun[rows], jac=some_rows(result.jac, rows))
        notes = {**model.complete(of_data), "priors": count}
        result.fun = np.r_[of_data.fun, result.fun[rows.size :]]
        result.cost = np.float64(0.5 * inner(result.fun, result.fun))
        if "row_weights" in notes:
            notes["row_weights"] = np.r_[notes["row_weights"], np.ones(count)]
        return notes


def read_priors(
    priors: Any, names: list[str], is_absolute: bool, loss: Any, fits: list[Axis] | None = None
) -> Priors | None:
    """`fits` are the labelled axes of a batch, in which an unusable entry spoils only its fit."""
    if not priors:
        return None
    check_names(priors, names, "priors")
    if not is_absolute:
        raise ValueError(
            "`priors` need absolute errors, to be weighed against the data. Give `sigma` with "
            "absolute_sigma=True, or sigma='poisson'."
        )
    if loss != "linear":
        raise ValueError(
            f"`priors` need loss='linear', got {show(loss)}, which would take them for outliers."
        )
    refuse_units(priors, "priors")
    parts = [part for name, pair in priors.items() for part in _read_pair(name, pair, fits)]
    both = stacked(parts, "priors")
    return Priors(np.array([*map(names.index, priors)]), both[..., ::2], both[..., 1::2])


def _read_pair(name: str, pair: Any, fits: list[Axis] | None) -> list[Array]:
    argument = f"priors[{name!r}]"
    if or_none(len, pair) == 2:
        mean, sigma = (
            real_array(aligned(v, fits or [], argument, "ydata"), argument) for v in pair
        )
        is_sound = np.isfinite(mean).any() and ((sigma > 0) & (sigma < np.inf)).any()
        if is_sound and not (fits is None and (mean.ndim or sigma.ndim)):
            return [mean, sigma]
    raise ValueError(
        f"`{argument}` must be (mean, standard deviation): two finite numbers, the second above 0, "
        f"got {show(pair)}."
    )


class WithPriors(Residuals):
    """The residuals of a model, and then those of one fit's priors."""

    def __init__(self, model: CurveModel, priors: Priors) -> None:
        self.model, self.priors = model, priors

    def __call__(self, parameters: Array) -> Array:
        return self.priors.after(self.model(parameters), parameters)

    def jacobian(self, parameters: Array) -> Matrix:
        return self.priors.below(self.model.jacobian(parameters))

    def as_curve(self) -> None:
        return None

    def limit_at(self, points: list[Array], held: list[Any], sparsity: Any) -> Any:
        return self.model.limit_at(points, held, sparsity)

    def weightless(self) -> Array:
        return self.model.weightless()
