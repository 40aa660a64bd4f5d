"""How the parameters of a fit would scatter, by its linearisation at the solution."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator
from scipy.special import ndtri

from ..._api.arguments import check_loss
from ..._api.memo import Equalities, notes_of, recall
from ..._api.result import exact_weights
from ..._common import (
    EPS,
    Array,
    Matrix,
    all_nonzero,
    inner,
    norm,
    row_norms,
    show,
    warn,
    weigh_rows,
)
from ..._engine import Loss, vector
from ..._memory import MemoryLimit, check_dense_size
from .inverse import ADVICE, Inverse
from .joint import Curves, Eliminated

UNDETERMINED = "the data do not determine them"
ROUNDING = 100 * EPS  # of the residuals, beside their terms

Report = Callable[[str], Any]  # tells the user of a doubt


@contextmanager
def working_on(result: OptimizeResult) -> Iterator[None]:
    """A block of our own arithmetic, within the memory limit with which the fit was made."""
    memo = recall(result)
    with MemoryLimit(memo.options if memo else {}), np.errstate(all="ignore"):
        yield


def is_absolute(result: OptimizeResult, absolute_sigma: bool | None) -> bool:
    """What a call means by `absolute_sigma`. None follows the fit."""
    notes = notes_of(result)
    own = notes.get("absolute_sigma") or notes.get("are_counts")
    return bool(own if absolute_sigma is None else absolute_sigma)


def observed(result: OptimizeResult) -> Array:
    """Which residuals have any weight. One that is zero whatever x is has none."""
    jacobian, weightless = result["jac"], notes_of(result).get("weightless")
    present = np.ones(result["fun"].size if "fun" in result else jacobian.shape[0], dtype=bool)
    if weightless is not None:
        present[weightless] = False
    elif "fun" in result and jacobian is not None and not all_nonzero(result["fun"]):
        probe = np.random.default_rng(0).uniform(1, 2, jacobian.shape[1])
        present = (result["fun"] != 0) | (jacobian @ probe != 0)
    return present


def equalities_of(result: OptimizeResult, report: Report) -> Equalities:
    if stored := notes_of(result).get("equalities"):
        return Equalities(**stored)
    x, normals = result["x"], result.get("active_normals", ())
    if normals is None:
        raise ValueError(
            "`result` was stored by a release that did not record the equalities of its set. Fit "
            "again, from `result.x`."
        )
    found = Equalities.none(x.size)
    if recall(result) or "active_normals" not in result:
        return found
    # Pickles of versions 1 and 2 say only what was active. A fixed variable has no column there.
    if normals.shape[0]:
        report(
            "`result` was stored by a release that did not tell equalities from inequalities. Its "
            "active rows count as equalities; if they are none, fit again from `result.x`."
        )
    if not isinstance(result["jac"], LinearOperator):
        is_fixed = (np.ravel(result["active_mask"]) != 0) & (row_norms(result["jac"].T) == 0)
        found.lb[is_fixed] = found.ub[is_fixed] = np.ravel(x)[is_fixed]
    return found._replace(normals=normals)


def loss_of(result: OptimizeResult) -> Loss | None:
    """The robust loss of a fit, if it had one and that is known."""
    memo, notes = recall(result), notes_of(result)
    loss = memo.call.loss if memo else notes.get("loss", "linear")
    return check_loss(loss, notes.get("f_scale", 1.0), dict(np.geterr()))


def plain_jacobian(result: OptimizeResult, loss: Loss | None) -> Matrix:
    """`result.jac`, with the weights under which JᵀJ is the information in the data."""
    jacobian = result["jac"]
    if loss:
        return weigh_rows(jacobian, 1 / exact_weights(loss, result["fun"])[0])
    weights = notes_of(result).get("row_weights")
    return jacobian if weights is None else weigh_rows(jacobian, weights)


def not_estimated(what: str, places: Array, reason: str) -> str:
    return (
        f"Covariance of the {what} could not be estimated for those at positions {show(places)}: "
        f"{reason}."
    )


class Scatter:
    """Quantities are given by their gradients in the flat x, as rows. `count` of them are wanted.

    `variance` is the factor on the inverse, and is infinite if the residuals cannot tell it.
    """

    def __init__(
        self, result: OptimizeResult, is_absolute: bool, count: int, report: Report = warn
    ) -> None:
        check_result(result)
        self.result, self.is_absolute, self.report = result, is_absolute, report
        self.loss, self.equalities = loss_of(result), equalities_of(result, report)
        self.layout, self._present = self.equalities.layout(result["x"]), observed(result)
        self._tie_slopes = notes_of(result).get("tie_slopes")
        self._residual = residual = result.get("fun", np.zeros(self._present.size))
        if not result.get("success", True):
            report(f"The covariance is that of a fit which did not succeed: {result.message}")
        if not self.loss and result["cost"] < 0.499 * inner(residual, residual):
            report(
                "`result` was fitted with a robust loss that it does not remember, so these errors "
                "may be far too wide. Fit again with `least_squares_constrained`, from `result.x`."
            )
        with working_on(self.result):
            jacobian = plain_jacobian(result, self.loss)
            self._jacobian = self.layout.restrict(jacobian) if self.layout.is_complex else jacobian
            self.inverse = self._invert(self._jacobian, count)
            self.degrees = int(self._present.sum()) - self.inverse.rank
            self.variance = 1.0 if is_absolute else math.inf
            if self.loss:
                self._allow_for_outliers(self.loss, count)
            elif self.degrees > 0 and not is_absolute:
                self.variance = 2 * result["cost"] / self.degrees

    def _invert(self, jacobian: Matrix, count: int) -> Inverse:
        result, curves = self.result, notes_of(self.result).get("curves")
        x, equalities = self.layout.flatten(result["x"]), self.equalities
        if self._tie_slopes is not None:  # parameters that were eliminated are no variables
            is_tied = np.isin(np.arange(x.size), notes_of(result)["tied"])
            lb, ub = (np.where(is_tied, x, side) for side in equalities[:2])
            equalities = equalities._replace(lb=lb, ub=ub)
        at, space = (x, self._residual), (self.layout, equalities)
        error = result.get("jac_error", EPS)
        return Inverse(jacobian, error, at, space, count, curves and Curves(**curves))

    def _allow_for_outliers(self, loss: Loss, count: int) -> None:
        jacobian, residual = self._jacobian, self._residual
        variance = huber_variance(
            loss, residual, self.inverse.rank, self.is_absolute, self._present
        )
        self.variance = float(variance)
        weights = leverage_weights(residual, self.inverse.leverages(jacobian), variance)
        if weights.min() < 1:
            self.inverse = self._invert(weigh_rows(jacobian, weights), count)

    def _by_variables(self, gradients: Matrix | None) -> Matrix | None:
        """Gradients by all parameters, as those by the ones that are not tied."""
        slopes = self._tie_slopes
        return gradients if slopes is None else slopes if gradients is None else gradients @ slopes

    def is_exact(self) -> bool:
        """Whether a further step would leave nothing of the residuals but rounding."""
        with working_on(self.result):
            jacobian, residual = self._jacobian, self._residual
            residual_scale = norm(jacobian @ self.layout.flatten(self.result["x"]))
            left = residual - jacobian @ self.inverse.times(jacobian.T @ residual)
        return not norm(left) > ROUNDING * residual_scale

    def covariance(self, gradients: Matrix | None = None) -> Array:
        """That of some quantities, or else of the flat x."""
        with working_on(self.result):
            matrix, unknown = self.inverse.covariance(self._by_variables(gradients))
            unknown = self._settle(matrix.diagonal(), unknown, gradients is None)
        return with_variance(matrix, self.variance, unknown)

    def blocks(self) -> Array:
        """Each curve's covariance, in a fit with shared parameters."""
        assert isinstance(self.inverse.solver, Eliminated)
        blocks, unknown = self.inverse.solver.blocks()
        return with_variance(blocks, self.variance, unknown)

    def deviations(self, gradients: Matrix) -> Array:
        """The standard deviation of each quantity."""
        with working_on(self.result):
            variances, unknown = self.inverse.variances(self._by_variables(gradients))
            unknown = self._settle(variances, unknown, False)
            return np.where(
                unknown, np.inf, np.where(variances, variances * self.variance, 0) ** 0.5
            )

    def move_without_inequalities(self) -> Array | None:
        """To the minimum of the linearised cost under the equalities. None if x is that already."""
        result, normals = self.result, self.result.get("active_normals", np.empty((0, 0)))
        is_held = (np.ravel(result["active_mask"]) != 0).any()
        if not (is_held or normals is None or normals.shape[0]):
            return None
        with working_on(self.result):
            weighted, weights = self._residual, notes_of(result).get("row_weights")
            if self.loss:
                slopes, curvatures = influence(self.loss, weighted)
                weighted = slopes / max(curvatures[self._present].mean(), EPS)
            elif weights is not None:
                weighted = np.where(weights > 0, weighted / weights, 0.0)
            move = -self.inverse.times(self._jacobian.T @ weighted)
        return move if self._tie_slopes is None else self._tie_slopes @ move

    def _settle(self, variances: Array, unknown: Array, is_of_x: bool) -> Array:
        """Which quantities have no finite variance."""
        reason = UNDETERMINED
        if self.variance == math.inf and (variances > 0).any():
            unknown = unknown | (variances > 0)
            reason = (
                "too few residuals are inliers" if self.loss else "no degrees of freedom are left"
            )
        if unknown.any():
            what = "parameters" if is_of_x else "quantities"
            self.report(not_estimated(what, np.flatnonzero(unknown), reason))
        return unknown


