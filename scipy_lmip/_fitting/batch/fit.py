"""`curve_fit_batch`: the front door, which chooses how the fits are solved."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ..._api.memo import note
from ..._api.minpack import solver_keywords
from ..._common import Array, quiet, show, warn
from ..._engine.general import suits_small
from ..._problem import arguments as check
from ..._problem.arguments import NO_BOUNDS
from ..._problem.loss import check_loss
from ..._problem.polyhedron import Polyhedron
from ..._region.translate import as_items, find_layout, translate
from ..joint import KEY as JOINT
from ..joint import joint_of
from ..measured.given import read_given
from ..measured.labels import Axis, aligned, axes_of
from ..measured.names import parameter_names
from ..measured.units import for_plain_x
from ..report.content import ROWS
from ..single import CurveProblem
from .chunk import Job, Pooling, empty_fields
from .data import BatchData
from .division import as_result, get_to_know_model, solve_apart
from .model import BatchModel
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
        The starts. Without them, each doubtful fit gets the slow search of `curve_fit`. A dict maps
        a parameter's name to a number, or to an array of shape (...).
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
        joint covariance.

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
    items = as_items(constraints)
    transposed = bool(keywords.pop("col_deriv", False))
    given = solver_keywords(keywords)
    single = CurveProblem(f, jac, data.n, None, items, method, given, absolute_sigma, transposed)
    model = BatchModel(f, jac, data.m, data.n, data.dtype)
    plan = _pooling(single) if sigma_x is None else None
    job = Job(single, model, plan, data.correlated, p0 is not None, are_counts)
    result = _solve_jointly(job, data, common, workers, verbose) if common else None
    result = result or solve_apart(job, data, workers, verbose)
    note(result, names=names, absolute_sigma=bool(absolute_sigma), shared=common)
    if joint := joint_of(result):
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
    fields, notes = empty_fields(data.count, data.n), dict[str, str]()
    if not get_to_know_model(job, data, notes, is_joint=True):
        return None
    chunk = data.chunk(0, data.count)
    if not job.has_start:
        with quiet():
            apart = solve_apart(job, data, None, verbose).x.reshape(chunk.x0.shape)
        chunk = chunk._replace(x0=np.where(np.isnan(apart), chunk.x0, apart))
    job.single = job.single._replace(keywords={**job.single.keywords, "verbose": verbose})
    joint, more = solve_shared(job, chunk, shared, fields)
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
