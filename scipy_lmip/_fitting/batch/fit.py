"""`curve_fit_batch`: the front door, and the division of the work into chunks."""

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ..._api.minpack import solver_keywords
from ..._common import Array, show, warn
from ..._problem import arguments as check
from ..._problem.bounds import NO_BOUNDS
from ..._problem.function import UndefinedStart
from ..._problem.layout import Layout
from ..._problem.loss import check_loss
from ..._problem.polyhedron import Polyhedron
from ..._problem.workers import Workers
from ..._region.translate import as_items, translate
from ..single import CurveProblem
from .chunk import INVALID, Chunk, Job, Solved, Vectorization, empty_fields
from .data import BatchData
from .model import PROBES, BatchModel, spread_out

CHUNK_FITS = 16_384  # enough for the few slow fits of a chunk not to matter
CHUNK_NUMBERS = 2**22  # and fewer if their data or matrices would hold more numbers than this
SINGLES = 64  # the size of a chunk whose fits are all solved singly
WAVE = 16  # chunks that are handed to `workers` at a time, unless there are more processes
MOST_ROWS = 32  # with more linear rows than this, single solves are faster
VECTORIZED = {"ftol", "xtol", "gtol", "max_nfev", "loss", "f_scale"}


def curve_fit_batch(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    bounds: Any = NO_BOUNDS,
    jac: Any = None,
    *,
    constraints: Any = (),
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
        The data sets. It may be a memory map. Masked observations are left out.
    p0 : array_like of shape (n,) or (..., n), optional
        The starts. Without them, each doubtful fit gets the slow search of `curve_fit`.
    sigma : array_like, optional
        Standard deviations that broadcast against `ydata`, or else an (m, m) covariance matrix.
    absolute_sigma : bool, default False
        Whether `sigma` is absolute, or gives only relative weights.
    bounds : (lower, upper) or `scipy.optimize.Bounds`
        Each side is a number, or has shape (n,) or (..., n).
    jac : callable or str, optional
        ``jac(xdata, *params)``, of shape (b, m, n) for parameters of shape (b, 1).
    constraints : item or sequence of items
        Shared by all fits. `Bounds`, `LinearConstraint` and `Simplex` are vectorised.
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
        after any failure.

    Raises
    ------
    KeyboardInterrupt
        On Ctrl-C. Its attribute ``result`` holds the fits that had ended; the others have
        status -2.

    See Also
    --------
    curve_fit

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
    data = BatchData(f, (xdata, ydata, p0, sigma, bounds), nan_policy, check_finite)
    method = check.check_method(keywords.pop("method", None) or "lmm-ip")
    if method not in check.OUR_METHODS:
        raise ValueError(f"`method` must be one of {check.OUR_METHODS} in a batch, got {method!r}.")
    items = as_items(constraints)
    transposed = bool(keywords.pop("col_deriv", False))
    given = solver_keywords(keywords)
    single = CurveProblem(f, jac, data.n, None, items, method, given, absolute_sigma, transposed)
    model = BatchModel(f, jac, data.m, data.n)
    job = Job(single, model, _vectorization(single), data.correlated, p0 is not None)

    fields, notes = empty_fields(data.count, data.n), dict[str, str]()
    try:
        with Workers(workers) as pool:
            _get_to_know_model(job, data, notes)
            _solve_chunks(job, data, pool, Solved(fields, notes), verbose)
    except KeyboardInterrupt as interrupt:
        job.is_cancelled = True
        vars(interrupt)["result"] = _result(fields, data.shape)
        interrupt.add_note("The fits that had ended are in this exception's attribute `result`.")
        raise
    if data.count and (fields["status"] == INVALID).all():
        _say_why_none_started(job, data)
    for note in notes.values():
        warn(note)
    return _result(fields, data.shape)


def _result(fields: dict[str, Array], shape: tuple[int, ...]) -> OptimizeResult:
    fields = {**fields, "success": fields["status"] > 0}
    return OptimizeResult({k: v.reshape(shape + v.shape[1:]) for k, v in fields.items()})


def _vectorization(single: CurveProblem) -> Vectorization | None:
    """The call in the terms of the batched method, or None if it is beyond that."""
    layout, given = Layout((single.n,)), single.keywords
    ignored = dict.fromkeys(np.geterr(), "ignore")
    with np.errstate(all="ignore"):
        region = translate(None, single.items, layout, ignored)
    everywhere = np.full(single.n, np.inf)
    polyhedron = region.polyhedron or Polyhedron.box(-everywhere, everywhere)
    probes_must_keep_rows = region.domain and region.domain.has_rows and not callable(single.jac)
    if region.pieces or region.nonlinear or probes_must_keep_rows:
        return None
    plain_jacobian = single.jac in (None, "2-point") or (
        callable(single.jac) and not single.transposed
    )
    if not (plain_jacobian and single.method == "lmm-ip" and given.keys() <= VECTORIZED):
        return None
    if polyhedron.rows.shape[0] > MOST_ROWS:
        return None
    tolerances = {name: given.get(name, 1e-8) for name in ("ftol", "xtol", "gtol")}
    settings = check.check_settings("lmm-ip", tolerances, given.get("max_nfev"), None, {}, layout)
    loss = check_loss(given.get("loss", "linear"), given.get("f_scale", 1.0), ignored)
    return Vectorization(polyhedron, loss, settings.tolerances, settings.max_nfev)


def _solve_chunks(job: Job, data: BatchData, pool: Workers, solved: Solved, verbose: int) -> None:
    """Fill in `solved`. Only a few chunks are in memory at a time."""
    numbers = max(data.m, (data.n + 1) * (data.n + len(job.single.items) + 1) * 8)
    size = max(1, min(CHUNK_FITS, CHUNK_NUMBERS // numbers)) if job.vectorization else SINGLES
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
        chunks = [data.chunk(place.start, place.stop) for place in some]
        if pool.are_parallel:
            pool.each(job.solve, chunks, {}, partial(record, some))
        else:  # in place, so that an interrupt loses no fit that has ended
            views = {name: array[some[0]] for name, array in solved.fields.items()}
            record(some, 0, job.solve(chunks[0], views))


def _first_usable(data: BatchData) -> Chunk | None:
    """Some fits whose data, start and bounds are usable."""
    first, size = 0, SINGLES
    while first < data.count:
        chunk = data.chunk(first, min(first + size, data.count))
        if (usable := np.flatnonzero(chunk.usable())).size:
            return chunk.some(usable)
        first, size = first + size, max(size, min(2 * size, CHUNK_NUMBERS // data.m))
    return None


def _get_to_know_model(job: Job, data: BatchData, notes: dict[str, str]) -> None:
    """Find out how the model takes `xdata`, and whether it broadcasts, at feasible points."""
    if (chunk := _first_usable(data)) is None:
        return
    data.settle_xdata(job.single.f, _feasible_probes(job, chunk)[1][:, 0])
    if job.vectorization and (chunk := _first_usable(data)):
        fits, probes = _feasible_probes(job, chunk)
        complaints = job.model.learn(probes, chunk.xdata.some(fits))
        notes.update(zip(complaints, complaints))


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
