"""`curve_fit_batch`: the front door, and the division of the work into chunks."""

import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._common import show
from .._oracles.translate import as_items, translate
from .._problem import arguments as check
from .._problem.bounds import NO_BOUNDS
from .._problem.layout import Layout
from .._problem.loss import check_loss
from .._problem.workers import Workers
from .._qp.polyhedron import Polyhedron
from .batch_chunk import INVALID, Chunk, Job, Vectorization, empty_results
from .batch_data import BatchData
from .batch_model import BatchModel
from .minpack import solver_keywords
from .single import CurveProblem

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
        Shared by all fits: of shape (m,), or (k, m) for k predictors.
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
    data = BatchData(f, xdata, ydata, p0, sigma, bounds, nan_policy)
    method = check.check_method(keywords.pop("method", None) or "lmm-ip")
    if method not in check.OUR_METHODS:
        raise ValueError(f"`method` must be one of {check.OUR_METHODS} in a batch, got {method!r}.")
    items = as_items(constraints)
    transposed = bool(keywords.pop("col_deriv", False))
    given = solver_keywords(keywords)
    single = CurveProblem(f, jac, data.n, None, items, method, given, absolute_sigma, transposed)
    model = BatchModel(f, jac, data.xdata, data.m, data.n)
    job = Job(single, model, _vectorization(single), data.correlated, p0 is not None)

    results, done = empty_results(data.count, data.n), 0
    with Workers(workers) as pool:
        for solved in _solve_chunks(job, data, pool):
            first, done = done, done + len(solved["x"])
            for name, values in solved.items():
                results[name][first:done] = values
            if verbose:
                end = "\n" if done == data.count else ""
                print(f"\r{done:,} of {data.count:,} fits", end=end, file=sys.stderr, flush=True)
    if data.count and (results["status"] == INVALID).all():
        _raise_any_bug(job, data)
    results["success"] = results["status"] > 0
    return OptimizeResult({k: v.reshape(data.shape + v.shape[1:]) for k, v in results.items()})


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


def _solve_chunks(job: Job, data: BatchData, pool: Workers) -> Iterator[dict[str, Any]]:
    """The results of each chunk in turn. Only a few chunks are in memory at a time."""
    numbers = max(data.m, (data.n + 1) * (data.n + len(job.single.items) + 1) * 8)
    size = max(1, min(CHUNK_FITS, CHUNK_NUMBERS // numbers)) if job.vectorization else SINGLES
    wave = max(WAVE, 2 * pool.count) if pool.are_parallel else 1
    size = max(1, min(size, math.ceil(data.count / min(wave, 4 * pool.count))))
    has_learnt = job.vectorization is None
    for first in range(0, data.count, wave * size):
        starts = range(first, min(first + wave * size, data.count), size)
        chunks = [data.chunk(start, min(start + size, data.count)) for start in starts]
        for chunk in chunks:
            has_learnt = has_learnt or _learn(job.model, chunk)
        yield from pool.map(job.solve, chunks, {}) if pool.are_parallel else map(job.solve, chunks)


def _raise_any_bug(job: Job, data: BatchData) -> None:
    """No fit has an answer. If that is because the model raises, the caller gets its exception."""
    chunk = data.chunk(0, min(SINGLES, data.count))
    for i in np.flatnonzero(chunk.usable())[:1].tolist():
        with np.errstate(all="ignore"):
            job.solve_singly(chunk, i, guarded=False)


def _learn(model: BatchModel, chunk: Chunk) -> bool:
    """Test the model's broadcasting on the usable fits of a chunk. False if there are none."""
    usable = np.flatnonzero(chunk.usable())
    if usable.size:
        x0, lb, ub = (part[usable].T for part in chunk[3:])
        with np.errstate(all="ignore"):
            model.learn(np.clip(x0, lb, ub), lb, ub)
    return bool(usable.size)
