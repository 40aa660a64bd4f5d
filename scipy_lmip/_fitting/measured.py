"""A model and its data as they were measured: with units, labels, masks or complex values."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from .._api.memo import attach, note
from .._calls import or_none
from .._common import Array, masked_array, unmasked
from .counts import CountModel, check_counts
from .data import Data, Parts, check_real_sigma, split, split_weights
from .model import CurveModel
from .orthogonal import OrthogonalModel, check_sigma_x
from .priors import Priors
from .signature import name_of, parameter_names
from .units import magnitude, numbers_in, pure_numbers, quantity_like, unit_of


class MeasuredCurve(NamedTuple):
    """The values of `f` are in the unit of the data. `units` are those that x and y had."""

    f: Any
    jac: Any
    data: Data
    are_counts: bool = False
    units: tuple[Any, Any] = (None, None)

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

    def described(
        self, result: OptimizeResult, named: Any, is_absolute: bool, priors: Priors | None = None
    ) -> OptimizeResult:
        """The result of a fit to these data, with what reports need. `named` is the model."""
        note(result, names=parameter_names(named, result.x.size), absolute_sigma=bool(is_absolute))
        note(result, model=name_of(named), data=Digest(self, priors))
        attach(result, curve=self)
        return result

    def abscissa(self) -> Array | None:
        """The one number of each observation in `xdata`, if it has just that."""
        x, chosen = or_none(np.array, magnitude(self.data.x), float), self.data.chosen
        if x is None or x.shape != (self.data.y if chosen is None else chosen).shape or x.ndim != 1:
            return None
        return x if chosen is None else x[chosen]

    def like_xdata(self, x: Any) -> Any:
        """Other values of the predictors, in the form in which the model has got `xdata`."""
        given = self.data.x
        if unit_of(given) is None and not isinstance(given, np.ndarray):
            return np.asarray(x) if isinstance(x, list | tuple) else x
        numbers = masked_array(numbers_in(x, self.units[0]), "x")[0]
        return numbers if unit_of(given) is None else quantity_like(given, numbers)

    def at(self, x: Any, parameters: Array) -> Array:
        """The model at an x that is `like_xdata`."""
        return unmasked(
            pure_numbers(self.f(x.copy() if isinstance(x, np.ndarray) else x, *parameters))
        )

    def at_data(self, parameters: Array) -> Array:
        x, y, _, chosen, _ = self.data
        values = unmasked(self.f(x.copy() if isinstance(x, np.ndarray) else x, *parameters))
        return np.broadcast_to(
            values if chosen is None or not values.ndim else values[chosen], y.size
        )

    def deviations(self) -> Array:
        """Those of the observations by `sigma`, which must be given. They may be complex."""
        sigma = self.data.sigma
        assert sigma is not None
        is_matrix = sigma.ndim == 2 and sigma.size > 1
        sigma = np.sqrt(sigma.diagonal()) if is_matrix else sigma.ravel()
        return np.broadcast_to(sigma if sigma.dtype.kind == "c" else abs(sigma), self.data.y.size)

    def bars(self, part: Callable[[Array], Array]) -> tuple[Array | None, Array | None]:
        """The standard deviations of that part of y, and of x, where they are known."""
        _, y, sigma, _, sigma_x = self.data
        if self.are_counts:
            sigma = np.sqrt(y)
        elif sigma is not None:
            sigma = self.deviations()
            sigma = abs(part(sigma)) if sigma.dtype.kind == "c" else sigma
        return sigma, sigma_x if sigma_x is not None and sigma_x.ndim == 1 else None


class Digest(NamedTuple):
    """Its text tells whether two fits had the same observations. Only that is pickled."""

    curve: MeasuredCurve
    priors: Priors | None

    def __str__(self) -> str:
        """An exact x is the model's affair."""
        (x, y, sigma, _, sigma_x), digest = self.curve.data, hashlib.sha256()
        sigma = np.ones(1) if sigma is None else sigma
        arrays = [self.curve.are_counts, y, np.resize(sigma, max(sigma.size, y.size))]
        if sigma_x is not None and sigma_x.any():
            arrays += [np.asarray(magnitude(x), float), sigma_x]
        if self.priors:
            arrays.append(np.sort(self.priors.means + 1j * self.priors.deviations))
        for array in arrays:
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    def __reduce_ex__(self, _: Any) -> tuple[Any, ...]:
        return str, (str(self),)
