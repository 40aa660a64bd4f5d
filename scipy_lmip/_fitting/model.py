"""A model, its data and their weights, as residuals."""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from .._common import Array, show, to_dense
from .._problem.problem import weigh_rows


class CurveModel:
    """The weighted residuals of a model. It pickles if the model does, for `workers`."""

    class Failed(Exception):
        """A `guarded` model raised."""

    transposed = False

    def __init__(self, f: Any, jac: Any, xdata: Any, ydata: Array, sigma: Array | None) -> None:
        self.f, self.jac, self.xdata, self.ydata = f, jac, xdata, ydata
        self.weights = self.root = None
        if sigma is None:
            return
        m = ydata.size
        if sigma.size == 1 or sigma.shape == (m,):
            if not (abs(sigma) > 0).all():
                raise ValueError(f"`sigma` must not hold zero or NaN, got {show(sigma)}.")
            self.weights = 1 / sigma.ravel()
        elif sigma.shape == (m, m):
            try:
                self.root = cholesky(sigma, lower=True)
            except LinAlgError as error:
                raise ValueError("A 2-D `sigma` must be positive definite.") from error
        else:
            raise ValueError(f"`sigma` must have shape (), ({m},) or {m, m}, got {sigma.shape}.")

    def residuals(self, parameters: Array) -> Array:
        return self._whiten(self.f(self.xdata, *parameters) - self.ydata)

    def _whiten(self, errors: Array) -> Array:
        if self.root is not None:
            return solve_triangular(self.root, errors, lower=True, check_finite=False)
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
        return x.reshape(-1, x.shape[-1]) if x.ndim > 1 else x.reshape(1, -1)

    def guarded(self) -> "CurveModel":
        """This model, with the exceptions of the user's functions marked as such."""
        other = copy.copy(self)
        other.f, other.jac = partial(_guard, self.f), partial(_guard, self.jac)
        return other

    def jacobian(self, parameters: Array) -> Any:
        matrix = self.jac(self.xdata, *parameters)
        matrix = (
            matrix if hasattr(matrix, "matvec") or hasattr(matrix, "nnz") else np.asarray(matrix)
        )
        if matrix.ndim == 1 and parameters.size == 1:
            matrix = matrix[:, None]
        elif self.transposed:
            matrix = matrix.T
        if self.root is not None:
            return solve_triangular(self.root, to_dense(matrix), lower=True, check_finite=False)
        if self.weights is None or self.weights.size not in (1, matrix.shape[0]):
            return matrix
        return weigh_rows(matrix, np.broadcast_to(self.weights, matrix.shape[0]))


def _guard(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except Exception as error:
        raise CurveModel.Failed from error
