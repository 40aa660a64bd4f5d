"""How the parameters of a fit would scatter, by its linearisation at the solution."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..._api.memo import notes_of, recall
from ..._common import EPS, Array, Matrix, inner, show, warn, weigh_rows
from ..._engine import Loss
from ..._memory import DEFAULT_LIMIT, DenseLimit, check_dense_size, most_entries
from ..._problem.loss import check_loss, exact_weights
from .decomposed import Decomposed, decompose
from .factored import Factored
from .robust import huber_variance

LARGEST = 600  # unknowns up to which a decomposition costs no more than a few solves
ADVICE = "Give `covariance` the quantities that you need as `of`"
UNDETERMINED = "the data do not determine them"

Report = Callable[[str], Any]  # tells the user of a doubt


def memory_limit(result: OptimizeResult) -> DenseLimit:
    """That with which the fit was made."""
    memo = recall(result)
    return DenseLimit((memo.options if memo else {}).get("max_dense_bytes", DEFAULT_LIMIT))


def is_absolute(result: OptimizeResult, absolute_sigma: bool | None) -> bool:
    """What a call means by `absolute_sigma`. Only counts are absolute without being told."""
    if absolute_sigma is not None:
        return bool(absolute_sigma)
    notes = notes_of(result)
    if notes.get("absolute_sigma") and not notes.get("are_counts"):
        warn(
            "The fit had absolute_sigma=True, but this call leaves `absolute_sigma` out, so the "
            "errors are scaled by the residuals. Give absolute_sigma=True, or False to keep that."
        )
    return bool(notes.get("are_counts"))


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


def noise_variance(result: OptimizeResult, rank: int, is_absolute: bool) -> float:
    """The factor on the inverse of that JᵀJ. It is infinite if the residuals cannot tell it."""
    if loss := loss_of(result):
        return float(huber_variance(loss, result["fun"], rank, is_absolute))
    degrees = result["jac"].shape[0] - rank
    return 1.0 if is_absolute else 2 * result["cost"] / degrees if degrees > 0 else math.inf


def not_estimated(what: str, places: Array, reason: str) -> str:
    return (
        f"Covariance of the {what} could not be estimated for those at positions {show(places)}: "
        f"{reason}."
    )


class Scatter:
    """Active constraints count as equalities. Quantities are given by their gradients, as rows."""

    def __init__(self, result: OptimizeResult, is_absolute: bool, report: Report = warn) -> None:
        _check(result)
        self.result, self.is_absolute, self.report = result, is_absolute, report
        self.loss, self.n = loss_of(result), result["x"].size
        self.free = np.flatnonzero(np.ravel(result["active_mask"]) == 0)
        self.m = result["jac"].shape[0]
        self._engine: Decomposed | Factored | None = None
        if not result.get("success", True):
            report(f"The covariance is that of a fit which did not succeed: {result.message}")
        if (
            not self.loss
            and "fun" in result
            and result["cost"] < 0.499 * inner(*[result["fun"]] * 2)
        ):
            report(
                "`result` was fitted with a robust loss that it does not remember, so these errors "
                "may be far too wide. Fit again with `least_squares_constrained`, from `result.x`."
            )

    def covariance(self, gradients: Matrix | None = None) -> Array:
        """That of some quantities, or else of x."""
        count = self.n if gradients is None else gradients.shape[0]
        with memory_limit(self.result), np.errstate(all="ignore"):
            check_dense_size((count, count), "The covariance", ADVICE)
            matrix, unknown = self._solver(count).covariance(self._on_free(gradients))
            unknown, factor = self._settle(matrix.diagonal(), unknown, gradients is None)
        varies = unknown | (matrix.diagonal() > 0)
        matrix *= factor
        if unknown.any():
            matrix[np.outer(unknown, varies) | np.outer(varies, unknown)] = np.inf
        if len(matrix) == count:
            return matrix
        whole = np.zeros((count, count))
        whole[np.ix_(self.free, self.free)] = matrix
        return whole

    def deviations(self, gradients: Matrix) -> Array:
        """The standard deviation of each quantity."""
        with memory_limit(self.result), np.errstate(all="ignore"):
            variances, unknown = self._solver(gradients.shape[0]).variances(
                self._on_free(gradients)
            )
            unknown, factor = self._settle(variances, unknown, False)
        return np.where(unknown, np.inf, np.sqrt(variances * factor))

    @property
    def degrees(self) -> int:
        """Of freedom."""
        with memory_limit(self.result), np.errstate(all="ignore"):
            return self.m - (self._engine or self._solver(1)).rank

    def _on_free(self, gradients: Matrix | None) -> Matrix | None:
        return (
            gradients if gradients is None or self.free.size == self.n else gradients[:, self.free]
        )

    def _settle(self, variances: Array, unknown: Array, is_of_x: bool) -> tuple[Array, float]:
        """Which quantities have no finite variance, and the noise's factor on the others."""
        reason = UNDETERMINED
        factor = noise_variance(self.result, self.m - self.degrees, self.is_absolute)
        if factor == math.inf and (variances > 0).any():
            unknown = unknown | (variances > 0)
            reason = (
                "too few residuals are inliers" if self.loss else "no degrees of freedom are left"
            )
        if unknown.any():
            places = self.free[unknown] if is_of_x else np.flatnonzero(unknown)
            self.report(not_estimated("parameters" if is_of_x else "quantities", places, reason))
        return unknown, factor if factor < math.inf else 1.0

    def _solver(self, count: int) -> Decomposed | Factored:
        """What suits so many quantities."""
        if self._engine:
            return self._engine
        result, free, n = self.result, self.free, self.free.size
        jacobian, error = plain_jacobian(result, self.loss), result.get("jac_error", EPS)
        normals = result.get("active_normals", np.empty((0, self.n)))
        if n < self.n:
            chosen = sparse.eye_array(self.n, format="csr")[free].T
            is_operator = isinstance(jacobian, LinearOperator)
            jacobian = jacobian @ aslinearoperator(chosen) if is_operator else jacobian[:, free]
            normals = normals[:, free]
        rows = max(n, normals.shape[0], 0 if sparse.issparse(jacobian) else self.m)
        if count < self.n and (n > max(LARGEST, 2 * count) or rows * n > most_entries(math.inf)):
            jacobian = sparse.csr_array(jacobian) if sparse.issparse(jacobian) else jacobian
            self._engine = Factored(jacobian, normals, error)
            return self._engine
        check_dense_size((rows, n), "The covariance's work", ADVICE)
        jacobian = jacobian @ np.eye(n) if isinstance(jacobian, LinearOperator) else jacobian
        at = np.ravel(result["x"])[free], result.get("fun", np.zeros(self.m))
        self._engine = decompose(jacobian, normals, at, error)
        return self._engine


def _check(result: Any) -> None:
    if not isinstance(result, dict) or not {"x", "jac", "cost", "active_mask"} <= result.keys():
        raise TypeError(f"`result` must come from a least-squares fit, got {show(result)}.")
    if result.get("active_normals", ()) is None:
        raise ValueError(
            "The covariance is not defined for a set of matrices or a custom set: `result` does "
            "not know its active constraints. `confidence_interval` works for any set."
        )
    if result["jac"] is None:
        raise ValueError("`result.jac` is None: its operator could not be pickled.")
