"""A batch whose fits share some parameters, as one sparse fit."""

from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from ..._api.jacobian import as_matrix
from ..._api.memo import attach, note
from ..._api.nonlinear import from_dict
from ..._calls import or_none
from ..._common import Array, show
from ..._engine import Loss, vector
from ..._subproblem.translate import as_items
from ...sets._block import Block
from ..data import Data
from ..measured import Digest, MeasuredCurve
from ..priors import Priors
from ..signature import check_names
from ..uncertainty.joint import Curves, Joint
from ..uncertainty.scatter import Scatter, loss_of
from .chunk import INVALID, Chunk, Job, empty_fields
from .eliminated import fit_after_projection
from .model import RAISED, BatchModel, describe


def read_shared(shared: Any, names: list[str]) -> list[int]:
    """The positions of the parameters that are given by name or by index."""
    items = [shared] if isinstance(shared, str | int | np.integer) else shared
    n, found = len(names), set()
    for item in () if items is None else items:
        if isinstance(item, str):
            check_names([item], names, "shared")
            found.add(names.index(item))
        elif isinstance(item, int | np.integer) and not isinstance(item, bool) and -n <= item < n:
            found.add(int(item) % n)
        else:
            raise ValueError(
                f"`shared` must hold names from {names} or indices below {n}, got {show(item)}."
            )
    return sorted(found)


class JoinedModel:
    """The model of all fits as one curve. Parameter j of fit i is variable `places[i, j]`."""

    def __init__(self, model: BatchModel, chunk: Chunk, places: Array, whitening: Any) -> None:
        self.model, self.places, self.whitening = model, places, whitening
        self.xdata, self.notes = chunk.xdata, dict[str, str]()
        self.present = np.ones(chunk.y.shape, bool) if chunk.absent is None else ~chunk.absent
        self.fit_of = np.nonzero(self.present)[0]

    def joined(self, values: Array) -> Array:
        """The observations that count, from an array with the axes (..., fit, observation)."""
        values = values if self.whitening is None else values @ self.whitening
        is_whole = self.fit_of.size == self.present.size
        return values.reshape(*values.shape[:-2], -1) if is_whole else values[..., self.present]

    def values(self, x: Array | None, *variables: float) -> Array:
        return self.joined(self._call(0, x, variables))

    def jacobian(self, x: Array | None, *variables: float) -> Any:
        return self.with_entries(self.joined(np.moveaxis(self._call(1, x, variables), -1, 0)).T)

    def with_entries(self, entries: Array) -> Any:
        """The sparse Jacobian, given each observation's slopes by its fit's parameters."""
        columns, n = self.places[self.fit_of], self.places.shape[1]
        starts, shape = np.arange(0, columns.size + 1, n), (len(columns), self.places.max() + 1)
        return sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape).sorted_indices()

    def _call(self, function: int, x: Array | None, variables: tuple[float, ...]) -> Array:
        xdata = self.xdata
        if x is not None:  # they have errors, and have been shifted
            xdata = xdata._replace(values=xdata.values.copy())
            xdata.values[..., self.present] = x
        parameters = np.array(variables)[self.places.T]
        failures: dict[int, Exception] = {}
        values = self.model.functions[function](parameters, xdata, failures)
        for error in failures.values():
            self.notes.setdefault(RAISED, describe(self.model.functions[function].name, error))
        return values


