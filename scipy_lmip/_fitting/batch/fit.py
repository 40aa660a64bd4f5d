"""`curve_fit_batch`: the front door, which chooses how the fits are solved."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ..._api import arguments as check
from ..._api.arguments import check_loss
from ..._api.function import UndefinedStart
from ..._api.memo import note
from ..._api.search import check_search
from ..._common import Array, Quiet, show, warn
from ..._engine.general import suits_small
from ..._subproblem.bounds import NO_BOUNDS
from ..._subproblem.polyhedron import Polyhedron
from ..._subproblem.translate import as_items, find_layout, translate
from ..._workers import Workers
from ..labels import Axis, aligned, axes_of
from ..leastsq import solver_keywords
from ..names import parameter_names, read_given
from ..report.content import ROWS
from ..single import CurveProblem
from ..uncertainty.joint import KEY as JOINT
from ..uncertainty.joint import joint_of
from ..units import for_plain_x
from .chunk import INVALID, Chunk, Job, Pooling, Solved, empty_fields
from .data import BatchData
from .model import PROBES, BatchModel, spread_out
from .search import search_poor_fits, shared_start
from .shared import read_shared, solve_shared

VECTORIZED = {"ftol", "xtol", "gtol", "max_nfev", "loss", "f_scale"}


def curve_fit_batch(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | Mapping[str, Any] | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    bounds: Any = NO_BOUNDS,
    jac: Any = None,
    *,
    constraints: Any = (),
    shared: Any = (),
    sigma_x: ArrayLike | None = None,
    search: bool | None = None,
    check_finite: bool | None = None,
    nan_policy: str | None = None,
    workers: Any = None,
    verbose: int = 0,
    **keywords: Any,
) -> OptimizeResult:
    """Fit one model to many data sets, such as every pixel of an image.

    Parameters
    ----------
    f : callable
        The model of `curve_fit`. It gets each parameter as an array of shape (b, 1), and returns
        shape (b, m), as most NumPy expressions do. One that does not is looped, with a warning.
    xdata : array_like or object
        Shared by all fits: of shape (m,), or (k, m) for k predictors. Or one for each fit: of shape
        (..., m), or (k, ..., m). The shape of the model's value tells which.
    ydata : array_like of shape (..., m)
        The data sets. It may be a memory map. Masked observations are left out. As in
        `curve_fit`, they may be complex or have a unit.
    p0 : array_like of shape (n,) or (..., n), or dict, optional
        The starts. A dict maps a parameter's name to a number, or to an array of shape (...).
    sigma : array_like or 'poisson', optional
        Standard deviations that broadcast against `ydata`, or else an (m, m) covariance matrix.
        'poisson' fits counts by maximum likelihood, with absolute errors.
    absolute_sigma : bool, default False
        Whether `sigma` is absolute, or gives only relative weights.
    bounds : (lower, upper), `scipy.optimize.Bounds` or dict
        Each side is a number, or has shape (n,) or (..., n). A dict maps a name to ``(low, high)``.
    jac : callable or str, optional
        ``jac(xdata, *params)``, of shape (b, m, n) for parameters of shape (b, 1).
    constraints : item or sequence of items
        They hold for each fit. `Bounds`, `LinearConstraint` and `Simplex` are vectorised.
    shared : sequence of str or int
        The parameters, by name or index, that have one value for all fits. The batch is then one
        sparse fit, with one status. Its result also serves `confidence_interval`.
    sigma_x : array_like, optional
        The standard deviations of `xdata`, as in `curve_fit`. They broadcast against `ydata`, after
        a first axis for the predictors if there are several. Such fits are solved one by one.
    search : bool, optional
        As in `curve_fit`, but only the poor fits are searched, one by one. The solutions of other
        fits are among their candidates.
    check_finite : bool, optional
        True refuses NaN and infinity in any data set, and False lets them pass in `xdata`.
    nan_policy : {None, 'raise', 'omit'}
        With None, a data set that holds NaN gets status -1. With 'omit', those observations are
        left out.
    workers : int, map-like callable, executor or Dask client, optional
        Spreads chunks of fits. The result is the serial one.
    verbose : {0, 1}
        1 shows the progress on standard error.
    **keywords
        As in `curve_fit`. `ftol`, `xtol`, `gtol`, `max_nfev`, `maxfev`, `loss` and `f_scale` are
        vectorised. With any other, or with other constraints, the fits are solved one by one.

    Returns
    -------
    result : `scipy.optimize.OptimizeResult`
        ``x`` (..., n) and ``cov`` (..., n, n), and ``cost``, ``status``, ``success``, ``nit`` and
        ``nfev``, each of shape (...). A status is that of `least_squares_constrained`, or -1 for
        a fit that could not start or whose model raised. Then ``x`` is NaN, and so is ``cov``
        after any failure. With `shared`, shared values repeat, and each fit has its block of the
        joint covariance. After a search without `shared`, ``other_minima`` maps the index of each
        fit that was searched to its list of them.

    Raises
    ------
    ValueError
        If an argument is invalid for the whole batch.
    KeyboardInterrupt
        On Ctrl-C. Its attribute ``result`` holds the fits that had ended; the others have
        status -2.

    See Also
    --------
    curve_fit, summary

    Examples
    --------
    Three decays, of which one has no usable data:

    >>> import numpy as np
    >>> from scipy_lmip import curve_fit_batch
    >>> t = np.linspace(0, 4, 20)
    >>> data = 2 * np.exp(-np.array([[0.5], [np.nan], [1.5]]) * t)
    >>> fits = curve_fit_batch(lambda t, a, k: a * np.exp(-k * t), t, data, [1, 1])
    >>> fits.success, fits.x[:, 1].round(6)
    (array([ True, False,  True]), array([0.5, nan, 1.5]))
    """
    if verbose not in (0, 1):
        raise ValueError(f"`verbose` must be 0 or 1, got {show(verbose)}.")
    axes = axes_of(ydata)
    own_f, f, jac, xdata, ydata, sigma, sigma_x, p0, bounds, are_counts = read_given(
        f, jac, (xdata, ydata, sigma, sigma_x), p0, bounds
    )
    if hasattr(xdata, "dims") and getattr(xdata, "ndim", 0) > 1:
        xdata = aligned(xdata, [Axis(), *axes], "xdata", "ydata")
    (f, jac, xdata), absolute_sigma = for_plain_x(f, jac, xdata), absolute_sigma or are_counts
    arrays = xdata, ydata, p0, sigma, bounds, sigma_x
    data = BatchData(own_f, arrays, nan_policy, check_finite, are_counts)
    names = parameter_names(own_f, data.n)
    common = read_shared(shared, names)
    method = check.check_method(keywords.pop("method", None) or "lmm-ip")
    if method not in check.OUR_METHODS:
        raise ValueError(f"`method` must be one of {check.OUR_METHODS} in a batch, got {method!r}.")
    check_search(search, method)
    items = as_items(constraints)
    transposed = bool(keywords.pop("col_deriv", False))
    given = solver_keywords(keywords)
    single = CurveProblem(
        f, jac, data.n, None, items, method, given, absolute_sigma, transposed, search
    )
    model = BatchModel(f, jac, data.m, data.n, data.dtype)
    plan = _pooling(single) if sigma_x is None else None
    job = Job(single, model, plan, data.correlated, p0 is not None, are_counts)
    result = _solve_jointly(job, data, common, workers, verbose) if common else None
    result = result or solve_apart(job, data, workers, verbose)
    note(result, names=names, absolute_sigma=bool(absolute_sigma), shared=common)
    if joint := joint_of(result):
        note(joint.result, was_searched=bool(search))
        note(joint.result, names=_joint_names(names, common, joint.places))
    return result


def _solve_jointly(
    job: Job, data: BatchData, shared: list[int], workers: Any, verbose: int
) -> OptimizeResult | None:
    """None if no data set is usable."""
    if workers is not None:
        raise ValueError(
            f"`workers` must be None with `shared`, which makes one fit, got {show(workers)}."
        )
    notes = dict[str, str]()
    if not get_to_know_model(job, data, notes, is_joint=True):
        return None
    chunk = data.chunk(np.arange(data.count))
    starts = [chunk.x0] if job.has_start else []
    if job.searches or not job.has_start:
        with Quiet():
            apart = solve_apart(job, data, None, verbose).x.reshape(chunk.x0.shape)
            apart = shared_start(job, chunk, shared, apart) if job.single.search else apart
        starts.append(np.where(np.isnan(apart), chunk.x0, apart))
    keywords = {**job.single.keywords, "verbose": verbose}
    job.single = job.single._replace(keywords=keywords, search=False)
    ends = [solve_shared(job, chunk._replace(x0=start), shared) for start in starts]
    joint, fields, more = min(ends, key=lambda end: (not end[0].result.success, end[0].result.cost))
    for message in [*notes.values(), *more]:
        warn(message)
    result = as_result(fields, data.shape)
    vars(result)[JOINT] = joint._replace(places=joint.places.reshape(result.x.shape))._asdict()
    return result


def _joint_names(names: list[str], shared: list[int], places: Array) -> list[str]:
    """Those of the first variables of the one fit."""
    own = [name for k, name in enumerate(names) if k not in shared]
    fits = np.flatnonzero(places.reshape(-1, len(names))[:, 0] >= 0)[:ROWS]
    return [names[k] for k in shared] + [f"{name}[{fit}]" for fit in fits for name in own]


def _pooling(single: CurveProblem) -> Pooling | None:
    """The call in the terms of the engine's pool, or None if it is beyond that."""
    given = single.keywords
    with np.errstate(all="ignore"):
        layout = find_layout(np.zeros(single.n), single.items)
        region = translate(None, single.items, layout, dict.fromkeys(np.geterr(), "ignore"))
    probes_must_keep_rows = region.domain and region.domain.has_rows and not callable(single.jac)
    if region.nonlinear or probes_must_keep_rows or not suits_small(region):
        return None
    plain_jacobian = single.jac in (None, "2-point") or (
        callable(single.jac) and not single.transposed
    )
    if not (plain_jacobian and single.method == "lmm-ip" and given.keys() <= VECTORIZED):
        return None
    call, everywhere = check.Arguments(None, None, **given), np.full(single.n, np.inf)
    check_loss(call.loss, call.f_scale, {})
    bounds, loss = (
        region.bounds or Polyhedron.box(-everywhere, everywhere),
        (call.loss, call.f_scale),
    )
    return Pooling(bounds, region.outer, loss, check.check_settings(call, {}, layout))


