"""The model and the data of one chunk, as the engine's pool asks for them."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np

from ..._api.probes import domain_of
from ..._common import Array, Quiet
from ..._engine import Box, CallMode, Deviance, Differences, Loss, Pattern
from ..._search.landscape import softened
from ..._subproblem.polyhedron import Polyhedron
from ..counts import fisher_weights, has_likelihood
from ..data import split, split_rows
from ..priors import Priors
from ..start import are_poor, in_order
from ..uncertainty.scatter import huber_variance, leverage_weights
from ..vectorized import Abscissae
from .model import RAISED, BatchModel, describe

# As plain integers, which are far faster
EXPLORING, ON_BOUND = int(CallMode.EXPLORING), int(CallMode.ON_BOUND)
Failures = dict[int, type[Exception]]


class PooledCurves:
    """Row i of `y` belongs to fit i. `notes` gathers what the user should be told.

    The pool subtracts `data` and multiplies by `weights` itself. Where residuals take more than
    that, both are None, and `values` are the residuals. Those of `priors` come last.
    """

    def __init__(
        self,
        model: BatchModel,
        xdata: Abscissae,
        observed: tuple[Array, Array | None, Array | None],
        priors: Priors | None,
        whitening: Array | None,
        are_counts: bool,
        check: Callable[[], None],
    ) -> None:
        """`check` is called before each evaluation, and raises to stop the work."""
        if whitening is not None and observed[0].dtype.kind == "c":
            whitening = np.kron(np.eye(2), whitening)
        y, absent, sigma = split_rows(*observed)
        self.model, self.xdata, self.check, self.absent = model, xdata, check, absent
        self.y = y if absent is None else np.where(absent, 0.0, y)
        self.priors, self.m = priors, y.shape[1] + (priors.places.size if priors else 0)
        self._weights, self._whitening = None if sigma is None else 1 / sigma, whitening
        self.deviance = Deviance() if are_counts else None
        self.information = self._information if are_counts else None
        is_plain = absent is None and whitening is None and not (are_counts or priors)
        self.data: Array | None = self.y if is_plain else None
        self.weights: Array | None = self._weights if is_plain else None
        self.has_jacobian, self.precision = len(model.functions) > 1, model.functions[-1].precision
        self.notes: dict[str, str] = {}  # the first of each kind
        self.polyhedron: Polyhedron | None = None  # that of the rows
        self.loss: Loss | None = None
        self.is_absolute, self.robust_variances = False, np.full(len(y), np.nan)
        self.present = np.ones(y.shape, dtype=bool) if absent is None else ~absent
        if self._weights is not None:
            self.present = self.present & (self._weights != 0)

    def values(self, x: Array, fits: Array, mode: int) -> tuple[Array, Failures]:
        values, failures = self._call(0, x, fits, mode)
        if self.data is None:
            values = self._with_priors(self._compare(values, fits), x, fits)
        return values, failures

    def _with_priors(self, residuals: Array, x: Array, fits: Array) -> Array:
        return self.priors.some(fits).after(residuals, x.T) if self.priors else residuals

    def residuals(self, x: Array, fits: Array) -> Array:
        return self._compare(self._call(0, x, fits, EXPLORING)[0], fits)

    def _compare(self, values: Array, fits: Array) -> Array:
        y = self.y[fits]
        return self._weigh(
            self.deviance.residuals(values, y) if self.deviance else values - y, fits
        )

    def jacobians(self, x: Array, fits: Array, mode: int) -> tuple[Array, Failures]:
        columns, failures = self._call(1, x, fits, mode & ~ON_BOUND)
        columns = np.array(columns.transpose(1, 0, 2))
        if self.deviance:
            columns *= self.deviance.slopes(self._call(0, x, fits, EXPLORING)[0], self.y[fits])
        slopes = self._weigh(columns, fits).transpose(1, 0, 2)
        if self.priors:
            own = np.eye(len(x))[:, self.priors.places] / self.priors.deviations[fits, None]
            slopes = np.concatenate([slopes, own], axis=2)
        return slopes, failures

    def _information(self, x: Array, jacobians: Array, fits: Array) -> Array:
        means, m = self._call(0, x, fits, EXPLORING)[0], self.y.shape[1]
        weights = fisher_weights(means, self.y[fits], jacobians[:, :m])
        return np.hstack([weights, np.ones((fits.size, self.m - m))])

    def robust_weights(
        self, residuals: Array, leverages: Array, ranks: Array, fits: Array
    ) -> Array:
        """The row weights that allow for leverage under the loss. It notes the fits' variances."""
        assert self.loss is not None
        variances = huber_variance(
            self.loss, residuals, ranks, self.is_absolute, self.present[fits]
        )
        self.robust_variances[fits] = variances
        return leverage_weights(residuals, leverages, variances[:, None])

    def variances(self, costs: Array, ranks: Array) -> Array:
        """Each fit's factor on (JᵀJ)⁻¹."""
        if self.loss:
            return self.robust_variances
        degrees = self.present.sum(axis=1) - ranks
        variances = np.where(degrees > 0, 2 * costs / degrees, np.inf)
        return np.ones(degrees.size) if self.is_absolute else variances

    def _weigh(self, values: Array, fits: Array) -> Array:
        """In place, where that is possible."""
        if self._weights is not None:
            values *= self._weights[fits]
        if self.absent is not None:  # the model may be NaN where it is not needed
            values[..., self.absent[fits]] = 0.0
        if self._whitening is None:
            return values
        return (values[..., None, :] @ self._whitening)[..., 0, :]

    def _call(self, which: int, x: Array, fits: Array, mode: int) -> tuple[Array, Failures]:
        """The values of the model, or its (b, n, m) derivatives, as real numbers."""
        self.check()
        function, errors = self.model.functions[which], self.model.errors
        if mode & ON_BOUND and errors["divide"] == "warn":
            errors = {**errors, "divide": "raise"}
        if mode & EXPLORING:  # in any thread
            errors = {kind: "ignore" if act == "warn" else act for kind, act in errors.items()}
        self._last: tuple[str, dict[int, Exception]] = function.name, {}
        with np.errstate(**errors), Quiet() if mode & EXPLORING else nullcontext():
            values = function(x, self.xdata.some(fits), self._last[1])
        values = values.transpose(0, 2, 1) if which else values
        values = split(values) if values.dtype.kind == "c" else values
        return values, {place: type(error) for place, error in self._last[1].items()}

    def blame(self, first: int, end: int) -> None:
        """Tell the user why the fit failed that asked for these points of the last call."""
        name, failures = self._last
        for place in failures.keys() & range(first, end):
            self.notes.setdefault(RAISED, describe(name, failures[place]))

    def fallback(self, outer: Box | None) -> Callable[[], Differences]:
        return partial(self._differences, outer)

    def _differences(self, outer: Any) -> Differences:
        """Those that replace a wrong Jacobian. Like it, they stay within all constraints."""
        shared = self.polyhedron
        assert shared is not None
        n, low, high = shared.n, shared.low.copy(), shared.high.copy()
        if outer is not None:
            low[:n], high[:n] = outer.lb.array(), outer.ub.array()
        domain = domain_of(Polyhedron(low, high, shared.rows))
        differences = Differences(Pattern(n), domain, None, False)
        differences.assume(self.model.functions[0].precision)
        return differences

    def are_poor(self, is_asked_for: bool, x: Array, fits: Array) -> Array:
        """Whether the fits that have ended there are worth a search."""
        y = self.y[fits]
        data = self._weigh(2 * np.sqrt(y) if self.deviance else y, fits)
        level = self._weigh(np.ones(data.shape), fits)
        data -= level * ((level * data).sum(axis=1) / (level**2).sum(axis=1))[:, None]
        residuals, places = self.residuals(x, fits), self.xdata.some(fits)
        residuals, data = softened(self.loss, residuals), softened(self.loss, data)
        left = (residuals**2).sum(axis=1) / (data**2).sum(axis=1)
        if isinstance(places.values, np.ndarray) and places.values.ndim == 1 + places.per_fit:
            residuals = in_order(residuals, places.values)
        return are_poor(left, residuals, is_asked_for)

    def deviances(self, x: Array, fits: Array) -> Array:
        """Those of counts. They are NaN where a mean is negative."""
        assert self.deviance is not None
        exact = self.deviance.exact(self._call(0, x, fits, EXPLORING)[0], self.y[fits])
        return (self._with_priors(self._weigh(exact, fits), x, fits) ** 2).sum(axis=1)

    def may_start_at(self, x: Array, fits: Array) -> Array:
        """Whether the counts of each fit have a likelihood there, or nearly."""
        means = self._call(0, x, fits, EXPLORING)[0]
        allowed = has_likelihood(means, self.y[fits])
        return np.all(allowed if self.absent is None else allowed | self.absent[fits], axis=1)
