"""Data as they were measured. Each model turns them into residuals, and none adds a solver."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from .._api.memo import notes_of
from .._calls import or_none
from .._common import (
    Array,
    Matrix,
    Quiet,
    inner,
    positive,
    scaled,
    show,
    some_rows,
    stack_rows,
    unmasked,
    weigh_rows,
)
from .._engine import Curve, Deviance, Distances, vector
from .data import Data, Parts, check_real_sigma, split, split_weights
from .labels import refilled
from .model import CurveModel
from .units import magnitude, quantity_like, unit_of


class MeasuredCurve(NamedTuple):
    """The values of `f` are in the unit of the data. `units` names those of x and y."""

    f: Any
    jac: Any
    data: Data
    are_counts: bool = False
    units: tuple[str, str] = ("", "")

    def model(self, transposed: bool) -> CurveModel:
        f, jac, data = self[:3]
        if self.are_counts:
            check_counts(data.y)
        if data.y.dtype.kind == "c":
            chosen = None if data.chosen is None else np.tile(data.chosen, 2)
            parts = Parts(f, jac, data.y.size if chosen is None else chosen.size // 2, transposed)
            f, jac, transposed = parts.values, parts.jacobian, False
            sigma = split_weights(data.sigma, data.y.size)
            data = data._replace(y=split(np.atleast_1d(data.y)), sigma=sigma, chosen=chosen)
        check_real_sigma(data.sigma)
        model = (CountModel if self.are_counts else CurveModel)(f, jac, data, transposed)
        if data.sigma_x is None or not data.sigma_x.any():
            return model
        check_sigma_x(data.sigma_x)
        x = np.asarray(magnitude(data.x))
        if x.dtype.kind in "mM":
            raise ValueError(
                f"`sigma_x` needs an `xdata` that can be shifted by any amount, got {x.dtype} in a "
                f"{type(data.x).__name__}. Convert it to numbers."
            )
        return OrthogonalModel(model, x.astype(float), data.sigma_x)

    def copied(self) -> MeasuredCurve:
        """One that shares no array with the user."""
        x, y = self.data[:2]
        return self._replace(
            data=self.data._replace(x=x.copy() if isinstance(x, np.ndarray) else x, y=y.copy())
        )

    def abscissa(self) -> Array | None:
        """The one number of each observation in `xdata`, if it has just that."""
        x, chosen = or_none(np.array, magnitude(self.data.x), float), self.data.chosen
        if x is None or x.shape != (self.data.y if chosen is None else chosen).shape or x.ndim != 1:
            return None
        return x if chosen is None else x[chosen]

    def at(self, x: Array, parameters: Array) -> Array:
        """The model at other values of its one predictor."""
        given = self.data.x
        own = x.copy() if unit_of(given) is None else quantity_like(given, x)
        return unmasked(self.f(own, *parameters))

    def at_data(self, parameters: Array) -> Array:
        x, y, _, chosen, _ = self.data
        values = unmasked(self.f(x.copy() if isinstance(x, np.ndarray) else x, *parameters))
        return np.broadcast_to(
            values if chosen is None or not values.ndim else values[chosen], y.size
        )

    def bars(self, part: Callable[[Array], Array]) -> tuple[Array | None, Array | None]:
        """The standard deviations of that part of y, and of x, where they are known."""
        _, y, sigma, _, sigma_x = self.data
        if self.are_counts:
            sigma = np.sqrt(y)
        elif sigma is not None:
            sigma = (
                np.sqrt(sigma.diagonal()) if sigma.ndim == 2 and sigma.size > 1 else sigma.ravel()
            )
            sigma = np.broadcast_to(abs(part(sigma) if sigma.dtype.kind == "c" else sigma), y.size)
        return sigma, sigma_x if sigma_x is not None and sigma_x.ndim == 1 else None


# --- Counts, by maximum likelihood. The cost of the deviance residuals is minus its logarithm.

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
    def simpler(self) -> CurveModel:
        """A model of the same data that is easier to fit from afar."""
        data = Data(self.xdata, self.ydata, np.sqrt(self.ydata + 1), self.chosen)
        return CurveModel(self.f, self.jac, data, self.transposed)

    def may_start_at(self, parameters: Array) -> bool:
        return bool(has_likelihood(self.means(parameters), self.counts).all())

    def easier_forms(self) -> list[CountModel]:
        """Those that lead from a fit of the `simpler` model to a point where this one may start."""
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


# --- Errors in x: orthogonal distance regression, with the shifts of x eliminated.
# For given parameters, each observation has a nearest point on the curve, which the engine finds.
# Its distance from there is its residual, so the solver sees only the parameters.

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
