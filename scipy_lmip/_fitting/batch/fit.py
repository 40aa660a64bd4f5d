"""`curve_fit_batch`: the front door, which chooses how the fits are solved."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._api import arguments as check
from ..._api.arguments import check_loss
from ..._api.memo import note
from ..._api.search import check_search
from ..._common import Quiet, show, warn
from ..._engine.general import suits_small
from ..._subproblem.bounds import NO_BOUNDS
from ..._subproblem.polyhedron import Polyhedron
from ..._subproblem.translate import as_items, find_layout, translate
from ..._workers import Workers
from ..labels import Axis, aligned, axes_of
from ..leastsq import solver_keywords
from ..names import read_given
from ..priors import read_priors
from ..signature import name_of, parameter_names
from ..single import CurveProblem
from ..ties import Ties, read_ties
from ..uncertainty.joint import KEY as JOINT
from ..uncertainty.joint import joint_of
from ..units import for_plain_x
from .apart import get_to_know_model, say_why_none_started, solve_all
from .chunk import INVALID, Job, Pooling, Solved, empty_fields
from .data import BatchData
from .lazy import solve_by_blocks
from .model import BatchModel
from .ragged import lengths_of, padded
from .result import Batch, as_result, label
from .search import shared_start
from .shared import read_shared, solve_shared

VECTORIZED = {"ftol", "xtol", "gtol", "max_nfev", "loss", "f_scale"}


def curve_fit_batch(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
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
    tie: Mapping[str, Callable[..., Any]] | None = None,
    priors: Mapping[str, tuple[Any, Any]] | None = None,
    constants: Mapping[str, Any] | None = None,
    check_finite: bool | None = None,
    nan_policy: str | None = None,
    workers: Any = None,
    verbose: int = 0,
    **keywords: Any,
) -> Batch:
    """Fit one model to many data sets, such as every pixel of an image.

    Parameters
    ----------
    f : callable
        The model of `curve_fit`. It gets each parameter as an array of shape (b, 1), and returns
        shape (b, m), as most NumPy expressions do. One that does not is looped, with a warning.
    xdata : array_like or object
        Shared by all fits: of shape (m,), or (k, m) for k predictors. Or one for each fit: of shape
        (..., m), or (k, ..., m). The shape of the model's value tells which.
    ydata : array_like of shape (..., m), or list
        The data sets. It may be a memory map, or a Dask array, whose blocks are fitted where they
        live. Masked observations are left out. As in `curve_fit`, they may be complex or have a
        unit. A list may hold curves of unequal length; then `xdata` is such a list too, and `sigma`
        and `sigma_x` may be.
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
    tie, priors : dict, optional
        As in `curve_fit`. A prior's mean and deviation may have shape (...). That of a shared
        parameter counts once.
    constants : dict, optional
        Maps an argument of `f` that is not fitted to its value for each curve, of shape (...).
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
        ``x`` and ``active_mask`` (..., n), ``cov`` (..., n, n), and ``cost``, ``status``,
        ``success``, ``nit`` and ``nfev``, each of shape (...). The attributes ``params`` and
        ``stderr`` map each name to an array of shape (...), with the labels of an xarray or a
        table. A status is that of `least_squares_constrained`, or -1 for a fit that could not start
        or whose model raised. Then ``x`` is NaN, and so is ``cov`` after any failure. With
        `shared`, shared values repeat, and each fit has its block of the joint covariance. After a
        search without `shared`, ``other_minima`` maps the index of each fit that was searched to
        its list of them.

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
    >>> fits.success, fits.params["k"].round(6)
    (array([ True, False,  True]), array([0.5, nan, 1.5]))
    """
    if verbose not in (0, 1):
        raise ValueError(f"`verbose` must be 0 or 1, got {show(verbose)}.")
    arrays, axes, lengths = (xdata, ydata, sigma, sigma_x), axes_of(ydata), lengths_of(ydata)
    arrays = arrays if lengths is None else padded(arrays, lengths)
    given = read_given(f, jac, arrays, p0, bounds, tie, priors, constants)
    if hasattr(given.xdata, "dims") and given.xdata.ndim > 1:
        given = given._replace(xdata=aligned(given.xdata, [Axis(), *axes], "xdata", "ydata"))
    f, jac, xdata = for_plain_x(given.f, given.jac, given.xdata)
    data = BatchData(given._replace(xdata=xdata), lengths, nan_policy, check_finite)
    data.add_constants(constants or {}, axes[:-1])
    names, is_absolute = parameter_names(given.named, data.n), absolute_sigma or given.are_counts
    common = read_shared(shared, names)
    method = check.check_method(keywords.pop("method", None) or "lmm-ip")
    if method not in check.OUR_METHODS:
        raise ValueError(f"`method` must be one of {check.OUR_METHODS} in a batch, got {method!r}.")
    check_search(search, method)
    transposed = bool(keywords.pop("col_deriv", False))
    items, keywords = as_items(constraints), solver_keywords(keywords)
    single = CurveProblem(
        f, jac, data.n, None, items, method, keywords, is_absolute, transposed, search
    )
    if known := read_priors(priors, names, is_absolute, keywords.get("loss", "linear"), axes[:-1]):
        data.add_priors(known)
    if ties := read_ties(tie, names):
        _check_shared_ties(ties, common)
        single = data.impose(ties, single, bool(common) or ties.are_among(known))
    model = BatchModel(single.f, jac, data.m, data.n, data.dtype)
    plan = _pooling(single) if sigma_x is None else None
    job = Job(single, model, plan, data.correlated, p0 is not None, given.are_counts)

    def completed(result: Batch) -> Batch:
        if ties:
            ties.complete_batch(result)
        note(result, absolute_sigma=bool(is_absolute), shared=common)
        label(result, names, ydata)
        return result

    if common and (result := _solve_jointly(job, data.gathered(), common, workers, verbose)):
        joint = joint_of(result)
        assert joint is not None
        note(joint.result, was_searched=bool(search), model=name_of(given.named))
        note(joint.result, names=[names[k] for k in common])
        note(joint.result, tied=[common.index(k) for k in common if ties and k in ties.places])
        return completed(result)
    return _solve_apart(job, data, workers, verbose, completed)


def _check_shared_ties(ties: Ties, shared: list[int]) -> None:
    for rule in ties.rules:
        if rule.place in shared and (own := [k for k, j in rule.needs.items() if j not in shared]):
            raise ValueError(
                f"`shared` names {rule.name!r}, but `tie` makes it a function of {own}, which "
                "differ from curve to curve. Share those too."
            )


def _solve_apart(
    job: Job, data: BatchData, workers: Any, verbose: int, completed: Callable[[Batch], Batch]
) -> Batch:
    solved = fields, notes, others = Solved(empty_fields(data.count, data.n), {}, {})
    try:
        if data.is_lazy:
            solve_by_blocks(job, data, workers, solved, verbose)
        else:
            solve_all(job, data, Workers(workers), solved, verbose)
    except KeyboardInterrupt as interrupt:
        job.is_cancelled = True
        vars(interrupt)["result"] = completed(as_result(fields, data.shape))
        interrupt.add_note("The fits that had ended are in this exception's attribute `result`.")
        raise
    if data.count and (fields["status"] == INVALID).all():
        say_why_none_started(job, data.with_stand_ins())
    for message in notes.values():
        warn(message)
    result = as_result(fields, data.shape)
    if others or job.single.search:
        places = {fit: tuple(map(int, np.unravel_index(fit, data.shape))) for fit in sorted(others)}
        result.other_minima = {place: others[fit] for fit, place in places.items()}
    return completed(result)


def _solve_jointly(
    job: Job, data: BatchData, shared: list[int], workers: Any, verbose: int
) -> Batch | None:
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
            apart = _solve_apart(job, data, None, verbose, Batch).x.reshape(chunk.x0.shape)
            apart = shared_start(job, chunk, shared, apart) if job.single.search else apart
        starts.append(np.where(np.isnan(apart), chunk.x0, apart))
    keywords = {**job.single.keywords, "verbose": verbose}
    job.single = job.single._replace(keywords=keywords, search=False)
    ends = [solve_shared(job, chunk._replace(x0=start), shared) for start in starts]
    joint, fields, more = min(ends, key=lambda end: (not end[0].result.success, end[0].result.cost))
    for message in [*notes.values(), *more]:
        warn(message)
    result = as_result(fields, data.shape)
    result.__dict__[JOINT] = joint._replace(places=joint.places.reshape(result.x.shape))._asdict()
    return result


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