def solve_shared(
    job: Job, chunk: Chunk, shared: list[int]
) -> tuple[Joint, dict[str, Array], list[str]]:
    """The one fit, the fields of all fits, and what the user should be told."""
    fields = empty_fields(*chunk.x0.shape)
    fits, given_chunk = np.flatnonzero(chunk.usable()), chunk
    fields["status"][:], chunk = INVALID, chunk.some(fits)
    count, n = chunk.x0.shape
    places, is_own = np.empty((count, n), dtype=int), ~np.isin(np.arange(n), shared)
    places[:, shared] = np.arange(len(shared))
    places[:, is_own] = len(shared) + np.arange(count * is_own.sum()).reshape(count, -1)
    joined, curve = _as_one_curve(job, chunk, places)
    start = np.concatenate([np.median(chunk.x0[:, shared], axis=0), chunk.x0[:, is_own].ravel()])
    lb = np.concatenate([chunk.lb[:, shared].max(axis=0), chunk.lb[:, is_own].ravel()])
    ub = np.concatenate([chunk.ub[:, shared].min(axis=0), chunk.ub[:, is_own].ravel()])
    single, parts = job.single, 2 if chunk.y.dtype.kind == "c" else 1
    keywords = dict(single.keywords)
    if not callable(single.jac):
        pattern = joined.with_entries(np.ones((joined.fit_of.size, n)))
        keywords["jac_sparsity"] = sparse.vstack([pattern] * parts, "csr")
    for name in {"x_scale", "diff_step"} & keywords.keys():  # they are given for one fit
        if np.shape(given := keywords[name]) == (n,):
            keywords[name] = np.r_[
                np.take(given, shared), np.tile(np.compress(is_own, given), count)
            ]
    inside = np.clip(start, lb, ub)
    spread = [for_each_fit(item, places, inside) for item in single.items]
    items, hidden = [*chain(*spread)], sum(map(len, spread[len(spread) - single.hidden :]))
    chunk, priors, prior_owners = _join_priors(chunk, places, shared)
    limits = (lb, ub) if np.isfinite([lb, ub]).any() else None
    whole = single._replace(
        jac=curve.jac,
        n=start.size,
        limits=limits,
        items=items,
        keywords=keywords,
        priors=priors,
        hidden=hidden,
    )
    result = fit_after_projection(job, chunk, places, whole, curve.model(False), inside)
    if mixing := job.model.mixes_fits_at(result.x[places.T], chunk.xdata):
        job.model, complaints = mixing
        joint, fields, more = solve_shared(job, given_chunk, shared)
        return joint, fields, complaints + more
    fit_of, loss = np.r_[np.tile(joined.fit_of, parts), prior_owners], loss_of(result)
    curves = Curves(places, fit_of, shared)._asdict()
    note(result, absolute_sigma=bool(single.absolute_sigma), curves=curves)
    note(result, data=Digest(curve, priors))
    attach(result, alone=partial(job.problem_of, chunk))
    fields["x"][fits] = result.x[places]
    fields["active_mask"][fits] = result.active_mask[places]
    fields["cost"][fits] = np.bincount(
        fit_of, cost_by_residual(loss, result.fun) if loss else 0.5 * result.fun**2
    )
    for name in ("status", "nit", "nfev"):
        fields[name][fits] = result[name]
    if result.success:
        fields["cov"][fits] = Scatter(result, single.absolute_sigma, start.size).blocks()
    everywhere = np.full(fields["x"].shape, -1)
    everywhere[fits] = places
    return Joint(result, everywhere), fields, list(joined.notes.values())


def _join_priors(
    chunk: Chunk, places: Array, shared: list[int]
) -> tuple[Chunk, Priors | None, Array]:
    """The chunk, in which a shared prior is the first curve's alone; all priors; their curves."""
    if (priors := chunk.priors) is None:
        return chunk, None, np.empty(0, int)
    is_repeated = np.isin(priors.places, shared) & (np.arange(len(places)) > 0)[:, None]
    for values in priors.means, priors.deviations:
        if (is_repeated & (values != values[0])).any():
            raise ValueError(
                "`priors` must give a shared parameter the same mean and deviation in each curve, "
                f"got {show(values[:, is_repeated[-1]].T)}."
            )
    parts = places[:, priors.places], priors.means, priors.deviations
    own = priors._replace(deviations=np.where(is_repeated, np.inf, priors.deviations))
    joined = Priors(*(part[~is_repeated] for part in parts))
    return chunk._replace(priors=own), joined, np.nonzero(~is_repeated)[0]