def with_variance(inverses: Array, variance: Any, unknown: Array) -> Array:
    """Covariances, in place. A first axis may run over fits, which have a `variance` each.

    A quantity that is `unknown` has infinite entries with all that vary. The others keep theirs.
    """
    variance = np.asarray(variance)[..., None]
    varies = unknown | (inverses.diagonal(axis1=-2, axis2=-1) > 0)
    unknown = unknown | (varies & (variance == np.inf))
    inverses *= np.where(variance == np.inf, 1.0, variance)[..., None]
    if unknown.any():
        is_infinite = unknown[..., None] & varies[..., None, :]
        inverses[is_infinite | is_infinite.swapaxes(-1, -2)] = np.inf
    return inverses


def check_covariance_size(result: OptimizeResult, count: int) -> None:
    with working_on(result):
        check_dense_size((count, count), "The covariance", ADVICE)


def check_result(result: Any) -> None:
    if not isinstance(result, dict) or not {"x", "jac", "cost", "active_mask"} <= result.keys():
        raise TypeError(f"`result` must come from a least-squares fit, got {show(result)}.")
    if result["jac"] is None:
        raise ValueError("`result.jac` is None: its operator could not be pickled.")


# --- Huber's covariance of an M-estimate (Robust Statistics, 1981, section 7.6), with leverage.

