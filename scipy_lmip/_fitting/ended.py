"""The end of a curve fit. Its whole result is made only if someone needs it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from .._api.memo import attach, note
from .._api.search import WORK
from .._api.solve import Solved
from .._common import Array, warn
from .._engine import Cause, End, Objective, SmallBackend, inverse_at, vector
from .._methods.problem import as_matrix
from .model import CurveModel
from .priors import Priors
from .uncertainty.scatter import UNDETERMINED, not_estimated, with_variance


class Ended(NamedTuple):
    """`work` holds the counts that `WORK` names. A `failure` overrules the solver's verdict.

    The last `limits` constraints are the model's own, and the `hidden` ones before them hold ties.
    """

    source: Solved | OptimizeResult
    model: CurveModel
    x: Array
    fun: Array
    cost: float
    status: int
    work: tuple[int, int, int]
    limits: int = 0
    hidden: int = 0
    priors: Priors | None = None
    failure: str = ""
    is_complete: bool = False  # whether `source` is the user's result already

    @classmethod
    def of(cls, source: Solved | OptimizeResult, model: CurveModel) -> Ended:
        if not isinstance(source, Solved):
            nfev, njev, nit = (source[name] or 0 for name in WORK)
            found = source.x, source.fun, source.cost, source.status
            return cls(source, model, *found, (nfev, njev, nit))
        point, counts = source.end.point, source.objective.counts
        found = point.x.array(), point.residual.array(), point.cost, source.end.stop.status
        work = counts.nfev, counts.njev, source.task.progress.nit
        return cls(source, model, *found, work)

    def failed(self, message: str) -> Ended:
        return self._replace(status=-3, failure=message)

    def result(self) -> OptimizeResult:
        result = self.source.result() if isinstance(self.source, Solved) else self.source
        if self.is_complete:
            return result
        model, priors, ours = self.model, self.priors, self.limits + self.hidden
        note(result, **(priors.complete(model, result) if priors else model.complete(result)))
        result.update({name: n for name, n in zip(WORK, self.work) if result[name] is not None})
        if self.hidden:
            note(result, tie_rows=sum(map(np.size, result.active_rows[-ours:][: self.hidden])))
        for name in ("active_rows", "multipliers") if ours else ():
            del result[name][-ours:]
        if self.failure:
            result.update(status=self.status, success=False, message=self.failure)
            attach(result, cause=Cause.OTHER)
        return result

    @property
    def is_watched(self) -> bool:
        """Whether the user wants to see the whole result printed."""
        return isinstance(self.source, Solved) and bool(self.source.task.watcher)

    def small_covariance(self, is_absolute: bool) -> Array | None:
        """None if it takes the whole result."""
        solved = self.source
        if self.failure or self.priors or not isinstance(solved, Solved):
            return None
        return small_covariance(solved.objective, solved.end, self.model, is_absolute)


def small_covariance(
    objective: Objective, end: End, model: CurveModel, is_absolute: bool
) -> Array | None:
    """`pcov` of a small fit, as a batch finds it. None if it takes the whole result."""
    if end.stop.status <= 0 or objective.loss or type(objective.backend) is not SmallBackend:
        return None
    weights = model.information(end.point.x.array(), as_matrix(end.linear.given))
    inverse = inverse_at(objective, end, None if weights is None else vector(weights))
    degrees = end.linear.jacobian.m - inverse.rank
    degrees -= 0 if model.weights is None else model.weightless().size
    if not (is_absolute or degrees > 0):
        return None
    pcov = inverse.times(1.0 if is_absolute else 2 * end.point.cost / degrees)
    if inverse.is_determined:
        return pcov
    unknown = inverse.unknown.array() != 0
    warn(not_estimated("parameters", np.flatnonzero(unknown), UNDETERMINED))
    return with_variance(pcov, 1.0, unknown)