def _as_one_curve(job: Job, chunk: Chunk, places: Array) -> tuple[JoinedModel, MeasuredCurve]:
    whitening = job.whitening
    if whitening is not None and (chunk.absent is not None or chunk.sigma_x is not None):
        raise ValueError(
            "With `shared`, a covariance matrix as `sigma` allows neither `sigma_x` nor "
            "observations that are left out."
        )
    joined = JoinedModel(job.model, chunk, places, whitening)
    sigma = None if chunk.sigma is None else joined.joined(chunk.sigma)
    data = Data(None, joined.joined(chunk.y), sigma)
    if chunk.sigma_x is not None:
        data = data._replace(
            x=joined.joined(chunk.xdata.values), sigma_x=joined.joined(chunk.sigma_x.values)
        )
    jac = joined.jacobian if callable(job.single.jac) else job.single.jac
    return joined, MeasuredCurve(joined.values, jac, data, job.are_counts)


# --- A constraint on one fit's parameters, as constraints on the variables of a shared fit.


def for_each_fit(item: Any, places: Array, start: Array) -> list[Any]:
    """Parameter j of fit i is variable `places[i, j]`. A limit on shared ones is stated once."""
    if isinstance(item, Block):
        indices = list(item.indices) if isinstance(item.indices, tuple | range) else item.indices
        own = np.unique(places[:, indices], axis=0)
        own = own[:, None] if own.ndim == 1 else own
        return [each for inner in as_items(item.item) for each in for_each_fit(inner, own, start)]
    count, n = len(places), places[0].size
    chosen = sparse.eye_array(start.size, format="csr")[places.ravel()]
    if isinstance(item, LinearConstraint) and item.A.shape[1] == n:
        rows = sparse.kron(sparse.eye_array(count), sparse.csr_array(item.A), "csr") @ chosen
        limits = (
            np.tile(np.broadcast_to(side, item.A.shape[0]), count) for side in (item.lb, item.ub)
        )
        return [LinearConstraint(rows, *limits, np.tile(item.keep_feasible, count))]
    places = np.unique(places, axis=0)
    if isinstance(item, NonlinearConstraint | dict):
        item = from_dict(item, "constraints") if isinstance(item, dict) else item
        if joined := or_none(_joined, item, places, start):  # the solver says what is wrong
            return [joined]
    return [Block(own, item) for own in places]


def _joined(item: NonlinearConstraint, places: Array, start: Array) -> NonlinearConstraint:
    """One constraint for all fits, so that they share its difference probes."""
    count, n, size = len(places), places[0].size, np.size(item.fun(start[places[0]]))
    chosen = sparse.eye_array(start.size, format="csr")[places.ravel()]

    def fun(x: Array) -> Array:
        return np.concatenate([np.atleast_1d(item.fun(own)) * 1.0 for own in x[places]])

    def jac(x: Array) -> Any:
        return _diagonal([item.jac(own) for own in x[places]], n) @ chosen

    def hess(x: Array, weights: Array) -> Any:
        pairs = zip(x[places], weights.reshape(count, size))
        return chosen.T @ _diagonal([item.hess(*pair) for pair in pairs], n) @ chosen

    pattern, step = item.finite_diff_jac_sparsity, item.finite_diff_rel_step
    pattern = sparse.csr_array(np.ones((size, n)) if pattern is None else as_matrix(pattern))
    if np.ndim(step):
        step, given = np.full(start.size, np.max(step)), step
        step[places.reshape(count, n)] = given
    return NonlinearConstraint(
        fun,
        *(np.tile(np.broadcast_to(side, size), count) for side in (item.lb, item.ub)),
        jac if callable(item.jac) else item.jac,
        hess if callable(item.hess) else item.hess,
        np.any(item.keep_feasible),
        step,
        sparse.kron(sparse.eye_array(count), pattern, "csr") @ chosen,
    )


def _diagonal(blocks: list[Any], n: int) -> Any:
    return sparse.block_diag([sparse.coo_array(as_matrix(b) @ np.eye(n)) for b in blocks], "csr")


def cost_by_residual(loss: Loss, residual: Array) -> Array:
    return 0.5 * loss.f_scale**2 * loss.derivatives(vector(residual)).array()[:, 0]