INLIER = 3.0  # with absolute errors, a residual below so many deviations is the stated noise
# Of a residual's error that is taken to show in it, however high its leverage
LEAST_FRACTION = 1e-3


def huber_variance(
    loss: Loss, residuals: Array, rank: Any, is_absolute: bool, present: Array | None = None
) -> Any:
    """The factor on (JᵀJ)⁻¹, where J is not weighted by the loss. A first axis may run over fits.

    It is the variance of the loss's slope over the square of its mean curvature, with Huber's
    correction for a small sample. If the errors are absolute, the inliers count as unit noise.
    """
    present = np.ones(residuals.shape, dtype=bool) if present is None else present
    if is_absolute:
        residuals = _with_unit_noise(residuals, present & (abs(residuals) < INLIER))
    slopes, curvatures = (
        present * v.reshape(present.shape) for v in influence(loss, residuals.ravel())
    )
    m = present.sum(axis=-1)
    mean, degrees = curvatures.sum(axis=-1) / m, m if is_absolute else m - rank
    correction = 1 + rank / m * ((curvatures**2).sum(axis=-1) / m / mean**2 - 1)
    variance = correction**2 * (slopes**2).sum(axis=-1) / degrees / mean**2
    return np.where((mean > 0) & (degrees > 0), variance, np.inf)


def leverage_weights(residuals: Array, leverages: Array, variance: Any) -> Array:
    """Row weights for J, under which a point counts less if it may have drawn the fit to itself.

    No loss can tell such an outlier, for it leaves a small residual. So a point's variance is at
    least its leverage times its squared distance from the fit to the others. With many points all
    weights are 1.
    """
    own = leverages * (residuals / np.maximum(1 - leverages, LEAST_FRACTION)) ** 2
    return np.where((own > variance) & (variance > 0), np.sqrt(variance / own), 1.0)


def _with_unit_noise(residuals: Array, chosen: Array) -> Array:
    """The `chosen` residuals become quantiles of the normal distribution, of mean square 1."""
    count = chosen.sum(axis=-1, keepdims=True)
    noise = np.where(chosen, ndtri((chosen.cumsum(axis=-1) - 0.5) / count), 0.0)
    size = np.sqrt((noise**2).sum(axis=-1, keepdims=True) / count)
    return np.where(chosen, np.where(size > 0, noise / size, 1.0), residuals)


def influence(loss: Loss, residual: Array) -> tuple[Array, Array]:
    """The first and the second derivative of the cost by each residual."""
    _, slope, curvature = loss.derivatives(vector(residual)).array().T
    return slope * residual, curvature