# --- The division of a batch into chunks, after a first look at its model.

CHUNK_FITS = 16_384  # enough for the few slow fits of a chunk not to matter
CHUNK_NUMBERS = 2**22  # and fewer if their data or matrices would hold more numbers than this
SINGLES = 64  # the size of a chunk whose fits are all solved singly
WAVE = 16  # chunks that are handed to `workers` at a time, unless there are more processes


def solve_apart(job: Job, data: BatchData, workers: Any, verbose: int) -> OptimizeResult:
    solved = fields, notes, others = Solved(empty_fields(data.count, data.n), {}, {})
    try:
        pool = Workers(workers)
        get_to_know_model(job, data, notes)
        if pool.are_parallel and (chunk := _first_usable(data)):
            fits, probes = _feasible_probes(job, chunk)
            model = partial(job.model.functions[0].single, xdata=chunk.xdata.of(fits[0]))
            pool.expect_same(model, probes[:, 0])
        _solve_chunks(job, data, pool, solved, verbose)
        if job.searches:
            search_poor_fits(job, data, pool, solved, verbose)
    except KeyboardInterrupt as interrupt:
        job.is_cancelled = True
        vars(interrupt)["result"] = as_result(fields, data.shape)
        interrupt.add_note("The fits that had ended are in this exception's attribute `result`.")
        raise
    if data.count and (fields["status"] == INVALID).all():
        _say_why_none_started(job, data)
    for message in notes.values():
        warn(message)
    result = as_result(fields, data.shape)
    if others or job.single.search:
        places = {fit: tuple(map(int, np.unravel_index(fit, data.shape))) for fit in sorted(others)}
        result.other_minima = {place: others[fit] for fit, place in places.items()}
    return result


