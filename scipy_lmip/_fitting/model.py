"""A model, its data and their weights, as residuals."""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.sparse.linalg import LinearOperator

from .._api.function import Residuals
from .._common import Array, all_nonzero, show, some_rows, to_dense, unmasked, weigh_rows
from .._engine import Curve
from .data import Data
from .units import pure_numbers


class CurveModel(Residuals):
    """The weighted residuals of a model. It pickles if the model does, for `workers`."""

    are_counts = False

    class Failed(Exception):
        """A `guarded` model raised."""

    def __init__(self, f: Any, jac: Any, data: Data, transposed: bool) -> None:
        self.f, self.jac, self.transposed = f, jac, transposed
        self.xdata, self.ydata, sigma, self.chosen, _ = data
        self._is_array = isinstance(self.xdata, np.ndarray)
        self.weights = self.root = None
        self._unweighted = sigma is None
        if sigma is None:
            return
        m = self.ydata.size
        if sigma.size == 1 or sigma.shape == (m,):
            if not (abs(sigma) > 0).all():
                raise ValueError(f"`sigma` must not hold zero or NaN, got {show(sigma)}.")
            self.weights = 1 / sigma.ravel()
        elif sigma.shape == (m, m):
            self.root = covariance_root(sigma)
        else:
            raise ValueError(f"`sigma` must have shape (), ({m},) or {m, m}, got {sigma.shape}.")

    @property
    def plain(self) -> "CurveModel":
        """The model of the same data by plain least squares, which is easier to fit from afar."""
        return self

    def with_observations(self, kept: Array) -> "CurveModel":
        """Only those, and with an array as `xdata`. For independent ones, without `chosen`."""
        x, m = np.asarray(self.xdata, float), self.ydata.size
        sigma = None if self.weights is None else np.broadcast_to(1 / self.weights, m)[kept]
        data = Data(x if kept.size == m else x[..., kept], self.ydata[kept], sigma)
        return CurveModel(self.f, self.jac, data, self.transposed)

    def information(self, parameters: Array, jacobian: Any) -> Array | None:
        """The row weights under which JᵀJ is the information in the data, unless they are ones."""
        return None

    def complete(self, result: Any) -> dict[str, Any]:
        """Make a solver's result the user's. Returns what its error bars need to know."""
        return {}

    def __call__(self, parameters: Array) -> Array:
        return self.residuals(parameters)

    def as_curve(self) -> Curve | None:
        is_plain = self.chosen is None and self.root is None
        return (
            Curve(self.f, self.xdata, self.ydata, self.weights)
            if is_plain and self.ydata.ndim
            else None
        )

    def weightless(self) -> Array:
        weights = self.weights
        if weights is None or all_nonzero(weights):
            return np.empty(0, dtype=int)
        return np.flatnonzero(np.broadcast_to(weights, self.ydata.size) == 0)

    def finish(self, values: Any) -> Array:
        return self.compare(self._of_observations(values))

    def residuals(self, parameters: Array) -> Array:
        return self.compare(self.values(self.xdata, parameters))

    def residuals_at(self, xdata: Any, parameters: Array) -> Array:
        return self.compare(self.values(xdata, parameters))

    def values(self, xdata: Any, parameters: Array) -> Any:
        """Those that belong to the observations. The model may overwrite its copy of `xdata`."""
        return self._of_observations(self.f(xdata.copy() if self._is_array else xdata, *parameters))

    def _of_observations(self, values: Any) -> Any:
        values = pure_numbers(values)
        if self.chosen is not None and np.ndim(values):
            values = np.asanyarray(values)[self._check_length(len(values))]
        if getattr(values, "ndim", 0) > 1:  # before it broadcasts against the data
            raise ValueError(
                f"The model must return a 1-D array, got shape {values.shape}; ravel it."
            )
        return values

    def compare(self, values: Any) -> Array:
        """The residuals for some values, or for several rows of them."""
        errors = values - self.ydata
        return errors if self._unweighted else self._whiten(errors)

    def _check_length(self, length: int) -> Array:
        """Which of the model's values belong to the observations that count."""
        assert self.chosen is not None
        if length != self.chosen.size:
            raise ValueError(f"The model must have {self.chosen.size} values, got {length}.")
        return self.chosen

    def _whiten(self, errors: Array) -> Array:
        if self.root is not None:
            return solve_triangular(self.root, unmasked(errors).T, lower=True, check_finite=False).T
        return errors if self.weights is None else errors * self.weights

    @cached_property
    def data(self) -> Array:
        """The observations, weighted like the residuals."""
        return np.ravel(self._whiten(self.ydata))

    def without_level(self, values: Array) -> Array:
        """Weighted values, less the constant curve that fits them best."""
        level = np.ravel(self._whiten(np.ones(self.ydata.shape)))
        return values - level * (level.dot(values) / level.dot(level))

    @cached_property
    def predictors(self) -> Array:
        """The rows of `xdata`, if it holds numbers."""
        try:
            x = np.asarray(self.xdata, dtype=float)
        except (TypeError, ValueError):
            return np.empty((0, 0))
        if not x.size or not np.isfinite(x).all():
            return np.empty((0, 0))
        x = x.reshape(-1, x.shape[-1]) if x.ndim > 1 else x.reshape(1, -1)
        return (
            x[:, self.chosen] if self.chosen is not None and self.chosen.shape == x.shape[1:] else x
        )

    def guarded(self) -> "CurveModel":
        """This model, with the exceptions of the user's functions marked as such."""
        other = copy.copy(self)
        other.f = partial(_guard, self.f)
        other.jac = partial(_guard, self.jac) if callable(self.jac) else self.jac
        return other

    def jacobian(self, parameters: Array) -> Any:
        return self.jacobian_at(self.xdata, parameters)

    def jacobian_at(self, xdata: Any, parameters: Array) -> Any:
        """The user's `jac`, with the rows and the weights of the residuals."""
        matrix = self.jac(xdata.copy() if self._is_array else xdata, *parameters)
        if not (isinstance(matrix, LinearOperator) or sparse.issparse(matrix)):
            matrix = unmasked(matrix)
        if parameters.size == 1 and isinstance(matrix, np.ndarray) and matrix.size in matrix.shape:
            matrix = matrix.reshape(-1, 1)
        elif self.transposed:
            matrix = matrix.T
        if self.chosen is not None:
            matrix = some_rows(matrix, self._check_length(matrix.shape[0]))
        if self.root is not None:
            return solve_triangular(self.root, to_dense(matrix), lower=True, check_finite=False)
        if self.weights is None or self.weights.size not in (1, matrix.shape[0]):
            return matrix
        return weigh_rows(matrix, np.broadcast_to(self.weights, matrix.shape[0]))


def covariance_root(sigma: Array) -> Array:
    try:
        return cholesky(sigma, lower=True)
    except LinAlgError as error:
        raise ValueError("A 2-D `sigma` must be positive definite.") from error


def _guard(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except Exception as error:
        raise CurveModel.Failed from error