def as_result(fields: dict[str, Array], shape: tuple[int, ...]) -> OptimizeResult:
    fields = {**fields, "success": fields["status"] > 0}
    return OptimizeResult({k: v.reshape(shape + v.shape[1:]) for k, v in fields.items()})


def _solve_chunks(job: Job, data: BatchData, pool: Workers, solved: Solved, verbose: int) -> None:
    """Fill in `solved`. Only a few chunks are in memory at a time."""
    numbers = max(data.m, (data.n + 1) * (data.n + len(job.single.items) + 1) * 8)
    size = max(1, min(CHUNK_FITS, CHUNK_NUMBERS // numbers)) if job.pooling else SINGLES
    wave = max(WAVE, 2 * pool.count) if pool.are_parallel else 1
    size = max(1, min(size, math.ceil(data.count / min(wave, 2 * pool.count))))
    places = [slice(i, min(i + size, data.count)) for i in range(0, data.count, size)]

    def record(some: list[slice], i: int, end: Solved) -> None:
        for name, values in end.fields.items():
            solved.fields[name][some[i]] = values
        solved.notes.update(end.notes | solved.notes)
        if verbose:
            done, last = some[i].stop, "\n" if some[i].stop == data.count else ""
            print(f"\r{done:,} of {data.count:,} fits", end=last, file=sys.stderr, flush=True)

    for first in range(0, len(places), wave):
        some = places[first : first + wave]
        chunks = [data.chunk(np.arange(place.start, place.stop)) for place in some]
        if pool.are_parallel:
            pool.each(job.solve, chunks, {}, partial(record, some))
        else:  # in place, so that an interrupt loses no fit that has ended
            views = {name: array[some[0]] for name, array in solved.fields.items()}
            record(some, 0, job.solve(chunks[0], views))


def _first_usable(data: BatchData) -> Chunk | None:
    """Some fits whose data, start and bounds are usable."""
    first, size = 0, SINGLES
    while first < data.count:
        chunk = data.chunk(np.arange(first, min(first + size, data.count)))
        if (usable := np.flatnonzero(chunk.usable())).size:
            return chunk.some(usable)
        first, size = first + size, max(size, min(2 * size, CHUNK_NUMBERS // data.m))
    return None


def get_to_know_model(
    job: Job, data: BatchData, notes: dict[str, str], is_joint: bool = False
) -> bool:
    """Find out how the model takes `xdata`, and whether it broadcasts, at feasible points.

    False if no data set is usable.
    """
    if (chunk := _first_usable(data)) is None:
        return False
    data.settle_xdata(job.single.f, _feasible_probes(job, chunk)[1][:, 0])
    if (chunk := _first_usable(data)) and (job.pooling or is_joint):
        fits, probes = _feasible_probes(job, chunk)
        complaints = job.model.learn(probes, chunk.xdata.some(fits))
        notes.update(zip(complaints, complaints))
        if is_joint and not job.single.items:  # or its probes might not be feasible
            job.model.functions[0].learn_to_share(probes, chunk.xdata.some(fits))
    if chunk and data.shortens:
        fits, probes = _feasible_probes(job, chunk)
        x = (
            np.nan_to_num(xdata)
            if isinstance(xdata := chunk.xdata.of(fits[0]), np.ndarray)
            else xdata
        )
        with np.errstate(all="ignore"):
            job.shortens = not job.model.is_pointwise(probes[:, 0], x)
    return chunk is not None


def _feasible_probes(job: Job, chunk: Chunk) -> tuple[Array, Array]:
    """Some fits of a chunk, and for each a point near its start."""
    fits = np.linspace(0, len(chunk.y) - 1, PROBES).astype(int)
    x0, lb, ub = chunk.x0[fits].T, chunk.lb[fits].T, chunk.ub[fits].T
    probes = spread_out(np.clip(x0, lb, ub), lb, ub)
    if job.single.items:
        projected = np.transpose([job.project(*case) for case in zip(probes.T, lb.T, ub.T)])
        if (exists := ~np.isnan(projected[0])).any():
            return fits[exists], projected[:, exists]
    return fits, probes


def _say_why_none_started(job: Job, data: BatchData) -> None:
    """If no fit has an answer because the model raises, the caller gets its exception."""
    if chunk := _first_usable(data):
        try:
            job.solve_singly(chunk, 0, guarded=False)
        except UndefinedStart as error:
            warn(f"No fit could start. {error}")
